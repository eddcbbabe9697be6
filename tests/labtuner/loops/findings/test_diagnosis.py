import re

import numpy as np
import pytest
from simulated_loops import MANUAL, loop_study, record

from labtuner.loops.findings.diagnosis import find
from labtuner.records import Trace


def findings(**arguments):
    return find([record(loop_study(**arguments))], (0, 100), dead_time_s=7)


@pytest.mark.parametrize(
    "arguments",
    [
        {"noise": 0},
        {"noise": 0.3, "drift": 0.05, "load_steps": [[200, 3]]},
        {"tuning": {"Kp": 3.2, "Ti": 25, "Td": 0}},
        {"tuning": {"Kp": 2.5, "Ti": 40, "Td": 3}, "resting_op": 90},
    ],
    ids=["clean", "disturbed", "ringing", "briefly at a limit"],
)
def test_a_healthy_loop_has_no_finding(arguments):
    assert findings(**arguments) == []


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ({"stiction": 2, "slip_jump": 1}, "stiction", r"by about (1\.[6-9]|2|2\.[1-4]) "),
        ({"resting_op": 98.5}, "saturation", "upper limit, 100,"),
        ({"block": {"op_range": [39, 80]}}, "saturation", "lower limit, 39,"),
        ({"resolution": 0.5}, "coarse_sensor", "steps of 0.5, which is 10%"),
        ({"update_s": 5}, "slow_sensor", r"every (4\.9|5)"),
        ({"frozen_s": [200, 260]}, "frozen_sensor", r"for (59|6[012])"),
        (
            {"oscillation": {"amplitude": 2, "period_s": 90}},
            "outside_oscillation",
            r"period of (8[89]|9[012])",
        ),
    ],
)
def test_a_fault_is_found_with_its_size_and_is_taken_for_no_other(arguments, kind, words):
    (finding,) = findings(**arguments)
    assert finding.kind == kind
    assert re.search(words, finding.text), finding.text


def test_two_gains_are_not_taken_for_stiction_even_without_a_twin():
    assert findings(gain_below=2) == []


def test_short_steps_on_a_long_dead_time_are_no_oscillation():
    study = loop_study({"Kp": 0.15, "Ti": 0.6, "Td": 0}, gain=1.2, lags_s=[0.3], dead_time_s=1, scan_s=0.02)
    traces = [
        record(study, levels, hold_s=hold_s, sample_s=0.025)
        for levels, hold_s in (([50, 55, 55, 50, 50], 2), ([50, 55, 45, 50], 1.4))
    ]
    assert find(traces, (0, 100), dead_time_s=1) == find(traces, (0, 100)) == []


def test_a_step_test_in_manual_that_starts_at_a_limit_is_not_saturation():
    trace = record(loop_study(resting_op=0, changes=MANUAL), [0, 0, 0, 10, 10], moved="OP")
    assert find([trace], (0, 100)) == []


def test_traces_with_little_or_nothing_in_them_give_no_finding():
    time_s = np.arange(200.0)
    flat, missing = 0 * time_s, np.nan * time_s
    for columns in ({}, {"PV": missing}, {"PV": flat, "OP": flat + 5}, {"PV": np.sin(time_s), "OP": missing}):
        assert find([Trace(time_s, columns), Trace(time_s[:3], {"PV": flat[:3]})], (0, 100)) == []


def test_saturation_is_judged_against_the_working_setpoint():
    study = loop_study(resting_op=99.5, setpoint_rate=0.5, setpoint_limits=[0, 53])
    (found,) = find([record(study, names=("SP", "SP_working", "PV", "OP"))], (0, 100), dead_time_s=7)
    assert "while SP was 53," in found.text
