"""What is judged alike of one loop and of several: the best trial, what is left to gain, and when to stop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from labtuner.controllers.setting_limits import altered
from labtuner.loops.search.planning import in_manual
from labtuner.loops.search.writable import is_not_held, turned_down
from labtuner.records import Prediction, ReadBack, Recommendation, Score, Trial, Tuning
from labtuner.strategy import Evidence

WORTHWHILE = 0.05
"""The share of the aim's figure, such as the load error, that another experiment must be likely to gain."""

ONE_LOOK = "they suggest that no tuning keeps the limits, which one experiment cannot show"
"""The doubt of `Assessed.needs_a_second_look`."""

# The numbers below are judgements.
# A tuning that has been run must keep its peak on the likeliest model. On nine in ten of the others it may be
# this many times the limit, or each new experiment would overturn the last tuning by a hair.
TOLERANCE = 1.025
# A best tuning that passes a limit by this factor is not tried.
OUT_OF_REACH = 1.02
# That is believed only of a twin whose uncertainty is below this.
SURE = 0.1
# On a rough twin, Kp and Ki go no further than these multiples of the highest that have been run.
GAIN_REACH = 8.0
INTEGRAL_REACH = 20.0
# Each tuning that was tried and then found too fragile, after the first, takes this share off the next one's
# distance from a peak of 1. So the search ends even if the PLC rounds, or the plant is not linear.
_CAUTION = 0.04
# A tuning is run once more for a surer model, but no third time.
_MOST_RUNS = 2
# After this many settling times of steps, only a gain this large is worth more of the plant's time.
_PLANT_TIME = 13.0
_WORTH_OVERTIME = 0.2


def robustness_for(peak: float) -> float:
    """A round limit, 5% or a little more above this peak."""
    return math.ceil(10.5 * peak) / 10


@dataclass(frozen=True)
class Assessed(ABC):
    """A campaign's trials on its twin."""

    evidence: Evidence

    @abstractmethod
    def cost(self, tuning: Tuning) -> float:
        """The logarithm of what the aim makes small, or the like for an objective that the study states."""

    @abstractmethod
    def keeps_limits(self, tuning: Tuning) -> bool: ...

    @abstractmethod
    def prediction(self, tuning: Tuning) -> Prediction:
        """The load error on the twin, and the share of its models on which the tuning is robust."""

    @property
    @abstractmethod
    def known_trials(self) -> Sequence[Trial]:
        """Those in automatic whose gains are known."""

    @property
    @abstractmethod
    def next_tuning(self) -> Tuning | None:
        """The twin's best, which may be written."""

    @property
    @abstractmethod
    def out_of_reach(self) -> str:
        """Why not even the best tuning keeps the limits, as a sentence, or nothing."""

    @property
    def needs_a_second_look(self) -> bool:
        """A load that steps with the set-point can make one experiment look like a process beyond control."""
        trials = [trial for trial in self.evidence.trials if trial.traces]
        is_first = len(trials) == 1 and trials[0].status == "completed" and not in_manual(trials[0])
        return is_first and self.best_trial is None and bool(self.next_tuning and self.out_of_reach)

    @property
    def scores(self) -> dict[int, Score]:
        """By trial, for those that are scored on the model."""
        return {}

    @cached_property
    def best_trial(self) -> Trial | None:
        """Of those that ran in automatic to their end, and keep every limit."""
        eligible = [
            trial
            for trial in self.known_trials
            if (score := self.scores.get(trial.number, trial.score))
            and score.feasible
            and not self.evidence.study.space.problem(trial.tuning)
            and self.keeps_limits(trial.tuning)
            and math.isfinite(self.cost(trial.tuning))
        ]
        return min(eligible, key=lambda trial: self.cost(trial.tuning), default=None)

    @property
    def recommendation(self) -> Recommendation | None:
        best = self.best_trial
        return Recommendation(best.number, self.prediction(best.tuning)) if best else None

    @property
    def strictness(self) -> float:
        """The share of the peak's distance from 1, and of the noise allowed, that the next tuning may use."""
        tried = [trial for trial in self.known_trials if trial.origin == "search"]
        # A tuning to travel with was never meant for the whole range.
        tried = [each for each in tried if each.prediction or not (each.plan and each.plan.operating_points)]
        setbacks = max(sum(not self.keeps_limits(trial.tuning) for trial in tried) - 1, 0)
        setbacks += sum(trial.status == "tripped" for trial in tried) + len(turned_down(self.evidence))
        return (1 - _CAUTION) ** setbacks

    @cached_property
    def shortfall(self) -> float:
        """The share by which the next tuning beats the best trial; infinite if no trial keeps the limits."""
        if self.best_trial is None or self.next_tuning is None:
            return math.inf
        return -math.expm1(self.cost(self.next_tuning) - self.cost(self.best_trial.tuning))

    def gain_from_learning(self, given_away: float, experiments: int) -> float:
        """What the design gives away to the twin's uncertainty falls as the root of the data."""
        # Where a tuning that has been run already beats the design, that much less is left to gain.
        left = max(given_away + min(self.shortfall, 0.0), 0.0)
        return left * (1 - math.sqrt(experiments / (experiments + 1)))

    def why_enough(self, from_learning: float, settling_times: float, places: int) -> str:
        """A sentence, or nothing if another experiment is worth its time. The steps have taken so long."""
        gain = max(self.shortfall, 0.0) + from_learning
        if gain < WORTHWHILE:
            return f"The search has stopped, since another experiment is unlikely to gain {WORTHWHILE:.0%}."
        if settling_times > _PLANT_TIME * places and gain < _WORTH_OVERTIME:
            return (
                f"The search has stopped, since another experiment would gain only about {gain:.0%}, and the "
                f"plant has been moved for {settling_times:.0f} settling times."
            )
        return ""

    def why_no_new_tuning(self) -> str:
        """Bounds or a PLC's limits can leave the design at the same tuning, whatever more is learnt."""
        tuning = self.next_tuning
        assert tuning is not None
        values = ", ".join(f"{name} = {value:g}" for name, value in tuning.items())
        if is_not_held(self.evidence, tuning):
            return (
                f"The search has stopped, since the PLC does not hold {values}, and [parameters] or "
                "loop.derivative allow nothing that it would."
            )
        runs = [trial for trial in self.evidence.trials if not altered(ReadBack(tuning, trial.tuning))]
        if len(runs) >= _MOST_RUNS:
            return (
                f"The search has stopped, since its best tuning is still {values}, which has been repeated."
            )
        return ""
