"""The tunings of several loops that best meet their aims, among those that keep the joint peak.

Sequential quadratic programming goes from several starts on the likeliest model, since it may pay to make
one loop tight at another's cost. The best of these is then held to the whole ensemble.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.optimize import minimize

from labtuner.loops.design.joint_limits import Gains, JointLoops
from labtuner.loops.design.robust import (
    CONFIDENCE,
    LONGEST_DERIVATIVE,
    PENALTY,
    WORST_MEMBER,
    WORTH_A_TERM,
    Design,
    nine_in_ten,
)
from labtuner.records import Array

# A loop's coordinates are the logarithms of its gain and Ti, and then Td and Tf as multiples of these shares
# of Ti. A change of 1 in any of them matters about as much.
_TIME_UNITS = np.array([0.25, 0.1])
_LONGEST_FILTER = 1.0
# One run of the optimiser stays this near its start, so that the responses' lengths still suit.
_TRUST = 1.2
_RUNS, _ITERATIONS, _SETTLED, _DIFFERENCE = 5, 25, 1e-3, 1e-3
# As in Luyben's BLT, a start divides the gains and multiplies the integral times by one factor.
_DETUNINGS = np.geomspace(1, 200, 24)
# A peak under this share of its limit is not worked out exactly.
_FAR_FROM_LIMIT = 0.8
# A run heeds so many models, those nearest to the limit at its start. The next run chooses anew.
_WATCHED = 12
_UNSTABLE = 1e3


@dataclass(frozen=True)
class JointDesign:
    points: Sequence[JointLoops]
    """At each operating point. The first one's designs say what may be written."""
    peak_margin: float = 1.0
    noise_margin: float = 1.0
    """The shares of the limits that a design aims at."""
    strictness: float = 1.0
    """The share of the peak's distance from 1, and of the noise allowed, that a design may use."""
    reach: Array | None = None
    """[loops, 2]: the highest kp and ki that may be tried."""

    @property
    def designs(self) -> Sequence[Design]:
        return self.points[0].designs

    def gains(self, settings: Array) -> Gains:
        """For settings [..., loops, 4]: gain, Ti, Td and Tf."""
        return [
            design.gains(settings[..., loop, : 3 + design.block.has_filter])
            for loop, design in enumerate(self.designs)
        ]

    def excess(self, gains: Gains) -> tuple[Array, Array]:
        """[tunings] each: the joint peak over its limit on the likeliest model, and as on nine in ten."""
        shares = np.array([(each.peaks(gains) / each.limits).max(axis=-1) for each in self.points])
        likely = np.maximum(nine_in_ten(shares), shares.max(axis=-1) / WORST_MEMBER)
        return shares[..., 0].max(axis=0), likely.max(axis=0)

    def cost(self, gains: Gains) -> float:
        """The mean of the logarithms of what the loops' aims make small, for one stable tuning."""
        return float(
            np.mean([each.aims(gains, each.durations_s(gains)).cost for each in self.points if each.in_aim])
        )

    @cached_property
    def if_certain(self) -> Array | None:
        """The best settings [loops, 4], were the likeliest model the true one. None if none is stable."""
        found = [self._improved(start, robust=False, runs=1) for start in self._starts()]
        merit, best = min(found, key=lambda each: each[0], default=(np.inf, None))
        if best is None or merit >= _UNSTABLE:
            return None
        return self.settings_at(self._improved(best, robust=False)[1])

    @cached_property
    def best(self) -> Array | None:
        """The best settings [loops, 4] that keep the limits, or else the nearest. None if none is stable."""
        if self.if_certain is None:
            return None
        # Less gain only slows such a drift down, until a loop is as good as switched off.
        if any(each.drifts_away(self.gains(self.if_certain)).any() for each in self.points):
            return None
        tried = _detuned(_coordinates(self.if_certain), np.ones(len(self.designs), bool))
        excess = self.excess(self.gains(self.settings_at(tried)))[1]
        if not np.isfinite(excess).any():
            return None
        # The first that is nearly robust, since the optimiser's model of a peak holds only near the limit.
        start = tried[np.argmax(excess <= max(1.3, 1.05 * excess.min()))]
        return self._written(self._without_needless_terms(self._improved(start, robust=True)[1]))

    def settings_at(self, coordinates: Array, in_steps: bool = False) -> Array:
        """Settings that may be written. Without `in_steps` they may lie between the steps of a PLC."""
        times = coordinates[..., 2:] * _TIME_UNITS * np.exp(coordinates[..., 1:2])
        settings = np.concatenate([np.exp(coordinates[..., :2]), times], axis=-1)
        rows = settings.reshape(-1, *settings.shape[-2:])
        for loop, design in enumerate(self.designs):
            own = rows[:, loop, : 3 + design.block.has_filter]
            if in_steps or not design.in_steps:
                own[:] = design.allowed(own)
            else:
                own[:] = np.clip(own, *self._ends[loop])
        return np.asarray(rows.reshape(settings.shape))

    @cached_property
    def _ends(self) -> list[Array]:
        """[2, 3 or 4] for each loop: the least and the most of each setting."""
        extremes = np.repeat([[1e-9], [1e9]], 4, axis=1)
        return [each.allowed(extremes[:, : 3 + each.block.has_filter]) for each in self.designs]

    def _starts(self) -> list[Array]:
        """From each loop's best by itself: all detuned alike, and each in turn left tight."""
        alone = np.zeros((len(self.designs), 4))
        for loop in range(len(alone)):
            found = [each.best_alone(loop) for each in self.points]
            if any(each is None for each in found):
                return []
            gentlest = min((each for each in found if each is not None), key=lambda each: each[0] / each[1])
            alone[loop, : len(gentlest)] = gentlest
        starts: list[Array] = []
        for detuned in (np.ones(len(alone), bool), *~np.eye(len(alone), dtype=bool)):
            tried = _detuned(_coordinates(alone), detuned)
            gains = self.gains(self.settings_at(tried))
            shares = [(each.peaks(gains, slice(1))[:, 0] / each.limits).max(axis=-1) for each in self.points]
            excess = np.max(shares, axis=0)
            start = tried[np.argmax(excess <= max(1.15, 1.05 * excess.min()))]
            if np.isfinite(excess.min()) and not any(np.array_equal(start, each) for each in starts):
                starts.append(start)
        return starts

    def _improved(self, start: Array, robust: bool, runs: int = _RUNS) -> tuple[float, Array]:
        """The penalised cost and the coordinates [loops, 4] that the optimiser comes to."""
        merit = np.inf
        for _ in range(runs):
            start = _coordinates(self.settings_at(start))
            before, merit, start = _Run(self, start, robust).result()
            if not before - merit > WORTH_A_TERM / 2:
                break
        return merit, start

    def _without_needless_terms(self, coordinates: Array) -> Array:
        """A derivative or a filter that is a thousandth of Ti, or less, is switched off."""
        coordinates[:, 2:] *= coordinates[:, 2:] * _TIME_UNITS > 1e-3
        return coordinates

    def _written(self, coordinates: Array) -> Array:
        """The first that keeps the limits once it is rounded to what the PLC holds, as all gains fall."""
        if not any(each.in_steps for each in self.designs):
            return self.settings_at(coordinates)
        tried = coordinates - np.linspace(0, 0.7, 36)[:, None, None] * [1, -0.5, 0, 0]
        settings = self.settings_at(tried, in_steps=True)
        gains = self.gains(settings)
        noisy = np.max([(each.output_noise(gains) / each.most_noise).max(axis=-1) for each in self.points], 0)
        excess = np.max([*self.excess(gains), noisy], axis=0)
        return np.asarray(settings[np.argmax(excess <= max(1, excess.min()))])


