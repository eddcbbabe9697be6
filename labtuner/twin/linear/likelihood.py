"""The numbers that the fit moves, each scaled to about one, and how likely they make the data.

A column is copied before its exponential is taken. On a view, NumPy picks its vector or its scalar code by
where the result happens to lie in memory. They round differently, so the same data would give different fits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from labtuner.loops.design.process import Process
from labtuner.records import Array
from labtuner.twin.linear.kalman import NoisyProcess, prediction_errors
from labtuner.twin.linear.segments import Segment

GAIN, POLE, LAG, SECOND_LAG, LEAD, DEAD_TIME = range(6)
"""A point has these columns for each input's path. GAIN is the logarithm of the magnitude at the reference
frequency.

The four that follow are inverse hyperbolic sines, which are linear near 0 and logarithmic far from it;
SECOND_LAG is relative to LAG, and so sets their damping.
"""
PATH = 6
LOAD, WHITE = -2, -1
"""A point's last columns: the logarithms of the two variances."""

_LOWEST = np.array([-60, -3, 0, 0, -6, 0, -14, -14], float)
_HIGHEST = np.array([60, 7, 9, 7, 6, 100, 14, 12], float)
# Damping ratios. Several lags in a row look like a pair with a damping of about 0.7.
_LEAST_DAMPING = 0.03
_WELL_DAMPED = 0.55
# Errors below this share of what the filter expects show a fit that has explained the sensor's noise away.
_COLLAPSED = 0.25


