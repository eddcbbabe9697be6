"""The errors of a Kalman filter's predictions, one step ahead, for many linear models of one output at once.

Each input reaches the output by a path of its own. The filter's states are those of the path that loads take:
PV, the output of the two lags, that output's rate of change, and the load. The load wanders as a random walk,
and white noise adds to it. Since the filter follows the measurements, its errors stay small for a process
that integrates or runs away, and feedback does not bias them. Noise that a transmitter has filtered is
one more state.

Whatever a model has in common with the one before it is not computed again. So a slope by one path's
parameter costs that path's response and one pass with the filter's gains as they were.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numba
import numpy as np
from numpy.typing import NDArray

from labtuner.loops.design.process import Process
from labtuner.records import Array
from labtuner.twin.linear.segments import SUBSTEPS, Segment

# A lag shorter than this share of a step is computed as this long, which changes nothing that can be seen.
_SHORTEST_LAG = 1e-3
# A model that grows by more than e to this power in one step is held there, so that its errors stay finite.
_FASTEST_GROWTH = 3.0

_compiled = numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract", "arcp", "nsz"})


@dataclass(frozen=True)
class NoisyProcess:
    """Models with their disturbances. Each input times its `op_gain` drives its path in `paths`."""

    paths: Process
    """Each field is [models, inputs], as is `op_gain`. The other fields are [models]."""
    op_gain: Array
    load: Process
    """The path that loads take. Its dead time is not used."""
    load_variance: Array
    """What the random walk gains in a second."""
    white_variance: Array
    """Of the white noise's mean over a second."""
    start_variance: Array | float = 0.0
    """How far each state is from rest at first, in a segment that should start at rest."""
    jump_weight: Array | float = 1.0
    """A factor on the segments' `jump_variance`."""
    one_pole: bool = True
    """Whether every path has the load's pole. Only then may that be negative."""
    bends: Array = field(default_factory=lambda: np.zeros((1, 0, 0)))
    """[models, some inputs, products]: how much of each of the segments' `products` adds to an input."""


def prediction_errors(
    models: NoisyProcess, segments: Sequence[Segment], op_is_exact: bool = False, spare: int = 0
) -> tuple[Array, Array]:
    """The standardised errors [models, grid points], and their deviations' geometric mean [models].

    The sum of squares of their product is least for the likeliest model. `spare` adds columns of zeros.
    """
    size, inputs = models.op_gain.shape
    shapes, variances = np.zeros((size, inputs + 1, 6 + models.bends.shape[2])), np.empty((size, 4))
    for column, (name, values) in enumerate(vars(models.paths).items()):
        shapes[:, :-1, column], shapes[:, -1, column] = values, getattr(models.load, name)
    shapes[:, -1, 5], shapes[:, : models.bends.shape[1], 6:] = 0, models.bends
    variances[:, 0], variances[:, 1] = models.load_variance, models.white_variance
    variances[:, 2], variances[:, 3] = models.start_variance, models.jump_weight
    grids = {(each.step_s, each.held) for each in segments}
    discretised = {grid: _discretised(shapes, *grid) for grid in grids}
    gains = np.ascontiguousarray(models.op_gain, float)

    errors = np.zeros((size, sum(len(each.pv) for each in segments) + spare))
    log_variance, first = np.zeros(size), 0
    for each in segments:
        log_variance += _filter(
            shapes,
            *discretised[each.step_s, each.held],
            gains,
            variances,
            each.step_s,
            each.pv,
            each.pv_variance,
            each.filtered,
            each.op,
            each.products,
            each.op_variance,
            each.jump_variance,
            each.held,
            each.from_rest,
            op_is_exact or each.held,
            models.one_pole,
            errors,
            first,
        )
        first += len(each.pv)
    return errors, np.exp(log_variance / (2 * sum(each.count for each in segments)))


