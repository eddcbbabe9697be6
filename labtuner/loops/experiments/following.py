"""Whether a block follows the set-point that labtuner has just stepped, or gets one from elsewhere.

A master either overwrites the tag, or has the block ignore it. A limit on the set-point does the same in one
direction, so only a step that fails both ways shows a master.
"""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from labtuner.errors import VoidError
from labtuner.loops.experiments.room import AT_LIMIT
from labtuner.loops.experiments.step_test import LONGEST_SCAN_S
from labtuner.loops.experiments.stepping import TestedLoop
from labtuner.records import Sample
from labtuner.scoring.reasons import ASK_FOR_MASTER
from labtuner.scoring.setpoint_monitor import setpoint_tolerances
from labtuner.scoring.wandering import MASTERS_SCAN_S

# OP is in doubt while it has made under this share of the move that its law calls for ...
_DOUBTED = 1 / 4
# ... and has not answered if it is under this share after two integral times, in which the law's integral
# outgrows its other terms. An integral that is all but off gets five minutes.
_UNANSWERED, _INTEGRAL_TIMES, _LONGEST_S = 1 / 10, 2, 300.0
# A move is clear if it is so many times the scatter, as in `StepTest`.
_DEVIATIONS = 4
# OP and PV are judged by their means over the last of so many parts of the step.
_PARTS = 4
# OP is judged again each time that the step has been held this many times as long.
_LOOK_AGAIN = 1.1

Failure = Literal["", "undone", "unanswered"]


class Following:
    """Watches one step. Give it each sample after the write."""

    def __init__(self, loop: TestedLoop, level: float, before: Sequence[Sample], began_s: float) -> None:
        """`before` are the samples at rest."""
        study = loop.loop.whole
        self._loop, self.level, self._before, self._since = loop, level, before, list[Sample]()
        self._least_move = setpoint_tolerances(study, loop.moved)[1]
        speed = study.rig.speed_factor if math.isfinite(study.rig.speed_factor) else 1.0
        self._read_back_s, self._scan_s = study.rig.read_back_s * speed, MASTERS_SCAN_S * speed
        self._decides_s = min(max(_INTEGRAL_TIMES * loop.integral_time_s, LONGEST_SCAN_S), _LONGEST_S)
        self._began_s, self._shown_s, self._next_look_s = began_s, math.inf, self._decides_s
        self._is_known_to_run = loop.loop.name in study.modes

    @property
    def is_shown(self) -> bool:
        """Whether the tag has left its old value."""
        return math.isfinite(self._shown_s)

    @property
    def may_be_undone(self) -> bool:
        """After a scan or two, a return to the old value is an operator's doing."""
        return not self._since or self._since[-1].time_s < self._shown_s + self._scan_s

    def take(self, sample: Sample) -> Failure:
        loop, held_s = self._loop, sample.time_s - self._began_s
        is_old = abs(sample.values[loop.moved] - loop.origin) <= self._least_move
        if (
            is_old
            and self.may_be_undone
            and (self.is_shown or (held_s > self._read_back_s and not self._creeps(sample)))
        ):
            return "undone"
        self._since.append(sample)
        self._shown_s = self._shown_s if is_old else min(self._shown_s, sample.time_s)
        if held_s <= self._next_look_s:
            return ""
        self._next_look_s = _LOOK_AGAIN * held_s
        return "unanswered" if self.is_unanswered else ""

    @property
    def is_unanswered(self) -> bool:
        return self._share_moved() < _UNANSWERED and not self._has_moved_clearly()

    @property
    def is_in_doubt(self) -> bool:
        """Whether OP has yet to answer, so that any move of PV has another cause."""
        held_s = self._since[-1].time_s - self._began_s if self._since else 0.0
        is_late = held_s > _INTEGRAL_TIMES * self._decides_s
        return not is_late and self._share_moved() < _DOUBTED

    def _creeps(self, sample: Sample) -> bool:
        """Whether the tag is on a ramp that is too slow to have shown yet."""
        loop, halfway = self._loop, self._since[len(self._since) // 2] if self._since else self._before[-1]
        return (sample.values[loop.moved] - halfway.values[loop.moved]) * (self.level - loop.origin) > 0

    def _share_moved(self) -> float:
        """OP's move, with its noise, over that which the law calls for. Infinite where that says nothing."""
        loop, gains, since = self._loop, self._loop.gains, self._since
        if (
            loop.op is None
            or gains is None
            or len(since) < 2 * _PARTS
            or loop.is_at_a_limit(since[-1], AT_LIMIT)
        ):
            return math.inf
        op, pv = (np.array([each.values[name] for each in since]) for name in (loop.op, loop.pv))
        op_before, pv_before = (
            np.array([x.values[name] for x in self._before]) for name in (loop.op, loop.pv)
        )
        step, recent = self.level - loop.origin, slice(-len(since) // _PARTS, None)
        errors = np.array([loop.error(each) for each in since]) / step
        # An OP that does not even answer PV's noise is in manual. With no error it has nothing to answer.
        if not (self._is_known_to_run or np.ptp(np.r_[op_before, op])) or errors[recent].mean() < 0.5:
            return math.inf
        integral_s = np.diff([each.time_s for each in since]) @ errors[1:]
        proportional = gains.setpoint_weight - (pv[recent].mean() - pv_before.mean()) / step
        called_for = abs(step) * float(gains.kp * proportional + gains.ki * integral_s)
        noise = np.diff(op_before).std() / math.sqrt(2 * len(op[recent])) if len(op_before) > 1 else 0.0
        moved = abs(op[recent].mean() - op_before.mean()) + noise
        return float(moved / called_for) if called_for > 0 else math.inf

    def _has_moved_clearly(self) -> bool:
        """Whether OP has jumped or gone steadily one way, as behind a slow ramp or under a far lower gain."""
        name = self._loop.op or ""
        times_s, op = np.array([(each.time_s, each.values[name]) for each in self._since]).T
        before = np.array([each.values[name] for each in self._before])
        line = np.polyval(np.polyfit(times_s - times_s[0], op, 1), times_s - times_s[0])
        return bool(abs(line[-1] - before.mean()) > _DEVIATIONS * max((op - line).std(), before.std()))


def not_followed(loop: TestedLoop, failure: Failure, levels: Sequence[float]) -> VoidError:
    """The error for a loop whose steps to these levels have all failed."""
    tried = " and then ".join(f"{each:.6g}" for each in levels)
    if failure == "undone":
        return VoidError(
            f"{loop.moved} was back at {loop.origin:.6g} after each write, of {tried}, so the PLC overwrites "
            f"it, or needs a longer rig.read_back_s; {ASK_FOR_MASTER}"
        )
    return VoidError(
        f"{loop.moved} was stepped to {tried}, but {loop.op} did not answer, so the block follows another "
        f"set-point, or has a dead band wider than the step; {ASK_FOR_MASTER}"
    )
