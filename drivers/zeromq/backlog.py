"""Keeps the samples and writes that a served rig has reported, until its client confirms that it has them."""

from dataclasses import replace
from typing import Generic, TypeVar

from labtuner.records import Sample
from labtuner.rig import Phase, Progress, Write
from labtuner.study import Study, limits

from .messages import TEXT_CHARACTERS, PollArguments, PollResult

_Item = TypeVar("_Item")
# Half of a message is for writes and half for samples. These limits keep the writes within their half.
_WRITES_IN_A_REPLY = 1_000
_REASON_CHARACTERS = 200
# The most that JSON needs for a sample's own keys, and for a name of 60 characters with a number of 24.
_SAMPLE_BYTES = 150
_SIGNAL_BYTES = 90


class _NumberedQueue(Generic[_Item]):
    """A queue of items that are numbered from 0. `first` is the number of the oldest one kept."""

    def __init__(self) -> None:
        self.items: list[_Item] = []
        self.first = 0

    def confirm(self, before: int) -> None:
        """Drop the items whose number is lower than `before`."""
        count = min(max(before - self.first, 0), len(self.items))
        del self.items[:count]
        self.first += count


class Backlog:
    def __init__(self, study: Study) -> None:
        self.run: str | None = None
        sample_bytes = _SAMPLE_BYTES + _SIGNAL_BYTES * len(study.signals)
        self._samples_in_a_reply = limits.MESSAGE_BYTES // 2 // sample_bytes
        self._samples: _NumberedQueue[Sample] = _NumberedQueue()
        self._writes: _NumberedQueue[Write] = _NumberedQueue()
        self._phase: Phase = "idle"
        self._trip = ""
        self._results: dict[str, float] = {}
        self._latest = Progress("idle")
        self.has_unreported_ending = False

    def begin(self, run: str | None) -> None:
        """Start numbering samples from 0 again, for this run or for none."""
        self.run, self._samples = run, _NumberedQueue()
        self.interrupt()

    def interrupt(self) -> None:
        """Forget the experiment's phase, because the client has ended the experiment itself."""
        self._phase, self._trip, self.has_unreported_ending = "idle", "", False

    def forget_writes(self) -> None:
        self._writes.confirm(self._writes.first + len(self._writes.items))

    def add(self, progress: Progress) -> None:
        # A plug-in's rig may report NumPy's types, which cannot be written as JSON.
        self._samples.items += [
            Sample(
                int(each.step),
                float(each.time_s),
                {name: float(value) for name, value in each.values.items()},
                bool(each.late),
                bool(each.solve_failed),
            )
            for each in progress.samples
        ]
        self._writes.items += [
            replace(each, value=float(each.value), reason=each.reason[:_REASON_CHARACTERS])
            for each in progress.writes
        ]
        self._latest = progress
        if not self.has_unreported_ending:
            self.has_unreported_ending = (
                progress.phase in ("completed", "tripped") and progress.phase != self._phase
            )
            self._phase, self._trip = progress.phase, progress.trip[:TEXT_CHARACTERS]
            self._results = {name: float(value) for name, value in progress.results.items()}

    def confirm(self, asked: PollArguments) -> bool:
        """Drop what the client already has. Returns whether anything is waiting for it."""
        self._writes.confirm(asked.writes_from)
        if asked.run == self.run:
            self._samples.confirm(asked.samples_from)
        return bool(
            self.has_unreported_ending
            or self._writes.items
            or (asked.run == self.run and self._samples.items)
        )

    def news(self, run: str | None) -> PollResult:
        """As much of what is waiting as fits in one reply. Samples go only to a poll that names their run."""
        waiting = self._samples.items if run == self.run else []
        samples = waiting[: self._samples_in_a_reply]
        writes = self._writes.items[:_WRITES_IN_A_REPLY]
        # An ending phase comes with the last samples, never before them.
        more = len(samples) < len(waiting) or len(writes) < len(self._writes.items)
        held_back = more and self.has_unreported_ending
        self.has_unreported_ending = held_back
        return PollResult(
            readings=self._latest.readings,
            wait=self._latest.wait,
            phase="running" if held_back else self._phase,
            trip="" if held_back else self._trip,
            results=self._results if self._phase == "completed" and not held_back else {},
            samples=samples,
            writes=writes,
            next_sample=self._samples.first + len(samples),
            next_write=self._writes.first + len(writes),
        )