def compile_filter() -> None:
    """Compile the filter, or load it from the cache, now and not during the first fit."""
    one, few, process = np.ones(1), np.ones((1, 2 * SUBSTEPS)), Process.of(1, 1, 0)
    prediction_errors(
        NoisyProcess(process, one[None], process, one, one), [Segment(1.0, one, one, few, few, one)]
    )


@_compiled  # type: ignore[untyped-decorator, unused-ignore]
def _discretised(shapes: Array, step_s: float, held: bool) -> tuple[Array, NDArray[np.bool_]]:
    """The transitions [models, paths, 3, 5] for `Process`'s fields and the bends, and which are new.

    Behind its dead time, a `held` input changes within a step. The fifth column is the part of the fourth
    that the earlier value then has.
    """
    size, paths = shapes.shape[:2]
    transitions, new = np.zeros((size, paths, 3, 5)), np.zeros((size, paths), np.bool_)
    for model in range(size):
        for path in range(paths):
            shape, rows = shapes[model, path], transitions[model, path]
            for entry in range(shapes.shape[2]):
                new[model, path] |= model == 0 or shape[entry] != shapes[model - 1, path, entry]
            if not new[model, path]:
                for row in range(3):
                    for column in range(5):
                        rows[row, column] = transitions[model - 1, path, row, column]
                continue
            if held:
                _exponential(shape, step_s, 1 - shape[5] / step_s % 1, rows)
                for row in range(3):
                    rows[row, 4] = -rows[row, 3]
            _exponential(shape, step_s, 1.0, rows)
            for row in range(3):
                rows[row, 4] += held * rows[row, 3]
    return transitions, new


@_compiled  # type: ignore[untyped-decorator, unused-ignore]
def _exponential(shape: Array, step_s: float, share: float, rows: Array) -> None:
    """Fills four columns of `rows` with the transition over a share of a step.

    By a short series for a small fraction, squared again and again. The rows are a, b and c, less the zeros:
    PV acts on no other state, and the input stays as it is.
    """
    lag_s, second_lag_s = max(shape[2], _SHORTEST_LAG * step_s), max(shape[3], _SHORTEST_LAG * step_s)
    turn, damping = step_s / math.sqrt(lag_s * second_lag_s), -step_s / second_lag_s
    r0, r1, r2 = min(-shape[1] * step_s, _FASTEST_GROWTH), shape[0] * step_s, shape[0] * shape[4] * turn
    squarings = min(int(math.log2(max(abs(r0), abs(r1), abs(r2), turn, -damping) + 1)), 200) + 6
    small = share / 2.0**squarings
    r0, r1, r2, turn, damping = r0 * small, r1 * small, r2 * small, turn * small, damping * small
    # The identity is kept out until the end, or rounding would swallow the slow poles.
    a0 = a1 = a2 = a3 = b1 = b2 = b3 = c1 = c2 = c3 = 0.0
    for order in (4.0, 3.0, 2.0, 1.0):
        b1, c2 = b1 + 1, c2 + 1
        a0, a1 = r0 * (a0 + 1) / order, (r0 * a1 + r1 * b1 + r2 * c1) / order
        a2, a3 = (r0 * a2 + r1 * b2 + r2 * c2) / order, (r0 * a3 + r1 * b3 + r2 * c3) / order
        b1, c1 = turn * c1 / order, (damping * c1 - turn * b1) / order
        b2, c2 = turn * c2 / order, (damping * c2 - turn * b2) / order
        b3, c3 = turn * c3 / order, (damping * c3 - turn * b3 + turn) / order
    for _ in range(squarings):
        a, b, c = 2 + a0, 2 + b1, 2 + c2
        a0, a1, a2, a3 = (
            a * a0,
            a * a1 + a1 * b1 + a2 * c1,
            a * a2 + a1 * b2 + a2 * c2,
            a * a3 + a1 * b3 + a2 * c3,
        )
        b1, b2, b3, c1, c2, c3 = (
            b * b1 + b2 * c1,
            b * b2 + b2 * c2,
            b * b3 + b2 * c3,
            c * c1 + c1 * b1,
            c * c2 + c1 * b2,
            c * c3 + c1 * b3,
        )
    rows[0, 0], rows[0, 1], rows[0, 2], rows[0, 3] = a0 + 1, a1, a2, a3
    rows[1, 1], rows[1, 2], rows[1, 3] = b1 + 1, b2, b3
    rows[2, 1], rows[2, 2], rows[2, 3] = c1, c2 + 1, c3


