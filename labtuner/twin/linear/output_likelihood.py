"""The likelihood of one output of a plant: a path from each input, and a last one for the loads.

Experiments repeat one another, and often so does a step of their load. The last path's input is therefore a
step at the start of each experiment: its gain is the size of that load, and its dead time says when it comes.
Left to the filter alone, such a step would be taken for the late answer to some move of an input.

One experiment says little of a weak path's lags, and yet they decide its final gain. So there is a prior.
Above all it draws the slowest lags of an output's paths together, since paths mostly share their states.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labtuner.records import Array
from labtuner.twin.linear.bends import BENDS
from labtuner.twin.linear.fitting import structure_of
from labtuner.twin.linear.kalman import NoisyProcess, prediction_errors
from labtuner.twin.linear.likelihood import DEAD_TIME, GAIN, LEAD, LOAD, PATH, POLE, WHITE, Likelihood
from labtuner.twin.linear.segments import SUBSTEPS, Segment

START, JUMP = -4, -3
"""The columns between the paths' and LOAD: the logarithms of `start_variance` and `jump_weight`."""

LONGEST_DELAY = 0.3
"""As a share of the longest recording. Behind more dead time, too few moves would show their answer."""
# The sensor's noise counts as if seen in so many readings, or a few readings would be fitted exactly.
_KNOWN_NOISE = 4.0

# The prior's standard deviations. They and the prices were chosen by the errors of step responses on random
# plants, three distillation columns, an evaporator, a conical tank and the quadruple tank.
# In the logarithm of a slowest lag: a path's and the loads' about their mean, and that about the time scale.
_PATHS_APART, _LOAD_APART, _FROM_SCALE = 0.5, 1.0, 1.5
# A lead is about as long as the slowest lag. It and the further lags are about these shares of a recording.
_LEAD_SHARE, _LAG_SHARE = 1 / 4, 1 / 6
# Beyond this many standard deviations the tails are heavy, so that one path can be quite unlike the others.
_TAILS = 2.0
_BEND, _MOST_BEND = 0.5, 3.0
# A lag of this many recordings' lengths cannot be told from an integrator, so the prior takes them as alike.
_AS_INTEGRATOR = 5.0
# In twice the log-likelihood: for experiments that do not start at rest, and for a path that rings.
_PRICE_OF_UNREST, _PRICE_OF_RINGING = 8.0, 16.0
# A load step may come at any of some twenty times, 2 ln 20. So an input that steps then is likelier.
_PRICE_OF_MOMENT = 6.0
# Half of all dead times are below this share of a recording, in Cauchy's distribution. It decides only where
# the data cannot: which of two changes in the output answers a disturbance that steps once in each run.
# It counts once for each recording, since the small errors that would decide instead repeat in each.
_DELAY_SHARE = 0.05


def with_repeated_load(segments: Sequence[Segment]) -> list[Segment]:
    """With one more input, which steps from 0 to 1 at the start of each experiment."""
    return [
        replace(
            each,
            op=np.vstack([each.op, each.from_rest * np.minimum(np.arange(each.op.shape[1]) / SUBSTEPS, 1)]),
            op_variance=np.vstack([each.op_variance, np.zeros(each.op.shape[1])]),
        )
        for each in segments
    ]


