"""Reads the traces in a table, and checks whether one is the study's experiment from start to end."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labtuner.files.imports import alignment, times
from labtuner.files.imports.gaps import marked_bad, scaled_without_fault_codes
from labtuner.files.imports.headings import DATE, QUALITY, TAG, TIME, VALUE
from labtuner.files.imports.table import Table
from labtuner.log.told import Told
from labtuner.records import Array, Trace
from labtuner.scoring.fresh_samples import FreshSamples
from labtuner.study import Study

# All of these are judgements.
# Samples are kept as they are if their spacing is within this fraction of the study's sample time.
_SPACING_TOLERANCE = 0.1
# Samples that are over this many sample times apart could hide a peak, so they are not resampled.
_COARSEST_SPACING = 1.5
# A set-point follows the study if it is within this fraction of its range, which allows for rounding ...
_SETPOINT_TOLERANCE = 0.01
# ... in all but this fraction of the samples.
_STRAY_SAMPLES = 0.02
# Times that differ by less than this are the same time, but for rounding.
_SAME_TIME_S = 1e-6


@dataclass(frozen=True)
class TableTrace:
    table: Table
    row: int
    """The first of its rows."""
    trial: str
    """The table's label for its trial, or an empty string."""
    source: str
    """Where it came from, in words for the user."""
    trace: Trace


def has_traces(table: Table) -> bool:
    """Whether the table has times and at least one signal."""
    return any(name in table for name in (*table.study.signals, TAG)) and times.has_times(table)


def read_traces(table: Table, tunings: Array | None = None) -> list[TableTrace]:
    """Returns a trace for each trial and replicate, or for each recording, in the table.

    `tunings` is [rows, parameters]. If there is no column of trials, a new trace begins where it changes.
    """
    standard = table.matcher.standard
    time_s = times.row_times_s(table)
    if TAG in table:
        source = ", ".join(filter(None, (table.sheet.path.name, table.sheet.title)))
        return [TableTrace(table, 0, "", source, _without_held_samples(table, _from_tag_rows(table, time_s)))]
    in_our_form = all(name in table for name in ("step", TIME)) and table.headings[TIME].text == TIME
    steps = table.numbers("step") if in_our_form else np.full(len(table), np.nan)
    # What labtuner exported is taken as it is, with the fault code that may have tripped a trial.
    signals = {name: _signal(table, name, in_our_form) for name in table.study.signals if name in table}
    blank = {name: np.array([cell == "" for cell in table.cells(name)]) for name in signals}
    trials, sources = table.labels("trial"), table.texts(standard["source"])
    if "trial" in table and "" in trials:
        raise table.error(trials.index(""), "is empty; give the trial in every row", "trial")
    stretches = [0] * len(table)
    if tunings is not None and "trial" not in table:
        stretches = np.r_[0, np.cumsum(np.any(np.diff(tunings, axis=0) != 0, axis=1))].tolist()
    groups: dict[tuple[str, str, str, int], list[int]] = {}
    labels = zip(
        trials, table.labels("replicate"), table.labels(standard["recording"]), stretches, strict=True
    )
    for row, label in enumerate(labels):
        groups.setdefault(label, []).append(row)

    found = []
    for (trial, *_), members in groups.items():
        rows = np.array(members)
        as_exported = np.array_equal(steps[rows], np.arange(len(rows))) and np.all(np.diff(time_s[rows]) >= 0)
        columns = {name: values for name, values in signals.items() if not blank[name][rows].all()}
        if as_exported:
            trace = Trace(time_s[rows], {name: values[rows] for name, values in columns.items()})
        else:
            trace = _from_rows(table, time_s, alignment.in_order(table, time_s, rows), columns, blank)
            trace = _without_held_samples(table, trace)
        source = sources[members[0]] or ", ".join(
            filter(None, (table.sheet.path.name, table.sheet.title, trial and f"trial {trial}"))
        )
        found.append(TableTrace(table, members[0], trial, source, trace))
    return found


def _signal(table: Table, name: str, as_it_is: bool) -> Array:
    values = table.numbers(name)
    if (quality := f"{QUALITY} of {name}") in table:
        values[marked_bad(table.texts(quality), table.headings[quality].text)] = np.nan
    return values * table.scale(name) if as_it_is else scaled_without_fault_codes(table, name, values)


def _without_held_samples(table: Table, trace: Trace) -> Trace:
    """A logger repeats an analyser's last value until the next. Most rows are then like the one before."""
    columns = dict(trace.columns)
    for name in (name for name in table.study.sampled if name in columns):
        if 2 * np.sum(np.diff(columns[name]) == 0) >= np.isfinite(columns[name]).sum() > 0:
            fresh = FreshSamples(table.study)
            columns[name] = np.array([fresh.take({name: value})[name] for value in columns[name]])
            table.notes.append(f"{table.sheet.name}: {name} is held between samples; only new values count.")
    return Trace(trace.time_s, columns)


def _from_rows(
    table: Table,
    time_s: Array,
    rows: alignment.Rows,
    columns: dict[str, Array],
    blank: dict[str, NDArray[np.bool_]],
) -> Trace:
    """The trace of `rows`, which are in order. `time_s`, `columns` and `blank` are of the whole table."""
    # A historian that logs on change leaves a tag's cell empty in the rows that other tags made.
    on_change = any(blank[name][rows].mean() >= 0.5 for name in columns.keys() - set(table.study.outputs))
    # A sample that was taken between two readings has a row to itself.
    recorded = [blank[name][rows] for name in columns if name not in table.study.sampled]
    if on_change or (0 < len(recorded) < len(columns) and np.all(recorded, axis=0).any()):
        own = {name: rows[~blank[name][rows]] for name in columns}
        return alignment.on_common_times(
            table, {name: _series(table, time_s, own[name], columns[name][own[name]]) for name in columns}
        )
    values = np.array([each[rows] for each in columns.values()]).reshape(len(columns), len(rows)).T
    elapsed_s = alignment.spread_out(table, time_s, rows, values)
    kept = alignment.later_of_repeats(table, elapsed_s, rows)
    alignment.note_long_gap(table, elapsed_s[kept], rows[kept])
    return Trace(elapsed_s[kept] - elapsed_s[0], {name: each[rows[kept]] for name, each in columns.items()})


