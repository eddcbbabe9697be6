"""Differential equations as a user writes them, for a simulated plant or for a gray-box MPC's model.

A Python file and a plug-in class have the same members: `states`, `inputs`, `derivatives(x, u, p)`, and
optionally `constants`, `outputs(x, p)`, `results(x, p)` and `dead_times_s(p)`. docs/plants.md describes them.
"""

import math
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import casadi

from labtuner.errors import InputError, StudyError, suggestion
from labtuner.study import limits
from labtuner.system.text_files import read_text


@dataclass(frozen=True)
class Equations:
    """A user's model, compiled to CasADi functions of vectors in the order of these names."""

    states: dict[str, float]
    """The initial value of each state."""
    inputs: list[str]
    constants: dict[str, float]
    readable: list[str]
    """The states, then the outputs."""
    derivatives: casadi.Function
    """(states, inputs, constants) -> each state's change in a second"""
    readings: casadi.Function
    """(states, constants) -> the values of `readable`"""
    dead_times_s: casadi.Function
    """(constants) -> the delay of each input"""
    result_names: list[str]
    results: casadi.Function
    """(last states, constants) -> the values of `result_names`, which a simulated plant reports"""

    def moved(self, state: Any, inputs: Any, constants: Any, seconds: Any, substeps: int) -> Any:
        """The state after so many seconds, as an SX expression, by the classical Runge-Kutta method."""
        step_s = seconds / substeps
        for _ in range(substeps):
            rates = [self.derivatives(state, inputs, constants)]
            for share in (0.5, 0.5, 1.0):
                rates.append(self.derivatives(state + share * step_s * rates[-1], inputs, constants))
            state = state + step_s / 6 * (rates[0] + 2 * (rates[1] + rates[2]) + rates[3])
        return state

    def integrator(self, tolerance: float, sizes: Any = 1.0) -> casadi.Function:
        """CVODES, which copes with stiffness: x0 = the state and p = [seconds, inputs, constants] -> xf.

        Both are in units of `sizes`, to which the absolute tolerance then applies. It raises RuntimeError
        where it fails.
        """
        x, u, p = self._symbols()
        seconds = casadi.SX.sym("seconds")
        # Time is scaled to [0, 1], so that one integrator serves every interval.
        change = seconds * self.derivatives(x * sizes, u, p) / sizes
        ode = {"x": x, "p": casadi.vertcat(seconds, u, p), "ode": change}
        options = {"abstol": tolerance, "reltol": tolerance, "linear_solver": "qr"}
        quiet = {"disable_internal_warnings": True, "show_eval_warnings": False}
        return casadi.integrator("equations", "cvodes", ode, 0, 1, options | quiet)

    def slopes(self) -> casadi.Function:
        """(states, inputs, constants) -> the Jacobian of `derivatives` by the states, in 1/s."""
        x, u, p = self._symbols()
        return casadi.Function("slopes", [x, u, p], [casadi.jacobian(self.derivatives(x, u, p), x)])

    def _symbols(self) -> list[Any]:
        return [casadi.SX.sym("s", self.derivatives.nnz_in(index)) for index in range(3)]


class _Symbols:
    """Symbols by name, as `x.T_R` or as `x["T_R"]`."""

    def __init__(self, kind: str, names: list[str]) -> None:
        self._kind = kind
        self._vector = casadi.SX.sym(kind, len(names))
        self._by_name = {name: self._vector[index] for index, name in enumerate(names)}

    def __getitem__(self, name: str) -> Any:
        if name not in self._by_name:
            raise InputError(f"'{name}' is not among the {self._kind}; {suggestion(name, self._by_name)}")
        return self._by_name[name]

    __getattr__ = __getitem__


def load_equations(path: Path, key: str) -> Equations:
    """Run a user's file and return its equations. `key` is where the study names the file."""
    try:
        text = read_text(path, limits.STUDY_BYTES)
    except InputError as error:
        raise StudyError(key, f"{error}; the name is relative to the study's folder") from None
    module = ModuleType(path.stem)
    module.__file__ = str(path)
    with _errors_located(str(path), key):
        exec(compile(text, str(path), "exec"), module.__dict__)
    return equations_of(module, str(path), key)


