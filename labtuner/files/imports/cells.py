"""What a file's cells look like, before anything is known of their meaning."""

import re
from collections import Counter
from collections.abc import Sequence

Cell = str | float
"""A cell is a float only where a workbook holds a number, so that no decimal mark has to be guessed."""
Row = tuple[int, Sequence[Cell]]
"""The number of a line or row, from 1, and its cells."""

_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’]*(?:[ed][-+]?\d+)? ?(?P<unit>[^\W\d_]{1,7}|%|° ?[CF]?)?", re.I)
_CLOCK = re.compile(r"\d+:\d\d?(?::\d\d?)?(?:[.,;:]\d+)? ?(?:[ap]\.?m\.?)?", re.I)
_DATE = (
    r"(?:\d{1,4}[-./] ?(?:\d\d?|[a-z]{3})[-./] ?\d{1,4}|[a-z]{3,9},? \d\d?,? \d{4}|\d\d? [a-z]{3,9} \d{4})"
)
_STAMP = re.compile(
    rf"(?:[a-z]+#|[a-z]+,? )?(?:{_DATE}(?:\W|t|_|$).*|\d+ days?,? \d+:.*)|l?t(?:ime)?#\d.*", re.I
)
# Dates and times with no colons, as in file names: 20250331140500, 2025-03-31_14-05-00, 31.03.2025 14.05.00.
_WITHOUT_COLONS = re.compile(
    rf"((?:19|20)\d\d[01]\d[0-3]\d[ t_-]?|{_DATE}[ t_-])([0-2]\d)([-._]?)([0-5]\d)\3([0-5]\d)([.,]\d+)?z?",
    re.I,
)
# As C's ctime and the command `date` write it, with the year last: Mon Mar 31 14:05:00 UTC 2025.
_YEAR_LAST = re.compile(
    r"(?:[a-z]{3} )?([a-z]{3}) +(\d\d?) (\d\d:\d\d:\d\d\S*)(?: [a-z]{3,5})? (\d{4})", re.I
)
# No number or time is this long.
_LONGEST_VALUE = 60


class Percentage(float):
    """A workbook's cell that holds 0.015 and shows 1.5%."""


def as_text(cell: Cell) -> str:
    """Returns a cell as text, in which a workbook's 7.0 is "7". Text stays as it is."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def is_clock(text: str) -> bool:
    """Whether the text is a time of day with no date."""
    return len(text) < _LONGEST_VALUE and bool(_CLOCK.fullmatch(text))


def usual_stamp(text: str) -> str:
    """Returns a date and time with the date first, and colons in the time. Other text stays as it is."""
    if len(text) >= _LONGEST_VALUE:
        return text
    if found := _WITHOUT_COLONS.fullmatch(text):
        return f"{found[1].rstrip(' tT_-')} {found[2]}:{found[4]}:{found[5]}{found[6] or ''}"
    if found := _YEAR_LAST.fullmatch(text):
        return f"{found[1]} {found[2]} {found[4]} {found[3]}"
    return text


def is_stamp(text: str) -> bool:
    """Whether the text is a date, a time of day or both."""
    if len(text) >= _LONGEST_VALUE:
        return False
    return is_clock(text) or bool(_STAMP.fullmatch(text)) or usual_stamp(text) != text


def is_value(cell: Cell) -> bool:
    """Whether the cell holds a number or a time, as the cells of a heading do not."""
    text = as_text(cell).strip()
    return len(text) < _LONGEST_VALUE and (bool(_NUMBER.fullmatch(text)) or is_stamp(text))


def unit_after(cell: Cell) -> str:
    """Returns the unit in a cell such as "21.5 °C", or an empty string."""
    found = _NUMBER.fullmatch(as_text(cell).strip()[:_LONGEST_VALUE])
    return (found and found["unit"]) or ""


def data_start(rows: Sequence[Sequence[Cell]]) -> tuple[int, frozenset[int]]:
    """Returns the index of the first row of data, and the columns in which such rows have values.

    Titles and headings hold numbers too, so a row of data is known by being like the many rows below it.
    """
    shapes = [frozenset(at for at, cell in enumerate(row) if is_value(cell)) for row in rows]
    weights: Counter[frozenset[int]] = Counter()
    for shape in shapes:
        weights[shape] += len(shape) ** 2
    usual = max(weights, key=weights.__getitem__, default=frozenset())
    if not usual:
        return len(rows), usual
    start = next(at for at, shape in enumerate(shapes) if shape >= usual)
    # The first rows may lack some of their values.
    while start and min(usual) in shapes[start - 1] <= usual and len(rows[start - 1]) > max(usual):
        start -= 1
    return start, usual
