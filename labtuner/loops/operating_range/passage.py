"""The gain between two operating points, from the steady curve of PV against OP that the journeys draw."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from labtuner.loops.design.process import Process
from labtuner.loops.operating_range.itinerary import rounded
from labtuner.records import Array, Trace
from labtuner.twin.linear.two_gains import NOTABLE

# A journey is resampled to this many points, which is several to each of its stairs.
_POINTS = 4000
# A slope needs two parts of the way, and a hump a slope on either side.
_FEWEST_PARTS = 4
# The curve is not believed to be steeper than this many times its ends: OP's drift then decides.
_STEEPEST = 20.0
# A hump must be this many times the error that the two ways show between them.
_CLEAR = 3.0


@dataclass(frozen=True)
class Hump:
    setpoint: float
    process: Process
    """That of the neighbouring point with the higher steady gain, with the gain that the journeys show."""


def hump_between(
    models: dict[float, Process], journeys: Sequence[Trace], step: float, direction: float
) -> Hump | None:
    """Where the gain is notably higher than at either of two set-points, by the ways there and back.

    `models` have positive gains. A process with no steady state has no such curve.
    """
    low, high = sorted(models)
    parts = int((high - low) / step)
    if parts < _FEWEST_PARTS or any(each.pole[0] <= 0 for each in models.values()):
        return None
    like = max(models, key=lambda at: float(models[at].gain[0] / models[at].pole[0]))
    edges = np.linspace(low, high, parts + 1)
    crossing = [each for each in journeys if _crosses(each, edges[1], edges[-2])]
    if not crossing:
        return None
    slopes = direction * np.median([_slopes(each, models[like], edges) for each in crossing], axis=0)
    # A lag that the model lacks makes the curve steeper one way and flatter the other. A drift does the same.
    curve, error = slopes.mean(axis=0), float(np.sqrt(np.mean(np.var(slopes, axis=0))))
    # A slow process leaves its model's steady gain rough, so the curve's own ends must be flatter too.
    steepest, at_the_ends = int(curve.argmin()), min(1.0, curve[0], curve[-1])
    on_both_ways = slopes[:, steepest].max()
    if not (NOTABLE * on_both_ways < at_the_ends and curve[steepest] + _CLEAR * error < at_the_ends):
        return None
    factor = 1 / max(float(curve[steepest]), 1 / _STEEPEST)
    return Hump(rounded(float(edges[steepest + 1]), step), models[like].amplified(factor))


def _crosses(trace: Trace, low: float, high: float) -> bool:
    setpoint = trace.columns["SP"]
    return "OP" in trace.columns and bool(np.nanmin(setpoint) < low and high < np.nanmax(setpoint))


def _slopes(trace: Trace, model: Process, edges: Array) -> Array:
    """[2, parts - 1], there and back: how far the model's PV moves for each unit that the real one does."""
    time_s = np.linspace(trace.time_s[0], trace.time_s[-1], _POINTS)
    known = np.isfinite(trace.columns["PV"] + trace.columns["OP"])
    gain, pole, lag_s, _, lead_s, dead_time_s = (float(each[0]) for each in vars(model).values())
    # On so slow a way the quicker lags act as a delay.
    op = np.interp(time_s - dead_time_s - lag_s + lead_s, trace.time_s[known], trace.columns["OP"][known])
    kept = np.exp(-pole * (time_s[1] - time_s[0]))
    modelled = gain / pole * lfilter([1 - kept], [1, -kept], op - op[0])
    pv = np.interp(time_s, trace.time_s[known], trace.columns["PV"][known])
    slopes = []
    for way in np.split(np.arange(_POINTS), [np.abs(pv - pv[0]).argmax()]):
        count, real, model_pv = (
            np.histogram(pv[way], edges, weights=w)[0] for w in (None, pv[way], modelled[way])
        )
        with np.errstate(invalid="ignore"):
            slopes.append(np.diff(model_pv / count) / np.diff(real / count))
    return np.array(slopes)
