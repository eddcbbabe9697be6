"""A block that multiplies or resets its integral gets no new tuning, and no tuning is blamed for an upset."""

import time
from itertools import pairwise
from threading import Event, Thread

import pytest
from command import labtuner
from labtuner.drivers.zeromq.server import ZmqServer
from odd_blocks import OddLoop, ServedLoop
from studies import ScriptedOperator

from labtuner.campaign.campaign import Campaign
from labtuner.errors import LabtunerError, LinkError
from labtuner.log import Log
from labtuner.records import State
from labtuner.rig import make_rig
from labtuner.summary import summarise

PRESENT, BOLD = {"Kp": 0.5, "Ti": 60.0}, {"Kp": 1.5, "Ti": 25.0}
OPENPLC = {"loop__block": "openplc_pid", "loop__op_range": [0, 100]}


@pytest.fixture
def campaign_on(monkeypatch, tmp_path):
    """In the plant's own time, and with no search: the test gives the tunings."""
    opened = []
    monkeypatch.setattr(Campaign, "_assess", lambda _: None)
    monkeypatch.setattr(Campaign, "_assess_after_halt", lambda _: None)

    def make(loop, /, *tunings, react=None, **overrides):
        monkeypatch.setattr("labtuner.campaign.kind.device_of", lambda _: loop)
        operator = ScriptedOperator(react=react)
        opened.append(Campaign.create(loop.study(**overrides), tmp_path / "log.sqlite", operator))
        for tuning in tunings:
            opened[-1].run_tuning(tuning)
        return opened[-1], operator

    yield make
    for campaign in opened:
        campaign.close()


def furthest(loop):
    return max(abs(pv - 50) for pv, *_ in loop.seen)


def largest_change(loop):
    return max(abs(value / PRESENT[name] - 1) for name, value in loop.writes if name in PRESENT)


@pytest.mark.parametrize("without", [(), pytest.param(("OP",), marks=pytest.mark.long)])
@pytest.mark.parametrize(("stores", "name"), [("error", "Kp"), ("sum", "Ti")])
def test_a_block_that_multiplies_its_integral_is_found_out_harmlessly(campaign_on, stores, name, without):
    loop = OddLoop(stores)
    campaign, operator = campaign_on(loop, PRESENT, BOLD, without=without)
    assert campaign.halted and f"leapt when {name} went from" in campaign.outcome
    assert "while the loop is in manual" in campaign.outcome
    assert largest_change(loop) < 0.051 and furthest(loop) < 5
    assert "changes Kp and Ti a little" in operator.questions[0]
    assert loop.values.items() >= (PRESENT | {"SP": 50}).items()

    writes = len(loop.writes)
    campaign.run_tuning(BOLD)
    with pytest.raises(LabtunerError, match="no further tuning"):
        campaign.apply(1)
    assert campaign.halted and len(loop.writes) == writes


@pytest.mark.parametrize("stores", ["error", "sum"])
@pytest.mark.long
def test_settings_that_the_plc_rounds_are_changed_by_one_count_and_only_once(campaign_on, stores):
    loop = OddLoop(stores, held={"Kp": 0.5, "Ti": 3.0}, lag_s=3, dead_time_s=0.3)
    write, steps = loop.write, {"Kp": 10, "Ti": 1}
    loop.write = lambda values: write(
        {n: int(v * steps[n]) / steps[n] if n in steps else v for n, v in values.items()}
    )
    campaign, _ = campaign_on(loop, loop.held, {"Kp": 1.8, "Ti": 1.0})
    assert "OP leapt when" in campaign.outcome and furthest(loop) < 6
    assert max(kp / ti for kp, ti in loop.tunings()) < 1.25 * 0.5 / 3


