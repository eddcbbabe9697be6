"""What a twin says that the conditions do: how to move each trial's outcomes to today, and the drift."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from labtuner.records import Array, Drift
from labtuner.scoring.scores import objective_values
from labtuner.search.beliefs.twin_errors import Measured
from labtuner.search.drift import FEWEST_TRIALS, oldest_age, reported
from labtuner.search.observations import COST, Observations
from labtuner.search.risk import OUTLIER_SDS, margins_of
from labtuner.twin.conditions import AGE
from labtuner.twin.protocol import SimulatedRuns

Rerun = Callable[[Sequence[int], int, bool, Array | None], SimulatedRuns]
"""Runs these rows so many times each, on the best model or else on its members, in these conditions."""

# Enough members for a standard deviation to about a third.
_MEMBERS = 8


class TwinConditions:
    """The same runs in two conditions meet the same noise, so a pair of them shows the difference."""

    def __init__(self, seen: Observations, time_s: Array, rerun: Rerun) -> None:
        self._seen, self._time_s, self._rerun = seen, time_s, rerun

    def today(self, measured: Mapping[str, Measured], rows: Sequence[int]) -> dict[str, Measured]:
        """The twin is asked about these rows. The others follow from a line through its answers."""
        conditions, moved = self._seen.conditions, dict(measured)
        if not (rows := [row for row in rows if conditions[row].any()]):
            return moved
        for name, changes in self._changes(rows, 2, True, conditions[rows]).items():
            if name in measured:
                asked = np.nan_to_num(changes.mean(axis=1), posinf=0.0, neginf=0.0)
                change = conditions @ np.linalg.lstsq(conditions[rows], asked, rcond=None)[0]
                # A twin follows a condition only where the effect is some three times its own error.
                error = np.abs(change)
                change[rows], error[rows] = asked, np.abs(asked) / OUTLIER_SDS
                each = measured[name]
                moved[name] = replace(each, mean=each.mean + change, blur=np.hypot(each.blur, error))
        return moved

    def drift(self) -> Drift | None:
        """Of the best trial's tuning."""
        seen, row = self._seen, self._seen.best_measured()
        if row is None or sum(each.origin != "imported" for each in seen.evidence.trials) < FEWEST_TRIALS:
            return None
        then = np.zeros((1, seen.conditions.shape[1]))
        then[0, AGE] = oldest_age(seen)
        changes = seen.study.objective.sign * self._changes([row], _MEMBERS, False, then)[COST][0]
        # A member that runs away says nothing of the drift.
        middle = np.median(changes)
        sd = np.median(np.abs(changes - middle)) / ndtri(0.75)
        return reported(seen, middle + sd * ndtri([0.5, 0.025, 0.975]))

    def _changes(self, rows: Sequence[int], runs: int, best: bool, conditions: Array) -> dict[str, Array]:
        """By outcome [rows, runs]: today's, less that in these conditions."""
        now, then = (self._outcomes(self._rerun(rows, runs, best, each)) for each in (None, conditions))
        return {name: np.broadcast_to(now[name] - then[name], (len(rows), runs)) for name in now}

    def _outcomes(self, simulated: SimulatedRuns) -> dict[str, Array]:
        study = self._seen.study
        margins = margins_of(study, self._time_s, simulated.true, simulated.measured)
        cost = study.objective.sign * objective_values(study, self._time_s, simulated.true)
        return {COST: cost} | {
            name: np.where(np.isfinite(cost), each.min(axis=-1), np.nan) for name, each in margins.items()
        }
