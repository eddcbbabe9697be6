"""How well a PID's gains explain the changes of OP, given what the block does round its law."""

from dataclasses import replace
from itertools import product

import numpy as np

from labtuner.loops.blocks.blocks import Block, PidGains
from labtuner.loops.blocks.output_changes import OutputChanges
from labtuner.loops.blocks.signal_path import SignalPath, filtered_slope
from labtuner.records import Array, Trace, Tuning

# The numbers below are judgements, checked by benchmarks/loop_diagnosis.py.
CLEARLY_WORSE = 1.4
"""One misfit is clearly worse than another if it is this many times as large."""
TIMES_NOISE, CLOSE = 2.0, 0.05**2
"""A close fit leaves no more than these multiples of what noise can add, and of OP's movement."""
SKEWS = (-0.5, -0.25, 0.0, 0.25, 0.5, 1.0)
"""PV and OP may come from different requests and scans, so OP may lag PV by so many samples."""
# The derivative's filter times that are tried, from a quarter of a sample to a tenth of the trace.
_FILTERS = 16
# The shares of its tolerance by which each gain is moved.
_WITHIN_TOLERANCE = np.array([*product(np.linspace(-1, 1, 5), repeat=3)])
# The order of the columns: the P, I and D terms on PV, the set-point, and OP.
_SETPOINT, _OUTPUT = 3, 4


class GainFit:
    """Misfits are mean squares, in OP's unit squared."""

    def __init__(self, changes: OutputChanges, path: SignalPath) -> None:
        time_s, observed = changes.time_s, changes.observed
        self._sample_s, self._timing_s = changes.sample_s, changes.timing_s
        self._step_doubt_s = changes.step_doubt_s
        self._filters_s = np.geomspace(np.diff(time_s).min() / 4, np.ptp(time_s) / 10, _FILTERS)
        self.movement = changes.movement
        terms = law_terms(changes, path, self._filters_s)
        # Means of the columns' products: [skews, filters, 5, 5].
        self._products = np.array(
            [_products(changes.between_groups(terms, skew), observed) for skew in SKEWS]
        )
        # The same for noise like the sensor's.
        draws = np.random.default_rng(0).normal(0, changes.noise, len(time_s))
        terms = law_terms(replace(changes, setpoint=0 * draws, actual=draws), SignalPath(), self._filters_s)
        self._noise = _products(changes.between_groups(terms), 0 * observed)

    def misfit(self, gains: PidGains, tolerances: tuple[float, float, float]) -> tuple[float, int]:
        """The least misfit with kp, ki and kd each within its share of `gains`, and the action that gives it.

        The action is 1 if OP rises while PV is below SP, and -1 if it falls.
        """
        declared = np.array([gains.kp, gains.ki, gains.kd])
        # An integral by rectangles differs from one by trapezoids as a little more or less kp would.
        tried = declared + _WITHIN_TOLERANCE * (declared * tolerances + [gains.ki * self._sample_s / 2, 0, 0])
        tried = np.r_[tried, -tried]
        weights = np.c_[tried, gains.setpoint_weight * tried[:, 0], -np.ones(len(tried))]
        # A filter that is somewhat off, or hidden by the sampling, is no reason for an alarm.
        near = (self._filters_s <= 2 * gains.filter_s + self._sample_s) & (
            self._filters_s >= min(gains.filter_s / 2 - self._sample_s, self._filters_s[-1])
        )
        products = self._products[:, near]
        slopes = weights @ products
        # When the block saw a step is not known exactly, so its integral may be that much ahead or behind.
        curvature, slack = products[..., _SETPOINT, _SETPOINT, None], gains.ki * self._step_doubt_s
        moved = np.clip(-slopes[..., _SETPOINT] / (curvature + 1e-300), -slack, slack)
        squares = (slopes * weights).sum(axis=-1) + moved * (2 * slopes[..., _SETPOINT] + moved * curvature)
        least = squares.min(axis=(0, 1))
        return float(least.min()), 1 if least.argmin() < len(tried) / 2 else -1

    def noise_misfit(self, gains: PidGains) -> float:
        """The misfit that the right gains can have by chance.

        The block and the log saw different noise, and each jump of SP or PV came at an unknown time
        between two samples.
        """
        weights = np.array([gains.kp, gains.ki, gains.kd, 0.0, 0.0])
        nearest = np.abs(self._filters_s - gains.filter_s).argmin()
        jumps = (self._products[:, 0, _SETPOINT, _SETPOINT] + self._products[:, 0, 0, 0]).max()
        timing = jumps * (gains.ki * self._timing_s) ** 2 / 12  # The variance of a uniform share of a sample.
        return float(weights @ self._noise[nearest] @ weights + timing)

    def best(self) -> tuple[PidGains, float]:
        """The gains that explain OP best, with the sign of the action, and their misfit."""
        sizes = np.sqrt(np.diagonal(self._products, axis1=-2, axis2=-1)[..., :_OUTPUT]) + 1e-150
        normal = self._products[..., :_OUTPUT, :_OUTPUT] / sizes[..., None] / sizes[..., None, :]
        shared = self._products[..., :_OUTPUT, _OUTPUT] / sizes
        scaled = (np.linalg.pinv(normal, 1e-10, hermitian=True) @ shared[..., None])[..., 0]
        squares, found = (
            self._products[..., _OUTPUT, _OUTPUT] - (scaled * shared).sum(axis=-1),
            scaled / sizes,
        )
        # A derivative whose filter is not well below Td is just a second proportional term.
        plausible = found[..., 2] * found[..., 0] > 2 * self._filters_s * found[..., 0] ** 2
        plausible[:, 0] = True
        at = np.unravel_index(np.where(plausible, squares, np.inf).argmin(), squares.shape)
        kp, ki, kd, _ = found[at].tolist()
        return PidGains(kp, ki, kd, float(self._filters_s[at[1]])), max(float(squares[at]), 0.0)


class OutputFit(GainFit):
    """Of a trace, for a block with nothing undeclared. Nothing but `usable` exists unless that is true."""

    def __init__(self, block: Block, tuning: Tuning, trace: Trace) -> None:
        changes = OutputChanges.of(block, trace)
        self.usable = changes is not None
        if changes is not None:
            super().__init__(changes, SignalPath.declared(block.section, block.gains(tuning)))


def law_terms(changes: OutputChanges, path: SignalPath, filters_s: Array) -> Array:
    """[samples, 3 + 2 filters]: -PV, the error's integral, SP, and the filtered slopes of -PV and of SP."""
    time_s = changes.time_s
    setpoint, actual = path.applied(time_s, changes.setpoint, changes.actual)
    error = setpoint - actual
    integral = np.append(0, np.cumsum(np.diff(time_s) * (error[1:] + error[:-1]) / 2))
    slopes = [
        filtered_slope(time_s, each, filter_s) for each in (-actual, setpoint) for filter_s in filters_s
    ]
    return np.column_stack([-actual, integral, setpoint, *slopes])


def _products(terms: Array, observed: Array) -> Array:
    """[filters, 5, 5], less whatever a derivative of the set-point could explain."""
    slopes, kicks = terms[:, 3:].T.reshape(2, _FILTERS, -1)
    columns = np.stack(np.broadcast_arrays(terms[:, 0], terms[:, 1], slopes, terms[:, 2], observed), axis=1)
    kicks = kicks / np.maximum(np.linalg.norm(kicks, axis=1, keepdims=True), 1e-100)
    columns = columns - (columns @ kicks[..., None]) * kicks[:, None]
    return np.asarray(columns @ columns.transpose(0, 2, 1) / len(observed))
