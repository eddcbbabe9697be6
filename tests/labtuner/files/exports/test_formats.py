import base64
import csv
import json
import math
import re
import zipfile
from html.parser import HTMLParser
from xml.etree import ElementTree

import openpyxl
import pytest
from scipy.io import loadmat
from small_log import AWKWARD, NOTE, STUDY, run_trial, small_log, small_study

from labtuner.files.exports import export, workbook
from labtuner.log import Log, LogWriter
from labtuner.records import LogEvent


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """A reader, beside a writer that is in the middle of a trial."""
    with small_log(tmp_path_factory.mktemp("log") / "a.sqlite") as writer, Log.open(writer.path) as reader:
        yield reader


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_trials_csv_has_each_trial_with_its_margin_and_its_choices_by_name(log, tmp_path):
    export(log, tmp_path / "out")
    trials = rows_of(tmp_path / "out" / "trials.csv")
    columns = ["trial", "status", "objective", "feasible", "overshoot_margin", "Kp", "Ti", "mode"]
    assert list(trials[0])[:8] == columns
    assert [[row[name] for name in columns] for row in trials] == [
        ["1", "completed", "450.0", "True", "7.0", "0.30000000000000004", "200.0", "'-slow"],
        ["2", "completed", "230.0", "False", "-1.0", "-9.0", "20.0", "fast"],
        ["3", "tripped", "", "False", "-8.0", "19.0", "6.0", "fast"],
        ["4", "completed", "260.0", "True", "1.0", "4.0", "90.0", "fast"],
        ["5", "completed", "260.0", "True", "1.0", "4.0", "90.0", "fast"],
        ["6", "pending", "", "", "", "1.0", "50.0", "fast"],
    ]
    assert trials[0]["note"] == f"'{NOTE}"


def test_samples_csv_counts_replicates_from_one_and_steps_from_zero(log, tmp_path):
    export(log, tmp_path)
    samples = rows_of(tmp_path / "samples.csv")
    assert list(samples[0]) == ["trial", "replicate", "step", "time_s", "PV", "SP", "OP"]
    fourth = [[float(value) for value in row.values()][1:] for row in samples if row["trial"] == "4"]
    assert len(fourth) == 8
    assert fourth[0] == [1, 0, 0, 40, 60, 100]
    assert fourth[6] == [2, 2, 20, 58, 60, AWKWARD]
    assert (tmp_path / "study.toml").read_text(encoding="utf-8") == STUDY
    assert rows_of(tmp_path / "events.csv")[-1]["text"] == "PV read nan"
    assert rows_of(tmp_path / "writes.csv")[1]["value"] == "200.0"


def test_our_columns_give_way_to_a_study_that_uses_their_names(tmp_path):
    text = STUDY.replace("Kp =", "note =").replace("Ti =", "overshoot_margin =").replace("OP =", "source =")
    with LogWriter.create(tmp_path / "a.sqlite", small_study(text)) as log:
        run_trial(log, {"note": 2.0, "overshoot_margin": 30.0, "mode": 0.0}, [[40, 45, 50, 55]])
        log.set_note(1, "typed")
        export(log, tmp_path / "out")
    (row,) = rows_of(tmp_path / "out" / "trials.csv")
    assert (row["note"], row["note_"]) == ("2.0", "typed")
    assert (row["overshoot_margin"], row["overshoot_margin_"]) == ("30.0", "7.0")
    assert (tmp_path / "out" / "recordings.csv").read_text().startswith("recording,source_,")


def test_a_workbook_keeps_every_digit_and_holds_no_formula(log, tmp_path):
    export(log, tmp_path / "out.XLSX")
    book = openpyxl.load_workbook(tmp_path / "out.XLSX")
    assert book.sheetnames == ["trials", "samples", "recordings", "events", "writes", "summary", "study"]
    header, first, _, tripped, *_ = book["trials"].values
    assert first[:8] == (1, "completed", 450, True, 7, AWKWARD, 200, "-slow")
    assert tripped[:4] == (3, "tripped", None, False)
    assert first[header.index("note")].startswith('=HYPERLINK("x") <script>')
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n", "b"}
    with zipfile.ZipFile(tmp_path / "out.XLSX") as archive:
        cells = ElementTree.fromstring(archive.read("xl/worksheets/sheet1.xml")).findall(".//{*}c")
    assert all("r" in cell.attrib for cell in cells), "Gnumeric drops a cell that does not give its place"
    assert dict(book["summary"].values)["recommended.tuning.Ti"] == 90


