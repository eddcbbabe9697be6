"""The black box of a plant that differs between trials, or whose signals are sampled."""

import json

import numpy as np
import pytest
from guided_loops import loop_study, response, switching

from labtuner.controller import make_controller
from labtuner.records import Trace, Trial
from labtuner.strategy import Evidence
from labtuner.twin.black_box.simulation import TwinSimulation

PI = {"Kp": 3.0, "Ti": 30.0}
SIGNALS = {
    "PV": {"range": [20, 80], "noise": 0.1},
    "SP": {"range": [20, 80]},
    "OP": {"range": [0, 100], "input": True, "safe": 0},
}


def trial(number, gain=1.0, origin="search", context=None, **more):
    """Of a `Lag` with this many times its gain."""
    powers = switching(number, 81)
    columns = {"OP": powers, "PV": response(gain * powers, noise=0.1, seed=number), "SP": np.full(81, 45.0)}
    traces = [Trace(np.arange(81.0), columns | more)]
    return Trial(number, PI, "completed", origin=origin, traces=traces, context=context or {})


def learnt(study, trials, first=1, context=None):
    """One trial after another, from the `first` on."""
    memo = None
    for count in range(first, len(trials) + 1):
        evidence = Evidence(study, trials[:count], count + 1, context=context or {})
        twin = TwinSimulation(evidence, make_controller(study), np.random.default_rng(count), memo)
        memo = json.loads(json.dumps(twin.memo, allow_nan=False))
    return twin


def gains(twin, **options):
    """How far 16 members rise, as a share of what a `Lag` does under the same powers."""
    true = twin.run([PI], 16, np.random.default_rng(0), **options).true
    return (true["PV"][0, :, -1] - 20) / [response(each)[-1] - 20 for each in true["OP"][0]]


def test_the_gain_follows_a_context():
    study = loop_study(context={"flow": {"range": [0, 2]}})
    trials = [trial(at, 0.7 + 0.3 * flow, context={"flow": flow}) for at, flow in enumerate((1, 0.2, 1.4), 1)]
    twin = learnt(study, trials, 3, {"flow": 2})
    assert twin.conditions_followed == [0]
    assert gains(twin).mean() == pytest.approx(1.3, abs=0.04)
    assert gains(twin, conditions=np.array([[-0.5, 0, 0]])).mean() == pytest.approx(1, abs=0.04)


def test_a_sister_plant_leaves_doubt_until_this_one_has_run():
    trials = [trial(1, 1.15, "imported"), trial(2, 1.15, "imported"), trial(3)]
    before, after = (learnt(loop_study(signals=SIGNALS), trials[:count], 2) for count in (2, 3))
    assert gains(before).std() > 0.03
    assert gains(after) == pytest.approx(1, abs=0.03)
    assert gains(after, conditions=np.array([[0, 1.0]]), certain=True) == pytest.approx(1.15, abs=0.03)
    assert (after.conditions_followed, after.notes) == ([1], [])


def test_the_traces_of_a_wholly_different_plant_are_left_out():
    twin = learnt(loop_study(), [trial(1, -0.5, "imported"), trial(2, -0.5, "imported"), trial(3)], 2)
    assert "leaves out the imported traces" in twin.notes[0]
    assert (twin.conditions_followed, len(twin.runs)) == ([], 1)
    assert gains(twin).mean() == pytest.approx(1, abs=0.03)


def test_a_gain_that_fades_is_given_for_today():
    twin = learnt(loop_study(), [trial(number, 0.97**number) for number in range(1, 8)], 5)
    assert twin.conditions_followed == [0]
    assert gains(twin).mean() == pytest.approx(0.97**8, abs=0.025)
    assert not learnt(loop_study(), [trial(number) for number in range(1, 8)], 5).conditions_followed


@pytest.mark.parametrize("taken", [[], [12, 30, 55, 78]])
def test_a_sampled_signal_is_learnt_from_what_samples_there_are(taken):
    study = loop_study(signals=SIGNALS | {"C": {"range": [0, 4], "sampled": True, "noise": 0.01}})
    trials = [trial(1)]
    for number in (2, 3, 4):
        true = response(switching(number, 81)) / 20
        trials.append(trial(number, C=np.where(np.isin(range(81), taken), true, np.nan)))
    twin = learnt(study, trials, 3)
    foreseen = twin.likeliest(PI)
    assert twin.follows_plant
    assert gains(twin).mean() == pytest.approx(1, abs=0.03)
    assert np.isfinite(foreseen["C"]).all()
    assert ("C" in twin.unseen_errors) == bool(taken)
    if taken:
        assert foreseen["C"][20:] == pytest.approx(foreseen["PV"][20:] / 20, abs=0.15)
