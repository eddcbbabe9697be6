"""Writes imported data to the log, leaving out what the log already holds."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from labtuner.files.imports.source_data import EarlierTrial, SourceData
from labtuner.log import LogWriter
from labtuner.records import Trace, Trial
from labtuner.system.plurals import counted

# Numbers within this relative difference count as the same.
# A spreadsheet that saves a file again keeps 15 digits at best, and often 9.
_RELATIVE_TOLERANCE = 1e-8


@dataclass
class Imported:
    trials: list[int] = field(default_factory=list)
    """The numbers that the new trials got."""
    completed: list[int] = field(default_factory=list)
    """Trials that were imported before without traces, and now have them."""
    recordings: int = 0
    repeated: int = 0
    """Trials and recordings that the log already had."""
    notes: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        """A sentence such as "Imported 3 trials and 1 recording. 2 were in the log already." for the user."""
        parts = [counted(len(self.trials), "trial")] if self.trials else []
        parts += [counted(self.recordings, "recording")] if self.recordings else []
        parts += [f"the traces of {counted(len(self.completed), 'earlier trial')}"] if self.completed else []
        already = f" {self.repeated} {'was' if self.repeated == 1 else 'were'} in the log already."
        return f"Imported {' and '.join(parts) or 'nothing new'}.{already if self.repeated else ''}"


def store(log: LogWriter, sources: Sequence[SourceData]) -> Imported:
    """Adds what is new, and returns what was added. Call it within a transaction."""
    imported = Imported()
    for data in sources:
        _store_trials(log, data.trials, imported)
    recordings = [each for data in sources for each in data.recordings]
    if recordings:
        known = {_digest(trace) for _, trace in log.recordings()}
        known |= {_digest(trace) for trial in log.trials() for trace in log.traces(trial.number)}
        for source, trace in recordings:
            if (digest := _digest(trace)) in known:
                imported.repeated += 1
            else:
                known.add(digest)
                log.import_recording(trace, source)
                imported.recordings += 1
    return imported


def _store_trials(log: LogWriter, trials: Sequence[EarlierTrial], imported: Imported) -> None:
    """Each logged trial is matched to at most one of `trials`, since equal rows in a source are real runs."""
    space = log.study.space
    logged = [trial for trial in log.trials() if trial.finished] if trials else []
    tunings = np.array([[trial.tuning[name] for name in space.names] for trial in logged])
    tunings = tunings.reshape(len(logged), len(space.names))
    unmatched, outside = np.ones(len(logged), bool), []
    for trial in trials:
        alike = np.isclose(tunings, [trial.tuning[name] for name in space.names], _RELATIVE_TOLERANCE, 0).all(
            axis=1
        )
        same = next((at for at in np.flatnonzero(alike & unmatched) if _same_result(logged[at], trial)), None)
        if same is None:
            number = log.import_trial(
                trial.tuning, trial.status, trial.score, trial.traces, trial.trip, trial.model
            )
            imported.trials.append(number)
            if trial.note:
                log.set_note(number, trial.note)
            if trial.excluded:
                log.exclude(number)
            if problem := space.problem(trial.tuning):
                outside.append(f"Trial {number} is kept but cannot be recommended: {problem}.")
            continue
        unmatched[same], number = False, logged[same].number
        if trial.traces and logged[same].origin == "imported" and not log.traces(number):
            for replicate, trace in enumerate(trial.traces, 1):
                log.add_trace(number, replicate, trace)
            log.finish_trial(number, trial.status, trial.score, trial.trip)
            imported.completed.append(number)
        else:
            imported.repeated += 1
    imported.notes += outside


def _same_result(logged: Trial, trial: EarlierTrial) -> bool:
    objective = logged.score.objective if logged.score else None
    if objective is None or trial.score.objective is None:
        return logged.status == trial.status and objective == trial.score.objective
    candidates = (trial.score.objective, trial.stated_objective)
    return any(
        each is not None and math.isclose(objective, each, rel_tol=_RELATIVE_TOLERANCE) for each in candidates
    )


def _digest(trace: Trace) -> bytes:
    """Identifies a trace by its values in single precision, so that a rounded copy is recognised."""
    digest = hashlib.sha256(repr(sorted(trace.columns)).encode())
    for values in (trace.time_s - trace.time_s[:1], *(trace.columns[name] for name in sorted(trace.columns))):
        with np.errstate(over="ignore"):
            digest.update(np.nan_to_num(values.astype(np.float32) + np.float32(0), nan=np.inf).tobytes())
    return digest.digest()
