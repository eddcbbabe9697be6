"""What a user can tell an import, where a file leaves it open."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Options:
    columns: Mapping[str, str] = field(default_factory=dict)
    """From a file's heading to the study's name for it, or to "" to leave that column out."""
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    time_unit: str | None = None
    as_recordings: bool = False
    """Take only the traces, for the twin, and no trials."""
