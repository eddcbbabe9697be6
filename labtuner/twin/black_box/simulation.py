"""A study's experiment, run by its own controller on a twin learnt from the campaign's traces."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from labtuner.controllers.batch import BatchController, sensors
from labtuner.controllers.mpc.learnt.model import Model
from labtuner.records import Array, Trace
from labtuner.strategy import Evidence
from labtuner.twin.black_box.ageing import seems_to_age
from labtuner.twin.black_box.controller_output import rebuild
from labtuner.twin.black_box.estimate import BlackBox
from labtuner.twin.black_box.learning import BlackBoxLearner, refitted_noise
from labtuner.twin.conditions import AGE, ELSEWHERE
from labtuner.twin.ensemble_twin import EnsembleTwin
from labtuner.twin.estimation.learning import CLEARLY_BETTER, LATEST, foresees_better, learn, mean_of_known
from labtuner.twin.history import History, traces_to_learn
from labtuner.twin.protocol import NothingToLearnFrom
from labtuner.twin.runs import PriorKnowledge, Run, SignalLayout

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
        evidence: Evidence,
        controller: BatchController,
        random: np.random.Generator,
        memo: Any = None,
    ) -> None:
        study, history = evidence.study, History.of(evidence)
        layout = SignalLayout(study, dict(sorted(controller.input_ranges.items())))
        traces = traces_to_learn(evidence.all_run, layout.steps, _MOST_RUNS)
        rebuilt, resting = rebuild(layout, controller, [(trial.tuning, trace) for trial, trace in traces])
        made = [
            (trace, layout.of_trial(trial, trace, history.conditions(trial), more))
            for (trial, trace), more in zip(traces, rebuilt, strict=True)
        ]
        experiments = [(trace, run) for trace, run in made if run]
        experiments = [(trace, _before_runaway(layout, run)) for trace, run in experiments]
        pieces = layout.pieces(evidence.recordings, max(_MOST_PIECES - len(experiments) // 2, 2))
        super().__init__(layout, controller, history, pieces, experiments, resting)
        if not self.runs:
            raise NothingToLearnFrom
        self._order = (
            [layout.channels[name] for name in sensors(study)],
            [[*layout.inputs].index(name) for name in controller.input_ranges],
        )
        elsewhere = [len(history.today) + ELSEWHERE] * any(run.imported for run in self.runs)
        known = replace(layout.known(resting), followed=(*range(len(study.context)), *elsewhere))
        self._learn(BlackBoxLearner(known, random, thorough=study.learns_model), memo, layout.steps)
        with suppress(np.linalg.LinAlgError):
            if seems_to_age(self.twin.ensemble.fit):
                self._try_ageing(known, memo)
        if study.learns_model:
            self.twin = replace(self.twin, ensemble=replace(self.twin.ensemble, upset=_UPSET))

    @property
    def follows_plant(self) -> bool:
        """Whether it foresaw one of the last two traces, and needs no large disturbance for the latest."""
        spread, dense = _spread(self.runs), ~self.layout.sparse
        ensemble, unseen = self.twin.ensemble, self.twin.unseen_errors[-2:] ** 2
        fitted = [mean_of_known((r.outputs - ensemble.replay(r)[0])[1:] ** 2) for r in self.runs[-LATEST:]]
        squares = np.maximum(np.median(fitted, axis=0), unseen.min(axis=0) if len(unseen) > 1 else 0)
        allowed = 1.5 * ensemble.sensor_noise**2 + (_UNEXPLAINED * spread) ** 2
        return bool(np.all(((squares <= allowed) | (spread == 0))[dense]))

    @property
    def conditions_followed(self) -> list[int]:
        elsewhere, imported = len(self._history.today) + ELSEWHERE, any(run.imported for run in self.runs)
        return [each for each in super().conditions_followed if imported or each != elsewhere]

    @property
    def model(self) -> Model:
        """The best one for today. As a controller takes it, its signals are in the study's order."""
        return self.twin.ensemble.estimate.model_at(self._history.today).reordered(*self._order)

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
            Run(run.inputs, random.normal(run.outputs, ensemble.sensor_noise), False, self._history.today)
            for each in members
            if (run := self.layout.experiment(Trace(self.time_s, each)))
        ]
        return refitted_noise(ensemble.estimate, runs).reordered(*self._order) if runs else self.model

    def _try_ageing(self, known: PriorKnowledge, memo: Any) -> None:
        """A model that ages begins as a copy, and takes over while it foresees new traces clearly better."""
        known = replace(known, followed=(*known.followed, len(self._history.today) + AGE))
        learner = BlackBoxLearner(known, np.random.default_rng(len(self.runs)))
        earlier = self._recalled(memo).get("ageing") or self.twin.memo | {"versions": [], "tests": []}
        ageing = learn(learner, self.runs, earlier)
        self.memo["ageing"] = ageing.memo
        if foresees_better(ageing.unseen_errors, self.twin.unseen_errors, CLEARLY_BETTER):
            self.twin = ageing

    def _is_misled(self) -> bool:
        """Whether they foresaw this plant's trace worse than its own mean does."""
        spread = _spread(self.runs[-1:])
        return foresees_better(np.where(spread > 0, spread, np.nan)[None], self.twin.unseen_errors)


def _spread(runs: list[Run]) -> Array:
    """[outputs]: the standard deviation of each."""
    outputs = np.vstack([run.outputs for run in runs])
    return np.sqrt(mean_of_known((outputs - mean_of_known(outputs)) ** 2))


def _before_runaway(layout: SignalLayout, run: Run) -> Run:
    """Without the last samples of a run that was cut short as it left the signals' ranges.

    No tuning is meant to go there, and those few samples would set the model's scales and shape.
    """
    low, high = np.transpose([layout.study.signals[name].range for name in layout.sources])
    far = ((run.outputs < low) | (run.outputs > high)).any(axis=1)
    kept = np.flatnonzero(~far).max(initial=0) + 1
    if len(run.outputs) > layout.steps or kept < len(far) / 2:
        return run
    return run.until(int(kept))
