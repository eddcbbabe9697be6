"""The data of an export. They are read once, so that its parts agree even while the campaign runs."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from labtuner.log import Log
from labtuner.log.reader import LoggedWrite, now
from labtuner.records import LogEvent, Trace, Trial
from labtuner.study import Study
from labtuner.summary import Summary, summarise

GENERATOR = "labtuner"
# The version of the exports' layout. Adding a field or a column does not change it.
FORMAT = 1


@dataclass(frozen=True)
class Contents:
    log: Log
    """Traces are read from here, a trial at a time, so that they are never all in memory."""
    time: str
    """When the export was made, in ISO 8601 and UTC."""
    study: Study
    summary: Summary
    trials: list[Trial]
    events: list[LogEvent]
    writes: list[LoggedWrite]
    versions: dict[str, str]

    @classmethod
    def read(cls, log: Log) -> "Contents":
        # The summary comes first, so that every trial that it names is among the trials.
        return cls(
            log, now(), log.study, summarise(log), log.trials(), log.events(), log.writes(), log.versions()
        )

    def traces(self) -> Iterator[tuple[Trial, list[Trace]]]:
        """Yields each trial with its traces, one for each replicate."""
        return ((trial, self.log.traces(trial.number)) for trial in self.trials)

    def metadata(self) -> dict[str, Any]:
        """Returns which program wrote the export and when, the summary, and the library versions."""
        return {
            "generator": GENERATOR,
            "format": FORMAT,
            "exported_at": self.time,
            "summary": asdict(self.summary) | {"log": self.log.path.name},
            "versions": self.versions,
        }


def feasibility(trial: Trial) -> bool | None:
    """None until the trial has its whole score."""
    return trial.score.feasible if trial.score and trial.finished else None
