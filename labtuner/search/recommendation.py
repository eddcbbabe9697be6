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
from labtuner.twin.conditions import CONTEXT, ELSEWHERE

NOT_RUN_HERE = "but in imported data, and that tuning has yet to be run here"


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


def cost_to_beat(belief: Belief, incumbent: Incumbent | None) -> float | None:
    """The incumbent's, or that of a waiting trial which is expected to keep the limits and to do better."""
    seen, rows = belief.seen, [incumbent.row] if incumbent else []
    if seen.waiting.any() and seen.outcomes[COST].count.any():
        rows += np.flatnonzero(seen.waiting & (belief.at_trials.confidence() >= 0.5)).tolist()
    return float(belief.at_trials.cost[rows].min()) if rows else None


def best_of(seen: Observations, forecast: Forecast, rows: NDArray[np.intp], worst_cost: float) -> int:
    """The one of `rows` with the most expected gain over `worst_cost`.

    The gain counts in full where the model has a confidence of 1 - beta in the risk, and in proportion below
    that. So a little doubt does not cost a large gain, nor a little gain buy doubt.
    """
    gains = (worst_cost - forecast.cost) * np.minimum(forecast.confidence() / (1 - seen.study.search.beta), 1)
    return int(rows[np.lexsort([forecast.cost[rows], -gains[rows]])[0]])


def best_trial(
    seen: Observations, forecast: Forecast, rows: NDArray[np.intp], barred: Mapping[int, str]
) -> Incumbent | None:
    """The best of the `rows` whose next run keeps each limit at its risk, by the gain over the worst."""
    if seen.evidence.has_run_here:
        barred = dict.fromkeys(np.flatnonzero(seen.imported).tolist(), NOT_RUN_HERE) | {**barred}
    risky = _too_risky(seen, forecast)
    objections = {row: why for row in rows if (why := barred.get(row) or risky.get(row))}
    rows = np.array([row for row in rows if row not in objections], int)
    if not len(rows):
        return None
    confidence, wanted = forecast.confidence(), 1 - seen.study.search.beta
    best = best_of(seen, forecast, rows, forecast.cost[seen.outcomes[COST].count > 0].max())
    validated = next((int(row) for row in rows if _stood_its_validation(seen, forecast, row)), best)
    for row in rows[rows != validated]:
        if forecast.cost[row] >= forecast.cost[validated]:
            objections[row] = (
                f"but {_what_else_differs(seen)}, the model does not expect that to hold in another run"
            )
        elif not seen.evidence.has_run_here:
            objections[row] = "but too near a limit for a first try on this plant"
        elif validated != best:
            objections[row] = "but the recommendation stays with the tuning that has stood its validation"
        else:
            sure = chance_in_words(confidence[row])
            objections[row] = f"but the model is only {sure} sure that the risk is as allowed"
    best = validated
    remarks = []
    if confidence[best] < wanted and seen.evidence.has_run_here:
        remarks.append(f"The model is less sure of its risk than the {wanted:.0%} that search.beta asks for.")
    if seen.study.learns_model and seen.trials[best][0].model is None:
        remarks.append("It is the probe around the safe inputs, and has no learnt model.")
    if seen.conditions[best, CONTEXT].any():
        remarks.append(f"It was run in another context. {beyond_contexts_tried(seen)}".strip())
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


def beyond_contexts_tried(seen: Observations) -> str:
    """A sentence, if the context at hand lies outside those of this plant's trials."""
    tried = seen.conditions[~seen.waiting & (seen.conditions[:, ELSEWHERE] == 0), CONTEXT]
    outside = (tried > 0).all(axis=0) | (tried < 0).all(axis=0)
    names = [name for name, beyond in zip(seen.study.context, outside, strict=True) if beyond]
    return (
        f"The {' and '.join(names)} at hand lies beyond all that were tried, so the forecast is a guess."
        * bool(names)
    )


def _what_else_differs(seen: Observations) -> str:
    causes = ["the context"] * bool(seen.conditions[:, CONTEXT].any()) + [
        "the time that has passed"
    ] * seen.drifting
    return f"allowing for {' and '.join([*causes, 'noise'])}"


def _too_risky(seen: Observations, forecast: Forecast) -> dict[int, str]:
    """By row: a clause on the first limit that it is too likely to pass."""
    found: dict[int, str] = {}
    for name in (*seen.study.constraints, TRIP):
        what = "stay clear of a trip" if name == TRIP else f"keep the limit on {name}"
        chances, wanted = forecast.chance_of(name), 1 - forecast.risk_of(name)
        for row in np.flatnonzero(chances < wanted).tolist():
            if not seen.evidence.has_run_here:
                found.setdefault(row, f"but it may not {what} in another run")
            found.setdefault(
                row,
                f"but the chance to {what} in another run is {chance_in_words(chances[row])}, and the study "
                f"asks for {100 * wanted:g}%",
            )
    return found
