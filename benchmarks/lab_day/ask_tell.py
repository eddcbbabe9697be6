"""Ask and tell with a context that differs for every trial: labtuner with and without it, and the peers.

cd benchmarks && python -m lab_day.ask_tell labtuner blind baybe xopt --python PYTHON --results results

All get the same contexts, noise and five first trials. The loss is what an answer falls short of the best in
its context, in percent of that, on average over five contexts.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from reactors.__main__ import saved

import labtuner
from labtuner.search.first_trials import RANDOM_TRIALS

from .recipes import DEVELOPMENT, RECIPES

SEARCHES = ("labtuner", "blind", "baybe", "xopt")
TRIALS = 30
# The standard deviation of a result, as a share of the best at mid-context.
NOISE = 0.01
JUDGED_AT = (0.1, 0.3, 0.5, 0.7, 0.9)


class Labtuner:
    """Through the public functions. A `blind` one is never told the context."""

    def __init__(self, recipe, seed, folder, blind=False):
        self.recipe, self.log, self.blind = recipe, Path(folder) / "log.sqlite", blind
        name, low, high = recipe.context
        self.study = {
            "format": 1,
            "rig": {"driver": "manual"},
            "parameters": {each: {"low": low, "high": high} for each, low, high in recipe.parameters},
            "results": {"yield": {"range": [-2000, 2000]}},
            "context": {} if blind else {name: {"range": [low, high]}},
            "objective": {"maximize": "yield"},
            "search": {"budget": TRIALS, "seed": seed},
        }

    def _context(self, value):
        return None if self.blind else {self.recipe.context[0]: value}

    def ask(self, context):
        self.asked = labtuner.ask(
            self.log, study=None if self.log.exists() else self.study, context=self._context(context)
        )
        return [*self.asked.tuning.values()]

    def tell(self, result):
        labtuner.tell(self.log, self.asked.trial, {"yield": result})

    def best(self, context):
        summary = labtuner.show(self.log, context=self._context(context))
        return [*(summary.recommended if self.blind else summary.for_context).tuning.values()]


class Peer:
    def __init__(self, process, first):
        self._process, self._first, self._rows = process, first, []
        self._low, self._high = np.transpose(
            [each[1:] for each in (*first.recipe.parameters, first.recipe.context)]
        )

    def ask(self, context):
        point = self._first.ask(context) if len(self._rows) < RANDOM_TRIALS else self._answer(context, False)
        self._asked = ((np.r_[point, context] - self._low) / (self._high - self._low)).tolist()
        return point

    def tell(self, result):
        if len(self._rows) < RANDOM_TRIALS:
            self._first.tell(result)
        self._rows.append([*self._asked, result])

    def best(self, context):
        return self._answer(context, True)

    def _answer(self, context, final):
        spans = self._high - self._low
        question = {"rows": self._rows, "context": (context - self._low[-1]) / spans[-1], "final": final}
        print(json.dumps(question | {"seed": len(self._rows)}), file=self._process.stdin, flush=True)
        return self._low[:-1] + spans[:-1] * np.clip(json.loads(self._process.stdout.readline()), 0, 1)


def campaign(search, recipe, seed):
    random, (_, low, high), began_s = np.random.default_rng(seed), recipe.context, time.monotonic()
    noise = NOISE * recipe.best((low + high) / 2)
    for _ in range(TRIALS):
        context = random.uniform(low, high)
        search.tell(recipe.true(*search.ask(context), context) + random.normal(0, noise))
    contexts = [low + share * (high - low) for share in JUDGED_AT]
    losses = [100 * (1 - recipe.true(*search.best(each), each) / recipe.best(each)) for each in contexts]
    return {"loss": float(np.mean(losses)), "seconds": time.monotonic() - began_s}


def run(name, recipe, seed, peers):
    with tempfile.TemporaryDirectory() as folder:
        ours = Labtuner(recipe, seed, folder, blind=name == "blind")
        return campaign(Peer(peers[name], ours) if name in peers else ours, recipe, seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("searches", nargs="+", choices=SEARCHES)
    parser.add_argument("--reactors", nargs="+", choices=RECIPES, default=list(RECIPES))
    parser.add_argument("--development", dest="reactors", action="store_const", const=list(DEVELOPMENT))
    parser.add_argument("--results", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--python", default=sys.executable, help="the interpreter of the peers' environment")
    arguments = parser.parse_args()
    arguments.results.mkdir(parents=True, exist_ok=True)
    command = [arguments.python, str(Path(__file__).with_name("peer_process.py"))]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    peers = {
        each: subprocess.Popen([*command, each], **pipes)
        for each in SEARCHES[2:]
        if each in arguments.searches
    }
    print("| reactor | search | mean loss | median | worst |\n" + "| --- " * 5 + "|")
    for reactor in arguments.reactors:
        for name in arguments.searches:
            losses = [
                saved(
                    arguments.results / f"{name}-{reactor}-{seed}.json",
                    lambda at=(name, RECIPES[reactor], seed): run(*at, peers),
                )["loss"]
                for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds)
            ]
            figures = " | ".join(f"{each(losses):.2f}" for each in (np.mean, np.median, np.max))
            print(f"| {reactor} | {name} | {figures} |", flush=True)
    for process in peers.values():
        process.communicate()


if __name__ == "__main__":
    main()
