"""Strategy `bo`: constrained Bayesian optimisation in a trust region, for any controller."""

from collections.abc import Sequence

import numpy as np

from labtuner.records import Advice, Array, Prediction, Tuning
from labtuner.search import cube, trust_region
from labtuner.search.first_trials import generator
from labtuner.search.observations import NO_TRIP, observe
from labtuner.search.surrogate.acquisition import maximise, proposal_at
from labtuner.search.surrogate.model import Surrogate
from labtuner.strategy import Evidence

# These were chosen on the development problems named in docs/maintainers/benchmarks/search.md.
# The acquisition is maximised from this many random points, with this many rounds of refinement.
_STARTS = 400
_ROUNDS = 1
# In choosing the region's centre, a unit of violation is charged this much, in the models' scales, plus a
# multiple of the cost that such a violation saves.
_VIOLATION_PENALTY = 0.5
_PENALTY_PER_SAVING = 1.6
# A judgement: how much a region grows when all that it holds has been run or rejected.
_WIDENING = 3
# A point this far outside the unit cube is on its face, but for rounding.
_ROUNDING = 1e-9


class Bo:
    """Implements `labtuner.strategy.Strategy`."""

    def advise(self, evidence: Evidence, propose: bool) -> Advice:
        surrogate = Surrogate(observe(evidence))
        proposal = proposal_at(surrogate, next_point(evidence, surrogate)) if propose else None
        return Advice("bo", proposal, surrogate.recommendation())

    def predict(self, evidence: Evidence, tunings: Sequence[Tuning]) -> list[Prediction]:
        return Surrogate(observe(evidence)).predict_tunings(tunings)


def next_point(evidence: Evidence, surrogate: Surrogate) -> Array:
    """The point [free parameters] to run next. The region widens until it holds a new tuning."""
    space, random = evidence.study.space, generator(evidence, stream=1)
    centre, size, listed = _centre(surrogate), trust_region.radius(evidence), cube.all_points(space)
    while True:
        low, high = trust_region.box(space, centre, size)
        starts = random.uniform(low, high, (_STARTS, len(low)))
        # Changing every integer and choice at once would be a large step, so most of them are held.
        discrete = np.array([cube.is_discrete(each) for each in space.free])
        held = discrete & (random.random(starts.shape) > max(size, 1 / (1 + discrete.sum())))
        starts = np.where(held, np.clip(centre, low, high), starts)
        if size >= 1 and listed is not None:
            starts = listed
        point = maximise(surrogate, starts, low, high, random, _ROUNDS)
        if size >= 1 or cube.history(evidence, point[None])[0] == cube.NEW:
            return point
        size *= _WIDENING


def _centre(surrogate: Surrogate) -> Array:
    """The point of the best tuning so far. One just past a limit may beat a poor one within it."""
    seen, posterior = surrogate.observations, surrogate.at_trials
    merit = posterior.shortfall
    if surrogate.incumbent is not None:
        penalty = _VIOLATION_PENALTY + _PENALTY_PER_SAVING * surrogate.trade_off.max(initial=0.0)
        merit = posterior.cost + penalty * posterior.shortfall
    outside = np.any((seen.points < -_ROUNDING) | (seen.points > 1 + _ROUNDING), axis=1)
    return np.asarray(
        seen.starting_points[np.lexsort([posterior.cost, merit, outside, seen.outcomes[NO_TRIP].mean < 1])[0]]
    )
