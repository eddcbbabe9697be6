"""What the lab has told of one trial. It is kept apart from what the rig recorded, which never changes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from labtuner.records import Trace
from labtuner.study import Study

_Key = TypeVar("_Key")


@dataclass(frozen=True)
class Told:
    results: dict[str, float] = field(default_factory=dict)
    context: dict[str, float] = field(default_factory=dict)
    samples: dict[str, dict[float, float]] = field(default_factory=dict)
    """By sampled signal: its values, by the time in seconds from the start of the experiment."""

    def changed(self, new: "Told", gone: "Told") -> "Told":
        """With the values of `new`, and without the results and samples that `gone` names."""
        samples = {
            name: _without(self.samples.get(name, {}) | new.samples.get(name, {}), gone.samples.get(name, {}))
            for name in self.samples | new.samples
        }
        results = _without(self.results | new.results, gone.results)
        return Told(
            results, self.context | new.context, {name: each for name, each in samples.items() if each}
        )

    def with_samples(self, study: Study, traces: Sequence[Trace]) -> list[Trace]:
        """Each sample stands at the nearest step of the first trace, and several there give their mean.

        A trial that has no trace gets one that holds the samples alone.
        """
        if not self.samples:
            return list(traces)
        time_s = study.experiment.sample_time_s * np.arange(study.experiment.steps + 1.0)
        first = traces[0] if traces and len(traces[0]) else Trace(time_s, {})
        columns = {name: np.full(len(first), np.nan) for name in study.signals}
        columns |= {name: values.copy() for name, values in first.columns.items()}
        for name, samples in self.samples.items():
            steps = np.abs(first.time_s - np.array([*samples])[:, None]).argmin(axis=1)
            for step in np.unique(steps):
                columns[name][step] = np.array([*samples.values()])[steps == step].mean()
        return [Trace(first.time_s, columns), *traces[1:]]


def _without(values: dict[_Key, float], gone: dict[_Key, float]) -> dict[_Key, float]:
    return {key: value for key, value in values.items() if key not in gone}
