"""The lab's results in terms of the user's equations: as measurements for the fit, wherever they can be."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi
from casadi import SX

from labtuner.controllers.equations import Equations
from labtuner.controllers.mpc.formulae import split
from labtuner.errors import InputError
from labtuner.study import Study
from labtuner.study.expression import TIME, Expression, parse
from labtuner.twin.equations.integration import finite_or_zero


@dataclass(frozen=True)
class TiedResults:
    equations: Equations
    """Their `results` are those that the last state gives. Any context that they read is a constant."""
    totals: int
    """So many states, the last ones, only add up an integral for a result."""
    worked_out: dict[str, Expression]
    """The results that need a whole run, such as a peak."""


def tie_results(study: Study, equations: Equations) -> TiedResults:
    """A result that reads a signal which the equations lack is in neither group."""
    given = {TIME, *equations.readable, *equations.constants, *study.context}
    given |= {name for name, each in study.signals.items() if each.reference_for in equations.readable}
    stated = {name: parse(each.equals) for name, each in sorted(study.results.items()) if each.equals}
    tied = {
        n: each for n, each in stated.items() if each.names <= {*given, *equations.inputs, *study.setpoints}
    }
    measured = {name: each for name, each in tied.items() if _is_in_last_state(each, given, equations.inputs)}

    read = {name for each in tied.values() for name in each.names} - {
        *equations.readable,
        *equations.constants,
    }
    constants = equations.constants | {name: 0.0 for name in study.context if name in read}
    x, u = SX.sym("x", len(equations.states)), SX.sym("u", len(equations.inputs))
    p, clock = SX.sym("p", len(constants)), SX.sym(TIME)
    own = p[: len(equations.constants), 0]
    readings = equations.readings(x, own)
    values = {TIME: clock}
    for names, vector in ((constants, p), (equations.inputs, u), (equations.readable, readings)):
        values |= {name: vector[at] for at, name in enumerate(names)}
    values |= {
        n: values[each.reference_for] for n, each in study.signals.items() if each.reference_for in values
    }

    totals = [(clock, SX(1))] * any(TIME in each.names for each in measured.values())
    results = [_symbolic(each, values, totals, study.experiment.duration_s) for each in measured.values()]
    states, added = casadi.vertcat(x, *(total for total, _ in totals)), range(len(totals))
    rates = casadi.vertcat(equations.derivatives(x, u, own), *(rate for _, rate in totals))
    names = equations.states | {f"total {at}": 0.0 for at in added}
    extended = replace(
        equations,
        states=names,
        constants=constants,
        readable=[*names, *equations.readable[x.numel() :]],
        derivatives=_function([states, u, p], rates),
        readings=_function([states, p], casadi.vertcat(states, readings[x.numel() :, 0])),
        dead_times_s=_function([p], equations.dead_times_s(own)),
        result_names=list(measured),
        results=_function([states, p], casadi.vertcat(SX(0, 1), *results)),
    )
    return TiedResults(extended, len(totals), {n: each for n, each in tied.items() if n not in measured})


def _is_in_last_state(formula: Expression, given: set[str], inputs: list[str]) -> bool:
    try:
        measures = split(formula)[1].values()
    except InputError:
        return False
    allowed = {"final": given, "integral": {*given, *inputs}, "mean": {*given, *inputs}}
    return all(each.kind in allowed and each.term.names <= allowed[each.kind] for each in measures)


def _symbolic(
    formula: Expression, values: Mapping[str, Any], totals: list[tuple[Any, Any]], duration_s: float
) -> Any:
    """Each integral joins `totals`, as a state and its rate. A ratio may be 0 / 0 as a run begins."""
    (outer, measures), parts = split(formula), {}
    for name, (kind, term, _) in measures.items():
        parts[name] = term.symbolic(values)
        if kind != "final":
            totals.append((total := SX.sym("total"), finite_or_zero(parts[name])))
            parts[name] = total / duration_s if kind == "mean" else total
    return finite_or_zero(outer.symbolic(parts))


def _function(arguments: list[Any], result: Any) -> casadi.Function:
    return casadi.Function("equations", arguments, [casadi.densify(result)])
