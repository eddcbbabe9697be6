"""Gaussian process regression from GPflow's kernels and formulae, as a trieste model.

A stock GPflow model keeps its data and hyperparameters in variables, so each new one is traced anew, which
takes seconds and memory that is never returned. Here both are arguments of graphs that are traced once.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np
from scipy.optimize import minimize

from labtuner.records import Array
from labtuner.search.quiet_tensorflow import gpflow, tf, trieste

Kernel = Literal["Matern52", "SquaredExponential"]

# Standard deviations, of standardised values. The floor keeps the covariance positive definite.
_NOISE_FLOOR = 1e-3
_LARGEST = 10.0
# Judgements that bound the time of a fit: the rows that it uses, its iterations, and when it has converged.
MOST_FITTED = 80
_ITERATIONS = 30
_TOLERANCE = 1e-4
# Judgements: the priors' standard deviations for the logarithms of the signal's size, of the roughness, and
# of a factor on all length scales; and how many standard deviations a hyperparameter may stray.
_SIGNAL_SPREAD, _ROUGHNESS_SPREAD, _COMMON_LENGTH_SPREAD = 0.7, 1.5, 0.7
_MOST_SDS = 4.0
# A condition may matter as much as a parameter, or hardly at all, so its length scale is little known.
_CONDITION_SPREAD = 1.0
# Points whose squared distance is below this are one tuning, but for rounding.
_SAME_POINT = 1e-11
# Rounding can make a posterior variance negative.
_LEAST_VARIANCE = 1e-12
# Where each hyperparameter's logarithm stands in the vector of them. After the length scales come the
# conditions' shifts, as they are.
_SIGNAL, _ROUGHNESS, _NOISE, _LENGTHS = range(4)


@dataclass(frozen=True)
class Condition:
    """The prior for a feature that is no parameter, and is 0 for the next trial."""

    length: float
    slope: float
    """The standard deviation of a straight line's slope in it, which carries a trend beyond the trials."""
    shift: float
    """The standard deviation of how far a unit of it moves the whole landscape along each parameter."""


@dataclass(frozen=True)
class Priors:
    """A model's priors, with judgements as defaults. Standard deviations are for values scaled to 1."""

    kernel: Kernel = "Matern52"
    length: float = 0.4
    """The typical length scale, for each square root of the number of features."""
    length_spread: float = 0.7
    """How far the logarithms of the length scales may differ from one another. 0 makes them one."""
    roughness: float = 0.1
    """What differs between neighbouring tunings but repeats at the same one. 0 holds it at the floor."""
    noise: float = 0.1
    """What differs between runs of one tuning. 0 holds it at the floor."""
    noise_spread: float = 1.5
    """The standard deviation of the logarithm of `noise`."""
    conditions: tuple[Condition, ...] = ()
    """For the last features."""


@dataclass(frozen=True)
class Replication:
    """What repeated runs have shown of the noise."""

    weights: Array
    """[points]: the noise variance of each observation, over that of a typical single run."""
    variance: float = 0.0
    """Pooled over all repeated runs."""
    degrees_of_freedom: float = 0.0


class IndependentMarginals(trieste.models.ProbabilisticModel):  # type: ignore[misc, name-defined, unused-ignore]
    """The rest of a trieste model, for one that has `predict`."""

    def sample(self, query_points: Any, num_samples: int) -> Any:
        """[samples, points, 1], from the independent marginals."""
        mean, variance = self.predict(query_points)
        return mean + tf.sqrt(variance) * tf.random.normal([num_samples, *mean.shape], dtype=tf.float64)

    def log(self, dataset: Any = None) -> None:
        """trieste's hook for TensorBoard, which labtuner does not use."""


