"""The trials as the twin reads them through the noise: which to go on from, and how far."""

from dataclasses import dataclass

import numpy as np

from labtuner.controllers.mpc.learnt.aim import Aim
from labtuner.records import Array, LearntModel, Trace, Trial
from labtuner.scoring.scores import objective_values, step_margins
from labtuner.search.learnt.outlook import tolerances
from labtuner.strategy import Evidence
from labtuner.study import Study
from labtuner.twin.black_box.simulation import TwinSimulation

# The trust region: how far a plan's inputs may lie from the best trial's, as a share of their ranges.
_FIRST_REACH, _LEAST_REACH = 0.2, 0.08
_GROWTH, _SHRINKING, _RETREAT = 1.6, 0.75, 0.5
# A plan has kept its promise if its trial made this share of the gain, as is usual for trust regions.
_PROMISE_KEPT = 0.5
# Shares of the objective, both judgements. Scatter beyond the second comes from a poor twin, not from luck.
_USUAL_LUCK, _MOST_LUCK = 0.025, 0.05
_TRIALS_BEYOND = 3
NEAR = 0.5
"""Up to this `Result.excess`, a trial may well have kept its limits, or would with a little more back-off."""


@dataclass(frozen=True)
class Result:
    trial: Trial
    trace: Trace
    cost: float
    """Infinite for a run that did not reach its end."""
    excess: float
    """The furthest that it went beyond a limit, as a multiple of what is too far; negative within."""

    def feedback_used(self, study: Study) -> float:
        """The furthest that an input left its plan, as a share of its range."""
        plan = self.trial.model.plan if self.trial.model else {}
        moved = [
            abs(applied - planned) / np.ptp(study.signals[name].range)
            for name in study.inputs
            for applied, planned in zip(self.trace.columns[name][:-1], plan.get(name, ()), strict=False)
        ]
        return float(np.nanmax([0.0, *moved]))


def results(evidence: Evidence, twin: TwinSimulation, aim: Aim) -> list[Result]:
    """One for each trial that has a trace, oldest first."""
    study, far, found = evidence.study, tolerances(aim, twin), []
    for trial in evidence.trials:
        if (
            not trial.traces
            or not len(trace := trial.traces[-1])
            or study.signals.keys() - trace.columns.keys()
        ):
            continue
        columns = (twin.denoised(trace, study.outputs, sceptical=True) or (trace.columns,))[0]
        cost = study.objective.sign * float(objective_values(study, trace.time_s, columns))
        margins = step_margins(study, trace.time_s, columns)
        excess = max((-margins[name].min() / each for name, each in far.items()), default=-1.0)
        whole = trial.status == "completed" and len(trace) == len(twin.time_s) and np.isfinite(cost + excess)
        found.append(Result(trial, trace, cost if whole else np.inf, float(excess) if whole else np.inf))
    return found


def best_result(found: list[Result]) -> Result | None:
    """The best that stayed near the limits, else the whole one that came nearest, else the longest.

    The latest is preferred if it is worse by no more than its cost was expected to scatter. One that passed
    a limit serves only for a few trials: no plan near it may be able to keep that limit.
    """

    def rank(each: Result) -> tuple[float, float, int]:
        expected = each.trial.prediction if each is found[-1] else None
        luck = min(expected.objective_sd, _MOST_LUCK * abs(expected.objective)) if expected else 0.0
        stale = each.excess > 0 and not any(each is recent for recent in found[-_TRIALS_BEYOND:])
        return max(each.excess + NEAR * stale, NEAR), each.cost - luck, -len(each.trace)

    return min(found, key=rank, default=None)


def likely_costs(measured: Array, forecast: Array) -> Array:
    """Of running trials again. The twin's `forecast` counts as far as luck could explain its differences."""
    luck = _USUAL_LUCK * np.abs(measured)
    weight = np.minimum(luck**2 / (np.median((forecast - measured) ** 2) + 1e-300), 1.0)
    most = _MOST_LUCK * np.abs(measured)
    return np.asarray(measured + np.clip(weight * (forecast - measured), -most, most))


def next_reach(found: list[Result], study: Study) -> float:
    """From the reach that the latest plan had, and how much of its promise the trial kept."""
    planned = [at for at, each in enumerate(found) if each.trial.model and each.trial.origin != "validation"]
    if not planned:
        return _FIRST_REACH
    last, before = found[planned[-1]], best_result(found[: planned[-1]])
    assert last.trial.model is not None
    reach = last.trial.model.internals.get("reach", _FIRST_REACH)
    to_beat = before.cost if before and before.excess < NEAR else np.inf
    promised = _planned_cost(study, last.trial.model)
    spare = max(_USUAL_LUCK * abs(promised), (1 - _PROMISE_KEPT) * (to_beat - promised))
    as_promised, better = last.cost <= promised + spare, last.cost < to_beat
    # Near the optimum, a wider region would only let the plan find more of the model's errors.
    growth = _GROWTH if last.cost + _USUAL_LUCK * abs(last.cost) < to_beat else 1.0
    if last.excess > 1 or (not as_promised and last.cost > to_beat + _MOST_LUCK * abs(to_beat)):
        reach *= _RETREAT
    elif last.excess >= NEAR or not (as_promised or better):
        reach *= _SHRINKING
    elif as_promised and better:
        # A plan that was drawn in by a twin that knew less does not hold back the next.
        reach = max(growth * reach, _FIRST_REACH)
    elif better:
        reach *= np.sqrt(growth)
    return float(np.clip(reach, _LEAST_REACH, 1.0))


def _planned_cost(study: Study, model: LearntModel) -> float:
    """NaN for the plan of another study, which an imported trial may have."""
    if study.signals.keys() - model.plan.keys():
        return np.nan
    columns = {name: np.array(values) for name, values in model.plan.items()}
    time_s = study.experiment.sample_time_s * np.arange(len(next(iter(columns.values()))))
    return study.objective.sign * float(objective_values(study, time_s, columns))
