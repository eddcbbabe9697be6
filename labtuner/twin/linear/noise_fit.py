"""The size and the colour of a sensor's noise, from what a model of the process leaves unexplained."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from labtuner.records import Array
from labtuner.twin.linear.kalman import NoisyProcess, prediction_errors
from labtuner.twin.linear.segments import Segment, with_noise
from labtuner.twin.linear.sensor import Sensor
from labtuner.twin.linear.variogram import coloured

POINTS_FOR_NOISE = 6000
"""For all recordings together. Colour shows between neighbouring readings, so the grid is a fine one."""

# An error counts as no more than this many standard deviations, so that a load step does not pass for noise.
_OUTLIER = 3.5
# What the filter's size and time must gain in twice the log-likelihood: the price of any two parameters.
_PRICE = 14.0
# A correlation time is told from a load that wanders only up to about this share of a recording.
_LONGEST_SHARE = 0.25


def refined(
    plain: Sensor, rough: Sensor, model: NoisyProcess, gridded: Sequence[Segment], unit: float
) -> Sensor:
    """The likeliest noise, or `plain` itself where white noise and a wandering load do about as well.

    `gridded` are the segments for the `rough` sensor, with PV in `unit`, that the one `model` was fitted to.
    """
    from scipy.optimize import minimize

    count, longest_s = (
        sum(each.count for each in gridded),
        max(each.step_s * len(each.pv) for each in gridded),
    )
    lying = [each.readings for each in gridded if each.readings]
    reading_s = float(np.median(np.concatenate([np.where(e.count > 1, e.apart_s, e.gap_s) for e in lying])))

    def deviance(load: float, white: float, filtered: float = 0.0, correlation_s: float = reading_s) -> float:
        # Behind a single lag, white noise on the load looks the same, and moves OP just as much.
        loaded = replace(model, load_variance=np.array([load]), white_variance=np.zeros(1))
        noisy = [with_noise(each, white, filtered, correlation_s) for each in gridded]
        with np.errstate(all="ignore"):
            errors, deviation = prediction_errors(loaded, noisy)
            value = np.minimum(errors**2, _OUTLIER**2).sum() + 2 * count * np.log(deviation[0])
        return float(np.nan_to_num(value, nan=np.inf))

    def colour_deviance(load: float, white: float, rate: float, correlation_s: float) -> float:
        """The variance over the correlation time is far better known than either, and so is searched."""
        correlation_s = min(correlation_s, _LONGEST_SHARE * longest_s)
        return deviance(load, white, rate * correlation_s, correlation_s)

    def least(function: Callable[..., float], *start: float) -> tuple[float, Array]:
        simplex = np.log(start) + np.vstack([np.zeros(len(start)), np.eye(len(start))])
        options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 0.3, "maxfev": 40 * len(start)}
        found = minimize(
            lambda logs: function(*np.exp(logs)), simplex[0], method="Nelder-Mead", options=options
        )
        return float(found.fun), np.exp(found.x)

    load, seen, colour = float(model.load_variance[0]), (plain.noise / unit) ** 2, rough.colour
    filtered = colour.share * (rough.noise / unit) ** 2
    cost, (_, white, rate, correlation_s) = least(
        colour_deviance, load, seen / 5, filtered / colour.correlation_s, colour.correlation_s
    )
    loads = load * np.geomspace(1, 1e8, 9)
    if least(deviance, min(loads, key=lambda each: deviance(each, seen)), seen)[0] - cost < _PRICE:
        return plain
    correlation_s = min(correlation_s, _LONGEST_SHARE * longest_s)
    return coloured(plain, white * unit**2, rate * correlation_s * unit**2, correlation_s, reading_s)
