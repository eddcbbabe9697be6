"""The linear twin of one output that several inputs act on, from recordings in any units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labtuner.loops.design.process import Process
from labtuner.records import Array
from labtuner.twin.linear.bends import operating_points, set_apart, tangents, with_products
from labtuner.twin.linear.fitting import MEMBERS
from labtuner.twin.linear.kalman import prediction_errors
from labtuner.twin.linear.noise_fit import POINTS_FOR_NOISE, refined
from labtuner.twin.linear.output_fitting import OutputFit, fit_output, rough_fit
from labtuner.twin.linear.output_likelihood import OutputLikelihood, with_repeated_load
from labtuner.twin.linear.segments import Recording, segments
from labtuner.twin.linear.sensor import Sensor
from labtuner.twin.linear.variogram import with_colour

MOST_POINTS = 2400
"""A longer recording is fitted on a coarser grid, since the fit's time grows with the points."""
# A first-order path, a level and a noise cannot be told from fewer readings than this.
_FEWEST_READINGS = 6
# No model is trusted to better than this share of an output's movement. Without a floor, a fit to a quiet
# sensor would serve the next sample's last digits, at the cost of the final gain.
_NOISE_FLOOR = 3e-3
# A reading is wild if it is this many times further from both neighbours than readings usually move there.
# That is ten standard deviations of the noise at least.
_WILD = 10.0


@dataclass(frozen=True)
class FittedOutput:
    """What one output's fit rests on, for a model that starts from it."""

    found: OutputFit
    recordings: Sequence[Recording]
    """One for each of its likelihood's segments."""
    unit: float
    """Of the output, in the segments."""
    inputs: list[int]
    """The plant's input that each path begins at. The likelihood has one more path, the loads'."""
    input_units: Array
    """[paths]: in the recordings and the segments."""


@dataclass(frozen=True)
class LinearOutput:
    """One output's part of each field of a `labtuner.twin.linear.plant.LinearPlant`."""

    paths: list[Process]
    load: Process
    noise: float
    wander: float
    memo: list[float] | None = None
    fitted: FittedOutput | None = None
    sensor: Sensor | None = None
    """Only where the noise is filtered. That is not looked for if it is stated, or if OP is `held`."""


def fit_linear_output(
    recordings: Sequence[Recording],
    noise: float | None = None,
    seed: int = 0,
    memo: Any = None,
    may_run_away: bool = True,
    most_points: int = MOST_POINTS,
) -> LinearOutput:
    """From usable recordings whose OP is [samples, inputs]. `memo` is from a fit with the same first one."""
    sample_s, inputs = float(np.median(np.diff(recordings[0].time_s))), len(recordings[0].inputs)
    recordings = [_without_wild_readings(each) for each in recordings if np.isfinite(each.pv).sum() > 1]
    readings = sum(np.isfinite(each.pv).sum() for each in recordings)
    spans, span = (input_movements(recordings), _span(recordings)) if recordings else (np.zeros(inputs), 0.0)
    if not span or not spans.any() or readings < _FEWEST_READINGS:
        load = Process.of(1 / sample_s, 1 / sample_s, 0.0)
        return LinearOutput([_no_path(load)] * inputs, load, noise or 0.0, 0.0)

    moving = [each for each in _own_order(recordings) if spans[each]]
    scaled = [
        replace(
            each,
            op=each.op[:, moving] / spans[moving],
            before=None if each.before is None else each.before[moving] / spans[moving],
        )
        for each in recordings
    ]
    random = np.random.default_rng(seed)
    sensor = _sensor(scaled, noise, most_points)
    likelihood, unit = _likelihood(scaled, sensor, most_points)
    found = fit_output(likelihood, random, _recalled(likelihood, memo), may_run_away)
    fitted, is_filtered = FittedOutput(found, scaled, unit, moving, spans[moving]), bool(sensor.colour.share)
    output = _described(fitted, noise is not None or is_filtered, random)
    paths = [_no_path(output.load)] * inputs
    for column, path in zip(moving, output.paths, strict=True):
        # Where the fit has seen each reading at the moment that it was taken, the hold is still to be added.
        paths[column] = replace(path, gain=path.gain / spans[column]).delayed(sensor.update_s / 2)
    return replace(output, paths=paths, sensor=sensor if is_filtered else None)


def movement(signals: Array) -> Array:
    """The range of each column of [samples, signals], or 0 if it is no more than rounding."""
    signals = np.where(np.isfinite(signals), signals, np.nan)
    lowest, highest = np.fmin.reduce(signals), np.fmax.reduce(signals)
    return np.where(highest - lowest > 1e-12 * np.abs(highest), highest - lowest, 0.0)


def input_movements(recordings: Sequence[Recording]) -> Array:
    """[inputs]: the most that each moves within a recording."""
    return np.asarray(np.max([movement(_with_before(each)) for each in recordings], axis=0))


