"""Takes over the trials of another campaign, if they can be compared with this study's."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from labtuner.errors import InputError
from labtuner.files.imports.headings import same_unit
from labtuner.files.imports.source_data import EarlierTrial, SourceData
from labtuner.lab.imported_scores import unknown_names, worked_out
from labtuner.log import Log
from labtuner.log.told import Told
from labtuner.records import Score, Trace, Trial
from labtuner.scoring.scores import score
from labtuner.study import Study


def require_comparable(
    source: Path, other: Study, study: Study, as_recordings: bool, notes: list[str]
) -> None:
    """Raises InputError if the data of the study `other` cannot be used here. Lesser doubts join `notes`."""
    for difference in _signal_differences(other, study, as_recordings):
        raise InputError(f"{source}: does not compare with this study: {difference}")
    for difference in () if as_recordings else _trial_differences(other, study):
        raise InputError(
            f"{source}: its trials do not compare with this study's: {difference}; "
            "--as-recordings takes only its traces, for the twin"
        )
    there, here = (
        (each.rig.plant, each.rig.constants) if each.rig.driver == "sim" else None for each in (other, study)
    )
    if there != here:
        kind = (
            "a real plant" if there is None else "a simulation" if here is None else "another simulated plant"
        )
        use = (
            "The twin learns from its traces as if they were measured here."
            if as_recordings
            else "Its trials are a head start: the search learns how far they differ, and runs a tuning here "
            "before it recommends that."
        )
        notes.append(f"{source}: comes from {kind}. {use}")
    if not as_recordings and not same_scoring(other, study):
        notes.append(
            f"{source}: has another objective or other constraints, so its trials were scored again."
        )


def still_awaited(study: Study, traces: Sequence[Trace], values: Mapping[str, float]) -> list[str]:
    """What the lab would have to tell for a trial's whole score."""
    return [n for n in unknown_names(study, traces, values) if n not in study.signals or n in study.sampled]


def note_doubts(study: Study, source: str, told: Told, notes: list[str]) -> None:
    """Points out a context that an imported trial lacks, and values beyond this study's ranges."""
    for name in (name for name in study.context if name not in told.context):
        notes.append(f"{source}: there are trials with no {name}, so the search cannot allow for it in them.")
    for name, value in (told.results | told.context).items():
        low, high = study.quantities[name].range
        if not low <= value <= high:
            notes.append(
                f"{source}: values of {name} outside its range here, {low:g} to {high:g}, were kept."
            )


def same_scoring(other: Study, study: Study) -> bool:
    """Whether both studies have the same objective and the same constraints."""
    there, here = (
        [each.objective.key, "".join(each.objective.formula.text.split())]
        + [(n, c.formula.text, c.low, c.high, c.risk, c.scope) for n, c in sorted(each.constraints.items())]
        for each in (other, study)
    )
    return there == here


def read_log(path: Path, study: Study, as_recordings: bool, notes: list[str]) -> SourceData:
    """Returns the finished trials and the recordings of another log, scored by `study`."""
    with Log.open(path) as log:
        other = log.study
        require_comparable(path, other, study, as_recordings, notes)
        data = SourceData(
            recordings=[(source, ours) for source, each in log.recordings() for ours in _ours(study, [each])]
        )
        for trial in (trial for trial in log.trials(traces=True) if trial.has_run):
            if as_recordings:
                source = f"{path.name}, trial {trial.number}"
                data.recordings += [
                    (source, each) for each in _ours(study, trial.traces) if not trial.excluded
                ]
            elif earlier := _earlier_trial(log, trial, study, notes):
                data.trials.append(earlier)
    return data


def _ours(study: Study, traces: Sequence[Trace]) -> list[Trace]:
    """With only the signals that `study` has. A trace that holds none of them is left out."""
    names = [*study.signals, *study.logged_starts.values()]
    kept = [Trace(t.time_s, {n: t.columns[n] for n in names if n in t.columns}) for t in traces]
    return [trace for trace in kept if len(trace) and trace.columns]


