"""The tunings that come before any model: the plant's present tuning, or seeded random ones."""

from dataclasses import dataclass

import numpy as np

from labtuner.records import Array, Tuning
from labtuner.search import cube, placement
from labtuner.strategy import Evidence

RANDOM_TRIALS = 5
"""How many random trials come first when there is no present tuning to start from, as in the paper."""

# Judgements. The draws are enough that one is new even after many rejections. A step is a share of each
# parameter's range, and the last draws reach across the whole of it.
_DRAWS = 256
_FIRST_STEP = 0.15
_LAST_STEP_FACTOR = 10


@dataclass(frozen=True)
class FirstTrial:
    tuning: Tuning
    notes: list[str]
    """Sentences for the operator that say where the tuning comes from."""


def generator(evidence: Evidence, stream: int = 0) -> np.random.Generator:
    """Random numbers for this trial. Stream 0 draws first trials, and is the same for every strategy."""
    return np.random.default_rng([evidence.study.search.seed, evidence.number, stream])


def random_tuning(evidence: Evidence, near: Tuning | None = None) -> Tuning:
    """A random tuning, anywhere or a step from `near`. It is new and not rejected, while any such is left."""
    space = evidence.study.space
    random = generator(evidence)
    points = random.random((_DRAWS, len(space.free)))
    if near is not None:
        # Later draws reach further, for when all the close ones are used up.
        reach = _FIRST_STEP * np.geomspace(1, _LAST_STEP_FACTOR, _DRAWS)[:, None]
        centre = np.clip(placement.starting_points(evidence.study, [near]), 0, 1)
        points = centre + reach * (2 * points - 1)
    listed = cube.all_points(space)
    pool: Array = points if listed is None else np.vstack([points, random.permutation(listed)])
    return space.from_unit(cube.least_repeated(evidence, cube.snap(space, pool))[0])


def present_tuning(evidence: Evidence) -> Tuning | None:
    """The plant's own tuning, if every searched parameter of it is known. It may lie outside the bounds."""
    space = evidence.study.space
    present = evidence.present or space.present
    known = present is not None and all(np.isfinite(present.get(each.name, np.nan)) for each in space.free)
    return present if known else None


def starting_tuning(evidence: Evidence) -> Tuning | None:
    """The present tuning if it is known, or the allowed tuning that is nearest to it in effect."""
    present = present_tuning(evidence)
    return None if present is None else placement.nearest_allowed(evidence.study, present)


def first_trial(evidence: Evidence, from_present: bool) -> FirstTrial | None:
    """The next trial while there are too few for a model, else None. Imported trials count.

    So do those that are waiting, once there is one result to fit a model to.
    """
    study, number = evidence.study, evidence.number
    placed = [trial for trial in evidence.all_run if cube.can_place(study.space, trial.tuning)]
    known = len(placed) if any(trial.finished for trial in placed) else 0
    present = present_tuning(evidence) if from_present else None
    if present is None:
        if known >= (study.search.initial or RANDOM_TRIALS):
            return None
        return FirstTrial(random_tuning(evidence), [f"Trial {number} is a random first trial."])

    start = placement.nearest_allowed(study, present)
    # An imported score was measured on another day, so it does not replace the present tuning's trial.
    run = [trial for trial in evidence.all_run if trial.origin != "imported"]
    tried = [*evidence.rejected, *(trial.tuning for trial in run)]
    start_tried = cube.matches(study.space, study.space.to_unit([start]), tried)[0]
    # A rig may round a tuning, so the present one's trial is also known by its origin.
    present_run = any(trial.origin == "present" for trial in run)
    if study.space.same(start, present):
        if not start_tried and not present_run:
            return FirstTrial(start, [])
    elif not present_run and not any(study.space.same(present, other) for other in tried):
        as_it_is = {name: present.get(name, value) for name, value in start.items()}
        return FirstTrial(as_it_is, [_outside_bounds_note(evidence, present)])
    elif not start_tried and not run:
        note = f"Trial {number} is the allowed tuning that is nearest in effect to the present one."
        return FirstTrial(start, [note])

    if known >= (study.search.initial or 1):
        return None
    note = f"Trial {number} is a random step from the present tuning."
    return FirstTrial(random_tuning(evidence, start), [note])


def _outside_bounds_note(evidence: Evidence, present: Tuning) -> str:
    problems = ((each.name, each.problem(present[each.name])) for each in evidence.study.space.free)
    outside = "; ".join(f"{name}: {problem}" for name, problem in problems if problem)
    return (
        f"The present tuning is not one that the study allows ({outside}). It is proposed as it is, "
        "for comparison. The search then goes on from "
        f"{placement.describe_nearest(evidence.study, present)}."
    )
