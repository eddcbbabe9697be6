"""What `learnt_mpc` aims for and which limits it keeps, as formulae of single samples."""

from collections.abc import Mapping
from dataclasses import replace

import casadi
import numpy as np

from labtuner.controllers.batch import sensors
from labtuner.controllers.mpc.formulae import StatedAim, read_aim, read_limits, split
from labtuner.controllers.options import Options
from labtuner.errors import InputError, StudyError
from labtuner.records import Array
from labtuner.study import Study
from labtuner.study.expression import TIME, Expression, parse

MOST_MOVES = 200
"""In a longer experiment the MPC moves only every few samples, which bounds its work and its model's size."""

_PLANNED_FOR = ("integral", "mean", "final", "max", "min")


def samples_per_move(study: Study) -> int:
    return -(-study.experiment.steps // MOST_MOVES)


class Aim:
    """The cost is a function of measures, such as `final(P * V)`, each of which is over one `terms`."""

    def __init__(self, study: Study, options: Options) -> None:
        self.stride = samples_per_move(study)
        self.moves = study.experiment.steps // self.stride
        self.time_s = study.experiment.sample_time_s * self.stride * np.arange(self.moves + 1.0)
        self.outputs = sensors(study)
        # What is asked of a reference sensor is asked of the signal that it is a reference for.
        self.aliases = {n: str(s.reference_for) for n, s in study.signals.items() if s.reference_for}
        key, self.sign, formula = aim_of_a_run(study, options)
        self.formula, lab = _in_signals(study, formula), {*study.results, *study.context}
        try:
            self._outer, self._measures = split(self.formula)
        except InputError as error:
            raise StudyError(key, str(error)) from None
        self.terms = {name: each.term for name, each in self._measures.items() if each.kind in _PLANNED_FOR}
        moved, reads_lab = {*study.outputs, *study.inputs}, bool(self.formula.names & lab)
        if not (self.formula.names & {*study.results} or any(t.names & moved for t in self.terms.values())):
            problem = (
                "gives learnt_mpc nothing to plan for; write the cost of one sample, or final(...) of it"
            )
            raise StudyError(key, problem)
        self.judged_at_end = "final" in self.formula.measures or bool(self.formula.names & {*study.results})
        setpoints = {*study.setpoints}
        self.tracks_setpoint = not reads_lab and any(term.names & setpoints for term in self.terms.values())
        limits = [limit for name in study.constraints for limit in read_limits(study, name)]
        self.limits = [
            each for each in limits if not (each.formula.uses_measures or each.formula.names & lab)
        ]
        self.run_limits = [
            replace(each, formula=_in_signals(study, study.constraints[each.constraint].formula))
            for each in limits
            if each not in self.limits
        ]
        """The others, which only a plan of the whole run can keep."""
        self.follows_plan = reads_lab or (
            not self.tracks_setpoint and any(each.formula.names & lab for each in limits)
        )
        """Whether the plan rests on results or context. The controller knows neither, so it has no aim."""
        if self.follows_plan:
            self.terms = {}

    def weights(self, columns: Mapping[str, Array]) -> Array:
        """[terms, moves + 1]: the cost's derivative by each term at each sample, near these columns."""
        if not self.terms:
            return np.zeros((0, self.moves + 1))
        values = {TIME: self.time_s, **columns}
        values |= {name: each.formula.evaluate(values) for name, each in self._measures.items()}
        symbols = {name: casadi.SX.sym(name) for name in sorted(self._outer.names)}
        cost = self.sign * self._outer.symbolic(symbols)
        by_term = casadi.gradient(cost, casadi.vertcat(*(symbols[name] for name in self.terms)))
        slopes = casadi.Function("slopes", [*symbols.values()], [by_term])
        shares = [
            _shares(
                self._measures[name].kind, self.time_s, term.evaluate(values) + np.zeros_like(self.time_s)
            )
            for name, term in self.terms.items()
        ]
        weights = slopes(*(np.ravel(values[name])[0] for name in symbols)).full() * np.array(shares)
        return np.asarray(np.nan_to_num(weights, posinf=0.0, neginf=0.0))


def aim_of_a_run(study: Study, options: Options) -> StatedAim:
    """The cost of one sample is added up, unless the objective judges the run's end."""
    lab = {*study.results, *study.context}
    if (aim := read_aim(study, options, study.signals, lab)) is None:
        return StatedAim.of_objective(study)
    for name in sorted(aim.formula.names & {*study.space.names}):
        options.number(name)
    if aim.formula.uses_measures or (aim.formula.names & lab and aim.formula.names.isdisjoint(study.signals)):
        return aim
    if "final" in study.objective.formula.measures:
        return StatedAim.of_objective(study)
    return aim._replace(formula=parse(f"integral({aim.formula.text})"))


def _in_signals(study: Study, formula: Expression) -> Expression:
    """With what each result `equals` in its place, where that reads only signals."""
    stated = {name: parse(each.equals) for name, each in study.results.items() if each.equals}
    return formula.substituted(
        {n: each for n, each in stated.items() if each.names <= {TIME, *study.signals}}
    )


def _shares(measure: str, time_s: Array, samples: Array) -> Array:
    """A measure's derivative by each sample. A peak is shared among the samples that come near it."""
    if measure == "final":
        return np.asarray(time_s == time_s[-1], float)
    if measure in ("max", "min"):
        height = samples if measure == "max" else -samples
        near = np.exp(20 * (height - height.max()) / (np.ptp(height) + 1e-300))
        return np.asarray(near / near.sum())
    return np.asarray(np.append(np.diff(time_s), 0.0) / (time_s[-1] if measure == "mean" else 1.0))
