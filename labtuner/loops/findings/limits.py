"""Finds an output that stands at a limit while the loop asks for more."""

from collections.abc import Sequence

import numpy as np

from labtuner.loops.findings.signals import Signals
from labtuner.loops.records import LoopFinding
from labtuner.records import Array

# The numbers below are judgements, checked by benchmarks/loop_diagnosis.py.
# OP counts as at a limit of its range within this share of the range.
_AT_LIMIT = 0.002
# A stay at a limit is normal while PV is on its way after a step. It is not if it takes up this share of the
# second half of the time at one set-point, and PV meanwhile gains less than this share of what is left to go.
_SHARE_OF_HOLD = 0.6
_HEADWAY = 0.4
# Less headway than this share of the loop's moves counts as none.
_LEAST_HEADWAY = 0.03
_FEWEST_SAMPLES = 10
# An OP that moves between so few values was set by hand, and a limit is then simply one of them.
_MANUAL_LEVELS = 6
# An OP that rests at its highest or lowest value is at an undeclared limit only if PV is off by this share of
# the loop's moves, and OP changes in at least this share of the other samples at which PV does.
_LASTING_ERROR = 0.1
_LIVELY = 0.8


def saturation(
    recordings: Sequence[Signals], op_range: tuple[float, float], moves: float
) -> LoopFinding | None:
    """`moves` is how far the loop was moved, in PV's unit."""
    stays = [stay for each in recordings for stay in _stays_at_limits(each, op_range, moves)]
    share, side, limit, setpoint = max(stays, default=(0.0, "", 0.0, 0.0))
    if share < _SHARE_OF_HOLD:
        return None
    return LoopFinding(
        "saturation",
        f"OP stood at its {side} limit, {limit:.4g}, while SP was {setpoint:.4g}, and PV made little or no "
        "headway. No tuning can act at a limit. Check the size of the valve or heater and the block's output "
        "limits, or use a smaller step.",
    )


def _stays_at_limits(
    signals: Signals, op_range: tuple[float, float], moves: float
) -> list[tuple[float, str, float, float]]:
    """For each stay that gets nowhere: the share of time at the limit, the side, the limit and SP."""
    time_s, op, sp = signals.time_s, signals.op, signals.sp
    if op is None or sp is None or signals.target is None:
        return []
    if 1 < len(np.unique(op)) <= _MANUAL_LEVELS:
        return []
    margin = _AT_LIMIT * (op_range[1] - op_range[0])
    errors = np.abs(sp - signals.pv)
    off_target = errors > _LASTING_ERROR * moves
    # A loop in manual also has an OP that rests, but there it rests everywhere.
    free = (np.diff(signals.pv) != 0) & (op[1:] > op.min()) & (op[1:] < op.max())
    lively = free.any() and np.mean(np.diff(op)[free] != 0) > _LIVELY
    sides = {
        "upper": (op >= op_range[1] - margin) | (lively & off_target & (op == op.max())),
        "lower": (op <= op_range[0] + margin) | (lively & off_target & (op == op.min())),
    }
    holds = np.split(np.arange(len(sp)), np.flatnonzero(np.diff(signals.target)) + 1)
    holds = [hold for hold in holds if len(hold) >= _FEWEST_SAMPLES] or [np.arange(len(sp))]
    holds = [hold[time_s[hold] >= (time_s[hold[0]] + time_s[hold[-1]]) / 2] for hold in holds]
    holds = [hold for hold in holds if _gets_nowhere(errors[hold], moves)]
    durations_s = np.gradient(time_s)
    return [
        (
            float(np.average(at[hold], weights=durations_s[hold])),
            side,
            float(np.median(op[at])),
            float(sp[hold[-1]]),
        )
        for side, at in sides.items()
        for hold in holds
        if at[hold].sum() >= _FEWEST_SAMPLES
    ]


def _gets_nowhere(errors: Array, moves: float) -> bool:
    quarter = max(len(errors) // 4, 1)
    first, last = errors[:quarter].mean(), errors[-quarter:].mean()
    return bool(first - last < max(_HEADWAY * last, _LEAST_HEADWAY * moves))
