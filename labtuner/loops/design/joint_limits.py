"""How the tunings of several loops do together on one plant: their joint peak, their noise and their aims."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.design.aims import Judged, judge_aim
from labtuner.loops.design.joint_margins import MANUAL, OUTER, peaks_by_band, sets_in_automatic
from labtuner.loops.design.joint_plant import JointPlant, OneOfSeveral, Surrounded
from labtuner.loops.design.margins import SLOWEST, StepResponses
from labtuner.loops.design.noise import noise_gain
from labtuner.loops.design.process import Complex, Process
from labtuner.loops.design.robust import Design
from labtuner.records import Array

Gains = Sequence[PidGains]
"""One for each loop, all of one shape: [tunings], or single numbers."""

# Points to a decade: where only the turns of the phase are counted, where only a sluggish tuning has its
# peak, and elsewhere. With the last, the peak of a robust tuning is missed by about 1% at most.
_DENSITIES = (6, 14, 40)
# The optimiser sees the highest point of each band of this many decades, so two humps are two smooth limits.
_BAND_DECADES = 0.4
# As for one loop, responses are followed for this many times 1 / crossover, in so many points.
_CROSSOVERS, _POINTS = 30.0, 192


@dataclass(frozen=True)
class JointLoops:
    plant: JointPlant
    designs: Sequence[Design]
    """Of each loop by itself, for its block, its period and its limits."""
    noise: Array
    """[loops]: each sensor's standard deviation."""
    in_aim: bool = True
    """False for a plant that is only feared, on which the aims do not count."""

    def amplified(self, factors: Array) -> "JointLoops":
        """With so many times the gain [loops] of each valve, or of a master's own process."""
        plant = replace(
            self.plant,
            paths={key: each.amplified(factors[key[1]]) for key, each in self.plant.paths.items()},
            series={at: each.amplified(factors[at]) for at, each in self.plant.series.items()},
        )
        pairs = zip(self.designs, factors, strict=True)
        return replace(
            self, plant=plant, designs=[replace(d, process=d.process.amplified(by)) for d, by in pairs]
        )

    @cached_property
    def sets(self) -> NDArray[np.int64]:
        """[sets, loops]; the last has every loop in automatic."""
        return sets_in_automatic(self.plant.slaves)

    @cached_property
    def limits(self) -> Array:
        """[sets]: the highest peak allowed, which is the strictest of the loops that it is taken over."""
        own = [each.limits.peak for each in self.designs]
        return np.asarray(np.where(self.sets == OUTER, own, np.inf).min(axis=1))

    @cached_property
    def omega(self) -> Array:
        slow = any(each.block.section.aim == "smooth" for each in self.designs)
        lowest = min(each.process.frequency_of_lag(120) for each in self.designs)
        highest = max(
            min(np.pi / each.period_s, 50 * each.process.frequency_of_lag(170)) for each in self.designs
        )
        lowest = min(lowest, *(np.pi / 3 / each.period_s for each in self.designs)) / 30
        ends = np.array([1e-5, 0.03, 1]) * lowest * (SLOWEST if slow else 1)
        parts = [
            np.geomspace(low, high, int(density * np.log10(high / low)), endpoint=False)
            for low, high, density in zip(ends, [*ends[1:], highest], _DENSITIES, strict=True)
        ]
        nyquist = [np.pi / each.period_s * (1 - 1e-9) for each in self.designs]
        return np.asarray(np.unique(np.concatenate([[0.0], *parts, np.minimum(nyquist, highest)])))

    @cached_property
    def _s(self) -> Complex:
        return np.asarray(10 * self.omega[1] + 1j * self.omega)

    @cached_property
    def _response(self) -> Complex:
        return self.plant.at(self._s)

    @cached_property
    def _bands(self) -> NDArray[np.int64]:
        decades = np.log10(np.maximum(self.omega / (1e5 * self.omega[1]), 1))
        return np.asarray(np.unique(decades // _BAND_DECADES, return_inverse=True)[1])

    def band_peaks(self, gains: Gains, models: slice | NDArray[np.int64], negligible: float = 1.0) -> Array:
        """[tunings, models, sets, bands]. Infinite for a set that is unstable."""
        feedback, _, links = self.plant.controllers(gains, self._s)
        runaways = self.plant.runaways(self._s[0].real)[models]
        return np.asarray(
            peaks_by_band(
                self._response[models], runaways, feedback, links, self.sets, self._bands, negligible
            )
        )

    def peaks(self, gains: Gains, models: slice = slice(None)) -> Array:
        """[tunings, models, sets]."""
        return np.asarray(self.band_peaks(gains, models).max(axis=-1))

    def output_noise(self, gains: Gains) -> Array:
        """[tunings, loops]: the standard deviation that all the sensors' noise gives each OP, in its unit."""
        feedback, _, links = self.plant.controllers(gains, self._s)
        loop = feedback[..., None] * self._response[0] + links
        transfer = np.moveaxis(np.linalg.inv(np.eye(len(self.plant)) + loop) * feedback[..., None, :], 1, -1)
        variance = np.zeros(transfer.shape[:2])
        for sensor, design in enumerate(self.designs):
            seen, limits = (self.omega > 0) & (self.omega < np.pi / design.period_s), design.limits
            # The grid may end below a fast block's Nyquist frequency, where its gain hardly changes any more.
            omega = np.r_[self.omega[seen], np.pi / design.period_s]
            to_outputs = transfer[:, :, sensor][..., np.r_[np.flatnonzero(seen), np.flatnonzero(seen)[-1]]]
            gain = noise_gain(omega, to_outputs, design.period_s, limits.noise_held_s, limits.noise_colour)
            variance += (self.noise[sensor] * gain) ** 2
        return np.asarray(np.sqrt(variance))

    @cached_property
    def most_noise(self) -> Array:
        """[loops]: the limits on `output_noise`."""
        return np.asarray([each.limits.noise_gain for each in self.designs] * np.maximum(self.noise, 1e-300))

    def drifts_away(self, gains: Gains) -> NDArray[np.bool_]:
        """[models, sets]: where this one tuning has a slow runaway of its own.

        That is Niederlinski's test, and turns on the steady gains alone.
        """
        feedback, _, links = self.plant.controllers(gains, self._s[:1])
        closed = self.sets != MANUAL
        loop = (feedback[..., None] * self._response[:, :1] + links) * closed[..., None]
        sign = (-1) ** (self.plant.runaways(self._s[0].real) @ closed.T)
        return np.asarray(sign * np.linalg.det(np.eye(len(self.plant)) + loop).real < 0)

    def with_models(self, models: NDArray[np.int64]) -> "JointLoops":
        designs = [replace(each, process=each.process[models]) for each in self.designs]
        return replace(self, plant=self.plant.with_models(models), designs=designs)

    def best_alone(self, loop: int) -> Array | None:
        """Roughly its best settings with the others in manual, but for a slave, which counts as a delay."""
        return replace(self.designs[loop], process=self._alone(loop)[0]).best()

    def _alone(self, loop: int) -> Process:
        process, slave = self.designs[loop].process, self.plant.slaves[loop]
        if slave is None:
            return process
        closed_s = 2 / self._alone(slave).frequency_of_lag(150)
        return process.amplified(abs(self.plant.scales[loop])).delayed(closed_s)

    def among_the_others(self, loop: int, gains: Gains) -> Design:
        """One loop as a single loop's figures see it, while the others run this one tuning."""
        process = Surrounded(**vars(self._alone(loop)), seen=OneOfSeveral(self.plant, gains, loop))
        return replace(self.designs[loop], process=process)

    def seen_by(self, loop: int, gains: Gains) -> OneOfSeveral:
        return OneOfSeveral(self.plant.likeliest, gains, loop)

    def crossovers(self, gains: Gains) -> Array:
        """[loops] in rad/s, for one tuning: where each loop's gain falls below 1, the others being closed."""
        s, found = self._s[1:], []
        for loop, own in enumerate(gains):
            size = np.abs(self.seen_by(loop, gains).likeliest_at(s) * own.response(s.imag)).ravel()
            size *= s.imag < np.pi / self.designs[loop].period_s
            last = int(np.flatnonzero(np.r_[True, size[1:-1] > 1])[-1])
            ends = np.log(size[[last + 1, last]] + 1e-300)
            found.append(np.interp(0, ends, s.imag[[last + 1, last]]))
        return np.array(found)

    def durations_s(self, gains: Gains) -> Array:
        """[loops]: how long to follow each one's responses, near this one tuning."""
        dead_times_s = [10 * each.process.dead_time_s[0] for each in self.designs]
        return np.asarray(np.maximum(_CROSSOVERS / self.crossovers(gains), dead_times_s))

    def aims(self, gains: Gains, durations_s: Array) -> Judged:
        """Each is [tunings, loops], on the likeliest model, for tunings that are stable on it."""
        judged = [
            judge_aim(design.block.section, StepResponses(self.seen_by(loop, gains), own, each_s, _POINTS))
            for loop, (design, own, each_s) in enumerate(zip(self.designs, gains, durations_s, strict=True))
        ]
        return Judged(*(np.column_stack(each) for each in zip(*judged, strict=True)))

    def load_errors(self, gains: Gains) -> Array:
        """[loops], for one stable tuning."""
        pairs = enumerate(zip(gains, self.durations_s(gains), strict=True))
        return np.hstack(
            [StepResponses(self.seen_by(at, gains), *each, 1024).load_error() for at, each in pairs]
        )

    def likely_margins(self, gains: Gains) -> Array:
        """[loops], for one tuning: the margin to each aim's limit on the likeliest model, and nine in ten."""
        return np.array([self.among_the_others(at, gains).likely_margin(own) for at, own in enumerate(gains)])
