"""Solves an MPC's problem, for many problems at once, from its one CasADi formulation.

The problem has many local minima. So a fixed table of plans is tried, the best of each family and the last
sample's plan are improved by differential dynamic programming with input limits (Tassa, Mansard and Todorov,
2014), and the winner is improved further. The work is the same for every problem, so the time is bounded.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import casadi
import numpy as np
from casadi import SX

from labtuner.controllers.machine_code import LANES, Program, Values, aligned
from labtuner.records import Array

_STEP_LENGTHS = (1.0, 0.3, 0.06)
_FIRST_DAMPING = 0.3


@dataclass(frozen=True)
class Effort:
    families: int
    plans_in_family: int
    first_iterations: int
    last_iterations: int


@dataclass(frozen=True)
class Problem:
    """Minimise the sum of `cost` over the horizon, with each input in [0, 1]."""

    dynamics: casadi.Function
    """(state, inputs, parameters) -> next state"""
    cost: casadi.Function
    """(state, inputs, next state, parameters) -> cost of one step"""
    curved: bool
    """Whether to use the second derivatives of the dynamics, which pays only where they are cheap."""
    effort: Effort


def _function(arguments: list[Any], results: list[Any]) -> casadi.Function:
    return casadi.Function("part", arguments, [casadi.densify(SX(each)) for each in results], {"cse": True})


def _backward_step(problem: Problem) -> casadi.Function:
    """From the quadratic cost-to-go after a step to the one before it, and the step's feedback law."""
    x, u, p = (SX.sym("s", problem.dynamics.nnz_in(index)) for index in range(3))
    states, inputs = x.numel(), u.numel()
    after, slope, damping = SX.sym("after", states), SX.sym("slope", states), SX.sym("damping")
    triangle = SX.sym("curvature", casadi.Sparsity.upper(states))
    now, moved = casadi.vertcat(x, u), problem.dynamics(x, u, p)

    hessian, gradient = casadi.hessian(problem.cost(x, u, after, p), casadi.vertcat(now, after))
    gradient += casadi.vertcat(SX(now.numel(), 1), slope)
    hessian += casadi.diagcat(SX(now.numel(), now.numel()), casadi.triu2symm(triangle))
    chain = casadi.vertcat(SX.eye(now.numel()), casadi.jacobian(moved, now))
    first, second = chain.T @ gradient, chain.T @ (hessian @ chain)
    if problem.curved:
        weights = SX.sym("weights", states)
        bend = casadi.hessian(casadi.dot(weights, moved), now)[0]
        second += casadi.substitute(bend, weights, gradient[now.numel() :])

    # Inputs are eliminated one at a time, last first, which makes each limit a plain clip.
    law: list[Any] = []
    for at in reversed(range(states, states + inputs)):
        stiffness, coupling = casadi.fabs(second[at, at]) + damping, second[:at, at]
        compliance = 1 / stiffness
        wanted = now[at] - first[at] * compliance
        move = casadi.fmin(casadi.fmax(wanted, 0), 1) - now[at]
        gain = casadi.if_else(casadi.logic_and(wanted > 0, wanted < 1), -compliance, 0) * coupling
        first, second = first[:at] + coupling * move, second[:at, :at] + gain @ coupling.T
        law = [move, casadi.densify(gain), *law]
    upper = [second[row, column] for column in range(states) for row in range(column + 1)]
    arguments = [x, u, after, p, slope, casadi.vertcat(*triangle.nonzeros()), damping]
    return _function(arguments, [first, casadi.vertcat(*upper), casadi.vertcat(*law)])


