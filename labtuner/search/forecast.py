"""What every belief says of some tunings, in the form that the acquisition and the recommendation read."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from labtuner.records import Array, LearntModel, Prediction, Tuning
from labtuner.search.observations import Observations
from labtuner.search.risk import Margin


@dataclass(frozen=True)
class Candidate:
    """What could be run next."""

    tuning: Tuning
    model: LearntModel | None = None


@dataclass(frozen=True)
class Forecast:
    """Each array is [tunings]."""

    objective: Array
    """What a trial would score on average, through the sensors' noise."""
    objective_sd: Array
    cost: Array
    """What tunings are ranked by, in the belief's own scale. Less is better."""
    cost_doubt: Array
    """The standard deviation of `cost` that is worth a trial to remove."""
    margins: dict[str, Margin]
    """By limit, in the belief's own scale."""
    room: dict[str, Array] = field(default_factory=dict)
    """By rule of the step limit: negative where a tuning may not be run."""

    def keeps(self, constraint: str) -> NDArray[np.bool_]:
        """Whether the chance to keep a constraint, or `TRIP`, is what the study asks for."""
        return np.asarray(self.chance_of(constraint) >= 1 - self.risk_of(constraint))

    def chance_of(self, constraint: str) -> Array:
        return np.asarray(np.prod([self._ones, *(each.chance() for each in self._sides(constraint))], axis=0))

    def risk_of(self, constraint: str) -> float:
        return min((each.risk for each in self._sides(constraint)), default=1.0)

    def _sides(self, constraint: str) -> list[Margin]:
        return [each for limit, each in self.margins.items() if limit.partition(".")[0] == constraint]

    def chance(self) -> Array:
        """That one more run keeps all the limits, each in its own scope, and does not trip."""
        return np.asarray(np.prod([self._ones, *(each.chance() for each in self.margins.values())], axis=0))

    def confidence(self) -> Array:
        """That no limit is passed more often than its risk allows."""
        return np.asarray(np.prod([self._ones, *(e.confidence() for e in self.margins.values())], axis=0))

    def within_step_limit(self) -> NDArray[np.bool_]:
        return np.asarray(np.min([self._ones, *self.room.values()], axis=0) >= 0)

    def predictions(self) -> list[Prediction]:
        rows = np.column_stack([self.objective, self.objective_sd, self.chance(), self.confidence()])
        return [Prediction(mean, sd, chance, confidence=sure) for mean, sd, chance, sure in rows.tolist()]

    @property
    def _ones(self) -> Array:
        return np.ones(len(self.cost))


class Belief(Protocol):
    """What the recommendation asks of a model."""

    seen: Observations

    @property
    def at_trials(self) -> Forecast:
        """For each row of `seen` if it were run next, with what was measured there."""

    @property
    def kept_limits(self) -> NDArray[np.bool_]:
        """For each row of `seen`: whether it kept the limits when it was run."""
