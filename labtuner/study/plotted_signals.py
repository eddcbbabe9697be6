"""Which of a study's signals share a plot, and which limits are drawn on it, for any front end."""

from labtuner.records import LearntModel, Tuning
from labtuner.study import Study
from labtuner.study.each_loop import loops_of
from labtuner.study.loop_defaults import WORKING_SETPOINT
from labtuner.study.tracking import tracked_errors

PLOTS_AT_FIRST = 4
"""Chosen by eye, for what stays legible on a laptop's screen or a printed page."""


def limits_of(study: Study, name: str) -> list[float]:
    """The limits of the constraints that are on this signal itself."""
    return [
        value
        for constraint in study.constraints.values()
        if constraint.formula.text in (name, f"max({name})", f"min({name})")
        for value in (constraint.low, constraint.high)
        if value is not None
    ]


def backed_off_limits(study: Study, model: LearntModel, tuning: Tuning) -> list[tuple[str, list[float]]]:
    """For each limit on a signal itself: the signal's name, and the learnt MPC's limit at each sample."""
    found = []
    for limit, backoffs in model.backoffs.items():
        name, _, side = limit.rpartition(".")
        if (constraint := study.constraints.get(name)) and constraint.formula.text in study.signals:
            inwards = tuning.get("backoff_scale", 1.0) * (1 if side == "low" else -1)
            found.append(
                (constraint.formula.text, [getattr(constraint, side) + inwards * b for b in backoffs])
            )
    return found


def signal_groups(study: Study) -> dict[str, list[str]]:
    """Each plot's signal, and the set-points that clearly belong to it: by the aim, or else by the unit."""
    if study.tunes_loop:
        return _groups_of_loops(study)
    stated = study.controller.options.get("disturbances") if study.learns_model and study.controller else None
    disturbances = stated if isinstance(stated, list) else []
    # Only the first few are plotted, and a disturbance says the least about a tuning.
    names = sorted([*study.outputs, *study.inputs], key=lambda name: name in disturbances)
    groups: dict[str, list[str]] = {name: [] for name in names}
    pairs = [
        (error.outputs[0], error.setpoint)
        for error in tracked_errors(study)
        if error.outputs and not error.constant and error.slopes == {error.setpoint: 1, error.outputs[0]: -1}
    ]
    for output, name in pairs:
        groups[output].append(name)
    for name in [each for each in study.setpoints if all(each != paired for _, paired in pairs)]:
        alike = [each for each in study.outputs if study.signals[each].unit == study.signals[name].unit]
        if len(alike) > 1:
            alike = [each for each in alike if each in study.objective.formula.names]
        if len(alike) == 1:
            groups[alike[0]].append(name)
        else:
            groups[name] = []
    return groups


def _groups_of_loops(study: Study) -> dict[str, list[str]]:
    """Each PV with its set-points, then the rest. A master's OP is left out where its slave's SP shows it."""
    loops = loops_of(study).values()
    groups = {
        loop.tag("PV"): [tag for role in ("SP", WORKING_SETPOINT) if (tag := loop.tag(role)) in study.signals]
        for loop in loops
    }
    drawn = {*groups, *(tag for setpoints in groups.values() for tag in setpoints)}
    drawn |= {loop.tag("OP") for loop in loops if loop.slave}
    rest = [loop.tag("OP") for loop in loops] + list(study.signals)
    return groups | {name: [] for name in rest if name in study.signals and name not in drawn}
