"""The linear twin where a transmitter has filtered the noise."""

import numpy as np
import pytest
from scipy import signal

from labtuner.loops.design.process import Process
from labtuner.loops.records import NoiseColour
from labtuner.twin.linear.kalman import NoisyProcess, prediction_errors
from labtuner.twin.linear.output import fit_linear_output
from labtuner.twin.linear.segments import Recording, segments, with_noise
from labtuner.twin.linear.sensor import Sensor
from labtuner.twin.linear.twin import fit_linear_twin

STEP_S = 0.05
TIME_S = STEP_S * np.arange(1500)


def closed_loop(noise, damping_s, gain=1.2, step=6):
    """A lag of 2.5 s and a dead time of 0.4 s, under a gain of 1 whose set-point steps every 5 s."""
    memory, kept = np.exp(-STEP_S / damping_s), np.exp(-STEP_S / 2.5)
    draws = np.random.default_rng(0).normal(size=len(TIME_S))
    noises = signal.lfilter([noise * np.sqrt(1 - memory**2)], [1, -memory], draws)
    state, pv, op = 0.0, [], [0.0] * 8
    for time_s, each in zip(TIME_S, noises, strict=True):
        pv.append(state + each)
        op.append(step * (time_s // 5 % 2) - pv[-1])
        state = kept * state + (1 - kept) * gain * op[-9]
    return Recording(TIME_S, np.array(pv), np.array(op[8:]))


def misfit(models):
    s = 1j * np.array([0.5, 1, 2])
    return np.abs(models[0].at(s)[0] * (1 + 2.5 * s) * np.exp((0.4 + STEP_S / 2) * s) / 1.2 - 1).max()


def test_the_filter_gives_the_exact_likelihood_of_means_of_uneven_readings():
    random = np.random.default_rng(0)
    time_s, pv = np.r_[0, np.sort(random.uniform(0, 10, 59))], random.normal(size=60)
    time_s[20:40] = np.linspace(time_s[20], time_s[39], 20)
    for part, points in ((slice(20, 40), 7), (slice(0, 60, 6), 500)):
        times_s, values = time_s[part] - time_s[part][0], pv[part]
        sensor = Sensor(1.0, 0.0, 0.0, NoiseColour(0.9, 0.7))
        (segment,) = segments([Recording(times_s, values, 0 * values)], sensor, most_points=points)
        segment = with_noise(segment, 0.1, 0.9, 0.7)
        # A process with no gain and no memory, so that only noise is left after the first point.
        still = Process.of(1e-9, 1e3, 0)
        model = NoisyProcess(still[:, None], np.zeros((1, 1)), still, np.zeros(1), np.zeros(1))
        errors = prediction_errors(model, [segment])[0][0]

        counts, measured = segment.readings.count.astype(int), segment.measured > 0
        means = np.eye(len(counts)).repeat(counts, axis=1) / counts[:, None]
        covariance = means @ (0.9 * np.exp(-np.abs(times_s - times_s[:, None]) / 0.7)) @ means.T
        covariance += np.diag(segment.pv_variance[measured])
        covariance[0, 0] += np.ptp(segment.pv) ** 2 + 1
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), segment.pv[measured])
        assert errors[measured] == pytest.approx(whitened, abs=1e-3)


@pytest.mark.parametrize(("noise", "damping_s"), [(0.8, 0.5), (0.3, 0.08)])
def test_the_noise_is_told_from_the_process(noise, damping_s):
    twin = fit_linear_twin([closed_loop(noise, damping_s)])
    assert twin.sensor.noise == pytest.approx(noise, rel=0.15)
    assert twin.sensor.colour.correlation_s == pytest.approx(damping_s, rel=0.3)
    assert misfit(twin.models) < 0.12
    assert not twin.doubt


def test_a_controller_that_answers_noise_is_not_taken_for_the_process():
    assert "does not stand clear" in fit_linear_twin([closed_loop(0.8, 0.5, gain=0, step=1)]).doubt


@pytest.mark.long
def test_an_output_with_several_inputs_has_the_same_noise():
    loop = closed_loop(0.3, 0.5)
    found = fit_linear_output(
        [Recording(TIME_S, loop.pv, np.c_[loop.op, TIME_S // 7 % 2])], may_run_away=False
    )
    assert found.sensor.noise == found.noise == pytest.approx(0.3, rel=0.15)
    assert found.sensor.colour.correlation_s == pytest.approx(0.5, rel=0.3)
    assert misfit(found.paths[0]) < 0.12
