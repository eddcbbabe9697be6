"""What repeated runs of one tuning show: the objective's interval, and a bound on each constraint's risk.

Only the repeats count. The trial that won the search was chosen for its result, so that is optimistic.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from labtuner.log import Log
from labtuner.records import Array, Trace
from labtuner.scoring.sampled import without_gaps
from labtuner.scoring.scores import blank_trace, limit_names, step_margins
from labtuner.scoring.sensor_noise import noise_sd, true_columns
from labtuner.study import Study

CONFIDENCE = 0.95

# A margin of this many standard deviations is beyond what noise alone does in a trace.
_CLEAR_OF_NOISE = 3.0
# The rest are judgements. The repeated trial's own margin is uncertain by this many standard deviations.
_MARGIN_UNCERTAINTY = 1
# With a margin under this many, noise alone often looks like a violation.
_LEAST_JUDGED_MARGIN = 2
# Draws of sensor noise for a constraint on an expression. They give its standard deviation to 5%.
_NOISE_DRAWS = 200


@dataclass(frozen=True)
class RiskBound:
    """What the runs show of one constraint."""

    constraint: str
    allowed_risk: float
    violations: int
    """Runs that were not seen to keep the limit; for `each_step`, at the worst step."""
    upper_bound: float
    """On the probability that a run breaks the limit, at `CONFIDENCE`."""
    verdict: Literal["shown", "not_shown", "broken", "too_noisy"]
    more_runs: int | None
    """How many more runs would show it, if all of them kept the limit."""
    text: str


@dataclass(frozen=True)
class Validation:
    """What the repeated runs of one trial's tuning show."""

    trial: int
    runs: int
    tripped: int
    confidence: float
    objective: float | None
    """The mean over the runs, in the objective's unit."""
    interval: tuple[float, float] | None
    """Student's t interval for that mean. It needs two runs."""
    text: str
    constraints: list[RiskBound]


def validation_of(log: Log, number: int) -> Validation | None:
    """The result of all validation runs of this trial so far; None if there are none."""
    repeats = [t for t in log.trials() if t.repeats == number and t.finished and not t.excluded]
    traces = [trace for t in repeats if t.status == "completed" for trace in runs_of(log, t.number)]
    objectives = [value for t in repeats if t.score for value in t.score.objectives]
    tripped = sum(t.status == "tripped" for t in repeats)
    return validate(log.study, number, traces, objectives, tripped, runs_of(log, number)) if repeats else None


def runs_of(log: Log, number: int) -> list[Trace]:
    """A trial's traces for `validate`, with each of its results and its context as a constant column."""
    told, traces = log.told(number), log.traces(number)
    values = told.results | told.context
    return [
        Trace(trace.time_s, trace.columns | {name: np.full(len(trace), v) for name, v in values.items()})
        for trace in traces or [blank_trace(log.study)] * bool(values)
    ]


def validate(
    study: Study,
    number: int,
    traces: Sequence[Trace],
    objectives: Sequence[float],
    tripped: int = 0,
    earlier: Sequence[Trace] = (),
) -> Validation:
    """Judge the completed runs, given by their `traces` and `objectives`, and a number of tripped ones.

    `earlier` are the traces of the repeated trial itself. A tripped run breaks every constraint.
    """
    from scipy.special import stdtrit

    mean, interval = (float(np.mean(objectives)) if objectives else None), None
    text = "no run was completed" if mean is None else f"{mean:.5g} {study.objective.unit}".strip()
    if study.is_scored_on_its_model:
        # No run is the step from rest that the formulae are meant for, and all share one model's score.
        why = "not shown: it is judged on the loop's model, and no run measures it"
        unproven = [
            RiskBound(name, each.risk, tripped, 1.0, "not_shown", None, why)
            for name, each in study.constraints.items()
        ]
        text += " on the loop's model" * (mean is not None and "objective" not in study.supplied)
        return Validation(number, len(traces) + tripped, tripped, CONFIDENCE, mean, None, text, unproven)
    if mean is not None and (count := len(objectives)) > 1:
        half = float(stdtrit(count - 1, (1 + CONFIDENCE) / 2) * np.std(objectives, ddof=1) / math.sqrt(count))
        interval = (mean - half, mean + half)
        text += f" ({CONFIDENCE:.0%} interval {interval[0]:.5g} to {interval[1]:.5g})"
    elif mean is not None:
        text += " (an interval needs two runs)"
    bounds = [_risk_bound(study, name, traces, tripped, earlier) for name in study.constraints]
    return Validation(number, len(traces) + tripped, tripped, CONFIDENCE, mean, interval, text, bounds)


def upper_bound(violations: int, runs: int) -> float:
    """The exact one-sided bound of Clopper and Pearson on a probability."""
    from scipy.special import betaincinv

    return 1.0 if violations >= runs else float(betaincinv(violations + 1, runs - violations, CONFIDENCE))


