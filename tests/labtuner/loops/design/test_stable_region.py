import numpy as np
import pytest

from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.design.margins import FrequencyResponse
from labtuner.loops.design.process import Process
from labtuner.loops.design.stable_region import stable_region


def region_of(process, gains):
    region = stable_region(FrequencyResponse(process, density=8), gains)
    return (
        process.dead_time_s[0] + np.array(region.extra_dead_time_s),
        region.lowest_gain,
        region.highest_gain,
    )


def test_an_integrator_with_dead_time_bears_the_textbook_gain():
    dead_time_s, lowest, highest = region_of(Process.of(0.5, 0, 2), PidGains(0.4))
    assert highest == pytest.approx(np.pi / (2 * dead_time_s * 0.5 * 0.4), rel=0.03)
    assert not any(lowest)


def test_a_runaway_needs_some_gain_and_has_a_dead_time_that_no_gain_bears():
    """exp(-θ s) / (s - 1) under a gain K is stable for 1 < K < √(1 + ω²), where atan ω = ω θ."""
    dead_time_s, lowest, highest = region_of(Process.of(1, -1, 0.2), PidGains(2.0))
    omega = np.sqrt((2 * np.array(highest)) ** 2 - 1)
    assert lowest == pytest.approx([0.5] * len(lowest), rel=0.01)
    assert np.arctan(omega) / omega == pytest.approx(dead_time_s, rel=0.03)
    assert 0.9 < dead_time_s.max() < 1


def test_the_edges_agree_with_nyquists_criterion_for_a_pid_on_an_integrator():
    process, gains = Process.of(0.1, 0, 1, lag_s=3), PidGains(3.0, 0.25, 4.0, 0.15)
    for dead_time_s, lowest, highest in list(zip(*region_of(process, gains), strict=True))[10::8]:
        for factor, stable in ((0.95 * highest, True), (1.05 * highest, False), (0.95 * lowest, False)):
            if factor:
                changed = Process.of(0.1 * factor, 0, dead_time_s, lag_s=3)
                assert np.isfinite(FrequencyResponse(changed, density=8).peaks(gains)[0]) == stable
