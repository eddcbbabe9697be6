"""The extended Kalman filter's update, the slopes of its predictions, and its smoother. Compiled.

A model steps its own state, and notes its linearisation in a `Path`. All here works on that alone.
With no process noise and a known start the gains are zero, and the errors are those of a simulation.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from labtuner.controllers.mpc.learnt.dynamics import compiled
from labtuner.records import Array


class Path(NamedTuple):
    """The filter's pass over runs laid end to end. Each array but the last has a row for each sample.

    The filter's state [size] is the model's states and then its drifts. The coefficients are the weights
    [states, features] of features in the states' rates, then the constants, then the usual start [states].
    """

    outputs: Array
    """[outputs], as predicted."""
    sensing: Array
    """[outputs, size]: their slopes by the state."""
    covariances: Array
    """[size, size], of the predicted state."""
    gains: Array
    """[outputs, size]: the sensors are taken in one at a time."""
    errors: Array
    precisions: Array
    """[outputs]: of the errors, and 0 where a value is missing."""
    states: Array
    """[size], as predicted."""
    transitions: Array
    """[size, size]: the next state's slopes by this one."""
    by_rates: Array
    """[size, states]: its slopes by the states' rates."""
    features: Array
    by_constants: Array
    """[size, constants]"""
    first_slopes: Array
    """[runs, size, constants + states]: of each run's first state."""

    @classmethod
    def blank(
        cls, runs: int, samples: int, outputs: int, size: int, weights: Array, constants: int
    ) -> "Path":
        states, width = weights.shape
        sensed, square = (outputs, size), (size, size)
        shapes = [(outputs,), sensed, square, sensed, (outputs,), (outputs,), (size,), square]
        shapes += [(size, states), (width,), (size, constants)]
        return cls._make(
            [*(np.zeros((samples, *s)) for s in shapes), np.zeros((runs, size, constants + states))]
        )


@compiled
def _transform(matrix: Array, square: Array, scratch: Array) -> None:
    """Replace the symmetric `square` by matrix @ square @ matrix.T."""
    size = len(square)
    for _ in range(2):
        scratch.fill(0.0)
        for a in range(size):
            for c in range(size):
                factor = matrix[a, c]
                if factor != 0.0:
                    for b in range(size):
                        scratch[a, b] += factor * square[c, b]
        for a in range(size):
            for b in range(size):
                square[a, b] = scratch[b, a]


@compiled
def update(
    path: Path,
    k: int,
    first: bool,
    measured: Array,
    sensor: Array,
    process: Array,
    state: Array,
    covariance: Array,
) -> None:
    """Take sample k into the predicted `state`, whose outputs and their slopes are in the path.

    `covariance` is the start's if the sample is a run's `first`, and otherwise as the last update left it.
    """
    size, sensing, gains, predicted = len(state), path.sensing[k], path.gains[k], path.states[k]
    noted = path.covariances[k]
    if not first:
        _transform(path.transitions[k - 1], covariance, noted)
    for a in range(size):
        predicted[a] = state[a]
        covariance[a, a] += 0.0 if first else process[a]
        for b in range(a + 1):
            noted[a, b] = noted[b, a] = covariance[b, a] = covariance[a, b]
    for i in range(len(measured)):
        if np.isnan(measured[i]):
            continue
        error, variance = measured[i] - path.outputs[k, i], 0.0
        for a in range(size):
            slope = sensing[i, a]
            if slope != 0.0:
                error -= slope * (state[a] - predicted[a])
                for b in range(size):
                    gains[i, b] += slope * covariance[a, b]
        for a in range(size):
            variance += sensing[i, a] * gains[i, a]
        variance = max(variance, 0.0) + sensor[i]
        path.errors[k, i], path.precisions[k, i] = error, 1.0 / variance
        for a in range(size):
            gains[i, a] /= variance
            state[a] += gains[i, a] * error
        for a in range(size):
            shared = gains[i, a] * variance
            for b in range(size):
                covariance[a, b] -= shared * gains[i, b]


@compiled
def update_each(
    path: Path,
    rows: NDArray[np.int64],
    first: bool,
    measured: Array,
    sensor: Array,
    process: Array,
    states: Array,
    covariances: Array,
) -> None:
    """`update` for one sample of each of several runs. `measured` has a row for every sample of the path."""
    for run, k in enumerate(rows):
        update(path, k, first, measured[k], sensor, process, states[run], covariances[run])


@compiled
def _add(target: Array, row: int, factor: float, source: Array, other: int) -> None:
    if factor != 0.0:
        for c in range(target.shape[1]):
            target[row, c] += factor * source[other, c]


