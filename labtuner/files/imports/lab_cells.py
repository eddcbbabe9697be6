"""Reads what the lab has filled into a table: results, context, and samples with their times."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from labtuner.errors import InputError
from labtuner.files.imports.cells import Percentage, as_text, is_stamp
from labtuner.files.imports.headings import SECONDS_IN, TIME, normalised
from labtuner.files.imports.numbers import is_missing, nearly_equal
from labtuner.files.imports.table import Table
from labtuner.lab.typed import checked
from labtuner.log.told import Told
from labtuner.records import Array


@dataclass(frozen=True)
class Entry:
    """One filled cell, in the study's unit."""

    table: Table
    row: int
    trial: str
    """The table's label for its trial, or an empty string."""
    name: str
    value: float
    time_s: float | None = None
    """Of a sample, from the start of the experiment."""

    @property
    def key(self) -> str:
        """As `tell` takes it."""
        return self.name if self.time_s is None else f"{self.name}@{self.time_s:.15g}"

    def error(self, problem: str) -> InputError:
        return self.table.error(self.row, problem, self.name)

    def check(self) -> None:
        """Raises InputError, with the row and the column, if `tell` would refuse the value or the time."""
        try:
            checked(self.table.study, {self.key: self.value})
        except InputError as error:
            raise self.error(str(error).removeprefix(f"{self.name}: ")) from None


def read_entries(table: Table) -> list[Entry]:
    """Returns the results and context in the table, and the samples of a table that has no other signals."""
    study, trials = table.study, table.labels("trial")
    _refuse_misspelt_headings(table)
    samples = study.sampled if table.matcher.lists_samples(table.headings) else []
    filled = [
        (int(row), name, float(values[row]))
        for name in (*study.results, *study.context, *samples)
        if name in table
        for values in [_values(table, name)]
        for row in np.flatnonzero(~np.isnan(values))
    ]
    times_s = _times_s(table, sorted({row for row, name, _ in filled if name in samples}))
    return [
        Entry(table, row, trials[row], name, value, times_s[row] if name in samples else None)
        for row, name, value in sorted(filled, key=lambda cell: cell[0])
    ]


def without_repeats(entries: Iterable[Entry]) -> list[Entry]:
    """Of one trial. Raises InputError for two values of one thing, since the order of rows means nothing."""
    found: dict[str, Entry] = {}
    for entry in entries:
        first = found.setdefault(entry.key, entry)
        if not nearly_equal(first.value, entry.value):
            raise entry.error(
                f"is {entry.value:.10g}, but {first.table.place(first.row)} gives the same trial's "
                f"{first.key} as {first.value:.10g}; keep one of them"
            )
    return list(found.values())


def as_told(entries: Iterable[Entry]) -> Told:
    told = Told()
    for each in without_repeats(entries):
        if each.time_s is not None:
            told.samples.setdefault(each.name, {})[each.time_s] = each.value
        else:
            (told.results if each.name in each.table.study.results else told.context)[each.name] = each.value
    return told


def _refuse_misspelt_headings(table: Table) -> None:
    """Other columns, such as remarks, are left out. One that was meant for a result must not be."""
    absent = [name for name in (*table.study.results, *table.study.context) if name not in table]
    known = {heading.index for heading in table.headings.values()}
    for text in (text for at, text in enumerate(table.header) if at not in known):
        if name := table.matcher.misspelling(text, absent):
            remedy = f'if it is {name}, add --map "{text}={name}", and if not, --map "{text}="'
            raise table.error(None, f"the study has no '{text}'; {remedy}")


def _values(table: Table, name: str) -> Array:
    """The column [rows], with NaN for a cell that is empty or says that there is no value."""
    values, cells = table.numbers(name, words_are_gaps=False), table.cells(name)
    for row in np.flatnonzero(np.isinf(values))[:1]:
        raise table.error(row, "is infinite; leave it empty if there is no value", name)
    worded = [row for row, cell in enumerate(cells) if as_text(cell).strip() and is_missing(as_text(cell))]
    if worded:
        more = f", as were {len(worded) - 1} more such cells" if worded[1:] else ""
        skipped = f"'{as_text(cells[worded[0]]).strip()}' is no value, and was skipped{more}."
        table.notes.append(str(table.error(worded[0], skipped, name)))
    if name in table.options.scales:
        return values * table.scale(name)
    if "%" in table.matcher.unit(name):
        for row in (row for row, cell in enumerate(cells) if isinstance(cell, Percentage)):
            values[row] = float(f"{100 * values[row]:.15g}")
    return values


def _times_s(table: Table, rows: list[int]) -> dict[int, float]:
    """By row: the seconds from the start of the experiment."""
    if not rows:
        return {}
    if TIME not in table:
        problem = "a sample needs its time; add a column time_s, or name one with --map COLUMN=time"
        raise table.error(None, problem)
    texts = table.texts(TIME)
    for row in (row for row in rows if is_stamp(texts[row].strip())):
        problem = "give a sample's time as a number, from the start of its experiment, as under 'time (min)'"
        raise table.error(row, problem, TIME)
    times, unit = table.numbers(TIME), normalised(table.units[TIME]) or table.options.time_unit
    for row in (row for row in rows if not math.isfinite(times[row])):
        raise table.error(row, "the time is missing; fill it in or remove the row", TIME)
    if unit not in SECONDS_IN:
        if unit or 0 < times[rows].max() * SECONDS_IN["min"] <= table.study.experiment.duration_s:
            problem = "the unit of the times is ambiguous; write it in the heading, as in 'time (min)'"
            raise table.error(None, problem, TIME)
        table.notes.append(f"{table.sheet.name}: the times were read as seconds; --time-unit says otherwise.")
    return {row: float(f"{times[row] * SECONDS_IN[unit or 's']:.15g}") for row in rows}
