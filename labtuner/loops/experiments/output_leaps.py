"""Notices when a PLC's PID drops its integral, or goes to a limit, with nothing in the error to explain it.

Just after a new set-point, that is a block which resets its integral or switches on/off outside a band. At
any other time it is a restart, an interlock or an operator. Neither says anything of the tuning.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np

from labtuner.errors import VoidError
from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.experiments.plc_pid import PlcPid
from labtuner.records import Sample, Tuning
from labtuner.scoring.reasons import AT_A_STEP, LEAPT
from labtuner.study import Study
from labtuner.system.clock import now_s

HARMLESS_SHARE = 0.05
"""Of OP's range: a smaller move is no leap. It is about what a valve's dead band and a day's loads do."""

CHANGES_AFTER_WRITE = 3
"""A block has answered a write once OP has changed this often: one change may predate it, and a derivative's
kick takes another to fall back."""

# The block check accepts a derivative that is 30% off, and a scan may see a little more than the samples did.
_TOLERANCE = 1.5
# OP's own recent moves, as from noise or a ramp, are taken from so many changes, and may grow by this factor.
_RECENT, _GROWTH = 8, 3.0
# OP counts as at a limit, or as at 0, within this share of its range.
_NEAR = 0.01


def jumped_by_itself(name: str, how_far: str) -> VoidError:
    return VoidError(
        f"{name} jumped {how_far} with no cause in the error; did the PLC restart, or an interlock or an "
        "operator act?"
    )


def multiplies_or_resets(pid: PlcPid, seen: str, change: str) -> str:
    """The reason to stop after a leap at a new tuning."""
    return (
        f"{pid.heading}{seen} when {change}. This block seems to multiply its stored integral by its "
        "settings, or to reset it, so that a change of tuning drives the output far away"
    )


def _kick(gains: PidGains) -> float:
    """The derivative's answer to a jump. With neither a filter nor a known period, it can be anything."""
    smoothing_s = float(gains.filter_s) + gains.period_s
    return float(gains.kd) / smoothing_s if smoothing_s else math.inf if gains.kd else 0.0


class WriteWatch:
    """Watches each loop's OP from just before its tuning is written, in case the small test missed a leap."""

    def __init__(self, study: Study) -> None:
        self._study, self._watches = study, list[_OutputWatch]()

    def add(self, pid: PlcPid, tunings: Sequence[Tuning], before: Mapping[str, float]) -> None:
        """`tunings` are the old one and the new, and `before` the signals under the old."""
        if pid.op and all(map(pid.describes, tunings)):
            self._watches.append(_OutputWatch(self._study, pid, tunings, before))

    def check(self, values: Mapping[str, float], time_s: float = 0.0) -> str:
        """The reason to stop, or nothing. `time_s` is that of the experiment, once it has begun."""
        return next(filter(None, [each.check(values, time_s) for each in self._watches]), "")


class _OutputWatch:
    def __init__(
        self, study: Study, pid: PlcPid, tunings: Sequence[Tuning], before: Mapping[str, float]
    ) -> None:
        assert pid.op is not None
        self._pid, self._op_name, self._before, self._latest = pid, pid.op, before, before[pid.op]
        self._gains, self._speed = [pid.gains(each) for each in tunings], study.rig.speed_factor
        # The new tuning may let through as much noise as the study allows, and a reading be 4 deviations off.
        noise_share = study.loop_sections[pid.loop].output_noise / 100
        self._least = (HARMLESS_SHARE + 4 * noise_share) * float(np.ptp(pid.op_range))
        self._sp_move = 0.0
        self._written_at_s, self._changes, self._error = now_s(), 0, abs(before[pid.sp] - before[pid.pv])

    def check(self, values: Mapping[str, float], time_s: float) -> str:
        pid, before, output = self._pid, self._before, values[self._op_name]
        self._sp_move = max(self._sp_move, abs(values[pid.sp] - before[pid.sp]))
        if self._sp_move and not pid.is_slave:
            self._changes = CHANGES_AFTER_WRITE
        if self._changes >= CHANGES_AFTER_WRITE or output == self._latest:
            return ""
        self._changes, self._latest = self._changes + 1, output
        self._error = max(self._error, abs(values[pid.sp] - values[pid.pv]))
        since_s = time_s if math.isinf(self._speed) else (now_s() - self._written_at_s) * self._speed
        moved = abs(values[pid.pv] - before[pid.pv]) + self._sp_move
        by_law = sum(
            float(each.kp + each.ki * since_s) * (self._error + self._sp_move)
            + (_kick(each) * moved if moved else 0.0)
            for each in self._gains
        )
        if not abs(output - before[self._op_name]) > self._least + _TOLERANCE * by_law:
            return ""
        leap = f"{self._op_name} {LEAPT} from {before[self._op_name]:.3g} to {output:.3g}"
        return multiplies_or_resets(pid, leap, "the trial's tuning was written")


