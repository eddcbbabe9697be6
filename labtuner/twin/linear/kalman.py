"""The errors of a Kalman filter's predictions, one step ahead, for many linear models at once.

The states are PV, the output of the two lags, that output's rate of change, and the load. The load adds to OP
and wanders as a random walk, and white noise adds to OP as well. Since the filter follows the measurements,
its errors stay small for a process that integrates or runs away, and feedback does not bias them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numba
import numpy as np

from labtuner.loops.design.process import Process
from labtuner.records import Array
from labtuner.twin.linear.segments import SUBSTEPS, Segment

# A lag shorter than this share of a step is computed as this long, which changes nothing that can be seen.
_SHORTEST_LAG = 1e-3
# A model that grows by more than e to this power in one step is held there, so that its errors stay finite.
_FASTEST_GROWTH = 3.0


@dataclass(frozen=True)
class NoisyProcess:
    """Models with their disturbances.

    OP times `op_gain` is the input of `process`. Each field is [models].
    """

    process: Process
    op_gain: Array
    load_variance: Array
    """What the random walk gains in a second."""
    white_variance: Array
    """Of the white noise's mean over a second."""


def prediction_errors(
    models: NoisyProcess, segments: Sequence[Segment], op_is_exact: bool = False
) -> tuple[Array, Array]:
    """The standardised errors [models, grid points], and their deviations' geometric mean [models].

    The sum of squares of their product is least for the likeliest model.
    """
    steps_s = np.array([segment.step_s for segment in segments])
    transitions = transition(models.process, steps_s)
    errors, log_variance = [], np.zeros(len(models.op_gain))
    for segment, matrices in zip(segments, transitions, strict=True):
        errors.append(np.zeros((len(matrices), len(segment.pv))))
        log_variance += _filter(
            matrices,
            models.op_gain,
            models.process.dead_time_s / segment.step_s * SUBSTEPS,
            models.load_variance * segment.step_s,
            models.white_variance / segment.step_s,
            segment.pv,
            segment.pv_variance,
            segment.op,
            segment.op_variance * (not op_is_exact),
            segment.jump_variance,
            float(np.ptp(segment.pv)) ** 2 + 1,
            errors[-1],
        )
    count = sum(segment.measured.sum() for segment in segments)
    return np.concatenate(errors, axis=1), np.exp(log_variance / (2 * count))


def compile_filter() -> None:
    """Compile the filter, or load it from the cache, now and not during the first fit."""
    one, few = np.ones(1), np.ones(2 * SUBSTEPS)
    prediction_errors(
        NoisyProcess(Process.of(1, 1, 0), one, one, one), [Segment(1.0, one, one, few, few, one)]
    )


def transition(process: Process, steps_s: Array) -> Array:
    """[steps, models, 3, 4]: the three states after a step, from themselves and an input that is held."""
    step_s = steps_s[:, None]
    lag_s = np.maximum(process.lag_s, _SHORTEST_LAG * step_s)
    second_lag_s = np.maximum(process.second_lag_s, _SHORTEST_LAG * step_s)
    turn = step_s / np.sqrt(lag_s * second_lag_s)
    rates = np.zeros((*turn.shape, 4, 4))
    rates[..., 0, 0] = np.minimum(-process.pole * step_s, _FASTEST_GROWTH)
    rates[..., 0, 1] = process.gain * step_s
    rates[..., 0, 2] = process.gain * process.lead_s * turn
    rates[..., 1, 2], rates[..., 2, 1], rates[..., 2, 3] = turn, -turn, turn
    rates[..., 2, 2] = -step_s / second_lag_s
    return np.ascontiguousarray(_exponential(rates)[..., :3, :])


def _exponential(matrices: Array) -> Array:
    """By a short series for a small fraction, squared again and again. SciPy's takes one matrix at a time."""
    squarings = int(np.log2(np.abs(matrices).max() + 1)) + 6
    small = matrices / 2.0**squarings
    # The identity is kept out until the end, or rounding would swallow the slow poles.
    growth = small + small @ (small / 2 + small @ (small / 6 + small @ small / 24))
    for _ in range(squarings):
        growth = 2 * growth + growth @ growth
    return np.asarray(growth + np.eye(4))


@numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract", "arcp", "nsz"})  # type: ignore[untyped-decorator, unused-ignore]
def _filter(
    transitions: Array,
    op_gains: Array,
    delays: Array,
    load_variances: Array,
    white_variances: Array,
    pv: Array,
    pv_variance: Array,
    op: Array,
    op_variance: Array,
    jump_variance: Array,
    prior: float,
    errors: Array,
) -> Array:
    """Fills `errors`, and returns the sum of the logarithms of their variances for each model.

    The matrices are written out, for speed: x is the state and p its covariance. The transition's first three
    rows are a, b and c, less the zeros: PV acts on no other state, and the load stays as it is.
    """
    log_variances = op_gains * 0.0
    for model in range(len(op_gains)):
        rows, gain = transitions[model], op_gains[model]
        a0, a1, a2, a3 = rows[0, 0], rows[0, 1], rows[0, 2], rows[0, 3]
        b1, b2, b3 = rows[1, 1], rows[1, 2], rows[1, 3]
        c1, c2, c3 = rows[2, 1], rows[2, 2], rows[2, 3]
        whole = int(delays[model])
        part = delays[model] - whole
        x0 = x1 = x2 = x3 = p01 = p02 = p03 = p12 = p13 = p23 = 0.0
        p00 = p11 = p22 = p33 = prior
        product = 1.0
        for k in range(len(pv)):
            if pv_variance[k] < math.inf:
                variance, error = max(p00, 0.0) + pv_variance[k], pv[k] - x0
                errors[model, k] = error / math.sqrt(variance)
                product *= variance
                if not 1e-100 < product < 1e100:
                    log_variances[model] += math.log(product)
                    product = 1.0
                k0, k1, k2, k3 = p00 / variance, p01 / variance, p02 / variance, p03 / variance
                x0, x1, x2, x3 = x0 + k0 * error, x1 + k1 * error, x2 + k2 * error, x3 + k3 * error
                p11, p12, p13 = p11 - k1 * p01, p12 - k1 * p02, p13 - k1 * p03
                p22, p23, p33 = p22 - k2 * p02, p23 - k2 * p03, p33 - k3 * p03
                p00, p01, p02, p03 = p00 - k0 * p00, p01 - k0 * p01, p02 - k0 * p02, p03 - k0 * p03

            later = max((k + 1) * SUBSTEPS - whole, 0)
            earlier = max(later - 1, 0)
            drive = x3 + gain * (op[later] + part * (op[earlier] - op[later]))
            doubt = op_variance[later] + part * (op_variance[earlier] - op_variance[later])
            driven = p33 + white_variances[model] + gain * gain * doubt
            x0, x1, x2 = (
                a0 * x0 + a1 * x1 + a2 * x2 + a3 * drive,
                b1 * x1 + b2 * x2 + b3 * drive,
                c1 * x1 + c2 * x2 + c3 * drive,
            )
            pa0, pa1 = a0 * p00 + a1 * p01 + a2 * p02 + a3 * p03, a0 * p01 + a1 * p11 + a2 * p12 + a3 * p13
            pa2, pa3 = a0 * p02 + a1 * p12 + a2 * p22 + a3 * p23, a0 * p03 + a1 * p13 + a2 * p23
            pb1, pb2, pb3 = (
                b1 * p11 + b2 * p12 + b3 * p13,
                b1 * p12 + b2 * p22 + b3 * p23,
                b1 * p13 + b2 * p23,
            )
            pc1, pc2, pc3 = (
                c1 * p11 + c2 * p12 + c3 * p13,
                c1 * p12 + c2 * p22 + c3 * p23,
                c1 * p13 + c2 * p23,
            )
            p03, p13, p23 = pa3 + a3 * p33, pb3 + b3 * p33, pc3 + c3 * p33
            pa3, pb3, pc3 = pa3 + a3 * driven, pb3 + b3 * driven, pc3 + c3 * driven
            p00 = a0 * pa0 + a1 * pa1 + a2 * pa2 + a3 * pa3
            p01, p02 = b1 * pa1 + b2 * pa2 + b3 * pa3, c1 * pa1 + c2 * pa2 + c3 * pa3
            p11, p12 = b1 * pb1 + b2 * pb2 + b3 * pb3, c1 * pb1 + c2 * pb2 + c3 * pb3
            p22 = c1 * pc1 + c2 * pc2 + c3 * pc3
            p33 += load_variances[model] + jump_variance[k]
        log_variances[model] += math.log(product)
    return log_variances
