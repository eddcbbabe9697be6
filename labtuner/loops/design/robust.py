"""The PID that best meets a loop's aim, among those that are robust on nearly every model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import compress, product

import numpy as np
from numpy.typing import NDArray

from labtuner.loops.blocks.blocks import Block, PidGains
from labtuner.loops.design.aims import Judged, StatedAim, judge_aim
from labtuner.loops.design.margins import SLOWEST, EachModel, FrequencyResponse, StepResponses
from labtuner.loops.design.process import Process
from labtuner.loops.records import WHITE_NOISE, NoiseColour
from labtuner.records import Array

CONFIDENCE = 0.9
"""The share of the ensemble on which a tuning must keep its peak, and the limit of its aim."""

# The numbers below are judgements.
# The rest of the ensemble may pass the limit, but only by this factor, so that no model is near instability.
WORST_MEMBER = 1.5
# The search keeps the best few of each generation, and draws the next from their spread. It takes this many
# generations for each setting.
_GENERATIONS = 5
_POPULATION = 48
_KEPT = 10
# What passing a limit by 1% costs, in percent of the error. It is well above what passing it could gain.
PENALTY = 20.0
# An aim's limit may be out of reach, and must then not be neared at the cost of the peak or the noise. So
# passing those costs this many times as much.
_BEFORE_THE_AIM = 10.0
# A response is followed for this many radians at the crossover frequency, which is four cycles.
_DURATION = 25.0
# In a response that lasts up to twice the usual time, these leave 24 or more to a cycle at the crossover.
_POINTS = 192
# The search is over logarithms, in which this stands for a Td or a Tf of 0.
_OFF = 1e-100
# Td over Ti. The best tunings of the test batch stay about within this; far beyond it, a filtered derivative
# is only a second proportional term.
LONGEST_DERIVATIVE = 0.55
# Td times the frequency at which the process lags by 120°. That of a Td which cancels a lag is at most 1.7.
_LONGEST_LEAD = 2.0
# A derivative or a filter that gains less than this share is switched off.
WORTH_A_TERM = 0.01
# A filter can gain only where the noise in OP is held back by its limit, so at least at this share of it.
_NEAR_THE_NOISE_LIMIT = 0.9


@dataclass(frozen=True)
class Limits:
    peak: float
    noise_gain: float = np.inf
    """The most that OP's standard deviation may be, over the sensor's."""
    noise_held_s: float = 0.0
    """How long each of the sensor's readings lasts, where that is longer than the block's period."""
    noise_colour: NoiseColour = WHITE_NOISE
    spare: float = 0.02
    """The margin that a design leaves to its aim's limit, so that the next fit does not put it just over."""


