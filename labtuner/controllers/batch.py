"""Controllers that run many tunings at once, so that a twin can try the very controller that the rig runs."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from labtuner.records import Array, Tuning
from labtuner.study import Study


def sensors(study: Study) -> list[str]:
    """The measured signals that a controller may read: all but the reference sensors."""
    return [name for name in study.outputs if study.signals[name].reference_for is None]


class Batch(Protocol):
    """One controller for each of B tunings. No answer depends on the other tunings or on their order."""

    failed: NDArray[np.bool_]
    """[B]: where the last step's solve failed."""

    def step(self, measured: Mapping[str, Array]) -> dict[str, Array]:
        """From outputs and set-points [B] in plant units to each input [B], safe where the solve failed."""


@runtime_checkable
class BatchController(Protocol):
    """A controller that a twin can simulate. B is the number of tunings in a batch."""

    input_ranges: dict[str, tuple[float, float]]
    """What `Batch.step` returns: the study's inputs, or the output of a PLC's loop that is not logged."""

    def batch(self, tunings: Sequence[Tuning]) -> Batch:
        """A fresh controller for each of the tunings, ready for the first sample."""


@runtime_checkable
class StatesRunCost(Protocol):
    """A batch controller whose runs may be dear. One that does not say so is taken to be cheap."""

    @property
    def slow(self) -> bool: ...

    @property
    def costly(self) -> bool: ...


def is_slow(controller: object) -> bool:
    """Whether it runs one tuning after another, so that a twin makes tens of runs a second at most."""
    return controller.slow if isinstance(controller, StatesRunCost) else not hasattr(controller, "batch")


def is_costly(controller: object) -> bool:
    """Whether a thousand runs take too long for one proposal, even where they are made in batches."""
    return is_slow(controller) or (isinstance(controller, StatesRunCost) and controller.costly)


@contextmanager
def clock_stopped(controller: object) -> Iterator[None]:
    """Within this, the end of the run comes no nearer for an MPC that plans up to it."""
    goal = getattr(controller, "goal", None)
    if goal is None or not hasattr(goal, "clock_runs"):
        yield
        return
    goal.clock_runs = False
    try:
        yield
    finally:
        goal.clock_runs = True


class BatchOfOne(ABC):
    """Gives a batch controller the `begin` and `step` of `labtuner.controller.Controller`."""

    @abstractmethod
    def batch(self, tunings: Sequence[Tuning]) -> Batch: ...

    def begin(self, tuning: Tuning) -> None:
        self._running = self.batch([tuning])

    def step(self, measured: Mapping[str, float]) -> dict[str, float] | None:
        inputs = self._running.step({name: np.array([value], float) for name, value in measured.items()})
        return None if self._running.failed[0] else {name: float(each[0]) for name, each in inputs.items()}
