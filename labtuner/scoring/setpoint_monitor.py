"""Whether a set-point holds what the experiment wrote to it, or the PLC or an operator has had another."""

import math

from labtuner.errors import VoidError
from labtuner.study import Study

# As shares of the signal's range: how far a PLC may round a set-point, and the least move that is someone's.
_ROUNDING = 0.01
_LEAST_MOVE = 0.001


def setpoint_tolerances(study: Study, name: str) -> tuple[float, float]:
    """In the set-point's unit: how far a PLC may round it, and the least move that is someone's doing."""
    low, high = study.signals[name].range
    for loop, section in study.loop_sections.items():
        if name == study.tag_of(loop, "SP") and study.is_unbounded(name) and section.band:
            low, high = -section.band, section.band  # As wide as `Study.around_readings` makes it.
    tag = study.rig.tags.get(name)
    whole_step = abs(tag.scale) if tag and "int" in (tag.type or "") else 0.0
    return max(_ROUNDING * (high - low), whole_step), _LEAST_MOVE * (high - low)


class SetpointMonitor:
    """Watches one set-point's readings through a reset and an experiment."""

    def __init__(self, study: Study, name: str) -> None:
        self._name, self._unit = name, study.signals[name].unit
        self._rounding, self._least_move = setpoint_tolerances(study, name)
        self._wanted: float | None = None
        self._shown: float | None = None
        """The reading with which the PLC last showed that it had taken what was wanted."""
        self.waiting = False
        """Whether the PLC has yet to show the latest value."""
        # A loop's model takes the set-point as it reads, so there the PLC may limit it or ramp it.
        self._may_be_limited = study.designs_experiments
        self._latest = self._before = math.nan
        """The latest reading, and the one before the latest write."""
        self.slack: float | None = None
        """A reading this near the one before the latest write is left to the experiment to judge."""

    def expect(self, value: float) -> None:
        if value != self._wanted:
            near_enough = self._shown == value and not (self._may_be_limited and self._latest != value)
            self._wanted, self.waiting, self._before = value, not near_enough, self._latest
            self._shown = self._latest if self._may_be_limited and self._shown is not None else self._shown

    def is_moved(self, reading: float) -> bool:
        """Whether a reading has left the value that the PLC had taken. Changes nothing."""
        if self.waiting or self._shown is None or self.has_stayed(reading):
            return False
        wanted = self._shown if self._wanted is None else self._wanted
        return abs(reading - wanted) > abs(self._shown - wanted) + self._least_move

    def check(self, reading: float) -> None:
        """Take the next reading. Raises VoidError, with the new value, if someone has moved the set-point."""
        if self.is_moved(reading):
            assert self._shown is not None
            raise VoidError(
                f"someone else moved {self._name} from {self._shown:.6g} to {self._with_unit(reading)}",
                {self._name: reading},
            )
        self._latest = reading
        if self._wanted is None:
            self._shown = reading if self._shown is None else self._shown
        elif self.waiting and self.is_taken(reading):
            self._shown, self.waiting = reading, False

    def not_taken(self, reading: float) -> VoidError:
        """The error for a set-point that has been waited for long enough."""
        return VoidError(
            f"{self._name} reads {self._with_unit(reading)} though {self._wanted:.6g} was written; the PLC "
            "limits or ignores it (is the set-point remote or in cascade?), or needs a longer rig.read_back_s"
            + f". If it stands at a limit, state that in signals.{self._name}.range"
            * self._may_be_limited
        )

    def is_taken(self, reading: float) -> bool:
        """Whether the PLC has shown the latest value, by this reading or an earlier one. Changes nothing."""
        if not self.waiting or self._wanted is None:
            return True
        off = abs(reading - self._wanted)
        # A step smaller than the rounding has still to be seen, unless it is too small to tell.
        is_old = reading == self._shown and off > self._least_move
        return off <= self._rounding and not is_old

    def is_limited(self, reading: float) -> bool:
        """Whether it has gone part of the way to the latest value, in an experiment that bears that."""
        if not self._may_be_limited or self._wanted is None:
            return False
        low, high = sorted((self._before, self._wanted))
        return self.has_stayed(reading) or (
            low <= reading <= high and abs(reading - self._before) > self._least_move
        )

    def has_stayed(self, reading: float) -> bool:
        """Whether it is within `slack` of where it was before the latest write."""
        return self.slack is not None and abs(reading - self._before) <= self.slack + self._least_move

    def _with_unit(self, value: float) -> str:
        return f"{value:.6g} {self._unit}".strip()
