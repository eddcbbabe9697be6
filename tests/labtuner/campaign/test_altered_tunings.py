"""Whole campaigns on PLCs that clamp, truncate or refuse a setting."""

import json
import math
import threading
from contextlib import closing

import pytest
from command import labtuner
from labtuner.sim.loop_plc import LoopPlc
from loops import loop_study, true_peak
from studies import ScriptedOperator

from labtuner.campaign.campaign import Campaign
from labtuner.campaign.kind import tags_rig
from labtuner.campaign.operator import Samples
from labtuner.cli.terminal.summary import summary_text
from labtuner.errors import RigError, VoidError
from labtuner.experiment.guarded_tags import GuardedTags
from labtuner.experiment.tags_rig import device_of
from labtuner.files.exports import export
from labtuner.log import LogWriter
from labtuner.loops.search.tuning_range import gentle_to_fast
from labtuner.records import State
from labtuner.rig import make_rig
from labtuner.summary import summarise

MINUTES = {"loop__integral_unit": "min", "loop__derivative_unit": "min", "rig__initial__Ti": 2}
PI = {"rig__tags__Td": None, "rig__initial__Td": None}


class LimitingPlc(LoopPlc):
    """`rules` give, by name, what it makes of a new value and the old one. `ran` has each scan's tuning."""

    def __init__(self, study, rules):
        self.rules, self.ran = rules, set()
        super().__init__(study)

    def write(self, values):
        old = self.read(list(self.rules))
        super().write({n: self.rules[n](v, old[n]) if n in old else v for n, v in values.items()})

    def advance(self, seconds):
        self.ran.add(tuple(self.read(["Kp", "Ti"]).values()))
        super().advance(seconds)


def campaign_on(path, rules, **overrides):
    study = loop_study(rig__read_back_s=0.01, **overrides)
    plc, operator = LimitingPlc(study, rules), ScriptedOperator()
    return (
        Campaign(LogWriter.create(path / "log.sqlite", study), operator, tags_rig(study, plc)),
        plc,
        operator,
    )


def in_seconds(tuning, overrides):
    unit_s = 60 if "loop__integral_unit" in overrides else 1
    return {name: value * (1 if name == "Kp" else unit_s) for name, value in tuning.items()}


def whole(new, old):
    return math.trunc(new)


@pytest.mark.long
def test_a_ti_that_becomes_0_is_never_run_and_the_result_says_why(tmp_path):
    rules = {"Ti": whole, "Kp": lambda new, old: min(new, 1.1)}
    campaign, plc, operator = campaign_on(tmp_path, rules, **MINUTES, **PI)
    with campaign:
        assert campaign.run() == State.FINISHED
        log = campaign.log
        assert plc.ran == {(0.5, 2), (1.1, 1)} and log.budget_used() == 2
        assert "Ti reads 0 instead of 0." in operator.events("setting_limit")[0]
        export(log, tmp_path / "report.html")
        shown = json.loads(labtuner("show", log.path, "--json").stdout)["loop"]["findings"][0]["text"]
        for text in (summary_text(log), (tmp_path / "report.html").read_text("utf-8"), shown):
            assert "clamps Kp to at most 1.1" in text and "Ti to steps of 1" in text

        offered = [each.tuning for each in gentle_to_fast(log.study, summarise(log).loop)]
        assert len(offered) > 1 and all(each["Kp"] <= 1.1 and each["Ti"] % 1 == 0 for each in offered)

        campaign.run_tuning({"Kp": 1.0, "Ti": 0.5})
        assert "Enter values that the PLC can hold" in campaign.outcome and len(plc.ran) == 2
        campaign.apply()
        assert plc.read(["Kp", "Ti"]) == {"Kp": 1.1, "Ti": 1}


CASES = {
    "upper clamp": ({"Kp": lambda new, old: min(new, 1.2)}, {}, {"Kp": 1.2}),
    "lower clamp": ({"Ti": lambda new, old: max(new, 45)}, {}, {"Ti": 45}),
    "clamp at the present value": ({"Kp": lambda new, old: min(new, 0.5)}, {}, {"Kp": 0.5}),
    "old value kept": ({"Kp": lambda new, old: new if new <= 1 else old}, {}, {"Kp": 1}),
    "no derivative": ({"Td": lambda new, old: 0}, {}, {"Td": 0}),
    "negative gain": ({"Kp": lambda new, old: max(new, -1)}, {"rig__initial__Kp": -0.5}, {"Kp": -1}),
    "whole minutes": ({"Ti": whole, "Td": whole}, MINUTES, {"Ti": 1, "Td": 0}),
    "tenths": (dict.fromkeys(("Kp", "Ti", "Td"), lambda new, old: round(new, 1)), MINUTES, {}),
    "all whole": (dict.fromkeys(("Kp", "Ti", "Td"), whole), {"rig__initial__Kp": 1}, {}),
}


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_a_loop_is_tuned_within_what_its_plc_holds(case, tmp_path):
    rules, overrides, expected = CASES[case]
    campaign, _, _ = campaign_on(tmp_path, rules, **overrides)
    with campaign:
        assert campaign.run() == State.FINISHED
        summary, trials = summarise(campaign.log), campaign.log.trials()
    assert all(trial.finished for trial in trials)
    assert len({tuple(trial.tuning.values()) for trial in trials}) >= len(trials) - 1
    assert expected.items() <= summary.recommended.tuning.items() and summary.recommended.trial > 1
    assert summary.budget_used <= 4 and "setting_limit" in [each.kind for each in summary.loop.findings]
    for trial in trials:
        tuning = in_seconds(trial.tuning, overrides)
        assert true_peak(loop_study(), tuning | {"Kp": abs(tuning["Kp"])}) < 1.7


