"""The linear twin of several loops, from traces in automatic. Each PV is fitted by itself.

A master is fitted from its slave's PV, and not from the valve. So a load or a sticking valve that the slave
deals with is no disturbance to that fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labtuner.loops.design.process import Process
from labtuner.loops.records import ModelFit
from labtuner.records import Array, Trace
from labtuner.study.each_loop import StudyLoop
from labtuner.twin.linear.comparison import model_fit
from labtuner.twin.linear.disturbance import course_of_dv, effect
from labtuner.twin.linear.output import fit_linear_output
from labtuner.twin.linear.segments import Recording
from labtuner.twin.linear.sensor import Sensor
from labtuner.twin.linear.twin import FEWEST_SAMPLES, LinearTwin, NoResponse, fit_linear_twin
from labtuner.twin.linear.valve import Valve

# Grid points for all of one PV's recordings, and the least for each. A proposal's time grows with them.
_POINTS, _LEAST_POINTS = 2000, 100
# A loop that begins its response within this many of the grid's steps gets a finer grid round its steps. That
# lasts from so many response times before a step to so many after, by when a tuned loop has settled.
_STEPS_PER_RESPONSE = 1.5
_BEFORE, _AFTER = 4.0, 30.0


@dataclass(frozen=True)
class Causes:
    """The signals that may move one loop's PV."""

    own: str
    """Its OP, or for a master its slave's PV."""
    valves: Sequence[str]
    """The OPs by which other loops and cascades act on the plant."""
    disturbances: Sequence[str]
    steps: str
    """The set-point whose steps excite the loop."""

    @property
    def others(self) -> list[str]:
        return [*self.valves, *self.disturbances]


@dataclass(frozen=True)
class FittedLoop:
    twin: LinearTwin
    """Of the path from `Causes.own`."""
    others: Mapping[str, Process]
    """From each of `Causes.others` that has one."""
    recordings: Sequence[Recording]
    """Whole, with `Causes.own` as their OP."""
    courses: Sequence[Mapping[str, Array]]
    """For each recording: the signals of `others`."""

    @property
    def memo(self) -> dict[str, Any]:
        model = {name: float(each[0]) for name, each in vars(self.twin.models).items()}
        return {"model": model, "response_s": 1 / self.twin.models.frequency_of_lag(150)}

    @property
    def fit(self) -> ModelFit:
        by_others = [
            sum(
                (
                    effect(path[0], replace(each, op=course[name]), each.time_s - each.time_s[0])
                    for name, path in self.others.items()
                ),
                np.zeros(len(each.pv)),
            )
            for each, course in zip(self.recordings, self.courses, strict=True)
        ]
        return model_fit(replace(self.twin, from_dv=None), self.recordings, by_others)


def fit_loop(loop: StudyLoop, causes: Causes, traces: Sequence[Trace], memo: Mapping[str, Any]) -> FittedLoop:
    """Raises NoResponse unless the traces support a model of the loop's own path."""
    whole = [(_recording(loop, causes, trace), trace) for trace in traces]
    whole = [(recording, trace) for recording, trace in whole if len(recording.time_s) >= FEWEST_SAMPLES]
    if not whole:
        raise NoResponse(f"no trace has {FEWEST_SAMPLES} samples")
    recordings = [recording for recording, _ in whole]
    own = [replace(each, op=each.op[:, 0]) for each in recordings]
    courses = [dict(zip(causes.others, each.op[:, 1:].T, strict=True)) for each in recordings]
    too_quick_s = _STEPS_PER_RESPONSE * max(np.ptp(each.time_s) for each in own) * len(own) / _POINTS

    def fitted(memo: Mapping[str, Any]) -> FittedLoop:
        parts = recordings
        if memo.get("response_s", np.inf) < too_quick_s:
            steps_s = [trace.time_s[1:][np.diff(trace.columns[causes.steps]) != 0] for _, trace in whole]
            cut = (_pieces(*each, memo["response_s"]) for each in zip(recordings, steps_s, strict=True))
            parts = [piece for pieces in cut for piece in pieces]
        earlier = Process.of(**memo["model"]) if memo else None
        return FittedLoop(*_fit(loop, causes, parts, earlier), own, courses)

    found = fitted(memo)
    if not memo and not found.twin.doubt and found.memo["response_s"] < too_quick_s:
        found = fitted(found.memo)
    if found.twin.doubt:
        raise NoResponse(found.twin.doubt)
    return found


def _recording(loop: StudyLoop, causes: Causes, trace: Trace) -> Recording:
    """With every cause as an input. A measured one loses its noise, which never reaches the plant."""
    bare = Recording(trace.time_s, trace.columns[loop.tag("PV")], trace.time_s)
    measured = {*causes.disturbances, *([causes.own] if loop.slave else [])}
    inputs = [
        course_of_dv(replace(bare, dv=trace.columns.get(name))).op
        if name in measured
        else trace.columns[name]
        for name in (causes.own, *causes.others)
    ]
    return replace(bare, op=np.column_stack(inputs)).usable()


def _pieces(recording: Recording, steps_s: Array, response_s: float) -> list[Recording]:
    """Cut so that the answers to its steps get a fine grid, which a loop beside a far slower one needs."""
    cuts_s: list[float] = []
    for at_s in steps_s:
        if cuts_s and at_s - cuts_s[-1] < _AFTER * response_s:
            cuts_s.pop()
        else:
            cuts_s.append(at_s - _BEFORE * response_s)
        cuts_s.append(at_s + _AFTER * response_s)
    parts = np.split(np.arange(len(recording.time_s)), np.searchsorted(recording.time_s, cuts_s))
    return [
        Recording(recording.time_s[part], recording.pv[part], recording.op[part])
        for part in parts
        if len(part) >= FEWEST_SAMPLES
    ]


def _fit(
    loop: StudyLoop, causes: Causes, recordings: Sequence[Recording], earlier: Process | None
) -> tuple[LinearTwin, dict[str, Process]]:
    """Where no other valve acts, it is a single loop's fit, which allows for stiction and for two gains."""
    seed = loop.whole.search.seed
    if not causes.valves and len(causes.disturbances) <= 1:
        alone = [
            replace(each, op=each.op[:, 0], dv=each.op[:, 1] if causes.others else None)
            for each in recordings
        ]
        twin = fit_linear_twin(alone, seed, earlier, two_gains=not loop.slave)
        return twin, {} if twin.from_dv is None else {causes.disturbances[0]: twin.from_dv}
    points = max(_POINTS // len(recordings), _LEAST_POINTS)
    found = fit_linear_output(recordings, None, seed, may_run_away=False, most_points=points)
    own, *others = found.paths
    if found.fitted is None or not own.gain[0]:
        raise NoResponse(f"PV's answer to {causes.own} does not stand clear of noise, loads and other loops")
    step_s = min(each.step_s for each in found.fitted.found.likelihood.segments)
    sensor = found.sensor or Sensor.of([(each.time_s, each.pv) for each in recordings])
    return LinearTwin(own, sensor, step_s, Valve(), found.wander), dict(
        zip(causes.others, others, strict=True)
    )
