"""The check of the block, on blocks that do more than their bare law."""

import numpy as np
import pytest
from field_blocks import FieldLoop
from loops import loop_study

from labtuner.loops.blocks.block_check import BlockCheck, check_block
from labtuner.loops.blocks.blocks import Block
from labtuner.records import Trace

CONT_C = {"loop__block": "siemens_cont_c", "loop__integral_unit": "s", "loop__derivative_unit": "s"}
RAMP, CLAMP = {"sp_rate": 0.2}, {"sp_limits": (0, 53)}
ADVICE = ("state ", "gain_unit", "behaves as if")


def record(loop, names=("SP", "PV", "OP")):
    """As a first experiment: a watch, a step and a step back, with the samples closest after each step."""
    rows, time_s = [], 0.0
    for setpoint, hold_s in ((50, 4), (55, 50), (50, 50)):
        loop.write({"SP": setpoint})
        began_s = time_s
        while time_s < began_s + hold_s:
            rows.append([time_s, *loop.read(names).values()])
            loop.advance(wait_s := max((time_s - began_s) / 150, 0.05))
            time_s += wait_s
    times_s, *columns = np.array(rows).T
    return Trace(times_s, dict(zip(names, columns, strict=True)))


def check(real, declared=None, names=("SP", "PV", "OP")):
    loop = FieldLoop(**real)
    return check_block(Block(loop_study(**declared or {}).loop), [(loop.held, record(loop, names))])


@pytest.mark.parametrize(
    ("real", "declared"),
    [
        (RAMP, {}),
        (CLAMP, {}),
        (RAMP | CLAMP, {}),
        pytest.param({"sp_filters_s": (8, 8)}, {}, marks=pytest.mark.long),
        ({"op_rate": 0.5}, {}),
        ({"op_rate": 2, "velocity": True}, {}),
        ({"holding_band": 1}, {}),
        ({"holding_band": 1}, {"loop__dead_band": 1}),
        ({"subtracted_band": 1}, {}),
        ({"subtracted_band": 1}, {"loop__dead_band": 1}),
        ({"ticks_in_scan": 25}, {}),
        ({"ticks_in_scan": 5, "tm_lag_s": 2}, CONT_C),
        ({"manual": (20, 21, 5)}, {}),
        ({"manual": (3.5, 5, 0)}, {}),
        pytest.param(RAMP | {"manual": (70, 71, -3)}, {}, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_a_correct_study_is_borne_out_and_gets_no_filter_that_is_not_there(real, declared):
    found = check(real, declared)
    assert (found.problem, found.action) == ("", 1)
    assert "Kp" in found.confirmed
    assert found.keys["pv_filter_s"] + found.keys["op_filter_s"] == 0


@pytest.mark.parametrize("real", [{"op_filter_s": 6}, {"pv_filter_s": 6}, RAMP | {"op_filter_s": 6}], ids=str)
@pytest.mark.long
def test_a_filter_in_the_loop_is_measured(real):
    keys = check(real).keys
    assert keys["pv_filter_s"] + keys["op_filter_s"] == pytest.approx(6, rel=0.1)


@pytest.mark.parametrize(("lag_s", "least"), [(2, 1), (0, 0)])
@pytest.mark.long
def test_cont_c_raises_its_td_only_while_its_derivative_is_on(lag_s, least):
    assert check({"ticks_in_scan": 5, "tm_lag_s": lag_s}, CONT_C).keys.get("least_td_periods", 1) == least


@pytest.mark.parametrize(
    "behind",
    [
        RAMP,
        {"ticks_in_scan": 25},
        *(
            pytest.param(each, marks=pytest.mark.long)
            for each in (CLAMP, {"op_filter_s": 6}, {"manual": (20, 21, 5)})
        ),
    ],
    ids=str,
)
def test_ti_in_minutes_is_named_whatever_else_the_block_does(behind):
    found = check(behind | {"ti_unit_s": 60, "held": {"Kp": 0.5, "Ti": 2, "Td": 0}})
    assert 'state integral_unit = "min"' in found.problem


@pytest.mark.parametrize("behind", [{}, pytest.param(RAMP, marks=pytest.mark.long)], ids=str)
def test_a_lower_gain_is_not_taken_for_a_clamp(behind):
    found = check(behind | {"kp_unit": 0.4, "held": {"Kp": 1.25, "Ti": 120, "Td": 0}})
    assert "its gain were about 0.4 times" in found.problem


@pytest.mark.long
def test_a_wrong_unit_is_not_hidden_in_a_dead_band_round_a_setpoint_that_mimics_pv():
    quick = {"gain": 1, "lags_s": (1, 0.5), "dead_time_s": 2, "held": {"Kp": 0.2, "Ti": 0.03, "Td": 0}}
    assert check(quick | RAMP | {"ti_unit_s": 60}).problem


def test_a_step_that_a_clamp_takes_away_whole_says_nothing():
    assert check({"sp_limits": (0, 50)}) == BlockCheck()


@pytest.mark.long
def test_an_op_that_no_pid_explains_gets_no_advice_on_units():
    found = check(
        {"held": {"Kp": 0.5, "Ti": 30, "Td": 0}, "kp_unit": 2, "added": lambda time_s, _: np.sin(time_s / 2)}
    )
    assert "OP does not follow the declared block" in found.problem
    assert not any(words in found.problem for words in ADVICE)


def test_the_working_setpoint_is_used_where_it_is_logged():
    """Here the block follows a set-point of its own, which nothing that was written could explain."""
    loop = FieldLoop(sp_rate=0.5)
    trace = record(loop, ("SP_working", "PV", "OP"))
    trace.columns["SP"] = 100 - trace.columns["SP_working"].round()
    found = check_block(Block(loop_study().loop), [(loop.held, trace)])
    assert (found.problem, found.confirmed, found.action) == ("", ("Kp", "Ti"), 1)
