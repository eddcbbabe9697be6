"""A process that has two gains within one test, as across a split range or behind a curved valve.

OP is split into two inputs, one for each gain, and the likelihood ratio says whether that explains the data
better than one gain does. A single gain would be their average, and a tuning for it too fast on one side.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labtuner.loops.design.process import Process
from labtuner.records import Array
from labtuner.twin.linear.fitting import Fit, ensemble, refit, refit_best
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
# Knees are tried at these shares of the range that OP covered, and then twice at half the spacing.
_KNEES = np.linspace(0.1, 0.9, 7)
# The share of the time that OP may spend beyond that range, at each end.
_OUTSIDE = 0.03
# Each end of a test is held for about a quarter of its time, and PV overshoots it for up to half of that.
_OVERSHOOTING = 0.12
# The most that a column may differ between the sides: for the gain, a factor of 55. A valve's usual
# rangeability is 50.
_WIDEST = 4.0


@dataclass(frozen=True)
class Bend:
    """The gain passes from one value to the other as OP goes from `low` to `high`."""

    low: float
    high: float
    steepness: float = 1e-3
    """Not 0. Where it is the logarithm of the gains' ratio, the gain changes by equal percentages."""

    @property
    def is_knee(self) -> bool:
        return self.low == self.high

    def weight(self, op: Array) -> Array:
        """Of a curve: how far the gain has passed from the lower to the upper, from 0 to 1."""
        return np.asarray(np.expm1(self.steepness * self._share(op)) / np.expm1(self.steepness))

    def inputs(self, op: Array) -> Array:
        """[samples, 2]: what the lower and the upper gain act on. They add up to OP."""
        upper = np.maximum(op - self.high, 0)
        if not self.is_knee:
            area = self.weight(op) / self.steepness - self._share(op) / np.expm1(self.steepness)
            upper += (self.high - self.low) * area
        return np.column_stack([op - upper, upper])

    def output(self, flow: Array, gains: Sequence[float]) -> Array:
        """The OP whose `inputs`, times the two gains, add up to this."""
        outputs = np.linspace(self.low, self.high)
        flows = self.inputs(outputs) @ gains
        beyond = np.minimum(flow - flows[0], 0) / gains[0] + np.maximum(flow - flows[-1], 0) / gains[1]
        return np.asarray(np.interp(flow, flows, outputs) + beyond)

    def _share(self, op: Array) -> Array:
        return np.asarray(np.clip((op - self.low) / (self.high - self.low), 0, 1))


@dataclass(frozen=True)
class TwoGains:
    """The twin's own models are those of a knee's stronger side, or of a curve where the loop rests."""

    bend: Bend
    shares: tuple[float, float]
    """The gains below and above the bend, over that of the twin's likeliest model."""
    other: Process
    """As the twin's models, for the knee's weaker side, or for the curve's stronger end."""
    ratio: float
    """The stronger response over the weaker, near a PID's crossover."""
    outputs: tuple[float, float]
    """Where OP stands for the stronger and the weaker: at a knee, or at the ends of its steady values."""
    own_dynamics: bool
    """Whether the sides differ in their lags or dead time too."""

    @property
    def is_notable(self) -> bool:
        """A curve may show only in OP's brief kicks, and hardly change the gain where the loop rests."""
        return self.ratio >= NOTABLE or self.own_dynamics

    def flow(self, op: Array) -> Array:
        """What OP amounts to, for the twin's own models."""
        return np.asarray(self.bend.inputs(op) @ self.shares)

    def output(self, flow: Array) -> Array:
        """The inverse of `flow`."""
        return self.bend.output(flow, self.shares)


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
    bend: Bend
    valve: Valve

    @property
    def cost(self) -> float:
        return float(self.fit.costs[0])

    @property
    def log_ratio(self) -> float:
        """Of the upper gain to the lower."""
        return float(self.fit.points[0, PATH + GAIN])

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
    splits = [_best_split(found, valve, recordings) for found, valve in fits]
    splits = [
        each for each, (found, _) in zip(splits, fits, strict=True) if each.gain_over(found) > _PRICE / 2
    ]
    splits = [_completed(each, recordings, completed) for each in splits if _may_matter(each)]
    if not splits:
        return None
    split = min(splits, key=lambda each: each.cost)
    # Against one gain under the very same valve and load steps, as well as against the best with one.
    even = _split(split.fit, split.bend, split.valve, recordings, differing=())
    evidence = min(split.gain_over(best), split.gain_over(even.fit))
    if not evidence > _PRICE:
        return None
    points = np.vstack([split.fit.points[:1], ensemble(split.fit, random)])
    lower, upper = (split.fit.likelihood.process(points, path).amplified(unit) for path in (0, 1))
    s = np.array([1j / split.fit.likelihood.time_scale_s])
    apart = np.log(upper.at(s) / lower.at(s))[:, 0]
    scatter = np.sqrt(np.mean(np.abs(apart[1:] - apart[0]) ** 2))
    if not abs(apart[0]) > max(np.log(NOTABLE), _CLEAR * scatter):
        return None
    return _sides(split, lower, upper, float(np.exp(apart[0].real)), recordings)


