"""All that the traces at one operating point tell of several loops: each one's analysis, and their plant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.blocks.study_block import block_of, has_unknown_derivative, why_not_its_output
from labtuner.loops.design.feed_forward import best_feed_forward, no_feed_forward
from labtuner.loops.design.joint_limits import Gains, JointLoops
from labtuner.loops.design.joint_plant import JointPlant
from labtuner.loops.design.process import Complex, Process
from labtuner.loops.design.robust import CONFIDENCE
from labtuner.loops.findings.diagnosis import find
from labtuner.loops.joint.twin import Causes, FittedLoop, fit_loop
from labtuner.loops.records import FeedForward, LoopFinding
from labtuner.loops.search.analysis import Analysis, behind_its_block
from labtuner.loops.search.assessment import why_block_differs
from labtuner.loops.search.writable import Writable
from labtuner.records import Array, Trace, Tuning
from labtuner.study.each_loop import StudyLoop
from labtuner.study.loop_defaults import DISTURBANCE
from labtuner.twin.linear.block_timing import LoopTrace, replay
from labtuner.twin.linear.disturbance import NO_EFFECT, STILL, course_of_dv, moves
from labtuner.twin.linear.fitting import MEMBERS
from labtuner.twin.linear.segments import Recording
from labtuner.twin.linear.twin import NoResponse

# These bound a proposal's time: the first trace is fitted, and so many of the latest.
_LATEST = 4
# The likeliest model, the ensemble, and the pessimistic member that a rough fit gains.
_MODELS = MEMBERS + 2
# OP is compared with the block's law over this share of a trace, which averages out the noise.
_ACTION_WINDOW = 0.02
# Two signals that are correlated by more than this differ by no more than their noise.
_SAME_SIGNAL = 0.99

Run = tuple[Tuning | None, Trace]


class LoopInDoubt(NoResponse):
    def __init__(self, loop: StudyLoop, reason: str) -> None:
        super().__init__(f"in the loop {loop.name}, {reason}")
        self.top = loop.top
        """The loop whose steps would have to tell more."""


@dataclass(frozen=True)
class JointAnalysis:
    loops: Sequence[StudyLoop]
    fits: Sequence[FittedLoop]
    analyses: Sequence[Analysis]
    """Of each loop's own path, as if it were a single loop."""
    sides: Sequence[JointLoops]
    """The plant, and then the same with the weaker gain of any valve that has shown two."""
    runs: Sequence[Run]
    disturbances: Mapping[str, str]
    """For the tag of each DV that has moved: the first tag that holds the same signal."""

    @property
    def joint(self) -> JointLoops:
        return self.sides[0]

    @property
    def tops(self) -> list[int]:
        """The loops that have no master, whose set-points are stepped."""
        return [at for at, loop in enumerate(self.loops) if not loop.section.master]

    @cached_property
    def block_problem(self) -> str:
        """Why one of the PLC's blocks is not the one that the study declares, in sentences, or nothing."""
        for loop in self.loops:
            own = [(loop.own(tuning), loop.trace(trace)) for tuning, trace in self.runs if tuning]
            if problem := why_not_its_output(loop, loop.tagged({"OP": own[-1][1].columns["OP"][0]})):
                return f"The search has stopped, since {loop.tag('OP')} {problem}."
            if problem := why_block_differs(block_of(loop.study), own):
                return f"In the loop {loop.name}: {problem.replace('[loop]', f'[loops.{loop.name}]')}"
        return ""

    def findings(self, loop: int) -> list[LoopFinding]:
        """A fault between OP and PV is looked for only where no other loop or signal could pass for one."""
        own, analysis, twin = self.loops[loop], self.analyses[loop], self.analyses[loop].twin
        traces = [own.trace(trace) for _, trace in self.runs]
        # The test for stiction expects a set-point that mostly rests, so in a slave the fit must agree.
        is_plain = not (own.slave or self.fits[loop].others) and not (
            own.section.master and not twin.valve.band
        )
        return find(
            traces, analysis.design.block.op_range, analysis.model.dead_time_s, twin.two_gains, is_plain
        )

    def feed_forward(self, loop: int, gains: Gains) -> FeedForward | None:
        """From a loop's DV to its OP, beside this stable tuning. None for a loop that has no DV."""
        tag, plant = self.loops[loop].tag(DISTURBANCE), self.joint.plant
        if tag not in self.loops[loop].whole.signals:
            return None
        if tag not in self.disturbances:
            return no_feed_forward(STILL)
        paths = [fit.others.get(self.disturbances[tag]) for fit in self.fits]
        below = [at for at in range(len(paths)) if at == loop or loop in plant.above(at)]
        if not any((path := paths[at]) is not None and path.gain[0] for at in below):
            return no_feed_forward(NO_EFFECT)

        def closed(s: Complex) -> tuple[Complex, Complex]:
            process, sensitivity, feedback, _ = plant.closed(gains, s)
            direct = np.zeros((*process.shape[:-1], 1), complex)
            for at, path in enumerate(paths):
                direct[:, :, at, 0] = 0 if path is None else path[_padded(path)].at(s)
            from_ops, upset = process @ sensitivity, plant.through_slaves(direct, s)
            return from_ops[:, :, loop, loop], (upset - from_ops @ (feedback[..., None] * upset))[
                :, :, loop, 0
            ]

        return best_feed_forward(
            closed, 1 / self.joint.among_the_others(loop, gains).process.frequency_of_lag(150)
        )

    @property
    def memo(self) -> dict[str, Any]:
        return {loop.name: fit.memo for loop, fit in zip(self.loops, self.fits, strict=True)}

    @property
    def uncertainty(self) -> float:
        return max(each.twin.uncertainty for each in self.analyses)

    def gains(self, tuning: Tuning) -> list[PidGains]:
        return [each.gains(loop.own(tuning)) for loop, each in zip(self.loops, self.analyses, strict=True)]


