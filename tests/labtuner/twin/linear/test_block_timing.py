"""A block's period shows in its OP, also where that is logged in coarse steps."""

import numpy as np
import pytest

from labtuner.loops.blocks.blocks import PidGains
from labtuner.twin.linear.block_timing import LoopTrace, block_period_s
from labtuner.twin.linear.sensor import Sensor


@pytest.mark.parametrize(("period_s", "found_s"), [(1.0, 1.0), (0.02, 0.01)])
def test_a_coarse_op_that_changes_only_a_few_times_shows_a_slow_block(period_s, found_s):
    time_s = np.arange(0, 8, 0.02)
    since_s = np.floor(time_s / period_s + 1e-9) * period_s - 2.3
    op = np.round(2 * (40 + (since_s > -1e-9) * (2.5 + 0.4 * since_s))) / 2
    trace = LoopTrace(PidGains(0.5, 0.08), time_s, 50 + 5.0 * (time_s > 2.29), np.full(len(op), 50.0), op)
    assert block_period_s([trace], Sensor(0.02, 0.0, 0.0)) == pytest.approx(found_s, abs=0.03)
