"""Log constrained expected improvement as a trieste acquisition function, and the search for its maximum."""

from functools import cache
from typing import Any

import numpy as np

from labtuner.records import Array, Proposal
from labtuner.search import cube
from labtuner.search.surrogate.gaussian_process import traced
from labtuner.search.surrogate.model import Surrogate
from labtuner.search.surrogate.quiet_tensorflow import tf, trieste

# The maximiser's settings are judgements. Each round keeps the best few points and draws new ones near them.
_PARENTS = 8
_CHILDREN = 200
# The first round's step, as a share of the box, and the factor on it in each later round.
_FIRST_STEP = 0.3
_STEP_FACTOR = 0.6
# A new point moves this share of the parameters on average, and at least this many.
_SHARE_MOVED = 0.3
_FEWEST_MOVED = 2
# Small enough that the cost's variance only breaks ties in the probability of feasibility.
_TIE_BREAKER = 1e-6


class LogConstrainedImprovement(trieste.acquisition.AcquisitionFunctionBuilder):  # type: ignore[misc]
    """log EI + log P(feasible), or log P(feasible) alone while there is no incumbent.

    trieste's own ExpectedConstrainedImprovement is not used: it takes no logarithm, so it underflows; it
    takes the cost to be independent of the margins; and it traces a new graph for each new model.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate = surrogate

    def prepare_acquisition_function(self, models: Any, datasets: Any = None) -> Any:
        """From points [points, 1, free] to values [points, 1]."""
        return lambda points: tf.constant(self._values(np.asarray(points)[:, 0], models)[:, None])

    def _values(self, points: Array, models: Any) -> Array:
        """The acquisition [points] at points [points, free]. More is better."""
        surrogate = self._surrogate
        posterior = surrogate.posterior_at(points, models)
        if surrogate.incumbent is None:
            # Among points that are as good as certain to be feasible, the least known teaches most.
            return posterior.log_safe + _TIE_BREAKER * posterior.cost_variance
        to_beat = surrogate.at_trials.cost[surrogate.incumbent] - surrogate.settings.least_gain
        sd = np.sqrt(posterior.safe_cost_variance)
        return log_expected_improvement(to_beat - posterior.safe_cost, sd) + posterior.log_safe


def log_expected_improvement(gain: Array, sd: Array) -> Array:
    """[points], from the mean and standard deviation of a gain that may be negative."""
    return np.asarray(_log_ei()(tf.constant(gain / sd)).numpy() + np.log(sd))


def maximise(
    surrogate: Surrogate, starts: Array, low: Array, high: Array, random: np.random.Generator, rounds: int
) -> Array:
    """The point [free] with the highest acquisition in the box from `low` to `high`; a new one if any is.

    It samples around the best of `starts` [points, free]. That needs no gradient, so integers and choices
    are treated like real parameters.
    """
    evidence = surrogate.observations.evidence

    def optimizer(_: Any, function: Any) -> Any:
        points, values, past = np.empty((0, len(low))), np.empty(0), np.empty(0)
        new = starts
        for step in _FIRST_STEP * _STEP_FACTOR ** np.arange(rounds + 1):
            new = cube.snap(evidence.study.space, new)
            points = np.vstack([points, new])
            values = np.r_[values, function(new[:, None]).numpy()[:, 0]]
            past = np.r_[past, cube.history(evidence, new)]
            kept = np.lexsort([-values, past])[:_PARENTS]
            points, values, past = points[kept], values[kept], past[kept]
            moves = step * (high - low) * random.standard_normal((_CHILDREN, len(low)))
            moves *= random.random(moves.shape) < max(_SHARE_MOVED, _FEWEST_MOVED / len(low))
            new = np.clip(points[random.integers(len(points), size=_CHILDREN)] + moves, low, high)
        return tf.constant(points[:1])

    models = surrogate.models
    rule = trieste.acquisition.rule.EfficientGlobalOptimization(
        LogConstrainedImprovement(surrogate), optimizer
    )
    chosen = rule.acquire(
        trieste.space.Box(low, high),
        {name: model.process for name, model in models.items()},
        {name: model.dataset for name, model in models.items()},
    )
    return np.asarray(chosen[0])


def proposal_at(surrogate: Surrogate, point: Array) -> Proposal:
    """The tuning at a point [free], with what the model expects of it."""
    prediction = surrogate.predict(point[None])[0] if surrogate.cost_model else None
    return Proposal(surrogate.observations.study.space.from_unit(point), prediction)


@cache
def _log_ei() -> Any:
    return traced(trieste.acquisition.function.function.log_ei_helper, tf.TensorSpec([None], tf.float64))
