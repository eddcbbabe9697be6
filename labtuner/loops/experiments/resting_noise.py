"""How far PV strays at rest, and so how far its mean must move before that is an answer to a step."""

import math
from dataclasses import dataclass

import numpy as np

from labtuner.records import Array
from labtuner.twin.linear.sensor import Sensor

# Over this many correlation times, the standard deviation of filtered noise is known to about 16%.
_CORRELATION_TIMES = 20
# In half as many readings, even a random walk passes for white noise once in 50 times.
_FEWEST_READINGS = 40
# Up to this correlation between two readings in a row, second differences see 80% of the noise's deviation.
_NEARLY_WHITE = 0.25
# From one change of PV to the next, filtered noise has a correlation within this of 0. White noise on a
# smooth movement has -0.5, and that movement alone nearly 1.
_ROUGH = 0.2
# A correlation of n values has a standard error of 1 / √n. Chance passes so many of those once in 15 times.
_ERRORS = 1.5
# A correlation below this shows an oscillation. Filtered noise alone passes it in at most 2% of watches.
_SWINGING = -0.55
# A transmitter is damped by seconds, and seldom by more than this. What wanders more slowly is a load.
_LONGEST_DAMPING_S = 30.0


@dataclass(frozen=True)
class RestingNoise:
    sensor: Sensor
    deviation: float
    """The standard deviation of one reading."""
    correlation_s: float
    """0 unless the noise is filtered."""
    reading_s: float
    watched_s: float
    is_known: bool
    """Whether a longer watch would show no more."""

    @classmethod
    def of(cls, time_s: Array, pv: Array) -> "RestingNoise":
        """From the samples of a watch."""
        sensor, watched_s = Sensor.of([(time_s, pv)]), float(np.ptp(time_s))
        readings = sensor.readings(time_s, pv)[1]
        reading_s, deviation = watched_s / len(readings), float(pv.std())
        enough = len(readings) >= _FEWEST_READINGS
        if deviation <= sensor.resolution / 2 or not _looks_filtered(readings, sensor):
            return cls(sensor, sensor.noise, 0.0, reading_s, watched_s, enough)
        correlations = _correlations(np.interp(np.linspace(time_s[0], time_s[-1], len(pv)), time_s, pv))
        if correlations.min() < _SWINGING:
            return cls(sensor, sensor.noise, 0.0, reading_s, watched_s, False)
        correlation_s = watched_s * float(np.argmax(correlations < 1 / math.e)) / len(pv)
        if correlation_s > _LONGEST_DAMPING_S:
            return cls(sensor, sensor.noise, 0.0, reading_s, watched_s, enough)
        is_known = enough and watched_s >= _CORRELATION_TIMES * correlation_s
        return cls(sensor, max(deviation, sensor.noise), correlation_s, reading_s, watched_s, is_known)

    def deviation_after(self, seconds: float) -> float:
        """So long after the watch. Noise whose whole size has not been seen may go on as a random walk."""
        if self.is_known or not self.correlation_s:
            return self.deviation
        # A random walk's variance about its own mean is a sixth of what it gains in that time.
        return self.deviation * math.sqrt(1 + 6 * seconds / self.watched_s)

    def error_of_mean(self, seconds: float) -> float:
        """The standard deviation of PV's mean over so long."""
        # Readings that each last a time average out as noise with half that correlation time does.
        times = max(seconds, self.reading_s) / max(self.correlation_s, self.reading_s / 2, 1e-300)
        return self.deviation * math.sqrt(2 * (times + math.expm1(-times))) / times


def _looks_filtered(readings: Array, sensor: Sensor) -> bool:
    """Whether the readings have a memory, and may be as rough as filtered noise."""
    changes = np.diff(readings)
    if len(changes) < 2 or not np.ptp(changes) or _correlations(readings)[1] < _NEARLY_WHITE:
        return False
    # Rounding is white, and may be most of a change.
    rounding = min(sensor.resolution**2 / 12 / changes.var(), 0.5)
    allowed = _ROUGH + _ERRORS / math.sqrt(len(changes))
    return bool(-allowed - rounding < _correlations(changes)[1] < allowed)


def _correlations(values: Array) -> Array:
    """For each shift from 0 on."""
    products = np.correlate(values - values.mean(), values - values.mean(), "full")[len(values) - 1 :]
    return np.asarray(products / products[0])
