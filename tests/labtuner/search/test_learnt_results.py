from itertools import combinations

import numpy as np
import pytest
from semi_batch import run_batches, semi_batch

from labtuner.controller import make_controller

PURE = {"constraints.pure": {"signal": "impurity", "high": 0.1}}
# The most that any feed makes within that limit, by IPOPT on the plant's own equations.
CEILING = 0.466


def recommended(study, count, **options):
    trials, advice = run_batches(study, count, **options)
    return trials, trials[advice.recommendation.trial - 1]


def test_learnt_mpc_nears_the_best_yield_within_a_limit_on_the_impurity(tmp_path):
    trials, advice = run_batches(semi_batch(tmp_path, PURE), 8)
    best, expected = trials[advice.recommendation.trial - 1], advice.recommendation.prediction
    assert expected.objective == pytest.approx(best.results["yield"], abs=0.01)
    assert 0 < expected.objective_sd < 0.03
    assert advice.drift is None
    assert trials[0].results["yield"] < 0.3 * CEILING
    assert best.results["yield"] > 0.88 * CEILING
    assert best.results["impurity"] < 0.1


def test_plans_differ_while_no_result_has_been_told_and_keep_a_measured_limit(tmp_path):
    study = semi_batch(tmp_path, PURE | {"constraints.full": {"signal": "V", "high": 1.3}})
    trials, advice = run_batches(study, 4, told=False)
    feeds = [trial.traces[0].columns["F"] for trial in trials]
    assert all(trial.model for trial in trials[1:])
    assert min(np.abs(a - b).mean() for a, b in combinations(feeds, 2)) > 0.01
    assert max(trial.traces[0].columns["V"].max() for trial in trials) < 1.3
    assert advice.recommendation is None


@pytest.mark.long
def test_a_result_is_weighed_against_a_measure_and_the_context(tmp_path):
    changes = {"context.price": {"range": [0, 2]}, "objective.maximize": "yield - price * integral(F) / 3600"}
    cheap, dear = (
        recommended(semi_batch(tmp_path, changes), 8, context={"price": price})[1] for price in (0.3, 1.3)
    )
    assert cheap.traces[0].columns["V"][-1] > dear.traces[0].columns["V"][-1] + 0.2


@pytest.mark.long
def test_a_ratio_of_results_is_kept_within_its_limit(tmp_path):
    study = semi_batch(tmp_path, {"constraints.pure": {"expression": "impurity / yield", "high": 0.2}})
    results = recommended(study, 8)[1].results
    assert 0.15 < results["impurity"] / results["yield"] < 0.2


@pytest.mark.long
def test_a_product_that_is_sampled_only_at_the_end_is_learnt_as_a_result(tmp_path):
    changes = {
        "results": None,
        "rig.noise": {"T": 0.05, "V": 0.002, "C": 0.003},
        "rig.analyser_s": {"C": 7200},
        "signals.C": {"range": [0, 1], "sampled": True},
        "objective.maximize": "final(C)",
    }
    trials, best = recommended(semi_batch(tmp_path, changes), 5)
    assert best.score.objective > 3 * trials[0].score.objective


@pytest.mark.parametrize(
    ("changes", "outputs"),
    [
        ({"controller.maximize": "final(C * V) - integral(F)"}, ["T", "V"]),
        ({"objective.maximize": "final(C)", "constraints.rich": {"signal": "C", "high": 1}}, ["T", "V", "C"]),
        ({}, ["T", "V", "C"]),
    ],
)
def test_a_sampled_signal_leaves_the_model_only_if_its_end_alone_is_read(tmp_path, changes, outputs):
    study = semi_batch(tmp_path, {"signals.C": {"range": [0, 1], "sampled": True}} | changes)
    assert make_controller(study).aim.outputs == outputs


@pytest.mark.long
def test_learnt_mpc_runs_through_the_gaps_of_a_sampled_signal_that_it_limits(tmp_path):
    changes = {
        "rig.analyser_s": {"B": 1440},
        "signals.B": {"range": [0, 1], "sampled": True},
        "constraints.unreacted": {"signal": "B", "high": 0.2},
    }
    trials, best = recommended(semi_batch(tmp_path, changes), 8)
    assert {trial.status for trial in trials} == {"completed"}
    assert best.results["yield"] > 2 * trials[0].results["yield"]


PID = {
    "signals.SP": {"range": [30, 70]},
    "experiment.setpoints.SP": [[0, 47]],
    "controller": {"kind": "pid", "measurement": "T", "setpoint": "SP", "output": "F"},
    "parameters.Kp": {"low": 0.002, "high": 0.1, "scale": "log", "present": 0.004},
    "parameters.Ti": {"low": 1000, "high": 50000, "scale": "log", "present": 30000},
}
NARX = {
    "controller": {"kind": "narx_mpc", "minimize": "(T - 46)^2", "outputs": ["T"], "horizon": 3, "degree": 1},
    "parameters.narx": {"low": -1, "high": 1, "size": 3},
}


@pytest.mark.parametrize("controller", [PID, pytest.param(NARX, marks=pytest.mark.long)])
def test_guided_tunes_another_controller_for_results(tmp_path, controller):
    trials, advice = run_batches(semi_batch(tmp_path, PURE | controller), 6)
    best = trials[advice.recommendation.trial - 1]
    assert advice.strategy == "guided"
    assert best.results["yield"] > 0.85 * CEILING
    assert best.results["impurity"] < 0.1
    assert advice.recommendation.prediction.objective == pytest.approx(best.results["yield"], abs=0.02)
