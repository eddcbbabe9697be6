"""One output's likeliest model and its ensemble, where several inputs act on it.

The paths' structures are too many to try in every combination. So one path at a time is given each of a
single loop's structures, and none at all, while the others keep theirs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from labtuner.loops.design.process import Process
from labtuner.records import Array
from labtuner.twin.linear.fitting import MEMBERS, PRICE_OF_ANY_PATH, Fit, drawn, refit, resampled, variations
from labtuner.twin.linear.least_squares import minimise
from labtuner.twin.linear.likelihood import DEAD_TIME, GAIN, LAG, LOAD, PATH, POLE, WHITE
from labtuner.twin.linear.load_steps import with_plainest_step
from labtuner.twin.linear.output_likelihood import JUMP, START, OutputLikelihood
from labtuner.twin.linear.output_screening import screened
from labtuner.twin.linear.segments import SUBSTEPS

# What the first screening assumes, as the loads' POLE and LOAD: hardly any load, a slow one and a quick one.
_SCREENED_LOADS = ((0.5, -2.0), (0.2, 3.0), (2.0, 4.0))
_RUNAWAY_POLES = (-0.1, -0.4, -1.5)
# Few readings allow several explanations, and are quick to fit. A screening gives starts for about this many.
_READINGS_IN_STARTS = 600
# The bends that are tried on every path at once. The second is a bilinear plant's, the third a valve's.
_KINDS_OF_BEND = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 0, 1], [1, 1, 1]])

# Prices are in twice the log-likelihood. A load step has a size, and one of about 100 times: 7 + 2 ln 100.
_PRICE_OF_STEP = 16.0
_MOST_STEPS = 4
# Under feedback, a model that runs away fits a stable plant nearly as well.
_PRICE_OF_RUNNING_AWAY = 25.0
# A rival's structure has not been tuned as the likeliest's has. So its parameters cost only Akaike's 2, and
# its share of the ensemble falls a quarter as fast as its likelihood.
_PRICE_IN_RIVAL, _TEMPERING = 2.0, 4.0


@dataclass(frozen=True)
class OutputFit:
    likelihood: OutputLikelihood
    points: Array
    """[1 + MEMBERS, columns], the likeliest first."""

    def without_bends(self) -> "OutputFit":
        """The likeliest point alone, for a model that has its own curves. No bend can come back."""
        segments = [replace(each, products=each.products[:0]) for each in self.likelihood.segments]
        likelihood, point = replace(self.likelihood, segments=segments), self.points[:1].copy()
        if likelihood.bends(point).any():
            likelihood.bends(point)[:] = 0
            point = _refit(likelihood, point, 12).points
        return OutputFit(likelihood, point)


def fit_output(
    likelihood: OutputLikelihood, random: np.random.Generator, earlier: Array | None, may_run_away: bool
) -> OutputFit:
    """`earlier` [1, columns] is the likeliest point of a fit to fewer data, which saves the first search."""
    # A model that had no paths, or ran away, is no start for a stable one.
    columns = np.zeros((1, PATH)) if earlier is None else likelihood.by_path(earlier)[0]
    resumes = bool(columns[:-1, GAIN].any() and columns[-1, POLE] >= 0)
    found = _resumed(likelihood, earlier) if earlier is not None and resumes else rough_fit(likelihood)
    if may_run_away:
        rival = rough_fit(replace(likelihood, runs_away=True))
        if likelihood.by_path(rival.points)[0, -1, POLE] < 0 and _gain(found, rival) > _PRICE_OF_RUNNING_AWAY:
            found, resumes = rival, False
    found = _with_bends(found)
    found = _with_load_steps(found if resumes else _with_every_structure(found)[0])
    rivals = _screened_again(found)
    found, choices = _with_every_structure(_with_causes_swapped(_with_bends(rivals)))

    unmoved = _without_paths(found)
    further = max(found.free[0].sum() - unmoved.free[0].sum(), 0)
    if _gain(unmoved, found) < PRICE_OF_ANY_PATH + _PRICE_IN_RIVAL * further:
        return OutputFit(_of(unmoved), unmoved.points[[0] * (1 + MEMBERS)])
    return OutputFit(_of(found), np.vstack([_integrating(found), _ensemble(found, choices, rivals, random)]))


def _of(found: Fit) -> OutputLikelihood:
    assert isinstance(found.likelihood, OutputLikelihood)
    return found.likelihood


def _gain(found: Fit, rival: Fit) -> float:
    """In twice the log-likelihood."""
    return float(found.likelihood.count * np.log(found.costs[0] / rival.costs[0]) / rival.inflation)


def _refit(
    likelihood: OutputLikelihood,
    starts: Array,
    rounds: int,
    moving: NDArray[np.bool_] | bool = True,
    keep_all: bool = False,
) -> Fit:
    starts = starts.copy()
    # The logarithm of a variance has no slope far below the noise, and could not come back from there.
    starts[:, [START, LOAD, WHITE]] = starts[:, [START, LOAD, WHITE]].clip(-6)
    return refit(likelihood, starts, likelihood.structure(starts), rounds, moving, keep_all)


def _screened(likelihood: OutputLikelihood, points: Array) -> Array:
    count = max(_READINGS_IN_STARTS // likelihood.count, 1)
    return np.vstack([screened(likelihood, each, count) for each in points])


def rough_fit(likelihood: OutputLikelihood) -> Fit:
    """From the first screening alone."""
    points = np.zeros((len(_SCREENED_LOADS), len(likelihood.bounds[0])))
    poles, points[:, LOAD] = np.transpose(_SCREENED_LOADS)
    likelihood.by_path(points)[:, -1, POLE] = _RUNAWAY_POLES if likelihood.runs_away else poles
    points[:, [START, WHITE]] = -3.0
    return _refit(likelihood, _screened(likelihood, points), 12)


def _resumed(likelihood: OutputLikelihood, earlier: Array) -> Fit:
    """New data change the signals' scales and means, so the gains and bends are fitted first."""
    moving = np.zeros(earlier.shape, bool)
    likelihood.by_path(moving)[..., GAIN] = likelihood.bends(moving)[:] = True
    return _refit(likelihood, _refit(likelihood, earlier, 3, moving).points, 12)


