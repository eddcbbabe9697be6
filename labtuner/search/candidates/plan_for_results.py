"""What a plan is worth where the study reads the lab's results, which are functions of the whole run.

The controller's solver knows only formulae of single samples. So it is given slopes: of the cost, and of each
limit. Each gives a step, and the best mixture of those steps is found on the results' own models.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from labtuner.controllers.mpc.learnt.aim import Aim
from labtuner.controllers.mpc.learnt.controller import scheduled
from labtuner.controllers.mpc.learnt.optimiser import CostAndLimits, Optimiser
from labtuner.records import Array, Trial
from labtuner.scoring.scores import limit_size
from labtuner.search.risk import DIVERGED
from labtuner.strategy import Evidence
from labtuner.study.expression import TIME, Expression
from labtuner.twin.results.columns import LabColumns
from labtuner.twin.results.model import whole_trace
from labtuner.twin.results.posterior import MEMBERS

# Slopes are taken over this share of a range.
_DIFFERENCE = 1e-3
# The lengths of step that are tried, and for each limit the weights of its slope beside the cost's.
_LENGTHS, _WEIGHTS = 0.5 ** np.arange(6), (0.5, 1.0, 2.0)
_MIXTURES = np.linspace(0, 1, 4, endpoint=False)[1:]
# A plan stays this many standard deviations of the model's doubt inside a limit: four times in five.
_DOUBT_SDS = 0.8


class ResultsAim:
    """The cost is that of a few members, drawn anew for each plan (Thompson sampling). Limits heed all."""

    def __init__(self, evidence: Evidence, aim: Aim, lab: LabColumns, random: np.random.Generator) -> None:
        self._study = study = evidence.study
        self._aim, self._context = aim, lab.context
        read = aim.formula.names.union(*(limit.formula.names for limit in aim.run_limits))
        signals = [*aim.outputs, *study.inputs]
        self._models = {name: lab.model(name, signals) for name in sorted(read & study.results.keys())}
        # The more of the budget is used, the more members are averaged, and the less the plan explores.
        used = sum(trial.origin not in ("imported", "validation") for trial in evidence.all_run)
        # Squared, as a campaign that settles early misses the inputs whose effect is slight.
        self._settled = min((used + 2) / study.search.budget, 1) ** 2
        count = round(MEMBERS**self._settled)
        self._drawn = np.zeros(MEMBERS)
        self._drawn[random.choice(MEMBERS, count, replace=False)] = 1 / count
        self._scatters = {
            name: np.hypot(model.scatter, study.results[name].noise or 0.0)
            for name, model in self._models.items()
        }
        # A limit on a result that has never been told would only draw every plan the same random way.
        unknown = {name for name, model in self._models.items() if not model.batches}
        self._limits = [limit for limit in aim.run_limits if not limit.formula.names & unknown]
        self._sizes = np.array([limit_size(study, limit.name) or 1.0 for limit in self._limits])
        self._backoffs = np.zeros(len(self._limits))

    def back_off(self, shortfalls: Mapping[str, float]) -> None:
        """Later plans stay further inside each limit, by what the twin's runs of this plan fell short."""
        self._backoffs += np.clip([shortfalls.get(each.name, 0.0) for each in self._limits], 0, self._sizes)

    def most_promising(self, trials: Sequence[Trial]) -> Trial | None:
        """The best of those with whole traces, judged as a plan is. They need not have their results."""
        study, names = self._study, [*self._aim.outputs, *self._aim.aliases, *self._study.inputs]
        traces = [(trial, whole_trace(study, trial)) for trial in trials]
        whole = [(trial, trace) for trial, trace in traces if trace and trace.columns.keys() >= {*names}]
        if not whole:
            return None
        time_s = self._aim.time_s
        columns = {
            name: np.array([np.interp(time_s + t.time_s[0], t.time_s, t.columns[name]) for _, t in whole])
            for name in names
        }
        return whole[_best(self._outcomes(scheduled(study, self._aim) | columns))][0]

    def improved(self, optimiser: Optimiser, plan: Array, problem: CostAndLimits) -> Array:
        """One step from a plan [moves + 1, v]."""
        values = {**problem.known, **optimiser.columns(plan)}
        slopes = np.array([optimiser.by_variable(each) for each in self._slopes(values)])
        # As for any aim, the signals' whole ranges are worth about 1 at each move.
        worths = np.abs(slopes).sum(axis=1) @ optimiser.spans + 1e-300
        cost, *limits = slopes * self._aim.moves / worths[:, None, None]
        tried = [0 * cost, cost, *(cost + w * each for each in limits for w in _WEIGHTS), *limits]
        count, problem = len(tried), replace(problem, slopes=np.array(tried))
        start, calm = optimiser.transition.start(), np.zeros((count, optimiser.model.outputs))
        ends = optimiser.improve(np.tile(plan, (count, 1, 1)), np.tile(start, (count, 1)), calm, problem)[0]
        ends = np.where(np.isfinite(ends).all(axis=(1, 2), keepdims=True), ends, plan)
        # Without a slope, the step only mends the plan's dynamics and limits. Any mixture does that too.
        mended, ends = ends[0], ends[1:]
        between = [a + share * (b - a) for a, b in pairwise(ends) for share in _MIXTURES]
        plans = np.array([mended, *(mended + a * (b - mended) for b in (*ends, *between) for a in _LENGTHS)])
        outcomes = self._outcomes({**problem.known, **optimiser.columns(plans)})
        return np.asarray(plans[_best(outcomes)])

    def _outcomes(self, columns: Mapping[str, Array]) -> Array:
        """[1 + limits, ...]: the cost, and by what share of its size each limit is passed, with back-off."""
        values = self._by_member(columns)
        found = [_signed(self._aim.formula, self._aim.sign, values) @ self._drawn]
        for limit, size, backoff in zip(self._limits, self._sizes, self._backoffs, strict=True):
            signed, variance = _signed(limit.formula, limit.sign, values), np.zeros(1)
            for name, sd in self._scatters.items():
                moved = _signed(limit.formula, limit.sign, values | {name: values[name] + sd})
                variance = variance + np.median(moved - signed, axis=-1) ** 2
            for_risk = -ndtri(min(self._study.constraints[limit.constraint].risk, 0.5)) * np.sqrt(variance)
            for_doubt = _DOUBT_SDS * self._settled * signed.std(axis=-1)
            excess = signed.mean(axis=-1) - limit.sign * limit.bound
            found.append((excess + for_risk + for_doubt + backoff) / size)
        return np.array(found)

    def _by_member(self, columns: Mapping[str, Array]) -> dict[str, Array]:
        """Signals [..., 1, moves + 1] and results [..., members, 1]."""
        values = {name: np.atleast_1d(each)[..., None, :] for name, each in columns.items()}
        results = {n: model.values(self._aim.time_s, columns)[..., None] for n, model in self._models.items()}
        return {
            TIME: self._aim.time_s,
            **{n: np.array(v) for n, v in self._context.items()},
            **values,
            **results,
        }

    def _slopes(self, columns: Mapping[str, Array]) -> list[dict[str, Array]]:
        """Of the cost and of each limit's formula, by each signal [moves + 1] of one plan."""
        aim, study, values = self._aim, self._study, self._by_member(columns)
        means = values | {name: values[name].mean(axis=-2, keepdims=True) for name in self._models}
        found = []
        for formula, sign, weights in [
            (aim.formula, aim.sign, self._drawn),
            *((limit.formula, limit.sign, np.full(MEMBERS, 1 / MEMBERS)) for limit in self._limits),
        ]:
            slopes: dict[str, Array] = {}
            for name in sorted(formula.names & {*study.outputs, *study.inputs, *self._models}):
                change = _DIFFERENCE * np.ptp(study.quantities[name].range)
                at, steps = (values, 1.0) if name in self._models else (means, np.eye(aim.moves + 1)[:, None])
                above, below = (
                    _signed(formula, sign, at | {name: at[name] + way * change * steps}) for way in (1, -1)
                )
                slope = (above - below) / (2 * change)
                if name in self._models:
                    parts = self._models[name].slopes(aim.time_s, columns, weights * slope)
                else:
                    parts = {name: slope[:, 0]}
                slopes |= {each: slopes.get(each, 0.0) + part for each, part in parts.items()}
            found.append(slopes)
        return found


def _signed(formula: Expression, sign: float, values: Mapping[str, Array]) -> Array:
    """[..., members]: the formula times `sign`, at the sample where that is highest.

    A member that gives no number, as in a ratio to a yield of 0, counts as the worst of the others.
    """
    highest = np.max(sign * formula.evaluate(values), axis=-1) + np.zeros(MEMBERS)
    known = np.isfinite(highest)
    worst = np.max(highest, axis=-1, where=known, initial=-np.inf, keepdims=True)
    return np.where(known, highest, np.nan_to_num(worst, neginf=DIVERGED))


def _best(outcomes: Array) -> int:
    """Of runs' outcomes [1 + limits, runs]: the least cost within the limits, or else the nearest to them."""
    return int(np.lexsort([outcomes[0], np.maximum(outcomes[1:], 0).sum(axis=0)])[0])
