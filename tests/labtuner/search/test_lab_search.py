"""The search on results alone: with a context, a drift, waiting trials, and another plant's trials."""

from dataclasses import replace

import numpy as np
import pytest

from labtuner.errors import InputError
from labtuner.records import Trial
from labtuner.scoring.scores import trial_result
from labtuner.search import choose
from labtuner.strategy import Evidence
from labtuner.study import load_study

LOT = {"lot": {"range": [0, 1]}}


def lab_study(**changes):
    table = {
        "rig": {"driver": "manual"},
        "parameters": {"x": {"low": 0, "high": 1}},
        "results": {name: {"range": [-200, 200], "noise": 0.2} for name in ("yield", "waste")},
        "objective": {"maximize": "yield"},
        "constraints": {"clean": {"expression": "waste", "high": 80}},
    }
    return load_study(table | changes).without_rig()


def batch(study, number, x, results=(), origin="search", **context):
    noise = np.random.default_rng(number).normal(0, 0.2, 2)
    told = {name: at + each for name, at, each in zip(("yield", "waste"), results, noise, strict=False)}
    status, score, _ = trial_result(study, [], "", told | context)
    return Trial(number, {"x": float(x)}, status, origin, score, results=told, context=context)


def evidence(study, trials, **context):
    finished, waiting = ([t for t in trials if t.finished == wanted] for wanted in (True, False))
    return Evidence(study, finished, len(trials) + 1, waiting=waiting, context=context)


def hill(x, top=0.5):
    return 90 - 200 * (x - top) ** 2, 100 * x


def spread(count):
    return np.random.default_rng(0).permutation(np.linspace(0.05, 0.95, count))


@pytest.mark.parametrize("lot", [0.1, 0.9])
def test_the_best_tuning_follows_the_context(lot):
    study, lots = lab_study(context=LOT), np.linspace(0, 1, 20)
    trials = [
        batch(study, n, x, hill(x, 0.2 + 0.5 * each), lot=each)
        for n, (x, each) in enumerate(zip(spread(20), lots, strict=True), 1)
    ]
    top, at_hand = 0.2 + 0.5 * lot, evidence(study, trials, lot=lot)
    best, advice = choose.for_context(at_hand), choose.advise(at_hand, True)
    assert best.tuning["x"] == pytest.approx(top, abs=0.05)
    assert best.prediction.objective == pytest.approx(90, abs=2)
    assert advice.proposal.tuning["x"] == pytest.approx(top, abs=0.15)
    assert trials[advice.recommendation.trial - 1].tuning["x"] == pytest.approx(top, abs=0.1)


def test_a_context_beyond_those_tried_is_called_a_guess_and_a_missing_one_is_refused():
    study = lab_study(context=LOT)
    trials = [batch(study, n, x, hill(x), lot=0.05 * n) for n, x in enumerate(spread(8), 1)]
    assert "beyond all that were tried" in choose.for_context(evidence(study, trials, lot=1.0)).remark
    assert "beyond" not in choose.for_context(evidence(study, trials, lot=0.2)).remark
    with pytest.raises(InputError, match="lacks lot"):
        choose.for_context(evidence(study, trials))


def test_a_dying_catalyst_is_reported_and_the_forecast_is_for_today():
    study = lab_study()
    trials = [batch(study, n, x, (hill(x)[0] * 0.97**n, 100 * x)) for n, x in enumerate(spread(12), 1)]
    advice = choose.advise(evidence(study, trials), False)
    left = hill(trials[advice.recommendation.trial - 1].tuning["x"])[0] * 0.97**13
    assert advice.recommendation.prediction.objective == pytest.approx(left, rel=0.04)
    assert advice.drift.per_trial == pytest.approx(90 * (0.97**13 - 0.97) / 12, rel=0.25)
    assert "falls" in advice.drift.text


