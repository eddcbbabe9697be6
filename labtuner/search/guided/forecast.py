"""What a twin's runs say of each tuning: its cost, and the margin that it leaves to each limit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtri

from labtuner.records import Array, Tuning
from labtuner.scoring.scores import objective_values, step_margins
from labtuner.search.guided.novelty import KnownGround
from labtuner.search.repeatability import COST
from labtuner.study import Study
from labtuner.twin.protocol import SimulatedRuns, Twin

TRIP = "trip"
"""The least distance to a trip limit, as a share of that signal's range."""

SAFE_SDS = 2.0
"""A margin of so many standard deviations is passed in about one trial in forty."""

# A risk is estimated from a limited number of runs on an imperfect twin, so only part of it is spent.
_RISK_SPENT = 0.6
_TRIP_RISK = 0.01
# With fewer runs than this, a step's variance is averaged with its neighbours'.
_RUNS_FOR_A_VARIANCE = 16
# A quantile is also read from the runs themselves if this many of them are expected beyond it.
_RUNS_FOR_A_QUANTILE = 4
_MOST_VALUES = 2_000_000

DIVERGED = 1e30
"""Stands for the cost, or the violation, of a run that is not finite."""


@dataclass(frozen=True)
class OutcomeForecast:
    """One outcome of some tunings; each array is [tunings]."""

    typical: Array
    """The mean over runs of what a trial would be scored."""
    scatter: Array
    """The standard deviation between runs."""
    value: Array
    """What the tuning is judged by. For a margin under noise, the one that is kept at the stated risk."""
    value_sd: Array
    """The standard deviation of `value`."""
    doubt: Array
    """A further standard deviation, for going where nothing has been measured."""
    novelty: Array
    """Of the whole run. See `KnownGround.novelty`."""


Forecast = dict[str, OutcomeForecast]
"""For the cost, each limit, and `TRIP`."""


