"""Reads trials from tables: each row's tuning and stated result, with its traces if there are any."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from labtuner.files.imports.numbers import LARGEST_VALUE
from labtuner.files.imports.other_campaign import same_scoring
from labtuner.files.imports.source_data import EarlierTrial, SourceData
from labtuner.files.imports.table import Table
from labtuner.files.imports.traces import TableTrace, as_experiments, has_traces, read_traces
from labtuner.records import Array, Score, Status, Trace, Tuning
from labtuner.scoring.scores import score
from labtuner.scoring.trips import TripMonitor
from labtuner.study import Study, limits

# A table with an objective has a row for each trial, rather than for each sample, if the tuning changes in
# over this fraction of its rows. A judgement, which allows for each tuning being run twice.
_TUNING_CHANGES_IN_RESULTS = 0.4
# The user is told if a stated objective differs from that of its traces by more than this fraction.
# A judgement, which allows for an objective that was rounded to four digits.
_OBJECTIVE_TOLERANCE = 1e-3

_UNFINISHED: tuple[Status, ...] = ("pending", "interrupted")
_STATUSES: dict[str, Status] = {
    **dict.fromkeys(("completed", "complete", "done", "finished", "ok"), "completed"),
    **dict.fromkeys(("tripped", "trip"), "tripped"),
    **{status: status for status in _UNFINISHED},
}


@dataclass
class StatedTrial:
    """What a table says of one trial."""

    table: Table
    row: int
    key: str
    """The table's label for the trial, or an empty string."""
    tuning: Tuning
    status: Status | None
    objective: float | None
    feasible: bool | None
    margins: dict[str, float]
    trip: str
    note: str
    excluded: bool
    traces: list[TableTrace] = field(default_factory=list)
    exported_from: Study | None = None
    """The study that came with the table, if labtuner exported it."""


def read_table(table: Table) -> tuple[list[StatedTrial], list[TableTrace]]:
    """Returns the table's trials, and the traces that it holds without a tuning."""
    study = table.study
    if not any(name in table for name in study.space.names):
        if not has_traces(table):
            raise table.missing("time_s")
        return [], read_traces(table)
    tunings = _tunings(table)
    # A table of results may well have a date and a set-point too, but then its tuning changes in most rows.
    changes = np.any(np.diff(tunings, axis=0) != 0, axis=1)
    one_row_each = "objective" in table and (len(table) < 3 or changes.mean() > _TUNING_CHANGES_IN_RESULTS)
    if not has_traces(table) or one_row_each:
        if len(table) > limits.BUDGET:
            raise table.error(limits.BUDGET, f"a table may hold at most {limits.BUDGET:,} trials")
        return _stated_trials(table, tunings, range(len(table))), []

    by_trial: dict[str | bytes, list[TableTrace]] = {}
    for found in read_traces(table, tunings):
        by_trial.setdefault(found.trial or tunings[found.row].tobytes(), []).append(found)
    for row, key in enumerate(table.labels("trial")):
        if key and np.any(tunings[row] != tunings[by_trial[key][0].row]):
            raise table.error(row, f"the tuning changes within trial {key}; give each tuning its own trial")
    stated = _stated_trials(table, tunings, [traces[0].row for traces in by_trial.values()])
    return [replace(each, traces=traces) for each, traces in zip(stated, by_trial.values(), strict=True)], []


def join_traces(stated: Sequence[StatedTrial], traces: Sequence[TableTrace]) -> SourceData:
    """Gives each trace to the trial with its label, and scores the trials. The rest become recordings."""
    data = SourceData()
    by_key: dict[str, list[StatedTrial]] = {}
    for each in stated:
        if each.key and not each.traces:
            by_key.setdefault(each.key, []).append(each)
    for found in traces:
        owners = by_key.get(found.trial, [])
        if len(owners) > 1:
            problem = f"trial {found.trial} is also at {owners[0].table.place(owners[0].row)}"
            raise owners[1].table.error(owners[1].row, f"{problem}, so its traces could be of either")
        if owners:
            owners[0].traces.append(found)
        else:
            data.recordings.append(as_recording(found))
    for each in stated:
        if each.status in _UNFINISHED:
            each.table.notes.append(f"{each.table.place(each.row)}: left out, as that trial did not finish.")
        else:
            _score_and_add(each, data)
    return data


