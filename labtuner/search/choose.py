"""The entry to the search: picks the strategy, draws the first trials, and handles a model that fails.

A numerical failure is noted, and `bo` stands in. Any other exception is a bug, and raises LabtunerError.
Importing this module is quick, and first trials are answered without loading the strategy.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np
from threadpoolctl import threadpool_limits

from labtuner import plugins
from labtuner.errors import InputError, LabtunerError, StudyError
from labtuner.loops.result.holds import with_holds
from labtuner.records import Advice, Explanation, ForContext, Prediction, Proposal, Tuning
from labtuner.search import failures, memo
from labtuner.search.explanation import explain_model
from labtuner.search.first_trials import (
    FirstTrial,
    first_trial,
    present_tuning,
    random_tuning,
    starting_tuning,
)
from labtuner.search.loading import load_strategy
from labtuner.search.observations import COST, observe
from labtuner.search.proof import claim
from labtuner.search.proof.scope import is_continuous
from labtuner.search.recommendation import as_measured, best_trial
from labtuner.search.robustness import PeakLimit
from labtuner.search.scope import why_not_guided
from labtuner.strategy import Evidence, Strategy
from labtuner.study import Study
from labtuner.study.fields import validated
from labtuner.study.loop_section import LoopSection
from labtuner.study.sections import Parameter
from labtuner.study.space import Space

if TYPE_CHECKING:
    from labtuner.search.strategies import Bo

NO_MODEL = "no model"
"""`Advice.strategy` when no model could be fitted."""

_STAND_IN = "bo"
_Answer = TypeVar("_Answer")


class _NumericalFailure(Exception):
    """A strategy could not fit its model to these trials. The message is the cause."""


def resolve(study: Study) -> tuple[str, list[str]]:
    """The name of the strategy that will run, and sentences that tell the operator why."""
    asked = study.search.strategy
    plugins.require("strategies", asked, "search.strategy", also=("auto",))
    if study.tunes_loop and asked == "auto":
        return "loop", []
    if study.learns_model:
        return "learnt", []
    if not study.signals:
        return "bo" if asked in ("auto", "guided") else asked, []
    if asked not in ("auto", "guided"):
        return asked, []
    try:
        obstacle = why_not_guided(study)
    except StudyError as error:
        # A log may be opened on a computer that lacks its controller's plug-in.
        obstacle = f"the controller is not available here ({error})"
    if obstacle:
        return "bo", [f"The search uses bo, not guided: {obstacle.rstrip('.')}."]
    reason = "The search uses guided, as the controller can be simulated on a twin."
    return "guided", [reason] if asked == "auto" else []


def needs_model(evidence: Evidence, propose: bool) -> bool:
    """Whether `advise` will load the strategy. It does not for a present or random first trial."""
    if resolve(evidence.study)[0] == "loop":
        return True
    return not _first_trial(resolve(evidence.study)[0], evidence) if propose else bool(evidence.trials)


def advise(evidence: Evidence, propose: bool) -> Advice:
    """Recommend a trial and, if asked, propose the next tuning.

    `Advice.strategy` names the strategy whose model answered. Whenever a proposal does not come from the
    chosen strategy's model, a note names the trial and says where it does come from.
    """
    name, notes = resolve(evidence.study)
    if name == "loop":
        return _advice_on_loop(evidence, propose)
    if propose and (first := _first_trial(name, evidence)):
        proposal = Proposal(first.tuning)
        advice = Advice(name, proposal, assessed=False, notes=notes + first.notes, memo=evidence.memo)
        return _with_margins(evidence, advice, propose)
    if not evidence.trials and not propose:
        return Advice(name, notes=notes, memo=evidence.memo)
    advice = _advice_of_models(name, replace(evidence, memo=memo.for_advice(evidence)), propose)
    notes += advice.notes
    if propose and advice.strategy != name and advice.strategy in plugins.names("strategies"):
        notes.append(f"Trial {evidence.number} is proposed by {advice.strategy}, in place of {name}.")
    advice = replace(advice, notes=notes, memo=memo.to_store(evidence, advice.memo, propose))
    return _without_borrowed_chance(evidence, _with_margins(evidence, advice, propose))


def for_context(evidence: Evidence) -> ForContext:
    """The best tuning for `evidence.context`. Raises LabtunerError where there is no model to ask."""
    if missing := [name for name in evidence.study.context if name not in evidence.context]:
        raise InputError(f"the context lacks {missing[0]}; give it, as in --context {missing[0]}=VALUE")
    if not observe(evidence).runnable.any():
        raise LabtunerError("there is no model yet; it needs at least one completed trial")

    def best(strategy: Strategy, evidence: Evidence) -> ForContext | None:
        # A plug-in knows nothing of this question, and leaves it to `bo`.
        answer = getattr(strategy, "for_context", None)
        return answer(evidence) if answer else None

    found = _first_answer(evidence, best)
    return replace(found, prediction=_no_chance(found.prediction)) if _is_all_imported(evidence) else found


def _first_answer(evidence: Evidence, ask: Callable[[Strategy, Evidence], _Answer | None]) -> _Answer:
    """That of the study's strategy, or of its stand-in where it gives None or cannot fit its model."""
    evidence, cause = replace(evidence, memo=memo.for_prediction(evidence)), ""
    for name in _with_stand_in(resolve(evidence.study)[0]):
        try:
            with _running(name) as strategy:
                if (answer := ask(strategy, evidence)) is not None:
                    return answer
        except _NumericalFailure as failure:
            cause = str(failure)
    raise LabtunerError(f"the model could not be fitted ({cause}); try again after another trial")


