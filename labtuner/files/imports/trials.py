"""Reads trials from tables: each row's tuning and stated result, with its traces if there are any."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from labtuner.files.imports.lab_cells import Entry, as_told, read_entries
from labtuner.files.imports.numbers import LARGEST_VALUE
from labtuner.files.imports.other_campaign import note_doubts, same_scoring, still_awaited
from labtuner.files.imports.source_data import EarlierTrial, SourceData
from labtuner.files.imports.table import Table
from labtuner.files.imports.traces import TableTrace, as_experiments, has_traces, read_traces
from labtuner.lab.imported_scores import unknown_names, worked_out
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
    "waiting": "waiting",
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
    started_at: str
    entries: list[Entry] = field(default_factory=list)
    traces: list[TableTrace] = field(default_factory=list)
    exported_from: Study | None = None
    """The study that came with the table, if labtuner exported it."""


def read_table(table: Table) -> tuple[list[StatedTrial], list[TableTrace], list[Entry]]:
    """Returns the table's trials; or if it has no tunings, its traces or what the lab has filled in."""
    study, from_the_lab = table.study, table.matcher.is_from_the_lab(table.headings)
    if not any(name in table for name in study.space.names):
        if from_the_lab:
            if "trial" not in table:
                raise table.missing("trial")
            return [], [], read_entries(table)
        if not has_traces(table):
            raise table.missing("time_s")
        for name in (name for name in (*study.results, *study.context) if name in table):
            table.notes.append(f"{table.sheet.name}: {name} was left out; give it in a table without traces.")
        return [], read_traces(table), []
    tunings, entries = _tunings(table), read_entries(table)
    # A table of results may well have a date and a set-point too, but then its tuning changes in most rows.
    changes = np.any(np.diff(tunings, axis=0) != 0, axis=1)
    scored = any(name in table for name in ("objective", *study.results))
    one_row_each = scored and (len(table) < 3 or changes.mean() > _TUNING_CHANGES_IN_RESULTS)
    lists_samples = table.matcher.lists_samples(table.headings)
    if not lists_samples and (not has_traces(table) or one_row_each):
        if len(table) > limits.BUDGET:
            raise table.error(limits.BUDGET, f"a table may hold at most {limits.BUDGET:,} trials")
        stated = _stated_trials(table, tunings, range(len(table)))
        for entry in entries:
            stated[entry.row].entries.append(entry)
        return stated, [], []

    keys = [label or tunings[row].tobytes() for row, label in enumerate(table.labels("trial"))]
    traces = [] if lists_samples else read_traces(table, tunings)
    first_rows: dict[str | bytes, int] = {}
    for row, key in enumerate(keys):
        if np.any(tunings[row] != tunings[first_rows.setdefault(key, row)]):
            raise table.error(row, f"the tuning changes within trial {key!s}; give each tuning its own trial")
    by_key = dict(zip(first_rows, _stated_trials(table, tunings, [*first_rows.values()]), strict=True))
    for found in traces:
        by_key[keys[found.row]].traces.append(found)
    for entry in entries:
        by_key[keys[entry.row]].entries.append(entry)
    return list(by_key.values()), [], []


def join_traces(
    stated: Sequence[StatedTrial], traces: Sequence[TableTrace], entries: Sequence[Entry] = ()
) -> SourceData:
    """Gives each trace and entry to the trial with its label, and scores the trials.

    The other traces become recordings.
    """
    data = SourceData()
    for entry in entries:
        owners = [each for each in stated if each.key and each.key == entry.trial]
        if len(owners) != 1:
            problem = (
                f"{'several' if owners else 'none'} of the trials that are imported with it have this label"
            )
            raise entry.table.error(entry.row, f"{problem}; mend it, or import this table by itself", "trial")
        owners[0].entries.append(entry)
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
    lacking = [name for name in study.outputs if name not in (*trace.columns, *study.sampled)]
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
        if len(known) < len(values) and name not in study.sampled:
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
    started = table.texts(standard["started_at"])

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
            started[row],
        )
        for row in rows
    ]


