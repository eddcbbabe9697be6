"""The numbers that the fit moves, each scaled to about one, and how likely they make the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from labtuner.loops.design.process import Process
from labtuner.records import Array
from labtuner.twin.linear.kalman import NoisyProcess, prediction_errors
from labtuner.twin.linear.segments import Segment

GAIN, POLE, LAG, SECOND_LAG, LEAD, DEAD_TIME, LOAD, WHITE = range(8)
"""The columns of a point. GAIN is the logarithm of the magnitude at the reference frequency.

The four that follow are inverse hyperbolic sines, which are linear near 0 and logarithmic far from it;
SECOND_LAG is relative to LAG, and so sets their damping. LOAD and WHITE are the logarithms of the two
variances.
"""

_LOWEST = np.array([-60, -3, 0, 0, -6, 0, -14, -14], float)
_HIGHEST = np.array([60, 7, 9, 7, 6, 100, 14, 12], float)
# Damping ratios. Several lags in a row look like a pair with a damping of about 0.7.
_LEAST_DAMPING = 0.03
_WELL_DAMPED = 0.55
# A judgement: a zero's time over the slowest lag's. More gives a gain that soars with frequency, as noise
# does.
_LONGEST_LEAD = 2.0


@dataclass(frozen=True)
class Likelihood:
    segments: Sequence[Segment]
    time_scale_s: float
    """The inverse of the reference frequency: about the time that the process takes to begin its response."""
    direction: float
    """1 if more OP raises PV, else -1."""
    rings: bool = True
    """Whether the two lags may be a lightly damped pair."""

    @property
    def bounds(self) -> tuple[Array, Array]:
        highest = _HIGHEST.copy()
        highest[SECOND_LAG] = np.arcsinh(1 / (2 * (_LEAST_DAMPING if self.rings else _WELL_DAMPED)) ** 2)
        return _LOWEST, highest

    @property
    def count(self) -> int:
        """How many grid points have a measurement."""
        return int(sum(segment.measured.sum() for segment in self.segments))

    def residuals(self, points: Array) -> Array:
        """[models, grid points] for points [models, 8]. The likeliest has the least sum of squares."""
        with np.errstate(all="ignore"):
            errors, deviation = prediction_errors(self.models(points), self.segments)
            errors *= deviation[:, None]
        return errors

    def models(self, points: Array) -> NoisyProcess:
        scale_s = self.time_scale_s
        pole, lag, second_lag, lead = np.sinh(points[:, POLE:DEAD_TIME]).T
        longest = _LONGEST_LEAD * np.maximum(lag, 1 / (np.abs(pole) + 1e-300))
        lead = np.clip(lead, -longest, longest)
        times_s = (scale_s * each for each in (lag, second_lag * lag, lead, points[:, DEAD_TIME]))
        process = Process(np.ones(len(points)), pole / scale_s, *times_s)
        return NoisyProcess(
            with_unit_gain(process, np.full(len(points), scale_s)),
            self.direction * np.exp(points[:, GAIN]),
            np.exp(points[:, LOAD]) / scale_s,
            np.exp(points[:, WHITE]) * scale_s,
        )

    def process(self, points: Array) -> Process:
        """From OP to PV, with PV in the segments' unit."""
        models = self.models(points)
        return replace(models.process, gain=models.process.gain * models.op_gain)

    def points(self, process: Process, load: Array | float, white: Array | float) -> Array:
        """The inverse of `process`, with the two disturbances' columns as given."""
        scale_s = self.time_scale_s
        magnitude = np.abs(process.gain) / with_unit_gain(process, np.full(len(process), scale_s)).gain
        times = [
            process.lag_s / scale_s,
            process.second_lag_s / (process.lag_s + 1e-300),
            process.lead_s / scale_s,
        ]
        columns = [np.log(magnitude), np.arcsinh(process.pole * scale_s), *np.arcsinh(times)]
        return np.column_stack(np.broadcast_arrays(*columns, process.dead_time_s / scale_s, load, white))


def with_unit_gain(process: Process, time_scales_s: Array) -> Process:
    """Each model with a magnitude of about 1 at the inverse of its time scale [models].

    The two lags count as if they were well damped, or a resonance there would upset the scaling.
    """
    lags = np.hypot(
        process.lag_s / time_scales_s, 1 + process.lag_s * process.second_lag_s / time_scales_s**2
    )
    gain = np.hypot(process.pole, 1 / time_scales_s) * lags / np.hypot(1, process.lead_s / time_scales_s)
    return replace(process, gain=gain)
