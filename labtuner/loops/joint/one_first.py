"""A loop that is too sluggish to be told from its neighbours is first tuned by itself, as they stand.

What it sees with the others in automatic is one process, which needs far less data than all the paths do.
"""

from dataclasses import replace

from labtuner.loops.blocks.study_block import block_of, has_unknown_derivative
from labtuner.loops.joint.planning import own_turn
from labtuner.loops.search.analysis import analyse
from labtuner.loops.search.assessed import GAIN_REACH, INTEGRAL_REACH
from labtuner.loops.search.planning import plan_for
from labtuner.loops.search.writable import Writable, is_not_held, turned_down
from labtuner.records import Proposal
from labtuner.strategy import Evidence
from labtuner.study.each_loop import StudyLoop
from labtuner.twin.linear.twin import NoResponse


def tuned_by_itself(evidence: Evidence, loop: StudyLoop) -> Proposal | None:
    """A trial in which this loop alone has a new tuning, and is stepped. None unless that is known to be safe.

    It is tried once, and never on a slave, whose master would not stay as it stands.
    """
    last, block = evidence.trials[-1], block_of(loop.study)
    own, is_stepped = loop.own(last.tuning), last.plan and loop.name in last.plan.offsets_by_loop
    if own != loop.own(evidence.present or {}) or not is_stepped or last.status != "completed":
        return None
    if has_unknown_derivative(block, own) or turned_down(evidence):
        return None
    trace = own_turn(loop, last).traces[0]
    try:
        analysis = analyse(
            loop.section, block.changed({"aim": "load"}), [(own, trace)], loop.whole.search.seed
        )
    except NoResponse:
        return None
    whole = Writable.of(evidence)
    writable = Writable(loop.study, own, loop.own(whole.limits))
    analysis = replace(analysis, design=writable.confining(analysis.design))
    if analysis.doubt or (best := analysis.best_tuning(own)) is None:
        return None
    before, gains = analysis.gains(own), analysis.gains(writable.nearest(best))
    within_reach = gains.kp <= GAIN_REACH * before.kp and gains.ki <= INTEGRAL_REACH * before.ki
    tuning = last.tuning | loop.tagged(writable.nearest(best))
    if not within_reach or gains.ki <= before.ki or is_not_held(evidence, tuning):
        return None
    plan = plan_for(loop.study, analysis, gains, trace)
    return Proposal(tuning, plan=replace(plan, offsets=[], offsets_by_loop={loop.name: plan.offsets}))
