"""Which set-point to go to next, and a tuning that is safe on the way, where the gain is not known."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from labtuner.loops.design.process import Process
from labtuner.loops.design.robust import Design, Elsewhere
from labtuner.records import Array

SURPRISE = 2.0
"""A tuning to travel with keeps its peak at this many times the last known gain, plus the trend.

A peak of 1.6 leaves a gain margin of at least 2.7, so it is stable up to over five times.
"""

# The usual rangeability of an equal-percentage valve, whose gain rises by this factor from shut to open.
RANGEABILITY = 50.0
# A flow or a level is seldom controlled below a fifth of its usual value.
_DEEPEST_FALL = 5.0
# A trend is followed until it has raised the gain by this factor. There the loop is tested before it goes on.
_LONGEST_REACH = 4.0
# Such a stop lies at least this share of the way, which bounds their number.
_LEAST_SHARE = 0.4
# Where no tuning keeps the peak on all the gains, as on a runaway, the caution is halved this often.
_HALVINGS = 2
# The most by which a tuning to travel with may pass the limit on the peak.
_PEAK_EXCESS = 1.25


@dataclass(frozen=True)
class Leg:
    setpoint: float
    start: float
    """The last set-point on the way that has a model."""
    expected: float
    """The gain at `setpoint` over that at `start`, by the trend so far."""
    feared: float
    """The factor on the gain at `start` that the tuning should allow for."""


@dataclass(frozen=True)
class Itinerary:
    home: float
    step: float
    known: Mapping[float, Process]
    """By set-point, with home among them. The gains are positive."""
    direction: float
    """-1 if more OP lowers PV."""
    op_span: float

    def next_point(self, wanted: Collection[float]) -> float:
        """Outwards from home, so that each journey adds only a short unknown stretch.

        The side with more OP comes first. Most valves have more gain there, so the caution of the first
        journey costs little, and the trend that it shows spares the other side that caution.
        """
        return min(wanted, key=lambda at: (self.direction * (at - self.home) < 0, abs(at - self.home)))

    def leg_to(self, point: float, may_stop: bool = True) -> Leg:
        """If it `may_stop`, it ends short of the point where the gain is rising steeply."""
        side = math.copysign(1, point - self.home)
        behind = sorted((at for at in self.known if side * at <= side * point), key=lambda at: -side * at)
        start, distance = behind[0], abs(point - behind[0])
        before = next((at for at in behind if abs(at - start) >= self.step), None)
        if before is None:
            feared = max(self._valve_rise(start, distance), _rise_of_a_fall(start, point), SURPRISE)
            return Leg(point, start, 1.0, feared)
        ratio, seen = rise(self.known[before], self.known[start]), abs(start - before)
        if ratio <= 1:
            expected = ratio ** (distance / seen)
            return Leg(point, start, expected, max(SURPRISE * expected, 1.0))
        # A rising gain is followed in a straight line, as that of an equal-percentage valve is against PV.
        slope = (1 - 1 / ratio) / seen
        nearer = max((_LONGEST_REACH - 1) / slope, _LEAST_SHARE * distance)
        if may_stop and distance - nearer > self.step:
            point, distance = rounded(start + side * nearer, self.step), nearer
        return Leg(point, start, 1 + slope * distance, SURPRISE + slope * distance)

    def _valve_rise(self, start: float, distance: float) -> float:
        """Behind an equal-percentage valve the steady gain grows in proportion to the distance in PV."""
        process = self.known[start]
        return 1 + math.log(RANGEABILITY) * distance * float(process.pole[0] / process.gain[0]) / self.op_span


def _rise_of_a_fall(start: float, point: float) -> float:
    """At a lower level a conical tank is narrower, and at a lower flow a pipe's dead time is longer.

    Neither shows in the steady gain. Both go about as one over the set-point, which may come near 0.
    """
    return start / max(point, start / _DEEPEST_FALL) if start > 0 else 1.0


def rounded(setpoint: float, step: float) -> float:
    """A set-point of labtuner's own choice, to a tenth of a step or better."""
    return round(setpoint, 1 - math.floor(math.log10(step)))


def rise(before: Process, after: Process) -> float:
    """By what factor a PI must be gentler on `after` than on `before`, in its gain or its integral."""
    (gain, integral), (later_gain, later_integral) = hardness(before), hardness(after)
    return max(later_gain / gain, later_integral / integral)


def hardness(process: Process) -> tuple[float, float]:
    """What a robust PI's gain and its integral gain are about inversely proportional to."""
    omega = process.frequency_of_lag(150)
    size = float(np.abs(process.likeliest_at(np.array([1j * omega]))[0]))
    return size, size / omega


def cautious_settings(on_the_way: Design, start: Process, feared: float) -> Array | None:
    """The quickest tuning that keeps the limits `on_the_way`, and on `start` with `feared` times its gain.

    None if no tuning that may be written comes near that.
    """
    for_loads = replace(on_the_way, block=on_the_way.block.changed({"aim": "load"}), stated=None)
    for halvings in range(_HALVINGS + 1):
        guess = Elsewhere(start[0].amplified(feared ** (0.5**halvings)), in_aim=False)
        design = replace(for_loads, elsewhere=(*for_loads.elsewhere, guess))
        settings = design.best()
        if (
            settings is not None
            and design.likely_peak(design.gains(settings)) <= _PEAK_EXCESS * design.limits.peak
        ):
            return settings
    return None
