"""A simulated plant with its valves, loads and sensors, and the faults that they have in the field."""

import math
from collections.abc import Mapping

import numpy as np

from labtuner.study import Study
from labtuner.study.named_loops import tag_name

from .dead_time import INSTANT_S
from .disturbances import Load, MeasuredDisturbance
from .options import LoopOptions, PlantOptions, has_transfer_function
from .plant import Plant, require_known
from .transfer_function import TransferFunctionPlant


class InstrumentedPlant:
    """Noise is drawn when time moves, so that what is read does not depend on how often it is read.

    `sensors` maps the name of each measured signal to the plant's value that it reads. `initial` is the
    part of `rig.initial` that belongs to the plant.
    """

    def __init__(self, study: Study, sensors: Mapping[str, str], initial: Mapping[str, float]) -> None:
        self.options, self._sensors, self._noise = PlantOptions(study), sensors, study.rig.noise
        self.plant: Plant | TransferFunctionPlant
        if has_transfer_function(study):
            for key in ("constants", "process_noise", "initial_spread"):
                require_known(f"rig.{key}", getattr(study.rig, key), (), "used by a transfer function")
            self.plant = TransferFunctionPlant(self.options, initial)
            require_known("rig.initial", initial, self.plant.readable, "a value of this plant")
        else:
            self.plant = Plant(study, initial)
        self.inputs = [name for name in self.plant.inputs if name not in self.options.disturbances]
        """Those that something must drive."""
        self.readable = [*self.plant.readable, *self.options.disturbances]
        self.measured: dict[str, float] = {}
        self._periods_s = {name: study.rig.analyser_s.get(name, math.inf) for name in study.sampled}
        self._travels = {loop: _travel(study, loop) for loop in self.options.loops}

    def begin(self, seed: int, inputs: Mapping[str, float]) -> None:
        """Go to the initial state, with the dead times already filled with `inputs`."""
        loops, disturbances = self.options.loops, self.options.disturbances
        of_plant, self._random, of_load, self._of_lab, others = np.random.default_rng(seed).spawn(5)
        self._time_s = 0.0
        self._valves = {
            op: _Valve(each, inputs[op], self._travels[loop])
            for loop, each in loops.items()
            if (op := tag_name(loop, "OP")) in self.inputs
        }
        self._loads = {
            tag_name(loop, "OP"): Load(each.load_steps, each.drift, each.oscillation, random)
            for (loop, each), random in zip(loops.items(), [of_load, *others.spawn(len(loops))], strict=False)
        }
        self._disturbances = {
            n: MeasuredDisturbance(each, *others.spawn(1)) for n, each in disturbances.items()
        }
        self._transmitters = {
            pv: _Transmitter(each)
            for loop, each in loops.items()
            if (pv := tag_name(loop, "PV")) in self._sensors
        }
        self._analysers = {name: _Analyser(period_s) for name, period_s in self._periods_s.items()}
        self.plant.begin(of_plant, self._acting(inputs))
        self._measure()

    def advance(self, seconds: float, inputs: Mapping[str, float]) -> None:
        """Hold the inputs for so many seconds, and bring `measured` up to date."""
        acting = self._acting(inputs)
        for op, load in self._loads.items():
            acting[op] = acting.get(op, 0.0) + load.during(self._time_s, seconds)
        self.plant.advance(seconds, acting)
        self._time_s += seconds
        for disturbance in self._disturbances.values():
            disturbance.move_to(self._time_s, seconds)
        self._measure()

    def results(self) -> dict[str, float]:
        """As a lab would report them, each with its `rig.noise`."""
        true = self.plant.results() if isinstance(self.plant, Plant) else {}
        return {name: self._of_lab.normal(at, self._noise.get(name, 0.0)) for name, at in true.items()}

    def _acting(self, inputs: Mapping[str, float]) -> dict[str, float]:
        """What reaches the plant, before the loads."""
        acting = {name: inputs[name] for name in self.inputs}
        for op, valve in self._valves.items():
            acting[op] = valve.flow(acting[op])
        for name, disturbance in self._disturbances.items():
            acting[name] = disturbance.value
        return acting

    def _measure(self) -> None:
        true = self.plant.values() | {name: each.value for name, each in self._disturbances.items()}
        draws = self._random.standard_normal(len(self._sensors)).tolist()
        self.measured = {}
        for (name, source), draw in zip(self._sensors.items(), draws, strict=True):
            value, noise = true[source], self._noise.get(name, 0.0) * draw
            transmitter = self._transmitters.get(name)
            self.measured[name] = (
                transmitter.damped(self._time_s, value, noise) if transmitter else value + noise
            )
        for name, analyser in self._analysers.items():
            self.measured[name] = analyser.report(self._time_s, self.measured.get(name, math.nan))
        for name, transmitter in self._transmitters.items():
            self.measured[name] = transmitter.report(self._time_s, self.measured[name])