def analyse_loops(
    loops: Sequence[StudyLoop], writables: Sequence[Writable], runs: Sequence[Run], memo: Mapping[str, Any]
) -> JointAnalysis:
    """Raises NoResponse, and mostly LoopInDoubt, unless the traces support a model of every loop."""
    runs = [*runs[:1], *runs[1:][-_LATEST:]]
    traces = [trace for _, trace in runs]
    fits, analyses, actions, disturbances = [], [], [], _disturbances(loops, traces)
    for loop, writable in zip(loops, writables, strict=True):
        try:
            fit = fit_loop(loop, _causes(loop, loops, disturbances), traces, memo.get(loop.name, {}))
        except NoResponse as reason:
            raise LoopInDoubt(loop, str(reason)) from None
        block = block_of(loop.study)
        known = [(loop.own(tuning), trace) for tuning, trace in runs if tuning is not None]
        automatic = [
            (block.gains(own), loop.trace(trace))
            for own, trace in known
            if not has_unknown_derivative(block, own)
        ]
        analysis = behind_its_block(fit.twin, fit.recordings, loop.section, block, automatic)
        fits.append(fit)
        analyses.append(replace(analysis, design=writable.confining(analysis.design)))
        actions.append(_action([(block.gains(own), loop.trace(trace)) for own, trace in known]))

    owns = [[each.design.process for each in analyses]]
    if any(each.design.elsewhere for each in analyses):
        owns.append([each.design.places[-1].process for each in analyses])
    sides = [_together(loops, fits, analyses, own, np.array(actions), traces) for own in owns]
    return _as_it_has_run(JointAnalysis(loops, fits, analyses, sides, runs, disturbances))


def _together(
    loops: Sequence[StudyLoop],
    fits: Sequence[FittedLoop],
    analyses: Sequence[Analysis],
    processes: Sequence[Process],
    actions: Array,
    traces: Sequence[Trace],
) -> JointLoops:
    """`processes` are the loops' own paths, as their designs see them."""
    names = [each.name for each in loops]
    slaves = [names.index(each.slave) if each.slave else None for each in loops]
    designs = [
        replace(each.design, process=own[_padded(own)], elsewhere=())
        for each, own in zip(analyses, processes, strict=True)
    ]
    paths, series, scales = {}, {}, np.ones(len(loops))
    for at, (design, slave) in enumerate(zip(designs, slaves, strict=True)):
        own = design.process.amplified(design.direction)
        if slave is None:
            paths[at, at] = own
        else:
            # A slave's PV has none of the hold that a design takes off the path from a block's OP.
            series[at], scales[at] = own.delayed(design.period_s / 2), _scale(loops[at], loops[slave], traces)
        for other, loop in enumerate(loops):
            if (path := fits[at].others.get(loop.tag("OP"))) is not None:
                # What a block adds to its own loop's dead time, it adds on the way to every PV.
                later_s = analyses[other].twin.models.dead_time_s[0] - fits[other].twin.models.dead_time_s[0]
                paths[at, other] = path[_padded(path)].delayed(later_s - designs[other].period_s / 2)
    noise = np.array([each.twin.sensor.noise for each in analyses])
    return JointLoops(JointPlant(paths, series, slaves, scales, actions), designs, noise)


