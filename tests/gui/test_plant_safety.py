"""The window on a PLC of another Modbus stack: the question, alarms, closing, crashes and bugs."""

import os
import signal
import socket
import sqlite3
import sys
from contextlib import closing

import psutil
import pytest
from command import started, wait_until
from modbus_bench import ORIGINAL, jacket, low_word_first
from window_bench import (
    ENDLESS,
    LONG_TRIAL,
    click_row,
    dialog,
    dialogs,
    enabled_controls,
    go_to,
    logged,
    press,
    refusing_writes,
    shown_text,
    start_and_agree,
    stop,
    until,
    wait_until_idle,
)

from labtuner.log import Log

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")


def test_nothing_is_written_to_a_real_plant_without_a_yes(open_window, plc, tmp_path):
    window = open_window(jacket(plc.url, **LONG_TRIAL))
    assert window.banner.verdict.text() == "REAL PLANT"

    press(window, "Start")
    question = dialog(window, "Write to the rig?")
    assert "Kp: 0.2 to 20 (now 2.5)" in shown_text(question)
    press(question, "No")
    wait_until_idle(window)
    assert "did not agree" in window.status.doing.text()

    press(window, "Start")
    dialog(window, "Write to the rig?")
    press(window, "Stop and restore")
    wait_until_idle(window)

    assert not dialogs(window)
    assert (plc.settings, plc.experiments) == (ORIGINAL, [])
    assert not list(tmp_path.rglob("*.sqlite"))


def test_closing_the_window_restores_the_plant_first(open_window, plc):
    window = open_window(jacket(plc.url, **LONG_TRIAL))
    start_and_agree(window, plc)
    assert plc.settings != ORIGINAL

    window.close()
    press(dialog(window, "Stop and close?"), "Stop, restore and close")
    until(lambda: not window.isVisible())

    assert plc.settings == ORIGINAL
    assert logged(window, lambda log: log.state) == "stopped"


def test_the_window_stays_open_and_says_so_until_a_restore_that_is_held_up_succeeds(open_window, plc):
    window = open_window(jacket(plc.url, **LONG_TRIAL))
    start_and_agree(window, plc)

    with refusing_writes(plc):
        press(window, "Stop and restore")
        until(window.restoring.isVisible)
        assert "NOT RESTORED YET" in shown_text(window.restoring)
        assert "Kp = 2.5, Ti = 80, SP = 35" in shown_text(window.restoring)
        assert "not restored" in window.status.doing.text()
        window.close()
        press(dialog(window, "Give up restoring?"), "Keep trying")
        press(window.restoring, "Give up…")
        dialog(window, "Give up restoring?")
    until(lambda: not window.restoring.isVisible())

    assert plc.settings == ORIGINAL
    until(lambda: not dialogs(window))
    assert window.isVisible() and "held up" in window.alarms.text.toPlainText()


def test_giving_up_a_restore_keeps_the_window_open_with_the_values(open_window, plc):
    window = open_window(jacket(plc.url, **LONG_TRIAL))
    start_and_agree(window, plc)

    with refusing_writes(plc):
        window.leave()
        until(window.restoring.isVisible)
        window.leave()  # A second Ctrl-C is no decision to give up.
        press(window.restoring, "Give up…")
        question = dialog(window, "Give up restoring?")
        assert "Kp = 2.5, Ti = 80, SP = 35" in shown_text(question)
        press(question, "Give up")
        wait_until_idle(window)

    assert plc.settings != ORIGINAL and not window.restoring.isVisible()
    assert [alarm.kind for alarm in window.alarms.alarms].count("restore_failed") == 1
    assert "failure" not in [alarm.kind for alarm in window.alarms.alarms]
    assert window.isVisible() and window.alarms.isVisible()
    assert "NOT RESTORED" in window.alarms.text.toPlainText()
    press(window.alarms, "Acknowledge")
    assert "Kp = 2.5, Ti = 80, SP = 35" in shown_text(window.recovery)
    window.close()
    press(dialog(window, "The plant is not restored"), "Stay")
    assert window.isVisible()

    press(window.recovery, "Restore")
    press(dialog(window, "Write to the rig?"), "Yes, write")
    wait_until_idle(window)
    assert plc.settings == ORIGINAL
    assert not window.recovery.isVisible()


def test_a_stop_restores_the_plant_though_the_log_is_locked_and_the_wait_can_be_given_up(open_window, plc):
    window = open_window(jacket(plc.url, **LONG_TRIAL))
    start_and_agree(window, plc)

    with closing(sqlite3.connect(window.session.log.path, timeout=30)) as other_program:
        other_program.execute("BEGIN IMMEDIATE")
        press(window, "Stop and restore")
        until(lambda: "waits for its log" in window.status.doing.text())
        assert plc.settings == ORIGINAL

        window.close()
        press(dialog(window, "Give up waiting for the log?"), "Give up")
        until(lambda: window.session.job is None)

    assert window.isVisible()


def test_trips_stay_on_screen_until_they_are_acknowledged(open_window, plc):
    window = open_window(jacket(plc.url, signals__PV__trip=[10, 65], **LONG_TRIAL))
    start_and_agree(window, plc)
    until(lambda: window.session.live)
    plc.stuck_at = 66
    until(lambda: "Waiting for the plant" in window.status.doing.text())
    stop(window)

    go_to(window, "Events")
    assert window.alarms.isVisible()
    assert "Trial 1 tripped" in window.alarms.text.toPlainText()
    assert any("tripped" in event.text for event in window.events.table.rows)
    go_to(window, "Run")
    assert list(window.run.convergence.points["Tripped"].getData()[0]) == [1]

    press(window.alarms, "Acknowledge")
    assert not window.alarms.isVisible()
    until(lambda: logged(window, Log.events)[-1].kind == "acknowledged")


