"""An xlsx workbook (ECMA-376) with a sheet for each table.

The XML is written here because openpyxl rounds numbers to 16 digits, and a double needs 17.
Text is always an inline string, which a spreadsheet never runs as a formula.
"""

import math
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from itertools import chain, count, islice
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

from openpyxl.utils import get_column_letter

from labtuner.files.exports.contents import GENERATOR, Contents
from labtuner.files.exports.tables import Table, Value, tables

STUDY_SHEET = "study"
SUMMARY_SHEET = "summary"
# Excel's limits on the rows of a sheet and on the characters in a cell.
SHEET_ROWS = 1_048_576
_CELL_CHARACTERS = 32_767
# A plain zip file holds no part over 2 GB. A cell with a number takes under 60 bytes.
_SHEET_CELLS = 30_000_000

_XML = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f'xmlns="{_SCHEMAS}/spreadsheetml/2006/main"'
_RELATION = f"{_SCHEMAS}/officeDocument/2006/relationships"
_TYPE = "application/vnd.openxmlformats-officedocument"

# A spreadsheet that saves the workbook puts its own name here, which shows that it may have been edited.
_PROPERTIES_PART = "docProps/app.xml"
_PROPERTIES = (
    f'{_XML}<Properties xmlns="{_SCHEMAS}/officeDocument/2006/extended-properties">'
    f"<Application>{GENERATOR}</Application></Properties>"
)
# Style 1 is bold. Style 2 is the format Text, which keeps a cell text even after it is edited.
_STYLES = (
    f'{_XML}<styleSheet {_MAIN}><fonts count="2"><font><sz val="11"/><name val="Calibri"/></font>'
    '<font><b/><sz val="11"/><name val="Calibri"/></font></fonts>'
    '<fills count="2"><fill><patternFill patternType="none"/></fill>'
    '<fill><patternFill patternType="gray125"/></fill></fills>'
    '<borders count="1"><border><left/><right/><top/><bottom/><diagonal/></border></borders>'
    '<cellStyleXfs count="1"><xf numFmtId="0" fontId="0" fillId="0" borderId="0"/></cellStyleXfs>'
    '<cellXfs count="3"><xf numFmtId="0" fontId="0" fillId="0" borderId="0" xfId="0"/>'
    '<xf numFmtId="0" fontId="1" fillId="0" borderId="0" xfId="0" applyFont="1"/>'
    '<xf numFmtId="49" fontId="0" fillId="0" borderId="0" xfId="0" applyNumberFormat="1"/></cellXfs>'
    '<cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>'
)
# A character that XML cannot hold is written _xHHHH_. So is an underscore that looks like such an escape.
_UNWRITABLE = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
# Column widths in characters, for the columns that need more than their heading does.
_WIDTHS = {"time": 30, "started_at": 30, "finished_at": 30, "item": 42, "trip": 30, "note": 40}


def write(contents: Contents, path: Path) -> None:
    sheets = [
        *tables(contents),
        Table(SUMMARY_SHEET, ["item", "value"], _flattened(contents.metadata())),
        Table(STUDY_SHEET, ["toml"], ([line] for line in contents.study.text.split("\n"))),
    ]
    names: list[str] = []
    with ZipFile(path, "w", ZIP_DEFLATED, compresslevel=3) as archive:
        for sheet in chain.from_iterable(map(_within_row_limit, sheets)):
            names.append(sheet.name)
            with archive.open(f"xl/worksheets/sheet{len(names)}.xml", "w") as part:
                _write_sheet(sheet, part, path.parent)
        for name, text in _package(names).items():
            archive.writestr(name, text)


def is_unedited_export(path: Path) -> bool:
    try:
        with ZipFile(path) as archive, archive.open(_PROPERTIES_PART) as part:
            return part.read(len(_PROPERTIES) + 1) == _PROPERTIES.encode()
    except (BadZipFile, KeyError, RuntimeError):
        return False


