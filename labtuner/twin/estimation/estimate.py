"""What a kind of model gives to be fitted: its step, its prior, and its members' plants."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from labtuner.controllers.mpc.learnt.model import Noise
from labtuner.records import Array
from labtuner.twin.estimation.dependence import Dependence
from labtuner.twin.estimation.kalman import Path, prediction_slopes
from labtuner.twin.runs import Run

LEAST_ERROR = 2e-4
"""No sensor is believed beyond this share of its output's scale, which covers the error of integration."""
SMALL = 1e-6
"""For slopes by finite differences, of quantities that are scaled to about 1."""

# A recording is from another day and often compressed, so it yields to an experiment.
_RECORDING_WEIGHT = 0.2


class Logged(NamedTuple):
    """Runs laid end to end, in plant units."""

    inputs: Array
    outputs: Array
    edges: NDArray[np.int64]
    """[runs + 1]: each run's first sample, and the end of the last."""
    experiments: NDArray[np.bool_]
    """[runs]: those that begin from the usual start."""
    conditions: Array
    """[runs, columns]"""

    @classmethod
    def of(cls, runs: Sequence[Run]) -> "Logged":
        inputs, outputs = np.vstack([run.inputs for run in runs]), np.vstack([run.outputs for run in runs])
        edges = np.cumsum([0, *(len(run.inputs) for run in runs)], dtype=np.int64)
        experiments = np.array([not run.recorded for run in runs])
        return cls(inputs, outputs, edges, experiments, np.array([run.conditions for run in runs]))

    @property
    def firsts(self) -> NDArray[np.int64]:
        return self.edges[:-1]

    @property
    def typical(self) -> NDArray[np.bool_]:
        """[runs]: the experiments, or the recordings while there is nothing else."""
        return np.asarray(self.experiments | ~self.experiments.any())

    @property
    def trust(self) -> Array:
        """[samples, 1]: how much each counts."""
        return np.repeat(np.where(self.typical, 1.0, _RECORDING_WEIGHT), np.diff(self.edges))[:, None]


class Assumed(NamedTuple):
    """What is known of a model before any run. Its states and outputs are scaled to about 1."""

    states: int
    centre: Array
    scale: Array
    """`centre` and `scale` are [outputs], in plant units."""
    stated_noise: Array
    """[outputs]: each sensor's standard deviation in plant units, or NaN."""
    variances: Array
    """[sources] of noise. The first are the sensors."""
    shares: Array
    """[outputs + 2 size, sources]: of each source's variance in the sensors, in a step, and in the start."""
    persistence: float
    """The share of a drift that is left after a step."""


class Prior(NamedTuple):
    """The coefficients' mean, and any cost beyond their normal prior, as minus twice a log density."""

    mean: Array
    cost: float
    errors: Array
    slopes: Array
    """`errors` [rows] and `slopes` [rows, coefficients] join those of the runs in a Gauss-Newton step."""


class Members(NamedTuple):
    """How each of many plants differs from the best model, in the model's units."""

    coefficients: Array
    starts: Array
    """[members, states]"""
    white: Array
    """[members, samples, states]: added in each sample."""
    drifts: Array
    """[members, samples, drifts]"""
    substeps: int
    """Samples to each of the model's own."""


class Plants(Protocol):
    """One experiment on each of many members, advanced together. One that diverges may give NaN."""

    def outputs(self) -> Array:
        """The true outputs [runs, outputs] at this sample, in plant units."""

    def advance(self, inputs: Array) -> None:
        """Apply `inputs` [runs, inputs] until the next sample."""


@dataclass(frozen=True)
class Estimate(ABC):
    """A model with all the numbers that a fit settles."""

    coefficients: Array
    prior_sd: Array
    """[coefficients]: the standard deviation of each before the data. At 0 it is left out."""
    variances: Array
    """[sources] of noise."""

    @property
    @abstractmethod
    def model(self) -> Any: ...

    @property
    @abstractmethod
    def assumed(self) -> Assumed: ...

    @property
    @abstractmethod
    def dependence(self) -> Dependence: ...

    @property
    def followed(self) -> list[int]:
        """The columns of the conditions on which the best model depends."""
        dependence = self.dependence
        return [int(each) for each in dependence.columns[dependence.effects(self.prior_sd).any(axis=1)]]

    @property
    def doubted_sd(self) -> Array:
        """The prior for members. It may hold coefficients that the fit leaves out, but has not ruled out."""
        return self.prior_sd

    def slopes(self, path: Path, runs: Logged, factors: Array) -> Array:
        """[samples, outputs, coefficients]: of the predicted outputs, times `factors` [samples, outputs]."""
        conditions = np.repeat(runs.conditions, np.diff(runs.edges), axis=0)
        return self.dependence.with_effects(prediction_slopes(path, runs.edges, factors), conditions)

    @cached_property
    def noise(self) -> Noise:
        outputs, variances = len(self.assumed.scale), self.assumed.shares @ self.variances
        process, start = np.split(variances[outputs:], 2)
        return Noise(variances[:outputs], process, start, self.assumed.persistence)

    @abstractmethod
    def filter(self, runs: Logged, covariances: Array) -> Path:
        """Step the model along the runs, with `kalman.update` at each sample.

        `covariances` [runs, size, size] are those of the starts, and are used up.
        """

    @abstractmethod
    def prior(self, runs: Logged) -> Prior: ...

    @abstractmethod
    def stepped(self, fit: Any) -> tuple[Self, Array]:
        """With better coefficients and prior widths than in its `fitting.Fit`; and the step's linear part."""

    @abstractmethod
    def plants(self, fit: Any, members: Members, chosen: NDArray[np.int64], conditions: Array) -> Plants:
        """One for each of the `chosen` members, under its `conditions`. Before any run there is no `fit`."""

    @abstractmethod
    def to_json(self) -> dict[str, Any]: ...
