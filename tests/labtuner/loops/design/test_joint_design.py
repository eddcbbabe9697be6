"""The joint peak and the design of several loops, against published values and plain calculations."""

import numpy as np
import pytest

from labtuner.loops.blocks.blocks import Block, PidGains
from labtuner.loops.design.joint_design import JointDesign
from labtuner.loops.design.joint_limits import JointLoops
from labtuner.loops.design.joint_peak import joint_peak
from labtuner.loops.design.joint_plant import JointPlant
from labtuner.loops.design.process import Process
from labtuner.loops.design.robust import Design, Limits
from labtuner.loops.joint.write_order import safest_order
from labtuner.study.loop_section import LoopSection

PERIOD_S = 0.002
S = 1j * np.geomspace(1e-3, 100, 3000)
WOOD_BERRY = [[(12.8, 16.7, 1), (-18.9, 21, 3)], [(6.6, 10.9, 7), (-19.4, 14.4, 3)]]
BLT = [(0.375, 8.29), (0.075, 23.6)]
JACKET, REACTOR = (0.8, 1, 0.15, 0.2), (1, 3, 0.2, 0.6)


def path(gain, lag_s, dead_time_s, second_lag_s=0.0):
    return Process.of(gain / abs(lag_s), 1 / lag_s, dead_time_s, second_lag_s)


def loops_on(paths, series=None, slaves=None, actions=None, **keys):
    own = [(series or {}).get(at) or paths[at, at] for at in range(len(slaves or {row for row, _ in paths}))]
    actions = actions or [np.sign(each.gain[0]) for each in own]
    plant = JointPlant(paths, series or {}, slaves or [None] * len(own), np.ones(len(own)), np.array(actions))
    block = Block(LoopSection.model_validate({"derivative": False} | keys))
    designs = [Design(each.without_direction(), block, PERIOD_S, Limits(1.6)) for each in own]
    return JointLoops(plant, designs, np.ones(len(own)))


def matrix(rows, **keys):
    return loops_on({(i, j): path(*each) for i, row in enumerate(rows) for j, each in enumerate(row)}, **keys)


def cascade(reactor=REACTOR):
    return loops_on({(1, 1): path(*JACKET)}, {0: path(*reactor)}, [1, None])


def pis(*settings):
    return [PidGains(gain, gain / ti_s, period_s=PERIOD_S) for gain, ti_s in settings]


def plain(gain, lag_s, dead_time_s, second_lag_s=0.0):
    return gain * np.exp(-dead_time_s * S) / (1 + lag_s * S) / (1 + second_lag_s * S)


def peak_of(loop):
    return np.max(np.maximum(1, abs(loop)) / abs(1 + loop))


def test_luybens_tuning_of_wood_and_berrys_column_has_its_known_joint_peak():
    alone_top, alone_bottom, both = matrix(WOOD_BERRY).peaks(pis(*BLT))[0, 0]
    assert both == pytest.approx(1.95, abs=0.01)
    assert alone_top == pytest.approx(
        peak_of(plain(*WOOD_BERRY[0][0]) * 0.375 * (1 + 1 / (8.29 * S))), abs=0.01
    )
    assert alone_bottom < both


def test_the_peak_of_three_loops_does_not_depend_on_their_units():
    rows = [
        [(1 if i == j else 0.4 * (-1) ** (i * j), 5 + 3 * i + j, 1 + abs(i - j)) for j in range(3)]
        for i in range(3)
    ]
    plant = np.array([[plain(*each) for each in row] for row in rows]).transpose(2, 0, 1)
    expected = joint_peak((2 + 2 / (6 * S))[::4, None, None] * plant[::4])
    units = (1.0, 300.0, 0.002)
    scaled = [[(gain * unit, *times) for gain, *times in row] for row, unit in zip(rows, units, strict=True)]
    found = matrix(scaled).peaks(pis(*((2 / unit, 6) for unit in units)))[0, 0]
    assert len(found) == 7
    assert found[-1] == pytest.approx(expected, rel=0.02)


def test_a_cascade_has_the_slaves_peak_alone_and_the_masters_with_the_slave_closed():
    inner = plain(*JACKET) * 1.8 * (1 + 1 / (0.8 * S))
    outer = plain(*REACTOR) * inner / (1 + inner) * (1 + 1 / (2.5 * S))
    found = cascade().peaks(pis((1, 2.5), (1.8, 0.8)))[0, 0]
    assert found == pytest.approx([peak_of(inner), peak_of(outer)], rel=0.01)


@pytest.mark.parametrize(("gain", "is_stable"), [(0.7, False), (2.5, True), (12, False)])
def test_a_master_on_a_runaway_is_stable_only_between_two_gains(gain, is_stable):
    slave_alone, both = cascade((1, -8, 0.2)).peaks(pis((gain, 20), (1.8, 0.8)))[0, 0]
    assert np.isfinite(slave_alone)
    assert np.isfinite(both) == is_stable


def test_under_a_negative_relative_gain_no_tuning_is_stable_both_together_and_alone():
    crossed = [row[::-1] for row in WOOD_BERRY]
    gentle = pis((0.005, 20), (0.005, 20))
    as_alone, reversed_ = matrix(crossed), matrix(crossed, actions=[-1, -1])
    assert np.isfinite(as_alone.peaks(gentle)[0, 0]).tolist() == [True, True, False]
    assert np.isfinite(reversed_.peaks(gentle)[0, 0]).tolist() == [True, False, True]
    assert as_alone.drifts_away(gentle)[0].tolist() == [False, False, True]
    assert reversed_.drifts_away(gentle)[0].tolist() == [False, True, False]
    assert JointDesign([as_alone]).best is None


def test_the_design_uses_up_the_joint_peak_and_beats_blt_by_far():
    loops = matrix(WOOD_BERRY)
    design = JointDesign([loops])
    gains = design.gains(design.best)
    assert loops.peaks(gains).max() == pytest.approx(1.6, abs=0.005)
    assert np.prod(loops.load_errors(gains)) < 0.4 * np.prod(loops.load_errors(pis(*BLT)))


def test_a_load_error_without_overshoot_is_one_over_the_integral_gain_whatever_the_neighbour_does():
    assert matrix(WOOD_BERRY).load_errors(pis((0.1, 20), (0.02, 25))) == pytest.approx([200, 1250], rel=0.02)


def test_a_slave_is_made_fast_before_its_master_is_made_tight():
    before, after = pis((0.1, 5), (0.1, 2)), pis((1.5, 1.5), (1.8, 0.8))
    assert np.isinf(cascade().peaks([after[0], before[1]])[0, 0, -1])
    assert safest_order([cascade()], before, after) == ([1, 0], True)
    assert safest_order([cascade()], after, before) == ([0, 1], True)