def unusable_trials(table: Table) -> set[str]:
    """Returns the labels of the trials that were excluded or did not finish."""
    excluded, statuses = (
        table.booleans(table.matcher.standard["excluded"]),
        table.choices("status", _STATUSES),
    )
    rows = zip(table.labels("trial"), excluded, statuses, strict=True)
    return {key for key, left_out, status in rows if left_out or status in _UNFINISHED}


def as_recording(found: TableTrace) -> tuple[str, Trace]:
    """Returns the trace with the name of its source, after checking that it has the study's signals."""
    table, trace, study = found.table, found.trace, found.table.study
    if study.outputs and not any(name in trace.columns for name in study.outputs):
        raise table.missing(study.outputs[0])
    for name in study.inputs:
        if name not in trace.columns:
            raise table.missing(name)
    lacking = [name for name in study.outputs if name not in trace.columns]
    if lacking or not study.inputs:
        need = (
            f"a column for {lacking[0]}"
            if lacking
            else "the controller's output as a signal with input = true"
        )
        table.notes.append(f"{table.sheet.name}: the twin cannot learn from a recording without {need}.")
    for name, values in trace.columns.items():
        low, high = study.signals[name].range
        known = values[np.isfinite(values)]
        if len(known) < len(values):
            first = trace.time_s[~np.isfinite(values)][0]
            gaps = f"{len(values) - len(known)} of {len(values)} samples of {name} have no value"
            table.notes.append(f"{found.source}: {gaps}, the first at {first:g} s.")
        # A signal that lies outside its range by more than the range's width is probably in another unit.
        if len(known) and not 2 * low - high <= np.median(known) <= 2 * high - low:
            table.notes.append(
                f"{found.source}: {name} is around {np.median(known):g}, far from its range of {low:g} to "
                f"{high:g}. Check its unit; --scale {name}=FACTOR converts raw counts."
            )
    return found.source, trace


def _tunings(table: Table) -> Array:
    """Returns the tunings [rows, parameters] in the study's units, with each choice as its level."""
    columns = []
    for each in table.study.space.dimensions:
        if each.name not in table:
            if each.fixed is None:
                raise table.missing(each.name)
            columns.append(np.full(len(table), each.fixed))
            continue
        if each.labels:
            values = np.array(
                table.choices(each.name, dict(zip(each.labels, each.levels, strict=True))), float
            )
        else:
            values = table.numbers(each.name) * table.scale(each.name)
        for wrong, problem in (
            (~(np.abs(values) < LARGEST_VALUE), "has no finite value; fill it in or remove the row"),
            (each.integer & (values != np.round(values)), "must be a whole number"),
            (each.log & (values <= 0), "must be above 0, since it is searched on a log scale"),
        ):
            for row in np.flatnonzero(wrong)[:1]:
                raise table.error(row, problem, each.name)
        columns.append(values)
    return np.column_stack(columns)


def _stated_trials(table: Table, tunings: Array, rows: Sequence[int]) -> list[StatedTrial]:
    study, standard = table.study, table.matcher.standard
    headings = {name: table.matcher.margin_heading(name) for name in study.constraints}
    numbers = {name: table.numbers(name) for name in ("objective", *headings.values())}
    for name, values in numbers.items():
        for row in np.flatnonzero(np.isinf(values))[:1]:
            raise table.error(
                row, "is infinite; for a run that failed, leave it empty and give the status tripped", name
            )
    keys, statuses, feasible = (
        table.labels("trial"),
        table.choices("status", _STATUSES),
        table.booleans("feasible"),
    )
    trips, notes, excluded = (
        table.texts(standard["trip"]),
        table.texts(standard["note"]),
        table.booleans(standard["excluded"]),
    )

    def known(name: str, row: int) -> float | None:
        return None if math.isnan(numbers[name][row]) else float(numbers[name][row])

    return [
        StatedTrial(
            table,
            row,
            keys[row],
            dict(zip(study.space.names, tunings[row].tolist(), strict=True)),
            statuses[row],
            known("objective", row),
            feasible[row],
            {name: at for name, column in headings.items() if (at := known(column, row)) is not None},
            trips[row],
            notes[row],
            bool(excluded[row]),
        )
        for row in rows
    ]


