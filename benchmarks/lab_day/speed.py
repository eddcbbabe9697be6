"""The CPU time of `labtuner ask` and `labtuner tell` at 300 trials, beside that of `labtuner --version`.

cd benchmarks && python -m lab_day.speed
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from labtuner.lab.entries import give_context, scored, tell
from labtuner.log import LogWriter
from labtuner.records import Proposal
from labtuner.study import load_study

from .recipes import RECIPES

TRIALS, REPEATS = 300, 3


def fill(path):
    """The example `recipe`, with two results and a context, run at random on the reactor `series`."""
    study, random = load_study("recipe", {"search.budget": 2 * TRIALS}), np.random.default_rng(0)
    with LogWriter.create(path, study) as log, log.transaction():
        for number in range(1, TRIALS + 1):
            tuning, assay = study.space.from_unit(random.random(3)), random.uniform(90, 100)
            give_context(log, {"assay": assay})
            log.begin_trial(number, Proposal(tuning), "search")
            log.finish_trial(number, *scored(log, number, ""))
            made = RECIPES["series"].true(*tuning.values(), assay / 95) + random.normal(0, 0.7)
            tell(
                log,
                number,
                {"yield": max(made, 0), "colour": tuning["temperature"] * tuning["minutes"] / 700},
            )


def cpu_s(*words):
    """Of the command and all that it starts."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-m", "labtuner", *map(str, words)], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main():
    with tempfile.TemporaryDirectory() as folder:
        fill(log := Path(folder) / "log.sqlite")
        times_s = [
            (
                cpu_s("--version"),
                cpu_s("ask", log),
                cpu_s("tell", log, "--trial", number, "yield=65", "colour=3"),
            )
            for number in range(TRIALS + 1, TRIALS + 1 + REPEATS)
        ]
    start_s, *others_s = np.median(times_s, axis=0)
    for name, seconds in zip(("ask", "tell"), others_s, strict=True):
        print(f"{name}: {seconds:.1f} s, {seconds / start_s:.1f} times --version")


if __name__ == "__main__":
    main()
