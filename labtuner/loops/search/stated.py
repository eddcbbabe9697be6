"""Brings the objective and the constraints that a loop's study states into the design."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from labtuner.errors import StudyError
from labtuner.loops.blocks.study_block import block_of, has_unknown_derivative, unknown_derivative_keys
from labtuner.loops.design.aims import (
    FOR_LOADS,
    Judged,
    cost_of_a_slow_return,
    ever_closer,
    judge_aim,
    margin_to,
)
from labtuner.loops.design.margins import StepResponses
from labtuner.loops.design.robust import Design
from labtuner.records import Array, Trace
from labtuner.scoring.scores import limit_names, objective_values, step_margins
from labtuner.study import Study
from labtuner.study.expression import TIME

# A single step is followed for this many times the process's response time, as a design follows a load.
_STEP_LENGTH = 30.0
_POINTS = 256
# Within the step, PV must go this share of the way, as a lag does in one time constant. Falling short costs
# this power of the shortfall, which outweighs any objective up to a square of the gain.
_ANSWERED, _IDLING = 0.63, 4.0

Columns = Mapping[str, Array]


def with_what_the_study_states(study: Study, design: Design, rest: Mapping[str, float]) -> Design:
    """With its objective and constraints. `rest` has the values of SP and, if it is known, OP."""
    return replace(design, stated=Stated(study, design, rest)) if study.has_own_aim else design


def resting(trace: Trace) -> dict[str, float]:
    """SP and OP before a trace's first move. A bump test may have no SP, and PV then stands for it."""
    known = {name: values[np.isfinite(values)] for name, values in trace.columns.items()}
    first = {name: float(values[0]) for name, values in known.items() if len(values)}
    return {"SP": first.get("PV", 0.0)} | {name: first[name] for name in ("SP", "OP") if name in first}


def require_designable(study: Study) -> None:
    """Raises StudyError for a setting, an objective or a constraint that the twin could not work with."""
    block = block_of(study)
    if has_unknown_derivative(block, {name: study.space[name].fixed or 0.0 for name in block.names}):
        problem = f"keeps the derivative on, so state {unknown_derivative_keys(block.section)} in [loop]"
        raise StudyError(f"parameters.{block.names[2]}.fixed", problem)
    if block.section.load and block.section.aim != "smooth" and not level_limits(study):
        raise StudyError("loop.load", "has no effect, since no constraint bounds a signal, or its min or max")
    formulae = {f"objective.{study.objective.key}": study.objective.formula}
    formulae |= {f"constraints.{name}": each.formula for name, each in study.constraints.items()}
    for key, formula in formulae.items():
        for name in set(formula.names) & study.signals.keys() - {"SP", "PV", "OP"}:
            raise StudyError(key, f"uses {name}, but a loop's twin knows only SP, PV and OP")


def level_limits(study: Study) -> list[str]:
    """The constraints that mean the same whatever moves the loop: bounds on its signals or their extremes."""
    formulae = {name: each.formula for name, each in study.constraints.items()}
    return [n for n, each in formulae.items() if each.measures <= {"min", "max"} and TIME not in each.names]


def limits_on_pv(study: Study) -> list[str]:
    """Those of the `level_limits` that a load can break by moving PV."""
    return [name for name in level_limits(study) if "PV" in study.constraints[name].formula.names]


