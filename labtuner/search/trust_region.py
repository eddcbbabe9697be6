"""The box around a good tuning within which `bo` searches. Its size is worked out anew from the trials."""

import numpy as np

from labtuner.records import Array
from labtuner.search import cube
from labtuner.search.first_trials import RANDOM_TRIALS, starting_tuning
from labtuner.strategy import Evidence
from labtuner.study.space import Space

# All were chosen on the development problems named in docs/maintainers/benchmarks/search.md.
# Half-widths, as shares of each parameter's range.
_WIDEST = 0.4
_FROM_PRESENT = 0.25
_NARROWEST = 0.005
# The factors on the half-width after a trial that was no new best, and after one that was.
_AFTER_FAILURE = 0.88
_AFTER_SUCCESS = 1.1


def radius(evidence: Evidence) -> float:
    """The region's half-width, as a share of each parameter's range.

    It grows with each new best trial and shrinks with every other. Once it has collapsed it opens again.
    """
    study = evidence.study
    from_present = starting_tuning(evidence) is not None
    size = _FROM_PRESENT if from_present else _WIDEST
    first = study.search.initial or (1 if from_present else RANDOM_TRIALS)
    best = np.inf
    for count, trial in enumerate(evidence.trials):
        score, cost = trial.score, np.inf
        if score and score.feasible and score.objective is not None and not study.space.problem(trial.tuning):
            cost = study.objective.sign * score.objective
        if count >= first and trial.origin == "search":
            # Until something is feasible there is nothing to close in on.
            size = min(size * (_AFTER_SUCCESS if cost < best or best == np.inf else _AFTER_FAILURE), _WIDEST)
            size = _WIDEST if size < _NARROWEST else size
        best = min(best, cost)
    return size


def box(space: Space, centre: Array, size: float) -> tuple[Array, Array]:
    """The region's low and high corners [free]. It holds an integer's neighbours and every named choice."""
    centre = cube.snap(space, centre[None])[0]
    low, high = centre - size, centre + size
    for column, each in enumerate(space.free):
        if each.labels:
            low[column], high[column] = 0, 1
        elif each.levels:
            step = 1 / len(each.levels)
            low[column] = min(low[column], centre[column] - step)
            high[column] = max(high[column], centre[column] + step)
        elif each.integer:
            value = each.from_unit(centre[column])
            low[column] = min(low[column], each.to_unit(value - 1))
            high[column] = max(high[column], each.to_unit(value + 1))
    return np.maximum(low, 0), np.minimum(high, 1)
