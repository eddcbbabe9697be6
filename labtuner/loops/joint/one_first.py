"""A loop that is too sluggish to be told from its neighbours is first tuned by itself, as they stand.

What it sees with the others in automatic is one process, which needs far less data than all the paths do.
"""

from dataclasses import replace

from labtuner.loops.joint.planning import own_turn
from labtuner.loops.search.assessment import assess
from labtuner.loops.search.planning import plan_for
from labtuner.loops.search.writable import Writable, is_not_held, turned_down
from labtuner.records import Proposal
from labtuner.strategy import Evidence
from labtuner.study.each_loop import StudyLoop
from labtuner.twin.linear.twin import NoResponse


def tuned_by_itself(evidence: Evidence, loop: StudyLoop) -> Proposal | None:
    """A trial that retunes and steps only this loop, which has no master. None unless that is safe.

    It is tried once for each loop, and only on a turn in which all the others stood as they do now.
    """
    last = evidence.trials[-1]
    own, is_stepped = loop.own(last.tuning), last.plan and loop.name in last.plan.offsets_by_loop
    is_untouched = own == loop.own(evidence.present or {}) and not turned_down(evidence)
    if not (is_untouched and is_stepped and last.status == "completed"):
        return None
    turn = own_turn(loop, last)
    try:
        alone = assess(Evidence(loop.study, [turn], evidence.number, own))
    except NoResponse:
        return None
    if alone.doubt or alone.block_problem or alone.next_tuning is None or alone.out_of_reach:
        return None
    tuning = Writable.of(evidence).nearest(last.tuning | loop.tagged(alone.next_tuning))
    gains = alone.analysis.gains(loop.own(tuning))
    if gains.ki <= alone.analysis.gains(own).ki or is_not_held(evidence, tuning):
        return None
    plan = plan_for(loop.study, alone.analysis, gains, turn.traces[0])
    return Proposal(tuning, plan=replace(plan, offsets=[], offsets_by_loop={loop.name: plan.offsets}))
