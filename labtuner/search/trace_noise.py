"""Signs of noise that one trace shows by itself, however small the noise is beside the signal's range."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from labtuner.records import Array, Trace
from labtuner.scoring.sensor_noise import MEDIAN_OF_NORMAL
from labtuner.study import Study

# A float32 resolves about 1e-7 of its value. Anything within ten times that is taken for its rounding.
_ROUNDING = 1e-6
# Noise is estimated from differences of these two orders. White noise gives the same estimate from both, and
# a random walk 0.96 as much from the higher. A lag as short as one sample gives 0.11, and slower ones less.
_LOW_ORDER, _HIGH_ORDER = 4, 6
_SAME_ESTIMATE = 0.5
# The rest are judgements. An input jumps when its slope changes by this share of its range in one sample.
_JUMP = 0.02
# A median of fewer differences than this says little.
_FEWEST_DIFFERENCES = 10
# A signal with fewer levels may be a status. A converter's steps may be rounded for display, by this share.
_FEWEST_LEVELS = 5
_OFF_LEVEL = 0.1


def visible_noise(study: Study, trace: Trace, name: str) -> float | None:
    """The standard deviation of the noise that a signal shows, in its own unit, or 0 if it is smooth.

    Noise is roughness that does not fade in higher differences, as a smooth response does. The response to a
    jumping input is rough too, so those stretches are left out. None means that too little is left to tell.
    """
    values = trace.columns[name]
    rounding = resolution(values) / math.sqrt(12)
    calm = _calm_stretches(study, trace, values)
    if len(calm) < _FEWEST_DIFFERENCES:
        return rounding or None
    low, high = (_from_differences(calm, order) for order in (_LOW_ORDER, _HIGH_ORDER))
    is_noise = high > _ROUNDING * np.abs(values).max() and high >= _SAME_ESTIMATE * low
    return max(rounding, high) if is_noise else rounding


def resolution(values: Array) -> float:
    """The step between readings that come from a converter or an integer register; else 0."""
    gaps = np.diff(np.unique(values))
    if len(gaps) + 1 < _FEWEST_LEVELS or gaps.min() <= _ROUNDING * np.abs(values).max():
        return 0.0
    steps = gaps / gaps.min()
    return float(gaps.min()) if np.abs(steps - steps.round()).max() < _OFF_LEVEL else 0.0


def _calm_stretches(study: Study, trace: Trace, values: Array) -> Array:
    """[stretches, samples]: each stretch just long enough for one difference, in which no input jumps."""
    length = _HIGH_ORDER + 1
    if len(values) < length:
        return np.zeros((0, length))
    jumps = np.zeros(len(values), bool)
    for name in study.inputs:
        low, high = study.signals[name].range
        jumps[2:] |= np.abs(np.diff(trace.columns[name], 2)) > _JUMP * (high - low)
    return np.asarray(sliding_window_view(values, length)[~sliding_window_view(jumps, length).any(axis=1)])


def _from_differences(stretches: Array, order: int) -> float:
    """The size of the white noise that would give such differences. The median ignores a few real kinks."""
    growth = math.sqrt(math.comb(2 * order, order))
    return float(np.median(np.abs(np.diff(stretches, order))) / MEDIAN_OF_NORMAL / growth)
