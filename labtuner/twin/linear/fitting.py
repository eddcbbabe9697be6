"""From recordings to the likeliest linear model, and to an ensemble of the others that the data allow.

1. A coarse screening of shapes finds the time scale and the direction, with no hint of either.
2. The best shapes are refined, and then tried with fewer and with more poles, and with a zero.
3. The ensemble is fitted anew to the data plus errors like those that are left (a wild bootstrap).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from labtuner.loops.design.process import Process
from labtuner.records import Array
from labtuner.twin.linear.kalman import NoisyProcess, prediction_errors
from labtuner.twin.linear.least_squares import minimise, slopes
from labtuner.twin.linear.likelihood import (
    DEAD_TIME,
    GAIN,
    LAG,
    LEAD,
    LOAD,
    SECOND_LAG,
    WHITE,
    Likelihood,
    with_unit_gain,
)
from labtuner.twin.linear.segments import Segment

MEMBERS = 30
"""Enough to find the value that nine in ten stay under."""

PRICE_OF_ANY_PATH = 20.0
"""In twice the log-likelihood. The best of all the shapes that are tried explains about this much of an
output that no input moves."""

# The numbers below are judgements.
# The screening looks at delays and lags up to this share of the longest recording.
_LONGEST_SHARE = 0.25
_SCREENED_TIMES = 8
_SCREENED_DELAYS = 64
_STARTS = 4
_DELAY_STARTS = 2
# What a further parameter must gain in twice the log-likelihood, to have an equal share of the ensemble.
_PRICE_IN_ENSEMBLE = 3.0
# What fast ringing must gain besides, as it is rare in plants and easily mimicked by noise.
_PRICE_OF_RINGING = 25.0
# A resonance is fast above this many times the reference frequency.
_FAST_RINGING = 2.5
# The start in `with_every_structure` that has three poles and no zero.
_PAIR = 5
# Errors that lie within this many time scales of each other are resampled together.
_BLOCK = 2.0
_LEAST_SCATTER = 0.8


@dataclass(frozen=True)
class Fit:
    likelihood: Likelihood
    points: Array
    """[structures, columns]: the best point of each structure that was tried, the likeliest first."""
    free: NDArray[np.bool_]
    """As `points`: which parameters each structure has."""
    costs: Array
    """[structures]: sums of squares."""
    inflation: float = 1.0
    """How many times the parameters' variance exceeds what independent errors would give."""

    def deviance(self, price: float) -> Array:
        """[structures]: minus twice the log-likelihood plus `price` for each parameter, up to a constant."""
        misfit = self.likelihood.count * np.log(self.costs + 1e-300) / self.inflation
        leads = (self.likelihood.by_path(self.points)[..., LEAD] > 0).sum(axis=1)
        return np.asarray(misfit + price * self.free.sum(axis=1) + self.likelihood.price_of_lead * leads)

    def shares(self) -> Array:
        """[structures]: each one's share of the ensemble."""
        deviance = self.deviance(_PRICE_IN_ENSEMBLE)
        weights = np.exp((deviance.min() - deviance) / 2)
        return np.asarray(weights / weights.sum())


def fit(segments: Sequence[Segment], earlier: Process | None = None) -> Fit:
    """`earlier` is a model to start from as well, with PV in the segments' unit."""
    shapes, load = _screen(segments)
    if earlier is not None:
        shapes, load = Process.joined([earlier, shapes]), np.r_[-4.0, load]
    return with_every_structure(_refine(segments, shapes, load))


