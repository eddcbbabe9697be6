"""One heater run, in the shapes that trend tools, historians, loggers and simulators give it."""

import csv
import math
from datetime import datetime, timedelta
from pathlib import Path

import openpyxl
import pytest
from small_log import small_study

from labtuner.errors import InputError
from labtuner.files.imports import Options, import_files
from labtuner.files.imports.preview import preview
from labtuner.loops.suggest.recordings import read_recordings
from labtuner.study import parse_study

LOOP = parse_study('format = 1\nname = "loop"\n[loop]\nblock = "isa"\nstep = 5\nband = 12\n', Path())
RUN = [(2 * k, 21 + 0.5 * max(k - 2, 0), 40 * (k > 1)) for k in range(8)]
START = datetime(2025, 3, 31, 23, 59, 54)


def rows(pattern, run=RUN):
    """`pattern` for each sample, in which `at` is its date and time."""
    return "".join(
        pattern.format(
            k=t // 2,
            t=t,
            ms=1000 * t,
            unix_ms=1743465594000 + 1000 * t,
            at=START + timedelta(seconds=t),
            pv=pv,
            comma=str(pv).replace(".", ","),
            raw=round(10 * pv),
            op=op,
        )
        + "\n"
        for t, pv, op in run
    )


def across(heading, column):
    return ",".join([heading, *(str(sample[column]) for sample in RUN)]) + "\n"


