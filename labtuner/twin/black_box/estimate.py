"""The black box as an `Estimate`: its steps are Levenberg-Marquardt's, for it is far from linear."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from labtuner.controllers.mpc.learnt.dynamics import linearise
from labtuner.controllers.mpc.learnt.model import Model
from labtuner.records import Array
from labtuner.twin.black_box import priors, steps
from labtuner.twin.black_box.plants import Plants
from labtuner.twin.estimation.dependence import Dependence
from labtuner.twin.estimation.estimate import Assumed, Estimate, Logged, Members, Prior
from labtuner.twin.estimation.fitting import Fit
from labtuner.twin.estimation.kalman import Path
from labtuner.twin.estimation.learning import mean_of_known
from labtuner.twin.runs import PriorKnowledge

# A plant is at rest if its scaled rates are about this small. Without this prior, the real board of
# benchmarks/twin_tclab.py is predicted several times worse.
_AT_REST = 0.01
_FIRST_DAMPING = 1e-4


@dataclass(frozen=True)
class BlackBox(Estimate):
    shape: Model
    """Its own coefficients and noise are not used."""
    known: PriorKnowledge
    damping: float = _FIRST_DAMPING
    steps_taken: int = 0

    @classmethod
    def of(cls, model: Model, weight_sd: Array, known: PriorKnowledge, effects: Array | None = None) -> Self:
        """`weight_sd` [states, features] is the prior's standard deviation for each weight."""
        sd = np.ones(model.size)
        model.parts(sd).before[:] = np.where(np.isnan(known.resting), 2.0, 0.05)
        model.parts(sd).weights[:] = weight_sd
        effects = np.zeros(effects_shape(model, known)) if effects is None else effects
        sd = np.r_[sd, priors.effect_sd(model, known, effects, 1.0 * (effects != 0)).ravel()]
        return cls(
            np.r_[model.coefficients, effects.ravel()], sd, np.concatenate(model.noise[:3]), model, known
        )

    @cached_property
    def model(self) -> Model:
        """Under conditions of 0."""
        return replace(self.shape, coefficients=self.dependence.own(self.coefficients), noise=self.noise)

    def model_at(self, conditions: Array) -> Model:
        return replace(self.model, coefficients=self.dependence.at(self.coefficients, conditions))

    @cached_property
    def dependence(self) -> Dependence:
        return priors.dependence(self.shape, self.known)

    @property
    def effects(self) -> Array:
        """[conditions, outputs, linear weights + 1]: the last is on the start."""
        return self.dependence.effects(self.coefficients).reshape(effects_shape(self.shape, self.known))

    @property
    def weight_sd(self) -> Array:
        return self.shape.parts(self.prior_sd).weights

    @cached_property
    def assumed(self) -> Assumed:
        return priors.assumed(self.shape, self.known)

    def filter(self, runs: Logged, covariances: Array) -> Path:
        model, noise, n = self.model, self.noise, self.model.states
        counts = len(runs.firsts), len(runs.inputs), model.outputs, len(noise.start)
        path = Path.blank(*counts, model.parts().weights, 2 * model.inputs)
        path.first_slopes[runs.experiments, :n, -n:] = np.eye(n)
        steps.run_filter(*_given(self, runs), covariances, noise.sensor, noise.process, path)
        return path

    def errors(self, runs: Logged, gains: Array) -> Array:
        """The scaled errors [samples, outputs] of predicting with the Kalman `gains` of another estimate."""
        return steps.prediction_errors(*_given(self, runs), gains)

    def prior(self, runs: Logged) -> Prior:
        model, mean = self.model, np.zeros(len(self.coefficients))
        first_samples = model.scaled_outputs(runs.outputs[runs.firsts[runs.typical]])
        model.parts(mean).start[: model.outputs] = np.nan_to_num(mean_of_known(first_samples))
        model.parts(mean).before[:] = np.nan_to_num(model.scaled_inputs(self.known.resting))
        rest, by_rest = _rates_at_start(model)
        weight = np.sqrt((model.states + 1) / (_AT_REST**2 + rest @ rest))
        by_rest = np.pad(by_rest, ((0, 0), (0, self.dependence.size)))
        return Prior(mean, _unrest(model), -weight * rest, weight * by_rest)

    def stepped(self, fit: Fit[Self]) -> tuple[Self, Array]:
        moved, move, damping = self._descended(fit)
        model, prior_sd = moved.model, self.prior_sd.copy()
        # New weights get two steps to leave zero, before their prior narrows around where they are.
        if self.steps_taken > 1:
            determined, effects = fit.determined, moved.effects
            model.parts(prior_sd).weights[:] = priors.weight_sd(
                model, model.parts(determined).weights, self.weight_sd
            )
            of_effects = determined[model.size :].reshape(effects.shape)
            prior_sd[model.size :] = priors.effect_sd(model, self.known, effects, of_effects).ravel()
        return replace(moved, prior_sd=prior_sd, damping=damping, steps_taken=self.steps_taken + 1), move

    def _descended(self, fit: Fit[Self]) -> tuple[Self, Array, float]:
        """One step with the Kalman gains held: the moved estimate, its linear part, and the next damping."""
        model, filtered, precision, damping = self.model, fit.filtered, self.prior_sd**-2, self.damping

        def errors_of(tried: Self) -> Array:
            return np.ravel(tried.errors(fit.runs, filtered.path.gains) * filtered.factors)

        def cost_of(tried: Self, errors: Array) -> float:
            apart = tried.coefficients - fit.prior.mean
            return float(errors @ errors + precision @ apart**2 + _unrest(tried.model))

        errors, pull = filtered.errors.ravel(), fit.pull - precision * (self.coefficients - fit.prior.mean)
        delays = model.parts(np.arange(model.size, dtype=float)).delays.astype(int)
        # Damping in the prior's metric does far better on these models than in the curvature's.
        metric = np.minimum(precision, 1.0) * np.sum(filtered.factors**2) * 1e-2
        metric[delays[(self.coefficients[delays] <= 0) & (pull[delays] < 0)]] = 1e30
        for _ in range(10):
            factor = cho_factor(fit.information + np.diag(precision + damping * metric), check_finite=False)
            move = cho_solve(factor, pull, check_finite=False)
            # Geodesic acceleration (Transtrum and Sethna, 2012) follows the narrow, curved valleys.
            bend = 20 * ((errors_of(self._moved(0.1 * move)) - errors) / 0.1 + fit.slopes @ move)
            turn = cho_solve(factor, bend @ fit.slopes, check_finite=False)
            if turn @ turn < 2 * move @ move:
                tried = self._moved(move + turn / 2)
                if cost_of(tried, errors_of(tried)) < cost_of(self, errors):
                    return tried, move, max(damping / 8, 1e-14)
            damping *= 6
        return self, np.zeros(len(pull)), _FIRST_DAMPING

    def _moved(self, move: Array) -> Self:
        coefficients = self.coefficients + move
        delays = self.shape.parts(coefficients).delays
        # In the model's time an experiment lasts at most 8, and no dead time is more than half of that.
        np.clip(delays, 0.0, 4.0, out=delays)
        return replace(self, coefficients=coefficients)

    def plants(
        self, fit: Fit[Self] | None, members: Members, chosen: NDArray[np.int64], conditions: Array
    ) -> Plants:
        assert fit is not None
        return Plants(fit, members, chosen, conditions)

    def to_json(self) -> dict[str, Any]:
        effects = {
            str(column): each.tolist() for column, each in zip(self.known.followed, self.effects, strict=True)
        }
        return {"model": self.model.to_json(), "prior_sd": self.weight_sd.tolist(), "effects": effects}


