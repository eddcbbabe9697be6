"""The one meaning of risk: how often a run passes a limit, and how sure a model is of that.

A margin is the distance to one limit, negative beyond it. In the scope `joint` it is the least of a whole
run. In the scope `each_step` it is that at the step which is likeliest to pass the limit.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtr, ndtri

from labtuner.records import Array
from labtuner.scoring.scores import step_margins
from labtuner.study import Study

TRIP = "trip"
"""The margin to a trip. It counts as one more limit, whose allowed risk is the least of the study's."""

DIVERGED = 1e30
"""Stands for the cost, or the violation, of a run that is not finite."""

OUTLIER_SDS = 3.0
"""A normal variable lies further out than this about once in 400."""

# So many runs give a standard deviation to about a quarter. With fewer, neighbouring steps are pooled.
_RUNS_FOR_A_SCATTER = 16


@dataclass(frozen=True)
class Margin:
    """What a model believes of one limit. Each array is [tunings]."""

    mean: Array
    """Over all the runs that a tuning might have."""
    doubt: Array
    """The standard deviation of `mean`, which more trials would reduce."""
    scatter: Array
    """The standard deviation from run to run, which they would not."""
    risk: float
    """The share of runs that may pass the limit."""
    runs: float = np.inf
    """How many runs `scatter` rests on."""

    def chance(self) -> Array:
        """That one more run keeps the limit."""
        return _above_zero(self.mean, np.hypot(self.doubt, self.scatter))

    def confidence(self) -> Array:
        """That the true share of runs beyond the limit is within `risk`."""
        return _above_zero(self.mean - self._for_risk, self._doubt_of_risk(self.doubt))

    def spare(self, beta: float) -> Array:
        """What is left of `mean` beyond the margin with which one trial gives a confidence of 1 - `beta`."""
        after_trial = self.doubt * self.scatter / (np.hypot(self.doubt, self.scatter) + 1e-300)
        return np.asarray(self.mean - self._for_risk + ndtri(beta) * self._doubt_of_risk(after_trial))

    @property
    def _for_risk(self) -> Array:
        return np.asarray(-ndtri(min(self.risk, 0.5)) * self.scatter)

    def _doubt_of_risk(self, doubt: Array) -> Array:
        # A standard deviation from n runs has a relative error of 1 / sqrt(2 n).
        return np.asarray(np.hypot(doubt, self._for_risk / np.sqrt(2 * self.runs)))


def allowed_risk(study: Study, limit: str) -> float:
    """Of a limit such as `temperature.high`, or of `TRIP`."""
    if limit == TRIP:
        return min((each.risk for each in study.constraints.values()), default=study.search.beta)
    return study.constraints[limit.rpartition(".")[0]].risk


def assess(study: Study, margins: Mapping[str, Array]) -> dict[str, Margin]:
    """By limit, from its margins [tunings, runs, steps] in some runs. Each is taken in its own scope."""
    found = {}
    for limit, values in margins.items():
        risk, runs = allowed_risk(study, limit), values.shape[1]
        if limit == TRIP or study.constraints[limit.rpartition(".")[0]].scope == "joint":
            values = values.min(axis=-1, keepdims=True)
        centre, scatter = centre_and_scatter(values)
        worst = np.argmin(centre + ndtri(min(risk, 0.5)) * scatter, axis=1)[:, None]
        mean, scatter = (np.take_along_axis(each, worst, axis=1)[:, 0] for each in (centre, scatter))
        found[limit] = Margin(mean, np.zeros_like(mean), scatter, risk, runs)
    return found


def centre_and_scatter(margins: Array) -> tuple[Array, Array]:
    """The normal distribution [..., steps] that stands for margins [..., runs, steps].

    Only the side towards the limit counts: a controller that sometimes backs far off is no risk. A few runs
    that went far astray count by their number, and not by how far they went.
    """
    centre = np.median(margins, axis=-2)
    below = np.maximum(centre[..., None, :] - margins, 0)
    below = np.minimum(below, OUTLIER_SDS * np.quantile(below, 0.75, axis=-2, keepdims=True) / ndtri(0.75))
    pooled = max(_RUNS_FOR_A_SCATTER // margins.shape[-2], 1) | 1
    variance = uniform_filter1d(2 * np.mean(below**2, axis=-2), pooled, axis=-1, mode="nearest")
    # The scatter at which as many runs would pass the limit as did. Half or more say nothing of it.
    beyond = np.mean(margins < 0, axis=-2)
    as_counted = np.maximum(centre, 0) / -ndtri(np.where(beyond < 0.5, beyond, 0.0))
    return centre, np.maximum(np.sqrt(np.maximum(variance, 0)), as_counted)


def margins_of(
    study: Study, time_s: Array, true: Mapping[str, Array], measured: Mapping[str, Array]
) -> dict[str, Array]:
    """By limit: finite margins [..., steps] of columns [..., samples]. Trips go by what is `measured`.

    `TRIP` is a share of its signal's range, and is there only if a measured signal has trip limits.
    """
    margins, batch = step_margins(study, time_s, true), next(iter(true.values())).shape[:-1]
    to_trips = [
        np.minimum(measured[name] - signal.trip[0], signal.trip[1] - measured[name]) / np.ptp(signal.range)
        for name in study.outputs
        if (signal := study.signals[name]).trip and name in measured
    ]
    if to_trips:
        margins[TRIP] = np.min(to_trips, axis=0)[..., 1:]
    return {
        name: np.nan_to_num(np.broadcast_to(each, (*batch, each.shape[-1])), nan=-DIVERGED).clip(
            -DIVERGED, DIVERGED
        )
        for name, each in margins.items()
    }


def _above_zero(mean: Array, sd: Array) -> Array:
    """A value that is known to be exactly at its limit keeps it."""
    return np.where(sd > 0, ndtr(mean / np.where(sd > 0, sd, 1.0)), mean >= 0)
