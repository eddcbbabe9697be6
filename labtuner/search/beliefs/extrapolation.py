"""The doubt for going where nothing has been measured, and the record of forecasts that sets its size.

A model that is right where it was fitted is wrong elsewhere by the curvature that it lacks, which grows with
the square of the distance. So an outcome is doubted by a rate, times its size, times the run's novelty. Each
proposal notes its forecast and its trial then shows the rate, which is the one figure that no fit can
flatter.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from labtuner.records import Array
from labtuner.strategy import Evidence

# These bound the time: the measured samples that are kept, and the moments of a run that are looked at.
_MOST_SAMPLES, _MOMENTS = 4000, 20
# The rate where tests say little. At 1, a run that is a whole range from all that is known may be wrong by a
# whole range. Equations bring their own curvature.
_USUAL_RATE, _USUAL_RATE_OF_EQUATIONS = 1.0, 0.1
# That rate weighs as much as one test at this novelty: 14% of a range away, throughout a run.
_USUAL_NOVELTY = 0.02
# The rate of a learnt model that was never tested, and the most that any surprise leads to.
_WORST_RATE = 3.0
# A surprise fades by this factor with each later test, since the twin has learnt from both. Otherwise one
# surprise would keep the steps too short to show that it is over.
_FADING = 0.4


class KnownGround:
    """Every measured sample, as a point of the inputs and outputs, each as a share of its range."""

    def __init__(self, evidence: Evidence) -> None:
        study = evidence.study
        replaced = {signal.reference_for for signal in study.signals.values()}
        names = [name for name in (*study.inputs, *study.outputs) if name not in {*replaced, *study.sampled}]
        self._spans = {name: float(np.ptp(study.signals[name].range)) for name in names}
        traces = [*evidence.recordings, *(trace for trial in evidence.all_run for trace in trial.traces)]
        whole = [self._points(trace.columns) for trace in traces if trace.columns.keys() >= {*names}]
        points = np.vstack([np.zeros((0, len(names))), *whole])
        points = points[np.isfinite(points).all(axis=1)]
        points = points[::-1][:: len(points) // _MOST_SAMPLES + 1]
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
        # The median run, since members that run away are counted in the twin's own doubt.
        points = self._points({name: np.median(columns[name][..., moments], axis=1) for name in self._spans})
        squares = self._tree.query(np.nan_to_num(points, nan=1e6).clip(-1e6, 1e6))[0] ** 2
        held = squares[:, np.searchsorted(moments, np.arange(samples), "right") - 1]
        return np.asarray(np.cumsum(held, axis=1) / samples)

    def _points(self, columns: Mapping[str, Array]) -> Array:
        return np.stack([columns[name] / span for name, span in self._spans.items()], axis=-1)


def doubt_rate(tests: Sequence[tuple[float, float]], equations: bool) -> float:
    """From the novelty and the surprise of each trial that was forecast, oldest first.

    A surprise is the largest error of a margin beyond what was expected, as a share of its limit's size.
    """
    table = np.reshape(tests, (-1, 2))
    usual = _USUAL_RATE_OF_EQUATIONS if equations else _USUAL_RATE if len(table) else _WORST_RATE
    faded = table * _FADING ** np.arange(len(table))[::-1, None]
    novelty, surprise = np.linalg.norm([[_USUAL_NOVELTY, 0], *faded], axis=0)
    # Ground that was covered does not fade. Short steps would otherwise bring the usual rate back.
    covered = np.linalg.norm([_USUAL_NOVELTY, *table[:, 0]])
    return float(min(np.hypot(usual * _USUAL_NOVELTY / covered, surprise / novelty), _WORST_RATE))


def tests_of(
    forecasts: Sequence[Mapping[str, Any]],
    measured: Mapping[int, Mapping[str, tuple[float, float]]],
    sizes: Mapping[str, float],
) -> list[tuple[float, float]]:
    """The arguments of `doubt_rate`, from the forecasts that proposals noted.

    `measured` gives each margin and its error, by the number of a trial that ran as it was proposed.
    """
    tests = []
    for each in forecasts:
        if found := measured.get(each["trial"]):
            surprises = [
                (abs(expected - found[name][0]) - sd - found[name][1]) / sizes[name]
                for name, (expected, sd) in each["margins"].items()
                if name in found and sizes.get(name)
            ]
            tests.append((each["novelty"], float(np.clip(np.nanmax([0.0, *surprises]), 0, 1))))
    return tests
