from itertools import count

import numpy as np
import pytest
from guided_loops import Lag, loop_study_with_rig, trial_of
from small_log import run_trial, small_study

from labtuner.log import LogWriter
from labtuner.records import Advice, LogEvent, Prediction, Proposal, Recommendation
from labtuner.summary import summarise

PRESENT = {"Kp": 1.0, "Ti": 80.0}
SLOW, FAST, CLOSE, OVER = [40, 45, 50, 55], [40, 55, 58, 60], [40, 59, 61.9, 60], [40, 60, 63, 60]


def recommend(log, number, strategy="bo", passed_over=()):
    log.add_advice(
        Advice(strategy, None, Recommendation(number, Prediction(0, 0, 1), dict(passed_over))), log.basis()
    )
    return summarise(log)


def tuning(gain, time_s=50.0):
    return {"Kp": float(gain), "Ti": time_s, "mode": 0.0}


@pytest.fixture
def log(tmp_path):
    """Its traces are too short to show their noise. SLOW scores 450, FAST 270, CLOSE 229 and OVER 230."""
    with LogWriter.create(tmp_path / "small.sqlite", small_study()) as log:
        yield log


@pytest.fixture
def loop_summary(tmp_path):
    """Runs tunings on a lag, the first of them as the present one, and recommends the second."""
    study, names = loop_study_with_rig(), count()

    def summary(tunings, plant_of):
        with LogWriter.create(tmp_path / f"{next(names)}.sqlite", study) as log, log.transaction():
            for number, each in enumerate(tunings, 1):
                trial = trial_of(study, number, each, plant_of(number))
                log.begin_trial(number, Proposal(each), "present" if number == 1 else "search")
                log.add_trace(number, 1, trial.traces[0])
                log.finish_trial(number, "completed", trial.score)
            return recommend(log, 2)

    return summary


def test_the_present_tuning_wins_with_the_worst_score_and_each_better_one_is_accounted_for(log):
    run_trial(log, tuning(1), [SLOW], "present")
    run_trial(log, tuning(2), [OVER])
    run_trial(log, tuning(3), [OVER])
    run_trial(log, tuning(4), [CLOSE])
    run_trial(log, tuning(5, 1.0), [FAST])
    summary = recommend(log, 1, passed_over={4: "but it has no model"})
    assert "Trials 2 and 3 scored better, but broke the limit on overshoot." in summary.reason
    assert "Trial 4 scored better, but it has no model." in summary.reason
    assert "Trial 5 scored better, but with values that the study does not allow." in summary.reason
    assert summary.comparison.verdict == "same"
    assert summary.verdict == f"{summary.headline} {summary.reason} {summary.comparison.text}"


def test_a_rivals_validation_runs_are_not_counted_as_more_rivals(log):
    run_trial(log, tuning(1), [SLOW])
    run_trial(log, tuning(2), [FAST])
    run_trial(log, tuning(2), [FAST], "validation", repeats=2)
    reason = recommend(log, 1, passed_over={2: "but it is risky", 3: "but it is risky"}).reason
    assert reason.endswith(" Trial 2 scored better, but it is risky.")


def test_no_reason_is_made_up_for_a_plug_in_or_for_trials_that_the_search_has_not_seen(log):
    run_trial(log, tuning(1), [SLOW])
    run_trial(log, tuning(2), [FAST])
    assert "strategy sweep did not record why" in recommend(log, 1, "sweep").reason
    assert (
        recommend(log, 2).reason == "It has the best objective of the 2 tunings tried, and kept the limits."
    )
    run_trial(log, tuning(3), [CLOSE])
    assert "Trial 3 scored better, but the search has yet to weigh" in summarise(log).reason


def test_it_says_why_the_gain_is_not_known(log):
    run_trial(log, tuning(2), [FAST])
    assert "not known: the study does not give one" in recommend(log, 1).comparison.text
    log.set_original(tuning(1, 0.0))
    assert "has not been run (Ti: 0 is outside its bounds" in summarise(log).comparison.text
    run_trial(log, tuning(1, 0.0), [SLOW], "present")
    comparison = recommend(log, 1).comparison
    assert (comparison.verdict, comparison.gain, comparison.noise) == ("unknown", 450 - 270, None)
    assert "no tuning has been run twice" in comparison.text


def test_repeated_runs_give_students_bound_and_a_better_present_tuning_is_not_hidden(log):
    run_trial(log, tuning(1, 0.0), [FAST, [40, 55, 59, 60]], "present")
    run_trial(log, tuning(2), [SLOW, [40, 45, 51, 55]])
    comparison = recommend(log, 2).comparison
    # Each pair differs by 10, and t is 2.92 for 95% on one side with two degrees of freedom.
    assert (comparison.gain, comparison.noise) == pytest.approx((-180, 2.92 * 10 / np.sqrt(2)), rel=1e-3)
    assert comparison.verdict == "worse"
    assert "Consider keeping the present tuning, which lies outside" in comparison.text


def test_a_present_tuning_that_tripped_is_beaten(log):
    run_trial(log, tuning(1), [[40, 95]], "present", trip="PV read 95")
    run_trial(log, tuning(2), [FAST])
    assert "tripped in trial 1" in recommend(log, 2).comparison.text


def test_without_noise_the_least_gain_counts(loop_summary):
    comparison = loop_summary([PRESENT, {"Kp": 1.001, "Ti": 80.0}], lambda _: Lag()).comparison
    assert (comparison.verdict, comparison.noise) == ("better", 0)


def test_under_unstated_noise_luck_is_no_gain_but_a_real_one_is(loop_summary):
    def verdict(gain, seed):
        tunings = [PRESENT, {"Kp": gain, "Ti": 80.0}]
        return loop_summary(tunings, lambda number: Lag(noise=0.1, seed=2 * seed + number)).comparison.verdict

    assert {verdict(1.00001, seed) for seed in range(8)} == {"within_noise"}
    assert verdict(1.2, 0) == "better"


def test_void_experiments_are_counted(log):
    log.add_event(LogEvent("warning", "void", "the computer slept", 1))
    assert (summarise(log).void_experiments, summarise(log).comparison) == (1, None)
