"""The path from a measured disturbance DV to a loop's PV.

It is fitted together with the path from OP, since feedback makes OP answer DV. Its effect is then taken off
PV, so that the rest of the fit works on one input as ever.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from labtuner.loops.design.process import Process
from labtuner.records import Array
from labtuner.scoring.sensor_noise import MEDIAN_OF_NORMAL, smooth
from labtuner.twin.linear.fitting import PRICE_OF_ANY_PATH, Fit, refit
from labtuner.twin.linear.kalman import NoisyProcess, prediction_errors
from labtuner.twin.linear.likelihood import DEAD_TIME, GAIN, LAG, LEAD, PATH, POLE, SECOND_LAG, Likelihood
from labtuner.twin.linear.segments import Recording, Segment, with_op_of

STILL = "DV has not moved beyond its noise. A recording in which it does would tell"
NO_EFFECT = "no effect of DV on PV shows. It has none, or has not moved enough for it to show"

# White noise spans up to this many standard deviations in ten thousand samples.
_SPAN_OF_NOISE = 8.0
# The screening's lags and dead times, up to this share of the longest recording. The lags are about threefold
# apart, which is near enough for the fit to find the bottom.
_LAGS, _DELAYS, _LONGEST_SHARE = 7, 28, 0.25
_STARTS = 2
_MOST_GRID_POINTS = 2**14
# The transform damps the effect by e to this power over a recording, which hides the wrap-around.
_DAMPING = 5.0


@dataclass(frozen=True)
class _WithDv(Likelihood):
    """A point has OP's path and then DV's, whose GAIN is linear."""

    shares_pole: bool = False
    """Whether DV enters before the process's slowest part, as it must where that integrates or runs away."""

    @property
    def bounds(self) -> tuple[Array, Array]:
        lowest, highest = (np.insert(each, PATH, each[:PATH]) for each in super().bounds)
        lowest[PATH + GAIN], highest[PATH + GAIN], lowest[PATH + POLE] = -np.inf, np.inf, 0
        # One lag beside the pole, which cannot ring.
        highest[PATH + SECOND_LAG], highest[PATH + DEAD_TIME] = 0, np.inf
        if not self.shares_pole:
            # The paths are then simulated apart, which a process that runs away does not allow.
            lowest[POLE] = -self.time_scale_s / self.longest_s
        return lowest, highest

    @property
    def longest_s(self) -> float:
        return max(each.step_s * len(each.pv) for each in self.segments)

    def models(self, points: Array) -> NoisyProcess:
        points = points.copy()
        if self.shares_pole:
            points[:, PATH + POLE] = points[:, POLE]
        return replace(super().models(points), one_pole=self.shares_pole)

    def gains(self, column: Array) -> Array:
        scale = max(float(np.ptp(each.pv)) for each in self.segments)
        return np.column_stack([super().gains(column[:, 0]), scale * column[:, 1]])


@dataclass(frozen=True)
class Disturbance:
    fit: Fit
    """Of both paths."""
    recordings: Sequence[Recording]
    """With DV in the place of OP, and in units of its `movement`."""
    movement: float

    def taken_off(self, gridded: Sequence[Segment]) -> list[Segment]:
        """The recordings' segments, without DV's likeliest effect."""
        path = self.fit.likelihood.process(self.fit.points[:1], 1)
        return [
            replace(
                each, pv=each.pv - each.measured * effect(path, data, each.step_s * np.arange(len(each.pv)))
            )
            for each, data in zip(gridded, self.recordings, strict=True)
        ]

    def beside(self, found: Fit) -> Fit:
        """Both paths once more, in each structure of a fit to segments from which DV was `taken_off`."""
        known = self.fit.likelihood
        assert isinstance(known, _WithDv)
        whole = [
            replace(each, pv=own.pv)
            for each, own in zip(found.likelihood.segments, known.segments, strict=True)
        ]
        likelihood = _with_dv(replace(found.likelihood, segments=whole), self.recordings, known.shares_pole)
        columns = _columns(likelihood, known.process(self.fit.points[:1], 1))
        return _refit(likelihood, found, np.arange(len(found.points)), columns, self.fit.free[:1, PATH:-2], 8)


def moves(dvs: Iterable[Array | None]) -> bool:
    """Whether DV has moved beyond its noise in any of these recordings of it."""
    known = [each[np.isfinite(each)] for each in dvs if each is not None]
    return any(len(each) > 2 and np.ptp(each) > _SPAN_OF_NOISE * _noise(each) for each in known)


def with_disturbance(plain: Fit, recordings: Sequence[Recording]) -> Disturbance | None:
    """None unless DV clearly acts on PV. `plain` is the fit to these recordings without it."""
    if not moves(each.dv for each in recordings):
        return None
    courses = [course_of_dv(each) for each in recordings]
    movement = max(float(np.ptp(each.op)) for each in courses)
    courses = [replace(each, op=each.op / movement, before=each.op[:1] / movement) for each in courses]
    fits = [_screened(plain, _with_dv(plain.likelihood, courses, shares)) for shares in (True, False)]
    inflation = max(each.inflation for each in fits)
    best = min(fits, key=lambda each: replace(each, inflation=inflation).deviance(Likelihood.price)[0])
    gain = plain.likelihood.count * np.log(plain.costs[0] / best.costs[0]) / best.inflation
    return Disturbance(best, courses, movement) if gain > PRICE_OF_ANY_PATH else None


