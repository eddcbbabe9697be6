"""A log's summary as plain text."""

from labtuner.campaign.questions import listed, to_enter_by_hand, write_only_sentence
from labtuner.lab.entries import in_words, missing_context
from labtuner.lab.waiting import how_to_tell
from labtuner.log import Log
from labtuner.loops.result.text import loop_lines, several_loops_lines
from labtuner.records import ForContext, State, TwinReport
from labtuner.search.verdict.assurance import NOT_VALIDATED, belief, plan_validation
from labtuner.study import Study, limits
from labtuner.summary import Summary, applied_sentence, forecast_in_words, summarise
from labtuner.system.plurals import counted
from labtuner.validation import validation_of


def summary_text(log: Log, summary: Summary | None = None) -> str:
    """Returns the lines that close a campaign: counts, recommendation, the plant's state and what to do."""
    study, summary = log.study, summary or summarise(log)
    # A loop's limits are judged on its model, not trial by trial.
    feasible = "" if study.tunes_loop and not study.constraints else f"{summary.feasible} feasible, "
    early = f", {summary.ended_early} ended early" if summary.ended_early else ""
    lines = [
        f"{summary.name}: {summary.state}",
        f"Trials {'run' if summary.awaiting else 'finished'}: {summary.trials} "
        f"({summary.budget_used} of a budget of {summary.budget}); "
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
    if summary.mpc:
        lines += ["Its model and design:", *(f"  {heading}: {text}" for heading, text in summary.mpc.items())]
    if summary.proof:
        lines.append(summary.proof.text)
    if summary.context:
        lines.append(f"The context at hand: {in_words(study, summary.context, 6)}.")
    if summary.for_context:
        lines += _for_context_lines(study, summary.for_context)
    is_untried = best is not None and best.prediction.feasible_probability is None
    lines += [] if is_untried else [each.text for each in summary.trade_offs]
    if summary.loop:
        lines += loop_lines(summary.loop)
    lines += several_loops_lines(summary.loops, summary.interaction)
    lines += [f"WARNING. {each}" for each in summary.outside]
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
    elif best and study.constraints and not is_untried and not summary.state.active:
        lines += [NOT_VALIDATED, *_next_validation(log, best.trial)]
    if study.rig.driver != "sim" and not summary.state.active:
        lines += _plant_lines(log)
    if summary.awaiting:
        lines.append(f"To enter results: {how_to_tell(log, summary.awaiting[0])}")
    if summary.state not in (State.FINISHED, State.READY) and not (summary.state.active or summary.fault):
        asks = study.rig.is_manual and summary.budget_used < summary.budget
        context = "".join(f" --context {name}=VALUE" for name in missing_context(log))
        lines.append(f"To go on: labtuner {'ask' if asks else 'resume'} {log.path}{context}")
    lines.append(f"Log: {log.path}")
    return "\n".join(lines)


def asked_text(log: Log, number: int) -> str:
    """Returns the lines that hand a trial out: its tuning, its context, and how to tell its results."""
    study, trial = log.study, log.trial(number, traces=False)
    lines = [f"Trial {number}: {listed(study, trial.tuning)}"]
    lines += [f"For the context {in_words(study, trial.context)}."] if trial.context else []
    lines += (
        [f"The model forecasts {forecast_in_words(study, trial.prediction)}."] if trial.prediction else []
    )
    lines += filter(None, [study.experiment.prompt])
    lines += [f"To enter results: {how_to_tell(log, number)}"] if trial.status == "waiting" else []
    return "\n".join(lines)


def _for_context_lines(study: Study, best: ForContext) -> list[str]:
    tuning = ", ".join(
        f"{n} = {v if isinstance(v, str) else format(v, '.7g')}" for n, v in best.tuning.items()
    )
    forecast = f"The model forecasts {forecast_in_words(study, best.prediction)}."
    sentences = [forecast, belief(best.prediction) if study.constraints else "", best.remark]
    return [
        f"The best tuning for {in_words(study, best.context)}: {tuning}",
        f"  {' '.join(filter(None, sentences))}",
    ]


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
    restored = f"The rig's original settings were put back and read back.{write_only_sentence(log.rig)}"
    return [restored] if log.plant == "restored" else []
