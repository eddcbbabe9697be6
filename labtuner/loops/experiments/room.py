"""Whether a step is taking any of several loops towards its band, or holding an output at its limit."""

from collections.abc import Iterable, Mapping
from typing import Literal

from labtuner.loops.experiments.stepping import TestedLoop
from labtuner.records import Sample

AT_LIMIT = 0.005
"""OP counts as at a limit within this share of its range, which is the step of a coarse, 8-bit output."""

# A block shows a step in one sample and may drop a derivative's kick in the next, so a third is asked for.
_FEWEST_SAMPLES = 3

Crowding = Literal["", "band", "limit"]


class Room:
    """Show it the loops at rest with `note`, and then each sample of a step with `crowding`."""

    def __init__(self, loops: Iterable[TestedLoop], share: float) -> None:
        """PV may use this share of the way from where it is meant to be to its trip limits."""
        self._loops, self._share = list(loops), share
        self.at_rest: dict[str, tuple[float, float]] = {}
        """By tag: the lowest and highest reading that was noted."""
        self._meant = {each.pv: (each.centre, each.centre) for each in self._loops}
        self._saturated: set[str] = set()
        # A derivative's kick passes any limit, however small the step, and is over within its time.
        self._kick_s = max(each.derivative_time_s + each.loop.section.period_s for each in self._loops)
        self._since: dict[Crowding, tuple[float, int]] = {}

    def note(self, sample: Sample) -> None:
        for name, value in sample.values.items():
            self.at_rest[name] = _widened(self.at_rest.get(name, (value, value)), value)
        for each in self._loops:
            self._meant[each.pv] = _widened(self._meant[each.pv], sample.values[each.pv])
        self._saturated |= {each.pv for each in self._loops if each.is_at_a_limit(sample, AT_LIMIT)}

    def expect(self, levels: Mapping[str, float]) -> None:
        """These set-points are being written, so their loops are meant to go there."""
        for each in (each for each in self._loops if each.moved in levels):
            self._meant[each.pv] = _widened(self._meant[each.pv], levels[each.moved])

    def crowding(self, sample: Sample, borne_s: float = 0.0) -> Crowding:
        """An OP may stay at its limit for `borne_s`, and always if it was there at rest."""
        loops, values = self._loops, sample.values
        if any(self._is_far(each, values[each.pv]) for each in loops):
            return "band"
        # A slave is about to go where its set-point is.
        is_sent_far = any(
            self._is_far(each, values[each.moved]) for each in loops if each.loop.section.master
        )
        is_held = any(
            each.is_at_a_limit(sample, AT_LIMIT) for each in loops if each.pv not in self._saturated
        )
        if self._lasts("band", is_sent_far, sample, self._kick_s):
            return "band"
        return "limit" if self._lasts("limit", is_held, sample, max(self._kick_s, borne_s)) else ""

    def _is_far(self, loop: TestedLoop, value: float) -> bool:
        (low, high), (trips_low, trips_high) = self._meant[loop.pv], loop.trip_limits
        return not low - self._share * (low - trips_low) <= value <= high + self._share * (trips_high - high)

    def _lasts(self, kind: Crowding, holds: bool, sample: Sample, seconds: float) -> bool:
        if not holds:
            self._since.pop(kind, None)
            return False
        time_s, step = self._since.setdefault(kind, (sample.time_s, sample.step))
        return sample.time_s - time_s > seconds and sample.step - step + 1 >= _FEWEST_SAMPLES


def _widened(span: tuple[float, float], value: float) -> tuple[float, float]:
    return min(span[0], value), max(span[1], value)
