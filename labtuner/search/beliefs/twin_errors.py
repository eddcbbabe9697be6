"""Weighs a twin's forecast of one outcome against its measurements, by how well the twin has predicted them.

The outcome is the forecast, times a trust between 0 and 1, plus a Gaussian process of the twin's error. Where
the errors are within the noise, the twin averages the noise away. Where they are not, the measurements stand.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri
from scipy.stats import chi2, linregress

from labtuner.records import Array
from labtuner.search.beliefs.gaussian_process import (
    Condition,
    GaussianProcess,
    Priors,
    Replication,
    fitted,
    queries,
)
from labtuner.search.risk import OUTLIER_SDS

_MEDIAN_OF_NORMAL = float(ndtri(0.75))
# Running tunings again on simulated reactors put the true scatter within a factor of e^0.5 of the twin's.
_PRIORS = Priors(length_spread=0.3, roughness=0.3, noise=1.0, noise_spread=0.5)
# Before any trial, the twin is trusted fully, give or take this much.
_TRUST_SD = 0.5
# The trials' usual scatter counts as so many runs of any one tuning, which steadies an estimate from a few.
_POOLED_RUNS = 4


@dataclass(frozen=True)
class Simulated:
    """One outcome of some tunings on the twin. Each array is [tunings], and NaN where there was no run."""

    scored: Array
    """What a trial would typically be scored."""
    judged: Array
    """The cost of the true values, or the margin in its scope."""
    scatter: Array
    runs: Array


@dataclass(frozen=True)
class Measured:
    """One outcome of the trials. Each array is [rows], and `mean` is NaN where it is not known."""

    mean: Array
    count: Array
    blur: Array
    """The error of reading it from one noisy trace, as far as the twin's runs do not hold that."""
    variance: Array | float = 0.0
    """Between the scores of one tuning's runs."""
    sensor: float = 0.0
    """The standard deviation of a score from sensor noise alone."""


@dataclass(frozen=True)
class Estimate:
    """One outcome of some tunings, after correction. Each array is [tunings]."""

    scored: Array
    judged: Array
    doubt: Array
    scatter: Array