def equations_of(source: Any, origin: str, key: str) -> Equations:
    """The equations of a module or a plug-in's object. `origin` and `key` say where an error lies."""
    with _errors_located(origin, key):
        states = _numbers(getattr(source, "states", None), 'states = {"T": 20.0}')
        constants = _numbers(getattr(source, "constants", {}), 'constants = {"gain": 2.0}')
        inputs = getattr(source, "inputs", None)
        if not isinstance(inputs, list | tuple) or not inputs or not all(isinstance(n, str) for n in inputs):
            raise InputError('list the names of the inputs, as in inputs = ["Q"]')
        if not states:
            raise InputError('there are no states; write them as in states = {"T": 20.0}')
        if not callable(getattr(source, "derivatives", None)):
            raise InputError("define derivatives(x, u, p), which returns each state's change in a second")
        x, u = _Symbols("states", list(states)), _Symbols("inputs", list(inputs))
        p = _Symbols("constants", list(constants))

        rates = _expressions(source.derivatives(x, u, p), "derivatives", list(states))
        for name in states.keys() - rates.keys():
            raise InputError(f"derivatives gives nothing for the state '{name}'; add it")
        outputs = _expressions(source.outputs(x, p), "outputs") if hasattr(source, "outputs") else {}
        results = _expressions(source.results(x, p), "results") if hasattr(source, "results") else {}
        delays = source.dead_times_s(p) if hasattr(source, "dead_times_s") else {}
        delays = _expressions(delays, "dead_times_s", list(inputs))
        names = [*states, *outputs, *inputs]
        for name in (name for name in names if names.count(name) > 1):
            raise InputError(f"'{name}' names two of the states, outputs and inputs; rename one")
        return Equations(
            states,
            list(inputs),
            constants,
            [*states, *outputs],
            _function([x, u, p], [rates[name] for name in states]),
            _function([x, p], [x._vector, *outputs.values()]),
            _function([p], [delays.get(name, casadi.SX(0)) for name in inputs]),
            list(results),
            _function([x, p], [casadi.SX(0, 1), *results.values()]),
        )


def _function(arguments: list[_Symbols], results: list[Any]) -> casadi.Function:
    function = casadi.Function(
        "equations",
        [each._vector for each in arguments],
        [casadi.densify(casadi.vertcat(*results))],
        {"cse": True, "allow_free": True},
    )
    if function.has_free():
        raise InputError(f"'{function.get_free()[0]}' is a symbol of its own; build on x, u and p only")
    # Python's math functions turn a symbol into NaN without complaint.
    for index in range(function.n_instructions()):
        constant = function.instruction_id(index) == casadi.OP_CONST
        if constant and math.isnan(function.instruction_constant(index)):
            raise InputError("an equation is not a number; use casadi.exp and the like, not the math module")
    return function


def _numbers(table: Any, example: str) -> dict[str, float]:
    if not isinstance(table, Mapping) or not all(
        isinstance(name, str) and isinstance(value, int | float) and math.isfinite(value)
        for name, value in table.items()
    ):
        raise InputError(f"give names with finite numbers, as in {example}")
    return {name: float(value) for name, value in table.items()}


def _expressions(table: Any, function: str, known: list[str] | None = None) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{function} must return a dict of expressions by name")
    for name, value in table.items():
        if known is not None and name not in known:
            raise InputError(f"{function} returns '{name}', which is not known; {suggestion(name, known)}")
        if not isinstance(value, int | float | casadi.SX | casadi.DM) or casadi.SX(value).numel() != 1:
            raise InputError(f"{function} must return one number or CasADi expression for '{name}'")
    return {name: casadi.SX(value) for name, value in table.items()}


@contextmanager
def _errors_located(origin: str, key: str) -> Iterator[None]:
    """Turn whatever the user's code raises into one message with its file and line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        lines = [each.lineno for each in traceback.extract_tb(error.__traceback__) if each.filename == origin]
        problem = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        if isinstance(error, SyntaxError):
            lines, problem = [error.lineno], error.msg
        elif "truth value" in problem:
            problem = "a symbol has no truth value; use casadi.if_else, fmin and fmax for if, min and max"
        place = Path(origin).name + (f", line {lines[-1]}" if lines else "")
        raise StudyError(key, f"{place}: {problem}") from None
