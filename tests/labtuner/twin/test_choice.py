"""The twin of a study with equations. Its traces are of a plain P law."""

import json

import numpy as np
import pytest
from fermentation import GROWTH, fermentation
from labtuner.sim.instruments import InstrumentedPlant
from vessel import GAIN, HEAT, TRUE, vessel

from labtuner.controller import make_controller
from labtuner.records import Trace, Trial
from labtuner.strategy import Evidence
from labtuner.twin.choice import choose_twin


def trace(study, seed, around=55):
    """In closed loop, with a set-point that steps at random."""
    plant = InstrumentedPlant(study, {name: name for name in study.outputs}, {})
    plant.begin(seed, {"Q": 50})
    rows = []
    for target in np.repeat(np.random.default_rng(seed).uniform(-8, 8, 5), 15)[:61]:
        heating = {"Q": float(np.clip(50 + 4 * (around + target - plant.measured["T"]), 0, 100))}
        rows.append(plant.measured | heating)
        plant.advance(2, heating)
    return Trace(2.0 * np.arange(61), {name: np.array([row[name] for row in rows]) for name in rows[0]})


def chosen(study, traces, memo=None, recordings=()):
    trials = [Trial(number, {}, "completed", traces=[each]) for number, each in enumerate(traces, 1)]
    evidence = Evidence(study.without_rig(), trials, len(trials) + 1, recordings=recordings)
    return choose_twin(
        evidence, make_controller(study), np.random.default_rng(0), json.loads(json.dumps(memo))
    )


def assert_found(constants, *names):
    for name in names:
        found = constants[name]
        # A little beyond the interval, which misses one time in twenty.
        assert abs(found.value - TRUE[name]) < found.high - found.low < 0.2 * TRUE[name]
        assert found.determined


def test_one_trace_in_closed_loop_tells_the_tuned_constants_and_narrows_the_ensemble(tmp_path):
    study = vessel(tmp_path, {"gain": GAIN, "heat": HEAT}, gain=1.04, heat=7.0)
    first = trace(study, 1)
    before, after = chosen(study, []), chosen(study, [first])
    assert (before.report.kind, before.report.constants) == ("equations", {})
    assert before.fitted_parameters == pytest.approx({"gain": 1.04, "heat": 7.0})
    assert_found(after.report.constants, "gain", "heat")
    assert ({*after.report.constants}, after.report.reason) == ({"gain", "heat"}, "")
    assert (after.report.constants["gain"].stated, after.report.constants["gain"].unit) == (1.04, "K/%")

    tuning = {**after.fitted_parameters, "move_weight": 0.01}
    wide, narrow = (
        each.twin.run([tuning], 16, np.random.default_rng(0)).true["Q"][0] for each in (before, after)
    )
    # At 60 °C the reaction releases 10 e^0.5, and the wall must make up the rest.
    holding = (60 - 10 * np.exp(0.5)) / 0.8
    assert narrow[:, -20:].mean(axis=1) == pytest.approx(holding, abs=2)
    assert wide[:, -20:].mean(axis=1).min() < holding - 5 < holding + 5 < wide[:, -20:].mean(axis=1).max()

    # The memo spares work, and the error on the second trace is from before it was learnt.
    second = trace(study, 2)
    for memo in (after.memo, {"equations": {"model": "stale"}}):
        later = chosen(study, [first, second], memo)
        assert_found(later.report.constants, "gain", "heat")
        assert 0.08 < later.twin.unseen_errors["T"] < 0.3
    assert not after.twin.unseen_errors
    fouled = trace(vessel(tmp_path, {}, {"gain": 0.7}), 3)
    assert later.twin.replay_errors(second)["T"] < 0.3 < 2 < later.twin.replay_errors(fouled)["T"]
    assert (
        np.diff(later.twin.denoised(second, ["T"])[0]["T"], 3).std()
        < np.diff(second.columns["T"], 3).std() / 2
    )


def test_a_plant_that_runs_away_without_its_controller_is_fitted_and_foreseen_under_disturbances(tmp_path):
    changes = {"rig.process_noise": {"T": 0.1}, "rig.initial": {"T": 72.0, "wall": 52.0}}
    changes |= {"controller.initial_T": 72.0, "controller.initial_wall": 52.0}
    study = vessel(tmp_path, {"gain": GAIN, "heat": HEAT}, None, changes, gain=0.56, heat=13.0)
    # Above 64 °C the reaction's heat grows faster than the wall takes it away.
    found = chosen(study, [trace(study, seed, around=70) for seed in (1, 2)])
    assert_found(found.report.constants, "gain", "heat")
    assert found.twin.unseen_errors["T"] < 2


