"""A process that has two gains within one test, as across a split range or behind a curved valve.

OP is split into two inputs, one for each gain, and the likelihood ratio says whether that explains the data
better than one gain does. A single gain would be their average, and a tuning for it too fast on one side.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from labtuner.loops.design.process import Process
from labtuner.records import Array
from labtuner.twin.linear.fitting import Fit, ensemble, refit, refit_best
from labtuner.twin.linear.gain_shapes import Curve, Knee, Shape, UpAndDown
from labtuner.twin.linear.kalman import NoisyProcess
from labtuner.twin.linear.likelihood import DEAD_TIME, GAIN, LAG, PATH, POLE, Likelihood
from labtuner.twin.linear.segments import Recording, with_op_of
from labtuner.twin.linear.valve import Valve

NOTABLE = 1.2
"""The least ratio of two gains that matters: 10% above their average, a peak of 1.6 has become about 1.7."""

# What a second gain must add to twice the log-likelihood. It is two parameters, at the price of any other.
_PRICE = 2 * Likelihood.price
# The ratio must also lie this many of the ensemble's standard deviations from 1. That ensemble resamples
# whole stretches of time, so a ratio that rests on a single event, such as a load step, does not.
_CLEAR = 4.0
# Knees are tried at these shares of the range that OP covered, and then ever more finely round the best.
_KNEES = np.linspace(0.1, 0.9, 7)
# The share of the time that OP may spend beyond that range, at each end.
_OUTSIDE = 0.03
# The most that a column may differ between the sides: for the gain, a factor of 55. A valve's usual
# rangeability is 50.
_WIDEST = 4.0
# The columns in which the sides of a knee may differ. They keep one structure.
_DYNAMICS = (GAIN, POLE, LAG, DEAD_TIME)
# In time scales of the process, of which a dead time has one or two. So this about doubles it.
_LATER = 1.5


@dataclass(frozen=True)
class TwoGains:
    shape: Shape
    other: Process
    """As the twin's models, for the other process that a tuning must suit."""
    ratio: float
    """The stronger response over the weaker, near a PID's crossover."""
    own_dynamics: bool
    """Whether the sides of a knee differ in their lags or dead time too."""

    @property
    def is_notable(self) -> bool:
        """A curve may show only in OP's brief kicks, and hardly change the gain where the loop rests."""
        return self.ratio >= NOTABLE or not isinstance(self.shape, Curve)


@dataclass(frozen=True)
class _TwoSides(Likelihood):
    """A point has the lower side's path, then what the upper side's columns add to those."""

    @property
    def bounds(self) -> tuple[Array, Array]:
        lowest, highest = super().bounds
        return np.insert(lowest, PATH, [-_WIDEST] * PATH), np.insert(highest, PATH, [_WIDEST] * PATH)

    def models(self, points: Array) -> NoisyProcess:
        whole, (lowest, highest) = points.copy(), super().bounds
        paths = self.by_path(points)
        whole[:, PATH : 2 * PATH] = paths.sum(axis=1).clip(lowest[:PATH], highest[:PATH])
        return replace(super().models(whole), one_pole=not paths[:, 1, POLE].any())


@dataclass(frozen=True)
class _Split:
    fit: Fit
    shape: Shape
    valve: Valve

    @property
    def cost(self) -> float:
        return float(self.fit.costs[0])

    @property
    def log_ratio(self) -> float:
        """Of the upper gain to the lower."""
        return float(self.fit.points[0, PATH + GAIN])

    @property
    def differing(self) -> list[int]:
        """The columns in which the sides differ."""
        return [column for column in range(PATH) if self.fit.free[0, PATH + column]]

    def beats(self, other: "_Split") -> bool:
        """At the usual price for each further parameter. A knee has one for where it lies."""
        own, others = (len(each.differing) + isinstance(each.shape, Knee) for each in (self, other))
        return self.gain_over(other.fit) > Likelihood.price * (own - others)

    def gain_over(self, other: Fit) -> float:
        """In twice the log-likelihood."""
        return float(self.fit.likelihood.count * np.log(other.costs[0] / self.cost) / self.fit.inflation)


