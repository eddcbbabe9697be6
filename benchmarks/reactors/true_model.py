"""The gray-box MPC with the true constants and every option at its default: what the search has to reach.

cd benchmarks && python -m reactors.true_model seborg park_ramirez polymer --seed 1000
"""

import argparse
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np

from labtuner.campaign.repeat.simulation import Simulator
from labtuner.controller import make_controller
from labtuner.controllers.equations import load_equations
from labtuner.controllers.mpc import multiple_shooting

from .cases import CASES
from .ceiling import ceiling
from .judge import true_results
from .studies import equations_file, write_study

BATCH = 12


def batch_ms(controller, tuning, traces):
    """The controller's own CPU time for one run of a batch, as on the twin. It is given the runs' samples."""
    columns = {name: np.array([each.columns[name] for each in traces]) for name in traces[0].columns}
    batch, began_s = controller.batch([tuning] * len(traces)), time.process_time()
    for step in range(len(traces[0]) - 1):
        # A row holds the inputs that follow it, so those that have acted are in the row before.
        acted = {name: columns[name][:, step - 1] for name in controller.input_ranges if step}
        batch.step({n: v[:, step] for n, v in columns.items() if n not in controller.input_ranges} | acted)
    return 1e3 * (time.process_time() - began_s) / len(traces)


def row(name, runs, seed, folder):
    study = write_study(name, "graybox_mpc", seed, folder, {"parameters.backoff": None})
    true = load_equations(equations_file(name), name).constants
    tuning = {each: true[each] for each in CASES[name].wrong}
    began_s = time.process_time()
    controller = make_controller(study)
    controller.begin(tuning)
    ready_s = time.process_time() - began_s
    with Simulator(study).opened() as simulator:
        trial = simulator.run(2, tuning, runs)
    objectives, excess = np.array(true_results(study, trial)).T
    compiled_ms = batch_ms(controller, tuning, trial.traces[:BATCH])
    with patch.object(multiple_shooting._methods(controller.problem), "compiled", None):
        ipopt_ms = batch_ms(controller, tuning, trial.traces[:BATCH])
    return (
        f"| {name} | {objectives.mean() / ceiling(name):.1%} | {np.sum(excess > 0)} of {runs} "
        f"| {excess.max():.2%} | {trial.failed_solves} | {ready_s:.1f} | {compiled_ms:.0f} | {ipopt_ms:.0f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("reactors", nargs="*", default=list(CASES))
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    columns = "reactor, share, runs over a limit, worst excess, failed solves, compiling s, ms, ms by IPOPT"
    print(f"| {columns.replace(',', ' |')} |\n" + "| --- " * 8 + "|")
    for name in arguments.reactors:
        with tempfile.TemporaryDirectory() as folder:
            print(row(name, arguments.runs, arguments.seed, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
