"""The tunings that come before any model: the present one, or seeded random ones."""

import numpy as np

from labtuner.records import Array, Tuning
from labtuner.strategies import cube
from labtuner.strategy import Evidence

RANDOM_TRIALS = 5
_DRAWS = 256
_FIRST_STEP = 0.15


def generator(evidence: Evidence, stream: int = 0) -> np.random.Generator:
    """Random numbers for this trial. Stream 0 draws first trials, and is the same for every strategy."""
    return np.random.default_rng([evidence.study.search.seed, evidence.number, stream])


def random_tuning(evidence: Evidence, near: Tuning | None = None) -> Tuning:
    """A tuning that has been neither run nor turned down, while there is one: anywhere, or a step away."""
    space = evidence.study.space
    random = generator(evidence)
    points = random.random((_DRAWS, len(space.free)))
    if near is not None:
        # Later draws reach further, for when all the close ones are used up.
        reach = _FIRST_STEP * np.geomspace(1, 10, _DRAWS)[:, None]
        points = space.to_unit([near]) + reach * (2 * points - 1)
    listed = cube.all_points(space)
    pool: Array = points if listed is None else np.vstack([points, random.permutation(listed)])
    return space.from_unit(cube.freshest(evidence, cube.snap(space, pool))[0])


def starting_tuning(evidence: Evidence) -> Tuning | None:
    """The present tuning if it is known, or the nearest to it that may be written."""
    space = evidence.study.space
    present = evidence.present or space.present
    if present is None or not all(np.isfinite(present.get(each.name, np.nan)) for each in space.free):
        return None
    nearest = space.from_unit(space.to_unit([present])[0])
    return nearest | {
        each.name: present[each.name] for each in space.free if not each.problem(present[each.name])
    }


def first_tuning(evidence: Evidence, from_present: bool) -> Tuning | None:
    """The next tuning while there are too few trials for a model, else None. Imported trials count."""
    study = evidence.study
    known = sum(cube.describes(study.space, trial.tuning) for trial in evidence.trials)
    start = starting_tuning(evidence) if from_present else None
    if start is None:
        return random_tuning(evidence) if known < (study.search.initial or RANDOM_TRIALS) else None
    # An imported score was measured on another day, so it does not stand in for the present tuning's trial.
    run = [trial for trial in evidence.trials if trial.origin != "imported"]
    point, present = study.space.to_unit([start]), evidence.present or study.space.present or {}
    settled = cube.matches(study.space, point, [*evidence.rejected, *(trial.tuning for trial in run)])[0]
    # A rig may round the start beyond recognition. Its trial is then known by its origin, or by coming first.
    moved = any(start[each.name] != present[each.name] for each in study.space.free)
    if not settled and not any(moved or trial.origin == "present" for trial in run):
        return start
    return random_tuning(evidence, start) if known < (study.search.initial or 1) else None
