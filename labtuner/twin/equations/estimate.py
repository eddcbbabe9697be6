"""The equations as an `Estimate`. The filter's drifts are the drivers, which wander about fitted values.

How far each constant and start may differ from what is assumed is learnt like the noise: each group of
coefficients has a level, its variance over the assumed one.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from labtuner.records import Array
from labtuner.twin.conditions import ELSEWHERE
from labtuner.twin.equations.model import Model
from labtuner.twin.equations.plants import Plants
from labtuner.twin.estimation.dependence import Dependence
from labtuner.twin.estimation.estimate import SMALL, Assumed, Estimate, Logged, Members, Prior
from labtuner.twin.estimation.filtering import better_levels, cost_of_levels
from labtuner.twin.estimation.fitting import DECISIVE, Fit
from labtuner.twin.estimation.kalman import Path, update_each


@dataclass(frozen=True)
class GrayBox(Estimate):
    equations: Model

    @classmethod
    def stated(cls, model: Model) -> Self:
        """Before any data: the stated constants, and none of the optional parts."""
        prior_sd = 1.0 * (model.possible & ~model.optional & (model.causes < 0))[model.groups]
        return cls(np.zeros(len(model.groups)), prior_sd, model.assumed.variances, model)

    @property
    def model(self) -> Model:
        return self.equations

    @property
    def assumed(self) -> Assumed:
        return self.model.assumed

    @property
    def dependence(self) -> Dependence:
        return self.model.dependence

    @property
    def followed(self) -> list[int]:
        return sorted({*super().followed, *(e.context for e in self.model.priors if e.context is not None)})

    @property
    def doubted_sd(self) -> Array:
        """A study names a context because it may matter, so members have what effects the runs allow."""
        model = self.model
        of_context = model.possible & (model.causes >= 0) & (model.causes < len(model.layout.study.context))
        return np.where(of_context[model.groups] & (self.prior_sd == 0), 1.0, self.prior_sd)

    @property
    def levels(self) -> Array:
        """For each of the model's groups of coefficients. At 0, the group is left out."""
        return np.asarray(self.prior_sd[np.unique(self.model.groups, return_index=True)[1]] ** 2)

    def with_levels(self, levels: Array) -> Self:
        return replace(self, prior_sd=np.sqrt(levels)[self.model.groups])

    def filter(self, runs: Logged, covariances: Array) -> Path:
        model, noise, n, size = self.model, self.noise, self.model.states, len(self.noise.start)
        own = model.at(self.coefficients, runs.conditions)
        weights, usual = model.weights(own[0]), model.drivers(own)
        constants, lengths, measured = len(model.constants), np.diff(runs.edges), runs.outputs / model.spans
        path = Path.blank(len(lengths), len(measured), len(model.spans), size, weights, constants)
        path.transitions[:] = noise.persistence * np.eye(size)
        path.by_constants[:, n : n + constants] = (1 - noise.persistence) * np.eye(constants)
        path.first_slopes[:, n : n + constants, :constants] = np.eye(constants)
        path.first_slopes[runs.experiments, :n, constants:] = np.diag(model.start_sd)

        state = np.hstack([model.start(own), usual])
        for output, at in model.measured_states.items():
            read = measured[runs.firsts, output]
            state[:, at] = np.where(runs.experiments | np.isnan(read), state[:, at], read)
        inputs = runs.inputs[np.minimum(runs.firsts[:, None] + np.arange(lengths.max()), len(measured) - 1)]
        nudges, sample_time_s = SMALL * np.eye(size, size + 1, 1)[:, None], model.layout.sample_time_s
        firsts, timed, step_s = runs.firsts, runs.experiments, np.full(len(lengths), sample_time_s)
        for at in range(lengths.max()):
            if not (on := lengths > at).all():
                state, covariances, inputs, step_s = (
                    each[on] for each in (state, covariances, inputs, step_s)
                )
                firsts, timed, lengths, usual = firsts[on], timed[on], lengths[on], usual[on]
            rows, read = firsts + at, model.read(state.T[..., None] + nudges)
            path.outputs[rows], path.sensing[rows] = read[..., 0].T, _slopes(read)
            predicted = state[:, :n].copy()
            update_each(path, rows, at == 0, measured, noise.sensor, noise.process, state, covariances)
            state[:, :n] = model.shifted(predicted, state[:, :n] - predicted)
            features = model.features(state[:, :n], inputs[:, at], at / model.layout.steps, timed)
            variants = state.T[..., None] + nudges
            variants[-n:] += (weights @ features.T)[..., None]
            moved = model.advance(variants, inputs, at, sample_time_s, step_s)
            slopes = _slopes(moved)
            slopes[..., :n] += slopes[..., -n:] @ weights[:, :n] * (1 - features[:, None, :n] ** 2)
            path.features[rows], path.transitions[rows, :n] = features, slopes
            state[:, :n], state[:, n:] = moved[..., 0].T, usual + noise.persistence * (state[:, n:] - usual)
        path.by_rates[:, :n] = model.term_sd * path.transitions[:, :n, -n:]
        return path

    def prior(self, runs: Logged) -> Prior:
        model, levels, size = self.model, self.levels, len(self.coefficients)
        cost = cost_of_levels(levels, model.firmness) + DECISIVE * np.sum(model.optional & (levels > 0))
        return Prior(np.zeros(size), float(cost), np.zeros(0), np.zeros((0, size)))

    def stepped(self, fit: Fit[Self]) -> tuple[Self, Array]:
        model, best = self.model, fit.linear_best(fit.root)
        found = np.bincount(model.groups, best**2 / (self.prior_sd**2 + 1e-300)).astype(float)
        expected = np.bincount(model.groups, fit.determined).astype(float)
        change = best - self.coefficients
        # The linearisation is trusted over one standard deviation of each constant's prior.
        change /= max(np.abs(model.drivers(self.dependence.at(change, fit.runs.conditions))).max(), 1)
        moved = replace(self, coefficients=self.coefficients + change)
        levels = better_levels(self.levels, found, expected, model.firmness)
        if fit.runs.conditions[:, ELSEWHERE].all():
            # Another plant's traces say where to start. They leave this one in as much doubt as ever.
            levels = np.maximum(levels, model.doubt_before_a_trial)
        return moved.with_levels(levels), change

    def plants(
        self, fit: Fit[Self] | None, members: Members, chosen: NDArray[np.int64], conditions: Array
    ) -> Plants:
        model, apart = self.model, members.coefficients.copy()
        deviations = model.deviations(self.dependence.own(apart))
        for prior, column in zip([] if fit else model.priors, deviations.T, strict=False):
            column[:] = prior.within_bounds(column)
        return Plants(model, self.coefficients, members._replace(coefficients=apart), chosen, conditions)

    def to_json(self) -> dict[str, Any]:
        return {name: getattr(self, name).tolist() for name in ("coefficients", "prior_sd", "variances")}


def _slopes(variants: Array) -> Array:
    """[runs, rows, directions] from values [rows, runs, 1 + directions]."""
    return np.asarray((variants[..., 1:] - variants[..., :1]).swapaxes(0, 1) / SMALL)
