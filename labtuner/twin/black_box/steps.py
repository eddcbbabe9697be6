"""The black box's steps, compiled: along logged runs with the filter, and for members."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from labtuner.controllers.mpc.learnt.dynamics import (
    STATE_BOUND,
    Features,
    compiled,
    fill_rates,
    fill_slopes,
    workspace,
)
from labtuner.records import Array
from labtuner.twin.estimation.estimate import Logged
from labtuner.twin.estimation.kalman import Path, update


class Equations(NamedTuple):
    """A model as the compiled code takes it. `weights` are for each run, and `delays` are in steps."""

    weights: Array
    features: Features
    delays: Array
    step: float
    persistence: float


@compiled
def _fill_inputs(
    delays: Array, inputs: Array, k: int, before: Array, point: Array, by_delay: Array, by_before: Array
) -> None:
    """End `point` with the inputs that act at a run's sample k, and fill in their derivatives."""
    for j in range(len(delays)):
        whole = int(delays[j])
        part = delays[j] - whole
        newer = inputs[k - whole, j] if k >= whole else before[j]
        older = inputs[k - whole - 1, j] if k > whole else before[j]
        point[len(point) - len(delays) + j] = newer + part * (older - newer)
        by_delay[j] = older - newer
        by_before[j] = 1.0 if k < whole else part if k == whole else 0.0


@compiled
def _move(equations: Equations, rates: Array, state: Array) -> None:
    """Advance the filter's state, which ends with the loads, by one step."""
    states = len(rates)
    for i in range(states):
        state[i] = min(max(state[i] + equations.step * rates[i], -STATE_BOUND), STATE_BOUND)
    for i in range(len(state) - states):
        state[i] += state[states + i]
        state[states + i] *= equations.persistence


@compiled
def run_filter(
    equations: Equations,
    logged: Logged,
    before: Array,
    starts: Array,
    covariances: Array,
    sensor: Array,
    process: Array,
    path: Path,
) -> None:
    """Fill `path` from scaled runs. `before`, `starts` and their `covariances` have a row for each run."""
    outputs, states, drives = len(sensor), equations.weights.shape[1], len(equations.delays)
    point, rates, slopes = np.zeros(states + drives), np.zeros(states), np.zeros((states, states + drives))
    work, by_delay, by_before = workspace(equations.features, len(point)), np.zeros(drives), np.zeros(drives)
    transitions, by_constants, step = path.transitions, path.by_constants, equations.step
    for run in range(len(starts)):
        first, state, weights = logged.edges[run], starts[run].copy(), equations.weights[run]
        inputs, usual = logged.inputs[first:], logged.experiments[run]
        for k in range(first, logged.edges[run + 1]):
            for i in range(outputs):
                path.outputs[k, i], path.sensing[k, i, i] = state[i], 1.0
                transitions[k, i, states + i] = 1.0
                transitions[k, states + i, states + i] = equations.persistence
            update(path, k, k == first, logged.outputs[k], sensor, process, state, covariances[run])
            for a in range(states):
                point[a] = state[a]
            _fill_inputs(equations.delays, inputs, k - first, before[run], point, by_delay, by_before)
            fill_rates(weights, equations.features, point, work, rates)
            fill_slopes(weights, equations.features, work, slopes)
            _move(equations, rates, state)
            for f in range(path.features.shape[1]):
                path.features[k, f] = work[3, f]
            for a in range(states):
                path.by_rates[k, a, a] = step
                for b in range(states):
                    transitions[k, a, b] = step * slopes[a, b] + (a == b)
                for j in range(drives):
                    by_constants[k, a, j] = slopes[a, states + j] * by_delay[j]
                    by_constants[k, a, drives + j] = step * slopes[a, states + j] * by_before[j] * usual


@compiled
def prediction_errors(
    equations: Equations, logged: Logged, before: Array, starts: Array, gains: Array
) -> Array:
    """The predictor's errors [samples, outputs] under the `gains` of another model of this shape."""
    states, drives = equations.weights.shape[1], len(equations.delays)
    errors, point, rates = np.zeros(logged.outputs.shape), np.zeros(states + drives), np.zeros(states)
    work, unused = workspace(equations.features, len(point)), np.zeros(drives)
    for run in range(len(starts)):
        first, state, weights = logged.edges[run], starts[run].copy(), equations.weights[run]
        inputs = logged.inputs[first:]
        for k in range(first, logged.edges[run + 1]):
            for i in range(errors.shape[1]):
                if not np.isnan(logged.outputs[k, i]):
                    error = errors[k, i] = logged.outputs[k, i] - state[i]
                    for a in range(len(state)):
                        state[a] += gains[k, i, a] * error
            for a in range(states):
                point[a] = state[a]
            _fill_inputs(equations.delays, inputs, k - first, before[run], point, unused, unused)
            fill_rates(weights, equations.features, point, work, rates)
            _move(equations, rates, state)
    return errors


@compiled
def advance_members(
    weights: Array,
    features: Features,
    delays: Array,
    before: Array,
    members: NDArray[np.int64],
    states: Array,
    inputs: Array,
    k: int,
    step: float,
) -> None:
    """Move `states` [runs, 2, states] from sample k to the next, under `inputs` [runs, samples, inputs].

    Each row follows that model of `weights`, `delays` and `before` which `members` [runs, 2] names.
    """
    count, drives = states.shape[2], inputs.shape[2]
    point, rates, unused = np.zeros(count + drives), np.zeros(count), np.zeros(drives)
    work = workspace(features, len(point))
    for run in range(len(states)):
        for row in range(2):
            member = members[run, row]
            for i in range(count):
                point[i] = states[run, row, i]
            _fill_inputs(delays[member], inputs[run], k, before[member], point, unused, unused)
            fill_rates(weights[member], features, point, work, rates)
            for i in range(count):
                states[run, row, i] = min(max(point[i] + step * rates[i], -STATE_BOUND), STATE_BOUND)