def _without_borrowed_chance(evidence: Evidence, advice: Advice) -> Advice:
    """Whatever the strategy, another plant's trial is no evidence of a chance on this one."""
    best, proposal = advice.recommendation, advice.proposal
    if proposal and proposal.prediction and _is_all_imported(evidence):
        advice = replace(advice, proposal=replace(proposal, prediction=_no_chance(proposal.prediction)))
    if best and any(trial.number == best.trial and trial.origin == "imported" for trial in evidence.trials):
        return replace(advice, recommendation=replace(best, prediction=_no_chance(best.prediction)))
    return advice


def _is_all_imported(evidence: Evidence) -> bool:
    return bool(evidence.trials) and not evidence.has_run_here


def _no_chance(prediction: Prediction) -> Prediction:
    return replace(prediction, feasible_probability=None, confidence=None)


def advice_for_robustness(evidence: Evidence, robustness: float) -> Advice:
    """What a loop's search would recommend from the same data, with another limit on the peak."""
    study = evidence.study
    if resolve(study)[0] != "loop":
        raise InputError("another robustness can be shown only for a study that [loop] tunes")
    sections = {
        name: validated(LoopSection, each.model_dump(exclude_none=True) | {"robustness": robustness}, "loop")
        for name, each in study.loop_sections.items()
    }
    study = study.model_copy(update={"loop": sections.pop("", None), "loops": sections})
    return advise(replace(evidence, study=study), propose=False)


def predict(evidence: Evidence, tunings: Sequence[Tuning]) -> list[Prediction]:
    """One prediction for each tuning. Raises LabtunerError where there is no model to ask."""
    if not observe(evidence).outcomes[COST].count.any():
        raise LabtunerError("there is no model yet; it needs at least one completed trial")
    if not tunings:
        return []

    def predictions(strategy: Strategy, evidence: Evidence) -> list[Prediction] | None:
        try:
            return strategy.predict(evidence, tunings)
        except NotImplementedError:
            # This is how a plug-in says that it has no model of its own.
            return None

    found = _first_answer(evidence, predictions)
    is_borrowed = _is_all_imported(evidence) and resolve(evidence.study)[0] != "loop"
    return [*map(_no_chance, found)] if is_borrowed else found


def explain(evidence: Evidence, around: Tuning) -> Explanation:
    """The model along each parameter. Raises LabtunerError where there is no model to ask."""
    space = _near(around) if evidence.study.tunes_loop else evidence.study.space
    return explain_model(space, around, lambda tunings: predict(evidence, tunings))


def _near(around: Tuning) -> Space:
    """A loop's settings have no bounds to speak of, so they are shown from half to twice their value."""
    ends = {name: sorted((value / 2, value * 2)) for name, value in around.items()}
    return Space(
        {
            name: Parameter(low=low, high=high) if low < high else Parameter(fixed=0.0)
            for name, (low, high) in ends.items()
        }
    )


def _first_trial(name: str, evidence: Evidence) -> FirstTrial | None:
    """`guided` finds its own safe start, unless the study asks for random first trials."""
    if name == "learnt":
        return None
    if name == "guided" and not (evidence.study.search.initial or present_tuning(evidence)):
        return None
    return first_trial(evidence, from_present=name in ("bo", "guided"))


def _with_stand_in(name: str) -> list[str]:
    return [name] if name in ("loop", "learnt") else list(dict.fromkeys([name, _STAND_IN]))


@contextmanager
def _running(name: str) -> Iterator[Strategy]:
    """The strategy, to be called inside this block, which sorts out what it raises."""
    strategy = load_strategy(name)
    try:
        # The order of a threaded sum varies, and with it the last digits on which a proposal may turn.
        with threadpool_limits(1):
            yield strategy
    except LabtunerError:
        raise
    except Exception as error:
        if failures.is_numerical(error):
            raise _NumericalFailure(failures.cause(error)) from error
        raise failures.bug_in(name, error) from error


def _with_margins(evidence: Evidence, advice: Advice, propose: bool) -> Advice:
    """With the proof and, for a PID study that is written by hand, its peaks and its limit on them.

    With no limit, nothing that is proposed depends on them, so they are worked out only for the result.
    """
    study, peak = evidence.study, PeakLimit(evidence)
    with threadpool_limits(1):
        if (study.loop or not propose) and peak.loop is not None:
            advice = _robustly_recommended(evidence, advice, peak)
            return peak.loop.amended(_with_proof(evidence, advice, propose, peak))
        advice = _with_proof(evidence, advice, propose, peak)
    unknown = "The traces do not yet give a linear model, so loop.robustness cannot be checked."
    is_unknown = study.loop and study.states_pid and evidence.trials
    return replace(advice, notes=[*advice.notes, unknown]) if is_unknown else advice


