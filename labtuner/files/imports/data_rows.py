"""Picks a table's rows of data from among further headings, remarks, totals and closing lines."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise

from labtuner.errors import InputError
from labtuner.files.imports.cells import Cell, Row, as_text, is_value
from labtuner.files.imports.header import Header
from labtuner.files.imports.headings import (
    DATE,
    SECONDS_IN,
    TAG,
    TIME,
    VALUE,
    HeadingMatcher,
    normalised,
    same_unit,
    time_unit_in,
)
from labtuner.files.imports.numbers import is_missing
from labtuner.files.imports.sheets import Sheet

# A row that begins with one of these words sums up the others.
_TOTALS = {"total", "totals", "grand total", "sum", "average", "summe", "gesamt", "mittelwert", "mittel"}
_STATISTICS = {
    "min",
    "max",
    "minimum",
    "maximum",
    "mean",
    "avg",
    "median",
    "count",
    "std",
    "stdev",
    "std dev",
}
_LIKE_A_UNIT = re.compile(r"%|[°º]\s?[CF]|deg ?[CF]|K|[mk]?(?:bar|psi|pa|w|v|a)[ag]?|\w{1,4}/\w{1,4}", re.I)
_DATA_TYPE = re.compile(r"(?:l?real|float|double|[usdl]{0,2}int|[dl]?word|bool|analog|number)\d*", re.I)
# A judgement: a longer cell below a heading describes the column, and is not its unit.
_LONGEST_UNIT = 10


class DataRows:
    """Iterate once. By the first row, `units` has those that stand in a row of their own."""

    def __init__(self, sheet: Sheet, header: Header, matcher: HeadingMatcher, notes: list[str]) -> None:
        self._sheet, self._header, self._matcher, self._notes = sheet, header, matcher, notes
        study, self._at = matcher.study, {name: each.index for name, each in header.layout.headings.items()}
        self._labels = {normalised(label) for each in study.space.dimensions for label in each.labels}
        # A typing error in a table of trials must not pass for a remark, so only recordings may have remarks.
        self._is_recording = not (self._at.keys() & study.space.names or matcher.is_from_the_lab(self._at))
        self._signals = [at for name, at in self._at.items() if name in study.signals or name == VALUE]
        self._width = max(index for index, text in enumerate(header.texts) if text) + 1
        self._width = max(self._width, max(self._at.values(), default=0) + 1)
        self._left_out: list[int] = []
        self.units: dict[str, str] = {}

    def __iter__(self) -> Iterator[Row]:
        """Yields each row with at least as many cells as the header."""
        rows, width = self._below_headings(), self._width
        lengths = [len(cells) for _, cells in self._header.below]
        # Some loggers write no separator for a last column that is empty.
        least = min(width, max(max(lengths, key=lengths.count, default=0), max(self._at.values()) + 1))
        least = least if self._is_recording else width
        for (line, cells), (following, _) in pairwise(chain(rows, [(0, [])])):
            if self._is_total(line, cells):
                continue
            fits = not self._sheet.separator or (
                len(cells) >= least and not "".join(map(str, cells[width:])).strip()
            )
            row = cells if len(cells) >= width else [*cells, *[""] * width]
            # A logger that is switched off leaves its last line unfinished.
            if self._is_recording and (
                self._is_remark(row, fits) or (len(cells) < least and not fits and not following)
            ):
                self._left_out.append(line)
            elif fits:
                yield line, row
            else:
                raise InputError(
                    f"{self._sheet.place(line)}: has {len(cells)} fields, and the header in line "
                    f"{self._header.line} has {width}; look for a missing or extra separator, or a decimal "
                    "comma outside quotes"
                )
        if self._left_out:
            more = f", as were {len(self._left_out) - 1} more" if len(self._left_out) > 1 else ""
            self._notes.append(
                f"{self._sheet.place(self._left_out[0])}: is no sample, and was left out{more}."
            )

    def _is_total(self, line: int, cells: Sequence[Cell]) -> bool:
        at, first = next((at, cell) for at, cell in enumerate(cells) if cell != "")
        word = first.strip(" :.").lower() if isinstance(first, str) else ""
        if word in self._labels or not (word in _TOTALS or (word in _STATISTICS and self._is_recording)):
            return False
        is_note = at == self._at.get(self._matcher.standard["note"])
        if at == self._at.get(TAG) or (is_note and any(cells[at + 1 :]) and all(cells[at : self._width])):
            return False
        self._notes.append(f"{self._sheet.place(line)}: the row '{as_text(first).strip()}' was left out.")
        return True

    def _is_remark(self, row: Sequence[Cell], fits: bool) -> bool:
        """Whether a recording's row is a remark, an event, a closing line or the header again."""
        time_at = self._at.get(TIME, self._at.get(DATE))
        anchor = as_text(row[min(self._signals, default=0) if time_at is None else time_at])
        if anchor[:1].isdigit() and fits:
            return False
        if (
            as_text(row[0]).lstrip().startswith(("#", "//"))
            and TAG not in self._at
            and not is_missing(as_text(row[0]))
        ):
            return True
        values = [is_value(row[at]) for at in self._signals]
        if time_at is None:
            # With no times, to leave out a sample would shift all that follow.
            return not any(values) and (not fits or as_text(row[0]).strip() == self._header.texts[0])
        if is_value(anchor):
            return not fits and not any(values)
        return not (fits and all(values))

    def _below_headings(self) -> Iterator[Row]:
        """Reads the units, descriptions and types that may follow the header, and returns the rest."""
        body = self._header.body
        extra: list[tuple[int, list[str]]] = []
        for line, cells in body:
            row = [*map(as_text, cells), *[""] * self._width]
            if not self._is_heading(row) or (extra and not self._is_recording):
                body = chain([(line, cells)], body)
                break
            extra.append((line, row))
        for line, row in extra:
            units = {name: row[at].strip(" ()[]") for name, at in self._at.items()}
            if not self.units and self._holds_units(units, alone=len(extra) == 1):
                self.units = units
                self._notes.append(f"{self._sheet.place(line)}: was read as units.")
            else:
                self._left_out.append(line)
        if TIME in self._at and self.units.get(TIME, "").lower() not in SECONDS_IN:
            stated = (time_unit_in(row[self._at[TIME]]) for _, row in extra)
            self.units[TIME] = next(filter(None, stated), "")
        return body

    def _is_heading(self, row: Sequence[str]) -> bool:
        """A heading has no number, time or choice in it, though a unit may hold a digit, as 1/h does."""
        if self._is_recording and (at := self._at.get(TIME, self._at.get(DATE))) is not None:
            return not is_value(row[at]) and not re.match(r"\W*\d", row[at])
        texts = [
            row[at].strip() for name, at in self._at.items() if name not in self._matcher.standard.values()
        ]
        if self._is_recording and all(is_missing(text) and text != "-" for text in texts):
            return False
        return not any(re.match(r"(?!1 ?/ ?\D)\W*\d", t) or normalised(t) in self._labels for t in texts)

    def _holds_units(self, units: dict[str, str], alone: bool) -> bool:
        for name, unit in units.items():
            expected = self._matcher.unit(name)
            if (
                unit.lower() in SECONDS_IN
                or _LIKE_A_UNIT.fullmatch(unit)
                or (unit and expected and same_unit(unit, expected))
            ):
                return True
        cells = [unit for name, unit in units.items() if name not in (TIME, DATE)]
        brief = all(len(unit) <= _LONGEST_UNIT and not _DATA_TYPE.fullmatch(unit) for unit in cells)
        return alone and (brief or not self._is_recording)
