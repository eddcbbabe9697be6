"""Finds out harmlessly whether a PLC's PID makes OP leap when it gets a new tuning.

Some blocks multiply a stored integral by the new settings, so that twice the gain gives twice the output. So
the gain, and then the integral setting, is raised by a few percent and put back, while OP is watched.
"""

from collections.abc import Callable, Iterator
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from labtuner.experiment.experiment import Experiment, Move, Next
from labtuner.experiment.guarded_tags import differences
from labtuner.experiment.sampler import Sampler
from labtuner.loops.experiments.output_leaps import (
    CHANGES_AFTER_WRITE,
    HARMLESS_SHARE,
    jumped_by_itself,
    multiplies_or_resets,
)
from labtuner.loops.experiments.plc_pid import PlcPid, plc_pids
from labtuner.loops.experiments.step_test import HOLD_PER_ANSWER, LONGEST_SCAN_S, longest_hold_s
from labtuner.loops.records import Plan
from labtuner.records import Array, Sample, Trace, Tuning
from labtuner.rig import Settings, Wait
from labtuner.scoring.experiment_monitor import ExperimentMonitor
from labtuner.scoring.reasons import LEAPT, UNTESTED
from labtuner.study import Study
from labtuner.study.loop_defaults import FASTEST_SAMPLE_S

REASON = "retune test"

# Each value is held for about so many samples, and for at least the second number however slow the link.
_SAMPLES, _FEWEST_SAMPLES = 60, 12
# A setting is changed and put back at most this often. A wandering load turns round at each of the ten writes
# that count once in 500 times, so a leap that is not clear takes them all.
_MOST_CHANGES = 6
# The holds of each change in turn, as multiples of the first. They differ, so that no oscillation keeps step.
_HOLDS = (1.0, 1.5, 0.7, 1.2, 0.8, 1.4)
# A gain that is this much higher uses up a quarter of the usual gain margin of 2. A longer Ti uses none.
_COARSE_SHARE = 0.25
# In standard errors: an effect below the first is none, and one above the second is sure.
_NONE, _SURE = 2.0, 4.0
# A leap of OP is clear if it comes twice, this many times as large as all that the block's law leaves over.
_CLEAR = 6.0
# A block that leaps by less than this share of what multiplying its output would give does not do that.
_SMALLEST_SHARE = 0.1
# Nor does a stored value below this share of OP's range do harm. Without OP, the same goes for a move of PV
# by this share of the set-point's step.
_NEGLIGIBLE = 0.01
# An output that is logged in coarse steps must be able to show the leap: by two of them, if it rests at 40%.
_STEPS_OF_OP = 5
# The shortest hold is 0.7 of the first, and its later half must have two whole scans.
_SCANS = 6


class _Verdict(Enum):
    """From the worst to the best."""

    LEAPS = auto()
    UNSURE = auto()
    BUMPLESS = auto()


