"""The ways in which a process may pass from one gain to another. Each splits OP into an input for either.

`inputs` are [samples, 2], for the lower and the upper gain, and add up to OP. Once the two paths have been
fitted, `sides` gives what a design needs, and `flow` is then what OP amounts to for the twin's own models.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from labtuner.loops.design.process import Process
from labtuner.records import Array
from labtuner.twin.linear.segments import Recording

# Each end of a test is held for about a quarter of its time, and PV overshoots it for up to half of that.
_OVERSHOOTING = 0.12


class Sides(NamedTuple):
    shape: "Shape"
    own: Process
    other: Process
    ratio: float
    """Of the stronger response to the weaker."""


@dataclass(frozen=True)
class Knee:
    """One gain below this OP and one above, as in a split range. The twin's own is the stronger."""

    at: float
    shares: tuple[float, float] = (1.0, 1.0)
    """The two gains, over that of the twin's own models."""

    def inputs(self, time_s: Array, op: Array) -> Array:
        return np.column_stack([np.minimum(op, self.at), np.maximum(op - self.at, 0)])

    def flow(self, time_s: Array, op: Array) -> Array:
        return np.asarray(self.inputs(time_s, op) @ self.shares)

    def output(self, flow: float) -> float:
        """The steady OP that gives this flow."""
        beyond = flow - self.shares[0] * self.at
        return self.at + beyond / self.shares[beyond > 0]

    def sides(self, lower: Process, upper: Process, ratio: float, recordings: Sequence[Recording]) -> Sides:
        """`ratio` is that of the upper response to the lower."""
        if ratio > 1:
            return Sides(replace(self, shares=(1 / ratio, 1.0)), upper, lower, ratio)
        return Sides(replace(self, shares=(1.0, ratio)), lower, upper, 1 / ratio)


@dataclass(frozen=True)
class Curve:
    """A gain that changes all the way from `low` to `high`. The twin's own is that where the loop rests."""

    low: float
    high: float
    steepness: float = 1e-3
    """Not 0. Where it is the logarithm of the gains' ratio, the gain changes by equal percentages."""
    shares: tuple[float, float] = (1.0, 1.0)
    """The gains at `low` and `high`, over that of the twin's own models."""
    ends: tuple[float, float] = (0.0, 0.0)
    """The steady OP at the stronger end of the test, and at the weaker."""

    def inputs(self, time_s: Array, op: Array) -> Array:
        area = self._weight(op) / self.steepness - self._share(op) / math.expm1(self.steepness)
        upper = (self.high - self.low) * area + np.maximum(op - self.high, 0)
        return np.column_stack([op - upper, upper])

    def flow(self, time_s: Array, op: Array) -> Array:
        return np.asarray(self.inputs(time_s, op) @ self.shares)

    def output(self, flow: float) -> float:
        outputs = np.linspace(self.low, self.high)
        return float(np.interp(flow, self.flow(outputs, outputs), outputs))

    def sides(self, lower: Process, upper: Process, ratio: float, recordings: Sequence[Recording]) -> Sides:
        """The other is the stronger end. OP's brief kicks beyond the steady values do not count."""
        on_lower, pv = replace(self, shares=(1.0, ratio)), np.concatenate([each.pv for each in recordings])
        flow = np.concatenate([on_lower.flow(each.time_s, each.op) for each in recordings]).mean()
        for_each_unit = max(float(lower.pole[0]), 0.0) / float(lower.gain[0])
        levels = np.quantile(pv, [0.5, _OVERSHOOTING, 1 - _OVERSHOOTING])
        resting, *ends = (on_lower.output(flow + for_each_unit * (each - pv.mean())) for each in levels)
        stronger, weaker = sorted(ends, reverse=ratio > 1)
        weights = self._weight(np.array([resting, stronger, weaker]))
        own, other = (replace(lower, gain=(1 - w) * lower.gain + w * upper.gain) for w in weights[:2])
        middle, most, least = (1 + (ratio - 1) * weights).tolist()
        shape = replace(self, shares=(1 / middle, ratio / middle), ends=(stronger, weaker))
        return Sides(shape, own, other, most / least)

    def _weight(self, op: Array) -> Array:
        """How far the gain has passed from the lower to the upper, from 0 to 1."""
        return np.asarray(np.expm1(self.steepness * self._share(op)) / math.expm1(self.steepness))

    def _share(self, op: Array) -> Array:
        return np.asarray(np.clip((op - self.low) / (self.high - self.low), 0, 1))


@dataclass(frozen=True)
class UpAndDown:
    """The slowest lag differs as it fills and empties, as where heating is quicker than cooling.

    The steady gain is the same, so to a loop the quicker way is the stronger, and is the twin's own.
    """

    falling_s: float
    rising_s: float
    """The lag while OP is below the value that has passed through it, and while it is above."""

    def inputs(self, time_s: Array, op: Array) -> Array:
        upper = np.maximum(op - self._lagged(time_s, op), 0)
        return np.column_stack([op - upper, upper])

    def flow(self, time_s: Array, op: Array) -> Array:
        ahead = op - self._lagged(time_s, op)
        share = min(self.falling_s, self.rising_s) / np.where(ahead > 0, self.rising_s, self.falling_s)
        return np.asarray(op + (share - 1) * ahead)

    def output(self, flow: float) -> float:
        return flow

    def sides(self, lower: Process, upper: Process, ratio: float, recordings: Sequence[Recording]) -> Sides:
        rising = replace(upper, pole=lower.pole * upper.gain / lower.gain)
        return Sides(self, rising, lower, ratio) if ratio > 1 else Sides(self, lower, rising, 1 / ratio)

    def _lagged(self, time_s: Array, op: Array) -> Array:
        gaps_s = np.diff(time_s, append=time_s[-1])
        falls, rises = ((-np.expm1(-gaps_s / each)).tolist() for each in (self.falling_s, self.rising_s))
        state, states = float(op[0]), []
        for value, fall, rise in zip(op.tolist(), falls, rises, strict=True):
            states.append(state)
            state += (value - state) * (rise if value > state else fall)
        return np.array(states)


Shape = Knee | Curve | UpAndDown
