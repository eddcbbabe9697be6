"""The twin on measured runs of a real Temperature Control Lab board: fitted on two, tried on two others.

    python benchmarks/twin_tclab.py FOLDER

FOLDER holds the four CSV files named below, from github.com/dowlinglab/pyomo-doe (Alexander Dowling).
"""

import argparse
from pathlib import Path

import numpy as np

from labtuner.records import Trace
from labtuner.study import load_study
from labtuner.twin.black_box.learning import BlackBoxLearner
from labtuner.twin.estimation.learning import learn
from labtuner.twin.runs import SignalLayout

FITTED = ("step_50_run_1", "sin_2_50_run_1")
UNSEEN = ("sin_50_50_run_1", "sin_5_50_run_2")


def unseen_errors(folder, seed):
    """The root mean square error of T1 in each unseen run, predicted from Q1 and the first sample."""
    study = load_study("tclab", {"experiment.sample_time_s": 1, "experiment.steps": 900})
    layout, runs = SignalLayout(study, {"Q1": (0.0, 100.0)}), {}
    for name in FITTED + UNSEEN:
        table = np.genfromtxt(folder / f"{name}.csv", delimiter=",", names=True)
        runs[name] = layout.experiment(Trace(table["Time"], {"T1": table["T1"], "Q1": table["Q1"]}))
    twin = learn(
        BlackBoxLearner(layout.known({}), np.random.default_rng(seed)), [runs[name] for name in FITTED]
    )
    errors = (twin.ensemble.replay(runs[name])[0] - runs[name].outputs for name in UNSEEN)
    return [float(np.sqrt(np.nanmean(each**2))) for each in errors]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    print(f"| seed | {' | '.join(UNSEEN)} | mean |\n" + "| --- " * 4 + "|")
    for seed in range(arguments.seeds):
        errors = unseen_errors(arguments.folder, seed)
        print(f"| {seed} | {errors[0]:.2f} K | {errors[1]:.2f} K | {np.mean(errors):.2f} K |")


if __name__ == "__main__":
    main()
