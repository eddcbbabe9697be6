"""When to sample and when to step, in an experiment that labtuner has designed for a PID loop.

This holds no clock and no device: it is told each sample, and says what comes next. With no idea of the time
scale, it first watches the loop without writing, and then holds each step for as long as the response needs.
"""

import math
from bisect import bisect

import numpy as np

from labtuner.loops.experiments.resting_noise import RestingNoise
from labtuner.loops.records import Plan
from labtuner.records import Array, Trace
from labtuner.rig import Wait
from labtuner.study import Study
from labtuner.study.loop_defaults import FASTEST_SAMPLE_S, MOST_SAMPLES, SLOWEST_FIRST_SAMPLE_S

# The numbers below are judgements.
# With no time scale, the time between samples is this share of the time since the last step.
_SAMPLE_SHARE = 1 / 150
# The watch lasts at least this long, and until PV has changed this often or has long stood still.
_LEAST_WATCH_S = 2.0
_WATCHED_CHANGES = 20
_STILL_S = 3.0
# A loop that keeps wandering further is watched for no more than this many times as long as its noise needed.
_LONGEST_WATCH = 10
# Movement in the watch matters if it spans more than this share of the step, beyond what noise explains.
_RESTLESS_SHARE = 0.15
# PV has answered once its running mean has moved by this share of the step, and by so many times the noise.
_ANSWER_SHARE = 0.03
_ANSWER_DEVIATIONS = 4.0
# A step is held this many times as long as the answer took, which shows dead time and the faster lags.
HOLD_PER_ANSWER = 3.5
# Or less, for a quick loop: this many times as long as PV took to go most of the way.
_HOLD_PER_ARRIVAL = 2.2
_ARRIVED_SHARE = 0.7
# A hold needs this many of the transmitter's readings.
_LEAST_READINGS = 12
# After the last step, PV must move by less than this share of the step in half a hold; but that is not waited
# for beyond this many holds.
_CALM_SHARE = 0.8
_LONGEST_HOLDING_ON = 3.0
# A coarse sensor must have shown this many values, or the first step is held on likewise.
_FEWEST_VALUES = 6
# A step that gets no answer at all is taken back after this long.
_LONGEST_WAIT_S = 7200.0
# If OP has not answered a set-point step after this long, the block is not running.
LONGEST_SCAN_S = 20.0
# A barely stable loop overshoots by 100%, so a first step leaves this many times its size to the band.
_ROOM_PER_STEP = 2.2
# The integral adds about a third to OP's jump before PV answers, so the jump may take this share of the room.
_JUMP_SHARE = 0.75
# With no model, a step is not made smaller than this share, nor for OP's sake than so many times the noise.
_LEAST_SHARE = 0.25
LEAST_DEVIATIONS = 20.0


