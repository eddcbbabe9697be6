"""labtuner's strategies beside Optuna, Xopt, Ax and a stock trieste loop, on the CSTR without noise.

All get the same plant, controller, budget, seeds and five first trials. The peers are no dependency of
labtuner; give them an environment of their own:

    python -m venv peers && peers/bin/pip install -r benchmarks/peers-requirements.txt
    python benchmarks/peers.py --python peers/bin/python --results results

Each campaign is saved in the results folder, so a run can be stopped and taken up again.
"""

import argparse
import json
import os
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile

import cstr_case
import numpy as np

from labtuner.campaign.repeat.simulation import simulate_campaign
from labtuner.records import Advice, Prediction, Proposal, Recommendation
from labtuner.scoring.scores import limit_names
from labtuner.search.first_trials import RANDOM_TRIALS, first_trial, random_tuning
from labtuner.study import load_study
from labtuner.study.loading import parse_assignments

PEERS = ("optuna", "xopt", "ax", "trieste")
SEEDS = {"bo": 20, "paper": 20, "random": 20, "optuna": 20, "trieste": 10, "xopt": 5, "ax": 5}
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Peer:
    """A package in another process, to pass as `simulate_campaign(study, peer.advise)` within a `with`.

    It starts as `bo` does, and recommends its best feasible trial. `limits` are the margins that it is
    told, by default all. Where it gives up, as Xopt does until a trial is feasible, the trial is random.
    """

    def __init__(self, name, python=sys.executable, limits=None):
        self._name, self._limits = name, limits
        # trieste is installed with labtuner.
        interpreter = sys.executable if name == "trieste" else python
        self._command = [interpreter, str(Path(__file__).with_name("peer_process.py")), name]
        self.cpu_s = []
        """Of each proposal that the package made in the latest campaign."""

    def __enter__(self):
        self._errors = TemporaryFile("w+")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._errors}
        self._process = subprocess.Popen(self._command, text=True, env=os.environ | _ONE_THREAD, **pipes)
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.communicate()
        self._errors.close()

    def advise(self, evidence, propose):
        study = evidence.study
        if not evidence.trials:
            self.cpu_s = []
        feasible = [trial for trial in evidence.trials if trial.score.feasible]
        best = min(feasible, key=lambda trial: study.objective.sign * trial.score.objective, default=None)
        recommendation = best and Recommendation(best.number, Prediction(best.score.objective, 0.0, 1.0))
        if not propose:
            return Advice(self._name, None, recommendation)
        first = first_trial(evidence, from_present=True)
        tuning = first and first.tuning
        notes = []
        if tuning is None:
            answer = self._ask(evidence)
            if "point" in answer:
                tuning = study.space.from_unit(answer["point"])
                self.cpu_s.append(answer["cpu_s"])
            else:
                tuning, notes = random_tuning(evidence), [f"trial {evidence.number}: {answer['refusal']}"]
        return Advice(self._name, Proposal(tuning), recommendation, notes=notes)

    def _ask(self, evidence):
        study, scores = evidence.study, [trial.score for trial in evidence.trials]
        costs = [None if each.objective is None else study.objective.sign * each.objective for each in scores]
        worst = max((cost for cost in costs if cost is not None), default=0.0)
        limits = self._limits or limit_names(study)
        request = {
            "seed": study.search.seed,
            "points": study.space.to_unit([trial.tuning for trial in evidence.trials]).tolist(),
            "costs": [worst if cost is None else cost for cost in costs],
            "margins": [[min(each.side_margins.get(name, [-1.0])) for name in limits] for each in scores],
        }
        print(json.dumps(request), file=self._process.stdin, flush=True)
        line = self._process.stdout.readline()
        if not line:
            self._errors.seek(0)
            raise RuntimeError(f"{self._name} failed:\n{self._errors.read()[-2000:]}")
        return json.loads(line)


def searcher(name, python):
    """The lower limit never binds, and would only hide the upper one's margin or cost the peers a model."""
    return Peer(name, python, ["temperature.high"]) if name in PEERS else nullcontext()


def campaign(name, peer, overrides):
    study = load_study("cstr", {**overrides, "search.strategy": "bo" if peer else name})
    if peer is None:
        simulation = simulate_campaign(study)
        return study, replace(simulation, cpu_s=simulation.cpu_s[RANDOM_TRIALS:])
    return study, replace(simulate_campaign(study, peer.advise), cpu_s=peer.cpu_s)


def figures(study, simulation):
    return {
        "share_at_10": cstr_case.share(study, simulation, min(10, len(simulation.trials))),
        "share": cstr_case.share(study, simulation),
        "over": sum(not trial.score.feasible for trial in simulation.trials),
        "cpu_s": float(np.median(simulation.cpu_s[1:] or [np.nan])),
        "notes": simulation.notes,
    }


def saved(folder, name, seeds):
    paths = [folder / f"{name}-{seed}.json" for seed in seeds]
    return [json.loads(path.read_text(encoding="utf-8")) for path in paths if path.exists()]


def row(name, results, of_bo):
    def median(key):
        return np.nanmedian([result[key] for result in results])

    shares = [result["share"] for result in results]
    beside = f"{np.median([result['share'] for result in of_bo]):.1%}" if len(of_bo) == len(results) else ""
    return (
        f"| {name} | {len(results)} | {median('share_at_10'):.1%} | {median('share'):.1%} "
        f"| {beside} | {min(shares):.1%} | {max(shares):.1%} "
        f"| {median('over'):g} | {median('cpu_s'):.2f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("searches", nargs="*", default=list(SEEDS), help="by default all but guided")
    parser.add_argument("--python", default=sys.executable, help="the interpreter of the peers' environment")
    parser.add_argument("--results", type=Path, required=True, help="one folder for each set of --set")
    parser.add_argument("--seeds", type=int, help="by default 20, and 5 or 10 for the slow peers")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--set", action="append", default=[], metavar="K=V")
    parser.add_argument("--saved", action="store_true", help="run nothing, and show what has been saved")
    arguments = parser.parse_args()
    arguments.results.mkdir(parents=True, exist_ok=True)
    print("| search | seeds | at 10 | at the end | bo, same seeds | worst | best | over the limit | CPU s |")
    print("| --- " * 9 + "|")
    for name in arguments.searches:
        seeds = range(arguments.first_seed, arguments.first_seed + (arguments.seeds or SEEDS.get(name, 20)))
        missing = (
            [] if arguments.saved else [seed for seed in seeds if not saved(arguments.results, name, [seed])]
        )
        with searcher(name, arguments.python) if missing else nullcontext() as peer:
            for seed in missing:
                overrides = {**parse_assignments(arguments.set), "search.seed": seed}
                text = json.dumps(figures(*campaign(name, peer, overrides)))
                (arguments.results / f"{name}-{seed}.json").write_text(text, encoding="utf-8")
        if results := saved(arguments.results, name, seeds):
            print(row(name, results, saved(arguments.results, "bo", seeds[: len(results)])), flush=True)


if __name__ == "__main__":
    main()