def _from_tag_rows(table: Table, time_s: Array) -> Trace:
    """The trace in a table that has a row for each tag and time."""
    raw, tags = table.numbers(VALUE), np.array([text.strip() for text in table.texts(TAG)])
    if QUALITY in table:
        raw[marked_bad(table.texts(QUALITY), table.headings[QUALITY].text)] = np.nan
    known = [tag for tag, name in table.tags.items() if name]
    layout, series = table.tag_matcher.layout(known), {}
    for ambiguity in layout.ambiguities.values():
        raise table.error(None, ambiguity)
    for name, heading in layout.headings.items():
        table.require_unit(name, heading, heading.unit)
        rows = np.flatnonzero(tags == heading.text)
        if table.options.period_s and TIME not in table and DATE not in table:
            time_s[rows] = table.options.period_s * np.arange(len(rows))
        rows = alignment.in_order(table, time_s, rows)
        series[name] = _series(table, time_s, rows, scaled_without_fault_codes(table, name, raw[rows]))
    return alignment.on_common_times(table, series)


def _series(table: Table, time_s: Array, rows: alignment.Rows, values: Array) -> tuple[Array, Array]:
    """One signal's rising times and its values, from its `rows` in order and the `values` in them."""
    own_s = alignment.spread_out(table, time_s, rows, values[:, None])
    kept = alignment.later_of_repeats(table, own_s, rows)
    return own_s[kept], values[kept]


def as_experiment(study: Study, trace: Trace, cut_short: bool = False) -> Trace | str:
    """Returns the trace at the study's own steps, or the reason why it is not the study's experiment.

    With `cut_short` it may end early and have gaps, as after a trip.
    """
    experiment = study.experiment
    step_s, steps = experiment.sample_time_s, experiment.steps
    scheduled = [name for name in experiment.setpoints if name in experiment.setpoints_at(0)]
    with_gaps = study.signals if study.rig.is_manual else study.sampled
    for name in (name for name in study.signals if name not in with_gaps):
        if name not in trace.columns and name not in scheduled:
            return f"it has no column for {name}"
        if name in trace.columns and not cut_short and not np.isfinite(trace.columns[name]).all():
            return f"{name} has no value at {trace.time_s[~np.isfinite(trace.columns[name])][0]:g} s"

    # A real rig's samples come a little early or late, and are kept as they are.
    spacing_s = float(np.median(np.diff(trace.time_s))) if len(trace) > 1 else step_s
    right_length = len(trace) == steps + 1 or (cut_short and len(trace) <= steps)
    if not (right_length and abs(spacing_s - step_s) <= _SPACING_TOLERANCE * step_s):
        beyond_s = trace.time_s[-1] - steps * step_s
        if beyond_s > step_s or (beyond_s < -step_s / 2 and not cut_short):
            return f"it lasts {trace.time_s[-1]:g} s, and the study's experiment {steps * step_s:g} s"
        if spacing_s > _COARSEST_SPACING * step_s:
            return f"its samples are {spacing_s:g} s apart, and the study's {step_s:g} s"
        last = min(steps, int(trace.time_s[-1] / step_s + 0.5))
        trace = _resampled(study, trace, np.arange(last + 1) * step_s)

    columns = {n: np.full(len(trace), np.nan) for n in with_gaps if n not in scheduled} | trace.columns
    planned = [experiment.setpoints_at(step * step_s) for step in range(len(trace) if scheduled else 0)]
    for name in scheduled:
        plan, (low, high) = np.array([each[name] for each in planned]), study.signals[name].range
        off = np.abs(columns.setdefault(name, plan) - plan) > _SETPOINT_TOLERANCE * (high - low)
        # Each change of set-point may show a sample late.
        if off.sum() > len(experiment.setpoints[name]) + _STRAY_SAMPLES * len(trace):
            at = int(np.flatnonzero(off)[off.sum() // 2])
            return f"{name} is {columns[name][at]:g} at {trace.time_s[at]:g} s, not the study's {plan[at]:g}"
    return Trace(trace.time_s, {name: columns[name] for name in study.signals})


def as_experiments(study: Study, traces: Sequence[Trace], tripped: bool) -> list[Trace] | str:
    """Returns `as_experiment` of every trace, or the first reason against one."""
    whole = []
    for trace in traces:
        experiment = as_experiment(study, trace, tripped)
        if isinstance(experiment, str):
            return experiment
        whole.append(experiment)
    return whole


def _resampled(study: Study, trace: Trace, time_s: Array) -> Trace:
    """Measurements are interpolated, inputs and set-points held, and samples put at the nearest step."""
    held = np.maximum(np.searchsorted(trace.time_s, time_s + _SAME_TIME_S, "right") - 1, 0)
    columns, told = {}, Told()
    for name, values in trace.columns.items():
        if name not in study.sampled:
            columns[name] = np.interp(time_s, trace.time_s, values) if name in study.outputs else values[held]
        elif (known := np.isfinite(values)).any():
            told.samples[name] = dict(zip(trace.time_s[known], values[known], strict=True))
    (whole,) = told.with_samples(study, [Trace(time_s, columns)])
    return Trace(time_s, {name: whole.columns[name] for name in (*columns, *told.samples)})
