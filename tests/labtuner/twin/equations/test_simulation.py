"""The equations as the twin of a lab's batches: with results, samples, context, drift and another plant."""

import json
from dataclasses import replace

import numpy as np
import pytest
from dosing import batch, dosing, trial_of

from labtuner.controller import make_controller
from labtuner.records import Trace
from labtuner.search.scope import why_not_guided
from labtuner.strategy import Evidence
from labtuner.twin.choice import choose_twin

TUNING = {"rate": 0.12, "selectivity": 0.7}


def chosen(study, trials, earlier=None, context=None):
    finished, waiting = ([each for each in trials if each.finished == done] for done in (True, False))
    evidence = Evidence(study, finished, len(trials) + 1, waiting=waiting, context=context or {})
    memo = json.loads(json.dumps(earlier and earlier.memo, allow_nan=False))
    return choose_twin(evidence, make_controller(study), np.random.default_rng(0), memo)


def holds(found, name, truth, width):
    """The interval is at most this wide, and the truth at most a little beyond it."""
    fitted = found.report.constants[name]
    return abs(fitted.value - truth) < 0.75 * (fitted.high - fitted.low) < 0.75 * width


def yields(found, runs=16, **options):
    return found.twin.run([TUNING], runs, np.random.default_rng(0), **options).true["yield"][0, :, 0]


def full_feed(**plant):
    return batch(lambda *_: 0.2, **plant)


def test_a_result_that_comes_late_and_is_then_corrected_tells_what_no_sensor_does(tmp_path):
    study = dosing(tmp_path)
    told = trial_of(study, 1)
    found = chosen(study, [replace(told, status="waiting", results={})])
    assert holds(found, "rate", 0.12, 0.02)
    assert not found.report.constants["selectivity"].determined
    found = chosen(study, [replace(told, results={"yield": told.results["yield"] / 2})], found)
    assert holds(found, "selectivity", 0.35, 0.1)
    found = chosen(study, [told], found)
    assert holds(found, "selectivity", 0.7, 0.1)

    runs = found.twin.run([TUNING, TUNING], 64, np.random.default_rng(0))
    assert runs.true["yield"].shape == (2, 64, 21)
    assert not np.ptp(runs.measured["yield"], axis=-1).any()
    assert runs.true["yield"].mean() == pytest.approx(full_feed()["P"][-1], rel=0.02)
    assert np.std(runs.measured["yield"] - runs.true["yield"]) == pytest.approx(0.005, rel=0.3)


def test_a_run_that_tripped_or_was_cut_short_has_no_final_value(tmp_path):
    study = dosing(tmp_path)
    whole = trial_of(study, 1)
    short = Trace(np.arange(12.0), {name: each[:12] for name, each in whole.traces[0].columns.items()})
    for trial in (replace(whole, status="tripped", trip="too hot"), replace(whole, traces=[short])):
        assert not chosen(study, [trial]).report.constants["selectivity"].determined


def test_a_mean_is_a_measurement_and_a_peak_is_worked_out(tmp_path):
    changes = {
        "results.yield.equals": "mean(P) / final(P + A)",
        "results.peak": {"range": [0, 9], "equals": "max(price * P)"},
        "results.colour": {"range": [0, 9]},
    }
    true = full_feed()
    share = np.mean(true["P"][1:] + true["P"][:-1]) / 2 / (true["P"] + true["A"])[-1]
    trace = Trace(np.arange(21.0), {name: true[name] for name in ("A", "feed")})
    study = dosing(tmp_path, changes | {"results.yield.noise": 0.001, "objective.maximize": "final(A)"})
    found = chosen(study, [replace(trial_of(study, 1), traces=[trace], results={"yield": share})])
    assert holds(found, "selectivity", 0.7, 0.2)
    foreseen = found.twin.likeliest(TUNING)
    assert foreseen["peak"] == pytest.approx(2 * true["P"][-1], rel=0.03)
    assert "colour" not in foreseen
    assert "The twin predicts peak, but" in found.report.reason


