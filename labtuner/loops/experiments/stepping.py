"""What the parts of a designed experiment share: the loops as they stand, and the form of a procedure.

A procedure holds no clock and no device. It is a generator: it is given the latest sample, yields what it
wants for the next, is sent that sample, and returns the last one. So procedures can follow each other.
"""

import math
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.blocks.study_block import block_of
from labtuner.records import Sample, Tuning
from labtuner.rig import Wait
from labtuner.study import Study
from labtuner.study.each_loop import StudyLoop, loops_of


@dataclass(frozen=True)
class NextSample:
    due_s: float
    period_s: float
    """The time between samples, at present."""
    wait: Wait
    levels: Mapping[str, float] = field(default_factory=dict)
    """By tag: what to write just before it, unless that was written last."""
    runs_the_wrong_way: bool = False
    """See `StepTest`."""
    slack: Mapping[str, float] = field(default_factory=dict)
    """By tag: see `SetpointMonitor.slack`."""


Procedure = Generator[NextSample, Sample, Sample]


def lead_of(step: float, band: float) -> float:
    """How far a moving set-point may be ahead of PV: half of the band that a step leaves, up to a step."""
    return min(step, (band - step) / 2)


@dataclass(frozen=True, eq=False)
class TestedLoop:
    """One loop, and the values round which it is stepped."""

    loop: StudyLoop
    gains: PidGains | None
    """Of the tuning that runs. None in a bump test."""
    origin: float
    """The value of `moved` between steps."""
    centre: float
    """Of PV's band."""

    @cached_property
    def pv(self) -> str:
        return self.loop.tag("PV")

    @cached_property
    def moved(self) -> str:
        """The set-point's tag, or OP's in a bump test. A slave's is moved by its master."""
        return self.loop.tag("OP" if self.loop.section.bump else "SP")

    @cached_property
    def op(self) -> str | None:
        return self.loop.tag("OP") if "OP" in self.loop.study.signals else None

    @cached_property
    def step(self) -> float:
        return self.loop.study.step_and_band[0]

    @cached_property
    def band(self) -> float:
        return self.loop.study.step_and_band[1]

    @cached_property
    def lead(self) -> float:
        return lead_of(self.step, self.band)

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The lowest and highest value that a step may give `moved`."""
        low, high = self.loop.whole.signals[self.moved].range
        furthest = self.loop.section.bump or self.step
        return max(low, self.origin - furthest), min(high, self.origin + furthest)

    @cached_property
    def trip_limits(self) -> tuple[float, float]:
        low, high = self.loop.whole.signals[self.pv].trip or (-math.inf, math.inf)
        return max(low, self.centre - self.band), min(high, self.centre + self.band)

    @property
    def integral_time_s(self) -> float:
        """Infinite without an integral, and 0 with nothing else."""
        return float(self.gains.kp / self.gains.ki) if self.gains and self.gains.ki else math.inf

    @property
    def derivative_time_s(self) -> float:
        return float(self.gains.kd / self.gains.kp) if self.gains and self.gains.kp else 0.0

    def error(self, sample: Sample) -> float:
        return sample.values[self.moved] - sample.values[self.pv]

    def level(self, offset: float) -> float:
        return min(max(self.origin + offset, self.reach[0]), self.reach[1])

    def is_at_a_limit(self, sample: Sample, share: float) -> bool:
        """Whether OP is within this share of its range of either end. Never if it is not logged."""
        low, high = self.loop.section.op_range
        near = share * (high - low)
        return self.op is not None and not low + near < sample.values[self.op] < high - near

    def at(self, setpoint: float) -> "TestedLoop":
        return replace(self, origin=setpoint, centre=setpoint)


def tested_loops(study: Study, tuning: Tuning, found: Mapping[str, float]) -> dict[str, TestedLoop]:
    """By name. `found` has the signals before the experiment, and `study` is not yet centred on them."""
    return {
        name: TestedLoop(loop, None, found[loop.tag("OP")], found[loop.tag("PV")])
        if loop.section.bump
        else TestedLoop(loop, block_of(loop.study).gains(loop.own(tuning)), *[found[loop.tag("SP")]] * 2)
        for name, loop in loops_of(study).items()
    }


def due_after(due_s: float, sample: Sample, period_s: float) -> float:
    """When the next sample is due. Those that a late one has overtaken are left out, not hurried through."""
    return max(due_s + period_s, sample.time_s + period_s / 2)
