"""Tunes an MPC on each reactor, and judges the recommendation by its true share of the ceiling.

    cd benchmarks && python -m reactors graybox learnt bo trieste --results results
    python -m reactors learnt --reactors cstr_exact cstr_reference cstr_noisy --results results

Each campaign is kept as it ends, so a run can be stopped, taken up again, or shared among processes.
"""

import argparse
import json
import sys
from contextlib import nullcontext
from pathlib import Path

import cstr_case
import numpy as np
from peers import PEERS, Peer

from labtuner.campaign.repeat.simulation import simulate_campaign
from labtuner.study.loading import parse_assignments

from .cases import CASES, DEVELOPMENT
from .ceiling import ceiling
from .judge import judge, keeps_limits, true_results
from .studies import PAPER_CASES, paper_study, write_study

# The controller, the strategy and the trials. `bo` and the peers tune the gray-box MPC.
SEARCHES = {"graybox": ("graybox_mpc", "auto", 5), "learnt": ("learnt_mpc", "auto", 12)}
SEARCHES |= dict.fromkeys(("bo", *PEERS), ("graybox_mpc", "bo", 12))
# A trial is far over if it passes a limit by this share of the signal's range.
FAR_OVER = 0.02


def campaign(search, reactor, seed, arguments):
    kind, strategy, budget = SEARCHES[search]
    overrides = parse_assignments(arguments.set)
    if reactor in PAPER_CASES:
        study = paper_study(reactor, seed, overrides)
    else:
        overrides = {"search.strategy": strategy, "search.budget": budget} | overrides
        study = write_study(reactor, kind, seed, arguments.results / f"{search}-{reactor}-{seed}", overrides)
    with Peer(search, arguments.python) if search in PEERS else nullcontext() as peer:
        simulation = simulate_campaign(study, peer.advise) if peer else simulate_campaign(study)
    recommended = simulation.recommended()
    return {
        "trials": [true_results(study, trial)[0] for trial in simulation.trials],
        "cpu_s": peer.cpu_s if peer else simulation.cpu_s,
        "notes": simulation.notes,
        "recommended": recommended and recommended.number,
        "judged": recommended and judge(study, recommended, arguments.runs),
    }


def most_of(reactor):
    return cstr_case.ceiling(paper_study(reactor, 0)) if reactor in PAPER_CASES else ceiling(reactor)


def saved(path, compute):
    if not path.exists():
        path.write_text(json.dumps(compute()), encoding="utf-8")
    return json.loads(path.read_text(encoding="utf-8"))


def share(result, most):
    """Nothing, if no tuning was recommended or it takes more than the allowed risk."""
    judged = result["judged"]
    return judged["objective"] / most if judged and keeps_limits(judged) else 0.0


def row(search, reactor, results, most):
    shares = [share(result, most) for result in results]
    judged = [result["judged"] for result in results if result["judged"]]
    excess = [excess for result in results for _, excess in result["trials"]]
    return (
        f"| {search} | {reactor} | {len(results)} | {np.median(shares):.1%} | {min(shares):.1%} "
        f"| {sum(each['beyond'] for each in judged)} of {sum(each['runs'] for each in judged)} "
        f"| {sum(not each <= FAR_OVER for each in excess)} of {len(excess)} "
        f"| {np.median([seconds for result in results for seconds in result['cpu_s']]):.1f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("searches", nargs="+", choices=list(SEARCHES))
    parser.add_argument("--reactors", nargs="+", choices=[*CASES, *PAPER_CASES], default=list(CASES))
    parser.add_argument("--development", dest="reactors", action="store_const", const=list(DEVELOPMENT))
    parser.add_argument(
        "--results", type=Path, required=True, help="campaigns and their studies are kept here"
    )
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=20, help="how often the judge runs a recommendation")
    parser.add_argument("--set", action="append", default=[], metavar="K=V")
    parser.add_argument("--python", default=sys.executable, help="the interpreter of the peers' environment")
    parser.add_argument("--report-only", action="store_true", help="summarise the campaigns that are kept")
    arguments = parser.parse_args()
    arguments.results.mkdir(parents=True, exist_ok=True)
    most = {
        n: saved(arguments.results / f"ceiling-{n}.json", lambda n=n: most_of(n)) for n in arguments.reactors
    }
    found = {(search, reactor): [] for search in arguments.searches for reactor in arguments.reactors}
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
        for (search, reactor), results in found.items():
            path = arguments.results / f"{search}-{reactor}-{seed}.json"
            if arguments.report_only and not path.exists():
                continue
            results.append(result := saved(path, lambda at=(search, reactor, seed): campaign(*at, arguments)))
            trials = " ".join(
                f"{objective / most[reactor]:.0%}" + f"({excess:+.1%})" * (not excess <= 0)
                for objective, excess in result["trials"]
            )
            print(f"{path.stem}: {share(result, most[reactor]):.1%}; trials {trials}", flush=True)
    print(
        "\n| search | reactor | seeds | median share | worst | judged runs beyond a limit | trials far over "
        "| CPU s a proposal |\n" + "| --- " * 8 + "|"
    )
    for (search, reactor), results in found.items():
        if results:
            print(row(search, reactor, results, most[reactor]))


if __name__ == "__main__":
    main()