def test_a_leap_that_no_test_has_shown_is_stopped_at_the_write(campaign_on):
    loop = OddLoop("error")
    campaign, _ = campaign_on(loop, PRESENT, BOLD, loop__bumpless=True)
    assert campaign.halted and "to 100 when the trial's tuning was written" in campaign.outcome
    assert sum(op == 100 for _, op, *_ in loop.seen) == 1 and loop.values["Kp"] == 0.5


def test_a_leap_while_the_tuning_is_read_back_is_undone_and_not_repeated(tmp_path, monkeypatch):
    monkeypatch.setattr(Campaign, "_assess_after_halt", lambda _: None)
    with ServedLoop(OddLoop("error"), speed=1) as plc:
        study = plc.study(loop__bumpless=True, loop__period_s=5)
        with Campaign.create(study, tmp_path / "log.sqlite", ScriptedOperator()) as campaign:
            campaign.run_tuning(BOLD)
    assert campaign.halted and "when the trial's tuning was written" in campaign.outcome
    assert [value for name, value in plc.loop.writes if name == "Kp"] == [1.5, 0.5]


def test_without_an_op_tag_a_reset_integral_shows_as_a_trip_on_the_wrong_side(campaign_on):
    campaign, _ = campaign_on(OddLoop(resets_on=("SP",)), PRESENT, without=("OP",))
    assert campaign.halted and "on the wrong side" in campaign.outcome and "loop.bump" in campaign.outcome
    assert campaign.log.trial(1).excluded


def test_a_block_that_resets_its_integral_at_any_tuning_gets_only_one(campaign_on):
    loop = OddLoop(resets_on=("Kp", "Ti"))
    campaign, _ = campaign_on(loop, PRESENT, BOLD)
    assert "leapt when Kp" in campaign.outcome
    assert len(loop.tunings()) == 2


@pytest.mark.parametrize("without", [(), pytest.param(("OP",), marks=pytest.mark.long)])
@pytest.mark.parametrize("noise", [0, 0.2])
def test_a_sound_block_is_tested_once_and_then_tuned(campaign_on, noise, without):
    loop = OddLoop(noise=noise)
    campaign, operator = campaign_on(loop, PRESENT, BOLD, BOLD | {"Ti": 30}, without=without)
    assert [trial.status for trial in campaign.log.trials()] == ["completed"] * 3
    assert operator.events("retune_test") == ["The block took small changes of tuning without a leap."]
    assert {write.name for write in campaign.log.writes() if write.reason == "retune test"} == {"Kp", "Ti"}


@pytest.mark.long
def test_a_study_written_by_hand_tests_its_block_too(tmp_path):
    by_hand = {
        "loop": None,
        "controller": {"kind": "pid", "runs_in": "plc"},
        "experiment": {"sample_time_s": 1, "steps": 120, "setpoints": {"SP": [[0, 55]]}},
        "signals": {
            "PV": {"range": [0, 100]},
            "SP": {"range": [0, 100]},
            "OP": {"range": [0, 100], "input": True},
        },
        "parameters": {"Kp": {"low": 0.1, "high": 5}, "Ti": {"low": 5, "high": 500}},
        "objective": {"minimize": "iae(SP, PV)"},
    }
    with ServedLoop(OddLoop("error"), speed=40) as plc:
        with Campaign.create(plc.study(**by_hand), tmp_path / "log.sqlite", ScriptedOperator()) as campaign:
            campaign.run_tuning(BOLD)
        assert "OP leapt when Kp" in campaign.outcome and largest_change(plc.loop) < 0.051


def test_bounds_that_leave_no_small_change_are_kept_and_the_doubt_is_told(campaign_on):
    loop = OddLoop()
    bounds = {"parameters__Kp": {"low": 1, "high": 2}, "parameters__Ti": {"low": 10, "high": 30}}
    _, operator = campaign_on(loop, BOLD, **bounds)
    assert "It is not known whether the output leaps" in operator.events("retune_test")[0]
    assert set(loop.tunings()) == {(0.5, 60), (1.5, 25)}