def _screened_again(found: Fit) -> Fit:
    """The fit and its rivals. A restless load may hide what a path lacks, so a quiet one is tried too."""
    points = found.points[[0, 0]]
    points[1, [START, LOAD, WHITE]] = np.minimum(points[1, [START, LOAD, WHITE]] - 4, -2)
    return _refit(_of(found), np.vstack([points[:1], _screened(_of(found), points)]), 10, keep_all=True)


def _with_causes_swapped(found: Fit) -> Fit:
    """An input that steps once may have been given the load's effect, and the load its effect."""
    likelihood, starts = _of(found), [found.points[:1]]
    segment, columns = likelihood.segments[-1], likelihood.by_path(found.points)[0]
    for path, course in enumerate(segment.op[:-1, ::SUBSTEPS] if columns[-1, GAIN] else ()):
        moves = np.diff(course)
        at = int(np.argmax(np.abs(moves)))
        moment, size = at * segment.step_s / likelihood.time_scale_s, course[-1] - course[0]
        if columns[path, GAIN] and moves[at] * size > np.ptp(course) ** 2 / 2:
            starts.append(found.points[:1].copy())
            swapped = likelihood.by_path(starts[-1])[0]
            swapped[[path, -1]] = columns[[-1, path]]
            swapped[[path, -1], GAIN] *= [1 / size, size]
            swapped[[path, -1], DEAD_TIME] += [-moment, moment]
    return _refit(likelihood, np.vstack(starts), 10) if len(starts) > 1 else found


def _with_bends(found: Fit) -> Fit:
    if not found.likelihood.segments[0].products.size:
        return found
    likelihood, starts = _of(found), found.points[[0] * len(_KINDS_OF_BEND)]
    bends = likelihood.bends(starts)
    bends[:] = _KINDS_OF_BEND[:, None] * np.where(bends == 0, 1e-6, bends)
    return _refit(likelihood, starts, 10)


def _with_every_structure(found: Fit) -> tuple[Fit, list[Fit]]:
    """The best fit after each path has been tried in every structure, and each path's trials."""
    likelihood, choices = _of(found), {}
    # The weakest paths go last, since they may be doing the work of a part that another lacks.
    for path in np.argsort(-np.abs(likelihood.by_path(found.points)[0, :, GAIN]), kind="stable"):
        columns = _variations(likelihood, found.points[:1], path)
        starts = found.points[[0] * len(columns)]
        likelihood.by_path(starts)[:, path] = columns
        moving = np.ones((1, starts.shape[1]), bool)
        likelihood.by_path(moving)[..., LAG:] = moving[:, [START, JUMP]] = False
        likelihood.by_path(moving)[:, path] = True
        likelihood.bends(moving)[:] = np.arange(likelihood.inputs - 1)[:, None] == path
        found = choices[path] = _refit(likelihood, starts, 6, moving)
    return _refit(likelihood, found.points[:1], 15), [choices[path] for path in range(likelihood.inputs)]


def _variations(likelihood: OutputLikelihood, point: Array, path: int) -> Array:
    """[starts, 6]: the path as it is, with no gain, and in each structure."""
    own, best = likelihood.by_path(point)[0, path], likelihood.process(point, path)
    best = replace(best, gain=np.where(best.gain == 0, 1e-9 / likelihood.time_scale_s, best.gain))
    # The load's dead time is a moment in the experiment, and says nothing of its lags.
    is_load = path == likelihood.inputs - 1
    early_s = max(float(best.dead_time_s[0]) - likelihood.time_scale_s / 4, 0.0) * is_load
    best = best.delayed(-early_s)
    others = Process.joined([variations(best), _slow_variations(best, likelihood.length_s)]).delayed(early_s)
    others = others[(others.lead_s >= 0) | (not is_load)]
    return np.vstack([own, own * (np.arange(PATH) != GAIN), likelihood.columns(others)])


