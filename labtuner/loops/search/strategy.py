"""Strategy `loop`: run the present tuning, fit a linear twin, run its best robust tuning, and repeat.

It recommends only a tuning that has been run, and stops once another experiment is unlikely to gain much.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labtuner.errors import LabtunerError
from labtuner.loops.blocks.study_block import has_unknown_derivative
from labtuner.loops.joint.assessment import assess_loops
from labtuner.loops.joint.strategy import advise_on_loops
from labtuner.loops.operating_range.journeys import next_journey
from labtuner.loops.operating_range.survey import Survey
from labtuner.loops.records import LoopReport, Plan
from labtuner.loops.search.analysis import Analysis
from labtuner.loops.search.assessed import ONE_LOOK, WORTHWHILE
from labtuner.loops.search.assessment import Assessment, assess
from labtuner.loops.search.description import why_no_model
from labtuner.loops.search.looking import look, may_come_to_rest
from labtuner.loops.search.planning import (
    first_plan,
    livelier,
    moving_time_s,
    plan_for,
    repeat_plan,
    resting_plan,
)
from labtuner.records import Advice, Prediction, Proposal, Trace, Trial, Tuning
from labtuner.strategy import Evidence
from labtuner.study import Study
from labtuner.twin.linear.kalman import compile_filter
from labtuner.twin.linear.twin import NoResponse

NAME = "loop"

# A journey takes several times as long as the steps at its end, so it must be likely to gain this share.
_WORTH_A_JOURNEY = 0.1


class Loop:
    """A `labtuner.strategy.Strategy`, for a study whose [loop] supplies the controller."""

    def __init__(self) -> None:
        compile_filter()

    def advise(self, evidence: Evidence, propose: bool) -> Advice:
        if evidence.study.loops:
            return advise_on_loops(evidence, propose, Advice(NAME))
        if not any(trial.traces for trial in evidence.trials):
            return _look(evidence, propose, LoopReport(), "")
        try:
            assessment = assess(evidence)
        except NoResponse as reason:
            return _look(evidence, propose, LoopReport(doubt=why_no_model(str(reason))), str(reason))
        return replace(self._advice(evidence, propose, assessment), memo=assessment.memo)

    def _advice(self, evidence: Evidence, propose: bool, assessment: Assessment) -> Advice:
        if assessment.block_problem:
            return Advice(NAME, loop=assessment.report(tunings=False), finished=assessment.block_problem)
        if doubt := assessment.doubt:
            return _look(evidence, propose, assessment.report(tunings=False), doubt)

        if assessment.needs_a_second_look:
            return _look(evidence, propose, assessment.report(tunings=False), ONE_LOOK)

        best, recommendation = assessment.best_trial, assessment.recommendation
        found, proposal = assessment.survey, None
        journey = next_journey(found, evidence, assessment.writable) if found else ""
        if isinstance(journey, Proposal):
            finished, report, proposal = "", assessment.report(), journey if propose else None
        else:
            finished = journey or _why_stop(evidence, assessment) or assessment.why_no_new_tuning()
            report = assessment.report(untried=assessment.shortfall > WORTHWHILE)
            proposal = _proposal(evidence, assessment) if propose and not finished else None
        # A schedule takes a design for each point, so it waits until no trial does.
        if found and proposal is None:
            shared = best.tuning if best else None
            report = replace(
                report, schedule=found.points.schedule(shared, evidence.present, assessment.writable.nearest)
            )
        return Advice(
            NAME, proposal, recommendation, loop=report, finished=finished, scores=assessment.scores
        )

    def predict(self, evidence: Evidence, tunings: Sequence[Tuning]) -> list[Prediction]:
        try:
            assessment = assess_loops(evidence) if evidence.study.loops else assess(evidence)
        except NoResponse as reason:
            raise LabtunerError(f"there is no model yet: {reason}") from None
        return [assessment.prediction(tuning) for tuning in tunings]


def _look(evidence: Evidence, propose: bool, report: LoopReport, doubt: str) -> Advice:
    return look(evidence, propose, Advice(NAME, loop=report), doubt, livelier, _plan_without_a_model)


def _plan_without_a_model(study: Study, looks: Sequence[Trial], tuning: Tuning) -> Plan | None:
    if not study.designs_experiments:
        return None
    return repeat_plan(study, looks, tuning) if looks else first_plan(study, tuning)


def _why_stop(evidence: Evidence, assessment: Assessment) -> str:
    """A sentence, or nothing if another experiment is worth its time."""
    loop = assessment.section
    if loop.bump:
        return (
            "The bump test is done. To run the tuning that it suggests, put the loop in automatic and resume "
            "with --set loop.bump=0."
        )
    if assessment.next_tuning is None:
        return "No one tuning is stable at all the operating points, so the loop needs a gain schedule."
    if assessment.best_trial is None:
        return assessment.out_of_reach
    found = assessment.survey
    learns = found is None or _where_next(assessment, found) == found.points.limiting(assessment.next_tuning)
    settling_s = assessment.analysis.performance(assessment.best_trial.tuning).settling_time_s or math.inf
    moved_s = sum(moving_time_s(trial) for trial in evidence.trials)
    places = len(found.points.analyses) if found else 1
    return assessment.why_enough(learns * _gain_from_learning(assessment), moved_s / settling_s, places)


def _gain_from_learning(assessment: Assessment) -> float:
    design, settings = assessment.analysis.design, assessment.analysis.best_settings
    certain = assessment.analysis.settings_if_certain
    if certain is None or settings is None:
        return 0.0
    given_away = float(np.diff(design.cost(design.gains(np.array([certain, settings]))))[0])
    count = sum(len(trial.traces) for trial in assessment.evidence.trials)
    if (found := assessment.survey) and assessment.next_tuning:
        count = len(found.point(found.points.limiting(assessment.next_tuning)).tests)
    return assessment.gain_from_learning(given_away, count)


def _where_next(assessment: Assessment, found: Survey) -> float:
    """The point that limits the next tuning, if more data from there are worth a journey. Else home."""
    assert assessment.next_tuning is not None
    limiting = found.points.limiting(assessment.next_tuning)
    # A tuning that is slow by design would take for ever on the way.
    may_go = assessment.section.aim != "smooth" and not any(found.causes(limiting)[-1:])
    return limiting if may_go and _gain_from_learning(assessment) > _WORTH_A_JOURNEY else found.home


def _proposal(evidence: Evidence, assessment: Assessment) -> Proposal:
    tuning, plan, analysis = assessment.next_tuning, None, assessment.analysis
    assert tuning is not None
    if evidence.study.designs_experiments:
        last, points = next(trial.traces[-1] for trial in reversed(evidence.trials) if trial.traces), {}
        if found := assessment.survey:
            at = _where_next(assessment, found)
            analysis, last = found.points.analyses[at], found.point(at).tests[-1]
            points = {} if at == found.home else {"": at}
        if not points and (resting := _coming_to_rest(assessment, analysis, tuning, last)):
            return resting
        plan = replace(
            plan_for(evidence.study, analysis, analysis.gains(tuning), last), operating_points=points
        )
    return Proposal(tuning, assessment.prediction(tuning), plan)


def _coming_to_rest(
    assessment: Assessment, analysis: Analysis, tuning: Tuning, last: Trace
) -> Proposal | None:
    """A trial of the present tuning, where the next is too slow to take over a loop that is still moving."""
    present = may_come_to_rest(evidence := assessment.evidence)
    if present is None or has_unknown_derivative(analysis.design.block, present):
        return None
    plan = resting_plan(evidence.study, analysis, analysis.gains(present), analysis.gains(tuning), last)
    return Proposal(present, assessment.prediction(present), plan) if plan else None