@dataclass(frozen=True)
class Likelihood:
    """Of a single loop: there is one path, and loads take it too."""

    segments: Sequence[Segment]
    time_scale_s: float
    """The inverse of the reference frequency: about the time that the process takes to begin its response."""
    direction: float = 1.0
    """1 if more OP raises PV, else -1."""
    rings: bool = True
    """Whether the two lags may be a lightly damped pair."""

    variances: ClassVar[int] = 2
    """How many of a point's last columns are variances."""
    hopeless: ClassVar[float] = np.inf
    """How far behind the best a start is given up, in twice the log-likelihood."""
    longest_lead: ClassVar[float] = 2.0
    """A judgement: a zero's time over the slowest lag's. More gives a gain that soars with frequency, as
    noise does."""
    price: ClassVar[float] = 7.0
    """What a further parameter must gain in twice the log-likelihood, to be in the likeliest model: about the
    Bayesian information criterion's ln n."""
    price_of_lead: ClassVar[float] = 8.0
    """A judgement: what a lead must gain besides, as it is rare in loops and easily mimicked by noise."""

    @property
    def inputs(self) -> int:
        return len(self.segments[0].op)

    @property
    def bounds(self) -> tuple[Array, Array]:
        lowest, highest = _LOWEST.copy(), _HIGHEST.copy()
        highest[SECOND_LAG] = np.arcsinh(1 / (2 * (_LEAST_DAMPING if self.rings else _WELL_DAMPED)) ** 2)
        if self._noise_is_filtered:
            # The filter then takes any shorter dead time for one step.
            lowest[DEAD_TIME] = min(each.step_s for each in self.segments) / self.time_scale_s
        return lowest, highest

    @property
    def _noise_is_filtered(self) -> bool:
        return self.segments[0].readings is not None

    @property
    def count(self) -> int:
        """How many grid points have a measurement."""
        return sum(segment.count for segment in self.segments)

    def by_path(self, points: NDArray[Any]) -> NDArray[Any]:
        """A view [models, inputs, 6] of the paths' columns."""
        return points[:, : PATH * self.inputs].reshape(len(points), self.inputs, PATH)

    def dynamics(self, free: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The free parameters [models, columns] that are not variances."""
        return free & (np.arange(free.shape[1]) < free.shape[1] - self.variances)

    def residuals(self, points: Array) -> Array:
        """[models, grid points] for points [models, columns]. The likeliest has the least sum of squares."""
        with np.errstate(all="ignore"):
            errors, deviation = prediction_errors(self.models(points), self.segments)
            errors *= (deviation * self._misscaled(errors))[:, None]
        return errors

    def _misscaled(self, errors: Array) -> Array | float:
        """A factor [models] on the residuals, for errors that are smaller than the filter expects.

        The variances count only relative to one another, so a huge load could take the place of filtered
        noise. This charges what the likelihood loses if that noise has the size that was found.
        """
        if not self._noise_is_filtered:
            return 1.0
        share = np.minimum(np.einsum("mk,mk->m", errors, errors) / self.count, 1)
        return np.asarray(np.sqrt(np.exp(share - 1) / share))

    def collapsed(self, points: Array) -> NDArray[np.bool_]:
        """[models]: which call the sensor's noise a disturbance, so that all known variances seem tiny."""
        with np.errstate(all="ignore"):
            errors = prediction_errors(self.models(points), self.segments)[0]
            return np.asarray(~(np.sum(errors**2, axis=1) > _COLLAPSED**2 * self.count))

    def models(self, points: Array) -> NoisyProcess:
        columns = self.by_path(points)
        paths = self.shapes(columns)
        return NoisyProcess(
            paths,
            self.gains(columns[..., GAIN]),
            paths[:, 0],
            np.exp(points[:, LOAD].copy()) / self.time_scale_s,
            np.exp(points[:, WHITE].copy()) * self.time_scale_s,
        )

    def shapes(self, columns: Array) -> Process:
        """The paths with unit gain, for their columns [..., 6]."""
        scale_s = self.time_scale_s
        pole, lag, second_lag, lead = (np.sinh(columns[..., each].copy()) for each in range(POLE, DEAD_TIME))
        longest = self.longest_lead * np.maximum(lag, 1 / (np.abs(pole) + 1e-300))
        lead = np.clip(lead, -longest, longest)
        times_s = (scale_s * each for each in (lag, second_lag * lag, lead, columns[..., DEAD_TIME]))
        return with_unit_gain(Process(pole, pole / scale_s, *times_s), scale_s)

    def gains(self, column: Array) -> Array:
        return np.asarray(self.direction * np.exp(np.array(column)))

    def gain_column(self, gains: Array) -> Array:
        """The inverse of `gains`."""
        return np.asarray(np.log(np.abs(gains)))

    def process(self, points: Array, path: int = 0) -> Process:
        """From one input to PV, with PV in the segments' unit."""
        models = self.models(points)
        shape = models.paths[:, path]
        return replace(shape, gain=shape.gain * models.op_gain[:, path])

    def columns(self, process: Process) -> Array:
        """[models, 6]: the inverse of `process`."""
        scale_s = self.time_scale_s
        times = [
            process.pole * scale_s,
            process.lag_s / scale_s,
            process.second_lag_s / (process.lag_s + 1e-300),
            process.lead_s / scale_s,
        ]
        gain = self.gain_column(process.gain / with_unit_gain(process, scale_s).gain)
        return np.column_stack([gain, *np.arcsinh(times), process.dead_time_s / scale_s])

    def points(self, process: Process, load: Array | float, white: Array | float) -> Array:
        """A single loop's points, with the two disturbances' columns as given."""
        return np.column_stack(np.broadcast_arrays(*self.columns(process).T, load, white))


def with_unit_gain(process: Process, time_scales_s: Array | float) -> Process:
    """Each model with a magnitude of about 1 at the inverse of its time scale [models].

    The two lags count as if they were well damped, or a resonance there would upset the scaling.
    """
    lags = np.hypot(
        process.lag_s / time_scales_s, 1 + process.lag_s * process.second_lag_s / time_scales_s**2
    )
    gain = np.hypot(process.pole, 1 / time_scales_s) * lags / np.hypot(1, process.lead_s / time_scales_s)
    return replace(process, gain=gain)
