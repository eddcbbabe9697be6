import numpy as np
import pytest
from simulated_loops import loop_study, record

from labtuner.files.imports import Options
from labtuner.loops.suggest import dwellings
from labtuner.loops.suggest.suggestion import suggest
from labtuner.records import Trace
from labtuner.study import parse_study


def stepped(*levels):
    setpoint = np.repeat(np.array(levels, float), 20)
    return Trace(np.arange(len(setpoint), dtype=float), {"SP": setpoint, "PV": setpoint, "OP": setpoint / 2})


def levels_by_point(traces, **options):
    found = dwellings.tests_by_setpoint(traces, **options)
    return {at: sorted({sp for each in tests for sp in each.columns["SP"]}) for at, tests in found.items()}


def test_the_moves_and_the_stairs_between_operating_points_are_no_tests():
    expected = {20: [20, 25], 50: [45, 50, 55], 80: [80, 85]}
    assert levels_by_point([stepped(20, 25, 20, 50, 55, 45, 50, 80, 85, 80)]) == expected
    journey = stepped(*np.arange(20, 50, 0.5), 50, 55, 45, *np.arange(50, 19.9, -0.5))
    assert levels_by_point([stepped(20, 25, 20), journey, stepped(80, 85, 80)]) == expected


def test_steps_of_different_sizes_round_one_setpoint_are_one_point():
    assert list(levels_by_point([stepped(50, 55, 50), stepped(50, 52, 48, 50)])) == [50]


def test_equal_bumps_in_manual_are_two_points_however_far_their_gains_differ():
    output = np.repeat([0.0, 3, 0], 20)
    bumps = [
        Trace(np.arange(60.0), {"OP": op + output, "PV": pv + gain * output})
        for op, pv, gain in ((20, 10, 0.5), (80, 70, 5))
    ]
    assert list(dwellings.tests_by_setpoint(bumps)) == [10, 70]


def test_a_staircase_can_be_taken_apart():
    stairs = [stepped(20, 40, 60, 80, 60)]
    assert len(levels_by_point(stairs)) == 1
    assert levels_by_point(stairs, stairs_apart=True).keys() == {30, 50, 60}


@pytest.mark.long
def test_a_recording_at_two_setpoints_gives_one_tuning_for_both_and_a_schedule(tmp_path):
    study = loop_study({"Kp": 0.5, "Ti": 35, "Td": 0}, gain_below=2.5, split_at=35)
    trace = record(study, (50, 53, 53, 50, 50, 10, 10, 10, 10, 13, 13, 10, 10))
    table = np.column_stack([trace.time_s, *trace.columns.values()])
    np.savetxt(tmp_path / "day.csv", table, "%.4f", ",", header="time_s,SP,PV,OP", comments="")
    found = suggest(
        parse_study('format = 1\n[loop]\nblock = "isa"', tmp_path), [tmp_path / "day.csv"], Options()
    )
    low, high = found.operating_points
    assert (low.setpoint, low.output, low.model.gain) == pytest.approx((10, 29, 5), rel=0.06)
    assert (high.setpoint, high.output, high.model.gain) == pytest.approx((50, 40, 2), rel=0.06)
    assert found.peak == max(low.peak, high.peak) <= 1.6
    assert found.schedule.rows[1].tuning["Kp"] > 2 * found.tuning["Kp"]
    assert found.holds.tested["SP"] == [10, 53]
