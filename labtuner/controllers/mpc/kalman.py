"""An extended Kalman filter for many tunings at once, on the MPC's own model: compiled, or stiff."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
from casadi import SX
from scipy.linalg import expm

from labtuner.controllers.equations import Equations
from labtuner.controllers.mpc.machine_code import for_each_column
from labtuner.records import Array

# As a share of each state's size, far below any sensor's noise.
_TOLERANCE = 1e-7
# A reading with this much noise moves nothing, and its variance is still finite.
_IGNORED_SD = 1e100


class KalmanModel:
    """The filter's compiled steps. `sense` is (state, constants) -> sensors.

    `move` is (state, inputs, constants) -> next state: an SX function, or a `StiffMove`.
    """

    def __init__(self, move: "casadi.Function | StiffMove", sense: casadi.Function) -> None:
        x, p = (SX.sym("s", sense.nnz_in(index)) for index in range(2))
        packed = SX.sym("covariance", casadi.Sparsity.upper(x.numel()))
        covariance, mean_and_covariance = casadi.triu2symm(packed), casadi.vertcat(x, packed.nz[:])
        self.move: Callable[..., Array]
        self.predict: Callable[..., Array]
        if isinstance(move, StiffMove):
            self.move, self.predict = move.state, move.estimate
        else:
            u, process_sd = SX.sym("u", move.nnz_in(1)), SX.sym("process_sd", x.numel())
            moved = move(x, u, p)
            slope = casadi.jacobian(moved, x)
            predicted = _packed(moved, slope @ covariance @ slope.T + casadi.diag(process_sd**2))
            self.move = for_each_column([x, u, p], moved)
            self.predict = for_each_column([mean_and_covariance, u, p, process_sd], predicted)

        # One sensor at a time, which needs no matrix inverse, all linearised at the same point.
        expected, estimate = sense(x, p), x
        measured, sensor_sd = SX.sym("measured", expected.numel()), SX.sym("sensor_sd", expected.numel())
        for index, row in enumerate(casadi.vertsplit(casadi.jacobian(expected, x))):
            shared = covariance @ row.T
            gain = shared / (row @ shared + sensor_sd[index] ** 2)
            estimate = estimate + gain * (measured[index] - expected[index] - row @ (estimate - x))
            covariance = covariance - gain @ shared.T

        self.sense = for_each_column([x, p], expected)
        self.correct = for_each_column(
            [mean_and_covariance, measured, p, sensor_sd], _packed(estimate, covariance)
        )


class StiffMove:
    """CVODES moves the state, and the exponential of the Jacobian moves the covariance.

    Both are stable however fast the model is. `arguments` is (inputs, constants) -> the equations' own inputs
    and constants. Arrays are [rows, B], and NaN where the integrator fails.
    """

    def __init__(
        self, equations: Equations, sample_time_s: float, arguments: casadi.Function, sizes: Array
    ) -> None:
        x, (u, p) = SX.sym("x", len(equations.states)), arguments.sx_in()
        self._integrator, self._sizes = equations.integrator(_TOLERANCE, sizes), sizes
        self._given = for_each_column([u, p], casadi.vertcat(sample_time_s, *arguments(u, p)))
        half_step = equations.slopes()(x, *arguments(u, p)) * sample_time_s / 2
        self._half_step = for_each_column([x, u, p], casadi.vec(half_step.T))
        self._columns, self._rows = np.tril_indices(x.numel())

    def state(self, state: Array, inputs: Array, constants: Array) -> Array:
        starts, given = (state.T / self._sizes).copy(), self._given(inputs, constants).T.copy()
        moved = np.full_like(starts, np.nan)
        # A buffer spares each call the conversion of its arguments, which takes longer than integrating.
        buffer, integrate = self._integrator.buffer()
        for at in np.flatnonzero(np.isfinite(np.hstack([starts, given])).all(axis=1)):
            buffer.set_arg(self._integrator.index_in("x0"), starts[at].data)
            buffer.set_arg(self._integrator.index_in("p"), given[at].data)
            buffer.set_res(self._integrator.index_out("xf"), moved[at].data)
            try:
                integrate()
            except RuntimeError:
                moved[at] = np.nan
        return np.asarray(moved * self._sizes).T

    def estimate(self, estimate: Array, inputs: Array, constants: Array, process_sd: Array) -> Array:
        (states, count), rows, columns = process_sd.shape, self._rows, self._columns
        moved, covariance = (
            self.state(estimate[:states], inputs, constants),
            np.empty((count, states, states)),
        )
        covariance[:, rows, columns] = covariance[:, columns, rows] = estimate[states:].T
        with np.errstate(all="ignore"):
            for point in (estimate[:states], moved):
                slopes = np.nan_to_num(self._half_step(point, inputs, constants), posinf=0, neginf=0)
                half_step = expm(slopes.T.reshape(count, states, states))
                covariance = half_step @ covariance @ half_step.transpose(0, 2, 1)
        noise = (rows == columns)[:, None] * process_sd[rows] ** 2
        return np.vstack([moved, covariance[:, rows, columns].T + noise])


def _packed(state: Any, covariance: Any) -> Any:
    upper = [covariance[row, column] for column in range(state.numel()) for row in range(column + 1)]
    return casadi.vertcat(state, *upper)


class KalmanFilter:
    """One filter for each of B tunings. Arrays are [rows, B], and standard deviations in plant units."""

    def __init__(
        self,
        model: KalmanModel,
        constants: Array,
        initial: Array,
        initial_sd: Array,
        process_sd: Array,
        sensor_sd: Array,
        floors: Array | float = -np.inf,
    ) -> None:
        self._model, self._constants, self._process_sd, self._sensor_sd = (
            model,
            constants,
            process_sd,
            sensor_sd,
        )
        self._states = len(initial)
        columns, rows = np.tril_indices(self._states)
        self._first_estimate = np.vstack([initial, (rows == columns)[:, None] * initial_sd[rows] ** 2])
        self._estimate = self._first_estimate
        self._floors = np.reshape(floors, (-1, 1))

    def expected(self) -> Array:
        """What the sensors [sensors, B] should read next."""
        return self._model.sense(self._estimate[: self._states], self._constants)

    def correct(self, measured: Array, sampled: Any = False) -> Array:
        """Take in a measurement and return the state; NaN where it is missing or the filter diverged.

        A sensor that is `sampled` [sensors, 1] has gaps by design, in which the model goes on without it.
        """
        gaps = sampled & np.isnan(measured)
        measured, sensor_sd = np.where(gaps, 0.0, measured), np.where(gaps, _IGNORED_SD, self._sensor_sd)
        corrected = self._model.correct(self._estimate, measured, self._constants, sensor_sd)
        # Noise may take an amount below 0, where its equations mean nothing.
        corrected[: self._states] = np.maximum(corrected[: self._states], self._floors)
        good = np.isfinite(corrected).all(axis=0)
        self._estimate = np.where(good, corrected, self._estimate)
        return np.where(good, corrected[: self._states], np.nan)

    def predict(self, inputs: Array) -> None:
        """Advance by one sample. Where the model gives no finite answer, the filter starts afresh."""
        predicted = self._model.predict(self._estimate, inputs, self._constants, self._process_sd)
        self._estimate = np.where(np.isfinite(predicted).all(axis=0), predicted, self._first_estimate)
