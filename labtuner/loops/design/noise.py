"""How much of a sensor's noise reaches a signal, from the noise's spectrum."""

import numpy as np

from labtuner.loops.design.process import Complex
from labtuner.loops.records import NoiseColour
from labtuner.records import Array


@np.errstate(all="ignore")
def noise_gain(omega: Array, transfer: Complex, period_s: float, held_s: float, colour: NoiseColour) -> Array:
    """A signal's standard deviation over the sensor's [...], for a `transfer` [..., frequencies] to it.

    `omega` runs from near 0 to the Nyquist frequency of a block that runs every `period_s`. Each reading
    lasts `held_s`, or one period if that is longer.
    """
    reading_s = max(held_s, period_s)
    memory = np.exp(-reading_s / colour.correlation_s) if colour.share else 0.0
    half_turn = omega * reading_s / 2
    filtered = (1 - memory**2) / ((1 - memory) ** 2 + 4 * memory * np.sin(half_turn) ** 2)
    spectrum = 1 - colour.share + colour.share * filtered
    if held_s > period_s:
        # The ripples of held readings are replaced by their mean, as the grid is too coarse to follow them.
        mean = (1 - colour.share * memory) / 2
        spectrum = np.where(half_turn < 0.75 * np.pi, spectrum * np.sin(half_turn) ** 2, mean) / half_turn**2
    weights = spectrum * np.gradient(omega)
    return np.asarray(np.sqrt(np.abs(transfer) ** 2 @ weights / weights.sum()))