@dataclass(frozen=True)
class Forecaster:
    twin: Twin
    exact: bool
    """Whether the plant has no noise. Runs then differ only by the twin's uncertainty."""
    ground: KnownGround
    doubt_rates: Mapping[str, float]
    """By outcome: its doubt for a unit of novelty."""

    def forecast(self, tunings: list[Tuning], runs: int, seed: int, apart: bool = False) -> Forecast:
        """All tunings meet the same members and noise, unless they are run `apart`."""
        size = max(_MOST_VALUES // (runs * len(self.twin.time_s)), 1)
        parts = []
        for at in range(0, len(tunings), size):
            some, random = tunings[at : at + size], np.random.default_rng(seed + at * apart)
            parts.append(self._summary(self.twin.run(some, runs, random, apart), (len(some), runs)))
        return {
            name: OutcomeForecast(*np.hstack([list(vars(part[name]).values()) for part in parts]))
            for name in parts[0]
        }

    def _summary(self, simulated: SimulatedRuns, shape: tuple[int, int]) -> Forecast:
        study, time_s, exact = self.twin.study, self.twin.time_s, self.exact
        novelty = self.ground.novelty(simulated.true)

        def costs(columns: dict[str, Array]) -> Array:
            values = study.objective.sign * objective_values(study, time_s, columns)
            return np.nan_to_num(np.broadcast_to(values, shape), True, DIVERGED, DIVERGED, DIVERGED)

        # A loop that chases its sensor's noise can score well on the readings, so true values judge it.
        true = costs(simulated.true)
        scored = true if exact else costs(simulated.measured)
        forecasts = {
            COST: OutcomeForecast(
                scored.mean(axis=1),
                scored.std(axis=1),
                true.mean(axis=1),
                true.std(axis=1) / (1 if exact else np.sqrt(shape[1])),
                self.doubt_rates[COST] * novelty[:, -1],
                novelty[:, -1],
            )
        }
        for name, margins in step_margins(study, time_s, simulated.true).items():
            limit = study.constraints[name.rpartition(".")[0]]
            margins = np.broadcast_to(margins, (*shape, margins.shape[-1]))
            forecasts[name] = self._of_margins(name, margins, novelty, limit.risk, limit.scope == "each_step")
        if (to_trip := trip_margins(study, simulated.measured)) is not None:
            forecasts[TRIP] = self._of_margins(TRIP, to_trip, novelty, _TRIP_RISK, each_step=False)
        return forecasts

    def _of_margins(
        self, name: str, margins: Array, novelty: Array, risk: float, each_step: bool
    ) -> OutcomeForecast:
        """From margins [tunings, runs, steps] and novelty [tunings, samples]."""
        margins = np.nan_to_num(margins, nan=-DIVERGED, posinf=DIVERGED, neginf=-DIVERGED)
        least = margins.min(axis=-1)
        typical, scatter = least.mean(axis=1), least.std(axis=1)
        value, value_sd = typical, scatter
        if not self.exact:
            least_sd = _scatter_of_least(margins) if margins.shape[1] == 2 else 0.0
            value, value_sd = _kept_at_risk(margins if each_step else least[..., None], risk, least_sd)
        # Doubt builds up along a run, and matters only at the steps that it could take beyond the limit.
        course, doubts = margins.mean(axis=1), self.doubt_rates[name] * novelty[:, -margins.shape[-1] :]
        doubt = (course.min(axis=1) - (course - SAFE_SDS * doubts).min(axis=1)) / SAFE_SDS
        return OutcomeForecast(typical, scatter, value, value_sd, doubt, novelty[:, -1])


def trip_margins(study: Study, columns: Mapping[str, Array]) -> Array | None:
    """`TRIP` [..., steps] of columns [..., samples], or None if no measured signal has trip limits."""
    margins = [
        np.minimum(values - signal.trip[0], signal.trip[1] - values) / np.ptp(signal.range)
        for name, values in columns.items()
        if (signal := study.signals.get(name)) and signal.trip and name in study.outputs
    ]
    return np.min(margins, axis=0)[..., 1:] if margins else None


def _scatter_of_least(margins: Array) -> Array:
    """[tunings, 1]: a standard deviation of the least margin, from the steps that might be the tightest.

    The least margins of one pair of runs may agree by chance, but not all their steps. The least of some tens
    of normal values scatters about half as much as each of them.
    """
    course, sds = margins.mean(axis=1), margins.std(axis=1)
    tight = course - SAFE_SDS * sds <= course.min(axis=1, keepdims=True)
    return np.asarray(0.5 * np.sqrt(np.mean(sds**2, axis=1, where=tight, keepdims=True)))


def _kept_at_risk(margins: Array, risk: float, least_sd: Array | float) -> tuple[Array, Array]:
    """The margin [tunings] that all but `risk` of the runs keep at each step, and its standard deviation."""
    runs, centre = margins.shape[1], np.median(margins, axis=1)
    # Only the side towards the limit counts: a controller that sometimes backs far off is no risk.
    variance = 2 * np.mean(np.minimum(margins - centre[:, None], 0) ** 2, axis=1)
    if runs < _RUNS_FOR_A_VARIANCE:
        variance = np.maximum(uniform_filter1d(variance, 5, axis=-1, mode="nearest"), 0)
    variance = np.maximum(variance, least_sd**2)
    kept = centre + ndtri(_RISK_SPENT * risk) * np.sqrt(variance)
    if runs * risk >= _RUNS_FOR_A_QUANTILE:
        kept = np.minimum(kept, np.quantile(margins, _RISK_SPENT * risk, axis=1))
    tightest = kept.argmin(axis=1)[:, None]
    sd = np.sqrt(np.take_along_axis(variance, tightest, axis=1)[:, 0])
    # A quantile in the tail is about half as uncertain again as a mean.
    return kept.min(axis=1), 1.5 * sd / np.sqrt(runs)
