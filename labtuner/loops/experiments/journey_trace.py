"""What a trial's trace shows of its journey to an operating point."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from labtuner.loops.records import Plan
from labtuner.records import Trace
from labtuner.scoring.bands import destinations
from labtuner.scoring.reasons import CANNOT_FOLLOW, NEARS_A_LIMIT, is_turned_back
from labtuner.study import Study


@dataclass(frozen=True)
class TurnedBack:
    reached: dict[str, float]
    """By loop: the set-point that was nearest to the operating point."""
    cause: Literal["oscillation", "limit", "lag"]


def turned_back(study: Study, plan: Plan | None, trace: Trace, trip: str) -> TurnedBack | None:
    """None unless `trip`, the trial's reason, says that it turned back."""
    if not is_turned_back(trip) or not len(trace):
        return None
    reached = {}
    for name, point in destinations(study, plan).items():
        setpoint = trace.columns[study.tag_of(name, "SP")]
        reached[name] = float(setpoint[np.argmin(np.abs(setpoint - point))])
    why = trip.partition("; ")[0]
    return TurnedBack(
        reached, "limit" if NEARS_A_LIMIT in why else "lag" if CANNOT_FOLLOW in why else "oscillation"
    )


def at_the_point(study: Study, plan: Plan | None, trace: Trace) -> Trace | None:
    """From rest at the operating point to the end of the steps there, with the time counted from 0.

    It is the whole trace for a plan with no point, and None if no step was made there and taken back.
    """
    if not (points := destinations(study, plan)):
        return trace
    is_there = np.ones(len(trace), bool)
    for name in (name for name, section in study.loop_sections.items() if not section.master and len(trace)):
        setpoint = trace.columns[study.tag_of(name, "SP")]
        # The PLC may have rounded the point.
        is_there &= setpoint == setpoint[np.argmin(np.abs(setpoint - points.get(name, setpoint[0])))]
    there = np.flatnonzero(is_there)
    if not len(steps := np.flatnonzero(np.diff(there) > 1)):
        return None
    arrived_s, stepped_s = trace.time_s[there[[0, steps[0]]]]
    first = min(int(np.searchsorted(trace.time_s, stepped_s - (stepped_s - arrived_s) / 3)), there[steps[0]])
    part = slice(first, there[-1] + 1)
    return Trace(
        trace.time_s[part] - trace.time_s[first], {n: each[part] for n, each in trace.columns.items()}
    )
