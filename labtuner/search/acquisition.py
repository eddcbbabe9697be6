"""The one choice among candidates: trieste's rule maximises log constrained expected improvement.

trieste's own ExpectedConstrainedImprovement is not used. It takes no logarithm, so it underflows, and it
traces a new graph for each new model, which takes seconds.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from labtuner.records import Array
from labtuner.search.beliefs.gaussian_process import IndependentMarginals, traced
from labtuner.search.forecast import Forecast
from labtuner.search.quiet_tensorflow import tf, trieste

OBJECTIVE = trieste.observer.OBJECTIVE
# A forecast without doubt is given this share of the differences between candidates, to keep logarithms
# finite.
_LEAST_DOUBT = 1e-6


class ForecastModel(IndependentMarginals):
    """A belief as a trieste model. A query is a candidate's number, since a plan is no point in a box.

    The outputs are the cost, and then each limit's spare margin, which is feasible above 0.
    """

    def __init__(self, forecast: Forecast, beta: float) -> None:
        margins = forecast.margins.values()
        self._means = np.column_stack([forecast.cost, *(each.spare(beta) for each in margins)])
        doubts = np.column_stack([forecast.cost_doubt, *(each.doubt for each in margins)])
        spreads = np.median(np.abs(self._means - np.median(self._means, axis=0)), axis=0)
        self._variances = doubts**2 + (_LEAST_DOUBT * spreads) ** 2 + 1e-100

    def predict(self, query_points: Any) -> tuple[Any, Any]:
        """The means and variances [queries, 1 + limits], for queries [queries, 1]."""
        rows = np.asarray(query_points)[:, 0].astype(int)
        return tf.constant(self._means[rows]), tf.constant(self._variances[rows])


class ConstrainedImprovement(trieste.acquisition.AcquisitionFunctionBuilder):  # type: ignore[misc, name-defined, unused-ignore]
    """log EI + log P(feasible), or log P(feasible) alone if there is no cost `to_beat`."""

    def __init__(self, to_beat: float | None) -> None:
        self._to_beat = to_beat

    def prepare_acquisition_function(self, models: Mapping[str, Any], datasets: Any = None) -> Any:
        """From queries [queries, 1, 1] to values [queries, 1]."""

        def acquisition(queries: Any) -> Any:
            mean, variance = map(np.asarray, models[OBJECTIVE].predict(queries[:, 0]))
            sd = np.sqrt(variance)
            values = log_ndtr(mean[:, 1:] / sd[:, 1:]).sum(axis=1)
            if self._to_beat is None:
                # Among those that are as good as certain to be feasible, the least known teaches most.
                values += _LEAST_DOUBT * sd[:, 0] / sd[:, 0].max()
            else:
                values += _log_ei()(tf.constant((self._to_beat - mean[:, 0]) / sd[:, 0])) + np.log(sd[:, 0])
            return tf.constant(np.nan_to_num(values, nan=-1e300)[:, None])

        return acquisition


def acquisition_values(forecast: Forecast, beta: float, to_beat: float | None) -> Array:
    """[candidates], by which a source of candidates may refine its own."""
    function = ConstrainedImprovement(to_beat).prepare_acquisition_function(
        {OBJECTIVE: ForecastModel(forecast, beta)}
    )
    return np.asarray(function(np.arange(len(forecast.cost))[:, None, None]))[:, 0]


def acquire(forecast: Forecast, beta: float, to_beat: float | None, among: NDArray[np.intp]) -> int:
    """The number of the candidate to run, which is one of `among`."""
    rule = trieste.acquisition.rule.EfficientGlobalOptimization(
        ConstrainedImprovement(to_beat), trieste.acquisition.optimizer.optimize_discrete
    )
    space = trieste.space.DiscreteSearchSpace(tf.constant(among[:, None], tf.float64))
    return int(rule.acquire(space, {OBJECTIVE: ForecastModel(forecast, beta)})[0, 0])


@cache
def _log_ei() -> Any:
    return traced(trieste.acquisition.function.function.log_ei_helper, tf.TensorSpec([None], tf.float64))