class _RetuneTest(Experiment):
    on_grid = timed = False

    def __init__(self, sampler: Sampler, pid: PlcPid, plan: Plan, original: Tuning) -> None:
        self._sampler, self._pid, self._original = sampler, pid, original
        self._share, self._hold_s = min(abs(plan.offsets[1]), HARMLESS_SHARE), plan.holds_s[0]
        self.period_s = max(self._hold_s / _SAMPLES, FASTEST_SAMPLE_S)
        self._holds: list[list[Sample]] = [[]]
        """Since the present setting's test began: under the original value and the changed one in turn."""
        self._move: Move | None = None
        self._course = self._test_each_setting()
        self.change = ""
        """The latest, in words."""

    def move(self) -> Move | None:
        move, self._move = self._move, None
        return move

    def next(self, sample: Sample) -> Next:
        self.skip_missed_samples(sample)
        hold = self._holds[-1]
        hold.append(sample)
        if self._is_far_too_large():
            return self._leapt()
        hold_s = self._hold_s * _HOLDS[max(len(self._holds) - 2, 0) // 2]
        if len(hold) < _FEWEST_SAMPLES or sample.time_s - hold[0].time_s < hold_s:
            return Next.WATCH
        if (values := next(self._course, None)) is None:
            return Next.END
        self._move = Move(values, REASON, is_tuning=True)
        self._holds.append([])
        return Next.WATCH

    def _test_each_setting(self) -> Iterator[Tuning]:
        """Yields what to write next, each time that a hold has ended."""
        doubts = []
        for name in self._pid.scaling_names:
            original = self._original[name]
            verdict, self._holds = None, self._holds[-1:]
            for value in self._nudged(name):
                self.change = f"{name} went from {original:.4g} to {value:.4g}"
                for _ in range(_MOST_CHANGES):
                    yield {name: value}
                    with self._sampler.device() as tags:
                        taken = tags.read([name])
                    yield {name: original}
                    if not differences({name: original}, taken):
                        self._holds = self._holds[-1:]
                        break
                    if (verdict := self._verdict(abs(taken[name] / original - 1))) != _Verdict.UNSURE:
                        break
                if verdict is not None:
                    break
            if verdict == _Verdict.LEAPS:
                self._leapt()
                return
            if verdict == _Verdict.UNSURE:
                doubts.append(
                    f"{self._pid.op or self._pid.pv} could not show the effect of a change in {name}"
                )
            elif verdict is None and original != 0:
                doubts.append(f"{name} cannot be changed by little enough")
        if doubts:
            self.trip = UNTESTED + ", and ".join(doubts)

    def _nudged(self, name: str) -> list[float]:
        """The values to try in turn, if the PLC rounds the first away. It may round down by any amount."""
        each, original = self._sampler.study.space[name], self._original[name]
        # A coarse setting needs more. That is safe only where OP shows a leap at once.
        coarse = (_COARSE_SHARE, 2 * _COARSE_SHARE)[: 1 + name.endswith("Ti")] if self._pid.op else ()
        shares = (self._share, HARMLESS_SHARE, *coarse)
        with self._sampler.device() as tags:
            values = [
                tags.device.nearest(
                    name, min(max(original * (1 + share), each.low), each.high), each.low, each.high
                )
                for share in shares
            ]
        near = [v for v in values if original and 0 < v / original - 1 <= shares[-1] + HARMLESS_SHARE]
        return [
            v for v in dict.fromkeys(near) if differences({name: original}, {name: v}) and not each.problem(v)
        ]

    def _is_far_too_large(self) -> bool:
        """Such a leap is not waited out or repeated: a coarse setting, or a reset integral, gives it."""
        op, (low, high) = self._pid.op, self._pid.op_range
        if op is None or len(self._holds) != 2:
            return False
        before, since = self._holds
        usual = np.abs(np.diff([each.values[op] for each in before])).max()
        moves = np.abs(np.diff([each.values[op] for each in (before[-1], *since)]))
        if moves[-1] <= _SURE * usual + HARMLESS_SHARE * (high - low):
            return False
        if np.count_nonzero(moves) > CHANGES_AFTER_WRITE:
            raise jumped_by_itself(op, f"by {moves[-1]:.3g}")
        return True

    def _leapt(self) -> Next:
        op, pv = self._pid.op, self._pid.pv
        self.trip = multiplies_or_resets(
            self._pid, f"{op} {LEAPT}" if op else f"{pv} shows that the output {LEAPT}", self.change
        )
        return Next.END

    def _verdict(self, share: float) -> _Verdict:
        """OP has answered by the later half of each hold. PV's answer may come, and go, in any third."""
        parts = [(1 / 2, 1.0)] if self._pid.op else [(0.0, 1 / 3), (1 / 3, 2 / 3), (2 / 3, 1.0)]
        place = np.concatenate([np.arange(len(hold)) / len(hold) for hold in self._holds])
        verdicts = {self._verdict_from((begin <= place) & (place < end), share) for begin, end in parts}
        return min(verdicts, key=lambda each: each.value)

    def _verdict_from(self, used: NDArray[np.bool_], share: float) -> _Verdict:
        pid, changes = self._pid, len(self._holds) // 2
        whole = Trace.of([sample for hold in self._holds for sample in hold])
        hold = np.repeat(np.arange(len(self._holds)), [len(each) for each in self._holds])
        watched, error = whole.columns[pid.op or pid.pv], whole.columns[pid.sp] - whole.columns[pid.pv]
        law = _law(whole.time_s, error) if pid.op else np.empty((len(whole), 0))
        if pid.is_slave:
            # A block may give its set-point another weight than PV, which shows only while that moves.
            law = np.column_stack([law, _law(whole.time_s, whole.columns[pid.sp])[:, :-1]])
        levels, scatter = _levels(watched[used], hold[used], law[used])

        # Each level against its two neighbours, so that a drift cancels.
        leap = abs(np.mean(np.diff(levels, 2) / 2 * (-1.0) ** np.arange(len(levels) - 2)))
        # A leap turns round at every write. The first change may be hidden by an earlier step's tail.
        moves = np.diff(levels)[2 * (changes > 2) :]
        turns = bool(np.all(moves[1:] * moves[:-1] < 0))
        if pid.op:
            # Even a block that stores its integral well moves OP by the change in its proportional term.
            at_writes = [each[-1].values[pid.sp] - each[-1].values[pid.pv] for each in self._holds[:-1]]
            proportional = float(pid.gains(self._original).kp) * np.abs(at_writes).mean()
            stored = abs(watched.mean())
            least = share * (proportional + max(_SMALLEST_SHARE * stored, _NEGLIGIBLE * np.ptp(pid.op_range)))
            is_clear = changes > 1 and np.abs(moves).min() > max(_CLEAR * scatter, least)
        else:
            scatter = float(np.std(np.diff(watched)) / np.sqrt(2))  # The noise alone: the rest is response.
            least, is_clear = _NEGLIGIBLE * pid.step, False
        readings = (np.count_nonzero(np.diff(watched[used])) + 1) / len(levels)
        doubt = scatter * np.sqrt(1.5 / readings / changes)
        if (is_clear or changes == _MOST_CHANGES) and turns and leap > least + _SURE * doubt:
            return _Verdict.LEAPS
        if pid.op:
            is_free = pid.op_range[0] < np.median(watched) < pid.op_range[1]
            would_show = is_free and leap + _NONE * doubt < max(2 * least, share * stored / 2)
            is_none = would_show and leap < least + _NONE * doubt
        else:
            is_none = leap < least + _NONE * doubt or (changes > 2 and not turns)
        return _Verdict.BUMPLESS if is_none else _Verdict.UNSURE


def _law(time_s: Array, error: Array) -> Array:
    """[samples, 4]: what any PID's output is made of. The error's past values stand for its slope."""
    integral = np.r_[0, np.cumsum(np.diff(time_s) * (error[1:] + error[:-1]) / 2)]
    return np.column_stack([error, np.roll(error, 1), np.roll(error, 2), integral])


def _levels(watched: Array, hold: Array, law: Array) -> tuple[Array, float]:
    """Each hold's level of what `law` leaves unexplained, and the standard deviation about those levels."""
    holds = np.equal.outer(hold, np.unique(hold)).astype(float)

    def means(values: Array) -> Array:
        return np.asarray((holds / holds.sum(axis=0)).T @ values)

    # The law is fitted within the holds alone, so that it cannot take a leap for its own.
    weights = np.linalg.lstsq(law - holds @ means(law), watched - holds @ means(watched), rcond=1e-6)[0]
    left = watched - law @ weights
    return means(left), float(np.std(left - holds @ means(left)))


def plan_retune_test(study: Study, pid: PlcPid, held: Settings, trace: Trace | None) -> Plan:
    """A change so small that, if it scaled a full output, it would do half of what a step of SP does.

    `held` are the plant's own settings, and `trace` is of its latest experiment.
    """
    gains = pid.gains({name: held[name] for name in study.space.names})
    # A load moves PV by no more than about itself over the gain. Without OP, that is all there is to see.
    harmless = float(gains.kp) * pid.step / (2 if pid.op else 1)
    hold_s = longest_hold_s(trace, pid.sp) if trace and study.designs_experiments else 0.0
    scan_s = gains.period_s
    if trace and pid.op:
        # A block that is mostly integral bears more. The steps go both ways, so this is a quarter.
        output = trace.columns[pid.op]
        harmless = max(harmless, float(np.ptp(np.percentile(output, [10, 90]))) / 4)
        if len(changes_s := trace.time_s[1:][np.diff(output) != 0]) > 1:
            scan_s = max(scan_s, float(np.median(np.diff(changes_s))))
            harmless = max(harmless, _STEPS_OF_OP * float(np.diff(np.unique(output)).min()))
    if not study.designs_experiments:
        hold_s = study.experiment.duration_s / HOLD_PER_ANSWER
    if pid.op or not hold_s:
        # OP answers within a scan, and the first half of a hold is not used.
        hold_s = min(max(hold_s / HOLD_PER_ANSWER, _SCANS * scan_s) or np.inf, 2 * LONGEST_SCAN_S)
    # Where the gain acts on PV and not on the error, a block may store that term's level too.
    setpoint = abs(float(trace.columns[pid.sp][0]) if trace and pid.is_slave else held.get(pid.sp, 0.0))
    stored = max(map(abs, pid.op_range)) + float(gains.kp * (1 - gains.setpoint_weight)) * setpoint
    share = min(harmless / stored, HARMLESS_SHARE) or HARMLESS_SHARE
    return Plan([0.0, share], [float(hold_s)] * 2, moves="tuning", write_order=[pid.loop] if pid.loop else [])


def run_retune_test(
    sampler: Sampler, pid: PlcPid, plan: Plan, found: Settings, emit: Callable[[Sample, Wait], None]
) -> str:
    """Returns nothing for a block that takes a new tuning well, and else the reason, as for a trip.

    `plan.offsets[1]` is the share by which a setting is changed, and `plan.holds_s[0]` how long for.
    """
    study = sampler.study
    monitor = ExperimentMonitor(study, sampler.simulated)
    monitor.expect({each.sp: found[each.sp] for each in plc_pids(study).values() if not each.is_slave})
    test = _RetuneTest(sampler, pid, plan, {name: found[name] for name in study.space.names})
    block = f"the block of {pid.loop}" if pid.loop else "the block"
    wait = Wait(f"finding out whether {block} takes a new tuning without a leap")
    trip = sampler.run(test, monitor, lambda sample: emit(sample, wait))
    if trip and test.change and not (test.trip or pid.op or monitor.jumped):
        return multiplies_or_resets(pid, f"{trip.reason}, as if the output {LEAPT}", test.change)
    return trip.reason if trip else ""
