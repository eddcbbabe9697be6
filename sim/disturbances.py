"""What upsets a simulated loop: a load that nobody measures, and a disturbance that has a sensor."""

import math
from collections.abc import Sequence

import numpy as np

from .dead_time import INSTANT_S
from .options import Disturbance, Oscillation


class Load:
    def __init__(
        self,
        steps: Sequence[tuple[float, float]],
        drift: float,
        oscillation: Oscillation | None,
        random: np.random.Generator,
    ) -> None:
        self._steps, self._drift, self._oscillation = steps, drift, oscillation
        self._random, self._drifted = random, 0.0

    def during(self, time_s: float, seconds: float) -> float:
        """Its value for the interval that begins at `time_s`."""
        if self._drift:
            self._drifted += self._drift * math.sqrt(seconds) * self._random.standard_normal()
        load = self._drifted + sum(size for at_s, size in self._steps if at_s <= time_s + INSTANT_S)
        if wave := self._oscillation:
            load += wave.amplitude * math.sin(math.tau * (time_s + seconds / 2) / wave.period_s)
        return load


class MeasuredDisturbance:
    """`value` acts from now on, so that its sensor shows a change before any PV can."""

    def __init__(self, stated: Disturbance, random: np.random.Generator) -> None:
        of_drift, self._random = random.spawn(2)
        self._load = Load(stated.steps, stated.drift, stated.oscillation, of_drift)
        self._start, self._jumps, self._level = stated.start, stated.jumps, 0.0
        self._due_s = self._pause_s()
        self.value = stated.start

    def move_to(self, time_s: float, seconds: float) -> None:
        """`seconds` have passed since the last call."""
        if self._jumps and time_s >= self._due_s:
            self._level = self._random.uniform(-self._jumps.size, self._jumps.size)
            self._due_s += self._pause_s()
        self.value = self._start + self._level + self._load.during(time_s, seconds)

    def _pause_s(self) -> float:
        return self._jumps.every_s * self._random.uniform(0.5, 1.5) if self._jumps else math.inf
