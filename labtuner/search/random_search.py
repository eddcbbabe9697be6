"""Strategy `random`: the baseline that any search has to beat. Only its recommendation uses a model."""

from collections.abc import Sequence

from labtuner.records import Advice, Prediction, Proposal, Tuning
from labtuner.search.first_trials import random_tuning
from labtuner.search.observations import observe
from labtuner.search.surrogate.model import Surrogate
from labtuner.strategy import Evidence


class RandomSearch:
    """Implements `labtuner.strategy.Strategy`."""

    def advise(self, evidence: Evidence, propose: bool) -> Advice:
        proposal = Proposal(random_tuning(evidence)) if propose else None
        return Advice("random", proposal, Surrogate(observe(evidence)).recommendation())

    def predict(self, evidence: Evidence, tunings: Sequence[Tuning]) -> list[Prediction]:
        return Surrogate(observe(evidence)).predict_tunings(tunings)
