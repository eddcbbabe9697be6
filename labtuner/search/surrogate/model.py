"""What the trials say of any tuning: its objective, its chance of keeping the limits, and which is best."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtri

from labtuner.records import Array, Prediction, Recommendation, Tuning
from labtuner.scoring.scores import limit_names
from labtuner.search import cube, placement
from labtuner.search.observations import NO_TRIP, Observations, Outcome
from labtuner.search.repeatability import COST
from labtuner.search.surrogate.gaussian_process import GaussianProcess, Priors
from labtuner.search.surrogate.outcome_model import OutcomeModel, Scaling, moments

# The constants here were chosen on the development problems named in docs/maintainers/benchmarks/search.md.
# Exact regression takes cubic time, so a long campaign is modelled by the tunings nearest its best one,
# and by its latest.
_MOST_MODELLED = 200
_LATEST = 20
# Where compression sets in, in median distances from the limit, or from the best feasible cost.
_MARGIN_KNEE = 0.3
_COST_KNEE = 0.4
# Compression sets in no nearer than this many standard deviations of noise, and needs this many values.
_NOISE_SDS_UNCOMPRESSED = 4
_FEWEST_TO_COMPRESS = 3
# With few trials, the cost is taken to vary by at least this share of the best one.
LEAST_COST_SPREAD = 0.1
_PRIORS = Priors(length=0.19, length_spread=0.3)
# The ridge penalty in the regression of the cost on the margins.
_RIDGE = 1.0
# That regression, the trade-off, is weighted from 0 to 1 between these numbers of parameters, and between
# these shares of the cost's variance that it explains. With few parameters the models need no such help.
_PARAMETERS = (3, 8)
_EXPLAINED = (0.65, 0.85)


@dataclass(frozen=True)
class ModelSettings:
    """The choices in which `paper` differs from `bo`."""

    priors: Priors = _PRIORS
    least_gain: float = 0.15
    """In standard deviations of the cost. Without it, trials go to tiny steps that are sure to gain."""
    as_in_paper: bool = False
    """Independent models of the plain cost and of each constraint's share of runs, always with noise."""


@dataclass(frozen=True)
class Posterior:
    """The posterior at some points. Each array is [points]; costs are in the model's own scale."""

    cost: Array
    cost_variance: Array
    log_feasible: Array
    """The log probability that the typical run keeps every limit and does not trip."""
    log_run_keeps: dict[str, Array]
    """By constraint, and for trips: the log probability for one new run, noise included."""
    log_safe: Array
    """The log probability that every margin is wide enough for the noise, at the allowed risk."""
    safe_cost: Array
    """The expected cost, given that the margins are that wide."""
    safe_cost_variance: Array
    shortfall: Array
    """How far the expected margins fall short of that width, in the models' scales."""


