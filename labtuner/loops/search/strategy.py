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
from labtuner.loops.records import LoopReport
from labtuner.loops.search.assessment import Assessment, assess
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
            return _look(evidence, propose, LoopReport(), str(reason))
        return replace(self._advice(evidence, propose, assessment), memo=assessment.memo)

    def _advice(self, evidence: Evidence, propose: bool, assessment: Assessment) -> Advice:
        if assessment.block_problem:
            return Advice(NAME, loop=assessment.report(tunings=False), finished=assessment.block_problem)
        if doubt := assessment.analysis.doubt:
            return _look(evidence, propose, assessment.report(tunings=False), doubt)

        best, recommendation = assessment.best_trial, None
        if best is not None:
            recommendation = Recommendation(best.number, assessment.prediction(best.tuning))
        finished = _why_stop(evidence, assessment) or _why_no_new_tuning(evidence, assessment)
        report = assessment.report(untried=assessment.shortfall > WORTHWHILE)
        proposal = _proposal(evidence, assessment) if propose and not finished else None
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
    if assessment.best_trial is None:
        return assessment.out_of_reach
    gain = max(assessment.shortfall, 0.0) + _gain_from_learning(evidence, assessment)
    if gain < WORTHWHILE:
        return f"The search has stopped, since another experiment is unlikely to gain {WORTHWHILE:.0%}."
    settling_s = assessment.analysis.performance(assessment.best_trial.tuning).settling_time_s or math.inf
    moved_s = sum(moving_time_s(trial) for trial in evidence.trials)
    if moved_s > _PLANT_TIME * settling_s and gain < _WORTH_OVERTIME:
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


def _gain_from_learning(evidence: Evidence, assessment: Assessment) -> float:
    """The design gives something away to the twin's uncertainty, which falls as the root of the data."""
    design, settings = assessment.analysis.design, assessment.analysis.best_settings
    certain = assessment.analysis.settings_if_certain
    if certain is None or settings is None:
        return 0.0
    given_away = float(np.diff(design.cost(design.gains(np.array([certain, settings]))))[0])
    count = sum(len(trial.traces) for trial in evidence.trials)
    # Where a tuning that has been run already beats the design, that much less is left to gain.
    return max(given_away + min(assessment.shortfall, 0.0), 0.0) * (1 - math.sqrt(count / (count + 1)))


def _proposal(evidence: Evidence, assessment: Assessment) -> Proposal:
    tuning, plan = assessment.next_tuning, None
    assert tuning is not None
    if evidence.study.designs_experiments:
        last = next(trial.traces[-1] for trial in reversed(evidence.trials) if trial.traces)
        if resting := _coming_to_rest(evidence, assessment, tuning, last):
            return resting
        plan = plan_for(evidence.study, assessment.analysis, assessment.analysis.gains(tuning), last)
    return Proposal(tuning, assessment.prediction(tuning), plan)


def _coming_to_rest(
    evidence: Evidence, assessment: Assessment, tuning: Tuning, last: Trace
) -> Proposal | None:
    """A trial of the present tuning, where the next is too slow to take over a loop that is still moving."""
    present, analysis, latest = evidence.present, assessment.analysis, evidence.trials[-1]
    if (
        present is None
        or present in evidence.rejected
        or has_unknown_derivative(analysis.design.block, present)
    ):
        return None
    has_rested = latest.origin == "present" and latest.prediction is not None
    plan = resting_plan(evidence.study, analysis, analysis.gains(present), analysis.gains(tuning), last)
    return Proposal(dict(present), assessment.prediction(present), plan) if plan and not has_rested else None