class LeapWatch:
    """Watches one experiment of a PID whose OP is logged."""

    def __init__(self, pid: PlcPid, tuning: Tuning, dead_band: float) -> None:
        assert pid.op is not None
        self._pid, self._op_name, self._dead_band = pid, pid.op, dead_band
        gains = pid.gains(tuning)
        self._kp, self._ki, self._kick = float(gains.kp), float(gains.ki), _kick(gains)
        self._kicks_at_step = bool(gains.derivative_weight)
        self._changed: Sample | None = None
        """The sample at which OP last changed."""
        self._last: Sample | None = None
        self._op_moves: deque[float] = deque([0.0], maxlen=_RECENT)
        self._pv_move = self._largest_error = self._step = 0.0
        self._changes_since_step = math.inf
        self._sp_moves: deque[float] = deque([0.0], maxlen=CHANGES_AFTER_WRITE)
        """How far a master has moved the set-point, between each two of OP's latest changes."""
        self._rest_moves = [0.0, 0.0]
        """The sums of OP's and of PV's moves before the first step."""

    def check(self, sample: Sample) -> str:
        """Returns the reason to stop for a block's leap, or nothing. Raises VoidError for any other leap."""
        pid, values, last, changed = self._pid, sample.values, self._last or sample, self._changed or sample
        self._last, self._changed = sample, changed
        error = values[pid.sp] - values[pid.pv]
        self._largest_error = max(self._largest_error, abs(error))
        self._pv_move = max(self._pv_move, abs(values[pid.pv] - changed.values[pid.pv]))
        if pid.is_slave:
            self._sp_moves[-1] += abs(values[pid.sp] - last.values[pid.sp])
        elif values[pid.sp] != last.values[pid.sp]:
            self._step, self._changes_since_step = values[pid.sp] - last.values[pid.sp], 0
        before, after = changed.values[self._op_name], values[self._op_name]
        if after == before:
            return ""
        after_step = self._changes_since_step < CHANGES_AFTER_WRITE
        explained = self._explained(sample.time_s - changed.time_s, after_step)
        is_leap = abs(after - before) > explained and self._has_landed(after, error)
        if not self._step:
            self._rest_moves[0] += abs(after - before)
            self._rest_moves[1] += abs(values[pid.pv] - changed.values[pid.pv]) + self._sp_moves[-1]
        self._op_moves.append(abs(after - before))
        self._sp_moves.append(0.0)
        self._changed, self._changes_since_step = sample, self._changes_since_step + 1
        if not is_leap:
            return ""
        how_far = f"from {before:.3g} to {after:.3g}"
        if not after_step:
            raise jumped_by_itself(self._op_name, how_far)
        return (
            f"{pid.heading}{self._op_name} {LEAPT} {how_far} {AT_A_STEP} of {self._step:.3g}, for which the "
            f"gain gives about {self._kp * abs(self._step):.2g}. This block seems to reset its integral on a "
            "new set-point, or to switch on/off outside a band, unless its gain is in another unit than the "
            "study says"
        )

    def _explained(self, since_s: float, after_step: bool) -> float:
        """The most that OP could have moved since its last change. A filter in the block only lessens it."""
        low, high = self._pid.op_range
        moved = self._pv_move + sum(self._sp_moves)
        by_pv = (self._kp + self._kick) * moved if moved else 0.0
        by_step = (self._kp + (self._kick if self._kicks_at_step else 0.0)) * abs(self._step)
        by_law = by_pv + self._kp * self._dead_band + self._ki * self._largest_error * since_s
        by_law += by_step if after_step else 0.0
        usual = _GROWTH * max(self._op_moves)
        return max(_TOLERANCE * self._true_over_stated() * by_law + usual, HARMLESS_SHARE * (high - low))

    def _true_over_stated(self) -> float:
        """Noise shows a gain that is higher than the study says. The check against OP then names its unit."""
        op_moves, pv_moves = self._rest_moves
        stated = (self._kp + self._kick) * pv_moves
        return max(op_moves / stated, 1.0) if stated > 0 else 1.0

    def _has_landed(self, output: float, error: float) -> bool:
        """Whether OP is at a limit, or where the proportional term alone would put it."""
        low, high = self._pid.op_range
        near = _NEAR * (high - low)
        return not low + near < output < high - near or abs(output) < near + _TOLERANCE * self._kp * abs(
            error
        )
