"""The tuning that a belief holds best for the context at hand, whether or not it has been run."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from labtuner.records import ForContext, Tuning
from labtuner.search import cube
from labtuner.search.forecast import Belief, Forecast
from labtuner.search.observations import COST
from labtuner.search.recommendation import best_of, beyond_contexts_tried
from labtuner.search.risk import TRIP
from labtuner.twin.conditions import context_at_hand


def best_in_context(belief: Belief, forecast: Forecast) -> int:
    """By the rule for a recommendation. Where none keeps the limits at their risk, the likeliest to."""
    seen, safe = belief.seen, np.flatnonzero(_is_safe(belief, forecast))
    if not len(safe):
        return int(forecast.chance().argmax())
    return best_of(seen, forecast, safe, belief.at_trials.cost[seen.outcomes[COST].count > 0].max())


def chosen_for_context(belief: Belief, tunings: Sequence[Tuning], forecast: Forecast) -> ForContext:
    evidence, space, at = belief.seen.evidence, belief.seen.study.space, best_in_context(belief, forecast)
    remarks = [beyond_contexts_tried(belief.seen)]
    if not _is_safe(belief, forecast)[at]:
        remarks.append(
            "No tuning is likely enough to keep the limits in this context. This one comes nearest."
        )
    if cube.history(evidence, space.to_unit([tunings[at]]))[0] == cube.NEW:
        remarks.append("It has not been run in this context.")
    remark = " ".join(filter(None, remarks))
    return ForContext(context_at_hand(evidence), space.shown(tunings[at]), forecast.predictions()[at], remark)


def _is_safe(belief: Belief, forecast: Forecast) -> NDArray[np.bool_]:
    return np.asarray(
        np.all([forecast.keeps(name) for name in (*belief.seen.study.constraints, TRIP)], axis=0)
    )
