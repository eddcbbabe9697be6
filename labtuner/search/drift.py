"""Whether the plant changes with time, as far as the scores tell, and how fast its objective does.

A search improves with time by itself, and a model that cannot follow the tuning takes that for a drift. So a
drift for the better counts only if it shows between runs of one tuning.
"""

from dataclasses import replace

import numpy as np
from scipy.stats import linregress

from labtuner.records import Array, Drift
from labtuner.search.beliefs.gaussian_process import queries
from labtuner.search.beliefs.outcome_model import OutcomeModel
from labtuner.search.beliefs.scores import ScoreBelief
from labtuner.search.observations import COST, Observations, observe
from labtuner.strategy import Evidence
from labtuner.study import Study
from labtuner.twin.conditions import AGE, TRIALS_PER_AGE

# Twice the logarithm of a Bayes factor that Kass and Raftery (1995) call positive. It only makes time
# an input. A drift is reported once its interval also leaves out 0.
_POSITIVE = 2.0
# With fewer trials, a line in time cannot be told from a line in a parameter.
FEWEST_TRIALS = 4
_INTERVAL = 1.96


def belief_today(evidence: Evidence) -> ScoreBelief:
    """The belief of `bo`, with time among its inputs if any outcome is modelled better so."""
    steady = ScoreBelief(observe(evidence))
    if sum(trial.origin != "imported" for trial in evidence.trials) < FEWEST_TRIALS:
        return steady
    drifting = ScoreBelief(observe(evidence, drifting=True))
    for name in (COST, *drifting.seen.limits):
        if (timed := drifting.alone(name)) is None:
            continue
        rivals = (drifting.alone(name, each) for each in _without_time(drifting.seen))
        if all(each and 2 * (each.process.misfit - timed.process.misfit) > _POSITIVE for each in rivals):
            rise = _since_the_start(drifting.seen, timed, _latest(drifting.seen))[0]
            if (rise > 0) == (name == COST) or _repeats_show(steady.seen, drifting.seen, name, rise):
                return drifting
    return steady


def drift_of_scores(belief: ScoreBelief, row: int | None) -> Drift | None:
    """Of the tuning in this row, or else of the latest."""
    seen = belief.seen
    if not seen.drifting or (model := belief.alone(COST)) is None:
        return None
    row = _latest(seen) if row is None else row
    rise, sd = _since_the_start(seen, model, row)
    today = model.predict(seen.features_today(seen.points[[row]]))[0]
    then = model.scaling.backward(today - rise + _INTERVAL * sd * np.array([0, -1, 1]))
    return reported(seen, seen.study.objective.sign * (model.scaling.backward(today) - then))


def oldest_age(seen: Observations) -> float:
    return float(seen.conditions[:, AGE].min(initial=0.0))


def reported(seen: Observations, changes: Array) -> Drift | None:
    """From the objective's change since the oldest trial, and the two ends of its 95% interval."""
    rate, *ends = (changes / (-oldest_age(seen) * TRIALS_PER_AGE)).tolist()
    if not min(ends) * max(ends) > 0:
        return None
    return Drift(rate, min(ends), max(ends), _in_words(seen.study, rate, *sorted(map(abs, ends))))


def _in_words(study: Study, rate: float, least: float, most: float) -> str:
    size = f"{abs(rate):.2g} {study.objective.unit}".strip()
    return (
        f"The plant drifts: with the same tuning, the objective {'rises' if rate > 0 else 'falls'} by about "
        f"{size} from each trial to the next ({least:.2g} to {most:.2g}). Forecasts are for the next trial."
    )


def _without_time(seen: Observations) -> list[Observations]:
    """The rivals to a drift: no such input, and one that is only as much of the time as the tunings imply.

    The second wins where a parameter was swept, or the search has moved steadily one way.
    """
    steady, conditions = replace(seen, drifting=False), seen.conditions.copy()
    inputs = np.column_stack([steady.features, np.ones(len(conditions))])
    conditions[:, AGE] = inputs @ np.linalg.lstsq(inputs, conditions[:, AGE], rcond=None)[0]
    return [steady, replace(seen, conditions=conditions)]


def _latest(seen: Observations) -> int:
    return int(np.flatnonzero(~seen.imported)[-1])


def _since_the_start(seen: Observations, model: OutcomeModel, row: int) -> tuple[float, float]:
    """How much an outcome of one tuning has risen, in the model's scale, and the error of that."""
    today, then = np.repeat(queries(seen.features_today(seen.points[[row]])), 2, axis=0)
    then[-2 - seen.conditions_modelled[::-1].index(seen.conditions.shape[1] + AGE)] = oldest_age(seen)
    return model.process.difference(today, then)


def _repeats_show(steady: Observations, drifting: Observations, name: str, rise: float) -> bool:
    rows = {trials[0].number: row for row, trials in enumerate(drifting.trials)}
    runs = np.column_stack([drifting.conditions[:, AGE], drifting.outcomes[name].mean])
    groups = [runs[[rows[trial.number] for trial in trials]] for trials in steady.trials]
    groups = [known for each in groups if len(known := each[np.isfinite(each[:, 1])]) > 1]
    ages, values = np.vstack([np.zeros((0, 2)), *(each - each.mean(axis=0) for each in groups)]).T
    if len(ages) - len(groups) < 2 or not np.ptp(ages):
        return False
    line = linregress(ages, values)
    return bool(line.slope * np.sign(rise) > _INTERVAL * line.stderr)
