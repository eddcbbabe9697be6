"""Whether a loop has begun to oscillate, from the turning points of its error."""

import math
from itertools import pairwise

# Four swings that each exceed the last, and grow by this factor in all, are no chance of the noise.
_GROWTH = 1.25
# The halves of a cycle last equally long but for this factor. Swings from a moving load do not.
_REGULAR = 2.0


class Swings:
    """Give it one signal's values in turn."""

    def __init__(self, least: float) -> None:
        """A smaller swing than `least`, from peak to trough, may be noise and is not counted."""
        self._least = least
        self._turns: list[tuple[float, float]] = []
        """The time and value of each turning point. The first is only where the signal began."""
        self._furthest = (math.nan, math.nan)
        self._direction = 0.0

    def take(self, time_s: float, value: float) -> None:
        if not self._turns:
            self._turns, self._furthest = [(time_s, value)], (time_s, value)
        change = value - self._furthest[1]
        if self._direction * change > 0:
            self._furthest = time_s, value
        elif abs(change) > self._least:
            self._turns += [self._furthest] * bool(self._direction)
            self._furthest, self._direction = (time_s, value), math.copysign(1, change)

    def is_oscillating(self, large: float, kept: float) -> bool:
        """Whether four swings have grown, or the last is `large` and over `kept` of that a cycle before."""
        points = [*self._turns[1:], self._furthest][-5:]
        sizes = [abs(b[1] - a[1]) for a, b in pairwise(points)]
        times_s = [b[0] - a[0] for a, b in pairwise(points)]
        if len(sizes) < 3 or max(times_s[-3:]) > _REGULAR * min(times_s[-3:-1]):
            return False
        grows = len(sizes) == 4 and sizes == sorted(sizes) and sizes[-1] > _GROWTH * sizes[0]
        return grows or (sizes[-1] > max(large, kept * sizes[-3]) and sizes[-2] > sizes[-1] / _REGULAR)