def _as_it_has_run(analysis: JointAnalysis) -> JointAnalysis:
    """Without the models on which the plant would drift away under the tuning that it was found with.

    Experiments are too short to tell steady gains well, but a plant in operation has shown that much. No
    tuning mends a model that drifts only with a loop in manual, so up to one in ten of those go too.
    """
    drifts = analysis.joint.drifts_away(analysis.gains(next(each for each, _ in analysis.runs if each)))
    in_any_mode = drifts.any(axis=1) & ~drifts[:, -1]
    are_few = in_any_mode.mean() <= 1 - CONFIDENCE and not in_any_mode[0]
    possible = np.flatnonzero(~drifts[:, -1] & ~(in_any_mode & are_few))
    if len(possible) in (0, _MODELS):
        return analysis
    return replace(
        analysis, sides=[each.with_models(np.resize(possible, _MODELS)) for each in analysis.sides]
    )


def _padded(process: Process) -> list[int]:
    """An ensemble with no pessimistic member has the likeliest model in its place."""
    return [*range(len(process)), 0][:_MODELS]


def _causes(loop: StudyLoop, loops: Sequence[StudyLoop], disturbances: Mapping[str, str]) -> Causes:
    top, own = loop.top, next((each.tag("PV") for each in loops if each.name == loop.slave), None)
    valves = [each.tag("OP") for each in loops if not each.slave and each.top.name != top.name]
    return Causes(own or loop.tag("OP"), valves, list(dict.fromkeys(disturbances.values())), top.tag("SP"))


def _disturbances(loops: Sequence[StudyLoop], traces: Sequence[Trace]) -> dict[str, str]:
    """Several loops may have one feed as their DV, whose effect could not be shared out among its tags."""
    courses: dict[str, Array] = {}
    for tag in (each.tag(DISTURBANCE) for each in loops):
        if moves(each.columns.get(tag) for each in traces):
            whole = (
                Recording(each.time_s, each.time_s, each.time_s, dv=each.columns.get(tag)) for each in traces
            )
            courses[tag] = np.concatenate([course_of_dv(each).op for each in whole])
    return {
        tag: next(
            other
            for other in courses
            if abs(np.corrcoef(course, courses[other])[0, 1]) > _SAME_SIGNAL or other == tag
        )
        for tag, course in courses.items()
    }


def _action(runs: Sequence[tuple[PidGains, Trace]]) -> float:
    """Whether OP goes with the block's law or against it. Under a wrong pairing, the gain does not tell."""
    agreement = 0.0
    for gains, trace in runs:
        table = np.array([trace.time_s, *(trace.columns[name] for name in ("SP", "PV", "OP"))])
        time_s, sp, pv, op = table[:, np.isfinite(table).all(axis=0)]
        if (window := int(_ACTION_WINDOW * len(time_s)) + 1) < len(time_s) - 1:
            law = replay(LoopTrace(gains, time_s, sp, pv, op), 0.01)
            agreement += (law[window:] - law[:-window]) @ (op[window:] - op[:-window])
    return -1.0 if agreement < 0 else 1.0


def _scale(master: StudyLoop, slave: StudyLoop, traces: Sequence[Trace]) -> float:
    """How far the slave's SP moves for each unit of the master's OP."""
    pairs = np.hstack([[each.columns[master.tag("OP")], each.columns[slave.tag("SP")]] for each in traces])
    spread = np.cov(pairs[:, np.isfinite(pairs).all(axis=0)])
    if not spread[0, 0] * spread[1, 1] > 0:
        raise NoResponse(f"the SP of {slave.name} does not move with the OP of {master.name}")
    # The two may be read a scan apart, which would bias a regression but not the ratio of their movements.
    return float(np.copysign(np.sqrt(spread[1, 1] / spread[0, 0]), spread[0, 1]))
