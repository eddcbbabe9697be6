"""Points in the unit cube of a study's free parameters: rounding, distances, and which of them are new."""

from collections.abc import Sequence
from itertools import product
from math import prod

import numpy as np
from numpy.typing import NDArray

from labtuner.records import Array, Tuning
from labtuner.strategy import Evidence
from labtuner.study.space import Dimension, Space

NEW, RUN, TRIPPED, REJECTED = range(4)
"""What `history` says of a tuning, from the most to the least welcome as a proposal."""

# Shares of a real parameter's range. The first covers a rig's float32. The second is a judgement of what an
# operator who rejected a proposal would call the same proposal.
_SAME = 1e-5
_LIKE_A_REJECTED = 0.05
# Discrete values have exact positions, so they differ only by rounding.
_SAME_LEVEL = 1e-12
# A judgement: a model scores this many points in a fraction of a second.
_MOST_LISTED = 4096


def is_discrete(dimension: Dimension) -> bool:
    return dimension.integer or bool(dimension.levels)


def discrete_values(dimension: Dimension) -> Sequence[float]:
    """Every value that an integer or a choice can take."""
    return dimension.levels or range(int(dimension.low), int(dimension.high) + 1)


def level_widths(space: Space) -> Array:
    """[free]: the share of the cube's edge that each value of a parameter takes; 0 for a real parameter."""
    return np.array([1 / len(discrete_values(each)) if is_discrete(each) else 0.0 for each in space.free])


def snap(space: Space, points: Array) -> Array:
    """The nearest points [points, free] whose tunings may be written."""
    snapped = np.clip(points, 0.0, 1.0)
    for column, each in enumerate(space.free):
        if is_discrete(each):
            values, at = np.unique([each.from_unit(u) for u in snapped[:, column]], return_inverse=True)
            snapped[:, column] = np.array([each.to_unit(value) for value in values])[at]
    return snapped


def all_points(space: Space) -> Array | None:
    """Every point [points, free] of a wholly discrete space; None if it is not, or there are too many."""
    if not all(map(is_discrete, space.free)):
        return None
    if prod(len(each.levels) or each.high - each.low + 1 for each in space.free) > _MOST_LISTED:
        return None
    return np.array(list(product(*([each.to_unit(v) for v in discrete_values(each)] for each in space.free))))


def features(space: Space, points: Array) -> Array:
    """The kernel's inputs [points, features]. Named choices have no order, so each gets a column."""
    columns = []
    for column, each in enumerate(space.free):
        at = points[:, column : column + 1]
        count = len(each.labels)
        columns.append(0.5 * (np.floor(at * count) == np.arange(count)) if count > 2 else at)
    return np.hstack(columns)


def can_place(space: Space, tuning: Tuning) -> bool:
    """Whether a model can use a tuning: it has today's parameters, held values and choices.

    A number outside today's bounds is fine.
    """
    return all(
        each.name in tuning
        and np.isfinite(tuning[each.name])
        and not ((each.fixed is not None or each.levels) and each.problem(tuning[each.name]))
        for each in space.dimensions
    )


def matches(
    space: Space, points: Array, tunings: Sequence[Tuning], tolerance_share: float = _SAME
) -> NDArray[np.bool_]:
    """[points]: whether each is one of the tunings, give or take a share of each real parameter's range."""
    tolerance = np.array([_SAME_LEVEL if is_discrete(each) else tolerance_share for each in space.free])
    others = space.to_unit([tuning for tuning in tunings if can_place(space, tuning)])
    rows, columns = np.nonzero(np.abs(points[:, :1] - others[:, 0]) <= tolerance[0])
    found = np.zeros(len(points), bool)
    found[rows[np.all(np.abs(points[rows] - others[columns]) <= tolerance, axis=1)]] = True
    return found


def history(evidence: Evidence, points: Array) -> NDArray[np.int64]:
    """For each of the points [points, free]: `NEW`, `RUN`, `TRIPPED` or `REJECTED`.

    A tuning is new to this plant if it was run only on another, or in another context.
    """
    space, trials = evidence.study.space, evidence.all_run
    here = [each for each in trials if each.origin != "imported" and each.context == evidence.context]
    run = matches(space, points, [trial.tuning for trial in here])
    tripped = matches(space, points, [trial.tuning for trial in trials if trial.status == "tripped"])
    rejected = matches(space, points, evidence.rejected, _LIKE_A_REJECTED)
    return np.select([rejected, tripped, run], [REJECTED, TRIPPED, RUN], NEW)


def least_repeated(evidence: Evidence, points: Array) -> Array:
    """The points that are new, in order. If none is, those that it does least harm to repeat."""
    past = history(evidence, points)
    return np.asarray(points[past == past.min()])
