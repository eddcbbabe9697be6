"""Memory, and the time that a proposal takes, over a long campaign on ZeroMQ.

    python benchmarks/endurance.py --strategy bo

Exits with status 1 if a trial is lost or altered, memory grows, or proposals slow down more than fivefold.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import psutil

from labtuner.campaign.campaign import Campaign
from labtuner.campaign.repeat.simulation import Simulator
from labtuner.records import Advice, Trial
from labtuner.study import load_study

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from zeromq_faults import ServerProcess

# The targets: how many times its early value the memory, and the time for a proposal, may grow to.
MOST_GROWTH = 1.1
MOST_SLOWING = 5


class Recorder:
    """The campaign's operator. It measures after each proposal and each trial."""

    def __init__(self, server):
        self.campaign = None
        self.finished, self.memory_mb, self.cpu_s = {}, {}, {}
        self._server = server

    def confirm(self, question):
        return True

    def notify(self, update):
        if isinstance(update, Advice) and update.assessed and update.proposal:
            self.cpu_s[len(self.finished) + 1] = self.campaign.search.cpu_s
        elif isinstance(update, Trial) and update.finished:
            self.finished.setdefault(update.number, []).append(update)
            self._measure(update.number)

    def _measure(self, number):
        pids = {"campaign": None, "server": self._server.process.pid, "search": self.campaign.search.pid}
        sizes = {name: psutil.Process(pid).memory_info().rss / 1e6 for name, pid in pids.items()}
        self.memory_mb[number] = sizes | {"all": sum(sizes.values())}
        if number % 25 == 0:
            print(f"trial {number}", file=sys.stderr, flush=True)


def damaged_trials(log, recorder, local_study):
    """Returns the numbers of the trials that did not finish exactly once, or differ from a local run."""
    logged, damaged = {trial.number: trial for trial in log.trials(traces=True)}, []
    with Simulator(local_study).opened() as simulator:
        for number in range(1, local_study.search.budget + 1):
            trial, reported = logged.pop(number, None), recorder.finished.get(number, [])
            if trial is None or [(each.tuning, each.score) for each in reported] != [
                (trial.tuning, trial.score)
            ]:
                damaged.append(number)
                continue
            expected = simulator.run(number, trial.tuning).traces[0].columns
            if len(trial.traces) != 1 or not all(
                np.array_equal(trial.traces[0].columns[name], column, equal_nan=True)
                for name, column in expected.items()
            ):
                damaged.append(number)
    return damaged + list(logged)


def between(by_trial, first, last):
    return [value for number, value in by_trial.items() if first <= number <= last]


def report_memory(recorder, trials):
    """Returns the highest total after trial 50 over that of trials 51 to 100."""
    print("\nmost resident memory, MB\ntrials      campaign  server  search     all")
    totals = []
    for first in range(1, trials, 50):
        rows = between(recorder.memory_mb, first, first + 49)
        peaks = [max(row[name] for row in rows) for name in ("campaign", "server", "search", "all")]
        print(f"{first:3} to {first + 49:3}  " + "".join(f"{peak:8.0f}" for peak in peaks))
        totals.append(peaks[-1])
    return max(totals[1:]) / totals[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--strategy", default="bo")
    parser.add_argument("--trials", type=int, default=400, choices=range(100, 10_001, 50), metavar="N")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    settings = {
        "rig.speed": "max",
        "search.strategy": options.strategy,
        "search.budget": options.trials,
        "search.seed": options.seed,
        "safety.trips_to_pause": options.trials + 1,
    }
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as folder, ServerProcess("cstr", "--set", "rig.speed=max") as server:
        recorder, study = Recorder(server), load_study("cstr", settings, server.url)
        with Campaign.create(study, Path(folder, "log"), recorder) as campaign:
            recorder.campaign = campaign
            state = campaign.run()
            damaged = damaged_trials(campaign.log, recorder, load_study("cstr", settings))
            events = campaign.log.events()

    took_s = time.monotonic() - began
    print(f"{options.strategy}: {state} after {len(recorder.finished)} trials and {took_s:.0f} s")
    print(f"trials lost, doubled or altered: {damaged or 'none'}")
    for event in events:
        if event.kind == "search":
            print(f"note: {event.text}")
    growth = report_memory(recorder, options.trials)
    early, late = (median(between(recorder.cpu_s, end - 9, end)) for end in (45, options.trials))
    print(f"\npeak memory after trial 50 over that of trials 51 to 100: {growth:.2f} (at most {MOST_GROWTH})")
    print(
        f"median CPU time of a proposal: {early:.2f} s at trials 36 to 45, {late:.2f} s at the last ten: "
        f"{late / early:.1f} times (at most {MOST_SLOWING})"
    )
    sys.exit(bool(state != "finished" or damaged or growth > MOST_GROWTH or late / early > MOST_SLOWING))


if __name__ == "__main__":
    main()