class GaussianProcess(IndependentMarginals, trieste.models.TrainableProbabilisticModel):  # type: ignore[misc, name-defined, unused-ignore]
    """A query point is its features, and then its prior mean.

    Hyperparameters are fitted to the first rows of a large dataset, so put the most relevant first.
    """

    def __init__(self, priors: Priors, replication: Replication) -> None:
        self._priors, self._replication = priors, replication
        self._graphs = _graphs(priors.kernel)
        self._log_hyperparameters = np.zeros(0)
        self.misfit = np.inf
        """Minus the logarithm of the fit's posterior probability, to compare models of the same data."""

    @property
    def noise_variance(self) -> float:
        """The fitted variance of a typical single run, in the scale of the observations."""
        return float(np.exp(2 * self._log_hyperparameters[_NOISE]))

    def update(self, dataset: Any) -> None:
        """Condition on the data, with the hyperparameters as they are."""
        self._points = dataset.query_points
        if not len(self._log_hyperparameters):
            self._log_hyperparameters = self._prior(self._points.shape[1] - 1)[0]
        logs = tf.constant(self._log_hyperparameters)
        self._given = (logs, self._slopes(self._points), self._points, dataset.observations)
        self._factor = self._graphs.factor(*self._given[:3], tf.constant(self._replication.weights))

    def optimize(self, dataset: Any) -> None:
        """Find the most probable hyperparameters, always from the same start."""
        data = [
            tf.constant(np.asarray(each)[:MOST_FITTED])
            for each in (dataset.query_points, dataset.observations, self._replication.weights)
        ]
        centre, spread, bounds = self._prior(data[0].shape[1] - 1)
        repeats, slopes = self._replication, self._slopes(data[0])

        def loss(steps: Array) -> tuple[float, Array]:
            logs = centre + spread @ steps
            misfit = self._graphs.misfit(tf.constant(logs), slopes, *data).numpy()
            value, gradient = misfit[0], misfit[1:]
            scatter = repeats.variance * np.exp(-2 * logs[_NOISE])
            value += repeats.degrees_of_freedom * (logs[_NOISE] + scatter / 2)
            gradient[_NOISE] += repeats.degrees_of_freedom * (1 - scatter)
            return value + steps @ steps / 2, gradient @ spread + steps

        options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": _TOLERANCE}
        found = minimize(
            loss, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        if not np.isfinite(found.fun):
            raise FloatingPointError("the likelihood of the trials is not finite")
        self._log_hyperparameters, self.misfit = centre + spread @ found.x, float(found.fun)
        self.update(dataset)

    def moments(self, queries: Array) -> tuple[Array, Array]:
        """As `predict`, but the mean and standard deviation [points]."""
        mean, variance = self.predict(queries)
        return mean.numpy()[:, 0], np.sqrt(variance.numpy()[:, 0])

    def doubt_after(self, pending: Array, queries: Array) -> Array:
        """The standard deviation [points] that is left once one run at each `pending` point is known.

        It does not depend on what those runs give.
        """
        logs, slopes, points, _ = self._given
        points = tf.concat([points, pending], axis=0)
        weights = tf.constant(np.r_[self._replication.weights, np.ones(len(pending))])
        factor = self._graphs.factor(logs, slopes, points, weights)
        variance = self._graphs.posterior(logs, slopes, points, points[:, -1:], factor, tf.constant(queries))[
            1
        ]
        return np.asarray(np.sqrt(variance.numpy()[:, 0]))

    def difference(self, first: Array, second: Array) -> tuple[float, float]:
        """The mean and standard deviation of the smooth part at one point, less that at another."""
        (logs, slopes, points, values), pair = self._given, tf.constant(np.array([first, second]))
        mean, covariance = gpflow.conditionals.util.base_conditional_with_lm(
            self._graphs.smooth(logs, slopes, points, pair),
            self._factor,
            self._graphs.smooth(logs, slopes, pair, pair),
            values - points[:, -1:],
            full_cov=True,
        )
        signs = np.array([1.0, -1.0])
        variance = signs @ covariance.numpy()[0] @ signs
        return float(signs @ mean.numpy()[:, 0]), float(np.sqrt(max(variance, _LEAST_VARIANCE)))

    def predict(self, query_points: Any) -> tuple[Any, Any]:
        """The mean and variance [points, 1] of the noise-free value, at [points, features + 1]."""
        mean, variance = self._graphs.posterior(*self._given, self._factor, tf.constant(query_points))
        return mean, variance

    def _slopes(self, points: Any) -> Any:
        """[features + 1]: 0 but for the conditions."""
        slopes = [each.slope for each in self._priors.conditions]
        return tf.constant(np.r_[np.zeros(points.shape[1] - 1 - len(slopes)), slopes, 0.0])

    def _prior(self, features: int) -> tuple[Array, Array, Array]:
        """The hyperparameters' logarithms are centre + spread @ steps, for standard normal steps in bounds.

        The last step stretches the length scales of all parameters together.
        """
        given, lengths = self._priors, [each.length for each in self._priors.conditions]
        features -= len(lengths)
        sizes = np.clip([1.0, given.roughness, given.noise], _NOISE_FLOOR, _LARGEST)
        shifts = [sd for each in given.conditions for sd in [each.shift] * features + [0.0] * len(lengths)]
        centre = np.log(
            [*sizes, *[given.length * np.sqrt(features)] * features, *lengths, *[1] * len(shifts)]
        )
        of_lengths = [given.length_spread] * features + [_CONDITION_SPREAD] * len(lengths)
        own = np.array([_SIGNAL_SPREAD, _ROUGHNESS_SPREAD, given.noise_spread, *of_lengths, *shifts])
        common = [0, 0, 0] + [_COMMON_LENGTH_SPREAD] * features + [0] * (len(lengths) + len(shifts))
        bounds = np.tile([-_MOST_SDS, _MOST_SDS], (len(own) + 1, 1))
        for index, size in ((_ROUGHNESS, given.roughness), (_NOISE, given.noise)):
            bounds[index] = (
                np.log(np.array([_NOISE_FLOOR, _LARGEST]) / sizes[index]) / own[index] if size else 0
            )
        return centre, np.column_stack([np.diag(own), common]), bounds


class _Graphs:
    """The TensorFlow graphs for one kernel. `logs` are the logarithms of the hyperparameters."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = getattr(gpflow.kernels, kernel)()
        vector, matrix = tf.TensorSpec([None], tf.float64), tf.TensorSpec([None, None], tf.float64)
        column = tf.TensorSpec([None, 1], tf.float64)
        self.factor = traced(self._factor, vector, vector, matrix, vector)
        self.misfit = traced(self._misfit, vector, vector, matrix, column, vector)
        self.posterior = traced(self._posterior, vector, vector, matrix, column, matrix, matrix)

    def smooth(self, logs: Any, slopes: Any, first: Any, second: Any) -> Any:
        """The 1 stands for an unknown constant mean."""
        count = tf.shape(first)[1] - 1
        lengths = tf.exp(logs[_LENGTHS : _LENGTHS + count])
        conditions = (tf.size(logs) - _LENGTHS) // count - 1
        shifts = tf.reshape(logs[_LENGTHS + count :], [conditions, count])
        moved = [each[:, :-1] + each[:, count - conditions : -1] @ shifts for each in (first, second)]
        curves = self._kernel.K(moved[0] / lengths, moved[1] / lengths)
        lines = tf.matmul(first * slopes, second * slopes, transpose_b=True)
        return 1 + tf.exp(2 * logs[_SIGNAL]) * curves + lines

    def _factor(self, logs: Any, slopes: Any, points: Any, weights: Any) -> Any:
        own = tf.exp(2 * logs[_ROUGHNESS]) + tf.exp(2 * logs[_NOISE]) * weights
        return tf.linalg.cholesky(self.smooth(logs, slopes, points, points) + tf.linalg.diag(own))

    def _misfit(self, logs: Any, slopes: Any, points: Any, values: Any, weights: Any) -> Any:
        """The negative log marginal likelihood, followed by its gradient."""
        factor = self._factor(logs, slopes, points, weights)
        misfit = -gpflow.logdensities.multivariate_normal(values, points[:, -1:], factor)
        return tf.concat([misfit, tf.gradients(misfit, logs)[0]], axis=0)

    def _posterior(
        self, logs: Any, slopes: Any, points: Any, values: Any, factor: Any, queries: Any
    ) -> tuple[Any, Any]:
        same = gpflow.utilities.ops.square_distance(points[:, :-1], queries[:, :-1]) < _SAME_POINT
        rough = tf.exp(2 * logs[_ROUGHNESS])
        mean, variance = gpflow.conditionals.util.base_conditional_with_lm(
            self.smooth(logs, slopes, points, queries) + rough * tf.cast(same, tf.float64),
            factor,
            1 + tf.exp(2 * logs[_SIGNAL]) + rough + tf.reduce_sum((queries * slopes) ** 2, axis=1),
            values - points[:, -1:],
        )
        return mean + queries[:, -1:], tf.maximum(variance, _LEAST_VARIANCE)


def queries(features: Array, prior_mean: Array | float = 0.0) -> Array:
    """The points of a `GaussianProcess`, from features [points, features]."""
    return np.column_stack([features, np.zeros(len(features)) + prior_mean])


def fitted(priors: Priors, replication: Replication, points: Array, values: Array) -> GaussianProcess:
    """The process of `values` [points] at `points`, which come from `queries`."""
    process = GaussianProcess(priors, replication)
    process.optimize(trieste.data.Dataset(tf.constant(points), tf.constant(values[:, None])))
    return process


def traced(function: Any, *signature: Any) -> Any:
    """The function as a TensorFlow graph, traced now for arguments of these `tf.TensorSpec`s."""
    return tf.function(function, input_signature=signature, autograph=False).get_concrete_function()


@cache
def _graphs(kernel: Kernel) -> _Graphs:
    return _Graphs(kernel)
