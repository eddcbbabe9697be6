"""What a result says of its aim: what was made small, what that leaves out, and why a limit is missed."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.design.aims import judge_aim, overshoot_percent, swing
from labtuner.loops.design.margins import StepResponses
from labtuner.loops.design.performance import Evaluation
from labtuner.loops.design.robust import Design
from labtuner.loops.records import LoopAim, Performance
from labtuner.loops.search.stated import Stated, level_limits, limits_on_pv
from labtuner.records import Score, Trial
from labtuner.scoring.scores import objective_values
from labtuner.study import Study
from labtuner.study.loop_section import LoopSection

# A limit that is offered in place of one that cannot be kept leaves this much over the nearest tuning: the
# design's own spare margin, and as much again for the other models.
_EASED = 1.1


def aim_in_words(section: LoopSection) -> str:
    """As a noun, with its limit."""
    if section.aim == "setpoint":
        return f"the least error after a set-point step, with at most {section.overshoot:g}% of overshoot"
    if section.aim == "smooth":
        return (
            f"the gentlest OP, by its highest rate of change, that keeps PV within {section.swing:g} of SP "
            f"after a load step of {section.load:g}"
        )
    return "the least error after a load step"


def aim_of(design: Design, shown: Performance | None, resting_op: float | None = None) -> LoopAim:
    """`shown` is the tuning that the result offers, if there is one."""
    section, stated = design.block.section, design.stated
    aim = LoopAim(section.aim, f"The aim is {aim_in_words(section)}.")
    steps = None
    if shown and shown.stable and not design.is_for_loads:
        steps = design.responses(design.scanned(design.block.gains(shown.tuning)))
    if isinstance(stated, Stated):
        aim = _with_stated(aim, stated, steps)
    if steps is None:
        return aim
    limits = [] if resting_op is None else _beyond_op_limits(design, steps, resting_op)
    return replace(aim, text=" ".join([aim.text, *_slow_return(steps), *limits]))


def _slow_return(steps: StepResponses) -> list[str]:
    """Where the error after a load step outlasts all else that the loop does."""
    return_s = float(steps.load_error() / swing(steps))
    if not return_s > steps.duration_s:
        return []
    return [
        "This tuning has little integral action: after a load step, PV returns to SP with a time constant of "
        f"about {float(f'{return_s:.2g}'):g} s."
    ]


def _with_stated(aim: LoopAim, stated: Stated, steps: StepResponses | None) -> LoopAim:
    study, section = stated.study, stated.study.loop
    assert section is not None
    if "objective" not in study.supplied:
        which = "least" if study.objective.sign > 0 else "greatest"
        aim = LoopAim("objective", f"The aim is the {which} {study.objective.formula.text}.")
    sentences, levels = [aim.text], level_limits(study)
    if study.designs_experiments and section.step:
        sentences.append(
            f"What the study states is judged on the model, after a set-point step of {section.step:g} from "
            "rest and without noise."
        )
    if section.load and levels:
        sentences.append(f"A load step of {section.load:g}, either way, must keep {_named(levels)} too.")
    on_pv = limits_on_pv(study)
    if section.load or not on_pv:
        return replace(aim, text=" ".join(sentences))
    sentences.append(f"No load was considered in judging {_named(on_pv)}.")
    if breaking := steps and stated.breaking_load(steps):
        name, load = breaking
        aim = replace(aim, breaking_load=load)
        sentences.append(f"Under this tuning, a load step of {load:.2g} in OP's unit would break '{name}'.")
    elif steps:
        sentences.append("Under this tuning, no load step that OP can balance would break it.")
    sentences.append(
        'To keep it after a load step, state loop.load. For a surge tank, aim = "smooth" is meant for this.'
    )
    return replace(aim, text=" ".join(sentences))


def _named(limits: Sequence[str]) -> str:
    return f"the limit{'s' * (len(limits) > 1)} " + ", ".join(f"'{name}'" for name in limits)


def _beyond_op_limits(design: Design, steps: StepResponses, resting_op: float) -> list[str]:
    """The figures are those of a linear loop, which one whose OP stands at a limit is not."""
    section, (low, high) = design.block.section, design.block.op_range
    sentences, rests = [], f"which rests at {resting_op:.3g}"
    if section.load:
        move = section.load * float(np.abs(steps.load_output()).max())
        if not low <= resting_op - move <= resting_op + move <= high:
            sentences.append(
                f"WARNING: that load moves OP by up to {move:.3g}, so in one direction OP, {rests}, would "
                "reach its limit, and PV may then go further than is shown."
            )
    if section.step and (section.aim == "setpoint" or design.stated):
        op = resting_op + design.direction * section.step * steps.setpoint_output()
        if op.min() < low or op.max() > high:
            sentences.append(
                f"A set-point step of {section.step:g} would take OP, {rests}, to its limit, so the figures "
                "hold only for smaller steps."
            )
    return sentences


def why_aim_is_missed(design: Design, gains: PidGains) -> str:
    """In sentences, given the tuning that comes nearest. Nothing if that keeps the aim's limit."""
    return next(filter(None, (_why_missed_at(each, gains) for each in design.aimed_places)), "")


def _why_missed_at(design: Design, gains: PidGains) -> str:
    section, steps, stated = design.block.section, design.responses(gains), design.stated
    none = f"No tuning within a peak of {section.robustness:g} and the study's other limits keeps"
    if judge_aim(section, steps).margin < 0:
        if section.aim == "setpoint":
            key, nearest = "overshoot", float(overshoot_percent(steps))
            missed = f"the overshoot within {section.overshoot:g}%; the nearest has {nearest:.3g}%"
        else:
            key, nearest = "swing", (section.load or 0.0) * float(swing(steps))
            missed = (
                f"PV within {section.swing:g} of SP after a load step of {section.load:g}; the nearest lets "
                f"it swing by {nearest:.3g}"
            )
        return f"{none} {missed}. With --set loop.{key}={_EASED * nearest:.3g} that one would do."
    if isinstance(stated, Stated) and stated(steps).margin < 0:
        passed = [
            f"'{name}' by {-by:.3g} {stated.study.constraint_unit(name)}".strip()
            for name, by in stated.margins(steps).items()
            if by < 0
        ]
        return f"{none} the constraints; the nearest passes {' and '.join(passed)}."
    return ""


def scores_on_the_model(study: Study, evaluation: Evaluation, trials: Sequence[Trial]) -> dict[int, Score]:
    """By trial that ran in automatic, for a study that `is_scored_on_its_model`."""
    completed = [each for each in trials if each.status == "completed" and study.is_scored_on_its_model]
    return {each.number: _score(study, evaluation, each) for each in completed}


def _score(study: Study, evaluation: Evaluation, trial: Trial) -> Score:
    """It is feasible if it keeps the limits on the likeliest model. A recommendation asks for more."""
    design = evaluation.design
    gains = design.scanned(design.block.gains(trial.tuning))
    figures = evaluation.performance(gains, trial.tuning, trial.number)
    objective = figures.objective
    if "objective" in study.supplied and figures.stable:
        objective = float(np.mean([objective_values(study, t.time_s, t.columns) for t in trial.traces]))
    if objective is None or not math.isfinite(objective):
        return Score(None, False, chances={name: each.risk - 1 for name, each in study.constraints.items()})
    feasible = bool(design.if_certain.likely_margin(gains) >= 0)
    return Score(objective, feasible, figures.margins, objectives=[objective])
