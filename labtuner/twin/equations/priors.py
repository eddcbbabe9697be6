"""What is assumed of each constant and initial state before any trace: a value, and how far off it may be."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from labtuner.records import Tuning
from labtuner.study import Study
from labtuner.study.space import Dimension

INTERVAL = 1.96
"""A 95% interval reaches so many standard deviations either way. A tuned parameter's bounds are one."""


@dataclass(frozen=True)
class Prior:
    """A normal distribution, of the number itself or, if `relative`, of its logarithm."""

    name: str
    stated: float
    sd: float
    relative: bool
    parameter: Dimension | None = None
    """Where the study tunes it."""
    context: int | None = None
    """Where a context sets it: the column of the conditions that is its deviation."""

    def value(self, deviation: Any) -> Any:
        """At so many standard deviations from the stated value; a number, an array or a CasADi symbol."""
        moved = self.sd * deviation
        return self.stated * math.e**moved if self.relative else self.stated + moved

    def within_bounds(self, deviations: Any) -> Any:
        """The same deviations, held to the parameter's bounds."""
        if self.parameter is None:
            return deviations
        ends = np.array([self.parameter.low, self.parameter.high])
        apart = np.log(np.maximum(ends / self.stated, 1e-300)) if self.relative else ends - self.stated
        return np.clip(deviations, *np.sort(apart / self.sd))


def prior_of(study: Study, present: Tuning | None, name: str, in_file: float, signed: bool = False) -> Prior:
    """A tuned parameter may be anywhere in its bounds. Any other number is, so far, taken as stated.

    A context of the same name sets it instead. A number keeps its sign, unless its bounds have both or it
    is `signed`.
    """
    assert study.controller is not None
    if name in study.context:
        low, high = study.context[name].range
        return Prior(name, (low + high) / 2, high - low, False, context=list(study.context).index(name))
    if name not in study.space.names:
        stated = float(study.controller.options.get(name, in_file))
        return Prior(name, stated, 0.0, not signed and stated != 0)
    parameter = study.space[name]
    if parameter.fixed is not None:
        return Prior(name, parameter.fixed, 0.0, not signed and parameter.fixed != 0)
    low, high = parameter.low, parameter.high
    stated = (present or {}).get(name, in_file if parameter.present is None else parameter.present)
    if not low <= stated <= high:
        stated = parameter.from_unit(0.5)
    if signed or low < 0 < high or stated == 0:
        return Prior(name, stated, max(stated - low, high - stated) / INTERVAL, False, parameter)
    # A bound at zero says only that the number may be much smaller.
    reach = max(abs(math.log(bound / stated)) if bound else 1.0 for bound in (low, high))
    return Prior(name, stated, reach / INTERVAL, True, parameter)
