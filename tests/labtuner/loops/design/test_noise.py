"""The noise that reaches OP, beside a simulation."""

import numpy as np
import pytest
from scipy import signal

from labtuner.loops.design.noise import noise_gain
from labtuner.loops.records import NoiseColour

PERIOD_S = 0.1


@pytest.mark.parametrize("scans", [1, 5])
@pytest.mark.parametrize("colour", [NoiseColour(), NoiseColour(1, 0.06), NoiseColour(0.9, 2)], ids=str)
def test_a_derivative_passes_what_a_simulation_shows(colour, scans):
    draws = np.random.default_rng(0).normal(size=(2, 20_000))
    memory = np.exp(-scans * PERIOD_S / colour.correlation_s) if colour.share else 0
    filtered = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], draws[0])
    readings = np.sqrt(colour.share) * filtered + np.sqrt(1 - colour.share) * draws[1]
    law = [6, -5.5], [1, -0.5]
    omega = np.geomspace(1e-5, np.pi / PERIOD_S, 400)
    gain = noise_gain(omega, signal.freqz(*law, omega * PERIOD_S)[1], PERIOD_S, scans * PERIOD_S, colour)
    assert gain == pytest.approx(signal.lfilter(*law, readings.repeat(scans)).std(), rel=0.08)
