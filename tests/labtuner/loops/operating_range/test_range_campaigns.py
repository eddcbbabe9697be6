"""Simulated campaigns behind an equal-percentage valve, judged by a plain calculation of the true peak."""

import json

import numpy as np
import pytest
from loops import loop_study, true_peak

from labtuner.campaign.repeat.simulation import simulate_campaign
from labtuner.search import choose
from labtuner.strategy import Evidence

pytestmark = pytest.mark.long

VALVE = {"gain": 2, "lags_s": [20, 4], "dead_time_s": 4, "scan_s": 0.5, "valve": "equal_percentage"}


def peak_at(study, tuning, setpoint):
    """PV rests at 50 with the valve 60% open, and the valve's gain is in proportion to its flow."""
    flow = 100 * 50**-0.4 + (setpoint - 50) / 2
    return true_peak(study, tuning | {"Kp": tuning["Kp"] * flow * np.log(50) / 100})


@pytest.fixture(scope="module")
def campaign():
    """The valve cannot hold PV below 12."""
    study = loop_study(VALVE, rig__initial__OP=60, loop__operating_points=[-10, 0, 30, 110])
    trials = simulate_campaign(study).trials
    evidence = Evidence(study.without_rig(), trials, len(trials) + 1, trials[0].tuning)
    return study, evidence, choose.advise(evidence, propose=True)


def test_one_tuning_keeps_the_peak_at_every_point_and_no_journey_is_fragile(campaign):
    study, evidence, advice = campaign
    best = advice.loop.recommended
    assert 1.45 < peak_at(study, best.tuning, 110) < 1.68
    for point in advice.loop.operating_points[2:]:
        assert point.peak == pytest.approx(peak_at(study, best.tuning, point.setpoint), abs=0.12)
    assert all(peak_at(study, t.tuning, t.traces[0].columns["SP"].max()) < 2 for t in evidence.trials)


def test_the_schedule_gives_more_gain_where_the_valve_has_less(campaign):
    study, _, advice = campaign
    rows = advice.loop.schedule.rows
    assert [each.setpoint for each in rows] == [30, 50, 110]
    assert all(1.35 < peak_at(study, each.tuning, each.setpoint) < 1.68 for each in rows)
    assert rows[0].saving_percent > rows[1].saving_percent > 30 > rows[2].saving_percent


def test_nothing_is_claimed_at_a_point_that_op_cannot_hold_or_beyond_it(campaign):
    beyond, unreached = campaign[2].loop.operating_points[:2]
    assert (beyond.model, unreached.model, unreached.peak) == (None, None, None)
    assert "limit" in unreached.text
    assert "beyond 0" in beyond.text
    assert campaign[2].loop.holds.tested["SP"][0] > 20


def test_the_twins_in_the_memo_give_the_same_result_as_fitting_them(campaign):
    _, evidence, advice = campaign
    again = Evidence(**vars(evidence) | {"memo": json.loads(json.dumps(advice.memo))})
    assert choose.advise(again, propose=True).loop == advice.loop
