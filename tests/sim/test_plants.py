import csv
import math

import numpy as np
import pytest
from labtuner.sim.tags import PlantTags
from studies import quick_study

from labtuner.errors import RigError, StudyError


def series(tags, name, seed, steps=400, seconds=2):
    tags.begin(seed)
    values = []
    for _ in range(steps):
        values.append(tags.read([name])[name])
        tags.advance(seconds)
    return np.array(values)


@pytest.mark.parametrize("profile", ["constant_20", "constant_35", "square"])
def test_the_reactor_follows_the_reference_solution(shared_data, profile):
    tags = PlantTags(quick_study(signals__c_A={"range": [0, 6]}, signals__T_K={"range": [0, 200]}))
    with (shared_data / "cstr_reference.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["profile"] == profile]
    assert len(rows) == 41
    for row in rows:
        for name, tolerance in {"c_A": 1e-5, "c_B": 1e-5, "T_R": 1e-3, "T_K": 1e-3}.items():
            assert tags.read([name])[name] == pytest.approx(float(row[name]), abs=tolerance)
        tags.write({"F": float(row["F"])})
        tags.advance(18)


@pytest.mark.parametrize("intervals", [[36], [18, 18], [0.001, 0, 20.999, 15]])
def test_the_reactor_reaches_the_same_state_by_any_intervals(intervals):
    tags = PlantTags(quick_study())
    tags.write({"F": 20})
    for seconds in intervals:
        tags.advance(seconds)
    # SciPy's Radau, with a tolerance of 1e-11.
    assert tags.read(["c_B", "T_R"]) == pytest.approx({"c_B": 0.8446599, "T_R": 107.0062421}, abs=1e-5)


@pytest.mark.parametrize("dead_time_s", [0, 10, 7.3])
def test_the_heater_answers_a_step_as_two_lags_behind_a_dead_time(dead_time_s):
    tags = PlantTags(quick_study("heater", rig__noise={}, rig__constants={"dead_time_s": dead_time_s}))
    tags.write({"OP": 50})
    for time_s in range(3, 120, 3):
        tags.advance(3)
        since = max(time_s - dead_time_s, 0)
        left = (60 * math.exp(-since / 60) - 8 * math.exp(-since / 8)) / 52
        assert tags.read(["PV"])["PV"] == pytest.approx(20 + 0.8 * 50 * (1 - left), abs=1e-5)


def test_sensor_noise_has_the_stated_size_and_follows_the_seed():
    tags = PlantTags(quick_study("heater", rig__noise={"PV": 0.5}))
    first = series(tags, "PV", seed=1)
    assert first.std() == pytest.approx(0.5, rel=0.15)
    assert first.mean() == pytest.approx(20, abs=0.1)
    assert np.array_equal(first, series(tags, "PV", seed=1))
    assert not np.array_equal(first, series(tags, "PV", seed=2))
    assert tags.read(["PV"]) == tags.read(["PV"])


def test_a_reference_sensor_reads_the_true_value():
    noisy, true = PlantTags(quick_study("cstr_noisy")), PlantTags(quick_study())
    expected = series(true, "T_R", 0, steps=40)
    assert np.array_equal(series(noisy, "T_ref", 0, steps=40), expected)
    assert np.std(series(noisy, "T_R", 0, steps=40) - expected) == pytest.approx(10, rel=0.4)


@pytest.mark.parametrize(("seconds", "sd"), [(2, 0.3), (0.5, 0.15)])
def test_process_noise_is_a_random_walk_sized_by_the_sample_time(seconds, sd):
    frozen = {"lag_s": 1e9, "sensor_lag_s": 1e9}
    study = quick_study("heater", rig__noise={}, rig__process_noise={"PV": 0.3}, rig__constants=frozen)
    assert np.diff(series(PlantTags(study), "PV", 0, seconds=seconds)).std() == pytest.approx(sd, rel=0.15)


def test_the_initial_state_is_drawn_around_the_given_one():
    study = quick_study(rig__initial={"T_R": 120}, rig__initial_spread={"T_R": 2})
    tags = PlantTags(study)
    starts = [series(tags, "T_R", seed, steps=1)[0] for seed in range(200)]
    assert (np.mean(starts), np.std(starts)) == pytest.approx((120, 2), abs=0.4)


def test_beginning_forgets_inputs_still_in_the_dead_time_and_keeps_set_points():
    tags = PlantTags(quick_study("heater", rig__noise={}))
    tags.write({"OP": 100, "SP": 33})
    tags.advance(5)
    tags.begin(0)
    tags.advance(60)
    assert tags.read(["PV", "OP", "SP"]) == pytest.approx({"PV": 20, "OP": 0, "SP": 33})


def test_a_sensor_cannot_be_written():
    with pytest.raises(RigError, match="'T_R' cannot be written"):
        PlantTags(quick_study()).write({"T_R": 1})


@pytest.mark.parametrize(
    ("overrides", "key", "remedy"),
    [
        ({"rig__plant": "cstrr"}, "rig.plant", "cstr"),
        ({"rig__plant": None}, "rig.plant", "heater"),
        ({"rig__constants": {"cA0": 1}}, "rig.constants.cA0", "c_A0"),
        ({"rig__noise": {"TR": 1}}, "rig.noise.TR", "T_R"),
        ({"rig__process_noise": {"TK": 1}}, "rig.process_noise.TK", "T_K"),
        ({"rig__initial": {"ca": 1}}, "rig.initial.ca", "c_A"),
        ({"rig__initial_spread": {"ca": 1}}, "rig.initial_spread.ca", "c_A"),
        ({"signals__T_k": {"range": [0, 1]}}, "signals.T_k", "T_K"),
        ({"signals__F": {"range": [5, 35]}}, "signals.F", "input = true"),
        ({"name": "heater", "rig__constants": {"dead_time_s": -1}}, "rig.constants", "0 or more"),
    ],
)
def test_a_name_that_the_plant_lacks_is_refused_with_its_key(overrides, key, remedy):
    with pytest.raises(StudyError, match=remedy) as raised:
        PlantTags(quick_study(**overrides))
    assert raised.value.key == key
