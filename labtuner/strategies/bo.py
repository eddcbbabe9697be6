"""Strategy `bo`: constrained Bayesian optimisation in a trust region, for any controller."""

from collections.abc import Sequence

import numpy as np

from labtuner.records import Advice, Prediction, Tuning
from labtuner.strategies.acquisition import maximise, proposal_at
from labtuner.strategies.first_trials import generator
from labtuner.strategies.observations import observe
from labtuner.strategies.surrogate import Surrogate
from labtuner.strategy import Evidence


class Bo:
    def advise(self, evidence: Evidence, propose: bool) -> Advice:
        surrogate = Surrogate(observe(evidence))
        if not propose:
            return Advice("bo", None, surrogate.recommendation())
        random = generator(evidence, stream=1)
        row = surrogate.incumbent
        centre = surrogate.observations.points[
            np.argmax(surrogate.at_trials.log_feasible) if row is None else row
        ]
        centre = np.clip(centre, 0, 1)
        low, high = np.maximum(centre - 0.2, 0), np.minimum(centre + 0.2, 1)
        point = maximise(surrogate, random.uniform(low, high, (1000, len(low))), low, high, random)
        return Advice("bo", proposal_at(surrogate, point), surrogate.recommendation())

    def predict(self, evidence: Evidence, tunings: Sequence[Tuning]) -> list[Prediction]:
        return Surrogate(observe(evidence)).predict_tunings(tunings)
