"""Peaks, stability, margins and the robust design, against values that are known by calculation."""

import numpy as np
import pytest

from labtuner.loops.blocks.blocks import Block, PidGains
from labtuner.loops.design.margins import (
    FrequencyResponse,
    StepResponses,
    gain_and_phase_margins,
    settling_time_s,
)
from labtuner.loops.design.process import Process
from labtuner.loops.design.robust import Design, Limits
from labtuner.study.loop_section import LoopSection

LAG, INTEGRATOR = Process.of(1, 1, 1), Process.of(1, 0, 1)


def peak(process, gains):
    return FrequencyResponse(process, density=4).peaks(gains)[0]


def best(process, derivative, limits=None):
    design = Design(
        process, Block(LoopSection(derivative=derivative)), 0.0, limits or Limits(1.6, noise_held_s=0.001)
    )
    return design.best()


def test_simc_has_its_published_peaks():
    assert peak(LAG, PidGains(0.5, 0.5)) == pytest.approx(1.590, abs=0.002)
    assert peak(INTEGRATOR, PidGains(0.5, 0.5 / 8)) == pytest.approx(1.704, abs=0.002)


def test_the_margins_of_a_loop_that_is_an_integrator_and_a_dead_time():
    # The loop is 0.5 exp(-s) / s: it crosses over at 0.5 rad/s, and lags by 180° at π / 2.
    margins = gain_and_phase_margins(FrequencyResponse(LAG, density=4), PidGains(0.5, 0.5))
    assert margins == pytest.approx((np.pi, 90 - np.degrees(0.5)), rel=0.002)


@pytest.mark.parametrize(
    ("process", "gains", "stable"),
    [
        (INTEGRATOR, PidGains(1.55), True),
        (INTEGRATOR, PidGains(1.6), False),
        (INTEGRATOR, PidGains(0.1, 0.2), False),
        # A runaway needs a loop gain above 1. With far less it has a low peak, and is unstable all the same.
        (Process.of(1, -1, 0.1), PidGains(0.1), False),
        (Process.of(1, -1, 0.1), PidGains(0.1, 0.01), False),
        (Process.of(1, -1, 0.1), PidGains(4, 2), True),
        (Process.of(1, -1, 0.1), PidGains(16, 2), False),
    ],
)
def test_stability_is_judged_by_the_winding_number(process, gains, stable):
    assert np.isfinite(peak(process, gains)) == stable


def test_step_responses_of_a_loop_that_closes_to_one_lag():
    # With 1 / (s + 1) and 2 (s + 1) / s, PV follows as 1 - exp(-2 t), and a load gives exp(-t) - exp(-2 t).
    process, gains = Process.of(1, 1, 0), PidGains(2, 2)
    steps = StepResponses(process, gains, 8.0, 512)
    assert steps.setpoint()[2:] == pytest.approx(1 - np.exp(-2 * steps.time_s[2:]), abs=0.005)
    assert steps.load() == pytest.approx(np.exp(-steps.time_s) - np.exp(-2 * steps.time_s), abs=0.005)
    assert steps.load_error() == pytest.approx(0.5, rel=0.01)
    assert settling_time_s(Process.of(1, 1, 0.01), gains) == pytest.approx(np.log(20) / 2, rel=0.1)


@pytest.mark.parametrize(("derivative", "known"), [(False, (4.00, 0.955, 0)), (True, (5.92, 0.546, 0.082))])
def test_the_design_finds_the_known_optimum(derivative, known):
    assert best(Process.of(0.5, 0.25, 0.205), derivative) == pytest.approx(known, rel=0.06)


def test_the_design_keeps_the_peak_on_the_ensemble_and_not_just_on_its_first_model():
    ensemble = Process.joined([Process.of(0.5, 0.25, delay_s) for delay_s in [0.205] + [0.3] * 9])
    gain, ti_s, _ = best(ensemble, False)
    assert peak(ensemble[1], PidGains(gain, gain / ti_s)) == pytest.approx(1.6, abs=0.02)


def test_a_limit_on_noise_holds_the_gain_down():
    gain, _, _ = best(Process.of(0.5, 0.25, 0.205), False, Limits(1.6, noise_gain=2.0, noise_held_s=0.001))
    assert gain == pytest.approx(2.0, rel=0.03)
