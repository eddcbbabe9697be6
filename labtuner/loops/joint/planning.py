"""The next experiment on several loops. No two step at once, so each one's effect on the others shows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from labtuner.loops.design.joint_limits import Gains
from labtuner.loops.design.margins import laplace_points, settling_time_s, step_response
from labtuner.loops.design.robust import nine_in_ten
from labtuner.loops.joint.analysis import JointAnalysis
from labtuner.loops.records import Plan
from labtuner.loops.search import planning
from labtuner.records import Trace, Trial, Tuning
from labtuner.study import Study
from labtuner.study.each_loop import StudyLoop, loops_of

# Samples to the response time of the fastest loop, where the most samples allow it.
_SAMPLES_PER_RESPONSE = 8
# Responses are worked out at so many points, on every so many of the models.
_POINTS, _EVERY = 1024, 3
# A loop whose PV spans this many times its steps has little damping left for a livelier neighbour.
_SWINGS = 1.5


def plan_for_loops(analysis: JointAnalysis, gains: Gains) -> Plan:
    """For a tuning that is stable on the twin."""
    own = {
        at: planning.steps_for(analysis.joint.among_the_others(at, gains), gains[at]) for at in analysis.tops
    }
    by_pace = sorted(own, key=lambda at: sum(own[at].holds_s))
    pairs = [by_pace[first : first + 2] for first in range(0, len(own), 2)]
    plan = _in_turn([_in_one_time(analysis, gains, pair, own[pair[-1]]) for pair in pairs])
    duration_s = sum(plan.holds_s)
    fastest_s = min(1 / each.design.process.frequency_of_lag(150) for each in analysis.analyses)
    updates_s = [each.twin.sensor.update_s / 4 for each in analysis.analyses if each.twin.sensor.update_s]
    wanted_s = min(duration_s / planning.SAMPLES, fastest_s / _SAMPLES_PER_RESPONSE, *updates_s)
    return replace(plan, sample_time_s=max(wanted_s, duration_s / planning.MOST_SAMPLES))


def _in_one_time(analysis: JointAnalysis, gains: Gains, pair: Sequence[int], steps: Plan) -> Plan:
    """Two patterns that are half a hold apart have little in common, and so can share the time.

    Each loop's steps are sized as if it moved alone, and then both for what they do together.
    """
    names = {at: analysis.loops[at].name for at in pair}
    shared = _interleaved(
        {names[at]: planning.scaled(steps, _share(analysis, gains, {at: steps})) for at in pair}
    )
    each = {at: replace(shared, offsets=shared.offsets_by_loop[names[at]]) for at in pair}
    share = _share(analysis, gains, each)
    return replace(
        shared, offsets_by_loop={names[at]: planning.scaled(each[at], share).offsets for at in pair}
    )


def resting_plan_for_loops(analysis: JointAnalysis, present: Gains, gains: Gains) -> Plan | None:
    """An experiment under the `present` tuning that ends at rest, if a loop's `gains` are too slow."""
    plans = []
    for at in analysis.tops:
        loop, design = analysis.loops[at], analysis.joint.among_the_others(at, gains)
        alone, last = replace(analysis.analyses[at], design=design), loop.trace(analysis.runs[-1][1])
        if plan := planning.resting_plan(loop.study, alone, present[at], gains[at], last):
            plans.append(_interleaved({loop.name: plan}))
    return _in_turn(plans) if plans else None


def _share(analysis: JointAnalysis, gains: Gains, plans: Mapping[int, Plan]) -> float:
    """The factor on these offsets, with the same holds, at which the twin expects to keep every limit."""
    joint, loops, length_s = analysis.joint, analysis.loops, sum(next(iter(plans.values())).holds_s)
    # The steps are sized for nine in ten models, since a first twin knows its weaker paths only roughly.
    plant = joint.plant.with_models(slice(None, None, _EVERY))
    process, sensitivity, _, forward = plant.closed(gains, laplace_points(length_s, _POINTS))
    outputs, time_s = sensitivity * forward[:, :, None, :], np.linspace(0, length_s, _POINTS, endpoint=False)
    # [set-points, PVs and then OPs, loops, models, points]
    responses = step_response(np.transpose([process @ outputs, outputs], (4, 0, 3, 1, 2)), length_s)
    moves = sum(
        np.apply_along_axis(partial(planning.superposed, plan, time_s), -1, responses[at])
        for at, plan in plans.items()
    )
    pv, op = nine_in_ten(np.nan_to_num(np.abs(moves).max(axis=-1), nan=np.inf)) + 1e-300
    whole = min(loops[at].study.step_and_band[0] / max(plan.offsets) for at, plan in plans.items())
    last = analysis.runs[-1][1]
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
    return float(max(min(whole, *for_op, *for_band), planning.SMALLEST * whole))