def _within_row_limit(table: Table) -> Iterator[Table]:
    """Splits a table that is too long for one sheet: `samples` goes on in `samples 2`, and so on."""
    most = min(SHEET_ROWS - 1, _SHEET_CELLS // len(table.header))
    rows = iter(table.rows)
    yield Table(table.name, table.header, islice(rows, most))
    for number in count(2):
        if (first := next(rows, None)) is None:
            return
        yield Table(f"{table.name} {number}", table.header, chain([first], islice(rows, most - 1)))


def _write_sheet(table: Table, part: IO[bytes], scratch: Path) -> None:
    """The rows wait in a scratch file, since a sheet begins by stating how many there are."""
    letters = [get_column_letter(column) for column in range(1, len(table.header) + 1)]
    widths = "".join(
        f'<col min="{n}" max="{n}" width="{_WIDTHS.get(name, max(13, len(name) + 3))}" customWidth="1"/>'
        for n, name in enumerate(table.header, 1)
    )
    with TemporaryFile(dir=scratch) as rows:
        for number, row in enumerate(chain([table.header], table.rows), 1):
            cells = "".join(
                [_cell(letter, number, value) for letter, value in zip(letters, row, strict=True)]
            )
            rows.write(f'<row r="{number}">{cells}</row>'.encode())
        part.write(
            f'{_XML}<worksheet {_MAIN}><dimension ref="A1:{letters[-1]}{number}"/>'
            '<sheetViews><sheetView workbookViewId="0">'
            '<pane ySplit="1" topLeftCell="A2" activePane="bottomLeft" state="frozen"/>'
            f"</sheetView></sheetViews><cols>{widths}</cols><sheetData>".encode()
        )
        rows.seek(0)
        shutil.copyfileobj(rows, part)
    part.write(b"</sheetData></worksheet>")


def _cell(column: str, row: int, value: Value) -> str:
    if value is None or value == "":
        return ""
    if isinstance(value, bool):
        return f'<c r="{column}{row}" t="b"><v>{value:d}</v></c>'
    if not isinstance(value, str) and math.isfinite(value):
        return f'<c r="{column}{row}"><v>{value}</v></c>'
    text = _UNWRITABLE.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value)[:_CELL_CHARACTERS])
    return (
        f'<c r="{column}{row}" t="inlineStr" s="{1 if row == 1 else 2}">'
        f'<is><t xml:space="preserve">{escape(text, quote=False)}</t></is></c>'
    )


def _flattened(value: Any, key: str = "") -> Iterator[Sequence[Value]]:
    """Yields a row of a dotted key and a value for each entry of nested data, predicted traces apart."""
    if isinstance(value, dict | list | tuple):
        for name, each in value.items() if isinstance(value, dict) else enumerate(value, 1):
            if name != "trace":
                yield from _flattened(each, f"{key}.{name}".removeprefix("summary.") if key else str(name))
    else:
        yield key, value


def _relationships(targets: Iterable[tuple[str, str]]) -> str:
    lines = [
        f'<Relationship Id="rId{number}" Type="{_RELATION}/{kind}" Target="{target}"/>'
        for number, (kind, target) in enumerate(targets, 1)
    ]
    return (
        f'{_XML}<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">{"".join(lines)}</Relationships>'
    )


def _package(sheets: list[str]) -> dict[str, str]:
    """Returns the XML of every part of the workbook other than its sheets, by the part's name."""
    parts = [f"worksheets/sheet{number}.xml" for number in range(1, len(sheets) + 1)]
    types = {
        "xl/workbook.xml": "spreadsheetml.sheet.main",
        "xl/styles.xml": "spreadsheetml.styles",
        _PROPERTIES_PART: "extended-properties",
        **{f"xl/{part}": "spreadsheetml.worksheet" for part in parts},
    }
    overrides = "".join(
        f'<Override PartName="/{p}" ContentType="{_TYPE}.{t}+xml"/>' for p, t in types.items()
    )
    listed = "".join(
        f'<sheet name="{name}" sheetId="{n}" r:id="rId{n}"/>' for n, name in enumerate(sheets, 1)
    )
    return {
        "[Content_Types].xml": f'{_XML}<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
        '<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
        f'<Default Extension="xml" ContentType="application/xml"/>{overrides}</Types>',
        "_rels/.rels": _relationships(
            [("officeDocument", "xl/workbook.xml"), ("extended-properties", _PROPERTIES_PART)]
        ),
        _PROPERTIES_PART: _PROPERTIES,
        "xl/workbook.xml": f'{_XML}<workbook {_MAIN} xmlns:r="{_RELATION}"><bookViews><workbookView/>'
        f"</bookViews><sheets>{listed}</sheets></workbook>",
        "xl/_rels/workbook.xml.rels": _relationships(
            [*(("worksheet", part) for part in parts), ("styles", "styles.xml")]
        ),
        "xl/styles.xml": _STYLES,
    }
