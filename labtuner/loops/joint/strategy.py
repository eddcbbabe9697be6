"""Strategy `loop` for a study with [loops]: the steps and the rules for stopping are those of one loop."""

import math
from dataclasses import replace

from labtuner.controllers.setting_limits import learn_limits
from labtuner.loops.joint.analysis import analyse_loops
from labtuner.loops.joint.assessment import JointAssessment
from labtuner.loops.joint.planning import plan_for_loops, repeat_plan_for_loops
from labtuner.loops.joint.report import full_report
from labtuner.loops.records import Interaction, LoopReport
from labtuner.loops.search.writable import Writable
from labtuner.records import Advice, Proposal, Recommendation
from labtuner.strategy import Evidence
from labtuner.study.each_loop import loops_of
from labtuner.twin.linear.twin import MOST_UNCERTAINTY, NoResponse

NAME = "loop"


def assess_loops(evidence: Evidence) -> JointAssessment:
    """Raises NoResponse if the traces hold nothing to fit."""
    loops, present = list(loops_of(evidence.study).values()), evidence.present or {}
    limits = learn_limits(evidence.trials, evidence.read_backs, evidence.present)
    writables = [Writable(each.study, each.own(present), each.own(limits)) for each in loops]
    runs = [(trial.tuning, trace) for trial in evidence.trials for trace in trial.traces]
    return JointAssessment(
        evidence, [analyse_loops(loops, writables, runs, evidence.memo.get("loops", {}))], writables
    )


def advise_on_loops(evidence: Evidence, propose: bool) -> Advice:
    if not any(trial.traces for trial in evidence.trials):
        return _look(evidence, propose, "")
    try:
        assessment = assess_loops(evidence)
    except NoResponse as reason:
        return _look(evidence, propose, str(reason))
    return replace(_advice(evidence, propose, assessment), memo={"loops": assessment.points[0].memo})


def _advice(evidence: Evidence, propose: bool, assessment: JointAssessment) -> Advice:
    if assessment.uncertainty > MOST_UNCERTAINTY:
        return _look(evidence, propose, f"uncertain {assessment.uncertainty:.0%}")
    if (tuning := assessment.next_tuning) is None:
        return _look(evidence, propose, "no tuning is stable on all the models that fit them")
    best = assessment.best_trial
    recommendation = Recommendation(best.number, assessment.prediction(best.tuning)) if best else None
    count = len(evidence.trials)
    gain = max(assessment.shortfall, 0) + max(assessment.given_away + min(assessment.shortfall, 0), 0) * (
        1 - math.sqrt(count / (count + 1))
    )
    finished = (
        assessment.out_of_reach
        if best is None
        else "Another experiment is unlikely to gain 5%."
        if gain < 0.05
        else ""
    )
    loops, interaction = full_report(assessment, assessment.shortfall > 0.05)
    proposal = None
    if propose and not finished:
        plan = plan_for_loops(assessment.points[0], assessment.gains(tuning))
        proposal = Proposal(
            tuning, assessment.prediction(tuning), replace(plan, write_order=assessment.write_order(tuning))
        )
    return Advice(NAME, proposal, recommendation, loops=loops, interaction=interaction, finished=finished)


def _look(evidence: Evidence, propose: bool, doubt: str) -> Advice:
    loops = list(loops_of(evidence.study).values())
    reports = {each.name: LoopReport() for each in loops}
    looks = [trial for trial in evidence.trials if trial.traces and trial.prediction is None]
    if len(looks) >= 5:
        return Advice(NAME, loops=reports, interaction=Interaction(), finished=doubt)
    tuning = dict(evidence.present or {})
    plan = repeat_plan_for_loops(loops, looks, tuning) if looks else evidence.study.first_plan()
    return Advice(
        NAME,
        Proposal(tuning, plan=plan) if propose else None,
        assessed=bool(looks),
        notes=[doubt],
        loops=reports,
        interaction=Interaction(),
    )
