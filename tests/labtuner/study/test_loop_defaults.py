"""What [loop] supplies, and what a study may state in its place."""

import pytest
from labtuner.drivers.needed_tags import needed_tags, written_tags
from loops import loop_study

from labtuner.errors import StudyError
from labtuner.study import load_study
from labtuner.study.revision import revised


def test_the_tags_decide_between_a_pid_and_a_pi():
    assert loop_study().space.names == ["Kp", "Ti", "Td"]
    assert loop_study(rig__tags__Td=None).space.names == ["Kp", "Ti"]


@pytest.mark.parametrize("name", ["SP_working", "DV"])
def test_an_optional_signal_is_read_and_never_written_and_is_no_sensor(name):
    study = loop_study(**{f"rig__tags__{name}": {"address": 14, "table": "input", "type": "float32"}})
    assert name in study.signals.keys() & needed_tags(study, "")
    assert name not in [*study.outputs, *written_tags(study)]
    assert study.around_readings({"SP": 50}).signals[name].trip is None
    assert name not in loop_study().signals


def test_bounds_come_from_what_an_integer_tag_can_hold():
    tags = {"rig__tags__Kp": {"address": 100, "type": "int16", "scale": 0.01}}
    space = loop_study(**tags, rig__tags__Ti={"address": 102, "type": "uint16"}).space
    assert space["Kp"].high == pytest.approx(327.67, abs=0.02)
    assert (space["Ti"].integer, space["Ti"].low) == (True, 0)


def test_a_stated_trip_limit_narrows_the_band():
    study = loop_study(signals__PV={"unit": "°C", "trip": [0, 58]}).around_readings({"SP": 50, "PV": 49})
    assert study.signals["PV"].trip == (38, 58)


def test_a_stated_experiment_is_run_as_it_is():
    study = loop_study(
        experiment={"sample_time_s": 1, "steps": 200, "setpoints": {"SP": [[0, 50], [20, 53]]}}
    )
    assert study.tunes_loop
    assert not study.designs_experiments


def test_the_limits_may_change_in_mid_campaign():
    assert revised(loop_study(), {"loop.robustness": 2, "loop.step": 3}).loop.step == 3


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"loop__step": None}, "loop.step: give the furthest"),
        ({"loop__band": None}, "loop.band: give the distance"),
        ({"rig__tags__SP": None}, "rig.tags.SP: a loop needs a tag"),
        ({"loop__bump": 5}, "rig.mode: a bump test writes OP"),
        ({"parameters__Kx": {"low": 0, "high": 1}}, "parameters.Kx: is not one of the block's settings"),
        ({"search__strategy": "bo"}, "search.strategy: this strategy needs bounds"),
        ({"signals": 3}, "signals: should be a table"),
    ],
)
def test_a_mistake_is_named(overrides, words):
    with pytest.raises(StudyError, match=words):
        loop_study(**overrides)


def test_beside_a_controller_a_key_with_no_effect_is_refused():
    with pytest.raises(StudyError, match=r"loop\.step: has no effect"):
        load_study("heater", {"loop.step": 5})


def test_only_a_pid_has_a_peak_to_limit():
    with pytest.raises(StudyError, match="must be a pid"):
        load_study("cstr", {"loop.robustness": 1.6})
