"""What the traces show of the PLC's timing: how often its block runs, and how late it acts on PV."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.blocks.signal_path import SignalPath, steps_of
from labtuner.records import Array
from labtuner.twin.linear.sensor import Sensor

# The numbers below are judgements.
# The periods that are considered for a block that runs faster than it can be sampled, and the one assumed.
_FAST_PERIODS_S = np.array([0.001, 0.002, 0.005, 0.01, 0.02])
_USUAL_PERIOD_S = 0.01
CLEARLY_SLOWER = 1.2
"""The block and the transmitter keep pace, unless one's period seems to be this many times the other's."""
# A block that keeps pace with the samples answers within so many of them.
_PROMPT_SAMPLES = 2
# A replay takes no more steps than this.
_MOST_STEPS = 30_000
# A delay counts if it is this many standard errors from none, and if the replay is this close to OP in size.
_SIGNIFICANT = 3.0
_MATCHING = 0.2


@dataclass(frozen=True)
class LoopTrace:
    """A stretch in automatic under known gains. The signals are [samples], with no missing values."""

    gains: PidGains
    time_s: Array
    sp: Array
    pv: Array
    op: Array | None

    def behind(self, path: SignalPath) -> "LoopTrace":
        """With SP and PV as the bare law would need them."""
        sp, pv = path.applied(self.time_s, self.sp, self.pv)
        return replace(self, sp=sp, pv=pv)


def replay(trace: LoopTrace, period_s: float) -> Array:
    """OP [samples] by the block's equations with no limits, for positive action and starting at 0."""
    gains, time_s = trace.gains, trace.time_s - trace.time_s[0]
    step_s = max(period_s, float(time_s[-1]) / _MOST_STEPS)
    grid_s = np.arange(0, time_s[-1] + step_s, step_s)
    pv = np.interp(grid_s, time_s, trace.pv)
    # A step was written just before the sample that first shows it.
    stepped = np.cumsum(np.diff(trace.sp, prepend=trace.sp[0]) * steps_of(trace.sp))
    sp = stepped[np.searchsorted(time_s, grid_s, "right") - 1] + np.interp(grid_s, time_s, trace.sp - stepped)
    memory = gains.filter_s / (gains.filter_s + step_s)
    seen = gains.derivative_weight * sp - pv
    size = 2 * len(grid_s)
    spectrum = np.fft.rfft(np.diff(seen, prepend=seen[0]), size) * np.fft.rfft(
        memory ** np.arange(len(grid_s)), size
    )
    derivative = (
        replace(gains, period_s=period_s).acting_kd
        / (gains.filter_s + step_s)
        * np.fft.irfft(spectrum)[: len(grid_s)]
    )
    op = gains.kp * (gains.setpoint_weight * sp - pv) + gains.ki * step_s * np.cumsum(sp - pv) + derivative
    return np.asarray(np.interp(time_s, grid_s, op - op[0]))


def block_period_s(traces: Sequence[LoopTrace], sensor: Sensor) -> float:
    """From how often OP changes.

    If that is too fast to see, from how much noise the derivative lets through.
    """
    logged = [(each, each.op) for each in traces if each.op is not None]
    if not logged:
        return _USUAL_PERIOD_S
    if seen_s := Sensor.of([(each.time_s, op) for each, op in logged]).update_s:
        return seen_s if seen_s > CLEARLY_SLOWER * sensor.update_s else min(seen_s, sensor.update_s)
    if coarse_s := max(_period_of_coarse_output_s(*each) for each in logged):
        return coarse_s
    trace, op = max(logged, key=lambda each: each[0].gains.td_s)
    gains, noise = trace.gains, Sensor.of([(trace.time_s, trace.pv)]).noise
    memory = gains.filter_s / (gains.filter_s + _FAST_PERIODS_S)
    kick = gains.kd / (gains.filter_s + _FAST_PERIODS_S)
    expected = noise * np.sqrt((gains.kp + kick) ** 2 + kick**2 * (1 - memory) / (1 + memory))
    is_white = not (sensor.update_s or sensor.resolution > noise or sensor.colour.share)
    if not is_white or not expected[0] > 1.3 * expected[-1]:
        return _USUAL_PERIOD_S
    return float(np.interp(Sensor.of([(trace.time_s, op)]).noise, expected[::-1], _FAST_PERIODS_S[::-1]))