def test_a_culture_that_starves_is_fitted_though_its_stated_growth_would_leave_sugar(tmp_path):
    noise = {"X": 0.05, "S": 0.5, "P": 0.3, "V": 0.3}
    stated = {f"signals.{name}.noise": sd for name, sd in noise.items()}
    study = fermentation(tmp_path, 0.2, {"rig.noise": noise, **stated})
    plant, rows = InstrumentedPlant(study, {name: name for name in study.outputs}, {}), []
    plant.begin(1, {"u": 1})
    for feed in np.r_[np.full(8, 12.0), np.zeros(40), np.full(7, 9.0)]:
        rows.append(plant.measured | {"u": feed})
        plant.advance(1, {"u": feed})
    starved = Trace(np.arange(55.0), {name: np.array([row[name] for row in rows]) for name in rows[0]})
    assert starved.columns["S"][35:48].mean() < 0.5
    found = chosen(study, [starved])
    assert (found.report.kind, found.report.reason) == ("equations", "")
    assert found.fitted_parameters["growth"] == pytest.approx(GROWTH, rel=0.03)


def test_a_wrong_constant_that_is_not_tuned_and_bounds_that_miss_the_truth_are_named(tmp_path):
    study = vessel(tmp_path, {"gain": {"low": 0.9, "high": 2.0}}, gain=1.04, delay_s=2.1)
    found = chosen(study, [trace(study, seed) for seed in (1, 2)])
    assert_found(found.report.constants, "gain", "delay_s")
    assert {*found.report.constants} == {"gain", "delay_s"}
    assert "gain outside its bounds" in found.report.reason
    assert "the controller's delay_s" in found.report.reason
    assert found.fitted_parameters == {"gain": 0.9}


def test_a_recording_with_gaps_that_begins_anywhere_tells_the_constants(tmp_path):
    study = vessel(tmp_path, {"gain": GAIN, "heat": HEAT}, gain=1.04, heat=7.0)
    recordings = []
    for seed in (1, 2):
        whole = trace(study, seed)
        whole.columns["T"][30:34] = np.nan
        recordings.append(Trace(whole.time_s[14:], {name: each[14:] for name, each in whole.columns.items()}))
    assert_found(chosen(study, [], recordings=recordings).report.constants, "gain", "heat")


def test_the_added_term_makes_up_for_what_the_equations_leave_out(tmp_path):
    bent = "(10 + p.gain * u.Q - x.wall - 0.15 * (x.T - 50)) / p.lag_s + 0.3"
    study = vessel(tmp_path, {"lag_s": {"low": 4, "high": 16}}, {"wall": bent})
    found = chosen(study, [trace(study, seed) for seed in (1, 2)])
    assert found.report.kind == "equations"
    assert "the twin adds a term" in found.report.reason
    assert found.twin.unseen_errors["T"] < 0.4


def test_the_black_box_takes_over_from_wrong_equations_and_says_so(tmp_path):
    valve = "(10 + 160 * (u.Q / 100)**2 - x.wall) / p.lag_s"
    study = vessel(tmp_path, {"gain": GAIN}, {"wall": valve})
    found = chosen(study, [trace(study, seed) for seed in (1, 2)])
    assert (found.report.kind, found.report.constants) == ("black box", {})
    assert "not your equations" in found.report.reason


def test_the_black_box_serves_where_a_scored_signal_is_not_in_the_equations(tmp_path):
    changes = {"signals.hot": {"range": [0, 100]}, "constraints.hot": {"signal": "hot", "high": 90}}
    study = vessel(tmp_path, {"gain": GAIN}, None, changes)
    with (tmp_path / "plant.py").open("a") as file:
        file.write("def outputs(x, p):\n    return {'hot': x.wall}\n")
    assert "they do not give hot" in chosen(study, [trace(study, 1)]).report.reason


def test_a_measured_disturbance_is_an_input_of_the_fit_and_repeats_its_course_on_the_twin(tmp_path):
    changes = {"signals.outside": {"range": [-20, 20]}, "signals.level": {"range": [0, 10]}}
    wall = "(10 + p.gain * u.Q + {} - x.wall) / p.lag_s"
    plant = {"wall": wall.format("x.outside") + ', "outside": 0.1, "level": 0.0'}
    study = vessel(tmp_path, {"gain": GAIN}, plant, changes, gain=1.04, wall=wall.format("u.outside"))
    for file, line in (
        ("plant.py", "states.update(outside=0, level=3)"),
        ("model.py", "inputs += ['outside']"),
    ):
        (tmp_path / file).write_text((tmp_path / file).read_text() + line)
    first = trace(study, 1)
    found = chosen(study, [first])
    assert_found(found.report.constants, "gain")
    assert not found.report.reason
    foreseen = found.twin.likeliest({"gain": 0.8, "move_weight": 0.01})
    assert foreseen["outside"] == pytest.approx(first.columns["outside"])
    assert foreseen["level"] == pytest.approx(3)
    assert foreseen["Q"][-2] == pytest.approx((60 - 10 * np.exp(0.5) - 12) / 0.8, abs=1.5)