@dataclass(frozen=True)
class Elsewhere:
    """The same loop where its process is another: at another operating point, or across a split range."""

    process: Process
    """As `Design.process`."""
    noise_ratio: float = 1.0
    """The sensor's noise there, over that at the design's own process."""
    in_aim: bool = True
    """False where the loop only has to keep the peak and the noise."""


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
    """Moves settings [tunings, 3 or 4] to the nearest that may be written.

    Settings are gain, Ti and Td, and then Tf if the block has one.
    """
    stated: StatedAim | None = None
    """A study's own objective and constraints, to use in place of the aim of the block's section."""
    in_steps: bool = False
    """Whether `allowed` leaves gaps. One step may then gain more than passing a limit by a hair costs."""
    elsewhere: tuple[Elsewhere, ...] = ()
    """The limits hold on each of these too, and the aim is the geometric mean over them and `process`."""

    @cached_property
    def places(self) -> list["Design"]:
        """The design on each ensemble by itself: `process`, and then those `elsewhere`."""
        processes = [self.process, *(each.process for each in self.elsewhere)]
        return [replace(self, process=each, elsewhere=()) for each in processes] if self.elsewhere else [self]

    @property
    def aimed_places(self) -> list["Design"]:
        """Those of `places` at which the aim and its limit hold."""
        return list(compress(self.places, [True, *(each.in_aim for each in self.elsewhere)]))

    @property
    def if_certain(self) -> "Design":
        """On each ensemble's likeliest model alone."""
        elsewhere = tuple(replace(each, process=each.process[0]) for each in self.elsewhere)
        return replace(self, process=self.process[0], elsewhere=elsewhere)

    @cached_property
    def response(self) -> FrequencyResponse:
        return FrequencyResponse(self.process, self.period_s, slow=not self.is_for_loads)

    @property
    def is_for_loads(self) -> bool:
        """Whether the aim is the least load error, with no limit but those on the peak and the noise."""
        return self.stated is None and self.block.section.aim == "load"

    def gains(self, settings: Array) -> PidGains:
        """For settings [..., 3 or 4]."""
        return self.scanned(self.block.from_times(*np.moveaxis(settings, -1, 0)))

    def scanned(self, gains: PidGains) -> PidGains:
        """As the block runs them, once in each period."""
        return PidGains(**(vars(gains) | {"period_s": self.period_s}))

    def likeliest_peak(self, gains: PidGains) -> Array:
        """[*tunings]: the highest peak on any ensemble's likeliest model."""
        return np.asarray(np.max([each.response.peaks(gains, slice(1))[..., 0] for each in self.places], 0))

    def likely_peak(self, gains: PidGains) -> Array:
        """[*tunings]: the peak that nine in ten models stay under, or more if any model is far worse."""
        if self.elsewhere:
            return np.asarray(np.max([each.likely_peak(gains) for each in self.places], 0))
        peaks = np.sort(self.response.peaks(gains), axis=-1)
        typical = nine_in_ten(peaks)
        return np.asarray(np.maximum(typical, peaks[..., -1] / WORST_MEMBER))

    def noise_gain(self, gains: PidGains) -> Array:
        if self.elsewhere:
            ratios = zip([1.0, *(each.noise_ratio for each in self.elsewhere)], self.places, strict=True)
            return np.asarray(np.max([ratio * each.noise_gain(gains) for ratio, each in ratios], 0))
        return self.response.noise_gain(gains, self.limits.noise_held_s, self.limits.noise_colour)

    def load_error(self, gains: PidGains) -> Array:
        """[*tunings], on the likeliest model, for tunings that are stable on it."""
        if self.elsewhere:
            return np.asarray(np.exp(np.log([each.load_error(gains) for each in self.aimed_places]).mean(0)))
        duration_s = float(np.median(self.duration_s(gains)))
        return StepResponses(self.process, gains, duration_s, 128).load_error()

    def duration_s(self, gains: PidGains) -> Array:
        """[tunings]: how long to follow the responses."""
        loop = np.abs(self.response.loop(gains, slice(1))).reshape(-1, len(self.response.omega))
        crossover = self.response.omega[np.maximum((loop > 1).sum(axis=1) - 1, 0)]
        return np.asarray(np.maximum(_DURATION / crossover, 10 * self.process.dead_time_s[0]))

    def responses(self, gains: PidGains) -> StepResponses:
        """Of one tuning on the likeliest model, just as the design judges it."""
        return StepResponses(self.process, gains, float(self._octave_s(gains)[0]), _POINTS)

    def _octave_s(self, gains: PidGains) -> Array:
        """Durations in whole octaves, so that tunings of about the same speed can share their responses."""
        return np.asarray(2 ** np.ceil(np.log2(self.duration_s(gains))))

    def cost(self, gains: PidGains) -> Array:
        """[*tunings]: the logarithm of what the design makes small, on the likeliest model."""
        return self._likeliest(gains).cost

    def likely_margin(self, gains: PidGains) -> Array:
        """[*tunings]: the margin to the aim's limit that the likeliest model has, and nine in ten."""
        if self.is_for_loads:
            return np.ones(gains.shape)
        if self.elsewhere:
            return np.asarray(np.min([each.likely_margin(gains) for each in self.aimed_places], 0))
        margins = self._judged(gains, self.process).margin
        return np.asarray(np.minimum(margins[..., 0], -nine_in_ten(-margins)))

    def _likeliest(self, gains: PidGains) -> Judged:
        if self.elsewhere:
            costs, margins = zip(*(each._likeliest(gains) for each in self.aimed_places), strict=True)
            return Judged(np.mean(costs, 0), np.min(margins, 0))
        if not self.is_for_loads:
            return Judged(*(each[..., 0] for each in self._judged(gains, self.process[0])))
        with np.errstate(all="ignore"):
            return Judged(np.log(self.load_error(gains)), np.ones(gains.shape))

    def _judged(self, gains: PidGains, models: Process) -> Judged:
        """Each is [*tunings, models]."""
        judge = self.stated or partial(judge_aim, self.block.section)
        durations_s = self._octave_s(gains)
        judged = np.empty((2, len(durations_s), len(models)))
        for each_s in np.unique(durations_s):
            rows = np.flatnonzero(durations_s == each_s)
            judged[:, rows] = judge(
                StepResponses(EachModel(models), gains.taken(rows[:, None]), each_s, _POINTS)
            )
        cost, margin = judged.reshape(2, *gains.shape, -1)
        return Judged(cost, np.where(np.isnan(margin), -np.inf, margin))

    def best(self, start: Array | None = None) -> Array | None:
        """The best settings [3 or 4] that keep the limits, or else the nearest. None if none is stable.

        With `start`, only settings near those are searched.
        """
        if start is not None:
            terms = start > 0
            # A gentle loop's filter is for noise, which its cost does not see.
            terms[3:] &= self.block.section.aim != "smooth"
            return self._search(np.log(np.maximum(start, _OFF))[None], terms)[0]
        plain, plain_cost = self._best_with(derivative=False)
        # A derivative passes noise on to OP, so a gentle loop gets one only where it needs one.
        is_gentle = self.block.section.aim == "smooth" and plain is not None and self._keeps_limits(plain)
        if is_gentle and plain is not None and self.block.has_filter:
            # A lag costs about its share of the loop's response time, so a slow loop can bear a long one.
            harmless_s = WORTH_A_TERM * float(self.duration_s(self.gains(plain))[0]) / _DURATION
            return self.best(np.r_[plain[:3], max(plain[3], harmless_s)])
        if not self.block.has_derivative or is_gentle:
            return plain
        full, full_cost = self._best_with(derivative=True)
        return full if full_cost < plain_cost - WORTH_A_TERM else plain

    def _keeps_limits(self, settings: Array) -> bool:
        gains = self.gains(settings)
        is_robust = self.likely_peak(gains) <= (1 + WORTH_A_TERM) * self.limits.peak
        return bool(is_robust and self.likely_margin(gains) >= 0)

    def _best_with(self, derivative: bool) -> tuple[Array | None, float]:
        terms = np.array([True, True, derivative, False][: 3 + self.block.has_filter])
        bare, bare_cost = self._search(self._first_points(terms), terms)
        if not self.block.has_filter or bare is None:
            return bare, bare_cost
        if self.noise_gain(self.gains(bare)) < _NEAR_THE_NOISE_LIMIT * self.limits.noise_gain:
            return bare, bare_cost
        terms[3] = True
        filtered, cost = self._search(self._first_points(terms), terms)
        return (filtered, cost) if cost < bare_cost - WORTH_A_TERM else (bare, bare_cost)

    def _search(self, points: Array, terms: NDArray[np.bool_]) -> tuple[Array | None, float]:
        """The best settings and their penalised cost, from logarithms of settings [points, 3 or 4].

        `terms` [3 or 4] says which settings are searched.
        """
        random, spread = np.random.default_rng(0), np.diag([0.3, 0.3, 0.4, 0.4][: len(terms)] * terms) ** 2
        points = self._quiet(points)
        costs = self._penalised(points)
        for _ in range(_GENERATIONS * terms.sum()):
            drawn = self._quiet(
                random.multivariate_normal(points[np.argmin(costs)], spread, _POPULATION, method="eigh")
            )
            to_beat = np.sort(costs)[:_KEPT][-1] if len(costs) >= _KEPT else np.inf
            points, costs = np.vstack([points, drawn]), np.r_[costs, self._penalised(drawn, to_beat)]
            kept = np.argsort(costs)[:_KEPT]
            points, costs = points[kept], costs[kept]
            away = (points - points[0]) * terms
            spread = 0.25 * spread + 1.2 * away.T @ away / _KEPT
        return (self._settings(points[:1])[0] if np.isfinite(costs[0]) else None), float(costs[0])

    def _quiet(self, points: Array) -> Array:
        """With each gain lowered to about the limit on noise, so that the search can slide along it."""
        # A point beyond a bound is moved onto it, or the search could stray where nothing changes.
        points = np.log(np.maximum(self._settings(points), _OFF))
        excess = np.nan_to_num(
            self.noise_gain(self.gains(self._settings(points))) / self.limits.noise_gain, nan=1
        )
        points[:, 0] -= np.log(np.clip(excess, 1, 1e6))
        return np.asarray(points)

    @cached_property
    def _longest_derivative_s(self) -> float:
        """Only a load holds Ti down, so under any other aim Td must be bounded by the process's own pace."""
        return np.inf if self.is_for_loads else _LONGEST_LEAD / self.process.frequency_of_lag(120)

    def _settings(self, points: Array) -> Array:
        settings = np.exp(points)
        settings[:, 2:] *= settings[:, 2:] > 2 * _OFF
        settings[:, 3:] *= settings[:, 3:] > WORTH_A_TERM * self.period_s
        # A process that rings is best met by zeros that are as lightly damped as its poles.
        ringing = self.process.second_lag_s[0] / max(self.process.lag_s[0], _OFF)
        settings[:, 2] = np.minimum(settings[:, 2], max(LONGEST_DERIVATIVE, 2 * ringing) * settings[:, 1])
        settings[:, 2] = np.minimum(settings[:, 2], self._longest_derivative_s * max(1, ringing))
        return self.allowed(settings)

    def _penalised(self, points: Array, to_beat: float = np.inf) -> Array:
        """[points]: the cost, plus a penalty for passing a limit.

        Infinite if it cannot be under `to_beat`.
        """
        settings, costs = self._settings(points), np.full(len(points), np.inf)
        peak = self.likeliest_peak(self.gains(settings))
        stable = np.flatnonzero(np.isfinite(peak) & self._is_on_the_grid(settings))
        if not len(stable):
            return costs
        gains = self.gains(settings[stable])
        noisy = np.log(np.maximum(self.noise_gain(gains) / self.limits.noise_gain, 1))
        cost, margin = self._likeliest(gains)
        base = np.nan_to_num(cost, nan=np.inf) + self._penalty * noisy
        # The whole ensemble is costly, so it judges only the points that do well on the likeliest model.
        hopeful = base + self._fragility(peak[stable]) + self._shortfall(margin) < to_beat
        if hopeful.any():
            gains = self.gains(settings[stable[hopeful]])
            likely = np.maximum(self.likely_peak(gains), peak[stable[hopeful]])
            margin = self.likely_margin(gains)
            passes = self.in_steps & ((likely > self.limits.peak) | (noisy[hopeful] > 0) | (margin < 0))
            penalty = self._fragility(likely) + self._shortfall(margin) + PENALTY * passes
            costs[stable[hopeful]] = base[hopeful] + penalty
        return costs

    def _is_on_the_grid(self, settings: Array) -> NDArray[np.bool_] | bool:
        """[points]. An objective may reward a loop for doing nothing, down to where no peak can be found."""
        return self.is_for_loads or self.duration_s(self.gains(settings)) < _DURATION / self.response.lowest

    @property
    def _penalty(self) -> float:
        return PENALTY if self.is_for_loads else _BEFORE_THE_AIM * PENALTY

    def _fragility(self, peak: Array) -> Array:
        return np.asarray(self._penalty * np.log(np.maximum(peak / self.limits.peak, 1)))

    def _shortfall(self, margin: Array) -> Array:
        return np.asarray(PENALTY * np.maximum(self.limits.spare - margin, 0))

    def _first_points(self, terms: NDArray[np.bool_]) -> Array:
        """Logarithms of settings [points, 3 or 4]: the best few of a grid that spans many crossovers."""
        centre = min(self.process.frequency_of_lag(175), self.response.omega[-1] / 3)
        shares = np.geomspace(1e-3, 1.5, 22) if self.is_for_loads else np.geomspace(0.03 * SLOWEST, 1.5, 33)
        tried = [(0.1, 0.4, 1.2, 3.0, 8.0), (0.05, 0.3, 0.8, 1.8), (0.1, 0.5)]
        grid = product(
            centre * shares, *(each if on else (0.0,) for each, on in zip(tried, terms[1:], strict=False))
        )
        omega, *times = np.array(list(grid)).T
        shape = np.abs(1 + 1 / (1j * times[0]) + 1j * times[1])
        gain = 1 / (np.abs(self.process[0].at(1j * omega)[0]) * shape)
        points = self._quiet(np.log(np.maximum(np.column_stack([gain, *(times / omega)]), _OFF)))
        gains = self.gains(self._settings(points))
        rough = PENALTY * np.log(np.maximum(self.likeliest_peak(gains) / self.limits.peak, 1)) / 4
        if self.is_for_loads:
            rough -= np.log(gains.ki + 1e-300)
        else:
            cost, margin = self._likeliest(gains)
            rough += np.where(self._is_on_the_grid(self._settings(points)), cost, np.inf)
            rough += self._shortfall(margin) / 4
        # Some are taken from further down the list, in case the ensemble is too unsure for any of the best.
        order = np.argsort(rough)
        return np.asarray(points[np.r_[order[:20], order[20:220:8]]])


def nine_in_ten(values: Array) -> Array:
    """[...]: what that share of the models stay under, of values [..., models]."""
    return np.asarray(np.sort(values, axis=-1)[..., int(np.ceil(CONFIDENCE * values.shape[-1])) - 1])
