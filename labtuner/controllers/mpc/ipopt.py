"""Solves an MPC's problem with IPOPT, one tuning after another: for what is not compiled.

The states at each step are unknowns too, tied by the model's residual. So a stiff model needs no small steps,
and an unstable one cannot run away from a poor guess.
"""

import math
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import casadi
import numpy as np
from casadi import SX

from labtuner.controllers.mpc.collocation import integrator_to_points
from labtuner.controllers.mpc.problem import Problem
from labtuner.records import Array

# Costs are about 1 for each sample, so these tolerances lie far below what a sensor could show. Iterations
# are limited and time is not, so that the same problem has the same answer on any computer.
_IPOPT: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-3,
    "mu_target": 1e-5,
    "compl_inf_tol": 1e-4,
    "constr_viol_tol": 1e-4,
    "nlp_scaling_method": "none",
    # On problems this small, MUMPS would spend most of its time preparing.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
    "fast_step_computation": "yes",
}
_COLD: dict[str, Any] = {"max_iter": 150}
_WARM: dict[str, Any] = {"max_iter": 25, "mu_init": 1e-5, "warm_start_init_point": "yes"} | {
    f"warm_start_{what}": 1e-5
    for what in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
}
# A plan that is not yet the best will do if it obeys the model to this share of each state's size.
_MOST_RESIDUAL = 1e-3
# With no plan to start from, the inputs are held at their safe values and at these shares of their ranges.
_COLD_LEVELS = (0.1, 0.5, 0.9)
# A judgement: a guess has run away if a step moves a state by this many times its typical change.
_RUNAWAY = 10.0

_Solution = dict[str, Any]


class _Program:
    """The unknowns are, for each step: inputs, collocation points, the next state, and the limits' slacks."""

    def __init__(self, problem: Problem, horizon: int) -> None:
        residual, smooth_cost, sizes = problem.residual, problem.smooth_cost, problem.sizes
        assert residual is not None and smooth_cost is not None and sizes is not None
        states, self.inputs, inner, _, parameters = (residual.nnz_in(index) for index in range(5))
        self.sizes, slacks = np.r_[sizes[:inner], sizes], smooth_cost.numel_out(1)
        self.rows = self.inputs + inner + states + slacks
        unknowns, start = SX.sym("unknowns", self.rows, horizon), SX.sym("start", states)
        shared = SX.sym("parameters", parameters - problem.stage_size)
        stages = SX.sym("stages", problem.stage_size, horizon)

        state, cost, conditions = start, SX(0), []
        for step in range(horizon):
            splits = np.cumsum([0, self.inputs, inner + states, slacks]).tolist()
            inputs, scaled, slack = casadi.vertsplit(unknowns[:, step], splits)
            points, after = casadi.vertsplit(scaled * self.sizes, [0, inner, inner + states])
            p = casadi.vertcat(shared, stages[:, step])
            smooth, excess = smooth_cost(state, inputs, points, after, p)
            cost += smooth + casadi.sumsqr(slack)
            conditions += [residual(state, inputs, points, after, p) / self.sizes, excess - slack]
            state = after
        nlp = {
            "x": casadi.vec(unknowns),
            "p": casadi.vertcat(start, shared, casadi.vec(stages)),
            "f": cost,
            "g": casadi.densify(casadi.vertcat(*conditions)),
        }
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        self.cold = casadi.nlpsol("cold", "ipopt", nlp, quiet | {"ipopt": _IPOPT | _COLD})
        derivatives = {
            option: self.cold.get_function(f"nlp_{name}")
            for option, name in (("grad_f", "grad_f"), ("jac_g", "jac_g"), ("hess_lag", "hess_l"))
        }
        self.warm = casadi.nlpsol("warm", "ipopt", nlp, quiet | derivatives | {"ipopt": _IPOPT | _WARM})

        is_input = np.tile(np.arange(self.rows) < self.inputs, horizon)
        self.is_model = np.tile(np.arange(inner + states + slacks) < inner + states, horizon)
        self.bounds = {
            "lbx": casadi.DM(np.where(is_input, 0, -np.inf)),
            "ubx": casadi.DM(np.where(is_input, 1, np.inf)),
            "lbg": casadi.DM(np.where(self.is_model, 0, -np.inf)),
            "ubg": casadi.DM.zeros(len(self.is_model)),
        }
        self._problem, self._horizon, self._inner = problem, horizon, inner

    def simulated(self, given: Array, inputs: Array) -> Array:
        """A guess that holds these scaled inputs, with the states that follow from the `given` start.

        A guess that obeys the model keeps IPOPT near states that the plant can reach. Where the model
        runs away, the guess stands still.
        """
        problem, inner, rows = self._problem, self._inner, []
        assert problem.residual is not None and problem.smooth_cost is not None
        staged = len(given) - self._horizon * problem.stage_size
        state, shared, stages = np.split(given, [problem.cost.nnz_in(0), staged])
        for stage in stages.reshape(self._horizon, problem.stage_size):
            p, points, after = np.r_[shared, stage], state[:inner], state.copy()
            if problem.rates is not None:
                held = np.r_[stage[0] if len(stage) else 1.0, inputs, shared[: problem.rates.nnz_in(2)]]
                with suppress(RuntimeError):
                    points, after[:inner] = self._integrator(x0=points, p=held)["xf"].full().T
            # The residual of every other state is its distance from where it should be.
            after[inner:] -= problem.residual(state, inputs, points, after, p).full()[2 * inner :, 0]
            if not (np.abs(np.r_[points - state[:inner], after - state]) < _RUNAWAY * self.sizes).all():
                points, after = state[:inner], state
            excess = problem.smooth_cost(state, inputs, points, after, p)[1].full().ravel()
            rows.append(np.r_[inputs, np.r_[points, after] / self.sizes, np.fmax(excess, 0)])
            state = after
        return np.concatenate(rows)

    @cached_property
    def _integrator(self) -> casadi.Function:
        assert self._problem.rates is not None
        return integrator_to_points(self._problem.rates)


