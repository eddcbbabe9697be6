"""What has been read and checked, before any of it is written to the log."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from labtuner.records import Score, Status, Trace, Tuning


@dataclass(frozen=True)
class EarlierTrial:
    tuning: Tuning
    status: Status
    score: Score
    traces: Sequence[Trace] = ()
    trip: str = ""
    note: str = ""
    excluded: bool = False
    stated_objective: float | None = None
    """What the file said, which scoring the traces may have replaced."""


@dataclass
class Findings:
    """Of one source: a log, a workbook, or the tables of a folder that belong together."""

    trials: list[EarlierTrial] = field(default_factory=list)
    recordings: list[tuple[str, Trace]] = field(default_factory=list)
