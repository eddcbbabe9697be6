"""What every format holds, read once, so that an export agrees with itself while a campaign goes on."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from labtuner.log import Log
from labtuner.log.reader import LoggedWrite, now
from labtuner.records import LogEvent, Trace, Trial
from labtuner.study import Study
from labtuner.summary import Summary, summarise

GENERATOR = "labtuner"
FORMAT = 1


@dataclass(frozen=True)
class Contents:
    log: Log
    """For the traces, which are read a trial at a time to keep memory small."""
    time: str
    study: Study
    summary: Summary
    trials: list[Trial]
    events: list[LogEvent]
    writes: list[LoggedWrite]
    versions: dict[str, str]

    @classmethod
    def of(cls, log: Log) -> "Contents":
        # The summary comes first, so that every trial that it names is among the trials.
        return cls(
            log, now(), log.study, summarise(log), log.trials(), log.events(), log.writes(), log.versions()
        )

    def traces(self) -> Iterator[tuple[Trial, list[Trace]]]:
        return ((trial, self.log.traces(trial.number)) for trial in self.trials)

    def heading(self) -> dict[str, Any]:
        """Who wrote the export and when, and where the campaign stood."""
        return {
            "generator": GENERATOR,
            "format": FORMAT,
            "exported_at": self.time,
            "summary": asdict(self.summary) | {"log": self.log.path.name},
            "versions": self.versions,
        }
