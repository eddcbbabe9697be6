"""A first trial for a plant of which only the safe inputs are known.

The plant cannot be simulated yet, but the controller can. It is shown made-up measurements from all over the
signals' ranges, and a tuning is sought that stays near the safe inputs whatever it is shown.
"""

from collections.abc import Mapping

import numpy as np

from labtuner.controllers.batch import BatchController, is_costly
from labtuner.controllers.closed_loop import simulate
from labtuner.records import Array, Tuning
from labtuner.search import cube
from labtuner.search.beliefs.twin_runs import ProposalTime
from labtuner.search.candidates.population import Population
from labtuner.search.first_trials import generator
from labtuner.strategy import Evidence
from labtuner.study import Study

# Judgements. Each input should leave its safe value by about this share of its range, in root mean square:
# enough for a twin to learn which way the plant responds.
_MOVE = 0.2
# Each made-up run of measurements passes through this many levels, which together span the range.
_LEVELS = 5
_MADE_UP_RUNS = 2


def knows_safe_inputs(study: Study, controller: BatchController) -> bool:
    """Whether the study gives a safe value for all that the controller drives."""
    return all(
        name in study.inputs and study.signals[name].safe is not None for name in controller.input_ranges
    )


def has_moved(evidence: Evidence) -> bool:
    """Whether there is more to learn from than trials in which the inputs all but stood still."""
    study, traces = evidence.study, [trace for trial in evidence.all_run for trace in trial.traces]
    moves = [
        np.nanstd(trace.columns[name]) / np.ptp(study.signals[name].range)
        for trace in traces
        for name in trace.columns.keys() & {*study.inputs}
    ]
    return bool(evidence.recordings) or not moves or max(moves) > _MOVE / 10


def gentle_tuning(evidence: Evidence, controller: BatchController) -> Tuning:
    """A new tuning that moves the inputs just enough to learn from. Needs `knows_safe_inputs`."""
    study, space, random = evidence.study, evidence.study.space, generator(evidence)
    clock = ProposalTime(study, controller) if is_costly(controller) else None
    # A costly controller is run in small generations, for as long as a proposal may take.
    founders, children, generations = (4, 4, 30) if clock else (192, 48, 7)
    readings = {name: _made_up(study, name, random) for name in sorted(study.outputs)}
    for trace in [trace for trial in evidence.all_run for trace in trial.traces if len(trace)][-1:]:
        # An earlier start has shown where the plant really goes.
        for name in readings.keys() & trace.columns.keys():
            readings[name][0] = np.resize(trace.columns[name], study.experiment.steps + 1)
    population = Population.of(random.random((founders, len(space.free))))
    tried: list[tuple[float, list[float]]] = []
    for generation in range(generations):
        # The next generation will take about as long as each before it.
        if clock and generation and clock.left_s < (clock.total_s - clock.left_s) / generation:
            break
        if generation:
            population.breed(children, cube.level_widths(space), random)
        points = cube.snap(space, population.unjudged)
        moves = _moves(study, controller, [space.from_unit(point) for point in points], readings)
        # The plant will stay among few of these readings, so each stretch of them has to move the inputs.
        stretches = np.array_split(moves, min(_MADE_UP_RUNS * (_LEVELS - 1), moves.shape[-1]), axis=-1)
        sizes = np.sqrt([np.mean(each**2, axis=-1) for each in stretches])
        # For the same reason, even a brief large move counts.
        excess = np.maximum(moves - 2 * _MOVE, 0)
        # A constant input cannot be told from a drift of the plant.
        steadiness = np.maximum(_MOVE / 2 - np.array([each.std(axis=-1) for each in stretches]), 0)
        misses = np.mean(np.abs(sizes - _MOVE) + steadiness + excess.max(axis=-1), axis=(0, 1)) / 2
        tried += zip(misses + cube.history(evidence, points), points.tolist(), strict=True)
        # Many tunings never move at all. They are a last resort, and there is nothing to breed from them.
        promise = np.mean(np.abs(np.log(sizes / _MOVE + 0.01)) + excess.mean(axis=-1) / _MOVE, axis=(0, 1))
        population.select(
            points, promise + misses / _MOVE, np.ones(len(points)), min(5 + len(space.free), 20)
        )
    return space.from_unit(np.array(min(tried)[1]))


def _made_up(study: Study, name: str, random: np.random.Generator) -> Array:
    """Readings [runs, samples] that ramp from level to level, with any noise that the study states."""
    levels, along = np.linspace(*study.signals[name].range, _LEVELS), np.linspace(0, 1, _LEVELS)
    moments = np.linspace(0, 1, study.experiment.steps + 1)
    ramps = [np.interp(moments, along, random.permutation(levels)) for _ in range(_MADE_UP_RUNS)]
    return random.normal(ramps, study.signals[name].noise or 0.0)


def _moves(
    study: Study, controller: BatchController, tunings: list[Tuning], readings: Mapping[str, Array]
) -> Array:
    """[inputs, tunings, samples of all runs]: the distance from the safe value, as a share of the range."""
    repeated = [tuning for tuning in tunings for _ in range(_MADE_UP_RUNS)]
    plant = _Replay({name: np.tile(values, (len(tunings), 1)) for name, values in readings.items()})
    columns = simulate(study, controller, repeated, plant)
    moves = [
        np.abs(columns[name] - (study.signals[name].safe or 0.0)) / (high - low)
        for name, (low, high) in controller.input_ranges.items()
    ]
    return np.nan_to_num(moves, nan=1.0).reshape(len(moves), len(tunings), -1)


class _Replay:
    """A plant that shows readings [B, samples], whatever is applied to it."""

    def __init__(self, readings: Mapping[str, Array]) -> None:
        self._readings, self._sample = readings, 0

    def measure(self) -> dict[str, Array]:
        return {name: values[:, self._sample] for name, values in self._readings.items()}

    def advance(self, inputs: Mapping[str, Array]) -> None:
        self._sample += 1