def test_a_void_experiment_shows_its_reason_and_is_marked_on_the_trend(open_window, plc):
    window = open_window(jacket(plc.url, **LONG_TRIAL))
    start_and_agree(window, plc)
    until(lambda: window.session.live and window.run.trend.backdrops["PV"].marks)

    plc.set_holding_registers(104, low_word_first(47))  # The plant's operator moves the set-point.
    until(window.run.voids.isVisible)

    (reason,) = [event.text for event in logged(window, Log.events) if event.kind == "void"]
    assert "SP" in reason and reason in window.run.voids.text()
    assert window.run.table.texts(0)["Note"] == "1 void experiment"
    assert window.session.live is None
    wait_until_idle(window)
    assert plc.settings == ORIGINAL | {"SP": 47}
    assert [mark.remark for mark in window.run.trend.backdrops["PV"].marks] == ["void"]
    go_to(window, "Events")
    window.events.filter.setCurrentText("Void experiments")
    assert [event.text for event in window.events.table.rows] == [reason]


def test_a_link_fault_is_shown_and_outlasts_the_fault(open_window, plc):
    window = open_window(jacket(plc.url, **LONG_TRIAL))
    start_and_agree(window, plc)

    def hang_up(*_):
        raise socket.timeout  # noqa: UP041  The server then closes the connection.

    plc.get_input_registers = hang_up
    until(window.alarms.isVisible)
    del plc.get_input_registers
    until(lambda: len(plc.experiments) > 1)

    until(lambda: "Connected" in window.status.link.text())
    assert window.alarms.isVisible() and "link was lost" in window.alarms.text.toPlainText()


def test_the_log_of_a_crashed_campaign_is_watched_then_offers_restore_and_resume(open_window, plc, tmp_path):
    study, log = tmp_path / "jacket.toml", tmp_path / "crashed.sqlite"
    study.write_text(jacket(plc.url, **LONG_TRIAL).text, encoding="utf-8")
    with started("run", study, "--log", log, "--yes") as process:
        try:
            wait_until(lambda: plc.experiments)
            watcher = open_window()
            watcher.commands.files.open(log)
            until(lambda: "Another program" in watcher.status.doing.text())
            assert enabled_controls(watcher) == []
        finally:
            process.kill()
    until(watcher.recovery.isVisible)
    assert plc.settings != ORIGINAL

    window = open_window(log=log)
    assert "cut short" in shown_text(window.recovery)
    assert window.recovery.resume.text() == "Resume" and window.recovery.resume.isEnabled()
    press(window.recovery, "Restore")
    press(dialog(window, "Write to the rig?"), "Yes, write")
    wait_until_idle(window)
    assert plc.settings == ORIGINAL and not window.recovery.isVisible()


def test_a_lost_campaign_process_raises_an_alarm_and_resume_runs_the_trial_again(open_window, plc):
    window = open_window(jacket(plc.url, **LONG_TRIAL))
    start_and_agree(window, plc)

    psutil.Process(window.session.worker.pid).kill()
    until(window.recovery.isVisible)
    assert "process was lost" in window.alarms.text.toPlainText()
    press(window.recovery, "Resume")
    press(dialog(window, "Write to the rig?"), "Yes, write")
    until(lambda: len(plc.experiments) == 2)
    stop(window)

    assert plc.experiments[0] == plc.experiments[1]
    assert plc.settings == ORIGINAL


def test_apply_shows_old_and_new_and_restore_undoes_it(open_window, plc):
    window = open_window(jacket(plc.url, rig__timeout_s=5, **ENDLESS))
    start_and_agree(window, plc)
    press(window, "Pause after this trial")
    wait_until_idle(window)

    click_row(window.run.table, 0)
    window.commands.apply_selected.trigger()
    question = dialog(window, "Write to the rig?")
    assert f"Kp: 2.5 -> {plc.experiments[0]['Kp']:.7g}" in shown_text(question)
    press(question, "Yes, write")
    wait_until_idle(window)
    assert plc.settings == ORIGINAL | plc.experiments[0]
    assert "PLC's project" in shown_text(window.caution)

    go_to(window, "Result")
    press(window.result, "Restore")
    question = dialog(window, "Write to the rig?")
    plc.set_holding_registers(100, low_word_first(9))
    press(question, "Yes, write")
    question = dialog(window, "Write to the rig?")
    assert "Kp: 9 -> 2.5" in shown_text(question) and "may be another loop" in shown_text(question)
    press(question, "Yes, write")
    wait_until_idle(window)
    assert plc.settings == ORIGINAL


@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_the_plant_is_restored_when_the_command_gets_a_signal(name, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    log = tmp_path / "new.sqlite"

    def standing():
        with Log.open(log) as opened:
            return opened.state, opened.plant

    slow_trial = ["--set", "rig.speed=1", "--set", "search.strategy=best_measured"]
    with started("gui", "heater", "--log", log, "--start", *slow_trial) as process:
        try:
            wait_until(lambda: log.with_name("new.sqlite.lock").exists() and log.stat().st_size)
            wait_until(lambda: psutil.Process(process.pid).children()[0].children())
            wait_until(lambda: standing() == ("running", "changed"))
            os.kill(process.pid, getattr(signal, name))
            # The pipes close when the window and all its processes have ended.
            _, complaints = process.communicate(timeout=90)
        finally:
            process.kill()

    assert process.returncode == (-9 if name == "SIGKILL" else 0)
    assert "Traceback" not in complaints
    assert standing() == ("stopped", "restored")