class _Writer:
    """Writes the solver's loops. The arithmetic in them is all CasADi's."""

    def __init__(self, problem: Problem) -> None:
        self._backward = _backward_step(problem)
        self.states, self.inputs, self.parameters = (problem.dynamics.nnz_in(index) for index in range(3))
        self.law_size = self._backward.nnz_out(2)
        x, u, p = SX.sym("x", self.states), SX.sym("u", self.inputs), SX.sym("p", self.parameters)
        total, length, damping = SX.sym("total"), SX.sym("length"), SX.sym("damping")
        after = problem.dynamics(x, u, p)
        self._forward = _function([x, u, p, total], [after, total + problem.cost(x, u, after, p)])

        planned, law = SX.sym("planned", self.states), SX.sym("law", self.law_size)
        deviation, steered, at = x - planned, [], 0
        for index in range(self.inputs):
            gain = law[at + 1 : at + 1 + deviation.numel()]
            wanted = u[index] + length * law[at] + casadi.dot(gain, deviation)
            steered.append(casadi.fmin(casadi.fmax(wanted, 0), 1))
            at += 1 + deviation.numel()
            deviation = casadi.vertcat(deviation, steered[-1] - u[index])
        self._steer = _function([x, planned, u, law, length], [casadi.vertcat(*steered)])
        factor = casadi.if_else(length == 1, 0.25, casadi.if_else(length > 0, 1.5, 10))
        self._adapt = _function([damping, length], [casadi.fmax(damping * factor, 1e-6)])

    def write(self) -> Program:
        self._code = code = Program(counts=6, arrays=9)
        blocks, self._horizon, families, members, first_iterations, last_iterations = code.counts
        starts, parameters, plans, costs, table, self._plan, self._path, self._laws, leader = code.arrays
        with code.loop(blocks) as block:
            self._start = code.get(code.record(starts, block, self.states))
            self._parameters = code.get(code.record(parameters, block, self.parameters))
            least = code.variable(code.constants(math.inf))

            def answer(step: Any) -> Values:
                return code.record(plans, code.index(block, self._horizon, step), self.inputs)

            def tabled(plan: Any) -> Callable[[Any], Values]:
                return lambda step: code.shared(table, code.index(plan, self._horizon, step), self.inputs)

            # Round 0 takes the last sample's plan, the next ones a family each, and the last the winner.
            with code.loop(code.index(families, 1, 2)) as round_:
                in_family = code.between(round_, 1, families)
                self._copy(answer, self._planned)
                best = code.variable(code.constants(math.inf))
                with code.loop(code.index(in_family, members, 0)) as member:
                    plan = tabled(code.index(code.index(round_, 1, -1), members, member))
                    self._keep_if_less(self._cost_of(plan), best, plan, self._planned)
                is_last = code.between(round_, code.index(families, 1, 1), code.index(families, 1, 1))
                cost = self._improve(code.index(is_last, last_iterations, first_iterations))
                self._keep_if_less(cost, least, lambda step: code.get(self._planned(step)), answer)
            code.set(code.record(costs, block, 1), code.get(least))
        return code

    def _planned(self, step: Any) -> Values:
        return self._code.record(self._plan, step, self.inputs)

    def _visited(self, step: Any) -> Values:
        return self._code.record(self._path, step, self.states)

    def _copy(self, source: Callable[[Any], Values], target: Callable[[Any], Values]) -> None:
        with self._code.loop(self._horizon) as step:
            self._code.set(target(step), self._code.get(source(step)))

    def _keep_if_less(
        self, cost: Values, least: Values, plan: Callable[[Any], Values], target: Callable[[Any], Values]
    ) -> None:
        code, before = self._code, self._code.get(least)
        with code.loop(self._horizon) as step:
            code.set(target(step), code.where_less(cost[0], before[0], plan(step), code.get(target(step))))
        code.set(least, code.where_less(cost[0], before[0], cost, before))

    def _run(self, inputs_at: Callable[[Any, Values], Values], record: bool = False) -> Values:
        code = self._code
        state, total = code.variable(self._start), code.variable(code.constants(0))
        with code.loop(self._horizon) as step:
            now = code.get(state)
            inputs = inputs_at(step, now)
            if record:
                code.set(self._planned(step) + self._visited(step), inputs + now)
            after, cost = code.call(self._forward, now, inputs, self._parameters, code.get(total))
            code.set(state + total, after + cost)
        if record:
            code.set(self._visited(self._horizon), code.get(state))
        return code.get(total)

    def _cost_of(self, plan: Callable[[Any], Values]) -> Values:
        return self._run(lambda step, _: plan(step))

    def _steered(self, length: Values) -> Callable[[Any, Values], Values]:
        code = self._code

        def inputs_at(step: Any, state: Values) -> Values:
            planned, law = (
                code.get(self._planned(step)),
                code.get(code.record(self._laws, step, self.law_size)),
            )
            (steered,) = code.call(self._steer, state, code.get(self._visited(step)), planned, law, length)
            return code.where_less(code.constants(0)[0], length[0], steered, planned)

        return inputs_at

    def _improve(self, iterations: Any) -> Values:
        code = self._code
        cost = code.variable(self._run(self._steered(code.constants(0)), record=True))
        damping = code.variable(code.constants(_FIRST_DAMPING))
        with code.loop(iterations):
            slope = code.variable(code.constants(0) * self.states)
            curvature = code.variable(code.constants(0) * self._backward.nnz_out(1))
            with code.loop(self._horizon) as from_end:
                following = code.index(from_end, -1, self._horizon)
                step = code.index(following, 1, -1)
                around = map(code.get, (self._visited(step), self._planned(step), self._visited(following)))
                to_go = map(code.get, (slope, curvature, damping))
                first, second, law = code.call(self._backward, *around, self._parameters, *to_go)
                code.set(
                    slope + curvature + code.record(self._laws, step, self.law_size), first + second + law
                )
            chosen = code.constants(0) + code.get(cost)
            for length in code.constants(*_STEP_LENGTHS):
                tried = self._run(self._steered([length]))
                chosen = code.where_less(tried[0], chosen[1], [length, *tried], chosen)
            code.set(cost, self._run(self._steered(chosen[:1]), record=True))
            code.set(damping, code.call(self._adapt, code.get(damping), chosen[:1])[0])
        return code.get(cost)


