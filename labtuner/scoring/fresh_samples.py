"""Tells a new sample of a sampled signal from the old one that an analyser goes on showing."""

import math
from collections.abc import Mapping

from labtuner.scoring.sensor_faults import matches_fault_code
from labtuner.study import Study


def is_gap(study: Study, name: str, reading: float) -> bool:
    """Whether a sampled signal's reading says that there is no value. A whole number says it by a code."""
    low, high = study.signals[name].range
    is_code = not low <= reading <= high and matches_fault_code(study.rig.tags.get(name), reading)
    return is_code or not math.isfinite(reading)


class FreshSamples:
    """A reading is fresh if it differs from the one before, which may be a gap. So the first never is."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._before: dict[str, float] = {}
        self._fresh = dict.fromkeys(study.sampled, math.nan)

    def peek(self, readings: Mapping[str, float]) -> dict[str, float]:
        """The readings, with each sampled signal's latest fresh value since `forget`, or else NaN."""
        for name in self._fresh:
            reading = readings.get(name, math.nan)
            if reading != self._before.get(name, reading) and not is_gap(self._study, name, reading):
                self._fresh[name] = reading
            self._before[name] = reading
        return {**readings, **self._fresh}

    def forget(self) -> None:
        """The fresh values have been used."""
        self._fresh = dict.fromkeys(self._fresh, math.nan)

    def take(self, readings: Mapping[str, float]) -> dict[str, float]:
        """As `peek`, where every reading is a sample."""
        values = self.peek(readings)
        self.forget()
        return values
