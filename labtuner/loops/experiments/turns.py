"""Loops that take turns, each stepped by its own `StepTest` while the others hold their set-points.

A single loop is the case of one. A step that the block does not follow is tried the other way. Among several
loops, a step that leaves too little room is taken back and tried smaller, and a turn waits until the loops
have calmed down from the one before.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from labtuner.loops.experiments.following import Failure, Following, not_followed
from labtuner.loops.experiments.room import Crowding, Room
from labtuner.loops.experiments.step_test import StepTest
from labtuner.loops.experiments.stepping import NextSample, Procedure, TestedLoop, due_after
from labtuner.loops.records import Plan
from labtuner.records import Array, Sample
from labtuner.rig import Wait
from labtuner.study.loop_defaults import FASTEST_SAMPLE_S, MOST_SAMPLES

# With no model, PV may go on for as far again as it has come before a step that is taken back acts on it.
_ROOM_SHARE = 0.5
# The smallest share of a step that is tried. For a limit of OP, which does no harm, it is `StepTest`'s own.
_SMALLEST: dict[Crowding, float] = {"band": 1 / 16, "limit": 1 / 4}
# Each loop gets as many samples in the time that it takes to respond as its own `StepTest` would give it.
_SAMPLES_PER_RESPONSE = 40
# But at most so many for each that the loop in hand asks for: a loop 30 times as fast then still gets ten.
_MOST_EXTRA = 8
# While the test stands still, the samples thin out as its own would.
_SAMPLES_IN_DOUBT = 150
# The loops are calm once no error is more than this share of a step beyond what it was at first.
_CALM_SHARE = 1 / 3
# That is not waited for beyond this many holds, since a poor tuning may swing for ever.
_LONGEST_WAIT = 4
# PV that moves by this share of a step in half a hold could pass for an answer six times too soon.
_DRIFT_SHARE = 0.1
# A signal is judged by the means of so many parts of half a hold, which keeps a swing and loses the noise.
_PARTS = 5


@dataclass
class _Attempt:
    """One run of a `StepTest`."""

    loop: TestedLoop
    offsets: list[float]
    room: Room
    share: float
    """Of the planned steps."""
    barred: dict[float, float | None]
    """The directions, 1 or -1, in which the step may not go; with its level, where it was not followed."""
    at_rest: list[Sample] = field(default_factory=list)
    offset: float = 0.0
    mirror: float = 1.0
    """-1 while the steps go the other way than the test asks."""
    direction: float = 0.0
    stepped_s: float = math.nan
    hold_s: float = 0.0
    """How long the latest step has been held."""
    following: Following | None = None
    crowding: Crowding = ""
    failure: Failure = ""

    def may_go(self, offset: float) -> bool:
        """At the end of its range, the set-point steps the other way."""
        low, high = self.loop.loop.whole.signals[self.loop.moved].range
        return low <= self.loop.origin + offset <= high and math.copysign(1, offset) not in self.barred

    def seen_by_the_test(self, sample: Sample) -> tuple[float, float]:
        """PV from the middle of its band, and OP. A step that went the other way has its answer mirrored."""
        loop, pv = self.loop, sample.values[self.loop.pv]
        pv = pv if self.mirror > 0 else sum(self.room.at_rest[loop.pv]) - pv
        return pv - loop.centre, sample.values[loop.op] if loop.op else math.nan


class Turns:
    def __init__(self, loops: Mapping[str, TestedLoop], plan: Plan, speed: float) -> None:
        self._loops, self._plan, self._speed = loops, plan, speed
        self._are_named = "" not in loops
        self._samples: list[Sample] = []
        self._usual_errors: dict[str, float] = {}
        """By loop: the largest error before any step."""
        self._responses_s: dict[str, float] = {}
        """By loop: how long PV took to go half as far as its set-point."""
        self._period_s, self._hold_s = FASTEST_SAMPLE_S, 0.0

    def run(self, sample: Sample) -> Procedure:
        plan = self._plan
        for name, offsets in (plan.offsets_by_loop if self._are_named else {"": plan.offsets}).items():
            if not self._loops[name].loop.section.master:
                sample = yield from self._turn(self._loops[name], offsets, sample)
        return sample

    def _turn(self, loop: TestedLoop, offsets: list[float], sample: Sample) -> Procedure:
        share, barred = 1.0, dict[float, float | None]()
        while True:
            sample = yield from self._calm_down(sample)
            attempt = _Attempt(loop, offsets, Room(self._loops.values(), _ROOM_SHARE), share, barred)
            sample = yield from self._step(attempt, sample)
            self._hold_s = 0.0 if attempt.failure else attempt.hold_s
            if not (attempt.crowding or attempt.failure):
                return sample
            if attempt.failure:
                barred[attempt.direction] = loop.level(attempt.offset)
                if not attempt.may_go(-attempt.offset):
                    raise not_followed(
                        loop, attempt.failure, [at for at in barred.values() if at is not None]
                    )
            moved = attempt.direction * (sample.values[loop.pv] - np.mean(attempt.room.at_rest[loop.pv]))
            # The way back shows as much as the step did, and takes about as long.
            sample = yield from self._hold({loop.moved: loop.origin}, self._hold_s, sample)
            if attempt.failure:
                continue
            if moved > abs(attempt.offset) / 2 or share <= _SMALLEST["band"]:
                return sample
            if attempt.crowding == "limit" and not barred and self._is_lopsided(attempt.room):
                barred[attempt.direction] = None
            else:
                share /= 2

    def _step(self, attempt: _Attempt, sample: Sample) -> Procedure:
        """Runs a `StepTest` to its end, or until its step leaves too little room or is not followed."""
        loop, began_s, is_due = attempt.loop, sample.time_s if sample.step else 0.0, True
        test = self._test(loop, attempt.offsets, attempt.share)
        while True:
            self._judge(attempt, sample)
            if attempt.crowding or attempt.failure:
                return sample
            # The test stands still until the tag shows its step, and may not end that before OP has answered.
            following = attempt.following
            is_pending = following is not None and not following.is_shown
            if is_due and not is_pending and not test.over and attempt.mirror * test.offset == attempt.offset:
                test.take(sample.time_s - began_s, *attempt.seen_by_the_test(sample))
            if test.over or attempt.mirror * test.offset != attempt.offset:
                is_pending = self._is_held_on(attempt, test)
                if test.over and not is_pending:
                    return sample
                if not is_pending:
                    self._change_level(attempt, test, max(began_s + test.due_s, sample.time_s))
            if is_pending:
                self._period_s = max(self._period_s, attempt.hold_s / _SAMPLES_IN_DOUBT)
                due_s, wait = sample.time_s + self._period_s, Wait("waiting for the block to follow the step")
            else:
                self._period_s, wait = self._sample_time_s(test, sample), test.wait(self._speed)
                due_s = max(began_s + test.due_s, sample.time_s + FASTEST_SAMPLE_S / 2)
            is_due = (
                is_pending
                or self._period_s == test.sample_time_s
                or sample.time_s + 1.5 * self._period_s > due_s
            )
            sample = yield NextSample(
                due_s if is_due else sample.time_s + self._period_s,
                self._period_s,
                replace(wait, text=_worded(wait.text, loop.loop.name, attempt.mirror)),
                {loop.moved: loop.level(attempt.offset)},
                test.runs_the_wrong_way,
                {loop.moved: 0.0} if attempt.following and attempt.following.may_be_undone else {},
            )

    def _judge(self, attempt: _Attempt, sample: Sample) -> None:
        self._samples.append(sample)
        if not attempt.direction:
            attempt.at_rest.append(sample)
            attempt.room.note(sample)
        if not attempt.offset:
            return
        attempt.hold_s = sample.time_s - attempt.stepped_s
        attempt.failure = attempt.following.take(sample) if attempt.following else ""
        if self._are_named and not attempt.failure:
            self._time_responses(attempt, sample)
            crowding = attempt.room.crowding(sample)
            attempt.crowding = (
                "" if crowding == "limit" and attempt.share <= _SMALLEST[crowding] else crowding
            )

    @staticmethod
    def _is_held_on(attempt: _Attempt, test: StepTest) -> bool:
        """A master that moves PV would pass for an answer. The test may still try the other way."""
        turns_round = len(attempt.offsets) <= 3 and attempt.mirror * test.offset * attempt.offset < 0
        return attempt.following is not None and not turns_round and attempt.following.is_in_doubt

    def _change_level(self, attempt: _Attempt, test: StepTest, at_s: float) -> None:
        loop, offset, is_one_step = attempt.loop, attempt.mirror * test.offset, len(attempt.offsets) <= 3
        if offset and is_one_step and not attempt.may_go(offset):
            attempt.mirror, offset = -attempt.mirror, -offset
        if offset == attempt.offset:
            return
        if offset and attempt.following and attempt.following.is_unanswered:
            attempt.barred[attempt.direction] = attempt.following.level
        is_watched = offset and is_one_step and self._plan.moves == "SP" and not self._plan.holds_s
        attempt.offset = offset
        attempt.following = Following(loop, loop.level(offset), attempt.at_rest, at_s) if is_watched else None
        if offset:
            self._usual_errors = self._usual_errors or self._largest_errors()
            attempt.direction, attempt.stepped_s = math.copysign(1, offset), at_s
            attempt.room.expect({loop.moved: loop.level(offset)})

    def _test(self, loop: TestedLoop, offsets: list[float], share: float) -> StepTest:
        study, least_hold_s = loop.loop.study, self._plan.least_hold_s
        if share != 1:
            study = study.model_copy(
                update={"loop": loop.loop.section.model_copy(update={"step": share * loop.step})}
            )
        # A loop that still drifts from the turn before is about as slow as the loop that moved it.
        if self._hold_s and np.ptp(self._recent(loop.pv)) > _DRIFT_SHARE * share * loop.step:
            least_hold_s = max(least_hold_s, self._hold_s)
        return StepTest(
            study, replace(self._plan, offsets=[share * each for each in offsets], least_hold_s=least_hold_s)
        )

    def _is_lopsided(self, room: Room) -> bool:
        """Whether an OP rests in an outer quarter of its range, and so has far more room the other way."""
        resting = Sample(0, 0.0, {name: sum(span) / 2 for name, span in room.at_rest.items()})
        return any(each.is_at_a_limit(resting, 1 / 4) for each in self._loops.values())

    def _sample_time_s(self, test: StepTest, sample: Sample) -> float:
        """Half of the samples are kept for the turns that are still to come."""
        if not self._responses_s or sample.step > MOST_SAMPLES / 2:
            return test.sample_time_s
        needed_s = min(self._responses_s.values()) / _SAMPLES_PER_RESPONSE
        return min(test.sample_time_s, max(needed_s, test.sample_time_s / _MOST_EXTRA, FASTEST_SAMPLE_S))

    def _time_responses(self, attempt: _Attempt, sample: Sample) -> None:
        """Of the loop that is stepped, and of the slaves that it moves."""

        def beyond_rest(name: str) -> float:
            low, high = attempt.room.at_rest[name]
            return max(low - sample.values[name], sample.values[name] - high, 0.0)

        for name, each in self._loops.items():
            least = max(beyond_rest(each.moved), np.ptp(attempt.room.at_rest[each.pv])) / 2
            if name not in self._responses_s and beyond_rest(each.moved) and beyond_rest(each.pv) > least:
                self._responses_s[name] = sample.time_s - attempt.stepped_s

    def _calm_down(self, sample: Sample) -> Procedure:
        until_s = sample.time_s + _LONGEST_WAIT * self._hold_s
        while sample.time_s < until_s and not self._is_calm():
            sample = yield from self._hold({}, self._hold_s / 2 / _PARTS, sample)
        return sample

    def _hold(self, levels: Mapping[str, float], seconds: float, sample: Sample) -> Procedure:
        until_s, due_s = sample.time_s + seconds, sample.time_s
        while True:
            due_s = due_after(due_s, sample, self._period_s)
            sample = yield NextSample(
                due_s, self._period_s, Wait("waiting for the loops to calm down"), levels
            )
            self._samples.append(sample)
            if sample.time_s >= until_s:
                return sample

    def _is_calm(self) -> bool:
        return all(
            np.abs(self._recent(each.moved) - self._recent(each.pv)).max()
            <= self._usual_errors.get(name, 0.0) + _CALM_SHARE * each.step
            for name, each in self._loops.items()
        )

    def _largest_errors(self) -> dict[str, float]:
        return {
            name: max(abs(loop.error(each)) for each in self._samples) for name, loop in self._loops.items()
        }

    def _recent(self, name: str) -> Array:
        """The signal over the last half hold, as the means of its parts."""
        since_s = self._samples[-1].time_s - self._hold_s / 2
        values = np.array([each.values[name] for each in self._samples if each.time_s >= since_s])
        return np.array([part.mean() for part in np.array_split(values, min(_PARTS, len(values)))])


def _worded(text: str, loop: str, mirror: float) -> str:
    """What `StepTest` says that it waits for, as the plant sees it."""
    if mirror < 0:
        text = text.replace("higher", "lower") if "higher" in text else text.replace("lower", "higher")
    return f"{loop}: {text}" if loop else text