def _risk_bound(
    study: Study, name: str, traces: Sequence[Trace], tripped: int, earlier: Sequence[Trace]
) -> RiskBound:
    """Noise can hide a violation. So a run passes only with z standard deviations of measured margin: a true
    violation is then seen with probability Φ(z) at least, and the bound is divided by that. z is set from
    the earlier trial, before these runs are looked at.
    """
    constraint, runs = study.constraints[name], len(traces) + tripped
    sd = _margin_noise(study, name, [*earlier, *traces])
    z = 0.0
    if sd > 0 and earlier:
        margin_in_sds = (
            min(float(_margins(study, name, trace, smoothed=True).min()) for trace in earlier) / sd
        )
        z = float(
            np.clip(np.nan_to_num(margin_in_sds) - _CLEAR_OF_NOISE - _MARGIN_UNCERTAINTY, 0, _CLEAR_OF_NOISE)
        )
    detection = 1.0 if sd == 0 else (1 + math.erf(z / math.sqrt(2))) / 2
    measured = [_margins(study, name, trace) for trace in traces]

    def runs_below(margin: float) -> int:
        if not measured:
            return tripped
        below = ~(np.array(measured) >= margin)
        return tripped + int(
            below.any(axis=1).sum() if constraint.scope == "joint" else below.sum(axis=0).max()
        )

    violations = runs_below(z * sd)
    bound = min(1.0, upper_bound(violations, runs) / detection)
    known = f"{bound:.1%} with {CONFIDENCE:.0%} confidence, where {constraint.risk:.1%} is allowed"
    tally = f"{runs - violations} of {runs} runs kept the limit"
    if (near := violations - runs_below(0.0)) > 0:
        tally += f" clearly, and {near} more by less than the sensor's noise might hide"
    if bound <= constraint.risk:
        return RiskBound(name, constraint.risk, violations, bound, "shown", 0, f"shown: risk at most {known}")
    if 1 - upper_bound(runs - runs_below(-_CLEAR_OF_NOISE * sd), runs) > constraint.risk:
        return RiskBound(name, constraint.risk, violations, bound, "broken", None, f"broken: only {tally}")
    typical_margin = np.median(
        [_margins(study, name, trace, smoothed=True).min() for trace in traces or earlier] or [0.0]
    )
    if sd > 0 and typical_margin < _LEAST_JUDGED_MARGIN * sd:
        noise = f"{sd:.3g} {study.constraint_unit(name)}".strip()
        text = (
            f"cannot be judged: the sensor noise ({noise}) is too large beside the margin "
            f"({typical_margin:.3g}); use a better sensor or a tuning with more margin"
        )
        return RiskBound(name, constraint.risk, violations, bound, "too_noisy", None, text)
    more = _runs_needed(violations, runs, constraint.risk * detection) - runs
    text = f"not shown: about {more} more runs needed ({tally}; so few rule out only a risk above {known})"
    return RiskBound(name, constraint.risk, violations, bound, "not_shown", more, text)


def _runs_needed(violations: int, runs: int, risk: float) -> int:
    """The total number of runs at which the bound falls to `risk`, if no further run breaks the limit."""
    return bisect_left(range(2**53), True, lo=runs, key=lambda total: upper_bound(violations, total) <= risk)


def _margins(study: Study, name: str, trace: Trace, smoothed: bool = False) -> Array:
    """The distance to the nearer limit at each step."""
    signals = Trace(trace.time_s, {each: v for each, v in trace.columns.items() if each in study.signals})
    columns = trace.columns | (true_columns(study, signals) if smoothed else {})
    margins = step_margins(study, trace.time_s, columns)
    return np.asarray(np.min([margins[side] for side in limit_names(study, name)], axis=0))


def _margin_noise(study: Study, name: str, traces: Sequence[Trace]) -> float:
    """The standard deviation that the noise of the sensors and of the lab gives the constrained quantity."""
    formula = study.constraints[name].formula
    signals = sorted(formula.names & set(study.signals))
    if not traces:
        return 0.0
    sds = {
        signal: float(np.median([noise_sd(study, trace, signal) for trace in traces])) for signal in signals
    }
    sds |= {each: study.results[each].noise or 0.0 for each in sorted(formula.names & set(study.results))}
    if formula.text in sds or not any(sds.values()):
        return max(sds.values(), default=0.0)
    trace, draws = traces[-1], np.random.default_rng(0)
    columns = {each: trace.columns.get(each, np.full(len(trace), np.nan)) for each in formula.names - {"t"}}
    columns |= {each: without_gaps(trace.time_s, columns[each]) for each in formula.names & {*study.sampled}}
    for each, sd in sds.items():
        # An analysis errs once for the whole trial, and a sensor anew at each sample.
        shape = (_NOISE_DRAWS, 1 if each in study.results else len(trace))
        columns[each] = columns[each] + sd * draws.standard_normal(shape)
    spreads = formula.evaluate({"t": trace.time_s, **columns}).std(axis=0)
    return float(max(spreads[np.isfinite(spreads)], default=0.0))
