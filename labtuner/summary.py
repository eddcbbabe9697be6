"""Where a campaign stands, as every front end reports it."""

from dataclasses import dataclass, field, replace

from labtuner import plugins
from labtuner.lab.entries import in_words
from labtuner.lab.waiting import what_is_awaited
from labtuner.log import Log
from labtuner.loops.records import Interaction, LoopReport
from labtuner.loops.result.joint_verdict import joint_comparison, joint_reason
from labtuner.loops.result.leaps import why_no_new_tuning
from labtuner.loops.result.outside import logged_warnings
from labtuner.loops.result.verdict import loop_comparison, loop_headline, loop_reason, peak_remark
from labtuner.records import (
    Advice,
    Comparison,
    Drift,
    ForContext,
    Prediction,
    Proof,
    State,
    TradeOff,
    Trial,
    TwinReport,
)
from labtuner.search.verdict.comparison import compare_with_present, present_trial
from labtuner.search.verdict.reason import why_it_won
from labtuner.study import Study
from labtuner.validation import Validation, validation_of

_BEHIND = " The model has not yet seen the latest changes."


@dataclass(frozen=True)
class Recommended:
    """The trial whose tuning the search recommends."""

    trial: int
    tuning: dict[str, float | int | str]
    objective: float
    """As measured in that trial."""
    margins: dict[str, float]
    """By constraint: that trial's least distance to a limit, in the constraint's unit."""
    prediction: Prediction
    """What the model expects if it is run again."""


@dataclass(frozen=True)
class Summary:
    """A campaign's state and result. `labtuner show --json` prints these fields."""

    name: str
    log: str
    state: State
    trials: int
    """How many have run: imports, validation runs and those that lack a result among them."""
    budget: int
    budget_used: int
    feasible: int
    tripped: int
    late_samples: int
    failed_solves: int
    strategy: str
    """The strategy whose model gave the latest advice."""
    plant: str
    """untouched, changed, restored, restore_failed or applied."""
    original: dict[str, float | int | str] | None
    """The settings that the rig had before the campaign."""
    original_trial: int | None
    """The trial that ran the tuning which the plant had before the campaign."""
    original_objective: float | None
    recommended: Recommended | None
    verdict: str
    """`headline`, `reason` and the text of `comparison`, as one paragraph."""
    twin_errors: dict[str, float]
    """By signal: the twin's root mean square error on traces that it had not seen."""
    validation: Validation | None
    """Of the recommended trial, else of the trial that was last validated."""
    headline: str = ""
    """The recommendation or why there is none, any drift, and the results that are awaited."""
    reason: str = ""
    """Why the recommended trial won."""
    comparison: Comparison | None = None
    """Whether it beats the present tuning by more than the noise. None without a recommendation."""
    void_experiments: int = 0
    """How many experiments did not count, because they were not the one that the study describes."""
    loop: LoopReport | None = None
    """For a PID loop: its model, the findings, and the margins of the present and the recommended tuning."""
    twin: TwinReport | None = None
    """Which kind of twin the search uses, and the fitted constants of the study's equations."""
    ended_early: int = 0
    """How many trials were given up because they were sure to be lost. `tripped` does not count them."""
    fault: str = ""
    """Why the search has stopped without a tuning, where it names a cause."""
    awaiting: list[int] = field(default_factory=list)
    """The trials that have run and lack a result."""
    context: dict[str, float] = field(default_factory=dict)
    """The one at hand, for which the recommendation holds."""
    for_context: ForContext | None = None
    """Only where a context was asked about."""
    drift: Drift | None = None
    trade_offs: list[TradeOff] = field(default_factory=list)
    """What each limit costs."""
    proof: Proof | None = None
    """Of the recommended trial's controller, if that is a continuous one: its long run on the twin."""
    mpc: dict[str, str] = field(default_factory=dict)
    """For a `learnt_mpc` that holds set-points: its model and its design, as a text under each heading."""
    loops: dict[str, LoopReport] = field(default_factory=dict)
    """For a study with [loops], in place of `loop`: each loop's figures with the others in automatic."""
    interaction: Interaction | None = None
    outside: list[str] = field(default_factory=list)
    """Warnings that the plant was not where its loops were tested: when it was last read, or at an apply."""

    def _repr_html_(self) -> str:
        """How a notebook shows it, with its plots."""
        return str(plugins.load("tools", "summary_html")(self))


