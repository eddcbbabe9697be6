"""One recording of a loop, as the checks for findings read it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labtuner.loops.blocks.signal_path import setpoint_name
from labtuner.records import Array, Trace

# A judgement: a shorter recording shows no pattern.
_FEWEST_SAMPLES = 20


@dataclass(frozen=True)
class Signals:
    """Each is [samples], with rising times and no NaN. SP and OP are None if they were not logged."""

    time_s: Array
    pv: Array
    op: Array | None
    sp: Array | None
    """The working set-point, where that was logged."""
    target: Array | None
    """The set-point that was written, or else `sp`."""

    def busiest(self, samples: int) -> "Signals":
        """At most so many samples in a row: those in which PV varies the most."""
        starts = range(0, max(len(self.pv) - samples, 0) + 1, samples // 2)
        start = max(starts, key=lambda each: float(np.var(self.pv[each : each + samples])))
        part = slice(start, start + samples)
        others = (None if each is None else each[part] for each in (self.op, self.sp, self.target))
        return Signals(self.time_s[part], self.pv[part], *others)


def usable_signals(traces: Sequence[Trace]) -> list[Signals]:
    """The samples at which PV is known, from each trace that has enough of them."""
    found = []
    for trace in traces:
        working = setpoint_name(trace)
        logged = {name: trace.columns[name] for name in ("PV", "OP", "SP", working) if name in trace.columns}
        logged = {name: values for name, values in logged.items() if np.isfinite(values).any()}
        if "PV" not in logged:
            continue
        whole = np.isfinite([trace.time_s, *logged.values()]).all(axis=0)
        time_s, first = np.unique(trace.time_s[whole], return_index=True)
        if len(time_s) >= _FEWEST_SAMPLES:
            kept = {name: values[whole][first] for name, values in logged.items()}
            sp = kept.get(working)
            found.append(Signals(time_s, kept["PV"], kept.get("OP"), sp, kept.get("SP", sp)))
    return found


def size_of_moves(recordings: Sequence[Signals]) -> float:
    """How far the loop was moved, in PV's unit: SP's largest distance from its start, or PV's range."""
    steps = [np.abs(each.sp - each.sp[0]).max() for each in recordings if each.sp is not None]
    return float(max(steps, default=0.0) or max(np.ptp(each.pv) for each in recordings))
