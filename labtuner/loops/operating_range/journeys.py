"""The trial that goes to the next operating point: its cautious tuning, and its plan."""

from dataclasses import replace

from labtuner.loops.operating_range.itinerary import Leg, cautious_settings
from labtuner.loops.operating_range.survey import MOST_JOURNEYS, Survey
from labtuner.loops.records import Plan
from labtuner.loops.search.planning import livelier, plan_for
from labtuner.loops.search.writable import Writable, is_not_held, turned_down
from labtuner.records import Proposal, Tuning
from labtuner.strategy import Evidence

# A loop that began to oscillate had used up its gain margin, which is about this at a peak of 1.6.
AFTER_AN_OSCILLATION = 3.0
# The steps are short beside the way there and back, so they are made twice, with these shares of the usual
# hold. The quick ones show the dead time, and the slow ones the longest lag.
_HOLDS = (0.5, 1.2)
# After a test that told too little, the holds are this many times as long.
_LONGER = 2.0


def next_journey(found: Survey, evidence: Evidence, writable: Writable) -> Proposal | str:
    """Or why there can be none, as a sentence, which is empty if no point is left to go to.

    Each tuning that the operator has turned down makes the next more cautious, as an oscillation does.
    """
    if not (wanted := found.wanted):
        return ""
    itinerary, refused = found.itinerary, turned_down(evidence)
    leg = itinerary.leg_to(point := itinerary.next_point(wanted))
    if len(found.causes(leg.setpoint)) >= MOST_JOURNEYS:
        leg = itinerary.leg_to(point, may_stop=False)
    causes = found.causes(leg.setpoint)
    # A loop that truly rang has left a model of where it did, from which the leg now starts. Swings from a
    # moving load leave none, and more caution lets them grow. So only a second turning back counts.
    swings = max(causes.count("oscillation") - 1, 0) if found.trials[leg.start] else 0
    alarms = swings + causes.count("trip") + len(refused)
    feared = leg.feared * AFTER_AN_OSCILLATION**alarms
    if _was_sluggish(found, leg.setpoint):
        feared = max(feared / AFTER_AN_OSCILLATION, 1.0)
    analysis = found.points.between(found.home, leg.setpoint).together
    start = found.points.analyses[leg.start].design.process
    if (settings := cautious_settings(analysis.design, start, feared)) is not None:
        values = analysis.design.block.rounded_tuning(analysis.design.gains(settings), writable.present)
        tuning = writable.nearest(values)
        if tuning not in refused and not is_not_held(evidence, tuning):
            return Proposal(tuning, plan=_plan(found, leg, tuning))
    return (
        "The search has stopped, since no tuning that may be written is cautious enough for the way to "
        f"{leg.setpoint:g}. Widen any bounds in [parameters], or give a nearer operating point."
    )


def _was_sluggish(found: Survey, setpoint: float) -> bool:
    """Whether the last test there shows, even without a model, that a higher gain is safe."""
    trials = found.trials.get(setpoint)
    tests = found.point(setpoint).tests[-1:] if trials else []
    return bool(trials and tests and livelier(found.study, replace(trials[-1], traces=tests)))


def _plan(found: Survey, leg: Leg, tuning: Tuning) -> Plan:
    """For the process that is expected there. The experiment itself makes its steps smaller if it must."""
    start = found.points.analyses[leg.start]
    expected = replace(start.design, process=start.design.process.amplified(leg.expected), elsewhere=())
    last = found.point(leg.start).tests[-1]
    plan = plan_for(found.study, replace(start, design=expected), start.gains(tuning), last)
    longer = _LONGER ** found.causes(leg.setpoint).count("")
    offsets = [*plan.offsets, *plan.offsets[1:]]
    holds_s = [longer * share * plan.holds_s[1] for share in _HOLDS for _ in plan.offsets[1:]]
    # The way back follows at once, so the last step need not settle.
    holds_s = [plan.holds_s[0], *holds_s[:-1], plan.holds_s[0]]
    sample_time_s = plan.sample_time_s * sum(holds_s) / sum(plan.holds_s)
    return Plan(offsets, holds_s, sample_time_s, operating_points={"": leg.setpoint})
