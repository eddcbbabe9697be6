"""The changes of OP in one trace that a PID's law must explain.

The samples are neither evenly spaced nor in step with the PLC's scan, and its anti-windup and its integral's
state are unknown. So only changes of OP are compared, between averages of several samples, and never across a
gap or a stretch in which OP was held or at a limit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from labtuner.loops.blocks.blocks import Block
from labtuner.loops.blocks.rate_limit import at_largest_move, at_top_speed
from labtuner.loops.blocks.signal_path import setpoint_name, steps_of
from labtuner.records import Array, Trace

Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]

# The numbers below are judgements, checked by benchmarks/loop_diagnosis.py.
MOST_UNEXPLAINED = 0.4
"""A trace says nothing unless some PID explains all but this share of OP's movement."""
# A trace is averaged into about this many groups of samples.
_GROUPS = 60
# Groups are compared with those this many places before them: near for fast effects, far for slow ones.
_DISTANCES = (1, 3, 7)
# Fewer comparisons than this cannot tell the gains apart.
_FEWEST_COMPARISONS = 20
# The rest of a longer trace would add little but time and memory.
_MOST_SAMPLES = 20_000
# The block may not have seen a new set-point in the sample that first shows it, nor in the next.
_SAMPLES_AFTER_STEP = 2
# A pause of this many times the usual one, in the samples or in OP's changes, leaves the integral unknown.
_GAP = 5.0
# OP counts as at a limit within this share of its range.
_AT_LIMIT = 0.002
# A stretch is short if it has no more than this share of the groups.
_SHORT = 0.1


@dataclass(frozen=True)
class OutputChanges:
    time_s: Array
    setpoint: Array
    actual: Array
    output: Array
    """Each is [samples], without the repeats of samples that came faster than scans."""
    setpoint_is_working: bool
    noise: float
    """The standard deviation of PV's."""
    timing_s: float
    """How long before its sample a change usually may have come."""
    steps: Indices
    """The samples that first show a step of SP."""
    kept: Indices
    """The samples that are averaged."""
    starts: Indices
    """Where in `kept` each group starts."""
    earlier: Indices
    later: Indices
    """The two groups of each comparison."""

    @classmethod
    def of(cls, block: Block, trace: Trace) -> "OutputChanges | None":
        """None if the trace has too little to compare."""
        names = (setpoint_name(trace), "PV", "OP")
        if not trace.columns.keys() >= {*names}:
            return None
        columns = np.array([trace.time_s, *(trace.columns[name] for name in names)])
        columns = columns[:, np.isfinite(columns).all(axis=0)][:, :_MOST_SAMPLES]
        time_s, setpoint, actual, output = columns
        if np.count_nonzero(np.diff(output)) < max(_DISTANCES) or not np.all(np.diff(time_s) > 0):
            return None
        # Only the first sample after each scan belongs with its PV.
        fresh = np.r_[False, np.diff(output) != 0]
        waiting = _waiting(time_s, fresh)
        breaks = _breaks(block, time_s, setpoint, actual, output, waiting)
        needed = fresh | waiting | breaks
        needed[0] = True
        steps = np.flatnonzero(steps_of(setpoint))
        for step in steps:
            fresh[step - 1 : step + _SAMPLES_AFTER_STEP] = False
        # Among the samples that remain, a step shows in the first that is as late.
        steps = np.unique(np.searchsorted(time_s[needed], time_s[steps]).clip(max=needed.sum() - 1))
        usable, breaks = (fresh & ~breaks)[needed], breaks[needed]
        # A derivative's kick may have driven OP to a limit between two samples.
        breaks[steps] |= bool(block.has_derivative and block.section.derivative_on)
        kept = np.flatnonzero(usable & ~breaks)
        if len(kept) < len(_DISTANCES):
            return None
        readings = actual[needed][kept], actual[np.diff(actual, prepend=np.nan) != 0]
        changes = cls(
            time_s[needed],
            setpoint[needed],
            actual[needed],
            output[needed],
            names[0] != "SP",
            min(_noise(each) for each in readings),
            float(np.median(np.diff(time_s, prepend=time_s[0])[needed][kept])),
            steps,
            *_groups(kept, breaks),
        )
        return changes if changes.suffice else None

    @property
    def suffice(self) -> bool:
        """False also if OP is mostly noise, as when the block ignores a step beyond its set-point's limit."""
        if len(self.later) < _FEWEST_COMPARISONS:
            return False
        of_noise = 2 * _noise(self.output[self.kept]) ** 2 * len(self.starts) / len(self.kept)
        return of_noise < MOST_UNEXPLAINED * self.movement

    @cached_property
    def observed(self) -> Array:
        """Of OP, [comparisons]."""
        return self.between_groups(self.output[:, None])[:, 0]

    @cached_property
    def movement(self) -> float:
        """The mean square of `observed`, which is the misfit of a block that does nothing."""
        return float(np.mean(self.observed**2))

    @cached_property
    def sample_s(self) -> float:
        """The usual time between the samples, which is the block's period if that is the longer."""
        return float(np.median(np.diff(self.time_s[self.kept])))

    @property
    def step_doubt_s(self) -> float:
        """How much earlier or later than it seems the block may have seen a step."""
        return float(np.diff(self.time_s)[self.steps - 1].max(initial=self.sample_s))

    def between_groups(self, values: Array, skew: float = 0.0) -> Array:
        """The changes [comparisons, columns] of `values` [samples, columns], `skew` samples earlier."""
        positions = np.clip(self.kept - skew, 0, len(values) - 1)
        below = np.minimum(positions.astype(int), len(values) - 2)
        share = (positions - below)[:, None]
        shifted = (1 - share) * values[below] + share * values[below + 1]
        means = np.add.reduceat(shifted, self.starts) / np.diff(self.starts, append=len(self.kept))[:, None]
        return np.asarray(means[self.later] - means[self.earlier])

    def without_worst_stretch(self, errors: Array) -> "OutputChanges":
        """Less the comparisons across the short stretch that has the most of `errors` [comparisons]."""
        firsts = np.arange(len(self.starts))[:, None]
        across = (self.later >= firsts) & (self.earlier < firsts + max(_SHORT * len(self.starts), 1))
        return self._only(~across[np.argmax(across @ errors**2)])

    def without_fastest_moves(self) -> "OutputChanges":
        """Less the comparisons in which a rate limit may have cut OP's move: at steps, and at top speed."""
        limited = np.union1d(self.steps, at_top_speed(self.time_s, self.output))
        first, last = self.kept[self.starts], self.kept[np.r_[self.starts[1:], len(self.kept)] - 1]
        before = np.searchsorted(limited, first[self.earlier])
        return self._only(np.searchsorted(limited, last[self.later], "right") == before)

    def _only(self, comparisons: Flags) -> "OutputChanges":
        return replace(self, earlier=self.earlier[comparisons], later=self.later[comparisons])