def _may_matter(split: _Split) -> bool:
    """Before the fit is complete, half of a notable difference will do."""
    return bool(abs(split.log_ratio) > np.log(NOTABLE) / 2)


def _best_split(found: Fit, valve: Valve, recordings: Sequence[Recording]) -> _Split:
    """With the same dynamics on both sides: a curve, or the likeliest knee."""
    low, high = _covered(recordings)
    knees = (low + (high - low) * _KNEES).tolist()
    splits = [_split(found, Bend(each, each), valve, recordings, rounds=2) for each in knees]
    knee = min(splits, key=lambda each: each.cost)
    ends = np.quantile(np.concatenate([each.op for each in recordings]), [0, 1]).tolist()
    curve = _split(found, Bend(*ends), valve, recordings, rounds=2)
    if knee.gain_over(found) > _PRICE / 2 and _may_matter(knee):
        knee, curve = _with_finer_knee(knee, recordings), _with_equal_percentages(curve, recordings)
    # A knee has a parameter more: where it lies.
    return knee if knee.gain_over(curve.fit) > Likelihood.price else curve


def _with_finer_knee(split: _Split, recordings: Sequence[Recording]) -> _Split:
    spacing = (_KNEES[1] - _KNEES[0]) * np.ptp(_covered(recordings))
    differing = np.flatnonzero(split.fit.free[0, PATH : 2 * PATH]).tolist()
    for share in (0.5, 0.25, 0.125):
        knees = (split.bend.low + share * spacing * np.array([-1, 1])).tolist()
        near = [_split(split.fit, Bend(at, at), split.valve, recordings, differing, 3) for at in knees]
        split = min([split, *near], key=lambda each: each.cost)
    return split


def _with_equal_percentages(split: _Split, recordings: Sequence[Recording]) -> _Split:
    """The curve's shape depends on the ratio of the gains, so the two are found in turn."""
    for _ in range(3):
        bend = replace(split.bend, steepness=split.log_ratio or split.bend.steepness)
        split = _split(split.fit, bend, split.valve, recordings, rounds=3)
    return split


