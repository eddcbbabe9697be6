"""What is reported of several loops: each one's model and figures among the others, and their joint ones."""

from dataclasses import replace

import numpy as np

from labtuner.loops.design.joint_limits import JointLoops
from labtuner.loops.design.performance import Evaluation
from labtuner.loops.design.robust import Elsewhere, nine_in_ten
from labtuner.loops.design.worst_case import worst_of
from labtuner.loops.joint.assessment import JointAssessment
from labtuner.loops.joint.interaction import interaction_of
from labtuner.loops.joint.places import Place
from labtuner.loops.operating_range.points import schedule_of
from labtuner.loops.records import (
    GainSchedule,
    Interaction,
    JointPerformance,
    LoopReport,
    OperatingPoint,
    Performance,
    ScheduledTuning,
)
from labtuner.loops.search.aim_report import aim_of
from labtuner.loops.search.assessment import without_responses
from labtuner.loops.search.stated import resting
from labtuner.loops.search.writable import limit_findings
from labtuner.records import Tuning

Reports = dict[str, LoopReport]


def models_of(assessment: JointAssessment) -> tuple[Reports, Interaction]:
    """With nothing on how any tuning does."""
    home, reports = assessment.home, {}
    for at, (loop, analysis) in enumerate(zip(home.loops, home.analyses, strict=True)):
        model, limits = analysis.model, assessment.writables[at].limits
        if loop.slave:
            text = model.text.replace("More OP", f"A higher {loop.slave}_PV")
            model = replace(model, text=f"From {loop.slave}_PV: {text[0].lower()}{text[1:]}")
        reports[loop.name] = LoopReport(
            model,
            home.findings(at) + limit_findings(limits),
            robustness=loop.section.robustness,
            output_noise=loop.section.output_noise,
            units=analysis.design.block.units,
            fit=home.fits[at].fit,
            setting_limits={name: each.held for name, each in limits.items()},
        )
    return reports, interaction_of(home, assessment.gains(assessment.places[0].trials[-1].tuning), False)


def full_report(
    assessment: JointAssessment, models: Reports, untried: bool, schedule: bool
) -> tuple[Reports, Interaction]:
    """`models` with the figures of the tunings. A `schedule` takes a design for each operating point."""
    home, present, best = assessment.home, assessment.evidence.present, assessment.best_trial
    tunings: list[tuple[Tuning, int | None]] = [
        (each.tuning, each.number) for each in assessment.known_trials
    ]
    trials = len(tunings)

    def index(tuning: Tuning | None, trial: int | None = None) -> int | None:
        if tuning is None or not assessment.is_known(tuning):
            return None
        if (tuning, trial) not in tunings:
            tunings.append((tuning, trial))
        return tunings.index((tuning, trial))

    before = index(present, next((trial for tuning, trial in tunings if tuning == present), None))
    chosen = index(best.tuning, best.number) if best else None
    offered = index(assessment.next_tuning) if untried else None
    shown = tunings[chosen if chosen is not None else offered or 0][0] if tunings else None
    alone = _best_at_each_place(assessment) if schedule else {}

    reports = {}
    for at, loop in enumerate(assessment.loops):
        own = [_over_the_range(assessment, at, *each) for each in tunings]
        report = replace(
            models[loop.name],
            present=None if before is None else own[before],
            recommended=None if chosen is None else own[chosen],
            untried=None if offered is None else own[offered],
            trials=[without_responses(each) for each in own[:trials]],
        )
        if shown and (figures := report.recommended or report.untried):
            gains, rest = assessment.gains(shown), resting(loop.trace(home.runs[-1][1])).get("OP")
            aim = aim_of(home.joint.among_the_others(at, gains), figures, rest)
            report = replace(
                report, aim=aim, feed_forward=home.feed_forward(at, gains) if figures.stable else None
            )
        if len(assessment.places) > 1:
            shared = best.tuning if best else None
            points = [_point(assessment, place, at, shared) for place in assessment.places]
            report = replace(
                report,
                operating_points=sorted(filter(None, points), key=lambda each: each.setpoint),
                schedule=_schedule(assessment, at, alone, shared),
            )
        reports[loop.name] = report

    joint = [_joint(assessment, *each) for each in tunings]
    running = best or assessment.places[0].trials[-1]
    return reports, replace(
        interaction_of(home, assessment.gains(running.tuning), best is not None),
        peak=None if chosen is None else joint[chosen].peak,
        present=None if before is None else joint[before],
        recommended=None if chosen is None else joint[chosen],
        untried=None if offered is None else joint[offered],
        trials=joint[:trials],
    )


