"""The trials and recordings that have been read and checked, but not yet written to the log."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from labtuner.files.imports.lab_cells import Entry
from labtuner.log.told import Told
from labtuner.records import LearntModel, Score, Status, Trace, Tuning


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
    """The objective that the file gave. `score` may differ, if it was worked out from the traces."""
    model: LearntModel | None = None
    told: Told = field(default_factory=Told)


@dataclass
class SourceData:
    """The data of one source: a log, a workbook, or the tables of a folder that belong together."""

    trials: list[EarlierTrial] = field(default_factory=list)
    recordings: list[tuple[str, Trace]] = field(default_factory=list)
    """Traces without a tuning, each with the name of where it came from."""
    entries: list[Entry] = field(default_factory=list)
    """What is to be told of trials that the log has already."""
