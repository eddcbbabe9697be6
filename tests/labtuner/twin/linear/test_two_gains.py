import numpy as np
import pytest

from labtuner.loops.findings.uneven_gain import uneven_gain
from labtuner.twin.linear.segments import Recording
from labtuner.twin.linear.twin import fit_linear_twin

STEP_S = 0.1


def two_gains(valve=lambda op: op, load=lambda time_s: 0.0, falling_s=3.0, later_above=0):
    """Of 2 e^-s / (1 + 3s) behind this valve, under a PI whose set-point goes up, down and back."""
    random, time_s = np.random.default_rng(0), np.arange(0, 70, STEP_S)
    setpoints = np.select([time_s < 5, time_s < 25, time_s < 50], [0, 8, -8], 0)
    state, integral, pv, op = 0.0, 40.0, [], [40.0] * 31
    for at_s, setpoint in zip(time_s, setpoints, strict=True):
        pv.append(state + 0.05 * random.normal())
        integral += 0.12 * STEP_S * (setpoint - pv[-1])
        op.append(integral + 0.4 * (setpoint - pv[-1]))
        flow = max(valve(op[-11 - later_above]) - valve(40), 0) + min(valve(op[-11]) - valve(40), 0)
        ahead = 2 * (flow + load(at_s)) - state
        state -= np.expm1(-STEP_S / (3 if ahead > 0 else falling_s)) * ahead
    twin = fit_linear_twin([Recording(time_s, np.array(pv), np.array(op[31:]))], two_gains=True)
    return twin.models.gain[0] / twin.models.pole[0], twin.two_gains


def test_a_split_range_gives_both_gains_and_where_they_meet():
    gain, found = two_gains(lambda op: op + 1.5 * min(op - 38.5, 0))
    assert (gain, found.other.gain[0] / found.other.pole[0]) == pytest.approx((5, 2), rel=0.06)
    assert "with OP below 38." in uneven_gain(found).text
    assert not found.own_dynamics


def test_an_equal_percentage_valve_gives_the_gains_in_the_middle_and_at_the_highest_setpoint():
    # Its gain is 2 + 0.08 PV, and PV goes from -8 to 8.
    gain, found = two_gains(lambda op: np.exp(0.08 * (op - 40)) / 0.08)
    assert "The gain changes with OP" in uneven_gain(found).text
    assert (gain, found.other.gain[0] / found.other.pole[0]) == pytest.approx((2, 2.64), rel=0.08)


def test_a_process_that_cools_more_slowly_than_it_heats_gives_both_lags():
    gain, found = two_gains(falling_s=7)
    assert (gain, found.ratio, 1 / found.other.pole[0]) == pytest.approx((2, 7 / 3, 7), rel=0.06)
    assert "when OP rises as when it falls" in uneven_gain(found).text


def test_a_longer_dead_time_on_one_side_is_found_although_the_gains_are_equal():
    _, found = two_gains(later_above=12)
    assert found.own_dynamics
    assert "another dead time with OP above" in uneven_gain(found).text


def test_a_load_that_steps_with_the_setpoint_is_no_second_gain():
    assert two_gains(load=lambda time_s: 2.0 * (time_s > 27))[1] is None