def effects_shape(model: Model, known: PriorKnowledge) -> tuple[int, int, int]:
    return len(known.followed), model.outputs, 2 + model.states + model.inputs


def _given(estimate: BlackBox, runs: Logged) -> tuple[steps.Equations, Logged, Array, Array]:
    """The compiled functions' first arguments. A recording begins where its first sample says."""
    model = estimate.model
    parts = model.parts(estimate.dependence.at(estimate.coefficients, runs.conditions))
    scaled = runs._replace(
        inputs=np.ascontiguousarray(model.scaled_inputs(runs.inputs)),
        outputs=np.ascontiguousarray(model.scaled_outputs(runs.outputs)),
    )
    starts = np.zeros((len(runs.firsts), model.states + model.outputs))
    starts[:, : model.outputs] = np.nan_to_num(scaled.outputs[runs.firsts])
    starts[runs.experiments, : model.states] = parts.start[runs.experiments]
    before = np.where(runs.experiments[:, None], parts.before, scaled.inputs[runs.firsts])
    weights = np.ascontiguousarray(parts.weights)
    equations = steps.Equations(
        weights, model.features, model.delay_steps, model.step, model.noise.persistence
    )
    return equations, scaled, before, starts


def _unrest(model: Model) -> float:
    """The cost of moving at the start. Its tails are heavy: a reset plant is at rest, but a batch is not."""
    rest = _rates_at_start(model)[0]
    return float((model.states + 1) * np.log1p(rest @ rest / _AT_REST**2))


def _rates_at_start(model: Model) -> tuple[Array, Array]:
    """The rates in the usual start [states], and their derivatives by the coefficients."""
    parts = model.parts()
    point = np.concatenate([parts.start, parts.before])[None]
    (rates,), (slopes,), (features,) = linearise(parts.weights, model.features, point)
    jacobian = np.zeros((model.states, model.size))
    by = model.parts(jacobian)
    by.weights[np.arange(model.states), np.arange(model.states)] = features
    by.start[:], by.before[:] = slopes[:, : model.states], slopes[:, model.states :]
    return rates, jacobian
