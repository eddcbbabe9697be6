from dataclasses import replace

import numpy as np
import pytest
from guided_loops import Lag, loop_study, trial_of

from labtuner.campaign.repeat.simulation import Simulator
from labtuner.records import Trace
from labtuner.scoring.early_end import EarlyEnd
from labtuner.study import load_study
from labtuner.study.expression import parse

GOOD, WILD, IDLE = {"Kp": 3, "Ti": 35}, {"Kp": 3, "Ti": 6}, {"Kp": 0.01, "Ti": 200}


def lost(study, tuning, earlier=(GOOD,), strategy="guided"):
    trials = [trial_of(study, n, each, Lag()) for n, each in enumerate([*earlier, tuning], 1)]
    rule = EarlyEnd.of(study, strategy, trials[:-1])
    return rule and rule.lost_at(trials[-1].traces[0])


def test_a_run_ends_at_its_second_sample_clearly_beyond_a_limit():
    study = loop_study()
    step, reason = lost(study, WILD)
    values = trial_of(study, 2, WILD, Lag()).traces[0].columns["PV"]
    assert values[step - 2] < 45.5 + 0.6 < values[step - 1]
    assert reason == f"ended early: at {step} s overshoot had passed its high limit of 45.5"
    assert lost(study, GOOD) is None


def test_a_run_ends_once_an_objective_that_only_grows_is_twice_the_best():
    study = loop_study()
    step, reason = lost(study, IDLE)
    best = trial_of(study, 1, GOOD, Lag()).score.objective
    assert step == pytest.approx(2 * best / 25, abs=3) and "twice the best" in reason
    assert lost(loop_study(objective={"minimize": "abs(final(SP - PV))"}), IDLE) is None


@pytest.mark.parametrize(
    ("text", "grows"),
    [
        ("iae(SP, PV) / 60 + 0.1 * travel(OP)", True),
        ("max(PV)", True),
        ("iae(SP, PV) - travel(OP)", False),
        ("-1 * ise(SP, PV)", False),
        ("integral(PV)", False),
        ("iae(final(PV), PV)", False),
        ("1 / max(PV)", False),
    ],
)
def test_which_formulae_only_grow(text, grows):
    assert parse(text).only_grows == grows


def test_a_limit_on_a_growing_measure_ends_a_run():
    study = loop_study(constraints={"wear": {"expression": "travel(OP)", "high": 60}})
    assert "wear had passed" in lost(study, WILD)[1]


def test_neither_noise_nor_a_spike_ends_a_run():
    signals = {name: each.model_dump(exclude_none=True) for name, each in loop_study().signals.items()}
    rule = EarlyEnd.of(loop_study(signals=signals | {"PV": {"range": [20, 80], "noise": 2}}), "guided", [])
    for seed in range(50):
        readings = np.random.default_rng(seed).normal(45.5, 2, 81)
        readings[30] = 80
        assert rule.lost_at(Trace(np.arange(81.0), {"PV": readings})) is None
    assert rule.lost_at(Trace(np.arange(81.0), {"PV": readings + 12}))


def test_trials_that_are_not_sure_to_be_lost_run_to_their_end():
    assert lost(loop_study(), WILD, strategy="paper") is None
    assert lost(loop_study(search={"end_early": False}), WILD) is None
    # It is no worse than the best so far, or the noise is not yet known, or the risk allows one bad run.
    assert lost(loop_study(), WILD, earlier=[{"Kp": 3, "Ti": 5}]) is None
    assert lost(loop_study(), WILD, earlier=[]) is None
    experiment = {"sample_time_s": 1, "steps": 80, "setpoints": {"SP": [[0, 45]]}, "replicates": 20}
    assert lost(loop_study(experiment=experiment), WILD) is None


def test_a_simulated_trial_ends_at_the_same_step_however_far_the_plant_has_run_ahead():
    study, tuning = load_study("heater"), {"Kp": 5.0, "Ti": 10.0, "Td": 0.0}
    rule = EarlyEnd.of(study, "guided", [])
    with Simulator(study).opened() as simulator:
        whole, ended = simulator.run(1, tuning), simulator.run(1, tuning, early_end=rule)
    assert ended.ended_early and not whole.ended_early
    assert len(ended.traces[0]) == rule.lost_at(whole.traces[0])[0] + 1 < 50
    assert (
        ended.score.objective is None
        and whole.score.margins["overshoot"] < ended.score.margins["overshoot"] < 0
    )
    # With nothing but such trials there would be nothing to learn from.
    assert EarlyEnd.of(study, "guided", [replace(ended, traces=())]) is None