def _completed(split: _Split, recordings: Sequence[Recording], completed: Callable[[Fit], Fit]) -> _Split:
    """The structure and the load steps are chosen anew, with the bend in place. Then each side may get its
    own lags and dead time."""
    split = _split(split.fit, split.bend, split.valve, recordings)
    two, shares = split.fit, np.exp([0.0, split.log_ratio])
    flows = [
        with_op_of(each, replace(data, op=split.bend.inputs(split.valve.applied_to(data).op) @ shares))
        for each, data in zip(two.likelihood.segments, recordings, strict=True)
    ]
    points, free = (np.delete(each[:1], np.s_[PATH : 2 * PATH], axis=1) for each in (two.points, two.free))
    one = completed(
        refit_best(Fit(Likelihood(**vars(two.likelihood)), points, free, two.costs[:1]), flows, 3)
    )
    split = _split(one, split.bend, split.valve, recordings, log_ratio=split.log_ratio, structures=None)
    if not split.bend.is_knee:
        return split
    differing = [GAIN, DEAD_TIME, *[LAG] * int(split.fit.free[0, LAG])]
    differing += [POLE] * int(split.fit.points[0, POLE] > 0)
    own = _split(split.fit, split.bend, split.valve, recordings, differing, 12, structures=None)
    if own.gain_over(split.fit) > Likelihood.price * (len(differing) - 1):
        split = own
    finer = _with_finer_knee(split, recordings).bend
    differing = np.flatnonzero(split.fit.free[0, PATH : 2 * PATH]).tolist()
    return _split(split.fit, finer, split.valve, recordings, differing, structures=None)


def _split(
    start: Fit,
    bend: Bend,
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
        with_op_of(each, replace(data, op=bend.inputs(valve.applied_to(data).op)))
        for each, data in zip(start.likelihood.segments, recordings, strict=True)
    ]
    points, free = start.points[:structures].copy(), start.free[:structures].copy()
    if start.likelihood.inputs == 1:
        points = np.insert(points, [PATH] * PATH, log_ratio * (np.arange(PATH) == GAIN), axis=1)
        free = np.insert(free, [PATH] * PATH, False, axis=1)
    differs = np.isin(np.arange(PATH), differing) & free[:, :PATH]
    points[:, PATH : 2 * PATH] *= differs
    free[:, PATH : 2 * PATH] = differs
    likelihood = _TwoSides(**vars(replace(start.likelihood, segments=segments)))
    return _Split(refit(likelihood, points, free, rounds), bend, valve)


def _sides(
    split: _Split, lower: Process, upper: Process, ratio: float, recordings: Sequence[Recording]
) -> Uneven:
    """`ratio` is that of the upper response to the lower."""
    bend, outputs, weights = split.bend, np.full(2, split.bend.low), np.array([0.0, 1.0])
    order = slice(None, None, -1 if ratio > 1 else 1)
    (own, other), share = [lower, upper][order], max(1.0, ratio)
    if not bend.is_knee:
        resting, outputs = np.split(_steady_outputs(bend, lower, ratio, recordings), [1])
        weights, (weight,) = bend.weight(outputs), bend.weight(resting)
        own, other = (
            replace(lower, gain=(1 - w) * lower.gain + w * upper.gain) for w in (weight, weights[order][0])
        )
        share = float(1 + (ratio - 1) * weight)
    sizes = 1 + (ratio - 1) * weights
    two_gains = TwoGains(
        bend,
        (1 / share, ratio / share),
        other,
        float(sizes.max() / sizes.min()),
        (float(outputs[order][0]), float(outputs[order][1])),
        bool(split.fit.free[0, PATH + DEAD_TIME]),
    )
    return Uneven(split.fit, split.valve, own, two_gains)


def _steady_outputs(curve: Bend, lower: Process, ratio: float, recordings: Sequence[Recording]) -> Array:
    """[3]: the OP that would hold PV at its median, then the lowest and highest for the levels it held."""
    op, pv = (np.concatenate([getattr(each, name) for each in recordings]) for name in ("op", "pv"))
    for_each_unit = max(float(lower.pole[0]), 0.0) / float(lower.gain[0])
    levels = np.quantile(pv, [0.5, _OVERSHOOTING, 1 - _OVERSHOOTING])
    flows = np.mean(curve.inputs(op) @ [1, ratio]) + for_each_unit * (levels - pv.mean())
    resting, *ends = curve.output(flows, [1, ratio]).clip(curve.low, curve.high)
    return np.array([resting, *sorted(ends)])


def _covered(recordings: Sequence[Recording]) -> tuple[float, float]:
    low, high = np.quantile(np.concatenate([each.op for each in recordings]), [_OUTSIDE, 1 - _OUTSIDE])
    return float(low), float(high)
