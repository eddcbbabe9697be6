"""Strategy `guided`: constrained Bayesian optimisation with a twin as prior mean and source of candidates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from labtuner.controllers.isolated.pool import OutOfTime
from labtuner.errors import StudyError
from labtuner.records import Advice, Array, Prediction, Proposal, Tuning
from labtuner.search import cube
from labtuner.search.bo import Bo, next_point
from labtuner.search.first_trials import random_tuning
from labtuner.search.guided.acquisition import Candidates, best_candidate
from labtuner.search.guided.backoff_steps import backoff_steps
from labtuner.search.guided.corrected_twin import CorrectedTwin
from labtuner.search.guided.evolution import Evolution
from labtuner.search.guided.gentle_start import gentle_tuning, knows_safe_inputs
from labtuner.search.guided.incumbent import find_incumbent
from labtuner.search.guided.slow_search import SlowSearch
from labtuner.search.guided.slow_twin import SlowTwin, twin_controller
from labtuner.search.observations import Observations, observe
from labtuner.search.repeatability import COST
from labtuner.search.surrogate.model import Surrogate
from labtuner.strategy import Evidence
from labtuner.twin.protocol import NothingToLearnFrom

_NO_TRACES = "No trace has all that a twin needs yet, so bo chooses."
_TOO_SLOW = (
    "The controller is too slow to be run on the twin within search.proposal_s, so bo chooses. More time "
    "for each proposal would save experiments."
)
_BY_TWIN = (
    "Through the sensor's noise, the recommended trial was scored beyond a limit. The twin, which weighs all "
    "traces, finds that the true value keeps it."
)
_LITTLE_TRUST = (
    "The twin explains less than half of how the trials' objectives differ, so the search relies mostly on "
    "the scores themselves."
)
# Runs on the twin for one call of `predict`, and the bounds on those of each tuning. Judgements.
_PREDICTED_RUNS, _RUNS_OF_EACH = 2048, (4, 64)


class Guided:
    """Implements `labtuner.strategy.Strategy`."""

    def advise(self, evidence: Evidence, propose: bool) -> Advice:
        try:
            try:
                model = CorrectedTwin(evidence, thorough=not propose)
            except NothingToLearnFrom:
                return _without_twin(evidence, propose)
            return self._advice(model, propose)
        except OutOfTime:
            return _by_bo(evidence, propose, _TOO_SLOW)
        except StudyError as error:
            # A log may be opened on a computer that lacks the files of its controller's model.
            return _by_bo(
                evidence, propose, f"The controller cannot be simulated here ({error}), so bo chooses."
            )

    def _advice(self, model: CorrectedTwin, propose: bool) -> Advice:
        incumbent, report = find_incumbent(model), model.chosen.report
        recommendation = incumbent.recommendation if incumbent else None
        if incumbent is None and model.seen.trials:
            # A young twin may be unsure of a tuning that was measured far within its limits.
            recommendation = Surrogate(model.seen).recommendation()
        memo: dict[str, Any] = {key: model.memo.get(key) for key in ("candidates", "track record")}
        memo |= {"twins": model.chosen.memo, "recommended": recommendation and recommendation.trial}
        proposal = None
        if propose:
            candidates = _candidates(model)
            points = _with_that_of_bo(model, candidates.points)
            point = best_candidate(model, points, incumbent.cost if incumbent else None)
            proposal = model.proposal(point)
            memo["candidates"] = candidates.memo
            memo["track record"] = model.track_record.with_proposal(proposal.tuning, model.at(point[None]))
        notes = [report.reason] if report.reason else []
        notes += [_LITTLE_TRUST] * (model.correction.trust.get(COST, 1.0) < 0.5)
        notes += [_BY_TWIN] * bool(incumbent and not incumbent.scored_feasible)
        if isinstance(model.twin, SlowTwin):
            memo["run_s"], notes = model.twin.run_s, notes + model.twin.notes
        return Advice(
            "guided",
            proposal,
            recommendation,
            notes=notes,
            twin_errors=model.twin.unseen_errors,
            memo={"guided": memo},
            twin=report,
        )

    def predict(self, evidence: Evidence, tunings: Sequence[Tuning]) -> list[Prediction]:
        try:
            model = CorrectedTwin(evidence)
        except (NothingToLearnFrom, StudyError):
            return Bo().predict(evidence, tunings)
        runs = int(np.clip(_PREDICTED_RUNS // len(tunings) // 2 * 2, *_RUNS_OF_EACH))
        if isinstance(model.twin, SlowTwin) and not (
            runs := min(runs, model.twin.runs_for_each(len(tunings)))
        ):
            return Bo().predict(evidence, tunings)
        try:
            predictions = model.predictions(model.estimate(list(tunings), runs, model.seed))
        except (OutOfTime, StudyError):
            return Bo().predict(evidence, tunings)
        if model.seen.exact:
            predictions = [_as_measured(model.seen, *each) for each in zip(tunings, predictions, strict=True)]
        return [replace(predictions[0], trace=model.trace(tunings[0]))] if len(tunings) == 1 else predictions


def _candidates(model: CorrectedTwin) -> Candidates:
    if isinstance(model.twin, SlowTwin):
        return SlowSearch(model, model.twin).candidates()
    evolved, steps = Evolution(model).candidates(), backoff_steps(model)
    return replace(evolved, points=np.vstack([evolved.points, steps[model.history(steps) == cube.NEW]]))


def _with_that_of_bo(model: CorrectedTwin, points: Array) -> Array:
    """The less the twin is trusted, the more often the tuning that `bo` would try is a candidate too."""
    if len(points) and model.random.random() < model.correction.trust.get(COST, 1.0):
        return points
    if not model.seen.trials:
        return model.study.space.to_unit([random_tuning(model.evidence)])
    return np.vstack([points, next_point(model.evidence, Surrogate(model.seen))])


def _without_twin(evidence: Evidence, propose: bool) -> Advice:
    """A tuning that is known to keep the limits is a better start than the safe inputs."""
    if propose and not observe(evidence).eligible.any():
        controller = twin_controller(evidence.study)
        if knows_safe_inputs(evidence.study, controller):
            note = f"Trial {evidence.number} keeps near the safe inputs, since there is no twin yet."
            return Advice(
                "guided", Proposal(gentle_tuning(evidence, controller)), assessed=False, notes=[note]
            )
    return _by_bo(evidence, propose, _NO_TRACES)


def _by_bo(evidence: Evidence, propose: bool, note: str) -> Advice:
    if propose and not observe(evidence).trials:
        note = f"Trial {evidence.number} is a random first trial."
        return Advice("guided", Proposal(random_tuning(evidence)), assessed=False, notes=[note])
    advice = Bo().advise(evidence, propose)
    return replace(advice, notes=[note, *advice.notes])


def _as_measured(seen: Observations, tuning: Tuning, prediction: Prediction) -> Prediction:
    """For a plant without noise: what happened, if the tuning has been run to the end."""
    for trials in seen.trials:
        score = trials[0].score
        if trials[0].tuning == tuning and score and score.objective is not None:
            return Prediction(score.objective, 0.0, float(score.feasible))
    return prediction
