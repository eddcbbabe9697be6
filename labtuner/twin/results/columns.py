"""Adds to a twin's runs what else the study's formulae read: the results, and the context."""

from collections.abc import Collection, Mapping

import numpy as np

from labtuner.records import Array
from labtuner.strategy import Evidence
from labtuner.study.expression import TIME, parse
from labtuner.twin.conditions import context_at_hand
from labtuner.twin.estimation.ensemble import mirrored
from labtuner.twin.protocol import SimulatedRuns
from labtuner.twin.results.model import ResultModel, learn_result
from labtuner.twin.results.posterior import MEMBERS


class LabColumns:
    """For one proposal. A result is learnt when it is first needed, and only if it is scored."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._study = evidence, evidence.study
        self.context = context_at_hand(evidence)
        self._models: dict[str, ResultModel] = {}

    @property
    def learnt(self) -> frozenset[str]:
        """The results for which a model has been needed so far."""
        return frozenset(self._models)

    def model(self, name: str, given: Collection[str]) -> ResultModel:
        """Of a result, from those of the `given` signals that differ between runs and have no gaps."""
        if name not in self._models:
            study = self._study
            signals = [
                each
                for each in sorted({*study.outputs, *study.inputs} & {*given} - {*study.sampled})
                if study.signals[each].reference_for is None
            ]
            self._models[name] = learn_result(self._evidence, name, signals)
        return self._models[name]

    def added_to(
        self,
        simulated: SimulatedRuns,
        time_s: Array,
        random: np.random.Generator,
        again: bool,
        conditions: Array | None,
    ) -> SimulatedRuns:
        """Each run meets one member of a result's model, and every tuning the same members and noise.

        Trials that are run `again` meet the members' mean, and each its own noise.
        """
        study, true, measured = self._study, dict(simulated.true), dict(simulated.measured)
        shape = next(iter(true.values())).shape
        for at, (name, stated) in enumerate(study.context.items()):
            apart = 0.0 if conditions is None else conditions[:, at, None, None] * np.ptp(stated.range)
            true[name] = measured[name] = np.broadcast_to(self.context[name] + apart, shape)
        for name in sorted(study.scored_names & study.results.keys() - true.keys()):
            result, runs = study.results[name], shape[1]
            draws = mirrored(random, runs, 2, shape[0] if again else 1).transpose(1, 2, 0)
            if result.equals and (formula := parse(result.equals)).names <= {TIME, *true}:
                values, scatter = formula.evaluate({TIME: time_s, **true})[..., 0], 0.0
            else:
                model = self.model(name, true)
                values, scatter = _of_runs(model, time_s, simulated.true, again, conditions), model.scatter
            # Where the lab's noise is not stated, all that the traces leave open is taken for it.
            batches, lab = (0.0, scatter) if result.noise is None else (scatter, result.noise)
            values = values + batches * draws[0]
            true[name] = np.broadcast_to(values[..., None], shape)
            measured[name] = np.broadcast_to((values + lab * draws[1])[..., None], shape)
        return SimulatedRuns(true, measured)


def _of_runs(
    model: ResultModel, time_s: Array, columns: Mapping[str, Array], again: bool, conditions: Array | None
) -> Array:
    """[tunings, runs]"""
    shape = next(iter(columns.values())).shape[:2]
    if again:
        given = None if conditions is None else conditions[:, None]
        return np.broadcast_to(model.values(time_s, columns, given).mean(axis=-1), shape)
    values = np.zeros(shape)
    # Neighbouring members may have one ancestor, so a few runs take them from far apart.
    for run, member in enumerate(np.arange(shape[1]) * MEMBERS // shape[1]):
        own = {name: each[:, run] for name, each in columns.items()}
        values[:, run] = model.of_members([member]).values(time_s, own, conditions)[..., 0]
    return values
