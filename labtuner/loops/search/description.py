"""A linear twin in the words and numbers of a control engineer."""

import math
from typing import Literal

import numpy as np

from labtuner.loops.records import LoopModel
from labtuner.twin.linear.twin import LinearTwin

# A pole is told from an integrator if it lies this many of the ensemble's standard deviations from 0, and is
# not slower than this share of the frequencies that matter to the loop. Both are judgements.
_CLEAR = 3.0
_SLOWEST = 0.004


def describe(twin: LinearTwin) -> LoopModel:
    models = twin.models
    gain, pole, lag_s, second_lag_s, lead_s, dead_time_s = (float(each[0]) for each in vars(models).values())
    kind: Literal["self-regulating", "integrating", "unstable"] = (
        "self-regulating" if pole > 0 else "unstable"
    )
    if abs(pole) < max(_CLEAR * float(np.std(models.pole)), _SLOWEST * models.frequency_of_lag(150)):
        # A fast pole that the data cannot place is still no integrator.
        slow = abs(pole) < models.frequency_of_lag(150) / _CLEAR and np.ptp(np.sign(models.pole)) > 0
        kind = "integrating" if slow or abs(pole) < _SLOWEST * models.frequency_of_lag(150) else kind

    lags_s = [1 / pole] if kind == "self-regulating" else []
    parts = []
    if second_lag_s > lag_s / 4 > 0:
        natural_s = math.sqrt(lag_s * second_lag_s)
        parts.append(
            f"a pair of poles with a period of {_time(2 * math.pi * natural_s)} and damping "
            f"{lag_s / 2 / natural_s:.2g}"
        )
    elif lag_s > 0:
        longer_s = lag_s / 2 + math.sqrt(lag_s**2 / 4 - lag_s * second_lag_s)
        lags_s += [each for each in (longer_s, lag_s - longer_s) if each > 1e-6 * lag_s]
    if lags_s:
        listed = _listed([_time(each) for each in sorted(lags_s, reverse=True)])
        parts.insert(0, f"{'lags' if len(lags_s) > 1 else 'a lag'} of {listed}")
    if lead_s:
        parts.append(f"{'an inverse response' if lead_s < 0 else 'a lead'} of {_time(abs(lead_s))}")
    parts.append(f"a dead time of {_time(dead_time_s)}")

    shown_gain = gain if kind == "integrating" else gain / abs(pole)
    growth = _time(1 / (abs(pole) or 1))
    opening = {
        "self-regulating": f"A gain of {shown_gain:.3g}",
        "integrating": f"An integrator with a gain of {shown_gain:.3g} a second",
        "unstable": f"A runaway with a gain of {shown_gain:.3g} and a time constant of {growth}",
    }[kind]
    denominator = np.trim_zeros(np.convolve([1, pole], [lag_s * second_lag_s, lag_s, 1]), "f")
    noise, colour = "", twin.sensor.colour
    if colour.share:
        noise = (
            f" PV's noise of {twin.sensor.noise:.2g} has been filtered, as by a damping of about "
            f"{_time(float(f'{colour.correlation_s:.2g}'))}."
        )
    return LoopModel(
        f"{opening}, with {_listed(parts)}. More OP {'raises' if gain > 0 else 'lowers'} PV.{noise}",
        kind,
        shown_gain,
        dead_time_s,
        [gain * lead_s, gain] if lead_s else [gain],
        denominator.tolist(),
        twin.uncertainty,
        twin.sensor.noise,
        twin.sensor.resolution,
        twin.sensor.update_s,
        colour,
    )


def why_no_model(doubt: str) -> str:
    """What is missing and what would help, for a clause such as `Analysis.doubt`."""
    return (
        f"The experiments so far support no model: {doubt}. More of them would help, as would larger steps "
        "or a quieter time."
    )


def _time(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds >= 100 else f"{seconds:.3g} s"


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