class Stated:
    """The study's objective and constraints on the twin, from rest and without noise."""

    def __init__(self, study: Study, design: Design, rest: Mapping[str, float]) -> None:
        assert study.loop is not None
        self.study, self._section, self._direction = study, study.loop, design.direction
        self.rest = {"OP": sum(design.block.op_range) / 2, **rest}
        if study.designs_experiments:
            self._duration_s = _STEP_LENGTH / design.process.frequency_of_lag(150)
            self._steps = [(0.0, study.loop.step or 1.0)]
        else:
            self.rest["SP"] = study.experiment.reset_values.get("SP", rest["SP"])
            schedule = study.experiment.setpoints.get("SP", [])
            sizes = np.diff([self.rest["SP"], *(value for _, value in schedule)])
            self._duration_s = study.experiment.duration_s
            self._steps = [(at[0], size) for at, size in zip(schedule, sizes, strict=True)]
        formulae = [study.objective.formula, *(each.formula for each in study.constraints.values())]
        self._due_s: Array | None = None
        """The study's own sample times, where a rate is scored: that of a jump depends on them."""
        if any(each.uses_rate for each in formulae) and not study.designs_experiments:
            self._due_s = study.experiment.sample_time_s * np.arange(study.experiment.steps + 1.0)
        self._scales = self._scales_of_limits()

    def __call__(self, steps: StepResponses) -> Judged:
        """In place of `judge_aim`."""
        cost, margin = judge_aim(self._section, steps)
        if "objective" not in self.study.supplied:
            time_s, columns = self._after_steps(steps, self._duration_s)
            cost = FOR_LOADS * cost + self._cost_of_idling(steps, columns)
            # This is a logarithm for values of either sign, unless they are tiny.
            cost += np.arcsinh(
                self.study.objective.sign * objective_values(self.study, time_s, columns) * 1e6
            )
        for limit, distance in self.distances(steps).items():
            margin = np.minimum(margin, margin_to(distance, *self._scales[limit]))
        return Judged(cost, margin)

    def objective(self, steps: StepResponses) -> Array:
        """[*tunings], in the study's own sign and unit."""
        return objective_values(self.study, *self._after_steps(steps, self._duration_s))

    def distances(self, steps: StepResponses) -> dict[str, Array]:
        """By limit (`level.high`): the least distance to it [*tunings] in its own unit; negative beyond."""
        least: dict[str, Array] = {}
        for distances in self._of_each_event(steps) if self.study.constraints else ():
            least |= {limit: np.minimum(each, least.get(limit, np.inf)) for limit, each in distances.items()}
        return least

    def margins(self, steps: StepResponses) -> dict[str, float]:
        """By constraint: the least of its `distances`, for one tuning on one model."""
        distances = self.distances(steps)
        least = {
            n: min(distances[each] for each in limit_names(self.study, n)) for n in self.study.constraints
        }
        return {name: float(each) for name, each in least.items() if np.isfinite(each)}

    def figures(self, steps: StepResponses) -> dict[str, Any]:
        """Of one tuning on one model, as fields of its `Performance`."""
        objective = np.nan if "objective" in self.study.supplied else float(self.objective(steps))
        return {"objective": objective if np.isfinite(objective) else None, "margins": self.margins(steps)}

    def distances_to_levels(self, time_s: Array, moves: Columns) -> dict[str, Array]:
        """As `distances`, for the `level_limits` while SP, PV and OP make these moves [..., samples]."""
        names, distances = level_limits(self.study), self._distances(time_s, self._from_rest(moves))
        return {limit: each for limit, each in distances.items() if limit.rpartition(".")[0] in names}

    def breaking_load(self, steps: StepResponses) -> tuple[str, float] | None:
        """The limit on PV that the smallest load step breaks under one tuning, and that step in OP's unit."""
        low, high = self._section.op_range
        loads = (high - low) * np.geomspace(1e-6, 1, 1400)
        found = [
            (name, float(loads[np.argmax(each < 0)]))
            for distances in self._after_loads(steps, loads[:, None])
            for limit, each in distances.items()
            if (name := limit.rpartition(".")[0]) in limits_on_pv(self.study) and (each < 0).any()
        ]
        return min(found, key=lambda each: each[1], default=None)

    def _cost_of_idling(self, steps: StepResponses, columns: Columns) -> Array:
        """An objective such as travel(OP) is best met by an idle loop, unless a load forbids that."""
        if self._section.load and limits_on_pv(self.study):
            return cost_of_a_slow_return(steps)
        pv, setpoint = (np.abs(columns[name] - self.rest["SP"]).max(axis=-1) for name in ("PV", "SP"))
        return np.asarray(_IDLING * np.log(np.maximum(_ANSWERED * setpoint / (pv + 1e-300), 1)))

    def _of_each_event(self, steps: StepResponses) -> Iterator[dict[str, Array]]:
        yield self._distances(*self._after_steps(steps, self._duration_s))
        # A slow tuning may pass a limit long after a brisk one has settled.
        for each in ever_closer(steps) if self.study.designs_experiments else ():
            if each.duration_s > self._duration_s:
                yield self._distances(*self._after_steps(steps, each.duration_s))
        if self._section.load and level_limits(self.study):
            yield from self._after_loads(steps, self._section.load)

    def _after_loads(self, steps: StepResponses, load: Array | float) -> Iterator[dict[str, Array]]:
        for each in ever_closer(steps):
            pv, op = load * each.load(), load * each.load_output()
            for sign in (1, -1):
                yield self.distances_to_levels(each.time_s, {"SP": 0 * pv, "PV": sign * pv, "OP": sign * op})

    def _after_steps(self, steps: StepResponses, duration_s: float) -> tuple[Array, Columns]:
        steps = replace(steps, duration_s=duration_s, points=_POINTS)
        pv, op = steps.setpoint(), steps.setpoint_output()
        # The first point lies half-way up any jump, and a block's answer shows only in the next sample.
        pv[..., 0] = op[..., 0] = 0.0
        responses = {"SP": np.ones_like(pv), "PV": pv, "OP": op}
        moves = {name: self._superposed(each, steps.time_s) for name, each in responses.items()}
        return steps.time_s if self._due_s is None else self._due_s, self._from_rest(moves)

    def _from_rest(self, moves: Columns) -> Columns:
        return {
            "SP": self.rest["SP"] + moves["SP"],
            "PV": self.rest["SP"] + moves["PV"],
            "OP": self.rest["OP"] + self._direction * moves["OP"],
        }

    def _distances(self, time_s: Array, columns: Columns) -> dict[str, Array]:
        return {n: each.min(axis=-1) for n, each in step_margins(self.study, time_s, columns).items()}

    def _scales_of_limits(self) -> dict[str, tuple[float, float]]:
        """For `margin_to`: each limit's distance from a loop at rest, at the nearer and the further SP."""
        levels = np.outer([0.0, sum(size for _, size in self._steps)], np.ones(3))
        resting = self._from_rest({"SP": levels, "PV": levels, "OP": 0 * levels})
        scales = {}
        for limit, each in self._distances(np.linspace(0, self._duration_s, 3), resting).items():
            name, _, side = limit.rpartition(".")
            constraint = self.study.constraints[name]
            # Without a step there is no overshoot to work out, and the step is 100 of its unit.
            room = np.abs(np.nan_to_num(each, nan=getattr(constraint, side)))
            span = 100.0 if "overshoot" in constraint.formula.measures else float(room.max()) or 1.0
            scales[limit] = float(room.min()), span
        return scales

    def _superposed(self, response: Array, time_s: Array) -> Array:
        if (due_s := self._due_s) is not None:
            after = make_interp_spline(time_s[1:], response[..., 1:], k=1, axis=-1, check_finite=False)
            parts = [size * after(np.maximum(due_s - at_s, 0)) * (due_s > at_s) for at_s, size in self._steps]
            return np.asarray(sum(parts, np.zeros((*response.shape[:-1], len(due_s)))))
        total = np.zeros_like(response)
        for at_s, size in self._steps:
            late = int(np.searchsorted(time_s, at_s))
            total[..., late:] += size * response[..., : len(time_s) - late]
        return total
