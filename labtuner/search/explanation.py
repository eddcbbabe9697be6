"""What a model expects along each parameter, and which parameters matter most."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from labtuner.records import Explanation, Prediction, Slice, Tuning
from labtuner.study.space import Space

# Judgements: enough points for a smooth curve, and enough places to rank the parameters.
_SLICE_POINTS = 25
_BASE_POINTS = 24


def explain_model(
    space: Space, around: Tuning, predict: Callable[[Sequence[Tuning]], list[Prediction]]
) -> Explanation:
    """The slices through `around`, and each parameter's importance, from one call of `predict`.

    Importance is the mean squared change of the objective over the box when that parameter alone moves.
    """
    values = {
        each.name: sorted(each.levels or {each.from_unit(at) for at in np.linspace(0, 1, _SLICE_POINTS)})
        for each in space.free
    }
    tunings = [{**around, name: value} for name, along in values.items() for value in along]
    random = np.random.default_rng(0)
    size = len(space.free)
    # Each parameter covers its range evenly, and moves half a range.
    bases = (random.random((size, _BASE_POINTS)).argsort().T + 0.5) / _BASE_POINTS
    moves = np.vstack([np.zeros(size), 0.5 * np.eye(size)])
    tunings += [space.from_unit((base + move) % 1) for move in moves for base in bases]

    predictions = (replace(each, trace=None) for each in predict(tunings))
    slices = {name: Slice(along, list(islice(predictions, len(along)))) for name, along in values.items()}
    objectives = np.reshape([each.objective for each in predictions], (size + 1, _BASE_POINTS))
    effects = np.nan_to_num((objectives[1:] - objectives[0]) ** 2, posinf=0.0).mean(axis=1)
    shares = effects / effects.sum() if effects.sum() > 0 else np.full(size, 1 / size)
    return Explanation(dict(around), slices, dict(zip(values, shares.tolist(), strict=True)))