def test_results_alone_are_enough_for_a_twin(tmp_path):
    study = dosing(tmp_path, {"signals.A": None, "results.yield.noise": None})
    assert not why_not_guided(study)
    found = chosen(study, [trial_of(study, number) for number in (1, 2, 3)])
    assert yields(found).mean() == pytest.approx(full_feed()["P"][-1], rel=0.05)


def test_a_few_samples_tell_the_constants_and_the_twin_gives_their_whole_course(tmp_path):
    changes = {"signals.P": {"range": [0, 3], "noise": 0.005, "sampled": True}, "signals.A.sampled": True}
    study = dosing(tmp_path, changes)
    trials = [replace(trial_of(study, number), results={}) for number in (1, 2, 3)]
    for trial, taken in zip(trials, ([], [6, 17], [9]), strict=True):
        trial.traces[0].columns["P"][np.setdiff1d(range(21), taken)] = np.nan
        trial.traces[0].columns["A"][np.setdiff1d(range(21), taken[:1])] = np.nan
    found = None
    for count in (1, 2, 3):
        found = chosen(study, trials[:count], found)
    assert holds(found, "selectivity", 0.7, 0.2)
    assert found.twin.likeliest(TUNING)["P"] == pytest.approx(full_feed()["P"], abs=0.08)


def test_a_constant_that_drifts_is_named_and_given_for_today(tmp_path):
    study, steady, found = dosing(tmp_path), None, None
    trials = [trial_of(study, number, selectivity=0.7 * 0.97**number) for number in range(1, 7)]
    for count in range(1, 7):
        found = chosen(study, trials[:count], found)
        steady = chosen(study, [trial_of(study, number + 1) for number in range(count)], steady)
    assert (steady.twin.conditions_followed, steady.report.reason) == ([], "")
    assert found.twin.conditions_followed == [0]
    assert found.report.reason == "The traces show that selectivity falls from each trial to the next."
    assert holds(found, "selectivity", 0.7 * 0.97**7, 0.05)
    first = yields(found, conditions=np.array([[-0.6, 0]]))
    assert yields(found).mean() / first.mean() == pytest.approx(0.97**6, abs=0.02)


def test_a_context_sets_what_it_names_and_another_is_learnt_or_doubted(tmp_path):
    changes = {"context.assay": {"range": [90, 100]}, "context.initial_A": {"range": [0, 1]}}
    study, now = dosing(tmp_path, changes), {"assay": 99.0, "initial_A": 0.9}

    def trials(*assays):
        return [
            trial_of(
                study, at, None, "search", {"assay": a, "initial_A": at / 8}, rate=a**3 / 8e6, first=at / 8
            )
            for at, a in enumerate(assays, 1)
        ]

    found = chosen(study, trials(91, 97, 93, 96, 92), context=now)
    assert found.report.reason == "The traces show that rate rises as assay rises."
    assert found.twin.conditions_followed == [0, 1]
    assert holds(found, "rate", 99**3 / 8e6, 0.02)
    assert yields(found).mean() == pytest.approx(full_feed(rate=99**3 / 8e6, first=0.9)["P"][-1], rel=0.02)

    same, other = (chosen(study, trials(91, 91), context=now | {"assay": each}) for each in (91, 99))
    assert yields(other).std() > 3 * yields(same).std()


@pytest.mark.parametrize("factor", [1.15, 0.4])
def test_another_plant_leaves_doubt_until_this_one_has_run(tmp_path, factor):
    study = dosing(tmp_path)
    there = {"origin": "imported", "rate": 0.12 / factor, "selectivity": 0.7 * factor}
    trials = [trial_of(study, number, **there) for number in (1, 2, 3)]
    before = chosen(study, trials)
    assert yields(before).std() > 0.08 * yields(before).mean()
    theirs = yields(before, conditions=np.array([[0, 1.0]]), certain=True).mean()
    assert theirs == pytest.approx(full_feed(rate=0.12 / factor, selectivity=0.7 * factor)["P"][-1], rel=0.03)
    if factor > 1:
        assert holds(before, "selectivity", 0.7, 1.2)
    after = chosen(study, [*trials, trial_of(study, 4)], before)
    assert holds(after, "selectivity", 0.7, 0.1)
    assert holds(after, "rate", 0.12, 0.02)
