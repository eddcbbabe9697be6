import subprocess
import sys

import numpy as np
import pytest
from analytic_search import SQUARE, analytic_study, bowl, evidence, grid, measure_all

from labtuner.errors import LabtunerError, StudyError
from labtuner.records import Advice, Prediction, Proposal, Recommendation
from labtuner.search import choose
from labtuner.search.beliefs.gaussian_process import GaussianProcess
from labtuner.search.paper import Paper
from labtuner.study import load_study


def fail(*_):
    raise np.linalg.LinAlgError("not positive definite\nand a long stack")


@pytest.mark.long
def test_auto_takes_guided_for_a_controller_that_can_be_simulated_and_says_so():
    advice = choose.advise(evidence(load_study("cstr").without_rig()), propose=True)
    assert advice.strategy == "guided"
    assert "uses guided" in advice.notes[0]


def test_auto_takes_bo_for_an_unknown_controller_and_says_why():
    advice = choose.advise(evidence(analytic_study(strategy="auto")), propose=True)
    assert advice.strategy == "bo"
    assert "uses bo" in advice.notes[0]
    assert "controller" in advice.notes[0]


def test_a_misspelt_strategy_gets_the_nearest_name():
    with pytest.raises(StudyError, match="did you mean 'paper'"):
        choose.advise(evidence(analytic_study(strategy="papr")), propose=True)


@pytest.mark.parametrize("broken", [fail, lambda *_: Advice("paper", Proposal({"x": np.nan, "y": 0.0}))])
def test_bo_stands_in_after_a_numerical_failure_and_is_named_as_the_proposer(monkeypatch, broken):
    monkeypatch.setattr(Paper, "advise", broken)
    trials = measure_all(analytic_study(), bowl, grid(3))
    advice = choose.advise(evidence(analytic_study(strategy="paper"), trials), propose=True)
    assert advice.proposal == choose.advise(evidence(analytic_study(), trials), propose=True).proposal
    assert "paper" in advice.notes[0]
    assert (advice.strategy, advice.notes[1]) == ("bo", "Trial 10 is proposed by bo, in place of paper.")


@pytest.mark.parametrize(
    ("broken", "told"),
    [
        (lambda *_: {}["Kp"], r"KeyError: 'Kp', in test_choose.py, line \d+"),
        (lambda *_: np.zeros(2) + np.zeros(3), "ValueError: operands"),
        (lambda *_: None, "not an Advice"),
        (lambda *_: Advice("paper"), "proposed nothing"),
        (lambda *_: Advice("paper", Proposal({"x": 2.0, "y": 0.0})), "x: 2 is outside its bounds"),
        (lambda *_: Advice("paper", None, Recommendation(77, Prediction(0, 0, 1))), "trial 77"),
    ],
)
def test_a_bug_in_a_strategy_is_an_error_and_nothing_stands_in(monkeypatch, broken, told):
    monkeypatch.setattr(Paper, "advise", broken)
    study = analytic_study(strategy="paper")
    with pytest.raises(LabtunerError, match=f"strategy 'paper' has a bug .*{told}.*search.strategy=bo"):
        choose.advise(evidence(study, measure_all(study, bowl, grid(3))), propose=True)


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_failed_fit_is_a_note_and_a_step_from_the_best_trial(monkeypatch, noise):
    monkeypatch.setattr(GaussianProcess, "optimize", fail)
    study = analytic_study()
    asked = evidence(study, measure_all(study, lambda x, y: (bowl(x, y)[0], x + y - 0.1), grid(3), noise))
    advice = choose.advise(asked, propose=True)
    assert "(not positive definite)" in advice.notes[0]
    assert advice.proposal.tuning == pytest.approx({"x": 0.5, "y": 0.5}, abs=0.16)
    assert (advice.recommendation and advice.recommendation.trial) == (None if noise else 5)
    assert advice.assessed == (not noise)
    assert advice.strategy == "no model"
    assert "trial 10 is a random step" in advice.notes[1]
    with pytest.raises(LabtunerError, match="not positive definite"):
        choose.predict(asked, grid(2))


def test_a_prediction_is_in_the_objectives_own_sign_and_unit():
    study = analytic_study(sense="maximize")
    asked = evidence(study, measure_all(study, lambda x, y: (500 + 100 * x, x + y), grid(5)))
    inside, beyond = choose.predict(asked, [{"x": 0.3, "y": 0.3}, {"x": 0.9, "y": 0.6}])
    assert (inside.objective, beyond.objective) == pytest.approx((530, 590), abs=2)
    assert inside.feasible_probability > 0.99 > 0.01 > beyond.feasible_probability


def test_there_is_no_prediction_before_a_trial_has_completed():
    study = analytic_study()
    with pytest.raises(LabtunerError, match="no model yet"):
        choose.predict(evidence(study, measure_all(study, lambda x, y: None, grid(2))), grid(2))


def test_an_explanation_shows_each_slice_and_which_parameter_matters():
    study = analytic_study({**SQUARE, "n": {"low": 1, "high": 3, "type": "integer"}, "z": {"fixed": 1}}, {})
    tunings = [study.space.from_unit(point) for point in np.random.default_rng(0).random((30, 3))]
    trials = measure_all(study, lambda x, y, n, z: (3 * x + y,), tunings)
    explanation = choose.explain(evidence(study, trials), {"x": 0.5, "y": 0.5, "n": 2.0, "z": 1.0})
    assert explanation.importance == pytest.approx({"x": 0.9, "y": 0.1, "n": 0.0}, abs=0.03)
    assert explanation.slices["n"].values == [1, 2, 3]
    along = explanation.slices["x"]
    expected = 3 * np.array(along.values) + 0.5
    assert [each.objective for each in along.predictions] == pytest.approx(expected, abs=0.15)


@pytest.mark.long
def test_preloading_beside_a_proposal_prints_nothing_and_changes_no_answer():
    program = f"""
import sys, threading
sys.path[:] = {sys.path!r}
from analytic_search import *
study = analytic_study()
threading.Thread(target=choose.load_strategy, args=("bo",)).start()
print(choose.advise(evidence(study, measure_all(study, bowl, grid(3), 0.05)), True))
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    study = analytic_study()
    here = choose.advise(evidence(study, measure_all(study, bowl, grid(3), 0.05)), propose=True)
    assert (run.stdout, run.stderr) == (f"{here}\n", "")
