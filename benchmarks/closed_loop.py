"""The MPCs' iterative LQR beside IPOPT, on the same CasADi formulation: speed and quality.

python benchmarks/closed_loop.py
"""

import argparse
import time

import casadi
import numpy as np
from batch_plants import batch_plant

from labtuner.controller import make_controller
from labtuner.controllers.closed_loop import simulate
from labtuner.controllers.mpc.iterative_lqr import IterativeLqr
from labtuner.controllers.options import table
from labtuner.study import load_study

# The horizon of the cstr example's MPC, in samples.
HORIZON = 10
# The best plan from this many random starts of IPOPT stands for the optimum. A judgement.
IPOPT_STARTS = 8
# Each time is the mean of this many measurements.
TURNS = 32
# The problem has kinks, at which IPOPT would often use all of its default 3,000 iterations.
IPOPT = {"print_level": 0, "sb": "yes", "max_iter": 100}


class Ipopt:
    """Single shooting over the controller's own `problem`."""

    def __init__(self, problem):
        start, parameters = (casadi.SX.sym("s", problem.dynamics.nnz_in(index)) for index in (0, 2))
        plan, state, cost = casadi.SX.sym("plan", HORIZON), start, 0
        for inputs in casadi.vertsplit(plan):
            after = problem.dynamics(state, inputs, parameters)
            state, cost = after, cost + problem.cost(state, inputs, after, parameters)
        nlp = {"x": plan, "p": casadi.vertcat(start, parameters), "f": cost}
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "ipopt": IPOPT}
        self._solver = casadi.nlpsol("mpc", "ipopt", nlp, options)
        self.cost = casadi.Function("cost", [plan, nlp["p"]], [cost])

    def solve(self, given, guess):
        return np.clip(self._solver(x0=guess, p=given, lbx=0, ubx=1)["x"].full().ravel(), 0, 1)


def random_tunings(study, random, count):
    return [study.space.from_unit(random.random(len(study.space.free))) for _ in range(count)]


def narx_problems(controller, tunings, random):
    """Returns random starting states [states, tunings] and the MPC's parameters [parameters, tunings]."""
    model = controller.coefficients(tunings).reshape(-1, len(tunings))
    return random.random((2, len(tunings))), np.vstack([model, table(controller.goal.settings, tunings)])


def graybox_problems(controller, tunings, random):
    """As `narx_problems`, with concentrations in mol/L and temperatures in °C."""
    concentrations = random.uniform(0.3, 1.5, (2, len(tunings)))
    reactor = random.uniform(100, 150, len(tunings))
    starts = np.vstack([concentrations, reactor, reactor - random.uniform(0, 10, len(tunings))])
    return starts, table([*controller.tuned, *controller.goal.settings], tunings)


def quality(study, problems, random, count):
    """Prints how often each solver finds the best plan from a cold start. CasADi costs the plans of both."""
    controller = make_controller(study)
    ipopt = Ipopt(controller.problem)
    starts, parameters = problems(controller, random_tunings(study, random, count), random)
    plans, *_ = IterativeLqr(controller.problem, HORIZON, count).solve(
        starts, parameters, np.full((HORIZON, 1, count), 0.5), np.zeros((HORIZON, 0))
    )
    ours, theirs = [], []
    for given, plan in zip(np.vstack([starts, parameters]).T, plans[:, 0].T, strict=True):
        ours.append(float(ipopt.cost(plan, given)))
        theirs.append(
            [float(ipopt.cost(ipopt.solve(given, g), given)) for g in random.random((IPOPT_STARTS, HORIZON))]
        )
    ours, best, single = np.array(ours), np.nanmin(theirs, axis=1), np.array(theirs)[:, 0]
    near = 0.01 * np.abs(best)
    print(f"  of {count} random problems, within 1% of the best of {IPOPT_STARTS} IPOPT starts:")
    print(
        f"    ours {np.mean(ours <= best + near):.1%}, one IPOPT start {np.mean(single <= best + near):.1%}"
    )
    print(f"    ours is better by over 1% in {np.mean(ours < best - near):.1%}")


def cpu_ms_each(study, controller, tunings, size):
    """Returns the CPU time in ms for each tuning's experiment, when `size` of them are run at once."""
    plants = {first: batch_plant(study, size) for first in range(0, len(tunings), size)}
    began_s = time.process_time()
    for first, plant in plants.items():
        simulate(study, controller, tunings[first : first + size], plant)
    return 1e3 * (time.process_time() - began_s) / len(tunings)


def ipopt_ms(study, controller, ipopt, tuning, random):
    """Returns the CPU time in ms of one experiment with IPOPT, each solve started from the last plan."""
    parameters = narx_problems(controller, [tuning], random)[1][:, 0]
    plant, plan = batch_plant(study, 1), np.full(HORIZON, 0.5)
    began_s = time.process_time()
    for _ in range(study.experiment.steps):
        measured = plant.measure()
        state = controller.outputs.to_unit(np.array([measured[name] for name in controller.outputs.names]))
        plan = ipopt.solve(np.r_[state.ravel(), parameters], np.r_[plan[1:], plan[-1]])
        plant.advance({"F": controller.goal.inputs.to_plant(plan[0])[0]})
    return 1e3 * (time.process_time() - began_s)


def speed(study, random, beside_ipopt):
    """Prints the CPU time of an experiment. The solvers take turns, so that all meet the same load."""
    controller, tunings = make_controller(study), random_tunings(study, random, 1024)
    print(f"  the first, with compiling: {cpu_ms_each(study, controller, tunings[:1], 1):.0f} ms")
    cpu_ms_each(study, controller, tunings[:64], 64)  # Batches have their own code to compile.
    ipopt, ours, theirs = Ipopt(controller.problem), {1: [], 64: [], 1024: []}, []
    for turn in range(TURNS):
        turned = tunings[turn:] + tunings[:turn]
        for size, times in ours.items():
            times.append(cpu_ms_each(study, controller, turned[: 4 * size], size))
        if beside_ipopt:
            theirs.append(ipopt_ms(study, controller, ipopt, turned[0], random))
    for size, times in ours.items():
        ratio = f", {np.mean(theirs) / np.mean(times):.0f} times as fast" if theirs else ""
        print(f"  {size} at once: {np.mean(times):.2f} ms{ratio}")
    if theirs:
        print(f"  with IPOPT: {np.mean(theirs):.0f} ms")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=1000, help="the gray-box MPC gets a tenth as many")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name, problems, count in (
        ("cstr", narx_problems, arguments.problems),
        ("cstr_graybox", graybox_problems, arguments.problems // 10),
    ):
        study, random = load_study(name), np.random.default_rng(arguments.seed)
        print(f"{name}: CPU time for a closed-loop experiment, the plant included")
        speed(study, random, beside_ipopt=name == "cstr")
        quality(study, problems, random, count)


if __name__ == "__main__":
    main()
