"""A simulated plant as named values: noisy sensors to read, and inputs and set-points to write."""

from collections.abc import Mapping, Sequence

import numpy as np

from labtuner.errors import RigError, StudyError, suggestion
from labtuner.rig import Reading
from labtuner.study import Study

from .plant import Plant, require_known


class PlantTags:
    """Noise is drawn when time moves, so that what is read does not depend on how often it is read."""

    simulated = True

    def __init__(self, study: Study) -> None:
        self.description = f"simulated plant '{study.rig.plant}'"
        self._plant = Plant(study)
        equations = self._plant.equations
        self._sources = {name: study.signals[name].reference_for or name for name in study.outputs}
        for name, source in self._sources.items():
            if name in equations.inputs:
                raise StudyError(f"signals.{name}", "is an input of this plant; add input = true")
            require_known("signals", [source], equations.readable, "a state or an output of this plant")
        require_known("signals", study.inputs, equations.inputs, "an input of this plant")
        require_known("rig.noise", study.rig.noise, study.outputs, "a measured signal")
        self._noise = study.rig.noise

        self._resting = dict.fromkeys(equations.inputs, 0.0)
        for name in study.inputs:
            signal = study.signals[name]
            self._resting[name] = signal.range[0] if signal.safe is None else signal.safe
        reset = study.experiment.reset.set if study.experiment.reset else {}
        self._stored = {name: reset.get(name, study.signals[name].range[0]) for name in study.setpoints}
        self._stored |= study.space.present or {}
        self._writable = {*self._resting, *self._stored, *study.space.names}
        if study.rig.heartbeat:
            self._writable.add(study.rig.heartbeat)
        self.begin(study.search.seed)

    def begin(self, seed: int) -> None:
        of_plant, self._random = np.random.default_rng(seed).spawn(2)
        self._stored |= self._resting
        self._plant.begin(of_plant, self._resting)
        self._measure()

    def advance(self, seconds: float) -> None:
        self._plant.advance(seconds, self._stored)
        self._measure()

    def open(self) -> None:
        pass

    def close(self) -> None:
        pass

    def read(self, names: Sequence[str]) -> dict[str, float]:
        values = self._stored | self._measured
        for name in names:
            if name not in values:
                raise RigError(f"the simulated plant has no value '{name}'; {suggestion(name, values)}")
        return {name: values[name] for name in names}

    def write(self, values: Mapping[str, float]) -> None:
        for name in values.keys() - self._writable:
            raise RigError(f"'{name}' cannot be written; {suggestion(name, sorted(self._writable))}")
        self._stored |= {name: float(value) for name, value in values.items()}

    def nearest(self, name: str, value: float, low: float, high: float) -> float:
        return min(max(value, low), high)

    def inspect(self, names: Sequence[str]) -> list[Reading]:
        values = self._stored | self._measured
        return [Reading(name, values.get(name)) for name in names]

    def _measure(self) -> None:
        true = self._plant.values()
        draws = self._random.standard_normal(len(self._sources)).tolist()
        self._measured = {
            name: true[source] + self._noise.get(name, 0.0) * draw
            for (name, source), draw in zip(self._sources.items(), draws, strict=True)
        }
