"""Integrates a plant's differential equations over any interval, with dead times and process noise."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from labtuner import plugins
from labtuner.controllers.equations import Equations, equations_of, load_equations
from labtuner.errors import StudyError, suggestion
from labtuner.study import Study

from .dead_time import DelayedInputs
from .options import TRANSFER_FUNCTION

# So tight that a result does not depend on how time is divided into intervals.
_TOLERANCE = 1e-9


def require_known(key: str, names: Collection[str], known: Collection[str], what: str) -> None:
    """Raises StudyError at `key` for the first of `names` that is not known, saying that it is not `what`."""
    for name in names:
        if name not in known:
            raise StudyError(f"{key}.{name}", f"is not {what}; {suggestion(name, known)}")


def _equations(study: Study) -> Equations:
    name = study.rig.plant
    if name is None:
        known = ", ".join([*plugins.names("plants"), TRANSFER_FUNCTION])
        raise StudyError("rig.plant", f"name a plant ({known}) or a .py file")
    if name.lower().endswith(".py"):
        return load_equations(study.folder / name, "rig.plant")
    plugins.require("plants", name.lower(), "rig.plant", also=(TRANSFER_FUNCTION,))
    return equations_of(plugins.load("plants", name.lower(), "rig.plant")(), name, "rig.plant")


class Plant:
    """The study's plant. If the integration fails the states become NaN, and the experiment trips."""

    def __init__(self, study: Study, initial: Mapping[str, float] | None = None) -> None:
        """`initial` stands in for `rig.initial`, where that also holds a PLC's values."""
        rig = study.rig
        initial = rig.initial if initial is None else initial
        self.equations = equations = _equations(study)
        self.inputs, self.readable = equations.inputs, equations.readable
        require_known("rig.initial", initial, equations.states, "a state of this plant")
        require_known("rig.constants", rig.constants, equations.constants, "a constant of this plant")
        for key in ("initial_spread", "process_noise"):
            require_known(f"rig.{key}", getattr(rig, key), equations.states, "a state of this plant")
        self._constants = np.array(list({**equations.constants, **rig.constants}.values()))
        self._initial = np.array(list({**equations.states, **initial}.values()))
        self._spread = np.array([rig.initial_spread.get(name, 0.0) for name in equations.states])
        self._process_noise = np.array([rig.process_noise.get(name, 0.0) for name in equations.states])
        self._sample_time_s = study.experiment.sample_time_s
        self._dead_times_s = equations.dead_times_s(self._constants).full().ravel()
        if not (self._dead_times_s >= 0).all():
            raise StudyError("rig.constants", "these give a negative dead time; it must be 0 or more")
        self._integrator = equations.integrator(_TOLERANCE)

    def begin(self, random: np.random.Generator, inputs: Mapping[str, float]) -> None:
        """Go to the initial state, with the dead times already filled with `inputs`."""
        self._random = random
        self._state = self._initial + self._spread * random.standard_normal(len(self._initial))
        self._delayed = DelayedInputs(self._dead_times_s.tolist(), [inputs[name] for name in self.inputs])

    def advance(self, seconds: float, inputs: Mapping[str, float]) -> None:
        """Hold the inputs for so many seconds."""
        for length_s, acting in self._delayed.intervals(seconds, [inputs[name] for name in self.inputs]):
            self._integrate(length_s, acting)
        # Process noise is a random walk. The study states its standard deviation after one sample time.
        scale = math.sqrt(seconds / self._sample_time_s)
        self._state = self._state + scale * self._process_noise * self._random.standard_normal(
            len(self._state)
        )

    def values(self) -> dict[str, float]:
        """The true value of each state and output."""
        readings = self.equations.readings(self._state, self._constants).nonzeros()
        return dict(zip(self.equations.readable, readings, strict=True))

    def results(self) -> dict[str, float]:
        """The true value of each result, were the experiment to end now."""
        values = self.equations.results(self._state, self._constants).nonzeros()
        return dict(zip(self.equations.result_names, values, strict=True))

    def _integrate(self, seconds: float, inputs: list[float]) -> None:
        if not np.isfinite(self._state).all():
            return
        try:
            moved = self._integrator(x0=self._state, p=[seconds, *inputs, *self._constants])
            self._state = np.array(moved["xf"].nonzeros())
        except RuntimeError:
            self._state = np.full_like(self._state, np.nan)
