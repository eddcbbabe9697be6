"""What the twins of the equations and of the black box share: sensors, and a controller run on members."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from labtuner.controllers.batch import BatchController
from labtuner.controllers.closed_loop import BatchPlant, simulate
from labtuner.records import Array, Trace, Trial, Tuning
from labtuner.scoring.sensor_noise import noise_sd, smooth
from labtuner.twin.protocol import SimulatedRuns
from labtuner.twin.runs import SignalLayout

# These bound the time for a fit, however long the campaign.
_MOST_SAMPLES = 12_000
_FEWEST_RUNS = 6
# The mean square of a line through pure noise is under this many of its variances, 19 times in 20.
_BY_CHANCE = 6.0


def mirrored(random: np.random.Generator, count: int, *shape: int) -> Array:
    """Standard normal draws [count, ...] in opposite pairs, so that even a few have the right mean."""
    half = random.standard_normal(((count + 1) // 2, *shape))
    return np.asarray(np.stack([half, -half], axis=1).reshape(-1, *shape)[:count])


def traces_to_learn(trials: Sequence[Trial], steps: int, most: int) -> list[tuple[Tuning, Trace]]:
    """At most `most` traces, oldest first, and fewer where an experiment has many `steps`."""
    most = int(np.clip(_MOST_SAMPLES // steps, _FEWEST_RUNS, most))
    traces = [(trial.tuning, trace) for trial in trials for trace in trial.traces if len(trace)]
    # The first trials differ most from one another, and the latest are nearest to where the search is.
    return traces[: most // 4] + traces[most // 4 :][-(most - most // 4) :]


class EnsembleTwin(ABC):
    """Most of a `labtuner.twin.protocol.Twin`. A kind adds its members and its unseen errors."""

    def __init__(
        self,
        layout: SignalLayout,
        controller: BatchController,
        fitted: Sequence[tuple[Trace, Array]],
        noise: Array,
        settled: Mapping[str, float] | None = None,
    ) -> None:
        """`fitted` pairs each experiment that was learnt from with the twin's outputs [samples, outputs].

        `noise` [outputs] is the sensors' standard deviation. `settled` holds the inputs at which a reset in
        closed loop leaves the controller, where that is known.
        """
        self.study, self.layout, self._controller = layout.study, layout, controller
        self.time_s = self.study.experiment.sample_time_s * np.arange(self.study.experiment.steps + 1.0)
        self._fitted, self._settled = fitted, settled or {}
        self._sensors = {name: self._sensor(name, noise) for name in layout.channels}

    @abstractmethod
    def replay_errors(self, trace: Trace) -> dict[str, float]:
        """By signal: the root mean square error of predicting a trace that may begin in any state.

        Its first third serves to find the state. Nothing is learnt from it. Empty if it cannot be predicted.
        """

    @abstractmethod
    def _members(
        self, count: int, chosen: NDArray[np.int64], random: np.random.Generator, certain: bool
    ) -> BatchPlant:
        """Draw `count` members, and return a plant with perfect sensors for each of the `chosen`."""

    @abstractmethod
    def _best_member(self) -> BatchPlant:
        """One plant with perfect sensors: the best model, from the usual start and undisturbed."""

    def run(
        self,
        tunings: Sequence[Tuning],
        runs: int,
        random: np.random.Generator,
        apart: bool = False,
        certain: bool = False,
    ) -> SimulatedRuns:
        drawn = runs * len(tunings) if apart else runs
        chosen = np.arange(runs * len(tunings)) % drawn
        plants = self._members(drawn, chosen, random, certain)
        errors = {
            name: (bias + sd * mirrored(random, drawn, len(self.time_s)))[chosen]
            for name, (bias, sd) in self._sensors.items()
        }
        measured = self._simulate([tuning for tuning in tunings for _ in range(runs)], plants, errors)
        true = measured | {name: measured[name] - errors[name] + self._sensors[name][0] for name in errors}
        shape = (len(tunings), runs, len(self.time_s))
        return SimulatedRuns(*({n: v.reshape(shape) for n, v in each.items()} for each in (true, measured)))

    def likeliest(self, tuning: Tuning) -> dict[str, Array]:
        errors = {name: np.full((1, len(self.time_s)), bias) for name, (bias, _) in self._sensors.items()}
        columns = self._simulate([tuning], self._best_member(), errors)
        return {name: values[0] for name, values in columns.items()}

    def denoised(
        self, trace: Trace, names: Sequence[str], sceptical: bool = False
    ) -> tuple[dict[str, Array], dict[str, Array]] | None:
        """A trace's columns with the true values of `names` estimated, and the same moved by their error.

        Smoothing only what the twin does not explain keeps the peaks that smoothing the signal would bend.
        If `sceptical`, that rest counts only as far as noise alone would not have given it.
        None where these signals have no noise, or the twin did not learn from this very trace.
        """
        fitted = next((outputs for each, outputs in self._fitted if each is trace), None)
        noisy = [n for n in names if n in self.layout.channels and noise_sd(self.study, trace, n)]
        if fitted is None or len(fitted) != len(trace) or not noisy:
            return None
        likeliest, moved = dict(trace.columns), dict(trace.columns)
        for name in noisy:
            expected = fitted[:, self.layout.channels[name]]
            rest, error = smooth(trace.columns[name] - expected, self._sensors[name][1])
            if sceptical:
                rest = rest * max(1 - _BY_CHANCE * error**2 / (np.mean(rest**2) + 1e-300), 0.0)
            likeliest[name] = expected + rest
            moved[name] = likeliest[name] + error * (np.arange(len(trace)) > 0)
        return likeliest, moved

    def _simulate(
        self, tunings: Sequence[Tuning], plants: BatchPlant, errors: Mapping[str, Array]
    ) -> dict[str, Array]:
        settled = {name: np.full(len(tunings), level) for name, level in self._settled.items()}
        return simulate(self.study, self._controller, tunings, _WithSensors(plants, errors), settled)

    def _sensor(self, name: str, noise: Array) -> tuple[float, float]:
        """A sensor's bias and noise. One that has a reference is compared with it."""
        channel = self.layout.channels[name]
        source, stated = self.layout.sources[channel], self.study.signals[name].noise
        if name == source:
            return 0.0, float(noise[channel])
        pairs = [t.columns[name] - t.columns[source] for t, _ in self._fitted if name in t.columns]
        apart = np.concatenate([[], *pairs])
        apart = apart[np.isfinite(apart)]
        if not len(apart):
            return 0.0, stated or 0.0
        clear = abs(apart.mean()) > 3 * apart.std() / np.sqrt(len(apart))
        return float(apart.mean() * clear), float(apart.std()) if stated is None else stated


class _WithSensors:
    """Plants as their sensors report them. `errors` are each sensor's, [runs, samples]."""

    def __init__(self, plants: BatchPlant, errors: Mapping[str, Array]) -> None:
        self._plants, self._errors, self._sample = plants, errors, 0

    def measure(self) -> dict[str, Array]:
        true = self._plants.measure()
        return {**true, **{name: true[name] + each[:, self._sample] for name, each in self._errors.items()}}

    def advance(self, inputs: Mapping[str, Array]) -> None:
        self._plants.advance(inputs)
        self._sample += 1
