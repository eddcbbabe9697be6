"""Chooses the black box's shape by the evidence for it."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labtuner.controllers.mpc.learnt.model import Model, finite_array
from labtuner.twin.black_box import shapes
from labtuner.twin.black_box.estimate import BlackBox, effects_shape
from labtuner.twin.estimation.estimate import Logged
from labtuner.twin.estimation.filtering import MOST_GROWTH, Filtered
from labtuner.twin.estimation.fitting import DECISIVE, MOST_PASSES, Fit, best_of, fits
from labtuner.twin.runs import PriorKnowledge, Run

# These bound the work of a fit, and of each move of `learnt_mpc`. Hidden states and switches are parts.
_MOST_PARTS_OF_A_KIND, _MOST_COEFFICIENTS = 3, 800
# Multiplications in the normal equations that one round of fits may take: a second or two.
_MOST_WORK = 2.5e10
# Products must gain this much in twice the log-evidence, divided by the number of runs: among very few, what
# differs from one day to another passes for curvature.
_CURVED_PRICE = 40.0
# The same for each factor e by which an error grows in a run. Under feedback, an unstable model fits a stable
# plant nearly as well, and then runs away on the twin. A plant that is unstable gains far more.
_UNSTABLE_PRICE = 3 * DECISIVE
# With this many runs the shape seldom changes. It is then challenged by every third run, and by a surprise.
_SETTLED_RUNS = 12


@dataclass(frozen=True)
class BlackBoxLearner:
    known: PriorKnowledge
    random: np.random.Generator
    thorough: bool = False
    """Tries one more fresh start."""

    def linear(self, runs: Sequence[Run]) -> Fit[BlackBox]:
        """From several dead times, without and with a hidden state."""
        known = self.known
        guesses = [shapes.first_guess(runs, known, share * known.steps) for share in (0, 0.02, 0.06, 0.15)]
        best = _best_of(guesses, runs, passes=MOST_PASSES // 2)
        return _best_of(
            [shapes.grown(each, self.random, 1) for each in (best.estimate, *guesses[:2])], runs, best
        )

    def first(self, runs: Sequence[Run]) -> Fit[BlackBox]:
        """Linear models first, then ones with products: from the best of those, and afresh."""
        best, fresh, random = self.linear(runs), shapes.first_guess(runs, self.known, 0), self.random
        rivals = [
            shapes.grown(best.estimate, random, curved=True),
            shapes.grown(best.estimate, random, hidden=1),
        ]
        return _best_of(
            rivals + [shapes.grown(fresh, random, hidden, curved=True) for hidden in (0, 1)], runs, best
        )

    def refit(self, earlier: Fit[BlackBox], runs: Sequence[Run], surprised: bool) -> Fit[BlackBox]:
        """Shapes are compared with the quick estimate of the noise, and the best gets the unbiased one."""
        return self._best_shape(earlier, runs, surprised).improved(MOST_PASSES // 3)

    def _best_shape(self, earlier: Fit[BlackBox], runs: Sequence[Run], surprised: bool) -> Fit[BlackBox]:
        """If the model is challenged, a larger one or a fresh start may take its place."""
        known, random = self.known, self.random
        challenged = len(runs) < _SETTLED_RUNS or surprised or random.random() < 1 / 3
        centre, scale = shapes.scales(runs, known)
        outgrown = np.any(scale != earlier.model.scale)
        guess = shapes.rescaled(earlier, centre, scale) if outgrown else earlier.estimate
        try:
            if not challenged:
                return _best_of([guess], runs, passes=MOST_PASSES // 3)
            best = _best_of([shapes.loosened(guess, 1e-2)], runs)
        except np.linalg.LinAlgError:
            return self.first(runs)
        fresh = shapes.first_guess(runs, known, random.uniform(0, 1.5) * best.model.delay_steps.mean())
        switch = shapes.best_switch(best) if shapes.is_curved(best.model) else None
        rivals = [
            shapes.grown(best.estimate, random, curved=True, switch=switch),
            shapes.grown(best.estimate, random, hidden=1),
            shapes.grown(fresh, random, int(random.integers(0, 3)), curved=True),
        ]
        # Where the work allows only some of them, they take turns.
        best = _best_of([rivals[at] for at in np.roll(range(len(rivals)), len(runs))], runs, best)
        if self.thorough:
            # A state that is added to a fitted model seldom finds its use: the others have taken its work.
            fresh = shapes.first_guess(runs, known, best.model.delay_steps.mean())
            best = _best_of([shapes.grown(fresh, random, best.model.hidden + 1, curved=True)], runs, best)
        model = best.model
        if model.states < _MOST_PARTS_OF_A_KIND and np.all(
            model.noise.start[: model.outputs] > model.noise.sensor
        ):
            # It has no new dynamics, so its states pay no price. It wins where the evidence is not strong,
            # since a plant that was reset is more likely at rest than on its way.
            with suppress(np.linalg.LinAlgError):
                level = _best_of([shapes.with_free_level(best.estimate, random)], runs)
                return level if level.cost < best.cost + DECISIVE / 2 else best
        return best

    def recalled(self, memo: Any) -> BlackBox:
        model = Model.from_json(memo["model"])
        effects = np.zeros(effects_shape(model, self.known))
        for column, each in zip(self.known.followed, effects, strict=True):
            each[:] = finite_array(memo["effects"].get(str(column), each), *each.shape)
        return BlackBox.of(
            model, finite_array(memo["prior_sd"], model.states, model.width), self.known, effects
        )


def refitted_noise(estimate: BlackBox, runs: Sequence[Run]) -> Model:
    """The model under these runs' conditions, with the process noise that suits them. The rest is kept."""
    logged, refitted = Logged.of(runs), shapes.loosened(estimate, 1e-3)
    for _ in range(6):
        filtered = Filtered(refitted, logged)
        variances = filtered.better_variances(filtered.errors[..., None])
        variances[: estimate.model.outputs] = estimate.noise.sensor
        refitted = replace(refitted, variances=variances)
    return (refitted if np.isfinite(refitted.variances).all() else estimate).model_at(runs[0].conditions)


