"""Tuning a sluggish PID on the heater and the TCLab emulator: searches against the best tuning and rules.

    python benchmarks/pid_tuning.py --results results --python peers/bin/python

Optuna runs in the peers' environment (see peers.py). Every tuning is judged on the same unseen noise.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from batch_plants import batch_plant
from peers import Peer
from saved_campaigns import saved_campaign
from scipy.optimize import curve_fit
from scipy.stats import qmc

from labtuner.campaign.repeat.simulation import simulate_campaign
from labtuner.controller import make_controller
from labtuner.controllers.closed_loop import simulate
from labtuner.scoring.scores import objective_values, step_margins
from labtuner.study import load_study

# Each tuning is judged over this many runs: the fewest in which a risk of 5% is one run.
RUNS = 20
# After how many experiments each search is judged.
BUDGETS = {"guided": (8,), "bo": (8, 20), "optuna": (8, 20)}


def sample_times_s(study):
    return study.experiment.sample_time_s * np.arange(study.experiment.steps + 1)


def truth(study, tunings, controller=None):
    """Returns the mean objectives [tunings], and the margins that all but the allowed share of runs keep."""
    plant, time_s = batch_plant(study, len(tunings) * RUNS, RUNS), sample_times_s(study)
    controller = controller or make_controller(study)
    columns = simulate(study, controller, [each for each in tunings for _ in range(RUNS)], plant)
    margins = step_margins(study, time_s, columns | plant.true_columns())
    least = np.min([each.min(axis=-1) for each in margins.values()], axis=0).reshape(-1, RUNS)
    allowed = int(RUNS * min(each.risk for each in study.constraints.values()))
    return objective_values(study, time_s, columns).reshape(-1, RUNS).mean(axis=1), np.sort(least)[:, allowed]


def dense_search(study, controller=None):
    """Returns the best of 4,096 tunings within the bounds, refined by 512 at a time in shrinking boxes."""
    sobol, size = qmc.Sobol(len(study.space.free), seed=0), len(study.space.free)
    best, least = np.full(size, 0.5), np.inf
    for width in [None] * 8 + [0.3, 0.15, 0.08, 0.04, 0.02, 0.01]:
        points = (
            sobol.random(512) if width is None else np.clip(best + width * (sobol.random(512) - 0.5), 0, 1)
        )
        costs, margins = truth(study, [study.space.from_unit(point) for point in points], controller)
        costs[margins < 0] = np.inf
        if costs.min() < least:
            best, least = points[costs.argmin()], costs.min()
    return study.space.from_unit(best)


def rules(study):
    """Returns the SIMC and Ziegler-Nichols tunings, from a first-order fit with dead time to a step test."""
    controller, plant, step = make_controller(study), batch_plant(study, 1), 50.0
    time_s = study.experiment.sample_time_s * np.arange(2 * study.experiment.steps)
    for _ in time_s:
        plant.measure()
        plant.advance({controller.output: np.array([step])})
    response = plant.true_columns()[controller.measurement][0]

    def first_order(time_s, gain, lag_s, dead_s):
        return step * gain * (1 - np.exp(-np.maximum(time_s - dead_s, 0) / lag_s))

    (gain, lag_s, dead_s), _ = curve_fit(first_order, time_s, response - response[0], [1, 100, 10.5])
    dead_s += study.experiment.sample_time_s / 2
    simc = {"Kp": lag_s / (2 * gain * dead_s), "Ti": min(lag_s, 8 * dead_s), "Td": 0.0}
    if "Td" in study.parameters:
        ziegler_nichols = {"Kp": 1.2 * lag_s / (gain * dead_s), "Ti": 2 * dead_s, "Td": dead_s / 2}
    else:
        ziegler_nichols = {"Kp": 0.9 * lag_s / (gain * dead_s), "Ti": dead_s / 0.3}
    return {"SIMC (PI)": simc, "Ziegler-Nichols": ziegler_nichols}


def campaigns(name, search, arguments):
    def with_optuna(study):
        with Peer("optuna", arguments.python) as peer:
            return simulate_campaign(study, peer.advise)

    for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
        strategy, run = ("bo", with_optuna) if search == "optuna" else (search, simulate_campaign)
        overrides = {"search.strategy": strategy, "search.seed": seed, "search.budget": max(BUDGETS[search])}
        yield saved_campaign(arguments.results, f"{name}-{search}", load_study(name, overrides), run)


def report(name, arguments):
    study = load_study(name)
    fixed = {"dense search": dense_search(study), "present": study.space.present, **rules(study)}
    costs, margins = truth(study, list(fixed.values()))
    print(
        f"\n{name}\n\n| tuning | values | IAE | over the best | margin to the limit |\n" + "| --- " * 5 + "|"
    )
    for (label, tuning), cost, margin in zip(fixed.items(), costs, margins, strict=True):
        values = ", ".join(f"{key} {value:.3g}" for key, value in tuning.items())
        print(f"| {label} | {values} | {cost:.0f} | {cost / costs[0] - 1:+.1%} | {margin:.2f} |")

    print(
        "\n| search | experiments | median over the best | worst | not within the limit | trials beyond it |"
    )
    print("| --- " * 6 + "|")
    for search in arguments.searches:
        runs = list(campaigns(name, search, arguments))
        for after in BUDGETS[search]:
            # A campaign that recommends nothing, or a tuning that breaks the limit, counts as the worst.
            tunings = [trials[after - 1]["recommended"] for trials in runs]
            found, kept = truth(study, [tuning or study.space.present for tuning in tunings])
            good = (kept >= 0) & [tuning is not None for tuning in tunings]
            over = np.where(good, found / costs[0] - 1, np.inf)
            beyond = np.median([sum(not trial["feasible"] for trial in trials[:after]) for trials in runs])
            print(
                f"| {search} | {after} | {np.median(over):+.1%} | {max(over[good], default=np.inf):+.1%} "
                f"| {np.sum(~good)} of {len(runs)} | {beyond:g} |",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--studies", nargs="+", default=["heater", "tclab"])
    parser.add_argument("--searches", nargs="*", choices=list(BUDGETS), default=list(BUDGETS))
    parser.add_argument("--results", type=Path, required=True, help="campaigns are kept here")
    parser.add_argument("--python", default=sys.executable, help="the interpreter of the peers' environment")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    for name in arguments.studies:
        report(name, arguments)


if __name__ == "__main__":
    main()
