"""Integrates many copies of a model at once, stiff or not, each with its own step size.

The method is RODAS (Hairer and Wanner, Solving Ordinary Differential Equations II): a Rosenbrock method of
order 4 with an error estimate. It needs no iteration, so one step is one compiled expression.
"""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
from casadi import SX

from labtuner.controllers.mpc.machine_code import for_each_column
from labtuner.records import Array

_GAMMA = 0.25
_LAST_STAGE = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
# For each stage: the weights of the earlier stages in its state, and in its right-hand side.
_STAGES = (
    ((), ()),
    ((1.544,), (-5.6688,)),
    ((0.9466785280815826, 0.2557011698983284), (-2.430093356833875, -0.2063599157091915)),
    (
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    (_LAST_STAGE, (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160)),
    (
        (*_LAST_STAGE, 1.0),
        (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
    ),
)
# In units of a state's size. It bounds the estimate of order 3, so the true error is far below any sensor's.
_TOLERANCE = 1e-4
# A copy that needs more tries than this in one sample counts as diverged. An ignition takes about 60.
_MOST_TRIES = 200


class Integrator:
    def __init__(self, rates: casadi.Function) -> None:
        """`rates` is (state, given) -> the state's change in a second. States are scaled to about 1."""
        state, given, step = SX.sym("state", rates.nnz_in(0)), SX.sym("given", rates.nnz_in(1)), SX.sym("h")
        slope = casadi.jacobian(rates(state, given), state)
        # The slope of a square root at zero is infinite, and the error control makes up for a wrong one.
        slope = SX(slope.sparsity(), casadi.vertcat(*map(finite_or_zero, slope.nonzeros()), SX(0, 1)))
        solve = _factorised(SX.eye(state.numel()) / (_GAMMA * step) - slope)
        stages: list[Any] = []
        for in_state, in_rates in _STAGES:
            reached = state + _weighted(in_state, stages)
            stages.append(solve(rates(reached, given) + _weighted(in_rates, stages) / step))
        error = casadi.norm_2(stages[-1]) / _TOLERANCE
        self._try = for_each_column(
            [state, given, step], casadi.vertcat(reached + stages[-1], error), usual_count=100
        )

    def advance(self, state: Array, given: Array, seconds: float, step_s: Array) -> Array:
        """The state [states, copies, variants] after `seconds`, or NaN where it diverges.

        A copy's variants all take the steps of its first, so that their differences are smooth. `step_s`
        [copies] is the step to try first, and is updated for the next call.
        """
        state, left_s, variants = state.copy(), np.full(len(step_s), seconds), state.shape[2]
        busy = np.flatnonzero(np.isfinite(state[..., 0]).all(axis=0))
        for _ in range(_MOST_TRIES):
            if not len(busy):
                break
            step = left_s[busy] / np.ceil(left_s[busy] / step_s[busy] - 1e-9).clip(1)
            columns = [each[:, busy].reshape(len(each), -1) for each in (state, given)]
            tried = self._try(*columns, np.repeat(step, variants)[None]).reshape(-1, len(busy), variants)
            error = np.fmin(tried[-1, :, 0], 1e9) + 1e-9
            good = error <= 1
            state[:, busy[good]] = tried[:-1, good]
            left_s[busy] -= step * good
            step_s[busy] = step * (0.9 * error**-0.25).clip(0.2, 5)
            busy = busy[left_s[busy] > 0]
        state[:, busy] = np.nan
        return state


def finite_or_zero(value: Any) -> Any:
    return casadi.if_else(casadi.fabs(value) < 1e300, value, 0)


def _weighted(weights: tuple[float, ...], stages: list[Any]) -> Any:
    return sum(weight * stage for weight, stage in zip(weights, stages, strict=True))


def _factorised(matrix: Any) -> Callable[[Any], Any]:
    """Solves with Gauss's elimination. It needs no pivots: a step that meets a small one is tried shorter."""
    size = matrix.size1()
    rows: list[Any] = [casadi.horzsplit(row) for row in casadi.vertsplit(casadi.densify(matrix))]
    for pivot in range(size):
        rows[pivot][pivot] = 1 / rows[pivot][pivot]
        for row in rows[pivot + 1 :]:
            row[pivot] = row[pivot] * rows[pivot][pivot]
            for column in range(pivot + 1, size):
                row[column] = row[column] - row[pivot] * rows[pivot][column]

    def solve(right: Any) -> Any:
        values = casadi.vertsplit(right)
        for at, row in enumerate(rows):
            values[at] = values[at] - sum(row[before] * values[before] for before in range(at))
        for at, row in reversed(list(enumerate(rows))):
            values[at] = (values[at] - sum(row[n] * values[n] for n in range(at + 1, size))) * row[at]
        return casadi.vertcat(*values)

    return solve
