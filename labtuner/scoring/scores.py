"""From traces to the paper's sample-average objective and chance constraints, and margins in plant units."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from labtuner.records import Array, Score, Status, Trace
from labtuner.scoring.sampled import is_covered, without_gaps
from labtuner.scoring.sensor_noise import true_columns
from labtuner.study import Study
from labtuner.study.expression import SAMPLE_TIME, TIME, Expression, before

# A limit is passed only slightly if by less than this share of its size. A judgement.
SLIGHT = 0.01

NOT_FINITE = "the objective is not a finite number for this trace"


def objective_values(study: Study, time_s: Array, columns: Mapping[str, Any]) -> Array:
    """The objective [...] of any batch of traces, whose columns are [..., samples].

    Results and context may be among the columns, as numbers or as [..., 1]. Any that is missing is NaN.
    """
    return np.asarray(_values(study, study.objective.formula, time_s, columns)[..., 0])


def _values(study: Study, formula: Expression, time_s: Array, columns: Mapping[str, Any]) -> Array:
    unknown = dict.fromkeys([*study.results, *study.context], np.nan)
    filled = {name: without_gaps(time_s, columns[name]) for name in formula.names & {*study.sampled}}
    stated = {before(name): at for name, at in study.starting_inputs.items()} if formula.uses_rate else {}
    given = {TIME: time_s, SAMPLE_TIME: study.experiment.sample_time_s, **stated, **unknown}
    return np.asarray(np.atleast_1d(formula.evaluate({**given, **columns, **filled})))


def step_margins(study: Study, time_s: Array, columns: Mapping[str, Any]) -> dict[str, Array]:
    """By limit (`temperature.high`): the distance to it at each step, or [..., 1] for a measure.

    For outputs alone that is [..., steps]: as in the paper, sample 0 is left out, since it is measured before
    the tuning has acted. A formula that reads an input has [..., steps + 1], with the first move.
    """
    margins, inputs = {}, {*study.inputs}
    if any(each.formula.names & inputs for each in study.constraints.values()):
        columns = _without_last_going_safe(study, columns)
    for name, constraint in study.constraints.items():
        values = _values(study, constraint.formula, time_s, columns)
        if values.shape[-1] > 1 and inputs.isdisjoint(constraint.formula.outside_measures):
            values = values[..., 1:]
        if constraint.low is not None:
            margins[f"{name}.low"] = values - constraint.low
        if constraint.high is not None:
            margins[f"{name}.high"] = constraint.high - values
    return margins


def _without_last_going_safe(study: Study, columns: Mapping[str, Any]) -> Mapping[str, Any]:
    """A tripped trace ends on the safe inputs, which no tuning chose. The inputs before them stand in."""
    inputs = {name: np.atleast_1d(columns[name]) for name in study.inputs if name in columns}
    if not study.hosted or not inputs or any(each.shape[-1] < 2 for each in inputs.values()):
        return columns
    # Some rigs report in float32.
    at_safe = [np.float32(each[..., -1:]) == np.float32(study.signals[n].safe) for n, each in inputs.items()]
    went_safe = np.all(np.broadcast_arrays(*at_safe), axis=0)
    if not went_safe.any():
        return columns
    is_last = went_safe & (np.arange(samples := next(iter(inputs.values())).shape[-1]) == samples - 1)
    return {**columns, **{name: np.where(is_last, each[..., -2:-1], each) for name, each in inputs.items()}}


def limit_names(study: Study, constraint: str | None = None) -> list[str]:
    """The keys of `step_margins`, for all constraints or for one."""
    return [
        f"{name}.{side}"
        for name, limits in study.constraints.items()
        for side in ("low", "high")
        if getattr(limits, side) is not None and constraint in (None, name)
    ]


def limit_size(study: Study, limit: str) -> float:
    """What a margin to a limit (`temperature.high`) is large or small against, in its own unit.

    That is how much its formula changes over the signals' ranges. A measure such as `travel` or `iae`, which
    is the same at both ends of a range, has a natural zero, and its limit stands in. So has a rate.
    """
    constraint = study.constraints[limit.rpartition(".")[0]]
    size = _change_over_ranges(study, constraint.formula, levels=2)
    size = size or abs((constraint.high or 0.0) - (constraint.low or 0.0))
    return size or _change_along_ramps(study, constraint.formula)


def objective_size(study: Study) -> float:
    """How much the objective changes over the signals' ranges, whatever its zero."""
    return _change_over_ranges(study, study.objective.formula, levels=3)


