"""What is reported of several loops: each one's model and figures among the others, and their joint ones."""

from dataclasses import replace

import numpy as np

from labtuner.loops.design.joint_limits import Gains
from labtuner.loops.design.performance import Evaluation
from labtuner.loops.design.robust import nine_in_ten
from labtuner.loops.findings.diagnosis import find
from labtuner.loops.joint.analysis import JointAnalysis
from labtuner.loops.joint.assessment import JointAssessment
from labtuner.loops.joint.interaction import interaction_of
from labtuner.loops.records import Interaction, JointPerformance, LoopReport, Performance
from labtuner.loops.search.assessment import without_responses
from labtuner.records import Tuning


def models_of(assessment: JointAssessment) -> dict[str, LoopReport]:
    """With nothing on how any tuning does."""
    home, reports = assessment.points[0], {}
    for at, (loop, analysis) in enumerate(zip(home.loops, home.analyses, strict=True)):
        traces = [loop.trace(trace) for _, trace in home.runs]
        reports[loop.name] = LoopReport(
            analysis.model,
            find(traces, analysis.design.block.op_range, analysis.model.dead_time_s)[:0],
            robustness=loop.section.robustness,
            output_noise=loop.section.output_noise,
            units=analysis.design.block.units,
            setting_limits={name: each.held for name, each in assessment.writables[at].limits.items()},
        )
    return reports


def full_report(assessment: JointAssessment, untried: bool) -> tuple[dict[str, LoopReport], Interaction]:
    present, best = assessment.evidence.present, assessment.best_trial
    trials = [(trial.tuning, trial.number) for trial in assessment.known_trials]
    chosen = {
        "present": next((each for each in trials if each[0] == present), (present, None)),
        "recommended": (best.tuning, best.number) if best else (None, None),
        "untried": (assessment.next_tuning if untried else None, None),
    }
    shown = {
        key: (tuning, trial)
        for key, (tuning, trial) in chosen.items()
        if tuning and assessment.is_known(tuning)
    }
    tunings = trials + [each for each in shown.values() if each not in trials]
    places = {key: tunings.index(each) for key, each in shown.items()}

    reports = models_of(assessment)
    for at, loop in enumerate(assessment.loops):
        own = [_own(assessment.points[0], at, *each) for each in tunings]
        reports[loop.name] = replace(
            reports[loop.name],
            trials=[without_responses(each) for each in own[: len(trials)]],
            present=own[places["present"]] if "present" in places else None,
            recommended=own[places["recommended"]] if "recommended" in places else None,
            untried=own[places["untried"]] if "untried" in places else None,
        )
    joint = [_joint(assessment, *each) for each in tunings]
    running = best or assessment.evidence.trials[-1]
    interaction = replace(
        interaction_of(assessment.points[0], assessment.gains(running.tuning), best is not None),
        peak=joint[places["recommended"]].peak if best else None,
        trials=joint[: len(trials)],
        present=joint[places["present"]] if "present" in places else None,
        recommended=joint[places["recommended"]] if "recommended" in places else None,
        untried=joint[places["untried"]] if "untried" in places else None,
    )
    return reports, interaction


def _own(analysis: JointAnalysis, loop: int, tuning: Tuning, trial: int | None) -> Performance:
    """With the others in automatic, but for its masters."""
    gains, joint, own = analysis.gains(tuning), analysis.joint, analysis.loops[loop].own(tuning)
    if not _is_stable(analysis, loop, gains):
        return Performance(own, trial, stable=False)
    design = joint.among_the_others(loop, gains)
    performance = Evaluation(design, joint.noise[loop]).performance(gains[loop], own, trial)
    noise = float(100 * joint.output_noise(gains)[0, loop] / np.ptp(design.block.op_range))
    return replace(performance, output_noise=noise) if performance.stable else performance


def _is_stable(analysis: JointAnalysis, loop: int, gains: Gains) -> bool:
    joint = analysis.joint
    closed = ~np.isin(np.arange(len(gains)), joint.plant.above(loop))
    return bool(
        np.isfinite(joint.peaks(gains, slice(1))[0, 0, ((joint.sets > 0) == closed).all(axis=1)]).all()
    )


def _joint(assessment: JointAssessment, tuning: Tuning, trial: int | None) -> JointPerformance:
    gains, order = assessment.gains(tuning), assessment.write_order(tuning)
    peaks = assessment.peaks(gains)
    if not np.isfinite(peaks[0]):
        return JointPerformance(dict(tuning), trial, stable=False, write_order=order)
    at_most = max(float(nine_in_ten(peaks)), float(peaks[0]))
    return JointPerformance(
        dict(tuning),
        trial,
        True,
        float(peaks[0]),
        at_most if np.isfinite(at_most) else None,
        assessment.load_error(gains),
        order,
    )
