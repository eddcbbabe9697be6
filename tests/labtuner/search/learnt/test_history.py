import numpy as np
import pytest

from labtuner.records import LearntModel, Trace, Trial
from labtuner.search.learnt.history import Result, best_result, likely_costs, next_reach
from labtuner.study import load_study

STUDY = load_study("cstr_learnt", {"objective.maximize": "mean(F)"})
SAMPLES = STUDY.experiment.steps + 1


def result(made, promised=None, reach=0.4, excess=-1.0):
    """A trial whose feed, which is its objective, was `made` and was planned as `promised`."""
    plan = {name: [promised] * SAMPLES for name in STUDY.signals}
    model = promised and LearntModel(plan, {}, {"reach": reach})
    trace = Trace(np.arange(SAMPLES), {"F": np.full(SAMPLES, made)})
    return Result(Trial(1, {}, "completed", model=model), trace, -made, excess)


def test_a_twin_that_agrees_with_the_trials_corrects_them_for_luck():
    assert likely_costs(np.array([100, 100, 90]), np.array([102, 99, 89])) == pytest.approx([102, 99, 89])


def test_a_twin_that_is_far_from_the_trials_cannot_overturn_them():
    better, worse = likely_costs(np.array([-100, -98]), np.array([-40, -180]))
    assert (better, worse) == pytest.approx((-100, -98), abs=0.2)


@pytest.mark.parametrize(
    ("last", "low", "high"),
    [
        pytest.param(result(19, promised=20), 0.6, 0.7, id="kept its promise"),
        pytest.param(result(12, promised=30), 0.45, 0.55, id="gained far less than promised"),
        pytest.param(result(10.1, promised=10.1), 0.4, 0.4, id="at the optimum"),
        pytest.param(result(9.8, promised=30), 0.25, 0.35, id="gained nothing"),
        pytest.param(result(7, promised=30), 0.2, 0.2, id="did clearly worse"),
        pytest.param(result(20, promised=20, excess=2), 0.2, 0.2, id="went far beyond a limit"),
        pytest.param(result(11, promised=11, reach=0.02), 0.2, 0.2, id="had been drawn in, and did well"),
    ],
)
def test_the_trust_region_follows_how_much_of_its_promise_a_plan_kept(last, low, high):
    assert low <= next_reach([result(10), last], STUDY) <= high


def test_a_trial_just_beyond_a_limit_is_gone_on_from_for_a_while_only():
    beyond, within = result(20, excess=0.2), [result(15), result(17), result(16)]
    assert best_result([beyond, *within[:2]]) is beyond
    assert best_result([beyond, *within]) is within[1]


def test_the_feedback_that_a_trial_used_is_its_furthest_move_from_the_plan():
    assert result(16, promised=10).feedback_used(STUDY) == pytest.approx(6 / 30)
    assert result(16).feedback_used(STUDY) == 0
