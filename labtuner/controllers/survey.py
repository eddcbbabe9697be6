"""Where a model's states go in an experiment, found by simulating it with a few constant inputs.

From this the MPC learns how stiff the model is and how large its states are, so that no study has to say.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import casadi
import numpy as np
from numpy.typing import NDArray

from labtuner.controllers.equations import Equations
from labtuner.records import Array
from labtuner.study import Study

STABLE_STEP = 2.5
"""A Runge-Kutta step times the model's fastest rate. The method is stable up to 2.78."""
# These are judgements. The method is tried at so many points, for so many samples, from a state that is
# nudged by a share of its size to wake the fast modes. An error of the last share is harmless.
_TRIED_POINTS, _TRIED_SAMPLES, _NUDGE, _HARMLESS = 16, 10, 0.001, 0.01
# These are judgements too. Each run is looked at so many times, and integrated to this tolerance.
_LOOKS, _TOLERANCE = 24, 1e-5
# A state counts as visited while every signal is within its range, widened by this share at each end.
_BEYOND_RANGE = 0.1
# Inputs are held at these shares of the way from their safe values to each end of their ranges.
_INPUT_SHARES = (0.15, 0.5, 1.0)
# The size of a state that hardly moves, as a share of its value.
_LEAST_SIZE = 0.01
_ROUNDING = 1e-12
# An amount is held at this share of its size, where a square root still has a finite slope.
_FLOOR = 1e-6
# A judgement: far faster than usual is this many times.
_SHARP_BEND = 10.0


@dataclass(frozen=True)
class Survey:
    readings: Array
    """[readable, points]: the states and outputs that were visited."""
    spans: Array
    """[states]: how far each moved."""
    sizes: Array
    """[states]: a typical change of each, above 0."""
    points: tuple[Array, Array, Array]
    """The states, inputs and constants [.., points] that were visited."""
    rates: Array
    """[points]: the largest eigenvalue of the equations' Jacobian, by magnitude, in 1/s."""
    never_negative: NDArray[np.bool_]
    """[states]: amounts and concentrations, which the equations keep from falling below 0."""
    emptying_rates: Array
    """[states]: how fast an amount's last trace is used up, in 1/s, where that is far faster than usual.

    It is 0 for the other states. Kinetics that saturate have such a bend, and a pole just below it.
    """

    @property
    def floors(self) -> Array:
        """[states]: the least value at which to use each one's equations. It may be minus infinity."""
        return np.where(self.never_negative, _FLOOR * self.sizes, -np.inf)


def survey(study: Study, equations: Equations, constant_sets: Sequence[Sequence[float]]) -> Survey:
    """Simulate the experiment with each set of the model's constants."""
    signals = [study.signals[name] for name in equations.inputs]
    ends = np.array([each.range for each in signals], float).T
    safe = np.array([np.mean(each.range) if each.safe is None else each.safe for each in signals])
    held = [safe, *(safe + share * (end - safe) for share in _INPUT_SHARES for end in ends)]
    if len(signals) > 1:
        held += [np.where(np.arange(len(safe)) == at, ends[1], ends[0]) for at in range(len(safe))]
    ranges = [study.signals[n].range if n in study.signals else (-np.inf, np.inf) for n in equations.readable]
    return _survey(
        _Model(equations),
        tuple(dict.fromkeys(map(tuple, held))),
        tuple(map(tuple, constant_sets)),
        tuple(ranges),
        study.experiment.duration_s,
    )


def stiffness(equations: Equations, surveyed: Survey, sample_time_s: float, substeps: int) -> float:
    """The fastest rate that matters to Runge-Kutta with so many steps in a sample, times the sample time.

    Where a rate is too fast for it, the method is tried. It may be harmless, as in a tank that runs empty.
    """
    fastest = np.argsort(-surveyed.rates)
    too_fast = surveyed.rates[fastest] * sample_time_s > STABLE_STEP * substeps
    if too_fast.any():
        integrator, symbols = equations.integrator(_TOLERANCE, surveyed.sizes), equations.derivatives.sx_in()
        step = equations.moved(symbols[0], symbols[1], symbols[2], sample_time_s / substeps, 1)
        stepped = casadi.Function("step", symbols, [step]).fold(_TRIED_SAMPLES * substeps)
    for at in fastest[too_fast][:: math.ceil(too_fast.sum() / _TRIED_POINTS) or 1]:
        state, inputs, constants = (each[:, at] for each in surveyed.points)
        state = state + _NUDGE * surveyed.sizes
        with suppress(RuntimeError):
            given = [_TRIED_SAMPLES * sample_time_s, *inputs, *constants]
            true = integrator(x0=state / surveyed.sizes, p=given)["xf"] * surveyed.sizes
            error = (stepped(state, inputs, constants) - true).full().ravel()
            if not (np.abs(error) < _HARMLESS * surveyed.sizes).all():
                return float(surveyed.rates[at] * sample_time_s)
    return float(surveyed.rates[fastest[~too_fast]].max(initial=0) * sample_time_s)


