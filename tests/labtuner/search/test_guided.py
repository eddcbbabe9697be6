import json
from dataclasses import replace

import numpy as np
import pytest
from guided_loops import Lag, best_on_grid, campaign, columns_of, loop_study, response, switching, trial_of

from labtuner.records import ENDED_EARLY, Trace, Trial
from labtuner.scoring.scores import objective_values, score
from labtuner.search import choose
from labtuner.search.beliefs.twin import TwinBelief
from labtuner.search.observations import observe
from labtuner.search.scope import why_not_guided
from labtuner.strategy import Evidence

SIGNALS = {"PV": {"range": [20, 80]}, "SP": {"range": [20, 80]}}
OUTPUT = {"OP": {"range": [0, 100], "input": True, "safe": 0}}


def recommended(trials, advices):
    return trials[advices[-1].recommendation.trial - 1]


@pytest.fixture(scope="module")
def tuned():
    study = loop_study()
    return study, *campaign(study, 5)


def test_a_sluggish_pi_comes_near_the_best_in_five_experiments(tuned):
    study, trials, advices = tuned
    best = recommended(trials, advices)
    assert trials[0].tuning == {"Kp": 1, "Ti": 80}
    assert best.score.feasible
    assert best.score.objective < 1.03 * best_on_grid(study)
    assert advices[-1].twin_errors["PV"] < 0.1


def test_a_proposal_carries_the_trace_that_then_happens(tuned):
    _, trials, advices = tuned
    expected = advices[-2].proposal.prediction.trace
    np.testing.assert_allclose(expected["PV"], trials[-1].traces[0].columns["PV"], atol=0.1)


def test_predictions_hold_for_tunings_that_were_never_run(tuned):
    study, trials, advices = tuned
    evidence = Evidence(study, trials, 6, memo=advices[-1].memo)
    tunings = [{"Kp": 2.0, "Ti": float(each)} for each in np.geomspace(8, 150, 200)]
    predictions = choose.predict(evidence, tunings)
    for at in (0, 199):
        score = trial_of(study, 0, tunings[at], Lag()).score
        assert predictions[at].objective == pytest.approx(score.objective, rel=0.02)
        assert predictions[at].feasible_probability == pytest.approx(float(score.feasible), abs=0.01)
    assert len(choose.predict(evidence, tunings[:1])[0].trace["OP"]) == 81


@pytest.mark.long
def test_being_asked_for_a_recommendation_or_twice_for_one_trial_changes_no_proposal(tuned):
    study, trials, advices = tuned
    memo = {}
    for number, propose in [(2, False), (2, True), (2, False), (2, True), (3, False), (3, True)]:
        advice = choose.advise(Evidence(study, trials[: number - 1], number, memo=memo), propose)
        memo = json.loads(json.dumps(advice.memo))
        assert advice.proposal == (advices[number - 1].proposal if propose else None)


def test_a_loop_that_has_no_integral_action_is_tuned_from_the_weakest_one():
    parameters = {
        "Kp": {"low": 0.3, "high": 15, "scale": "log", "present": 3},
        "Ti": {"low": 2, "high": 200, "scale": "log", "present": 0},
    }
    trials, advices = campaign(loop_study(parameters=parameters), 2)
    assert trials[0].tuning == {"Kp": 3, "Ti": 0}
    assert advices[1].strategy == "guided"
    assert trials[1].tuning["Ti"] > 50
    assert recommended(trials, advices).score.objective < trials[0].score.objective


def test_a_stale_memo_new_bounds_and_a_rejection_are_all_respected(tuned):
    _, trials, advices = tuned
    study = loop_study(parameters={"Kp": {"low": 0.3, "high": 2}, "Ti": {"low": 5, "high": 100}})
    study = study.model_copy(update={"search": study.search.model_copy(update={"initial": 1})})
    evidence = Evidence(study, trials[:1] + trials[2:], 6, memo=advices[-1].memo)
    first = choose.advise(evidence, True)
    second = choose.advise(replace(evidence, rejected=[first.proposal.tuning]), True)
    assert first.proposal.prediction.trace and second.proposal.prediction.trace
    assert trials[first.recommendation.trial - 1].tuning["Kp"] <= 2
    assert np.ptp(study.space.to_unit([first.proposal.tuning, second.proposal.tuning]), axis=0).max() > 0.05