def _with_proof(evidence: Evidence, advice: Advice, propose: bool, peak: PeakLimit) -> Advice:
    """A search on a twin proves its own choice. Where another's fails, `bo` ranks the other trials."""
    best = advice.recommendation
    if best is None or not is_continuous(evidence.study) or (best.proof and not propose):
        return advice
    if propose:
        return replace(advice, recommendation=replace(best, proof=claim.pending(evidence)))
    from labtuner.search.proof.prover import Prover  # It loads numba.

    prover, notes = Prover(evidence, peak), []
    if (proven := prover.proven(best)) is None:
        notes = [f"Trial {best.trial} failed its long run on the twin, so bo ranks the others."]
        with suppress(_NumericalFailure), _running(_STAND_IN) as strategy:
            proven = cast("Bo", strategy).next_to_pass(evidence, peak, prover)
    notes = advice.notes + notes * (advice.strategy != _STAND_IN)
    return replace(advice, recommendation=proven, notes=notes, failed_proof=prover.failed)


def _robustly_recommended(evidence: Evidence, advice: Advice, peak: PeakLimit) -> Advice:
    """A plug-in knows nothing of the limit on the peak, so `bo` recommends where its choice is above it."""
    chosen = [t for t in evidence.trials if advice.recommendation and t.number == advice.recommendation.trial]
    if not peak.limit or not peak.loop or all(peak.loop.is_robust(t.tuning, peak.limit) for t in chosen):
        return advice
    with _running(_STAND_IN) as strategy:
        recommendation = strategy.advise(evidence, propose=False).recommendation
    note = f"Trial {chosen[0].number} may have a peak above loop.robustness, so bo recommends another."
    return replace(advice, recommendation=recommendation, notes=[*advice.notes, note])


def _advice_on_loop(evidence: Evidence, propose: bool) -> Advice:
    """Nothing stands in for this strategy: no other knows which tunings are safe to try."""
    try:
        with _running("loop") as strategy:
            advice = strategy.advise(replace(evidence, memo=memo.for_advice(evidence)), propose)
            _check_answer("loop", evidence, advice, propose and not advice.finished)
    except _NumericalFailure as failure:
        return Advice(
            "loop", finished=f"The loop's model could not be fitted ({failure}), so no tuning is safe to try."
        )
    return replace(with_holds(evidence, advice), memo=memo.to_store(evidence, advice.memo, propose))


def _advice_of_models(name: str, evidence: Evidence, propose: bool) -> Advice:
    notes: list[str] = []
    for attempt in _with_stand_in(name) if evidence.trials else [name]:
        try:
            with _running(attempt) as strategy:
                advice = strategy.advise(evidence, propose)
                _check_answer(attempt, evidence, advice, propose)
        except _NumericalFailure as failure:
            notes.append(f"The model of strategy {attempt} could not be fitted ({failure}).")
        else:
            return replace(advice, notes=notes + advice.notes)
    return _without_model(evidence, propose, notes)


def _check_answer(name: str, evidence: Evidence, advice: Advice, propose: bool) -> None:
    if not isinstance(advice, Advice):
        raise failures.strategy_error(name, f"it answered with a {type(advice).__name__}, not an Advice")
    if (best := advice.recommendation) and best.trial not in [trial.number for trial in evidence.trials]:
        raise failures.strategy_error(name, f"it recommended trial {best.trial}, which it was not given")
    if not propose:
        return
    if advice.proposal is None:
        raise failures.strategy_error(name, "it proposed nothing")
    tuning = advice.proposal.tuning
    if not all(map(math.isfinite, tuning.values())):
        raise FloatingPointError("its proposal is not a finite number")
    # Only the present tuning may lie outside the bounds, since running it needs no write.
    if (problem := evidence.study.space.problem(tuning)) and tuning != present_tuning(evidence):
        raise failures.strategy_error(name, f"its proposal cannot be run: {problem}")


def _without_model(evidence: Evidence, propose: bool, notes: list[str]) -> Advice:
    """Under noise the best measurement may be luck, so it is then searched around but not recommended."""
    seen = observe(evidence)
    row = seen.best_measured()
    near = starting_tuning(evidence) if row is None else seen.tunings[row]
    proposal = Proposal(random_tuning(evidence, near)) if propose else None
    if propose:
        how = "drawn at random" if near is None else "a random step from the best tuning known"
        notes = [*notes, f"With no model, trial {evidence.number} is {how}."]
    assessed = seen.exact or row is None
    best = best_trial(seen, as_measured(seen), np.flatnonzero(seen.eligible), {}) if seen.exact else None
    return Advice(
        NO_MODEL, proposal, best.recommendation if best else None, assessed, notes, memo=evidence.memo
    )