BY_NUMBER = {"columns": {"1": "time", "2": "OP", "3": "PV"}}
TAGS = {"columns": {"TIC.PV": "PV", "TIC.OUT": "OP"}}
PLAIN = "time,PV,OP\n" + rows("{t},{pv},{op}")
SHAPES = {
    "no header": (rows("{t},{op},{pv}"), BY_NUMBER),
    "no header, below a title": ("Step test 3\n31.03.2025\n\n" + rows("{t};{op};{comma}"), BY_NUMBER),
    "no header, with spaces": (rows("  {t:.3E}  {op:.3E}  {pv:.4E}").replace("E", "D"), BY_NUMBER),
    "no header, mapped by its first row": (
        rows("{at},{op},{pv}"),
        {"columns": {"0": "OP", "21.0": "PV"}},
    ),
    "numbered headings": ("0,1,2\n" + rows("{t},{op},{pv}"), BY_NUMBER),
    "numbers for headings that mean nothing": ("a,b,c\ns,%,°C\n" + rows("{t},{op},{pv}"), BY_NUMBER),
    "no header and no times": (rows("{pv}\t{op}"), {"columns": {"1": "PV", "2": "OP"}, "period_s": 2}),
    "no times": ("PV;OP\n" + rows("{pv};{op}"), {"period_s": 2}),
    "both sides of a step": (PLAIN.replace("4,21.0,40", "4,21.0,0\n4,21.0,40"), {}),
    "a clock that shows only minutes": (
        "time,PV,OP\n" + rows("2025-03-31 10:00,{pv},{op}"),
        {"period_s": 2},
    ),
    "raw counts": ("time,PV (counts),OP\n" + rows("{t},{raw},{op}"), {"scales": {"PV": 0.1}}),
    "spaces, with units": ("Trend of PV and OP\n# time (s)  PV (°C)  OP\n" + rows("{t}   {pv}  {op}"), {}),
    "spaces, with dates": ("Time PV OP\n" + rows("{at:%m/%d/%Y %I:%M:%S %p} {pv} {op}"), {}),
    "remarks and closing rows": (
        PLAIN.replace("6,", "# heater on\ntime,PV,OP\n5,door opened\n6,", 1) + "Max,23.5,40\nRows:,8\nEOF\n",
        {},
    ),
    **{
        f"times such as {START:{spelling}}": ("Stamp,PV,OP\n" + rows(f"{{at:{spelling}}},{{pv}},{{op}}"), {})
        for spelling in (
            "%Y%m%d%H%M%S",
            "%Y%m%dT%H%M%SZ",
            "%Y-%m-%d_%H-%M-%S",
            "%d.%m.%Y %H.%M.%S",
            "%a %b %e %H:%M:%S %Y",
            "%a %b %d %H:%M:%S UTC %Y",
        )
    },
    "a column for each part of the time": (
        "Year,Month,Day,Hour,Minute,Second,PV,OP\n" + rows("{at:%Y,%m,%d,%H,%M,%S},{pv},{op}"),
        {},
    ),
    "columns for hours, minutes and seconds": (
        "PV;OP;Hours;Minutes;Seconds\n" + rows("{comma};{op};{at.hour};{at.minute};{at.second}"),
        {},
    ),
    "one time in three units": (
        "Hours,Minutes,Seconds,PV,OP\n"
        + "".join(f"{t / 3600},{t / 60},{t},{pv},{op}\n" for t, pv, op in RUN),
        {"columns": {"Seconds": "time"}},
    ),
    "the export's own times in every row": (
        "_start,_stop,_time,_value,_field\n"
        + "".join(
            rows(
                f"2025-03-31T00:00:00Z,2025-04-02T00:00:00Z,{{at:%Y-%m-%dT%H:%M:%SZ}},{{{tag.lower()}}},{tag}"
            )
            for tag in ("PV", "OP")
        ),
        {},
    ),
    "numbered rows with no heading": (
        '"time" "PV" "OP"\n' + "".join(f'"{n}" {t} {pv} {op}\n' for n, (t, pv, op) in enumerate(RUN, 1)),
        {},
    ),
    "an unfinished last line": (PLAIN + "16,2", {}),
    "several rows of headings": (
        "Date,Time,1,2\n,,TIC.PV,TIC.OUT\n,,COM1,COM1\n,,REAL,REAL\n,,°C,%\n"
        + rows("{at:%Y/%m/%d,%H:%M:%S},{pv},{op}"),
        TAGS,
    ),
    "a Logix trend": (
        'Controller Name:,"Line1"\nSample Period:,"2000" ms\nStart Time:,3/31/2025,23:59:54;000\n\n'
        'Header:,"Date","Time","TIC.PV","TIC.OUT"\n' + rows("Data,{at:%m/%d/%Y,%H:%M:%S};250,{pv},{op}"),
        TAGS,
    ),
    "a TIA Portal trace": (
        "Sample,X(ms) [31.03.2025 23:59:54 141 UTC],TIC.PV[°C],TIC.OUT[%]\n" + rows("{k},{ms},{pv},{op}"),
        TAGS,
    ),
    "a CODESYS trace": (
        "[key]; [value]\nFlags; 16\n0.Variable; TIC.PV\n0.Data; \n"
        + rows("; {ms}; {pv}")
        + "1.Variable; TIC.OUT\n1.Data; \n"
        + rows("; {ms}; {op}"),
        TAGS,
    ),
    "a column of times for each tag": (
        "Name\tScope\nStarttime of export\t133879391940000000\n\nName\tTIC.PV\tName\tTIC.OUT\n"
        "Data-Type\tREAL64\tData-Type\tINT16\nSampleTime[ms]\t2000\tSampleTime[ms]\t2000\n\n"
        + rows("{ms}\t{comma}\t{ms}\t{op}")
        + "EOF\n",
        TAGS,
    ),
    "a rising temperature that is called T": ("time,PV,T,OP\n" + rows("{t},{pv},{ms},{op}"), {}),
    "another clock between the signals": ("time,PV,batch time,OP\n" + rows("{t},{pv},{ms},{op}"), {}),
    "times named after their tags": (
        "PV Time;PV;OP Time;OP\n" + rows("{at}.000;{comma};{at}.100;{op}"),
        {},
    ),
    "a LabVIEW measurement": (
        "LabVIEW Measurement\t\nDate\t2025/03/31\nTime\t23:59:54,1\n***End_of_Header***\t\n\t\n"
        "Samples\t8\t8\t\nDelta_X\t2,0\t2,0\t\nX_Value\tTIC.PV\tTIC.OUT\tComment\n"
        + rows("{t}\t{comma}\t{op}"),
        TAGS,
    ),
    "a row for each tag, in turn": (
        "DateTime,TagName,Value,Quality\n"
        + rows("{at},TIC.PV,{pv},192\n{at},Pump,running,192\n{at}.020,TIC.OUT,{op},192").replace(
            ",TIC.PV", ".000,TIC.PV"
        ),
        TAGS,
    ),
    "a row for each tag, logged on change": (
        "tag;time;value\n" + rows("OP;{t};{op}", [RUN[0], RUN[2]]) + rows("PV;{t};{comma}"),
        {},
    ),
    "a row for each tag, with no header": (rows("TIC.PV,{at},{pv}\nTIC.OUT,{at},{op}"), TAGS),
    "empty where nothing changed": (PLAIN.replace(",40\n", ",\n").replace("4,21.0,", "4,21.0,40", 1), {}),
    "from left to right": (across("time", 0) + across("PV", 1) + across("OP", 2), {}),
    "a serial plotter": ("booting\n" + rows("PV:{pv},OP:{op}"), {"period_s": 2}),
    "a serial monitor": (
        rows("{at:%H:%M:%S}.120 -> {op}, {pv}"),
        {"columns": {"2": "OP", "3": "PV"}},
    ),
    "times under any heading": ("Waktu,PV,OP\n" + rows("{at:%d-%b-%Y %H:%M:%S},{pv},{op}"), {}),
    "times twice": ("Timestamp,Elapsed (s),PV,OP\n" + rows("{at:%Y-%m-%d %H:%M},{t},{pv},{op}"), {}),
    "milliseconds apart": (
        "Date,Time,Millitm,PV,OP\n" + rows("{at:%Y-%m-%d,%H:%M:%S},500,{pv},{op}"),
        {},
    ),
    "milliseconds from 1970": ("timestamp,PV,OP\n" + rows("{unix_ms},{pv},{op}"), {}),
    "units in the cells": ("Time,PV,OP\n" + rows("{t} sec,{pv} °C,{op}%"), {}),
    "a PLC's durations": ("Time,PV,OP\n" + rows("T#1m{t}s500ms,{pv},{op}"), {}),
    "a PLC's dates": ("Time,PV,OP\n" + rows("DT#{at:%Y-%m-%d-%H:%M:%S},{pv},{op}"), {}),
    "durations with days": ("Time,PV,OP\n" + rows("0 days 00:00:{t:02},{pv},{op}"), {}),
    "a circular log": ("Time,PV,OP\n" + rows("{at},{pv},{op}", RUN[5:] + RUN[:5]), {}),
}


