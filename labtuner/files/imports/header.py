"""Finds where a sheet's headings and data are, and which column holds what."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

from labtuner.errors import InputError
from labtuner.files.imports.cells import Row, as_text, data_start, is_clock, is_stamp, is_value, usual_stamp
from labtuner.files.imports.headings import (
    DATE,
    FINE_TIME,
    QUALITY,
    TAG,
    TIME,
    VALUE,
    ColumnLayout,
    Heading,
    HeadingMatcher,
    heading_key,
    time_unit_in,
)
from labtuner.files.imports.sheets import Sheet, top_rows

_QUALITY_HEADING = re.compile(r"(?:.*_)?(?:quality|qualitycode|validity|valid|qualität|status|statuscode)")
_TAG_HEADING = re.compile(
    r"_?(?:var|tag|item|point|variable|signal|sensor|channel|entity|field|name)_?(?:name|id|path)?"
)
_VALUE_HEADING = re.compile(r"_?(?:var|tag|real|float|process)?_?(?:value|val|wert|valor|valeur|state)")
_MILLISECONDS_HEADING = re.compile(r"ms|msec|millitm|milliseconds?")


@dataclass
class Header:
    line: int
    texts: list[str]
    """The headings. In a file with none, they are the columns' numbers."""
    layout: ColumnLayout
    below: list[Row]
    """The first rows below the headings. They may begin with further headings, such as units."""
    rest: Iterator[Row]
    first_row: list[str]
    """The sheet's first row, whatever it holds."""
    matcher: HeadingMatcher
    """The one that found `layout`, by which the tags of a table with a row for each are known too."""
    numbered: bool = False
    """Whether the file has no headings."""

    @property
    def body(self) -> Iterator[Row]:
        return chain(self.below, self.rest)

    def column(self, index: int) -> list[str]:
        """The filled cells of a column in the first rows of data."""
        rows = [cells for _, cells in self.below]
        cells = (as_text(row[index]).strip() for row in rows[data_start(rows)[0] :] if index < len(row))
        return list(filter(None, cells))


def find_header(sheet: Sheet, matcher: HeadingMatcher) -> Header:
    """Reads the top of the sheet. The header is the row with most known headings, or else above the data."""
    filled = (row for row in sheet.rows if any(cell != "" and as_text(cell).strip() for cell in row[1]))
    top = top_rows(filled, lambda row: len(row[1]))
    texts = [[as_text(cell).strip() for cell in cells] for _, cells in top]
    if not top:
        return Header(1, [], ColumnLayout(), [], filled, [], matcher)
    start, columns = data_start(texts)
    # A table that was saved with no names may count its columns in their place.
    counts = [[str(first + at) for at in range(len(texts[start]))] for first in (0, 1) if start < len(top)]
    start += len(columns) > 2 and texts[start] in counts
    layouts = [
        matcher.layout([text if at < start or not is_value(text) else "" for text in row])
        for at, row in enumerate(texts)
    ]
    best = max(
        range(len(top)), key=lambda row: (matcher.data_columns(layouts[row]), len(layouts[row].headings))
    )
    at: int | None = best
    # In a table with a row for each tag, a row of data names a signal too.
    if not matcher.data_columns(layouts[best]) or (best >= start and len(layouts[best].headings) < 2):
        at = _row_above_data(texts[:start], columns, layouts)
    if at is None:
        headings, below = [str(number) for number in range(1, len(texts[start]) + 1)], top[start:]
        layout = matcher.layout_of(texts[start], is_data=True)
        layout.headings = {n: replace(h, text=str(h.index + 1), unit="") for n, h in layout.headings.items()}
    else:
        headings, below = texts[at], top[at + 1 :]
        # Among spaces, one heading may stand over a date and a time.
        first = texts[start] if at < start < len(top) else []
        if sheet.separator == " " and len(first) == len(headings) + 1 and is_clock(first[1]):
            headings = ["date", "time", *headings[1:]]
        # R numbers the rows in a column that has no heading.
        elif len(first) == len(headings) + 1 and [row[0] for row in texts[start : start + 3]] == [*"123"]:
            headings = ["", *headings]
        layout = matcher.layout_of(headings)
    header = Header(
        top[start if at is None else at][0], headings, layout, below, filled, texts[0], matcher, at is None
    )
    for name, heading in layout.headings.items():
        if heading.index >= len(headings):
            problem = f"has {len(headings)} columns, so --map {heading.index + 1}={name} names none"
            raise InputError(f"{sheet.place(header.line)}: {problem}")
    _find_times(header)
    if not matcher.data_columns(layout):
        _find_tag_rows(header)
    return header


