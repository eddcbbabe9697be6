"""Puts a recording's rows in the order of time, and tags with times of their own on common times."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from labtuner.files.imports.table import Table
from labtuner.records import Array, Trace
from labtuner.system.plurals import counted

Rows = NDArray[np.int64]

# All of these are judgements.
# A gap of this many times the usual time between samples is pointed out to the user.
_LONG_GAP = 50
# Two rows of one time are the two sides of a step. Where this many are usual, the clock is too coarse.
_COARSE_ROWS = 3
# Tags that are logged within this share of the usual spacing of one another make one sample.
_SAME_SCAN = 0.3


def in_order(table: Table, time_s: Array, rows: Rows) -> Rows:
    """Returns `rows` from the oldest to the newest. Historians often list the newest first."""
    steps = np.diff(time_s[rows])
    if np.sum(steps < 0) > np.sum(steps > 0):
        rows, steps = rows[::-1], -steps[::-1]
    back = np.flatnonzero(steps < 0)
    # A circular log that is full goes on by overwriting its first rows.
    if len(back) == 1 and time_s[rows[-1]] < time_s[rows[0]] and table.has_dates:
        return np.roll(rows, -1 - back[0])
    for at in back[:1]:
        raise table.error(
            max(rows[at : at + 2]),
            "the time jumps back; sort the rows, tell experiments apart with a column 'trial', "
            "or if the clocks changed, export the times in UTC",
        )
    return rows


def spread_out(table: Table, time_s: Array, rows: Rows, values: Array) -> Array:
    """Returns the times of `rows`, which are in order. If they are too coarse, --period stands in for them.

    `values` is [rows, signals].
    """
    times, counts = np.unique(time_s[rows], return_counts=True)
    differing = (np.diff(time_s[rows]) == 0) & (np.diff(np.nan_to_num(values), axis=0) != 0).any(axis=1)
    if np.median(counts) < _COARSE_ROWS or not differing.any():
        return time_s[rows]
    if table.options.period_s:
        return np.asarray(times[0] + table.options.period_s * np.arange(len(rows)))
    example = (
        f", which seems to be {np.median(np.diff(times)) / np.median(counts):.3g}" if len(times) > 2 else ""
    )
    problem = f"about {np.median(counts):.0f} rows share each time; give --period SECONDS{example}"
    raise table.error(rows[0], f"{problem}, or export the times more finely")


def later_of_repeats(table: Table, time_s: Array, rows: Rows) -> NDArray[np.bool_]:
    """Returns which of `rows` to keep: of those with one time, the last. `time_s` is theirs, in order."""
    steps = np.diff(time_s)
    if len(repeats := np.flatnonzero(steps == 0)):
        table.notes.append(
            f"{table.place(rows[repeats[0] + 1])}: repeats the time of the row before. The later row was "
            f"kept, and {counted(len(repeats), 'earlier row')} left out."
        )
    return np.append(steps > 0, True)[: len(rows)]


def note_long_gap(table: Table, time_s: Array, rows: Rows) -> None:
    steps = np.diff(time_s)
    if len(steps) and steps.max() > _LONG_GAP * np.median(steps):
        table.notes.append(f"{table.place(rows[steps.argmax() + 1])}: follows a gap of {steps.max():g} s.")


def on_common_times(table: Table, series: Mapping[str, tuple[Array, Array]]) -> Trace:
    """Returns one trace from each signal's rising times and its values.

    It has the times of the signal that was logged most often, and those at which another changed in between.
    Measurements are interpolated. Inputs and set-points hold their last value. Samples keep their gaps.
    """
    measured = table.study.outputs
    base = series[max(series, key=lambda name: (len(series[name][0]), name in measured))][0]
    near_s = _SAME_SCAN * float(np.median(np.diff(base))) if len(base) > 1 else 0.0
    snapped = {name: _snapped(times, base, near_s) for name, (times, _) in series.items()}
    changes = [snapped[name][np.r_[False, np.diff(values) != 0]] for name, (_, values) in series.items()]
    sampled = [name for name in table.study.sampled if name in series]
    time_s = np.unique(np.concatenate([base, *changes, *(snapped[name] for name in sampled)]))
    columns = {}
    for name, (_, values) in series.items():
        last = np.searchsorted(snapped[name], time_s, "right") - 1
        columns[name] = np.where(last < 0, np.nan, values[last])
        if name in measured:
            joined = np.interp(time_s, snapped[name], values, left=np.nan, right=np.nan)
            between = np.nan if name in sampled else joined
            columns[name] = np.where(snapped[name][last] == time_s, columns[name], between)
    if any(not np.array_equal(times, time_s) for times in snapped.values()):
        table.notes.append(
            f"{table.sheet.name}: the tags have times of their own. In between, measurements were "
            "interpolated, and inputs and set-points held."
        )
    return Trace(np.round(time_s - time_s[0], 6), columns)


def _snapped(times: Array, base: Array, near_s: float) -> Array:
    nearest = base[np.searchsorted((base[1:] + base[:-1]) / 2, times)]
    return np.where(np.abs(nearest - times) <= near_s, nearest, times)
