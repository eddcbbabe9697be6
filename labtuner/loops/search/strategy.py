"""Strategy `loop`: run the present tuning, fit a linear twin, run its best robust tuning, and repeat.

It recommends only a tuning that has been run, and stops once another experiment is unlikely to gain much.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labtuner.controllers.setting_limits import altered
from labtuner.errors import LabtunerError
from labtuner.loops.blocks.study_block import has_unknown_derivative, obstacles
from labtuner.loops.joint.strategy import advise_on_loops, assess_loops
from labtuner.loops.operating_range.journeys import next_journey
from labtuner.loops.operating_range.survey import Survey, destination
from labtuner.loops.records import LoopReport
from labtuner.loops.search.analysis import Analysis
from labtuner.loops.search.assessment import Assessment, assess
from labtuner.loops.search.description import why_no_model
from labtuner.loops.search.planning import (
    first_plan,
    livelier,
    moving_time_s,
    plan_for,
    repeat_plan,
    resting_plan,
)
from labtuner.loops.search.writable import Writable, is_not_held, turned_down
from labtuner.records import Advice, Prediction, Proposal, ReadBack, Recommendation, Trace, Tuning
from labtuner.strategy import Evidence
from labtuner.twin.linear.kalman import compile_filter
from labtuner.twin.linear.twin import NoResponse

NAME = "loop"

WORTHWHILE = 0.05
"""The share of the aim's figure, such as the load error, that another experiment must be likely to gain."""

# The numbers below are judgements.
# While the data show too little, up to this many experiments are run without a model.
_MOST_LOOKS = 5
# A tuning is run once more for a surer model, but no third time.
_MOST_RUNS = 2
# After this many settling times of steps, only a gain this large is worth more of the plant's time.
_PLANT_TIME = 13.0
_WORTH_OVERTIME = 0.2
# A journey takes several times as long as the steps at its end, so it must be likely to gain this share.
_WORTH_A_JOURNEY = 0.1


class Loop:
    """A `labtuner.strategy.Strategy`, for a study whose [loop] supplies the controller."""

    def __init__(self) -> None:
        compile_filter()

    def advise(self, evidence: Evidence, propose: bool) -> Advice:
        if evidence.study.loops:
            return advise_on_loops(evidence, propose)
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

        best, recommendation = assessment.best_trial, None
        if best is not None:
            recommendation = Recommendation(best.number, assessment.prediction(best.tuning))
        found, proposal = assessment.survey, None
        journey = next_journey(found, assessment.writable, turned_down(evidence)) if found else ""
        if isinstance(journey, Proposal):
            finished, report, proposal = "", assessment.report(), journey if propose else None
        else:
            finished = journey or _why_stop(evidence, assessment) or _why_no_new_tuning(evidence, assessment)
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
    """With no model to trust, the plant runs a tuning that it has run, or that a trace shows to be safe."""
    study, present = evidence.study, evidence.present
    if present is None:
        raise LabtunerError("a loop is tuned from its present tuning, and the rig has not given one")
    for name, problem in obstacles(study, present).items():
        words = f"No experiment can be made: {name} {problem}. Then start a new campaign."
        return Advice(NAME, loop=report, finished=words)
    # A trial that rested on a model has a prediction.
    looks = [trial for trial in evidence.trials if trial.traces and trial.prediction is None]
    looks = [trial for trial in looks if destination(trial) is None]
    if len(looks) >= _MOST_LOOKS:
        remedy = "A larger loop.step, a quieter time or a stable present tuning would help."
        return Advice(NAME, loop=report, finished=f"The experiments cannot tell a tuning: {doubt}. {remedy}")
    tuning = livelier(study, looks[-1]) if looks else None
    tuning, rejected = tuning and Writable.of(evidence).nearest(tuning), turned_down(evidence)
    if tuning is None or tuning in rejected or is_not_held(evidence, tuning):
        calm = [trial.tuning for trial in looks if trial.status == "completed" and trial.origin == "search"]
        tuning = calm[-1] if calm and not study.space.problem(calm[-1]) else dict(present)
    if tuning in rejected:
        return Advice(NAME, loop=report, finished="With no model yet, no other tuning is safe to try.")
    plan = None
    if study.designs_experiments:
        plan = repeat_plan(study, looks, tuning) if looks else first_plan(study, tuning)
    notes = [f"Trial {evidence.number} gathers more data, as those so far are too few: {doubt}."]
    proposal = Proposal(tuning, plan=plan) if propose else None
    return Advice(NAME, proposal, assessed=bool(looks), notes=notes if doubt and propose else [], loop=report)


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
    gain = max(assessment.shortfall, 0.0) + learns * _gain_from_learning(assessment)
    if gain < WORTHWHILE:
        return f"The search has stopped, since another experiment is unlikely to gain {WORTHWHILE:.0%}."
    settling_s = assessment.analysis.performance(assessment.best_trial.tuning).settling_time_s or math.inf
    moved_s = sum(moving_time_s(trial) for trial in evidence.trials)
    places = len(found.points.analyses) if found else 1
    if moved_s > _PLANT_TIME * places * settling_s and gain < _WORTH_OVERTIME:
        return (
            f"The search has stopped, since another experiment would gain only about {gain:.0%}, and the "
            f"plant has been moved for {moved_s / settling_s:.0f} settling times."
        )
    return ""


def _why_no_new_tuning(evidence: Evidence, assessment: Assessment) -> str:
    """Bounds or a PLC's limits can leave the design at the same tuning, whatever more is learnt."""
    tuning = assessment.next_tuning
    assert tuning is not None
    values = ", ".join(f"{name} = {value:g}" for name, value in tuning.items())
    if is_not_held(evidence, tuning):
        return (
            f"The search has stopped, since the PLC does not hold {values}, and [parameters] or "
            "loop.derivative allow nothing that it would."
        )
    runs = [trial for trial in evidence.trials if not altered(ReadBack(tuning, trial.tuning))]
    if len(runs) >= _MOST_RUNS:
        return f"The search has stopped, since its best tuning is still {values}, which has been repeated."
    return ""


def _gain_from_learning(assessment: Assessment) -> float:
    """The design gives something away to the twin's uncertainty, which falls as the root of the data."""
    design, settings = assessment.analysis.design, assessment.analysis.best_settings
    certain = assessment.analysis.settings_if_certain
    if certain is None or settings is None:
        return 0.0
    given_away = float(np.diff(design.cost(design.gains(np.array([certain, settings]))))[0])
    count = sum(len(trial.traces) for trial in assessment.evidence.trials)
    if (found := assessment.survey) and assessment.next_tuning:
        count = len(found.point(found.points.limiting(assessment.next_tuning)).tests)
    # Where a tuning that has been run already beats the design, that much less is left to gain.
    return max(given_away + min(assessment.shortfall, 0.0), 0.0) * (1 - math.sqrt(count / (count + 1)))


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
    evidence = assessment.evidence
    present, latest = evidence.present, evidence.trials[-1]
    if (
        present is None
        or present in evidence.rejected
        or has_unknown_derivative(analysis.design.block, present)
    ):
        return None
    has_rested = latest.origin == "present" and latest.prediction is not None
    plan = resting_plan(evidence.study, analysis, analysis.gains(present), analysis.gains(tuning), last)
    return Proposal(dict(present), assessment.prediction(present), plan) if plan and not has_rested else None
