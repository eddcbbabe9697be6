"""Which of a campaign's traces a twin learns from, and under what conditions each was run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from labtuner.records import Array, Trace, Trial
from labtuner.strategy import Evidence
from labtuner.twin.conditions import AGE, ELSEWHERE, conditions_of

# This bounds the time for a fit, however long the campaign.
_MOST_SAMPLES = 12_000


def traces_to_learn(trials: Sequence[Trial], steps: int, most: int) -> list[tuple[Trial, Trace]]:
    """At most `most` traces, and fewer where an experiment has many `steps`.

    Imported ones come first, as far as this plant's leave room. Each kind is oldest first.
    """
    most = min(_MOST_SAMPLES // steps, most)
    traces = [(trial, trace) for trial in trials for trace in trial.traces if len(trace)]
    own = _first_and_latest([each for each in traces if each[0].origin != "imported"], most)
    return _first_and_latest([each for each in traces if each[0].origin == "imported"], most - len(own)) + own


def _first_and_latest(traces: list[tuple[Trial, Trace]], most: int) -> list[tuple[Trial, Trace]]:
    """The first trials differ most from one another, and the latest are nearest to where the search is."""
    return traces[: most // 4] + traces[most // 4 :][-(most - most // 4) :] if most else []


@dataclass(frozen=True)
class History:
    """Conditions as a twin counts them: from the middle of each context's range, and the campaign's start.

    So counted, a run's conditions stay the same from one trial to the next, and so can a fit.
    """

    today: Array
    """[columns]: those of the next trial."""
    _evidence: Evidence

    @classmethod
    def of(cls, evidence: Evidence) -> Self:
        return cls(-conditions_of(evidence, [Trial(0, {}, "completed")])[0], evidence)

    def counted(self, conditions: Array) -> Array:
        """From conditions [..., columns] as `conditions_of` gives them. Another plant has no age."""
        counted = conditions + self.today
        counted[..., AGE] *= 1 - counted[..., ELSEWHERE]
        # Rounding must not make a run that has been learnt look new.
        return np.asarray(counted.round(9) + 0.0)

    def conditions(self, trial: Trial) -> Array:
        return self.counted(conditions_of(self._evidence, [trial])[0])