def _interleaved(plans: Mapping[str, Plan]) -> Plan:
    """One plan of one or two with the same holds. The second follows the first by half a hold."""
    holds_s = next(iter(plans.values())).holds_s
    starts_s = np.cumsum([0.0, *holds_s[:-1]])
    delayed_s = {name: starts_s + (starts_s > 0) * at * holds_s[1] / 2 for at, name in enumerate(plans)}
    changes_s = np.unique(list(delayed_s.values()))
    offsets = {
        name: np.take(plan.offsets, np.searchsorted(delayed_s[name], changes_s, "right") - 1).tolist()
        for name, plan in plans.items()
    }
    sample_time_s = min(each.sample_time_s for each in plans.values())
    return Plan([], [*np.diff(changes_s).tolist(), holds_s[-1]], sample_time_s, offsets_by_loop=offsets)


def _in_turn(plans: Sequence[Plan]) -> Plan:
    """One after the other. Only the first keeps its wait before the first step."""
    holds_s = plans[0].holds_s[:1]
    offsets = {name: [0.0] for plan in plans for name in plan.offsets_by_loop}
    for plan in plans:
        holds_s += plan.holds_s[1:]
        for name, levels in offsets.items():
            levels += plan.offsets_by_loop.get(name, [0.0] * len(plan.holds_s))[1:]
    sample_time_s = max(min(each.sample_time_s for each in plans), sum(holds_s) / planning.MOST_SAMPLES)
    return Plan([], holds_s, sample_time_s, offsets_by_loop=offsets)


def plan_without_a_model(study: Study, looks: Sequence[Trial], tuning: Tuning) -> Plan:
    """For this tuning, after these trials have left the model in doubt. Each loop has its own pace."""
    tops = [each for each in loops_of(study).values() if not each.section.master]
    # A trial that stepped only one loop says nothing of the others' pace.
    looks = [each for each in looks if all(np.ptp(each.traces[-1].columns[loop.tag("SP")]) for loop in tops)]
    plans = {
        loop.name: planning.repeat_plan(
            loop.study, [own_turn(loop, each) for each in looks], loop.own(tuning)
        )
        for loop in (tops if looks else ())
    }
    if plans and all(each.holds_s for each in plans.values()):
        return _in_turn([_interleaved({name: plan}) for name, plan in plans.items()])
    offsets = {loop.name: planning.first_plan(loop.study, loop.own(tuning)).offsets for loop in tops}
    return Plan([], offsets_by_loop=offsets)


def livelier_loops(study: Study, trial: Trial) -> Tuning | None:
    """Higher gains for the loops that were too sluggish to learn from, unless another one swings already.

    In a cascade that is sluggish, only the innermost sluggish loop gets one.
    """
    loops = loops_of(study)
    raised: Tuning = {}
    for top in (each for each in loops.values() if not each.section.master):
        columns = own_turn(top, trial).traces[0].columns
        if not np.ptp(columns["SP"]):
            continue
        if np.ptp(columns["PV"]) > _SWINGS * np.ptp(columns["SP"]):
            return None
        loop, higher = top, {}
        while tuning := planning.livelier(loop.study, own_turn(loop, trial)):
            higher = loop.tagged(tuning)
            if loop.slave is None:
                break
            loop = loops[loop.slave]
        raised |= higher
    return trial.tuning | raised if raised else None


def settling_times(analysis: JointAnalysis, gains: Gains, trials: Sequence[Trial]) -> float:
    """How long these trials took, in the settling times of all the loops that are stepped, added up."""
    settling_s = [
        settling_time_s(analysis.joint.among_the_others(at, gains).process, gains[at]) for at in analysis.tops
    ]
    moved_s = sum(float(np.ptp(trace.time_s)) for trial in trials for trace in trial.traces if len(trace))
    return moved_s / sum(each or np.inf for each in settling_s)


def own_turn(loop: StudyLoop, trial: Trial) -> Trial:
    """The trial as one loop's, over the turn of its outermost master, or of the loop itself."""
    trace, top = trial.traces[-1], loop.top
    steps = {
        name: np.flatnonzero(np.diff(trace.columns[each.tag("SP")]))
        for name, each in loops_of(top.whole).items()
        if not each.section.master
    }
    first = next(iter(steps.pop(top.name)), 0)
    others = np.sort(np.concatenate([[-1, len(trace)], *steps.values()]))
    before, after = others[np.searchsorted(others, first, "right") + np.array([-1, 0])]
    # The later half of the wait before the turn shows where the loop stood.
    part = slice((before + 1 + first) // 2, after + 1)
    own = Trace(trace.time_s[part], {name: column[part] for name, column in loop.own(trace.columns).items()})
    return replace(trial, tuning=loop.own(trial.tuning), traces=[own], plan=None)