@pytest.mark.long
def test_a_program_that_overwrites_the_tuning_pauses_and_leaves_no_limit_behind(tmp_path):
    campaign, plc, _ = campaign_on(tmp_path, dict.fromkeys(("Kp", "Ti"), lambda new, old: old), **PI)
    with campaign:
        assert campaign.run() == State.PAUSED and "did not take the tuning" in campaign.outcome
        plc.rules = {}
        assert campaign.run() == State.FINISHED
        summary = summarise(campaign.log)
    assert true_peak(loop_study(), summary.recommended.tuning) > 1.5 and summary.loop.findings == []


def clamp_later(plc, delay_s):
    def takes(name, value):
        if name == "Kp" and value > 2:
            threading.Timer(delay_s, plc.__setitem__, ("Kp", 2.0)).start()
        return True

    plc.takes = takes


@pytest.fixture
def loop_rig(plc):
    tags = {name: tag.model_dump(exclude_unset=True) for name, tag in plc.study().rig.tags.items()}
    keys = {"driver": "tags", "url": plc.url, "tags": tags, "read_back_s": 60}
    with closing(make_rig(loop_study(rig=keys, loop__period_s=30))) as rig:
        rig.connect()
        yield rig


def test_a_clamp_that_acts_a_scan_after_the_write_is_read_back(plc, loop_rig):
    clamp_later(plc, 0.2)
    assert loop_rig.write({"Kp": 3.0, "Ti": 50.0}) == {"Kp": 2, "Ti": 50}


def test_a_loop_that_leaves_its_band_on_half_a_tuning_is_not_left_to_wait_for_the_rest(plc, loop_rig):
    plc.takes = lambda name, value: name != "Kp"
    plc.sensor = lambda level: level + 20 * (plc["Ti"] == 50)
    with pytest.raises(VoidError, match=r"Kp reads 1\.5 instead of 3"):
        loop_rig.write({"Kp": 3.0, "Ti": 50.0})


def test_a_clamp_that_comes_later_than_expected_is_waited_for_the_next_time(plc):
    study, tuning = plc.study(rig__read_back_s=60), {"Kp": 3.0, "Ti": 50.0}
    tags = GuardedTags(study, device_of(study))
    tags.device.open()
    assert tags.write_tuning(tuning) == tuning
    threading.Event().wait(1)
    plc["Kp"] = 2.0
    with pytest.raises(VoidError):
        tags.require_unchanged(tuning)
    plc["Kp"] = 1.5
    clamp_later(plc, 0.1)
    assert tags.write_tuning(tuning) == {"Kp": 2, "Ti": 50}
    tags.device.close()


def test_a_study_that_is_written_by_hand_is_told_of_a_clamp(plc, open_campaign):
    plc.takes = lambda name, value: name != "Kp" or plc.__setitem__("Kp", min(value, 1.75))
    campaign, operator = open_campaign(trials=9, parameters__Kp={"low": 1.7, "high": 20}, search__budget=2)
    campaign.run()
    (warning,) = operator.events("setting_limit")
    assert "clamps Kp to at most 1.75" in warning
    assert "clamps Kp to at most 1.75" in summarise(campaign.log).verdict


def test_a_study_that_is_written_by_hand_never_runs_what_the_plc_puts_out_of_bounds(plc, open_campaign):
    plc.takes = lambda name, value: name != "Ti" or plc.__setitem__("Ti", value // 600 * 600)
    campaign, operator = open_campaign()
    with pytest.raises(RigError, match=r"Ti reads 0 instead of .* state what it can hold"):
        campaign.run()
    assert plc["Ti"] == 600 and not any(isinstance(each, Samples) for each in operator.updates)


def test_a_study_that_is_written_by_hand_is_warned_of_a_gain_of_0(plc, open_campaign):
    plc["Kp"] = 0.0
    campaign, operator = open_campaign(agrees=False, parameters__Kp={"low": 0.5, "high": 20})
    campaign.run()
    assert "WARNING: Kp is 0, and with Kp = 0 the block cannot move" in operator.questions[0]


def test_a_present_gain_of_0_gets_no_trial_in_a_study_that_is_written_by_hand(plc, open_campaign):
    plc["Kp"] = 0.0
    campaign, operator = open_campaign(search__strategy="bo")
    campaign.run()
    assert "cannot move its output." in operator.events("present")[0]
    assert campaign.log.trial(1).tuning["Kp"] >= 1 and operator.events("void") == []
