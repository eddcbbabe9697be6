"""Finds what separates the cells of a text file: a comma, a semicolon, a tab, a bar, or spaces."""

import csv
import re
from collections.abc import Callable, Sequence

from labtuner.files.imports.cells import data_start, is_value

SEPARATORS = ",;\t|"
SPACES = " "

# Only this much of a line is split in looking for the header. The csv module refuses a field over 128 KiB.
_HEADER_CHARACTERS = 100_000
# Among spaces, a unit in brackets stays with its heading, and AM or PM with its time.
_WORD = re.compile(r'"([^"]*)"|(\S+(?: ?(?:\([^()]*\)|\[[^\[\]]*\]| [AP]M\b))?)')


def split_line(line: str, separator: str) -> list[str]:
    """Returns the cells of one line, which need not be valid CSV."""
    line = line[:_HEADER_CHARACTERS]
    if separator == SPACES:
        return [quoted or word for quoted, word in _WORD.findall(line.strip().removeprefix("#").lstrip("%"))]
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def find_separator(top: Sequence[str], known_headings: Callable[[Sequence[str]], int]) -> tuple[str, int]:
    """Returns the separator of these first lines, and how many of them are free text above the table.

    It is the one that splits some line into the most known headings, and failing that into values.
    """
    split = {separator: [split_line(line, separator) for line in top] for separator in SEPARATORS + SPACES}
    shares = {separator: _share_of_values(rows) for separator, rows in split.items()}
    # Any sentence splits at its spaces into words, so spaces have to prove themselves on the values.
    if shares[SPACES] < max(shares.values()) or not shares[SPACES]:
        del split[SPACES]
    candidates = []
    for separator, rows in split.items():
        known = [known_headings(cells) for cells in rows]
        # One known word alone may well be part of a title.
        most = max(known, default=0) if max(known, default=0) > 1 else 0
        above = known.index(most) if most else data_start(rows)[0]
        widest = max(map(len, rows), default=0)
        candidates.append(((most, shares[separator], separator != SPACES, widest), separator, above))
    _, separator, above = max(candidates, key=lambda candidate: candidate[0])
    return separator, above


def _share_of_values(rows: Sequence[Sequence[str]]) -> float:
    """The share of the cells that are values, in the lower half of the rows. 0 for a single column."""
    filled = [[cell for cell in row if cell.strip()] for row in rows if row]
    lower = filled[len(filled) // 2 :]
    values = [sum(map(is_value, row)) for row in lower]
    return sum(count for count in values if count > 1) / max(sum(map(len, lower)), 1)
