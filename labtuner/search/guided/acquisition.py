"""The corrected twin as trieste models, and the choice among candidates by constrained improvement."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from labtuner.records import Array
from labtuner.search.guided.corrected_twin import CorrectedTwin
from labtuner.search.repeatability import COST
from labtuner.search.surrogate.acquisition import log_expected_improvement
from labtuner.search.surrogate.gaussian_process import IndependentMarginals
from labtuner.search.surrogate.quiet_tensorflow import tf, trieste

# An estimate is never taken to be surer than this share of its size, which keeps the logarithms finite.
_LEAST_SD = 1e-6


@dataclass(frozen=True)
class Candidates:
    points: Array
    """[points, free parameters], none of which has been run."""
    memo: dict[str, Any]
    """JSON that comes back as `CorrectedTwin.memo["candidates"]`."""


class TwinModel(IndependentMarginals):
    """One outcome of the corrected twin. A query is a point in the unit cube, and runs the twin there."""

    def __init__(self, corrected: CorrectedTwin, outcome: str) -> None:
        self._corrected, self._outcome = corrected, outcome

    def predict(self, query_points: Any) -> tuple[Any, Any]:
        """The mean and variance [points, 1]."""
        estimate = self._corrected.at(np.asarray(query_points))[self._outcome]
        variance = estimate.sd**2 + (_LEAST_SD * estimate.mean) ** 2 + 1e-200
        return tf.constant(estimate.mean[:, None]), tf.constant(variance[:, None])


class ConstrainedImprovement(trieste.acquisition.AcquisitionFunctionBuilder):  # type: ignore[misc, name-defined, unused-ignore]
    """log EI + log P(feasible), or log P(feasible) alone if there is no cost `to_beat`.

    The model named `COST` gives the improvement. Every other one is of a margin, which must be at least what
    `needed` gives under its name, or else 0.
    """

    def __init__(self, to_beat: float | None, needed: Mapping[str, float] | None = None) -> None:
        self._to_beat, self._needed = to_beat, needed or {}

    def prepare_acquisition_function(self, models: Mapping[str, Any], datasets: Any = None) -> Any:
        """From points [points, 1, free] to values [points, 1]."""

        def acquisition(points: Any) -> Any:
            values = np.zeros(len(points))
            for name, model in models.items():
                mean, variance = (np.asarray(each)[:, 0] for each in model.predict(points[:, 0]))
                if name != COST:
                    values += log_ndtr((mean - self._needed.get(name, 0.0)) / np.sqrt(variance))
                elif self._to_beat is not None:
                    values += log_expected_improvement(self._to_beat - mean, np.sqrt(variance))
            return tf.constant(np.nan_to_num(values, nan=-1e300)[:, None])

        return acquisition


def best_candidate(model: CorrectedTwin, points: Array, incumbent_cost: float | None) -> Array:
    """The point [free] to run next, from those that the twin vouches for. Failing any, the likeliest."""
    estimates = model.at(points)
    vouched = model.vouches_for(points)
    to_beat, needed = None, {}
    if vouched.any():
        if not model.seen.exact:
            # A trial is of no use unless it can be recommended, which takes about this much margin to show.
            needed = {name: float(np.median(each.sd[vouched])) for name, each in estimates.items()}
        points, costs = points[vouched], estimates[COST].mean[vouched]
        to_beat = float(costs.max()) if incumbent_cost is None else max(incumbent_cost, float(costs.min()))
    rule = trieste.acquisition.rule.EfficientGlobalOptimization(
        ConstrainedImprovement(to_beat, needed), trieste.acquisition.optimizer.optimize_discrete
    )
    models = {name: TwinModel(model, name) for name in estimates}
    return np.asarray(rule.acquire(trieste.space.DiscreteSearchSpace(tf.constant(points)), models)[0])
