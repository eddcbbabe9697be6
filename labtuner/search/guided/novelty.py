"""How far a simulated run takes the plant from everything that has been measured."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from labtuner.records import Array
from labtuner.strategy import Evidence

# These bound the time: the measured samples that are kept, and the moments of a run that are looked at.
_MOST_SAMPLES = 4000
_MOMENTS = 20
# A run that has diverged is this many ranges away.
_FAR = 10.0


class KnownGround:
    """Every measured sample, as a point of the inputs and outputs, each as a share of its range."""

    def __init__(self, evidence: Evidence) -> None:
        study = evidence.study
        replaced = {signal.reference_for for signal in study.signals.values()}
        names = [name for name in (*study.inputs, *study.outputs) if name not in replaced]
        self._spans = {name: float(np.ptp(study.signals[name].range)) for name in names}
        traces = [*evidence.recordings, *(trace for trial in evidence.trials for trace in trial.traces)]
        whole = [self._points(trace.columns) for trace in traces if trace.columns.keys() >= {*names}]
        points = np.vstack([np.zeros((0, len(names))), *whole])
        points = points[np.isfinite(points).all(axis=1)]
        if len(points) > _MOST_SAMPLES:
            # The latest half is kept whole, since the search is most likely to stay near it.
            earlier = np.linspace(0, len(points) - _MOST_SAMPLES // 2 - 1, _MOST_SAMPLES // 2).astype(int)
            points = np.vstack([points[earlier], points[-_MOST_SAMPLES // 2 :]])
        self._tree = KDTree(points) if len(points) else None

    def novelty(self, columns: Mapping[str, Array]) -> Array:
        """[tunings, samples], from columns [tunings, runs, samples]. It is 0 while nothing has been measured.

        It is the squared distance to the nearest measured sample, summed up to each sample and divided by
        the length of the run. So a run that is 10% of a range away throughout ends at 0.01.
        """
        count, _, samples = columns[next(iter(self._spans))].shape
        if self._tree is None:
            return np.zeros((count, samples))
        moments = np.unique(np.linspace(0, samples - 1, _MOMENTS).round().astype(int))
        points = self._points({name: columns[name][:, :2, moments] for name in self._spans})
        known = np.isfinite(points).all(axis=-1)
        distances = np.full(known.shape, _FAR)
        distances[known] = np.minimum(self._tree.query(np.clip(points[known], -1e100, 1e100))[0], _FAR)
        squares = np.mean(distances**2, axis=1)[:, np.searchsorted(moments, np.arange(samples), "right") - 1]
        return np.asarray(np.cumsum(squares, axis=1) / samples)

    def _points(self, columns: Mapping[str, Array]) -> Array:
        return np.stack([columns[name] / span for name, span in self._spans.items()], axis=-1)
