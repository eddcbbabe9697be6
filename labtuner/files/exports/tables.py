"""A log as tables, the same in CSV, xlsx and MATLAB files."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from labtuner.files.exports import columns
from labtuner.files.exports.contents import Contents, feasibility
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
    """Returns trials, samples, recordings, events and writes; and told_samples, if any can be told."""
    study, standard = contents.study, columns.standard_headings(contents.study)
    margins = [standard[columns.margin_column(name)] for name in study.constraints]
    named = [*study.space.names, *study.context, *study.results]
    details = [standard[name] for name in columns.TRIAL_DETAILS]
    sampled = ["step", "time_s", *study.signals]
    told = Table(columns.TOLD_SAMPLES, ["trial", "time_s", *study.sampled], _told_samples(contents))
    return [
        Table(
            "trials",
            ["trial", "status", "objective", "feasible", *margins, *named, *details],
            (_trial_row(study, trial) for trial in contents.trials),
        ),
        Table("samples", ["trial", "replicate", *sampled], _samples(contents)),
        *([told] if study.sampled else []),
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
        feasibility(trial),
        *(score.margins.get(name) if score else None for name in study.constraints),
        *(tuning.get(name) for name in study.space.names),
        *(trial.context.get(name) for name in study.context),
        *(trial.results.get(name) for name in study.results),
        *(getattr(trial, name) for name in columns.TRIAL_DETAILS),
    ]


def _told_samples(contents: Contents) -> Iterator[Sequence[Value]]:
    for trial in contents.trials:
        samples = contents.log.told(trial.number).samples
        for time_s in sorted({time_s for each in samples.values() for time_s in each}):
            yield trial.number, time_s, *(samples.get(n, {}).get(time_s) for n in contents.study.sampled)


def _samples(contents: Contents) -> Iterator[Sequence[Value]]:
    for trial, traces in contents.traces():
        for replicate, trace in enumerate(traces, 1):
            yield from _trace_rows(contents.study, trace, trial.number, replicate)


def _recordings(contents: Contents) -> Iterator[Sequence[Value]]:
    for number, (source, trace) in enumerate(contents.log.recordings(), 1):
        yield from _trace_rows(contents.study, trace, number, source)


def _trace_rows(study: Study, trace: Trace, *labels: Value) -> Iterator[Sequence[Value]]:
    signals = [_signal(study, trace, name) for name in study.signals]
    for row in zip(range(len(trace)), trace.time_s.tolist(), *signals, strict=True):
        yield (*labels, *row)


def _signal(study: Study, trace: Trace, name: str) -> Sequence[Value]:
    """Where no value was due the cell is empty. NaN is what a sensor read."""
    values = trace.columns.get(name, np.full(len(trace), None))
    if name in trace.columns and (name in study.sampled or study.rig.is_manual):
        values = np.where(np.isnan(values), np.array(None), values)
    return list(values.tolist())


def _attributes(records: Sequence[object], names: Sequence[str]) -> Iterator[Sequence[Value]]:
    return ([getattr(record, name) for name in names] for record in records)
