"""Whether a signal's noise has been filtered, judged without a model of the process.

The variance of second differences is followed from a stride of one reading to ever longer ones. White noise
keeps it level, and a process's smooth response raises it as the third or fourth power of the stride. Filtered
noise lies between: it raises it in proportion, up to the filter's time, and then keeps it level.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labtuner.loops.records import NoiseColour
from labtuner.records import Array
from labtuner.twin.linear.sensor import Sensor, calm_spread, second_differences

# A variance from fewer independent values than this is uncertain by over 40%.
_FEWEST = 12
# A stride of twice the length at most doubles the variance that noise gives. Beyond this, it is the signal's.
_STEEPEST = 3.0
# However many values there are, uneven times and the signal's bends leave a variance about this uncertain.
_LEAST_ERROR = 0.05
# What the filter's size and time must take off χ². Chance does so once in ten times, which only costs a fit.
_SIGNIFICANT = 4.6
# In standard errors, which chance passes once in 40 times.
_CLEAR_RISE = 2.0
# A transmitter filters nearly all of its noise, and so it dominates within a few readings. What shows only
# over more than these is left to the model of the load.
_FEW_READINGS = 4


def with_colour(sensor: Sensor, series: Sequence[tuple[Array, Array]]) -> Sensor:
    """The sensor of these series with a rough size and colour for filtered noise, or itself if none shows.

    Feedback and a load that wanders can look the same, which only a model of the process can tell.
    """
    from scipy.optimize import nnls

    strides_s, variances, errors = _variogram(sensor, series)
    if len(strides_s) < 3:
        return sensor

    def fitted(*filtered: Array) -> tuple[float, Array]:
        smooth = (strides_s / strides_s[-1]) ** np.array([[3], [4]])
        columns = np.column_stack([np.ones(len(strides_s)), *filtered, *smooth])
        sizes, misfit = nnls(columns / (variances * errors)[:, None], 1 / errors)
        return misfit**2, sizes

    times_s = np.geomspace(strides_s[0] / 2, strides_s[-1], 24)
    fits = [fitted(_seen_share(strides_s, each_s)) for each_s in times_s]
    best = int(np.argmin([misfit for misfit, _ in fits]))
    misfit, (white, filtered, *_) = fits[best]
    if fitted()[0] - misfit > _SIGNIFICANT:
        return coloured(sensor, white, filtered, times_s[best], strides_s[0])
    # Behind a slow transmitter the signal takes over so soon that only the first rise is the noise's.
    if _CLEAR_RISE * np.hypot(*errors[:2]) < np.log(variances[1] / variances[0]) < np.log(_STEEPEST):
        correlation_s = _FEW_READINGS * strides_s[0]
        filtered = variances[0] / _seen_share(strides_s[0], correlation_s)
        return coloured(sensor, 0.0, filtered, correlation_s, strides_s[0])
    return sensor


def coloured(sensor: Sensor, white: float, filtered: float, correlation_s: float, reading_s: float) -> Sensor:
    """With these two variances, if the filtered one matters for readings `reading_s` apart; else itself."""
    rounding = sensor.resolution**2 / 12
    # The rounding of a signal that moves slowly has a memory too.
    if filtered < 2 * rounding or filtered * _seen_share(_FEW_READINGS * reading_s, correlation_s) <= (
        white - rounding
    ):
        return sensor
    colour = NoiseColour(float(filtered / (white + filtered)), float(correlation_s))
    return replace(sensor, noise=float(np.sqrt(white + filtered)), colour=colour)


def _seen_share(stride_s: Array | float, correlation_s: float) -> Array:
    """The share of filtered noise's variance that second differences have."""
    memory = np.exp(-stride_s / correlation_s)
    return np.asarray((1 - memory) * (3 - memory) / 3)


def _variogram(sensor: Sensor, series: Sequence[tuple[Array, Array]]) -> Array:
    """[3, octaves]: strides in seconds, their variances, and the relative errors of those."""
    parts = [np.zeros((4, 0))]
    for time_s, values in (sensor.readings(*each) for each in series):
        for stride in 2 ** np.arange(int(np.log2(max(len(values) / 4, 1)))):
            part = second_differences(time_s, values, stride)
            # Those that overlap tell little more than one of them does.
            parts.append(np.vstack([part, np.full(part.shape[1], 1 / stride)])[:, :: max(stride // 4, 1)])
            parts[-1][3] *= max(stride // 4, 1)
    bends, speeds, strides_s, weights = np.hstack(parts)
    rows: list[tuple[float, float, float]] = []
    octaves = np.round(np.log2(strides_s / np.median(strides_s[weights == 1]))) if len(bends) else bends
    for within in (octaves == each for each in np.unique(octaves)):
        if (count := weights[within].sum()) < _FEWEST:
            continue
        spread = calm_spread(bends[within], speeds[within], sensor.resolution)
        variance = max(spread**2, sensor.resolution**2 / 12, 1e-300)
        rows.append((np.median(strides_s[within]), variance, np.hypot(2 / np.sqrt(count), _LEAST_ERROR)))
        if len(rows) > 1 and variance > _STEEPEST * (1 + rows[-2][2]) * rows[-2][1]:
            break
    return np.array(rows).reshape(-1, 3).T
