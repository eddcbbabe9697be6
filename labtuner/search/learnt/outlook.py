"""What the twin expects of the controller: its cost, and its chance of keeping the limits."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from labtuner.controllers.mpc.learnt.aim import Aim
from labtuner.records import Array, Prediction
from labtuner.scoring.scores import objective_values, step_margins
from labtuner.study import Study
from labtuner.twin.black_box.simulation import TwinSimulation
from labtuner.twin.protocol import SimulatedRuns

# A trial that passes a limit by this share of its span has gone too far, even for one that explores. Through
# a noisy sensor that cannot be told, so the second share of the noise's standard deviation is added.
_FAR_BEYOND, _OF_NOISE = 0.02, 0.5
# A member has run away if it is this many standard deviations from the others.
_RUN_AWAY = 3.0
# The standard deviation of the logarithm of a margin's true spread over that on the twin, as found by running
# tunings again on simulated reactors.
_SPREAD_ERROR = 0.5


def tolerances(aim: Aim, twin: TwinSimulation) -> dict[str, float]:
    """By limit: how far beyond it is too far, in the constraint's unit."""
    # A limit on a measure of the whole run has no span, so its own size stands in.
    found = {
        f"{name}.{side}": _FAR_BEYOND * (abs(bound) or 1.0)
        for name, constraint in twin.study.constraints.items()
        for side, bound in (("low", constraint.low), ("high", constraint.high))
        if bound is not None
    }
    for limit in aim.limits:
        read = limit.formula.names & twin.sensors.keys()
        noise = max((twin.sensors[n][1] / np.ptp(twin.study.signals[n].range) for n in read), default=0.0)
        found[limit.name] = (_FAR_BEYOND + _OF_NOISE * noise) * limit.span
    return found


@dataclass(frozen=True)
class Outlook:
    """Of one tuning on one model."""

    costs: Array
    """[runs]: the true objective, signed so that less is better."""
    risks: dict[str, float]
    """By constraint: the chance of passing a limit, in its own scope."""
    danger: float
    """The chance of a trip, or of going far beyond a limit."""

    def chance(self) -> float:
        """That one run keeps all the limits."""
        return float(np.prod([1 - risk for risk in self.risks.values()]))

    def excess_risk(self, study: Study) -> float:
        """The largest risk, as a multiple of what its constraint allows."""
        return max((risk / study.constraints[name].risk for name, risk in self.risks.items()), default=0.0)

    def chance_of_excess_risk(self, study: Study) -> float:
        """That a true risk is more than its constraint allows, since the twin's spread may be wrong."""
        allowed = [study.constraints[name].risk for name in self.risks]
        had, needed = np.clip(-ndtri([[*self.risks.values()], allowed]), 1e-9, 1e9)
        return float(1 - np.prod(ndtr(np.log(had / needed) / _SPREAD_ERROR)))

    def prediction(self, study: Study) -> Prediction:
        return Prediction(
            study.objective.sign * float(self.costs.mean()), float(self.costs.std()), self.chance()
        )


def outlooks(twin: TwinSimulation, aim: Aim, simulated: SimulatedRuns) -> list[Outlook]:
    """One for each tuning that was run."""
    study, far = twin.study, tolerances(aim, twin)
    shape = next(iter(simulated.true.values())).shape[:2]
    costs = study.objective.sign * np.broadcast_to(
        objective_values(study, twin.time_s, simulated.true), shape
    )
    risks, dangers = {name: np.zeros(shape[0]) for name in study.constraints}, np.zeros(shape[0])
    for name, margins in step_margins(study, twin.time_s, simulated.true).items():
        constraint, margins = name.rpartition(".")[0], np.broadcast_to(margins, (*shape, margins.shape[-1]))
        least = margins.min(axis=-1, keepdims=True)
        risks[constraint] += _risk(margins if study.constraints[constraint].scope == "each_step" else least)
        dangers += _risk(least + far[name])
    for name in study.outputs:
        if trip := study.signals[name].trip:
            values = simulated.measured[name][..., 1:]
            dangers += _risk(np.minimum(values - trip[0], trip[1] - values).min(axis=-1, keepdims=True))
    costs = np.nan_to_num(costs, nan=1e30, posinf=1e30, neginf=1e30)
    # A member that runs away gives a meaningless cost, and has been counted among the risks.
    low, middle, high = np.quantile(costs, [0.16, 0.5, 0.84], axis=1, keepdims=True)
    reach = _RUN_AWAY * np.minimum(middle - low, high - middle)
    costs = np.clip(costs, middle - reach, middle + reach)
    return [
        Outlook(
            costs[at], {name: min(float(each[at]), 1.0) for name, each in risks.items()}, float(dangers[at])
        )
        for at in range(shape[0])
    ]


def centre_and_spread(margins: Array) -> tuple[Array, Array]:
    """The median of margins [..., runs, steps] over the runs, and their standard deviation below it.

    Only the side towards the limit counts: a controller that sometimes backs far off is no risk.
    """
    centre = np.median(margins, axis=-2)
    below = np.maximum(centre[..., None, :] - margins, 0)
    # A member that runs away is counted where risks are, and says nothing of the others' spread.
    below = np.minimum(below, _RUN_AWAY * np.quantile(below, 0.75, axis=-2, keepdims=True) / ndtri(0.75))
    return centre, np.sqrt(2 * np.mean(below**2, axis=-2))


def _risk(margins: Array) -> Array:
    """[tunings]: the chance of a negative margin at the worst step, from margins [tunings, runs, steps]."""
    margins = np.nan_to_num(margins, nan=-1e30)
    centre, spread = centre_and_spread(margins)
    ran_away = np.mean(margins < np.minimum(centre - _RUN_AWAY * spread, 0)[:, None], axis=1)
    return np.asarray(np.minimum(ndtr(-centre / (spread + 1e-300)) + ran_away, 1).max(axis=-1))