def test_a_search_that_improves_is_no_drift():
    study = lab_study()
    trials = [batch(study, n, x, hill(x)) for n, x in enumerate(np.linspace(0, 0.5, 12), 1)]
    assert choose.advise(evidence(study, trials), False).drift is None


def test_proposals_differ_while_their_results_are_awaited():
    study = lab_study(search={"initial": 3})
    trials = [batch(study, n, x, hill(x)) for n, x in enumerate([0.1, 0.25, 0.75], 1)]
    alone = choose.advise(evidence(study, trials), False).recommendation
    for number in (4, 5, 6):
        advice = choose.advise(evidence(study, trials), True)
        assert advice.recommendation.trial == alone.trial
        trials.append(batch(study, number, advice.proposal.tuning["x"]))
    assert np.diff(sorted(trial.tuning["x"] for trial in trials[3:])).min() > 0.02


def test_a_waiting_trial_is_not_recommended_however_good_its_first_result():
    study = lab_study()
    trials = [batch(study, n, x, hill(x)) for n, x in enumerate([0.1, 0.2, 0.3], 1)]
    trials.append(batch(study, 4, 0.5, hill(0.5)[:1]))
    assert choose.advise(evidence(study, trials), False).recommendation.trial == 3


def test_another_plant_gives_a_head_start_but_no_chance_and_no_recommendation_over_our_own():
    study = lab_study()
    theirs = [batch(study, n, x, hill(x, 0.55), "imported") for n, x in enumerate(spread(10), 1)]
    advice = choose.advise(evidence(study, theirs), True)
    assert advice.recommendation.prediction.feasible_probability is None
    assert advice.proposal.prediction.feasible_probability is None
    assert advice.proposal.prediction.objective_sd > 3
    assert advice.proposal.tuning["x"] == pytest.approx(0.55, abs=0.1)
    ours = batch(study, 11, 0.2, hill(0.2))
    best = choose.advise(evidence(study, [*theirs, ours]), False).recommendation
    assert best.trial == 11
    assert best.prediction.feasible_probability > 0.95
    assert any("yet to be run here" in why for why in best.passed_over.values())


def test_the_trials_of_a_wholly_different_plant_are_set_aside():
    study = lab_study()
    theirs = [
        batch(study, n, x, (50 + 30 * np.sin(14 * x), 100 * x), "imported")
        for n, x in enumerate(spread(10), 1)
    ]
    ours = [batch(study, n, x, hill(x, 0.1)) for n, x in enumerate([0.75, 0.5, 0.3, 0.6, 0.2], 11)]
    advice = choose.advise(evidence(study, theirs + ours), True)
    cold = choose.advise(replace(evidence(study, ours), number=16), True)
    assert "does without them" in advice.notes[0]
    assert advice.proposal == cold.proposal


def test_the_cost_of_a_limit_is_that_of_the_true_plant():
    study = lab_study(constraints={"clean": {"expression": "waste", "high": 30}})
    trials = [batch(study, n, x, hill(x)) for n, x in enumerate(spread(14), 1)]
    (cost,) = choose.advise(evidence(study, trials), False).trade_offs
    assert (cost.constraint, cost.side, cost.limit, len(cost.trials)) == ("clean", "high", 30, 14)
    true = hill(np.minimum(np.array(cost.limits) / 100, 0.5))[0]
    assert cost.objectives == pytest.approx(true, abs=2.5)
    assert cost.text.startswith("Easing the high limit on clean from 30 to")


def test_on_another_plants_word_no_proposal_goes_nearer_to_a_limit():
    study = lab_study(constraints={"clean": {"expression": "waste", "high": 40}})
    trials = [batch(study, n, x, hill(x, 0.9), "imported") for n, x in enumerate(spread(10), 1)]
    for number in (11, 12, 13):
        trials.append(batch(study, number, choose.advise(evidence(study, trials), True).proposal.tuning["x"]))
    assert 0.3 < max(trial.tuning["x"] for trial in trials[10:]) < 0.351
