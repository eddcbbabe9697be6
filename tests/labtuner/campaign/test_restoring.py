"""Restoring comes first and does not give up. Each case is judged by what the PLC holds."""

import sqlite3
import threading
import time

import pytest
from bench_plc import ORIGINAL
from command import labtuner, wait_until
from modbus_faults import Proxy
from studies import ScriptedOperator, finishes, quick_study

from labtuner.campaign import status
from labtuner.campaign.campaign import Campaign
from labtuner.campaign.operator import Samples
from labtuner.errors import RigError
from labtuner.records import LogEvent, State
from labtuner.summary import summarise


def is_event(update, kind):
    return isinstance(update, LogEvent) and update.kind == kind


def test_by_default_restoring_is_tried_for_ten_minutes_and_a_stated_time_holds(plc):
    assert plc.study(safety__retry_s=None).safety.restore_retry_s >= 600
    assert plc.study(safety__retry_s=2).safety.restore_retry_s == 2


@pytest.mark.parametrize(
    ("plc", "fault"),
    [("modbus", "outage"), ("modbus", "refusal"), ("s7", "refusal"), ("s7", "outage")],
    indirect=["plc"],
)
def test_restoring_goes_on_through_a_fault_and_a_stop(plc, open_campaign, fault):
    def begin():
        if fault == "outage":
            proxy.fault = lambda request: "lose request"
        else:
            plc.takes = lambda name, value: False

    def end():
        proxy.fault, plc.takes = lambda request: None, lambda name, value: True

    def react(campaign, update):
        if isinstance(update, Samples) and not struck:
            struck.append(begin())
        if is_event(update, "restoring"):
            campaign.stop()
            campaign.stop()
            threading.Timer(1.5, end).start()

    struck = []
    with Proxy(plc.url) as proxy:
        hasty = {"rig__timeout_s": 0.2, "rig__read_back_s": 0.2, "rig__speed": 20}
        campaign, operator = open_campaign(react=react, rig__url=proxy.url, safety__retry_s=None, **hasty)
        assert campaign.run() == State.STOPPED
    (alarm,) = operator.events("restoring")
    assert "for 10 min" in alarm and "Kp = 1.5, Ti = 600, SP = 35" in alarm
    assert (plc.settings, campaign.log.plant) == (ORIGINAL, "restored")


def test_the_operator_can_give_up(plc, open_campaign):
    plc.takes = lambda name, value: value != 600
    campaign, _ = open_campaign(
        react=lambda campaign, update: is_event(update, "restoring") and campaign.give_up(),
        safety__retry_s=None,
        rig__read_back_s=0.1,
    )
    with pytest.raises(RigError, match="NOT RESTORED"):
        campaign.run()
    assert (campaign.log.plant, campaign.log.trial(1).status) == ("restore_failed", "completed")


@pytest.mark.parametrize("ending", ["end", "trip", "stop"])
@pytest.mark.parametrize("lock", ["BEGIN", "BEGIN EXCLUSIVE"])
def test_a_locked_log_delays_no_restore_and_loses_nothing(
    plc, open_campaign, tmp_path, monkeypatch, ending, lock
):
    monkeypatch.setattr(status, "_QUIET_WAIT_S", 0.5)
    locked, seen = [], []
    rising = iter(range(45, 999, 8))
    if ending == "trip":
        plc.sensor = lambda level: next(rising) if plc["SP"] == 60 else level

    def react(campaign, update):
        if isinstance(update, Samples) and not locked:
            locked.append(sqlite3.connect(tmp_path / "log.sqlite", isolation_level=None, timeout=60))
            locked[0].execute(lock)
            locked[0].execute("SELECT * FROM trials").fetchall()
            if ending == "stop":
                campaign.stop()
        if is_event(update, "log_locked"):
            seen.append(plc.settings)
            locked[0].close()

    campaign, _ = open_campaign(react=react, rig__speed=20)
    campaign.run()
    assert seen == [ORIGINAL]
    trial = campaign.log.trial(1)
    expected = {"end": ("completed", [13]), "trip": ("tripped", [7]), "stop": ("interrupted", [])}[ending]
    assert (trial.status, [len(trace) for trace in trial.traces]) == expected
    assert campaign.log.plant == "restored"


def test_a_connection_closed_while_the_question_is_open_is_opened_again(plc, open_campaign):
    with Proxy(plc.url) as proxy:
        campaign, operator = open_campaign(rig__url=proxy.url)
        operator.confirm = lambda question: proxy.connections[-1].shutdown(2) or True
        campaign.run()
    assert (campaign.log.trial(1).status, plc.settings) == ("completed", ORIGINAL)


def test_the_question_says_how_often_each_value_is_written(plc, open_campaign):
    campaign, operator = open_campaign(trials=2, search__budget=2)
    operator.react = lambda update: finishes(update, 2) and (campaign.stop(), campaign.stop())
    campaign.run()
    names = [name for name, _ in plc.writes]
    expected = f"each parameter about {names.count('Kp')} times, SP about {names.count('SP')} times"
    assert expected in operator.questions[0]


def test_after_a_stop_the_recommendation_has_seen_the_last_trial(tmp_path):
    study = quick_study(search__budget=9, constraints__temperature__high=159)
    operator = ScriptedOperator(react=lambda update: finishes(update, 3) and campaign.stop())
    with Campaign.create(study, tmp_path / "log.sqlite", operator) as campaign:
        assert campaign.run() == State.STOPPED
        best = max(campaign.log.trials(), key=lambda trial: trial.score.objective)
        assert campaign.log.advice_is_current()
        assert summarise(campaign.log).recommended.trial == best.number


@pytest.mark.parametrize("watches", [True, False])
def test_a_watchdog_is_unverified_until_the_test_proves_it(plc, tmp_path, monkeypatch, watches):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    text = plc.text.replace(
        "[rig.tags]", 'heartbeat = "beat"\n[rig.tags]\nbeat = { address = 200, type = "int16" }'
    )
    (tmp_path / "study.toml").write_text(text + "watchdog_s = 2\n", "utf-8")
    beats, take = [], plc.set_holding_registers
    plc.set_holding_registers = lambda at, *rest: beats.append(time.monotonic()) or take(at, *rest)

    def watchdog():
        wait_until(lambda: beats and time.monotonic() - beats[-1] > 2)
        for name, value in ORIGINAL.items():
            plc[name] = value

    if watches:
        threading.Thread(target=watchdog, daemon=True).start()
    tested = labtuner("check", "study.toml", "--test-watchdog", "--yes")
    assert tested.returncode == (0 if watches else 1), tested.stderr
    assert ("The watchdog put back Kp, SP" if watches else "DID NOT RESTORE") in tested.stdout
    assert ("UNVERIFIED" in labtuner("check", "study.toml").stdout) != watches
    assert (plc.settings, list(tmp_path.glob("*.sqlite"))) == (ORIGINAL, [])