def _travel(study: Study, loop: str) -> tuple[float, float]:
    """The values of OP at which a loop's valve is shut and fully open."""
    if study.tunes_loop:
        return study.loop_sections[loop].op_range
    return study.signals["OP"].range if "OP" in study.signals else (0.0, 100.0)


class _Valve:
    """It stays put until OP is far enough away to beat static friction, then slips to where friction holds.

    On a reversal OP travels `stiction` before the valve moves, and the valve then jumps by `slip_jump`.
    """

    def __init__(self, options: LoopOptions, resting: float, travel: tuple[float, float]) -> None:
        jump = options.stiction if options.slip_jump is None else options.slip_jump
        self._breakaway, self._sliding = (options.stiction + jump) / 2, (options.stiction - jump) / 2
        self._options, self._travel, self._position = options, travel, resting
        self._at_split = self._characteristic(resting if options.split_at is None else options.split_at)

    def flow(self, output: float) -> float:
        """What reaches the plant, in OP's unit."""
        force = output - self._position
        if abs(force) > self._breakaway:
            self._position = output - math.copysign(self._sliding, force)
        flow = self._characteristic(self._position)
        return flow + (self._options.gain_below - 1) * min(flow - self._at_split, 0.0)

    def _characteristic(self, position: float) -> float:
        if self._options.valve == "linear":
            return position
        shut, span = self._travel[0], self._travel[1] - self._travel[0]
        opening = min(max((position - shut) / span, 0.0), 1.0)
        if self._options.valve == "quick_opening":
            return shut + span * math.sqrt(opening)
        return shut + span * math.pow(self._options.rangeability, opening - 1)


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
        self._time_s = self._true = self._lagged = self._noise = 0.0

    def damped(self, time_s: float, true: float, noise: float) -> float:
        """The sum of both behind the damping. The noise keeps its size there, whatever the scan."""
        if self._options.damping_s and time_s > 0:
            memory = math.exp((self._time_s - time_s) / self._options.damping_s)
            self._lagged = memory * self._lagged + (1 - memory) * (self._true + true) / 2
            self._noise = memory * self._noise + math.sqrt(1 - memory**2) * noise
        else:
            self._lagged, self._noise = true, noise
        self._time_s, self._true = time_s, true
        return self._lagged + self._noise

    def report(self, time_s: float, sensed: float) -> float:
        """The value that the PLC sees: rounded to the resolution, and held between updates."""
        step, update_s, frozen_s = self._options.resolution, self._options.update_s, self._options.frozen_s
        frozen = frozen_s is not None and time_s > 0 and frozen_s[0] <= time_s < frozen_s[1]
        if time_s + INSTANT_S >= self._due_s and not frozen:
            self._held = step * round(sensed / step) if step and math.isfinite(sensed) else sensed
            if update_s:
                self._due_s = update_s * (math.floor((time_s + INSTANT_S) / update_s) + 1)
        return self._held
