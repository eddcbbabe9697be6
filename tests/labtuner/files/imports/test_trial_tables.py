import math
import zipfile
from contextlib import suppress

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_log import small_study

from labtuner.errors import InputError
from labtuner.files.imports import Options, import_files
from labtuner.files.imports.sources import SourceReader
from labtuner.study import limits

PLAIN = """\
Kp,Ti,mode,objective,overshoot_margin,note
1.5,120,fast,1234.5,0.5,5 µm at 60 °C
-2.25,80,-slow,7,-1,
"""
EXPECTED = [
    ({"Kp": 1.5, "Ti": 120, "mode": 0}, 1234.5, True, "5 µm at 60 °C"),
    ({"Kp": -2.25, "Ti": 80, "mode": 1}, 7, False, ""),
]
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
HEADER, _, BODY = PLAIN.partition("\n")

SPELLINGS = {
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "Windows": PLAIN.replace("\n", "\r\n").encode("cp1252"),
    "letter case": PLAIN.replace("Kp,Ti,mode", "KP,ti,Mode").replace("fast", "FAST"),
    "spaces": PLAIN.replace(",", " , ").replace("\n", "\n  \n"),
    "decimal commas": GERMAN,
    "thousands": "sep=;\n" + GERMAN.replace("1234,5", "1.234,5"),
    "quoted thousands": PLAIN.replace("1234.5", '"1,234.5"'),
    "title": f'"Jacket" tests, March\nKp,as on the panel\n\n{PLAIN},,,,,\n',
    "units in the headings": PLAIN.replace("Ti,", "Ti [sec],").replace(
        "overshoot_margin", "Overshoot margin (degC)"
    ),
    "row of units": f"{HEADER}\n-,s,,,°C,\n{BODY}",
    "totals": f"{PLAIN}Total,200,,1241.5,-0.5,\n",
    "typographic minus": PLAIN.replace("-2.25", "−2.25"),
}


def imported(log):
    return [(t.tuning, t.score.objective, t.score.feasible, t.note) for t in log.trials()]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_table_means_the_same_however_it_was_saved(log, take, spelling):
    take(SPELLINGS[spelling])
    assert imported(log) == EXPECTED


def test_a_workbook_may_have_a_title_numbers_as_text_and_other_sheets(log, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Results")
    sheet.append(["Jacket tests"])
    sheet.append([])
    sheet.append([None, *HEADER.split(",")])
    sheet.append([None, 1.5, 120, "fast", 1234.5, "0,5", "5 µm at 60 °C"])
    sheet.append([None, -2.25, " 80", "-slow", 7, -1])
    book.save(tmp_path / "book.xlsx")
    notes = import_files(log, [tmp_path / "book.xlsx"]).notes
    assert imported(log) == EXPECTED
    assert "sheet Sheet: left out" in notes[0]


def test_columns_can_be_mapped_or_left_out_and_unknown_ones_are_named(log, take):
    table = "Gain,Ti,TI (old),mode,IAE,feasible,Operator\n2,30,99,fast,5,yes,night shift\n"
    result = take(table, columns={"gain": "kp", "IAE": "objective", "TI (old)": ""})
    assert imported(log) == [({"Kp": 2, "Ti": 30, "mode": 0}, 5, True, "")]
    assert "Operator" in result.notes[0]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (
            "Kp;Ti;mode;objective\n2;30;fast;1,234\n",
            {},
            r"line 2, column objective: '1,234' is ambiguous.*--decimal",
        ),
        ("Kp;Ti;mode;objective\n2.5;30;fast;1\n2,5;30;fast;1\n", {}, "line 3.*decimal mark.*line 2"),
        ("Kp,Ti,mode,objective\n2,30,fast,1,5\n", {}, "line 2: has 5 fields.*decimal comma"),
        ("Kp,Ti,mode,objective\n2,30,fast,1\n2,30", {}, "line 3: has 2 fields"),
        ('Kp,Ti,mode,objective,note\n2,30,fast,1,"open\n3,30,fast,1,\n', {}, "line 2.*stray quote"),
        ("Kp,Ti,mode,objective\n\n2,1_0,fast,1\n", {}, "line 3, column Ti: '1_0' is not a number"),
        ("Kp,Ti,mode,objective\nnan,30,fast,1\n", {}, "line 2, column Kp: has no finite value"),
        ("Kp,Ti,mode,objective\n2,0,fast,1\n", {}, "above 0"),
        ("Kp,Ti,mode,objective\n2,30,fats,1\n", {}, "line 2, column mode.*did you mean 'fast'"),
        ("Kp,Ti,mode,objective\n2,30,fast,\n", {}, "line 2, column objective: has no value"),
        ("Kp,Ti (min),mode,objective\n2,3,fast,1\n", {}, "is in min, and the study has Ti in s"),
        ("Kp,Ti,mode,objective\n,min,,\n2,3,fast,1\n", {}, "is in min"),
        ("Kp,Ti (min),mode,objective\n2,3,fast,1\n", {"columns": {"Ti": "Ti"}}, "is in min"),
        ("Kp,Ti,Ti,mode,objective\n2,30,40,fast,1\n", {}, "both stand for Ti"),
        ("Kp,mode,objective\n2,fast,1\n", {}, "line 1: there is no column for Ti"),
        ("a,b\n1,2\n", {}, r"none of the columns \(a, b\).*--map"),
        (PLAIN, {"columns": {"Gian": "Kp"}}, "no file has a column 'Gian'"),
        (PLAIN, {"columns": {"Kp": "objektive"}}, "did you mean 'objective'"),
        (PLAIN.replace("5 µm", "Проба").encode("cp1251"), {}, "line 2: the encoding is unknown.*--encoding"),
        (HEADER, {}, "no finished trial and no trace"),
        ("", {}, "the file is empty"),
        (b"PK\x03\x04 cut short", {}, "cannot be read as a workbook"),
        (b"\xd0\xcf\x11\xe0 old", {}, r"save it as \.xlsx"),
    ],
)
def test_what_could_be_misread_is_refused_with_its_cause_and_line(log, take, table, options, message):
    with pytest.raises(InputError, match=message):
        take(table, **options)
    assert log.trials() == []


