"""Tells a recording of a test from one in which the controller only answered disturbances.

In the second kind OP follows from PV through the controller. A model fitted to it can look certain and
describe the controller, not the process.
"""

import numpy as np

from labtuner.loops.blocks.signal_path import setpoint_name
from labtuner.records import Array, Trace
from labtuner.twin.linear.sensor import Sensor

# The numbers below are judgements.
_FEWEST_SAMPLES = 20
# SP was moved if its range is this many times PV's noise.
_SETPOINT_MOVE = 3.0
# A jump of OP comes from outside if PV leaves it unexplained by this many times the usual amount, and by this
# share of OP's range.
_JUMP_SIZE, _JUMP_SHARE = 10.0, 0.15
# For slow moves the recording is averaged into this many parts. A PI with a fixed set-point is behind them if
# it explains this share of their variance.
_PARTS = 80
_EXPLAINED = 0.75


def shows_only_feedback(trace: Trace) -> bool:
    """Whether the loop was in automatic at one set-point throughout. False if OP rests, as in manual."""
    logged = {name: values for name, values in trace.columns.items() if np.isfinite(values).any()}
    known = np.isfinite(list(logged.values())).all(axis=0)
    if known.sum() < _FEWEST_SAMPLES or not {"PV", "OP"} <= logged.keys():
        return False
    time_s, pv = trace.time_s[known], logged["PV"][known]
    setpoint = logged.get(setpoint_name(trace))
    if setpoint is not None and np.ptp(setpoint[known]) > _SETPOINT_MOVE * Sensor.of([(time_s, pv)]).noise:
        return False
    op = logged["OP"][known]
    return bool(np.ptp(op)) and not _jumps_by_itself(pv, op) and _follows_a_pi(time_s, pv, op)


def _jumps_by_itself(pv: Array, op: Array) -> bool:
    """As after a step in manual, or a step of a set-point that was not logged."""
    changes = np.diff(pv)
    nearby = np.c_[changes[:-2], changes[1:-1], changes[2:], pv[2:-1] - pv.mean(), np.ones(len(pv) - 3)]
    unexplained = np.abs(_residuals(nearby, np.diff(op)[1:-1]))
    usual = np.quantile(unexplained, 0.75)
    return bool(unexplained.max() > max(_JUMP_SIZE * usual, _JUMP_SHARE * np.ptp(op)))


def _follows_a_pi(time_s: Array, pv: Array, op: Array) -> bool:
    deviation = pv - pv.mean()
    columns = np.c_[deviation, np.cumsum(deviation * np.gradient(time_s)), time_s, op]
    parts = np.array_split(columns, min(_PARTS, len(op) // 2))
    means = np.array([part.mean(axis=0) for part in parts])
    means -= means.mean(axis=0)
    # Any sine wave of OP looks like a PI's answer, so the slow course must fit as well as the changes.
    return all(
        np.var(_residuals(each[:, :-1], each[:, -1])) < (1 - _EXPLAINED) * np.var(each[:, -1])
        for each in (means, np.diff(means, axis=0))
    )


def _residuals(regressors: Array, target: Array) -> Array:
    scaled = regressors / np.maximum(np.linalg.norm(regressors, axis=0), 1e-100)
    return np.asarray(target - scaled @ np.linalg.lstsq(scaled, target, rcond=None)[0])
