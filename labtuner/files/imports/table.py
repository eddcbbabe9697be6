"""Reads a sheet's columns as numbers, choices or text. Errors name the line."""

import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import TypeVar

import numpy as np

from labtuner.errors import InputError, suggestion
from labtuner.files.exports.columns import unescape_formula
from labtuner.files.imports.cells import Cell, Row, as_text, unit_after
from labtuner.files.imports.data_rows import DataRows
from labtuner.files.imports.header import quality_column
from labtuner.files.imports.headings import (
    DATE,
    QUALITY,
    TAG,
    TIME,
    VALUE,
    Heading,
    HeadingMatcher,
    normalised,
    same_unit,
)
from labtuner.files.imports.numbers import DECIMAL_MARKS, parse_number
from labtuner.files.imports.options import Options
from labtuner.files.imports.reshaping import regular_header
from labtuner.files.imports.sheets import Sheet
from labtuner.records import Array

_Meaning = TypeVar("_Meaning")
_BOOLEANS = {
    **dict.fromkeys(("true", "yes", "y", "1", "1.0", "1,0", "wahr", "vrai", "ja"), True),
    **dict.fromkeys(("false", "no", "n", "0", "0.0", "0,0", "falsch", "faux", "nein"), False),
}
# Rows are packed a block at a time, which keeps memory small. The size is a judgement.
_ROWS_AT_ONCE = 20_000
# In 1.234, the point is a decimal mark if 1234 would be over this many times the largest value that the study
# expects. A judgement, which leaves room for values somewhat out of range.
_FAR_OUT_OF_RANGE = 2
# How much of a file's own text a message quotes. Judgements, to keep a message to a few lines.
_QUOTED_CHARACTERS = 60
_LISTED_CHARACTERS = 40
_LISTED_NAMES = 12


