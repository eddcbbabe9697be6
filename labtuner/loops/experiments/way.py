"""The way from the set-points that were found to an operating point, and how the loops fare along it.

Errors are in leads: see `lead_of`. The position is a share of the whole way, which all loops go together.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from labtuner.loops.experiments.stepping import TestedLoop
from labtuner.loops.experiments.swings import Swings
from labtuner.records import Sample

STAIRS_PER_LEAD = 8
"""A loop rings with a period longer than its response, so stairs that are so frequent do not excite it."""

# A swing must be two stairs high, so that the stairs themselves make none.
_LEAST_SWING = 2 / STAIRS_PER_LEAD
# Within this share of its range of a limit, OP has no room to hold PV against noise and loads.
_NEAR_LIMIT = 0.02


class Way:
    def __init__(self, loops: Mapping[str, TestedLoop], points: Mapping[str, float]) -> None:
        self.loops, self._points = loops, points
        self._distances = {n: at - loops[n].origin for n, at in points.items() if at != loops[n].origin}
        self.lead = min((loops[n].lead / abs(d) for n, d in self._distances.items()), default=1.0)
        """As a share of the way."""
        self.position, self.heading = 0.0, 1.0
        self.sample = Sample(0, 0.0, {})
        self.smooth: dict[str, float] = {}
        self.at_limit_since_s: dict[str, float] = {}
        """By loop, for those whose OP is near a limit."""
        self._noise = dict.fromkeys(loops, 0.0)
        """By loop: from the lowest smoothed error to the highest, before anything was moved."""
        self._swings: dict[str, Swings] = {}

    def take(self, sample: Sample, levels: Mapping[str, float], smoothing_s: float) -> None:
        """`levels` are the set-points that were written, by tag."""
        weight = _weight(sample.time_s - self.sample.time_s, smoothing_s)
        self.sample = sample
        self.smooth = {n: (1 - weight) * self.smooth.get(n, v) + weight * v for n, v in sample.values.items()}
        for name, swings in self._swings.items():
            loop = self.loops[name]
            swings.take(sample.time_s, levels.get(loop.moved, self.smooth[loop.moved]) - self.smooth[loop.pv])
        self.at_limit_since_s = {
            name: self.at_limit_since_s.get(name, sample.time_s)
            for name, loop in self.loops.items()
            if loop.is_at_a_limit(replace(sample, values=self.smooth), _NEAR_LIMIT)
        }

    def measure_noise(self, at_rest: list[Sample], smoothing_s: float) -> None:
        for name, loop in self.loops.items():
            errors = np.array([loop.error(each) for each in at_rest])
            span_s = at_rest[-1].time_s - at_rest[0].time_s
            # Parts that are too long to be several would hide the noise, and not only smooth it.
            parts = int(np.clip(span_s / (2 * smoothing_s), STAIRS_PER_LEAD, None))
            self._noise[name] = float(
                np.ptp([x.mean() for x in np.array_split(errors, min(parts, len(errors)))])
            )

    def forget_swings(self) -> None:
        self._swings = {n: Swings(_LEAST_SWING * x.lead + self._noise[n]) for n, x in self.loops.items()}

    def oscillating(self, leads: float, kept: float) -> list[TestedLoop]:
        """The loops with a growing oscillation, or one of so many leads that keeps this share in a cycle."""
        return [
            self.loops[name]
            for name, swings in self._swings.items()
            if swings.is_oscillating(leads * self.loops[name].lead + self._noise[name], kept)
        ]

    def advance(self, leads: float) -> None:
        self.position = min(max(self.position + self.heading * leads * self.lead, 0.0), 1.0)

    def levels(self) -> dict[str, float]:
        """By tag: the set-points at the present position."""
        free = {name: each for name, each in self.loops.items() if not each.loop.section.master}
        return {each.moved: self._setpoint(name, self.position) for name, each in free.items()}

    def stairs(self) -> dict[str, float]:
        """By tag: the height of a stair."""
        share = self.lead / STAIRS_PER_LEAD
        return {self.loops[name].moved: share * abs(each) for name, each in self._distances.items()}

    def loops_there(self) -> dict[str, TestedLoop]:
        """As they stand at the present position."""
        levels = self.levels()
        return {name: x.at(levels.get(x.moved, self.smooth[x.moved])) for name, x in self.loops.items()}

    def outputs(self) -> dict[str, float]:
        """By tag: the smoothed OP of each loop that is moved, by us or by its master."""
        moved = [x for name, x in self.loops.items() if name in self._distances or x.loop.section.master]
        return {each.op: self.smooth[each.op] for each in moved if each.op}

    @property
    def is_far(self) -> bool:
        """Whether home is more than a step away."""
        # On the way back, the stair that was taken last may not have been written yet.
        position = self.position + (self.heading < 0) * self.lead / STAIRS_PER_LEAD
        return any(position * abs(d) > self.loops[name].step for name, d in self._distances.items())

    def error(self, name: str) -> float:
        """In PV's unit."""
        loop = self.loops[name]
        setpoint = (
            self.smooth[loop.moved] if loop.loop.section.master else self._setpoint(name, self.position)
        )
        return setpoint - self.smooth[loop.pv]

    def lags(self, of_all: bool = False) -> dict[str, float]:
        """By loop that is moved: how far PV is behind. For `of_all`, also the other loops' errors."""
        lags = {name: abs(self.error(name)) for name in self.loops if of_all}
        lags |= {n: math.copysign(1, self.heading * d) * self.error(n) for n, d in self._distances.items()}
        return {
            n: (each - self.loops[n].loop.section.dead_band) / self.loops[n].lead for n, each in lags.items()
        }

    def lag(self, of_all: bool = False) -> float:
        return max(self.lags(of_all).values(), default=0.0)

    def is_restless(self, leads: float) -> bool:
        return any(
            abs(self.error(name)) > leads * x.lead + self._noise[name] / 2 + x.loop.section.dead_band
            for name, x in self.loops.items()
        )

    def clamped(self) -> list[str]:
        """The tags of the set-points that stop short of what was written."""
        levels, values = self.levels(), self.sample.values
        moved = (self.loops[name] for name in self._distances)
        return [x.moved for x in moved if abs(values[x.moved] - levels[x.moved]) > x.lead / 2]

    def in_words(self, position: float) -> str:
        return " and ".join(
            f"{self.loops[n].moved} = {self._setpoint(n, position):.4g}" for n in self._points
        )

    def _setpoint(self, name: str, position: float) -> float:
        if position == 1 and name in self._points:
            return self._points[name]
        return self.loops[name].origin + position * self._distances.get(name, 0.0)


def _weight(since_s: float, smoothing_s: float) -> float:
    """Of a new reading, in a first-order filter."""
    return -math.expm1(-since_s / smoothing_s) if smoothing_s > 0 else 1.0