def _slow_variations(best: Process, length_s: float) -> Process:
    """Starts for what a PID's margins hardly feel, and a step response does: a slow tail, and ringing."""
    gain, pole, lag_s, _, lead_s, dead_time_s = (float(each[0]) for each in vars(best).values())
    slowest_s = 1 / (abs(pole) + 1 / length_s)
    steady, lags_s = gain * slowest_s, slowest_s + max(lag_s - lead_s, 0)
    # A zero that nearly cancels a slower lag leaves the fit free to make the tail rise or fall.
    tail_s = max(3 * lags_s, float(np.sqrt(lags_s * length_s)))
    starts = [Process.of(steady / tail_s, 1 / tail_s, dead_time_s, lags_s, 0.0, 0.95 * tail_s)]
    # A pair with a damping of 0.3 does 63% of its rise in 1.4 of its natural times. Its slow start may have
    # passed for dead time. The third pole is too fast to matter.
    for dead_s in (dead_time_s, dead_time_s / 5):
        natural_s = (lags_s + dead_time_s - dead_s) / 1.4
        starts.append(
            Process.of(20 * steady / natural_s, 20 / natural_s, dead_s, 0.6 * natural_s, natural_s / 0.6)
        )
    return Process.joined(starts)


def _with_load_steps(found: Fit) -> Fit:
    """With room for a jump of the load wherever that makes the data clearly likelier."""
    for _ in range(_MOST_STEPS):
        likelihood, start = _of(found), found.points[:1].copy()
        stepped = with_plainest_step(likelihood.segments, likelihood.models(start), likelihood.time_scale_s)
        start[0, JUMP] = 0.0
        rival = _refit(replace(likelihood, segments=stepped), start, 8)
        if not _gain(found, rival) > _PRICE_OF_STEP:
            break
        found = rival
    return found


def _without_paths(found: Fit) -> Fit:
    """The best account of the output by loads alone."""
    likelihood, start = _of(found), found.points[:1].copy()
    likelihood.by_path(start)[:, :-1, GAIN] = 0
    start[:, [LOAD, WHITE]] = start[:, [LOAD, WHITE]].clip(2)
    loads = _variations(likelihood, start, likelihood.inputs - 1)
    starts = start[[0] * len(loads)]
    likelihood.by_path(starts)[:, -1] = loads
    unmoved = _refit(likelihood, starts, 12)
    # Beyond this, the paths have more than halved the errors' variance, which a few load steps would not do.
    return unmoved if _gain(unmoved, found) > likelihood.count else _with_load_steps(unmoved)


def _integrating(found: Fit) -> Array:
    """[1, columns]: the best point, with integrators for lags beyond a recording if the data cannot tell."""
    likelihood, start = _of(found), found.points[:1].copy()
    poles, free = PATH * np.arange(likelihood.inputs) + POLE, likelihood.structure(start)
    slow = poles[free[0, poles] & (np.abs(start[0, poles]) * likelihood.length_s < likelihood.time_scale_s)]
    if not len(slow):
        return start
    start[:, slow], free[:, slow] = 0.0, False
    rival = refit(likelihood, start, free, 8)
    return (rival if -_gain(found, rival) < likelihood.price * len(slow) else found).points[:1]


def _ensemble(found: Fit, choices: Sequence[Fit], rivals: Fit, random: np.random.Generator) -> Array:
    """[MEMBERS, columns]. Each path's structures, and each rival, come as often as the data allow."""
    likelihood, points = _of(found), found.points[[0] * MEMBERS]
    for path, trials in enumerate(choices):
        # A path that the likeliest model leaves out is in the members, at the size that the data allow.
        columns = likelihood.by_path(trials.points)[:, path]
        shares = (trials.shares() + 1e-300) * (columns[:, GAIN] != 0)
        chosen = random.permutation(drawn(shares / shares.sum()))
        likelihood.by_path(points)[chosen > 0, path] = columns[chosen[chosen > 0]]

    own = replace(found, inflation=rivals.inflation).deviance(_PRICE_IN_RIVAL)[0]
    deviance = np.r_[own, rivals.deviance(_PRICE_IN_RIVAL)]
    shares = np.exp((deviance.min() - deviance) / (2 * _TEMPERING))
    chosen = drawn(shares / shares.sum())
    points[chosen > 0] = rivals.points[chosen[chosen > 0] - 1]

    distinct, which = np.unique(points, axis=0, return_inverse=True)
    free = likelihood.structure(distinct)
    distinct = minimise(likelihood.residuals, distinct, free, likelihood.bounds, 3)[0]
    return resampled(found, distinct[which], free[which], random)
