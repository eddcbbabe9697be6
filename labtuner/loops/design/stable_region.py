"""How far the process's gain and dead time may change before a tuning is unstable: a robustness plot."""

import numpy as np

from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.design.margins import FrequencyResponse
from labtuner.loops.records import StableRegion
from labtuner.records import Array

# The numbers below only decide what is drawn. The dead times lie between these multiples of the time that the
# process takes to begin its response.
_SHORTEST, _LONGEST = 0.01, 12.0
_DEAD_TIMES = 80
# A gain that may rise by more than this factor may as well rise without limit.
_HIGHEST_GAIN = 1e3


def stable_region(response: FrequencyResponse, gains: PidGains) -> StableRegion:
    """On the first model, for one tuning that is stable on it."""
    process, omega = response.process, response.omega
    own_s = float(process.dead_time_s[0])
    loop = response.loop(gains, slice(1))[0]
    size = np.abs(loop)
    phase = np.unwrap(np.angle(loop * np.exp(1j * omega * own_s)))
    scale_s = max(1 / process.frequency_of_lag(150), own_s)
    dead_times_s = np.union1d(scale_s * np.geomspace(_SHORTEST, _LONGEST, _DEAD_TIMES), [own_s])

    limits, turns = _turns_by_gain(size, phase - omega * own_s)
    stable_turns = turns[np.searchsorted(limits, 1.0) - 1]
    # With no integral, a runaway's loop passes through -1 at a frequency of 0, which the grid does not hold.
    least = 1 / size[0] if process.pole[0] < 0 and not gains.ki else 0.0
    rows = []
    for dead_time_s in dead_times_s:
        limits, turns = _turns_by_gain(size, phase - omega * dead_time_s)
        stable = np.flatnonzero((turns == stable_turns) & (limits[:-1] < limits[1:]))
        if len(stable):
            low, high = np.maximum(limits[stable], least), limits[stable + 1]
            nearest = np.argmin(np.maximum(low, 1 / high))
            rows.append([float(f"{each:.4g}") for each in (dead_time_s - own_s, low[nearest], high[nearest])])
    return StableRegion(*map(list, zip(*rows, strict=True))) if rows else StableRegion([], [], [])


def _turns_by_gain(size: Array, phase: Array) -> tuple[Array, Array]:
    """Nyquist's criterion for every gain at once, from the loop's size and unwrapped phase [frequencies].

    Returns the factors on the gain [ranges + 1] at which the loop passes through -1, and how often it circles
    that point between each two of them [ranges], up to a constant.
    """
    sheet = (phase + np.pi) / (2 * np.pi)
    passed = np.diff(np.floor(sheet))
    at = np.flatnonzero(passed)
    share = (np.floor(sheet[at]) + (passed[at] > 0) - sheet[at]) / (sheet[at + 1] - sheet[at])
    factors = 1 / (size[at] + share * (size[at + 1] - size[at]) + 1e-300)
    order = np.argsort(factors)
    highest = min(_HIGHEST_GAIN, 1 / (size[-1] + 1e-300))
    limits = np.r_[0.0, np.minimum(factors[order], highest), highest]
    return limits, np.floor(sheet[0]) + np.r_[0, np.cumsum(passed[at][order])]