@compiled
def prediction_slopes(path: Path, edges: NDArray[np.int64], factors: Array) -> Array:
    """[samples, outputs, coefficients]: of the predicted outputs, times `factors` [samples, outputs].

    They leave out how the gains change, which vanishes on average near the best fit.
    """
    sensing, gains, transitions, by_rates = path.sensing, path.gains, path.transitions, path.by_rates
    features, by_constants = path.features, path.by_constants
    (samples, outputs, size), states, width = gains.shape, by_rates.shape[2], features.shape[1]
    weights, columns = states * width, states * width + path.first_slopes.shape[2]
    slopes, now, then = (
        np.zeros((samples, outputs, columns)),
        np.zeros((size, columns)),
        np.zeros((size, columns)),
    )
    for run in range(len(edges) - 1):
        now.fill(0.0)
        for a in range(size):
            for c in range(columns - weights):
                now[a, weights + c] = path.first_slopes[run, a, c]
        for k in range(edges[run], edges[run + 1]):
            here = slopes[k]
            for i in range(outputs):
                for a in range(size):
                    _add(here, i, sensing[k, i, a], now, a)
                for a in range(size):
                    _add(now, a, -gains[k, i, a], here, i)
                factor = factors[k, i]
                for c in range(columns):
                    here[i, c] *= factor
            then.fill(0.0)
            for a in range(size):
                for b in range(size):
                    _add(then, a, transitions[k, a, b], now, b)
                for b in range(states):
                    factor = by_rates[k, a, b]
                    if factor != 0.0:
                        for f in range(width):
                            then[a, b * width + f] += factor * features[k, f]
                for c in range(by_constants.shape[2]):
                    then[a, weights + c] += by_constants[k, a, c]
            now, then = then, now
    return slopes


@compiled
def scores(path: Path, edges: NDArray[np.int64], errors: Array) -> tuple[Array, Array]:
    """The backward pass of the disturbance smoother (Durbin and Koopman, Time Series Analysis by State Space
    Methods), for whitened `errors` [samples, outputs, columns].

    A score is the log likelihood's slope by a disturbance of a measurement or of a predicted state. Returns
    [samples, outputs + size] twice: the first column's scores, and the sum of the others' squares.
    """
    sensing, gains, transitions = path.sensing, path.gains, path.transitions
    (samples, outputs, size), columns = gains.shape, errors.shape[2]
    first, squares = np.zeros((samples, outputs + size)), np.zeros((samples, outputs + size))
    now, then = np.zeros((outputs + size, columns)), np.zeros((outputs + size, columns))
    for run in range(len(edges) - 1):
        then.fill(0.0)
        for k in range(edges[run + 1] - 1, edges[run] - 1, -1):
            now.fill(0.0)
            for a in range(size):
                for b in range(size):
                    _add(now, outputs + a, transitions[k, b, a], then, outputs + b)
            for i in range(outputs - 1, -1, -1):
                _add(now, i, np.sqrt(path.precisions[k, i]), errors[k], i)
                for a in range(size):
                    _add(now, i, -gains[k, i, a], now, outputs + a)
                for a in range(size):
                    _add(now, outputs + a, sensing[k, i, a], now, i)
            for a in range(outputs + size):
                total = 0.0
                for c in range(1, columns):
                    total += now[a, c] ** 2
                first[k, a], squares[k, a] = now[a, 0], total
            now, then = then, now
    return first, squares


@compiled
def score_variances(path: Path, edges: NDArray[np.int64]) -> Array:
    """[samples, outputs + size]: of the `scores`, if the noise is as the filter assumed."""
    sensing, gains, transitions = path.sensing, path.gains, path.transitions
    samples, outputs, size = gains.shape
    variances, moved = np.zeros((samples, outputs + size)), np.zeros(size)
    spread, scratch = np.zeros((size, size)), np.zeros((size, size))
    for run in range(len(edges) - 1):
        spread.fill(0.0)
        for k in range(edges[run + 1] - 1, edges[run] - 1, -1):
            _transform(transitions[k].T, spread, scratch)
            for i in range(outputs - 1, -1, -1):
                variance = path.precisions[k, i]
                for a in range(size):
                    moved[a] = 0.0
                    for b in range(size):
                        moved[a] += spread[a, b] * gains[k, i, b]
                    variance += gains[k, i, a] * moved[a]
                for a in range(size):
                    slope = sensing[k, i, a]
                    if slope != 0.0:
                        for b in range(size):
                            change = slope * (variance * sensing[k, i, b] / 2 - moved[b])
                            spread[a, b] += change
                            spread[b, a] += change
                variances[k, i] = variance
            for a in range(size):
                variances[k, outputs + a] = spread[a, a]
    return variances
