import math
from datetime import datetime, timedelta

import openpyxl
import pytest
from small_log import small_study

from labtuner.errors import InputError
from labtuner.files.imports import Options, import_files
from labtuner.log import LogWriter


def recording(heading, *times):
    return f"{heading};PV;OP\n" + "".join(f"{time};{40 + row};50\n" for row, time in enumerate(times))


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (recording("Time", 100, 115, 130), {}),
        (recording("t [min]", "0", "0,25", "0,5"), {}),
        (recording("elapsed_ms", 0, 15000, 30000), {}),
        (recording("Time", 0, 15000, 30000), {"time_unit": "ms"}),
        (recording("Timestamp", 1735689585, 1735689600, 1735689615), {}),
        (recording("Timestamp", "45657.999826389", "45658", "45658.000173611"), {}),
        (
            recording(
                "Timestamp", "2024-12-31T23:59:45.5Z", "2025-01-01T00:00:00.5Z", "2025-01-01T00:00:15.5Z"
            ),
            {},
        ),
        (
            recording(
                "Time", "2025-10-26 02:59:45+02:00", "2025-10-26 02:00:00+01:00", "2025-10-26 02:00:15+01:00"
            ),
            {},
        ),
        (recording("Date/Time", "12/31/2024 11:59:45 PM", "1/1/2025", "1/1/2025 12:00:15 AM"), {}),
        (recording("Time", "01.02.2025 23:59:45", "02.02.2025 00:00:00", "02.02.2025 00:00:15"), {}),
        (recording("Time", "31-Mar-25 11:59:45", "31-Mar-25 12:00", "31-Mar-25 12:00:15"), {}),
        (recording("Time", *(f"March 3, 2025 9:00:{s:02}" for s in (0, 15, 30))), {}),
        (recording("Time", *(f"01/02/2025 09:00:{s:02}" for s in (0, 15, 30))), {}),
        (
            recording("Time", "01/02/2025 23:59:45", "02/02/2025 0:00:00", "02/02/2025 0:00:15"),
            {"day_first": True},
        ),
        (recording("Date;Time", "2025-01-31;23:59:45", "2025-02-01;00:00:00", "2025-02-01;00:00:15"), {}),
        (recording("Time", "23:59:45", "00:00:00", "00:00:15"), {}),
        (recording("Time", "00:45", "01:00", "01:15"), {"time_unit": "min"}),
        ("Time,PV,OP\n10:00:30,42,50\n10:00:15,41,50\n10:00:00,40,50\n", {}),
    ],
)
def test_times_give_the_same_seconds_however_they_are_spelt(log, take, table, options):
    take(table, **options)
    ((source, trace),) = log.recordings()
    assert (source, trace.time_s.tolist(), trace.columns["PV"].tolist()) == (
        "data.csv",
        [0, 15, 30],
        [40, 41, 42],
    )


def test_a_workbooks_own_dates_are_times(log, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Stamp", "TIC101.PV", "TIC101.OUT"])
    for step in range(3):
        book.active.append([datetime(2025, 1, 1, 23, 59, 45) + timedelta(seconds=15 * step), 40, 50])
    book.save(tmp_path / "trend.xlsx")
    columns = {"Stamp": "time", "TIC101.PV": "PV", "TIC101.OUT": "OP"}
    import_files(log, [tmp_path / "trend.xlsx"], Options(columns))
    assert log.recordings()[0][1].time_s.tolist() == [0, 15, 30]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (recording("Time", "01/02/2025 23:59:45", "02/02/2025 0:00:00"), "line 3.*ambiguous.*--day-first"),
        (recording("Time", "13/02/2025 10:00:00", "02/14/2025 10:00:00"), "line 3.*is no date"),
        (recording("Time", 0, 15000, 30000), "15000 apart.*--time-unit"),
        (recording("Time", "00:45", "01:00"), "line 2.*hh:mm.*mm:ss"),
        (recording("Time", 0, 10, 20, 0, 10), "line 5: the time jumps back"),
        (recording("Time", *[0] * 4, *[10] * 4, *[20] * 4), "4 rows share each time; give --period.*2.5"),
        (recording("Time", 0, "", 20), "line 3, column Time: the time is missing"),
        (recording("Time", "10:00:00", "noon"), "line 3"),
        (recording("Time", "2025-01-01 10:00:00Z", "2025-01-01 10:00:10"), "line 3.*time zone"),
        ("Time,PV (°F),OP\n0,100,50\n10,101,50\n", "is in °F, and the study has PV in °C"),
        ("Time,PV\n0,40\n10,41\n", "no column for OP"),
        ("PV,OP\n40,50\n41,50\n", "no column for time_s.*--period SECONDS"),
        (
            "trial,time_s,PV,OP,Kp,Ti,mode\n1,0,40,1,2,30,fast\n1,10,41,1,3,30,fast\n",
            "line 3: the tuning changes",
        ),
    ],
)
def test_a_doubtful_trace_is_refused_with_its_cause_and_line(log, take, table, message):
    with pytest.raises(InputError, match=message):
        take(table)
    assert log.recordings() == []