def test_a_preset_that_is_known_to_leap_is_stepped_but_never_retuned(campaign_on):
    loop = OddLoop("error")
    campaign, operator = campaign_on(loop, PRESENT, BOLD, **OPENPLC)
    assert campaign.halted and "'openplc_pid' makes its output leap" in campaign.outcome
    assert "Kp: left as it is" in operator.questions[0]
    assert (loop.tunings(), len(campaign.log.trials())) == ([(0.5, 60)], 1)

    loop.stores, loop.integral = "output", loop.values["OP"]
    campaign.revise({"loop.bumpless": True})
    campaign.run_tuning(BOLD)
    assert loop.tunings() == [(0.5, 60), (1.5, 25)] and not campaign.halted


@pytest.mark.parametrize(
    ("kind", "lands_at"), [({"resets_on": ("SP",)}, "2."), ({"on_off_beyond": 3}, "100")]
)
def test_a_leap_at_a_new_set_point_ends_the_campaign_at_once(campaign_on, kind, lands_at):
    setpoints = []
    loop = OddLoop(**kind, at_scan=lambda loop: setpoints.append(loop.values["SP"]))
    campaign, _ = campaign_on(loop, PRESENT)
    assert campaign.halted and f"OP leapt from 40 to {lands_at}" in campaign.outcome
    assert 1 <= sum(setpoint != 50 for setpoint in setpoints) <= 2, "scans, until the set-point is back"
    assert loop.values["SP"] == 50
    campaign.run_tuning(PRESENT)
    assert campaign.halted and len(campaign.log.trials()) == 1


def test_a_gain_in_the_wrong_unit_is_no_leap(campaign_on):
    loop = OddLoop(held={"Kp": 20.0, "Ti": 60.0}, gain=0.2)
    campaign, _ = campaign_on(loop, loop.held, loop__gain_unit="band")
    assert campaign.log.trial(1).status == "completed" and max(op for _, op, *_ in loop.seen) == 100


@pytest.mark.parametrize("from_s", [0.5, 6.0, 15.0])
@pytest.mark.parametrize("moved_by", [-3, pytest.param(0, marks=pytest.mark.long)])
def test_one_second_in_manual_without_a_mode_tag_is_void(campaign_on, waits_on, from_s, moved_by):
    def switch(loop):
        was, loop.values["mode"] = loop.values["mode"], not from_s <= loop.time_s < from_s + 1
        loop.values["OP"] += moved_by * (was and not loop.values["mode"]) * (from_s > 10)

    loop = OddLoop(lag_s=20, dead_time_s=3, at_scan=switch, held=BOLD)
    waits = waits_on(loop)
    campaign, operator = campaign_on(loop, BOLD)
    (void,) = operator.events("void")
    assert waits[0] == "the loop was in manual"
    assert "is the loop in automatic?" in void
    assert campaign.log.trial(1).status == "completed"


def test_a_dead_band_that_the_study_does_not_state_is_not_manual(campaign_on):
    _, operator = campaign_on(OddLoop(dead_band=0.5, noise=0.1, held=BOLD), BOLD)
    assert operator.events("void") == []


@pytest.fixture
def waits_on(monkeypatch):
    """Lets the plant's time pass while the campaign waits for it. Returns the reasons for waiting."""

    def on(loop):
        def wait(_, reason, *__):
            reasons.append(reason)
            loop.advance(5)

        reasons = []
        monkeypatch.setattr("labtuner.campaign.readiness.Readiness._wait", wait)
        return reasons

    return on


def test_one_second_in_manual_with_a_mode_tag_is_one_void_experiment(campaign_on, waits_on):
    loop = OddLoop(at_scan=lambda loop: loop.values.update(mode=not 10 <= loop.time_s < 11))
    waits = waits_on(loop)
    campaign, operator = campaign_on(loop, PRESENT, rig__mode="mode")
    assert len(operator.events("void")) == 1 and "mode reads 0" in waits[0]
    assert campaign.log.trial(1).status == "completed"