def _change_along_ramps(study: Study, formula: Expression) -> float:
    """For a limit of 0 on a rate: what each signal does by crossing its range in one experiment."""
    time_s = np.linspace(0, study.experiment.duration_s, 3)
    middle = {name: np.full(3, np.mean(signal.range)) for name, signal in study.quantities.items()}
    size = 0.0
    for name in sorted(formula.rated_names & study.signals.keys()):
        rising = np.linspace(*study.signals[name].range, 3)
        courses = np.array([rising, middle[name], rising[::-1]])
        size += np.ptp(formula.evaluate({TIME: time_s, **middle, name: courses})[..., -1])
    return float(np.nan_to_num(size, posinf=0.0))


def _change_over_ranges(study: Study, formula: Expression, levels: int) -> float:
    """The sum of what each signal does, held at so many levels of its range with the others at mid-range."""
    time_s = np.linspace(0, study.experiment.duration_s, 3)
    middle = {name: np.full(3, np.mean(signal.range)) for name, signal in study.quantities.items()}
    size = 0.0
    for name in sorted(formula.names & middle.keys()):
        held = np.outer(np.linspace(*study.quantities[name].range, levels), np.ones(3))
        values = formula.evaluate({TIME: time_s, **middle, name: held})[..., -1]
        size += 0.0 if np.allclose(values, values[0], rtol=1e-9, atol=0) else np.ptp(values)
    return float(np.nan_to_num(size, posinf=0.0))


def slight_excess(study: Study, limit: str) -> float:
    """How far a trial may pass a limit before that matters to the plant, in the limit's own unit."""
    return SLIGHT * limit_size(study, limit)


def blank_trace(study: Study) -> Trace:
    """Stands in where nothing was recorded, so that formulae of results alone can be worked out."""
    time_s = np.array([0, study.experiment.duration_s])
    return Trace(time_s, {name: np.full(2, np.nan) for name in study.signals})


def lacking(study: Study, traces: Sequence[Trace], values: Mapping[str, float]) -> list[str]:
    """What a trial waits for: each result, the context that is scored, and samples of scored signals."""
    names = [*study.results, *(name for name in study.context if name in study.scored_names)]
    return [name for name in names if name not in values] + [
        name
        for name in study.sampled
        if name in study.scored_names and not (traces and all(is_covered(each, name) for each in traces))
    ]


def score(
    study: Study, traces: Sequence[Trace], tripped: bool = False, values: Mapping[str, float] | None = None
) -> Score:
    """The score of a trial's replicates, and of its results and context in `values`.

    A tripped trial has no objective and is never feasible, but its margins still teach the search.
    One that lacks something has as much of a score as does not depend on that.
    """
    traces, values = [trace for trace in traces if len(trace)], values or {}
    unknown = set() if tripped else set(lacking(study, traces, values))
    if not traces and values:
        traces = [blank_trace(study)]
    runs = [step_margins(study, trace.time_s, {**true_columns(study, trace), **values}) for trace in traces]
    margins, chances, side_margins = {}, {}, {}
    for name, constraint in study.constraints.items():
        if constraint.formula.names & unknown:
            continue
        sides = limit_names(study, name)
        least = {side: [_least(run[side]) for run in runs] for side in sides}
        known = {side: values for side, values in least.items() if values and np.isfinite(values).all()}
        side_margins.update(known)
        if known:
            margins[name] = min(min(values) for values in known.values())
        share = 0.0
        if runs and not tripped:
            steps = min(len(run[sides[0]]) for run in runs)
            within = [np.all([run[side] >= 0 for side in sides], axis=0) for run in runs]
            jointly = np.mean([each.all() for each in within])
            worst_step = np.mean([each[:steps] for each in within], axis=0).min()
            share = float(jointly if constraint.scope == "joint" else worst_step)
        # Rounded, so that 19 runs of 20 meet a risk of 0.05 exactly.
        chances[name] = round(share - 1 + constraint.risk, 12)

    scored = [] if tripped or study.objective.formula.names & unknown else traces
    objectives = [float(objective_values(study, each.time_s, {**each.columns, **values})) for each in scored]
    if not objectives or not all(map(math.isfinite, objectives)):
        return Score(None, False, margins, chances, [], side_margins)
    feasible = not unknown and all(chance >= 0 for chance in chances.values())
    return Score(float(np.mean(objectives)), feasible, margins, chances, objectives, side_margins)


def trial_result(
    study: Study, traces: Sequence[Trace], trip: str, values: Mapping[str, float] | None = None
) -> tuple[Status, Score, str]:
    """For a trial that has run: its status, its score, and why it counts as tripped, if it does."""
    if study.is_scored_on_its_model:
        # The score comes with the next advice.
        return "tripped" if trip else "completed", Score(None, False), trip
    scored = score(study, traces, bool(trip), values)
    if not trip and lacking(study, traces, values or {}):
        return "waiting", scored, ""
    if not trip and scored.objective is None:
        trip = NOT_FINITE
    return "tripped" if trip else "completed", scored, trip


def _least(margins: Array) -> float:
    return float(min(margins[np.isfinite(margins)], default=math.nan))