def _score_and_add(stated: StatedTrial, data: SourceData) -> None:
    """Scores a trial from its traces and results as far as they go, and takes the rest from the table."""
    table, study, place = stated.table, stated.table.study, stated.table.place(stated.row)
    # What labtuner exported has passed the checks of its own study, whose ranges may be wider.
    for entry in () if stated.exported_from or stated.started_at else stated.entries:
        entry.check()
    told, tripped, trip = as_told(stated.entries), stated.status == "tripped", stated.trip
    values, aim = told.results | told.context, study.objective.formula.names
    traces = _usable_traces(stated)
    if isinstance(traces, str):
        why = f"its trace cannot be scored, as {traces}"
        unscored = stated.objective is None and not tripped and not (aim and aim <= {*values, *told.samples})
        if unscored and stated.traces[0].table is not table:
            raise table.error(stated.row, f"has no objective, and {why}; mend it, or use --as-recordings")
        table.notes.append(f"{place}: {why}, so it is kept as a recording for the twin.")
        data.recordings += map(as_recording, stated.traces)
        if unscored:
            return
        traces = []
    if traces and stated.status is None and (trip := _first_trip(study, traces)):
        tripped = True
        table.notes.append(f"{place}: counts as tripped: {trip}.")
    whole = told.with_samples(study, traces)
    awaited = [] if tripped else still_awaited(study, whole, values)
    in_sight = traces or any(name in table for name in aim) or told.samples
    lacks_objective = stated.objective is None and not aim.isdisjoint(awaited) and in_sight
    if awaited and (stated.status == "waiting" or lacks_objective):
        table.notes.append(f"{place}: left out, as it lacks {', '.join(awaited)}; import it again with that.")
        return
    result = score(study, whole, True, values) if tripped and traces else _score(stated, whole, values)
    note_doubts(study, table.sheet.name, told, table.notes)
    status: Status = "tripped" if tripped else "completed"
    trial = EarlierTrial(stated.tuning, status, result, traces, trip, stated.note, stated.excluded)
    data.trials.append(replace(trial, stated_objective=stated.objective, told=told))


def _usable_traces(stated: StatedTrial) -> list[Trace] | str:
    """The trial's traces at the study's steps, or the reason why they are not its experiment."""
    study, other, given = stated.table.study, stated.exported_from, [found.trace for found in stated.traces]
    if other and other.rig.is_manual:
        # Its traces only show the told samples again.
        return []
    # A trace that labtuner recorded for a comparable study is accepted, however late its samples came.
    if other and all(study.signals.keys() <= {*trace.columns, *study.sampled} for trace in given):
        return [
            Trace(each.time_s, {n: each.columns.get(n, np.full(len(each), np.nan)) for n in study.signals})
            for each in given
        ]
    return as_experiments(study, given, stated.status == "tripped")


def _score(stated: StatedTrial, traces: Sequence[Trace], values: dict[str, float]) -> Score:
    table, study, tripped = stated.table, stated.table.study, stated.status == "tripped"
    scores_hold = stated.exported_from is None or same_scoring(stated.exported_from, study)
    result = worked_out(
        study, score(study, [], True) if tripped else Score(None, False), traces, values, tripped
    )
    if scores_hold and (unknown_names(study, traces, values) or not (traces or values)):
        objective = stated.objective if result.objective is None else result.objective
        filled_in = replace(stated, objective=objective, margins=stated.margins | result.margins)
        result = worked_out(study, _stated_score(filled_in), traces, values, tripped)
    elif result.objective is None and not tripped and unknown_names(study, traces, values):
        problem = "was scored by another objective or other constraints, and has no trace to score again"
        raise table.error(stated.row, f"{problem}; import the whole export")
    before, now = stated.objective, result.objective
    if (
        scores_hold
        and before is not None
        and now is not None
        and not math.isclose(before, now, rel_tol=_OBJECTIVE_TOLERANCE)
    ):
        source = "results" if study.objective.formula.names <= values.keys() else "traces"
        table.notes.append(
            f"{table.place(stated.row)}: the objective is {now:.5g} from the {source}, "
            f"not the stated {before:.5g}."
        )
    return result


def _first_trip(study: Study, traces: Sequence[Trace]) -> str:
    """Returns why the first of these samples that would have tripped did so, or an empty string."""
    for trace in () if study.rig.is_manual else traces:
        monitor = TripMonitor(study)
        for step, time_s in enumerate(trace.time_s):
            row = {name: values[step] for name, values in trace.columns.items()}
            due = {n: value for n, value in row.items() if n not in study.sampled or math.isfinite(value)}
            if trip := monitor.check(time_s, due):
                return trip
    return ""


def _stated_score(stated: StatedTrial) -> Score:
    """Returns the score as the table states it. If it says nothing of a limit, the trial is not feasible."""
    table, study, margins = stated.table, stated.table.study, stated.margins
    if stated.status == "tripped":
        return replace(score(study, [], tripped=True), margins=margins)
    if stated.objective is None and not (stated.status and stated.feasible is False):
        if "objective" not in table:
            results = [n for n in study.results if n in study.objective.formula.names and n not in table]
            raise table.missing(results[0] if results else "objective")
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
        limited = study.constraints[unknown[0]].formula.text
        column = limited if limited in study.results else table.matcher.margin_heading(unknown[0])
        table.notes.append(
            f"{table.sheet.name}: trials with no value for {column} "
            "or feasible teach the search their objective, but are never recommended."
        )
    feasible = stated.feasible is not False and all(kept.get(name, False) for name in study.constraints)
    chances = {name: round(within - 1 + study.constraints[name].risk, 12) for name, within in kept.items()}
    return Score(
        stated.objective, feasible, margins, chances, [] if stated.objective is None else [stated.objective]
    )