def _earlier_trial(log: Log, trial: Trial, study: Study, notes: list[str]) -> EarlierTrial | None:
    """None for one that still waits. Here it would hold up the campaign for another lab's analysis."""
    other, theirs, place = log.study, log.told(trial.number), f"{log.path}: trial {trial.number}"
    told = Told(
        {name: theirs.results[name] for name in study.results if name in theirs.results},
        {name: theirs.context[name] for name in study.context if name in theirs.context},
        {name: theirs.samples[name] for name in study.sampled if name in theirs.samples},
    )
    # The traces of a manual rig only show the told samples again.
    traces, tripped = [] if other.rig.is_manual else _ours(study, trial.traces), trial.status == "tripped"
    whole, values = told.with_samples(study, traces), told.results | told.context
    if trial.status == "waiting" and (awaited := still_awaited(study, whole, values)):
        notes.append(
            f"{place} was left out, as it lacks {', '.join(awaited)}; import the log again with that."
        )
        return None
    stated = trial.score if trial.score and same_scoring(other, study) else None
    if tripped and (traces or stated is None):
        result = score(study, whole, tripped, values)
    else:
        result = worked_out(study, stated or Score(None, False), whole, values, tripped)
    if stated is None and result.objective is None and not tripped and unknown_names(study, whole, values):
        raise InputError(
            f"{place} was scored by another objective or other constraints, and has no trace or result to "
            "score again; --as-recordings takes the log's traces, for the twin"
        )
    shown = other.space.shown(trial.tuning)
    try:
        tuning = {each.name: each.number(shown[each.name]) for each in study.space.dimensions}
    except InputError as error:
        raise InputError(f"{place} does not fit this study: {error}") from None
    note_doubts(study, str(log.path), told, notes)
    remarks = trial.trip, trial.note, trial.excluded
    return EarlierTrial(
        tuning, "tripped" if tripped else "completed", result, traces, *remarks, model=trial.model, told=told
    )


def _signal_differences(other: Study, study: Study, as_recordings: bool) -> Iterator[str]:
    for name, signal in study.signals.items():
        if name not in other.signals:
            # A loop's twin is fitted to PV and OP alone.
            is_spare = as_recordings and study.loop and study.tunes_loop and name not in ("PV", "OP")
            if not (other.rig.is_manual or study.rig.is_manual or signal.sampled or is_spare):
                yield f"it has no signal {name}"
        elif not same_unit(other.signals[name].unit, signal.unit):
            yield f"signals.{name} is in {other.signals[name].unit} there and in {signal.unit} here"


def _trial_differences(other: Study, study: Study) -> Iterator[str]:
    """Yields each difference that would make the same tuning give another trace on the same plant."""
    for name in sorted(set(other.space.names) ^ set(study.space.names)):
        yield f"the parameter {name} is only {'here' if name in study.space.names else 'there'}"
    for each in study.space.dimensions:
        theirs = other.space[each.name]
        if bool(theirs.labels) != bool(each.labels):
            yield f"the parameter {each.name} is a named choice in only one of them"
        if not same_unit(theirs.unit, each.unit):
            yield f"the parameter {each.name} is in {theirs.unit} there and in {each.unit} here"
    for name in (*study.results, *study.context):
        is_result = name in study.results
        if name not in (other.results if is_result else other.context):
            if name in study.scored_names:
                yield f"the {'result' if is_result else 'context'} {name} is only here"
        elif not same_unit(unit := other.quantities[name].unit, study.quantities[name].unit):
            yield f"{name} is in {unit} there and in {study.quantities[name].unit} here"
    there, here = _conditions(other, study), _conditions(study, study)
    if other.rig.is_manual or study.rig.is_manual:
        # Such a study need not describe its experiment, but samples must be of one that lasts as long.
        timed = (
            ("experiment.sample_time_s", "experiment.steps") if {*other.sampled} & {*study.sampled} else ()
        )
        stated = [key for key in here.keys() & there.keys() if key in timed or key.startswith("controller.")]
        there, here = ({key: each[key] for key in sorted(stated)} for each in (there, here))
    for key in here | there:
        if there.get(key) != here.get(key):
            yield f"{key} is {there.get(key, 'not set')} there and {here.get(key, 'not set')} here"


def _conditions(study: Study, target: Study) -> dict[str, object]:
    """Returns the settings of `study` that must agree with those of `target`, by their dotted keys."""
    experiment, controller = study.experiment, study.controller
    conditions: dict[str, object] = {
        "experiment.sample_time_s": experiment.sample_time_s,
        "experiment.steps": experiment.steps,
        "experiment.setpoints": experiment.setpoints,
        "experiment.reset.set": experiment.reset.set if experiment.reset else {},
    }
    # A study need not describe a PLC's controller, so these are compared only if both studies do.
    if controller and target.controller:
        conditions |= {f"controller.{key}": value for key, value in controller.options.items()}
        # An older log has this option whether or not it makes a difference.
        conditions.pop("controller.defaults", None)
        conditions["controller.kind"] = controller.kind
    if controller and controller.runs_in == "labtuner":
        # A hosted controller scales by the ranges, and keeps its inputs within them.
        shared = [name for name in target.signals if name in study.signals and name not in target.sampled]
        conditions |= {f"signals.{name}.range": list(study.signals[name].range) for name in shared}
    return conditions
