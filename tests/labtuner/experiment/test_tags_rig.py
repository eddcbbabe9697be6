"""The hosted loop, on the simulated reactor."""

import time

import pytest
from labtuner.sim.tags import PlantTags
from studies import quick_study

from labtuner.errors import RigError
from labtuner.experiment.tags_rig import TagsRig
from labtuner.rig import Run
from labtuner.system.clock import Clock


class Scripted:
    def __init__(self, answers):
        self.answers, self.seen = iter(answers), []

    def begin(self, tuning):
        pass

    def step(self, measured):
        self.seen.append(set(measured))
        answer = next(self.answers)
        if isinstance(answer, Exception):
            raise answer
        return answer


@pytest.fixture
def hosted(monkeypatch):
    def start(answers, **overrides):
        study, controller = quick_study(experiment__steps=len(answers), **overrides), Scripted(answers)
        monkeypatch.setattr("labtuner.experiment.hosted_controller.make_controller", lambda study: controller)
        tags = PlantTags(study)
        rig = TagsRig(study, tags)
        rig.connect()
        rig.claim()
        rig.write(dict.fromkeys(study.space.names, 0.0))
        rig.start(Run("first", 0))
        return rig, tags, controller

    return start


def finish(rig):
    samples = []
    while True:
        progress = rig.poll(1)
        samples += progress.samples
        if progress.phase in ("completed", "tripped"):
            return samples, progress


def test_inputs_stay_in_range_and_a_failed_solve_gives_the_safe_one(hosted):
    rig, tags, _ = hosted([{"F": 99.0}, None, {"F": float("nan")}, {"F": 20.0}])
    samples, _ = finish(rig)
    assert [sample.values["F"] for sample in samples] == [35, 5, 5, 20, 20]
    assert [sample.solve_failed for sample in samples] == [False, True, True, False, False]
    assert [sample.time_s for sample in samples] == [0, 18, 36, 54, 72]
    assert tags.read(["F"]) == {"F": 5}


def test_a_trip_makes_the_input_safe_in_the_same_sample(hosted):
    rig, tags, _ = hosted([{"F": 35.0}] * 40, signals__T_R__trip=[90, 120])
    samples, progress = finish(rig)
    assert progress.phase == "tripped"
    assert [sample.values["T_R"] > 120 for sample in samples[-2:]] == [False, True]
    assert (samples[-1].values["F"], tags.read(["F"])) == (5, {"F": 5})


def test_a_controller_that_raises_leaves_the_input_safe(hosted):
    rig, tags, _ = hosted([{"F": 35.0}, ZeroDivisionError("oops")])
    with pytest.raises(RigError, match="oops"):
        finish(rig)
    assert tags.read(["F"]) == {"F": 5}


def test_the_controller_does_not_see_a_reference_sensor(hosted):
    rig, _, controller = hosted([{"F": 9.0}], signals__true={"range": [100, 150], "reference_for": "T_R"})
    assert "true" in finish(rig)[0][0].values
    assert controller.seen == [{"c_B", "T_R"}]


def test_a_run_starts_once_and_a_tuning_out_of_bounds_is_refused(hosted):
    rig, _, _ = hosted([{"F": 9.0}])
    finish(rig)
    rig.start(Run("first", 0))
    assert rig.poll(0).phase == "idle"
    with pytest.raises(RigError, match="backoff: 1 is outside its bounds"):
        rig.write(dict.fromkeys(quick_study().space.names, 1.0))


def test_deadlines_are_absolute_and_a_missed_one_is_late(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("labtuner.system.clock.now_s", lambda: now[0])
    monkeypatch.setattr(time, "sleep", lambda seconds: now.__setitem__(0, now[0] + seconds + 1e-9))
    clock = Clock(speed=100)
    assert clock.wait_until(10) == pytest.approx(0, abs=1e-3)
    now[0] += 0.17
    assert clock.wait_until(20) == pytest.approx(7)
    assert clock.wait_until(30) == pytest.approx(0, abs=1e-3)
    assert clock.elapsed_s == pytest.approx(30)