def course_of_dv(recording: Recording) -> Recording:
    """With DV in the place of OP: gaps filled, and without the noise, which never reaches the plant."""
    time_s, dv = recording.time_s, recording.dv
    if dv is None or (known := np.isfinite(dv)).sum() < 3:
        return replace(recording, op=np.zeros(len(time_s)))
    return replace(recording, op=np.interp(time_s, time_s[known], smooth(dv[known], _noise(dv[known]), 3)[0]))


def effect(path: Process, course: Recording, time_s: Array) -> Array:
    """What one model makes of a recording's OP from rest, at these times since its start.

    For a path that runs away it is the answer that stays bounded, which differs only by that path's own mode.
    """
    own_s = course.time_s - course.time_s[0]
    grid_s, step_s = np.linspace(0, own_s[-1], min(8 * len(own_s), _MOST_GRID_POINTS), retstep=True)
    rate = _DAMPING / own_s[-1] * (path.pole[0] * own_s[-1] > -_DAMPING / 2)
    drive = (np.interp(grid_s, own_s, course.op) - course.op[0]) * np.exp(-rate * grid_s)
    s = rate + 2j * np.pi * np.fft.rfftfreq(2 * len(grid_s), step_s)
    damped = np.fft.irfft(path.at(s)[0] * np.fft.rfft(drive, 2 * len(grid_s)))[: len(grid_s)]
    return np.asarray(np.interp(time_s, grid_s, damped * np.exp(rate * grid_s)))


def _noise(dv: Array) -> float:
    """By the median, so that it is 0 for a value that is set in steps."""
    return float(np.median(np.abs(np.diff(dv, 2))) / MEDIAN_OF_NORMAL / np.sqrt(6))


def _with_dv(likelihood: Likelihood, courses: Sequence[Recording], shares_pole: bool) -> _WithDv:
    gridded = []
    for each, course in zip(likelihood.segments, courses, strict=True):
        dv = with_op_of(each, course)
        op, variance = np.vstack([each.op, dv.op]), np.vstack([each.op_variance, dv.op_variance])
        gridded.append(replace(each, op=op, op_variance=variance))
    return _WithDv(**vars(replace(likelihood, segments=gridded)), shares_pole=shares_pole)


def _columns(likelihood: _WithDv, paths: Process) -> Array:
    """[models, 6] for paths from DV."""
    columns = likelihood.columns(paths)
    columns[:, GAIN] = (
        np.sign(paths.gain) * np.exp(columns[:, GAIN]) / likelihood.gains(np.ones((1, 2)))[0, 1]
    )
    return columns


def _screened(plain: Fit, likelihood: _WithDv) -> Fit:
    """The best of a grid of lags and dead times, fitted with and without a further lag and a lead."""
    step_s, scale_s = min(each.step_s for each in likelihood.segments), likelihood.time_scale_s
    longest_s = max(_LONGEST_SHARE * likelihood.longest_s, 2 * step_s)
    lags_s, delays_s = np.meshgrid(*(np.geomspace(step_s, longest_s, count) for count in (_LAGS, _DELAYS)))
    grid = np.zeros((1 + lags_s.size, PATH))
    grid[1:, GAIN], grid[1:, DEAD_TIME] = 1.0, (delays_s.ravel() - step_s / 2) / scale_s
    times = lags_s.ravel() / scale_s
    grid[1:, LAG if likelihood.shares_pole else POLE] = np.arcsinh(
        times if likelihood.shares_pole else 1 / times
    )

    points = np.insert(plain.points[[0] * len(grid)], [PATH] * PATH, grid, axis=1).clip(*likelihood.bounds)
    # The errors are linear in DV's gain, so one run of the filter gives the best gain of each shape.
    errors = prediction_errors(likelihood.models(points), likelihood.segments, op_is_exact=True)[0]
    effects = errors[0] - errors[1:]
    matches, grid = effects @ errors[0], grid[1:]
    grid[:, GAIN] = matches / (np.sum(effects**2, axis=1) + 1e-300)
    explained = (grid[:, GAIN] * matches).reshape(_DELAYS, _LAGS)
    delays = np.argsort(-explained.max(axis=1))[:_STARTS]
    starts = grid[delays * _LAGS + explained[delays].argmax(axis=1)]

    # Each start with no lag beside the pole, with one, and with a lead too.
    columns, free = np.repeat(starts, 3, axis=0), np.ones((3 * len(starts), PATH), bool)
    free[:, SECOND_LAG], free[:, POLE] = False, not likelihood.shares_pole
    free[::3, LAG] = free[::3, LEAD] = free[1::3, LEAD] = False
    columns[:, LAG] = np.maximum(columns[:, LAG], np.arcsinh(0.2)) * free[:, LAG]
    return _refit(likelihood, plain, np.zeros(len(columns), int), columns, free, 20)


def _refit(
    likelihood: _WithDv,
    plain: Fit,
    rows: NDArray[np.int64],
    columns: Array,
    free: NDArray[np.bool_],
    rounds: int,
) -> Fit:
    """From these rows of a fit with one input, and these columns [rows or 1, 6] of DV's path."""
    starts, moving = (
        np.insert(own[rows], [PATH] * PATH, added, axis=1)
        for own, added in ((plain.points, columns), (plain.free, free))
    )
    return refit(likelihood, starts, moving, rounds)
