"""The model of one measured quantity, with the scaling that its Gaussian process needs."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from labtuner.records import Array
from labtuner.search.beliefs.gaussian_process import Priors, Replication, fitted, queries
from labtuner.search.observations import Outcome
from labtuner.search.repeatability import FEEDBACK_FACTOR

# A variance from a few replicates is itself noisy, so it is drawn towards the pooled one, which counts as
# this many degrees of freedom. A judgement.
_POOLED_DEGREES = 3
# A judgement: the repeated runs that it takes to tell a rough objective from a noisy one.
_DEGREES_TO_SPLIT = 2
# Keeps the inverse of the compression finite.
_LARGEST_EXPONENT = 30


@dataclass(frozen=True)
class Scaling:
    """From an outcome's unit to the model's. Beyond `knee` from `origin`, values are compressed like a log.

    That keeps one unstable loop from drowning the differences among good ones.
    """

    origin: float
    knee: float = 0.0
    shift: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, values: Array, origin: float, knee: float, extra_spread: float) -> "Scaling":
        """The scaling to mean 0 and spread 1. `extra_spread` keeps few or equal values from seeming sure."""
        plain = cls(origin, knee)
        compressed = plain.forward(values)
        spread = np.sqrt(compressed.var() + plain.forward(origin + extra_spread) ** 2 / len(values))
        return cls(origin, knee, float(compressed.mean()), float(spread) or 1.0)

    def forward(self, values: Array | float) -> Array:
        """From the outcome's unit to the model's scale."""
        offset = np.asarray(values) - self.origin
        compressed = self.knee * np.arcsinh(offset / self.knee) if self.knee else offset
        return np.asarray((compressed - self.shift) / self.scale)

    def backward(self, values: Array) -> Array:
        """From the model's scale to the outcome's unit."""
        compressed = values * self.scale + self.shift
        if not self.knee:
            return self.origin + compressed
        exponent = np.clip(compressed / self.knee, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        return np.asarray(self.origin + self.knee * np.sinh(exponent))

    def slope(self, values: Array) -> Array:
        """The derivative of `forward` at these values."""
        return np.asarray(1 / self.scale / np.hypot(1, (values - self.origin) / (self.knee or np.inf)))


class OutcomeModel:
    """A Gaussian process fitted to one outcome. `rows` are the tunings to learn from, most relevant first.

    Means and variances are in the model's scale, and so is a prior mean, which is [tunings].
    """

    def __init__(
        self,
        outcome: Outcome,
        features: Array,
        rows: NDArray[np.intp],
        scaling: Scaling,
        priors: Priors,
        prior_mean: Array | float = 0.0,
        sensor_scatter: float = 0.0,
    ) -> None:
        self.scaling = scaling
        values, counts = outcome.mean[rows], outcome.count[rows]
        slopes = scaling.slope(values)
        variances, degrees = outcome.variance[rows] * slopes**2, counts - 1
        pooled = float(degrees @ variances / max(degrees.sum(), 1))
        self.relative_noise = np.ones(len(features))
        """[tunings]: the variance of one run of each, over that of a typical run."""
        if pooled > 0:
            shrunk = degrees * variances / pooled + _POOLED_DEGREES
            self.relative_noise[rows] = shrunk / (degrees + _POOLED_DEGREES)
        if priors.noise and sensor_scatter:
            guess = FEEDBACK_FACTOR * sensor_scatter * float(np.median(slopes))
            priors = replace(priors, noise=guess, noise_spread=1.0)
        if priors.noise and degrees.sum() < _DEGREES_TO_SPLIT:
            # Only repeated runs tell roughness from noise, and it is safer to take it for noise.
            priors = replace(priors, roughness=0.0)
        replication = Replication(self.relative_noise[rows] / counts, pooled, float(degrees.sum()))
        self.process = fitted(
            priors, replication, queries(features, prior_mean)[rows], scaling.forward(values)
        )
        self.noise_sd = float(np.sqrt(self.process.noise_variance)) if priors.noise else 0.0
        """Of a typical single run."""

    def predict(self, features: Array) -> tuple[Array, Array]:
        """The mean and standard deviation [points] of the noise-free value, with a prior mean of 0."""
        return self.process.moments(queries(features))

    def doubt_after(self, pending: Array, features: Array) -> Array:
        """As the standard deviation of `predict`, once the `pending` features have been measured."""
        return self.process.doubt_after(queries(pending), queries(features))
