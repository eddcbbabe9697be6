"""Tells a set-point that another loop keeps moving from one that was changed once, by reading it for a while.

An operator's entry and a restart leave a new value. A ramp goes straight to one. A master's output passes on
the noise of its sensor, and so keeps turning round.
"""

from collections.abc import Callable, Mapping, Sequence
from time import sleep

import numpy as np

from labtuner.system.clock import now_s

MASTERS_SCAN_S = 2.2
"""A master has run within this time: just over two periods of 1 s, the longest default of any preset."""

_READ_EVERY_S = 0.05
# Long enough for so slow a master to turn round three times, which an operator with a correction does not.
_LONGEST_S, _TURNS = 12.0, 3


def wandering(
    read: Callable[[], Mapping[str, float]], names: Sequence[str], go_on: Callable[[], bool] = lambda: True
) -> dict[str, float]:
    """The latest value of those among these set-points that wander. `go_on` is asked between the readings."""
    began_s = changed_s = now_s()
    times_s, readings = list[float](), {name: list[float]() for name in names}
    while names and now_s() < min(changed_s + MASTERS_SCAN_S, began_s + _LONGEST_S) and go_on():
        values = read()
        times_s.append(now_s())
        for name, each in readings.items():
            changed_s = times_s[-1] if each and each[-1] != values[name] else changed_s
            each.append(values[name])
        if turning := {name: each[-1] for name, each in readings.items() if _turns(each) >= _TURNS}:
            return turning
        sleep(_READ_EVERY_S)
    if now_s() < began_s + _LONGEST_S:
        return {}
    return {name: each[-1] for name, each in readings.items() if _curves(times_s, each)}


def _turns(values: Sequence[float]) -> int:
    changes = np.diff(values)
    directions = np.sign(changes[np.abs(changes) > 0])
    return int(np.count_nonzero(np.diff(directions)))


def _curves(times_s: Sequence[float], values: Sequence[float]) -> bool:
    """Whether it has moved otherwise than a ramp or its filter: faster and faster, or out and back."""
    changes = np.abs(np.diff(values))
    if np.count_nonzero(changes > 0) <= 2 * _TURNS or not np.isfinite(values).all():
        return False
    # A ramp that slows down or ends lies ahead of the straight line between its ends, and never beyond them.
    line = np.interp(times_s, [times_s[0], times_s[-1]], [values[0], values[-1]])
    ahead = np.sign(values[-1] - values[0]) * (values - line)
    beyond = np.ptp(values) - abs(values[-1] - values[0])
    return bool(max(-ahead.min(), beyond) > 2 * changes.max())
