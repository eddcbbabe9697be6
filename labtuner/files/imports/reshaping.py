"""Rearranges sheets whose times stand in several columns, or that run from left to right."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, pairwise, starmap, zip_longest

from labtuner.files.imports.cells import Cell, Row, as_text, is_stamp, is_value
from labtuner.files.imports.header import Header, find_header
from labtuner.files.imports.headings import TIME, HeadingMatcher, heading_key, time_unit_in
from labtuner.files.imports.numbers import parse_number
from labtuner.files.imports.sheets import Sheet, top_rows

_TIME_OF_A_TAG = re.compile(r".+_(?:time|timestamp|zeit)|(?:time|timestamp|zeit)_[^(\[]{3,}")
# The headings of a date and a time whose parts each have a column.
_PARTS = ("year", "month", "day", "hour", "minute", "second")
# A trace that runs from left to right has at least this many samples. A judgement.
_FEWEST_ACROSS = 5


def regular_header(sheet: Sheet, matcher: HeadingMatcher) -> Header:
    """Returns the header of the sheet as a table with a column for each signal, or a row for each tag."""
    header = find_header(replace(sheet, rows=_upright(sheet.rows, matcher)), matcher)
    if (joined := _with_parts_joined(header)) is not None:
        header = find_header(replace(sheet, rows=joined), matcher)
    signals = {h.index: name for name, h in header.layout.headings.items() if name in matcher.study.signals}
    times = [at for at in _headed_alike(header.texts) if at not in signals and _holds_times(header, at)]
    time_of = {at: max((each for each in times if each < at), default=-1) for at in signals}
    # Columns of times that adjoin, such as a date and a time of day, belong to the same samples.
    apart = [at for before, at in pairwise(times) if at > before + 1]
    if not any(at in apart for at in time_of.values()) or -1 in time_of.values():
        return header
    rows = _one_row_for_each_tag(header, signals, time_of)
    return find_header(replace(sheet, rows=rows), matcher.without_mapping())


def _with_parts_joined(header: Header) -> Iterator[Row] | None:
    """The rows with one column for the time, or None unless its hours, minutes and seconds have one each."""
    keys = [heading_key(text).removesuffix("s") for text in header.texts]
    parts = [keys.index(name) for name in _PARTS if name in keys]
    stated = header.layout.headings.get(TIME)
    if not {*_PARTS[3:]} <= {*keys} or (stated and stated.mapped):
        return None
    # With fractions, the columns give one elapsed time in three units.
    if not all(cell.isdecimal() for cell in header.column(keys.index("hour"))):
        return None
    # Without all of a date, midnight is known by the clock's going back.
    spelling = "{}-{}-{} {}:{:0>2}:{}" if len(parts) == len(_PARTS) else "{}:{:0>2}:{}"

    def joined(line: int, cells: Sequence[Cell]) -> Row:
        values = [as_text(cells[at]).strip() for at in parts if at < len(cells)]
        whole = len(values) == len(parts) and all(map(is_value, values))
        stamp = spelling.format(*values[-spelling.count("{") :]) if whole else ""
        # The other columns keep their places, since --map may name them by number.
        return line, [stamp if at == parts[0] else "" if at in parts else c for at, c in enumerate(cells)]

    headings = ["time" if at == parts[0] else "" if at in parts else h for at, h in enumerate(header.texts)]
    return chain([(header.line, headings)], starmap(joined, header.body))


def _headed_alike(headings: list[str]) -> list[int]:
    """The columns that are headed like the first but for a number, or like it as some tag's time."""
    keys = [re.sub(r"[\d_]+$", "", heading_key(text)) for text in headings]
    if keys and _TIME_OF_A_TAG.fullmatch(keys[0]) and keys[0] not in ("date_time", "elapsed_time"):
        return [at for at, key in enumerate(keys) if _TIME_OF_A_TAG.fullmatch(key)]
    return [at for at, key in enumerate(keys) if key == keys[0]]


def _holds_times(header: Header, index: int) -> bool:
    cells = list(filter(is_value, header.column(index)))
    numbers = [parse_number(cell.replace(",", "."), ".") or 0.0 for cell in cells]
    rising = all(before < after for before, after in pairwise(numbers))
    return len(set(cells)) > 1 and (rising or all(map(is_stamp, cells)))


def _one_row_for_each_tag(header: Header, signals: dict[int, str], time_of: dict[int, int]) -> Iterator[Row]:
    """`signals` and `time_of` give, for a signal's column, its name and the column of its times."""
    first = min(time_of.values())
    above = [header.texts[first], *(as_text(cells[first]) for _, cells in header.below if len(cells) > first)]
    unit = next(filter(None, map(time_unit_in, above)), "")
    yield header.line, ["tag", f"time ({unit})" if unit else "time", "value"]
    headings = header.layout.headings
    tags = {
        at: name if headings[name].mapped else f"{name} ({headings[name].unit})"
        for at, name in signals.items()
    }
    for line, cells in header.body:
        for at, tag in tags.items():
            if at < len(cells) and is_value(cells[time_of[at]]):
                yield line, [tag, cells[time_of[at]], cells[at]]


def _upright(rows: Iterator[Row], matcher: HeadingMatcher) -> Iterator[Row]:
    """Swaps rows and columns if the signals' names stand in the first column, each before its samples."""
    top = top_rows(rows, lambda row: len(row[1]))
    across = [
        row for row in top if len(row[1]) > _FEWEST_ACROSS and all(map(is_value, row[1][1:_FEWEST_ACROSS]))
    ]
    names = [as_text(cells[0]) for _, cells in across]
    known = matcher.layout(["" if is_value(name) else name for name in names]).headings.keys() - {TIME}
    if len(known) < 2 or len(set(names)) < len(names) or not known <= matcher.study.signals.keys():
        return chain(top, rows)
    columns = [cells for _, cells in chain(across, rows)]
    return ((across[0][0], cells) for cells in zip_longest(*columns, fillvalue=""))
