"""Where a tuning lies in the unit cube, going by its effect on the plant.

Mostly that is where its numbers put it. The exception is 0, which controllers also use for "off": an integral
time of 0 means no integral action, so it belongs beyond the longest time and not below the shortest.
"""

from collections.abc import Sequence
from enum import Enum

import numpy as np

from labtuner.records import Array, Tuning
from labtuner.study import Study
from labtuner.study.space import Dimension

# The usual names of a PID's settings in lower case; Tn and Tv are the German ones.
_INTEGRAL_TIMES = {"ti", "tn"}
_PROPORTIONAL_TO_EFFECT = {"kp", "ki", "kd", "td", "tv"}
# Positions in the unit cube, both judgements. A term that is off acts much like the weakest that the bounds
# allow, so it lies just outside them. A value of unknown meaning lies too far out to sway a model.
_JUST_OUTSIDE = 0.25
_FAR_OUTSIDE = -3.0
_MIDDLE = 0.5


class _Meaning(Enum):
    """What a value stands for. Each member's value is the reason that the operator is given."""

    NUMBER = "the nearest value allowed"
    NO_INTEGRAL = "0 means no integral action, and the longest integral time is the weakest"
    OFF = "0 turns this term off, and the lowest value is the weakest"
    UNKNOWN = "the middle of its range, as labtuner cannot know what the present value means here"


def positions(study: Study, tunings: Sequence[Tuning]) -> Array:
    """[tunings, free parameters], for a model. Outside [0, 1] for a tuning outside the bounds."""
    return _placed(study, tunings, unknown=_FAR_OUTSIDE)


def starting_points(study: Study, tunings: Sequence[Tuning]) -> Array:
    """As `positions`, for a search to go on from: a value of unknown meaning gives mid-range."""
    return _placed(study, tunings, unknown=_MIDDLE)


def nearest_allowed(study: Study, tuning: Tuning) -> Tuning:
    """The tuning within the bounds that is nearest in effect. Values that are allowed stay as they are."""
    nearest = study.space.from_unit(starting_points(study, [tuning])[0])
    return nearest | {
        each.name: tuning[each.name] for each in study.space.free if not each.problem(tuning[each.name])
    }


def describe_nearest(study: Study, tuning: Tuning) -> str:
    """What `nearest_allowed` changes and why, as a clause."""
    nearest = nearest_allowed(study, tuning)
    return "; ".join(
        f"{each.name} = {nearest[each.name]:g} ({_meaning(study, each, tuning[each.name]).value})"
        for each in study.space.free
        if each.problem(tuning[each.name])
    )


def _placed(study: Study, tunings: Sequence[Tuning], unknown: float) -> Array:
    points = study.space.to_unit(tunings)
    for column, each in enumerate(study.space.free):
        for row in np.flatnonzero([tuning[each.name] <= 0 for tuning in tunings]):
            meaning = _meaning(study, each, tunings[row][each.name])
            if meaning == _Meaning.NO_INTEGRAL and each.levels:
                points[row, column] = each.to_unit(each.high)
            elif meaning == _Meaning.NO_INTEGRAL:
                points[row, column] = 1 + _JUST_OUTSIDE
            elif meaning == _Meaning.OFF and each.log:
                points[row, column] = -_JUST_OUTSIDE
            elif meaning == _Meaning.UNKNOWN:
                points[row, column] = unknown
    return points


def _meaning(study: Study, dimension: Dimension, value: float) -> _Meaning:
    # With no [controller] section, only a parameter's name says that it belongs to a PID.
    is_pid = study.controller is None or study.controller.kind == "pid"
    words = set(dimension.name.lower().split("_")) if is_pid and value == 0 else set()
    listed = value in dimension.levels
    # A unit such as "repeats/min" marks an integral gain, whatever it is called.
    if words & _INTEGRAL_TIMES and "/" not in dimension.unit and not listed:
        return _Meaning.NO_INTEGRAL
    if not dimension.problem(value):
        return _Meaning.NUMBER
    if words & _PROPORTIONAL_TO_EFFECT and dimension.low > 0:
        return _Meaning.OFF
    return _Meaning.UNKNOWN if value == 0 or (value < 0 and dimension.log) else _Meaning.NUMBER