@_compiled  # type: ignore[untyped-decorator, unused-ignore]
def _filter(
    shapes: Array,
    transitions: Array,
    new: NDArray[np.bool_],
    op_gains: Array,
    variances: Array,
    step_s: float,
    pv: Array,
    pv_variance: Array,
    filtered: Array,
    op: Array,
    products: Array,
    op_variance: Array,
    jump_variance: Array,
    held: bool,
    from_rest: bool,
    op_is_exact: bool,
    one_pole: bool,
    errors: Array,
    first: int,
) -> Array:
    """Fills `errors` from column `first` on. Returns each model's sum of their variances' logarithms."""
    (size, inputs), points = op_gains.shape, len(pv)
    responses, doubts = np.zeros((inputs, points + 1)), np.zeros((inputs, points))
    response, doubt, gains = np.zeros(points + 1), np.zeros(points), np.zeros((points, 6))
    drive = np.zeros(op.shape[1])
    log_variances, lowest, highest = np.zeros(size), pv[0], pv[0]
    for k in range(points):
        lowest, highest = min(lowest, pv[k]), max(highest, pv[k])
    for model in range(size):
        for k in range(points):
            response[k + 1] = doubt[k] = 0.0
        for path in range(inputs):
            gain, delay = op_gains[model, path], shapes[model, path, 5] / step_s
            # OP answers a reading's noise at once, so with less delay a model could foresee that noise.
            delay = max(delay, 1.0) if len(filtered) else delay
            if new[model, path]:
                _bend(op[path], products, path, shapes[model, path, 6:], SUBSTEPS if held else 1, drive)
                _respond(transitions[model, path], drive, delay, held, one_pole, responses[path])
            for k in range(points + 1):
                response[k] += gain * responses[path, k]
            if not op_is_exact:
                for k in range(points if new[model, path] else 0):
                    doubts[path, k] = _delayed(op_variance[path], k, delay)
                for k in range(points):
                    doubt[k] += gain * gain * doubts[path, k]

        rows, is_new = transitions[model, inputs], new[model, inputs] or not op_is_exact
        for column in range(4):
            is_new = is_new or variances[model, column] != variances[model - 1, column]
        log_variances[model] = log_variances[model - 1]
        if is_new:
            unknown = (highest - lowest) ** 2 + 1
            log_variances[model] = _kalman_gains(
                rows,
                shapes[model, inputs, 1] / shapes[model, inputs, 0],
                unknown * from_rest,
                variances[model, 2] if from_rest else unknown,
                variances[model, 0] * step_s,
                variances[model, 1] / step_s,
                variances[model, 3],
                doubt,
                jump_variance,
                pv_variance,
                filtered,
                gains,
            )

        a0, a1, a2, a3 = rows[0, 0], rows[0, 1], rows[0, 2], rows[0, 3]
        b1, b2, b3, c1, c2, c3 = rows[1, 1], rows[1, 2], rows[1, 3], rows[2, 1], rows[2, 2], rows[2, 3]
        x0 = x1 = x2 = x3 = noise = 0.0
        carried = 0.0 if one_pole else a0
        for k in range(points):
            error = pv[k] - x0
            if len(filtered) and gains[k, 4]:
                error -= filtered[k, 0] * noise
                noise = filtered[k, 1] * noise + gains[k, 5] * error
            errors[model, first + k] = error * gains[k, 4]
            x0, x1 = x0 + gains[k, 0] * error, x1 + gains[k, 1] * error
            x2, x3 = x2 + gains[k, 2] * error, x3 + gains[k, 3] * error
            x0, x1, x2 = (
                response[k + 1] - carried * response[k] + a0 * x0 + a1 * x1 + a2 * x2 + a3 * x3,
                b1 * x1 + b2 * x2 + b3 * x3,
                c1 * x1 + c2 * x2 + c3 * x3,
            )
    return log_variances


