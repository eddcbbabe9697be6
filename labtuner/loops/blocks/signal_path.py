"""What a block does round its law: limits and a ramp on the set-point, filters, and a dead band."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dtbtrs

from labtuner.loops.blocks.blocks import PidGains
from labtuner.records import Array, Trace
from labtuner.study.loop_defaults import WORKING_SETPOINT
from labtuner.study.loop_section import LoopSection

# A judgement: a change of the set-point by less than this share of its range is part of a ramp, and no step.
_LEAST_STEP = 0.1


@dataclass(frozen=True)
class SignalPath:
    """The defaults change nothing. Values are in PV's unit."""

    lowest: float = -math.inf
    highest: float = math.inf
    """The set-point's limits."""
    rise_s: float = 0.0
    fall_s: float = 0.0
    """How long its ramp takes for each unit."""
    setpoint_filter_s: float = 0.0
    second_filter_s: float = 0.0
    """Two first-order filters after the ramp."""
    head_start: float = 0.0
    """How far the working set-point was from its target when the trace began."""
    pv_filter_s: float = 0.0
    op_filter_s: float = 0.0
    dead_band: float = 0.0
    """What is taken off the error."""

    @classmethod
    def declared(cls, section: LoopSection, gains: PidGains) -> "SignalPath":
        """Under these gains, since a filter on PV may be part of the tuning."""
        pv_filter_s = float(gains.pv_filter_s)
        return cls(pv_filter_s=pv_filter_s, op_filter_s=section.op_filter_s, dead_band=section.dead_band)

    @property
    def filters(self) -> bool:
        """Whether there is a filter in the loop."""
        return bool(self.pv_filter_s or self.op_filter_s)

    def applied(self, time_s: Array, setpoint: Array, actual: Array) -> tuple[Array, Array]:
        """SP and PV [samples] from which the bare law would make the same OP as the whole block does.

        The law is linear, so a filter on OP is the same as that filter on both of them.
        """
        setpoint = np.clip(setpoint, self.lowest, self.highest)
        start = setpoint[0] + self.head_start
        if self.rise_s or self.fall_s:
            setpoint = self._ramped(time_s, setpoint, start)
        for filter_s in (self.setpoint_filter_s, self.second_filter_s):
            setpoint = lagged(time_s, setpoint, filter_s, start)
        actual = lagged(time_s, actual, self.pv_filter_s)
        actual = actual + np.clip(setpoint - actual, -self.dead_band, self.dead_band)
        return lagged(time_s, setpoint, self.op_filter_s), lagged(time_s, actual, self.op_filter_s)

    def _ramped(self, time_s: Array, target: Array, value: float) -> Array:
        ramped, steps = np.empty(len(target)), np.flatnonzero(np.diff(target)) + 1
        for first, end in zip([0, *steps], [*steps, len(target)], strict=True):
            distance = target[first] - value
            needed_s = abs(distance) * (self.rise_s if distance > 0 else self.fall_s)
            # The step came between two samples, and so does the next.
            edges_s = [time_s[max(at - 1, 0) : at + 1].mean() for at in (first, end)]
            elapsed_s = np.append(time_s[first:end], edges_s[1]) - edges_s[0]
            values = value + distance * np.minimum(elapsed_s / (needed_s + 1e-100), 1)
            ramped[first:end], value = values[:-1], values[-1]
        return ramped


def lagged(time_s: Array, values: Array, filter_s: float, start: float | None = None) -> Array:
    """`values` [samples], joined by straight lines, behind a first-order filter that starts at `start`."""
    if not filter_s:
        return values
    steps = np.diff(time_s) / filter_s
    added = np.diff(values) * np.expm1(-steps) / steps
    return values + _decaying_sum(np.append(0.0 if start is None else start - values[0], added), steps)


def filtered_slope(time_s: Array, values: Array, filter_s: float) -> Array:
    """The slope [samples] of `values` behind a first-order filter, as a derivative term sees it."""
    return (values - lagged(time_s, values, filter_s)) / filter_s


def _decaying_sum(added: Array, steps: Array) -> Array:
    """x[i] = exp(-steps[i - 1]) x[i - 1] + added[i], which is a system of equations with two diagonals."""
    diagonals = np.ones((2, len(added)), order="F")
    diagonals[1, :-1] = -np.exp(-steps)
    return np.asarray(dtbtrs(diagonals, added, uplo="L")[0])


def setpoint_name(trace: Trace) -> str:
    """The column nearest to the set-point that the block used. The trace may lack even SP."""
    return WORKING_SETPOINT if np.isfinite(trace.columns.get(WORKING_SETPOINT, np.nan)).any() else "SP"


def steps_of(setpoint: Array) -> NDArray[np.bool_]:
    """Which samples first show a step."""
    return np.asarray(np.abs(np.diff(setpoint, prepend=setpoint[0])) > _LEAST_STEP * np.ptp(setpoint))
