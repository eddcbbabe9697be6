"""The PID with the least error after a load step, among those that are robust on nearly every model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from labtuner.loops.blocks.blocks import Block, PidGains
from labtuner.loops.design.margins import FrequencyResponse, StepResponses
from labtuner.loops.design.process import Process
from labtuner.records import Array

CONFIDENCE = 0.9
"""The share of the ensemble on which a tuning must keep its peak."""

# The numbers below are judgements.
# The rest of the ensemble may pass the limit, but only by this factor, so that no model is near instability.
_WORST_MEMBER = 1.5
# The search keeps the best few of each generation, and draws the next from their spread.
_GENERATIONS = 15
_POPULATION = 48
_KEPT = 10
# What passing a limit by 1% costs, in percent of the error. It is well above what passing it could gain.
_PENALTY = 20.0
# The search is over logarithms, in which this stands for a Td of 0.
_OFF = 1e-100
# Td over Ti. The best tunings of the test batch stay about within this; far beyond it, a filtered derivative
# is only a second proportional term.
_LONGEST_DERIVATIVE = 0.55
# A derivative that gains less than this share is switched off.
_WORTH_A_DERIVATIVE = 0.01


@dataclass(frozen=True)
class Limits:
    peak: float
    noise_gain: float = np.inf
    """The most that OP's standard deviation may be, over the sensor's."""
    noise_held_s: float = 0.0
    """How long each of the sensor's readings lasts, where that is longer than the block's period."""


@dataclass(frozen=True)
class Design:
    """The choice of a block's tuning, on an ensemble with positive gains and the likeliest model first."""

    process: Process
    block: Block
    period_s: float
    """How often the block runs. The models' dead time leaves out the hold that this adds."""
    limits: Limits
    direction: float = 1.0
    """-1 if more OP lowers PV."""
    allowed: Callable[[Array], Array] = field(default=lambda settings: settings)
    """Moves settings [tunings, 3] to the nearest that may be written. Settings are gain, Ti and Td."""
    aim: Callable[[PidGains], Array] | None = None
    """A cost [tunings] to use in place of the load error's logarithm. Differences of 0.05 should matter."""
    in_steps: bool = False
    """Whether `allowed` leaves gaps. One step may then gain more than passing a limit by a hair costs."""

    @cached_property
    def response(self) -> FrequencyResponse:
        return FrequencyResponse(self.process, self.period_s)

    def gains(self, settings: Array) -> PidGains:
        """For settings [..., 3]."""
        return self.scanned(self.block.from_times(*np.moveaxis(settings, -1, 0)))

    def scanned(self, gains: PidGains) -> PidGains:
        """As the block runs them, once in each period."""
        return PidGains(**(vars(gains) | {"period_s": self.period_s}))

    def likely_peak(self, gains: PidGains) -> Array:
        """[*tunings]: the peak that nine in ten models stay under, or more if any model is far worse."""
        peaks = np.sort(self.response.peaks(gains), axis=-1)
        typical = peaks[..., int(np.ceil(CONFIDENCE * len(self.process))) - 1]
        return np.asarray(np.maximum(typical, peaks[..., -1] / _WORST_MEMBER))

    def noise_gain(self, gains: PidGains) -> Array:
        return self.response.noise_gain(gains, max(self.limits.noise_held_s, self.period_s))

    def load_error(self, gains: PidGains) -> Array:
        """[*tunings], on the likeliest model, for tunings that are stable on it."""
        loop = np.abs(self.response.loop(gains, slice(1))).reshape(-1, len(self.response.omega))
        # The responses must be followed for several cycles at the crossover frequency.
        crossover = self.response.omega[np.maximum((loop > 1).sum(axis=1) - 1, 0)]
        duration_s = max(25 / float(np.median(crossover)), 10 * float(self.process.dead_time_s[0]))
        return StepResponses(self.process, gains, duration_s, 128).load_error()

    def cost(self, gains: PidGains) -> Array:
        """[*tunings]: what the design makes small."""
        with np.errstate(all="ignore"):
            return np.log(self.load_error(gains)) if self.aim is None else self.aim(gains)

    def best(self, start: Array | None = None) -> Array | None:
        """The best settings [3] that keep the limits, or else the nearest to them. None if none is stable.

        With `start`, only settings near those are searched.
        """
        if start is not None:
            first = np.log(np.maximum(start, _OFF))[None]
            return self._search(first, derivative=start[2] > 0)[0]
        plain, plain_cost = self._search(self._first_points(derivative=False), derivative=False)
        if not self.block.has_derivative:
            return plain
        full, full_cost = self._search(self._first_points(derivative=True), derivative=True)
        return full if full_cost < plain_cost - _WORTH_A_DERIVATIVE else plain

    def _search(self, points: Array, derivative: bool) -> tuple[Array | None, float]:
        """The best settings and their penalised cost, from logarithms of settings [points, 3]."""
        random, spread = np.random.default_rng(0), np.diag([0.3, 0.3, 0.4 * derivative]) ** 2
        points = self._quiet(points)
        costs = self._penalised(points)
        for _ in range(_GENERATIONS if derivative else _GENERATIONS * 2 // 3):
            drawn = self._quiet(
                random.multivariate_normal(points[np.argmin(costs)], spread, _POPULATION, method="eigh")
            )
            to_beat = np.sort(costs)[:_KEPT][-1] if len(costs) >= _KEPT else np.inf
            points, costs = np.vstack([points, drawn]), np.r_[costs, self._penalised(drawn, to_beat)]
            kept = np.argsort(costs)[:_KEPT]
            points, costs = points[kept], costs[kept]
            away = (points - points[0]) * [1, 1, derivative]
            spread = 0.25 * spread + 1.2 * away.T @ away / _KEPT
        return (self._settings(points[:1])[0] if np.isfinite(costs[0]) else None), float(costs[0])

    def _quiet(self, points: Array) -> Array:
        """With each gain lowered to about the limit on noise, so that the search can slide along it."""
        # A point beyond a bound is moved onto it, or the search could stray where nothing changes.
        points = np.log(np.maximum(self._settings(points), _OFF))
        excess = np.nan_to_num(
            self.noise_gain(self.gains(self._settings(points))) / self.limits.noise_gain, nan=1
        )
        return np.asarray(points - np.log(np.clip(excess, 1, 1e6))[:, None] * [1, 0, 0])

    def _settings(self, points: Array) -> Array:
        settings = np.exp(points)
        settings[:, 2] *= settings[:, 2] > 2 * _OFF
        # A process that rings is best met by zeros that are as lightly damped as its poles.
        ringing = self.process.second_lag_s[0] / max(self.process.lag_s[0], _OFF)
        settings[:, 2] = np.minimum(settings[:, 2], max(_LONGEST_DERIVATIVE, 2 * ringing) * settings[:, 1])
        return self.allowed(settings)

    def _penalised(self, points: Array, to_beat: float = np.inf) -> Array:
        """[points]: the cost, plus a penalty for passing a limit.

        Infinite if it cannot be under `to_beat`.
        """
        settings, costs = self._settings(points), np.full(len(points), np.inf)
        peak = self.response.peaks(self.gains(settings), slice(1))[:, 0]
        stable = np.flatnonzero(np.isfinite(peak))
        if not len(stable):
            return costs
        gains = self.gains(settings[stable])
        noisy = np.log(np.maximum(self.noise_gain(gains) / self.limits.noise_gain, 1))
        base = np.nan_to_num(self.cost(gains), nan=np.inf) + _PENALTY * noisy
        # The whole ensemble is costly, so it judges only the points that do well on the likeliest model.
        hopeful = base + self._fragility(peak[stable]) < to_beat
        if hopeful.any():
            likely = np.maximum(
                self.likely_peak(self.gains(settings[stable[hopeful]])), peak[stable[hopeful]]
            )
            passes = self.in_steps & ((likely > self.limits.peak) | (noisy[hopeful] > 0))
            costs[stable[hopeful]] = base[hopeful] + self._fragility(likely) + _PENALTY * passes
        return costs

    def _fragility(self, peak: Array) -> Array:
        return np.asarray(_PENALTY * np.log(np.maximum(peak / self.limits.peak, 1)))

    def _first_points(self, derivative: bool) -> Array:
        """Logarithms of settings [points, 3]: the best few of a grid that spans many crossovers."""
        centre = min(self.process.frequency_of_lag(175), self.response.omega[-1] / 3)
        derivatives = (0.05, 0.3, 0.8, 1.8) if derivative else (0.0,)
        grid = product(centre * np.geomspace(1e-3, 1.5, 22), (0.1, 0.4, 1.2, 3.0, 8.0), derivatives)
        omega, ti, td = np.array(list(grid)).T
        shape = np.abs(1 + 1 / (1j * ti) + 1j * td)
        gain = 1 / (np.abs(self.process[0].at(1j * omega)[0]) * shape)
        points = self._quiet(np.log(np.column_stack([gain, ti / omega, np.maximum(td / omega, _OFF)])))
        gains = self.gains(self._settings(points))
        rough = self._fragility(self.response.peaks(gains, slice(1))[:, 0]) / 4 - np.log(gains.ki + 1e-300)
        # Some are taken from further down the list, in case the ensemble is too unsure for any of the best.
        order = np.argsort(rough)
        return np.asarray(points[np.r_[order[:20], order[20:220:8]]])
