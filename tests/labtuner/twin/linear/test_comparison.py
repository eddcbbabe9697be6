import numpy as np
import pytest
from scipy import signal

from labtuner.loops.design.process import Process
from labtuner.loops.result.model import transfer_function
from labtuner.loops.search.description import describe
from labtuner.twin.linear.comparison import model_fit
from labtuner.twin.linear.segments import Recording
from labtuner.twin.linear.sensor import Sensor
from labtuner.twin.linear.twin import LinearTwin
from labtuner.twin.linear.valve import Valve

TIME_S = 0.02 * np.arange(5000)


def twin_of(*models):
    return LinearTwin(Process.joined(models), Sensor(0.01, 0, 0), 0.02, Valve(), 0)


@pytest.mark.parametrize(
    ("pole", "written"),
    [
        (0.5, "2 exp(-0 s) / ((2 s + 1)(0.3 s + 1))"),
        (0.0, "1 exp(-0 s) / (s(0.3 s + 1))"),
        (-0.5, "2 exp(-0 s) / ((2 s - 1)(0.3 s + 1))"),
    ],
)
def test_the_true_model_fits_to_the_noise_and_a_wrong_one_does_not(pole, written):
    """The data are SciPy's, of 1 / ((s + pole)(0.3 s + 1)) under a gain of 2, away from zero."""
    setpoint = (TIME_S + 5) // 10 % 2
    pv = signal.lsim(([2], np.polyadd(np.convolve([1, pole], [0.3, 1]), [2])), setpoint, TIME_S)[1]
    noise = np.random.default_rng(0).normal(0, 0.01, len(pv))
    recording = Recording(TIME_S, 70 + pv + noise, 40 + 2 * (setpoint - pv))
    true, slower = Process.of(1, pole, 0, 0.3), Process.of(1.1, pole, 0.05, 0.3)

    fit = model_fit(twin_of(true, slower), [recording])

    assert fit.error == pytest.approx(0.01, rel=0.1)
    assert fit.percent == pytest.approx(100 * (1 - 0.01 / pv.std()), abs=0.3)
    assert (*fit.gain_factors, *fit.extra_dead_times_s) == pytest.approx((1.1, 0.05))
    assert model_fit(twin_of(Process.of(1.5, pole, 0, 0.3), true), [recording]).percent < 75
    assert transfer_function(describe(twin_of(true, true))) == written