def _row_above_data(
    above: Sequence[Sequence[str]], columns: frozenset[int], layouts: Sequence[ColumnLayout]
) -> int | None:
    """The row that tells the columns of data apart best, or None if the data have no headings."""
    if not columns:
        return 0

    def merit(at: int) -> tuple[int, int]:
        named = {above[at][column] for column in columns if column < len(above[at])} - {""}
        named = named if sum(map(is_value, named)) <= len(named) / 2 or at == len(above) - 1 else set()
        return len(named), len(layouts[at].headings)

    best = max(range(len(above)), key=merit, default=None)
    return best if best is not None and merit(best)[0] > len(columns) / 2 else None


def _take(header: Header, name: str, index: int, unit: str = "") -> None:
    header.layout.headings[name] = Heading(index, header.texts[index] or str(index + 1), unit, False)


def _free_columns(header: Header) -> list[int]:
    taken = {heading.index for heading in header.layout.headings.values()} | header.layout.left_out
    return [index for index in range(len(header.texts)) if index not in taken]


def _find_times(header: Header) -> None:
    """Dates and times of day are known by their look, under any heading.

    They are preferred to numbers in another column, which may start again with each batch or count days.
    """
    headings, layout = header.layout.headings, header.layout
    stated = headings.get(TIME)
    first = {index: next(iter(header.column(index)), "") for index in range(len(header.texts))}
    if stated and (stated.mapped or stated.text == TIME):
        return
    stamps = [
        at for at in [*([stated.index] if stated else []), *_free_columns(header)] if is_stamp(first[at])
    ]
    clocks = [at for at in stamps if ":" in usual_stamp(first[at])]
    # A time that every row repeats is that of the export or the batch.
    clocks = [at for at in clocks if len(set(header.column(at))) > 1] or clocks
    # A workbook gives a date as its midnight.
    clocks = [at for at in clocks if is_clock(first[at])] or clocks
    if clocks:
        if not stated or stated.index != clocks[0]:
            _take(header, TIME, clocks[0])
        layout.ambiguities.pop(TIME, None)
        dates = [at for at in stamps if at != clocks[0] and not is_clock(first[at])]
        if dates and DATE not in headings and is_clock(first[clocks[0]]):
            _take(header, DATE, dates[0])
    if clocks or (DATE in headings and ":" in first[headings[DATE].index] and not stated):
        for at in _free_columns(header):
            text, key = header.texts[at], heading_key(header.texts[at])
            named_a_time = (stated and at == stated.index) or key.startswith(("time", "elapsed"))
            if _MILLISECONDS_HEADING.fullmatch(key):
                _take(header, FINE_TIME, at)
            elif named_a_time and is_value(first[at]) and not is_stamp(first[at]):
                _take(header, FINE_TIME, at, time_unit_in(text) or "s")


def _find_tag_rows(header: Header) -> None:
    """Looks for a column of tags' names beside a column of values, as in a table with a row for each tag."""
    headings = header.layout.headings
    headings.pop("status", None)
    cells = {index: header.column(index) for index in _free_columns(header)}
    numbers = {at for at, column in cells.items() if sum(map(is_value, column)) > len(column) / 2}
    words = {at for at, column in cells.items() if column} - numbers
    for name, pattern, alike in (
        (QUALITY, _QUALITY_HEADING, set()),
        (TAG, _TAG_HEADING, words),
        (VALUE, _VALUE_HEADING, numbers),
    ):
        free = [at for at in _free_columns(header) if cells[at]]
        named = [at for at in free if pattern.fullmatch(heading_key(header.texts[at]))]
        # Of two columns that could name the tags, the one that tells more rows apart does.
        named.sort(key=lambda at: -len(set(cells[at])) if name == TAG else 0)
        unnamed = [at for at in free if at in alike]
        found = named or (unnamed if len(unnamed) == 1 or (name == TAG and header.numbered) else [])
        if found and name not in headings:
            _take(header, name, found[0])
    if TAG not in headings or VALUE not in headings:
        for name in (QUALITY, TAG, VALUE):
            headings.pop(name, None)


def quality_column(header: Header, name: str) -> int | None:
    """Returns the column, right beside a signal's, that says whether each of its values is good."""
    beside = header.layout.headings[name].index + 1
    free = beside in _free_columns(header)
    return beside if free and _QUALITY_HEADING.fullmatch(heading_key(header.texts[beside])) else None
