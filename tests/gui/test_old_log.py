"""Understanding and finishing a campaign whose log is opened later."""

import html
import json

import numpy as np
import pytest
from command import labtuner
from PyQt5.QtCore import Qt
from PyQt5.QtTest import QTest
from PyQt5.QtWidgets import QLabel, QLineEdit, QSpinBox
from studies import quick_study
from window_bench import (
    click_row,
    curves,
    dialog,
    find_button,
    go_to,
    logged,
    press,
    settle,
    shown_text,
    type_into,
    until,
)

from labtuner.log import Log


def test_an_old_log_opens_unchanged_and_tells_trials_apart_by_shape(open_window, finished_log):
    content = finished_log.read_bytes()
    window = open_window(log=finished_log)
    points = window.run.convergence.points

    assert list(points["Feasible"].getData()[0]) == [1, 2, 4]
    assert list(points["Infeasible"].getData()[0]) == [3]
    assert list(points["Recommended"].getData()[0]) == [2]
    assert len({points[name].opts["symbol"] for name in ("Feasible", "Infeasible", "Tripped")}) == 3
    first, second = (trial.score.objective for trial in logged(window, Log.trials)[:2])
    assert list(curves(window.run.convergence.plot)["Best feasible so far"][1]) == [first, second, second]
    assert window.run.verdict.text().startswith("Trial 2 is recommended")
    assert window.session.host is None
    assert finished_log.read_bytes() == content


def test_selected_trials_are_overlaid_and_stay_selected_when_sorted(open_window, finished_log):
    window = open_window(log=finished_log)
    table, plot, convergence = window.run.table, window.run.traces.plots["PV"], window.run.convergence

    click_row(table, 2)
    click_row(table, 3, Qt.ControlModifier)
    until(lambda: {"Trial 3", "Trial 4", "Best: trial 2"} <= set(curves(plot)))
    measured = logged(window, lambda log: log.traces(3))[0].columns["PV"]
    assert np.array_equal(curves(plot)["Trial 3"][1], measured)

    table.header.setSortIndicator(2, Qt.DescendingOrder)
    assert table.rows[0].number == 4
    assert {table.rows[index.row()].number for index in table.selectedIndexes()} == {3, 4}

    point = convergence.points["Feasible"].points()[0].pos()
    place = convergence.canvas.mapFromScene(convergence.plot.item.vb.mapViewToScene(point))
    QTest.mouseClick(convergence.canvas.viewport(), Qt.LeftButton, pos=place)
    assert table.selected == [1]


def test_exclusions_and_notes_are_logged_and_can_be_undone(open_window, finished_log):
    window = open_window(log=finished_log)
    table = window.run.table

    click_row(table, 1)
    press(window.run, "Note…")
    note = dialog(window, "Note on trial 2")
    type_into(note.findChild(QLineEdit), "<b>pump</b> stalled")
    press(note, "Save")
    press(window.run, "Exclude")
    until(lambda: "Excluded" in table.texts(1)["Result"])
    assert table.texts(1)["Note"] == "<b>pump</b> stalled"
    assert find_button(window.run, "Include")
    assert not window.commands.apply.isEnabled()

    window.activateWindow()
    until(window.isActiveWindow)
    for _ in range(2):
        QTest.keyClick(window, Qt.Key_Z, Qt.ControlModifier)
    until(lambda: table.texts(1)["Note"] == "")
    assert not logged(window, lambda log: log.trial(2)).excluded
    assert [event.kind for event in logged(window, Log.events)[-4:]] == [
        "note",
        "excluded",
        "excluded",
        "note",
    ]
    assert window.commands.apply.isEnabled()


