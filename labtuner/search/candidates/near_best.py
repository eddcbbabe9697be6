"""Candidates for a belief that costs next to nothing to ask: samples in a box, refined by the acquisition."""

from collections.abc import Callable

import numpy as np

from labtuner.records import Array
from labtuner.search import cube, step_limit
from labtuner.search.acquisition import acquisition_values
from labtuner.search.beliefs.scores import ScoreBelief
from labtuner.search.first_trials import generator
from labtuner.search.forecast import Forecast
from labtuner.strategy import Evidence

# Each round keeps the best few points and draws new ones near them, with a step that falls by this factor.
_STARTS, _PARENTS, _CHILDREN, _STEP_FACTOR = 400, 8, 200, 0.6


def in_trust_region(belief: ScoreBelief, to_beat: float | None) -> Array:
    """Points [points, free] around the best tunings."""
    points = np.vstack([_around(belief, centre, to_beat) for centre in belief.centres()])
    return cube.least_repeated(belief.seen.evidence, points)


def _around(belief: ScoreBelief, centre: Array, to_beat: float | None) -> Array:
    """The region widens until it holds a new tuning."""
    evidence = belief.seen.evidence
    space, random = evidence.study.space, generator(evidence, stream=1)
    radius, listed = step_limit.trust_radius(evidence), cube.all_points(space)
    while True:
        low, high = step_limit.box(space, centre[None], radius)
        starts = random.uniform(low, high, (_STARTS, len(low)))
        # Changing every integer and choice at once would be a large step, so most of them are held.
        discrete = np.array([cube.is_discrete(each) for each in space.free])
        held = discrete & (random.random(starts.shape) > max(radius, 1 / (1 + discrete.sum())))
        starts = listed if radius >= 1 and listed is not None else np.where(held, centre, starts)
        # The centre itself is a candidate where it is new: to this plant, or in this context.
        starts = np.vstack([starts, centre])
        points = refined(evidence, belief.to_acquire, to_beat, starts, (low, high), random, rounds=1)
        if radius >= 1 or cube.history(evidence, points[:1])[0] == cube.NEW:
            return points
        radius *= 2


def refined(
    evidence: Evidence,
    forecast_at: Callable[[Array], Forecast],
    to_beat: float | None,
    points: Array,
    corners: tuple[Array, Array],
    random: np.random.Generator,
    rounds: int,
) -> Array:
    """The best of `points` [points, free] with samples around them; only new ones, if any is.

    Sampling needs no gradient, so integers and choices are treated like real parameters.
    """
    (low, high), study = corners, evidence.study
    points = cube.least_repeated(evidence, cube.snap(study.space, np.clip(points, low, high)))
    for step in _STEP_FACTOR ** np.arange(1, rounds + 1) / 2:
        values = acquisition_values(forecast_at(points), study.search.beta, to_beat)
        parents = points[np.argsort(-values, kind="stable")[:_PARENTS]]
        moves = step * (high - low) * random.standard_normal((_CHILDREN, len(low)))
        children = np.clip(parents[random.integers(len(parents), size=_CHILDREN)] + moves, low, high)
        points = cube.least_repeated(evidence, np.vstack([parents, cube.snap(study.space, children)]))
    return points