@dataclass(frozen=True)
class Uneven:
    """What takes the place of the fit with one gain."""

    fit: Fit
    valve: Valve
    models: Process
    two_gains: TwoGains


def with_two_gains(
    fits: Sequence[tuple[Fit, Valve]],
    recordings: Sequence[Recording],
    unit: float,
    completed: Callable[[Fit], Fit],
    random: np.random.Generator,
) -> Uneven | None:
    """None unless the data show two gains clearly.

    `fits` have one gain, and the best is last. It may have taken the second gain for a sticking valve or for
    load steps, so the search also starts from those before it. `unit` is that of PV in the segments, and
    `completed` adds load steps and structures to a fit.
    """
    best = fits[-1][0]
    splits = [each for found, valve in fits for each in _candidates(found, valve, recordings, completed)]
    if not splits:
        return None
    split = _best(splits)
    # Against one gain under the very same valve and load steps, as well as against the best with one.
    even = _split(split.fit, split.shape, split.valve, recordings, differing=())
    evidence = min(split.gain_over(best), split.gain_over(even.fit))
    if not evidence > _PRICE + Likelihood.price * (len(split.differing) - 1):
        return None
    points = np.vstack([split.fit.points[:1], ensemble(split.fit, random)])
    lower, upper = (split.fit.likelihood.process(points, path).amplified(unit) for path in (0, 1))
    s = np.array([1j / split.fit.likelihood.time_scale_s])
    apart = np.log(upper.at(s) / lower.at(s))[:, 0]
    scatter = np.sqrt(np.mean(np.abs(apart[1:] - apart[0]) ** 2))
    if not abs(apart[0]) > max(np.log(NOTABLE), _CLEAR * scatter):
        return None
    shape, own, other, ratio = split.shape.sides(lower, upper, float(np.exp(apart[0].real)), recordings)
    return Uneven(split.fit, split.valve, own, TwoGains(shape, other, ratio, len(split.differing) > 1))


def _best(splits: Sequence[_Split]) -> _Split:
    return reduce(lambda best, each: each if each.beats(best) else best, splits)


def _candidates(
    found: Fit, valve: Valve, recordings: Sequence[Recording], completed: Callable[[Fit], Fit]
) -> list[_Split]:
    """The best with one set of dynamics, and the best knee with two, if they are promising."""
    op, (low, high) = np.concatenate([each.op for each in recordings]), _covered(recordings)
    knees = [Knee(each) for each in (low + (high - low) * _KNEES).tolist()]
    knee = _best([_split(found, each, valve, recordings, rounds=2) for each in knees])
    shapes: list[Shape] = [Curve(float(op.min()), float(op.max()))]
    # A lag that outlasts the recordings stays where it began, which makes it a knee.
    if (pole := _pole(found)) * max(np.ptp(each.time_s) for each in recordings) > 1:
        shapes.append(UpAndDown(1 / pole, 1 / pole))
    rough = [knee, *(_split(found, each, valve, recordings, rounds=2) for each in shapes)]
    # Before the fit is complete, half of the evidence and half of a notable difference will do.
    promising = [
        _reshaped(each, recordings)
        for each in rough
        if each.gain_over(found) > _PRICE / 2 and abs(each.log_ratio) > np.log(NOTABLE) / 2
    ]
    splits = [_completed(_best(promising), recordings, completed)] if promising else []

    # Two dead times can hide both gains, so they are also tried where the loop rests.
    starts = [(found, knee.shape), (found, Knee(float(np.median(op))))]
    starts += [(each.fit, each.shape) for each in splits if isinstance(each.shape, Knee)]
    tried = [(_split(start, shape, valve, recordings, _DYNAMICS), start) for start, shape in starts]
    own, start = min(tried, key=lambda each: each[0].cost)
    if own.gain_over(found) > _PRICE + Likelihood.price * len(_DYNAMICS) and all(map(own.beats, splits)):
        shape = _reshaped(own, recordings).shape
        splits.append(_split(start, shape, valve, recordings, _DYNAMICS, 12, structures=None))
    return splits


def _pole(found: Fit) -> float:
    return float(found.likelihood.process(found.points[:1]).pole[0])


