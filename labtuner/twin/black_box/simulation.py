"""A study's experiment, run by its own controller on a twin learnt from the campaign's traces."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labtuner.controllers.batch import BatchController
from labtuner.controllers.closed_loop import BatchPlant
from labtuner.controllers.mpc.learnt.model import Model
from labtuner.records import Array, Trace, Trial
from labtuner.study import Study
from labtuner.twin.black_box.controller_output import rebuild
from labtuner.twin.black_box.ensemble import Plants
from labtuner.twin.black_box.learning import learn, refitted_noise
from labtuner.twin.ensemble_twin import EnsembleTwin, traces_to_learn
from labtuner.twin.protocol import NothingToLearnFrom
from labtuner.twin.runs import Run, SignalLayout

# These bound the time for a fit, however long the campaign.
_MOST_RUNS = 40
_MOST_PIECES = 8
_MEMBERS_FOLLOWED = 0.75
# An output has run away if it ended this share of its range beyond that range. A judgement.
_RUNAWAY = 0.1
# The twin does not follow a plant if its errors are above these shares of a signal's standard deviation: on
# the traces that it has learnt from, and on both of the last two before it learnt from them. Judgements.
_FITTED_ERROR, _UNSEEN_ERROR = 0.2, 0.35


class TwinSimulation(EnsembleTwin):
    """The black box as a `labtuner.twin.protocol.Twin`."""

    def __init__(
        self,
        study: Study,
        controller: BatchController,
        trials: Sequence[Trial],
        recordings: Sequence[Trace],
        random: np.random.Generator,
        memo: Any = None,
    ) -> None:
        layout = SignalLayout(study, controller.input_ranges)
        traces = traces_to_learn(trials, layout.steps, _MOST_RUNS)
        rebuilt, resting = rebuild(layout, controller, traces)
        self._known = known = layout.known(resting)
        made = [
            (trace, layout.experiment(trace, more)) for (_, trace), more in zip(traces, rebuilt, strict=True)
        ]
        experiments = [(trace, run) for trace, run in made if run]
        experiments = [(trace, _before_runaway(layout, run)) for trace, run in experiments]
        pieces = layout.pieces(recordings, max(_MOST_PIECES - len(experiments) // 2, 2))
        self.runs: list[Run] = pieces + [run for _, run in experiments]
        if not self.runs:
            raise NothingToLearnFrom
        shape = [list(layout.inputs), layout.sources, layout.sample_time_s, layout.steps]
        earlier = memo.get("twin") if isinstance(memo, dict) and memo.get("shape") == shape else None
        self.twin = learn(self.runs, known, random, earlier, thorough=study.learns_model)
        self.memo = {"shape": shape, "twin": self.twin.memo}
        fitted = list(zip((t for t, _ in experiments), self.twin.fitted[len(pieces) :], strict=True))
        super().__init__(layout, controller, fitted, self.twin.ensemble.sensor_noise, resting)

    @property
    def unseen_errors(self) -> dict[str, float]:
        """By signal: the median over the latest three traces, each tried before it was learnt from."""
        errors = self.twin.unseen_errors
        if not len(errors):
            return {}
        return dict(zip(self.layout.sources, map(float, np.median(errors[-3:], axis=0)), strict=True))

    @property
    def sensors(self) -> Mapping[str, tuple[float, float]]:
        """By signal: how much it reads above its reference, and the standard deviation of its noise."""
        return self._sensors

    @property
    def follows_plant(self) -> bool:
        """Whether it foresaw one of the last two traces, and needs no large disturbance for any."""
        spread = np.nanstd(np.vstack([run.outputs for run in self.runs]), axis=0)
        noise, replay = self.twin.ensemble.sensor_noise, self.twin.ensemble.replay
        squares = [np.nanmean((run.outputs - replay(run)[0])[1:] ** 2, axis=0) for run in self.runs[-5:]]
        fitted = np.sqrt(np.maximum(np.median(squares, axis=0) - 1.2 * noise**2, 0))
        unseen = np.sqrt(np.maximum(self.twin.unseen_errors[-2:] ** 2 - 1.5 * noise**2, 0))
        foresees = len(unseen) < 2 or unseen.min(axis=0) <= _UNSEEN_ERROR * spread
        return bool(np.all((fitted <= _FITTED_ERROR * spread) & foresees | (spread == 0)))

    def unwidened(self) -> "TwinSimulation":
        """The twin for running a trial again: its spread need not allow for going beyond the data."""
        return self._with_ensemble(widening=1.0)

    def upset(self, factor: float) -> "TwinSimulation":
        """The twin whose members meet disturbances this many times the fitted ones."""
        return self._with_ensemble(upset=factor)

    def _with_ensemble(self, **changes: Any) -> "TwinSimulation":
        changed = copy(self)
        changed.twin = replace(self.twin, ensemble=replace(self.twin.ensemble, **changes))
        return changed

    def replay_errors(self, trace: Trace) -> dict[str, float]:
        """By signal: the root mean square error on a trace of unknown start, after its first third."""
        run = self.layout.experiment(trace)
        if run is None:
            return {}
        errors = run.outputs - self.twin.ensemble.replay(replace(run, recorded=True))[0]
        later = zip(self.layout.sources, errors[len(errors) // 3 :].T, strict=True)
        return {name: float(np.sqrt(np.nanmean(each**2))) for name, each in later if np.isfinite(each).any()}

    def with_noise_of(self, columns: Mapping[str, Array]) -> Model:
        """The best model, with the process noise needed to follow members' true `columns` [runs, samples].

        A filter with that noise allows for the errors that the model may have in such runs. The members that
        stray furthest are left out, since one that has run away would outweigh all the rest.
        """
        ensemble, random = self.twin.ensemble, np.random.default_rng(0)
        model, noise = ensemble.fit.model, ensemble.sensor_noise
        outputs = model.scaled_outputs(np.stack([columns[name] for name in self.layout.sources], axis=-1))
        strays = np.abs(outputs - np.median(outputs, axis=0)).max(axis=(1, 2))
        runs = []
        for member in np.argsort(strays)[: int(_MEMBERS_FOLLOWED * len(strays))]:
            if run := self.layout.experiment(Trace(self.time_s, {n: v[member] for n, v in columns.items()})):
                runs.append(Run(run.inputs, run.outputs + noise * random.standard_normal(run.outputs.shape)))
        return refitted_noise(model, runs, replace(self._known, noise=noise)) if runs else model

    def _members(
        self, count: int, chosen: NDArray[np.int64], random: np.random.Generator, certain: bool
    ) -> BatchPlant:
        members = self.twin.ensemble.draw(count, self.study.experiment.steps, self.layout.substeps, random)
        members = replace(members, draws=members.draws * (not certain))
        return _NamedPlants(self.layout, Plants(members, chosen))

    def _best_member(self) -> BatchPlant:
        best = self.twin.ensemble.best(self.study.experiment.steps, self.layout.substeps)
        return _NamedPlants(self.layout, Plants(best, np.zeros(1, np.int64)))


def _before_runaway(layout: SignalLayout, run: Run) -> Run:
    """Without the last samples of a run that was cut short as it left the signals' ranges.

    No tuning is meant to go there, and those few samples would set the model's scales and shape.
    """
    low, high = np.transpose([layout.study.signals[name].range for name in layout.sources])
    far = (np.maximum(low - run.outputs, run.outputs - high) > _RUNAWAY * (high - low)).any(axis=1)
    kept = np.flatnonzero(~far).max(initial=0) + 1
    if len(run.outputs) > layout.steps or kept < len(far) / 2:
        return run
    return replace(run, inputs=run.inputs[:kept], outputs=run.outputs[:kept])


class _NamedPlants:
    """Members of the ensemble, with their inputs and outputs under the study's names."""

    def __init__(self, layout: SignalLayout, plants: Plants) -> None:
        self._layout, self._plants = layout, plants

    def measure(self) -> dict[str, Array]:
        outputs = self._plants.outputs()
        return {name: outputs[:, at] for name, at in self._layout.channels.items()}

    def advance(self, inputs: Mapping[str, Array]) -> None:
        self._plants.advance(np.array([inputs[name] for name in self._layout.inputs]).T)
