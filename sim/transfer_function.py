"""A linear plant: each loop's PV is a sum of transfer functions with dead times, each integrated exactly."""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache, reduce

import numpy as np
from scipy.linalg import expm, matrix_balance

from labtuner.errors import StudyError, suggestion
from labtuner.records import Array
from labtuner.study.named_loops import tag_name

from .dead_time import DelayedInputs
from .options import DEFAULT_READING, PlantOptions, TransferFunction

# A scan is split into at most a few different lengths by the dead time, so a small cache holds them all.
_REMEMBERED_INTERVALS = 64
# Near the largest value that a float32 register holds.
_RUNAWAY = 1e38


class TransferFunctionPlant:
    """It begins at rest, with each PV at its value in `resting` for whatever inputs it is given then."""

    def __init__(self, options: PlantOptions, resting: Mapping[str, float]) -> None:
        self._options = options
        self.readable = [tag_name(loop, "PV") for loop in options.loops]
        self.inputs = [*dict.fromkeys(map(options.valve_of, options.loops)), *options.disturbances]
        self._resting_pvs = {pv: resting.get(pv, DEFAULT_READING) for pv in self.readable}
        self._paths = {tag_name(loop, "PV"): dict(self._paths_to(loop)) for loop in options.loops}
        self._order = list(dict.fromkeys(each for pv in self.readable for each in self._after_its_causes(pv)))
        self._loads = {
            tag_name(master, "PV"): (tag_name(slave, "PV"), tag_name(master, "OP"))
            for master, slave in options.slaves.items()
        }
        for loop in options.loops:
            if not self.direction(loop):
                problem = f"{options.valve_of(loop)} does not reach this loop's PV; give it a gain and lags"
                raise StudyError(f"{options.key(loop)}.gain", problem)

    def direction(self, loop: str) -> float:
        """1 if more of a loop's OP raises its PV in the end, else -1. Its slave is taken to follow."""
        valve, slave = self._options.valve_of(loop), self._options.slaves.get(loop)
        of_slave = self._direction(tag_name(slave, "PV"), valve) if slave else 1.0
        return self._direction(tag_name(loop, "PV"), valve) * (of_slave or 1.0)

    def begin(self, random: np.random.Generator, inputs: Mapping[str, float]) -> None:
        self._resting = {name: inputs[name] for name in self.inputs}
        self._deviations = dict.fromkeys(self.readable, 0.0)
        for paths in self._paths.values():
            for path in paths.values():
                path.begin()

    def advance(self, seconds: float, inputs: Mapping[str, float]) -> None:
        """A PV acts on the next with its mean over the interval. A master's OP in `inputs` is its load."""
        acting = self._deviations | {name: inputs[name] - at for name, at in self._resting.items()}
        for pv in self._order:
            loaded, load = self._loads.get(pv, ("", ""))
            deviation = 0.0
            for source, path in self._paths[pv].items():
                deviation += path.advance(seconds, acting[source] + (inputs[load] if source == loaded else 0))
            acting[pv], self._deviations[pv] = (self._deviations[pv] + deviation) / 2, deviation

    def values(self) -> dict[str, float]:
        """The true value of each PV. It is NaN once an unstable plant has run away beyond all numbers."""
        return {pv: at + self._deviations[pv] for pv, at in self._resting_pvs.items()}

    def _paths_to(self, loop: str) -> Iterator[tuple[str, "_Path"]]:
        options, key, slave = (
            self._options.loops[loop],
            self._options.key(loop),
            self._options.slaves.get(loop),
        )
        own = tag_name(slave, "PV") if slave else tag_name(loop, "OP")
        if options.states_transfer_function or not options.paths:
            yield own, _Path(options, key)
        sources = [name for name in (*self.inputs, *self.readable) if name != tag_name(loop, "PV")]
        for name, stated in options.paths.items():
            source = self._options.disturbance_of(loop) if name == "DV" else name
            if source not in sources:
                remedy = "describe it as DV = { ... }" if name == "DV" else suggestion(name, sources)
                problem = f"is not a valve's OP, another loop's PV or a DV of this plant; {remedy}"
                raise StudyError(f"{key}.paths.{name}", problem)
            if source == own and options.states_transfer_function:
                raise StudyError(f"{key}.paths.{name}", "the loop's own gain and lags describe this already")
            yield source, _Path(stated, f"{key}.paths.{name}")

    def _after_its_causes(self, pv: str, later: tuple[str, ...] = ()) -> Iterator[str]:
        """Where PVs act on each other in a ring, one of them acts with its value from the last interval."""
        for source in self._paths[pv]:
            if source in self._paths and source not in later:
                yield from self._after_its_causes(source, (*later, pv))
        yield pv

    def _direction(self, pv: str, valve: str, later: tuple[str, ...] = ()) -> float:
        """By the direct path if there is one, else by the first chain of PVs. 0 if there is neither."""
        paths = self._paths[pv]
        if valve in paths:
            return paths[valve].direction
        chains = (
            path.direction * self._direction(source, valve, (*later, pv))
            for source, path in paths.items()
            if source in self._paths and source not in later
        )
        return next(filter(None, chains), 0.0)


class _Path:
    """One transfer function with its dead time, on deviations from rest."""

    def __init__(self, stated: TransferFunction, key: str) -> None:
        self._dead_time_s = stated.dead_time_s
        factors = [[lag_s, 1.0] for lag_s in stated.lags_s] + [[1.0, 0.0]] * stated.integrating
        above = np.trim_zeros(stated.gain * np.convolve(stated.numerator, [stated.lead_s, 1.0]), "f")
        below = np.trim_zeros(reduce(np.convolve, factors, np.array(stated.denominator)), "f")
        if len(above) > len(below):
            raise StudyError(f"{key}.lags_s", "the plant has more zeros than poles; add a lag")
        self.direction = math.copysign(1.0, np.trim_zeros(above, "b")[-1] * below[0])

        # The controllable canonical form, with the input as a last state that stands still.
        order = len(below) - 1
        above, below = np.r_[np.zeros(order + 1 - len(above)), above] / below[0], below / below[0]
        rates = np.eye(order + 1, k=-1)
        rates[0], rates[-1] = np.r_[-below[1:], 1.0], 0.0
        self._rates, (scales, _) = matrix_balance(rates, permute=False, separate=True)
        self._input_scale = float(scales[-1])
        self._reading = np.r_[above[1:] - above[0] * below[1:], above[0]] * scales
        self._transition = lru_cache(_REMEMBERED_INTERVALS)(self._compute_transition)

    def begin(self) -> None:
        self._state = np.zeros(len(self._rates))
        self._delayed = DelayedInputs([self._dead_time_s], [0.0])

    def advance(self, seconds: float, held: float) -> float:
        """Returns the output at the end."""
        for length_s, (acting,) in self._delayed.intervals(seconds, [held]):
            self._state[-1] = acting / self._input_scale
            self._state = self._transition(round(length_s, 9)).dot(self._state)
        output = float(self._reading.dot(self._state))
        if not abs(output) < _RUNAWAY:
            self._state[:] = output = math.nan
        return output

    def _compute_transition(self, seconds: float) -> Array:
        return np.asarray(expm(self._rates * seconds))
