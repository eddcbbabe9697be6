"""What a search may know, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from labtuner.records import Advice, Prediction, Trace, Trial, Tuning
from labtuner.study import Study


@dataclass(frozen=True)
class Evidence:
    study: Study
    """Without its rig, so that no strategy can see inside a simulated plant."""
    trials: Sequence[Trial]
    """Finished and not excluded, in order, with traces. Some may lie outside bounds that have changed."""
    number: int
    """The trial to propose. Random draws depend on it, the study's seed and `rejected` alone."""
    present: Tuning | None = None
    """The tuning that the plant ran before the campaign. It may lie outside the bounds."""
    recordings: Sequence[Trace] = ()
    """Imported traces that have no tuning. Their sample times are their own."""
    rejected: Sequence[Tuning] = ()
    """Proposals that the operator turned down."""
    memo: dict[str, Any] = field(default_factory=dict)


class Strategy(Protocol):
    """Built without arguments. An answer depends on the evidence alone, so the process can be replaced."""

    def advise(self, evidence: Evidence, propose: bool) -> Advice:
        """Recommend a trial and, if asked, propose the next tuning."""

    def predict(self, evidence: Evidence, tunings: Sequence[Tuning]) -> list[Prediction]: ...
