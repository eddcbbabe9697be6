"""A log's trials and summary as plain text."""

from labtuner.campaign.questions import listed, to_enter_by_hand
from labtuner.log import Log
from labtuner.loops.result.text import loop_lines
from labtuner.records import LogEvent, State, Trial, TwinReport
from labtuner.search.verdict.assurance import NOT_VALIDATED, belief, plan_validation
from labtuner.study import Study, limits
from labtuner.summary import Summary, applied_sentence, summarise
from labtuner.system.plurals import counted
from labtuner.validation import validation_of


def trial_line(study: Study, trial: Trial) -> str:
    """Returns one line with the trial's objective, whether it was feasible, its margins and any remarks."""
    parts: list[str] = ["ended early" if trial.ended_early else trial.status]
    if study.tunes_loop and not study.has_own_aim:
        # Such a trial is judged on the model, and its own score is not comparable with the others'.
        parts.append(listed(study, trial.tuning))
    elif trial.score and trial.score.objective is not None:
        parts = [f"{trial.score.objective:10.5g} {study.objective.unit}".rstrip()]
        parts.append("feasible  " if trial.score.feasible else "INFEASIBLE")
    if trial.score:
        margins = trial.score.margins.items()
        parts += [
            f"{name} margin {margin:.3g} {study.constraint_unit(name)}".rstrip() for name, margin in margins
        ]
    remarks = [
        {"search": "", "present": "present tuning", "operator": "operator's"}.get(trial.origin, trial.origin),
        "excluded" if trial.excluded else "",
        counted(trial.late_samples, "late sample") if trial.late_samples else "",
        counted(trial.failed_solves, "failed solve") if trial.failed_solves else "",
    ]
    if any(remarks):
        parts.append(f"({', '.join(filter(None, remarks))})")
    return f"Trial {trial.number:<3} " + "  ".join(parts)


def trials_text(log: Log) -> str:
    """Returns a line for each trial. Below it is a line for each of its experiments that was void."""
    study, lines = log.study, []
    voids: dict[int | None, list[LogEvent]] = {}
    for event in log.events():
        if event.kind == "void":
            voids.setdefault(event.trial, []).append(event)
    for trial in log.trials():
        lines.append(trial_line(study, trial))
        lines += [f"  {event.text}" for event in voids.pop(trial.number, [])]
    lines += [event.text for events in voids.values() for event in events]
    return "".join(f"{line}\n" for line in lines)


def summary_text(log: Log, summary: Summary | None = None) -> str:
    """Returns the lines that close a campaign: counts, recommendation, the plant's state and what to do."""
    study, summary = log.study, summary or summarise(log)
    # A loop's limits are judged on its model, not trial by trial.
    feasible = "" if study.tunes_loop and not study.constraints else f"{summary.feasible} feasible, "
    early = f", {summary.ended_early} ended early" if summary.ended_early else ""
    lines = [
        f"{summary.name}: {summary.state}",
        f"Trials finished: {summary.trials} ({summary.budget_used} of a budget of {summary.budget}); "
        f"{feasible}{summary.tripped} tripped{early}; "
        f"{counted(summary.late_samples, 'late sample')}, {counted(summary.failed_solves, 'failed solve')}. "
        f"Strategy: {summary.strategy}.",
    ]
    if voids := summary.void_experiments:
        lines.append(
            f"{counted(voids, 'void experiment')}, neither scored nor counted against the budget. "
            f"For the reasons: labtuner show {log.path}"
        )
    lines.append(summary.verdict)
    if best := summary.recommended:
        lines.append(f"  {listed(study, log.trial(best.trial, traces=False).tuning)}")
        lines += [
            f"  {n} margin: {m:.3g} {study.constraint_unit(n)}".rstrip() for n, m in best.margins.items()
        ]
    if summary.loop:
        lines += loop_lines(summary.loop)
    if summary.original_objective is not None and not study.tunes_loop:
        objective = f"{summary.original_objective:.5g} {study.objective.unit}".strip()
        lines.append(f"The original tuning gave {objective} in trial {summary.original_trial}.")
    if recordings := log.recording_count():
        lines.append(f"Imported recordings, for the twin: {recordings}.")
    if summary.twin:
        lines += _twin_lines(summary.twin)
    if summary.twin_errors:
        errors = [
            f"{name} {rms:.2g} {study.signals[name].unit}".strip()
            for name, rms in summary.twin_errors.items()
        ]
        lines.append(f"The twin's error on traces it had not seen: {', '.join(errors)}.")
    if best and study.constraints and not study.tunes_loop:
        lines.append(belief(best.prediction))
    if summary.validation:
        lines.append(validation_text(log, summary.validation.trial))
    elif best and study.constraints and not summary.state.active:
        lines += [NOT_VALIDATED, *_next_validation(log, best.trial)]
    if study.rig.driver != "sim" and not summary.state.active:
        lines += _plant_lines(log)
    if summary.state not in (State.FINISHED, State.READY) and not (summary.state.active or summary.fault):
        lines.append(f"To go on: labtuner resume {log.path}")
    lines.append(f"Log: {log.path}")
    return "\n".join(lines)


def validation_text(log: Log, number: int) -> str:
    """Returns what the validation runs of this trial showed, or an empty string if there were none."""
    validation = validation_of(log, number)
    if validation is None:
        return ""
    lines = [f"Validation of trial {number}, over {validation.runs} runs:", f"  objective: {validation.text}"]
    lines += [f"  {validation.tripped} runs tripped"] if validation.tripped else []
    lines += [f"  {bound.constraint}: {bound.text}" for bound in validation.constraints]
    return "\n".join(lines + _next_validation(log, number))


def _next_validation(log: Log, number: int) -> list[str]:
    plan = plan_validation(log, number)
    command = f"labtuner validate {log.path} --trial {number} --runs {min(plan.runs, limits.BUDGET)}"
    return [f"{plan.text} For that: {command}"] if plan.runs else []


def _twin_lines(twin: TwinReport) -> list[str]:
    lines = ["The constants of your equations, fitted, with 95% intervals:"] if twin.constants else []
    lines += [f"  {name}: {each.text}" for name, each in twin.constants.items()]
    return [*lines, twin.reason] if twin.reason else lines


def _plant_lines(log: Log) -> list[str]:
    if log.unrestored:
        return [
            f"THE PLANT MAY NOT BE RESTORED. Run: labtuner restore {log.path}",
            f"Or enter these values by hand: {to_enter_by_hand(log)}",
        ]
    if log.applied is not None:
        return [applied_sentence(log.study, log.applied)]
    return ["The rig's original settings were put back and read back."] if log.plant == "restored" else []
