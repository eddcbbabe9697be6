"""The gray-box MPC on the CSTR, started with wrong kinetics: the share of the ceiling that a search reaches.

python benchmarks/graybox.py --results results
"""

import argparse
from pathlib import Path

import cstr_case
import numpy as np
from saved_campaigns import saved_campaign

from labtuner.study import load_study


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("strategies", nargs="*", default=["guided", "bo"])
    parser.add_argument("--results", type=Path, required=True, help="campaigns are kept here")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    study = load_study("cstr_graybox")

    def share(trial):
        return cstr_case.truth(study, trial["recommended"]).share if trial["recommended"] else 0.0

    print(f"The present tuning gives {cstr_case.truth(study, study.space.present).share:.1%}.\n")
    print("| strategy | seeds | median at 10 | median at 20 | worst at 20 | trials over the limit |")
    print("| --- " * 6 + "|")
    for strategy in arguments.strategies:
        runs = [
            saved_campaign(
                arguments.results,
                f"cstr_graybox-{strategy}",
                load_study("cstr_graybox", {"search.strategy": strategy, "search.seed": seed}),
            )
            for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds)
        ]
        early, late = ([share(trials[after - 1]) for trials in runs] for after in (10, 20))
        over = np.median([sum(not trial["feasible"] for trial in trials) for trials in runs])
        print(
            f"| {strategy} | {len(runs)} | {np.median(early):.1%} | {np.median(late):.1%} | {min(late):.1%} "
            f"| {over:g} of 20 |",
            flush=True,
        )


if __name__ == "__main__":
    main()
