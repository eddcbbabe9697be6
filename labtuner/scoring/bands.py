"""Where each loop's PV trips in an experiment that labtuner has designed.

The band lies round the set-point that was found. On a journey to an operating point it moves along.
"""

import math
from collections.abc import Mapping

from labtuner.loops.records import Plan
from labtuner.scoring.setpoint_monitor import setpoint_tolerances
from labtuner.scoring.trips import outside_limits
from labtuner.study import Study
from labtuner.study.each_loop import StudyLoop, loops_of
from labtuner.study.loop_defaults import UNITS_OF_PV


def destinations(study: Study, plan: Plan | None) -> dict[str, float]:
    """By loop: the operating point that a plan goes to, held within the set-point's range."""
    points = plan.operating_points if plan and plan.moves == "SP" else {}
    ranges = {name: study.signals[study.tag_of(name, "SP")].range for name in points}
    return {
        name: min(max(point, ranges[name][0]), ranges[name][1])
        for name, point in points.items()
        if not study.loop_sections[name].master
    }


class Bands:
    """It keeps no state, so the rig, the campaign and a trend come to the same limits."""

    def __init__(self, study: Study, plan: Plan | None, found: Mapping[str, float]) -> None:
        """`found` are the signals before the experiment, or in its first sample."""
        self._stated, self._found, self._points = study, found, destinations(study, plan)
        self._loops = list(loops_of(study).values())
        self._on_point = {
            name: (study.loop_sections[name].step or 0.0)
            + setpoint_tolerances(study, study.tag_of(name, "SP"))[0]
            for name in self._points
        }
        self.study = self._for_the_whole_way() if self._points else study.around_readings(found)
        """With ranges and trip limits that hold throughout the experiment."""

    def limits(self, readings: Mapping[str, float]) -> dict[str, tuple[float, float]]:
        """By PV's tag: its lowest and highest value without a trip, while the set-points read so."""
        limits = {}
        for loop in self._loops:
            low, high = self.study.signals[loop.tag("PV")].trip or (-math.inf, math.inf)
            if self._points and loop.section.band and math.isfinite(centre := self._centre(loop, readings)):
                low, high = max(low, centre - loop.section.band), min(high, centre + loop.section.band)
            limits[loop.tag("PV")] = low, high
        return limits

    def why_outside(self, readings: Mapping[str, float]) -> str:
        """Which PV has left a band that moves, as a clause, or nothing."""
        limits = self.limits(readings) if self._points else {}
        whys = (outside_limits(self.study, name, readings[name], each) for name, each in limits.items())
        return next(filter(None, whys), "")

    def _centre(self, loop: StudyLoop, readings: Mapping[str, float]) -> float:
        """Nobody knows beforehand where a master will take its slave, so that band follows the set-point."""
        setpoint = readings.get(loop.tag("SP"), math.nan)
        if loop.section.master:
            return setpoint
        if loop.name not in self._points:
            return self._found.get(loop.tag("SP"), math.nan)
        point = self._points[loop.name]
        return point if abs(setpoint - point) <= self._on_point[loop.name] else setpoint

    def _for_the_whole_way(self) -> Study:
        stated, home = self._stated, self._stated.around_readings(self._found)
        points = {stated.tag_of(name, "SP"): point for name, point in self._points.items()}
        away, signals = stated.around_readings({**self._found, **points}), dict(home.signals)
        for loop in self._loops:
            for name in {loop.tag(role) for role in UNITS_OF_PV} & signals.keys():
                here, there = home.signals[name], away.signals[name]
                trip = stated.signals[name].trip if loop.section.master else _hull(here.trip, there.trip)
                signals[name] = here.model_copy(
                    update={"range": _hull(here.range, there.range), "trip": trip}
                )
        return stated.model_copy(update={"signals": signals})


def _hull(one: tuple[float, float] | None, other: tuple[float, float] | None) -> tuple[float, float] | None:
    return (min(one[0], other[0]), max(one[1], other[1])) if one and other else None
