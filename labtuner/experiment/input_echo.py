"""Whether the PLC takes a hosted controller's input as promptly as it has done before."""

import math
from collections import deque
from statistics import median

from labtuner.scoring.setpoint_monitor import setpoint_tolerances
from labtuner.study import Study
from labtuner.system.clock import now_s

# A write waits for up to one scan, and for half of one in the median, which so many writes show.
_LONGEST_OVER_MEDIAN = 3
_FEWEST_WAITS, _WAITS_KEPT = 3, 50


class InputEcho:
    """Is told each write of one input and each reading of it, through all the experiments of a campaign.

    A PLC that is always slow, or that limits the input, is part of the plant. One that turns slow is not.
    """

    def __init__(self, study: Study, name: str) -> None:
        self._rounding = setpoint_tolerances(study, name)[0]
        self._lowest, self._highest = math.inf, -math.inf
        self._waits_s: deque[float] = deque(maxlen=_WAITS_KEPT)
        self.begin()

    def begin(self) -> None:
        self._reading, self._waited_s = math.nan, 0.0
        self._written_at_s: float | None = None
        """Of the oldest write that should have moved the reading, and has not yet."""

    def note_write(self, value: float) -> None:
        # At the highest or lowest value that it has shown, the PLC may have a limit.
        at_limit = self._reading == (self._highest if value > self._reading else self._lowest)
        if self._written_at_s is None and abs(value - self._reading) > self._rounding and not at_limit:
            self._written_at_s, self._waited_s = now_s(), 0.0

    def overdue_s(self, reading: float, asked_at_s: float) -> float:
        """Take a reading. Returns how much longer than usual a write has gone unshown."""
        moved, self._reading = reading != self._reading, reading
        if math.isfinite(reading):
            self._lowest, self._highest = min(self._lowest, reading), max(self._highest, reading)
        if self._written_at_s is None:
            return 0.0
        if moved:
            self._waits_s.append(self._waited_s)
            self._written_at_s = None
            return 0.0
        self._waited_s = asked_at_s - self._written_at_s
        if len(self._waits_s) < _FEWEST_WAITS:
            return 0.0
        return self._waited_s - _LONGEST_OVER_MEDIAN * median(self._waits_s)