def with_every_structure(rough: Fit) -> Fit:
    """The fit from the best model so far, tried with fewer and with more poles, and with a zero."""
    best = rough.likelihood.process(rough.points[:1])
    likelihood = replace(rough.likelihood, time_scale_s=_time_scale_s(best, rough.likelihood.segments))
    starts = likelihood.points(
        Process.joined([best, variations(best)]), *rough.points[0, [LOAD, WHITE]].clip(-6)
    )
    free = np.vstack([rough.free[:1], structure_of(starts[1:])])
    damped = refit(replace(likelihood, rings=False), starts, free, rounds=20)
    # A fast resonance that the data hardly show would forbid a derivative, so it must be plain to count.
    # A slow one that is missed can make a trial unstable.
    pair = likelihood.points(_ringing(best, likelihood.time_scale_s), *starts[0, [LOAD, WHITE]])
    starts, free = np.vstack([starts[[0, _PAIR]], pair]), free[[0, _PAIR, _PAIR]]
    starts[1, SECOND_LAG] = np.arcsinh(3.0)
    ringing = refit(replace(likelihood, rings=True), starts, free, rounds=20)
    gain = likelihood.count * np.log(damped.costs.min() / ringing.costs[0]) / ringing.inflation
    found = ringing.likelihood.process(ringing.points[:1])
    is_fast = _FAST_RINGING * np.sqrt(found.lag_s * found.second_lag_s)[0] < likelihood.time_scale_s
    return ringing if gain > (_PRICE_OF_RINGING if is_fast else _PRICE_IN_ENSEMBLE) else damped


def refit_best(found: Fit, segments: Sequence[Segment], rounds: int) -> Fit:
    """The likeliest structure alone, on other segments."""
    return refit(replace(found.likelihood, segments=segments), found.points[:1], found.free[:1], rounds)


def gain_over_loads_alone(found: Fit) -> float:
    """What OP's path adds to twice the log-likelihood, over the best account of PV by noise and loads."""
    likelihood, starts, free = found.likelihood, found.points[[0, 0]], found.free[[0, 0]]
    starts[:, GAIN], free[:, [GAIN, DEAD_TIME]] = likelihood.bounds[0][GAIN], False
    starts[:, [LOAD, WHITE]] = starts[:, [LOAD, WHITE]].clip(-2) + np.array([[0], [4]])
    costs = minimise(likelihood.residuals, starts, free, likelihood.bounds, 8)[1]
    return float(likelihood.count * np.log(costs.min() / found.costs[0]) / found.inflation)


def refit(
    likelihood: Likelihood,
    starts: Array,
    free: NDArray[np.bool_],
    rounds: int,
    moving: NDArray[np.bool_] | bool = True,
    keep_all: bool = False,
) -> Fit:
    """The fit from these starts [starts, columns], keeping the best of each structure, or all.

    Of each structure's parameters, only those in the columns that are `moving` are fitted.
    """
    points, costs = minimise(
        likelihood.residuals, starts, free & moving, likelihood.bounds, rounds, None, likelihood.hopeless
    )
    # A fit that has explained the sensor's noise away is dropped, if there is another.
    collapsed = likelihood.collapsed(points)
    order = np.argsort(costs)
    order = order if collapsed.all() else order[~collapsed[order]]
    kept = order if keep_all else order[np.sort(np.unique(free[order], axis=0, return_index=True)[1])]
    found = Fit(likelihood, points[kept], free[kept], costs[kept])
    found = replace(found, inflation=_inflation(found))
    order = np.argsort(found.deviance(likelihood.price))
    return replace(found, points=found.points[order], free=found.free[order], costs=found.costs[order])


def ensemble(found: Fit, random: np.random.Generator) -> Array:
    """[MEMBERS, columns]: points that could be the true one, from every structure that the data allow."""
    structure = drawn(found.shares())
    return resampled(found, found.points[structure], found.free[structure], random)


def drawn(shares: Array) -> NDArray[np.int64]:
    """[MEMBERS]: indices, each about as often as its share says."""
    return np.searchsorted(np.cumsum(shares), (np.arange(MEMBERS) + 0.5) / MEMBERS)


