"""Whether an input holds what a hosted controller wrote to it, or the PLC has put its own value there."""

import math
from collections import deque

from labtuner.scoring.setpoint_monitor import setpoint_tolerances
from labtuner.study import Study
from labtuner.system.clock import now_s


class OverrideWatch:
    """Is told each write of one input, and what the input reads at each sample."""

    def __init__(self, study: Study, name: str) -> None:
        self._rounding, self._read_back_s = setpoint_tolerances(study, name)[0], study.rig.read_back_s
        self._written: deque[tuple[float, float]] = deque()
        """The time and value of each write that a slow PLC may still be showing."""
        self._foreign_at_s, self._foreign = -math.inf, math.nan
        self.overridden = False
        """From the second reading that is not ours, until the input follows us again."""

    def note_write(self, value: float) -> None:
        self._written.append((now_s(), value))

    def is_foreign(self, reading: float) -> bool:
        """Take a reading. True if none of our writes explains it."""
        written, overdue_s = self._written, now_s() - self._read_back_s
        while len(written) > 1 and written[1][0] < overdue_s:
            written.popleft()
        shown = [at for at, (_, value) in enumerate(written) if abs(value - reading) <= self._rounding]
        if self.overridden and abs(reading - self._foreign) <= self._rounding:
            # A controller that tracks an override writes nearly its value, so an older write proves nothing.
            shown = [at for at in shown if at == len(written) - 1]
        if written and not shown and math.isfinite(reading):
            # A single one may be a bad frame, and is no reason to move the controller.
            self.overridden |= self._foreign_at_s > overdue_s
            self._foreign_at_s, self._foreign = now_s(), reading
            return True
        for _ in range(shown[0] if shown else 0):
            written.popleft()
        if self._foreign_at_s < overdue_s and abs(reading - self._foreign) > self._rounding:
            self.overridden = False
        return False
