"""A loop whose set-point comes from a master is recognised, and nothing else is taken for one."""

import itertools
import math
import random

import numpy as np
import pytest
from field_blocks import FieldLoop
from planned_trials import run_planned
from studies import ScriptedOperator
from watched_loops import WatchedPlc, cascade

from labtuner.campaign import supervisor
from labtuner.campaign.campaign import Campaign
from labtuner.campaign.kind import tags_rig
from labtuner.errors import RigError, VoidError
from labtuner.records import State
from labtuner.scoring import wandering as looking
from labtuner.study import load_study, parse_study

STUDY = load_study("loop", {"rig.read_back_s": 0.3, "rig.speed": "max"}, "modbus://127.0.0.1:5020")


class Slave(FieldLoop):
    """`master` gives the set-point from the time. It is written to the tag, or else used in its place."""

    simulated = False

    def __init__(self, master, overwrites, **options):
        super().__init__(
            held={"Kp": 2.0, "Ti": 8.0, "Td": 0.0}, lags_s=(4.0, 1.0), dead_time_s=0.4, gain=1, **options
        )
        self.master, self.overwrites, self.written = master, overwrites, []

    def write(self, values):
        self.written += [values["SP"]] if "SP" in values else []
        super().write(values)

    def _working_setpoint(self):
        wanted = self.master(self._now_s, self.values["SP"])
        self.values |= {"SP": wanted} if self.overwrites else {}
        return wanted


class Restless(Slave):
    """Its master goes on between experiments too, once the tag has been read so many times."""

    def __init__(self, calm_readings):
        super().__init__(lambda _, setpoint: setpoint, True)
        self._readings, self._noise = itertools.count(-calm_readings), random.Random(0)

    def read(self, names):
        if next(self._readings) >= 0:
            self.values["SP"] = self._noise.gauss(50, 0.1)
        return super().read(names)


def campaign_on(plc, path, monkeypatch, study=STUDY):
    monkeypatch.setattr(supervisor, "_checked_rig", lambda study, *_: tags_rig(study, plc))
    with Campaign.create(study, path / "slave.sqlite", ScriptedOperator()) as campaign:
        try:
            campaign.run()
        except RigError as error:
            return State.FAILED, str(error)
        return campaign.state, campaign.outcome


@pytest.mark.parametrize(
    ("plc", "seen"),
    [
        (Slave(lambda *_: 50.0, True), "SP was back at 50 after each write, of 55 and then 45"),
        (Slave(lambda *_: 50.0, False), "SP was stepped to 55 and then 45, but OP did not answer"),
        (Slave(lambda t, _: 50 + 0.8 * math.sin(max(t - 2, 0) / 2), False), "but OP did not answer"),
    ],
)
def test_a_step_that_is_undone_or_ignored_both_ways_pauses_with_the_keys_to_write(
    plc, seen, tmp_path, monkeypatch
):
    state, outcome = campaign_on(plc, tmp_path, monkeypatch)
    assert state == State.PAUSED
    assert seen in outcome
    assert 'rename [loop] to [loops.inner], give it master = "outer"' in outcome
    assert [each for each in plc.written if each != 50] == [55, 45]
    assert plc.values["SP"] == 50


@pytest.mark.parametrize("calm_readings", [0, 4, 60])
def test_a_set_point_that_wanders_is_never_written(calm_readings, tmp_path, monkeypatch):
    plc = Restless(calm_readings)
    _, outcome = campaign_on(plc, tmp_path, monkeypatch)
    assert "SP keeps moving by itself" in outcome
    assert "add the master" in outcome
    assert "restart" not in outcome
    assert not plc.written


def test_a_restore_leaves_a_wandering_set_point_to_its_master():
    plc = Restless(0)
    rig = tags_rig(STUDY, plc)
    assert rig.restore({"Kp": 1.0, "Ti": 8.0, "Td": 0.0, "SP": 49.0}) == {"Kp": 1, "Ti": 8, "Td": 0}
    assert plc.written == [49]


@pytest.mark.parametrize(
    "plc",
    [
        Slave(lambda _, setpoint: min(setpoint, 50.0), True),
        Slave(lambda _, setpoint: min(setpoint, 50.0), False),
        Slave(lambda t, setpoint: 50 + np.clip(setpoint - 50, -0.02 * t, 0.02 * t), False),
        Slave(lambda _, setpoint: setpoint, False, kp_unit=0.02, ti_unit_s=60),
    ],
    ids=["limit on the tag", "limit in the block", "slow ramp", "other units"],
)
def test_a_limit_a_ramp_or_a_weak_block_is_no_master(plc):
    trace, trip, _ = run_planned(STUDY, tags=plc)
    assert not trip
    assert np.ptp(trace.columns["PV"]) > 0.3


def test_a_ramp_of_the_tag_that_is_slow_to_show_is_waited_for():
    def ramp(_, setpoint):
        return setpoint + np.clip([50, *plc.written][-1] - setpoint, -0.004, 0.004)

    plc = Slave(ramp, True)
    plc.write = lambda values: plc.written.append(values["SP"])
    assert not run_planned(STUDY, tags=plc)[1]
    assert plc.written[:2] == [55, 50]


def test_an_operator_who_takes_the_step_back_is_no_master():
    plc = Slave(lambda t, setpoint: 50.0 if 6.9 < t < 7.1 else setpoint, True, kp_unit=0.1)
    with pytest.raises(VoidError, match="someone else moved SP from 55 to 50"):
        run_planned(STUDY, tags=plc)


@pytest.mark.parametrize(
    ("course", "wanders"),
    [
        (lambda t: 60.0, False),
        (lambda t: 60.0 if 0.5 < t < 2 else 58.0, False),
        (lambda t: 50 + 0.2 * t, False),
        (lambda t: 50 + min(t, 11), False),
        (lambda t: 60 - 10 * math.exp(-t / 5), False),
        (lambda t: 50 + math.sin(t / 4), True),
        (lambda t: 50 + 0.1 * math.sin(7 * int(t)), True),
    ],
    ids=["an entry", "and its correction", "ramp", "ramp that ends", "filter", "slow master", "slow scan"],
)
def test_only_a_master_wanders(course, wanders, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(looking, "now_s", lambda: clock[0])
    monkeypatch.setattr(looking, "sleep", lambda seconds: clock.append(clock.pop() + seconds))
    assert bool(looking.wandering(lambda: {"SP": course(clock[0])}, ["SP"])) == wanders


def test_among_several_loops_the_master_whose_output_it_copies_is_named(tmp_path, monkeypatch):
    plc = WatchedPlc(cascade())
    study = parse_study(cascade().text.replace('master = "reactor"', "step = 3"), tmp_path, "forgot")
    state, outcome = campaign_on(plc, tmp_path, monkeypatch, study)
    assert state == State.PAUSED
    assert 'add the master to the study: give [loops.jacket] master = "reactor".' in outcome
    assert not any("jacket_SP" in each for each in plc.requests)
