"""Results, context, samples and trade-offs in each format."""

import csv
import json
import math
import re
from base64 import b64decode

import numpy as np
import openpyxl
import pytest
from lab_log import DRIFT, LINKED, MANUAL, lab_log
from scipy.io import loadmat

from labtuner.files.exports import export
from labtuner.lab.entries import tell
from labtuner.records import Advice, LogEvent, Prediction, Recommendation

TYPED = "=cmd|' /C calc'!A0 <script>"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    with lab_log(folder / "lab.sqlite", LINKED, {"results.impurity.unit": TYPED}) as log:
        tell(log, 2, {"yield": 0.55})
        log.exclude(2, why=TYPED)
        log.add_event(LogEvent("info", "prompt", log.study.experiment.prompt))
        for name in ("csv", "a.xlsx", "a.json", "a.mat", "a.html"):
            export(log, folder / name)
    return folder


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_csv_has_the_results_and_leaves_empty_what_is_not_known(out):
    shown = ("status", "objective", "feasible", "assay", "yield", "impurity", "impurity_margin")
    assert [[row[name] for name in shown] for row in rows(out / "csv" / "trials.csv")][::2] == [
        ["completed", "0.42", "True", "95.0", "0.42", "1.5", "0.5"],
        ["waiting", "0.3", "", "95.0", "0.3", "", ""],
    ]
    assert [row["C"] for row in rows(out / "csv" / "samples.csv")[:5]] == ["", "0.1", "", "", "0.4"]
    assert [[*row.values()] for row in rows(out / "csv" / "told_samples.csv")] == [
        ["1", "650.0", "0.1"],
        ["1", "2400.0", "0.4"],
    ]
    events = {row["kind"]: row["text"] for row in rows(out / "csv" / "events.csv")}
    assert "from 0.5 mol to 0.55 mol" in events["corrected"]
    assert events["prompt"] == "'=Charge the reactor"


def test_a_workbook_holds_typed_text_and_no_formula(out):
    cells = [cell for sheet in openpyxl.load_workbook(out / "a.xlsx") for row in sheet for cell in row]
    assert {cell.data_type for cell in cells} == {"s", "n", "b"}
    assert {"=Charge the reactor", f"Trial 2 was excluded: {TYPED}", DRIFT.text} <= {c.value for c in cells}


def test_json_and_matlab_have_the_results_and_the_trade_offs(out):
    document = json.loads((out / "a.json").read_text(encoding="utf-8"))
    summary, (first, *_, last) = document["summary"], document["trials"]
    assert (summary["awaiting"], summary["context"], summary["drift"]["per_trial"]) == (
        [3, 4],
        {"assay": 95},
        -0.01,
    )
    assert summary["trade_offs"][0]["trials"][2] == {
        "trial": 9,
        "value": 1.1,
        "objective": 0.33,
        "imported": True,
    }
    assert first["told_samples"] == {"C": {"time_s": [650, 2400], "values": [0.1, 0.4]}}
    assert (first["results"], last["results"], last["feasible"]) == (
        {"yield": 0.42, "impurity": 1.5},
        {},
        None,
    )
    matlab = loadmat(out / "a.mat", simplify_cells=True)
    np.testing.assert_equal(matlab["trials"]["yield"], [0.42, 0.55, 0.3, math.nan])
    np.testing.assert_equal(matlab["summary"]["trade_offs"]["limits"], [1, 1.5, 2, 2.5, 3])


def test_the_report_says_what_is_awaited_and_plots_what_a_limit_costs(out):
    page = (out / "a.html").read_text(encoding="utf-8")
    for words in (
        "impurity of trial 3; yield, impurity of trial 4",
        "assay = 95 %",
        DRIFT.text,
        "0.1 at 650",
    ):
        assert words in page
    assert "<script>" not in page and "&lt;b&gt;would" in page
    drawn = [b64decode(each).decode() for each in re.findall(r"base64,([^\"]+)", page)]
    (trade_off,) = [each for each in drawn if "upper limit of impurity" in each]
    assert all(label in trade_off for label in ("stated limit", "run here", "imported", "2 standard errors"))


def test_a_manual_rig_exports_without_traces_and_an_unknown_chance_is_not_stated(tmp_path):
    with lab_log(tmp_path / "linked.sqlite", LINKED) as log:
        export(log, tmp_path / "csv")
    with lab_log(tmp_path / "manual.sqlite", MANUAL) as log:
        log.add_advice(Advice("bo", None, Recommendation(1, Prediction(0.41, 0.01, None))), log.basis())
        for name in ("csv", "a.xlsx", "a.json", "a.mat", "a.html"):
            export(log, tmp_path / name)
    assert (
        rows(tmp_path / "csv" / "samples.csv") == [] and not (tmp_path / "csv" / "told_samples.csv").exists()
    )
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert not any(words in page for words in ("None", "chance", "PLC", "steps of", "signals as measured"))
