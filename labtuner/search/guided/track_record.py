"""How well the twin has foreseen trials on new ground, and so how far it is believed there.

A model that is right where it was fitted is wrong elsewhere by the curvature that it lacks, which grows with
the square of the distance. So an outcome is doubted by a rate times its size times the run's `novelty`.
Each proposal notes what was expected of it, and the trial then shows what the rate is.
"""

from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from labtuner.records import Trial, Tuning
from labtuner.scoring.scores import limit_names, limit_size
from labtuner.search import cube
from labtuner.search.guided.correction import Estimate
from labtuner.search.guided.forecast import TRIP, trip_margins
from labtuner.search.observations import Observations
from labtuner.search.repeatability import COST

# All numbers here are judgements.
# The rate where tests say little. At 1, a run that is a whole range from all that is known may be wrong by a
# whole range. Equations bring their own curvature.
_USUAL_RATE, _USUAL_RATE_OF_EQUATIONS = 1.0, 0.1
# That rate weighs as much as one test at this novelty: 14% of a range away, throughout a run.
_USUAL_NOVELTY = 0.02
# The rate of a learnt model that was never tested, and the most that any surprise leads to.
_WORST_RATE = 3.0
# A surprise fades by this factor with each later test, since the twin has learnt from both. Otherwise one
# surprise would keep the steps too short to show that it is over.
_FADING, _TESTS_KEPT = 0.4, 40
# A test counts as covering at most this novelty. Further out, the twin's own spread is too wide for anything
# to surprise it.
_MOST_NOVELTY = 0.05


@dataclass(frozen=True)
class _Expectation:
    trial: int
    tuning: Tuning
    novelty: float
    outcomes: dict[str, list[float]]
    """By outcome: the value that the trial should show, and its standard deviation without any doubt."""


class TrackRecord:
    """`kind` is that of the twin, and `memo` what `with_proposal` last returned."""

    def __init__(self, seen: Observations, kind: str, memo: Any) -> None:
        self._seen, self._kind = seen, kind
        self._expectations: list[_Expectation] = []
        with suppress(KeyError, TypeError):
            if memo["kind"] == kind:
                self._expectations = [_Expectation(**each) for each in memo["expected"]]
        costs = seen.outcomes[COST].mean
        self._sizes = {name: limit_size(seen.study, name) for name in limit_names(seen.study)} | {TRIP: 1.0}
        self._sizes[COST] = float(np.nanmax(np.abs(costs), initial=0.0))

    def doubt_rates(self) -> dict[str, float]:
        """By outcome: the standard deviation, in its own unit, that goes with a unit of novelty."""
        tests, equations = np.reshape(self._tests(), (-1, 3)), self._kind == "equations"
        usual = _USUAL_RATE_OF_EQUATIONS if equations else _USUAL_RATE if len(tests) else _WORST_RATE
        faded = tests * _FADING ** np.arange(len(tests))[::-1, None]
        novelty, *surprises = np.linalg.norm([[_USUAL_NOVELTY, 0, 0], *faded], axis=0)
        # Ground that was covered does not fade. Short steps would otherwise bring the usual rate back.
        covered = np.linalg.norm([_USUAL_NOVELTY, *np.minimum(tests[:, 0], _MOST_NOVELTY)])
        rates = np.hypot(usual * _USUAL_NOVELTY / covered, np.array(surprises) / novelty)
        of_cost, of_limits = np.minimum(rates, _WORST_RATE)
        return {
            name: float(size * (of_cost if name == COST else of_limits)) for name, size in self._sizes.items()
        }

    def with_proposal(self, tuning: Tuning, estimates: dict[str, Estimate]) -> dict[str, Any]:
        """The memo, once this tuning has been proposed. `estimates` are of it alone."""
        outcomes = {name: [float(each.scored[0]), float(each.scatter[0])] for name, each in estimates.items()}
        new = _Expectation(self._seen.evidence.number, tuning, float(estimates[COST].novelty[0]), outcomes)
        # A guess from before the first trace is no test of a twin that has been fitted.
        kept = [*self._expectations, new][-_TESTS_KEPT:] if new.novelty else self._expectations
        return {"kind": self._kind, "expected": [asdict(each) for each in kept]}

    def _tests(self) -> list[tuple[float, float, float]]:
        """For each proposal that was run: its novelty, and the surprise in the cost and in the worst limit.

        A surprise is the error beyond one standard deviation of the twin and one of the sensors' noise, as a
        share of the outcome's size.
        """
        space, tests = self._seen.study.space, []
        trials = {trial.number: trial for trials in self._seen.trials for trial in trials}
        for each in self._expectations:
            trial = trials.get(each.trial)
            if trial and cube.matches(space, space.to_unit([trial.tuning]), [each.tuning])[0]:
                surprises = {}
                for name, measured in self._measured(trial).items():
                    if name in each.outcomes and self._sizes.get(name):
                        expected, sd = each.outcomes[name]
                        sd += self._seen.sensor_scatter.get(name, 0.0)
                        # A run that was cut short may have been about to come nearer to a limit.
                        error = expected - measured if trial.trip else abs(expected - measured)
                        surprises[name] = float(np.clip((error - sd) / self._sizes[name], 0, 1))
                tests.append((each.novelty, surprises.pop(COST, 0.0), max(surprises.values(), default=0.0)))
        return tests

    def _measured(self, trial: Trial) -> dict[str, float]:
        study, score = self._seen.study, trial.score
        assert score is not None
        found = {name: float(np.mean(margins)) for name, margins in score.side_margins.items()}
        if score.objective is not None:
            found[COST] = study.objective.sign * score.objective
        to_trips = [trip_margins(study, trace.columns) for trace in trial.traces if len(trace) > 1]
        if least := [np.nan_to_num(each.min()) for each in to_trips if each is not None]:
            found[TRIP] = float(np.mean(least))
        return found
