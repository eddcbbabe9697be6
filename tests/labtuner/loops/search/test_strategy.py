"""Whole simulated campaigns on loops, judged by a plain calculation of the true peak."""

from dataclasses import replace

import numpy as np
import pytest
from loops import loop_study, true_peak

from labtuner.campaign.repeat.simulation import Simulator, simulate_campaign
from labtuner.loops.result.verdict import peak_remark
from labtuner.loops.search.by_hand import HandWrittenLoop
from labtuner.records import Advice, Prediction, Proposal, Recommendation
from labtuner.search import choose
from labtuner.strategy import Evidence
from labtuner.study import load_study

LAG = {"gain": 2, "lags_s": [40, 6], "dead_time_s": 5, "scan_s": 0.5}
NO_OP_TAG = {"rig__tags__OP": None}


@pytest.mark.long
@pytest.mark.parametrize(
    ("process", "overrides"),
    [
        (LAG | {"gain": -2, "drift": 0.02}, {"rig__initial__Kp": 3.5, "rig__initial__Ti": 25}),
        ({"gain": 0.02, "integrating": True, "dead_time_s": 8, "scan_s": 0.5}, {"rig__tags__Td": None}),
        ({"gain": 1, "denominator": [60, -1], "dead_time_s": 4, "scan_s": 0.5}, {"rig__initial__Kp": 3}),
        (LAG | {"resolution": 0.25, "update_s": 3}, {}),
        (LAG, NO_OP_TAG),
    ],
    ids=[
        "oscillating, reverse and drifting",
        "level under a PI",
        "runaway",
        "coarse and slow",
        "OP not logged",
    ],
)
def test_the_recommendation_uses_its_peak_and_no_trial_is_fragile(process, overrides):
    study = loop_study(process, **overrides)
    campaign = simulate_campaign(study)
    assert 1.45 < true_peak(study, campaign.recommended().tuning) < 1.68
    assert len(campaign.trials) <= 6
    assert all(true_peak(study, trial.tuning) < 2.2 for trial in campaign.trials[1:])
    assert all(np.abs(trial.traces[0].columns["SP"] - 50).max() <= 5 for trial in campaign.trials)


@pytest.mark.long
def test_noise_in_op_stays_within_its_limit_as_measured():
    best = simulate_campaign(loop_study(LAG, rig__noise__PV=0.3, loop__output_noise=1)).recommended()
    trace = best.traces[0]
    at_rest = trace.columns["OP"][trace.time_s > 0.85 * trace.time_s[-1]]
    assert (
        0.6
        < np.std(at_rest - np.polyval(np.polyfit(range(len(at_rest)), at_rest, 2), range(len(at_rest))))
        < 1.2
    )


@pytest.mark.long
def test_bounds_and_a_derivative_that_is_switched_off_take_precedence():
    study = loop_study(
        LAG, parameters__Kp={"low": 0.1, "high": 0.7}, loop__derivative=False, rig__initial__Td=1
    )
    best = simulate_campaign(study).recommended().tuning
    assert (best["Kp"], best["Td"]) == (0.7, 0)


def test_the_load_error_is_explained_near_a_tuning():
    study, tuning = loop_study(LAG, search__budget=1), {"Kp": 0.5, "Ti": 120.0, "Td": 0.0}
    evidence = Evidence(study.without_rig(), simulate_campaign(study).trials, 2, tuning)
    along_ti = choose.explain(evidence, tuning).slices["Ti"]
    # With no overshoot, the load error is Ti / Kp.
    assert [each.objective for each in along_ti.predictions] == pytest.approx(
        np.array(along_ti.values) / 0.5, rel=0.02
    )


def test_a_block_in_other_units_gets_no_new_tuning():
    campaign = simulate_campaign(loop_study(LAG | {"block": {"integral_unit": "min"}}, rig__initial__Ti=1))
    assert [trial.origin for trial in campaign.trials] == ["present"]


@pytest.fixture(scope="module")
def heater():
    """Evidence from a sluggish, a robust and a fragile PI, whose true peaks are 1.14, 1.50 and 2.53."""
    study = load_study("heater", {"constraints.overshoot.high": 70})
    tunings = [{"Kp": gain, "Ti": ti_s, "Td": 0.0} for gain, ti_s in ((0.8, 120), (2, 60), (4, 60))]
    with Simulator(study).opened() as simulator:
        trials = [simulator.run(number, tuning) for number, tuning in enumerate(tunings, 1)]
    return Evidence(study.without_rig(), trials, 4, tunings[0])


def test_a_hand_written_study_is_told_its_peak_and_warned_above_two(heater):
    advice = Advice("bo", Proposal(heater.trials[2].tuning), Recommendation(3, Prediction(1, 1, 1)))
    amended = HandWrittenLoop.of(heater).amended(advice)
    assert replace(amended, loop=None) == advice
    assert amended.loop.present.peak == pytest.approx(1.14, abs=0.02)
    assert peak_remark(amended.loop.recommended).startswith("WARNING: its peak is 2.")


def test_a_hand_written_study_can_limit_its_peak(heater):
    study = load_study("heater", {"constraints.overshoot.high": 70, "loop.robustness": 1.6})
    limited = replace(heater, study=study.without_rig())
    recommendation = choose.advise(limited, propose=False).recommendation
    assert recommendation.trial == 2
    assert "loop.robustness, which is 1.6" in recommendation.passed_over[3]
    amended = HandWrittenLoop.of(limited).amended(Advice("bo", Proposal(heater.trials[2].tuning)))
    as_loop = loop_study({"gain": 0.8, "lags_s": [60, 8], "dead_time_s": 10, "scan_s": 2})
    assert true_peak(as_loop, amended.proposal.tuning) < 1.65


def test_the_linear_twin_runs_the_study_s_own_experiment(heater):
    simulation = HandWrittenLoop.of(replace(heater, trials=heater.trials[:2])).simulation()
    unseen = heater.trials[2]
    assert simulation.likeliest(unseen.tuning)["PV"] == pytest.approx(unseen.traces[0].columns["PV"], abs=1.0)
    runs = simulation.run([unseen.tuning], 8, np.random.default_rng(0))
    assert np.std(runs.measured["PV"] - runs.true["PV"]) == pytest.approx(0.05, rel=0.25)


@pytest.mark.long
def test_a_simulated_loop_comes_back_from_a_trip_before_the_next_trial():
    """The first experiment goes only upwards, and so misses the higher gain below the split."""
    trials = simulate_campaign(loop_study(LAG | {"gain_below": 4, "split_at": 36})).trials
    tripped = next(trial for trial in trials if trial.trip)
    assert abs(trials[tripped.number].traces[0].columns["PV"][0] - 50) < 5
    assert trials[-1].status == "completed"
