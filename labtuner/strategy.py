"""What a search may know, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from labtuner.records import Advice, Prediction, ReadBack, Recommendation, Trace, Trial, Tuning
from labtuner.study import Study


@dataclass(frozen=True)
class Evidence:
    """All that a strategy may know when it is asked."""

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
    """Proposals that the operator turned down, or that the rig could not run."""
    memo: dict[str, Any] = field(default_factory=dict)
    """The `Advice.memo` of the last proposal for an earlier trial. It may be empty or out of date."""
    read_backs: Sequence[ReadBack] = ()
    """Of a loop's tunings that were written, and put back with no experiment. `rejected` has them too."""
    recommendation: Recommendation | None = None
    """The last one that the operator was given."""
    waiting: Sequence[Trial] = ()
    """Run, not excluded, and lacking a result. They have their traces, and as much of a score as is known."""
    context: dict[str, float] = field(default_factory=dict)
    """The one at hand, for which to propose and to recommend. Empty while it has not been given."""

    @property
    def has_run_here(self) -> bool:
        """Whether any of `trials` is this plant's own, and not imported."""
        return any(trial.origin != "imported" for trial in self.trials)

    @property
    def all_run(self) -> list[Trial]:
        """`trials` and `waiting` together, in order."""
        return sorted([*self.trials, *self.waiting], key=lambda trial: trial.number)


class Strategy(Protocol):
    """A search. It is built without arguments, and must keep nothing between calls but `Advice.memo`.

    It raises `numpy.linalg.LinAlgError` or `FloatingPointError` when it cannot fit its model, and `bo` then
    stands in. Any other exception is taken for a bug, and ends the campaign.
    """

    def advise(self, evidence: Evidence, propose: bool) -> Advice:
        """Recommend one of the trials, or none. If `propose` is true, also propose the next tuning."""

    def predict(self, evidence: Evidence, tunings: Sequence[Tuning]) -> list[Prediction]:
        """What the model expects of each tuning. Raise NotImplementedError to leave this to `bo`."""
