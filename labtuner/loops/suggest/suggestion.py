"""Fits the linear twin to recordings and designs a tuning on it, or says which test would allow that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from labtuner.errors import StudyError
from labtuner.files.imports import Options
from labtuner.loops.blocks.block_check import check_block
from labtuner.loops.blocks.blocks import Block
from labtuner.loops.blocks.study_block import block_of, has_unknown_derivative
from labtuner.loops.findings.diagnosis import find
from labtuner.loops.operating_range.points import Point, Points
from labtuner.loops.records import (
    FeedForward,
    GainSchedule,
    Holds,
    LoopFinding,
    LoopModel,
    LoopReport,
    OperatingPoint,
    Performance,
)
from labtuner.loops.result.holds import holds_of
from labtuner.loops.search import unknown_derivative
from labtuner.loops.search.aim_report import aim_in_words, aim_of, why_aim_is_missed
from labtuner.loops.search.analysis import Analysis, analyse
from labtuner.loops.search.tuning_range import basis_of
from labtuner.loops.suggest.dwellings import is_in_automatic, tests_by_setpoint
from labtuner.loops.suggest.excerpts import dv_moves, ever_closer
from labtuner.loops.suggest.excitation import shows_only_feedback
from labtuner.loops.suggest.recordings import read_recordings
from labtuner.records import Trace, Tuning
from labtuner.study import Study
from labtuner.twin.linear.segments import Recording
from labtuner.twin.linear.twin import NoResponse

# The numbers below are judgements.
# A campaign runs a tuning and learns from it, and a suggestion has no such second chance. So its model must
# be more certain: a relative standard deviation of the response near the loop's crossover.
_MOST_UNCERTAINTY = 0.15
# A fit is sharp enough if the dead time spans this many of its steps.
_STEPS_IN_DEAD_TIME = 2.0
# A peak counts as over its limit from this factor on.
_PEAK_EXCESS = 1.05


@dataclass(frozen=True)
class Suggestion:
    """What `labtuner suggest --json` prints."""

    tuning: Tuning | None
    """In the block's own units. None if the recordings cannot tell one."""
    peak: float | None
    model: LoopModel | None
    findings: list[LoopFinding]
    verdict: str
    units: dict[str, str]
    notes: list[str]
    suggested: Performance | None = None
    present: Performance | None = None
    """Of the tuning that the study states as `present`."""
    holds: Holds | None = None
    operating_points: list[OperatingPoint] = field(default_factory=list)
    schedule: GainSchedule | None = None
    feed_forward: FeedForward | None = None
    report: LoopReport = field(default_factory=LoopReport)
    """The same as a campaign would report it, with all that plots need. The JSON leaves it out."""


def suggest(study: Study, paths: Sequence[Path], options: Options) -> Suggestion:
    if study.loop is None or not study.tunes_loop:
        problem = "suggest needs a study with a [loop] section that names the PID block, and no [controller]"
        raise StudyError("loop", problem, study.source)
    block, present = Block(study.loop, study.space.names), study.space.present
    traces, notes = read_recordings(study, paths, options)
    held = block_of(study)
    is_unknown = present and has_unknown_derivative(held, present)
    check = check_block(held, [(present, trace) for trace in traces if present and not is_unknown])
    if check.problem:
        notes.append(f"If the recordings were made under the present tuning: {check.problem}")
    analysis, doubt, points = _over_the_range(study, block.changed(check.keys), traces)
    findings = points.findings if points else _findings(block, traces, analysis)
    if present and is_unknown:
        findings.append(unknown_derivative.finding(held, present))
    nothing = Suggestion(
        None, None, None, findings, "", block.units, notes, report=LoopReport(findings=findings)
    )
    tuning = analysis.best_tuning(present) if analysis else None
    if analysis is None or tuning is None:
        return replace(
            nothing, verdict=f"The recordings cannot tell a tuning: {doubt}. {_test_to_make(study)}"
        )

    # A derivative that the study switches off is shown as 0, so that it is not left on in the PLC.
    tuning |= {
        each.name: each.fixed
        for each in study.space.dimensions
        if each.name not in tuning and each.fixed is not None
    }
    suggested, before = analysis.performance(tuning), None
    if present and not has_unknown_derivative(held, present):
        before = analysis.evaluation.performance(analysis.design.scanned(held.gains(present)), present, None)
    report = LoopReport(
        analysis.model,
        findings,
        before,
        untried=suggested,
        robustness=study.loop.robustness,
        output_noise=study.loop.output_noise,
        units=block.units,
        fit=analysis.fit,
        basis=basis_of(analysis.design),
        aim=aim_of(analysis.design, suggested),
        feed_forward=analysis.feed_forward(tuning),
    )
    if points:
        traces = [test for each in points.points if each.setpoint in points.analyses for test in each.tests]
        report = replace(
            report, operating_points=points.under(tuning), schedule=points.schedule(tuning, present)
        )
    report = replace(report, holds=holds_of(_tests_in(traces), report))
    return replace(
        nothing,
        tuning=tuning,
        peak=suggested.peak,
        model=analysis.model,
        verdict=_verdict(study, analysis, suggested),
        suggested=suggested,
        present=before,
        holds=report.holds,
        operating_points=report.operating_points,
        schedule=report.schedule,
        feed_forward=report.feed_forward,
        report=report,
    )


