"""CMA-ES (Hansen, arXiv:1604.00772) in the unit cube, with a state that is plain JSON.

The libraries can be resumed only from a pickle, and a strain has to live on from one proposal to the next.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from labtuner.records import Array

# Beyond this many parameters only the variances are remembered, to keep the memo small.
_MOST_CORRELATED = 30


class Strain:
    """One Gaussian population."""

    def __init__(self, mean: Array, covariance: Array, age: int = 0) -> None:
        self.mean, self.age = mean, age
        self.size = float(np.sqrt(np.trace(covariance) / len(mean)))
        self._shape = covariance / self.size**2
        self._size_path, self._shape_path = np.zeros(len(mean)), np.zeros(len(mean))

    def widen(self, least_sd: Array) -> None:
        """Keep each parameter's spread from falling below a floor."""
        missing = np.maximum((least_sd / self.size) ** 2 - np.diag(self._shape), 0)
        self._shape = self._shape + np.diag(missing)

    def ask(self, count: int, random: np.random.Generator) -> Array:
        """Points [count, parameters], some of them outside the cube."""
        variances, axes = np.linalg.eigh(self._shape)
        self._white = random.standard_normal((count, len(self.mean))) @ axes.T
        self._steps = (self._white @ axes * np.sqrt(np.maximum(variances, 1e-12))) @ axes.T
        return self.mean + self.size * self._steps

    def tell(self, order: NDArray[np.intp], low: Array, high: Array) -> None:
        """`order` ranks the points last asked for, best first."""
        n, parents = len(self.mean), max(len(order) // 4, 2)
        weights = np.log(parents + 0.5) - np.log(np.arange(1, parents + 1))
        weights /= weights.sum()
        mass = 1 / (weights @ weights)
        size_rate, path_rate = (mass + 2) / (n + mass + 5), (4 + mass / n) / (n + 4 + 2 * mass / n)
        one_rate = 2 / ((n + 1.3) ** 2 + mass)
        # Twice the usual rate, since there are few generations in which to learn.
        many_rate = min(0.7 - one_rate, 4 * (mass - 2 + 1 / mass) / ((n + 2) ** 2 + mass))
        damping = 1 + size_rate + 2 * max(0, np.sqrt((mass - 1) / (n + 1)) - 1)

        steps = self._steps[order[:parents]]
        step, white = weights @ steps, weights @ self._white[order[:parents]]
        self._size_path += np.sqrt(size_rate * (2 - size_rate) * mass) * white - size_rate * self._size_path
        self._shape_path += np.sqrt(path_rate * (2 - path_rate) * mass) * step - path_rate * self._shape_path
        self._shape = (1 - one_rate - many_rate) * self._shape + many_rate * (steps.T * weights) @ steps
        self._shape += one_rate * np.outer(self._shape_path, self._shape_path)
        # Half a spread beyond a face lets most points lie on it, and no further lets them come back.
        slack = self.size * np.sqrt(np.diag(self._shape)) / 2
        self.mean = np.clip(self.mean + self.size * step, low - slack, high + slack)
        growth = np.linalg.norm(self._size_path) / np.sqrt(n - 0.45) - 1
        widest = float(np.sqrt(np.diag(self._shape).max()))
        self.size = min(self.size * float(np.exp(min(size_rate / damping * growth, 0.5))), 0.4 / widest)
        self.age += 1

    def to_json(self) -> dict[str, Any]:
        covariance = self.size**2 * self._shape
        kept = covariance if len(self.mean) <= _MOST_CORRELATED else np.diag(covariance)
        return {"mean": self.mean.tolist(), "covariance": kept.tolist(), "age": self.age}

    @classmethod
    def from_json(cls, saved: dict[str, Any], parameters: int) -> "Strain":
        mean, covariance = np.array(saved["mean"], float), np.array(saved["covariance"], float)
        covariance = np.diag(covariance) if covariance.ndim == 1 else covariance
        fits = mean.shape == (parameters,) and covariance.shape == (parameters, parameters)
        if not (fits and np.isfinite(covariance + mean).all() and np.trace(covariance) > 0):
            raise ValueError("the strain does not fit the parameters")
        return cls(mean, covariance, int(saved["age"]))
