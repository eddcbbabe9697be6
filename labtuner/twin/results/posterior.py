"""Draws explanations of some results from their posterior: a few rate laws, and a smooth rest.

The coefficients are normal, so they are integrated out. The laws are sampled by Gibbs steps and the sizes of
the parts by Metropolis steps, in a population that is annealed and resampled (Hukushima and Iba, 2003).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, softmax

from labtuner.records import Array
from labtuner.twin.conditions import AGE
from labtuner.twin.results.rate_laws import SHAPES, Variables

MEMBERS = 64
# The usual size of each law, beside that of the results. Each size is log-normal, with this spread.
_LAW_SIZES, _SPREAD = (1.0, 0.2), 1.2
# The same for what no trace explains.
_SCATTER_SIZE = 0.01
# The prior chance that a law is read at the end, and not integrated.
_AT_END = 0.3
# The prior chance that a result changes from batch to batch in a way that the traces do not show.
_AGES = 0.2
# The powers of the likelihood, one for each sweep.
_POWERS = np.r_[np.geomspace(0.03, 1, 12), np.ones(4)]


@dataclass(frozen=True)
class Data:
    """The batches that have a result. All values are shares of their ranges."""

    variables: Array
    """[batches, variables, moments]"""
    results: Array
    noise: float
    size: float
    """About how large the results are."""
    blocks: list[tuple[float, Array]]
    """The parts of the smooth rest: the usual size of each, and its features [batches, features]."""
    conditions: Array
    """[batches, conditions], each times its usual effect on the logarithm of a rate."""


@dataclass(frozen=True)
class Members:
    """Each array has a row for each member."""

    shapes: NDArray[np.int64]
    """[..., laws, variables]"""
    at_end: NDArray[np.bool_]
    """[..., laws]"""
    coefficients: Array
    """[..., laws]"""
    weights: Array
    """[..., features], of all the blocks."""
    effects: Array
    """[..., conditions]: the laws are multiplied by the exponential of these times `Data.conditions`."""
    scatter: Array
    """The standard deviation of what neither the trace nor the stated noise explains."""

    def __getitem__(self, rows: Any) -> "Members":
        return Members(*(each[rows] for each in vars(self).values()))


def draw_members(variables: Variables, data: Data, random: np.random.Generator) -> Members:
    population, power = _Population(variables, data, random), 0.0
    for following in _POWERS:
        population.resample(following - power)
        power = following
        for law in range(len(_LAW_SIZES)):
            population.move_law(law, power)
        population.move_sizes(power)
    return population.members()


class _Population:
    def __init__(self, variables: Variables, data: Data, random: np.random.Generator) -> None:
        self._variables, self._data, self._random = variables, data, random
        self._count, laws = len(data.results), len(_LAW_SIZES)
        self._logs = variables.log_shapes(data.variables)
        self._tables = np.exp(self._logs).transpose(0, 2, 3, 1).copy()
        self._kernels = np.array([features @ features.T for _, features in data.blocks])
        self._usual = data.size * np.array([*_LAW_SIZES, *(size for size, _ in data.blocks), _SCATTER_SIZE])
        prior = variables.log_prior
        self._shapes = np.argmax(prior + random.gumbel(size=(MEMBERS, laws, *prior.shape)), axis=-1)
        self._at_end = random.random((MEMBERS, laws)) < _AT_END
        # Standard normal in the prior: one for each size, and then for each condition.
        self._latent = random.standard_normal((MEMBERS, len(self._usual) + data.conditions.shape[1]))
        self._laws = np.stack([self._values(law) for law in range(laws)], axis=1)

    def resample(self, power: float) -> None:
        chances = np.cumsum(softmax(power * self._log_likelihood(self._latent)))
        kept = np.searchsorted(chances[:-1], (np.arange(MEMBERS) + self._random.random()) / MEMBERS)
        self._shapes, self._at_end = self._shapes[kept], self._at_end[kept]
        self._latent, self._laws = self._latent[kept], self._laws[kept]

    def move_law(self, law: int, power: float) -> None:
        """Draws each variable's shape anew, and with it whether the law is read at the end."""
        data, members = self._data, np.arange(MEMBERS)
        self._laws[:, law] = 0.0
        inverse = np.linalg.inv(self._covariance(self._latent))
        left = inverse @ data.results
        factors = self._sizes(self._latent)[:, law, None] * self._factors(self._latent)
        logs, kinds = self._log_rates(law), np.log([[1 - _AT_END], [_AT_END]])
        for at in self._random.permutation(len(self._logs)):
            logs -= self._logs[at, self._shapes[:, law, at]]
            rates, table = np.exp(logs).transpose(1, 0, 2), self._tables[at]
            both = [rates[..., :-1] @ table[:, :-1], rates[..., -1:] * table[:, -1:]]
            options = np.concatenate(both, axis=-1).transpose(1, 2, 0)
            options = options / _size(options) * factors[:, None]
            # The change of the likelihood by one more term of rank one.
            spread = 1 + np.maximum(np.sum(options @ inverse * options, axis=-1), 0)
            gain = 0.5 * ((options @ left[..., None])[..., 0] ** 2 / spread - np.log(spread))
            odds = power * gain + (kinds + self._variables.log_prior[at]).ravel()
            chosen = np.argmax(odds + self._random.gumbel(size=odds.shape), axis=1)
            self._at_end[members, law], self._shapes[:, law, at] = np.divmod(chosen, SHAPES)
            logs += self._logs[at, self._shapes[:, law, at]]
        self._laws[:, law] = self._values(law)

    def move_sizes(self, power: float) -> None:
        """Each step leaves the prior as it is, so only the likelihood decides. Some are short, some long."""
        now, random = self._log_likelihood(self._latent), self._random
        for at in range(self._latent.shape[1]):
            tried, angle = self._latent.copy(), np.pi / 2 * random.random(MEMBERS) ** 2
            tried[:, at] = np.cos(angle) * tried[:, at] + np.sin(angle) * random.standard_normal(MEMBERS)
            then = self._log_likelihood(tried)
            taken = power * (then - now) > -random.exponential(size=MEMBERS)
            self._latent[taken], now[taken] = tried[taken], then[taken]

    def members(self) -> Members:
        """The coefficients are drawn from their prior and then conditioned, by Matheron's rule."""
        data, laws, sizes = self._data, len(_LAW_SIZES), self._sizes(self._latent)
        rest = np.hstack([features for _, features in data.blocks])
        design = np.concatenate([self._design(self._latent), np.tile(rest.T, (MEMBERS, 1, 1))], axis=1)
        sds = np.repeat(sizes[:, :-1], [1] * laws + [each.shape[1] for _, each in data.blocks], axis=1)
        drawn = self._random.normal(0, sds)
        noise = self._random.normal(0, np.hypot(data.noise, sizes[:, -1:]), (MEMBERS, self._count))
        errors = data.results - np.einsum("mf,mfb->mb", drawn, design) - noise
        drawn += (
            sds**2 * (design @ np.linalg.solve(self._covariance(self._latent), errors[..., None]))[..., 0]
        )
        coefficients = drawn[:, :laws] / _size(self._laws)[..., 0]
        effects = self._effects(self._latent)
        return Members(self._shapes, self._at_end, coefficients, drawn[:, laws:], effects, sizes[:, -1])

    def _log_rates(self, law: int) -> Array:
        """[members, batches, moments]"""
        return np.asarray(sum(each[self._shapes[:, law, at]] for at, each in enumerate(self._logs)))

    def _values(self, law: int) -> Array:
        """[members, batches]"""
        measures = self._variables.measures(self._at_end[:, law])
        return np.asarray((np.exp(self._log_rates(law)) @ measures[..., None])[..., 0])

    def _sizes(self, latent: Array) -> Array:
        return np.asarray(self._usual * np.exp(_SPREAD * latent[:, : len(self._usual)]))

    def _effects(self, latent: Array) -> Array:
        """Cubed, since most conditions do little and a few do much. Most plants do not age at all."""
        normal = latent[:, len(self._usual) :].copy()
        normal[:, AGE] *= np.abs(normal[:, AGE]) > -ndtri(_AGES / 2)
        return normal**3

    def _factors(self, latent: Array) -> Array:
        return np.exp(np.clip(self._effects(latent) @ self._data.conditions.T, -5, 5))

    def _design(self, latent: Array) -> Array:
        """[members, laws, batches]"""
        return np.asarray(self._laws / _size(self._laws) * self._factors(latent)[:, None])

    def _covariance(self, latent: Array) -> Array:
        sizes, laws = self._sizes(latent), len(_LAW_SIZES)
        design = self._design(latent) * sizes[:, :laws, None]
        noise = (self._data.noise**2 + sizes[:, -1, None, None] ** 2) * np.eye(self._count)
        rest = np.tensordot(sizes[:, laws:-1] ** 2, self._kernels, 1)
        return np.asarray(design.transpose(0, 2, 1) @ design + rest + noise)

    def _log_likelihood(self, latent: Array) -> Array:
        covariance, results = self._covariance(latent), self._data.results
        fit = np.linalg.solve(covariance, np.tile(results[:, None], (MEMBERS, 1, 1)))[..., 0] @ results
        return np.asarray(-0.5 * (fit + np.linalg.slogdet(covariance)[1]))


def _size(values: Array) -> Array:
    """The root mean square over the last axis. It is never 0."""
    return np.asarray(np.sqrt(np.mean(values**2, axis=-1, keepdims=True)) + 1e-100)
