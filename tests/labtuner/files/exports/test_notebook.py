"""The tables as arrays, and a summary as a notebook shows it."""

import csv
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from lab_log import DRIFT, LINKED, lab_log
from small_log import NOTE, small_log

from labtuner.files.exports import export
from labtuner.files.exports.arrays import tables
from labtuner.records import ForContext, Prediction
from labtuner.summary import summarise


def test_the_arrays_have_the_names_and_lengths_of_the_csv_files(tmp_path):
    with lab_log(tmp_path / "a.sqlite", LINKED) as log:
        export(log, tmp_path / "out")
        found = tables(log)
    assert set(found) == {file.stem for file in (tmp_path / "out").glob("*.csv")}
    for name, columns in found.items():
        header, *rows = csv.reader((tmp_path / "out" / f"{name}.csv").read_text("utf-8").splitlines())
        assert list(columns) == header
        assert {each.shape for each in columns.values()} == {(len(rows),)}
    np.testing.assert_equal(found["trials"]["yield"], [0.42, 0.5, 0.3, math.nan])
    np.testing.assert_equal(found["trials"]["feasible"], [1, 0, math.nan, math.nan])
    np.testing.assert_equal(found["samples"]["C"][:5], [math.nan, 0.1, math.nan, math.nan, 0.4])


def test_text_is_the_text_itself_and_whole_numbers_are_whole(tmp_path):
    with small_log(tmp_path / "a.sqlite") as log:
        trials = tables(log)["trials"]
    assert (trials["note"][0], trials["mode"][0]) == (NOTE, "-slow")
    assert [trials[name].dtype.kind for name in ("trial", "objective", "excluded")] == ["i", "f", "b"]


def test_a_summary_shows_itself_with_its_plots_and_outlives_its_log(tmp_path):
    with lab_log(tmp_path / "a.sqlite", overrides={"context.assay.unit": "<u>"}) as log:
        asked = ForContext({"assay": 91.0}, {"feed": 3.0}, Prediction(0.4, 0.02, None), "<s>Far out.")
        summary = replace(summarise(log), for_context=asked)
    page = summary._repr_html_()
    for words in ("Trial 1 is recommended", "feed = 2 mL/min", "impurity of trial 3", DRIFT.text, "Far out"):
        assert words in page
    assert "For assay = 91 &lt;u&gt;" in page
    assert not any(tag in page for tag in ("<i>", "<u>", "<s>", "<b>would"))
    assert page.count('<img src="data:image/svg') == 2

    (tmp_path / "a.sqlite").unlink()
    page = summary._repr_html_()
    assert "Trial 1 is recommended" in page and "no longer there" in page and page.count("<img") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_the_manuals_notebook_works(tmp_path, monkeypatch):
    pytest.importorskip("pandas")
    page = (Path(__file__).parents[4] / "docs" / "notebook.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], cell := {})
    assert cell["trials"].loc[0, ["yield", "assay"]].tolist() == pytest.approx([0.42, 97])
    assert "<img" in cell["labtuner"].show("ester.sqlite")._repr_html_()
