"""What the trials say of any tuning: its objective, its chance of keeping the limits, and which is best.

observations = observe(evidence)
surrogate = Surrogate(observations, prior)       # `prior` is optional, at observations.tunings
surrogate.recommendation()
surrogate.predict(points, prior_at_points)
acquisition.choose_among(surrogate, points, prior_at_points)
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from labtuner.records import Array, Prediction, Recommendation, Tuning
from labtuner.strategies import cube
from labtuner.strategies.gaussian_process import Assumptions
from labtuner.strategies.observations import NO_TRIP, Observations, Outcome
from labtuner.strategies.outcome_model import OutcomeModel
from labtuner.strategies.repeatability import COST

# Exact regression takes cubic time, so a long campaign is modelled by the tunings nearest its best one.
_MOST_MODELLED = 200


@dataclass(frozen=True)
class Prior:
    """What another model expects of some tunings, as arrays [tunings]. NaN means that it cannot say.

    The objective is in the study's sign and unit. Margins go by limit (`temperature.high`); a limit that
    is left out has no prior. A standard deviation is doubt about that one tuning, on top of what is learnt.
    """

    objective: Array | None = None
    margins: Mapping[str, Array] = field(default_factory=dict)
    objective_sd: Array | None = None
    margin_sds: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Style:
    assumptions: Assumptions = field(default_factory=Assumptions)
    compress: bool = True
    """Whether costs far above the best, and margins far from 0, are compressed like a logarithm."""
    as_in_paper: bool = False
    """Model each constraint's share of runs instead of margins and trips, and always learn the noise."""


@dataclass(frozen=True)
class Belief:
    """The posterior at some points. Each array is [points]; the cost is in the model's own scale."""

    cost: Array
    cost_variance: Array
    log_feasible: Array
    """The log probability that the typical run keeps every limit and does not trip."""
    log_run_keeps: dict[str, Array]
    """By constraint, and for trips: the log probability for one new run, noise included."""

    @property
    def log_run_feasible(self) -> Array:
        return sum(self.log_run_keeps.values(), np.zeros_like(self.cost))