class TwinErrors:
    """Learnt from the rows of the observations, of which the twin has `simulated` some without its doubt.

    Where trials have `own_plans`, the twin's error in one says little of that in a neighbouring tuning.
    `features` end with the `conditions` of each row's runs. All answers are for conditions of 0.
    """

    def __init__(
        self,
        features: Array,
        measured: Measured,
        simulated: Simulated,
        exact: bool,
        own_plans: bool = False,
        conditions: tuple[Condition, ...] = (),
    ) -> None:
        self._priors = replace(
            _PRIORS, roughness=1.0 if own_plans else _PRIORS.roughness, conditions=conditions
        )
        self._today = features * (np.arange(features.shape[1]) < features.shape[1] - len(conditions))
        self._features, self._measured, self._simulated = features, measured, simulated
        self._process: GaussianProcess | None = None
        self._scale, self._usual, self._noise_factor, self._luck_learnt = 0.0, 0.0, 1.0, 0.0
        self.trust = 1.0
        """The weight of the twin's forecast, from 0 to 1."""
        known = np.isfinite(measured.mean + simulated.scored)
        self._usual_scatter = 0.0 if exact or not known.any() else _median(simulated.scatter[known])
        self._most, self._shown = (0.0, 0.0) if exact else _scatter_shown(measured, simulated.scored)
        self._scatter = self._credible(self._steadied(simulated))
        self._variances = (self._scatter**2 + measured.blur**2) / np.maximum(measured.count, 1)
        self.foreseen = self._foreseen(known, simulated.scored)
        """[rows]: where the twin's forecast was near enough to its usual error to count."""
        if self.foreseen.any():
            self._learn(known, exact)

    def at_trials(self) -> Estimate:
        """A trial is judged by its measurement alone if the twin adds nothing to that."""
        with np.errstate(invalid="ignore"):
            by_twin = self.at(self._today, self._simulated)
        (then, doubt_then), (now, doubt_now) = self._error(self._features), self._error(self._today)
        mean = self._measured.mean + (now - then)
        error = np.sqrt(self._variances + np.maximum(doubt_now**2 - doubt_then**2, 0))
        # A trial without a measurement of this outcome has only the twin.
        alone = np.isfinite(mean) & ~(self.foreseen & (by_twin.doubt <= error))
        # Runs that went where the trial did not are no sign that it scatters less than the others.
        usual = _median(self._scatter[self.foreseen]) if self.foreseen.any() else 0.0
        scatter = np.where(self.foreseen, self._scatter, np.maximum(self._scatter, usual))
        scatter, measured = np.minimum(self._noise_factor * scatter, self._most), self._measured
        # A tuning's own repeats may show that it scatters more than its runs on the twin.
        weight = 1 - _POOLED_RUNS / (np.maximum(measured.count - 1, 0) + _POOLED_RUNS)
        more = weight * np.maximum(measured.variance - measured.sensor**2 - scatter**2, 0)
        return Estimate(
            np.where(alone, mean, by_twin.scored),
            np.where(alone, mean, by_twin.judged),
            np.where(alone, error, by_twin.doubt),
            np.sqrt(scatter**2 + more),
        )

    def doubt_at_trials(self) -> Array:
        """With the luck that the twin has learnt. That can flatter a forecast, but hardly changes a rank."""
        doubt = self.at_trials().doubt
        return np.asarray(np.sqrt(doubt**2 + self._luck_learnt * np.maximum(self._variances - doubt**2, 0)))

    def at(self, features: Array, simulated: Simulated) -> Estimate:
        """Scatter beyond the trials' own may be the twin's doubt, which the trials cannot rule out."""
        error, doubt = self._error(features)
        scored = self._weighted(simulated.scored) + error
        total, usual = self._steadied(simulated), self._usual_scatter
        as_trials = np.minimum(self._noise_factor * self._credible(np.minimum(total, usual)), self._most)
        scatter = np.sqrt(as_trials**2 + np.maximum(total**2 - usual**2, 0))
        return Estimate(scored, scored + (simulated.judged - simulated.scored), doubt, scatter)

    def doubt_after(self, waiting: NDArray[np.bool_], features: Array) -> Array:
        """As the doubt of `at`, once the rows that are `waiting` have been measured."""
        pending = self._features[waiting & np.isnan(self._measured.mean)]
        if not self._process or not len(pending):
            return self._error(features)[1]
        return self._scale * self._process.doubt_after(queries(pending), queries(features))

    def _error(self, features: Array) -> tuple[Array, Array]:
        if not self._process:
            return np.zeros(len(features)), np.zeros(len(features))
        mean, doubt = self._process.moments(queries(features))
        return self._scale * mean, self._scale * doubt

    def _learn(self, known: NDArray[np.bool_], exact: bool) -> None:
        measured, simulated = self._measured.mean, self._simulated
        self._usual = float(np.median(measured[known]))
        self.trust = _trust(simulated.scored[self.foreseen], measured[self.foreseen])
        rows = self.foreseen = self._foreseen(known, self._weighted(simulated.scored))
        errors = (measured - self._weighted(simulated.scored))[rows]
        variances = (self._variances + self._scatter**2 / simulated.runs)[rows]
        # The twin is fitted to the same noisy runs, so it shares the luck of their mean.
        noise = float(np.median(variances))
        # Where it is nearer to them than their noise allows, it shares the luck of each.
        shown = float(np.median(errors**2 / (variances + 1e-300))) / _MEDIAN_OF_NORMAL**2
        self._luck_learnt = max(1 - shown, 0)
        self._scale = float(np.sqrt(max(float(np.mean(errors**2)) - noise, noise / len(errors))))
        if self._scale:
            weights = Replication(np.minimum(variances / self._scale**2, 1e12) + 0.01)
            self._process = fitted(self._priors, weights, queries(self._features[rows]), errors / self._scale)
            if noise and not exact:
                # Errors in the traces that it has learnt are too small, so they can only raise the scatter.
                share = float(np.median(self._scatter[rows] ** 2 / (variances + 1e-300)))
                self._noise_factor += min(share, 1) * max(np.sqrt(self._process.noise_variance) - 1, 0)

    def _foreseen(self, known: NDArray[np.bool_], forecast: Array) -> NDArray[np.bool_]:
        errors = np.where(known, np.abs(self._measured.mean - forecast), np.inf)
        usual = _median(errors[known]) / _MEDIAN_OF_NORMAL if known.any() else 0.0
        return np.asarray(known & (errors <= OUTLIER_SDS * np.maximum(usual, np.sqrt(self._variances))))

    def _credible(self, scatter: Array) -> Array:
        """The further the twin's scatter is above what the trials allow, the nearer to what they show."""
        return np.minimum(scatter, np.maximum(self._most**2 / (scatter + 1e-150), self._shown))

    def _weighted(self, forecast: Array) -> Array:
        return self._usual + self.trust * (forecast - self._usual)

    def _steadied(self, simulated: Simulated) -> Array:
        runs, pooled = np.nan_to_num(simulated.runs), _POOLED_RUNS if self._usual_scatter else 1e-300
        own = runs * np.nan_to_num(simulated.scatter) ** 2
        return np.asarray(np.sqrt((own + pooled * self._usual_scatter**2) / (runs + pooled)))


