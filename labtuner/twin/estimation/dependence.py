"""How a model's coefficients change with the conditions of a run: along a straight line in each."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labtuner.records import Array


@dataclass(frozen=True)
class Dependence:
    """An estimate's coefficients are the model's own at conditions of 0, and then the effects on those."""

    columns: NDArray[np.int64]
    """The conditions that have effects."""
    varied: NDArray[np.int64]
    """The model's coefficients that they act on."""
    scales: Array | float = 1.0
    """[varied]: the unit of the effects on each."""

    @property
    def size(self) -> int:
        """The number of effects."""
        return len(self.columns) * len(self.varied)

    def own(self, coefficients: Array) -> Array:
        """A view of those that are the model's own."""
        return coefficients[..., : coefficients.shape[-1] - self.size]

    def effects(self, coefficients: Array) -> Array:
        """[..., columns, varied]"""
        rest = coefficients[..., coefficients.shape[-1] - self.size :]
        return rest.reshape(*rest.shape[:-1], len(self.columns), len(self.varied))

    def at(self, coefficients: Array, conditions: Array) -> Array:
        """The model's coefficients [..., own] under `conditions` [..., all columns]."""
        change = np.sum(conditions[..., self.columns, None] * self.effects(coefficients), axis=-2)
        own = self.own(coefficients) + np.zeros((*change.shape[:-1], 1))
        own[..., self.varied] += self.scales * change
        return own

    def with_effects(self, slopes: Array, conditions: Array) -> Array:
        """Slopes [samples, outputs, own] by all the coefficients, with `conditions` for each sample."""
        if not self.size:
            return slopes
        by_effects = conditions[:, None, self.columns, None] * (self.scales * slopes[..., None, self.varied])
        return np.concatenate([slopes, by_effects.reshape(*slopes.shape[:2], -1)], axis=-1)
