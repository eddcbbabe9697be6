"""Finds which of the equations' optional parts the runs call for: constants that are not tuned, and terms."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from labtuner.controllers.mpc.learnt.model import finite_array
from labtuner.records import Array
from labtuner.twin.conditions import AGE
from labtuner.twin.equations.estimate import GrayBox
from labtuner.twin.equations.model import Model
from labtuner.twin.estimation.estimate import Logged
from labtuner.twin.estimation.fitting import DECISIVE, Fit, best_of, fits
from labtuner.twin.runs import Run

# A fit begins with disturbances this many times the assumed variance. The filter then stays near the data
# however wrong the constants are, which leaves few local minima.
_FIRST_LEVEL = 1000.0


@dataclass(frozen=True)
class EquationsLearner:
    model: Model

    def first(self, runs: Sequence[Run]) -> Fit[GrayBox]:
        """Fits the model with all its optional parts, then keeps those that the runs call for."""
        model, logged, stated = self.model, Logged.of(runs), GrayBox.stated(self.model)
        loose = stated.variances * np.where(model.is_white, _FIRST_LEVEL, 1)
        # Most plants do not age, so it is left to a refit to find that.
        opened = model.open_to(logged) & (model.causes != logged.conditions.shape[1] + AGE)
        first = replace(stated.with_levels(1.0 * opened), variances=loose)
        found = [_pruned(each.improved()) for each in fits([first], logged)]
        # A fit that needs far more noise than it began with may lie in the wrong valley, as with an
        # activation energy so low that the model ignites. A new start moves one of the strongest constants.
        if not found or np.any(found[0].estimate.variances > 10 * _FIRST_LEVEL * stated.variances):
            doubted = np.flatnonzero((model.possible & ~model.optional)[: len(model.constants)])
            strongest = sorted(doubted, key=lambda at: -model.effects[at])[:3]
            moved = [sign * (model.groups == at) for at in strongest for sign in (-1.0, 1.0)]
            if starts := fits([replace(first, coefficients=each) for each in moved], logged):
                found.append(_pruned(best_of(starts).improved()))
        return best_of(found)

    def refit(self, earlier: Fit[GrayBox], runs: Sequence[Run], surprised: bool) -> Fit[GrayBox]:
        """A part that was left out is tried if it would gain anything in a linear fit.

        It looks less useful there than it is, since the disturbances have grown to cover for it.
        """
        logged, levels = Logged.of(runs), earlier.estimate.levels
        opened = self.model.open_to(logged)
        start = earlier.estimate.with_levels(opened * np.where(levels > 0, levels, ~self.model.optional))
        start = replace(start, coefficients=start.coefficients * opened[self.model.groups])
        found = [each.improved() for each in fits([start], logged)]
        for fit in found[:1]:
            levels = fit.estimate.levels
            hopeful = _worth_keeping(fit, np.where(levels > 0, levels, opened), 0.0)
            larger = [fit.estimate.with_levels(np.maximum(hopeful, levels))] * bool((hopeful > levels).any())
            found += [_pruned(each.improved()) for each in fits(larger, fit.runs)] or [_pruned(fit)]
        if surprised or not found:
            with suppress(LinAlgError):
                found.append(self.first(runs))
        return best_of(found)

    def recalled(self, memo: Any) -> GrayBox:
        like = GrayBox.stated(self.model).to_json()
        return GrayBox(
            **{n: finite_array(memo[n], len(each)) for n, each in like.items()}, equations=self.model
        )


def _pruned(fit: Fit[GrayBox]) -> Fit[GrayBox]:
    """Without the optional groups that do not earn their price."""
    levels = _worth_keeping(fit, fit.estimate.levels, DECISIVE)
    if (levels == fit.estimate.levels).all():
        return fit
    smaller = fit.estimate.with_levels(levels)
    smaller = replace(smaller, coefficients=fit.linear_best(fit.posterior(smaller.prior_sd)[0]))
    return best_of([fit, *(each.improved() for each in fits([smaller], fit.runs))])


def _worth_keeping(fit: Fit[GrayBox], levels: Array, price: float) -> Array:
    """The levels, less each optional group in turn that would gain under this price in a linear fit."""
    model, levels = fit.estimate.model, levels.copy()
    while True:
        root = fit.posterior(np.sqrt(levels)[model.groups])[0]
        best, gains = fit.linear_best(root), {}
        for group in np.flatnonzero(model.optional & (levels > 0)):
            # The ratio of Savage and Dickey: the density at zero before the data, and after.
            rows = model.groups == group
            covariance = root[rows] @ root[rows].T / levels[group]
            distance = best[rows] @ np.linalg.solve(covariance, best[rows]) / levels[group]
            gains[group] = distance + np.linalg.slogdet(covariance)[1]
        if not gains or min(gains.values()) > price:
            return levels
        levels[min(gains, key=gains.__getitem__)] = 0.0
