"""The box of tunings: each parameter as one number, and the map to the unit cube that a search works in."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labtuner.errors import InputError, suggestion
from labtuner.records import Array, Tuning
from labtuner.study import limits
from labtuner.study.fields import ProblemAt
from labtuner.study.sections import Parameter

# A float32, in which most PLCs hold a parameter, has about seven digits.
_FLOAT32_ROUNDING = 1e-6


@dataclass(frozen=True)
class Dimension:
    """One number of a tuning. A parameter with a `size` gives several, which share a `group`."""

    name: str
    group: str
    low: float
    high: float
    log: bool = False
    integer: bool = False
    levels: tuple[float, ...] = ()
    """The numbers that a choice can take."""
    labels: tuple[str, ...] = ()
    """The names of the levels, for a choice among names."""
    present: float | None = None
    fixed: float | None = None
    unit: str = ""

    def number(self, value: Any) -> float:
        """The number for a value as a user writes it, wherever the bounds are."""
        if self.labels and isinstance(value, str):
            lowered = [label.lower() for label in self.labels]
            if value.strip().lower() not in lowered:
                raise InputError(f"'{value}' is not a choice; {suggestion(value, self.labels)}")
            return float(lowered.index(value.strip().lower()))
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < limits.NUMBER:
            raise InputError(f"{value!r} is not a finite number")
        return float(value)

    def shown(self, value: float) -> float | int | str:
        """The value as a user reads it: a choice by its name, and a whole number without a point."""
        if self.labels and value in self.levels:
            return self.labels[int(value)]
        return int(value) if (self.integer or self.levels) and float(value).is_integer() else value

    def problem(self, value: float) -> str:
        """Why the value may not be written, or nothing. Choices and fixed values allow float32 rounding."""
        allowed = self.levels if self.fixed is None else (self.fixed,)
        if allowed:
            if any(math.isclose(value, level, rel_tol=_FLOAT32_ROUNDING) for level in allowed):
                return ""
            return f"{value:g} is not one of {[self.shown(level) for level in allowed]}"
        if not self.low <= value <= self.high:
            return f"{value:g} is outside its bounds, {self.low:g} to {self.high:g}"
        return f"{value:g} is not a whole number" if self.integer and value != round(value) else ""

    def to_unit(self, value: float) -> float:
        """The value's position between the bounds, from 0 to 1, on the parameter's scale."""
        if self.levels:
            return (int(np.argmin(np.abs(np.array(self.levels) - value))) + 0.5) / len(self.levels)
        low, high = self._span()
        return ((math.log(max(value, 1e-300)) if self.log else value) - low) / (high - low)

    def from_unit(self, position: float) -> float:
        """The nearest value that may be written, for a position from 0 to 1."""
        position = min(max(float(position), 0.0), 1.0)
        if self.levels:
            return self.levels[min(int(position * len(self.levels)), len(self.levels) - 1)]
        low, high = self._span()
        value = low + position * (high - low)
        value = math.exp(value) if self.log else value
        return float(min(max(round(value) if self.integer else value, self.low), self.high))

    def _span(self) -> tuple[float, float]:
        # Half a step at each end gives the end values of an integer their fair share of the cube.
        low, high = (self.low - 0.5, self.high + 0.5) if self.integer else (self.low, self.high)
        return (math.log(low), math.log(high)) if self.log else (low, high)


class Space:
    """All the parameters of a study. `free` are those that are searched, and not held fixed."""

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        self.dimensions = [each for name, spec in parameters.items() for each in _dimensions(name, spec)]
        self.free = [dimension for dimension in self.dimensions if dimension.fixed is None]
        self.names = [dimension.name for dimension in self.dimensions]
        self._by_name = {dimension.name: dimension for dimension in self.dimensions}

    def __getitem__(self, name: str) -> Dimension:
        return self._by_name[name]

    @property
    def present(self) -> Tuning | None:
        """The present tuning, if the study states all of it."""
        values = {each.name: each.fixed if each.present is None else each.present for each in self.dimensions}
        known = {name: value for name, value in values.items() if value is not None}
        return known if len(known) == len(values) else None

    def to_unit(self, tunings: Sequence[Tuning]) -> Array:
        """The points [tunings, free dimensions]; outside [0, 1] where a tuning is outside the bounds."""
        rows = [[each.to_unit(tuning[each.name]) for each in self.free] for tuning in tunings]
        return np.array(rows, float).reshape(len(tunings), len(self.free))

    def from_unit(self, point: Array) -> Tuning:
        """The nearest tuning that may be written, for a point [free dimensions]."""
        free = {each.name: each.from_unit(at) for each, at in zip(self.free, point, strict=True)}
        return {each.name: free[each.name] if each.fixed is None else each.fixed for each in self.dimensions}

    def problem(self, tuning: Mapping[str, float]) -> str:
        """Why the tuning may not be written, or nothing."""
        for name in sorted(set(tuning) ^ set(self.names)):
            return f"{name} is missing" if name in self.names else f"{name} is not a parameter"
        problems = ((each.name, each.problem(tuning[each.name])) for each in self.dimensions)
        return next((f"{name}: {problem}" for name, problem in problems if problem), "")

    def same(self, tuning: Tuning, other: Tuning | None) -> bool:
        """Whether two tunings agree in every parameter that is searched."""
        return other is not None and all(tuning[each.name] == other.get(each.name) for each in self.free)

    def tuning_in(self, settings: Mapping[str, float]) -> Tuning:
        """The settings without their set-points."""
        return {name: value for name, value in settings.items() if name in self._by_name}

    def shown(self, values: Mapping[str, float]) -> dict[str, float | int | str]:
        """As a user reads it: whole numbers whole, choices by name. Other names pass through."""
        return {name: self[name].shown(v) if name in self._by_name else v for name, v in values.items()}


def _dimensions(name: str, spec: Parameter) -> list[Dimension]:
    choices = spec.choices or []
    labels = tuple(choices) if choices and isinstance(choices[0], str) else ()
    levels = tuple(map(float, range(len(labels)) if labels else choices))
    low = min(levels, default=-math.inf) if spec.low is None else spec.low
    high = max(levels, default=math.inf) if spec.high is None else spec.high
    integer = spec.type == "integer"
    plain = Dimension(name, name, low, high, spec.scale == "log", integer, levels, labels, unit=spec.unit)
    names = [name] if spec.size is None else [f"{name}_{index}" for index in range(spec.size)]

    def spread(key: str, given: Any) -> list[float | None]:
        values = given if isinstance(given, list) else [given] * len(names)
        if len(values) != len(names):
            raise ProblemAt(f"parameters.{name}.{key}", f"give one value, or a list of {len(names)}")
        try:
            numbers = [None if value is None else plain.number(value) for value in values]
        except InputError as error:
            raise ProblemAt(f"parameters.{name}.{key}", str(error)) from None
        # The plant's present value may lie outside the bounds; one that we write may not.
        for number in numbers:
            if number is not None and (key == "fixed" or levels) and plain.problem(number):
                raise ProblemAt(f"parameters.{name}.{key}", plain.problem(number))
        return numbers

    if spec.fixed is True and spec.present is None:
        raise ProblemAt(f"parameters.{name}.fixed", "give the value to hold, or a present value")
    held = spec.present if spec.fixed is True else None if spec.fixed is False else spec.fixed
    return [
        replace(plain, name=each, present=present, fixed=fixed)
        for each, present, fixed in zip(
            names, spread("present", spec.present), spread("fixed", held), strict=True
        )
    ]