def recommended_trial(log: Log) -> Trial | None:
    """The trial last recommended, without traces. None if it has since been excluded or put out of bounds."""
    return _recommended_by(log, log.advice())


def _recommended_by(log: Log, advice: Advice | None) -> Trial | None:
    if advice is None or advice.recommendation is None:
        return None
    trial = log.trial(advice.recommendation.trial, traces=False)
    usable = trial.status == "completed" and not trial.excluded and not log.study.space.problem(trial.tuning)
    return trial if usable else None


def summarise(log: Log, advice: Advice | None = None) -> Summary:
    """Reads the log only: it fits no model, and runs none of the study's code.

    With `advice`, that takes the place of the logged one.
    """
    # The advice is read once, since a running campaign may replace it at any moment.
    up_to_date = advice is not None or log.advice_is_current()
    study, advice, original = log.study, advice or log.advice(), log.own_settings
    run = [trial for trial in log.trials() if trial.has_run]
    finished = [trial for trial in run if trial.finished]
    counted = [trial for trial in finished if not trial.excluded]
    best = _recommended_by(log, advice)
    # Someone may have included the trial again between the two readings.
    best = best if best and best.number in [trial.number for trial in counted] else None
    before = present_trial(log, counted)
    advice = _without_recommended_loops(advice) if advice and best is None else advice
    loop, loops, interaction = (advice.loop, advice.loops, advice.interaction) if advice else (None, {}, None)
    on_the_model = (interaction or loop) if advice and advice.strategy == "loop" else None
    recommended, reason, comparison = None, "", None
    if best and best.score and best.score.objective is not None and advice and advice.recommendation:
        tuning, prediction = study.space.shown(best.tuning), advice.recommendation.prediction
        recommended = Recommended(best.number, tuning, best.score.objective, best.score.margins, prediction)
        if interaction and interaction.recommended:
            reason, comparison = joint_reason(loops), joint_comparison(loops, interaction)
        elif loop and on_the_model:
            reason, comparison = loop_reason(study, loop), loop_comparison(loop, study.objective.sign)
        else:
            reason = why_it_won(study, counted, best, advice, up_to_date)
            reason = f"{reason} {peak_remark(loop.recommended if loop else None)}".strip()
            comparison = compare_with_present(log, counted, best)
    headline = _headline(log, advice, recommended, len(finished), up_to_date)
    if on_the_model and (up_to_date or on_the_model.recommended):
        headline = loop_headline(on_the_model) + _BEHIND * (not up_to_date and not log.state.active)
    drift = advice.drift if advice else None
    headline = " ".join(filter(None, [headline, drift.text if drift else "", what_is_awaited(log)]))
    validated = [trial.repeats for trial in finished if trial.repeats is not None]
    if best and (best.repeats or best.number) in validated:
        validated.append(best.repeats or best.number)
    return Summary(
        name=study.name,
        log=str(log.path),
        state=log.state,
        trials=len(run),
        budget=study.search.budget,
        budget_used=log.budget_used(),
        feasible=sum(bool(trial.score and trial.score.feasible) for trial in finished),
        tripped=sum(trial.status == "tripped" and not trial.ended_early for trial in finished),
        ended_early=sum(trial.ended_early for trial in finished),
        late_samples=sum(trial.late_samples for trial in run),
        failed_solves=sum(trial.failed_solves for trial in run),
        strategy=advice.strategy if advice else study.search.strategy,
        plant=log.plant,
        original=None if original is None else study.space.shown(original),
        original_trial=before.number if before else None,
        original_objective=before.score.objective if before and before.score else None,
        recommended=recommended,
        verdict=f"{headline} {reason} {comparison.text}" if comparison else headline,
        twin_errors=advice.twin_errors if advice else {},
        validation=validation_of(log, validated[-1]) if validated else None,
        headline=headline,
        reason=reason,
        comparison=comparison,
        void_experiments=log.void_count(),
        loop=loop,
        twin=advice.twin if advice else None,
        fault=(why_no_new_tuning(log) if log.state == State.STOPPED else "")
        or (_fault(log, advice) if advice and up_to_date else ""),
        awaiting=log.awaiting(),
        context=log.context,
        drift=drift,
        trade_offs=advice.trade_offs if advice else [],
        proof=advice.recommendation.proof if recommended and advice and advice.recommendation else None,
        mpc=advice.recommendation.mpc if recommended and advice and advice.recommendation else {},
        loops=loops,
        interaction=interaction,
        outside=logged_warnings(log, advice) if advice else [],
    )