@dataclass(frozen=True)
class OutputLikelihood(Likelihood):
    """Of segments `with_repeated_load`, whose inputs move by about 1.

    GAIN is linear here, so that a weak path can change its direction or vanish.
    """

    unseen_noise: float = 0.0
    """The share of PV's variance on the grid that is a floor under the noise, and not in the data."""
    runs_away: bool = False
    """Whether all paths have the loads' pole, which may then be negative."""

    variances = 4
    hopeless = 15.0
    longest_lead = 10.0
    # A path that is left out costs a controller more than a needless lag, and the prior keeps that in bounds.
    price = 4.0
    price_of_lead = 3.0

    @cached_property
    def length_s(self) -> float:
        return max(each.step_s * len(each.pv) for each in self.segments)

    @cached_property
    def _gain_scale(self) -> float:
        return max(float(np.ptp(each.pv)) for each in self.segments) / 2

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        bends = np.ones(BENDS * (self.inputs - 1))
        lowest, highest = (
            np.r_[np.tile(each[:PATH], self.inputs), most * bends, each[LOAD], each[LOAD] / 2, each[PATH:]]
            for each, most in zip(super().bounds, (-_MOST_BEND, _MOST_BEND), strict=True)
        )
        low, high = self.by_path(lowest[None])[0], self.by_path(highest[None])[0]
        low[: -1 if self.runs_away else None, POLE] = low[-1, LEAD] = 0
        high[:, DEAD_TIME] = self.length_s / self.time_scale_s
        high[:-1, DEAD_TIME] *= LONGEST_DELAY
        # An OP that is not held answers PV's noise at once, so a path with no delay could be its block's.
        low[:-1, DEAD_TIME] = (
            min(0.0 if each.held else each.step_s / 2 for each in self.segments) / self.time_scale_s
        )
        return lowest, highest

    def bends(self, points: NDArray[Any]) -> NDArray[Any]:
        """A view [models, inputs but the load, 3] of the columns that follow the paths'."""
        return points[:, PATH * self.inputs : START].reshape(len(points), -1, BENDS)

    def structure(self, points: Array) -> NDArray[np.bool_]:
        """As `points`: which parameters they have. An input's path whose gain is 0 has none."""
        free, columns = np.ones(points.shape, bool), self.by_path(points)
        paths, present = self.by_path(free), columns[..., GAIN, None] != 0
        paths[:] = structure_of(columns.reshape(-1, PATH)).reshape(columns.shape)
        paths[:, :-1] &= present[:, :-1]
        paths[:, :-1, POLE] &= not self.runs_away
        paths[:, -1, [GAIN, DEAD_TIME]] = present[:, -1]
        self.bends(free)[:] = (self.bends(points) != 0) & present[:, :-1]
        free[:, START] = any(each.from_rest for each in self.segments)
        free[:, JUMP] = any(each.jump_variance.any() for each in self.segments)
        return free

    def residuals(self, points: Array) -> Array:
        """[models, grid points + some]: the errors, then the noise that is taken as given, then the prior."""
        with np.errstate(all="ignore"):
            models = self.models(points)
            prior = self._prior(models)
            errors, deviation = prediction_errors(models, self.segments, spare=1 + prior.shape[1])
            deviation *= self._misscaled(errors)
            errors[:, -prior.shape[1] - 1] = np.sqrt(self.unseen_noise * self.count + _KNOWN_NOISE)
            errors[:, -prior.shape[1] :] = (
                prior * np.sqrt(np.einsum("mk,mk->m", errors, errors) / self.count)[:, None]
            )
            errors *= deviation[:, None]
        return errors

    def collapsed(self, points: Array) -> NDArray[np.bool_]:
        """A held input comes after the reading that it answers, and so cannot explain that one's noise."""
        is_held = all(each.held for each in self.segments) or self.unseen_noise > 0
        return np.zeros(len(points), bool) if is_held else super().collapsed(points)

    def models(self, points: Array) -> NoisyProcess:
        columns = self.by_path(points).copy()
        if self.runs_away:
            columns[..., POLE] = columns[:, -1:, POLE]
        paths = self.shapes(columns)
        return NoisyProcess(
            paths,
            self.gains(columns[..., GAIN]),
            paths[:, -1],
            np.exp(points[:, LOAD].copy()) / self.time_scale_s,
            np.exp(points[:, WHITE].copy()) * self.time_scale_s,
            np.exp(points[:, START].copy()),
            np.exp(points[:, JUMP].copy()),
            self.runs_away,
            self.bends(points),
        )

    def gains(self, column: Array) -> Array:
        return self._gain_scale * column

    def gain_column(self, gains: Array) -> Array:
        return gains / self._gain_scale

    def _prior(self, models: NoisyProcess) -> Array:
        """[models, some]: their sum of squares is minus twice the logarithm of the prior."""
        paths, present = models.paths, models.op_gain != 0
        present[:, -1] = True
        pair_s = np.maximum(paths.lag_s, np.sqrt(paths.lag_s * paths.second_lag_s))
        rates = 1 / (1 / np.abs(paths.pole) + pair_s) + 1 / (_AS_INTEGRATOR * self.length_s)
        logs, weights = np.log(rates * self.time_scale_s), present / _PATHS_APART
        weights[:, -1] = 1 / _LOAD_APART
        mean = np.sum(logs * weights**2, axis=1, keepdims=True) / np.sum(weights**2, axis=1, keepdims=True)
        leads = paths.lead_s * (rates + 1 / (_LEAD_SHARE * self.length_s))
        times = np.hstack(
            [(logs - mean) * weights, leads * present, pair_s * present / (_LAG_SHARE * self.length_s)]
        )
        # The second lag exceeds half the first where the damping is below 0.7.
        ringing = np.maximum(paths.second_lag_s / (paths.lag_s + 1e-300) - 0.5, 0) * present
        delays = (paths.dead_time_s * present)[:, :-1] / (_DELAY_SHARE * self.length_s)
        return np.column_stack(
            [
                _TAILS * np.arcsinh(times / _TAILS),
                mean / _FROM_SCALE,
                (models.bends * present[:, :-1, None]).reshape(len(mean), -1) / _BEND,
                np.sqrt(2 * len(self.segments) * np.log1p(delays**2)),
                np.sqrt(_PRICE_OF_MOMENT) * (models.op_gain[:, -1] != 0),
                np.sqrt(_PRICE_OF_RINGING) * ringing / (1 + ringing),
                np.sqrt(_PRICE_OF_UNREST / (1 + 1 / np.asarray(models.start_variance))),
            ]
        )
