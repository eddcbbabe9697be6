"""For the question before a campaign on loops: how far each value may go, in the plant's own numbers."""

import math
from collections.abc import Mapping

from labtuner.study import Study
from labtuner.study.each_loop import StudyLoop, loops_of
from labtuner.study.loop_defaults import UNBOUNDED
from labtuner.study.space import Dimension


def loop_bounds(loop: StudyLoop, present: Mapping[str, float]) -> dict[str, str]:
    """By tag, in words: what is written to this loop, and what is not. A stated [experiment] is left out."""
    study, section = loop.whole, loop.section
    bounds = {loop.tag(each.name): _setting(loop, each) for each in loop.study.space.dimensions}
    if section.master:
        bounds[loop.tag("SP")] = f"only read, since its master, {section.master}, sets it"
    elif study.designs_experiments:
        moved = loop.tag("OP" if section.bump else "SP")
        bounds[moved] = _steps(loop, moved, present.get(moved, math.nan))
    if not section.bump:
        low, high = section.op_range
        bounds[loop.tag("OP")] = f"not written; the block may move it from {low:g} to {high:g}"
    return bounds


def trip_limits(study: Study, present: Mapping[str, float]) -> list[str]:
    """A clause for each signal that has limits, as the plant's set-points stand."""
    signals = study.around_readings(present).signals
    trips = {
        name: f"{name} {_span(each.trip)}" + " (only if the rig gives a new sample)" * each.sampled
        for name, each in signals.items()
        if each.trip
    }
    for loop in loops_of(study).values():
        section, pv = loop.section, loop.tag("PV")
        if section.bump or section.master:
            centre = "where it stands" if section.bump else f"where {loop.tag('SP')} stands"
            if section.master and any(each.operating_points for each in study.loops.values()):
                centre += ", which moves along with an operating point"
            stated = f", and {_span(trip)}" if (trip := signals[pv].trip) else ""
            trips[pv] = f"{pv} within {section.band:g} of {centre}{stated}"
        elif points := _points(loop):
            at = {point: study.around_readings({loop.tag("SP"): point}).signals[pv].trip for point in points}
            away = ", ".join(f"{_span(trip)} at {point:g}" for point, trip in at.items() if trip)
            on_the_way = f"within {section.band:g} of its set-point on the way"
            trips[pv] = f"{trips.get(pv, pv)} here, {away}, and {on_the_way}"
    return list(trips.values())


def as_the_plant_stands(study: Study, readings: Mapping[str, float]) -> str:
    """A line with the numbers that follow from readings which never stand still, or nothing."""
    signals, clauses = study.around_readings(readings).signals, []
    for loop in loops_of(study).values():
        pv, op = loop.tag("PV"), loop.tag("OP")
        if math.isfinite(readings.get(op, math.nan)) and not loop.section.bump:
            clauses.append(f"{op} is {readings[op]:.4g}")
        centre = readings.get(pv if loop.section.bump else loop.tag("SP"), math.nan)
        if (
            (loop.section.bump or loop.section.master)
            and math.isfinite(centre)
            and (trip := signals[pv].trip)
        ):
            clauses.append(f"{pv} trips outside {trip[0]:.4g} to {trip[1]:.4g}")
    return f"As the plant stands, {'; '.join(clauses)}.\n" * bool(clauses)


def _setting(loop: StudyLoop, setting: Dimension) -> str:
    if loop.section.bumpless is False:
        return "left as it is, since this block's output leaps at a new tuning"
    if setting.fixed is not None:
        return f"held at {setting.shown(setting.fixed)}"
    if setting.high < UNBOUNDED:
        bounds = f", {_span((setting.low, setting.high))}"
    else:
        bounds = f", at least {setting.low:g}" * (setting.low > 0)
    peak = loop.section.robustness
    return f"as the model finds robust, for a {'joint ' * bool(loop.name)}peak of {peak:g}{bounds}"


def _steps(loop: StudyLoop, moved: str, now: float) -> str:
    reach, points = loop.section.bump or loop.study.step_and_band[0], _points(loop)
    steps = f"steps of up to {reach:g} either side of its value"
    if points:
        steps += f" and of {', '.join(f'{point:g}' for point in points)}, to which it goes gently"
        steps += ", and from which a trip or a fault puts it back in one step"
    if not math.isfinite(now):
        return steps
    low, high = loop.whole.signals[moved].range
    lowest, highest = max(min([now, *points]) - reach, low), min(max([now, *points]) + reach, high)
    return f"{_span((min(lowest, now), max(highest, now)))}, in {steps}"


def _points(loop: StudyLoop) -> list[float]:
    """The operating points, as far as the set-point's range lets it go."""
    if not loop.section.operating_points or not loop.whole.designs_experiments:
        return []
    low, high = loop.whole.signals[loop.tag("SP")].range
    return [min(max(point, low), high) for point in loop.section.operating_points]


def _span(limits: tuple[float, float]) -> str:
    return f"{limits[0]:g} to {limits[1]:g}"