@lru_cache(maxsize=256)
def _plan_table(horizon: int, inputs: int, effort: Effort) -> Array:
    """[families, plans, horizon, inputs]. A family's plans begin alike, as only the beginning is applied."""
    random = np.random.RandomState(0)  # Its stream is frozen across NumPy's releases.
    plans = np.empty((effort.families, effort.plans_in_family, horizon, inputs))
    for family, member, index in np.ndindex(effort.families, effort.plans_in_family, inputs):
        level = (family if index == 0 else random.randint(effort.families)) / max(effort.families - 1, 1)
        plan = plans[family, member, :, index]
        plan[:] = level
        if member == 0:
            continue
        if member <= 2:
            plan[1:] = member - 1
        elif member % 3 == 0:
            plan[random.randint(1, max(horizon, 2)) :] = random.choice([0, 1, random.rand()])
        elif member % 3 == 1:
            plan[1:] = np.resize(np.clip(random.uniform(-0.5, 1.5, random.randint(2, 4)), 0, 1), horizon - 1)
        else:
            plan[1:] = np.clip(random.uniform(-0.5, 1.5, horizon - 1), 0, 1)
    return plans


@lru_cache(maxsize=32)
def _compiled(dynamics: str, cost: str, curved: bool, effort: Effort) -> tuple[Callable[..., None], _Writer]:
    """Keyed by the problem's text, so that equal controllers in one process share their code."""
    writer = _Writer(
        Problem(casadi.Function.deserialize(dynamics), casadi.Function.deserialize(cost), curved, effort)
    )
    return writer.write().compile(), writer


class Solver:
    def __init__(self, problem: Problem) -> None:
        self.effort = problem.effort
        self._run, self._sizes = _compiled(
            problem.dynamics.serialize(), problem.cost.serialize(), problem.curved, problem.effort
        )

    def solve(self, starts: Array, parameters: Array, guesses: Array) -> tuple[Array, Array]:
        """From [states, B], [parameters, B] and plans [horizon, inputs, B] to better plans, and costs [B].

        A cost that is not finite means that the solve failed.
        """
        horizon, inputs, count = guesses.shape
        effort, sizes = self.effort, self._sizes
        plans, costs = _in_blocks(guesses.reshape(-1, count)), aligned(-(-count // LANES))
        arrays = [
            _in_blocks(starts),
            _in_blocks(parameters),
            plans,
            costs,
            _plan_table(horizon, inputs, effort),
        ]
        arrays += [aligned(horizon + 1, size) for size in (inputs, sizes.states, sizes.law_size, 1)]
        self._run(
            len(costs),
            horizon,
            effort.families,
            effort.plans_in_family,
            effort.first_iterations,
            effort.last_iterations,
            *(array.ctypes.data for array in arrays),
        )
        return plans.swapaxes(0, 1).reshape(horizon, inputs, -1)[..., :count], costs.ravel()[:count]


def _in_blocks(rows: Array) -> Array:
    """From [rows, B] to [blocks, rows, LANES]."""
    whole, rest = divmod(rows.shape[1], LANES)
    blocks = aligned(whole + (rest > 0), len(rows))
    blocks[:whole] = rows[:, : whole * LANES].reshape(len(rows), whole, LANES).swapaxes(0, 1)
    if rest:
        blocks[whole, :, :rest] = rows[:, whole * LANES :]
    return blocks