def _score_and_add(stated: StatedTrial, data: SourceData) -> None:
    """Scores a trial from its traces if they are usable, and otherwise takes the table's result."""
    table, study, place = stated.table, stated.table.study, stated.table.place(stated.row)
    tripped, trip = stated.status == "tripped", stated.trip
    scores_hold = stated.exported_from is None or same_scoring(stated.exported_from, study)
    given = [found.trace for found in stated.traces]
    # A trace that labtuner recorded for a comparable study is accepted, however late its samples came.
    as_run = stated.exported_from and all(len(trace.columns) == len(study.signals) for trace in given)
    traces = given if as_run else as_experiments(study, given, tripped)
    if isinstance(traces, str):
        why = f"its trace cannot be scored, as {traces}"
        if stated.objective is None and not tripped and stated.traces[0].table is not table:
            raise table.error(stated.row, f"has no objective, and {why}; mend it, or use --as-recordings")
        table.notes.append(f"{place}: {why}, so it is kept as a recording for the twin.")
        data.recordings += map(as_recording, stated.traces)
        if stated.objective is None and not tripped:
            return
        traces = []
    if traces and stated.status is None and (trip := _first_trip(study, traces)):
        tripped = True
        table.notes.append(f"{place}: counts as tripped: {trip}.")
    if traces:
        result = score(study, traces, tripped)
        before, now = stated.objective, result.objective
        if (
            scores_hold
            and before is not None
            and now is not None
            and not math.isclose(before, now, rel_tol=_OBJECTIVE_TOLERANCE)
        ):
            table.notes.append(
                f"{place}: the objective is {now:.5g} from the traces, not the stated {before:.5g}."
            )
    elif scores_hold:
        result = _stated_score(stated)
    elif tripped:
        result = score(study, [], tripped)
    else:
        problem = "was scored by another objective or other constraints, and has no trace to score again"
        raise table.error(stated.row, f"{problem}; import the whole export")
    status: Status = "tripped" if tripped else "completed"
    data.trials.append(
        EarlierTrial(
            stated.tuning, status, result, traces, trip, stated.note, stated.excluded, stated.objective
        )
    )


def _first_trip(study: Study, traces: Sequence[Trace]) -> str:
    """Returns why the first of these samples that would have tripped did so, or an empty string."""
    for trace in traces:
        monitor = TripMonitor(study)
        for step, time_s in enumerate(trace.time_s):
            if trip := monitor.check(time_s, {name: values[step] for name, values in trace.columns.items()}):
                return trip
    return ""


def _stated_score(stated: StatedTrial) -> Score:
    """Returns the score as the table states it. If it says nothing of a limit, the trial is not feasible."""
    table, study, margins = stated.table, stated.table.study, stated.margins
    if stated.status == "tripped":
        return replace(score(study, [], tripped=True), margins=margins)
    if stated.objective is None and not (stated.status and stated.feasible is False):
        if "objective" not in table:
            raise table.missing("objective")
        raise table.error(stated.row, "has no value; fill it in, or give the status tripped", "objective")
    kept = {name: margin >= 0 for name, margin in margins.items()}
    unknown = [name for name in study.constraints if name not in kept]
    if stated.feasible:
        if not all(kept.values()):
            table.notes.append(
                f"{table.place(stated.row)}: is stated to be feasible, though a margin is negative, "
                "which means beyond the limit."
            )
        kept = dict.fromkeys(study.constraints, True)
    elif stated.feasible is False and len(unknown) == 1 and all(kept.values()):
        kept[unknown[0]] = False
    elif stated.feasible is None and unknown:
        table.notes.append(
            f"{table.sheet.name}: trials with no value for {table.matcher.margin_heading(unknown[0])} "
            "or feasible teach the search their objective, but are never recommended."
        )
    feasible = stated.feasible is not False and all(kept.get(name, False) for name in study.constraints)
    chances = {name: round(within - 1 + study.constraints[name].risk, 12) for name, within in kept.items()}
    return Score(
        stated.objective, feasible, margins, chances, [] if stated.objective is None else [stated.objective]
    )
