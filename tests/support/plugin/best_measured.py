"""A plug-in strategy for tests that are not about the search. It spares each of them loading TensorFlow."""

from labtuner.records import Advice, Prediction, Proposal, Recommendation
from labtuner.search.first_trials import random_tuning


class BestMeasured:
    """Proposes random tunings, and recommends the feasible trial with the best score."""

    def advise(self, evidence, propose):
        study = evidence.study
        feasible = [t for t in evidence.trials if t.score.feasible and not study.space.problem(t.tuning)]
        best = min(feasible, key=lambda trial: study.objective.sign * trial.score.objective, default=None)
        recommendation = best and Recommendation(best.number, Prediction(best.score.objective, 0.0, 1.0))
        return Advice("best_measured", Proposal(random_tuning(evidence)) if propose else None, recommendation)

    def predict(self, evidence, tunings):
        raise NotImplementedError