def _over_the_range(assessment: JointAssessment, loop: int, tuning: Tuning, trial: int | None) -> Performance:
    points = assessment.limits.points
    places = [_among_the_others(assessment, each, loop, tuning, trial) for each in points]
    return worst_of(places, [Elsewhere(each.designs[loop].process) for each in points[1:]])


def _among_the_others(
    assessment: JointAssessment, joint: JointLoops, loop: int, tuning: Tuning, trial: int | None = None
) -> Performance:
    """With the others in automatic, but for its masters."""
    gains, own = assessment.gains(tuning), assessment.loops[loop].own(tuning)
    closed = ~np.isin(np.arange(len(gains)), joint.plant.above(loop))
    if np.isinf(joint.peaks(gains, slice(1))[0, 0, ((joint.sets > 0) == closed).all(axis=1)]).any():
        return Performance(own, trial, stable=False)
    design = joint.among_the_others(loop, gains)
    performance = Evaluation(design, joint.noise[loop]).performance(gains[loop], own, trial)
    noise = float(100 * joint.output_noise(gains)[0, loop] / np.ptp(design.block.op_range))
    return replace(performance, output_noise=noise) if performance.stable else performance


def _joint(assessment: JointAssessment, tuning: Tuning, trial: int | None) -> JointPerformance:
    gains, order = assessment.gains(tuning), assessment.write_order(tuning)
    peaks = assessment.peaks(gains)
    if not np.isfinite(peak := float(peaks[:, 0].max())):
        return JointPerformance(dict(tuning), trial, stable=False, write_order=order)
    at_most, error = max(float(nine_in_ten(peaks).max()), peak), assessment.load_error(gains)
    at_most_or_none, error_or_none = (each if np.isfinite(each) else None for each in (at_most, error))
    return JointPerformance(dict(tuning), trial, True, peak, at_most_or_none, error_or_none, order)


def _rest(assessment: JointAssessment, place: Place, loop: int) -> tuple[float | None, float | None]:
    """Where a loop's SP and OP rest at a place. Only those with points of their own know SP untested."""
    own = assessment.loops[loop]
    rest = resting(own.trace(place.runs[-1][1])) if place.runs else {}
    setpoint = float(f"{rest['SP']:.4g}") if "SP" in rest else None
    return place.setpoints.get(own.name, setpoint), rest.get("OP")


def _point(
    assessment: JointAssessment, place: Place, loop: int, tuning: Tuning | None
) -> OperatingPoint | None:
    setpoint, output = _rest(assessment, place, loop)
    if setpoint is None:
        return None
    if place.problem or place.analysis is None:
        return OperatingPoint(setpoint, f"Nothing is claimed at {setpoint:g}: {place.problem}.", output)
    model = place.analysis.analyses[loop].model
    point = OperatingPoint(setpoint, f"At {setpoint:g}, with OP at {output:.3g}: {model.text}", output, model)
    if tuning is None:
        return point
    figures = _among_the_others(assessment, place.analysis.joint, loop, tuning)
    return replace(point, peak=figures.peak, load_error=figures.load_error)


def _best_at_each_place(assessment: JointAssessment) -> dict[str, Tuning | None]:
    places = assessment.known_places if len(assessment.known_places) > 1 else []
    return {
        each.key: assessment.tuning_by(replace(assessment.design, points=each.analysis.sides, reach=None))
        for each in places
        if each.analysis
    }


def _schedule(
    assessment: JointAssessment, loop: int, alone: dict[str, Tuning | None], shared: Tuning | None
) -> GainSchedule | None:
    """This loop's part of a schedule that changes all the loops together."""
    rows = []
    for place in assessment.known_places:
        setpoint, output = _rest(assessment, place, loop)
        if (tuning := alone.get(place.key)) and place.analysis and setpoint is not None:
            own = _among_the_others(assessment, place.analysis.joint, loop, tuning)
            both = shared and _among_the_others(assessment, place.analysis.joint, loop, shared).load_error
            if own.peak and own.load_error:
                saving = 100 * (1 - own.load_error / both) if both else None
                rows.append(ScheduledTuning(setpoint, output, own.tuning, own.peak, own.load_error, saving))
    schedule = schedule_of(
        sorted(rows, key=lambda each: each.setpoint), assessment.limits.designs[loop].is_for_loads
    )
    together = "The other loops must change to their own schedules with it."
    return schedule and replace(schedule, text=f"{schedule.text} {together}")
