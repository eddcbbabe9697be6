"""Several loops stepped together, through levels and holds that were planned on a model."""

from collections.abc import Mapping

from labtuner.loops.experiments.room import Room
from labtuner.loops.experiments.stepping import NextSample, Procedure, TestedLoop, due_after
from labtuner.loops.records import Plan
from labtuner.records import Sample
from labtuner.rig import Wait
from labtuner.study.loop_defaults import FASTEST_SAMPLE_S, MOST_SAMPLES

# The plan allows for overshoot and interaction, so only PV that nears its trip shows the model to be wrong.
_ROOM_SHARE = 0.75
# An OP that is at its limit for this share of a hold leaves too little of it to show the loops in control.
_SATURATED_SHARE = 0.2
# Of a hold, between the samples of a plan that gives no sample time: as in `StepTest`.
_SAMPLE_SHARE = 1 / 150


def step_together(loops: Mapping[str, TestedLoop], plan: Plan, sample: Sample, speed: float) -> Procedure:
    """Where a hold leaves too little room, its steps and all later ones are halved."""
    moved = {name: each for name, each in plan.offsets_by_loop.items() if not loops[name].loop.section.master}
    # Half of the samples are kept for a journey's two ways, and for the quick ones after each step.
    usual_s = max(
        plan.sample_time_s or max(plan.holds_s) * _SAMPLE_SHARE,
        2 * sum(plan.holds_s) / MOST_SAMPLES,
        FASTEST_SAMPLE_S,
    )
    room, scale, due_s = Room(loops.values(), _ROOM_SHARE), 1.0, sample.time_s
    room.note(sample)
    for level, hold_s in enumerate(plan.holds_s):
        began_s, held_s, may_halve = None if level else sample.time_s, 0.0, True
        text = (
            f"step {level} of {len(plan.holds_s) - 1}"
            if level
            else "watching the loops before the first step"
        )
        while began_s is None or held_s < hold_s:
            levels = {
                loops[name].moved: loops[name].level(scale * each[level]) for name, each in moved.items()
            }
            room.expect(levels)
            # Samples come fast after a step, to catch the jump of OP.
            period_s = max(FASTEST_SAMPLE_S, min(usual_s, held_s)) if level else usual_s
            due_s = due_after(due_s, sample, period_s)
            sample = yield NextSample(due_s, period_s, Wait(text, (hold_s - held_s) / speed), levels)
            began_s = sample.time_s if began_s is None else began_s
            held_s = sample.time_s - began_s
            if not level:
                room.note(sample)
            elif room.crowding(sample, _SATURATED_SHARE * hold_s) and may_halve:
                scale, may_halve = scale / 2, False
    return sample
