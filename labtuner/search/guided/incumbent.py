"""The best trial that is likely to keep the limits: what is recommended, and what a proposal has to beat."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labtuner.records import Prediction, Recommendation
from labtuner.scoring.sensor_noise import noise_sd
from labtuner.search.guided.corrected_twin import CorrectedTwin
from labtuner.search.guided.correction import log_feasible
from labtuner.search.observations import NO_TRIP, Observations
from labtuner.search.repeatability import COST

# Judgements. A few runs give each trial a rough chance of keeping the limits. Trials are then tested on many
# runs, the best first among those with the first of these chances, then among ever safer ones.
_ROUGH_CHANCES = (0.4, 0.9, 0.999, 1.0)
_HOPELESS = 0.01
# Whether a sensor is noisy is judged from so many of the latest trials.
_LATEST_TRIALS = 3


@dataclass(frozen=True)
class Incumbent:
    recommendation: Recommendation
    cost: float
    """Comparable with the `mean` of a candidate's estimate."""
    scored_feasible: bool = True
    """False if the sensor's noise had its trial scored beyond a limit."""


def find_incumbent(model: CorrectedTwin) -> Incumbent | None:
    """None while no trial is likely enough to keep the limits."""
    seen = model.seen
    if not seen.exact:
        return _under_noise(model) if seen.trials else None
    # The loop may be chaotic in the tuning, so nothing that the twin says outweighs a measurement.
    best = seen.certain_recommendation()
    return Incumbent(best, seen.study.objective.sign * best.prediction.objective) if best else None


def _under_noise(model: CorrectedTwin) -> Incumbent | None:
    seen, rough, effort = model.seen, model.at_rows, model.effort
    untested = _allowed(seen)[model.rows] & ~model.correction.broke_a_limit
    chances, cheapest_first = np.exp(log_feasible(rough)), np.argsort(rough[COST].mean)
    # The last recommendation is always tested, so that luck in a few runs cannot lose it.
    places = np.flatnonzero(np.isin(model.rows, model.recommended_rows) & untested)
    found: Incumbent | None = None
    for least in _ROUGH_CHANCES:
        untested[places] = False
        enough = max(min(least, chances[untested].max(initial=0.0)), _HOPELESS)
        hopeful = cheapest_first[(untested & (chances >= enough))[cheapest_first]]
        places = np.r_[places, hopeful[: effort.tested_together]]
        if not len(places):
            break
        untested[places], rows, places = False, model.rows[places], places[:0]
        estimates = model.estimate([seen.tunings[row] for row in rows], effort.runs_to_recommend, model.seed)
        passed = log_feasible(estimates) >= np.log1p(-seen.study.search.beta)
        if not passed.any():
            continue
        costs = np.where(passed, estimates[COST].mean, np.inf)
        best = int(np.argmin(costs))
        if found is None or costs[best] < found.cost:
            found = _incumbent(seen, int(rows[best]), model.predictions(estimates)[best], float(costs[best]))
        if not model.thorough:
            break
        # If only the last recommendation passed, it must not win over better tunings that are untested.
        untested &= rough[COST].mean < found.cost
    return found


def _incumbent(seen: Observations, row: int, prediction: Prediction, cost: float) -> Incumbent:
    feasible = bool(seen.eligible[row])
    number = seen.trial_number(row) if feasible else seen.trials[row][0].number
    return Incumbent(Recommendation(number, prediction), cost, feasible)


def _allowed(seen: Observations) -> NDArray[np.bool_]:
    """[tunings]: those that may be recommended under noise.

    A trial's own score is no bar where a limit is read through a noisy sensor: one trace cannot tell the true
    value nearly as well as a twin of all of them.
    """
    study = seen.study
    read = {name for each in study.constraints.values() for name in each.formula.names}
    traces = [trace for trial in seen.evidence.trials[-_LATEST_TRIALS:] for trace in trial.traces]
    if not any(noise_sd(study, trace, name) for trace in traces for name in read & trace.columns.keys()):
        return seen.eligible
    within = np.array([not study.space.problem(tuning) for tuning in seen.tunings], bool)
    return np.asarray(within & (seen.outcomes[NO_TRIP].mean == 1))
