"""Reads text files and workbooks as numbered rows of cells, and refuses those that are too large."""

import csv
import re
import unicodedata
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import date, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar
from zipfile import BadZipFile, ZipFile

import openpyxl

from labtuner.errors import InputError
from labtuner.files.exports.destination import first_bytes
from labtuner.files.exports.workbook import SHEET_ROWS, STUDY_SHEET, SUMMARY_SHEET
from labtuner.files.imports.cells import Cell, Percentage, Row
from labtuner.files.imports.headings import HeadingMatcher
from labtuner.files.imports.logger_formats import logger_rows
from labtuner.files.imports.separators import SEPARATORS, SPACES, find_separator, split_line
from labtuner.study import limits
from labtuner.system.text_files import read_text, without_code_fence

_Item = TypeVar("_Item")

# How far down the header is looked for. A judgement that allows for a long title block.
_HEADER_WITHIN_ROWS = 200
_HEADER_WITHIN_CELLS = 100_000
# Excel's limit.
_MOST_COLUMNS = 16_384
# The remaining limits are judgements, which keep a damaged or huge file from using up the memory.
_MOST_CELLS = 25_000_000
_MOST_LINES = 5_000_000
_LONGEST_LINE = 1_000_000
_UNPACKED_BYTES = 5 * limits.IMPORT_BYTES
# A workbook's other parts, its table of strings above all, are held in memory whole.
_UNPACKED_BYTES_BESIDE_SHEETS = limits.IMPORT_BYTES // 2
# Sheets of real data are compressed about tenfold. A small workbook may be compressed by any ratio.
_MOST_COMPRESSION = 100
_SMALL_UNPACKED_BYTES = limits.IMPORT_BYTES // 10
_ZIP_SIGNATURE = b"PK\x03\x04"
# What zipfile and openpyxl raise for a damaged workbook.
_WORKBOOK_ERRORS = (
    BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    LookupError,
    SyntaxError,
    TypeError,
    ValueError,
)


@dataclass(frozen=True)
class Sheet:
    path: Path
    rows: Iterator[Row]
    title: str = ""
    separator: str = ""
    """Empty for a sheet of a workbook."""

    @property
    def name(self) -> str:
        return f"{self.path}, sheet {self.title}" if self.title else str(self.path)

    def place(self, line: int) -> str:
        """Returns where a row is, for a message: "trend.csv, line 12"."""
        if self.separator:
            return f"{self.name}, line {line}"
        continuation, row = divmod(line - 1, SHEET_ROWS)
        return f"{self.name}{f' {continuation + 1}' if continuation else ''}, row {row + 1}"


def top_rows(rows: Iterator[_Item], cells_in: Callable[[_Item], int]) -> list[_Item]:
    """Takes from `rows`, and returns, the first ones, among which the header is looked for."""
    top, cells = [], 0
    for row in islice(rows, _HEADER_WITHIN_ROWS):
        top.append(row)
        if (cells := cells + cells_in(row)) > _HEADER_WITHIN_CELLS:
            break
    return top


def open_sheets(path: Path, encoding: str | None, matcher: HeadingMatcher) -> Iterator[Sheet]:
    """Yields the sheets of a workbook, or a text file as one sheet."""
    try:
        is_workbook = first_bytes(path).startswith(_ZIP_SIGNATURE)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if not is_workbook:
        return iter([_text_sheet(path, encoding, matcher)])
    # Reading each cell's format is slow, so it is done only where a percentage may be told.
    return _workbook_sheets(path, any("%" in matcher.unit(name) for name in matcher.told_names))


def _text_sheet(path: Path, encoding: str | None, matcher: HeadingMatcher) -> Sheet:
    text = read_text(path, limits.IMPORT_BYTES, encoding, "name its encoding with --encoding")
    text = without_code_fence(text.replace("\0", ""))
    if text.count("\n") > _MOST_LINES:
        raise InputError(f"{path}: the file has more than the limit of {_MOST_LINES:,} lines; split it")
    top = top_rows(_lines(path, text), lambda line: sum(map(line.count, SEPARATORS)))
    if rows := logger_rows(top, _lines(path, text)):
        return Sheet(path, rows, separator=",")
    separator, above = find_separator(top, lambda row: len(matcher.layout(row).headings))
    if separator == SPACES:
        return Sheet(path, _spaced_rows(path, text), separator=separator)
    if text.count(separator) > _MOST_CELLS:
        raise _too_many_cells(path)
    spaced = any(f"{separator} " in line for line in top[above : above + 1])
    return Sheet(path, _text_rows(path, text, separator, spaced, above), separator=separator)


