"""Strategy `paper`: expected improvement times the probability of feasibility, over the whole box.

One Gaussian process models the mean cost and one each chance constraint c, the share of runs within the
limits less 1 - risk. Each has a squared-exponential kernel with one length scale, and a learnt noise level.
"""

from dataclasses import replace

import numpy as np

from labtuner.records import Array
from labtuner.search import cube
from labtuner.search.acquisition import acquire
from labtuner.search.beliefs.condition_priors import with_conditions
from labtuner.search.beliefs.gaussian_process import Priors
from labtuner.search.beliefs.outcome_model import OutcomeModel, Scaling
from labtuner.search.beliefs.scores import ScoreBelief
from labtuner.search.candidates.near_best import refined
from labtuner.search.first_trials import generator
from labtuner.search.forecast import Forecast
from labtuner.search.observations import COST, Observations
from labtuner.search.recommendation import Incumbent
from labtuner.search.risk import TRIP, Margin
from labtuner.search.strategies import Bo

# The paper leaves the length scale's prior and the maximiser's effort open.
_KERNEL = Priors("SquaredExponential", length=0.25, length_spread=0.0, roughness=0.0)
_STARTS, _ROUNDS = 2000, 6


class Paper(Bo):
    """It proposes as published, and predicts and recommends as `bo` does, which the paper leaves open.

    With few replicates c is little more than yes or no, and a noisy model of it is never sure of any tuning.
    """

    name = "paper"

    def next_point(self, belief: ScoreBelief, incumbent: Incumbent | None) -> Array:
        evidence, model = belief.seen.evidence, PaperModel(belief.seen)
        space, random = evidence.study.space, generator(evidence, stream=1)
        starts, size = cube.all_points(space), len(space.free)
        if starts is None:
            starts = random.random((_STARTS, size))
        to_beat = model.incumbent_cost()
        points = refined(
            evidence, model.at, to_beat, starts, (np.zeros(size), np.ones(size)), random, _ROUNDS
        )
        chosen = acquire(model.at(points), evidence.study.search.beta, to_beat, np.arange(len(points)))
        return np.asarray(points[chosen])


class PaperModel:
    """The paper's independent Gaussian processes. Points are [points, free parameters]."""

    def __init__(self, seen: Observations) -> None:
        self._seen = seen
        outcomes = {COST: seen.outcomes[COST]} | {f"{name}.c": each for name, each in seen.chances.items()}
        if not seen.chances and not seen.completed.all():
            outcomes[TRIP] = seen.outcomes[TRIP]
        self._models = {}
        for name, outcome in outcomes.items():
            if len(rows := seen.most_relevant(outcome)):
                values = outcome.mean[rows]
                origin, extra = (float(values.min()), 0.0) if name == COST else (0.0, float(values.mean()))
                priors = with_conditions(replace(_KERNEL, noise=0.0) if name == TRIP else _KERNEL, seen)
                scaling = Scaling.of(values, origin, 0.0, extra)
                self._models[name] = OutcomeModel(outcome, seen.features, rows, scaling, priors)

    def at(self, points: Array) -> Forecast:
        """Its margins are those of c, so that their chance is the paper's probability of feasibility."""
        features, zero = self._seen.features_today(points), np.zeros(len(points))
        cost, sd = self._models[COST].predict(features) if COST in self._models else (zero, zero + 1)
        margins = {}
        for name, model in self._models.items():
            if name != COST:
                mean, doubt = model.predict(features)
                margins[name] = Margin(mean - model.scaling.forward(0.0), doubt, zero, risk=0.5)
        return Forecast(zero, zero, cost, sd, margins)

    def incumbent_cost(self) -> float | None:
        """The best posterior mean among tunings that are feasible with probability 1 - beta.

        Without noise it is that of the best feasible trial.
        """
        seen, forecast = self._seen, self.at(self._seen.points)
        if seen.exact:
            return None if (row := seen.best_measured()) is None else float(forecast.cost[row])
        likely = seen.eligible & (forecast.chance() >= 1 - seen.study.search.beta)
        return float(forecast.cost[likely].min()) if likely.any() else None
