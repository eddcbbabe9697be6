"""Sorts the tests in recordings by the set-point round which they were made."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from labtuner.loops.operating_range.itinerary import rounded
from labtuner.loops.suggest.excitation import shows_only_feedback
from labtuner.records import Trace
from labtuner.study.loop_section import MOST_OPERATING_POINTS

# A level that lasts fewer samples than this is on a ramp, or follows another controller.
_FEWEST_SAMPLES = 5
# A test takes each step back, by up to twice its size if it goes past the start. This allows a little more.
_TAKEN_BACK = 2.5
# A step of more than this many usual steps is a move to another operating point, and one of less than its
# inverse is a stair on the way there.
_UNUSUAL = 4.0
# More steps than this, none of which is taken back, are a way from one point to another.
_MOST_STAIRS = 24
# Steps whose ranges lie within this share of a step of each other are made round one point.
_NEAR = 0.5


@dataclass(frozen=True)
class _Step:
    trace: int
    place: int
    """Among the steps of its trace."""
    size: float
    """Of the signal that was moved."""
    before: float
    after: float
    """The set-points, or where PV came to in manual."""
    first: int
    end: int
    """The samples from the calm before it to the next step."""

    @property
    def span(self) -> tuple[float, float]:
        return min(self.before, self.after), max(self.before, self.after)


def tests_by_setpoint(traces: Sequence[Trace], stairs_apart: bool = False) -> dict[float, list[Trace]]:
    """The stretches that hold tests, without the moves from one point to the next.

    Steps that lead on from one another, as in a staircase, are one point unless `stairs_apart`.
    """
    tests = [
        step for index, trace in enumerate(traces) for step in _tests(_steps(index, trace), stairs_apart)
    ]
    if not tests:
        return {}
    groups: list[list[_Step]] = []
    for step in sorted(tests, key=lambda each: each.span):
        near = (-_NEAR if stairs_apart else _NEAR) * abs(step.after - step.before)
        if groups and step.span[0] <= _span(groups[-1])[1] + near:
            groups[-1].append(step)
        else:
            groups.append([step])
    # The ends of the range are kept, and between them the points with the most steps.
    inner = sorted(groups[1:-1], key=len, reverse=True)[: MOST_OPERATING_POINTS - 1]
    kept = [each for each in groups if each in (groups[0], groups[-1], *inner)]
    return {rounded(_centre(each), float(np.ptp(_span(each)))): _stretches(traces, each) for each in kept}


def _steps(index: int, trace: Trace) -> list[_Step]:
    """Of SP, or else of an OP that was set by hand."""
    columns = trace.columns
    moved = "SP" if is_in_automatic(trace) else "OP"
    known = np.flatnonzero(np.isfinite(columns[moved] + columns["PV"]))
    holds = np.split(known, np.flatnonzero(np.diff(columns[moved][known])) + 1)
    holds = [each for each in holds if len(each) >= _FEWEST_SAMPLES]
    if 2 * sum(map(len, holds)) < len(known):
        # A test that was not made in plain steps counts as one step over PV's range.
        low, high = np.nanquantile(columns["PV"], [0.05, 0.95]).tolist()
        return [_Step(index, 0, high - low, low, high, 0, len(trace))] * (
            low < high and not shows_only_feedback(trace)
        )
    level = columns["SP" if moved == "SP" else "PV"]
    levels = [float(np.median(level[each[-len(each) // _FEWEST_SAMPLES :]])) for each in holds]
    return [
        _Step(
            index,
            place,
            float(columns[moved][after[0]] - columns[moved][before[0]]),
            levels[place],
            levels[place + 1],
            before[len(before) // 2 if place else 0],
            after[-1] + 1,
        )
        for place, (before, after) in enumerate(pairwise(holds))
        if levels[place] != levels[place + 1] and columns[moved][after[0]] != columns[moved][before[0]]
    ]


def is_in_automatic(trace: Trace) -> bool:
    """Whether the test in it was made with the set-point."""
    setpoint = trace.columns.get("SP", np.zeros(0))
    return len(np.unique(setpoint[np.isfinite(setpoint)])) > 1


def _tests(steps: Sequence[_Step], stairs_apart: bool) -> list[_Step]:
    """Of one trace: the steps that were taken back if any were, and only those of about the usual size."""
    pairs = [
        pair for pair in pairwise(steps) if 1 / _TAKEN_BACK <= -pair[0].size / pair[1].size <= _TAKEN_BACK
    ]
    if pairs and not stairs_apart:
        steps = list(dict.fromkeys(step for pair in pairs for step in pair))
    elif not steps or len(steps) > _MOST_STAIRS:
        return []
    usual = float(np.median([abs(each.size) for each in steps]))
    return [each for each in steps if usual / _UNUSUAL < abs(each.size) < usual * _UNUSUAL]


def _span(steps: Sequence[_Step]) -> tuple[float, float]:
    return min(each.span[0] for each in steps), max(each.span[1] for each in steps)


def _centre(steps: Sequence[_Step]) -> float:
    """Where the test began, if it came back there."""
    first = min(steps, key=lambda each: (each.trace, each.place))
    near = _NEAR * abs(first.after - first.before)
    return (
        first.before
        if any(abs(each.after - first.before) < near for each in steps)
        else sum(_span(steps)) / 2
    )


def _stretches(traces: Sequence[Trace], steps: Sequence[_Step]) -> list[Trace]:
    """One for each run of steps that follow one another."""
    ordered, stretches = sorted(steps, key=lambda each: (each.trace, each.place)), []
    for (index, _), run in groupby(enumerate(ordered), key=lambda at: (at[1].trace, at[1].place - at[0])):
        members, trace = [step for _, step in run], traces[index]
        part = slice(members[0].first, members[-1].end)
        stretches.append(
            Trace(trace.time_s[part], {name: each[part] for name, each in trace.columns.items()})
        )
    return stretches