def _period_of_coarse_output_s(trace: LoopTrace, op: Array) -> float:
    """For an OP that changed too seldom to show a rhythm: the longest period that its changes allow, or 0.

    That the block is slow at all shows where OP jumps, as its gain demands, only some samples after a step.
    """
    changes, steps = (np.flatnonzero(np.diff(each)) + 1 for each in (op, trace.sp))
    for step in steps[steps <= changes.max(initial=0)]:
        answer = changes[np.searchsorted(changes, step)]
        jump = trace.gains.kp * trace.gains.setpoint_weight * abs(trace.sp[step] - trace.sp[step - 1])
        if answer > step + _PROMPT_SAMPLES and abs(op[answer] - op[answer - 1]) > jump / 2 > 0:
            is_slow = len(changes) > 1 and np.diff(changes).min() > _PROMPT_SAMPLES
            return float(np.diff(trace.time_s[changes]).min()) if is_slow else 0.0
    return 0.0


def block_delay_s(
    traces: Sequence[LoopTrace], period_s: float, op_range: tuple[float, float], window_s: float
) -> float:
    """How much later OP answers PV than the block's equations say, as behind a filter on PV.

    The fit from OP to PV cannot see this part of the loop's dead time. Changes are compared over `window_s`.
    """
    rows = [_changes(each, each.op, period_s, op_range, window_s) for each in traces if each.op is not None]
    table = np.vstack([np.zeros((0, 3)), *rows])
    if len(table) < 30:
        return 0.0
    actual, regressors = table[:, 0], table[:, 1:]
    inverse = np.linalg.pinv(regressors.T @ regressors)
    size, lag = inverse @ regressors.T @ actual
    # Neighbouring rows share most of their samples, so only every fourth counts as independent.
    error = np.sqrt(4 * inverse[1, 1] * np.mean((actual - regressors @ [size, lag]) ** 2))
    believable = abs(abs(size) - 1) < _MATCHING and abs(lag) > _SIGNIFICANT * error
    return float(np.clip(-lag / size, 0, window_s)) if believable else 0.0


def _changes(
    trace: LoopTrace, op: Array, period_s: float, op_range: tuple[float, float], window_s: float
) -> Array:
    """[rows, 3]: smoothed changes of OP, its replay and PV's part's rate, away from steps and limits."""
    replayed = replay(trace, period_s)
    feedback = replay(replace(trace, sp=np.full(len(op), trace.sp[0])), period_s)
    step_s = max(window_s / 4, float(np.median(np.diff(trace.time_s))))
    edges_s = np.arange(trace.time_s[0], trace.time_s[-1], step_s)
    if len(edges_s) < 12:
        return np.zeros((0, 3))
    spoilt = (op <= op_range[0]) | (op >= op_range[1]) | steps_of(trace.sp)

    def means(values: Array) -> Array:
        area = np.r_[0, np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(trace.time_s))]
        return np.asarray(np.diff(np.interp(edges_s, trace.time_s, area)) / step_s)

    change = np.convolve([1, 2, 3, 2, 1], [1, -1])
    level, rate = np.convolve(change, [0, 1, 0]), np.convolve(change, [1, 0, -1]) / (2 * step_s)
    columns = [
        np.convolve(means(v), k, "valid") for v, k in ((op, level), (replayed, level), (feedback, rate))
    ]
    clean = np.convolve(means(spoilt.astype(float)), np.ones(len(level)), "valid") < 1e-9
    return np.asarray(np.column_stack(columns)[clean])
