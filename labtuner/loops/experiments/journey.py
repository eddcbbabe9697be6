"""Takes the loops gently to an operating point, has them stepped there, and brings them back.

The first stair shows how soon PV follows. The set-points then climb in small stairs at that pace, and wait
whenever PV falls behind. Small stairs excite nothing, so a loop could be carried far into instability before
that showed. Wherever the process gain has risen, a higher stair therefore tests how the loop rings.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

from labtuner.loops.experiments.step_test import LONGEST_SCAN_S
from labtuner.loops.experiments.stepping import NextSample, Procedure, TestedLoop, due_after
from labtuner.loops.experiments.way import STAIRS_PER_LEAD, Way
from labtuner.loops.records import Plan
from labtuner.records import Sample
from labtuner.rig import Wait
from labtuner.scoring.reasons import CANNOT_FOLLOW, NEARS_A_LIMIT, OSCILLATES, TURNED_BACK
from labtuner.study.loop_defaults import FASTEST_SAMPLE_S, MOST_SAMPLES, SLOWEST_FIRST_SAMPLE_S

# The loop's response and its delay are how long PV takes to cover these shares of the first stair.
_COVERED, _BEGUN = 1 - 1 / math.e, 0.25
# At one lead in a response, a first-order loop would lag by a whole lead. This leaves a third of it spare.
_RESPONSES_PER_LEAD = 1.5
# Readings are smoothed over this share of a response, which takes little off an oscillation.
_SMOOTHING = 0.05
_SAMPLES_PER_RESPONSE = 50
# However long a way takes, samples come this share of its time apart, so it needs only a few thousand.
_LEAST_SAMPLE_SHARE = 1 / 700
# PV is at rest within this many leads, and gets there in three responses if nothing is wrong.
_AT_REST, _RESPONSES_TO_REST = 0.1, 3
# Anything is waited for this many times as long as the loop should need.
_PATIENCE = 10
# As in `StepTest`: how long the noise is watched, and how long an answer is waited for with no time scale.
_WATCH_S, _LONGEST_WAIT_S = 2.0, 7200.0
# A loop with a lag and dead time that keeps half of a swing in each cycle has about this gain margin.
_RINGING, _GAIN_MARGIN = 0.5, 1.25
# One that keeps this share has a damping ratio of 0.035, and so a peak of over 10.
_UNDAMPED = 0.8
# PV strays once it is this share of the way from where it may be to its trip, which leaves time to turn back.
_STRAYED = 0.75


class _Trouble(Exception):
    """Why the journey cannot go on as it is, as a clause."""


class Journey:
    def __init__(
        self,
        way: Way,
        plan: Plan,
        steps: Callable[[Mapping[str, TestedLoop], Sample], Procedure],
        speed: float,
    ) -> None:
        """`steps` gives the procedure for the loops as they stand at the point."""
        self._way, self._plan, self._steps, self._speed = way, plan, steps, speed
        self._response_s = self._delay_s = self._began_s = self._due_s = 0.0
        self._mark: tuple[float, dict[str, float]] = (0.0, {})
        """A position that has been passed, and the outputs there."""
        self._tested_slopes: dict[str, float] = {}
        """By OP: the least that it has had to move for a lead, where the loop was then tested."""
        self._is_called_off = False
        self.reason = ""
        """Why it did not end as planned."""

    def call_off(self) -> bool:
        """Turn back at the next sample. Returns whether home is over a step away. Any thread may call it."""
        self._is_called_off = True
        return self._way.is_far

    def run(self, sample: Sample) -> Procedure:
        way = self._way
        way.take(sample, {}, 0.0)
        try:
            yield from self._first_stair()
            yield from self._climb()
            yield from self._come_to_rest()
            yield from self._step_there()
        except _Trouble as trouble:
            on_the_way = f" on the way to {way.in_words(1.0)}" * (way.position < 1)
            self.reason = f"{TURNED_BACK} at {way.in_words(way.position)}{on_the_way}, because {trouble}"
        way.heading, self._began_s, self._due_s = -1.0, self._now_s, self._now_s
        try:
            if self._response_s:
                # An oscillation grows for as long as the loop stays there.
                yield from self._climb(hurry=2.0 if OSCILLATES in self.reason else 1.0)
            way.position = 0.0
            # The original tuning should not take over in mid-swing.
            yield from self._calm_down(f"letting PV come to rest at {way.in_words(0.0)}", 0.5)
        except _Trouble as trouble:
            at_once = f"on the way back {trouble}, so the rest of the way was taken in one step"
            self.reason = f"{self.reason}; {at_once}" if self.reason else at_once
        return way.sample

    @property
    def _now_s(self) -> float:
        return self._way.sample.time_s

    def _first_stair(self) -> Procedure:
        way, at_rest = self._way, [self._way.sample]
        while self._now_s < _WATCH_S:
            at_rest.append((yield from self._wait("watching before the set-point is moved")))
        way.advance(1.0)
        # PV that is ahead of its set-point already would seem to follow in no time.
        while way.lag() < 0.5 and way.position < 1:
            yield from self._wait(f"going to {way.in_words(1.0)}")
            way.advance(0.5)
        self._began_s, gap, before = self._now_s, max(way.lag(), 1 / STAIRS_PER_LEAD), way.sample.values
        patience_s = _PATIENCE * max([*self._plan.holds_s, self._plan.least_hold_s]) or _LONGEST_WAIT_S
        while True:
            yield from self._wait(f"going to {way.in_words(1.0)}, waiting for PV to answer")
            held_s, outputs = self._now_s - self._began_s, way.outputs()
            if way.lag() <= (1 - _COVERED) * gap:
                break
            self._delay_s = held_s if way.lag() > (1 - _BEGUN) * gap else self._delay_s
            is_idle = outputs and all(way.sample.values[name] == before[name] for name in outputs)
            if held_s > (LONGEST_SCAN_S if is_idle else patience_s):
                raise self._left_behind()
        self._response_s, self._mark = (
            max(held_s, FASTEST_SAMPLE_S * STAIRS_PER_LEAD),
            (way.position, outputs),
        )
        way.measure_noise(at_rest, _SMOOTHING * self._response_s)
        way.forget_swings()
        return way.sample

    def _climb(self, hurry: float = 1.0) -> Procedure:
        """Up or down the stairs, to the end that it is heading for."""
        way, end, stair_s = self._way, max(self._way.heading, 0.0), self._now_s
        interval_s = _RESPONSES_PER_LEAD * self._response_s / STAIRS_PER_LEAD / hurry
        # A higher gain shortens the response, but not the delay, which sets the period of an oscillation.
        # The way back holds nothing new, so there PV's lag sets the pace.
        least_s = max(end * self._delay_s / STAIRS_PER_LEAD, interval_s / STAIRS_PER_LEAD)
        text = f"going {'to' if end else 'back to'} {way.in_words(end)}"
        while way.position != end:
            yield from self._wait(text, abs(end - way.position) / way.lead * STAIRS_PER_LEAD * interval_s)
            waited_s, lag = self._now_s - stair_s, way.lag(of_all=True)
            if waited_s > self._patience_s():
                raise self._left_behind()
            if waited_s < interval_s or lag > hurry or (end and way.at_limit_since_s):
                continue
            # The pace follows the loop, which is slower where the process gain is lower.
            was_held_up = waited_s > interval_s + 2 * self._period_s()
            interval_s *= (
                1 + (1 if was_held_up else -1 if lag < 1 / _RESPONSES_PER_LEAD else 0) / STAIRS_PER_LEAD
            )
            interval_s = max(interval_s, least_s)
            if end and self._gain_has_risen():
                yield from self._test_damping(text)
            else:
                way.advance(1 / STAIRS_PER_LEAD)
            stair_s = self._now_s
        return way.sample

    def _gain_has_risen(self) -> bool:
        """Judged once in each lead, by how far OP had to move for it. With no OP, it may always have."""
        way, (position, before) = self._way, self._mark
        if way.position - position < way.lead * (1 - 0.5 / STAIRS_PER_LEAD):
            return False
        self._mark = way.position, way.outputs()
        slopes = {
            name: abs(value - before[name]) / (way.position - position)
            for name, value in way.outputs().items()
        }
        risen = {n: x for n, x in slopes.items() if _GAIN_MARGIN * x < self._tested_slopes.get(n, math.inf)}
        self._tested_slopes |= risen
        return bool(risen) or not slopes

    def _test_damping(self, text: str) -> Procedure:
        """A stair that makes the error a whole lead, and a wait for its swings to die away."""
        way = self._way
        way.advance(min(max(1 - way.lag(), 1 / STAIRS_PER_LEAD), 1.0))
        way.forget_swings()
        yield from self._calm_down(f"{text}, testing the loop's damping", 2 / STAIRS_PER_LEAD)
        self._mark = way.position, way.outputs()
        return way.sample

    def _calm_down(self, text: str, leads: float) -> Procedure:
        """Until the errors have been within so many leads for a while. On the way out, ringing is trouble."""
        way, restless_s, until_s = self._way, self._now_s, self._now_s + _PATIENCE * self._response_s
        calm_s = min(self._response_s, _RESPONSES_TO_REST * self._delay_s)
        while True:
            yield from self._wait(text)
            for loop in way.oscillating(0.0, _RINGING) if way.heading > 0 else ():
                raise _Trouble(f"{loop.pv} {OSCILLATES}")
            restless_s = self._now_s if way.is_restless(leads) else restless_s
            if self._now_s >= min(restless_s + calm_s, until_s):
                return way.sample

    def _come_to_rest(self) -> Procedure:
        """Until the last third of the wait has been calm: `at_the_point` begins there."""
        way, arrived_s, restless_s = self._way, self._now_s, 0.0
        while True:
            yield from self._wait(f"letting PV come to rest at {way.in_words(1.0)}")
            waited_s = self._now_s - arrived_s
            restless_s = waited_s if way.is_restless(_AT_REST) or way.at_limit_since_s else restless_s
            if waited_s >= max(_RESPONSES_TO_REST * self._response_s, 1.5 * restless_s):
                break
            # A sticking valve or a moving load never lets PV rest, and the model allows for both.
            if waited_s > _RESPONSES_TO_REST * self._response_s and not way.is_restless(0.5):
                break
            if waited_s > self._patience_s():
                raise self._left_behind()
        if way.clamped():
            raise self._left_behind()
        return way.sample

    def _step_there(self) -> Procedure:
        way, loops, levels = self._way, self._way.loops_there(), self._way.levels()
        steps = self._steps(loops, way.sample)
        # The way back may take twice the samples of the way there.
        last_step = MOST_SAMPLES - 2 * way.sample.step - 1 / _LEAST_SAMPLE_SHARE
        try:
            wanted = next(steps)
            while way.sample.step < last_step:
                if levels != (levels := levels | dict(wanted.levels)):
                    way.forget_swings()
                wait = replace(wanted.wait, text=f"at {way.in_words(1.0)}, {wanted.wait.text}")
                way.take((yield replace(wanted, wait=wait)), levels, _SMOOTHING * self._response_s)
                self._require_calm({x: (abs(way.smooth[x.pv] - x.centre), x.step) for x in loops.values()})
                wanted = steps.send(way.sample)
        except StopIteration:
            pass
        return way.sample

    def _wait(self, text: str, seconds: float | None = None) -> Procedure:
        """For one sample, with the set-points where the journey has got to."""
        way, period_s, levels = self._way, self._period_s(), self._way.levels()
        self._due_s = due_after(self._due_s, way.sample, period_s)
        wait = Wait(text, seconds and seconds / self._speed)
        # A PLC that has taken the first stair, and does not take another, has a limit there.
        sample = yield NextSample(
            self._due_s, period_s, wait, levels, slack=way.stairs() if self._response_s else {}
        )
        way.take(sample, levels, _SMOOTHING * (self._response_s or 2 * (sample.time_s - self._began_s)))
        if way.heading > 0:
            self._require_calm({x: (abs(way.error(name)), x.lead) for name, x in way.loops.items()})
            self._require_room()
        return sample

    def _period_s(self) -> float:
        held_s = self._now_s - self._began_s
        usual_s = (self._response_s or held_s) / _SAMPLES_PER_RESPONSE
        usual_s = min(usual_s, self._plan.sample_time_s or SLOWEST_FIRST_SAMPLE_S)
        return max(FASTEST_SAMPLE_S, usual_s, _LEAST_SAMPLE_SHARE * held_s)

    def _patience_s(self) -> float:
        """PV may come most of the way at once, and the rest only as the integral acts."""
        integral_s = filter(math.isfinite, (each.integral_time_s for each in self._way.loops.values()))
        return _PATIENCE * max([self._response_s, *integral_s])

    def _require_calm(self, distances: Mapping[TestedLoop, tuple[float, float]]) -> None:
        """By loop: how far PV is from the middle of its band, and how far it is meant to go."""
        if self._is_called_off:
            raise _Trouble("it was stopped")
        for loop in self._way.oscillating(1.0, _UNDAMPED):
            raise _Trouble(f"{loop.pv} {OSCILLATES}")
        for loop, (distance, meant) in distances.items():
            if distance > meant + _STRAYED * (loop.band - meant):
                raise _Trouble(f"{loop.pv} {OSCILLATES}, or to run away")

    def _require_room(self) -> None:
        """An OP may touch its limit while it speeds PV up, but not stay there."""
        way, borne_s = self._way, _RESPONSES_TO_REST * self._response_s or LONGEST_SCAN_S
        for name, since_s in way.at_limit_since_s.items():
            if (op := way.loops[name].op) and self._now_s - since_s > borne_s:
                raise _Trouble(f"{op} {NEARS_A_LIMIT}, at {way.sample.values[op]:.3g}")

    def _left_behind(self) -> _Trouble:
        way, lags = self._way, self._way.lags(of_all=True)
        pv, values = way.loops[max(lags, key=lambda name: abs(lags[name]))].pv, way.sample.values
        held = "".join(f", and the PLC holds {each} at {values[each]:.4g}" for each in way.clamped())
        return _Trouble(f"{pv} {CANNOT_FOLLOW}: it is at {values[pv]:.4g}{held}")
