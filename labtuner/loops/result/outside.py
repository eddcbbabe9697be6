"""Warnings for a plant that is not where its loops were tested."""

import math
from collections.abc import Mapping
from typing import Protocol

from labtuner.log import Log
from labtuner.loops.records import Holds, LoopReport
from labtuner.records import LogEvent
from labtuner.study.named_loops import tag_name

OUTSIDE = "outside"
"""The kind of the event that holds one of these warnings."""

# A PLC rounds what it is given. A setting that differs by less than this share moves no margin noticeably.
_SAME_SETTING = 0.01


class LoopsResult(Protocol):
    """An `Advice` or a `Summary`."""

    @property
    def loop(self) -> LoopReport | None: ...

    @property
    def loops(self) -> Mapping[str, LoopReport]: ...


def reports_of(result: LoopsResult) -> dict[str, LoopReport]:
    """By the loop's name, which is "" for a single loop."""
    return {"": result.loop} if result.loop else dict(result.loops)


def signals_to_read(result: LoopsResult) -> list[str]:
    """The signals, beside the tuning, of which `warnings_outside` wants to know."""
    return [name for each in reports_of(result).values() if each.holds for name in each.holds.tested]


def warnings_outside(result: LoopsResult, readings: Mapping[str, float]) -> list[str]:
    """Sentences for each way in which the plant lies outside what the result holds for.

    `readings` are signals and settings, by tag. What is missing from them, or is NaN, is not judged.
    """
    warnings = []
    for name, report in reports_of(result).items():
        if report.holds:
            warnings += _beyond_the_range(report.holds, readings)
            warnings += _other_neighbours(name, report, readings)
    return list(dict.fromkeys(warnings))


def logged_warnings(log: Log, result: LoopsResult) -> list[str]:
    """Those of the apply that stands, and those of the plant as it was last read."""
    if not reports_of(result):
        return []
    commands: list[list[LogEvent]] = [[]]
    for event in log.events():
        commands[-1].append(event)
        commands += [[]] * (event.kind in ("end", "failure"))
    applies = [each for each in commands if any((e.level, e.kind) == ("info", "apply") for e in each)]
    at_apply = _warnings_in(applies[-1]) if applies and log.applied is not None else []
    setpoints = {name: value for name, value in (log.original or {}).items() if name in log.study.signals}
    latest = _warnings_in(commands[-2] if commands[1:] else []) or warnings_outside(result, setpoints)
    return [f"When trial {log.applied} was applied: {each}" for each in at_apply] + [
        f"When it was last read: {each}" for each in latest if each not in at_apply
    ]


def _warnings_in(events: list[LogEvent]) -> list[str]:
    return list(dict.fromkeys(event.text for event in events if event.kind == OUTSIDE))


def _beyond_the_range(holds: Holds, readings: Mapping[str, float]) -> list[str]:
    beyond = [
        f"{name} is {value:.4g}, and was tested from {low:g} to {high:g}"
        for name, (low, high) in holds.tested.items()
        if max(low - (value := readings.get(name, math.nan)), value - high) > holds.scatter[name]
    ]
    if not beyond:
        return []
    return [
        f"The plant is outside the tested range: {'; '.join(beyond)}. The process may have another gain "
        "here, and the tuning may then oscillate or be unstable. Test it here before you rely on it."
    ]


def _other_neighbours(name: str, report: LoopReport, readings: Mapping[str, float]) -> list[str]:
    """Only a loop that has its new tuning relies on the others having theirs."""
    best = report.recommended
    if not report.holds or not best or (report.present and report.present.tuning == best.tuning):
        return []
    if _differences({tag_name(name, role): value for role, value in best.tuning.items()}, readings):
        return []
    if not (differences := _differences(report.holds.neighbours, readings)):
        return []
    return [
        f"The tuning of {name} was designed for other settings in the loops round it: "
        f"{'; '.join(differences)}. Together they may oscillate or be unstable."
    ]


def _differences(settings: Mapping[str, float], readings: Mapping[str, float]) -> list[str]:
    return [
        f"{name} is {readings[name]:.4g}, not {value:.4g}"
        for name, value in settings.items()
        if abs(readings.get(name, value) - value) > _SAME_SETTING * abs(value)
    ]
