"""The options with which a user settles what a file leaves ambiguous. None means "work it out"."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from labtuner.errors import InputError


@dataclass(frozen=True)
class Options:
    columns: Mapping[str, str] = field(default_factory=dict)
    """Maps a column's heading, its number from 1 or a tag to the study's name for it, or to "" for none."""
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    """Whether 01/02/2025 is the first of February."""
    time_unit: str | None = None
    """The unit of times whose heading gives none: ms, s, min, h or d."""
    as_recordings: bool = False
    """Take only the traces, for the twin, and no trials."""
    period_s: float | None = None
    """The time between the rows of a file that has no times, or too coarse ones."""
    scales: Mapping[str, float] = field(default_factory=dict)
    """By the study's name for a column: the factor from the file's numbers to the study's unit."""

    def __post_init__(self) -> None:
        if self.period_s is not None and not 0 < self.period_s < math.inf:
            raise InputError(f"--period {self.period_s:g}: give the seconds between two rows, above 0")
        for name, factor in self.scales.items():
            if not 0 < abs(factor) < math.inf:
                raise InputError(f"--scale {name}={factor:g}: give a finite factor other than 0")
