"""The gray-box MPC with the true constants and every option at its default: what the search has to reach.

cd benchmarks && python -m reactors.true_model seborg park_ramirez polymer
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from labtuner.campaign.repeat.simulation import Simulator
from labtuner.controller import make_controller
from labtuner.controllers.equations import load_equations

from .cases import CASES
from .ceiling import ceiling
from .judge import true_results
from .studies import equations_file, write_study


def row(name, runs, seed, folder):
    study = write_study(name, "graybox_mpc", seed, folder, {"parameters.backoff": None})
    true = load_equations(equations_file(name), name).constants
    tuning = {each: true[each] for each in CASES[name].wrong}
    began_s = time.process_time()
    controller = make_controller(study)
    controller.begin(tuning)
    with Simulator(study).opened() as simulator:
        simulator.run(1, tuning, 1)
        first_s = time.process_time()
        trial = simulator.run(2, tuning, runs)
    each_s = (time.process_time() - first_s) / runs
    objectives, excess = np.array(true_results(study, trial)).T
    return (
        f"| {name} | {'collocation' if controller.slow else 'LQR'} | {objectives.mean() / ceiling(name):.1%} "
        f"| {np.sum(excess > 0)} of {runs} | {excess.max():.2%} | {trial.failed_solves} "
        f"| {first_s - began_s:.1f} | {each_s:.2f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("reactors", nargs="*", default=list(CASES))
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    columns = (
        "reactor, solver, share, runs over a limit, worst excess, failed solves, first run s, later runs s"
    )
    print(f"| {columns.replace(',', ' |')} |\n" + "| --- " * 8 + "|")
    for name in arguments.reactors:
        with tempfile.TemporaryDirectory() as folder:
            print(row(name, arguments.runs, arguments.seed, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