def test_integers_choices_and_several_limits_on_expressions_are_served():
    parameters = {
        "Kp": {"low": 1, "high": 12, "type": "integer", "present": 1},
        "Ti": {"choices": [10, 20, 30, 45, 80], "present": 80},
        "anti_windup": {"choices": ["clamp", "back_calculation", "none"], "present": "none"},
        "setpoint_weight": {"fixed": 1},
    }
    constraints = {
        "overshoot": {"signal": "PV", "high": 45.5},
        "wear": {"expression": "travel(OP)", "high": 45},
    }
    study = loop_study(parameters=parameters, constraints=constraints)
    every = [
        trial_of(study, 0, {"Kp": gain, "Ti": time_s, "anti_windup": kind, "setpoint_weight": 1}, Lag()).score
        for gain in (1, 2, 3, 4)
        for time_s in (10, 20, 30, 45, 80)
        for kind in (0, 2)
    ]
    best = recommended(*campaign(study, 4)).score
    assert best.feasible
    assert best.objective <= 1.001 * min(each.objective for each in every if each.feasible)


def test_under_noise_the_recommendation_keeps_the_limit_at_its_risk():
    study = loop_study(signals=SIGNALS | OUTPUT | {"PV": {"range": [20, 80], "noise": 0.5}})
    trials, advices = campaign(study, 5, lambda number: Lag(noise=0.5, seed=number))
    best, expected = recommended(trials, advices), advices[-1].recommendation.prediction
    plant = Lag(400, noise=0.5, seed=99)
    scores = objective_values(study, np.arange(81.0), columns_of(study, [best.tuning] * 400, plant))
    # Noise adds to the error that a trial is scored by, and the prediction must allow for that.
    assert abs(expected.objective - scores.mean()) < 3 * expected.objective_sd < 0.03 * scores.mean()
    assert np.mean(np.max(plant.true, axis=0) > 45.5) <= 0.05
    assert trial_of(study, 0, best.tuning, Lag()).score.objective < 1.15 * best_on_grid(study)


def test_the_twin_learns_from_a_reference_sensor_and_the_controller_sees_the_noisy_one():
    class Referenced(Lag):
        def measure(self):
            return super().measure() | {"true": self.value}

    signals = SIGNALS | OUTPUT | {"true": {"range": [20, 80], "reference_for": "PV"}}
    study = loop_study(signals=signals, constraints={}, objective={"minimize": "travel(OP)"})
    trials = [trial_of(study, n, {"Kp": n, "Ti": 40}, Referenced(noise=3, seed=n)) for n in (1, 2, 3)]
    evidence = Evidence(study, trials, 4)
    travel = trial_of(study, 4, {"Kp": 1.5, "Ti": 60}, Referenced(noise=3, seed=4)).score.objective
    assert choose.advise(evidence, False).twin_errors["true"] < 0.1
    assert choose.predict(evidence, [{"Kp": 1.5, "Ti": 60}])[0].objective == pytest.approx(travel, rel=0.3)


@pytest.mark.long
def test_a_plc_loop_whose_output_is_not_logged_is_tuned():
    experiment = {
        "sample_time_s": 1,
        "steps": 80,
        "setpoints": {"SP": [[0, 45]]},
        "reset": {"set": {"SP": 32}},
    }
    study = loop_study(signals=SIGNALS, controller={"kind": "pid", "runs_in": "plc"}, experiment=experiment)
    trials, advices = campaign(study, 6, lambda number: Lag(resting=20.0), resting=20.0)
    assert "OP" not in trials[0].traces[0].columns
    assert recommended(trials, advices).score.objective < 1.05 * best_on_grid(study, resting=20.0)


def test_a_recording_gives_the_twin_a_head_start():
    study, powers = loop_study(), switching(1, 600, hold=20)
    recording = Trace(np.arange(0.0, 600, 2), {"OP": powers[::2], "PV": response(powers)[::2]})
    # A loop that hardly moves the plant teaches nothing by itself.
    idle = trial_of(study, 1, {"Kp": 0.001, "Ti": 200}, Lag(noise=0.05))
    tuning = {"Kp": 3.0, "Ti": 30.0}
    predicted = choose.predict(Evidence(study, [idle], 2, recordings=[recording]), [tuning])[0]
    assert predicted.objective == pytest.approx(trial_of(study, 2, tuning, Lag()).score.objective, rel=0.1)


