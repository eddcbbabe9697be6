"""A study's objective and constraints as a gray-box MPC can plan for them: without results or context."""

import numpy as np

from labtuner.controllers.equations import Equations
from labtuner.controllers.mpc.goal import PLANNED
from labtuner.errors import InputError, StudyError
from labtuner.study import Study
from labtuner.study.expression import TIME, parse


def check_results(study: Study, equations: Equations) -> None:
    """Raises StudyError if a result `equals` a formula of something that nobody knows."""
    known = [*equations.readable, *equations.constants, *study.signals, *study.context]
    for name, result in study.results.items():
        try:
            parse(result.equals or "0").require_names(list(dict.fromkeys(known)))
        except InputError as error:
            raise StudyError(f"results.{name}.equals", str(error)) from None


def in_terms_of(study: Study, equations: Equations) -> Study:
    """The study with each result replaced by what it equals.

    A controller is not told the context, which is therefore at mid-range, or else the constant of its name.
    So is a result in the objective that no plan foresees, and the search sees to what that leaves out.
    """
    middles = {name: parse(f"({np.mean(each.range)})") for name, each in study.quantities.items()}
    context = {n: middles[n] for n in study.context if n not in [*equations.constants, *equations.readable]}
    known = {TIME, *equations.readable, *equations.inputs, *equations.constants, *study.context}
    known |= {*study.setpoints, *(n for n, each in study.signals.items() if each.reference_for in known)}
    tied = {name: parse(each.equals) for name, each in study.results.items() if each.equals}
    foreseen = [name for name, each in tied.items() if each.names <= known and each.measures <= PLANNED]
    aim = study.objective.formula.substituted({n: middles[n] for n in study.results if n not in foreseen})
    objective = {study.objective.key: study.in_model_terms(aim).substituted(context).text}
    constraints = {
        name: each.model_copy(
            update={
                "signal": study.in_model_terms(each.formula).substituted(context).text,
                "expression": None,
            }
        )
        for name, each in study.constraints.items()
    }
    return study.model_copy(
        update={"objective": study.objective.model_copy(update=objective), "constraints": constraints}
    )
