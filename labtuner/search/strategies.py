"""`bo` and `random`: the search on the trials' scores alone."""

from collections.abc import Sequence

import numpy as np

from labtuner.records import Advice, Array, Prediction, Proposal, Tuning
from labtuner.search.acquisition import acquire
from labtuner.search.beliefs.scores import ScoreBelief
from labtuner.search.candidates.near_best import in_trust_region
from labtuner.search.first_trials import random_tuning
from labtuner.search.forecast import Candidate
from labtuner.search.observations import observe
from labtuner.search.recommendation import Incumbent, recommend
from labtuner.search.robustness import PeakLimit
from labtuner.strategy import Evidence


class Bo:
    """Gaussian processes of the scores, in a trust region. Implements `labtuner.strategy.Strategy`."""

    name = "bo"

    def advise(self, evidence: Evidence, propose: bool) -> Advice:
        belief = ScoreBelief(observe(evidence))
        incumbent = recommend(belief, PeakLimit(evidence).barred(belief.seen))
        proposal = self.proposal(belief, incumbent) if propose else None
        return Advice(self.name, proposal, incumbent.recommendation if incumbent else None)

    def predict(self, evidence: Evidence, tunings: Sequence[Tuning]) -> list[Prediction]:
        return ScoreBelief(observe(evidence)).forecast([*map(Candidate, tunings)]).predictions()

    def proposal(self, belief: ScoreBelief, incumbent: Incumbent | None) -> Proposal:
        point = self.next_point(belief, incumbent)
        (prediction,) = belief.at(point[None]).predictions()
        known = np.isfinite(prediction.objective)
        return Proposal(belief.seen.study.space.from_unit(point), prediction if known else None)

    def next_point(self, belief: ScoreBelief, incumbent: Incumbent | None) -> Array:
        to_beat = belief.at_trials.cost[incumbent.row] if incumbent else None
        points = in_trust_region(belief, to_beat)
        beta = belief.seen.study.search.beta
        return np.asarray(points[acquire(belief.at(points), beta, to_beat, np.arange(len(points)))])


class RandomSearch(Bo):
    """The baseline that any search has to beat. Only its recommendation uses a model."""

    name = "random"

    def proposal(self, belief: ScoreBelief, incumbent: Incumbent | None) -> Proposal:
        return Proposal(random_tuning(belief.seen.evidence))
