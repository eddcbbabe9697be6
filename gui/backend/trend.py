"""The plant's signals against time, in and between experiments, for as long as the window has seen them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from labtuner.records import Array, Trace

# Over a day at ten samples a second. Beyond that the oldest quarter goes; the log keeps every experiment.
_MOST_SAMPLES = 2**20
_FIRST_CAPACITY = 4096
# Where the plant's time stands still between experiments, they are drawn this share of the last one apart.
_GAP_SHARE = 0.04

OPERATING = "operating"
"""The remark on a stretch in which a controller operated with a trial's tuning. Its replicate is 0."""


@dataclass
class Mark:
    """Where one experiment lies on the trend's axis."""

    trial: int
    replicate: int
    start_s: float
    end_s: float
    samples: int = 0
    remark: str = ""
    """Such as "void" or "tripped"."""


class TrendData:
    """Its axis is in the plant's seconds. The times that it is given are those of `time.time`."""

    def __init__(self) -> None:
        self.version = 0
        """Rises with every change."""
        self.clear()

    def clear(self) -> None:
        self.marks: list[Mark] = []
        self.midnight: float | None = None
        """For a plant that runs in real time: the `time.time` at which the axis is 0."""
        self._speed, self._stands_still = 1.0, False
        self._time_s = np.empty(_FIRST_CAPACITY)
        self._columns: dict[str, Array] = {}
        self._last_reading: Mapping[str, float] = {}
        self._count = 0
        self._anchor: tuple[float, float] | None = None
        """A time on the computer's clock, and its place on the axis."""
        self._broken = True
        self.version += 1

    def set_pace(self, speed: float, stands_still: bool) -> None:
        """`speed` is a multiple of real time. A simulation `stands_still` between its experiments."""
        if speed != self._speed and self._count:
            self.clear()
        self._speed, self._stands_still = speed, stands_still or math.isinf(speed)

    @property
    def span_s(self) -> tuple[float, float] | None:
        """The first and the last time, or None while there are no samples."""
        return (float(self._time_s[0]), float(self._time_s[self._count - 1])) if self._count else None

    @property
    def latest(self) -> tuple[int, int]:
        """The highest trial and replicate that are marked, or two zeros."""
        return max(((mark.trial, mark.replicate) for mark in self.marks), default=(0, 0))

    def value(self, name: str, at_s: float = math.inf) -> float:
        """The first value from this time on, or else the last of all. NaN if the signal has none there."""
        if name not in self._columns or not self._count:
            return math.nan
        last = max(self._count - 1 - self._broken, 0)
        at = min(int(np.searchsorted(self._time_s[: self._count], at_s, "right")), last)
        return float(self._columns[name][at])

    def values(self, at_s: float = math.inf) -> dict[str, float]:
        """The `value` of each signal that has one there."""
        values = {name: self.value(name, at_s) for name in self._columns}
        return {name: value for name, value in values.items() if math.isfinite(value)}

    def mark_at(self, at_s: float) -> Mark | None:
        """The experiment that was under way at this time, or at the last sample if that was earlier."""
        at_s = min(at_s, self.span_s[1]) if self.span_s else at_s
        return next((mark for mark in reversed(self.marks) if mark.start_s <= at_s <= mark.end_s), None)

    def last_known(self, name: str) -> float:
        """For a signal that has a value only now and then. NaN if it has had none."""
        values = self._columns.get(name, np.empty(0))[: self._count]
        known = values[np.isfinite(values)]
        return float(known[-1]) if len(known) else math.nan

    def replace_samples(self, trial: int, trace: Trace, names: Sequence[str]) -> None:
        """Take these sampled signals from the trace, for the trial's last experiment if that is marked."""
        if (mark := next((each for each in reversed(self.marks) if each.trial == trial), None)) is None:
            return
        # What came before may end at the very time at which this experiment begins.
        first = int(np.searchsorted(self._time_s[: self._count], mark.start_s, "right")) - 1
        for name in names if first >= 0 else ():
            values = trace.columns[name][: mark.samples]
            column = self._columns.setdefault(name, np.full(len(self._time_s), math.nan))
            column[first : first + len(values)] = values
        self.version += 1

    def add(self, time_s: float, values: Mapping[str, float], sampled: Sequence[str] = ()) -> None:
        """A reading from outside an experiment. A `sampled` signal that holds its value gives no sample."""
        held = {name for name in sampled if values.get(name) == self._last_reading.get(name)}
        self._last_reading, values = values, {name: v for name, v in values.items() if name not in held}
        if not math.isinf(self._speed):
            self._leave_experiment()
            self._append(np.array([self._place(time_s)]), values)

    def add_samples(self, trial: int, replicate: int, first_step: int, samples: Trace, time_s: float) -> None:
        """Samples of an experiment, of which the last was taken at `time_s`. Step 0 begins a new mark."""
        if not len(samples):
            return
        if first_step == 0 or not self.marks:
            self._leave_experiment()
            began = time_s - float(samples.time_s[-1]) / self._speed
            start_s = self._place(began)
            self.marks.append(Mark(trial, replicate, start_s, start_s))
        mark = self.marks[-1]
        self._append(mark.start_s + samples.time_s, samples.columns)
        mark.end_s, mark.samples = float(self._time_s[self._count - 1]), first_step + len(samples)
        # A served simulation may run faster than the study says, and the axis must not go back.
        if self._stands_still or self._on_axis(time_s) < mark.end_s:
            self._anchor = time_s, mark.end_s

    def add_logged(self, trial: int, replicate: int, trace: Trace, time_s: float) -> None:
        """As much of a logged experiment as has not been added yet. It ended, or is read, at `time_s`."""
        last, known = self.marks[-1] if self.marks else None, 0
        if last and (trial, replicate) == (last.trial, last.replicate) and len(trace) >= last.samples:
            known = last.samples
        elif (trial, replicate) < self.latest or not len(trace):
            return
        else:
            self.interrupt()
        rest = Trace(trace.time_s[known:], {name: values[known:] for name, values in trace.columns.items()})
        self.add_samples(trial, replicate, known, rest, time_s)

    def remark(self, trial: int | None, text: str) -> None:
        """Say what became of the latest experiment, if it is this trial's and nothing has been said."""
        if text and self.marks and self.marks[-1].trial == trial and not self.marks[-1].remark:
            self.marks[-1].remark = text
            self.version += 1

    def interrupt(self) -> None:
        """Nothing is known from here to the next sample, so no line is drawn to it."""
        if not self._broken:
            self._append(self._time_s[self._count - 1 : self._count].copy(), {})
            self._broken = True

    def thinned(self, name: str, start_s: float, end_s: float, buckets: int) -> tuple[Array, Array]:
        """Times and values [points] that look the same as all the samples, drawn `buckets` pixels wide.

        Each bucket gives its lowest, highest and last value, so no spike is lost.
        """
        if name not in self._columns:
            return np.empty(0), np.empty(0)
        first, after = np.searchsorted(self._time_s[: self._count], [start_s, end_s])
        shown = slice(max(int(first) - 1, 0), min(int(after) + 1, self._count))
        time_s, values = self._time_s[shown], self._columns[name][shown]
        if len(time_s) <= 3 * buckets or end_s <= start_s:
            return time_s.copy(), values.copy()
        # The edges stay where they are as the trend grows, or its outline would flicker.
        width_s = 2.0 ** math.ceil(math.log2((end_s - start_s) / buckets))
        edges_s = width_s * np.arange(math.floor(start_s / width_s), end_s / width_s)
        starts = np.unique(np.r_[0, np.searchsorted(time_s, edges_s)].clip(max=len(time_s) - 1))
        lasts = np.r_[starts[1:], len(time_s)] - 1
        extremes = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        return (
            np.column_stack([time_s[starts], time_s[starts], time_s[lasts]]).ravel(),
            np.column_stack([*extremes, values[lasts]]).ravel(),
        )

    def _leave_experiment(self) -> None:
        """A simulation that stands still begins anew after each, so no line leads there."""
        if self._stands_still and self.marks and self.marks[-1].end_s == self._time_s[self._count - 1]:
            self.interrupt()

    def _place(self, time_s: float) -> float:
        """Where a sample of this time belongs on the axis: never before the last."""
        if self._anchor is None:
            if self._speed == 1 and not self._stands_still:
                day = datetime.fromtimestamp(time_s).replace(hour=0, minute=0, second=0, microsecond=0)
                self.midnight = day.timestamp()
            self._anchor = time_s if self.midnight is None else self.midnight, 0.0
        if not self._count:
            return self._on_axis(time_s)
        last_s = float(self._time_s[self._count - 1])
        if self._stands_still and self._broken:
            gap_s = _GAP_SHARE * (self.marks[-1].end_s - self.marks[-1].start_s) if self.marks else 0.0
            self._anchor = time_s, last_s + gap_s
        return max(self._on_axis(time_s), last_s)

    def _on_axis(self, time_s: float) -> float:
        assert self._anchor is not None
        return self._anchor[1] + (
            0.0 if math.isinf(self._speed) else (time_s - self._anchor[0]) * self._speed
        )

    def _append(self, time_s: Array, values: Mapping[str, Array | float]) -> None:
        self._make_room(len(time_s))
        added = slice(self._count, self._count + len(time_s))
        last_s = self._time_s[self._count - 1] if self._count else -math.inf
        self._time_s[added] = np.maximum(time_s, last_s)
        for name in values.keys() - self._columns.keys():
            self._columns[name] = np.full(len(self._time_s), math.nan)
        for name, column in self._columns.items():
            column[added] = values.get(name, math.nan)
        self._count, self._broken = added.stop, False
        self.version += 1

    def _make_room(self, more: int) -> None:
        if self._count + more <= len(self._time_s):
            return
        dropped = self._count // 4 if self._count + more > _MOST_SAMPLES else 0
        kept, self._count = slice(dropped, self._count), self._count - dropped
        spare = np.empty(max(min(self._count, _MOST_SAMPLES - self._count), more))
        self._time_s = np.r_[self._time_s[kept], spare]
        self._columns = {name: np.r_[column[kept], spare] for name, column in self._columns.items()}
        self.marks = [mark for mark in self.marks if not dropped or mark.end_s >= self._time_s[0]]
