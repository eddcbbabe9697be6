"""The next experiment on several loops. They take turns, so that each one's effect on the others shows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.design.joint_limits import Gains
from labtuner.loops.design.margins import StepResponses
from labtuner.loops.design.process import Complex
from labtuner.loops.joint.analysis import JointAnalysis
from labtuner.loops.records import Plan
from labtuner.loops.search import planning
from labtuner.records import Array, Trace, Trial, Tuning
from labtuner.study.each_loop import StudyLoop

# Samples to the response time of the fastest loop, where the most samples allow it.
_SAMPLES_PER_RESPONSE = 8
_POINTS = 1024


@dataclass(frozen=True)
class _Transfer:
    likeliest_at: Callable[[Complex], Complex]


def plan_for_loops(analysis: JointAnalysis, gains: Gains) -> Plan:
    """For a tuning that is stable on the twin."""
    turns = {}
    for at, loop in enumerate(analysis.loops):
        if not loop.section.master:
            turns[at] = planning.steps_for(analysis.joint.among_the_others(at, gains), gains[at])
    sizes = {at: _largest_size(analysis, gains, at, plan) for at, plan in turns.items()}
    plan = _in_turn({analysis.loops[at].name: planning.scaled(turns[at], sizes[at]) for at in turns})
    duration_s = sum(plan.holds_s)
    fastest_s = min(1 / each.design.process.frequency_of_lag(150) for each in analysis.analyses)
    updates_s = [each.twin.sensor.update_s / 4 for each in analysis.analyses if each.twin.sensor.update_s]
    wanted_s = min(duration_s / planning.SAMPLES, fastest_s / _SAMPLES_PER_RESPONSE, *updates_s)
    return replace(plan, sample_time_s=max(wanted_s, duration_s / planning.MOST_SAMPLES))


def _largest_size(analysis: JointAnalysis, gains: Gains, moved: int, plan: Plan) -> float:
    """For one loop's turn: the size at which the twin expects every PV and every OP to keep its limits."""
    joint, loops = analysis.joint, analysis.loops

    def answers(s: Complex) -> Complex:
        """[2, loops, points]: from the set-point to each PV, and to each OP."""
        plant, sensitivity, _, forward = joint.plant.likeliest.closed(gains, s)
        outputs = sensitivity[0, :, :, moved] * forward[0, :, moved, None]
        return np.array([np.einsum("pij,pj->ip", plant[0], outputs), outputs.T])

    steps = StepResponses(_Transfer(answers), PidGains(0.0), sum(plan.holds_s), _POINTS)
    pv, op = (
        np.array([np.abs(planning.superposed(plan, steps.time_s, each)).max() + 1e-300 for each in signals])
        for signals in steps.load()
    )
    last, step = analysis.runs[-1][1], loops[moved].study.step_and_band[0]
    rooms = [
        planning.room_of_op(each.block, loop.trace(last))
        for loop, each in zip(loops, joint.designs, strict=True)
    ]
    for master, slave in enumerate(joint.plant.slaves):
        if slave is not None and (most := loops[slave].section.step):
            rooms[master] = min(rooms[master], most / abs(joint.plant.scales[master]))
    bands = np.array([each.study.step_and_band[1] for each in loops])
    for_op = planning.OP_SHARE * (rooms - planning.NOISE_DEVIATIONS * joint.output_noise(gains)[0]) / op
    for_band = (planning.BAND_SHARE * bands - planning.NOISE_DEVIATIONS * joint.noise) / pv
    return float(max(min(step, *for_op, *for_band), planning.SMALLEST * step))


def _in_turn(plans: dict[str, Plan]) -> Plan:
    """One plan of several with holds. Only the first keeps its wait before the first step."""
    holds_s = next(iter(plans.values())).holds_s[:1]
    offsets = {name: [0.0] for name in plans}
    for name, plan in plans.items():
        holds_s += plan.holds_s[1:]
        for other, levels in offsets.items():
            levels += plan.offsets[1:] if other == name else [0.0] * (len(plan.offsets) - 1)
    sample_time_s = max(
        min(each.sample_time_s for each in plans.values()), sum(holds_s) / planning.MOST_SAMPLES
    )
    return Plan([], holds_s, sample_time_s, offsets_by_loop=offsets)


def repeat_plan_for_loops(loops: Sequence[StudyLoop], looks: Sequence[Trial], tuning: Tuning) -> Plan:
    """For this tuning, after these trials have left the model in doubt."""
    plans = {
        loop.name: planning.repeat_plan(
            loop.study, [own_turn(loop, loops, each) for each in looks], loop.own(tuning)
        )
        for loop in loops
        if not loop.section.master
    }
    return _in_turn(plans) if all(each.holds_s for each in plans.values()) else loops[0].whole.first_plan()


def own_turn(loop: StudyLoop, loops: Sequence[StudyLoop], trial: Trial) -> Trial:
    """The trial as one loop's, from just before its first step until another loop's turn begins."""
    trace = trial.traces[-1]

    def steps(of: StudyLoop) -> Array:
        return np.flatnonzero(np.diff(trace.columns[of.tag("SP")])) * 1.0

    first = int(next(iter(steps(loop)), 0))
    later = [
        at
        for each in loops
        if each is not loop and not each.section.master
        for at in steps(each)
        if at > first
    ]
    part = slice(first, int(min(later, default=len(trace))) + 1)
    own = Trace(trace.time_s[part], {name: column[part] for name, column in loop.own(trace.columns).items()})
    return replace(trial, tuning=loop.own(trial.tuning), traces=[own], plan=None)