def _over_the_range(
    study: Study, block: Block, traces: Sequence[Trace]
) -> tuple[Analysis | None, str, Points | None]:
    """As `_analysed`, and the operating points if the tests were made at several."""
    no_tuning = "no one tuning is stable at all their operating points"
    if len(tests := tests_by_setpoint(traces)) > 1 and (points := _points(study, block, tests, traces)):
        return points.together, no_tuning, points
    analysis, doubt = _analysed(study, block, traces)
    # Two gains describe two stairs of a staircase, but not more.
    if analysis is None or analysis.design.elsewhere:
        stairs = tests_by_setpoint(traces, stairs_apart=True)
        if (
            len(stairs) > 2
            and stairs.keys() != tests.keys()
            and (points := _points(study, block, stairs, traces))
        ):
            return points.together, no_tuning, points
    return analysis, doubt, None


def _points(
    study: Study, block: Block, tests: Mapping[float, list[Trace]], whole: Sequence[Trace]
) -> Points | None:
    """None if no point has a model."""
    points = []
    for setpoint, traces in tests.items():
        analysis, doubt = _analysed(study, block, traces)
        findings = _findings(block, traces, analysis)
        points.append(
            Point(
                setpoint,
                traces,
                analysis,
                "" if analysis else f"the tests there give no model to rely on, as {doubt}",
                findings,
            )
        )
    if not (known := [each.analysis for each in points if each.analysis]):
        return None
    points = [each.beside(known[0]) for each in points]
    step = float(
        np.median(
            [np.ptp(each.pv) / 2 for analysis in known for each in map(Recording.usable, analysis.recordings)]
        )
    )
    journeys = [each for each in whole if is_in_automatic(each)]
    return Points(points).with_humps(journeys, step)


def _findings(block: Block, traces: Sequence[Trace], analysis: Analysis | None) -> list[LoopFinding]:
    if analysis is None:
        return find(traces, block.op_range)
    return find(traces, block.op_range, analysis.model.dead_time_s, analysis.twin.two_gains)


def _tests_in(traces: Sequence[Trace]) -> list[Trace]:
    """Those that the model rests on, with SP only where it was the signal that was moved."""
    return [
        Trace(each.time_s, {n: v for n, v in each.columns.items() if n != "SP" or is_in_automatic(each)})
        for each in traces
        if not shows_only_feedback(each)
    ]


def _analysed(study: Study, block: Block, traces: Sequence[Trace]) -> tuple[Analysis | None, str]:
    """An analysis that a tuning can rest on, or else a clause that says why there is none."""
    best: Analysis | None = None
    doubts = []
    for excerpts in ever_closer(traces):
        analysis, doubt = _fitted(study, block, excerpts)
        if analysis and best and analysis.twin.from_dv is None:
            # A DV that moves slowly shows only in the longer stretches.
            analysis = replace(analysis, twin=replace(analysis.twin, from_dv=best.twin.from_dv))
        best = analysis or best
        doubts.append(doubt)
        if analysis and analysis.model.dead_time_s >= _STEPS_IN_DEAD_TIME * analysis.twin.step_s:
            break
    return best, doubts[0]


def _fitted(study: Study, block: Block, traces: Sequence[Trace]) -> tuple[Analysis | None, str]:
    assert study.loop is not None
    tests = [trace for trace in traces if not shows_only_feedback(trace)]
    if not tests:
        return None, "OP only answers PV in them, so they show the controller and not the process"
    # Once a test has shown the process, any recording in which DV moves shows what that does.
    tests += [each for each in traces if not any(each is test for test in tests) and dv_moves(each)]
    # A recording may have been made in manual, or under some other tuning than the present one.
    runs = [(None, trace) for trace in tests]
    try:
        analysis = analyse(study.loop, block, runs, study.search.seed)
    except NoResponse as error:
        return None, str(error)
    doubt = analysis.doubt
    if not doubt and analysis.twin.uncertainty > _MOST_UNCERTAINTY:
        doubt = f"they leave the process's response {analysis.twin.uncertainty:.0%} uncertain"
    return None if doubt else analysis, doubt


def _verdict(study: Study, analysis: Analysis, suggested: Performance) -> str:
    assert study.loop is not None
    numbers = ", ".join(f"{name} = {value:g}" for name, value in suggested.tuning.items())
    peak, limit = suggested.peak or np.inf, study.loop.robustness
    text = f"Suggested: {numbers}, with a peak of {peak:.2f}."
    if peak > _PEAK_EXCESS * limit:
        text += f" No tuning keeps this process within the limit of {limit:g}, and this one comes nearest."
    if study.loop.aim != "load":
        text += f" The aim is {aim_in_words(study.loop)}."
    if suggested.keeps_aim is False:
        missed = why_aim_is_missed(analysis.design, analysis.gains(suggested.tuning))
        text += (
            f" {missed or 'No tuning keeps that limit on nine in ten models, and this one comes nearest.'}"
        )
    return (
        f"{text} It has not been run. It rests on a model that is uncertain by about "
        f"{max(analysis.model.uncertainty, 0.01):.0%}, and allows for that."
    )


def _test_to_make(study: Study) -> str:
    assert study.loop is not None
    step = f"by {study.loop.step:g}" if study.loop.step else "by ten times PV's noise or more"
    return (
        "A step test would. Start recording PV and OP while the loop is steady. Then either step OP in "
        f"manual, far enough to move PV by ten times its noise, or step SP {step} in automatic. Wait until "
        "PV has settled or ramps steadily, and step back. Record without compression, and at least three "
        "times within the process's dead time."
    )
