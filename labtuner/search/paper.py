"""Strategy `paper`: expected improvement times the probability of feasibility, over the whole box.

One Gaussian process models the mean cost and one each chance constraint c, the share of runs within the
limits less 1 - risk. Each has a squared-exponential kernel with one length scale, and a learnt noise level.
"""

from collections.abc import Sequence

import numpy as np

from labtuner.records import Advice, Prediction, Tuning
from labtuner.search import cube
from labtuner.search.first_trials import generator
from labtuner.search.observations import observe
from labtuner.search.surrogate.acquisition import maximise, proposal_at
from labtuner.search.surrogate.gaussian_process import Priors
from labtuner.search.surrogate.model import ModelSettings, Surrogate
from labtuner.strategy import Evidence

# The paper leaves the length scale's prior and the maximiser's effort open, so these are judgements.
_KERNEL = Priors("SquaredExponential", length=0.25, length_spread=0.0, roughness=0.0)
_SETTINGS = ModelSettings(_KERNEL, least_gain=0.0, as_in_paper=True)
_STARTS = 2000
_ROUNDS = 6


class Paper:
    """Implements `labtuner.strategy.Strategy`."""

    def advise(self, evidence: Evidence, propose: bool) -> Advice:
        observations = observe(evidence)
        # With few replicates c is little more than yes or no, and a noisy model of it is never sure of any
        # tuning. So the recommendation, which the paper leaves open, rests on margins as in other strategies.
        recommendation = Surrogate(observations).recommendation()
        if not propose:
            return Advice("paper", None, recommendation)
        space, random = evidence.study.space, generator(evidence, stream=1)
        surrogate = Surrogate(observations, settings=_SETTINGS)
        size = len(space.free)
        starts = cube.all_points(space)
        if starts is None:
            starts = random.random((_STARTS, size))
        point = maximise(surrogate, starts, np.zeros(size), np.ones(size), random, _ROUNDS)
        return Advice("paper", proposal_at(surrogate, point), recommendation)

    def predict(self, evidence: Evidence, tunings: Sequence[Tuning]) -> list[Prediction]:
        return Surrogate(observe(evidence), settings=_SETTINGS).predict_tunings(tunings)
