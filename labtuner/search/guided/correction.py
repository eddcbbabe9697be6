"""What the twin gets wrong about the trials: how much weight its forecast deserves, and what to add to it.

An outcome is modelled as the twin's forecast, times a trust between 0 and 1, plus a Gaussian process. With
full trust the process learns the twin's small errors. With none it learns the outcome itself, as in `bo`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from labtuner.records import Array
from labtuner.scoring.scores import step_margins
from labtuner.search import cube
from labtuner.search.guided.forecast import DIVERGED, TRIP, Forecast, OutcomeForecast
from labtuner.search.observations import NO_TRIP, Observations
from labtuner.search.repeatability import COST
from labtuner.search.surrogate.gaussian_process import GaussianProcess, Priors, Replication
from labtuner.search.surrogate.model import LEAST_COST_SPREAD
from labtuner.search.surrogate.quiet_tensorflow import tf, trieste
from labtuner.twin.protocol import Twin

# The median of a squared normal variable, over its variance.
_MEDIAN_SQUARE = 0.455
# Two standard errors of a variance that is estimated from the median of n squares, times the root of n.
_LUCK = 4.7
# The rest are judgements.
# The share of a signal's range by which a trial that tripped is taken to have passed its trip limit.
_TRIPPED_BY = 0.02
# An error whose square is more than this many typical ones is an outlier.
_OUTLIER = 6
# The variance of a forecast from a few runs, over that of one run.
_FORECAST_VARIANCE = 0.1
# Real runs may scatter this much more than the twin's before that is taken for more than chance.
_WIDER_BY_CHANCE = 1.25


@dataclass(frozen=True)
class Estimate:
    """One outcome of some tunings, after correction. Each array is [tunings]."""

    mean: Array
    """What the tuning is judged by: see `OutcomeForecast.value`."""
    sd: Array
    learnt_sd: Array
    """The part of `sd` that more runs on the twin would not reduce."""
    scored: Array
    """What a trial would be scored on average, through the sensors' noise."""
    scatter: Array
    """The standard deviation of one trial's score, were the twin as good there as on known ground."""
    novelty: Array

    def log_positive(self) -> Array:
        return np.asarray(log_ndtr(np.clip(self.mean / (self.sd + 1e-300), -1e6, 1e6)))


class ErrorModel:
    """From `errors` [tunings], measured less forecast, and the `variances` that chance alone gives them."""

    def __init__(self, features: Array, errors: Array, variances: Array, exact: bool, robust: bool) -> None:
        squares = errors**2
        seen = float(np.median(squares) / _MEDIAN_SQUARE if robust else np.mean(squares))
        least = max(0.05 * np.median(variances), 1e-4 * np.mean(squares), 1e-24)
        self.scale = float(np.sqrt(max(seen - _by_chance(variances, exact), least)))
        if robust:
            # One loop that took another turn than the twin's says nothing of its neighbours.
            variances = np.maximum(variances, (squares - _OUTLIER * seen) / 2)
        priors = Priors(length_spread=0.3, roughness=0.3 * exact, noise=1.0, noise_spread=0.3)
        weights = np.minimum(variances / self.scale**2, 1e12) + 0.01
        self.process = GaussianProcess(priors, Replication(weights))
        observations = tf.constant(errors[:, None] / self.scale)
        self.process.optimize(trieste.data.Dataset(tf.constant(_queries(features)), observations))

    def predict(self, features: Array) -> tuple[Array, Array]:
        """The error's mean and standard deviation."""
        mean, variance = self.process.predict(_queries(features))
        return self.scale * mean.numpy()[:, 0], self.scale * np.sqrt(variance.numpy()[:, 0])


