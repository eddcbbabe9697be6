"""What passes from an MPC to its solver: a model that predicts, and the problem that is built on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import casadi

from labtuner.controllers.mpc.rounds import Round
from labtuner.records import Array


@dataclass(frozen=True)
class Prediction:
    """A model of the plant. Its inputs are scaled to [0, 1], and its time is counted in samples."""

    move: casadi.Function | None
    """(state, inputs, parameters) -> the state one sample later. None if `rates` is given."""
    readings: casadi.Function
    """(state, parameters) -> the predicted signals, in plant units"""
    rounds: tuple[Round, ...] = ()
    widening: casadi.Function | None = None
    """(state, parameters, samples ahead) -> each signal's standard deviation, by which limits back off"""
    rates: casadi.Function | None = None
    """(state, inputs, parameters) -> the state's change in a sample. With it, a move may last longer."""
    sizes: Array | None = None
    """[states]: a typical change of each. 1 by default."""
    last_inputs_at: int | None = None
    """Where the state holds the inputs of the sample before, if it does."""
    overdrawn: casadi.Function | None = None
    """With `rates`: state -> how fast it would run backwards the reactions that have used up an amount."""


@dataclass(frozen=True)
class Problem:
    """Minimise the sum of `cost` over the plan's steps, with each input in [0, 1].

    The last `stage_size` parameters differ from step to step.
    """

    dynamics: casadi.Function | None
    """(state, inputs, parameters) -> next state. None if the model is given by `residual` alone."""
    cost: casadi.Function
    """(state, inputs, next state, parameters) -> cost of one step"""
    rounds: tuple[Round, ...]
    stage_size: int = 0
    residual: casadi.Function | None = None
    """(state, inputs, collocation points, next state, parameters) -> 0 where these obey the model"""
    smooth_cost: casadi.Function | None = None
    """From `residual`'s arguments: the cost's smooth part, and excesses whose positive squares are added."""
    sizes: Array | None = None
    """[states]: a typical change of each."""
    totals: casadi.Function | None = None
    """(state, inputs, parameters) -> the running totals at the state's end, one sample later"""
    rates: casadi.Function | None = None
    """As in `Prediction`. Its states and its parameters are the first of the problem's."""
    safe: tuple[float, ...] = ()
    """The safe inputs, scaled."""

    @cached_property
    def text(self) -> tuple[str, ...]:
        """The serialised functions, by which equal problems share their solver."""
        functions = (self.dynamics, self.cost, self.residual, self.smooth_cost)
        return (*(each.serialize() if each else "" for each in functions), str(self.sizes), str(self.safe))

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self.text == other.text


class PlanSolver(Protocol):
    """For B problems of one horizon."""

    def solve(
        self,
        starts: Array,
        parameters: Array,
        guesses: Array,
        stages: Array | None = None,
        quick: bool = False,
    ) -> tuple[Array, Array]:
        """From [states, B], [parameters, B] and plans [horizon, inputs, B] to better plans, and costs [B].

        `stages` [horizon, stage_size] completes the parameters. With `quick`, the guess is only refined.
        A cost that is not finite means that the solve failed.
        """
