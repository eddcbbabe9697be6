"""Candidates for a gray-box MPC that need no search: the fitted constants, with just enough back-off.

With the right constants, the margin to a limit grows by as much as its back-off does. So one tuning's runs
on the twin tell how far to move the back-off, where a search would need dozens.
"""

from collections.abc import Callable

import numpy as np

from labtuner.records import Array
from labtuner.scoring.scores import limit_size
from labtuner.search import cube
from labtuner.search.guided.corrected_twin import CorrectedTwin

# All numbers here are judgements.
_MOST_STEPS = 3
# A step gives up only this share of the spare margin, and makes up for a shortfall this many times.
_SHARE_GIVEN_UP, _SHORTFALL_MADE_UP = 0.75, 1.5
# A trial had the fitted constants if each is within this share of its range.
_AS_FITTED = 0.03


def backoff_steps(model: CorrectedTwin, has_time: Callable[[], bool] = lambda: True) -> Array:
    """Points [points, free], each of which has been run on the twin. None without fitted constants.

    Once the twin vouches for one, another is run only while there `has_time`.
    """
    space, starts = model.study.space, model.starts
    if not model.chosen.fitted_parameters:
        return starts[:0]
    backoffs = np.array([each.name in _backoff_names(model).values() for each in space.free])
    if not model.seen.trials:
        point = np.where(backoffs, 1.0, starts[0])
    elif np.abs(starts[1] - starts[0]).max() > _AS_FITTED:
        # What that trial needed to make up for wrong constants says little of what the right ones need.
        point = np.where(backoffs, np.minimum(starts[0], 0.5), starts[0])
    else:
        point = np.where(backoffs, _stepped(model, starts[1])[0], starts[0])
    points = cube.snap(space, np.clip(point, 0, 1)[None])
    while True:
        point, kept = _stepped(model, points[-1])
        again = cube.matches(space, point[None], [*map(space.from_unit, points)])[0]
        if again or len(points) == _MOST_STEPS or (kept and not has_time()):
            return points
        points = np.vstack([points, point])


def _backoff_names(model: CorrectedTwin) -> dict[str, str]:
    """By constraint: the parameter that is its back-off, where one is searched."""
    study = model.study
    own = {*study.space.names, *(study.controller.options if study.controller else ())}
    names = {each: f"backoff_{each}" if f"backoff_{each}" in own else "backoff" for each in study.constraints}
    return {each: name for each, name in names.items() if name in [free.name for free in study.space.free]}


def _stepped(model: CorrectedTwin, point: Array) -> tuple[Array, bool]:
    """The point with each back-off moved towards what its limits need, and whether it kept them as it was."""
    estimates, names = model.at(point[None]), _backoff_names(model)
    slack, safe = model.slack(estimates), model.safe_margins(estimates)
    spare: dict[str, float] = {}
    for limit in slack:
        if (name := names.get(limit.rpartition(".")[0])) and (size := limit_size(model.study, limit)):
            spare[name] = min(spare.get(name, np.inf), min(slack[limit][0], safe[limit][0]) / size)
    space, tuning = model.study.space, model.tuning_at(point)
    for name, share in spare.items():
        tuning[name] -= share * (_SHARE_GIVEN_UP if share > 0 else _SHORTFALL_MADE_UP)
    stepped = cube.snap(space, np.clip(space.to_unit([tuning]), 0, 1))[0]
    return stepped, min(spare.values(), default=0.0) >= 0