def test_the_recommendation_is_validated_applied_and_weighed_anew(open_window, finished_log):
    window = open_window(log=finished_log)
    go_to(window, "Result")

    press(window.result, "Validate…")
    form = dialog(window, "Validate")
    form.findChild(QSpinBox).setValue(3)
    press(form, "Validate")
    settle(window)
    assert window.result.isVisible()
    assert "Trial 2 again (3 runs)" in window.result.validation.text()
    assert "more runs needed" in window.result.validation.text()

    press(window.result, "Apply…")
    press(dialog(window, "Apply the tuning?"), "Apply")
    settle(window)
    assert logged(window, lambda log: log.applied) == 2

    go_to(window, "Run")
    window.run.table.choose([2, 5, 6, 7])
    press(window.run, "Exclude")
    go_to(window, "Result")
    until(window.result.weigh.isVisible)
    press(window.result, "Update the recommendation")
    settle(window)
    assert window.result.verdict.text().startswith("Trial 1 is recommended")


def export(window, choice):
    press(window.controls, "Export…")
    form = dialog(window, "Export")
    press(form, choice)
    press(form, "Export")


def test_export_writes_what_the_command_line_writes_and_asks_before_replacing(
    open_window, finished_log, tmp_path
):
    window = open_window(log=finished_log)

    export(window, "CSV files, in a folder")
    press(dialog(window, "Exported"), "Close")
    assert labtuner("export", finished_log, "--to", tmp_path / "typed").returncode == 0
    for name in ("trials.csv", "samples.csv"):
        assert (tmp_path / "heater" / name).read_bytes() == (tmp_path / "typed" / name).read_bytes()

    (tmp_path / "heater.json").write_text("mine")
    export(window, "JSON")
    question = dialog(window, "Replace it?")
    assert (tmp_path / "heater.json").read_text() == "mine"
    press(question, "Replace")
    press(dialog(window, "Exported"), "Close")
    assert len(json.loads((tmp_path / "heater.json").read_text(encoding="utf-8"))["trials"]) == 4

    export(window, "Report: one HTML file to read, print or hand over")
    dialog(window, "Exported")
    assert "&lt;b&gt;Loop" in (tmp_path / "heater.html").read_text(encoding="utf-8")


def test_an_old_log_is_imported_as_a_warm_start(open_window, finished_log, tmp_path):
    window = open_window(quick_study("heater"))

    window.commands.bring_in.trigger()
    form = dialog(window, "Import")
    type_into(form.place, str(tmp_path / "absent.csv"))
    press(form, "Import")
    until(lambda: "absent.csv" in form.problem.text())
    assert not window.alarms.isVisible()
    type_into(form.place, str(finished_log))
    press(form, "Import")
    settle(window)

    assert [window.run.table.texts(at)["From"] for at in range(4)] == ["Imported"] * 4
    assert window.controls.start.isEnabled()


@pytest.mark.parametrize("appearance", ["light", "dark"])
def test_text_that_a_user_typed_stays_text_on_every_page(open_window, finished_log, appearance):
    with Log.open(finished_log) as log:
        log.set_note(1, "<img src=x>")
    window = open_window(log=finished_log)
    window.set_appearance(appearance)

    for page in ("Home", "Set up", "Events", "Result", "Run"):
        go_to(window, page)
        assert not window.grab().isNull()
    marked = [label for label in window.findChildren(QLabel) if "<" in label.text()]

    assert "<b>Loop</b> & co" in shown_text(window.banner)
    assert all(label.textFormat() == Qt.PlainText for label in marked)
    assert (
        window.run.convergence.plot.item.getAxis("left").label.toPlainText().strip() == "Objective (<i>K s)"
    )
    note = window.run.table.model().index(0, list(window.run.table.texts(0)).index("Note"))
    assert html.escape("<img src=x>") in note.data(Qt.ToolTipRole)
    assert (window.palette().window().color().lightness() < 128) == (appearance == "dark")


def test_a_file_that_is_no_log_gets_a_message_and_changes_nothing(open_window, tmp_path):
    (tmp_path / "notes.sqlite").write_text("not a database, but long enough to be taken for one" * 9)

    window = open_window(log=tmp_path / "notes.sqlite")

    assert "not a labtuner log" in shown_text(dialog(window, "That did not work"))
    assert window.controls.start.isEnabled()