class Surrogate:
    """The models of the cost and of each limit, each fitted when it is first needed.

    Points are [points, free parameters], in the unit cube.

    Passing a limit usually pays, so independent models would promise the gain without the violation. The
    cost's prior mean is therefore linear in the margins, and its process models what they do not explain.
    """

    def __init__(self, observations: Observations, settings: ModelSettings | None = None) -> None:
        self.observations, self.settings, self._study = (
            observations,
            settings or ModelSettings(),
            observations.study,
        )
        self._features = cube.features(self._study.space, observations.points)

    @cached_property
    def limit_models(self) -> dict[str, OutcomeModel]:
        """A model of each outcome that must stay above 0. One that was never measured has none."""
        no_prior = np.zeros(len(self._features))
        return {name: self._model(name, no_prior) for name in self._scalings if name != COST}

    @cached_property
    def cost_model(self) -> OutcomeModel | None:
        """None while no trial has an objective."""
        return self._model(COST, self._margins @ self.trade_off) if COST in self._scalings else None

    @cached_property
    def trade_off(self) -> Array:
        """[limit models]: the cost that goes with a unit of each margin, by ridge regression."""
        if COST not in self._scalings or self.settings.as_in_paper:
            return np.zeros(len(self.limit_models))
        rows = self._rows(COST)
        margins = self._margins[rows] * [name != NO_TRIP for name in self.limit_models]
        costs = self._scalings[COST].forward(self._outcomes[COST].mean[rows])
        slopes = np.linalg.solve(margins.T @ margins + _RIDGE * np.eye(margins.shape[1]), margins.T @ costs)
        explained = 1 - np.var(costs - margins @ slopes) / (np.var(costs) or 1.0)
        weight = np.interp(len(self._study.space.free), _PARAMETERS, (0, 1))
        return np.asarray(slopes * weight * np.interp(explained, _EXPLAINED, (0, 1)))

    @property
    def models(self) -> dict[str, OutcomeModel]:
        """By outcome: those of the limits, and that of the cost if there is one."""
        return self.limit_models | ({COST: self.cost_model} if self.cost_model else {})

    def posterior_at(
        self, points: Array, processes: Mapping[str, GaussianProcess] | None = None
    ) -> Posterior:
        """The posterior at these points, from the `processes` of `models` or any that stand in for them."""
        return self._posterior(cube.features(self._study.space, points), False, processes)

    def predict(self, points: Array) -> list[Prediction]:
        """A prediction for each point. Raises LookupError while no trial has an objective."""
        return self._predictions(self.posterior_at(points))

    def predict_tunings(self, tunings: Sequence[Tuning]) -> list[Prediction]:
        return self.predict(placement.positions(self._study, tunings))

    @cached_property
    def at_trials(self) -> Posterior:
        """The posterior at each row of the observations."""
        return self._posterior(self._features, at_trials=True)

    @cached_property
    def incumbent(self) -> int | None:
        """The row of the best posterior mean, among tunings likely feasible and within each risk."""
        likely = self.observations.eligible
        if self.observations.exact or not likely.any():
            return self.observations.best_measured()
        posterior = self.at_trials
        likely &= posterior.log_feasible >= np.log1p(-self._study.search.beta)
        for name, constraint in () if self.settings.as_in_paper else self._study.constraints.items():
            likely &= posterior.log_run_keeps[name] >= np.log1p(-constraint.risk)
        return int(np.argmin(np.where(likely, posterior.cost, np.inf))) if likely.any() else None

    def recommendation(self) -> Recommendation | None:
        """The incumbent's trial, or None. Without noise it is the best measured, and nothing is fitted."""
        if self.observations.exact or self.incumbent is None:
            return self.observations.certain_recommendation()
        prediction = self._predictions(self.at_trials)[self.incumbent]
        return Recommendation(self.observations.trial_number(self.incumbent), prediction)

    @cached_property
    def _outcomes(self) -> dict[str, Outcome]:
        outcomes = dict(self.observations.outcomes)
        cost, tripped = outcomes[COST], outcomes.pop(NO_TRIP).mean < 1
        for name in limit_names(self._study):
            # Touched exactly and never passed: a saturation, such as a valve's. No noise can cross it.
            if np.nanmin(outcomes[name].mean, initial=np.inf) == 0:
                del outcomes[name]
        if self.settings.as_in_paper:
            shares = self.observations.chances
            outcomes = {COST: cost, **{f"{name}.share": each for name, each in shares.items()}}
        elif cost.count.any():
            # Left without a cost, the surroundings of a trip would stay uncertain, and so attractive.
            worst = np.where(cost.count > 0, cost.mean, np.nanmax(cost.mean))
            outcomes[COST] = Outcome(worst, np.maximum(cost.count, 1), cost.variance)
        if tripped.any() and not (self.settings.as_in_paper and self._study.constraints):
            outcomes[NO_TRIP] = Outcome.of([[-1.0 if each else 1.0] for each in tripped])
        return outcomes

    @cached_property
    def _scalings(self) -> dict[str, Scaling]:
        return {name: self._scaling(name) for name, each in self._outcomes.items() if each.count.any()}

    def _scaling(self, name: str) -> Scaling:
        seen, outcome = self.observations, self._outcomes[name]
        values = outcome.mean[self._rows(name)]
        origin, knee, extra_spread = 0.0, _MARGIN_KNEE, float(values.mean())
        if name == COST:
            best = seen.best_measured()
            origin = float(values.min() if best is None else outcome.mean[best])
            knee, extra_spread = _COST_KNEE, LEAST_COST_SPREAD * origin / len(values)
        if self.settings.as_in_paper or name == NO_TRIP or len(values) < _FEWEST_TO_COMPRESS:
            return Scaling.of(values, origin, 0.0, extra_spread)
        # Compression within the reach of noise would make it look smaller than it is at the limit.
        noise = max(seen.sensor_scatter.get(name, 0.0), float(np.sqrt(outcome.variance.mean())))
        typical = float(np.median(np.abs(values - origin)))
        knee = knee if seen.exact or noise else max(knee, 1.0)
        return Scaling.of(values, origin, max(knee * typical, _NOISE_SDS_UNCOMPRESSED * noise), extra_spread)

    @cached_property
    def _margins(self) -> Array:
        """[tunings, limit models]: as measured, else as modelled."""
        margins = np.zeros((len(self._features), len(self.limit_models)))
        for column, (name, model) in enumerate(self.limit_models.items()):
            margins[:, column] = model.scaling.forward(self._outcomes[name].mean)
            if (missing := np.isnan(margins[:, column])).any():
                margins[missing, column] = moments(model.process, self._features[missing])[0]
        return margins

    def _model(self, name: str, prior_mean: Array) -> OutcomeModel:
        seen, settings = self.observations, self.settings
        priors = settings.priors
        if name == NO_TRIP or (seen.exact and not settings.as_in_paper):
            priors = replace(priors, noise=0.0)
        scatter = 0.0 if settings.as_in_paper else seen.sensor_scatter.get(name, 0.0)
        outcome, scaling = self._outcomes[name], self._scalings[name]
        return OutcomeModel(outcome, self._features, self._rows(name), scaling, priors, prior_mean, scatter)

    def _rows(self, name: str) -> NDArray[np.intp]:
        order = self._by_relevance
        return order[self._outcomes[name].count[order] > 0][:_MOST_MODELLED]

    @cached_property
    def _by_relevance(self) -> NDArray[np.intp]:
        best = self.observations.best_measured()
        distances = np.linalg.norm(self._features - self._features[-1 if best is None else best], axis=1)
        # The latest tunings always count, or a search far from the best would never learn from them.
        distances[-_LATEST:] = 0
        return np.argsort(distances, kind="stable")

    def _posterior(
        self, features: Array, at_trials: bool, processes: Mapping[str, GaussianProcess] | None = None
    ) -> Posterior:
        processes = processes or {name: model.process for name, model in self.models.items()}
        zero = np.zeros(len(features))
        cost, cost_variance = moments(processes[COST], features) if COST in processes else (zero, zero + 1)
        safe_cost, safe_cost_variance = cost, cost_variance
        log_feasible = log_safe = shortfall = zero
        log_run_keeps = dict.fromkeys(self._study.constraints, zero)
        for (name, model), slope in zip(self.limit_models.items(), self.trade_off, strict=True):
            mean, variance = moments(processes[name], features)
            margin, sd = mean - model.scaling.forward(0.0), np.sqrt(variance)
            noise = model.process.noise_variance * (model.relative_noise if at_trials else 1.0)
            constraint = name.partition(".")[0]
            log_feasible = log_feasible + log_ndtr(margin / sd)
            keeps = log_ndtr(margin / np.sqrt(variance + noise))
            log_run_keeps[constraint] = log_run_keeps.get(constraint, zero) + keeps
            cost, cost_variance = cost + slope * mean, cost_variance + slope**2 * variance

            if name != NO_TRIP and not self.settings.as_in_paper:
                margin = margin + ndtri(min(self._study.constraints[constraint].risk, 0.5)) * np.sqrt(noise)
            log_safe, shortfall = log_safe + log_ndtr(margin / sd), shortfall + np.maximum(-margin, 0)
            rise, narrowing = _truncated(margin / sd)
            safe_cost = safe_cost + slope * (mean + sd * rise)
            safe_cost_variance = safe_cost_variance + slope**2 * variance * narrowing
        return Posterior(
            cost,
            cost_variance,
            log_feasible,
            log_run_keeps,
            log_safe,
            safe_cost,
            safe_cost_variance,
            shortfall,
        )

    def _predictions(self, posterior: Posterior) -> list[Prediction]:
        if self.cost_model is None:
            raise LookupError("no trial has given an objective yet")
        unscaled, sd = self.cost_model.scaling.backward, np.sqrt(posterior.cost_variance)
        objectives = self._study.objective.sign * unscaled(posterior.cost)
        sds = (unscaled(posterior.cost + sd) - unscaled(posterior.cost - sd)) / 2
        log_chances = sum(posterior.log_run_keeps.values(), np.zeros_like(sd))
        chances = np.exp(posterior.log_feasible if self.settings.as_in_paper else log_chances)
        return [Prediction(*each) for each in np.column_stack([objectives, sds, chances]).tolist()]


def _truncated(z_score: Array) -> tuple[Array, Array]:
    """The mean and variance of a standard normal variable, given that it is above -`z_score`."""
    # Beyond these the answer no longer changes, and the terms would overflow.
    z_score = np.clip(z_score, -1e3, 30)
    mean = np.exp(-(z_score**2) / 2 - log_ndtr(z_score)) / np.sqrt(2 * np.pi)
    return mean, np.clip(1 - mean * (mean + z_score), 0, 1)