def _without_recommended_loops(advice: Advice) -> Advice:
    return replace(
        advice,
        loop=advice.loop and replace(advice.loop, recommended=None),
        loops={name: replace(each, recommended=None) for name, each in advice.loops.items()},
        interaction=advice.interaction and replace(advice.interaction, recommended=None, peak=None),
    )


def applied_sentence(study: Study, trial: int | None) -> str:
    if study.hosted:
        return (
            f"Trial {trial} was applied, but no rig can hold its tuning: the controller runs inside labtuner."
        )
    return f"The tuning of trial {trial} was left in the rig."


def _fault(log: Log, advice: Advice) -> str:
    """A bump test has done its job when it gives a tuning, though it cannot run that."""
    bump_gave_tuning = log.study.loop and log.study.loop.bump and advice.loop and advice.loop.untried
    return "" if advice.recommendation or bump_gave_tuning else advice.finished


def _headline(
    log: Log, advice: Advice | None, recommended: Recommended | None, finished: int, up_to_date: bool
) -> str:
    behind = finished > 0 and not up_to_date
    if recommended is not None:
        caveat = _BEHIND if behind and not log.state.active else ""
        return _recommending(log, recommended, bool(advice and advice.drift), up_to_date) + caveat
    if not finished and log.awaiting():
        return "No tuning is recommended yet."
    if not finished or advice is None or not advice.assessed or advice.recommendation is not None:
        remedy = (
            " It does so when you resume, validate or apply." if finished and not log.state.active else ""
        )
        return f"No tuning is recommended yet: the model has not weighed these trials.{remedy}"
    return f"No tuning is recommended: {why_none_is_recommended(advice)}."


def why_none_is_recommended(advice: Advice | None) -> str:
    """A clause."""
    for number, why in advice.failed_proof.items() if advice else ():
        return (
            "none of those that are likely to keep the limits is fit to be left running. With the best, "
            f"trial {number}, {why}"
        )
    return "none of those run is likely to keep the limits"


def _recommending(log: Log, best: Recommended, drifts: bool, up_to_date: bool) -> str:
    """What a trial once gave is no promise on another plant, on another day or in another context."""
    study, context = log.study, log.context
    measured = f"{best.objective:.5g} {study.objective.unit}".strip()
    if best.prediction.feasible_probability is None:
        is_new = not any(trial.has_run and trial.origin != "imported" for trial in log.trials())
        untried = "no trial has been run" if is_new else "it has not been run"
        return (
            f"Trial {best.trial} is recommended as a first try. It was imported, with an objective of "
            f"{measured}: {untried} on this plant, so there is no proof of how it does here."
        )
    if not drifts and not study.context:
        return f"Trial {best.trial} is recommended, with an objective of {measured}."
    occasions = ["today" * drifts, f"the context {in_words(study, context, 6)}" * bool(context)]
    occasion = " and ".join(filter(None, occasions))
    forecasts = (
        f"For {occasion}, the model forecasts" if up_to_date and occasion else "The model last forecast"
    )
    then = log.trial(best.trial, traces=False).context
    return (
        f"Trial {best.trial} is recommended. {forecasts} {forecast_in_words(study, best.prediction)}. "
        f"It gave {measured} when it ran{f', with {in_words(study, then, 6)}' * bool(then)}."
    )


def forecast_in_words(study: Study, prediction: Prediction) -> str:
    """As in "an objective of 0.142 ± 0.003 mol", with two standard deviations."""
    value = f"{prediction.objective:.5g} ± {2 * prediction.objective_sd:.2g} {study.objective.unit}"
    return f"an objective of {value.strip()}"