@_compiled  # type: ignore[untyped-decorator, unused-ignore]
def _delayed(values: Array, k: int, delay: float) -> float:
    """The value in step k of a signal laid out as `Segment.op`, after `delay` steps."""
    whole = int(delay * SUBSTEPS)
    later = max((k + 1) * SUBSTEPS - whole, 0)
    return float(values[later] + (delay * SUBSTEPS - whole) * (values[max(later - 1, 0)] - values[later]))


@_compiled  # type: ignore[untyped-decorator, unused-ignore]
def _bend(op: Array, products: Array, path: int, bends: Array, stride: int, drive: Array) -> None:
    """Fills every `stride`th value of `drive` with the input plus its products."""
    for k in range(0, len(op), stride):
        drive[k] = op[k]
    for product in range(len(bends)):
        for k in range(0, len(op) if bends[product] else 0, stride):
            drive[k] += bends[product] * products[path, product, k]


@_compiled  # type: ignore[untyped-decorator, unused-ignore]
def _respond(rows: Array, op: Array, delay: float, held: bool, one_pole: bool, response: Array) -> None:
    """Fills in one path's response. With `one_pole` it is what each step adds, which cannot run away."""
    a0, a1, a2, a3, a4 = 0.0 if one_pole else rows[0, 0], rows[0, 1], rows[0, 2], rows[0, 3], rows[0, 4]
    b1, b2, b3, b4 = rows[1, 1], rows[1, 2], rows[1, 3], rows[1, 4]
    c1, c2, c3, c4 = rows[2, 1], rows[2, 2], rows[2, 3], rows[2, 4]
    x0 = x1 = x2 = drive = 0.0
    whole = int(delay)
    for k in range(len(response) - 1):
        earlier = drive
        drive = op[max(k + 1 - whole, 0) * SUBSTEPS] if held else _delayed(op, k, delay)
        back = earlier - drive
        x0, x1, x2 = (
            a3 * drive + a4 * back + a1 * x1 + a2 * x2 + a0 * x0,
            b3 * drive + b4 * back + b1 * x1 + b2 * x2,
            c3 * drive + c4 * back + c1 * x1 + c2 * x2,
        )
        response[k + 1] = x0


