"""The guide to a tuning from a recording."""

import numpy as np
import pytest
from guide_bench import User
from labtuner.sim.plc import simulated_tags
from loops import loop_study as example
from loops import true_peak
from PyQt5.QtCore import Qt
from PyQt5.QtTest import QTest
from PyQt5.QtWidgets import QApplication
from simulated_loops import loop_study, record
from window_bench import curves, press, shown_text, until


def click_column(table, at):
    QTest.mouseClick(
        table.viewport(), Qt.LeftButton, pos=table.visualRect(table.model().index(1, at)).center()
    )


@pytest.mark.long
def test_columns_are_picked_by_clicking_and_the_guide_ends_in_a_robust_tuning(open_window, tmp_path):
    trace, path = record(loop_study(), sample_s=0.4), tmp_path / "march.csv"
    times_s = np.arange(0, 600, 0.5)
    signals = [np.interp(times_s, trace.time_s, trace.columns[name]) for name in ("OP", "PV", "SP")]
    rows = np.column_stack([np.full(len(times_s), 7), *signals])
    lines = [";".join(f"{value:.4f}".replace(".", ",") for value in row) for row in rows]
    path.write_text("\n".join(["AI6;AO2;AI7;R14", *lines]), encoding="utf-8")
    (tmp_path / "notes.csv").write_text("Nothing was recorded.\n", encoding="utf-8")
    window = open_window()
    user = User(window, "Tune from a recording")
    page, file = user.page, user.page.file

    press(page, "Choose a file…")
    user.choose_file("Choose a recording", tmp_path / "notes.csv")
    until(lambda: "no rows of numbers" in file.problem.text())
    press(page, "Choose a file…")
    user.choose_file("Choose a recording", path)
    until(lambda: "holds the measurement" in shown_text(page))
    for at in (0, 1, 3):
        click_column(file.picker.table, at)
    press(page, "✓ PV")
    click_column(file.picker.table, 2)
    user.enter(file.options.period, "0,5")
    until(page.next.isEnabled)
    time_s, pv = curves(file.plots["PV"])["PV"]
    assert (time_s[-1], pv[-1]) == pytest.approx((599.5, signals[1][-1]), abs=0.01)
    user.go_on()
    assert page.message.text() == "Still needed: PID block"
    user.enter("loop.kind", "The level of a surge")
    assert page.message.text() == "Still needed: PID block, Largest load step, Allowed swing"
    for key, text in {
        "loop.kind": "A temperature",
        "loop.block": "Standard",
        "parameters.Kp.present": "0,5",
        "parameters.Ti.present": "120",
    }.items():
        user.enter(key, text)
    user.go_on()
    until(page.next.isEnabled)
    press(page, "Copy the tuning")

    tuning = {
        name: float(value)
        for name, value in (e.split(" = ") for e in QApplication.clipboard().text().split(", "))
    }
    assert 1.45 < true_peak(example(), tuning) < 1.7
    assert page.result.table.texts(0)["Present"] == "0.5"
    assert not window.banner.isVisible() and window.session.log.path is None


@pytest.mark.long
def test_files_from_two_set_points_give_operating_points_and_a_gain_schedule(open_window, tmp_path):
    paths = {setpoint: tmp_path / f"at{setpoint}.csv" for setpoint in (50, 85)}
    for setpoint, path in paths.items():
        valve = {"valve": "equal_percentage", "rangeability": 10}
        study = example(rig__initial__Ti=30, **{f"rig__options__{key}": each for key, each in valve.items()})
        loop, rows = simulated_tags(study), []
        loop.write({"SP": setpoint})
        loop.advance(900)
        for second in range(600):
            loop.write({"SP": setpoint + 5 * (40 <= second < 320)})
            rows.append([second, *loop.read(["PV", "OP", "SP"]).values()])
            loop.advance(1)
        np.savetxt(path, rows, "%d,%.2f,%.2f,%.1f", header="time,PV,OP,SP", comments="")
    user = User(open_window(), "Tune from a recording")
    page = user.page
    for button, path in zip(("Choose a file…", "Add a file…"), paths.values(), strict=True):
        press(page, button)
        user.choose_file("Choose a recording", path)
        until(page.next.isEnabled)
    assert np.nanmax(curves(page.file.plots["PV"])["SP"][1]) == 90
    user.go_on()
    user.enter("loop.block", "Standard")
    user.go_on()
    until(page.next.isEnabled)

    tables = page.result.remarks.tables
    assert len(tables["Operating points"].rows) == len(tables["Gain schedule"].rows) == 2
