"""The linear twin beside its data: the PV that it makes from the measured OP, and its scatter."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labtuner.loops.design.process import Process
from labtuner.loops.records import FittedTrace, ModelFit
from labtuner.records import Array
from labtuner.twin.linear.disturbance import course_of_dv, effect
from labtuner.twin.linear.segments import Recording
from labtuner.twin.linear.twin import LinearTwin

# These only decide what is drawn: the latest recordings, and the points of each.
_TRACES_KEPT = 4
_POINTS_KEPT = 300
_FEWEST_SAMPLES = 20
_MOST_GRID_POINTS = 2**15


def model_fit(twin: LinearTwin, recordings: Sequence[Recording], by_others: Sequence[Array] = ()) -> ModelFit:
    """Of the likeliest model, run without feedback from PV. So a load that moves counts against it.

    `by_others` is what other loops do to PV, for each of the recordings, which must then be usable.
    """
    usable = [each for each in map(Recording.usable, recordings) if len(each.time_s) >= _FEWEST_SAMPLES]
    besides = by_others or [np.zeros(len(each.pv)) for each in usable]
    modelled = [_modelled(twin, *each) for each in zip(usable, besides, strict=True)]
    errors = np.concatenate([each.pv - pv for each, pv in zip(usable, modelled, strict=True)])
    movement = np.concatenate([each.pv - each.pv.mean() for each in usable])
    omega = twin.crossover_frequency
    response = twin.models.at(np.array([1j * omega]))[:, 0]
    ratios = response[1:] / response[0]
    return ModelFit(
        float(100 * (1 - np.linalg.norm(errors) / np.linalg.norm(movement))),
        float(np.sqrt(np.mean(errors**2))),
        [_thinned(each, pv) for each, pv in zip(usable, modelled, strict=True)][-_TRACES_KEPT:],
        np.abs(ratios).tolist(),
        (-np.angle(ratios) / omega).tolist(),
    )


def _modelled(twin: LinearTwin, recording: Recording, beside: Array) -> Array:
    if twin.from_dv is not None:
        beside = beside + effect(
            twin.from_dv[0], course_of_dv(recording), recording.time_s - recording.time_s[0]
        )
    return beside + _simulated(twin.models[0], twin.acting(replace(recording, pv=recording.pv - beside)))


def _simulated(model: Process, recording: Recording) -> Array:
    """PV [samples], from the initial state and the constant load that fit best.

    Filtering in the frequency domain gives a bounded answer even for a process that runs away. It differs
    from any other answer only by the process's own modes, whose sizes are then found by least squares.
    """
    time_s = recording.time_s - recording.time_s[0]
    length_s, pole, dead_time_s = float(time_s[-1]), float(model.pole[0]), float(model.dead_time_s[0])
    grid_s = np.linspace(0, length_s, min(8 * len(time_s), _MOST_GRID_POINTS))
    op = np.interp(grid_s - dead_time_s, time_s, recording.op)
    s = 2j * np.pi * np.fft.rfftfreq(len(grid_s), grid_s[1])[1:]
    spectrum = np.r_[0, model.delayed(-dead_time_s).at(s)[0] * np.fft.rfft(op)[1:]]
    forced = np.interp(time_s, grid_s, np.fft.irfft(spectrum, len(grid_s)))

    # The slowest mode is written so that it becomes a ramp for an integrator, and cannot overflow.
    from_s = time_s if pole >= 0 else time_s - length_s
    slowest = np.expm1(-pole * from_s) if abs(pole) * length_s > 1e-9 else time_s
    lag_s, second_lag_s = float(model.lag_s[0]), float(model.second_lag_s[0])
    fast = np.exp(np.outer(time_s, np.roots([lag_s * second_lag_s, lag_s, 1]).astype(complex)))
    modes = np.column_stack([np.ones(len(time_s)), slowest / np.abs(slowest).max(), fast.real, fast.imag])
    return np.asarray(forced + modes @ np.linalg.lstsq(modes, recording.pv - forced, rcond=None)[0])


def _thinned(recording: Recording, modelled: Array) -> FittedTrace:
    time_s = recording.time_s - recording.time_s[0]
    kept = np.unique(
        np.searchsorted(time_s, np.linspace(0, time_s[-1], _POINTS_KEPT)).clip(max=len(time_s) - 1)
    )
    return FittedTrace(
        *([float(f"{v:.7g}") for v in each[kept]] for each in (time_s, recording.pv, modelled))
    )
