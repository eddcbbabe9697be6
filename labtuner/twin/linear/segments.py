"""Samples at any times, gathered onto the even grids that the Kalman filter runs on. No sample is dropped."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from labtuner.records import Array
from labtuner.twin.linear.sensor import Sensor, updates

SUBSTEPS = 4
"""OP is kept this many times finer than the grid, so that dead time need not be a whole number of steps."""

# The numbers below are judgements.
# Grid points for all recordings together, and the least for one. The fit's time grows in proportion.
_POINTS = 2400
_LEAST_POINTS = 200
_FEWEST_COARSE_POINTS = 50
# No measurement is trusted to better than this share of PV's movement, even if it has no noise.
_NOISE_FLOOR = 1e-3
# A sample's time is uncertain by about this share of the time between samples.
_TIMING = 0.15
# OP before a recording is guessed from this first share of it.
_EARLY_SHARE = 0.03
# A sensor is coarse if rounding is more than this share of its noise's variance. The moment at which it
# changes is then trusted down to this share of that variance.
_MOSTLY_ROUNDING = 0.6
_SUREST_CROSSING = 0.3
# A sample within this share of a step of a grid point is on it, which allows for a real clock's jitter.
_ON_THE_GRID = 0.05
# Noise alone gives a slope of this many of its standard deviations once in 20 times.
_CLEAR_SLOPE = 2.0


@dataclass(frozen=True)
class Recording:
    """An unbroken stretch of one output's data, in manual or in automatic."""

    time_s: Array
    """[samples], as is `pv`."""
    pv: Array
    op: Array
    """[samples], or [samples, inputs]."""
    held: bool = False
    """Whether the samples are the controller's own: their times are exact, and OP stays until the next."""
    before: Array | None = None
    """[inputs] that acted before the first sample, if the recording is an experiment."""
    dv: Array | None = None
    """[samples] of a single loop's measured disturbance, NaN where missing."""

    def usable(self) -> "Recording":
        """Without samples that have a missing value, or that do not come later than the one before.

        A sample that lacks only PV is kept if OP is `held`.
        """
        known = np.isfinite(self.time_s + self.inputs.sum(axis=0)) & (self.held | np.isfinite(self.pv))
        kept = np.flatnonzero(known)[np.diff(np.maximum.accumulate(self.time_s[known]), prepend=-np.inf) > 0]
        dv = None if self.dv is None else self.dv[kept]
        return replace(self, time_s=self.time_s[kept], pv=self.pv[kept], op=self.op[kept], dv=dv)

    @property
    def inputs(self) -> Array:
        """[inputs, samples]"""
        return np.atleast_2d(self.op.T)


@dataclass(frozen=True)
class Readings:
    """How the readings lie that were averaged into a segment's points. Each is [measured points]."""

    count: Array
    gap_s: Array
    """From the last reading of the point before to the first of these."""
    apart_s: Array
    timing_variance: Array
    """What the errors in their times add to the mean's variance."""


@dataclass(frozen=True)
class Segment:
    """One recording on its grid.

    PV is in units of the noise, and both signals count from where they began.
    """

    step_s: float
    pv: Array
    """[points]"""
    pv_variance: Array
    """[points]; infinite where nothing was measured."""
    op: Array
    """[inputs, (points + 1) × SUBSTEPS]: the mean over a step from each time on, starting a step early."""
    op_variance: Array
    """As `op`: how uncertain that mean is, since OP was not seen between its samples."""
    jump_variance: Array
    """[points]: how far the load may jump in each step, beyond its usual wandering."""
    held: bool = False
    """Whether the inputs change at the grid points alone."""
    from_rest: bool = False
    """Whether it is an experiment: one of several alike, which probably starts at rest."""
    products: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))
    """[some inputs, products, as `op`]: what a path's bends add to the first inputs."""
    readings: Readings | None = None
    """Only where the noise is filtered."""
    filtered: Array = field(default_factory=lambda: np.zeros((0, 5)))
    """[points, 5], or empty for white noise.

    If z is the filtered noise at the latest reading, the next point's mean has a z + v, and z becomes
    b z + w. These are a, b, the variances of v and w, and their covariance.
    """

    @cached_property
    def count(self) -> int:
        """How many grid points have a measurement."""
        return int(self.measured.sum())

    @property
    def measured(self) -> Array:
        return np.isfinite(self.pv_variance).astype(float)


def noise_unit(recordings: Sequence[Recording], sensor: Sensor) -> float:
    """The unit that PV is measured in on the grid."""
    return max(sensor.noise, _NOISE_FLOOR * max(float(np.nanmax(r.pv) - np.nanmin(r.pv)) for r in recordings))


