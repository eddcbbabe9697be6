"""What the linear twin adds to any search of a hand-written PID study: the limit on its peak."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from labtuner.records import Array, Tuning
from labtuner.search.observations import Observations
from labtuner.strategy import Evidence
from labtuner.twin.protocol import Twin

if TYPE_CHECKING:
    from labtuner.loops.search.by_hand import HandWrittenLoop


class PeakLimit:
    """It fits the linear twin only when that is needed, and does nothing for any other study."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, study = evidence, evidence.study
        self.limit = study.loop.robustness if study.loop else None

    @cached_property
    def loop(self) -> "HandWrittenLoop | None":
        if not self._evidence.study.states_pid or not self._evidence.trials:
            return None
        from labtuner.loops.search.by_hand import HandWrittenLoop  # It loads numba.

        return HandWrittenLoop.of(self._evidence)

    def linear_twin(self) -> Twin | None:
        return self.loop.simulation() if len(self._evidence.study.outputs) == 1 and self.loop else None

    def room(self, tunings: Sequence[Tuning]) -> dict[str, Array]:
        """For `Forecast.room`. It is of the peak's inverse, which stays finite for an unstable loop."""
        if not self.limit or not self.loop:
            return {}
        return {"peak": 1 / self.loop.likely_peaks(tunings) - 1 / self.limit}

    def barred(self, seen: Observations) -> dict[int, str]:
        """For `recommend`."""
        if not self.limit or not self.loop:
            return {}
        why = f"but its sensitivity peak may be above loop.robustness, which is {self.limit:g}"
        return {
            row: why for row, each in enumerate(seen.tunings) if not self.loop.is_robust(each, self.limit)
        }
