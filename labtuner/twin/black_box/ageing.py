"""Whether a black box's errors follow the order of the trials, so that one which ages is worth fitting.

The evidence alone would not do. A black box is never quite the plant, so it gains from any freedom for runs
to differ. Their true order must therefore also gain more than shuffled ones.
"""

from dataclasses import replace

import numpy as np

from labtuner.records import Array
from labtuner.twin.black_box.estimate import BlackBox
from labtuner.twin.conditions import AGE, ELSEWHERE
from labtuner.twin.estimation.fitting import DECISIVE, Fit

# The usual level of 5%. An order and its reverse gain the same, so with fewer runs none could be that rare.
_SHUFFLES, _CHANCE, _FEWEST_RUNS = 100, 0.05, 5


def seems_to_age(fit: Fit[BlackBox]) -> bool:
    runs, estimate = fit.runs, fit.estimate
    own = np.flatnonzero(runs.experiments & (runs.conditions[:, ELSEWHERE] == 0))
    ages = runs.conditions[own, AGE]
    if len(np.unique(ages)) < _FEWEST_RUNS:
        return False
    ageing = BlackBox.of(estimate.model, estimate.weight_sd, replace(estimate.known, followed=(AGE,)))
    edges, errors = runs.firsts[1:] * estimate.model.outputs, fit.filtered.errors.ravel()
    parts = []
    for slopes, left in zip(np.split(fit.slopes, edges), np.split(errors, edges), strict=True):
        by_effects = slopes[:, ageing.dependence.varied] * ageing.prior_sd[estimate.model.size :]
        parts.append((by_effects.T @ by_effects, by_effects.T @ slopes @ fit.root, left @ by_effects))
    squares, shared, pulls = (np.array(each)[own] for each in zip(*parts, strict=True))

    def gain(order: Array) -> float:
        """In twice the log-evidence, if the errors were linear in the coefficients and the effects."""
        taken, pull = np.tensordot(order, shared, 1), order @ pulls
        information = np.eye(len(pull)) + np.tensordot(order**2, squares, 1) - taken @ taken.T
        return float(pull @ np.linalg.solve(information, pull) - np.linalg.slogdet(information)[1])

    ages, random = ages - ages.mean(), np.random.default_rng(0)
    if (found := gain(ages)) < DECISIVE:
        return False
    return bool(np.mean([gain(random.permutation(ages)) > found for _ in range(_SHUFFLES)]) < _CHANCE)
