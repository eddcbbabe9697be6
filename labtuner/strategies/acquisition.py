"""Log constrained expected improvement as a trieste acquisition rule, and the search for its maximum."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from labtuner.records import Array, Proposal
from labtuner.strategies import cube
from labtuner.strategies.gaussian_process import traced
from labtuner.strategies.quiet_tensorflow import tf, trieste
from labtuner.strategies.repeatability import COST
from labtuner.strategies.surrogate import Prior, Surrogate

_ROUNDS = 6
_PARENTS = 8
_CHILDREN = 200


def log_improvement(
    surrogate: Surrogate, points: Array, prior: Prior | None = None, caution: float = 1.0
) -> Array:
    """[points]: log EI + `caution` × log P(feasible), or log P(feasible) alone with no incumbent."""
    belief = surrogate.believe(points, prior)
    if surrogate.incumbent is None:
        # With nothing to keep to and nothing to improve on, the least known point teaches most.
        return belief.log_feasible + 1e-6 * belief.cost_variance
    sd = np.sqrt(belief.cost_variance)
    lead = (surrogate.at_trials.cost[surrogate.incumbent] - belief.cost) / sd
    return np.asarray(_log_ei()(tf.constant(lead)).numpy() + np.log(sd) + caution * belief.log_feasible)


def choose_among(
    surrogate: Surrogate, points: Array, prior: Prior | None = None, caution: float = 1.0
) -> int:
    """The row of the best candidate, of those that are new if any is. Pass points from `cube.snap`."""
    stale = cube.staleness(surrogate.observations.evidence, points)
    values = log_improvement(surrogate, points, prior, caution)
    rows = trieste.space.DiscreteSearchSpace(tf.constant(np.flatnonzero(stale == stale.min())[:, None]))
    optimizer = trieste.acquisition.optimizer.optimize_discrete
    return int(_acquire(surrogate, rows, lambda at: values[at[:, 0]], optimizer)[0])


def maximise(
    surrogate: Surrogate,
    starts: Array,
    low: Array,
    high: Array,
    random: np.random.Generator,
    caution: float = 1.0,
) -> Array:
    """The best point [free] found in a box, by breeding from the best of `starts`, and new if any is.

    Needing no gradient, this treats integers and choices as it does real parameters.
    """
    evidence = surrogate.observations.evidence
    space = evidence.study.space

    def optimizer(_: Any, function: Any) -> Any:
        points, values, stale = np.empty((0, len(low))), np.empty(0), np.empty(0)
        new = starts
        for step in np.geomspace(0.3, 0.02, _ROUNDS + 1):
            new = cube.snap(space, new)
            points = np.vstack([points, new])
            values = np.r_[values, function(new[:, None]).numpy()[:, 0]]
            stale = np.r_[stale, cube.staleness(evidence, new)]
            kept = np.lexsort([-values, stale])[:_PARENTS]
            points, values, stale = points[kept], values[kept], stale[kept]
            moves = step * (high - low) * random.standard_normal((_CHILDREN, len(low)))
            moves *= random.random(moves.shape) < max(0.3, 2 / len(low))
            new = np.clip(points[random.integers(len(points), size=_CHILDREN)] + moves, low, high)
        return tf.constant(points[:1])

    box = trieste.space.Box(low, high)
    return _acquire(surrogate, box, lambda at: log_improvement(surrogate, at, None, caution), optimizer)


def proposal_at(surrogate: Surrogate, point: Array) -> Proposal:
    prediction = surrogate.predict(point[None])[0] if COST in surrogate.models else None
    return Proposal(surrogate.observations.study.space.from_unit(point), prediction)


class _Builder(trieste.acquisition.AcquisitionFunctionBuilder):  # type: ignore[misc, name-defined, unused-ignore]
    def __init__(self, values_at: Callable[[Any], Array]) -> None:
        self._values_at = values_at

    def prepare_acquisition_function(self, models: Any, datasets: Any = None) -> Any:
        return lambda at: tf.constant(
            np.nan_to_num(self._values_at(np.asarray(at)[:, 0]), nan=-1e300)[:, None]
        )


def _acquire(surrogate: Surrogate, space: Any, values_at: Callable[[Any], Array], optimizer: Any) -> Array:
    rule = trieste.acquisition.rule.EfficientGlobalOptimization(_Builder(values_at), optimizer)
    models = {name: model.process for name, model in surrogate.models.items()}
    datasets = {name: model.dataset for name, model in surrogate.models.items()}
    return np.asarray(rule.acquire(space, models, datasets))[0]  # type: ignore[no-any-return]


@cache
def _log_ei() -> Any:
    return traced(trieste.acquisition.function.function.log_ei_helper, tf.TensorSpec([None], tf.float64))
