"""What comparing a stretch of operation with the campaign's twin has shown, and what to say about it."""

from dataclasses import dataclass, field

from labtuner.records import LogEvent
from labtuner.study import Study

# One stretch may hold a passing upset, so the plant has changed only if so many in a row say so.
_STRETCHES_IN_A_ROW = 2


@dataclass(frozen=True)
class Comparison:
    errors: dict[str, float] = field(default_factory=dict)
    """By signal: the twin's root mean square error beyond the sensor's noise. Empty if there is no twin."""
    allowed: dict[str, float] = field(default_factory=dict)
    """By signal: the error beyond which the plant is not the one that was tuned."""
    passed_limits: dict[str, float] = field(default_factory=dict)
    """By constraint: how far it was passed, in its own unit."""
    problem: str = ""
    """Why there are no errors."""


class Findings:
    """Turns comparisons into events. Each is told when it becomes true, and not again while it lasts."""

    def __init__(self, study: Study, one_is_enough: bool) -> None:
        self._study, self._needed = study, 1 if one_is_enough else _STRETCHES_IN_A_ROW
        self._differing = self._matching = 0
        self._told, self._passed = "", set[str]()
        self.changed_at: int | None = None
        """Once it is time to tune again: the sample at which the first stretch that differed began."""
        self._first_differing = 0

    def add(self, comparison: Comparison, first_sample: int) -> list[LogEvent]:
        """The events that follow from the comparison of the stretch that began at `first_sample`."""
        events = [
            LogEvent("warning", "operation", f"The limit {name} was passed by {self._limit(name, by)}.")
            for name, by in comparison.passed_limits.items()
            if name not in self._passed
        ]
        self._passed = set(comparison.passed_limits)
        if not comparison.errors:
            text = f"The plant cannot be compared with a twin: {comparison.problem}."
            return events + self._once("none", LogEvent("info", "comparison", text))

        worst = max(comparison.errors, key=lambda name: comparison.errors[name] / comparison.allowed[name])
        error, allowed = comparison.errors[worst], comparison.allowed[worst]
        figures = (
            f"{worst} is {self._signal(worst, error)} from the twin's prediction, "
            f"and up to {self._signal(worst, allowed)} is usual"
        )
        if error > allowed:
            self._first_differing = self._first_differing if self._differing else first_sample
            self._differing, self._matching = self._differing + 1, 0
        else:
            self._differing, self._matching = 0, self._matching + 1
        if self._differing == self._needed and self.changed_at is None:
            self.changed_at = self._first_differing
            text = (
                f"It is time to tune again, since the plant or its load has changed: {figures}. "
                "The controller goes on. When you end it, these records start a log for the next campaign."
            )
            return events + self._once("changed", LogEvent("warning", "retune", text))
        if self._matching >= (1 if self.changed_at is None else self._needed):
            self.changed_at = None
            text = f"The plant behaves as it did when it was tuned: {figures}."
            return events + self._once("same", LogEvent("info", "comparison", text))
        return events

    def _once(self, finding: str, event: LogEvent) -> list[LogEvent]:
        told, self._told = self._told, finding
        return [] if told == finding else [event]

    def _signal(self, name: str, value: float) -> str:
        return f"{value:.2g} {self._study.signals[name].unit}".strip()

    def _limit(self, name: str, value: float) -> str:
        return f"{value:.2g} {self._study.constraint_unit(name)}".strip()
