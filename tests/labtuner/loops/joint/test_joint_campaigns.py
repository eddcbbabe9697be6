"""Simulated campaigns on several loops, judged by a plain calculation on the true plant."""

import re

import numpy as np
import pytest

from labtuner.campaign.repeat.simulation import simulate_campaign
from labtuner.search import choose
from labtuner.strategy import Evidence
from labtuner.study import load_study

S = 1j * np.geomspace(1e-3, 15, 3000)


def campaign(example, **overrides):
    study = load_study(example, {key.replace("__", "."): value for key, value in overrides.items()})
    trials = simulate_campaign(study).trials
    evidence = Evidence(study.without_rig(), trials, len(trials) + 1, trials[0].tuning)
    return trials, choose.advise(evidence, propose=True)


def lag(gain, lags_s, dead_time_s):
    return gain * np.exp(-dead_time_s * S) / np.prod([1 + each * S for each in lags_s], axis=0)


def pi(tuning, loop):
    return tuning[f"{loop}_Kp"] * (1 + 1 / (tuning[f"{loop}_Ti"] * S))


def peak_of(loop):
    return np.max(np.maximum(1, abs(loop)) / abs(1 + loop))


def cascade_peak(tuning, valve_gain=1.0):
    inner = valve_gain * pi(tuning, "jacket") * lag(0.8, [1, 0.2], 0.175)
    return max(peak_of(inner), peak_of(pi(tuning, "reactor") * lag(1, [3, 0.6], 0.2) * inner / (1 + inner)))


def column_peak(tuning):
    plant = [
        [lag(12.8, [16.7], 1.1), lag(-18.9, [21], 3.1)],
        [lag(6.6, [10.9], 7.1), lag(-19.4, [14.4], 3.1)],
    ]
    loop = (np.array([pi(tuning, "top"), -pi(tuning, "bottom")])[:, None] * plant).transpose(2, 0, 1)
    sensitivity = np.linalg.inv(np.eye(2) + loop)
    scale = np.sqrt(abs(sensitivity[:, 1, 0] / sensitivity[:, 0, 1]))
    sensitivity[:, 0, 1] *= scale
    sensitivity[:, 1, 0] /= scale
    both = np.linalg.norm([sensitivity, np.eye(2) - sensitivity], 2, axis=(-2, -1)).max()
    return max(both, peak_of(loop[:, 0, 0]), peak_of(loop[:, 1, 1]))


def test_a_cascade_gets_the_joint_peak_that_is_claimed_and_its_slave_is_the_faster():
    trials, advice = campaign("cascade")
    together = advice.interaction
    assert 1.5 < cascade_peak(together.recommended.tuning) < 1.66
    assert together.peak == pytest.approx(cascade_peak(together.recommended.tuning), abs=0.06)
    assert together.recommended.load_error < together.present.load_error / 4
    assert 2.5 < together.speed_ratios["jacket"] < 8
    assert not together.findings
    assert all(cascade_peak(trial.tuning) < 2 and trial.status == "completed" for trial in trials)
    assert advice.loops["reactor"].model.text.startswith("From jacket_PV: a gain of")
    assert advice.loops["reactor"].fit.percent > 90


@pytest.mark.long
def test_a_column_gets_its_relative_gains_and_a_feed_forward():
    _, advice = campaign("column")
    together = advice.interaction
    assert 1.45 < column_peak(together.recommended.tuning) < 1.7
    assert np.array(together.relative_gains) == pytest.approx(
        np.array([[2.01, -1.01], [-1.01, 2.01]]), abs=0.2
    )
    assert not together.findings
    assert all(each.fit.percent > 85 and each.feed_forward.text for each in advice.loops.values())
    # With the top held, this steam cancels the feed: (6.6 × 3.8 / 12.8 - 4.9) / (6.6 × 18.9 / 12.8 - 19.4).
    suggested = advice.loops["bottom"].feed_forward
    doubt = float(re.search(r"known to about (\d+)%", suggested.text)[1]) / 100
    assert doubt < 0.5 and suggested.gain * (1 - doubt) < 0.304 < suggested.gain * (1 + doubt)


@pytest.mark.long
def test_loops_that_act_more_through_each_other_are_called_wrongly_paired():
    weak, strong = (
        {"gain": 6, "lags_s": [15], "dead_time_s": 2},
        {"gain": 12, "lags_s": [12], "dead_time_s": 1},
    )
    paths = {
        "top": {"top_OP": weak, "bottom_OP": strong},
        "bottom": {"top_OP": strong, "bottom_OP": weak | {"gain": -6}},
    }
    _, advice = campaign(
        "column", rig__options__loops={name: {"paths": each} for name, each in paths.items()}
    )
    assert advice.interaction.relative_gains[0][0] == pytest.approx(0.2, abs=0.05)
    (finding,) = advice.interaction.findings
    assert "The pairing is wrong" in finding.text
    assert "top_PV with bottom_OP and bottom_PV with top_OP" in finding.text


@pytest.mark.long
def test_a_neighbour_whose_settings_are_fixed_keeps_them():
    fixed = {"bottom_Kp": {"fixed": 0.03}, "bottom_Ti": {"fixed": 25}}
    _, advice = campaign("column", parameters=fixed)
    tuning = advice.interaction.recommended.tuning
    assert (tuning["bottom_Kp"], tuning["bottom_Ti"]) == (0.03, 25)
    assert 1.45 < column_peak(tuning) < 1.7


@pytest.mark.long
def test_a_cascade_behind_an_equal_percentage_valve_keeps_its_peak_at_every_operating_point():
    trials, advice = campaign(
        "cascade",
        rig__options__loops__jacket__valve="equal_percentage",
        rig__initial__jacket_OP=60,
        loops__reactor__operating_points=[55, 85],
    )

    def valve_gain(setpoint):
        return (100 * 50**-0.4 + (setpoint - 60) / 0.8) * np.log(50) / 100

    assert 1.4 < cascade_peak(advice.interaction.recommended.tuning, valve_gain(85)) < 1.72
    assert [each.setpoint for each in advice.loops["reactor"].operating_points if each.model] == [55, 60, 85]
    assert advice.loops["jacket"].schedule.saving_percent > 20
    for trial in trials:
        assert cascade_peak(trial.tuning, valve_gain(trial.traces[0].columns["reactor_SP"].max())) < 2.5


@pytest.mark.long
def test_each_loop_may_have_an_aim_of_its_own():
    _, advice = campaign("cascade", loops__reactor__aim="setpoint", loops__reactor__overshoot=2)
    assert advice.loops["reactor"].recommended.overshoot_percent <= 2
    assert advice.loops["jacket"].recommended.overshoot_percent > 2
    assert cascade_peak(advice.interaction.recommended.tuning) < 1.66


def test_a_slave_that_runs_another_block_than_declared_stops_the_search():
    trials, advice = campaign(
        "cascade", rig__options__loops__jacket__block={"integral_unit": "min"}, rig__initial__jacket_Ti=0.03
    )
    assert len(trials) == 1
    assert advice.finished.startswith("In the loop jacket: ")
    assert "minutes" in advice.finished