def _workbook_sheets(path: Path, with_formats: bool) -> Iterator[Sheet]:
    """Yields the sheets of a workbook, with the study's first.

    In a workbook that labtuner exported, `samples 2` and so on are joined to `samples` as one sheet.
    """
    # A list, so that all the sheets count down the same number.
    cells_left = [_MOST_CELLS]
    try:
        _require_modest_size(path)
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            with closing(book):
                parts: dict[str, list[Any]] = {}
                exported = {STUDY_SHEET, SUMMARY_SHEET} <= set(book.sheetnames)
                for sheet in sorted(book.worksheets, key=lambda each: each.title != STUDY_SHEET):
                    stem = re.sub(r" \d+$", "", sheet.title)
                    parts.setdefault(stem if exported and stem in parts else sheet.title, []).append(sheet)
                for title, sheets in parts.items():
                    yield Sheet(path, _workbook_rows(path, sheets, cells_left, with_formats), title)
    except (*_WORKBOOK_ERRORS, RuntimeError) as error:
        raise _damaged(path, error) from None


def _lines(path: Path, text: str) -> Iterator[str]:
    for number, line in enumerate(re.finditer(r"[^\n]*\n|[^\n]+", text), 1):
        if line.end() - line.start() > _LONGEST_LINE:
            raise InputError(
                f"{path}, line {number}: is longer than the limit of {_LONGEST_LINE:,} characters"
            )
        yield line[0]


def _text_rows(path: Path, text: str, separator: str, spaced: bool, above: int) -> Iterator[Row]:
    """The `above` lines before the table are free text, and need not be valid CSV."""
    lines = _lines(path, text)
    for line, free_text in enumerate(islice(lines, above), 1):
        yield _within_width(path, line, split_line(free_text, separator))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=spaced, strict=True)
    line = above + 1
    try:
        for cells in reader:
            yield _within_width(path, line, cells)
            line = above + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: is not valid CSV ({error}); look for a stray quote") from None


def _spaced_rows(path: Path, text: str) -> Iterator[Row]:
    cells_left = _MOST_CELLS
    for number, line in enumerate(_lines(path, text), 1):
        cells = split_line(line, SPACES)
        if (cells_left := cells_left - len(cells)) < 0:
            raise _too_many_cells(path)
        yield _within_width(path, number, cells)


def _within_width(path: Path, line: int, cells: list[str]) -> Row:
    if len(cells) > _MOST_COLUMNS:
        raise InputError(f"{path}, line {line}: has more than the limit of {_MOST_COLUMNS:,} columns")
    return line, cells


def _require_modest_size(path: Path) -> None:
    """zipfile never unpacks more than a part's stated size, so the stated sizes can be trusted."""
    if path.stat().st_size > limits.IMPORT_BYTES:
        raise InputError(f"{path}: the file is larger than the limit of {limits.IMPORT_BYTES:,} bytes")
    with ZipFile(path) as archive:
        parts = archive.infolist()
    whole = sum(part.file_size for part in parts)
    beside = sum(part.file_size for part in parts if not part.filename.startswith("xl/worksheets/"))
    allowed = min(_UNPACKED_BYTES, max(_MOST_COMPRESSION * path.stat().st_size, _SMALL_UNPACKED_BYTES))
    for size, most in ((whole, allowed), (beside, _UNPACKED_BYTES_BESIDE_SHEETS)):
        if size > most:
            raise InputError(
                f"{path}: the workbook unpacks to {size:,} bytes, more than the limit of {most:,}; "
                "save the sheets that you need as CSV"
            )


def _workbook_rows(
    path: Path, sheets: Sequence[Any], cells_left: list[int], with_formats: bool
) -> Iterator[Row]:
    try:
        for continuation, sheet in enumerate(sheets):
            # Some programs state a wrong size, and openpyxl would believe it.
            sheet.reset_dimensions()
            for number, values in enumerate(sheet.iter_rows(values_only=not with_formats), 1):
                cells_left[0] -= len(values) + 1
                if cells_left[0] < 0 or number > SHEET_ROWS:
                    raise _too_many_cells(path)
                if number > 1 or not continuation:
                    yield (
                        continuation * SHEET_ROWS + number,
                        list(map(_formatted if with_formats else _cell, values)),
                    )
    except (*_WORKBOOK_ERRORS, OverflowError) as error:
        raise _damaged(path, error) from None


def _formatted(cell: Any) -> Cell:
    value = _cell(cell.value)
    # A percent sign in quotes or after a backslash is only a label, and multiplies nothing.
    if isinstance(value, float) and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return Percentage(value)
    return value


def _cell(value: Any) -> Cell:
    if type(value) in (int, float):
        return float(value)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    text = "" if value is None else unicodedata.normalize("NFC", str(value))
    return re.sub("_x(00[0-9A-F]{2})_", lambda found: chr(int(found[1], 16)), text)


def _too_many_cells(path: Path) -> InputError:
    return InputError(f"{path}: the file has more than the limit of {_MOST_CELLS:,} cells; split it")


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path}: cannot be read as a workbook ({error}); save it again as .xlsx or as CSV")
