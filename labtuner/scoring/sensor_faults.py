"""Readings that no plant could have given: fault codes, values far out of range, spikes, a frozen sensor.

A jump is judged against the signal's own steps nearby and against its range, so no unit or scaling matters.
The factors below are judgements. They are set wide, because a false alarm costs an experiment.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise, product
from statistics import median
from typing import NamedTuple

import numpy as np

from labtuner.records import Array
from labtuner.study import Study
from labtuner.study.rig_section import Tag

# The ends of a 16-bit word, by which input cards report a broken wire, an overflow or an underflow.
_RAILS = (32767, -32768)
_FAULT_CODES = (*_RAILS, -32767, 32768, 65535)
# A PLC often passes a code on with its decimal point moved, as 3276.7.
FAULT_READINGS = tuple(code * scale for code in _FAULT_CODES for scale in (1, 0.1, 0.01, 0.001, 0.0001))

# A smaller jump, as a share of the signal's range, may be the flicker of a coarse sensor's last digit.
_LEAST_JUMP = 0.05


class _Leap(NamedTuple):
    """A jump that is at least `times` the largest of `steps` steps nearby, and `share` of the range."""

    steps: int
    times: float
    share: float
    fewest_steps: int = 3
    """With fewer steps to compare it with, nothing can be said."""


# Any of these is out of all proportion. The second sees a spike soon after a fast response, and the third
# one during it, or in the first samples.
_LEAPS = (_Leap(12, 8, _LEAST_JUMP), _Leap(4, 16, _LEAST_JUMP), _Leap(12, 3, 0.5, fewest_steps=0))
# In the first samples there is too little to compare with, so less will do to doubt a trip there.
_EARLY_LEAP = _Leap(4, 4, 0.1, fewest_steps=0)
# Less will do for a jump that lands on a fault code, or that is longer than the signal's whole range.
_LEAP_TO_A_CODE = _Leap(4, 2, _LEAST_JUMP, fewest_steps=0)
_LEAP_OUT_OF_RANGE = _Leap(4, 3, 1.0, fewest_steps=0)
# A spike is judged once this many steps have followed it.
_STEPS_AFTER = 4
# A transmitter that updates more slowly than we sample holds a spike for a few samples.
_WIDEST_SPIKE = 3
# A spike comes back to within this share of its height.
_RETURN = 1 / 3
# One step of white noise seldom passes this many of its standard deviations.
_NOISE_STEP = 3

# A noisy sensor is frozen once it repeats one value for this share of a trace, and at least so many samples.
_FROZEN_SHARE = 0.2
_FROZEN_SAMPLES = 20
# Of readings without end, so many stand for the trace.
_WATCHED_SAMPLES = 200
# It is noisy if, at other times, it turns round at this share of its samples (white noise: two thirds) ...
_NOISY_TURNS = (0.4, 0.9)
# ... and nearly never reads the same twice, which a coarse sensor often does.
_NOISY_REPEATS = 0.1
# Four steps of white noise are all below this share of the usual step once in 400 times.
_DIED_AWAY = 0.4


class SensorMonitor:
    """Watches one signal's readings, which must be finite. A check gives the fault in words, or nothing."""

    def __init__(self, study: Study, name: str) -> None:
        self._name, self._signal = name, study.signals[name]
        self._span = self._signal.range[1] - self._signal.range[0]
        self._tag, self._has_range = study.rig.tags.get(name), not study.is_unbounded(name)
        self._is_sensor = name in study.outputs and not study.is_switch(name)
        self._spikes_matter = self._is_sensor and _affects_the_result(study, name)
        self._values: list[float] = []

    def check(self, value: float) -> str:
        """Take the next reading. A spike within the signal's range shows only a few readings later."""
        return self._impossible(value) or self._spike_ending_at(len(self._values) - 2 - _STEPS_AFTER)

    def watch(self, value: float) -> str:
        """As `check`, for readings without end. It finds a frozen sensor, and lets a past spike be."""
        fault = self._impossible(value)
        if len(self._values) >= _WATCHED_SAMPLES:
            fault = fault or self._frozen()
            del self._values[:_FROZEN_SAMPLES]
        return fault

    def _impossible(self, value: float) -> str:
        self._values.append(value)
        if self._is_sensor and self._is_fault_code(value):
            return f"{self._name} read {self._shown(value)}, which is an input card's fault code"
        if self._is_far_out(value):
            low, high = self._signal.range
            return (
                f"{self._name} read {self._shown(value)}, impossibly far from its range, {low:g} to {high:g}"
            )
        return ""

    def finish(self) -> str:
        """What can be seen only in the whole trace."""
        count = len(self._values)
        spikes = (self._spike_ending_at(last) for last in range(count - 1 - _STEPS_AFTER, count - 1))
        return next(filter(None, spikes), "") or self._frozen()

    @property
    def jumped(self) -> bool:
        """Whether the latest reading is out of all proportion to those before it."""
        leaps = (*_LEAPS, _EARLY_LEAP) if len(self._values) <= _EARLY_LEAP.steps else _LEAPS
        return self._is_sensor and any(map(self._last_step_is, leaps))

    def _last_step_is(self, leap: _Leap) -> bool:
        last = len(self._values) - 1
        if not last:
            return False
        return self._is_leap(
            leap, abs(self._values[last] - self._values[last - 1]), self._steps_before(last, leap)
        )

    def _steps_before(self, index: int, leap: _Leap) -> list[float]:
        """The steps that led to the reading before `index`: so many changes, where it is slow to update."""
        steps = _steps(self._values[max(index - 1 - leap.steps * _WIDEST_SPIKE, 0) : index])
        changes = [at for at, step in enumerate(steps) if step]
        return steps[changes[-leap.steps] :] if len(changes) >= leap.steps else steps

    def _is_leap(self, leap: _Leap, size: float, nearby: Sequence[float]) -> bool:
        usual = max([self._noise_step(), *map(abs, nearby)])
        return len(nearby) >= leap.fewest_steps and size > max(leap.times * usual, leap.share * self._span)

    def _noise_step(self) -> float:
        return _NOISE_STEP * (self._signal.noise or 0.0)

    def _is_fault_code(self, value: float) -> bool:
        """A reading may also come upon such a number honestly, but then it does so gradually."""
        if not matches_fault_code(self._tag, value):
            return False
        if len(self._values) > 1:
            return self._last_step_is(_LEAP_TO_A_CODE)
        tag = self._tag
        on_a_rail = tag is not None and tag.type == "int16" and _matches(_raw(tag, value), _RAILS)
        return on_a_rail or not self._signal.range[0] <= value <= self._signal.range[1]

    def _is_far_out(self, value: float) -> bool:
        """Whether it has leapt to more than a whole range beyond anything that the study expects."""
        ends = [*self._signal.range, *(self._signal.trip or ())]
        if min(ends) - self._span <= value <= max(ends) + self._span:
            return False
        if len(self._values) == 1:
            return self._has_range  # A loop's band says nothing of where an upset may have left PV.
        return self._last_step_is(_LEAP_OUT_OF_RANGE)

    def _spike_ending_at(self, last: int) -> str:
        """A jump away, a few samples there, and a jump back, where all steps around them are far smaller."""
        values = self._values
        if (
            not self._spikes_matter
            or last < 1
            or abs(values[last + 1] - values[last]) < _LEAST_JUMP * self._span
        ):
            return ""
        for first, leap in product(range(last, max(last - _WIDEST_SPIKE, 0), -1), _LEAPS):
            around = self._steps_before(first, leap)
            around += _steps(values[first : last + 1]) + _steps(values[last + 1 : last + 2 + _STEPS_AFTER])
            if not around:
                continue
            trend = median(around)
            away, back = values[first] - values[first - 1] - trend, values[last + 1] - values[last] - trend
            returns = abs(away + back) < _RETURN * abs(away)
            if returns and self._is_leap(leap, min(abs(away), abs(back)), [step - trend for step in around]):
                before, peak = self._shown(values[first - 1]), self._shown(values[first])
                return f"{self._name} jumped from {before} to {peak} and straight back, which no plant does"
        return ""

    def _frozen(self) -> str:
        values = np.array(self._values)
        first, end = longest_constant_stretch(values)
        if not self._spikes_matter or end - first < max(_FROZEN_SAMPLES, _FROZEN_SHARE * len(values)):
            return ""
        if not self._signal.range[0] < values[first] < self._signal.range[1]:
            return ""  # A sensor at the end of its range stands still because of the plant.
        steps = np.r_[np.diff(values[: first + 1]), np.diff(values[end - 1 :])]
        if len(steps) < _FROZEN_SAMPLES or np.mean(steps == 0) > _NOISY_REPEATS:
            return ""
        # A ringing loop turns round often too, but it dies away before it stands still.
        last_steps = np.abs(np.diff(values[max(first - _STEPS_AFTER, 0) : first + 1]))
        died_away = first > 0 and last_steps.max() < _DIED_AWAY * np.median(np.abs(steps))
        if died_away or not _NOISY_TURNS[0] < np.mean(steps[1:] * steps[:-1] < 0) < _NOISY_TURNS[1]:
            return ""
        return (
            f"{self._name} froze at {self._shown(values[first])} for {end - first} samples, without its noise"
        )

    def _shown(self, value: float) -> str:
        return f"{value:.6g} {self._signal.unit}".strip()


