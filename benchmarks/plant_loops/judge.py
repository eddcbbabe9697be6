"""What a tuning truly does on a case. It shares no code with labtuner, and works in discrete time.

A signal is a loop's index, for its OP, or the name of a variable. Everything is a deviation from rest.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
from scipy import integrate

from .closed_loop import Link, largest_pole, leading_to, summed_error
from .description import FILTER_RATIO
from .structured_value import structured_value

ROBUSTNESS, OUTPUT_NOISE = 1.6, 2.0

TURNS = np.geomspace(1e-4, np.pi, 600)
"""The frequencies, in radians a scan. They are 1.7% apart, which finds a peak of 1.6 to within 0.001."""
_BACK = np.exp(-1j * TURNS)


@dataclass(frozen=True)
class Verdict:
    peak: float = np.inf
    """The joint peak, at its worst over the range. Infinite if any set of loops in automatic is unstable."""
    load_error: float = np.inf
    output_noise: float = np.inf
    """Of the noisiest OP, in percent of its range."""


def _sampled(path, scan_s):
    """Dead time is interpolated between scans. A lag after the first sees the mean over the scan."""
    whole, part = divmod(path.delay_in_scans(scan_s), 1)
    above, below = path.gain * np.array([1 - part, part]), np.ones(1)
    for place, pole in enumerate([*np.exp(-scan_s / np.array(path.lags_s)), *[1] * path.integrates]):
        above = np.convolve(above, [0.5, 0.5] if place else [1]) * (scan_s if pole == 1 else 1 - pole)
        below = np.convolve(below, [1, -pole])
    return Link(path.source, path.target, int(whole) + 1, above, below)


def variance(response):
    """Of white noise of unit variance, after a response whose first axis is the frequency."""
    return integrate.trapezoid(np.abs(response) ** 2, TURNS, axis=0) / np.pi


class Judge:
    """`automatic` is a tuple of the loops' indices, and `setpoint` is that of the first loop."""

    def __init__(self, case):
        self.case, self.everything = case, tuple(range(len(case.loops)))
        self.sets = [
            chosen
            for count in self.everything
            for chosen in combinations(self.everything, count + 1)
            if all(case.slave_of(index) in (None, *chosen) for index in chosen)
        ]
        """The sets of loops that may be in automatic. A master is not, without its slave."""
        self._process_links, self.process = cache(self._process_links), cache(self.process)
        self._largest_pole = cache(self._largest_pole)

    def verdict(self, tuning):
        points = self.case.whole_range
        if not all(self.is_stable(tuning, points, automatic) for automatic in self.sets):
            return Verdict()
        sizes, noises = self.sizes_and_noises(tuning, points, self.sets)
        return Verdict(float(sizes.max()), self.load_error(tuning), float(noises.max()))

    def is_stable(self, tuning, setpoints, automatic):
        running = tuple(tuple(pid) if index in automatic else None for index, pid in enumerate(tuning))
        return all(self._largest_pole(running, setpoint) < 1 for setpoint in setpoints)

    def sizes_and_noises(self, tuning, setpoints, sets, floor=1.0):
        """The structured values of S and of T [any, frequencies], and the noises in OP. Stable or not."""
        (feedback, passed_on), sizes, noises = self._controllers(tuning), [], []
        loops = self.case.loops
        sensors = np.array([loop.noise for loop in loops])
        ranges = np.array([np.ptp(loop.op_range) for loop in loops])
        for automatic in sets:
            own = list(automatic)
            outermost = [place for place, index in enumerate(own) if loops[index].master not in own]
            for setpoint in setpoints:
                whole = self._sensitivity(feedback, passed_on, setpoint, own)
                part = whole[:, outermost][:, :, outermost]
                sizes += [structured_value(each, floor) for each in (part, np.eye(len(outermost)) - part)]
                spread = variance(whole * (feedback * sensors)[:, None, own]).sum(axis=1)
                noises += (100 * np.sqrt(spread) / ranges[own]).tolist()
        return np.array(sizes), np.array(noises)

    def load_error(self, tuning):
        """The geometric mean over the loops and the points. A slave's is taken with its master in manual."""
        loops, blocks, sums = self.case.loops, self._block_links(tuning), []
        for index, loop in enumerate(loops):
            running = [link for link in blocks if loop.master not in link[:2]]
            for point in self.case.points:
                sums.append(summed_error([*self._process_links(point), *running], index, loop.name))
        return float(self.case.scan_s * np.exp(np.mean(np.log(sums))))

    def process(self, setpoint):
        """[frequencies, PVs, loops] twice: from each loop's OP, and from its drift, with all in manual."""
        links, case = self._process_links(setpoint), self.case
        names = list(
            dict.fromkeys([*self.everything, *(loop.name for loop in case.loops), *(k.target for k in links)])
        )
        direct = np.zeros((len(TURNS), len(names), len(names)), complex)
        for link in links:
            direct[:, names.index(link.target), names.index(link.source)] += link.at(_BACK)
        count = len(case.loops)
        to_pvs = np.linalg.solve(np.eye(len(names)) - direct, direct)[:, count : 2 * count]
        return to_pvs[:, :, :count], to_pvs[:, :, [names.index(case.upset_of(i)) for i in self.everything]]

    def responses(self, tuning, setpoint, automatic):
        """As `process`, with these loops in automatic. A master in manual still drives its slave."""
        (from_op, from_drift), (feedback, passed_on) = self.process(setpoint), self._controllers(tuning)
        runs = np.isin(self.everything, automatic)
        feedback, passed_on = feedback * runs, passed_on * runs[:, None]
        closed = from_op @ self._sensitivity(feedback, passed_on, setpoint, list(self.everything))
        return closed, from_drift - closed @ (feedback[:, :, None] * from_drift)

    def _sensitivity(self, feedback, passed_on, setpoint, own):
        """From what is added to the OPs of these loops, to those OPs."""
        loop = (feedback[:, :, None] * self.process(setpoint)[0] - passed_on)[:, own][:, :, own]
        return 1 / (1 + loop) if len(own) == 1 else np.linalg.inv(np.eye(len(own)) + loop)

    def _controllers(self, tuning):
        """OP = passed_on OP - feedback PV, as [frequencies, loops] and [frequencies, loops, loops]."""
        count = len(tuning)
        feedback, passed_on = (
            np.zeros((len(TURNS), count), complex),
            np.zeros((len(TURNS), count, count), complex),
        )
        for index, pid in enumerate(tuning):
            loop, (on_error, on_pv) = self.case.loops[index], self._terms(index, pid)
            feedback[:, index] = (error := on_error.at(_BACK)) - on_pv.at(_BACK)
            if loop.master is not None:
                passed_on[:, index, loop.master] = loop.sp_per_op * error
        return feedback, passed_on

    def _terms(self, index, pid):
        """The links into a loop's OP: P and I from its error, and D from its PV."""
        loop, scan_s, (gain, ti_s, td_s) = self.case.loops[index], self.case.scan_s, pid
        gain, filter_s = loop.direction * gain, td_s / FILTER_RATIO
        on_error = gain * np.array([1 + scan_s / ti_s, -1]), np.array([1.0, -1.0])
        on_pv = (
            gain * td_s / (filter_s + scan_s) * np.array([-1, 1]),
            np.array([1, -filter_s / (filter_s + scan_s)]),
        )
        return Link(f"error {index}", index, 0, *on_error), Link(loop.name, index, 0, *on_pv)

    def _block_links(self, tuning):
        """Of the loops whose tuning is not None. A master runs before its slave, in the same scan."""
        links, one = [], np.ones(1)
        for index, (loop, pid) in enumerate(zip(self.case.loops, tuning, strict=True)):
            if pid is not None:
                on_error, on_pv = self._terms(index, pid)
                if loop.master is not None:
                    links.append(Link(loop.master, on_error.source, 0, loop.sp_per_op * one, one))
                links += [Link(loop.name, on_error.source, 0, -one, one), on_error, on_pv]
        return links

    def _process_links(self, setpoint):
        return [_sampled(path, self.case.scan_s) for path in self.case.process.paths_at(setpoint)]

    def _largest_pole(self, running, setpoint):
        watched = {loop.name for loop, pid in zip(self.case.loops, running, strict=True) if pid}
        return largest_pole(
            leading_to([*self._process_links(setpoint), *self._block_links(running)], watched)
        )
