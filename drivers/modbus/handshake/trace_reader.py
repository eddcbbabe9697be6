"""Follows one run in a handshake PLC: fetches its samples, and checks that the run counts."""

import time
from dataclasses import replace

from labtuner.errors import RigError, VoidError
from labtuner.experiment.guarded_tags import differences
from labtuner.records import Sample, Tuning
from labtuner.rig import Phase, Progress
from labtuner.scoring.fresh_samples import FreshSamples
from labtuner.study import Study

from ...time_limits import RunDeadline, longest_call_s
from .register_map import WINDOW_SIZE, WORD_WRAP, At, State, checksum, long_words
from .session import Session
from .standstill import CounterReading, SampleCountWatch


class TraceReader:
    def __init__(self, study: Study, session: Session, label: int, tuning: Tuning) -> None:
        """`label` is the run's number in the PLC, and `tuning` the one that the PLC took for it."""
        self.label = label
        self.ended = False
        self._session, self._tuning = session, tuning
        self._sample_time_s = study.experiment.sample_time_s
        self._fetched, self._fresh = 0, FreshSamples(study)
        self._margin_s = max(session.plc.watchdog_s, longest_call_s(study))
        self._deadline = RunDeadline(study, self._margin_s, study.rig.speed_factor)
        self._sample_count = SampleCountWatch(self._sample_time_s / min(study.rig.speed_factor, 1.0))
        self._window_failing_since: float | None = None

    def progress(self) -> Progress:
        """The run's phase and its new samples, without waiting. Raises VoidError if it does not count."""
        asked_at = time.monotonic()
        status = self._session.status()
        recorded = CounterReading(status.recorded, asked_at, time.monotonic())
        if status.run != self.label or status.state == State.IDLE:
            self.ended = True
            return Progress("idle")
        if status.state == State.ABORTED:
            self.ended = True
            raise self._session.error_for_abort(status)
        if status.state == State.RUNNING:
            self._session.plc_heartbeat.require_scanning()
            # A simulated plant waits for its PLC, so the pace of its samples means nothing.
            if not self._session.plc.simulated:
                self._sample_count.note(recorded)

        samples = self._read_window() if self._fetched < status.recorded else []
        have_all = self._fetched >= status.recorded
        unreadable = self._window_is_unreadable(failed=not (have_all or samples))
        # A trip is real even if its last samples cannot be read, and that tuning must not be run again.
        if status.state == State.TRIPPED and (have_all or unreadable):
            self.ended = True
            trip = self._session.message() or f"PLC trip, code {status.trip_code}"
            return Progress("tripped", samples, trip=trip)
        if unreadable:
            raise VoidError(
                f"the PLC has recorded {status.recorded} samples, but for {self._margin_s:g} s its window "
                f"has not shown sample {self._fetched} with the right label and checksum; check its program, "
                "and that all of the handshake's registers are mapped"
            )
        if status.state == State.COMPLETED and have_all:
            self.ended = True
            self._require_same_tuning()
            return Progress("completed", samples)
        phase: Phase = "resetting" if status.state == State.RESETTING else "running"
        if self._window_failing_since is None:
            self._deadline.check(phase, self._fetched)
        return Progress(phase, samples)

    def _read_window(self) -> list[Sample]:
        """The next samples. None come if the PLC has yet to move its window, or moved it during the read."""
        session, first = self._session, self._fetched
        layout, size = session.plc.layout, session.plc.layout.sample_size
        *run_and_first, count, check = session.read(At.WINDOW_RUN, At.WINDOW - At.WINDOW_RUN)
        if run_and_first != [*long_words(self.label), *long_words(first)] or count * size > WINDOW_SIZE:
            return []
        words = session.read(At.WINDOW, count * size)
        if checksum([*run_and_first, count, *words]) != check:
            return []
        rows = {first + number: words[number * size : (number + 1) * size] for number in range(count)}
        if any(row[0] != step % WORD_WRAP for step, row in rows.items()):
            raise RigError(f"the PLC's samples from step {first} are out of order; check its SignalCount")
        self._fetched += count
        session.confirm_fetched(self._fetched)
        samples = [
            layout.sample_of(session.float32, row, step, self._sample_time_s) for step, row in rows.items()
        ]
        return [replace(each, values=self._fresh.take(each.values)) for each in samples]

    def _window_is_unreadable(self, failed: bool) -> bool:
        """Note whether this read of the window failed, and return whether reads have failed for too long."""
        now = time.monotonic()
        self._window_failing_since = (self._window_failing_since or now) if failed else None
        return now - (self._window_failing_since or now) > self._margin_s

    def _require_same_tuning(self) -> None:
        """A trace says nothing about a tuning that someone at the HMI has replaced."""
        held = dict.fromkeys(self._tuning, float("nan")) | self._session.active_settings()
        if changes := differences(self._tuning, held):
            raise VoidError(f"the PLC's tuning changed during the experiment: {changes}")