def samples(trace):
    return [
        x for row in zip(trace.time_s, trace.columns["PV"], trace.columns["OP"], strict=True) for x in row
    ]


def both_ways(log, path, options):
    """The samples that `import` logs, which must be those that `suggest` reads, and the import's notes."""
    notes = import_files(log, [path], Options(**options)).notes
    ((_, imported),) = log.recordings()
    ((suggested,), _) = read_recordings(LOOP, [path], Options(**options))
    assert samples(suggested) == pytest.approx(samples(imported), nan_ok=True)
    return samples(imported), " ".join(notes)


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_gives_the_same_run(log, tmp_path, shape):
    text, options = SHAPES[shape]
    (tmp_path / "run.txt").write_text(text, encoding="utf-8")
    assert both_ways(log, tmp_path / "run.txt", options)[0] == pytest.approx([x for row in RUN for x in row])


def test_a_workbook_with_no_header_loses_no_row(log, tmp_path):
    book = openpyxl.Workbook()
    for time_s, pv, op in RUN:
        book.active.append([time_s, op, pv])
    book.save(tmp_path / "run.xlsx")
    assert both_ways(log, tmp_path / "run.xlsx", BY_NUMBER)[0] == [x for row in RUN for x in row]


@pytest.mark.parametrize(
    ("name", "options", "gaps_s", "note"),
    [
        ("no_header.csv", BY_NUMBER, [], ""),
        ("no_time_column.csv", {"period_s": 2}, [], ""),
        ("repeated_time.csv", {}, [], "line 6: repeats the time of the row before. The later row was kept"),
        ("one_row_for_each_tag.csv", {"columns": {"Jacket_PV": "PV", "Jacket_OUT": "OP"}}, [], "$RT_OFF$"),
        ("space_separated.txt", {}, [], ""),
        ("raw_counts_with_fault_codes.csv", {"scales": {"PV": 0.1}}, [20, 30], "(32767 and -32768)"),
    ],
)
def test_the_reference_recordings_give_their_run(log, shared_data, name, options, gaps_s, note):
    with (shared_data / "recordings" / "expected.csv").open() as file:
        expected = [list(map(float, row)) for row in list(csv.reader(file))[1:]]
    found, notes = both_ways(log, shared_data / "recordings" / name, options)
    with_gaps = [x for t, pv, op in expected for x in (t, math.nan if t in gaps_s else pv, op)]
    assert found == pytest.approx(with_gaps, nan_ok=True)
    assert note in notes


