"""Runs every check on a loop's traces, and keeps one fault from being reported as another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labtuner.loops.findings.limits import saturation
from labtuner.loops.findings.oscillation import outside_oscillation
from labtuner.loops.findings.predictor import Predictor
from labtuner.loops.findings.signals import Signals, size_of_moves, usable_signals
from labtuner.loops.findings.transmitter import coarse_sensor, frozen_sensor, slow_sensor
from labtuner.loops.findings.uneven_gain import uneven_gain
from labtuner.loops.findings.valve import valve_fault
from labtuner.loops.records import LoopFinding
from labtuner.records import Trace
from labtuner.twin.linear.sensor import Sensor
from labtuner.twin.linear.two_gains import TwoGains

# The loop's time scale is not known, so the longest recording is divided into each of these numbers of steps.
_STEPS = (100, 250, 600)
# Of a historian's long recording, so many samples are tested for hidden faults, in at most so many steps.
# Both are judgements that bound the time and the memory taken.
_MOST_SAMPLES, _MOST_STEPS = 20_000, 4000


def find(
    traces: Sequence[Trace],
    op_range: tuple[float, float],
    dead_time_s: float | None = None,
    two_gains: TwoGains | None = None,
    hidden: bool = True,
) -> list[LoopFinding]:
    """The findings in traces of PV, with OP and SP where they were logged, in manual or in automatic.

    `dead_time_s` and `two_gains` are from a twin. A slow sensor is only reported against the first.
    Without `hidden`, no fault is looked for that shows only in how PV departs from a linear answer to OP.
    """
    recordings = usable_signals(traces)
    if not recordings:
        return []
    sensor, moves = Sensor.of([(each.time_s, each.pv) for each in recordings]), size_of_moves(recordings)
    frozen = frozen_sensor(recordings, sensor)
    uneven, evened = uneven_gain(two_gains), recordings
    if uneven and two_gains:
        evened = [
            each if each.op is None else replace(each, op=two_gains.shape.flow(each.time_s, each.op))
            for each in recordings
        ]
    findings = [
        frozen,
        saturation(recordings, op_range, moves),
        coarse_sensor(sensor, moves),
        slow_sensor(recordings, sensor, dead_time_s),
        None if frozen else uneven,
        # A frozen PV ignores OP just as it would behind a stuck valve.
        None if frozen or not (moves and hidden) else _hidden_fault(evened, sensor, moves, dead_time_s),
    ]
    return [finding for finding in findings if finding]


def _hidden_fault(
    recordings: Sequence[Signals], sensor: Sensor, moves: float, dead_time_s: float | None
) -> LoopFinding | None:
    """The fault that best explains what a linear process cannot. Each of them can pass for the others."""
    recordings = [each.busiest(_MOST_SAMPLES) for each in recordings if each.op is not None]
    if not recordings:
        return None
    longest_s = max(np.ptp(each.time_s) for each in recordings)
    spacing_s = np.sort(np.concatenate([np.diff(each.time_s) for each in recordings]))
    # Half of the time was sampled at least this finely.
    usual_s = spacing_s[np.searchsorted(np.cumsum(spacing_s), spacing_s.sum() / 2)]
    steps_s = {float(max(longest_s / count, usual_s, sensor.update_s)) for count in _STEPS}
    if dead_time_s and dead_time_s < min(steps_s):
        steps_s.add(float(max(dead_time_s, spacing_s.sum() / _MOST_STEPS, usual_s, sensor.update_s)))
    predictors = [Predictor(recordings, sensor, step_s, moves, dead_time_s) for step_s in sorted(steps_s)]
    predictors = [each for each in predictors if each.usable]
    if not predictors:
        return None
    outputs = [each.op for each in recordings if each.op is not None]
    tests = valve_fault(outputs, predictors), outside_oscillation(recordings, predictors, moves)
    return max(tests, key=lambda test: test[0])[1]