def resampled(found: Fit, points: Array, free: NDArray[np.bool_], random: np.random.Generator) -> Array:
    """The points [MEMBERS, columns], each fitted anew to the data plus errors like those that it leaves."""
    likelihood = found.likelihood
    left, blocks = likelihood.residuals(points), _blocks(likelihood)
    # Draws come in opposite pairs, so that the ensemble stays centred.
    signs = np.zeros((MEMBERS // 2, left.shape[1]))
    signs[:, : len(blocks)] = random.standard_normal((MEMBERS // 2, blocks.max() + 1))[:, blocks]
    # Few readings can be matched too well, so the errors are never taken far below the sensor's noise.
    deviation = prediction_errors(likelihood.models(found.points[:1]), likelihood.segments)[1][0]
    scatter = max(np.sqrt(found.costs[0] / likelihood.count), _LEAST_SCATTER * deviation)
    white = scatter * random.standard_normal(signs.shape)
    opposite = np.tile([1.0, -1.0], MEMBERS // 2)[:, None]
    # The errors that a fit leaves understate the true ones, so independent errors are added to them.
    targets = opposite * (np.repeat(signs, 2, axis=0) * left + np.repeat(white, 2, axis=0))
    free = likelihood.dynamics(free)

    # With the errors themselves among the targets, each member starts at the bottom of its own bowl.
    return minimise(likelihood.residuals, points, free, likelihood.bounds, 4, left + targets)[0]


def _screen(segments: Sequence[Segment]) -> tuple[Process, Array]:
    """A grid of shapes with the gain that suits each, the likeliest first; and the LOAD that suits each."""
    shortest_s = min(segment.step_s for segment in segments)
    longest_s = _LONGEST_SHARE * max(segment.step_s * len(segment.pv) for segment in segments)
    times_s = np.geomspace(2 * shortest_s, max(longest_s, 4 * shortest_s), _SCREENED_TIMES)
    # Dead time over the time scale; the second lag over the first; the pole times the time scale.
    kinds = [
        *product((0.1, 0.5, 0.95), (0.0,), (0.0, 0.3, 2.0)),
        (0.2, 2.0, 1.0),
        (0.7, 8.0, 3.0),
        (0.5, 0.0, -0.2),
    ]
    rows = np.array([(time_s, *kind, load) for time_s in times_s for kind in kinds for load in (-2.0, 4.0)])
    # Nearly pure dead time matches the data only if it is nearly right, so it is screened more finely.
    delays_s = np.geomspace(times_s[0], 1.5 * times_s[-1], _SCREENED_DELAYS)
    rows = np.vstack([rows, [(delay_s, 0.98, 0.0, 10.0, 2.0) for delay_s in delays_s]])
    scale_s, delayed, ringing, pole, load = rows.T
    lag_s, ones = (1 - delayed) * scale_s, np.ones(len(rows))
    shapes = with_unit_gain(
        Process(ones, pole / scale_s, lag_s, ringing * lag_s, 0 * ones, delayed * scale_s), scale_s
    )
    # The errors are linear in OP's gain, so two runs of the filter give the best gain.
    (unexplained, deviation), (with_op, _) = (
        prediction_errors(
            NoisyProcess(shapes[:, None], gain * ones[:, None], shapes, np.exp(load) / scale_s, 0 * ones),
            segments,
            True,
        )
        for gain in (0.0, 1.0)
    )
    effect = unexplained - with_op
    gain = (effect * unexplained).sum(axis=1) / ((effect**2).sum(axis=1) + 1e-300)
    costs = ((unexplained - gain[:, None] * effect) ** 2).sum(axis=1) * deviation**2
    # One start for each time scale, so that the starts differ.
    order = np.argsort(costs)
    order = order[np.sort(np.unique(scale_s[order], return_index=True)[1])]
    is_delay = order >= len(rows) - _SCREENED_DELAYS
    # Feedback alone looks like a quick process of the opposite direction, so each direction gets its own.
    rising, falling = (np.cumsum(is_delay & side) * side for side in (gain[order] > 0, gain[order] <= 0))
    order = order[np.where(is_delay, rising + falling <= _DELAY_STARTS, np.cumsum(~is_delay) <= _STARTS)]
    return replace(shapes, gain=shapes.gain * np.where(gain == 0, 1e-12, gain))[order], load[order]


def _refine(segments: Sequence[Segment], shapes: Process, load: Array) -> Fit:
    """The best fit from the screened shapes.

    An inverse response can mislead those, so both directions are tried.
    """
    fits = []
    for direction in np.unique(np.sign(shapes.gain)):
        rows = np.flatnonzero(np.sign(shapes.gain) == direction)
        likelihood = Likelihood(segments, _time_scale_s(shapes[rows], segments), direction)
        starts = likelihood.points(shapes[rows], load[rows], -3.0)
        fits.append(refit(likelihood, starts, structure_of(starts), rounds=12))
    return min(fits, key=lambda each: each.costs[0])


def variations(best: Process) -> Process:
    """Starts for each structure, all with about the same gain and the same total delay as the best so far."""
    gain, pole, lag, second, _, dead = (float(each[0]) for each in vars(best).values())
    slower = max(lag, 1 / pole) if pole > 0 else np.inf
    faster = min(lag, 1 / pole) if pole > 0 else lag
    if np.isfinite(slower) and second < lag / 4:
        gain, pole, lag = gain / pole / slower, 1 / slower, faster
    lag = max(lag, dead / 20)
    spare = min(dead, lag)
    return Process.joined(
        [
            Process.of(gain, pole, dead + lag),
            Process.of(gain, pole, dead, lag),
            Process.of(gain, pole, dead / 2, lag + dead / 2),
            Process.of(gain, pole, dead, lag, max(second, lag / 10)),
            Process.of(gain, pole, dead - spare / 2, lag + spare / 2, max(second, lag / 2)),
            Process.of(gain, pole, dead / 2, lag, 0.0, -dead / 2 - lag / 20),
            Process.of(gain, pole, dead, 2 * lag, 0.0, lag),
            Process.of(
                gain, pole, dead / 10, lag + dead / 2, max(second, (lag + dead) / 5), -dead / 2 - lag / 20
            ),
            Process.of(gain, pole, dead, 2 * lag, max(second, lag / 5), lag),
        ]
    )


def _ringing(best: Process, time_scale_s: float) -> Process:
    """A lightly damped pair in place of the two slowest lags, with the same gain at high frequency."""
    gain, pole, lag_s, _, _, dead_time_s = (float(each[0]) for each in vars(best).values())
    lag_s, fast = max(lag_s, time_scale_s / 3), 20 / time_scale_s
    natural_s = min(np.sqrt(lag_s / max(pole, 1e-300)), 3 * time_scale_s)
    return Process.of(
        gain * fast * natural_s**2 / lag_s, fast, 0.7 * dead_time_s, natural_s / 2, 2 * natural_s
    )


def structure_of(starts: Array) -> NDArray[np.bool_]:
    """A lag or a lead that starts at 0 is not part of the structure."""
    free = np.ones(starts.shape, bool)
    free[:, [LAG, SECOND_LAG, LEAD]] = starts[:, [LAG, SECOND_LAG, LEAD]] != 0
    return free


def _time_scale_s(process: Process, segments: Sequence[Segment]) -> float:
    steps_s = [segment.step_s for segment in segments]
    longest_s = _LONGEST_SHARE * max(segment.step_s * len(segment.pv) for segment in segments)
    return float(np.clip(1 / process.frequency_of_lag(150), 2 * min(steps_s), longest_s))


def _blocks(likelihood: Likelihood) -> NDArray[np.int64]:
    """For each grid point, the number of the stretch of time that it belongs to."""
    segments = likelihood.segments
    steps_s = [np.full(len(each.pv), each.step_s) for each in segments]
    # Experiments repeat one another, and so do a model's errors in them: their same times are one stretch.
    if all(each.from_rest for each in segments):
        times_s = np.concatenate([np.cumsum(each) for each in steps_s])
    else:
        times_s = np.cumsum(np.concatenate(steps_s))
    # There must be enough stretches for their spread to mean something.
    length_s = min(_BLOCK * likelihood.time_scale_s, times_s.max() / 20)
    return np.asarray(np.unique(times_s // length_s, return_inverse=True)[1])


def _inflation(found: Fit) -> float:
    """The scatter of the best fit's gradient, stretch by stretch, over that of independent errors."""
    likelihood, point = found.likelihood, found.points[:1]
    left, blocks = likelihood.residuals(point), _blocks(likelihood)
    jacobian = slopes(likelihood.residuals, point, left, likelihood.dynamics(found.free[:1]))[
        0, :, : len(blocks)
    ]
    if not np.isfinite(left).all():
        return 1.0
    directions, sizes, _ = np.linalg.svd(jacobian.T, full_matrices=False)
    directions = directions[:, sizes > 1e-9 * sizes[0]]
    scatter = [np.sum(np.bincount(blocks, each * left[0, : len(blocks)]) ** 2) for each in directions.T]
    return max(float(np.mean(scatter or [0]) / (found.costs[0] / likelihood.count + 1e-300)), 1.0)