def test_with_a_recording_and_no_present_tuning_the_twin_chooses_the_first_trial():
    parameters = {
        "Kp": {"low": 0.3, "high": 15, "scale": "log"},
        "Ti": {"low": 5, "high": 200, "scale": "log"},
    }
    study, powers = loop_study(parameters=parameters), switching(1, 600, hold=20)
    recording = Trace(np.arange(600.0), {"OP": powers, "PV": response(powers)})
    (first,), _ = campaign(study, 1, recordings=[recording])
    assert first.score.feasible and first.score.objective < 2 * best_on_grid(study)


def test_where_the_black_box_cannot_follow_a_pid_loop_the_linear_twin_takes_over():
    class Drifting(Lag):
        load = 0.0

        def advance(self, inputs):
            self.load += 3 * self.random.normal()
            super().advance({"OP": inputs["OP"] + self.load})

    study = loop_study(search={"initial": 3}, constraints={})
    _, advices = campaign(study, 3, lambda number: Drifting(noise=0.05, seed=number))
    assert advices[-1].strategy == "guided"
    assert any("uses a linear one" in note for note in advices[-1].notes)


@pytest.mark.long
def test_a_twin_that_misjudges_the_trials_loses_its_weight_and_the_scores_decide():
    study, gains = loop_study(constraints={}), np.geomspace(0.4, 6, 6)

    def trust_and_advice(logged):
        trials = [trial_of(study, n, {"Kp": k, "Ti": 40.0}, Lag()) for n, k in enumerate(gains, 1)]
        trials = [replace(t, tuning={"Kp": k, "Ti": 40.0}) for t, k in zip(trials, logged, strict=True)]
        evidence = Evidence(study, trials, 7, rejected=[{"Kp": 1, "Ti": 80}])
        return TwinBelief(observe(evidence)).trust, choose.advise(evidence, True)

    trust, advice = trust_and_advice(gains)
    assert trust > 0.99 and advice.proposal.tuning["Kp"] > 3 and not advice.notes
    # The plant's controller takes Kp for a proportional band, so that a smaller one acts more strongly.
    trust, advice = trust_and_advice(gains[::-1])
    assert trust < 0.1 and advice.proposal.tuning["Kp"] < 1
    assert "relies mostly on the scores" in advice.notes[-1]


def test_the_part_of_a_lost_trial_that_ran_teaches_the_twin():
    study, wild = loop_study(), {"Kp": 3.0, "Ti": 6.0}
    idle, whole = (
        trial_of(study, 1, {"Kp": 0.001, "Ti": 200}, Lag(noise=0.05)),
        trial_of(study, 2, wild, Lag()),
    )
    part = Trace(whole.traces[0].time_s[:30], {n: v[:30] for n, v in whole.traces[0].columns.items()})
    ended = Trial(2, wild, "tripped", score=score(study, [part], True), traces=[part], trip=ENDED_EARLY)
    tuning = {"Kp": 2.5, "Ti": 35.0}
    lost, good = choose.predict(Evidence(study, [idle, ended], 3), [wild, tuning])
    assert lost.feasible_probability < 0.05
    assert good.objective == pytest.approx(trial_of(study, 3, tuning, Lag()).score.objective, rel=0.1)


def test_the_memo_of_a_released_log_does_not_stop_the_search(tuned):
    study, trials, _ = tuned
    memo = {"guided": {"breeder": {"colonies": []}, "twin": {"seen": [1]}, "shape": [], "recommended": 2}}
    advice = choose.advise(Evidence(study, trials[:2], 3, memo=memo), True)
    assert advice.strategy == "guided" and advice.proposal.prediction.trace


def test_trials_without_traces_are_left_to_bo(tuned):
    study, trials, _ = tuned
    advice = choose.advise(Evidence(study, [replace(trial, traces=()) for trial in trials], 6), True)
    assert advice.proposal and "No trace" in advice.notes[0]


def test_nothing_is_recommended_once_a_parameter_is_held_at_a_value_that_no_trial_had(tuned):
    study = loop_study(parameters={"Kp": {"low": 0.3, "high": 15}, "Ti": {"fixed": 33}})
    assert choose.advise(Evidence(study, tuned[1], 6), False).recommendation is None


def test_a_loop_without_a_controller_section_cannot_be_guided():
    study = loop_study()
    assert why_not_guided(study) == ""
    assert "[controller]" in why_not_guided(study.model_copy(update={"controller": None}))