def sensor_monitors(study: Study) -> dict[str, SensorMonitor]:
    """By name, one for each signal that is read from the plant and not computed by us.

    A sampled signal has none, nor has a loop's signal that is only logged: they may well leap.
    """
    exempt = {*study.sampled, *study.logged_signals, *(study.inputs if study.hosted else ())}
    return {name: SensorMonitor(study, name) for name in study.signals if name not in exempt}


def first_fault(monitors: Mapping[str, SensorMonitor], values: Mapping[str, float]) -> str:
    """Give each monitor its reading. Returns the first fault in words, or nothing."""
    faults = [monitors[name].check(value) for name, value in values.items() if name in monitors]
    return next(filter(None, faults), "")


def matches_fault_code(tag: Tag | None, value: float) -> bool:
    """Whether the value is such a code, either as it reads or before the tag's scaling."""
    return _matches(_raw(tag, value), _FAULT_CODES) or _matches(value, FAULT_READINGS)


def longest_constant_stretch(values: Array) -> tuple[int, int]:
    """The bounds, as of a slice, of the longest run of equal values."""
    edges = np.r_[0, np.flatnonzero(np.diff(values)) + 1, len(values)]
    longest = int(np.argmax(np.diff(edges)))
    return int(edges[longest]), int(edges[longest + 1])


def _affects_the_result(study: Study, name: str) -> bool:
    """A signal that is only logged is not worth an experiment. A controller or its twin may read any."""
    formulae = [study.objective.formula, *(each.formula for each in study.constraints.values())]
    is_controlled = any(name == study.tag_of(loop, "PV") for loop in study.loops)
    return study.controller is not None or is_controlled or any(name in each.names for each in formulae)


def _raw(tag: Tag | None, value: float) -> float:
    return (value - tag.offset) / tag.scale if tag else value


def _steps(values: Sequence[float]) -> list[float]:
    return [later - earlier for earlier, later in pairwise(values)]


def _matches(value: float, codes: Sequence[float]) -> bool:
    """Equal to one of them, but for the rounding of a float32."""
    return any(math.isclose(value, code, rel_tol=1e-6) for code in codes)
