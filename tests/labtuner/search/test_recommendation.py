from dataclasses import replace

import numpy as np
import pytest
from analytic_search import analytic_study, bowl, evidence, grid, measure_all, measured

from labtuner.campaign.repeat.simulation import Simulator
from labtuner.records import Prediction, Recommendation, Score, Trial
from labtuner.search import choose
from labtuner.search.forecast import Forecast
from labtuner.search.observations import observe
from labtuner.search.recommendation import best_trial
from labtuner.search.risk import Margin
from labtuner.study import load_study

STRATEGIES = pytest.mark.parametrize("strategy", ["random", "paper", "bo"])


def recommended(study, trials):
    advice = choose.advise(evidence(study, trials), propose=False)
    assert advice.assessed and not advice.notes
    return advice.recommendation and trials[advice.recommendation.trial - 1]


@STRATEGIES
@pytest.mark.parametrize(("sense", "sign"), [("minimize", 1), ("maximize", -1)])
def test_without_noise_the_measurements_decide_however_rough_they_are(strategy, sense, sign):
    study, random = analytic_study(strategy=strategy, sense=sense), np.random.default_rng(1)
    values = [(sign * random.uniform(1, 9), random.uniform(-5, 5)) for _ in range(14)]
    values += [(sign * 0.9, 0.9999), (sign * 0.1, 1.0001)]
    trials = [measured(study, n, *each) for n, each in enumerate(zip(grid(4), values, strict=True), 1)]
    assert recommended(study, trials).number == 15


@STRATEGIES
def test_under_noise_the_model_overrules_the_luckiest_sample(strategy):
    study = analytic_study(strategy=strategy)
    trials = measure_all(study, lambda x, y: (2 * x, -5.0), grid(6) * 2, noise=0.5)
    luck = min(trial.score.objective for trial in trials) - 0.05
    trials.append(measured(study, 73, {"x": 0.5, "y": 0.5}, (luck, -5.0), noise=1e-3))
    assert recommended(study, trials).tuning["x"] <= 0.2


@STRATEGIES
def test_under_noise_the_recommendation_keeps_clear_of_the_limit(strategy):
    for seed in range(3):
        study = analytic_study(strategy=strategy, seed=seed)
        trials = measure_all(study, lambda x, y: (-10 * (x + y), x + y), grid(7), noise=0.1)
        # A risk of 0.05 takes 1.645 standard deviations of room; the grid has sums of 0.67, 0.83 and 1.
        assert 0.4 < sum(recommended(study, trials).tuning.values()) < 1 - 0.1645


@STRATEGIES
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_nothing_is_recommended_when_no_trial_kept_the_limits(strategy, noise):
    study = analytic_study(strategy=strategy)
    assert recommended(study, measure_all(study, lambda x, y: (x, 2 + y), grid(3), noise)) is None


def test_one_noisy_trial_far_inside_its_limit_can_be_recommended():
    study = load_study("heater", {"search.strategy": "bo"})
    with Simulator(study).opened() as simulator:
        trials = [simulator.run(1, study.space.present), simulator.run(2, {"Kp": 4.0, "Ti": 40.0, "Td": 0.0})]
    assert [trial.score.feasible for trial in trials] == [True, False]
    assert recommended(study.without_rig(), trials[:1]).number == 1
    assert recommended(study.without_rig(), trials).number == 1


def test_under_noise_an_input_may_saturate_at_its_limit():
    study = load_study(
        "heater", {"search.strategy": "bo", "constraints": {"power": {"signal": "OP", "high": 100}}}
    )
    with Simulator(study).opened() as simulator:
        trials = [
            simulator.run(n, {"Kp": gain, "Ti": 60.0, "Td": 5.0}) for n, gain in enumerate((0.5, 1.0, 4.5), 1)
        ]
    assert trials[2].score.margins == {"power": 0}
    assert recommended(study.without_rig(), trials).number == 3


def test_a_tuning_outside_narrowed_bounds_teaches_but_is_not_recommended():
    trials = measure_all(analytic_study(), bowl, grid(5))
    narrowed = analytic_study({"x": {"low": 0, "high": 0.3}, "y": {"low": 0, "high": 1}})
    assert recommended(narrowed, trials).tuning == {"x": 0.25, "y": 0.75}
    assert choose.advise(evidence(narrowed, trials), propose=True).proposal.tuning["x"] <= 0.3


@STRATEGIES
def test_trials_at_another_value_of_a_held_parameter_are_not_recommended(strategy):
    trials = measure_all(analytic_study(), bowl, grid(3))
    held = analytic_study({"x": {"low": 0, "high": 1}, "y": {"fixed": 0.7}}, strategy=strategy)
    assert recommended(held, trials) is None
    assert choose.advise(evidence(held, trials), propose=True).proposal.tuning["y"] == 0.7


