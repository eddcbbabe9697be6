"""A simulated PLC's cyclic tasks, each of which runs one controller on the PLC's values."""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol, runtime_checkable

from labtuner.controller import Controller
from labtuner.errors import RigError
from labtuner.records import Tuning

from .dead_time import INSTANT_S
from .tags import SimulatedTags


@runtime_checkable
class _Retunable(Protocol):
    def retune(self, tuning: Tuning) -> None:
        """Take a new tuning without forgetting the past."""


class Task:
    """`settings`, `given`, `seen` and `outputs` each lead from the controller's names to the PLC's.

    `seen` are measured, and `given` are stored. `modes` has, by mode tag, the values that mean automatic.
    """

    def __init__(
        self,
        controller: Controller,
        scan_s: float,
        *,
        settings: Mapping[str, str],
        given: Mapping[str, str],
        seen: Mapping[str, str],
        outputs: Mapping[str, str],
        modes: Mapping[str, Sequence[float]],
    ) -> None:
        self._controller, self.scan_s, self.modes = controller, scan_s, modes
        self._settings, self._given, self._seen, self.outputs = settings, given, seen, outputs
        self.start()

    def start(self) -> None:
        self._tuning: Tuning | None = None
        self._was_manual, self.scans = False, 0

    def is_automatic(self, stored: Mapping[str, float]) -> bool:
        return all(stored[mode] in automatic for mode, automatic in self.modes.items())

    def scan(self, stored: dict[str, float], measured: Mapping[str, float]) -> None:
        """A tuning that the controller cannot run leaves its output as it is."""
        controller = self._controller
        if not self.is_automatic(stored):
            self._tuning, self._was_manual = None, True
            return
        tuning = {name: stored[tag] for name, tag in self._settings.items()}
        seen = {name: measured[tag] for name, tag in self._seen.items()}
        # Given its own output, a PID carries on from there.
        given = {**self.outputs, **self._given} if self._was_manual else self._given
        seen.update({name: stored[tag] for name, tag in given.items()})
        try:
            if tuning != self._tuning:
                if self._tuning is not None and isinstance(controller, _Retunable):
                    controller.retune(tuning)
                else:
                    controller.begin(tuning)
                self._tuning = tuning
            outputs = controller.step(seen) or {}
        except (ArithmeticError, ValueError):
            return
        self._was_manual = False
        stored.update({self.outputs.get(n, n): value for n, value in outputs.items() if math.isfinite(value)})


class Plc(SimulatedTags):
    """Scans each task at its own period, whatever is read or written. Outputs take writes in manual."""

    _tasks: Sequence[Task]
    """Those that are due at one time are scanned in this order."""

    @property
    def scan_s(self) -> float:
        """Of the fastest task."""
        return min(task.scan_s for task in self._tasks)

    def write(self, values: Mapping[str, float]) -> None:
        for task in self._tasks:
            for name in task.outputs.values():
                is_driven = name in values and name in self._plant.inputs
                if is_driven and task.is_automatic({**self._stored, **values}):
                    raise RigError(f"'{name}' cannot be written while the loop is in automatic")
        super().write(values)

    def advance(self, seconds: float) -> None:
        self._now_s += seconds
        while (due_s := min(task.scans * task.scan_s for task in self._tasks)) <= self._now_s + INSTANT_S:
            self._move_plant_to(due_s)
            measured = self._measured()
            for task in self._tasks:
                if task.scans * task.scan_s <= due_s + INSTANT_S:
                    task.scan(self._stored, measured)
                    task.scans += 1

    def _start(self, seed: int) -> None:
        self._plant.begin(seed, self._stored)
        self._now_s = self._plant_time_s = 0.0
        for task in self._tasks:
            task.start()

    def _measured(self) -> Mapping[str, float]:
        return self._plant.measured

    def _move_plant_to(self, time_s: float) -> None:
        if time_s > self._plant_time_s:
            self._plant.advance(time_s - self._plant_time_s, self._stored)
            self._plant_time_s = time_s
