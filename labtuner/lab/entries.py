"""Enters what the lab tells into a log, also beside a running campaign. A trial's score follows at once."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from labtuner.errors import InputError
from labtuner.lab.imported_scores import worked_out
from labtuner.lab.typed import checked, checked_context, withdrawn
from labtuner.log import Log
from labtuner.log.told import Told
from labtuner.records import LogEvent, Score, Status, Trial
from labtuner.scoring.scores import NOT_FINITE, lacking, trial_result
from labtuner.study import Study


def tell(log: Log, number: int, values: Mapping[str, Any]) -> Trial:
    """Enter, correct or withdraw results, context and samples: all of them, or after an InputError none.

    Each change is an event, which holds any old value. Returns the trial as it now stands.
    """
    if not values:
        raise InputError("there is nothing to tell; give NAME=VALUE, such as yield=0.42")
    with log.transaction():
        trial, old, keys = log.trial(number), log.told(number), withdrawn(log.study, values)
        new = checked(log.study, {key: value for key, value in values.items() if key not in keys})
        if not trial.has_run:
            raise InputError(f"trial {number} has not run to its end, so nothing can be told of it yet")
        _require_samples_in_trace(log.study, trial, new)
        gone = checked(log.study, keys)
        _require_can_be_withdrawn(log.study, trial, old, gone)
        log.set_told(number, old.changed(new, gone))
        if keys or new.results or new.samples or {*new.context} & log.study.scored_names:
            log.set_score(number, *_scored_again(log, trial))
        before = dict(_listed(log.study, old))
        for name, value in _listed(log.study, new):
            if name not in before:
                log.add_event(LogEvent("info", "told", f"Trial {number}: {name} is {value}.", number))
            elif before[name] != value:
                text = f"Trial {number}: {name} was corrected from {before[name]} to {value}."
                log.add_event(LogEvent("info", "corrected", text, number))
        for name, _ in _listed(log.study, gone):
            text = f"Trial {number}: {name} was corrected from {before[name]} to no value."
            log.add_event(LogEvent("info", "corrected", text, number))
        return log.trial(number, traces=False)


def exclude(log: Log, number: int, why: str = "", undo: bool = False) -> bool:
    """Strike a trial out, or bring it back. Returns False if that is so already."""
    with log.transaction():
        trial = log.trial(number, traces=False)
        if not trial.has_run and not undo:
            raise InputError(f"trial {number} has not run to its end, so there is nothing to exclude yet")
        changes = trial.excluded == undo
        if changes or (why and not undo):
            log.exclude(number, not undo, why)
        return changes


def take_from_rig(log: Log, number: int, results: Mapping[str, float]) -> None:
    """Keep the results that a rig has reported. They are no typing slips, so their ranges do not apply."""
    if known := {name: float(value) for name, value in results.items() if name in log.study.results}:
        told = log.told(number)
        log.set_told(number, replace(told, results=told.results | known))


def outside_their_ranges(study: Study, results: Mapping[str, float]) -> str:
    """A clause, or nothing."""
    ranges = {name: study.results[name].range for name in results if name in study.results}
    return "; ".join(
        f"{in_words(study, {name: results[name]}, 6)}, outside its range of {low:g} to {high:g}"
        for name, (low, high) in ranges.items()
        if not low <= results[name] <= high
    )


def scored(log: Log, number: int, trip: str) -> tuple[Status, Score, str]:
    """As `trial_result`, from all that the log holds of a trial."""
    told = log.told(number)
    return trial_result(log.study, log.traces(number), trip, told.results | told.context)


def former_values(log: Log, number: int, name: str) -> list[float]:
    """What a result or the context of a trial was before each correction, from the events of `tell`."""
    start = f"Trial {number}: {name} was corrected from "
    texts = (event.text for event in log.events() if event.kind == "corrected")
    return [float(text.removeprefix(start).split()[0]) for text in texts if text.startswith(start)]


def awaited(log: Log, number: int) -> list[str]:
    """The results and sampled signals that a waiting trial lacks."""
    told = log.told(number)
    return lacking(log.study, log.traces(number), told.results | told.context)


def give_context(log: Log, values: Mapping[str, Any]) -> None:
    """Change these parts of the context at hand, for the trials to come."""
    with log.transaction():
        context = log.context | checked_context(log.study, values)
        if context != log.context:
            log.set_context(context)
            log.add_event(LogEvent("info", "context", f"The context is now {in_words(log.study, context)}."))


def missing_context(log: Log) -> list[str]:
    """What must be given before a tuning can be proposed."""
    return [name for name in log.study.context if name not in log.context]


def in_words(study: Study, values: Mapping[str, float], digits: int = 15) -> str:
    """Results or context, as in "assay = 95 %"."""
    return ", ".join(f"{name} = {_with_unit(study, name, value, digits)}" for name, value in values.items())


def _scored_again(log: Log, trial: Trial) -> tuple[Status, Score, str]:
    if trial.origin != "imported" or trial.score is None or trial.status == "waiting":
        return scored(log, trial.number, "" if trial.trip == NOT_FINITE else trial.trip)
    told, traces, tripped = log.told(trial.number), log.traces(trial.number), trial.status == "tripped"
    return (
        trial.status,
        worked_out(log.study, trial.score, traces, told.results | told.context, tripped),
        trial.trip,
    )


def _require_can_be_withdrawn(study: Study, trial: Trial, old: Told, gone: Told) -> None:
    for name, _ in _listed(study, gone):
        if name not in dict(_listed(study, old)):
            raise InputError(f"trial {trial.number}: {name} has not been told, so it cannot be withdrawn")
        if name in gone.context or trial.origin == "imported":
            raise InputError(
                f"trial {trial.number} cannot do without {name}; correct it, or exclude the trial"
            )


def _require_samples_in_trace(study: Study, trial: Trial, new: Told) -> None:
    end_s = trial.traces[0].time_s[-1] if trial.traces and len(trial.traces[0]) else float("inf")
    for name, samples in new.samples.items():
        if max(samples) > end_s + study.experiment.sample_time_s / 2:
            raise InputError(f"{name}@{max(samples):g}: trial {trial.number} ended at {end_s:g} s")


def _listed(study: Study, told: Told) -> Iterator[tuple[str, str]]:
    for name, value in (told.results | told.context).items():
        yield name, _with_unit(study, name, value)
    for name, samples in told.samples.items():
        for time_s, value in samples.items():
            yield f"{name} at {time_s:.10g} s", _with_unit(study, name, value)


def _with_unit(study: Study, name: str, value: float, digits: int = 15) -> str:
    return f"{value:.{digits}g} {study.quantities[name].unit}".strip()
