"""The belief of `bo`: Gaussian processes of the trials' scores, which need no model of the plant."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from labtuner.records import Array
from labtuner.scoring.scores import objective_size
from labtuner.search import placement
from labtuner.search.beliefs.condition_priors import with_conditions
from labtuner.search.beliefs.gaussian_process import Priors
from labtuner.search.beliefs.outcome_model import OutcomeModel, Scaling
from labtuner.search.forecast import Candidate, Forecast
from labtuner.search.observations import COST, Observations, Outcome
from labtuner.search.risk import OUTLIER_SDS, TRIP, Margin, allowed_risk

_PRIORS = Priors(length=0.19, length_spread=0.3)
# What a lab measures in the product varies more smoothly than a loop's performance does, and with fewer of
# the parameters. benchmarks/lab_day/ask_tell.py shows the difference.
_PRIORS_OF_RESULTS = Priors(length=0.4, length_spread=0.6)
# Compression sets in at this share of the median distance from the limit, or from the best feasible cost,
# and no nearer than this many standard deviations of noise.
_KNEE, _NOISE_SDS_UNCOMPRESSED = 0.35, 4


class ScoreBelief:
    """A `Belief`. Each model is fitted when it is first needed. Points are [points, free parameters].

    Passing a limit usually pays, so independent models would promise the gain without the violation. The
    cost's prior mean is therefore linear in the margins, and its process models what they do not explain.
    """

    def __init__(self, seen: Observations) -> None:
        self.seen, self._study = seen, seen.study

    @property
    def kept_limits(self) -> NDArray[np.bool_]:
        return self.seen.scored_feasible

    @cached_property
    def at_trials(self) -> Forecast:
        return self._forecast(self.seen.features_today(self.seen.points), at_trials=True)

    def forecast(self, candidates: Sequence[Candidate]) -> Forecast:
        return self.at(placement.positions(self._study, [each.tuning for each in candidates]))

    def at(self, points: Array) -> Forecast:
        """The objective is NaN while no trial has given one."""
        return self._forecast(self.seen.features_today(points), at_trials=False)

    def to_acquire(self, points: Array) -> Forecast:
        """As `at`, less the doubt about the cost that the waiting trials will remove."""
        return self._forecast(self.seen.features_today(points), at_trials=False, after_waiting=True)

    def in_own_unit(self, limit: str, margin: Array) -> Array:
        """From a margin in the belief's scale."""
        scaling = self._scalings[limit]
        return scaling.backward(margin + scaling.forward(0.0))

    def alone(self, name: str, seen: Observations | None = None) -> OutcomeModel | None:
        """A model of one outcome as it was measured, which leans on no other. None if it never was.

        Other observations get this belief's scale, so that the evidence for their models compares.
        """
        seen = seen or self.seen
        return self._model(name, seen, seen.outcomes[name]) if seen.outcomes[name].count.any() else None

    def centres(self) -> Array:
        """The points [1 or 2, free] to search around: the best within the limits, and the best trade.

        A tuning just past a limit may be a better start than a poor one within it.
        """
        seen, forecast = self.seen, self.at_trials
        spare = [each.spare(0.5) for each in forecast.margins.values()]
        merits = [np.maximum(-np.reshape(spare, (-1, len(seen.trials))), 0).sum(axis=0)]
        if seen.eligible.any():
            # A unit of violation is charged more than the cost that it saves.
            merits.append(
                self._plain_cost(forecast) + (0.5 + 1.6 * self._trade_off.max(initial=0.0)) * merits[0]
            )
        usable = seen.runnable | seen.waiting
        rows = {np.lexsort([forecast.cost, merit, ~usable])[0] for merit in merits}
        return np.asarray(seen.starting_points[sorted(rows)])

    @cached_property
    def _limit_models(self) -> dict[str, OutcomeModel]:
        """A model of each outcome that must stay above 0. One that was never measured has none."""
        return {
            name: self._model(name, self.seen, self._outcomes[name])
            for name in self._scalings
            if name != COST
        }

    @cached_property
    def _cost_model(self) -> OutcomeModel | None:
        return (
            self._model(COST, self.seen, self._outcomes[COST], self._margins @ self._trade_off)
            if COST in self._scalings
            else None
        )

    @cached_property
    def _trade_off(self) -> Array:
        """[limit models]: the cost that goes with a unit of each margin, as far as a regression fits."""
        if COST not in self._scalings:
            return np.zeros(len(self._limit_models))
        rows = self.seen.most_relevant(self._outcomes[COST])
        margins = self._margins[rows] * [name != TRIP for name in self._limit_models]
        costs = self._scalings[COST].forward(self._outcomes[COST].mean[rows])
        slopes = np.linalg.solve(margins.T @ margins + np.eye(margins.shape[1]), margins.T @ costs)
        explained = 1 - np.var(costs - margins @ slopes) / (np.var(costs) or 1.0)
        return np.asarray(slopes * max(explained, 0))

    @cached_property
    def _outcomes(self) -> dict[str, Outcome]:
        names = [COST, *self.seen.limits] + [TRIP] * (not self.seen.completed.all())
        outcomes = {name: self.seen.outcomes[name] for name in names}
        if (cost := outcomes[COST]).count.any():
            # Left without a cost, the surroundings of a trip would stay uncertain, and so attractive.
            worst = np.where(cost.count > 0, cost.mean, np.nanmax(cost.mean))
            outcomes[COST] = Outcome(worst, np.maximum(cost.count, ~self.seen.completed), cost.variance)
        return outcomes

    @cached_property
    def _scalings(self) -> dict[str, Scaling]:
        return {name: self._scaling(name) for name, each in self._outcomes.items() if each.count.any()}

    def _scaling(self, name: str) -> Scaling:
        seen, outcome = self.seen, self._outcomes[name]
        values = outcome.mean[seen.most_relevant(outcome)]
        origin, extra_spread = 0.0, float(values.mean())
        if name == COST:
            best = seen.best_measured()
            origin = float(values.min() if best is None else outcome.mean[best])
            extra_spread = 0.0 if np.ptp(values) else objective_size(self._study)
        # Compression within the reach of noise would make it look smaller than it is at the limit.
        noise = max(seen.sensor_scatter.get(name, 0.0), float(np.sqrt(outcome.variance.mean())))
        typical = float(np.median(np.abs(values - origin)))
        knee = max((_KNEE if seen.exact or noise else 1.0) * typical, _NOISE_SDS_UNCOMPRESSED * noise)
        if name == COST and seen.conditions_modelled:
            # In other conditions the best is at another level, so only what is far from all the rest is
            # compressed. A result has a range, and cannot run away as an unstable loop does.
            knee = 0.0 if self._is_result(COST) else max(knee, OUTLIER_SDS * typical)
        return Scaling.of(values, origin, knee if name != TRIP and len(values) > 2 else 0.0, extra_spread)

    @cached_property
    def _margins(self) -> Array:
        """[tunings, limit models]: as measured, else as modelled."""
        margins = np.zeros((len(self.seen.trials), len(self._limit_models)))
        for column, (name, model) in enumerate(self._limit_models.items()):
            margins[:, column] = model.scaling.forward(self._outcomes[name].mean)
            if (missing := np.isnan(margins[:, column])).any():
                margins[missing, column] = model.predict(self.seen.features[missing])[0]
        return margins

    def _model(
        self, name: str, seen: Observations, outcome: Outcome, prior_mean: Array | float = 0.0
    ) -> OutcomeModel:
        priors = with_conditions(_PRIORS_OF_RESULTS if self._is_result(name) else _PRIORS, seen)
        priors = replace(priors, noise=0.0) if name == TRIP or seen.exact else priors
        rows, scatter = seen.most_relevant(outcome), seen.sensor_scatter.get(name, 0.0)
        return OutcomeModel(outcome, seen.features, rows, self._scalings[name], priors, prior_mean, scatter)

    def _is_result(self, name: str) -> bool:
        study = self._study
        formula = study.objective if name == COST else study.constraints.get(name.rpartition(".")[0])
        return formula is not None and not formula.formula.names.isdisjoint(study.results)

    def _plain_cost(self, forecast: Forecast) -> Array:
        return self._scalings[COST].forward(self._study.objective.sign * forecast.objective)

    def _forecast(self, features: Array, at_trials: bool, after_waiting: bool = False) -> Forecast:
        """The cost is that given that the margins are wide enough, since no other gain is of use."""
        study, zero = self._study, np.zeros(len(features))
        plain, sd = self._cost_model.predict(features) if self._cost_model else (zero, zero + 1)

        def left(name: str, model: OutcomeModel | None, doubt: Array) -> Array:
            pending = self.seen.waiting & (self._outcomes[name].count == 0) & after_waiting
            return (
                model.doubt_after(self.seen.features[pending], features) if model and pending.any() else doubt
            )

        cost, variance, plain_variance, margins = plain, left(COST, self._cost_model, sd) ** 2, sd**2, {}
        for (name, model), slope in zip(self._limit_models.items(), self._trade_off, strict=True):
            mean, doubt = model.predict(features)
            scatter = zero + model.noise_sd * (np.sqrt(model.relative_noise) if at_trials else 1.0)
            runs = self._outcomes[name].count.sum()
            margin = Margin(
                mean - model.scaling.forward(0.0), doubt, scatter, allowed_risk(study, name), runs
            )
            rise, narrowing = _truncated(margin.spare(0.5) / doubt)
            cost = cost + slope * (mean + doubt * rise)
            variance = variance + (slope * left(name, model, doubt)) ** 2 * narrowing
            plain, plain_variance = plain + slope * mean, plain_variance + (slope * doubt) ** 2
            margins[name] = margin
        if self._cost_model is None:
            return Forecast(zero + np.nan, zero + np.nan, cost, np.sqrt(variance), margins)
        unscaled, sd = self._cost_model.scaling.backward, np.sqrt(plain_variance)
        objective_sd = (unscaled(plain + sd) - unscaled(plain - sd)) / 2
        return Forecast(
            study.objective.sign * unscaled(plain), objective_sd, cost, np.sqrt(variance), margins
        )


def _truncated(z_score: Array) -> tuple[Array, Array]:
    """The mean and variance of a standard normal variable, given that it is above -`z_score`."""
    # Beyond these the answer no longer changes, and the terms would overflow.
    z_score = np.clip(z_score, -1e3, 30)
    mean = np.exp(-(z_score**2) / 2 - log_ndtr(z_score)) / np.sqrt(2 * np.pi)
    return mean, np.clip(1 - mean * (mean + z_score), 0, 1)
