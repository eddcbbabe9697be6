import numpy as np
import pytest

from labtuner.loops.design.process import Process
from labtuner.loops.operating_range.itinerary import Itinerary
from labtuner.loops.operating_range.passage import hump_between
from labtuner.records import Trace


def lag(gain):
    return Process.of(gain / 10, 1 / 10, 2)


def itinerary(gains, direction=1):
    return Itinerary(50, 5, {at: lag(gain) for at, gain in gains.items()}, direction, 100)


def test_the_points_are_visited_outwards_and_first_where_op_is_higher():
    assert itinerary({50: 1}).next_point([45, 90, 70]) == 70
    assert itinerary({50: 1}, direction=-1).next_point([10, 55, 30]) == 30


def test_the_first_journey_allows_for_an_equal_percentage_valve():
    # A valve with a rangeability of 50 whose flow is PV - 30: its gain is in proportion to that flow.
    leg = itinerary({50: np.log(50) / 100 * 20}).leg_to(130)
    assert leg.feared == pytest.approx(100 / 20)


def test_a_falling_trend_spares_caution_and_a_steep_one_adds_a_stop():
    known = itinerary({50: 1, 60: 3})
    assert known.leg_to(35).feared == 1
    leg = known.leg_to(130)
    assert (leg.start, leg.setpoint, leg.expected) == pytest.approx((60, 105, 4))


@pytest.mark.parametrize(("rise", "drift", "factor"), [(3, 0, 4), (0, 0, None), (0, 8, None)])
def test_a_higher_gain_between_two_points_is_told_from_a_step_of_the_load(rise, drift, factor):
    time_s = np.arange(3000.0)
    setpoint = np.interp(time_s, [50, 1400, 1600, 2950], [20, 80, 80, 20])
    steady = np.linspace(20, 80, 601)
    curve = np.cumsum(0.1 / (1 + rise * (np.abs(steady - 50) < 8)))
    op = np.interp(setpoint, steady, curve) - drift * (time_s > 700)
    journey = Trace(time_s, {"SP": setpoint, "PV": np.interp(time_s - 12, time_s, setpoint), "OP": op})
    hump = hump_between({20: lag(1), 80: lag(1)}, [journey], 5, 1)
    assert (hump and 10 * hump.process.gain[0]) == (factor and pytest.approx(factor, rel=0.1))
    assert hump is None or abs(hump.setpoint - 50) <= 5
