import numpy as np
import pytest

from labtuner.loops.findings.uneven_gain import uneven_gain
from labtuner.twin.linear.segments import Recording
from labtuner.twin.linear.twin import fit_linear_twin

STEP_S = 0.1


def two_gains(valve, load=lambda time_s: 0.0):
    """Of 2 e^-s / (1 + 3s) behind this valve, under a PI whose set-point goes up, down and back."""
    random, time_s = np.random.default_rng(0), np.arange(0, 70, STEP_S)
    setpoints = np.select([time_s < 5, time_s < 25, time_s < 50], [0, 8, -8], 0)
    state, integral, pv, op = 0.0, 40.0, [], [40.0] * 11
    for at_s, setpoint in zip(time_s, setpoints, strict=True):
        pv.append(state + 0.05 * random.normal())
        integral += 0.12 * STEP_S * (setpoint - pv[-1])
        op.append(integral + 0.4 * (setpoint - pv[-1]))
        state -= np.expm1(-STEP_S / 3) * (2 * (valve(op[-11]) - valve(40) + load(at_s)) - state)
    twin = fit_linear_twin([Recording(time_s, np.array(pv), np.array(op[11:]))], two_gains=True)
    return twin.models.gain[0] / twin.models.pole[0], twin.two_gains


def test_a_split_range_gives_both_gains_and_where_they_meet():
    gain, found = two_gains(lambda op: op + 1.5 * min(op - 38.5, 0))
    assert (gain, found.other.gain[0] / found.other.pole[0]) == pytest.approx((5, 2), rel=0.06)
    assert "with OP below 38." in uneven_gain(found).text
    assert not found.own_dynamics


def test_an_equal_percentage_valve_gives_the_gains_in_the_middle_and_at_the_highest_setpoint():
    # Its gain is 2 + 0.08 PV, and PV goes from -8 to 8.
    gain, found = two_gains(lambda op: np.exp(0.08 * (op - 40)) / 0.08)
    assert not found.bend.is_knee
    assert (gain, found.other.gain[0] / found.other.pole[0]) == pytest.approx((2, 2.64), rel=0.08)


def test_a_load_that_steps_with_the_setpoint_is_no_second_gain():
    assert two_gains(lambda op: op, load=lambda time_s: 2.0 * (time_s > 27))[1] is None