class Correction:
    """Learnt from the `rows` of the observations, for which `expected` is the twin's forecast."""

    def __init__(self, seen: Observations, rows: NDArray[np.intp], expected: Forecast, twin: Twin) -> None:
        self._seen, self._rows = seen, rows
        self._features = cube.features(seen.study.space, seen.points[rows])
        self._completed = seen.outcomes[NO_TRIP].mean[rows] == 1
        self._models: dict[str, ErrorModel] = {}
        self._usual: dict[str, float] = {}
        self.trust: dict[str, float] = {}
        """By outcome that was measured: the weight of the twin's forecast, from 0 to 1."""
        self.broke_a_limit = np.zeros(len(rows), bool)
        """[rows]: measured further beyond a limit than the sensor's noise can explain."""
        denoised = [{} if seen.exact else _denoised_margins(seen, row, twin) for row in rows]
        for name, simulated in expected.items():
            if name == TRIP:
                self._learn_trips(simulated)
                continue
            plain = seen.outcomes[name].mean[rows]
            measured, blur = np.transpose(
                [each.get(name, (value, 0.0)) for value, each in zip(plain, denoised, strict=True)]
            )
            self.broke_a_limit |= (name != COST) & (measured < -3 * blur)
            self._learn(name, simulated, measured, blur)

    def apply(self, points: Array, expected: Forecast) -> dict[str, Estimate]:
        """The estimates at points [tunings, free], from the twin's forecast there."""
        features = cube.features(self._seen.study.space, points)
        return {name: self._estimate(name, simulated, features) for name, simulated in expected.items()}

    def _learn(self, name: str, simulated: OutcomeForecast, measured: Array, blur: Array) -> None:
        seen, outcome = self._seen, self._seen.outcomes[name]
        # A run that was cut short can show a margin to be less than forecast, but not that it is more.
        telling = self._completed | (measured < np.minimum(simulated.typical, 0))
        known = telling & np.isfinite(measured) & (np.abs(simulated.typical) < DIVERGED / 1e10)
        if not known.any():
            return
        measured, forecast = measured[known], simulated.typical[known]
        repeats = (
            1.0 if seen.exact else 1 / np.maximum(outcome.count[self._rows][known], 1) + _FORECAST_VARIANCE
        )
        variances = (simulated.scatter**2 + blur**2)[known] * repeats
        errors = measured - forecast
        unexplained = np.median((errors - np.median(errors)) ** 2) / _MEDIAN_SQUARE
        unexplained = max(unexplained - _by_chance(variances, seen.exact), 0.0)
        at_stake = _at_stake(name, np.r_[outcome.mean[outcome.count > 0], measured[:1]])
        self.trust[name] = float(np.clip(1 - unexplained / (at_stake + 1e-300), 0, 1))
        self._usual[name] = float(np.median(measured))
        errors = measured - self._weighted(name, forecast)
        self._models[name] = ErrorModel(self._features[known], errors, variances, seen.exact, robust=True)

    def _learn_trips(self, simulated: OutcomeForecast) -> None:
        """A trial shows only on which side of its trip limits it stayed."""
        typical = np.clip(simulated.typical, -1, 1)
        tripped = [
            any(each.score and each.score.objective is None and not each.ended_early for each in trials)
            for trials in (self._seen.trials[row] for row in self._rows)
        ]
        errors = np.where(tripped, np.minimum(-_TRIPPED_BY - typical, 0), 0)
        errors += np.where(self._completed, np.maximum(-typical, 0), 0)
        if errors.any():
            self._models[TRIP] = ErrorModel(
                self._features, errors, 0 * errors, self._seen.exact, robust=False
            )

    def _weighted(self, name: str, forecast: Array) -> Array:
        trust = self.trust.get(name, 1.0)
        return trust * forecast + (1 - trust) * self._usual.get(name, 0.0)

    def _estimate(self, name: str, simulated: OutcomeForecast, features: Array) -> Estimate:
        error = error_sd = np.zeros(len(features))
        allowance = simulated.typical - simulated.value
        if model := self._models.get(name):
            error, error_sd = model.predict(features)
            if name != COST:
                # Where real runs scatter more than the twin's, a risk needs that much more margin.
                wider = max(np.sqrt(model.process.noise_variance) / _WIDER_BY_CHANCE - 1, 0.0)
                allowance = allowance + wider * np.maximum(allowance, 0)
        scored, learnt_sd = (
            self._weighted(name, simulated.typical) + error,
            np.hypot(error_sd, simulated.doubt),
        )
        # Where a few of the runs diverged, the allowance is lost in the rounding of the mean.
        mean = np.where(np.abs(simulated.typical) < DIVERGED / 1e10, scored - allowance, simulated.value)
        sd, scatter = np.hypot(learnt_sd, simulated.value_sd), np.hypot(error_sd, simulated.scatter)
        return Estimate(mean, sd, learnt_sd, scored, scatter, simulated.novelty)


def _at_stake(name: str, measured: Array) -> float:
    """The square of what an error is weighed against: how tunings differ, or the distance to the limit."""
    if name == COST:
        return float(measured.var() + (LEAST_COST_SPREAD * measured.min()) ** 2 / len(measured))
    return float(np.mean(measured**2))


def _by_chance(variances: Array, exact: bool) -> float:
    """The variance of errors that is no fault of the twin. Under noise, a few trials may be unlucky."""
    return float(np.median(variances) * (1 if exact else 1 + _LUCK / np.sqrt(len(variances))))


def log_feasible(estimates: dict[str, Estimate]) -> Array:
    """The log probability that a tuning keeps every limit: at its risk, where there is noise."""
    limits = (each.log_positive() for name, each in estimates.items() if name != COST)
    return sum(limits, np.zeros(len(estimates[COST].mean)))


def _queries(features: Array) -> Array:
    return np.hstack([features, np.zeros((len(features), 2))])


def _denoised_margins(seen: Observations, row: int, twin: Twin) -> dict[str, tuple[float, float]]:
    """By limit: a tuning's mean margin as the twin helps to estimate it, and the error of that in one run."""
    study = seen.study
    names = sorted({name for constraint in study.constraints.values() for name in constraint.formula.names})
    found: dict[str, list[list[float]]] = {}
    for trace in (trace for trial in seen.trials[row] for trace in trial.traces):
        if versions := twin.denoised(trace, names):
            likeliest, moved = (step_margins(study, trace.time_s, columns) for columns in versions)
            for name, margins in likeliest.items():
                found.setdefault(name, []).append([margins.min(), abs(moved[name].min() - margins.min())])
    return {name: tuple(np.mean(runs, axis=0)) for name, runs in found.items()}