class Surrogate:
    """Models are fitted when first needed. Points are [points, free parameters], in the unit cube."""

    def __init__(
        self, observations: Observations, prior: Prior | None = None, style: Style | None = None
    ) -> None:
        self.observations, self._prior, self._style = observations, prior, style or Style()
        self._study = observations.study

    @cached_property
    def models(self) -> dict[str, OutcomeModel]:
        """For `COST` and for what must stay above 0. An outcome that was never measured has no model."""
        seen, style = self.observations, self._style
        features = cube.features(self._study.space, seen.points)
        learnt = style.as_in_paper or not seen.exact
        assumptions = style.assumptions if learnt else replace(style.assumptions, noise=0.0)
        order = self._by_relevance(features)
        return {
            name: OutcomeModel(
                outcome,
                features,
                order[outcome.count[order] > 0][:_MOST_MODELLED],
                replace(assumptions, noise=0.0) if name == NO_TRIP else assumptions,
                is_margin=name != COST,
                compress=style.compress and name != NO_TRIP,
                prior=self._prior_of(name, self._prior),
                sensor_scatter=0.0 if style.as_in_paper else seen.sensor_scatter.get(name, 0.0),
            )
            for name, outcome in self._outcomes.items()
            if outcome.count.any()
        }

    def believe(self, points: Array, prior: Prior | None = None) -> Belief:
        return self._believe(points, prior, at_trials=False)

    def predict(self, points: Array, prior: Prior | None = None) -> list[Prediction]:
        """Raises LookupError while no trial has an objective."""
        return self._predictions(self.believe(points, prior))

    def predict_tunings(self, tunings: Sequence[Tuning], prior: Prior | None = None) -> list[Prediction]:
        return self.predict(self._study.space.to_unit(tunings), prior)

    @cached_property
    def at_trials(self) -> Belief:
        return self._believe(self.observations.points, self._prior, at_trials=True)

    @cached_property
    def likely_feasible(self) -> NDArray[np.bool_]:
        """[tunings]: eligible, feasible with probability 1 - beta, and within each constraint's risk."""
        likely = self.observations.eligible
        if self.observations.exact or not likely.any():
            return likely
        belief = self.at_trials
        likely &= belief.log_feasible >= np.log1p(-self._study.search.beta)
        for name, constraint in self._study.constraints.items():
            if not self._style.as_in_paper:
                likely &= belief.log_run_keeps[name] >= np.log1p(-constraint.risk)
        return likely

    @cached_property
    def incumbent(self) -> int | None:
        """The row of the tuning with the best posterior mean among those likely feasible."""
        if self.observations.exact:
            return self.observations.best_measured()
        rows = np.flatnonzero(self.likely_feasible)
        return int(rows[np.argmin(self.at_trials.cost[rows])]) if len(rows) else None

    def recommendation(self) -> Recommendation | None:
        """Without noise the posterior at a trial is its measurement, and no model has to be fitted."""
        seen, row = self.observations, self.incumbent
        if row is None:
            return None
        if seen.exact:
            prediction = Prediction(
                self._study.objective.sign * float(seen.outcomes[COST].mean[row]), 0.0, 1.0
            )
        else:
            prediction = self._predictions(self.at_trials)[row]
        return Recommendation(seen.trial_number(row), prediction)

    @cached_property
    def _outcomes(self) -> dict[str, Outcome]:
        outcomes = dict(self.observations.outcomes)
        cost, no_trip = outcomes[COST], outcomes.pop(NO_TRIP)
        tripped = no_trip.mean < 1
        if self._style.as_in_paper:
            outcomes = {
                COST: cost,
                **{f"{name}.share": each for name, each in self.observations.chances.items()},
            }
        if tripped.any() and not (self._style.as_in_paper and self._study.constraints):
            outcomes[NO_TRIP] = Outcome(
                np.where(tripped, -1.0, 1.0), np.ones(len(tripped)), np.zeros(len(tripped))
            )
        if cost.count.any() and self._prior is None and not self._style.as_in_paper:
            # Left without a cost, the surroundings of a trip would stay uncertain, and so attractive.
            worst = np.where(cost.count > 0, cost.mean, np.nanmax(cost.mean))
            outcomes[COST] = Outcome(worst, np.maximum(cost.count, 1), cost.variance)
        return outcomes

    def _by_relevance(self, features: Array) -> NDArray[np.intp]:
        if not len(features):
            return np.arange(0)
        best = self.observations.best_measured()
        distances = np.linalg.norm(features - features[-1 if best is None else best], axis=1)
        # The latest tunings always count, or a search far from the best would never learn from them.
        distances[-20:] = 0
        return np.argsort(distances, kind="stable")

    def _prior_of(self, name: str, prior: Prior | None) -> Array | None:
        if prior is None:
            return None
        if name == COST:
            mean = None if prior.objective is None else self._study.objective.sign * prior.objective
            sd = prior.objective_sd
        else:
            mean, sd = prior.margins.get(name), prior.margin_sds.get(name)
        return None if mean is None else np.column_stack([mean, np.zeros(len(mean)) if sd is None else sd])

    def _believe(self, points: Array, prior: Prior | None, at_trials: bool) -> Belief:
        features = cube.features(self._study.space, points)
        cost, cost_variance = np.zeros(len(points)), np.ones(len(points))
        log_feasible = np.zeros(len(points))
        log_run_keeps = {name: np.zeros(len(points)) for name in self._study.constraints}
        for name, model in self.models.items():
            mean, variance = model.predict(features, self._prior_of(name, prior))
            if name == COST:
                cost, cost_variance = mean, variance
                continue
            room = mean - model.scaling.forward(0.0)
            noise = model.process.noise_variance * (model.relative_noise if at_trials else 1.0)
            log_feasible += log_ndtr(room / np.sqrt(variance))
            constraint = name.partition(".")[0]
            keeps = log_ndtr(room / np.sqrt(variance + noise))
            log_run_keeps[constraint] = log_run_keeps.get(constraint, 0.0) + keeps
        return Belief(cost, cost_variance, log_feasible, log_run_keeps)

    def _predictions(self, belief: Belief) -> list[Prediction]:
        if COST not in self.models:
            raise LookupError("no trial has given an objective yet")
        unscaled, sd = self.models[COST].scaling.backward, np.sqrt(belief.cost_variance)
        objectives = self._study.objective.sign * unscaled(belief.cost)
        sds = (unscaled(belief.cost + sd) - unscaled(belief.cost - sd)) / 2
        chances = np.exp(belief.log_feasible if self._style.as_in_paper else belief.log_run_feasible)
        return [Prediction(*map(float, each)) for each in zip(objectives, sds, chances, strict=True)]
