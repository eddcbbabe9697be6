"""Loops that take turns, each stepped by its own `StepTest` while the others hold their set-points.

A single loop is the case of one. Among several, a step that leaves too little room is taken back and tried
smaller, and a turn waits until the loops have calmed down from the one before.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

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

    room: Room
    share: float = 1.0
    """Of the planned steps."""
    barred: set[float] = field(default_factory=set)
    """The directions, 1 or -1, in which the step may not go."""
    direction: float = 0.0
    stepped_s: float = math.nan
    hold_s: float = 0.0
    """How long the first step has been held."""
    crowding: Crowding = ""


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
        share, barred = 1.0, set[float]()
        while True:
            sample = yield from self._calm_down(sample)
            attempt = _Attempt(Room(self._loops.values(), _ROOM_SHARE), share, barred)
            sample = yield from self._step(loop, offsets, attempt, sample)
            self._hold_s = attempt.hold_s
            if not attempt.crowding:
                return sample
            moved = attempt.direction * (sample.values[loop.pv] - np.mean(attempt.room.at_rest[loop.pv]))
            # The way back shows as much as the step did, and takes about as long.
            sample = yield from self._hold({loop.moved: loop.origin}, attempt.hold_s, sample)
            if moved > share * abs(offsets[1]) / 2 or share <= _SMALLEST["band"]:
                return sample
            if attempt.crowding == "limit" and not barred and self._is_lopsided(attempt.room):
                barred.add(attempt.direction)
            else:
                share /= 2

    def _step(self, loop: TestedLoop, offsets: list[float], attempt: _Attempt, sample: Sample) -> Procedure:
        """Runs a `StepTest` to its end, or until it leaves too little room."""
        test, began_s = self._test(loop, offsets, attempt.share), sample.time_s if sample.step else 0.0
        room, mirror, offset, is_due = attempt.room, 1.0, 0.0, True
        while True:
            self._samples.append(sample)
            if not attempt.direction:
                room.note(sample)
            elif offset and self._are_named:
                self._time_responses(attempt, sample)
                crowding = room.crowding(sample)
                attempt.crowding = (
                    "" if crowding == "limit" and attempt.share <= _SMALLEST[crowding] else crowding
                )
            attempt.hold_s = sample.time_s - attempt.stepped_s if offset else attempt.hold_s
            if attempt.crowding:
                return sample
            if is_due:
                # A test whose step has gone the other way is shown the mirror image of the answer.
                pv, rest = sample.values[loop.pv], sum(room.at_rest[loop.pv]) / 2
                seen = pv if mirror > 0 else 2 * rest - pv
                test.take(
                    sample.time_s - began_s, seen - loop.centre, sample.values.get(loop.op or "", math.nan)
                )
            if test.over:
                return sample
            if mirror * test.offset != offset:
                if len(offsets) <= 3 and not self._may_go(loop, mirror * test.offset, attempt.barred):
                    mirror = -mirror
                if offset := mirror * test.offset:
                    self._usual_errors = self._usual_errors or self._largest_errors()
                    attempt.direction, attempt.stepped_s = math.copysign(1, offset), began_s + test.due_s
                    room.expect({loop.moved: loop.level(offset)})
            self._period_s = self._sample_time_s(test, sample)
            is_due = self._period_s == test.sample_time_s or (
                sample.time_s + 1.5 * self._period_s > began_s + test.due_s
            )
            wait = test.wait(self._speed)
            sample = yield NextSample(
                began_s + test.due_s if is_due else sample.time_s + self._period_s,
                self._period_s,
                replace(wait, text=_worded(wait.text, loop.loop.name, mirror)),
                {loop.moved: loop.level(offset)},
                test.runs_the_wrong_way,
            )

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

    @staticmethod
    def _may_go(loop: TestedLoop, offset: float, barred: set[float]) -> bool:
        """At the end of its range, the set-point steps the other way."""
        low, high = loop.loop.whole.signals[loop.moved].range
        return not offset or (low <= loop.origin + offset <= high and math.copysign(1, offset) not in barred)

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
