"""Takes over the trials of another campaign, if they can be compared with this study's."""

from collections.abc import Iterator
from pathlib import Path

from labtuner.errors import InputError
from labtuner.files.imports.headings import same_unit
from labtuner.files.imports.source_data import EarlierTrial, SourceData
from labtuner.log import Log
from labtuner.records import Trace
from labtuner.scoring.scores import score
from labtuner.study import Study


def require_comparable(
    source: Path, other: Study, study: Study, as_recordings: bool, notes: list[str]
) -> None:
    """Raises InputError if the data of the study `other` cannot be used here. Lesser doubts join `notes`."""
    for difference in _signal_differences(other, study):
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
        notes.append(
            f"{source}: comes from {kind}, and counts as if measured here. Validate before you apply."
        )
    if not as_recordings and not same_scoring(other, study):
        notes.append(
            f"{source}: has another objective or other constraints, so its traces were scored again."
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

    def with_our_signals(trace: Trace) -> Trace:
        return Trace(
            trace.time_s, {name: trace.columns[name] for name in study.signals if name in trace.columns}
        )

    with Log.open(path) as log:
        other = log.study
        require_comparable(path, other, study, as_recordings, notes)
        data = SourceData(
            recordings=[(source, with_our_signals(trace)) for source, trace in log.recordings()]
        )
        for trial in log.trials(traces=True):
            if not trial.finished or trial.score is None:
                continue
            traces, tripped = [with_our_signals(t) for t in trial.traces if len(t)], trial.status == "tripped"
            if as_recordings:
                source = f"{path.name}, trial {trial.number}"
                data.recordings += [(source, trace) for trace in traces if not trial.excluded]
                continue
            if not (traces or tripped or same_scoring(other, study)):
                raise InputError(
                    f"{path}: trial {trial.number} was scored by another objective or other constraints, and "
                    "has no trace to score again; --as-recordings takes the log's traces, for the twin"
                )
            shown = other.space.shown(trial.tuning)
            try:
                tuning = {each.name: each.number(shown[each.name]) for each in study.space.dimensions}
            except InputError as error:
                raise InputError(f"{path}: trial {trial.number} does not fit this study: {error}") from None
            result = (
                trial.score if not traces and same_scoring(other, study) else score(study, traces, tripped)
            )
            data.trials.append(
                EarlierTrial(
                    tuning,
                    trial.status,
                    result,
                    traces,
                    trial.trip,
                    trial.note,
                    trial.excluded,
                    model=trial.model,
                )
            )
    return data


def _signal_differences(other: Study, study: Study) -> Iterator[str]:
    for name, signal in study.signals.items():
        if name not in other.signals:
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
    there, here = _conditions(other, study), _conditions(study, study)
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
        conditions |= {f"signals.{name}.range": list(study.signals[name].range) for name in target.signals}
    return conditions
