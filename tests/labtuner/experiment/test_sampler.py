"""Whatever a controller does, trips and the safe inputs act, and the heartbeat stops with the checks."""

import time
from contextlib import contextmanager, nullcontext
from threading import Event

import pytest
from bench_heater import BenchHeater
from command import wait_until
from studies import quick_study

from labtuner.campaign.repeat.simulation import Simulator
from labtuner.controllers.pid import Pid
from labtuner.errors import VoidError
from labtuner.experiment.operating_loop import Setpoints
from labtuner.rig import Run, make_rig

PI = {"Kp": 2.0, "Ti": 5.0}


@pytest.fixture
def heater():
    with BenchHeater() as plant:
        yield plant


@pytest.fixture
def stalled(monkeypatch):
    """The built-in PID stands for a solver, whose third step lasts until `release` is set."""
    stalled, step, calls = Event(), Pid.step, []
    stalled.release = Event()

    def slow_step(self, measured):
        calls.append(measured)
        if len(calls) == 3:
            stalled.set()
            stalled.release.wait(100)
        return step(self, measured)

    monkeypatch.setattr(Pid, "step", slow_step)
    yield stalled
    stalled.release.set()


@contextmanager
def running(study, operates=False):
    rig = make_rig(study)
    try:
        rig.connect()
        rig.claim()
        rig.write(PI)
        rig.operate(Run("a", 0), Setpoints(study, {"SP": 50})) if operates else rig.start(Run("a", 0))
        yield rig
    finally:
        rig.close()


def ending(rig):
    samples = []
    while (progress := rig.poll(0.1)).phase not in ("completed", "tripped"):
        samples += progress.samples
    return samples + progress.samples, progress.trip


@pytest.mark.parametrize("operates", [False, True])
def test_a_limit_trips_while_the_controller_is_still_computing(heater, stalled, operates):
    heater.sensor = lambda level: 91.0 if stalled.is_set() else level
    with running(heater.study(rig__speed=4), operates) as rig:
        samples, trip = ending(rig)
    assert trip.startswith("PV reached 91 °C") and trip.endswith("while the controller was still computing")
    assert [(each.values["PV"] > 90, each.values["OP"] > 0) for each in samples[-2:]] == [
        (False, True),
        (True, False),
    ]
    assert (heater["OP"], heater["SP"]) == (0, 40)


@pytest.mark.parametrize("operates", [False, True])
def test_a_step_that_misses_its_deadline_makes_the_inputs_safe_and_its_answer_is_dropped(
    heater, stalled, operates
):
    with running(heater.study(), operates) as rig:
        samples, trip = ending(rig)
        assert trip == "pid: step was still running after 0.5 s"
        assert (len(samples), samples[-1].solve_failed, heater["OP"]) == (3, True, 0)
        written = len(heater.writes)
        stalled.release.set()
        time.sleep(0.1)
        assert len(heater.writes) == written


def test_the_next_experiment_never_shares_the_controller_with_a_step_that_hangs(heater, stalled):
    with running(heater.study(safety__begin_timeout_s=0.2)) as rig:
        ending(rig)
        rig.write(PI)
        rig.start(Run("b", 0))
        assert ending(rig) == (
            [],
            "pid: a step of an earlier experiment is still running, before the experiment began",
        )
        stalled.release.set()
        rig.write(PI)
        rig.start(Run("c", 0))
        wait_until(lambda: rig.poll(0.1).samples)


@pytest.mark.parametrize("locks_python", [False, True])
def test_a_plug_in_that_hangs_cannot_hold_up_the_safe_inputs(heater, locks_python):
    with running(heater.study(controller={"kind": "stalling", "locks_python": locks_python})) as rig:
        _, trip = ending(rig)
    assert trip.startswith("stalling: step was still running after 0.5 s")
    assert heater.written("OP")[:3] == [90, 90, 0]


def test_a_plug_in_has_a_time_limit_on_a_simulated_plant_too():
    study = quick_study("heater", controller={"kind": "stalling"}, safety__step_timeout_s=0.5)
    with Simulator(study).opened() as simulator:
        trial = simulator.run(1, study.space.present)
    assert trial.trip == "stalling: step was still running after 0.5 s"


def test_the_heartbeat_stops_when_the_checks_do_though_the_campaign_goes_on_polling(heater, monkeypatch):
    stuck, release = Event(), Event()

    def check(*_):
        stuck.set()
        release.wait(100)
        return ""

    monkeypatch.setattr("labtuner.scoring.experiment_monitor.ExperimentMonitor.check", check)
    with running(heater.study(rig__heartbeat="beat")) as rig:
        stuck.wait(100)
        beats = len(heater.written("beat"))
        for _ in range(6):
            rig.poll(0.1)
        assert len(heater.written("beat")) == beats > 0
        release.set()


def test_an_experiment_that_nobody_polls_falls_silent_and_ends_safe(heater):
    with running(heater.study(rig__heartbeat="beat", safety__watchdog_s=1), operates=True) as rig:
        wait_until(lambda: heater["SP"] == 50)
        wait_until(lambda: (heater["OP"], heater["SP"]) == (0, 40))
        with pytest.raises(VoidError, match="no heartbeat was sent"):
            ending(rig)


@pytest.mark.parametrize(("held_from", "is_void"), [(6, True), (None, False)])
def test_an_input_that_the_plc_stops_taking_is_void_and_one_that_it_limits_is_not(heater, held_from, is_void):
    def passes_on(output):
        kept.append(kept[-1] if held_from and len(kept) > held_from and output else min(output, 60))
        return kept[-1]

    kept, heater.passes_on = [], passes_on
    schedule = {"SP": [[0, 60], [1, 50], [2, 60], [3, 45], [4, 55], [9, 75]]}
    study = heater.study(rig__speed=10, experiment__setpoints=schedule, experiment__steps=20)
    with (
        running(study) as rig,
        pytest.raises(VoidError, match="overrides or ignores") if is_void else nullcontext(),
    ):
        assert ending(rig)[1] == "" and kept.count(60) > 5