@_compiled  # type: ignore[untyped-decorator, unused-ignore]
def _kalman_gains(
    rows: Array,
    resting_load: float,
    level_variance: float,
    start_variance: float,
    load_variance: float,
    white_variance: float,
    jump_weight: float,
    doubt: Array,
    jump_variance: Array,
    pv_variance: Array,
    filtered: Array,
    gains: Array,
) -> float:
    """Fills `gains` [points, 6]: four states' gains, 1 over the error's deviation, and the noise's gain.

    Returns the sum of the logarithms of the errors' variances. The covariance p is written out, for speed. At
    first PV rests at a level of `level_variance`, under `resting_load` for each unit, and each state is
    `start_variance` from that rest.
    """
    a0, a1, a2, a3 = rows[0, 0], rows[0, 1], rows[0, 2], rows[0, 3]
    b1, b2, b3, c1, c2, c3 = rows[1, 1], rows[1, 2], rows[1, 3], rows[2, 1], rows[2, 2], rows[2, 3]
    p02 = p12 = p23 = p04 = p14 = p24 = p34 = p44 = 0.0
    p01 = p03 = level_variance * resting_load
    p13 = p01 * resting_load
    p00, p11, p22, p33 = (
        level_variance + start_variance,
        p13 + start_variance,
        start_variance,
        p13 + start_variance,
    )
    log_variance, product = 0.0, 1.0
    for k in range(len(pv_variance)):
        if pv_variance[k] < math.inf:
            # h is each state's covariance with the error.
            variance, h0, h1, h2, h3 = max(p00, 0.0) + pv_variance[k], p00, p01, p02, p03
            if len(filtered):
                seen, kept = filtered[k, 0], filtered[k, 1]
                h0, h1, h2, h3 = h0 + seen * p04, h1 + seen * p14, h2 + seen * p24, h3 + seen * p34
                h4 = kept * (p04 + seen * p44) + filtered[k, 4]
                variance = max(p00 + seen * (2 * p04 + seen * p44), 0.0) + pv_variance[k] + filtered[k, 2]
                gains[k, 5] = k4 = h4 / variance
                p04, p14, p24 = kept * p04 - k4 * h0, kept * p14 - k4 * h1, kept * p24 - k4 * h2
                p34, p44 = kept * p34 - k4 * h3, kept * kept * p44 + filtered[k, 3] - k4 * h4
            product *= variance
            if not 1e-100 < product < 1e100:
                log_variance += math.log(product)
                product = 1.0
            k0, k1, k2, k3 = h0 / variance, h1 / variance, h2 / variance, h3 / variance
            gains[k, 0], gains[k, 1], gains[k, 2], gains[k, 3] = k0, k1, k2, k3
            gains[k, 4] = math.sqrt(1 / variance)
            p11, p12, p13 = p11 - k1 * h1, p12 - k1 * h2, p13 - k1 * h3
            p22, p23, p33 = p22 - k2 * h2, p23 - k2 * h3, p33 - k3 * h3
            p00, p01, p02, p03 = p00 - k0 * h0, p01 - k0 * h1, p02 - k0 * h2, p03 - k0 * h3
        if len(filtered):
            p04 = a0 * p04 + a1 * p14 + a2 * p24 + a3 * p34
            p14, p24 = b1 * p14 + b2 * p24 + b3 * p34, c1 * p14 + c2 * p24 + c3 * p34

        driven = p33 + white_variance + doubt[k]
        pa0, pa1 = a0 * p00 + a1 * p01 + a2 * p02 + a3 * p03, a0 * p01 + a1 * p11 + a2 * p12 + a3 * p13
        pa2, pa3 = a0 * p02 + a1 * p12 + a2 * p22 + a3 * p23, a0 * p03 + a1 * p13 + a2 * p23
        pb1, pb2, pb3 = b1 * p11 + b2 * p12 + b3 * p13, b1 * p12 + b2 * p22 + b3 * p23, b1 * p13 + b2 * p23
        pc1, pc2, pc3 = c1 * p11 + c2 * p12 + c3 * p13, c1 * p12 + c2 * p22 + c3 * p23, c1 * p13 + c2 * p23
        p03, p13, p23 = pa3 + a3 * p33, pb3 + b3 * p33, pc3 + c3 * p33
        pa3, pb3, pc3 = pa3 + a3 * driven, pb3 + b3 * driven, pc3 + c3 * driven
        p00 = a0 * pa0 + a1 * pa1 + a2 * pa2 + a3 * pa3
        p01, p02 = b1 * pa1 + b2 * pa2 + b3 * pa3, c1 * pa1 + c2 * pa2 + c3 * pa3
        p11, p12 = b1 * pb1 + b2 * pb2 + b3 * pb3, c1 * pb1 + c2 * pb2 + c3 * pb3
        p22 = c1 * pc1 + c2 * pc2 + c3 * pc3
        p33 += load_variance + jump_weight * jump_variance[k]
    return log_variance + math.log(product)
