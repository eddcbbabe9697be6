"""The linear twin of several loops, from traces in automatic. Each PV is fitted by itself.

A master is fitted from its slave's PV, and not from the valve. So a load or a sticking valve that the slave
deals with is no disturbance to that fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labtuner.loops.design.process import Process
from labtuner.loops.records import ModelFit
from labtuner.records import Array, Trace
from labtuner.study.each_loop import StudyLoop
from labtuner.twin.linear.comparison import model_fit
from labtuner.twin.linear.output import fit_linear_output
from labtuner.twin.linear.segments import Recording
from labtuner.twin.linear.sensor import Sensor
from labtuner.twin.linear.twin import LinearTwin, NoResponse, fit_linear_twin
from labtuner.twin.linear.valve import Valve

_POINTS = 2000
_FEWEST_SAMPLES = 20
_STEPS_PER_RESPONSE = 1.5
_BEFORE, _AFTER = 4.0, 30.0


@dataclass(frozen=True)
class FittedLoop:
    """All that moves one loop's PV."""

    twin: LinearTwin
    """Of its own path: from its OP, or for a master from its slave's PV."""
    others: dict[str, Process]
    """By the name of another loop's OP, or of a DV."""
    recordings: Sequence[Recording]
    """Their inputs are the loop's own, and then those of `others`."""
    memo: dict[str, Any]

    @property
    def fit(self) -> ModelFit | None:
        return None if self.others else model_fit(self.twin, self.recordings)


def fit_loop(
    loop: StudyLoop, inputs: Sequence[str], top: StudyLoop, traces: Sequence[Trace], memo: Any
) -> FittedLoop:
    """`inputs` begin with the loop's own. `top` is its outermost master, or itself. Raises NoResponse."""
    whole, steps_of, seed = [], top.tag("SP"), loop.whole.search.seed
    for trace in traces:
        op = np.column_stack([trace.columns[name] for name in inputs])
        recording = Recording(trace.time_s, trace.columns[loop.tag("PV")], op).usable()
        if len(recording.time_s) >= _FEWEST_SAMPLES:
            moves = (
                np.diff(trace.columns[steps_of]) if steps_of in trace.columns else np.zeros(len(trace) - 1)
            )
            whole.append((recording, trace.time_s[1:][moves != 0]))
    if not whole:
        raise NoResponse(f"no trace has {_FEWEST_SAMPLES} samples")
    memo = memo if isinstance(memo, dict) else {}
    sensor = Sensor.of([(each.time_s, each.pv) for each, _ in whole])
    recordings = [each for each, _ in whole]
    longest_step_s = max(np.ptp(each.time_s) for each in recordings) * len(whole) / _POINTS
    if "response_s" not in memo:
        fitted = _fit(recordings, inputs, sensor, seed, memo)
        if (memo := fitted.memo)["response_s"] > _STEPS_PER_RESPONSE * longest_step_s:
            return fitted
    if memo["response_s"] <= _STEPS_PER_RESPONSE * longest_step_s:
        recordings = [piece for each in whole for piece in _pieces(*each, memo["response_s"])]
    return _fit(recordings, inputs, sensor, seed, memo)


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
        if len(part) >= _FEWEST_SAMPLES
    ]


def _fit(
    recordings: Sequence[Recording], inputs: Sequence[str], sensor: Sensor, seed: int, memo: dict[str, Any]
) -> FittedLoop:
    kept: dict[str, Any] = {}
    if len(inputs) == 1:
        earlier = Process.of(**memo["model"]) if "model" in memo else None
        recordings = [replace(each, op=each.op[:, 0]) for each in recordings]
        twin, others = fit_linear_twin(recordings, seed, earlier, two_gains=inputs[0].endswith("_OP")), []
        kept["model"] = {name: float(each[0]) for name, each in vars(twin.models).items()}
    else:
        found = fit_linear_output(recordings, None, seed, None, False, max(_POINTS // len(recordings), 100))
        if found.fitted is None or not found.paths[0].gain[0]:
            raise NoResponse(f"PV's answer to {inputs[0]} does not stand clear of noise and loads")
        step_s = min(each.step_s for each in found.fitted.found.likelihood.segments)
        own, *others = found.paths
        twin = LinearTwin(own, found.sensor or sensor, step_s, Valve(), found.wander)
    kept["response_s"] = 1 / twin.models.frequency_of_lag(150)
    return FittedLoop(twin, dict(zip(inputs[1:], others, strict=True)), recordings, kept)
