"""A simulated plant as named values: noisy sensors to read, and inputs and set-points to write."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from labtuner.errors import RigError, StudyError, suggestion
from labtuner.rig import Reading
from labtuner.study import Study

from .instruments import InstrumentedPlant
from .plant import require_known


class SimulatedTags(ABC):
    """The part of `SteppedTags` that does not depend on who controls the plant."""

    simulated = True
    description: str
    _plant: InstrumentedPlant
    _stored: dict[str, float]
    """Every value that is not measured: inputs, set-points and the tuning."""
    _writable: set[str]

    @abstractmethod
    def begin(self, seed: int) -> None: ...

    @abstractmethod
    def advance(self, seconds: float) -> None: ...

    def open(self) -> None:
        return

    def close(self) -> None:
        return

    def read(self, names: Sequence[str]) -> dict[str, float]:
        values = self._stored | self._plant.measured
        for name in names:
            if name not in values:
                raise RigError(f"the simulated plant has no value '{name}'; {suggestion(name, values)}")
        return {name: values[name] for name in names}

    def write(self, values: Mapping[str, float]) -> None:
        for name in values.keys() - self._writable:
            raise RigError(f"'{name}' cannot be written; {suggestion(name, sorted(self._writable))}")
        self._stored |= {name: float(value) for name, value in values.items()}

    def results(self) -> dict[str, float]:
        return self._plant.results()

    def nearest(self, name: str, value: float, low: float, high: float) -> float:
        return min(max(value, low), high)

    def inspect(self, names: Sequence[str]) -> list[Reading]:
        values = self._stored | self._plant.measured
        return [Reading(name, values.get(name)) for name in names]


class PlantTags(SimulatedTags):
    """A plant with no controller of its own: its inputs stay as they are written."""

    def __init__(self, study: Study) -> None:
        self.description = f"simulated plant '{study.rig.plant}'"
        require_known("rig.analyser_s", study.rig.analyser_s, study.sampled, "a signal with sampled = true")
        measured = [n for n in study.outputs if n not in study.sampled or n in study.rig.analyser_s]
        sensors = {name: study.signals[name].reference_for or name for name in measured}
        initial = {name: value for name, value in study.rig.initial.items() if name != study.rig.mode}
        self._plant = InstrumentedPlant(study, sensors, initial)
        inputs, readable = self._plant.inputs, self._plant.readable
        for name, source in sensors.items():
            if name in inputs:
                raise StudyError(f"signals.{name}", "is an input of this plant; add input = true")
            require_known("signals", [source], readable, "a state or an output of this plant")
        require_known("signals", study.inputs, inputs, "an input of this plant")
        require_known("rig.noise", study.rig.noise, [*study.outputs, *study.results], "a measured signal")

        self._resting = dict.fromkeys(inputs, 0.0)
        for name in study.inputs:
            signal = study.signals[name]
            self._resting[name] = signal.range[0] if signal.safe is None else signal.safe
        reset = study.experiment.reset_values
        self._stored = {name: reset.get(name, study.signals[name].range[0]) for name in study.setpoints}
        self._stored |= study.space.present or {}
        if study.rig.mode:
            self._stored[study.rig.mode] = study.rig.initial.get(study.rig.mode, study.rig.automatic[0])
        self._writable = {*self._resting, *self._stored, *study.space.names}
        if study.rig.heartbeat:
            self._writable.add(study.rig.heartbeat)
        self.begin(study.search.seed)

    def begin(self, seed: int) -> None:
        self._stored |= self._resting
        self._plant.begin(seed, self._resting)

    def advance(self, seconds: float) -> None:
        self._plant.advance(seconds, self._stored)