@pytest.mark.parametrize(
    "table",
    [
        "VarName;TimeString;VarValue;Validity\nOP;10:00:00;50;1\n"
        "PV;10:00:00;40;1\nPV;10:00:10;0;0\nPV;10:00:20;42;1\n$RT_OFF$;10:00:30;0;2\n",
        "time,PV,PV Quality,OP\n0,40,Good,50\n10,41,Bad - sensor failure,50\n20,42,Good,50\n",
        "time,PV,OP\n0,40,50\n10,Pt Created,50\n20,42,50\n",
        "time,PV,OP\n0,40,50\n10,3276.7,50\n20,42,50\n",
    ],
)
def test_a_value_that_is_none_is_a_gap(log, take, table):
    assert "1 of 3 samples of PV have no value" in " ".join(take(table).notes)
    assert samples(log.recordings()[0][1]) == pytest.approx(
        [0, 40, 50, 10, math.nan, 50, 20, 42, 50], nan_ok=True
    )


def test_the_end_of_a_raw_scale_is_no_fault_code(log, take):
    take("time,PV,OP\n0,40,0\n10,41,32767\n", scales={"OP": 100 / 32767})
    assert log.recordings()[0][1].columns["OP"].tolist() == [0, 100]


def test_an_input_that_changes_between_two_readings_does_so_at_its_own_time(log, take):
    take("tag,time_s,value\nPV,0,40\nOP,0,10\nPV,10,42\nOP,15,60\nPV,20,46\nPV,30,47\n")
    assert samples(log.recordings()[0][1]) == [0, 40, 10, 10, 42, 10, 15, 44, 60, 20, 46, 60, 30, 47, 60]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (SHAPES["no header"][0], {}, "--map NUMBER=time --map NUMBER=PV --map NUMBER=OP"),
        (SHAPES["no header"][0], {"columns": {"1": "time", "4": "PV"}}, "has 3 columns, so --map 4=PV"),
        (SHAPES["a Logix trend"][0], {}, '--map "TIC.PV=PV" --map "TIC.OUT=OP"'),
        (SHAPES["a CODESYS trace"][0], {}, 'none of the tags .*--map "TIC.PV=PV"'),
        ("time,PV,OP\n0,40,\n10,41,\n", {}, "column OP: is empty in every row"),
        ("tag,time,value\nPV (°F),0,100\nOP,0,5\n", {}, "is in °F"),
        (PLAIN.replace("6,21.5,40", "6,21,5,40"), {}, "line 5: has 4 fields"),
        (PLAIN, {"scales": {"PW": 0.1}}, "--scale PW: .*PV"),
        (PLAIN, {"scales": {"PV": 0}}, "other than 0"),
        (PLAIN, {"period_s": -2}, "above 0"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_option_to_add(take, table, options, message):
    with pytest.raises(InputError, match=message):
        take(table, **options)


@pytest.mark.parametrize("shape", ["a Logix trend", "a CODESYS trace", "a column of times for each tag"])
def test_the_columns_that_a_preview_guesses_can_be_imported(log, tmp_path, shape):
    (path := tmp_path / "run.csv").write_text(SHAPES[shape][0], encoding="utf-8")
    shown = preview(small_study(), path)
    assert [row[shown.guessed["OP"]] for row in shown.rows] == [str(op) for _, _, op in RUN]
    columns = {shown.keys[at]: name for name, at in shown.guessed.items()}
    assert both_ways(log, path, {"columns": columns})[0] == pytest.approx([x for row in RUN for x in row])
