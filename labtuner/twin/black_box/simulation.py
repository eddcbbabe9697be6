"""A study's experiment, run by its own controller on a twin learnt from the campaign's traces."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from labtuner.controllers.batch import BatchController, sensors
from labtuner.controllers.mpc.learnt.model import Model
from labtuner.records import Array, Trace, Trial
from labtuner.study import Study
from labtuner.twin.black_box.controller_output import rebuild
from labtuner.twin.black_box.estimate import BlackBox
from labtuner.twin.black_box.learning import BlackBoxLearner, refitted_noise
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


class TwinSimulation(EnsembleTwin[BlackBox]):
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
        layout = SignalLayout(study, dict(sorted(controller.input_ranges.items())))
        traces = traces_to_learn(trials, layout.steps, _MOST_RUNS)
        rebuilt, resting = rebuild(layout, controller, traces)
        known = layout.known(resting)
        made = [
            (trace, layout.experiment(trace, more)) for (_, trace), more in zip(traces, rebuilt, strict=True)
        ]
        experiments = [(trace, run) for trace, run in made if run]
        experiments = [(trace, _before_runaway(layout, run)) for trace, run in experiments]
        pieces = layout.pieces(recordings, max(_MOST_PIECES - len(experiments) // 2, 2))
        super().__init__(layout, controller, pieces, experiments, resting)
        if not self.runs:
            raise NothingToLearnFrom
        self._order = (
            [layout.channels[name] for name in sensors(study)],
            [[*layout.inputs].index(name) for name in controller.input_ranges],
        )
        self._learn(BlackBoxLearner(known, random, thorough=study.learns_model), memo, layout.steps)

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

    @property
    def model(self) -> Model:
        """The best one. As a controller takes it, its signals are in the study's order."""
        return self.twin.ensemble.estimate.model.reordered(*self._order)

    def run_of(self, trace: Trace) -> Run | None:
        """With its signals in the order of `model`. None if the trace can teach nothing."""
        run, (outputs, inputs) = self.layout.experiment(trace), self._order
        return run and Run(run.inputs[:, inputs], run.outputs[:, outputs])

    def with_noise_of(self, columns: Mapping[str, Array]) -> Model:
        """The `model`, with the process noise needed to follow members' true `columns` [runs, samples].

        A filter with that noise allows for the errors that the model may have in such runs. The members that
        stray furthest are left out, since one that has run away would outweigh all the rest.
        """
        ensemble, random = self.twin.ensemble, np.random.default_rng(0)
        model, noise = ensemble.estimate.model, ensemble.sensor_noise
        outputs = model.scaled_outputs(np.stack([columns[name] for name in self.layout.sources], axis=-1))
        strays = np.abs(outputs - np.median(outputs, axis=0)).max(axis=(1, 2))
        runs = []
        for member in np.argsort(strays)[: int(_MEMBERS_FOLLOWED * len(strays))]:
            if run := self.layout.experiment(Trace(self.time_s, {n: v[member] for n, v in columns.items()})):
                runs.append(Run(run.inputs, run.outputs + noise * random.standard_normal(run.outputs.shape)))
        return (refitted_noise(ensemble.estimate, runs) if runs else model).reordered(*self._order)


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
