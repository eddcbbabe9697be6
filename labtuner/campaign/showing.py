"""What `show` and `export` ask of the model, outside a campaign and in this process."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from labtuner.campaign.preflight import code_notice
from labtuner.errors import InputError, LabtunerError
from labtuner.lab.typed import checked_context
from labtuner.lab.waiting import how_to_give_context
from labtuner.log import Log, LogWriter
from labtuner.log.ownership import is_owned
from labtuner.records import Advice, ForContext, State
from labtuner.search import choose
from labtuner.summary import Summary, summarise

Warn = Callable[[str], object]


def current_summary(log: Log, context: Mapping[str, Any] | None, warn: Warn) -> Summary:
    """With a `context`, it has the best tuning for that, and the log is left just as it is."""
    for_context = _for_context(log, context, warn) if context else None
    return replace(summarise(log, catch_up(log, warn, store=not context)), for_context=for_context)


def catch_up(log: Log, warn: Warn, store: bool = True) -> Advice | None:
    """New advice for a manual rig, where the logged one is stale. It is stored if the log is free.

    Such a rig has no campaign running that would do this. A study's own code is never run for it.
    """
    study = log.study
    if not study.rig.is_manual or study.code_files or log.advice_is_current():
        return None
    basis, evidence = log.basis(), log.evidence()
    if not evidence.trials:
        return None
    try:
        advice = choose.advise(evidence, propose=False)
    except LabtunerError as error:
        warn(f"The recommendation could not be brought up to date: {error}")
        return None
    if store and not is_owned(log.path):
        # The log may be read-only, or have been taken this moment.
        with suppress(LabtunerError), LogWriter.open(log.path) as writer, writer.transaction():
            writer.add_advice(advice, basis)
            all_told = writer.budget_used() >= study.search.budget and not writer.awaiting()
            if all_told and writer.stored_state == State.WAITING:
                writer.set_state(State.FINISHED)
    return advice


def _for_context(log: Log, given: Mapping[str, Any], warn: Warn) -> ForContext:
    context = log.context | checked_context(log.study, given)
    if missing := [name for name in log.study.context if name not in context]:
        raise InputError(how_to_give_context(missing))
    if notice := code_notice(log.study.without_rig()):
        warn(notice)
    return choose.for_context(replace(log.evidence(), context=context))