def segments(
    recordings: Sequence[Recording], sensor: Sensor, coarser: int = 1, most_points: int = 0
) -> list[Segment]:
    """With `coarser`, the grid's steps are that many times as long as the data would allow.

    `most_points` is for each recording. Without it, they share a fixed number.
    """
    unit = noise_unit(recordings, sensor)
    points = most_points or max(_POINTS // max(len(recordings), 1), _LEAST_POINTS)
    return [_segment(each, sensor, unit, points, coarser) for each in recordings]


def with_op_of(segment: Segment, recording: Recording) -> Segment:
    """The segment of a recording that differs from its own in OP alone."""
    grid_s = segment.step_s * np.arange(len(segment.pv))
    op, variance = _gather_inputs(grid_s, recording)
    return replace(segment, op=op, op_variance=variance)


def with_noise(segment: Segment, white: float, filtered: float, correlation_s: float) -> Segment:
    """A segment that has `readings`, under noise of these two variances."""
    readings = segment.readings
    assert readings is not None
    count, measured = readings.count, segment.measured > 0
    fading = np.clip(readings.apart_s / correlation_s, 1e-5, None)
    # The mean's correlation with the first or the last of its readings, and its variance.
    with_end = np.expm1(-count * fading) / (count * np.expm1(-fading))
    spread = (1 - 2 * (1 - with_end) / np.expm1(-fading) * np.exp(-fading)) / count
    first = np.exp(-readings.gap_s / correlation_s)
    in_mean, in_next = first * with_end, first * np.exp(-(count - 1) * fading)
    unforeseen = np.array([np.maximum(spread - in_mean**2, 0), 1 - in_next**2, with_end - in_mean * in_next])
    terms, variance = np.zeros((len(measured), 5)), segment.pv_variance.copy()
    terms[measured] = np.column_stack([in_mean, in_next, *(filtered * unforeseen)])
    variance[measured] = white / count + readings.timing_variance
    return replace(segment, pv_variance=variance, filtered=terms)


def _segment(recording: Recording, sensor: Sensor, unit: float, most_points: int, coarser: int) -> Segment:
    time_s = recording.time_s - recording.time_s[0]
    sample_s = float(np.median(np.diff(time_s)))
    step_s = max(float(time_s[-1]) / most_points, sample_s)
    step_s = max(min(coarser * step_s, float(time_s[-1]) / _FEWEST_COARSE_POINTS), step_s)
    if recording.held:
        step_s = sample_s * max(round(step_s / sample_s), 1)
    known = np.isfinite(recording.pv)
    read_s, readings = updates(time_s[known], recording.pv[known], sensor.update_s)
    grid_s = step_s * np.arange(int(time_s[-1] / step_s + _ON_THE_GRID * recording.held) + 1)
    spacing_s = np.interp(read_s, time_s[1:], np.diff(time_s)) * float(not recording.held)
    pv, pv_variance, lying = _gather_pv(grid_s, read_s, readings / unit, spacing_s, sensor, unit)
    held = recording.held and bool(np.abs((time_s / step_s + 0.5) % 1 - 0.5).max() < _ON_THE_GRID)
    op, op_variance = _gather_inputs(grid_s, recording)
    from_rest = recording.before is not None
    segment = Segment(step_s, pv, pv_variance, op, op_variance, np.zeros(len(pv)), held, from_rest)
    if lying is None:
        return segment
    filtered = sensor.colour.share * (sensor.noise / unit) ** 2
    floor = float(_NOISE_FLOOR * np.ptp(readings) / unit) ** 2
    white = max(1 - filtered, min(floor, 1))
    return with_noise(replace(segment, readings=lying), white, filtered, sensor.colour.correlation_s)


def _gather_pv(
    grid_s: Array, time_s: Array, values: Array, spacing_s: Array, sensor: Sensor, unit: float
) -> tuple[Array, Array, Readings | None]:
    """The mean of the readings nearest to each grid point, and its variance for white noise."""
    step_s, size, resolution = grid_s[1], len(grid_s), sensor.resolution / unit
    variances = np.ones(len(values))
    if resolution**2 / 12 > _MOSTLY_ROUNDING:
        kept, values, variances = _level_crossings(values, resolution)
        time_s, spacing_s = time_s[kept], spacing_s[kept]

    nearest = np.round(time_s / step_s).astype(int).clip(0, size - 1)
    count = np.bincount(nearest, minlength=size)
    seen = count > 0
    mean, mean_s, variance, mean_spacing_s = (
        np.bincount(nearest, each, size)[seen] / count[seen]
        for each in (values - values[0], time_s, variances, spacing_s)
    )
    slope = np.gradient(mean, mean_s) if len(mean) > 1 else np.zeros(1)
    if sensor.colour.share and len(mean) > 1:
        slope = _clear_slope(slope, np.gradient(mean_s), sensor, unit)
    # Readings seldom fall on the grid point itself. What the slope cannot correct is added to the variance.
    off_s = grid_s[seen] - mean_s
    pv, pv_variance = np.zeros(size), np.full(size, np.inf)
    pv[seen] = mean + slope * off_s
    timing = (_TIMING * slope) ** 2 * (mean_spacing_s**2 + 4 * off_s**2)
    pv_variance[seen] = (variance + timing) / count[seen]
    if not sensor.colour.share:
        return pv, pv_variance, None
    ends = np.cumsum(count[seen])
    first_s, last_s = time_s[ends - count[seen]], time_s[ends - 1]
    apart_s = (last_s - first_s) / np.maximum(count[seen] - 1, 1)
    gap_s = first_s - np.r_[-np.inf, last_s[:-1]]
    return pv, pv_variance, Readings(count[seen].astype(float), gap_s, apart_s, timing / count[seen])


def _clear_slope(slope: Array, apart_s: Array, sensor: Sensor, unit: float) -> Array:
    """Without what noise explains. That part would give the filter a glimpse of the next reading's noise."""
    lasting = sensor.colour.share * np.exp(-2 * apart_s / sensor.colour.correlation_s)
    variance = (sensor.noise / unit) ** 2 * (1 - lasting) / (2 * apart_s**2)
    return np.asarray(slope * np.maximum(1 - _CLEAR_SLOPE**2 * variance / (slope**2 + 1e-300), 0))


def _level_crossings(values: Array, resolution: float) -> tuple[NDArray[np.int64], Array, Array]:
    """The readings of a coarse, quiet sensor that tell something: their indices, values and variances.

    Its rounding error stays the same while its value does, so repeats would count one error many times. But
    when a value that has stood for long changes by a step, the true value is known to lie between the two.
    """
    firsts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lengths = np.diff(np.r_[firsts, len(values)])
    step = np.diff(values[firsts], prepend=values[0])
    slow = np.where(
        np.abs(np.abs(step) - resolution) < resolution / 2, np.minimum(lengths, np.roll(lengths, 1)), 1
    )
    middles = (firsts + lengths // 2)[lengths > 2]
    kept = np.r_[firsts, middles]
    estimates = np.r_[values[firsts] - step / 2 * (1 - 1 / slow), values[middles]]
    variances = np.r_[np.maximum(1 / slow**2, _SUREST_CROSSING), np.ones(len(middles))]
    order = np.argsort(kept)
    return kept[order], estimates[order], variances[order]


def _gather_inputs(grid_s: Array, recording: Recording) -> tuple[Array, Array]:
    """`Segment.op` and `Segment.op_variance`."""
    time_s = recording.time_s - recording.time_s[0]
    befores = [None] * len(recording.inputs) if recording.before is None else recording.before
    pairs = zip(recording.inputs, befores, strict=True)
    op, variance = zip(*(_gather_op(grid_s, time_s, *each, recording.held) for each in pairs), strict=True)
    return np.array(op), np.array(variance)


def _gather_op(
    grid_s: Array, time_s: Array, values: Array, before: float | None, held: bool
) -> tuple[Array, Array]:
    step_s = grid_s[1]
    early = values[: max(int(_EARLY_SHARE * len(values)), 3)] if before is None else np.array([before])
    values = values - early.mean()
    gaps_s, moves = np.diff(time_s), np.diff(values) * (not held)
    starts_s = step_s * (np.arange((len(grid_s) + 1) * SUBSTEPS) / SUBSTEPS - 1)

    def area_until(ends_s: Array) -> Array:
        """Under the straight lines between the samples, which are level if OP is held."""
        index = (np.searchsorted(time_s, ends_s) - 1).clip(0, len(gaps_s) - 1)
        into_s = (ends_s - time_s[index]).clip(0, gaps_s[index])
        whole = np.r_[0, np.cumsum((values[:-1] + moves / 2) * gaps_s)]
        part = into_s * (values[index] + moves[index] * into_s / (2 * gaps_s[index]))
        return np.asarray(whole[index] + part + values[-1] * np.maximum(ends_s - time_s[-1], 0))

    # A move may have come at any time between two samples, which leaves this variance in the area.
    doubt = np.r_[0, np.cumsum((moves * gaps_s) ** 2 / 12)]
    variance = (np.interp(starts_s + step_s, time_s, doubt) - np.interp(starts_s, time_s, doubt)) / step_s**2
    variance[:SUBSTEPS] += early.var() * max(_EARLY_SHARE * len(grid_s), 1)
    return (area_until(starts_s + step_s) - area_until(starts_s)) / step_s, variance