@pytest.mark.parametrize(
    ("row", "options", "objective"),
    [
        ("2;30;fast;1,234", {"decimal": ","}, 1.234),
        ("2;30;fast;1,234", {"decimal": "."}, 1234),
        ("0,125;30;fast;1,234", {}, 1.234),
        ("2,125;30;fast;1,234", {}, 1.234),
    ],
)
def test_an_option_another_number_or_a_range_settles_the_decimal_mark(log, take, row, options, objective):
    take(f"Kp;Ti;mode;objective\n{row}\n", **options)
    assert log.trial(1).score.objective == objective


def test_a_named_encoding_is_used(log, take):
    take(PLAIN.replace("5 µm", "Проба").encode("cp1251"), encoding="cp1251")
    assert log.trial(1).note == "Проба at 60 °C"


def test_a_trial_not_known_to_keep_the_limits_or_outside_the_bounds_is_kept_with_a_note(log, take):
    notes = take("Kp,Ti,mode,objective\n25,30,fast,1\n").notes
    assert not log.trial(1).score.feasible
    assert "never recommended" in notes[0]
    assert "25 is outside its bounds" in notes[1]


def test_equal_rows_are_separate_runs_and_a_grown_table_adds_only_its_new_rows(log, take):
    table = "Kp,Ti,mode,objective\n2,30,fast,1\n2,30,fast,1\n"
    assert take(table).trials == [1, 2]
    assert take(table + "2,30,fast,1\n2,30,fast,1.1\n").trials == [3, 4]


def test_a_file_beyond_the_limit_is_refused_unread(log, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.IMPORT_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        import_files(log, [tmp_path / "huge.csv"])


def test_a_small_workbook_that_unpacks_large_is_refused(log, tmp_path):
    with zipfile.ZipFile(tmp_path / "dense.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b"<row/>" * 3_000_000)
    with pytest.raises(InputError, match="unpacks to 18,000,000 bytes"):
        import_files(log, [tmp_path / "dense.xlsx"])


def test_a_table_wider_than_any_spreadsheet_is_refused(take):
    with pytest.raises(InputError, match="line 1: has more than the limit of 16,384 columns"):
        take("Kp," * 20_000)


@pytest.mark.long
@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.integers(0, 2), st.integers(0, 5), st.text() | st.text('0123456789.,;e+-" \n'))
def test_any_text_in_a_cell_is_read_or_refused_in_words(tmp_path_factory, row, column, text):
    rows = [line.split(",") for line in PLAIN.splitlines()]
    rows[row][column] = text
    file = tmp_path_factory.getbasetemp() / "any.csv"
    file.write_bytes("\n".join(map(",".join, rows)).encode())
    with suppress(InputError):
        (data,) = SourceReader(small_study(), file.parent, Options()).read([file])
        assert all(math.isfinite(value) for trial in data.trials for value in trial.tuning.values())