def _median(values: Array) -> float:
    """The lower one of an even number, so that of two values a wild one does not count."""
    return float(np.quantile(values, 0.5, method="lower"))


def _scatter_shown(measured: Measured, forecast: Array) -> tuple[float, float]:
    """The most that runs can scatter, with 95% confidence, and the estimate behind that.

    They scatter no more than trials differ: from their repeats, from one another, or from their forecasts.
    """
    values, errors = measured.mean[np.isfinite(measured.mean)], measured.mean - forecast
    errors, estimates = (errors * np.sqrt(measured.count))[np.isfinite(errors)], []
    if len(values) > 2:
        # The median deviation is about as good as a standard deviation of half as many values.
        spread = np.median(np.abs(values - np.median(values))) / _MEDIAN_OF_NORMAL
        estimates.append((float(spread), (len(values) - 1) / 2))
    if len(errors):
        # A forecast that ran away says nothing of how runs scatter.
        errors = np.minimum(np.abs(errors), OUTLIER_SDS * _median(np.abs(errors)) / _MEDIAN_OF_NORMAL)
    repeats = np.maximum(measured.count - 1, 0)
    within = np.sum(repeats * measured.variance)
    # The twin was fitted to these trials, which may have taken up half of the freedom of their means.
    for squares, degrees in (
        (within, repeats.sum()),
        (within + errors @ errors, repeats.sum() + len(errors) / 2),
    ):
        if degrees >= 1:
            estimates.append((float(np.sqrt(squares / degrees)), degrees))
    bounds = [(float(sd * np.sqrt(n / chi2.ppf(0.05, n))), sd) for sd, n in estimates if sd]
    return min(bounds, default=(np.inf, np.inf))


def _trust(forecast: Array, measured: Array) -> float:
    """The slope of the measurements on the forecasts, drawn towards 1 as far as they leave it open."""
    if not np.ptp(forecast):
        return 1.0
    line = linregress(forecast, measured)
    # So few trials leave no residual worth the name, but their errors are at most their own spread.
    error = line.stderr if len(forecast) > 3 else np.sqrt(np.var(measured) / np.var(forecast))
    weight = _TRUST_SD**2 / (_TRUST_SD**2 + np.nan_to_num(error) ** 2)
    return float(np.clip(1 + weight * (line.slope - 1), 0, 1))
