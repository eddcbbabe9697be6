import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from analytic_search import SQUARE, analytic_study, bowl, evidence, grid, measure_all, measured

from labtuner.search import choose

PRESENT = {"x": 0.1, "y": 0.2}


def first(study, trials=(), **more):
    return choose.advise(evidence(study, trials, **more), propose=True)


def test_every_strategy_draws_the_same_five_first_trials():
    drawn = []
    for strategy in ("random", "paper", "bo"):
        study, trials = analytic_study(strategy=strategy, seed=7), []
        while not (advice := first(study, trials)).assessed:
            assert advice.notes == [f"Trial {len(trials) + 1} is a random first trial."]
            trials.append(measured(study, len(trials) + 1, advice.proposal.tuning, (1.0,)))
        drawn.append([trial.tuning for trial in trials])
    assert drawn[0] == drawn[1] == drawn[2]
    assert len({tuple(tuning.values()) for tuning in drawn[0]}) == len(drawn[0]) == 5
    assert first(analytic_study(seed=8)).proposal.tuning != drawn[0][0]


def test_random_first_trials_import_no_tensorflow():
    program = """
import sys
from labtuner.search import choose
from labtuner.strategy import Evidence
from labtuner.study import load_study
advice = choose.advise(Evidence(load_study("cstr", {"search.initial": 5}).without_rig(), [], 1), True)
print(len(advice.proposal.tuning), "tensorflow" in sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["15", "False"]


def test_bo_runs_the_present_tuning_first_and_then_stays_near_it():
    study = analytic_study()
    assert first(study, present=PRESENT).proposal.tuning == PRESENT
    second = first(study, measure_all(study, bowl, [PRESENT]), present=PRESENT)
    assert second.assessed
    assert 0 < max(abs(second.proposal.tuning[name] - PRESENT[name]) for name in "xy") <= 0.35


@pytest.mark.parametrize(
    ("strategy", "known"),
    [
        ("paper", {"present": PRESENT}),
        ("bo", {"present": {"x": 0.1}}),
    ],
)
def test_the_start_is_random_for_the_paper_and_for_an_unusable_present_tuning(strategy, known):
    assert first(analytic_study(strategy=strategy), **known).proposal == first(analytic_study()).proposal


def test_a_present_tuning_that_the_rig_rounded_is_not_run_again():
    study = analytic_study()
    rounded = measured(study, 1, {"x": 0.1001, "y": 0.2}, (1.0,), origin="present")
    assert first(study, [rounded], present=PRESENT).proposal.tuning != PRESENT


LOG = {"low": 5, "high": 500, "scale": "log"}
LINEAR = {"low": 5, "high": 500}


@pytest.mark.parametrize(
    ("name", "bounds", "value", "nearest", "told"),
    [
        ("Ti", LOG, 0.0, 500, "no integral action"),
        ("TIC101_Tn", LINEAR, 0.0, 500, "no integral action"),
        ("Ti", LINEAR, 99999.0, 500, "nearest value"),
        ("Td", LOG, 0.0, 5, "turns this term off"),
        ("Ti", LOG | {"unit": "repeats/min"}, 0.0, 50, "cannot know"),
        ("reset", LINEAR, 0.0, 252.5, "cannot know"),
        ("Ti", LOG, -1.0, 50, "cannot know"),
    ],
)
def test_a_present_tuning_outside_the_bounds_runs_as_it_is_and_then_what_is_nearest_in_effect(
    name, bounds, value, nearest, told
):
    study, present = analytic_study({"x": SQUARE["x"], name: bounds}), {"x": 0.2, name: value}
    advice = first(study, present=present)
    assert advice.proposal.tuning == present
    assert f"{name} = {nearest:g}" in advice.notes[0] and told in advice.notes[0]
    instead = first(study, present=present, rejected=[present])
    assert instead.proposal.tuning == pytest.approx({"x": 0.2, name: nearest})

    after = first(study, [measured(study, 1, present, (1.0,), origin="present")], present=present)
    assert (after.strategy, after.notes, after.recommendation) == ("bo", [], None)
    assert np.ptp(study.space.to_unit([after.proposal.tuning, instead.proposal.tuning]), axis=0).max() < 0.26


def test_no_integral_action_is_not_taken_for_the_strongest_where_the_bounds_begin_at_0():
    study, present = analytic_study({"Ti": {"low": 0, "high": 100}}), {"Ti": 0.0}
    ran = measured(study, 1, first(study, present=present).proposal.tuning, (1.0,), origin="present")
    assert ran.tuning == present
    assert first(study, [ran], present=present).proposal.tuning["Ti"] >= 75


def test_the_nearest_tuning_is_not_run_again_when_the_rig_rounded_it():
    study, present = analytic_study(), {"x": 1.5, "y": 0.2}
    rounded = measured(study, 1, {"x": 1.0, "y": 0.21}, (1.0,))
    assert first(study, [rounded], present=present, rejected=[present]).assessed


def test_a_held_parameter_starts_at_its_held_value():
    study = analytic_study({**SQUARE, "z": {"fixed": 3}})
    assert first(study, present={**PRESENT, "z": 9.0}).proposal.tuning == {**PRESENT, "z": 3.0}


def test_imported_trials_take_the_place_of_random_ones():
    study = analytic_study()
    imported = [replace(each, origin="imported", traces=()) for each in measure_all(study, bowl, grid(3))]
    assert not first(study, imported[:4]).assessed
    assert first(study, imported[:5]).assessed
    assert first(analytic_study(initial=2), imported[:2]).assessed


def test_the_model_is_asked_for_a_recommendation_even_during_the_first_trials():
    study = analytic_study()
    trials = measure_all(study, bowl, [PRESENT, {"x": 0.4, "y": 0.4}, {"x": 0.8, "y": 0.8}])
    advice = choose.advise(evidence(study, trials), propose=False)
    assert (advice.assessed, advice.proposal, advice.recommendation.trial) == (True, None, 2)


@pytest.mark.parametrize("strategy", ["random", "paper", "bo"])
@pytest.mark.parametrize("count", [0, 9])
def test_a_rejected_tuning_gives_way_to_a_clearly_different_one(strategy, count):
    study = analytic_study(strategy=strategy)
    trials, rejected = measure_all(study, bowl, grid(3)[:count]), []
    for _ in range(3):
        tuning = first(study, trials, rejected=rejected, present=PRESENT).proposal.tuning
        assert all(max(abs(tuning[name] - other[name]) for name in "xy") > 0.05 for other in rejected)
        rejected.append(tuning)
