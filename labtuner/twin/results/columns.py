"""Adds to a twin's runs what else the study's formulae read: the results, and the context."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from scipy.stats import median_abs_deviation

from labtuner.records import Array, LearntModel, Trace, Trial, Tuning
from labtuner.scoring.scores import objective_values
from labtuner.strategy import Evidence
from labtuner.study.expression import TIME, parse
from labtuner.twin.conditions import context_at_hand
from labtuner.twin.estimation.ensemble import mirrored
from labtuner.twin.protocol import SimulatedRuns
from labtuner.twin.results.model import ResultModel, learn_result, whole_trace
from labtuner.twin.results.posterior import MEMBERS

# Earlier plans were made on poorer twins. So many give a standard deviation to about a half.
_LATEST = 6


class LabColumns:
    """For one proposal. A result is learnt when it is first needed, and only if it is scored."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._study = evidence, evidence.study
        self.context = context_at_hand(evidence)
        self._models: dict[str, ResultModel] = {}
        self._on_courses: set[str] = set()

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
        plans: Sequence[tuple[Tuning, LearntModel | None]] = (),
    ) -> SimulatedRuns:
        """Each run meets one member of a result's model, and every tuning the same members and noise.

        Trials that are run `again` meet the members' mean, and each its own noise. `plans` has each
        tuning with its own, if the objective's results are to be centred on them.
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
                # A limit's chance needs the errors of the twin's runs, which hold the luck of each trial.
                if not any(name in each.formula.names for each in study.constraints.values()):
                    values = self._centred(values, name, time_s, plans, again, conditions)
            # Where the lab's noise is not stated, all that the traces leave open is taken for it.
            batches, lab = (0.0, scatter) if result.noise is None else (scatter, result.noise)
            values = values + batches * draws[0]
            true[name] = np.broadcast_to(values[..., None], shape)
            measured[name] = np.broadcast_to((values + lab * draws[1])[..., None], shape)
        return SimulatedRuns(true, measured)

    def luck(self) -> float:
        """The doubt, in the objective's unit, that comes of judging a plan by one trace of it.

        It is how the latest trials' results differ from those of their plans, both by the model.
        """
        study, apart = self._study, []
        for trial in self._evidence.all_run if self._on_courses else ():
            if trial.model and (trace := self._trace_of(trial)):
                time_s = study.experiment.sample_time_s * np.arange(study.experiment.steps + 1)
                values = []
                for course in (trace, _course_of(trial.model, time_s)):
                    results = {
                        n: self._models[n].values(course.time_s, course.columns).mean()
                        for n in self._on_courses
                    }
                    columns = {**trace.columns, **trial.results, **self.context, **results}
                    values.append(objective_values(study, trace.time_s, columns))
                apart.append(values[0] - values[1])
        latest = np.array([each for each in apart if np.isfinite(each)][-_LATEST:])
        return float(median_abs_deviation(latest, scale="normal")) if len(latest) else 0.0

    def _trace_of(self, trial: Trial) -> Trace | None:
        """If it is whole, and has what the models read."""
        trace, read = (
            whole_trace(self._study, trial),
            [each.variables.names for each in self._models.values()],
        )
        return trace if trace and trace.columns.keys() >= set().union(*read) else None

    def _centred(
        self,
        values: Array,
        name: str,
        time_s: Array,
        plans: Sequence[tuple[Tuning, LearntModel | None]],
        again: bool,
        conditions: Array | None,
    ) -> Array:
        """The values [tunings, runs] of each plan, spread evenly about the result of its own course.

        That is its traces if it has run. The twin's runs of a plan scatter more than the plant's, so they
        leave the ground on which the result was learnt, and their mean can be far out.
        """
        values, groups = values.copy(), defaultdict(list)
        for row, (tuning, plan) in enumerate(plans):
            if plan and np.isfinite(values[row]).all():
                own = [
                    each for each in self._evidence.all_run if each.tuning == tuning and each.model == plan
                ]
                if own and not again:
                    # The members are compared in two conditions, and a shift of all would pass for a drift.
                    continue
                # New tunings of one plan keep the differences that the twin finds between them.
                groups[id(plan), row if own else None].append((row, plan, own))
        for group in groups.values():
            rows, (_, plan, own) = [each[0] for each in group], group[0]
            trials = own or [each for each in self._evidence.all_run if each.model is plan]
            courses = [*filter(None, map(self._trace_of, trials))] or [_course_of(plan, time_s)]
            given = None if conditions is None else conditions[rows].mean(axis=0)
            centre = np.mean([self._models[name].values(e.time_s, e.columns, given) for e in courses])
            means, ordered = values[rows].mean(axis=1, keepdims=True), np.sort(values[rows])
            spread = np.take_along_axis(ordered - ordered[:, ::-1], values[rows].argsort().argsort(), 1) / 2
            values[rows] = centre + (means - means.mean()) + spread
            self._on_courses.add(name)
        return values


def _course_of(plan: LearntModel, time_s: Array) -> Trace:
    return Trace(time_s, {name: np.array(each) for name, each in plan.plan.items()})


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
