"""The terms that a result is made of: products of simple shapes, one for each variable of a run.

A product is mostly the integral of a rate, such as cells times volume times a saturating curve of the
substrate, or it follows from a balance at the end. A *law* is such a product, integrated or at the end.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from labtuner.records import Array
from labtuner.study import Study

# A run is averaged over so many equal stretches, which bounds the work and takes out some of the noise.
_STRETCHES = 40
# Half-saturation constants, as shares of a range. A substrate often limits only when it is all but gone.
_HALVES = np.array([0.01, 0.03, 0.1, 0.3])[:, None]
# Of a rate that rises or falls as Arrhenius has it: the logarithm of its change over a range.
_STEEPNESS = np.array([2.0, 5.0, 10.0])[:, None]
# Of a rate with an optimum, as in temperature or pH.
_OPTIMA, _WIDTH = np.array([0.2, 0.35, 0.5, 0.65, 0.8])[:, None], 0.2
# The corner at the bottom of a range is rounded over this share, so that a reading below it has a slope.
_ROUNDING = 0.004
# These keep a rate finite where a simulated run has gone astray.
_HIGHEST, _LEAST_LOG = 3.0, -20.0
# The prior chance that a law reads a given measured signal, and any other variable.
_READS_OUTPUT, _READS_OTHER = 0.5, 0.2

# By family, in the order of `_log_shapes`: its shapes, and its prior chance in a law that reads the variable.
_FAMILIES = [(1, 0.4), (1, 0.05), (4, 0.15), (4, 0.1), (4, 0.1), (3, 0.1), (3, 0.05), (5, 0.05)]
SHAPES = 1 + sum(count for count, _ in _FAMILIES)


def _log_shapes(shares: Array) -> Array:
    """[variables, shapes, points], at these shares [variables, points] of the ranges. The first is 1."""
    x = np.clip((shares + np.hypot(shares, _ROUNDING)) / 2, _ROUNDING**2, _HIGHEST)[:, None]
    level, total = np.log(x), np.log(x + _HALVES)
    saturating, inhibited = level - total, np.log(_HALVES) - total
    peaked = np.maximum(level - x / _HALVES + 1 - np.log(_HALVES), _LEAST_LOG)
    rising, falling, about = _STEEPNESS * (x - 1), -_STEEPNESS * x, -0.5 * ((x - _OPTIMA) / _WIDTH) ** 2
    return np.hstack([0 * x, level, 2 * level, saturating, inhibited, peaked, rising, falling, about])


class Variables:
    """What a law may read: each signal, the amount of each input so far, and the time.

    Each is a share of its range, at the *moments* of a run: its equal stretches, and then its end.
    """

    def __init__(self, study: Study, names: Sequence[str]) -> None:
        self._study, self.names = study, list(names)
        inputs = [name for name in names if name in study.inputs]
        self._sources = [(name, False) for name in names] + [(name, True) for name in inputs]
        self.stretches = min(study.experiment.steps, _STRETCHES)
        self.counts = np.ones((len(self._sources) + 1, self.stretches + 1))
        """[variables, moments]: 0 for an input at the end, where it no longer acts."""
        self.counts[[names.index(name) for name in inputs], -1] = 0
        reads = np.full((len(self.counts), 1), _READS_OTHER)
        reads[[at for at, name in enumerate(names) if name not in inputs]] = _READS_OUTPUT
        chances = np.concatenate([np.full(count, chance / count) for count, chance in _FAMILIES])
        self.log_prior = np.log(np.hstack([1 - reads, reads * chances]))
        """[variables, shapes]"""
        self._maps: dict[bytes, tuple[Array, Array]] = {}

    def of(self, time_s: Array, columns: Mapping[str, Array]) -> Array:
        """[..., variables, moments], from columns [..., samples]."""
        maps, signals = self._maps_for(time_s), self._study.signals
        rows = [
            (columns[name] - signals[name].range[0]) / np.ptp(signals[name].range) @ maps[summed]
            for name, summed in self._sources
        ]
        time = np.minimum((np.arange(self.stretches + 1) + 0.5) / self.stretches, 1)
        return np.stack(np.broadcast_arrays(*rows, time), axis=-2)

    def log_shapes(self, values: Array) -> Array:
        """[variables, shapes, runs, moments]: each shape's logarithm at values [runs, variables, moments]."""
        logs = _log_shapes(values.transpose(1, 0, 2).reshape(len(self.counts), -1))
        logs = logs.reshape(*logs.shape[:2], len(values), -1)
        logs[..., -1] *= self.counts[:, -1, None, None]
        return logs

    def by_signal(self, time_s: Array, slopes: Array) -> dict[str, Array]:
        """From slopes [variables, moments] by the variables to those [samples] by each signal."""
        maps, found = self._maps_for(time_s), {name: np.zeros(len(time_s)) for name in self.names}
        for (name, summed), slope in zip(self._sources, slopes, strict=False):
            found[name] += maps[summed] @ slope / np.ptp(self._study.signals[name].range)
        return found

    def measures(self, at_end: NDArray[np.bool_]) -> Array:
        """[..., moments]: the weights of a mean over the run, or of its end."""
        last = np.arange(self.stretches + 1) == self.stretches
        return np.where(at_end[..., None], last, ~last / self.stretches)

    def _maps_for(self, time_s: Array) -> tuple[Array, Array]:
        """[samples, moments]: to a signal's values, and to its sums so far. A sample holds until the next."""
        if (key := time_s.tobytes()) not in self._maps:
            edges = np.linspace(time_s[0], time_s[-1], self.stretches + 1)
            held = np.diff(np.clip(edges, time_s[:, None], np.r_[time_s[1:], time_s[-1]][:, None]), axis=1)
            means = held / np.diff(edges)
            sums = np.column_stack([np.cumsum(means, axis=1) - means / 2, means.sum(axis=1)])
            self._maps[key] = np.column_stack([means, time_s == time_s[-1]]), sums / self.stretches
        return self._maps[key]
