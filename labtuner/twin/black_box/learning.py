"""Chooses the twin's shape by the evidence for it, and tests it on each run before learning from that run."""

import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labtuner.controllers.mpc.learnt.model import Model, finite_array
from labtuner.records import Array
from labtuner.twin.black_box import shapes
from labtuner.twin.black_box.ensemble import Ensemble
from labtuner.twin.black_box.filtering import Filtered, ScaledRuns
from labtuner.twin.black_box.fitting import Fit, Guess, fit
from labtuner.twin.runs import PriorKnowledge, Run

_MOST_HIDDEN, _MOST_SWITCHES, _MOST_COEFFICIENTS = 3, 3, 800
# Multiplications in the normal equations that one round of fits may take: a second or two.
_MOST_WORK = 2.5e10
_TESTS_KEPT = 5
# A larger model must have this much more log evidence: its prior too was fitted, which flatters it.
_LARGER_ODDS = 5.0
# Products need this much more, divided by the number of runs: among very few, what differs from one day to
# another passes for curvature.
_CURVED_ODDS = 20.0
# A free level is preferred by this much, where experiments start at different levels.
_AT_REST_ODDS = 2.0
# The scales follow the data when a signal's swing has changed by more than this share.
_RESCALE_BEYOND = 0.2
# The posterior is widened by at most this factor where new runs were further off than it allowed, and by the
# second before any has been tested.
_MOST_WIDENING, _UNTESTED_WIDENING = 4.0, 2.0
# With this many runs the shape seldom changes. It is then challenged by every third run, and by any whose
# error was this many times what the twin expected.
_SETTLED_RUNS, _MISPREDICTED = 12, 3.0


@dataclass(frozen=True)
class Twin:
    ensemble: Ensemble
    fitted: list[Array]
    """For each run, the twin's estimate of its true outputs [samples, outputs]."""
    unseen_errors: Array
    """[tests, outputs]: root mean square errors on the latest runs, from before they were learnt."""
    memo: dict[str, Any]


def learn(
    runs: Sequence[Run],
    known: PriorKnowledge,
    random: np.random.Generator,
    memo: Any = None,
    thorough: bool = False,
) -> Twin:
    """`runs` are oldest first. The `memo` of an earlier twin of the same signals saves most of the work.

    `thorough` tries one more fresh start. Raises LinAlgError if no model can be fitted.
    """
    marks = [zlib.crc32(run.inputs.tobytes() + run.outputs.tobytes()) for run in runs]
    guess: Guess | None = None
    learnt, tests, changed = 0, [], True
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        seen, model = set(memo["seen"]), Model.from_json(memo["model"])
        last = max(index for index, mark in enumerate(marks) if mark in seen)
        saved = np.array(memo["tests"], float).reshape(-1, 2, len(known.noise))
        guess = Guess(model, finite_array(memo["prior_sd"], model.states, model.width))
        learnt, tests, changed = last + 1, list(saved), seen != {*marks}
    if guess is None:
        learnt = max(len(runs) - 1, 1)
        guess = _from_nothing(runs[:learnt], known, random)
    best = _best_of([guess], runs[:learnt], known, 0)
    if learnt < len(runs):
        tests = (tests + [_test(Ensemble(best), run) for run in runs[learnt:][-2:]])[-_TESTS_KEPT:]
    if changed:
        settled = len(runs) >= _SETTLED_RUNS and _overconfidence(tests[-1:]) < _MISPREDICTED
        challenge = not settled or random.random() < 1 / 3
        best = _improved(best, runs, known, random, challenge)
        if challenge and thorough:
            # A state that is added to a fitted model seldom finds its use: the others have taken its work.
            fresh = shapes.first_guess(runs, known, best.model.delay_steps.mean())
            larger = shapes.grown(fresh, random, best.model.hidden + 1, curved=True)
            best = _best_of([larger], runs, known, 18, best)
    memo = {"model": best.model.to_json(), "prior_sd": best.prior_sd.tolist(), "seen": marks}
    fitted = best.model.plant_outputs(best.filtered.states[:, : best.model.outputs])
    return Twin(
        Ensemble(best, float(np.clip(_overconfidence(tests), 1.0, _MOST_WIDENING))),
        np.split(fitted, best.runs.firsts[1:]),
        np.array([test[0] for test in tests]).reshape(-1, len(known.noise)),
        memo | {"tests": [test.tolist() for test in tests]},
    )


def refitted_noise(model: Model, runs: Sequence[Run], known: PriorKnowledge) -> Model:
    """The model with the process noise that suits these runs, and with its weights as they are."""
    scaled, refitted = ScaledRuns(model, runs), shapes.loosened(model, known, 1e-3)
    for _ in range(6):
        noise = Filtered(scaled, refitted).better_noise(known.noise, np.zeros(model.states))
        refitted = replace(refitted, noise=noise)
    return refitted if np.isfinite(np.r_[refitted.noise.process, refitted.noise.start]).all() else model


def linear_misfit(runs: Sequence[Run], known: PriorKnowledge) -> float:
    """How badly the best linear model explains the runs: a quick way to compare readings of the same data."""
    return _linear(runs, known, np.random.default_rng(0)).negative_log_evidence


