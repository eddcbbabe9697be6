"""A simulated plant with its valve, its loads and its sensors, and the faults that they have in the field."""

import math
from collections.abc import Mapping

import numpy as np

from labtuner.study import Study

from .dead_time import INSTANT_S
from .options import LoopOptions, has_transfer_function, loop_options
from .plant import Plant, require_known
from .transfer_function import TransferFunctionPlant

DEFAULT_PV = 50.0
"""Where a transfer function's PV rests if the study does not say: the middle of a percent scale."""


class InstrumentedPlant:
    """Noise is drawn when time moves, so that what is read does not depend on how often it is read.

    `sensors` maps the name of each measured signal to the plant's value that it reads. `initial` is the
    part of `rig.initial` that belongs to the plant.
    """

    def __init__(self, study: Study, sensors: Mapping[str, str], initial: Mapping[str, float]) -> None:
        self.options, self._sensors, self._noise = loop_options(study), sensors, study.rig.noise
        self.plant: Plant | TransferFunctionPlant
        if has_transfer_function(study):
            for key in ("constants", "process_noise", "initial_spread"):
                require_known(f"rig.{key}", getattr(study.rig, key), (), "used by a transfer function")
            require_known("rig.initial", initial, ["PV"], "a value of this plant")
            self.plant = TransferFunctionPlant(self.options, initial.get("PV", DEFAULT_PV))
        else:
            self.plant = Plant(study, initial)
        self.measured: dict[str, float] = {}
        self._periods_s = {name: study.rig.analyser_s.get(name, math.inf) for name in study.sampled}

    def begin(self, seed: int, inputs: Mapping[str, float]) -> None:
        """Go to the initial state, with the dead times already filled with `inputs`."""
        of_plant, self._random, of_load, self._of_lab = np.random.default_rng(seed).spawn(4)
        self._time_s = 0.0
        self._valve = _Valve(self.options, inputs.get("OP", 0.0))
        self._load, self._transmitter = _Load(self.options, of_load), _Transmitter(self.options)
        self._analysers = {name: _Analyser(period_s) for name, period_s in self._periods_s.items()}
        self.plant.begin(of_plant, inputs)
        self._measure()

    def advance(self, seconds: float, inputs: Mapping[str, float]) -> None:
        """Hold the inputs for so many seconds, and bring `measured` up to date."""
        if "OP" in inputs:
            flow = self._valve.flow(inputs["OP"]) + self._load.during(self._time_s, seconds)
            inputs = {**inputs, "OP": flow}
        self.plant.advance(seconds, inputs)
        self._time_s += seconds
        self._measure()

    def results(self) -> dict[str, float]:
        """As a lab would report them, each with its `rig.noise`."""
        true = self.plant.results() if isinstance(self.plant, Plant) else {}
        return {name: self._of_lab.normal(at, self._noise.get(name, 0.0)) for name, at in true.items()}

    def _measure(self) -> None:
        true = self.plant.values()
        draws = self._random.standard_normal(len(self._sensors)).tolist()
        self.measured = {
            name: true[source] + self._noise.get(name, 0.0) * draw
            for (name, source), draw in zip(self._sensors.items(), draws, strict=True)
        }
        for name, analyser in self._analysers.items():
            self.measured[name] = analyser.report(self._time_s, self.measured.get(name, math.nan))
        if "PV" in self.measured:
            self.measured["PV"] = self._transmitter.report(self._time_s, self.measured["PV"])


class _Valve:
    """It stays put until OP is far enough away to beat static friction, then slips to where friction holds.

    On a reversal OP travels `stiction` before the valve moves, and the valve then jumps by `slip_jump`.
    """

    def __init__(self, options: LoopOptions, resting: float) -> None:
        jump = options.stiction if options.slip_jump is None else options.slip_jump
        self._breakaway, self._sliding = (options.stiction + jump) / 2, (options.stiction - jump) / 2
        self._gain_below = options.gain_below
        self._resting = self._position = resting

    def flow(self, output: float) -> float:
        """What reaches the plant, in OP's unit."""
        force = output - self._position
        if abs(force) > self._breakaway:
            self._position = output - math.copysign(self._sliding, force)
        return self._position + (self._gain_below - 1) * min(self._position - self._resting, 0.0)


class _Load:
    def __init__(self, options: LoopOptions, random: np.random.Generator) -> None:
        self._options, self._random, self._drifted = options, random, 0.0

    def during(self, time_s: float, seconds: float) -> float:
        """The load, in OP's unit, for the interval that begins at `time_s`."""
        options = self._options
        if options.drift:
            self._drifted += options.drift * math.sqrt(seconds) * self._random.standard_normal()
        load = self._drifted + sum(size for at_s, size in options.load_steps if at_s <= time_s + INSTANT_S)
        if wave := options.oscillation:
            load += wave.amplitude * math.sin(math.tau * (time_s + seconds / 2) / wave.period_s)
        return load


class _Analyser:
    """It has no value until a period has passed, and then shows each sample until the next."""

    def __init__(self, period_s: float) -> None:
        self._period_s = self._due_s = period_s
        self._held = math.nan

    def report(self, time_s: float, sensed: float) -> float:
        if time_s + INSTANT_S >= self._due_s:
            self._held = sensed
            self._due_s = self._period_s * (math.floor((time_s + INSTANT_S) / self._period_s) + 1)
        return self._held


class _Transmitter:
    def __init__(self, options: LoopOptions) -> None:
        self._options, self._held, self._due_s = options, math.nan, 0.0

    def report(self, time_s: float, sensed: float) -> float:
        """The value that the PLC sees: rounded to the resolution, and held between updates."""
        step, update_s, frozen_s = self._options.resolution, self._options.update_s, self._options.frozen_s
        frozen = frozen_s is not None and time_s > 0 and frozen_s[0] <= time_s < frozen_s[1]
        if time_s + INSTANT_S >= self._due_s and not frozen:
            self._held = step * round(sensed / step) if step and math.isfinite(sensed) else sensed
            if update_s:
                self._due_s = update_s * (math.floor((time_s + INSTANT_S) / update_s) + 1)
        return self._held
