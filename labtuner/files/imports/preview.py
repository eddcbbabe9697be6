"""The start of a recording, for a user who is to say which of its columns are the study's signals."""

from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path

from labtuner.errors import InputError
from labtuner.files.imports.cells import as_text, data_start, is_value
from labtuner.files.imports.header import Header, find_header
from labtuner.files.imports.headings import DATE, TAG, TIME, VALUE, HeadingMatcher
from labtuner.files.imports.sheets import open_sheets
from labtuner.study import Study

_SHOWN_ROWS = 50


@dataclass(frozen=True)
class Preview:
    headings: list[str]
    keys: list[str]
    """For each column, the key under which `Options.columns` names it."""
    rows: list[list[str]]
    guessed: dict[str, int]
    """The likely column of each signal, and of `time`, counted from 0."""
    needs_times: bool
    """Whether the user has to pick a column for `time`, or else give `Options.period_s`."""


def preview(study: Study, path: Path) -> Preview:
    """Returns the first rows of a file, or of a workbook's first sheet with data. Raises InputError.

    A file with a row for each tag is shown with a column for each.
    """
    matcher = HeadingMatcher(study, {})
    for sheet in open_sheets(path, None, matcher):
        header = find_header(sheet, matcher)
        rows = [[as_text(cell).strip() for cell in cells] for _, cells in header.below]
        if rows := [row for row in rows[data_start(rows)[0] :] if any(map(is_value, row))]:
            return (
                _of_tags(header, matcher)
                if TAG in header.layout.headings
                else _of_columns(header, rows, matcher)
            )
    raise InputError(f"{path}: the file holds no rows of numbers")


def _of_columns(header: Header, rows: list[list[str]], matcher: HeadingMatcher) -> Preview:
    width, found = len(header.texts), header.layout.headings
    guessed = matcher.guesses(header.texts) | {
        n: h.index for n, h in found.items() if n in matcher.study.signals
    }
    if time := found.get(TIME) or found.get(DATE):
        guessed["time"] = time.index
    keys = [str(number) for number in range(1, width + 1)]
    return Preview(
        header.texts, keys, [[*row, *[""] * width][:width] for row in rows[:_SHOWN_ROWS]], guessed, not time
    )


def _of_tags(header: Header, matcher: HeadingMatcher) -> Preview:
    tag, value = (header.layout.headings[name].index for name in (TAG, VALUE))
    columns: dict[str, list[str]] = {}
    for _, cells in header.body:
        if max(tag, value) < len(cells) and not (name := as_text(cells[tag]).strip()).startswith("$"):
            columns.setdefault(name, []).extend(
                [as_text(cells[value]).strip()][: _SHOWN_ROWS - len(columns.get(name, []))]
            )
    rows = [list(row) for row in islice(zip_longest(*columns.values(), fillvalue=""), _SHOWN_ROWS)]
    timed = bool(header.layout.headings.keys() & {TIME, DATE})
    return Preview(list(columns), list(columns), rows, matcher.guesses(list(columns)), not timed)