class StepTest:
    """Write `offset`, take a sample at `due_s`, pass it to `take`, and repeat until `over`.

    Times count from the first sample.
    """

    def __init__(self, study: Study, plan: Plan) -> None:
        self.due_s = 0.0
        self.over = False
        self.sample_time_s = FASTEST_SAMPLE_S
        """The time from the last sample to the next."""
        self._plan, (self._step, self._band) = plan, study.step_and_band
        self._op_range = study.signals["OP"].range if "OP" in study.signals else (-math.inf, math.inf)
        self._samples = 0
        self._level, self._scale = 0, 1.0
        self._began_s = 0.0
        self._stepping = False
        self._hold_s = plan.holds_s[0] if plan.holds_s else math.inf
        self._times_s: list[float] = []
        self._pv: list[float] = []

        self._next_look_s = _LEAST_WATCH_S
        self._noise_known_s = math.inf
        self._rest = self._wander = self._period_s = 0.0
        self._noise: RestingNoise | None = None
        self._answered = self._arrived = False
        self._op = math.nan
        """The latest in the watch; then NaN once it has changed."""
        self._ops: list[list[float]] = [[], []]
        """In the watch, and in the first step."""
        self._may_turn = len(plan.offsets) > 2 and plan.moves == "SP" and not plan.holds_s

    @property
    def offset(self) -> float:
        """How far the set-point, or OP in a bump test, must now be from the value that was found."""
        return self._scale * self._plan.offsets[self._level]

    @property
    def runs_the_wrong_way(self) -> bool:
        """Whether PV, from rest, has answered the first step by going further than that the other way."""
        if self._level != 1 or self._answered or self._period_s or not self._pv or self._plan.moves != "SP":
            return False
        return (self._pv[-1] - self._rest) / self.offset < -1

    def wait(self, speed: float) -> Wait:
        """What the present level is held for. `speed` is the plant's, as a multiple of real time."""
        held_s = 0.0 if self._stepping else self.due_s - self._began_s
        left_s, moved = (self._hold_s - held_s) / speed, self._plan.moves
        if self._level == 0:
            return Wait("watching the loop before the first step", left_s if self._plan.holds_s else None)
        step = f"step {self._level} of {len(self._plan.offsets) - 1}"
        if self._level == 1 and not (self._plan.holds_s or self._answered or self._period_s):
            return Wait(f"{step}, waiting for PV to answer", left_s, at_most=True)
        where = (
            f"{abs(self.offset):.3g} {'higher' if self.offset > 0 else 'lower'}"
            if self.offset
            else "as found"
        )
        return Wait(f"{step}, holding {moved} {where}", left_s)

    def take(self, time_s: float, pv: float, op: float = math.nan) -> None:
        """`pv` counts from the middle of the band. `op` is NaN where it is not logged."""
        if self._stepping:
            self._began_s, self._stepping = time_s, False
        held_s = time_s - self._began_s
        if not self._plan.holds_s:
            self._op = op if self._level == 0 or op == self._op else math.nan
            self._times_s.append(held_s)
            self._pv.append(pv)
            if self._level < 2:
                self._ops[self._level].append(op)
            if self._level == 0:
                self._watch(held_s)
            elif self._level == 1 and self._is_at_a_clamp(held_s):
                self._scale, self._stepping, held_s = -self._scale, True, 0.0
                self._times_s, self._pv, self._ops[1] = [], [], []
            elif self._level == 1:
                self._await_answer(held_s)
        # Samples come fast after a step, to catch the jump of OP.
        usual_s = self._plan.sample_time_s or min(_SAMPLE_SHARE * held_s, SLOWEST_FIRST_SAMPLE_S)
        self.sample_time_s = max(FASTEST_SAMPLE_S, min(usual_s, held_s) if self._level else usual_s)
        self._samples += 1
        ignored = self._level > 0 and math.isfinite(self._op) and held_s > LONGEST_SCAN_S
        if ignored or self._samples >= MOST_SAMPLES:
            self.over = True
        elif held_s >= self._hold_s and not self._held_on(held_s):
            self._next_level()
        # Samples that a late one has overtaken are left out, not hurried through.
        self.due_s = max(self.due_s + self.sample_time_s, time_s + self.sample_time_s / 2)

    def _held_on(self, held_s: float) -> bool:
        if self._plan.holds_s or self._period_s or held_s > _LONGEST_HOLDING_ON * self._hold_s:
            return False
        if self._level == 1 and not self._arrived and len(set(self._pv)) < _FEWEST_VALUES:
            return True
        # Likewise a slow block must have run often enough to be checked against OP.
        is_free = self._level == 1 and self._op_range[0] < self._ops[1][-1] < self._op_range[1]
        if is_free and self._plan.moves == "SP" and 1 < len(set(self._ops[1])) < _FEWEST_VALUES:
            return True
        return self._still_swinging(held_s)

    def _is_at_a_clamp(self, held_s: float) -> bool:
        """Whether a block that is running has ignored the first step, which must then go the other way."""
        if not self._may_turn or held_s <= LONGEST_SCAN_S or self._answered:
            return False
        self._may_turn = False
        before, since = (np.array(each) for each in self._ops)
        # An OP that does not even answer PV's noise is in manual.
        is_running = np.ptp(np.r_[before, since]) > 0 or np.ptp(self._pv) == 0
        moved = abs(since[len(since) // 2 :].mean() - before.mean())
        return bool(is_running and moved <= _ANSWER_DEVIATIONS * before.std())

    def _still_swinging(self, held_s: float) -> bool:
        """Whether the last level must be held on, so that the next tuning does not take over in mid-swing."""
        last = self._level == len(self._plan.offsets) - 1 and not self.offset and self._plan.moves == "SP"
        if not last:
            return False
        recent = np.array(self._pv[bisect(self._times_s, held_s - self._hold_s / 2) - 1 :])
        return bool(np.ptp(recent) > _CALM_SHARE * self._step + 2 * self._threshold(0.0))

    def _next_level(self) -> None:
        if self._level == len(self._plan.offsets) - 1:
            self.over = True
            return
        self._hold_s = self._times_s[-1] if self._level == 1 and self._times_s else self._hold_s
        self._level += 1
        self._stepping, self.sample_time_s = True, FASTEST_SAMPLE_S
        self._times_s, self._pv = [], []
        if self._plan.holds_s:
            self._hold_s = self._plan.holds_s[self._level]
        elif self._level == 1:
            self._hold_s = max(self._period_s or _LONGEST_WAIT_S, self._plan.least_hold_s)

    def _watch(self, time_s: float) -> None:
        """Ends the watch once the noise is known, and any oscillation has been seen in full."""
        endangered = abs(self._pv[-1]) > self._band / 2 and time_s > _LEAST_WATCH_S / 2
        if time_s < self._next_look_s and not endangered:
            return
        self._next_look_s = 1.05 * time_s
        times_s, pv = np.array(self._times_s), np.array(self._pv)
        changes_s = times_s[1:][np.diff(pv) != 0]
        quickest_s = (
            np.diff(changes_s).min(initial=math.inf) if len(changes_s) > 1 else _STILL_S / _WATCHED_CHANGES
        )
        if len(changes_s) < _WATCHED_CHANGES and time_s < _WATCHED_CHANGES * quickest_s and not endangered:
            return
        self._noise_known_s = min(self._noise_known_s, time_s)
        noise = RestingNoise.of(times_s, pv)
        restless = np.ptp(pv) > _RESTLESS_SHARE * self._step + 6 * noise.deviation
        period_s = _oscillation_period_s(times_s, pv) if restless else 0.0
        spreading = np.ptp(pv) > 1.1 * np.ptp(pv[times_s <= time_s / 4])
        unknown = not noise.is_known and _ANSWER_DEVIATIONS * pv.std() > _ANSWER_SHARE * self._step
        patient = time_s < _LONGEST_WATCH * self._noise_known_s and not endangered
        if ((restless and spreading) or unknown) and not period_s and patient:
            return

        self._hold_s, self._noise, self._period_s = time_s, noise, period_s
        # A load wanders further the longer it is watched, and would then hide any answer of a sluggish loop.
        # So only the end of a watch counts, unless that was prolonged for filtered noise or an oscillation.
        lately_s = time_s if noise.correlation_s or period_s else self._noise_known_s
        self._rest = float(pv[times_s >= time_s - lately_s / 2].mean())
        strayed = np.abs(pv[times_s >= time_s - lately_s] - self._rest).max()
        self._wander = max(strayed - 3 * noise.deviation, 0.0)
        if self._plan.moves == "SP":
            room = (self._band - np.abs(pv).max()) / _ROOM_PER_STEP
            saturated = self._op <= self._op_range[0] or self._op >= self._op_range[1]
            op_room = np.abs(np.subtract(self._op_range, np.mean(self._ops[0]))).min()
            if not saturated and math.isfinite(op_room):
                room = min(
                    room, step_off_the_limits(self._plan.op_jump, op_room, noise.deviation, self._step)
                )
            self._scale = float(np.clip(room / abs(self._plan.offsets[1]), _LEAST_SHARE, 1.0))
            # The step leads away from PV, so that PV has to answer; but towards it if OP can go no further.
            if len(self._plan.offsets) > 2 and (
                self._rest < 0 if saturated else self._rest > _RESTLESS_SHARE * self._step
            ):
                self._scale *= -1

    def _threshold(self, held_s: float) -> float:
        """How far PV must be from where it rested, this long after the first step, to have answered."""
        noise = self._noise.deviation_after(held_s) if self._noise else 0.0
        clear = max(_ANSWER_SHARE * self._step, _ANSWER_DEVIATIONS * noise + 1.5 * self._wander)
        return min(clear, _ARRIVED_SHARE * abs(self._scale) * self._step)

    def _moved(self, samples: int) -> tuple[float, bool]:
        """How far the mean of the latest samples is from rest, and whether that is clear of the noise."""
        assert self._noise is not None
        noise, samples = self._noise, min(samples, len(self._pv))
        moved = float(np.mean(self._pv[-samples:])) - self._rest
        # In manual the direction is not known. In automatic, a move the wrong way is an inverse response.
        moved = abs(moved) if self._plan.moves == "OP" else moved * math.copysign(1, self.offset)
        means_s = (self._times_s[-1] - self._times_s[-samples], noise.watched_s / 2)
        return moved, moved > _ANSWER_DEVIATIONS * math.hypot(*map(noise.error_of_mean, means_s))

    def _await_answer(self, held_s: float) -> None:
        """Sets the hold, for this step and those after it, from how soon PV moves."""
        if self._period_s or self._arrived or self._noise is None:
            return
        moved, is_clear = self._moved(max(3, len(self._pv) // 20))
        if moved <= self._threshold(held_s):
            return
        # Beside much noise only a long mean is clear. In manual that is not waited for.
        if not (is_clear or self._plan.moves == "OP" or self._moved(len(self._pv) // 2 + 1)[1]):
            return
        reading_s = max(self._noise.sensor.update_s, FASTEST_SAMPLE_S)
        least_s = max(self._plan.least_hold_s, _LEAST_READINGS * reading_s)
        if not self._answered:
            self._answered, self._hold_s = True, max(HOLD_PER_ANSWER * held_s, least_s)
        if moved > _ARRIVED_SHARE * abs(self._scale) * self._step:
            self._arrived = True
            # In manual nothing stops PV, so the bump ends here.
            hold_s = held_s if self._plan.moves == "OP" else max(_HOLD_PER_ARRIVAL * held_s, least_s)
            self._hold_s = min(self._hold_s, hold_s)


def step_off_the_limits(op_jump: float, op_room: float, noise: float, step: float) -> float:
    """The largest step at which OP's jump keeps off its limit, unless noise would then hide the answer."""
    return (
        max(_JUMP_SHARE * op_room / op_jump, LEAST_DEVIATIONS * noise, _LEAST_SHARE * step)
        if op_jump
        else step
    )


def step_times_s(trace: Trace, moved: str) -> Array:
    """The times of this signal's steps, and then of the trace's end."""
    return np.append(trace.time_s[1:][np.diff(trace.columns[moved]) != 0], trace.time_s[-1:])


def longest_hold_s(trace: Trace, moved: str) -> float:
    """The longest that a step of this signal was held, or 0 if it made none."""
    return float(np.diff(step_times_s(trace, moved)).max(initial=0))


def _oscillation_period_s(times_s: Array, pv: Array) -> float:
    """The mean period, once PV has swung from one side to the other three times; else 0."""
    side = np.sign(pv - pv.mean()) * (np.abs(pv - pv.mean()) > np.ptp(pv) / 5)
    clear = np.flatnonzero(side)
    swings_s = times_s[clear[1:][np.diff(side[clear]) != 0]]
    return 2 * float(np.diff(swings_s).mean()) if len(swings_s) >= 3 else 0.0