class Table:
    """One sheet. The header is found on construction; call `read` before asking for any column.

    Columns are asked for by the study's name for them, and come back with one entry for each row of data.
    """

    def __init__(self, sheet: Sheet, matcher: HeadingMatcher, options: Options, notes: list[str]) -> None:
        self.sheet, self.matcher, self.options, self.notes = sheet, matcher, options, notes
        self.study = matcher.study
        self._header = header = regular_header(sheet, matcher)
        self.first_row, self.header, self.body = header.first_row, header.texts, header.body
        self.headings, self._ambiguities = header.layout.headings, header.layout.ambiguities
        for name in self.study.signals.keys() & self.headings:
            if (index := quality_column(header, name)) is not None:
                self.headings[f"{QUALITY} of {name}"] = Heading(index, self.header[index], "", False)
        self.units = {name: heading.unit for name, heading in self.headings.items()}
        self.tag_matcher = header.matcher
        self.tags: dict[str, str] = {}
        """In a table with a row for each tag: the signal that each tag is, or an empty string."""
        self._lines = array("q")
        self._blocks: dict[str, list[str | Array | Sequence[Cell]]] = {name: [] for name in self.headings}

    def __contains__(self, name: str) -> bool:
        return name in self.headings

    def __len__(self) -> int:
        return len(self._lines)

    def read(self) -> None:
        """Reads the rows. They are kept packed, since a million rows of separate strings take a gigabyte."""
        found = DataRows(self.sheet, self._header, self.matcher, self.notes)
        rows = filter(self._is_of_a_signal, found) if TAG in self else iter(found)
        while block := list(islice(rows, _ROWS_AT_ONCE)):
            self._lines.extend(line for line, _ in block)
            for name, heading in self.headings.items():
                cells = [row[heading.index] for _, row in block]
                kinds = set(map(type, cells))
                packed = "\0".join(map(str, cells)) if self.sheet.separator else None
                self._blocks[name].append(packed or (np.array(cells) if kinds == {float} else cells))
        self.units = {
            name: unit or found.units.get(name, "") or self._unit_in_cells(name)
            for name, unit in self.units.items()
        }
        known = {heading.index for heading in self.headings.values()}
        left = [text for at, text in enumerate(self.header) if text and at not in known]
        kind, left = (
            ("tags", [tag for tag, name in self.tags.items() if not name])
            if TAG in self
            else ("columns", left)
        )
        if len(self) and left:
            self.notes.append(f"{self.sheet.name}: {kind} left out: {listed(left)}; --map takes one in.")

    @property
    def has_dates(self) -> bool:
        return DATE in self or bool(
            TIME in self and re.search(r"\d[-./]\w+[-./]\d", as_text(next(self._cells(TIME))))
        )

    def scale(self, name: str) -> float:
        """Returns the factor that --scale gives for this name, or 1."""
        return self.options.scales.get(name, 1.0)

    def error(self, row: int | None, problem: str, name: str = "") -> InputError:
        """Returns an error that names the place. `row` counts the rows of data from 0; None is the header."""
        column = f", column {self.headings[name].text}" if name else ""
        return InputError(f"{self.place(row)}{column}: {problem}")

    def place(self, row: int | None) -> str:
        return self.sheet.place(self._header.line if row is None else self._lines[row])

    def missing(self, name: str) -> InputError:
        """Returns the error for a column that is needed and is not there."""
        if name in self:
            return self.error(None, "is empty in every row", name)
        remedy = f"name it with {self.map_advice([name])}"
        if name == TIME:
            remedy = (
                "name it with --map COLUMN=time, or give the seconds between two rows with --period SECONDS"
            )
        return self.error(None, f"there is no column for {name} among {self.columns_listed}; {remedy}")

    @property
    def columns_listed(self) -> str:
        """The columns, or the tags of a table with a row for each, in words for a message."""
        if self._header.numbered and TAG not in self:
            return f"1 to {len(self.header)}, which have no headings"
        return listed(list(self.tags) or self.header)

    def map_advice(self, names: Sequence[str]) -> str:
        """Returns the --map options for these names, as far as the headings suggest them."""
        if self._header.numbered and TAG not in self:
            timed = [] if TIME in self or self.options.period_s else ["time"]
            return " ".join(f"--map NUMBER={name}" for name in [*timed, *names]) + ", counting from 1"
        columns = list(self.tags) or self.header
        guessed = {name: f'"{columns[at]}={name}"' for name, at in self.matcher.guesses(columns).items()}
        return " ".join(f"--map {guessed.get(name, f'COLUMN={name}')}" for name in names)

    def cells(self, name: str) -> list[Cell]:
        """Returns the column's cells as they were read, or empty ones if there is no such column."""
        if name not in self:
            return [""] * len(self)
        if name in self._ambiguities:
            raise self.error(None, self._ambiguities[name])
        return list(self._cells(name))

    def texts(self, name: str) -> list[str]:
        texts = map(as_text, self.cells(name))
        return list(map(unescape_formula, texts) if self.sheet.separator else texts)

    def labels(self, name: str) -> list[str]:
        """Returns the column as labels for telling rows apart, in which 7, 7.0 and 07 are the same."""
        texts = self.texts(name)
        plain = {text: re.sub(r"^0*(\d+)(?:[.,]0{1,2})?$", r"\1", normalised(text)) for text in set(texts)}
        return [plain[text] for text in texts]

    def choices(self, name: str, meanings: Mapping[str, _Meaning]) -> list[_Meaning | None]:
        """Returns the meaning of each cell's word, and None for an empty cell. Other words are an error."""
        known: dict[str, _Meaning | None] = {"": None} | {normalised(w): each for w, each in meanings.items()}
        texts = self.texts(name)
        for text in dict.fromkeys(texts):
            if normalised(text) not in known:
                quoted = text[:_QUOTED_CHARACTERS]
                problem = f"'{quoted}' is not known here; {suggestion(quoted, meanings)}"
                raise self.error(texts.index(text), problem, name)
        return [known[normalised(text)] for text in texts]

    def booleans(self, name: str) -> list[bool | None]:
        return self.choices(name, _BOOLEANS)

    def numbers(self, name: str, words_are_gaps: bool = True) -> Array:
        """Returns the column [rows] as the file has it, with NaN for a missing value or a missing column."""
        if name not in self:
            return np.full(len(self), np.nan)
        cells, unit, mark = self.cells(name), self._unit_to_strip(name), self.decimal_mark[0]
        self.require_unit(name, self.headings[name], self.units[name])
        # NumPy's conversion is much faster than ours, but it would also accept 1_000.
        if mark == "." and not any(isinstance(block, str) and "_" in block for block in self._blocks[name]):
            with suppress(ValueError):
                return np.array(cells, float)
        values = [parse_number(cell, mark, unit) if isinstance(cell, str) else cell for cell in cells]
        # Historians have a word of their own for each reason why there is no value.
        is_signal = name in self.study.signals or name == VALUE
        if is_signal and words_are_gaps and values.count(None) <= len(values) / 2:
            values = [
                np.nan if v is None and not re.search(r"\d", str(c)) else v
                for v, c in zip(values, cells, strict=True)
            ]
        if None in values:
            row = values.index(None)
            text = str(cells[row]).strip()
            if any(parse_number(text, other, unit) is not None for other in DECIMAL_MARKS):
                problem = (
                    f"has another decimal mark than the {DECIMAL_MARKS[mark]} {self.decimal_mark[1]}; use one"
                )
            elif text.startswith(("<", ">", "≤", "≥")):
                problem = "is a bound, not a number; write the number that should stand for it, or nothing"
            else:
                problem = "is not a number; write it like -12.5"
            raise self.error(row, f"'{text[:_QUOTED_CHARACTERS]}' {problem}", name)
        return np.array(values, float)

    def require_unit(self, name: str, heading: Heading, unit: str) -> None:
        """Raises InputError if the file has `name` in another unit, and no option settles that."""
        expected = self.matcher.unit(name)
        if not (heading.mapped or name in self.options.scales or same_unit(unit, expected)):
            raise InputError(
                f"{self.place(None)}, column {heading.text}: is in {unit}, and the study has {name} in "
                f"{expected}; convert it, as with --scale {name}=FACTOR, or if both mean the same, "
                f'say so with --map "{heading.text}={name}"'
            )

    @cached_property
    def decimal_mark(self) -> tuple[str, str]:
        """The decimal mark, and words for a message on how it is known.

        One number that can be read in only one way settles the mark for the whole table.
        """
        if self.options.decimal:
            return self.options.decimal, "that --decimal gives"
        ambiguous: list[tuple[str, int, str]] = []
        for name in self._numeric_columns():
            unit = self._unit_to_strip(name)
            for row, cell in enumerate(self._cells(name)):
                if isinstance(cell, str) and ("." in cell or "," in cell):
                    possible = [mark for mark in DECIMAL_MARKS if parse_number(cell, mark, unit) is not None]
                    if len(possible) == 1:
                        return possible[0], f"of '{cell.strip()}' in line {self._lines[row]}"
                    if possible and len(ambiguous) < _ROWS_AT_ONCE:
                        ambiguous.append((name, row, cell.strip()))
        marks = {"." if "." in text else "," for _, _, text in ambiguous}
        if not marks or (marks == {"."} and self.sheet.separator == ","):
            return ".", "of a comma-separated file"
        bounded = [(name, text) for name, _, text in ambiguous if self._bounds(name)]
        if len(marks) == 1 and bounded and all(self._is_decimal(name, text) for name, text in bounded):
            return marks.pop(), "that fits the study's ranges"
        name, row, text = ambiguous[0]
        problem = (
            f"'{text}' is ambiguous: the mark may be a decimal mark or group thousands; "
            "give --decimal point or --decimal comma"
        )
        raise self.error(row, problem, name)

    def _is_decimal(self, name: str, text: str) -> bool:
        """Whether reading the mark as a thousands separator would put the value far beyond its range."""
        value = parse_number(text, "." if "." in text else ",", self.matcher.unit(name)) or 0.0
        return abs(value * self.scale(name)) * 1000 > _FAR_OUT_OF_RANGE * max(map(abs, self._bounds(name)))

    def _bounds(self, name: str) -> tuple[float, ...]:
        if name in self.study.space.names:
            return self.study.space[name].low, self.study.space[name].high
        if name == VALUE:
            return tuple(end for each in self.tags.values() if each for end in self._bounds(each))
        return self.study.quantities[name].range if name in self.study.quantities else ()

    def _numeric_columns(self) -> list[str]:
        study = self.study
        parameters = [each.name for each in study.space.dimensions if not each.labels]
        margins = map(self.matcher.margin_heading, study.constraints)
        return [
            name
            for name in (*parameters, *study.quantities, "objective", *margins, VALUE, TIME)
            if name in self
        ]

    def _cells(self, name: str) -> Iterator[Cell]:
        for block in self._blocks[name]:
            if isinstance(block, str):
                yield from block.split("\0")
            else:
                yield from block.tolist() if isinstance(block, np.ndarray) else block

    def _unit_in_cells(self, name: str) -> str:
        """The unit that follows the first number of a column of times or of a signal, as in "0 s"."""
        has_unit = name == TIME or name in self.study.signals
        return unit_after(next(self._cells(name), "")) if has_unit else ""

    def _unit_to_strip(self, name: str) -> str:
        return self._unit_in_cells(name) or self.matcher.unit(name)

    def _is_of_a_signal(self, row: Row) -> bool:
        """Whether a row's tag is a signal of the study. Others, such as a system's own, are left out."""
        tag = as_text(row[1][self.headings[TAG].index]).strip()
        if tag not in self.tags:
            self.tags[tag] = next(
                (n for n in self.tag_matcher.layout([tag]).headings if n in self.study.signals), ""
            )
            self.matcher.mark_mappings_used([tag])
        return bool(self.tags[tag])


def listed(names: Sequence[str]) -> str:
    """Returns names with commas between them, shortened to suit a message."""
    shown = ["".join(filter(str.isprintable, name[:_LISTED_CHARACTERS])) for name in names if name]
    more = len(shown) - _LISTED_NAMES
    return ", ".join(shown[:_LISTED_NAMES]) + (f" and {more} more" if more > 0 else "")