def _linear(runs: Sequence[Run], known: PriorKnowledge, random: np.random.Generator) -> Fit:
    """From several dead times, without and with a hidden state."""
    guesses = [shapes.first_guess(runs, known, share * known.steps) for share in (0, 0.02, 0.06, 0.15)]
    best = _best_of(guesses, runs, known, 10)
    return _best_of(
        [best, *(shapes.grown(each, random, hidden=1) for each in (best, *guesses[:2]))], runs, known, 20
    )


def _from_nothing(runs: Sequence[Run], known: PriorKnowledge, random: np.random.Generator) -> Fit:
    """Linear models first, then ones with products: from the best of those, and afresh."""
    best, fresh = _linear(runs, known, random), shapes.first_guess(runs, known, 0)
    rivals = [shapes.grown(best, random, curved=True), shapes.grown(best, random, hidden=1)]
    rivals += [shapes.grown(fresh, random, hidden, curved=True) for hidden in (0, 1)]
    return _best_of(rivals, runs, known, 25, best)


def _improved(
    earlier: Fit, runs: Sequence[Run], known: PriorKnowledge, random: np.random.Generator, challenge: bool
) -> Fit:
    """The model refitted. If it is challenged, a larger one or a fresh start may take its place."""
    centre, scale = shapes.scales(runs, known)
    outgrown = np.any(np.abs(scale / earlier.model.scale - 1) > _RESCALE_BEYOND)
    guess = shapes.rescaled(earlier, centre, scale) if outgrown else earlier
    try:
        loose = Guess(shapes.loosened(guess.model, known, 1e-2 if challenge else 0.0), guess.prior_sd)
        best = _best_of([loose], runs, known, 20 if challenge else 6)
    except np.linalg.LinAlgError:
        return _from_nothing(runs, known, random)
    if not challenge:
        return best
    fresh = shapes.first_guess(runs, known, random.uniform(0, 1.5) * best.model.delay_steps.mean())
    switch = shapes.best_switch(best) if shapes.is_curved(best.model) else None
    rivals = [
        shapes.grown(best, random, curved=True, switch=switch),
        shapes.grown(best, random, hidden=1),
        shapes.grown(fresh, random, int(random.integers(0, 3)), curved=True),
    ]
    # Where the work allows only some of them, they take turns.
    best = _best_of([rivals[at] for at in np.roll(range(len(rivals)), len(runs))], runs, known, 18, best)
    model = best.model
    if model.hidden + model.outputs < _MOST_HIDDEN and np.all(
        model.noise.start[: model.outputs] > model.noise.sensor
    ):
        # It has no new dynamics, and a plant that was reset is more likely at rest than on its way.
        with suppress(np.linalg.LinAlgError):
            level = _best_of([shapes.with_free_level(best, random)], runs, known, 18)
            return level if level.negative_log_evidence < best.negative_log_evidence + _AT_REST_ODDS else best
    return best


def _best_of(
    guesses: Iterable[Guess], runs: Sequence[Run], known: PriorKnowledge, iterations: int, *fitted: Fit
) -> Fit:
    """The best fit from as many of the guesses as the work allows, or of those `fitted` already."""
    fits, work, rows = list(fitted), 0.0, sum(run.outputs.size for run in runs)
    for guess in guesses:
        model = guess.model
        small = model.hidden <= _MOST_HIDDEN and len(shapes.switches_of(model)) <= _MOST_SWITCHES
        if small and model.size <= _MOST_COEFFICIENTS and work < _MOST_WORK:
            each = rows * model.size**2
            allowed = min(iterations, max(int(_MOST_WORK / each), 4))
            work += allowed * each
            fits += filter(None, [fit(guess, ScaledRuns(model, runs), known, allowed)])
    if not fits:
        raise np.linalg.LinAlgError("no black-box model fits these traces")

    def charged(each: Fit) -> float:
        parts = each.model.hidden + len(shapes.switches_of(each.model))
        curved = shapes.is_curved(each.model) * _CURVED_ODDS / len(runs)
        # Unstable hidden states can mimic any run while the filter holds them, and foresee none.
        unstable = each.filtered.hidden_growth**2
        return each.negative_log_evidence + _LARGER_ODDS * parts + curved + unstable

    return min(fits, key=charged)


def _test(ensemble: Ensemble, run: Run) -> Array:
    """[2, outputs]: a new run's error after its first sample, and that beyond noise over that expected."""
    (expected, sd), sensor = ensemble.replay(run), ensemble.sensor_noise
    squares = (run.outputs - expected) ** 2
    squared = np.nanmean(squares, axis=0)
    beyond = np.maximum(squared - sensor**2 * (1 + 2 / np.sqrt(len(expected))), 0)
    return np.sqrt(
        [np.nanmean(squares[1:], axis=0), beyond / (np.nanmean(sd**2, axis=0) + (0.2 * sensor) ** 2)]
    )


def _overconfidence(tests: Sequence[Array]) -> float:
    return float(np.median([test[1].max() for test in tests])) if len(tests) else _UNTESTED_WIDENING