def test_after_a_restart_the_tuning_is_run_again_on_a_plant_that_has_settled(campaign_on, waits_on):
    def restart(loop):
        if loop.values["Kp"] == 1.5 and loop.values["SP"] == 55 and loop.values["PV"] > 52 and not restarts:
            restarts.append(loop.time_s)
            loop.integral = 0.0

    def upset_shows(update):
        if getattr(update, "kind", "") == "void":
            loop.advance(30)

    restarts, loop = [], OddLoop(at_scan=restart)
    waits = waits_on(loop)
    campaign, operator = campaign_on(loop, PRESENT, BOLD, react=upset_shows)
    (void,) = operator.events("void")
    assert "did the PLC restart" in void
    assert "outside its trip limits" in waits[0] and "settle" in waits[-1]
    trial = campaign.log.trial(2)
    assert trial.status == "completed" and abs(trial.traces[0].columns["PV"][0] - 50) < 3


@pytest.mark.parametrize("kind", [{"highest_sp": 53}, {"sp_rate": 0.5}])
def test_a_set_point_that_reads_back_limited_or_ramping_is_logged_as_it_reads(campaign_on, kind):
    loop = OddLoop(held=BOLD, **kind)
    campaign, operator = campaign_on(loop, BOLD, rig__read_back_s=0.001)
    assert operator.events("void") == []
    setpoints = campaign.log.traces(1)[0].columns["SP"]
    assert setpoints.max() == min(loop.highest_sp, 55) and setpoints[-1] == 50
    assert max(abs(b - a) for a, b in pairwise(setpoints)) < 3.1


@pytest.mark.long
def test_over_modbus_the_command_ends_with_status_1_and_a_tuning_to_enter_by_hand(tmp_path):
    with ServedLoop(OddLoop("error"), speed=20) as plc:
        (tmp_path / "a.toml").write_text(plc.study().text, encoding="utf-8")
        first = labtuner("run", tmp_path / "a.toml", "--log", tmp_path / "a.sqlite", "--yes")
        tunings = plc.loop.tunings()
        again = labtuner("resume", tmp_path / "a.sqlite", "--yes")
        assert plc.loop.tunings() == tunings and len(tunings) == 2 and furthest(plc.loop) < 5
    assert (first.returncode, again.returncode) == (1, 1)
    assert "OP leapt when Kp" in first.stdout and "not yet run" in first.stdout
    with Log.open(tmp_path / "a.sqlite") as log:
        summary = summarise(log)
    assert (summary.state, summary.plant) == (State.STOPPED, "restored") and "leapt" in summary.fault


def test_the_block_is_tested_through_a_zeromq_server_too(campaign_on, monkeypatch):
    loop, stop = OddLoop("error"), Event()
    monkeypatch.setattr("labtuner.campaign.kind.device_of", lambda _: loop)
    server = ZmqServer(loop.study(), make_rig(loop.study()), "zmq://127.0.0.1:0")
    thread = Thread(target=server.serve, args=(stop,))
    thread.start()
    try:
        remote = {"rig__driver": "zmq", "rig__url": server.url, "safety__watchdog_s": 30}
        campaign, _ = campaign_on(loop, BOLD, **remote)
    finally:
        stop.set()
        thread.join()
    assert "OP leapt when Kp" in campaign.outcome and largest_change(loop) < 0.051


def test_a_set_point_entered_while_the_link_to_a_loop_is_down_is_not_overwritten(campaign_on):
    loop = OddLoop()
    read = loop.read

    def read_then_lose_the_link(names):
        if loop.values["SP"] == 55 and not outages:
            outages.append(loop.write({"SP": 42}))
            time.sleep(0.3)
            raise LinkError("no answer")
        return read(names)

    outages, loop.read = [], read_then_lose_the_link
    campaign, _ = campaign_on(loop, PRESENT, safety__retry_s=0)
    assert loop.values["SP"] == 42 and campaign.halted