def _best_of(
    guesses: Iterable[BlackBox], runs: Sequence[Run], *fitted: Fit[BlackBox], passes: int = MOST_PASSES
) -> Fit[BlackBox]:
    """The best fit from as many of the guesses as the work allows, or of those `fitted` already."""
    found, work, logged = list(fitted), 0.0, Logged.of(runs)
    for guess in guesses:
        model = guess.model
        small = max(model.hidden, len(shapes.switches_of(model))) <= _MOST_PARTS_OF_A_KIND
        if small and model.size <= _MOST_COEFFICIENTS and work < _MOST_WORK:
            each = logged.outputs.size * len(guess.coefficients) ** 2
            allowed = min(passes, max(int(_MOST_WORK / each), 4))
            work += allowed * each
            found += [fit.improved(allowed, restricted=False) for fit in fits([guess], logged)]

    return _cheapest(found)


def _cheapest(found: Sequence[Fit[BlackBox]]) -> Fit[BlackBox]:
    """Hidden states that are unstable by themselves can mimic any run while the filter holds them.

    They serve as a clock for what happens at the same time in each run, such as a step in a load, and run
    away under any new plan. A batch may truly have them, as in a culture's growth, so there they only pay a
    price. A plant that is held at set-points is taken to have none, since a clock gains with every run.
    """
    growth = {fit: np.median([run.max() for run in fit.filtered.growths(fit.model.outputs)]) for fit in found}

    def charge(fit: Fit[BlackBox]) -> float:
        # Its prior too was fitted, which flatters a larger model.
        parts = fit.model.hidden + len(shapes.switches_of(fit.model))
        curved = shapes.is_curved(fit.model) * _CURVED_PRICE / len(fit.runs.firsts)
        unstable = _UNSTABLE_PRICE * np.median([run.max() for run in fit.filtered.growths()])
        return float(DECISIVE * (parts + growth[fit]) + curved + unstable)

    allowed = [fit for fit in found if growth[fit] <= np.log(MOST_GROWTH) or not fit.estimate.known.regulated]
    return best_of(allowed or found, charge)
