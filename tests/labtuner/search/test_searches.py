import math

import numpy as np
import pytest
from analytic_search import SQUARE, analytic_study, bowl, evidence, grid, measure_all, search

from labtuner.search import choose

MODELLED = pytest.mark.parametrize("strategy", ["paper", "bo"])


@pytest.mark.parametrize(("strategy", "within"), [("paper", 0.06), ("bo", 0.01)])
def test_the_search_finds_an_optimum_that_lies_on_the_limit(strategy, within):
    _, best = search(analytic_study(strategy=strategy), bowl, 22)
    assert 0.18 <= best.score.objective < 0.18 + within


def test_bo_keeps_several_limits_at_once():
    limits = {"sum": {"expression": "final(g)", "high": 1}, "band": {"signal": "h", "low": 0.1, "high": 0.3}}
    study = analytic_study(constraints=limits, sense="maximize")
    _, best = search(study, lambda x, y: (-bowl(x, y)[0], x + y, x), 20)
    assert best.tuning == pytest.approx({"x": 0.3, "y": 0.7}, abs=0.03)


@MODELLED
def test_log_integer_choice_and_held_parameters_are_tuned_together_with_no_limit(strategy):
    parameters = {
        "gain": {"low": 1e-3, "high": 1e3, "scale": "log"},
        "horizon": {"low": 1, "high": 9, "type": "integer"},
        "form": {"choices": ["a", "b", "c"]},
        "held": {"fixed": 4},
    }

    def plant(gain, horizon, form, held):
        assert held == 4
        return ((math.log10(gain) + 1) ** 2 + 0.2 * (horizon - 6) ** 2 + 2 * (form != 2),)

    _, best = search(analytic_study(parameters, {}, strategy=strategy), plant, 25)
    assert best.tuning["form"] == 2
    assert best.score.objective < 0.3


@pytest.mark.parametrize("strategy", ["random", "paper", "bo"])
def test_no_discrete_tuning_is_repeated_until_all_have_been_run(strategy):
    parameters = {"n": {"low": 1, "high": 4, "type": "integer"}, "w": {"choices": [0.1, 1, 10]}}
    study = analytic_study(parameters, {}, strategy=strategy)
    trials, best = search(study, lambda n, w: ((n - 2) ** 2 + abs(w - 1),), 13)
    assert len({tuple(trial.tuning.values()) for trial in trials[:12]}) == 12
    assert best.tuning == {"n": 2, "w": 1}


def test_bo_steers_away_from_trips_though_the_objective_lures_it_there():
    def cliff(x, y):
        return None if x > 0.6 else (-x + (y - 0.5) ** 2,)

    trials, best = search(analytic_study(constraints={}), cliff, 25)
    assert best.score.objective < -0.5
    assert sum(trial.status == "tripped" for trial in trials[5:]) <= 7
    assert all(trial.tuning["x"] < 0.7 for trial in trials[15:])


@MODELLED
def test_a_search_goes_on_when_every_trial_has_tripped(strategy):
    trials, best = search(analytic_study(strategy=strategy), lambda x, y: None, 8)
    assert best is None
    assert len({tuple(trial.tuning.values()) for trial in trials}) == 8


def test_bo_leaves_a_present_tuning_that_breaks_the_limit():
    parameters = {name: {**bounds, "present": 0.9} for name, bounds in SQUARE.items()}
    _, best = search(analytic_study(parameters), bowl, 15)
    assert best.score.objective < 0.22


def test_under_noise_bo_ends_near_the_limit_on_its_safe_side():
    _, best = search(analytic_study(), bowl, 25, noise=0.02)
    cost, load = bowl(**best.tuning)
    assert load < 1 - 0.02
    assert cost < 0.28


@MODELLED
def test_an_answer_does_not_depend_on_what_the_process_did_before(strategy):
    study = analytic_study(strategy=strategy)
    asked = evidence(study, measure_all(study, bowl, grid(3), noise=0.05))
    before = choose.advise(asked, propose=True)
    np.random.seed(1)
    search(analytic_study(strategy=strategy, seed=3), bowl, 7)
    assert choose.advise(asked, propose=True) == before
