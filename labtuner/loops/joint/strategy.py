"""Strategy `loop` for a study with [loops]. It takes the same steps as for one loop."""

from dataclasses import replace

from labtuner.loops.design.joint_margins import compile_margins
from labtuner.loops.joint.analysis import LoopInDoubt
from labtuner.loops.joint.assessment import NO_STABLE_TUNING, JointAssessment, assess_loops, with_whole_traces
from labtuner.loops.joint.one_first import tuned_by_itself
from labtuner.loops.joint.places import feared
from labtuner.loops.joint.planning import (
    livelier_loops,
    plan_for_loops,
    plan_without_a_model,
    resting_plan_for_loops,
    settling_times,
)
from labtuner.loops.joint.report import full_report, models_of
from labtuner.loops.records import Interaction, LoopReport
from labtuner.loops.search.assessed import WORTHWHILE
from labtuner.loops.search.description import why_no_model
from labtuner.loops.search.looking import look, may_come_to_rest
from labtuner.loops.search.writable import turned_down
from labtuner.records import Advice, Proposal, Tuning
from labtuner.strategy import Evidence
from labtuner.twin.linear.twin import NoResponse


def advise_on_loops(evidence: Evidence, propose: bool, blank: Advice) -> Advice:
    """`blank` has the strategy's name."""
    evidence = with_whole_traces(evidence)
    if not any(trial.traces for trial in evidence.trials):
        compile_margins()
        return _look(evidence, propose, blank, "")
    try:
        assessment = assess_loops(evidence)
    except NoResponse as reason:
        advice = _look(evidence, propose, blank, str(reason))
        if (
            advice.proposal
            and isinstance(reason, LoopInDoubt)
            and (alone := tuned_by_itself(evidence, reason.top))
        ):
            return replace(advice, proposal=alone)
        return advice
    return _advice(assessment, propose, replace(blank, memo=assessment.memo))


def _advice(assessment: JointAssessment, propose: bool, known: Advice) -> Advice:
    evidence, home = assessment.evidence, assessment.home
    loops, interaction = models_of(assessment)
    known = replace(known, loops=loops, interaction=interaction)
    if home.block_problem:
        return replace(known, finished=home.block_problem)
    # No further data mend a pairing.
    if assessment.doubt and (assessment.next_tuning or not interaction.findings):
        return _look(evidence, propose, known, assessment.doubt)
    if (tuning := assessment.next_tuning) is None:
        why = "".join(f" {each.text}" for each in interaction.findings)
        return replace(known, finished=f"The search has stopped, since {NO_STABLE_TUNING}.{why}")

    journey = _journey(assessment, tuning)
    finished = journey if isinstance(journey, str) else ""
    if journey is None:
        finished = _why_stop(assessment) or assessment.why_no_new_tuning()
    proposal = None
    if propose and not finished:
        proposal = journey if isinstance(journey, Proposal) else _proposal(assessment, tuning)
    untried = not isinstance(journey, Proposal) and assessment.shortfall > WORTHWHILE
    loops, interaction = full_report(assessment, loops, untried, schedule=proposal is None)
    return replace(
        known,
        proposal=proposal,
        recommendation=assessment.recommendation,
        loops=loops,
        interaction=interaction,
        finished=finished,
    )


def _look(evidence: Evidence, propose: bool, known: Advice, doubt: str) -> Advice:
    if not known.loops:
        report = LoopReport(doubt=why_no_model(doubt) if doubt else "")
        known = replace(known, loops=dict.fromkeys(evidence.study.loops, report), interaction=Interaction())
    return look(evidence, propose, known, doubt, livelier_loops, plan_without_a_model)


def _why_stop(assessment: JointAssessment) -> str:
    if assessment.best_trial is None:
        return assessment.out_of_reach
    home, trials = assessment.home, assessment.places[0].trials
    # The later trials stay at home, and so teach nothing of the other places.
    learns = len(assessment.known_places) == 1
    from_learning = learns * assessment.gain_from_learning(assessment.given_away, len(trials))
    moved = settling_times(home, assessment.gains(assessment.best_trial.tuning), trials)
    return assessment.why_enough(from_learning, moved, places=1)


def _proposal(assessment: JointAssessment, tuning: Tuning) -> Proposal:
    evidence, gains = assessment.evidence, assessment.gains(tuning)
    if (present := may_come_to_rest(evidence)) and assessment.is_known(present):
        plan = resting_plan_for_loops(assessment.home, assessment.gains(present), gains)
        if plan is not None:
            return Proposal(present, assessment.prediction(present), plan)
    plan = plan_for_loops(assessment.home, gains)
    return Proposal(
        tuning, assessment.prediction(tuning), replace(plan, write_order=assessment.write_order(tuning))
    )


def _journey(assessment: JointAssessment, best: Tuning) -> Proposal | str | None:
    """To the nearest place that is still wanted, or why that cannot be done. None if there is none."""
    study, known = assessment.evidence.study, assessment.known_places
    ways = [(start, goal) for start in known for goal in assessment.places if goal.is_wanted(study)]
    if not ways:
        return None
    start, goal = min(ways, key=lambda way: way[0].distance(study, way[1].setpoints))
    guesses = feared(study, start, goal, assessment.gains(best), len(turned_down(assessment.evidence)))
    design = replace(assessment.design, points=[*assessment.design.points, *guesses])
    if (tuning := assessment.tuning_by(design)) is None:
        way = ", ".join(f"{name}_SP = {at:g}" for name, at in goal.setpoints.items())
        return f"The search has stopped, since no tuning is cautious enough for the way to {way}."
    assert start.analysis is not None
    plan = plan_for_loops(start.analysis, assessment.gains(tuning))
    order = assessment.write_order(tuning)
    return Proposal(tuning, plan=replace(plan, operating_points=goal.setpoints, write_order=order))
