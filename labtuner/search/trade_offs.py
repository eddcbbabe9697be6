"""What each limit costs: the best objective that a belief expects, were that limit elsewhere."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from labtuner.records import Array, TradeOff, TradeOffTrial
from labtuner.search.forecast import Forecast
from labtuner.search.observations import Observations
from labtuner.search.risk import DIVERGED, TRIP

# Enough points for a smooth curve, and as many trials as a plot can tell apart.
_POINTS, _LATEST_TRIALS = 25, 300


def blends(seen: Observations, count: int, random: np.random.Generator) -> Array:
    """Points [count, free] between the tunings that ran to their end, where a model does not extrapolate."""
    known = np.clip(seen.starting_points[seen.completed], 0, 1)
    if len(known) < 2:
        return known[:0]
    corners = known[random.integers(len(known), size=(count, 3))]
    return np.asarray(np.einsum("pc,pcf->pf", random.dirichlet([0.5] * 3, count), corners))


def trade_offs(
    seen: Observations,
    at_trials: Forecast,
    others: Forecast | None = None,
    in_own_unit: Callable[[str, Array], Array] = lambda _, margin: margin,
) -> list[TradeOff]:
    """From the trials' tunings if they were run next, and the forecast of any `others`."""
    found, whole = [], seen.completed & ~seen.waiting & (seen.imported != seen.evidence.has_run_here)
    for limit in (name for name in at_trials.margins if name != TRIP):
        parts = [_options(at_trials, limit, in_own_unit)[:, whole]]
        parts += [_options(others, limit, in_own_unit)] if others else []
        options = np.hstack(parts)
        options = options[:, (np.abs(options) < DIVERGED / 2).all(axis=0)]
        if each := _trade_off(seen, limit, *options):
            found.append(each)
    return found


def _options(forecast: Forecast, limit: str, in_own_unit: Callable[[str, Array], Array]) -> Array:
    """[3, tunings]: the margin at the allowed risk, the objective and its doubt. NaN beyond another limit."""
    within: NDArray[np.bool_] = np.ones(len(forecast.cost), bool)
    for name, margin in forecast.margins.items():
        within &= (margin.spare(0.5) >= 0) | (name == limit)
    spare = in_own_unit(limit, forecast.margins[limit].spare(0.5))
    return np.where(within, [spare, forecast.objective, forecast.objective_sd], np.nan)


def _trade_off(
    seen: Observations, limit: str, spares: Array, objectives: Array, sds: Array
) -> TradeOff | None:
    study, (name, _, side) = seen.study, limit.rpartition(".")
    stated, outwards = getattr(study.constraints[name], side), 1 if side == "high" else -1
    trials = [
        TradeOffTrial(
            trial.number, stated - outwards * min(margins), trial.score.objective, trial.origin == "imported"
        )
        for trial in seen.evidence.trials[-_LATEST_TRIALS:]
        if trial.score
        and trial.score.objective is not None
        and (margins := trial.score.side_margins.get(limit))
    ]
    if len(trials) < 2 or not len(spares):
        return None
    # How far the limit is eased: from the tightest that any tuning keeps, to the furthest that a trial went.
    furthest = max(0.0, *(outwards * (each.value - stated) for each in trials))
    if -spares.max() >= furthest:
        return None
    eased = np.linspace(-spares.max(), furthest, _POINTS)
    eased = np.unique(np.r_[eased, [0.0] * bool(eased[0] <= 0)])[::outwards]
    best = np.where(spares >= -eased[:, None], study.objective.sign * objectives, np.inf).argmin(axis=1)
    text = _in_words(seen, limit, stated + outwards * eased, eased, objectives[best], sds[best])
    limits = (stated + outwards * eased).tolist()
    return TradeOff(
        name,
        "high" if outwards > 0 else "low",
        stated,
        limits,
        objectives[best].tolist(),
        sds[best].tolist(),
        trials,
        text,
    )


def _in_words(
    seen: Observations, limit: str, limits: Array, eased: Array, objectives: Array, sds: Array
) -> str:
    study, (name, _, side) = seen.study, limit.rpartition(".")

    def bound(at: int) -> str:
        return f"{limits[at]:.4g} {study.constraint_unit(name)}".strip()

    def change(at: int) -> str:
        size = f"{abs(objectives[at] - objectives[now]):.2g} ± {np.hypot(sds[at], sds[now]):.2g}"
        return f"{size} {study.objective.unit}".strip()

    now, subject = int(np.abs(eased).argmin()), f"the {side} limit on {name}"
    if eased[now]:
        return f"No tuning that is known keeps {subject}; the nearest needs it at {bound(now)}."
    changes = objectives != objectives[now]
    looser, tighter = np.flatnonzero(changes & (eased > 0)), np.flatnonzero(changes & (eased < 0))
    if len(looser):
        # The least easing that gives all there is to gain.
        at = min(np.flatnonzero(objectives == objectives[eased.argmax()]), key=lambda at: eased[at])
        text = f"Easing {subject} from {bound(now)} to {bound(at)} would gain about {change(at)}."
    elif eased.max() > 0:
        text = f"Easing {subject} would gain nothing, as far as the trials went."
    else:
        text = f"No trial has passed {subject}, so what easing it would gain is not known."
    if len(tighter):
        at = tighter[np.abs(eased[tighter] - np.median(eased[tighter])).argmin()]
        text += f" Tightening it to {bound(at)} would cost about {change(at)}."
    return text