class _Model:
    """Equations that compare by their text, since a campaign builds the same controller many times."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self._text = (
            equations.derivatives.serialize(),
            equations.readings.serialize(),
            str(equations.states),
        )

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Model) and self._text == other._text


_Rows = tuple[tuple[float, ...], ...]


@lru_cache(maxsize=16)
def _survey(model: _Model, held: _Rows, constant_sets: _Rows, ranges: _Rows, duration_s: float) -> Survey:
    equations, (low, high) = model.equations, np.array(ranges).T
    start = np.array(list(equations.states.values()))
    # A signal's range keeps the tolerance independent of its unit.
    units = np.nan_to_num(high - low, posinf=1.0)[: len(start)]
    integrator = equations.integrator(_TOLERANCE, units)
    # The first looks come sooner, since a plant that is driven hard soon leaves its ranges.
    intervals_s = duration_s * np.diff(np.linspace(0, 1, _LOOKS + 1) ** 2)
    margin, points = _BEYOND_RANGE * (high - low), []
    for constants in constant_sets:
        for inputs in held:
            state = start
            points.append(np.r_[state, inputs, constants])
            for seconds in intervals_s:
                try:
                    moved = integrator(x0=state / units, p=[seconds, *inputs, *constants])["xf"]
                except RuntimeError:
                    break
                state = moved.full().ravel() * units
                seen = equations.readings(state, constants).full().ravel()
                if ((low - margin <= seen) & (seen <= high + margin)).all():
                    points.append(np.r_[state, inputs, constants])
    x, u, p = np.split(np.array(points).T, [len(start), len(start) + len(held[0])])
    # Rounding in the integrator nudges even a state whose derivative is 0.
    x = np.where(np.isclose(x, start[:, None], _ROUNDING, _ROUNDING), start[:, None], x)
    spans, largest = np.ptp(x, axis=1), np.abs(x).max(axis=1)
    sizes = np.where(largest > 0, np.maximum(spans, _LEAST_SIZE * largest), 1.0)
    signed = np.isfinite(low[: len(start)]) & (low[: len(start)] < 0)
    never_negative = _never_negative(equations, x, u, p, sizes) & ~signed
    return Survey(
        equations.readings.map(len(points))(x, p).full(),
        spans,
        sizes,
        (x, u, p),
        _rates(equations, x, u, p),
        never_negative,
        _emptying_rates(equations, x, u, p, np.where(never_negative, _FLOOR * sizes, -np.inf)),
    )


def _emptying_rates(equations: Equations, x: Array, u: Array, p: Array, floors: Array) -> Array:
    (states, points), found = x.shape, np.zeros(len(x))
    slopes, x = equations.slopes().map(points), np.maximum(x, floors[:, None])
    for at in np.flatnonzero(np.isfinite(floors)):
        emptied = np.where(np.arange(states)[:, None] == at, floors[at], x)
        usual, last = (
            -np.nan_to_num(slopes(each, u, p).full()[at, at::states], posinf=0, neginf=0)
            for each in (x, emptied)
        )
        plenty = x[at] >= x[at].max() / 2
        if last[plenty].max() > _SHARP_BEND * np.abs(usual[plenty]).max():
            found[at] = last.max()
    return found


def _rates(equations: Equations, x: Array, u: Array, p: Array) -> Array:
    states, points = x.shape
    slopes = equations.slopes().map(points)(x, u, p).full().reshape(states, points, states).swapaxes(0, 1)
    # A square root has no finite slope at 0, which says nothing of the dynamics around it.
    return np.asarray(np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max(axis=1))


def _never_negative(equations: Equations, x: Array, u: Array, p: Array, sizes: Array) -> NDArray[np.bool_]:
    """A state that was seen to move above 0, and does not fall when it is put at 0."""
    rates, moves = equations.derivatives.map(x.shape[1]), np.ptp(x, axis=1) > 0
    found = moves & (x.min(axis=1) > -_TOLERANCE * sizes)
    # A state that rests at 0 stands for a disturbance, which may have either sign.
    resting = (np.abs(x).max(axis=1) == 0)[:, None]
    for at in np.flatnonzero(found):
        for disturbance in (-1.0, 1.0):
            emptied = np.where(resting, disturbance, np.where(found[:, None], np.maximum(x, 0), x))
            emptied[at] = 0
            found[at] &= not (rates(emptied, u, p).full()[at] < 0).any()
    return np.asarray(found)