def _waiting(time_s: Array, fresh: Flags) -> Flags:
    """The samples in which OP has stood still for far longer than a scan."""
    runs, firsts = np.cumsum(fresh), np.r_[0, np.flatnonzero(fresh)]
    lengths_s = time_s[np.r_[firsts[1:], len(time_s)] - 1] - time_s[firsts]
    return np.asarray((lengths_s > _GAP * np.median(np.diff(time_s[fresh])))[runs] & ~fresh)


def _breaks(
    block: Block, time_s: Array, setpoint: Array, actual: Array, output: Array, waiting: Flags
) -> Flags:
    """The samples across which nothing is compared."""
    low, high = block.op_range
    margin = _AT_LIMIT * (high - low)
    breaks = (output <= low + margin) | (output >= high - margin)
    # An OP that comes back to its highest or lowest value, or waits there, may be at an undeclared limit.
    for extreme in (output == output.min(), output == output.max()):
        again = np.count_nonzero(extreme[1:] & ~extreme[:-1]) > 1 or waiting[extreme].any()
        breaks |= extreme & (again and np.ptp(actual[extreme]) > 0)
    # Steps of the same size may move OP alike, but then no more often than there are steps.
    if np.count_nonzero(limited := at_largest_move(output)) > np.count_nonzero(steps_of(setpoint)):
        breaks |= limited
    spacing_s = np.diff(time_s)
    breaks[2:] |= spacing_s[1:] > _GAP * np.maximum(spacing_s[:-1], np.median(spacing_s))
    # An OP that waits while PV moves is in manual or in a dead band, unless it is only rounded to steps.
    moves = np.abs(np.diff(output))
    rounded = np.mean(moves[moves > 0] < 1.5 * moves[moves > 0].min()) > 0.5
    held = waiting & np.r_[False, np.diff(actual) != 0] & (not rounded)
    return np.asarray(breaks | held | (np.abs(setpoint - actual) < block.dead_band))


def _groups(kept: Indices, breaks: Flags) -> tuple[Indices, Indices, Indices, Indices]:
    """The last four fields of `OutputChanges`."""
    stretch = np.cumsum(breaks)[kept]
    place = np.arange(len(kept)) - np.searchsorted(stretch, stretch)
    starts = np.flatnonzero(place % max(len(kept) // _GROUPS, 1) == 0)
    # A stretch's last group may be too small to average the noise away.
    sizes = np.diff(np.r_[starts, len(kept)])
    whole = np.flatnonzero(2 * sizes > sizes.max(initial=0))
    earlier = np.concatenate([whole[:-distance] for distance in _DISTANCES])
    later = np.concatenate([whole[distance:] for distance in _DISTANCES])
    together = stretch[starts[earlier]] == stretch[starts[later]]
    return kept, starts, earlier[together], later[together]


def _noise(readings: Array) -> float:
    """A normal x has a median |x| of 0.6745, and a second difference has six times the variance."""
    return float(np.median(np.abs(np.diff(readings, 2))) / 0.6745 / np.sqrt(6)) if len(readings) > 2 else 0.0
