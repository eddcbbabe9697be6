"""A log as tables, the same in CSV, xlsx and MATLAB files."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from labtuner.files.exports import columns
from labtuner.files.exports.contents import Contents
from labtuner.records import Trace, Trial
from labtuner.study import Study

Value = float | int | bool | str | None


@dataclass(frozen=True)
class Table:
    name: str
    header: list[str]
    rows: Iterable[Sequence[Value]]
    """This may be a generator, so read it only once."""


def tables(contents: Contents) -> list[Table]:
    """Returns the tables trials, samples, recordings, events and writes, in that order."""
    study, standard = contents.study, columns.standard_headings(contents.study)
    margins = [standard[columns.margin_column(name)] for name in study.constraints]
    details = [standard[name] for name in columns.TRIAL_DETAILS]
    sampled = ["step", "time_s", *study.signals]
    return [
        Table(
            "trials",
            ["trial", "status", "objective", "feasible", *margins, *study.space.names, *details],
            (_trial_row(study, trial) for trial in contents.trials),
        ),
        Table("samples", ["trial", "replicate", *sampled], _samples(contents)),
        Table("recordings", [standard["recording"], standard["source"], *sampled], _recordings(contents)),
        Table("events", columns.EVENTS, _attributes(contents.events, columns.EVENTS)),
        Table("writes", columns.WRITES, _attributes(contents.writes, columns.WRITES)),
    ]


def _trial_row(study: Study, trial: Trial) -> list[Value]:
    score, tuning = trial.score, study.space.shown(trial.tuning)
    return [
        trial.number,
        trial.status,
        score.objective if score else None,
        score.feasible if score else None,
        *(score.margins.get(name) if score else None for name in study.constraints),
        *(tuning.get(name) for name in study.space.names),
        *(getattr(trial, name) for name in columns.TRIAL_DETAILS),
    ]


def _samples(contents: Contents) -> Iterator[Sequence[Value]]:
    for trial, traces in contents.traces():
        for replicate, trace in enumerate(traces, 1):
            yield from _trace_rows(contents.study, trace, trial.number, replicate)


def _recordings(contents: Contents) -> Iterator[Sequence[Value]]:
    for number, (source, trace) in enumerate(contents.log.recordings(), 1):
        yield from _trace_rows(contents.study, trace, number, source)


def _trace_rows(study: Study, trace: Trace, *labels: Value) -> Iterator[Sequence[Value]]:
    absent = np.full(len(trace), None)
    signals = [trace.columns.get(name, absent).tolist() for name in study.signals]
    for row in zip(range(len(trace)), trace.time_s.tolist(), *signals, strict=True):
        yield (*labels, *row)


def _attributes(records: Sequence[object], names: Sequence[str]) -> Iterator[Sequence[Value]]:
    return ([getattr(record, name) for name in names] for record in records)
