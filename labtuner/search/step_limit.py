"""The one limit on a step: a trust radius from how the trials went, and no harm that a twin foresees."""

import numpy as np

from labtuner.records import Array
from labtuner.scoring.scores import slight_excess
from labtuner.search import cube
from labtuner.search.forecast import Forecast
from labtuner.search.observations import Observations
from labtuner.search.risk import TRIP, Margin
from labtuner.strategy import Evidence
from labtuner.study.space import Space

SAFE_SDS = 2.0
"""A margin of so many standard deviations is passed in about one trial in forty."""
MARGIN_KEPT = 0.5
"""A plan keeps this share of the best trial's margin to each limit. No model foresees a runaway that no trace
has hinted at, so a limit is neared in steps."""

# Four times in five. The trial itself then settles the doubt.
_LIKELY_SDS = 0.8
_FIRST, _WIDEST, _NARROWEST, _AMONG_CONTEXTS = 0.2, 0.5, 0.02, 0.3
_AFTER_NEW_BEST, _AFTER_OTHER, _AFTER_TRIP = 1.5, 0.85, 0.5


def trust_radius(evidence: Evidence) -> float:
    """How far the next trial may go from what is known, as a share of each range.

    It grows with each new best trial and shrinks with every other. Once it has collapsed it opens again.
    """
    study, radius, best = evidence.study, _FIRST, np.inf
    if len({tuple(sorted(trial.context.items())) for trial in evidence.trials}) > 1:
        # A trial then beats another by its context as well, and the best tuning moves with that.
        return _AMONG_CONTEXTS
    for count, trial in enumerate(evidence.trials):
        score, cost = None if trial.origin == "imported" else trial.score, np.inf
        if score and score.feasible and score.objective is not None and not study.space.problem(trial.tuning):
            cost = study.objective.sign * score.objective
        if count and trial.origin == "search" and trial.prediction:
            if best == np.inf or cost < best:
                # Until something is feasible there is nothing to close in on.
                radius = min(_AFTER_NEW_BEST * radius, _WIDEST)
            else:
                radius *= _AFTER_TRIP if trial.status == "tripped" else _AFTER_OTHER
            radius = _FIRST if radius < _NARROWEST else radius
        best = min(best, cost)
    return radius


def box(space: Space, points: Array, radius: float) -> tuple[Array, Array]:
    """The corners [free] within `radius` of some points. It holds an integer's neighbours and every name."""
    points = cube.snap(space, points)
    least, most = points.min(axis=0), points.max(axis=0)
    low, high = least - radius, most + radius
    for at, each in enumerate(space.free):
        if each.labels:
            low[at], high[at] = 0, 1
        elif each.levels:
            step = 1 / len(each.levels)
            low[at], high[at] = min(low[at], least[at] - step), max(high[at], most[at] + step)
        elif each.integer:
            low[at] = min(low[at], each.to_unit(each.from_unit(least[at]) - 1))
            high[at] = max(high[at], each.to_unit(each.from_unit(most[at]) + 1))
    return np.maximum(low, 0), np.minimum(high, 1)


def slack(forecast: Forecast, beta: float) -> dict[str, Array]:
    """By limit or rule: at least 0 where a tuning is within the step limit, and likely to be recommended."""
    likely = {name: each.spare(beta) - _LIKELY_SDS * each.doubt for name, each in forecast.margins.items()}
    return {name: np.minimum(each, likely.get(name, np.inf)) for name, each in forecast.room.items()}


def safe_margin(seen: Observations, limit: str, margin: Margin) -> Array:
    """At least 0 where a trial is expected to keep the limit, and would pass it only slightly if at all."""
    # What a noisy sensor cannot tell from the limit counts as slight. No twin could vouch for less.
    allowed = (
        0.0 if limit == TRIP else max(slight_excess(seen.study, limit), seen.sensor_scatter.get(limit, 0))
    )
    return np.minimum(margin.mean, margin.mean + allowed - SAFE_SDS * np.hypot(margin.doubt, margin.scatter))