def test_a_historians_bad_values_are_gaps_and_are_counted(log, take):
    notes = take("time_s,PV,OP\n0,40,50\n10,Bad,50\n20,,50\n30,43,50\n").notes
    assert log.recordings()[0][1].columns["PV"] == pytest.approx([40, math.nan, math.nan, 43], nan_ok=True)
    assert notes == ["data.csv: 2 of 4 samples of PV have no value, the first at 10 s."]


def with_tuning(gain, values, start_s=0, step_s=10, setpoint=60):
    return "".join(f"{start_s + step_s * k},{v},{setpoint},50,{gain},30,fast\n" for k, v in enumerate(values))


WITH_TUNING = "time_s,PV,SP,OP,Kp,Ti,mode\n"


def test_whole_traces_with_their_tuning_are_scored_as_trials(log, take):
    take(WITH_TUNING + with_tuning(1, [40, 45, 50, 55]) + with_tuning(2, [40, 60, 63, 61], start_s=5000))
    assert [(t.tuning["Kp"], t.score.objective, t.score.margins) for t in log.trials()] == [
        (1, 450, {"overshoot": 7}),
        (2, 230, {"overshoot": -1}),
    ]


def test_a_finer_trace_is_scored_at_the_studys_own_steps(log, take):
    take(WITH_TUNING + with_tuning(1, [40, 42, 45, 47, 50, 52, 55], step_s=5))
    assert log.trial(1).score.objective == 450
    assert log.traces(1)[0].time_s.tolist() == [0, 10, 20, 30]


def test_a_trace_beyond_a_trip_limit_counts_as_tripped(log, take):
    take(WITH_TUNING + with_tuning(1, [40, 95, 70, 60]))
    assert (log.trial(1).status, log.trial(1).score.feasible) == ("tripped", False)


@pytest.mark.parametrize(
    ("rows", "why"),
    [
        (with_tuning(1, [40, 45, 50]), "it lasts 20 s"),
        (with_tuning(1, [40, 45, 50, 55], setpoint=50), "SP is 50"),
        (with_tuning(1, [40, "", 50, 55]), "PV has no value at 10 s"),
        (with_tuning(1, [40, 55], step_s=30), "30 s apart"),
    ],
)
def test_a_trace_that_is_not_the_studys_experiment_is_never_scored(log, take, rows, why):
    result = take(WITH_TUNING + rows)
    assert (log.trials(), result.recordings) == ([], 1)
    assert why in result.notes[0]


def test_our_score_of_the_traces_replaces_a_stated_one_and_says_so(log, tmp_path):
    (tmp_path / "runs.csv").write_text("Run,Kp,Ti,mode,objective\n07,1,30,fast,400\n8,2,30,fast,300\n")
    rows = "".join(f"7,{10 * k},{value},50\n" for k, value in enumerate([40, 45, 50, 55]))
    (tmp_path / "trend.csv").write_text("trial,time_s,PV,OP\n" + rows)
    notes = import_files(log, [tmp_path / "trend.csv", tmp_path / "runs.csv"]).notes
    assert [(t.score.objective, len(t.traces)) for t in log.trials(traces=True)] == [(450, 1), (300, 0)]
    assert "450 from the traces, not the stated 400" in notes[0]


def test_the_real_boards_recording_comes_in_as_it_was_measured(shared_data, tmp_path):
    file = shared_data / "tclab" / "step_50_run_1.csv"
    with LogWriter.create(tmp_path / "a.sqlite", small_study()) as log:
        import_files(log, [file], Options({"T1": "PV", "Q1": "OP"}))
        ((_, trace),) = log.recordings()
    assert len(trace) == len(file.read_text().split()) - 1
    assert (trace.time_s[2], trace.columns["PV"][2], trace.columns["OP"][2]) == (2.01, 23.16, 50)
