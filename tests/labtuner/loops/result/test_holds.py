import math
from dataclasses import replace

import numpy as np
import pytest
from simulated_loops import MANUAL, loop_study, record

from labtuner.loops.records import LoopModel, LoopReport, OperatingPoint, Performance
from labtuner.loops.result.holds import holds_of
from labtuner.loops.result.outside import signals_to_read, warnings_outside
from labtuner.records import Advice, Trace


def stepped(level, resting_op):
    """A step of 5 up and back, on a gain of 2. OP kicks by 40 for 2 s after each."""
    time_s = np.arange(300.0)
    up = (time_s >= 100) & (time_s < 200)
    kicks = 40 * (np.isin(time_s, [100, 101]) * 1.0 - np.isin(time_s, [200, 201]))
    return Trace(
        time_s, {"SP": level + 5.0 * up, "PV": level + 5.0 * up, "OP": resting_op + 2.5 * up + kicks}
    )


def warnings(traces, **readings):
    report = LoopReport(holds=holds_of(traces, LoopReport()))
    return warnings_outside(Advice("loop", loop=report), readings)


def test_a_kick_of_op_is_no_test_of_where_it_reached():
    holds = holds_of([stepped(20, 50)], LoopReport())
    assert holds.tested == {"SP": [20, 25], "OP": [50, 52.5]}
    assert "SP from 20 to 25, with OP from 50 to 52.5" in holds.text
    assert "labtuner does not know them" in holds.text
    assert "[loops]" in holds.text


def test_op_is_tested_only_as_far_as_a_slow_process_has_felt_it_and_sp_as_far_as_pv_came():
    time_s = np.arange(0, 6, 0.01)
    up = (time_s >= 2) & (time_s < 4)
    trace = Trace(time_s, {"SP": 20 + 5.0 * up, "PV": 20 + 3.0 * up, "OP": 50 + 20.0 * up})
    slow = LoopModel("", "self-regulating", 1, 0, [0.1], [1, 0.1], 0.01, 0, 0, 0)
    tested = holds_of([trace], LoopReport(slow)).tested
    assert tested["SP"] == [20, 23]
    assert 52.5 < tested["OP"][1] < 50 + 20 * (1 - math.exp(-2 / 10))


def test_the_stretch_between_two_points_is_not_called_tested():
    holds = holds_of([stepped(80, 70), stepped(20, 50), stepped(22, 51)], LoopReport())
    assert holds.tested == {"SP": [20, 85], "OP": [50, 72.5]}
    assert "SP from 20 to 27, with OP from 50 to 53.5; and SP from 80 to 85" in holds.text
    assert "at most passed through" in holds.text


def test_nothing_is_claimed_at_a_point_that_gave_no_model():
    model = LoopModel("", "self-regulating", 2, 1, [2], [1, 1], 0.01, 0, 0, 0)
    report = LoopReport(
        operating_points=[OperatingPoint(20, "", model=model), OperatingPoint(80, "Too noisy.")]
    )
    holds = holds_of([stepped(20, 50), stepped(80, 70)], report)
    assert (holds.tested["SP"], holds.operating_points) == ([20, 25], [20])


def test_only_what_lies_outside_is_warned_of():
    traces = [stepped(20, 50)]
    assert warnings(traces, SP=25.00001, OP=50) == warnings(traces, OP=math.nan) == []
    (warning,) = warnings(traces, SP=22, OP=80)
    assert "OP is 80, and was tested from 50 to 52.5" in warning
    assert "SP is" not in warning


def test_noise_alone_does_not_carry_a_loop_at_rest_outside():
    study = loop_study(noise=0.5)
    traces, at_rest = [record(study, [50, 55], hold_s=300)], record(study, [50], hold_s=100).columns["OP"]
    assert sum(bool(warnings(traces, OP=each)) for each in at_rest) == 0


def test_a_loop_in_manual_is_placed_by_its_pv():
    trace = record(
        loop_study(noise=0, changes=MANUAL), [40, 45], "OP", hold_s=600, sample_s=5, names=("PV", "OP")
    )
    tested = holds_of([trace], LoopReport()).tested
    assert tested == {"PV": pytest.approx([50, 60], abs=0.1), "OP": [40, 45]}


def test_a_new_tuning_is_warned_of_beside_a_neighbour_that_lacks_its_own():
    def report(name, other):
        before, after = (Performance({"Kp": gain}, 1, True) for gain in (1.0, 2.0))
        tags = {role: f"{name}_{role}" for role in ("SP", "OP")}
        alone = LoopReport(present=before, recommended=after)
        return replace(alone, holds=holds_of([stepped(20, 50)], alone, tags, {f"{other}_Kp": 2.0}))

    advice = Advice("loop", loops={"top": report("top", "bottom"), "bottom": report("bottom", "top")})
    assert signals_to_read(advice) == ["top_SP", "top_OP", "bottom_SP", "bottom_OP"]
    for gain in (1.0, 2.001):
        assert warnings_outside(advice, {"top_Kp": gain, "bottom_Kp": gain}) == []
    (warning,) = warnings_outside(advice, {"top_Kp": 2.0, "bottom_Kp": 7.0})
    assert "The tuning of top" in warning
    assert "bottom_Kp is 7, not 2" in warning
