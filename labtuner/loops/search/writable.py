"""The tunings that may be written: within the study's bounds, and such that the PLC holds them."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from labtuner.controllers.setting_limits import (
    KIND,
    SettingLimits,
    altered,
    learn_limits,
    limits_in_words,
    was_ignored,
)
from labtuner.loops.blocks.blocks import Block
from labtuner.loops.design.robust import Design
from labtuner.loops.records import LoopFinding
from labtuner.records import Array, Tuning
from labtuner.strategy import Evidence
from labtuner.study import Study
from labtuner.study.loop_defaults import UNBOUNDED
from labtuner.study.loop_section import FILTER

_MAY_BE_OFF = ("Td", "Kd", FILTER)


@dataclass(frozen=True)
class Writable:
    study: Study
    present: Tuning | None
    """New tunings take its signs."""
    limits: SettingLimits = field(default_factory=dict)

    @classmethod
    def of(cls, evidence: Evidence) -> "Writable":
        limits = learn_limits(evidence.trials, evidence.read_backs, evidence.present)
        return cls(evidence.study, evidence.present, limits)

    def nearest(self, tuning: Tuning) -> Tuning:
        """A value that is allowed stays exactly as it is. Where the two disagree, the study's bounds hold."""
        return {name: self._nearest(name, value) for name, value in tuning.items()}

    def confining(self, design: Design) -> Design:
        """The design that searches only among these tunings."""
        if not self.limits and all(
            each.high >= UNBOUNDED and each.low in (0, -UNBOUNDED) and not each.integer
            for each in self.study.space.dimensions
        ):
            return design
        in_steps = any(each.step for each in self.limits.values())
        in_steps |= any(each.integer for each in self.study.space.free)
        return replace(design, allowed=partial(self._allowed, design.block), in_steps=in_steps)

    def _nearest(self, name: str, value: float) -> float:
        value = self._within_bounds(name, value)
        if (limit := self.limits.get(name)) is None:
            return value
        # A bound may lie between two steps, and the nearer of them beyond it.
        near = (limit.nearest(value + by, name in _MAY_BE_OFF) for by in (0, -limit.step, limit.step))
        return next((each for each in near if not self.study.space[name].problem(each)), value)

    def _within_bounds(self, name: str, value: float) -> float:
        dimension = self.study.space[name]
        if not dimension.problem(value):
            return value
        if dimension.integer and name not in _MAY_BE_OFF:
            # Rounded to 0, a gain or an integral setting would be off, or be divided by.
            value = math.copysign(max(abs(value), 1), value)
        return dimension.from_unit(dimension.to_unit(value)) if dimension.fixed is None else dimension.fixed

    def _allowed(self, block: Block, settings: Array) -> Array:
        # A series block's own numbers are its settings, so they are read back as an ideal block's.
        ideal = block
        if block.section.form == "series":
            ideal = Block(block.section.model_copy(update={"form": "ideal"}), names=block.names)
        gain = self.study.space[block.names[0]]
        highest = gain.high if gain.fixed is None else gain.fixed
        like = {gain.name: -1.0} if highest <= 0 else self.present
        tunings = [self.nearest(block.tuning(block.from_times(*row), like)) for row in settings]
        gains = ideal.gains({name: np.array([each[name] for each in tunings]) for name in block.names})
        times = gains.kp, gains.ti_s, gains.td_s, [each.get(FILTER, 0.0) for each in tunings]
        return np.column_stack(np.broadcast_arrays(*times))[:, : settings.shape[1]]


def limit_findings(limits: SettingLimits) -> list[LoopFinding]:
    words = limits_in_words(limits)
    return [LoopFinding(KIND, f"{words} The tunings are designed within that.")] if words else []


def turned_down(evidence: Evidence) -> list[Tuning]:
    """The rejected proposals that never reached the PLC."""
    written = [each.requested for each in evidence.read_backs]
    return [tuning for tuning in evidence.rejected if tuning not in written]


def is_not_held(evidence: Evidence, tuning: Tuning) -> bool:
    """Whether the PLC has changed this very tuning. A write that it ignored whole may be tried again."""
    written = [each for each in evidence.read_backs if each.requested == tuning]
    return any(altered(each) and not was_ignored(each, evidence.present) for each in written)