def _without_wild_readings(recording: Recording) -> Recording:
    """One glitch of a sensor could outweigh all the other errors."""
    known = np.flatnonzero(np.isfinite(recording.pv))
    moves = np.diff(recording.pv[known])
    sizes, pv = np.abs(np.pad(moves, 1)), recording.pv.astype(float)
    usual = np.maximum(np.maximum(sizes[:-3], sizes[3:]), np.median(np.abs(moves)))
    wild = (moves[:-1] * moves[1:] < 0) & (np.minimum(sizes[1:-2], sizes[2:-1]) > _WILD * usual)
    pv[known[1:-1][wild]] = np.nan
    return replace(recording, pv=pv)


def _span(recordings: Sequence[Recording]) -> float:
    return max(float(movement(each.pv)) for each in recordings)


def _with_before(recording: Recording) -> Array:
    return recording.op if recording.before is None else np.vstack([recording.before, recording.op])


def _own_order(recordings: Sequence[Recording]) -> list[int]:
    """An order of the inputs that follows from when they move, and not from their places or units."""
    moves = [np.abs(np.diff(_with_before(each), axis=0)) for each in reversed(recordings)]
    times = [np.sqrt(np.arange(1, len(each) + 1)) @ each / (each.sum(axis=0) + 1e-300) for each in moves]
    return [int(each) for each in np.lexsort(np.round(times, 6))]


def _no_path(load: Process) -> Process:
    return replace(load, gain=np.zeros(1))[[0] * (1 + MEMBERS)]


def _sensor(recordings: Sequence[Recording], stated: float | None, most_points: int) -> Sensor:
    """Each of a controller's own samples counts as a reading, so the sensor then has only a noise."""
    if stated is not None:
        return Sensor(stated, 0.0, 0.0)
    series = [(each.time_s[np.isfinite(each.pv)], each.pv[np.isfinite(each.pv)]) for each in recordings]
    sensor = plain = Sensor.of(series)
    if any(each.held for each in recordings):
        return Sensor(plain.noise, 0.0, 0.0)
    if (rough := with_colour(plain, series)) is not plain:
        likelihood, unit = _likelihood(recordings, rough, most_points)
        model = likelihood.models(rough_fit(likelihood).points[:1])
        fine = _likelihood(recordings, rough, POINTS_FOR_NOISE // len(recordings))[0].segments
        sensor = refined(plain, rough, model, fine, unit)
    return sensor


def _likelihood(
    recordings: Sequence[Recording], sensor: Sensor, most_points: int
) -> tuple[OutputLikelihood, float]:
    """For inputs that each move by 1. With the unit that PV is fitted in."""
    unit = max(sensor.noise, _NOISE_FLOOR * _span(recordings))
    heard = (sensor.noise / unit) ** 2
    floored = replace(sensor, noise=unit, colour=replace(sensor.colour, share=sensor.colour.share * heard))
    # A PID loop is tested in small steps round one set-point, where a drift would pass for a bend.
    if all(each.held for each in recordings):
        gridded = [set_apart(each) for each in segments(with_products(recordings), floored, 1, most_points)]
    else:
        gridded = segments(recordings, floored, 1, most_points)
    gridded = with_repeated_load(gridded)
    # Halfway, on a logarithmic scale, between the quickest and the slowest that a recording can show.
    time_scale_s = gridded[0].step_s * float(np.sqrt(len(gridded[0].pv)))
    return OutputLikelihood(gridded, time_scale_s, unseen_noise=1 - heard), unit


def _described(fitted: FittedOutput, noise_is_known: bool, random: np.random.Generator) -> LinearOutput:
    """With paths from the fit's own inputs, in its order and units."""
    found, recordings, unit = fitted.found, fitted.recordings, fitted.unit
    gridded, span = found.likelihood.segments, _span(recordings)
    likelihood, best = found.likelihood, found.likelihood.models(found.points[:1])
    # The likeliest model is for the mean operating point, and each member for one that was visited.
    visited = np.vstack(operating_points(recordings))
    places = np.vstack([0 * visited[0], visited[random.integers(len(visited), size=MEMBERS)]])
    paths = [likelihood.process(found.points, path) for path in range(likelihood.inputs - 1)]
    paths = tangents(paths, likelihood.bends(found.points), places, span / unit, likelihood.length_s)

    # The filter's variances are known only relative to one another. The errors give their common factor.
    errors = prediction_errors(best, likelihood.segments)[0]
    factor = np.sum(errors**2) / likelihood.count + likelihood.unseen_noise
    jumps = factor * np.mean(best.jump_weight) * sum(each.jump_variance.sum() for each in likelihood.segments)
    steps = jumps + best.op_gain[0, -1] ** 2 * sum(each.from_rest for each in gridded)
    variance = factor * best.load_variance[0] + steps / sum(each.step_s * len(each.pv) for each in gridded)
    return LinearOutput(
        [replace(each, gain=each.gain * unit) for each in paths],
        replace(best.load, dead_time_s=np.zeros(1)),
        unit if noise_is_known else max(unit * float(np.sqrt(factor)), _NOISE_FLOOR * span),
        unit * float(np.sqrt(variance)),
        found.points[0].tolist(),
        fitted,
    )


def _recalled(likelihood: OutputLikelihood, memo: Any) -> Array | None:
    try:
        point = np.array(memo, float)
    except (TypeError, ValueError):
        return None
    return point[None] if point.shape == likelihood.bounds[0].shape and np.isfinite(point).all() else None