def test_a_tuning_that_ever_tripped_is_not_recommended():
    study, best = analytic_study(), {"x": 0.5, "y": 0.5}
    trials = measure_all(study, bowl, grid(5))
    assert recommended(study, trials).tuning == best
    assert recommended(study, [*trials, measured(study, 26, best, None)]).tuning != best


def test_a_repeat_that_breaks_the_limit_ends_the_trust_in_one_measurement():
    study, best = analytic_study(), {"x": 0.5, "y": 0.5}
    trials = [*measure_all(study, bowl, grid(5)), measured(study, 26, best, (0.18, 1.1))]
    assert sum(recommended(study, trials).tuning.values()) < 1


@STRATEGIES
def test_imported_scores_serve_without_traces_or_some_margins(strategy):
    study = analytic_study(strategy=strategy)
    trials = []
    for number, tuning in enumerate(grid(6), 1):
        cost, load = bowl(**tuning)
        margins = {"limit": 1.1 - load} if number % 5 else {}
        trials.append(
            Trial(number, tuning, "completed", "imported", Score(cost, bool(margins) and load < 1.1, margins))
        )
    assert recommended(study, trials).score.objective == pytest.approx(0.2)
    assert not choose.advise(evidence(study, trials), propose=True).notes


@pytest.mark.parametrize(
    ("rig", "exact"),
    [
        ({}, True),
        ({"rig.noise": {"T_R": 0.01}}, False),
        ({"rig.process_noise": {"T_R": 0.05}}, False),
        ({"rig.initial_spread": {"c_A": 0.1}}, False),
    ],
)
def test_the_traces_show_whether_a_plant_has_noise(rig, exact):
    study, random = load_study("cstr", rig), np.random.default_rng(0)
    with Simulator(study).opened() as simulator:
        trials = [simulator.run(n, study.space.from_unit(random.random(15))) for n in range(1, 7)]
    assert observe(evidence(study.without_rig(), trials)).exact == exact
    without_traces = [replace(trial, traces=()) for trial in trials]
    assert not observe(evidence(study.without_rig(), without_traces)).exact


def decided(costs, margins, doubts, validated=None):
    """The recommendation among trials of which a model believes this. Their runs scatter by 1.

    `validated` is an earlier recommendation, whose trial has been run once more since.
    """
    study = analytic_study()
    trials = measure_all(study, lambda x, y: (x, 0.0), grid(2)[: len(costs)], 0.01)
    if validated:
        trials.append(replace(trials[validated.trial - 1], number=len(trials) + 1, origin="validation"))
    seen = observe(replace(evidence(study, trials), recommendation=validated))
    costs, ones = np.array(costs, float), np.ones(len(costs))
    limit = Margin(np.array(margins, float), np.array(doubts, float), ones, risk=0.05)
    forecast = Forecast(costs, ones, costs, ones, {"limit.high": limit})
    return best_trial(seen, forecast, np.arange(len(costs)), {}).recommendation


def test_each_trial_that_is_passed_over_gets_the_reason_that_decided():
    chosen = decided(costs=[10, 4.9, 5, 1], margins=[9, 2.2, 4, 1], doubts=[0.1, 0.8, 0.1, 0.1])
    assert (chosen.trial, chosen.remark) == (3, "")
    assert "only 75% sure that the risk is as allowed" in chosen.passed_over[2]
    assert (
        "keep the limit on limit in another run is 84%, and the study asks for 95%" in chosen.passed_over[4]
    )


def test_a_validated_tuning_stays_recommended_unless_its_own_runs_count_against_it():
    earlier = Recommendation(1, Prediction(10.0, 0.2, 0.99))
    held = decided([10.1, 9], [9, 9], [0.1, 0.1], earlier)
    assert held.trial == 1 and "has stood its validation" in held.passed_over[2]
    assert decided([12, 9], [9, 9], [0.1, 0.1], earlier).trial == 2
    assert decided([10.1, 9], [1, 9], [0.1, 0.1], earlier).trial == 2


def test_a_little_doubt_does_not_cost_a_large_gain_and_the_doubt_is_said():
    chosen = decided(costs=[100, 5], margins=[9, 2.6], doubts=[0.1, 0.8])
    assert chosen.trial == 2
    assert 0.85 < chosen.prediction.confidence < 0.95 < chosen.prediction.feasible_probability
    assert "less sure of its risk than the 95% that search.beta asks for" in chosen.remark
