"""How a proposal's time and memory grow at ten times the trials, and at ten times the steps.

    python benchmarks/guided_growth.py [guided|learnt]

The study is the CSTR example. The trials are random tunings, which are quicker to get than a real campaign
and harder to fit. Memory is the peak of this process so far, so the cases run from the least to the most.
"""

import argparse
import resource
import time
from dataclasses import replace

import numpy as np

from labtuner.campaign.repeat.simulation import Simulator
from labtuner.search import choose
from labtuner.strategy import Evidence
from labtuner.study import load_study

# Trials, and steps in an experiment of the same duration.
CASES = [(40, 40), (400, 40), (40, 400)]
DURATION_S = 720
# Proposals made before any is timed, since each fit starts from the last; and proposals that are timed.
WARM_UP, TIMED = 1, 2


def proposal_s(strategy, count, steps):
    """Returns the mean CPU time of the last proposals up to so many trials."""
    sampling = {"experiment.steps": steps, "experiment.sample_time_s": DURATION_S / steps}
    study = load_study("cstr", {"search.strategy": "guided", **sampling})
    points = np.random.default_rng(0).random((count, len(study.space.free)))
    with Simulator(study).opened() as simulator:
        trials = [simulator.run(n, study.space.from_unit(point)) for n, point in enumerate(points, 1)]
    if strategy == "learnt":
        study = load_study("cstr_learnt", {"search.budget": count + 1, **sampling})
        middle = study.space.from_unit(np.full(len(study.space.free), 0.5))
        trials = [replace(trial, tuning=middle) for trial in trials]
    memo, cpu_s = {}, []
    for known in range(count + 1 - WARM_UP - TIMED, count + 1):
        began_s = time.process_time()
        advice = choose.advise(Evidence(study.without_rig(), trials[:known], known + 1, memo=memo), True)
        assert advice.strategy == strategy, advice.notes
        memo = advice.memo
        cpu_s.append(time.process_time() - began_s)
    return np.mean(cpu_s[WARM_UP:])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("strategy", nargs="?", choices=["guided", "learnt"], default="guided")
    strategy = parser.parse_args().strategy
    print("| trials | steps | CPU s a proposal | ratio | peak memory, MB | ratio |\n" + "| --- " * 6 + "|")
    first = None
    for count, steps in CASES:
        seconds = proposal_s(strategy, count, steps)
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        first = first or (seconds, peak_mb)
        print(
            f"| {count} | {steps} | {seconds:.1f} | {seconds / first[0]:.1f} | {peak_mb:,.0f} "
            f"| {peak_mb / first[1]:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
