"""Several loops in the window: their trend and their result, and applying them to a served PLC."""

import numpy as np
import pytest
from guide_bench import served
from window_bench import curves, dialog, go_to, logged, press, shown_text, until, wait_until_idle

from labtuner.lab.entries import scored
from labtuner.log import LogWriter
from labtuner.loops.records import Plan
from labtuner.records import Proposal, Trace
from labtuner.study import load_study
from labtuner.summary import summarise


def test_each_loop_has_its_column_in_the_trend_and_its_band_moves_along_a_journey(open_window, tmp_path):
    study, path = load_study("cascade", {"loops.reactor.operating_points": [90]}), tmp_path / "journey.sqlite"
    time_s = np.arange(101.0)
    master = np.interp(time_s, [10, 60], [60, 90])
    values = {"reactor_SP": master, "reactor_PV": master, "jacket_OP": master / 2}
    values |= dict.fromkeys(("reactor_OP", "jacket_SP", "jacket_PV"), master - 10)
    tuning = {"reactor_Kp": 0.6, "reactor_Ti": 5, "jacket_Kp": 0.4, "jacket_Ti": 2}
    with LogWriter.create(path, study) as log:
        plan = Plan([], offsets_by_loop={"reactor": [0, 3]}, operating_points={"reactor": 90})
        log.begin_trial(1, Proposal(tuning, plan=plan), "search")
        log.add_trace(1, 1, Trace(time_s, values))
        log.finish_trial(1, *scored(log, 1, ""))
    window = open_window(log=path)
    trend = window.run.trend

    until(lambda: trend.backdrops["reactor_PV"].band == (78, 102))
    assert list(trend.plots) == ["reactor_PV", "reactor_OP", "jacket_PV", "jacket_OP"]
    assert trend.backdrops["jacket_PV"].band == (50, 110)
    lowest = np.array(trend.backdrops["reactor_PV"].earlier_band)[:, :2].T
    assert np.interp([5, 35], *lowest) == pytest.approx([48, 63], abs=1)
    trend.loop.setCurrentText("jacket")
    assert list(curves(trend.plots["jacket_PV"])) == ["jacket_SP 80", "jacket_PV 80"]
    assert "reactor_PV" not in trend.plots


@pytest.mark.long
def test_a_cascade_is_judged_as_one_and_is_applied_with_a_warning_where_it_was_not_tested(open_window):
    window = open_window(load_study("cascade"))
    press(window, "Start")
    wait_until_idle(window)
    page, summary = window.result, logged(window, summarise)
    best, joint = summary.interaction.recommended, page.joint
    assert joint.isVisible() and [plots.title.text() for plots in joint.plots] == ["reactor", "jacket"]
    shown = [float(joint.table.texts(at)["Recommended"]) for at in range(len(joint.table.rows))]
    assert shown == list(best.tuning.values())
    assert joint.figures.tables["The loops together"].texts(0)["Recommended"] == f"{best.peak:.2f}"
    assert "Cascades" in joint.figures.tables
    until(lambda: all(each.holds.text in shown_text(joint) for each in summary.loops.values()))
    page.loop_tabs.setCurrentIndex(2)
    until(lambda: summary.loops["jacket"].model.text in shown_text(page.loop) and not joint.isVisible())
    go_to(window, "Run")
    assert window.run.table.texts(best.trial - 1)["Joint peak"] == f"{best.peak:.2f}"

    with served(load_study("cascade", {"rig.speed": 1, "rig.initial.reactor_SP": 80})) as address:
        link = {"rig.driver": "tags", "rig.url": f"modbus://{address}", "rig.speed": 1, "rig.options": {}}
        window.commands.begin("revise", overrides=link)
        wait_until_idle(window)
        go_to(window, "Result")
        assert not page.outside.isVisible()
        press(page, "Read now")
        until(lambda: page.outside.isVisible() and "reactor_SP is 80" in page.outside.text())
        present = {name: window.session.plant_now[name] for name in best.tuning}

        for button, held in (("Apply…", best.tuning), ("Restore", present)):
            press(page, button)
            question = dialog(window, "Write to the rig?")
            assert all(name in shown_text(question) for name in best.tuning)
            press(question, "Yes, write")
            wait_until_idle(window)
            press(page, "Read now")
            now = until(lambda: window.session.plant_now)
            assert {name: now[name] for name in held} == pytest.approx(held)
        press(page, "Read now")
