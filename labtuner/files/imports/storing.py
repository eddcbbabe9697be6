"""Writes imported data to the log, leaving out what the log already holds."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from labtuner.errors import LogError
from labtuner.files.imports.numbers import RELATIVE_TOLERANCE, nearly_equal
from labtuner.files.imports.source_data import EarlierTrial, SourceData
from labtuner.files.imports.telling import tell_entries
from labtuner.lab.imported_scores import worked_out
from labtuner.log import Log, LogWriter
from labtuner.log.told import Told
from labtuner.records import Trace, Trial
from labtuner.system.plurals import counted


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
    told: list[int] = field(default_factory=list)
    """Trials of the log that got results, context or samples, or had them corrected."""

    @property
    def text(self) -> str:
        """A sentence such as "Imported 3 trials and 1 recording. 2 were in the log already." for the user."""
        parts = [counted(len(self.trials), "trial")] if self.trials else []
        parts += [counted(self.recordings, "recording")] if self.recordings else []
        parts += [f"the traces of {counted(len(self.completed), 'earlier trial')}"] if self.completed else []
        parts += [f"values for {counted(len(self.told), 'trial')} of this log"] if self.told else []
        already = f" {self.repeated} {'was' if self.repeated == 1 else 'were'} in the log already."
        return f"Imported {' and '.join(parts) or 'nothing new'}.{already if self.repeated else ''}"


def store(log: Log, sources: Sequence[SourceData]) -> Imported:
    """Adds what is new, and returns what was added. Call it within a transaction."""
    imported = Imported()
    # First, so that a wrong number cannot fall on a trial that is imported just now.
    imported.told = tell_entries(log, [entry for data in sources for entry in data.entries], imported.notes)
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
                _writer(log).import_recording(trace, source)
                imported.recordings += 1
    return imported


def _writer(log: Log) -> LogWriter:
    if not isinstance(log, LogWriter):
        raise LogError(
            f"{log.path}: another campaign is writing this log; stop it first. Meanwhile only results, "
            "context and samples of its own trials can be imported"
        )
    return log


def _store_trials(log: Log, trials: Sequence[EarlierTrial], imported: Imported) -> None:
    """Each logged trial is matched to at most one of `trials`, since equal rows in a source are real runs."""
    space = log.study.space
    logged = [trial for trial in log.trials() if trial.finished] if trials else []
    tunings = np.array([[trial.tuning[name] for name in space.names] for trial in logged])
    tunings = tunings.reshape(len(logged), len(space.names))
    unmatched, outside = np.ones(len(logged), bool), []
    for trial in trials:
        alike = np.isclose(tunings, [trial.tuning[name] for name in space.names], RELATIVE_TOLERANCE, 0).all(
            axis=1
        )
        same = next((at for at in np.flatnonzero(alike & unmatched) if _same_result(logged[at], trial)), None)
        if same is None:
            number = _writer(log).import_trial(
                trial.tuning, trial.status, trial.score, trial.traces, trial.trip, trial.model
            )
            imported.trials.append(number)
            if trial.told != Told():
                log.set_told(number, trial.told)
            if trial.note:
                log.set_note(number, trial.note)
            if trial.excluded:
                log.exclude(number)
            if problem := space.problem(trial.tuning):
                outside.append(f"Trial {number} is kept but cannot be recommended: {problem}.")
            continue
        unmatched[same], number = False, logged[same].number
        if logged[same].origin != "imported" or not _complete(log, number, trial, imported):
            imported.repeated += 1
    imported.notes += outside


def _complete(log: Log, number: int, trial: EarlierTrial, imported: Imported) -> bool:
    """Gives a trial that was imported before what it lacked then. Returns whether there was anything."""
    old, new = log.told(number), trial.told
    samples = new.samples | {name: new.samples.get(name, {}) | each for name, each in old.samples.items()}
    told = Told(new.results | old.results, new.context | old.context, samples)
    traces = () if log.is_recorded(number) else trial.traces
    if not traces and told == old:
        return False
    for replicate, trace in enumerate(traces, 1):
        _writer(log).add_trace(number, replicate, trace)
    if told != old:
        log.set_told(number, told)
    values, tripped = told.results | told.context, trial.status == "tripped"
    result = worked_out(log.study, trial.score, log.traces(number), values, tripped)
    log.set_score(number, trial.status, result, trial.trip)
    (imported.completed if traces else imported.told).append(number)
    return True


def _same_result(logged: Trial, trial: EarlierTrial) -> bool:
    ours, theirs = logged.results | logged.context, trial.told.results | trial.told.context
    if not all(nearly_equal(ours[name], theirs[name]) for name in ours.keys() & theirs.keys()):
        return False
    objective = logged.score.objective if logged.score else None
    if objective is None or trial.score.objective is None:
        return logged.status == trial.status and objective == trial.score.objective
    candidates = (trial.score.objective, trial.stated_objective)
    return any(each is not None and nearly_equal(objective, each) for each in candidates)


def _digest(trace: Trace) -> bytes:
    """Identifies a trace by its values in single precision, so that a rounded copy is recognised."""
    names = sorted(name for name, values in trace.columns.items() if np.isfinite(values).any())
    digest = hashlib.sha256(repr(names).encode())
    for values in (trace.time_s - trace.time_s[:1], *(trace.columns[name] for name in names)):
        with np.errstate(over="ignore"):
            digest.update(np.nan_to_num(values.astype(np.float32) + np.float32(0), nan=np.inf).tobytes())
    return digest.digest()
