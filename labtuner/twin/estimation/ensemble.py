"""Many plants that the runs cannot tell apart, each with its own start and disturbances."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from labtuner.records import Array
from labtuner.twin.estimation.estimate import Logged, Members, Plants
from labtuner.twin.estimation.filtering import MOST_GROWTH, Filtered
from labtuner.twin.estimation.fitting import Fit, Kind
from labtuner.twin.runs import Run


def mirrored(random: np.random.Generator, count: int, *shape: int) -> Array:
    """Standard normal draws [count, ...] in opposite pairs, so that even a few have the right mean."""
    half = random.standard_normal(((count + 1) // 2, *shape))
    return np.asarray(np.stack([half, -half], axis=1).reshape(-1, *shape)[:count])


@dataclass(frozen=True)
class Ensemble(Generic[Kind]):
    source: Fit[Kind] | Kind
    """An estimate alone, before any run, gives the members of its prior."""
    widening: float = 1.0
    """The data are believed as if their errors were this much larger, where new runs have been a surprise."""
    upset: float = 1.0
    """The members meet disturbances this many times the fitted ones."""

    @property
    def fit(self) -> Fit[Kind]:
        assert isinstance(self.source, Fit)
        return self.source

    @property
    def estimate(self) -> Kind:
        return self.source.estimate if isinstance(self.source, Fit) else self.source

    @property
    def sensor_noise(self) -> Array:
        """[outputs]: each sensor's standard deviation in plant units: as stated, or else as fitted."""
        assumed = self.estimate.assumed
        fitted = np.sqrt(self.estimate.noise.sensor) * assumed.scale
        return np.where(np.isnan(assumed.stated_noise), fitted, assumed.stated_noise)

    def draw(self, count: int, steps: int, substeps: int, random: np.random.Generator) -> Members:
        """Members for an experiment of `steps` samples, `substeps` of them to each of the model's own."""
        noise, states = self.estimate.noise, self.estimate.assumed.states
        starts = mirrored(random, count, len(noise.start)) * np.sqrt(noise.start)
        sd = self.upset * np.sqrt(noise.process / substeps)
        white, changes = np.split(mirrored(random, count, steps + 1, len(sd)) * sd, [states], axis=-1)
        changes[:, 0] = starts[:, states:]
        drifts = lfilter([1], [1, -(noise.persistence ** (1 / substeps))], changes, axis=1)
        apart = mirrored(random, count, self._root.shape[1]) @ self._root.T
        return Members(apart, starts[:, :states], white, drifts, substeps)

    def best(self, steps: int, substeps: int) -> Members:
        """The best model alone, from the usual start and undisturbed."""
        apart, starts, white, drifts, _ = self.draw(1, steps, substeps, np.random.default_rng(0))
        return Members(0 * apart, 0 * starts, 0 * white, 0 * drifts, substeps)

    def plants(self, members: Members, chosen: NDArray[np.int64], conditions: Array) -> Plants:
        fit = self.source if isinstance(self.source, Fit) else None
        return self.estimate.plants(fit, members, chosen, conditions)

    @cached_property
    def _root(self) -> Array:
        """Of the coefficients' covariance. What the data never decided stays as wide as its prior."""
        estimate = self.estimate
        if not isinstance(self.source, Fit):
            return estimate.dependence.own(np.diag(estimate.prior_sd))
        return self.widening * self.source.posterior(estimate.doubted_sd / self.widening)[0]

    @np.errstate(all="ignore")
    def replay(self, run: Run) -> tuple[Array, Array]:
        """The mean and standard deviation [samples, outputs] expected from a run's inputs and start.

        The first row is what was expected before the first sample was seen. A recording's start is found
        from its first third. An unstable model is shown a sample whenever an error would have grown
        `MOST_GROWTH` times. The values are NaN from where the model diverges.
        """
        estimate, assumed = self.estimate, self.estimate.assumed
        whole = Filtered(estimate, Logged.of([run]))
        # A first sample is believed as far as starts are known to differ, or as it is beyond the noise.
        seen = np.isfinite(run.outputs[0])
        shift = np.where(seen, (run.outputs[0] - assumed.centre) / assumed.scale - whole.path.outputs[0], 0)
        by_outputs = np.linalg.pinv(np.nan_to_num(whole.path.sensing[0, :, : assumed.states]) * seen[:, None])
        doubt = by_outputs**2 @ np.maximum(shift**2 - 9 * estimate.noise.sensor, 0)
        stages = whole.growths()[0] // np.log(MOST_GROWTH)
        shown = (np.diff(stages, prepend=-1) > 0) | run.recorded & (np.arange(len(stages)) < len(stages) / 3)
        hidden = Logged.of([replace(run, outputs=np.where(shown[:, None], run.outputs, np.nan))])
        path = Filtered(estimate, hidden, doubt).path
        slopes = estimate.slopes(path, hidden, np.ones(run.outputs.shape))
        variances = np.sum(path.sensing @ path.covariances * path.sensing, axis=-1)
        variances += np.sum((slopes @ self._root) ** 2, axis=-1)
        return path.outputs * assumed.scale + assumed.centre, np.sqrt(variances.clip(0)) * assumed.scale