_program = lru_cache(maxsize=32)(_Program)


class IpoptSolver:
    """A `PlanSolver`. Each tuning starts from its own last solution, multipliers included."""

    def __init__(self, problem: Problem, horizon: int, count: int) -> None:
        self._program, self._explicit = _program(problem, horizon), problem.dynamics is not None
        self._last: list[_Solution | None] = [None] * count
        levels = [problem.safe, *((level,) * len(problem.safe) for level in _COLD_LEVELS)]
        self._cold_inputs = np.array(list(dict.fromkeys(levels)))

    def solve(
        self,
        starts: Array,
        parameters: Array,
        guesses: Array,
        stages: Array | None = None,
        quick: bool = False,
    ) -> tuple[Array, Array]:
        program, plans, costs = self._program, guesses.copy(), np.full(len(self._last), math.inf)
        for at in range(len(costs)):
            given = np.r_[starts[:, at], parameters[:, at], [] if stages is None else stages.ravel()]
            if not np.isfinite(given).all():
                continue
            if found := self._solved(given, self._last[at]):
                self._last[at] = found
                steps = np.reshape(found["x"].nonzeros(), (-1, program.rows))
                plans[:, :, at], costs[at] = np.clip(steps[:, : program.inputs], 0, 1), float(found["f"])
        return plans, costs

    def _solved(self, given: Array, last: _Solution | None) -> _Solution | None:
        program = self._program
        guesses = ({"x0": program.simulated(given, inputs)} for inputs in self._cold_inputs)
        afresh = filter(None, (self._attempt(program.cold, given, guess) for guess in guesses))
        if last is None:
            # Later plans stay in the valley of the first. A fed culture, for one, may be starved or flooded.
            return min(afresh, key=lambda each: float(each["f"]), default=None)
        warm = {"x0": last["x"], "lam_x0": last["lam_x"], "lam_g0": last["lam_g"]}
        return (
            self._attempt(program.warm, given, warm)
            or self._attempt(program.cold, given, {"x0": last["x"]})
            or next(afresh, None)
        )

    def _attempt(self, solver: casadi.Function, given: Array, guess: dict[str, Any]) -> _Solution | None:
        program = self._program
        found: _Solution = solver(p=given.tolist(), **guess, **program.bounds)
        residual = np.abs(np.array(found["g"].nonzeros())[program.is_model]).max()
        # An explicit model may have kinks, as a NARX has, at which IPOPT never settles.
        obeys = residual < _MOST_RESIDUAL or self._explicit
        is_number = solver.stats()["return_status"] != "Invalid_Number_Detected"
        return found if obeys and is_number and math.isfinite(float(found["f"])) else None