def _reshaped(split: _Split, recordings: Sequence[Recording]) -> _Split:
    """The shape and the gains depend on each other, so they are found in turn."""
    spacing = (_KNEES[1] - _KNEES[0]) * np.ptp(_covered(recordings))
    for share in (0.5, 0.25, 0.125):
        shapes: list[Shape] = []
        match split.shape:
            case Knee(at):
                shapes = [Knee(at - share * spacing), Knee(at + share * spacing)]
            case Curve() if split.log_ratio:
                shapes = [replace(split.shape, steepness=split.log_ratio)]
            case UpAndDown() if (pole := _pole(split.fit)) > 0:
                shapes = [UpAndDown(1 / pole, np.exp(-split.log_ratio) / pole)]
        near = [_split(split.fit, each, split.valve, recordings, split.differing, 3) for each in shapes]
        split = _best([split, *near]) if isinstance(split.shape, Knee) or not near else near[0]
    return split


def _completed(split: _Split, recordings: Sequence[Recording], completed: Callable[[Fit], Fit]) -> _Split:
    """The structure and the load steps are chosen anew, with the two gains in place."""
    two, shares = split.fit, np.exp([0.0, split.log_ratio])
    flows = [
        with_op_of(each, replace(data, op=_inputs(split.shape, split.valve, data) @ shares))
        for each, data in zip(two.likelihood.segments, recordings, strict=True)
    ]
    points, free = (np.delete(each[:1], np.s_[PATH : 2 * PATH], axis=1) for each in (two.points, two.free))
    one = completed(
        refit_best(Fit(Likelihood(**vars(two.likelihood)), points, free, two.costs[:1]), flows, 3)
    )
    split = _split(one, split.shape, split.valve, recordings, log_ratio=split.log_ratio, structures=None)
    return _split(split.fit, _reshaped(split, recordings).shape, split.valve, recordings, structures=None)


def _split(
    start: Fit,
    shape: Shape,
    valve: Valve,
    recordings: Sequence[Recording],
    differing: Sequence[int] = (GAIN,),
    rounds: int = 8,
    log_ratio: float = 0.0,
    structures: int | None = 1,
) -> _Split:
    """The fit in which the sides differ in these columns, from the first `structures` of `start`, or all.

    If `start` has one gain, the upper side begins with `log_ratio`.
    """
    segments = [
        with_op_of(each, replace(data, op=_inputs(shape, valve, data)))
        for each, data in zip(start.likelihood.segments, recordings, strict=True)
    ]
    points, free = start.points[:structures].copy(), start.free[:structures].copy()
    if start.likelihood.inputs == 1:
        points = np.insert(points, [PATH] * PATH, log_ratio * (np.arange(PATH) == GAIN), axis=1)
        free = np.insert(free, [PATH] * PATH, False, axis=1)
    if DEAD_TIME in differing and start.likelihood.inputs == 1:
        # A dead time is found only from near its value, so each side also starts with the longer one.
        later = np.zeros((3, points.shape[1]))
        later[:, [DEAD_TIME, PATH + DEAD_TIME]] = _LATER * np.array([[0, 0], [0, 1], [1, -1]])
        points, free = (points[:, None] + later).reshape(-1, points.shape[1]), free.repeat(3, axis=0)
    differs = np.isin(np.arange(PATH), differing) & free[:, :PATH]
    # The filter can follow a pole that runs away only if both paths share it.
    differs[:, POLE] &= points[:, POLE] > 0
    points[:, PATH : 2 * PATH] *= differs
    free[:, PATH : 2 * PATH] = differs
    likelihood = _TwoSides(**vars(replace(start.likelihood, segments=segments)))
    return _Split(refit(likelihood, points, free, rounds), shape, valve)


def _inputs(shape: Shape, valve: Valve, recording: Recording) -> Array:
    return shape.inputs(recording.time_s, valve.applied_to(recording).op)


def _covered(recordings: Sequence[Recording]) -> tuple[float, float]:
    low, high = np.quantile(np.concatenate([each.op for each in recordings]), [_OUTSIDE, 1 - _OUTSIDE])
    return float(low), float(high)
