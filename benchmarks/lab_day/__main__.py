"""Tunes batch reactors whose product is known only from the lab's results.

cd benchmarks && python -m lab_day graybox learnt bo --results results

Each campaign is kept in the results folder, so that a run can be taken up again, or shared among processes.
"""

import argparse
import json
from functools import cache
from pathlib import Path

import numpy as np
from reactors.__main__ import saved
from reactors.cases import CASES
from reactors.ceiling import ceiling
from reactors.judge import FAR_OVER, true_results
from reactors.studies import equations_file

from labtuner.controllers.equations import load_equations
from labtuner.study.loading import parse_assignments

from . import campaign
from .studies import DEVELOPMENT, REACTORS, lab_study

# By arm: the search, its batches, and after how many of them its recommendation is judged.
ARMS = {
    "graybox": ("graybox", 8, (1, 2, 4, 8)),
    "graybox-pending": ("graybox", 8, (8,)),
    "graybox-sister": ("graybox", 4, (1, 2, 4)),
    "graybox-stranger": ("graybox", 4, (1, 2, 4)),
    "graybox-drift": ("graybox", 8, (8,)),
    "learnt": ("learnt", 15, (4, 8, 15)),
    "learnt-pending": ("learnt", 15, (15,)),
    "learnt-sister": ("learnt", 8, (4, 8)),
    "learnt-stranger": ("learnt", 8, (4, 8)),
    "learnt-drift": ("learnt", 12, (12,)),
    "bo": ("bo", 15, (15,)),
}
# The factor by which each of two constants of another plant differs, one way or the other.
OTHER_PLANTS = {"sister": 1.15, "stranger": 2.0}
OTHER_BATCHES = {"graybox": 4, "learnt": 10}
# What a drifting plant keeps of its first such constant from one batch to the next.
KEPT_EACH_BATCH = 0.97


def result_of(arm, name, seed, arguments):
    (search, batches, judged_after), variant = ARMS[arm], arm.partition("-")[2]
    overrides = {"search.budget": batches, "search.pending": 3 if variant == "pending" else 1}
    folder = arguments.results / f"{arm}-{name}-{seed}"
    study = lab_study(name, search, seed, folder, overrides | parse_assignments(arguments.set))
    true, wrong, imported = load_equations(equations_file(name), name).constants, CASES[name].wrong, []
    if variant in OTHER_PLANTS:
        signs = np.random.default_rng(seed).choice([-1, 1], len(wrong)).tolist()
        there = {n: true[n] * OTHER_PLANTS[variant] ** sign for n, sign in zip(wrong, signs, strict=True)}
        other = lab_study(name, search, seed, folder, {"search.seed": seed + 10**6})
        imported = campaign.run(
            other, OTHER_BATCHES[search], plant_at=lambda _: there, recommend=False
        ).trials

    def plant_at(batch):
        return {wrong[0]: true[wrong[0]] * KEPT_EACH_BATCH**batch} if variant == "drift" else {}

    done = campaign.run(study, batches, imported, plant_at)
    today = campaign.with_constants(study, plant_at(batches))
    judged = cache(lambda number: campaign.judged(today, done.trials[number - 1], arguments.runs))
    after = {}
    for count in judged_after:
        best = done.advice[count].recommendation
        forecast = best and {"forecast": best.prediction.objective, "sd": best.prediction.objective_sd}
        after[str(count)] = best and judged(best.trial) | forecast
    own = done.trials[len(imported) :]
    excess = [true_results(campaign.with_constants(study, plant_at(at)), t)[0][1] for at, t in enumerate(own)]
    return {
        "after": after,
        "yields": [each.results.get("yield") for each in own],
        "far_over": sum(each > FAR_OVER for each in excess),
        "drift": done.advice[batches].drift and done.advice[batches].drift.per_trial,
        "cpu_s": done.cpu_s,
        "notes": list(dict.fromkeys(note for each in done.advice.values() for note in each.notes)),
    }


def share(judged, most):
    """Of the ceiling, in percent. No recommendation, or an unsafe one, counts as 0."""
    return 100 * judged["yield"] / most if judged and judged["safe"] else 0.0


def table(found):
    """`found` holds, by arm and reactor, pairs of a result and the ceiling."""
    columns = "arm, reactor, campaigns, median share after batches, least, 90% interval holds, drift told"
    lines = [f"| {columns.replace(',', ' |')} | far over |", "| --- " * 8 + "|"]
    for (arm, name), pairs in found.items():
        shares = {n: [share(each["after"][n], most) for each, most in pairs] for n in pairs[0][0]["after"]}
        lasts = [last for each, _ in pairs if (last := [*each["after"].values()][-1])]
        cells = [
            ", ".join(f"{count}: {np.median(each):.1f}" for count, each in shares.items()),
            f"{min([*shares.values()][-1]):.1f}",
            f"{sum(abs(e['forecast'] - e['yield']) <= 1.645 * e['sd'] for e in lasts)} of {len(lasts)}",
            sum(each["drift"] is not None for each, _ in pairs),
            f"{sum(e['far_over'] for e, _ in pairs)} of {sum(len(e['yields']) for e, _ in pairs)}",
        ]
        lines.append(f"| {arm} | {name} | {len(pairs)} | {' | '.join(map(str, cells))} |")
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("arms", nargs="+", choices=ARMS)
    parser.add_argument("--reactors", nargs="+", choices=REACTORS, default=list(REACTORS))
    parser.add_argument("--development", dest="reactors", action="store_const", const=list(DEVELOPMENT))
    parser.add_argument("--results", type=Path, required=True, help="campaigns and ceilings are kept here")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=20, help="how often the judge runs a recommendation")
    parser.add_argument("--set", action="append", default=[], metavar="K=V")
    parser.add_argument("--report-only", action="store_true", help="summarise the campaigns that are kept")
    arguments, found = parser.parse_args(), {}
    arguments.results.mkdir(parents=True, exist_ok=True)
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
        for arm, name in ((arm, name) for arm in arguments.arms for name in arguments.reactors):
            path = arguments.results / f"{arm}-{name}-{seed}.json"
            if arguments.report_only and not path.exists():
                continue
            most = saved(arguments.results / f"ceiling-{name}.json", lambda name=name: ceiling(name))
            result = saved(path, lambda at=(arm, name, seed): result_of(*at, arguments))
            found.setdefault((arm, name), []).append((result, most))
            shares = {count: round(share(each, most), 1) for count, each in result["after"].items()}
            print(path.stem, json.dumps(shares), f"{sum(result['cpu_s']):.0f} s", flush=True)
    print(f"\n{table(dict(sorted(found.items())))}")


if __name__ == "__main__":
    main()
