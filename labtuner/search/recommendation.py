"""The one rule for recommending a trial, which also says why each better one was passed over."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labtuner.records import Recommendation
from labtuner.search.forecast import Belief, Forecast
from labtuner.search.observations import COST, Observations
from labtuner.search.risk import OUTLIER_SDS, TRIP
from labtuner.system.percentages import chance_in_words


@dataclass(frozen=True)
class Incumbent:
    """The recommended trial, which a proposal has to beat."""

    row: int
    recommendation: Recommendation


def recommend(belief: Belief, barred: Mapping[int, str] | None = None) -> Incumbent | None:
    """`barred` gives, by row, what else stands against a tuning, as a clause that begins with "but"."""
    seen = belief.seen
    if not (belief.kept_limits & seen.runnable).any():
        return None
    forecast = as_measured(seen) if seen.exact else belief.at_trials
    return best_trial(seen, forecast, np.flatnonzero(belief.kept_limits & seen.runnable), barred or {})


def best_trial(
    seen: Observations, forecast: Forecast, rows: NDArray[np.intp], barred: Mapping[int, str]
) -> Incumbent | None:
    """Of the `rows` whose next run keeps each limit at its risk, the one with the most expected gain.

    The gain is over the worst trial. It counts in full where the model has a confidence of 1 - beta in the
    risk, and in proportion below that. So a little doubt does not cost a large gain, nor a little gain buy
    doubt.
    """
    objections = {row: why for row in rows if (why := barred.get(row) or _too_risky(seen, forecast, row))}
    rows = np.array([row for row in rows if row not in objections], int)
    if not len(rows):
        return None
    confidence, wanted = forecast.confidence(), 1 - seen.study.search.beta
    worst = forecast.cost[seen.outcomes[COST].count > 0].max()
    gains = (worst - forecast.cost) * np.minimum(confidence / wanted, 1)
    best = int(rows[np.lexsort([forecast.cost[rows], -gains[rows]])[0]])
    validated = next((int(row) for row in rows if _stood_its_validation(seen, forecast, row)), best)
    for row in rows[rows != validated]:
        if forecast.cost[row] >= forecast.cost[validated]:
            objections[row] = "but allowing for noise, the model does not expect that to hold in another run"
        elif validated != best:
            objections[row] = "but the recommendation stays with the tuning that has stood its validation"
        else:
            sure = chance_in_words(confidence[row])
            objections[row] = f"but the model is only {sure} sure that the risk is as allowed"
    best = validated
    remarks = []
    if confidence[best] < wanted:
        remarks.append(f"The model is less sure of its risk than the {wanted:.0%} that search.beta asks for.")
    if seen.study.learns_model and seen.trials[best][0].model is None:
        remarks.append("It is the probe around the safe inputs, and has no learnt model.")
    passed_over = {trial.number: why for row, why in objections.items() for trial in seen.trials[row]}
    prediction = forecast.predictions()[best]
    return Incumbent(
        best, Recommendation(seen.trial_number(best), prediction, passed_over, " ".join(remarks))
    )


def as_measured(seen: Observations) -> Forecast:
    """For a plant without noise, on which a trial that kept the limits will do just the same again."""
    cost = np.nan_to_num(seen.outcomes[COST].mean, nan=np.inf)
    return Forecast(seen.study.objective.sign * cost, np.zeros(len(cost)), cost, np.zeros(len(cost)), {})


def _stood_its_validation(seen: Observations, forecast: Forecast, row: int) -> bool:
    """Whether it was recommended, has only been validated since, and does about as well as was forecast."""
    earlier, last = seen.evidence.recommendation, seen.evidence.trials[-1]
    numbers = {trial.number for trial in seen.trials[row]}
    if not earlier or last.origin != "validation" or not {earlier.trial, last.number} <= numbers:
        return False
    worse_by = seen.study.objective.sign * (forecast.objective[row] - earlier.prediction.objective)
    return bool(worse_by <= OUTLIER_SDS * earlier.prediction.objective_sd)


def _too_risky(seen: Observations, forecast: Forecast, row: int) -> str:
    for name in (*seen.study.constraints, TRIP):
        sides = [each for limit, each in forecast.margins.items() if limit.partition(".")[0] == name]
        chance = float(np.prod([each.chance()[row] for each in sides]))
        if sides and chance < 1 - sides[0].risk:
            what = "stay clear of a trip" if name == TRIP else f"keep the limit on {name}"
            return (
                f"but the chance to {what} in another run is {chance_in_words(chance)}, and the study asks "
                f"for {100 * (1 - sides[0].risk):g}%"
            )
    return ""
