"""A linear predictor of PV from its own past and the valve's, against which a suspected fault is tested.

A fault is real if allowing for it makes PV much more predictable. The predictor (an ARX model of high order)
takes any linear process and any drift, also in closed loop, and is quick enough to be fitted many times.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from labtuner.loops.findings.signals import Signals
from labtuner.records import Array
from labtuner.twin.linear.sensor import Sensor, updates

# The numbers below are judgements, checked by benchmarks/loop_diagnosis.py.
# The past is averaged between these numbers of steps ago, so that few coefficients reach far back.
_PAST = (0, 1, 2, 3, 4, 6, 9, 13, 19, 28)
# Dead times are tried in this many steps from 0 up to this share of the longest recording, or up to this
# multiple of the model's, and then in as many again around the best.
_DELAYS = 10
_LONGEST_DELAY, _TIMES_DEAD_TIME = 0.15, 1.3
# Errors follow Student's t with so many degrees of freedom, so that a load step does not dominate the fit.
_FREEDOM = 4.0
_REWEIGHTINGS = 4
# No prediction counts as better than this share of the loop's moves. Without noise, rounding would decide.
_LEAST_ERROR = 0.002
# The share of the predictions that a single event is taken to affect.
_ONE_EVENT = 0.1
# Fewer predictions than this are too few for the twenty coefficients.
_FEWEST_STEPS = 70


class Predictor:
    """Works on averages over steps of `step_s`. Every recording must have OP.

    `moves` is how far the loop was moved, in PV's unit, and `dead_time_s` is a model's, if there is one.
    """

    def __init__(
        self,
        recordings: Sequence[Signals],
        sensor: Sensor,
        step_s: float,
        moves: float,
        dead_time_s: float | None,
    ) -> None:
        self._recordings, self.step_s = recordings, step_s
        self._least_error = max(_LEAST_ERROR * moves, sensor.resolution / np.sqrt(12))
        longest_s = max(float(np.ptp(each.time_s)) for each in recordings)
        most_delay_s = _LONGEST_DELAY * longest_s if dead_time_s is None else _TIMES_DEAD_TIME * dead_time_s
        # An experiment may begin while the last one still acts, so its first steps cannot be predicted.
        self._unknown_steps = _PAST[4] + (dead_time_s or 0.0) / step_s
        self._edges_s = [np.arange(each.time_s[0], each.time_s[-1], step_s) for each in recordings]
        averages = [
            self._averages(each, sensor, edges) for each, edges in zip(recordings, self._edges_s, strict=True)
        ]
        self._known = np.concatenate([known for _, known in averages])
        self.usable = self._known.sum() >= _FEWEST_STEPS
        if not self.usable:
            return
        self._target = np.concatenate([pv for pv, _ in averages])[self._known]
        self._target = self._target - self._target.mean()
        own_past = np.vstack([_past(pv[:, None])[..., 0] for pv, _ in averages])[self._known]
        self._own_past = np.c_[own_past - own_past.mean(axis=0), np.ones(len(own_past))]
        outputs = [each.op[:, None] for each in recordings if each.op is not None]
        delays_s = np.linspace(0, most_delay_s, _DELAYS)
        for _ in range(2):
            fits = [self._fit(self._regressors(outputs, each)[..., 0])[0] for each in delays_s]
            best = int(np.argmax(np.sum(fits, axis=1)))
            self._delay_s, self._linear = float(delays_s[best]), fits[best]
            apart_s = delays_s[1] - delays_s[0]
            delays_s = np.maximum(self._delay_s + np.linspace(-apart_s, apart_s, _DELAYS + 1), 0)
        self._valve = self._regressors(outputs, self._delay_s)[..., 0]

    def __len__(self) -> int:
        return len(self._target)

    def gains_from_valves(self, flows: Sequence[Array]) -> Array:
        """The gain in log-likelihood [candidates] if these flows [samples, candidates] stand in for OP."""
        regressors = np.moveaxis(self._regressors(flows, self._delay_s), -1, 0)
        return np.array([self._evidence(self._fit(each)[0]) for each in regressors])

    def gain_from_wave(self, period_s: float) -> tuple[float, Array]:
        """The gain in log-likelihood from a sine wave, and its amplitude [recordings] in open-loop PV."""
        waves = np.zeros((len(self._known), 2 * len(self._edges_s)))
        row = 0
        for index, edges_s in enumerate(self._edges_s):
            phase = 2 * np.pi * edges_s[:-1] / period_s
            waves[row : row + len(phase), 2 * index : 2 * index + 2] = np.c_[np.sin(phase), np.cos(phase)]
            row += len(phase)
        likelihoods, coefficients = self._fit(np.c_[self._valve, waves[self._known]])
        # The wave reaches PV through the part of the predictor that is PV's own past.
        turns = np.exp(-2j * np.pi * self.step_s / period_s * np.arange(1, _PAST[-1] + 1))
        own = [turns[near:far].mean() for near, far in pairwise(_PAST)]
        sizes = np.hypot(*coefficients[-waves.shape[1] :].reshape(-1, 2).T)
        # Each added coefficient gains a half by chance.
        return self._evidence(likelihoods) - len(self._edges_s), sizes / abs(
            1 - coefficients[: len(own)] @ own
        )

    def _evidence(self, likelihoods: Array) -> float:
        """The gain over the linear predictor, without its best stretch, which one load step could explain."""
        gains = np.r_[0, np.cumsum(likelihoods - self._linear)]
        stretch = int(_ONE_EVENT * len(likelihoods))
        return float(gains[-1] - max((gains[stretch:] - gains[:-stretch]).max(), 0.0))

    def _averages(self, signals: Signals, sensor: Sensor, edges_s: Array) -> tuple[Array, NDArray[np.bool_]]:
        """PV's mean in each step, and whether that step is to be predicted."""
        time_s, readings = updates(signals.time_s, signals.pv, sensor.update_s)
        counts = np.histogram(time_s, edges_s)[0]
        means = np.histogram(time_s, edges_s, weights=readings)[0] / np.maximum(counts, 1)
        steps = np.arange(len(counts))
        latest = np.maximum.accumulate(
            np.where(counts > 0, steps, np.argmax(counts > 0) if len(steps) else 0)
        )
        return means[latest], (counts > 0) & (steps >= self._unknown_steps)

    def _regressors(self, flows: Sequence[Array], delay_s: float) -> Array:
        """The past [predictions, averages, candidates] of flows that hold from one sample to the next."""
        pasts = []
        for signals, edges_s, flow in zip(self._recordings, self._edges_s, flows, strict=True):
            areas = np.cumsum(np.r_[0 * flow[:1], flow[:-1] * np.diff(signals.time_s)[:, None]], axis=0)
            # OP during the step that is predicted would give away PV, through the controller.
            edges_s = edges_s - max(delay_s - self.step_s, 0.0)
            before = np.maximum(np.searchsorted(signals.time_s, edges_s, "right") - 1, 0)
            at_edges = areas[before] + flow[before] * (edges_s - signals.time_s[before])[:, None]
            pasts.append(_past(np.diff(at_edges, axis=0) / self.step_s))
        past = np.concatenate(pasts)[self._known]
        return np.asarray(past - past.mean(axis=0))

    def _fit(self, others: Array) -> tuple[Array, Array]:
        """Fit PV to its past and `others`. Returns each prediction's log-likelihood, and the weights."""
        regressors = np.c_[self._own_past, others]
        sizes = np.maximum(np.linalg.norm(regressors, axis=0), 1e-100)
        regressors = regressors / sizes
        weights = np.ones(len(self._target))
        for _ in range(_REWEIGHTINGS):
            weighted = regressors.T * weights
            normal = weighted @ regressors + 1e-12 * np.eye(regressors.shape[1])
            coefficients = np.linalg.solve(normal, weighted @ self._target)
            squares = (self._target - regressors @ coefficients) ** 2
            variance = np.average(squares, weights=weights) + self._least_error**2
            weights = (_FREEDOM + 1) / (_FREEDOM + squares / variance)
        costs = np.log(variance) + (_FREEDOM + 1) * np.log1p(squares / variance / _FREEDOM)
        return -costs / 2, coefficients / sizes


def _past(steps: Array) -> Array:
    """[steps, averages, candidates] of the steps before each one. The first is taken to have lasted."""
    reach = _PAST[-1]
    sums = np.cumsum(np.r_[np.repeat(steps[:1], reach + 1, axis=0), steps], axis=0)
    last = np.arange(len(steps)) + reach
    return np.stack(
        [(sums[last - near] - sums[last - far]) / (far - near) for near, far in pairwise(_PAST)], axis=1
    )