class _Run:
    """One run of the optimiser. A last variable says how far the limits are passed, at a price."""

    def __init__(self, design: JointDesign, start: Array, robust: bool) -> None:
        self._design, self._start = design, start
        gains = design.gains(design.settings_at(start))
        self._durations_s = [each.durations_s(gains) for each in design.points]
        self._models, self._weights, self._spares = [], [], []
        for point, durations_s in zip(design.points, self._durations_s, strict=True):
            shares = (point.peaks(gains, slice(None if robust else 1))[0] / point.limits).max(axis=-1)
            weights = np.ones(len(shares))
            weights[np.argsort(shares)[int(np.ceil(CONFIDENCE * len(shares))) :]] = 1 / WORST_MEMBER
            weights[0] = 1
            self._models.append(watched := np.union1d(0, np.argsort(-shares * weights)[:_WATCHED]))
            self._weights.append(weights[watched, None, None])
            spare = np.array([each.limits.spare for each in point.designs])
            if robust:
                spare += point.aims(gains, durations_s).margin[0] - point.likely_margins(gains)
            self._spares.append(spare)

        terms = [[True, True, _may_differentiate(each), each.block.has_filter] for each in design.designs]
        self._free = np.flatnonzero(terms)
        longest = np.array([LONGEST_DERIVATIVE, _LONGEST_FILTER]) / _TIME_UNITS
        low = np.maximum(start - _TRUST, [-np.inf, -np.inf, 0, 0])
        high = np.maximum(np.minimum(start + _TRUST, np.r_[np.inf, np.inf, longest]), start)
        self._bounds = [*zip(low.flat[self._free], high.flat[self._free], strict=True), (0, None)]
        self._best = (np.inf, start)

    def result(self) -> tuple[float, float, Array]:
        """The penalised cost at the start, the least that was met, and its coordinates."""
        first = self._start.flat[self._free]

        @lru_cache(1)
        def values(*at: float) -> Array:
            return np.asarray(self._values(np.array([at]))[0])

        @lru_cache(1)
        def slopes(*at: float) -> Array:
            moved = self._values(at + _DIFFERENCE * np.eye(len(at)))
            return np.asarray(((moved - values(*at)) / _DIFFERENCE * (moved[:, :1] < _UNSTABLE)).T)

        passed = max(-values(*first)[1:].min(), 0.0)
        before = self._best[0]
        minimize(
            lambda x: values(*x[:-1])[0] + PENALTY * x[-1],
            np.r_[first, passed],
            jac=lambda x: np.r_[slopes(*x[:-1])[0], PENALTY],
            method="SLSQP",
            bounds=self._bounds,
            constraints={
                "type": "ineq",
                "fun": lambda x: values(*x[:-1])[1:] + x[-1],
                "jac": lambda x: np.pad(slopes(*x[:-1])[1:], [(0, 0), (0, 1)], constant_values=1),
            },
            options={"maxiter": _ITERATIONS, "ftol": _SETTLED},
        )
        return before, *self._best

    @np.errstate(all="ignore")
    def _values(self, rows: Array) -> Array:
        """[rows, 1 + limits]: the cost, and then the margin to each limit, as about a share of it."""
        design = self._design
        coordinates = np.repeat(self._start[None], len(rows), axis=0)
        coordinates.reshape(len(rows), -1)[:, self._free] = rows
        gains = design.gains(design.settings_at(coordinates))
        costs, margins, unstable = [], [], np.zeros(len(rows), bool)
        for at, point in enumerate(design.points):
            limits = 1 + design.strictness * (design.peak_margin * point.limits - 1)
            peaks = point.band_peaks(gains, self._models[at], _FAR_FROM_LIMIT * limits.min())
            peaks = (peaks * self._weights[at]).max(axis=1)
            unstable |= np.isinf(peaks).any(axis=(1, 2))
            # Unlike the peak itself, its inverse is a distance, and so nearly linear in the gains.
            margins.append((limits[:, None] / np.maximum(peaks, 0.5) - 1).reshape(len(rows), -1))
            quiet = np.log(
                design.strictness
                * design.noise_margin
                * point.most_noise
                / (point.output_noise(gains) + 1e-300)
            )
            margins.append(np.minimum(quiet, 3))
            if point.in_aim:
                judged = point.aims(gains, self._durations_s[at])
                margins.append(judged.margin - self._spares[at])
                costs.append(judged.cost.mean(axis=1))
        if design.reach is not None:
            margins += [
                np.minimum(np.log(most / np.column_stack([own.kp, own.ki])), 3)
                for own, most in zip(gains, design.reach, strict=True)
            ]
        values = np.column_stack([np.mean(costs, axis=0), *margins])
        values[unstable | ~np.isfinite(values).all(axis=1)] = np.r_[_UNSTABLE, -np.ones(values.shape[1] - 1)]
        merits = values[:, 0] + PENALTY * np.maximum(-values[:, 1:].min(axis=1), 0)
        if merits.min() < self._best[0]:
            self._best = (float(merits.min()), coordinates[np.argmin(merits)])
        return values


def _may_differentiate(design: Design) -> bool:
    """A derivative passes noise on to OP, so a gentle loop gets none."""
    return design.block.has_derivative and design.block.section.aim != "smooth"


def _coordinates(settings: Array) -> Array:
    # A Ti of 0 is no integral, as only a fixed setting gives.
    ti_s = np.where(settings[:, 1:2] > 0, settings[:, 1:2], 1.0)
    return np.hstack([np.log(settings[:, :1] + 1e-300), np.log(ti_s), settings[:, 2:] / ti_s / _TIME_UNITS])


def _detuned(coordinates: Array, loops: Array) -> Array:
    """[detunings, loops, 4], with these loops ever gentler. Td and Tf stay."""
    factors = np.where(loops, _DETUNINGS[:, None], 1.0)[..., None]
    return np.concatenate([coordinates[:, :2] + np.log(factors) * [-1, 1], coordinates[:, 2:] / factors], -1)
