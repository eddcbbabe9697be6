import itertools

import numpy as np
import pytest

from labtuner.errors import StudyError
from labtuner.loops.blocks.blocks import Block, PidGains
from labtuner.study.block_presets import PRESETS
from labtuner.study.fields import ProblemAt, validated
from labtuner.study.loop_section import LoopSection

OMEGA = np.logspace(-3, 2, 30)
S = 1j * OMEGA


def block(known=(), **keys):
    return Block(validated(LoopSection, keys, "loop"), known)


@pytest.mark.parametrize(
    ("keys", "tuning"),
    [
        ({}, {"Kp": 2, "Ti": 120, "Td": 6}),
        ({"integral_unit": "minutes", "derivative_unit": "min"}, {"Kp": 2, "Ti": 2, "Td": 0.1}),
        ({"integral_unit": "ms", "derivative_unit": "ms"}, {"Kp": 2, "Ti": 120_000, "Td": 6000}),
        ({"integral_unit": "repeats/min"}, {"Kp": 2, "Ki": 0.5, "Td": 6}),
        ({"block": "parallel"}, {"Kp": 2, "Ki": 1 / 60, "Kd": 12}),
        ({"form": "parallel", "negative_gain": True}, {"Kp": -2, "Ki": -1 / 60, "Kd": -12}),
        ({"form": "parallel", "integral_unit": "s"}, {"Kp": 2, "Ti": 60, "Td": 12}),
        ({"gain_unit": "percent_per_percent", "pv_range": [-50, 350]}, {"Kp": 8, "Ti": 120, "Td": 6}),
        ({"gain_unit": "percent_per_pv", "op_range": [4, 20]}, {"Kp": 12.5, "Ti": 120, "Td": 6}),
        ({"gain_unit": "band"}, {"PB": 50, "Ti": 120, "Td": 6}),
        ({"gain_unit": "band_percent", "pv_range": [0, 400]}, {"PB": 12.5, "Ti": 120, "Td": 6}),
        ({"filter_s": 0.6}, {"Kp": 2, "Ti": 120, "Td": 6}),
    ],
)
def test_one_controller_in_the_numbers_of_many_blocks(keys, tuning):
    gains = block(**keys).gains(tuning)
    assert gains.response(OMEGA) == pytest.approx(2 * (1 + 1 / (120 * S) + 6 * S / (1 + 0.6 * S)))
    assert gains.setpoint_response(OMEGA) == pytest.approx(2 * (1 + 1 / (120 * S)))
    assert block(**keys).tuning(gains) == pytest.approx(tuning)


@pytest.mark.parametrize("derivative_on", ["pv", "error"])
def test_a_series_block_is_a_pi_after_a_lead(derivative_on):
    gains = block(block="series", derivative_on=derivative_on).gains({"Kp": 3, "Ti": 20, "Td": 8})
    pi, lead = 3 * (1 + 1 / (20 * S)), (1 + 8 * S) / (1 + 0.8 * S)
    assert gains.response(OMEGA) == pytest.approx(pi * lead)
    assert gains.setpoint_response(OMEGA) == pytest.approx(pi * lead if derivative_on == "error" else pi)


@pytest.mark.parametrize("form", ["isa", "parallel", "series"])
def test_numbers_survive_the_round_trip_with_terms_off_and_the_sign_of_the_plc(form):
    each = block(block=form)
    for values in itertools.product([-3.0], [0.0, 2.0, 50.0], [0.0, 7.0]):
        tuning = dict(zip(each.names, -np.abs(values) if form == "parallel" else values, strict=True))
        assert each.tuning(each.gains(tuning), like=tuning) == pytest.approx(tuning)


def test_a_series_block_takes_equal_times_for_complex_zeros():
    tuning = block(block="series", filter_s=0).tuning(PidGains(kp=2, ki=1, kd=5))
    assert tuning == pytest.approx({"Kp": 1, "Ti": 1, "Td": 1})


def test_many_tunings_at_once_and_the_delay_of_a_slow_block():
    gains = block(period_s=0.5).from_times(np.array([1.0, 4.0]), 0.0)
    assert gains.response(OMEGA) == pytest.approx(np.outer([1, 4], np.exp(-0.25 * S)))


def test_the_tags_decide_between_pi_and_pid_and_must_fit_the_form():
    assert block(["PV", "Kp", "Ti"]).names == ("Kp", "Ti")
    assert block(derivative=False).names == ("Kp", "Ti")
    with pytest.raises(ProblemAt, match="has Ki, but this block takes Kp, Ti and Td"):
        block(["Kp", "Ki"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"block": "seris"}, "loop.block.*series"),
        ({"gain_unit": "band_percent"}, "loop.pv_range.*span"),
        ({"filter_s": 1, "filter_ratio": 8}, "not both"),
        ({"step": 5, "band": 5}, "loop.band.*wider"),
        ({"derivative_on": "sp"}, 'loop.derivative_on.*"error", "pv"'),
        ({"robustnes": 2}, "unknown key.*robustness"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(StudyError, match=message):
        block(**keys)


def test_a_preset_asks_for_what_it_does_not_know():
    with pytest.raises(StudyError, match=r"loop\.form.*does not know this for the block 'deltav_pid'"):
        block(block="deltav_pid")
    stated = {"form": "series", "proportional_on": "error", "op_range": [0, 100], "pv_range": [0, 200]}
    with pytest.raises(ProblemAt, match="what its derivative acts on"):
        block(block="deltav_pid", **stated)
    assert block(block="deltav_pid", derivative=False, **stated).gains({"Kp": 2, "Ti": 10}).ki == 0.1


@pytest.mark.parametrize("name", PRESETS)
def test_every_preset_is_complete_once_its_questions_are_answered(name):
    answers = {key: value for key, value in PRESETS["isa"].items() if key not in PRESETS[name]}
    if "filter_s" in PRESETS[name]:
        del answers["filter_ratio"]
    each = block(block=name, pv_range=[0, 50], **answers)
    tuning = dict(zip(each.names, (2, 3, 0.5), strict=True))
    assert each.tuning(each.gains(tuning)) == pytest.approx(tuning)