def test_samples_beyond_the_rows_of_a_sheet_go_on_in_the_next(log, tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "SHEET_ROWS", 11)
    export(log, tmp_path / "out.xlsx")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert [book[name].max_row for name in ("samples", "samples 2", "samples 3")] == [11, 11, 6]
    assert [cell.value for cell in book["samples 2"]["A"][:3]] == ["trial", 3, 4]


def test_json_is_strict_and_nests_the_traces_in_their_trials(log, tmp_path):
    export(log, tmp_path / "out.json")
    document = json.loads((tmp_path / "out.json").read_text(), parse_constant=pytest.fail)
    first, _, tripped, fourth, *_ = document["trials"]
    assert first["tuning"] == {"Kp": AWKWARD, "Ti": 200, "mode": "-slow"}
    assert first["note"] == NOTE
    assert tripped["traces"][0]["signals"]["PV"] == [40, 70, None]
    assert [trace["replicate"] for trace in fourth["traces"]] == [1, 2]
    assert document["summary"]["recommended"]["trial"] == 4
    assert document["study"]["constraints"]["overshoot"]["high"] == 62


def test_a_matlab_file_has_a_struct_of_columns_for_each_table(log, tmp_path):
    export(log, tmp_path / "out.mat")
    file = loadmat(tmp_path / "out.mat", simplify_cells=True)
    assert file["trials"]["objective"] == pytest.approx([450, 230, math.nan, 260, 260, math.nan], nan_ok=True)
    assert (file["trials"]["Kp"][0], file["trials"]["mode"][0]) == (AWKWARD, "-slow")
    assert file["trials"]["note"][0] == NOTE
    assert file["samples"]["PV"][:5].tolist() == [40, 45, 50, 55, 40]
    assert file["summary"]["recommended"]["trial"] == 4
    assert file["study"] == STUDY


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_shows_typed_text_as_text_and_gives_the_result(log, tmp_path):
    export(log, tmp_path / "out.html")
    page = Page(tmp_path / "out.html")
    assert not page.tags & {"script", "b", "link"}
    for words in (
        "Jacket <b>loop</b>",
        "<script>alert(1)</script>",
        "REAL PLANT",
        "Trial 4 is recommended",
        "42.2% better",
        "more runs needed",
        "PV read nan",
        "numpy",
    ):
        assert words in page.text
    assert len(page.links) == 3
    figures = [base64.b64decode(link.removeprefix("data:image/svg+xml;base64,")) for link in page.links]
    labels = [set(ElementTree.fromstring(figure).itertext()) for figure in figures]
    assert {"before (trial 1)", "recommended (trial 4)", "PV (°C)", "limit"} <= labels[0]
    assert {"feasible", "tripped", "excluded", "best feasible so far"} <= labels[1]
    assert len(re.findall(rb'<path id="m\w+"', figures[2])) >= 3, "a marker shape for each outcome"


def test_every_format_gives_the_reason_for_a_void_experiment(tmp_path):
    reason = "SP was moved to 55 at the plant"
    with LogWriter.create(tmp_path / "a.sqlite", small_study()) as log:
        log.add_event(LogEvent("warning", "void", reason, 1))
        for name in ("out", "out.xlsx", "out.json", "out.mat", "out.html"):
            export(log, tmp_path / name)
    for event in (
        rows_of(tmp_path / "out" / "events.csv")[-1],
        dict(zip(*openpyxl.load_workbook(tmp_path / "out.xlsx")["events"].values, strict=True)),
        json.loads((tmp_path / "out.json").read_text())["events"][-1],
        loadmat(tmp_path / "out.mat", simplify_cells=True)["events"],
    ):
        assert (event["kind"], int(event["trial"]), event["text"]) == ("void", 1, reason)
    above_the_events = Page(tmp_path / "out.html").text.rpartition("Events")[0]
    assert "Void experiments1" in above_the_events
    assert reason in above_the_events


@pytest.mark.parametrize("name", ["out", "out.xlsx", "out.json", "out.mat", "out.html"])
def test_a_log_with_no_trial_exports_and_exports_again(tmp_path, name):
    with LogWriter.create(tmp_path / "a.sqlite", small_study()) as log:
        export(log, tmp_path / "new" / name)
        export(log, tmp_path / "new" / name)
    assert [path.name for path in (tmp_path / "new").iterdir()] == [name]
