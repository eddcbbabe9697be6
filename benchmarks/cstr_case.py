"""Judges searches on the CSTR by the most that the reactor can produce, and by what a tuning truly does.

This looks inside the simulator, which no strategy may. It takes the `cstr` example with any overrides.
"""

from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import casadi
import numpy as np
from batch_plants import batch_plant
from labtuner.sim.cstr import Cstr

from labtuner.campaign.repeat.simulation import Simulation, Simulator
from labtuner.controller import make_controller
from labtuner.controllers.closed_loop import simulate
from labtuner.scoring.scores import objective_values

# Integration steps in each sample time. A judgement, on the fine side because the ceiling rests on it.
_RUNGE_KUTTA_STEPS = 16


@dataclass(frozen=True)
class Truth:
    production: float
    """The mean over runs, from the true concentration."""
    risk: float
    """The share of runs in which the true temperature is beyond a limit, at the worst step."""
    share: float
    """Production over the ceiling; 0 if the risk is more than the study allows."""


def ceiling(study) -> float:
    """Returns the production in mol of the best feed profile that keeps the limits, from the true model."""
    limits = study.constraints["temperature"]
    volume_l = float(objective_values(study, np.array([0.0, 3600.0]), {"c_B": np.ones(2), "F": np.ones(2)}))
    bounds = (study.signals["F"].range, (limits.low or -np.inf, limits.high or np.inf))
    return volume_l * _most_per_litre(_reactor(study), study.experiment.steps, *bounds)


def true_runs(study, tuning, runs: int):
    """Columns [runs, samples] without the sensors' noise, of a loop that was run with it."""
    plant = batch_plant(study, runs)
    return simulate(study, make_controller(study), [tuning] * runs, plant) | plant.true_columns()


def truth(study, tuning, runs: int = 1000) -> Truth:
    """Judges a tuning over `runs` runs on noise that no campaign has seen, or by one run if there is none."""
    if any(study.rig.noise.values()):
        columns = true_runs(study, tuning, runs)
    else:
        with Simulator(study).opened() as simulator:
            trial = simulator.run(1, tuning, replicates=1)
        if trial.status == "tripped":
            return Truth(0.0, 1.0, 0.0)
        columns = {name: values[None] for name, values in trial.traces[0].columns.items()}
    return judged(study, columns)


def judged(study, columns) -> Truth:
    """Judges runs by their true signals, each [runs, samples]."""
    time_s = study.experiment.sample_time_s * np.arange(study.experiment.steps + 1)
    production = float(objective_values(study, time_s, columns).mean())
    limits, temperature = study.constraints["temperature"], columns["T_R"][:, 1:]
    within = (temperature >= (limits.low or -np.inf)) & (temperature <= (limits.high or np.inf))
    risk = float(np.mean(~within, axis=0).max())
    return Truth(production, risk, production / ceiling(study) if risk <= limits.risk else 0.0)


def share(study, simulation: Simulation, after: int | None = None) -> float:
    """The true share of what a campaign recommends after so many trials; 0 if it recommends nothing."""
    trial = simulation.recommended(after)
    return 0.0 if trial is None else truth(study, trial.tuning).share


def _reactor(study):
    cstr = Cstr()
    constants, initial = cstr.constants | study.rig.constants, cstr.states | study.rig.initial
    return tuple(constants.items()), tuple(initial.items()), study.experiment.sample_time_s


@cache
def _step(reactor):
    """Returns a function from the state and the feed to the state one sample later."""
    constants, initial, sample_time_s = reactor
    names = [name for name, _ in initial]
    x, feed = casadi.SX.sym("x", len(names)), casadi.SX.sym("F")
    state = SimpleNamespace(**dict(zip(names, casadi.vertsplit(x), strict=True)))
    rates = Cstr().derivatives(state, SimpleNamespace(F=feed), SimpleNamespace(**dict(constants)))
    ode = {"x": x, "p": feed, "ode": casadi.vertcat(*(rates[name] for name in names))}
    options = {"number_of_finite_elements": _RUNGE_KUTTA_STEPS, "simplify": True}
    integrator = casadi.integrator("cstr", "rk", ode, 0, sample_time_s, options)
    x, feed = casadi.MX.sym("x", len(names)), casadi.MX.sym("F")
    return casadi.Function("step", [x, feed], [integrator(x0=x, p=feed)["xf"]]).expand()


@cache
def _most_per_litre(reactor, steps, feed_range, temperature_range) -> float:
    _, initial, sample_time_s = reactor
    names, start = zip(*initial, strict=True)
    problem = casadi.Opti()
    x, feed = problem.variable(len(names), steps + 1), problem.variable(1, steps)
    problem.subject_to(x[:, 0] == casadi.DM(start))
    problem.subject_to(x[:, 1:] == _step(reactor).map(steps)(x[:, :-1], feed))
    problem.subject_to(problem.bounded(feed_range[0], feed, feed_range[1]))
    problem.subject_to(problem.bounded(temperature_range[0], x[names.index("T_R"), 1:], temperature_range[1]))
    produced = casadi.dot(x[names.index("c_B"), :-1], feed) * sample_time_s / 3600
    problem.minimize(-produced)
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    found = []
    for constant_feed in np.linspace(*feed_range, 3):
        problem.set_initial(feed, constant_feed)
        problem.set_initial(x[:, 1:], _step(reactor).mapaccum(steps)(start, constant_feed))
        problem.set_initial(x[:, 0], start)
        try:
            found.append(float(problem.solve().value(produced)))
        except RuntimeError:
            continue
    if not found:
        raise ValueError("no feed profile keeps this reactor within its limits")
    return max(found)
