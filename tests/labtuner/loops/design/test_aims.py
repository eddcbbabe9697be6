"""The best tuning for each aim on a known process, against closed forms and a simulation scan by scan."""

import numpy as np
import pytest
from loops import loop_study, true_peak, true_steps

from labtuner.errors import StudyError
from labtuner.loops.blocks.study_block import block_of
from labtuner.loops.design.process import Process
from labtuner.loops.design.robust import Design, Limits
from labtuner.loops.records import Performance
from labtuner.loops.search.aim_report import aim_of, why_aim_is_missed
from labtuner.loops.search.stated import with_what_the_study_states

LAG = {"gain": 2, "lags_s": [40, 6], "dead_time_s": 5, "scan_s": 0.5}
LAG_MODEL = Process.of(2 / 40, 1 / 40, 5, lag_s=6)
TANK = {"gain": 0.01, "integrating": True, "lags_s": [1], "dead_time_s": 1, "scan_s": 0.5}
TANK_MODEL = Process.of(0.01, 0, 1, lag_s=1)
SMOOTH = {"loop__aim": "smooth", "loop__load": 10, "loop__swing": 15}
SETPOINT = {"loop__aim": "setpoint", "loop__overshoot": 2}
LEVEL = {"objective__minimize": "travel(OP)", "constraints__level": {"signal": "PV", "low": 35, "high": 70}}
FILTER = {"rig__tags__Tf": {"address": 108, "type": "float32"}}


def designed(study, models, noise_gain=np.inf):
    """The design, its best gains, and those as a tuning."""
    design = Design(models, block_of(study), 0.5, Limits(1.6, noise_gain))
    design = with_what_the_study_states(study, design, {"SP": 50.0, "OP": 50.0})
    gains = design.gains(design.best())
    return design, gains, design.block.tuning(gains)


def test_the_setpoint_aim_uses_its_overshoot_and_beats_simc():
    study = loop_study(LAG, rig__tags__Td=None, **SETPOINT)
    best, simc = true_steps(study, designed(study, LAG_MODEL)[2]), true_steps(study, {"Kp": 1, "Ti": 50})
    assert 1.5 < best.overshoot_percent <= 2
    assert simc.overshoot_percent < 2 and best.setpoint_error < simc.setpoint_error


def test_a_surge_tank_gets_the_least_rate_that_keeps_its_swing_on_the_worst_likely_model():
    study = loop_study(TANK, **SMOOTH)
    tuning = designed(study, Process.joined([TANK_MODEL.amplified(0.8), TANK_MODEL]))[2]
    true = true_steps(study, tuning)
    # A PI on a bare integrator k has a least rate of 0.52 k load² / swing, at a damping of 0.4.
    assert 10 * true.output_rate == pytest.approx(0.52 * 0.01 * 10**2 / 15, rel=0.08)
    assert 14.5 < 10 * true.swing <= 15
    assert tuning["Td"] == 0 and true_peak(study, tuning) < 1.61


def test_a_surge_tank_gets_a_filter_that_quietens_op_and_still_keeps_its_swing():
    design, gains, tuning = designed(loop_study(TANK, **SMOOTH, **FILTER), TANK_MODEL)
    assert design.noise_gain(gains) < tuning["Kp"] / 2 and design.likely_margin(gains) >= 0


def test_a_process_that_keeps_the_swing_by_itself_still_returns_to_its_setpoint():
    study = loop_study(LAG, **SMOOTH | {"loop__swing": 30})
    # The return's time constant is 1 / (ki gain), and the process's own times add up to 51 s.
    assert 1 / (2 * designed(study, LAG_MODEL)[1].ki) == pytest.approx(30 * 51, rel=0.15)


def test_a_swing_that_cannot_be_kept_is_not_bought_with_the_peak():
    study = loop_study(TANK, rig__tags__Td=None, **SMOOTH | {"loop__swing": 0.1})
    design, gains, tuning = designed(study, TANK_MODEL)
    assert true_peak(study, tuning) < 1.63
    nearest = float(why_aim_is_missed(design, gains).split("swing by ")[1].split(". ")[0])
    assert nearest == pytest.approx(10 * true_steps(study, tuning).swing, rel=0.05)


def test_a_limit_on_pv_holds_after_the_load_that_the_study_states():
    study = loop_study(TANK, rig__tags__Td=None, loop__load=5, **LEVEL)
    assert 14 < 5 * true_steps(study, designed(study, TANK_MODEL)[2], 1500).swing <= 15


def test_with_no_load_stated_the_result_names_the_load_that_breaks_the_limit():
    study = loop_study(TANK, rig__tags__Td=None, **LEVEL)
    design, _, tuning = designed(study, TANK_MODEL)
    aim = aim_of(design, Performance(tuning, None, True))
    assert aim.breaking_load == pytest.approx(15 / true_steps(study, tuning).swing, rel=0.03)
    assert "No load was considered" in aim.text and 'aim = "smooth"' in aim.text


def test_a_filter_is_used_only_where_noise_holds_the_tuning_back():
    study = loop_study(LAG, **FILTER)
    assert designed(study, LAG_MODEL)[2]["Tf"] == 0
    design, gains, tuning = designed(study, LAG_MODEL, noise_gain=3)
    unfiltered = designed(loop_study(LAG), LAG_MODEL, noise_gain=3)[1]
    assert tuning["Tf"] > 0 and true_peak(study, tuning) < 1.62
    assert design.load_error(gains) < 0.8 * design.load_error(unfiltered)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"loop__aim": "setpoint"}, "loop.overshoot.*needs it"),
        ({"loop__aim": "smooth", "loop__swing": 5}, "loop.load.*needs it"),
        ({"loop__aim": "smooth", "loop__load": 5}, "loop.swing.*needs it"),
        ({"loop__overshoot": 2}, 'loop.overshoot.*state aim = "setpoint"'),
        (SETPOINT | {"loop__swing": 2}, 'loop.swing.*state aim = "smooth"'),
        ({"loop__load": 2}, "loop.load.*no effect"),
        (SETPOINT | {"search__strategy": "bo"}, "search.strategy.*loop.aim"),
        (SMOOTH | {"loop__load": 150}, "loop.load.*whole range"),
        (SMOOTH | {"objective__minimize": "travel(OP)"}, "loop.aim.*remove one"),
    ],
)
def test_keys_that_do_not_fit_the_aim_are_refused(keys, words):
    with pytest.raises(StudyError, match=words):
        loop_study(**keys)
