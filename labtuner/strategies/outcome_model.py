"""The model of one measured quantity, with the scaling that its Gaussian process needs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labtuner.records import Array
from labtuner.strategies.gaussian_process import Assumptions, GaussianProcess, Replication
from labtuner.strategies.observations import Outcome
from labtuner.strategies.quiet_tensorflow import tf, trieste

# A variance from a few replicates is itself noisy, so it is drawn towards the pooled one.
_POOLED_DEGREES = 3
_DEGREES_TO_SPLIT = 2


@dataclass(frozen=True)
class Scaling:
    """From an outcome's unit to the model's. Beyond `knee` from `origin`, values are compressed like a log.

    That keeps one unstable loop from drowning the differences among good ones.
    """

    origin: float
    knee: float | None = None
    shift: float = 0.0
    scale: float = 1.0

    def forward(self, values: Array | float) -> Array:
        offset = np.asarray(values) - self.origin
        return np.asarray(
            ((self.knee * np.arcsinh(offset / self.knee) if self.knee else offset) - self.shift) / self.scale
        )

    def backward(self, values: Array) -> Array:
        offset = values * self.scale + self.shift
        return self.origin + (
            self.knee * np.sinh(np.clip(offset / self.knee, -30, 30)) if self.knee else offset
        )

    def slope(self, values: Array) -> Array:
        return np.asarray(1 / self.scale / np.hypot(1, (values - self.origin) / (self.knee or np.inf)))


class OutcomeModel:
    """`rows` are the tunings to learn from, most relevant first. A prior is [tunings, 2]: mean and sd."""

    def __init__(
        self,
        outcome: Outcome,
        features: Array,
        rows: NDArray[np.intp],
        assumptions: Assumptions,
        *,
        is_margin: bool,
        compress: bool,
        prior: Array | None = None,
        sensor_scatter: float = 0.0,
    ) -> None:
        values, counts = outcome.mean[rows], outcome.count[rows]
        self.scaling = _scaling(values, None if prior is None else prior[rows, 0], is_margin, compress)
        self._has_prior = prior is not None
        scaled = self.scaling.forward(values)
        self._uninformed = (float(scaled.mean()), max(float(scaled.std()), 1.0))

        slopes = self.scaling.slope(values)
        variances, degrees = outcome.variance[rows] * slopes**2, counts - 1
        pooled = float(degrees @ variances / max(degrees.sum(), 1))
        self.relative_noise = np.ones(len(features))
        """[tunings]: the variance of one run of each, over that of a typical run."""
        if pooled > 0:
            self.relative_noise[rows] = (degrees * variances / pooled + _POOLED_DEGREES) / (
                degrees + _POOLED_DEGREES
            )
        if sensor_scatter and assumptions.noise:
            # The loop feeds sensor noise back into the plant, so runs differ by more than that alone.
            guess = 1.5 * sensor_scatter * float(np.median(slopes))
            assumptions = replace(assumptions, noise=guess, noise_spread=1.0)
        if assumptions.noise and degrees.sum() < _DEGREES_TO_SPLIT:
            # Only repeated runs tell roughness from noise, and it is safer to take it for noise.
            assumptions = replace(assumptions, roughness=0.0)
        replication = Replication(self.relative_noise[rows] / counts, pooled, float(degrees.sum()))
        self.process = GaussianProcess(assumptions, replication)
        queries = self.queries(features[rows], None if prior is None else prior[rows])
        self.dataset: Any = trieste.data.Dataset(tf.constant(queries), tf.constant(scaled[:, None]))
        self.process.optimize(self.dataset)

    def queries(self, features: Array, prior: Array | None) -> Array:
        """The process's query points. Where a prior is missing or not finite, the data's spread stands in."""
        if not self._has_prior:
            return np.hstack([features, np.zeros((len(features), 2))])
        prior = np.full((len(features), 2), np.nan) if prior is None else prior
        known = np.isfinite(prior).all(axis=1, keepdims=True)
        mean, sd = np.where(known, prior, 0.0).T
        scaled = np.column_stack([self.scaling.forward(mean), sd * self.scaling.slope(mean)])
        return np.hstack([features, np.where(known, np.clip(scaled, -1e6, 1e6), self._uninformed)])

    def predict(self, features: Array, prior: Array | None) -> tuple[Array, Array]:
        """The mean and variance [points], in the model's scale."""
        mean, variance = self.process.predict(self.queries(features, prior))
        return mean.numpy()[:, 0], variance.numpy()[:, 0]


def _scaling(values: Array, prior: Array | None, is_margin: bool, compress: bool) -> Scaling:
    origin = 0.0 if is_margin else float(values.min())
    typical = float(np.median(np.abs(values - origin)))
    plain = Scaling(origin, typical if compress and typical > 0 and len(values) > 2 else None)
    bent = plain.forward(values)
    # Values that have been constant so far say nothing of their scale. A margin's own size does.
    doubt = bent.mean() if is_margin else 0.1 * origin / len(values)
    spread = float(np.sqrt(bent.var() + doubt**2 / len(values))) or 1.0
    if prior is None or not np.isfinite(prior).any():
        return replace(plain, shift=float(bent.mean()), scale=spread)
    errors = (bent - plain.forward(prior))[np.isfinite(prior)]
    return replace(plain, scale=float(np.sqrt(np.mean(errors**2) + (0.02 * spread) ** 2 / len(errors))))
