"""CPU time for a proposal on the CSTR: beside a stock trieste loop and Xopt, and as a campaign grows long.

    python benchmarks/proposal_time.py --python peers/bin/python

Every search is asked about the same trials. The first proposal, which imports and traces, is left out.
"""

import argparse
import sys
import time
from dataclasses import replace

import numpy as np
import psutil
from peers import searcher

from labtuner.campaign.repeat.simulation import Simulator, simulate_campaign
from labtuner.search import choose
from labtuner.search.first_trials import random_tuning
from labtuner.strategy import Evidence
from labtuner.study import load_study

# A proposal is timed after each of these numbers of trials.
ASKED_AFTER = (9, 19, 29, 39)


def evidence_for(strategy, trials):
    return Evidence(load_study("cstr", {"search.strategy": strategy}).without_rig(), trials, len(trials) + 1)


def cpu_s(evidence):
    began_s = time.process_time()
    advice = choose.advise(evidence, propose=True)
    if advice.notes:
        raise RuntimeError(advice.notes)
    return time.process_time() - began_s


def beside_peers(python):
    # guided starts each fit from the last one's, so it is timed within its own campaign.
    campaign = simulate_campaign(load_study("cstr", {"search.strategy": "guided"}))
    times = {"guided": [campaign.cpu_s[count] for count in ASKED_AFTER]}
    for name in ("paper", "bo"):
        times[name] = [cpu_s(evidence_for(name, campaign.trials[:count])) for count in (8, *ASKED_AFTER)][1:]
    for name in ("trieste", "xopt"):
        with searcher(name, python) as peer:
            for count in (8, *ASKED_AFTER):
                peer.advise(evidence_for("bo", campaign.trials[:count]), True)
            times[name] = peer.cpu_s[1:]
    trials = " | ".join(f"trial {count + 1}" for count in ASKED_AFTER)
    print(f"| search | {trials} | of stock trieste | of Xopt |\n" + "| --- " * 7 + "|")
    for name, seconds in times.items():
        ratios = [f"{sum(seconds) / sum(times[peer]):.2f}" for peer in ("trieste", "xopt")]
        print("| " + " | ".join([name, *(f"{each:.2f}" for each in seconds), *ratios]) + " |", flush=True)


def in_a_long_campaign():
    """With sensor noise, so that the recommendation needs its models too."""
    study, trials = load_study("cstr", {"rig.noise": {"c_B": 0.02, "T_R": 1.0}}), []
    with Simulator(study).opened() as simulator:
        for number in range(1, 403):
            trials.append(simulator.run(number, random_tuning(Evidence(study, [], number))))
    print("\n| strategy | trial 40 | trial 400 | ratio |\n" + "| --- " * 4 + "|")
    for name in ("random", "paper", "bo"):
        cpu_s(evidence_for(name, trials[:8]))
        early, late = (
            np.median([cpu_s(evidence_for(name, trials[: count + more])) for more in (-2, -1, 0)])
            for count in (40, 400)
        )
        print(f"| {name} | {early:.2f} | {late:.2f} | {late / early:.1f} |", flush=True)
    asked, sizes_mb = evidence_for("bo", []), []
    for count in range(50, 401, 7):
        cpu_s(replace(asked, trials=trials[:count], number=count + 1))
        sizes_mb.append(psutil.Process().memory_info().rss / 1e6)
    print(f"\n{len(sizes_mb)} bo proposals, trials 50 to 400: {sizes_mb[0]:.0f} to {sizes_mb[-1]:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--python", default=sys.executable, help="the interpreter of the peers' environment")
    parser.add_argument("--only", choices=["peers", "long"])
    arguments = parser.parse_args()
    if arguments.only != "long":
        beside_peers(arguments.python)
    if arguments.only != "peers":
        in_a_long_campaign()
