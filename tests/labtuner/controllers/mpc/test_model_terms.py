"""The gray-box MPC in a study with results, context and sampled signals."""

import numpy as np
import pytest
from dosing import dosing, trial_of

from labtuner.controller import make_controller
from labtuner.errors import StudyError


def test_it_plans_for_what_the_results_equal_and_keeps_a_limit_on_one(tmp_path):
    changes = {
        "results.used": {"range": [0, 10], "equals": "integral(price * feed)"},
        "results.colour": {"range": [0, 10]},
        "context.bonus": {"range": [1, 3]},
        "controller.backoff": 0,
        "objective.maximize": "bonus * yield - colour",
        "constraints.used": {"signal": "used", "high": 2},
        "constraints.colour": {"signal": "colour", "high": 2},
    }
    study = dosing(tmp_path, changes)
    trial = trial_of(study, 1, controller=make_controller(study))
    feed = trial.traces[0].columns["feed"]
    # The earlier the dose, the more of it reacts. At a price of 2, there is 1 to give.
    assert feed[:-1].sum() == pytest.approx(1, abs=0.03)
    assert feed[:4] == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"results.yield.equals": "final(Q)"}, "results.yield.equals: 'Q' is not defined"),
        ({"results.yield.equals": None}, "nothing to plan for"),
    ],
)
def test_a_result_that_the_equations_do_not_give_is_named(tmp_path, changes, message):
    with pytest.raises(StudyError, match=message):
        make_controller(dosing(tmp_path, changes))


def test_a_gap_in_a_sampled_signal_is_skipped_and_a_sample_is_used(tmp_path):
    changes = {
        "signals.A.sampled": True,
        "controller.backoff": 0,
        "constraints.A": {"signal": "A", "high": 0.6},
    }
    study = dosing(tmp_path, changes)
    controller, answers = make_controller(study), []
    for first in (np.nan, 0.9):
        controller.begin(study.space.present)
        answers.append([controller.step({"A": value})["feed"] for value in (first, np.nan)])
    assert answers == [pytest.approx([0.2, 0.2], abs=0.01), pytest.approx([0, 0], abs=0.01)]


def test_it_runs_on_the_equations_alone_where_only_results_are_measured(tmp_path):
    study = dosing(tmp_path, {"signals.A": None, "controller.maximize": "yield"})
    assert trial_of(study, 1, controller=make_controller(study)).traces[0].columns["feed"].min() > 0.1
