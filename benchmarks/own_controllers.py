"""Controllers from a file, which a twin runs one tuning at a time: a PI, and an MPC in do-mpc.

python benchmarks/own_controllers.py pi dompc --results results
"""

import argparse
import json
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import psutil
from pid_tuning import dense_search, truth
from saved_campaigns import saved_campaign

from labtuner.campaign.repeat.simulation import Simulator, simulate_campaign
from labtuner.search import choose
from labtuner.search.beliefs import twin_runs
from labtuner.study import load_study

PI_TRIALS = 6
DOMPC_TRIALS = {"guided": (10,), "bo": (10, 30)}
# A do-mpc tuning is judged on this many runs, with the noise of a seed that no campaign has.
JUDGED_RUNS, UNSEEN_SEED = 5, 2**40


class ManyPis:
    """The law of config/heater_own_pi.py for many tunings at once, so that a dense search is affordable."""

    def __init__(self, study):
        self.sample_time_s, self.span = study.experiment.sample_time_s, study.signals["OP"].range

    def batch(self, tunings):
        self.gain, self.integral_time_s = np.transpose([[each["Kp"], each["Ti"]] for each in tunings])
        self.integral = np.zeros(len(tunings))
        return self

    def step(self, measured):
        error = measured["SP"] - measured["PV"]
        integral = self.integral + self.gain * error * self.sample_time_s / self.integral_time_s
        output = self.gain * error + integral
        held = np.clip(output, *self.span)
        self.integral = np.where(held == output, integral, self.integral)
        return {"OP": held}


def cpu_s():
    """Of this process, and of the controllers' processes, whether or not they have ended."""
    own = psutil.Process()
    ended = own.cpu_times().children_user + own.cpu_times().children_system
    return time.process_time() + ended + sum(sum(each.cpu_times()[:2]) for each in own.children())


def with_all_cpu_counted(study):
    spent_s = []

    def advise(evidence, propose):
        began_s, advice = cpu_s(), choose.advise(evidence, propose)
        spent_s.append(cpu_s() - began_s)
        return advice

    # The proposals are timed as on one idle core, whatever else the computer is doing. A pool's deadline is
    # on the real clock, which this one is far ahead of.
    with patch.object(twin_runs, "time", SimpleNamespace(monotonic=lambda: cpu_s() + 1e9)):
        return replace(simulate_campaign(study, advise), cpu_s=spent_s[:-1])


def campaigns(name, strategy, budget, arguments):
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
        overrides = {"search.strategy": strategy, "search.seed": seed, "search.budget": budget}
        study = load_study(name, overrides | {"search.workers": 1})
        yield seed, saved_campaign(arguments.results, f"{name}-{strategy}", study, with_all_cpu_counted)


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def effort(trials):
    """Trials that were scored beyond a limit, and the median CPU seconds for a proposal."""
    return sum(not each["feasible"] for each in trials), f"{np.median([t['cpu_s'] for t in trials[1:]]):.1f}"


def report_pi(arguments):
    study = load_study("heater_own")
    pis = ManyPis(study)
    best = dense_search(study, pis)
    (least, present), _ = truth(study, [best, study.space.present], pis)
    with Simulator(study).opened() as simulator:
        assert abs(simulator.run(1, best).score.objective / least - 1) < 0.01, "ManyPis differs from the file"
    print(f"\nThe best is {best}, with an IAE of {least:.0f}. The present tuning has {present:.0f}.\n")
    print_row("seed", "over the best", "margin, K", "trials beyond the limit", "CPU s a proposal")
    for seed, trials in campaigns("heater_own", "guided", PI_TRIALS, arguments):
        (cost,), (margin,) = truth(study, [trials[-1]["recommended"] or study.space.present], pis)
        print_row(seed, f"{cost / least - 1:+.1%}", f"{margin:.2f}", *effort(trials))


def judged(tuning, folder):
    """The mean yield and the least margin to the limit, on unseen noise."""
    path = folder / "cstr_dompc-judged.json"
    saved, key = json.loads(path.read_text()) if path.exists() else {}, json.dumps(tuning)
    if key not in saved:
        with Simulator(load_study("cstr_dompc", {"search.seed": UNSEEN_SEED})).opened() as simulator:
            score = simulator.run(1, tuning, JUDGED_RUNS).score
        saved[key] = score.objective or 0.0, score.margins["temperature"]
        path.write_text(json.dumps(saved))
    return saved[key]


def report_dompc(arguments):
    present = load_study("cstr_dompc").space.present
    print_row("search", "trials", "seed", "mol", "margin, K", "trials beyond the limit", "CPU s a proposal")
    for strategy in arguments.searches:
        for seed, trials in campaigns("cstr_dompc", strategy, max(DOMPC_TRIALS[strategy]), arguments):
            for after in DOMPC_TRIALS[strategy]:
                mol, margin = judged(trials[after - 1]["recommended"] or present, arguments.results)
                print_row(strategy, after, seed, f"{mol:.2f}", f"{margin:.2f}", *effort(trials[:after]))


def main():
    reports = {"pi": report_pi, "dompc": report_dompc}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("controllers", nargs="+", choices=list(reports))
    parser.add_argument("--results", type=Path, required=True, help="campaigns are kept here")
    parser.add_argument("--searches", nargs="+", choices=list(DOMPC_TRIALS), default=list(DOMPC_TRIALS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    for name in arguments.controllers:
        reports[name](arguments)


if __name__ == "__main__":
    main()
