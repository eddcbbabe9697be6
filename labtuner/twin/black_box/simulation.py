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
from labtuner.twin.estimation.learning import LATEST
from labtuner.twin.protocol import NothingToLearnFrom
from labtuner.twin.runs import Run, SignalLayout

# These bound the time for a fit, however long the campaign.
_MOST_RUNS = 40
_MOST_PIECES = 8
# The twin does not follow a plant if its errors are above this share of a signal's standard deviation, which
# is a tenth of the variance.
_UNEXPLAINED = 0.3
# A fit to a few plans takes part of each disturbance for the plant's own response, and knows only loads that
# fade. An MPC on that model then runs nearer to its limits than the true disturbances allow.
_UPSET = 2.0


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
        if study.learns_model:
            self.twin = replace(self.twin, ensemble=replace(self.twin.ensemble, upset=_UPSET))

    @property
    def follows_plant(self) -> bool:
        """Whether it foresaw one of the last two traces, and needs no large disturbance for the latest."""
        spread = np.nanstd(np.vstack([run.outputs for run in self.runs]), axis=0)
        ensemble, unseen = self.twin.ensemble, self.twin.unseen_errors[-2:] ** 2
        fitted = [
            np.nanmean((r.outputs - ensemble.replay(r)[0])[1:] ** 2, axis=0) for r in self.runs[-LATEST:]
        ]
        squares = np.maximum(np.median(fitted, axis=0), unseen.min(axis=0) if len(unseen) > 1 else 0)
        return bool(
            np.all((squares <= 1.5 * ensemble.sensor_noise**2 + (_UNEXPLAINED * spread) ** 2) | (spread == 0))
        )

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

        A filter with that noise allows for the errors that the model may have in such runs.
        """
        ensemble, random = self.twin.ensemble, np.random.default_rng(0)
        members = (dict(zip(columns, each, strict=True)) for each in zip(*columns.values(), strict=True))
        runs = [
            Run(run.inputs, random.normal(run.outputs, ensemble.sensor_noise))
            for each in members
            if (run := self.layout.experiment(Trace(self.time_s, each)))
        ]
        return refitted_noise(ensemble.estimate, runs).reordered(*self._order) if runs else self.model


def _before_runaway(layout: SignalLayout, run: Run) -> Run:
    """Without the last samples of a run that was cut short as it left the signals' ranges.

    No tuning is meant to go there, and those few samples would set the model's scales and shape.
    """
    low, high = np.transpose([layout.study.signals[name].range for name in layout.sources])
    far = ((run.outputs < low) | (run.outputs > high)).any(axis=1)
    kept = np.flatnonzero(~far).max(initial=0) + 1
    if len(run.outputs) > layout.steps or kept < len(far) / 2:
        return run
    return replace(run, inputs=run.inputs[:kept], outputs=run.outputs[:kept])
