"""Strategy `guided` on the CSTR, with and without noise, and on reactors with other constants.

    python benchmarks/guided.py exact noisy paper --results results
    python benchmarks/guided.py exact --reactors hot slow small --seeds 2 --results results

Each campaign is kept as it ends, so a run can be stopped, taken up again, or shared among processes.
"""

import argparse
import json
from pathlib import Path

import cstr_case
import numpy as np

from labtuner.repeat_campaign import simulate_campaign
from labtuner.study import load_study

CASES = {
    "exact": ("cstr", {}),
    "noisy": ("cstr", {"rig.noise.c_B": 0.02, "rig.noise.T_R": 1.0}),
    "paper": ("cstr_noisy", {}),
}
REACTORS = {
    "example": {},
    "hot": {"T_in": 133.0, "Q_K": -5200.0},
    "slow": {"k0_1": 0.9e12, "c_A0": 5.6},
    "small": {"m_K": 2.5, "k_W": 3000.0, "dH_AD": -38.0},
}
FIRST_TRIALS = 5


def campaign(case, reactor, seed):
    name, noise = CASES[case]
    constants = {f"rig.constants.{key}": value for key, value in REACTORS[reactor].items()}
    study = load_study(name, {**noise, **constants, "search.strategy": "guided", "search.seed": seed})
    simulation = simulate_campaign(study)
    last = simulation.recommended()
    truth = cstr_case.truth(study, last.tuning) if last else None
    return {
        "share_at_10": cstr_case.share(study, simulation, 10),
        "share": truth.share if truth else 0.0,
        "risk": truth.risk if truth else 1.0,
        "margins": [trial.score.margins["temperature"] for trial in simulation.trials[FIRST_TRIALS:]],
        # The first proposal from a model also imports TensorFlow.
        "cpu_s": simulation.cpu_s[FIRST_TRIALS + 1 :],
        "notes": simulation.notes,
    }


def row(case, reactor, results):
    early, late, risks = (np.array([r[key] for r in results]) for key in ("share_at_10", "share", "risk"))
    margins, cpu_s = (np.concatenate([r[key] for r in results]) for key in ("margins", "cpu_s"))
    # Through a noisy sensor, a trial's own margin says little of the true temperature.
    over = "" if case == "noisy" else f"{np.sum(margins < -0.5)} of {len(margins)}"
    return (
        f"| {case} | {reactor} | {len(results)} | {np.median(early):.1%} | {np.median(late):.1%} "
        f"| {late.min():.1%} | {np.sum(risks <= 0.05)} | {over} | {cpu_s.mean():.1f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="+", choices=list(CASES))
    parser.add_argument("--reactors", nargs="+", choices=list(REACTORS), default=["example"])
    parser.add_argument("--results", type=Path, required=True, help="campaigns are kept here")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--report-only", action="store_true", help="summarise the campaigns that are kept")
    arguments = parser.parse_args()
    arguments.results.mkdir(parents=True, exist_ok=True)
    found = {(case, reactor): [] for case in arguments.cases for reactor in arguments.reactors}
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
        for (case, reactor), results in found.items():
            path = arguments.results / f"guided-{case}-{reactor}-{seed}.json"
            if not path.exists() and not arguments.report_only:
                path.write_text(json.dumps(campaign(case, reactor, seed)), encoding="utf-8")
            if path.exists():
                results.append(json.loads(path.read_text(encoding="utf-8")))
    print(
        "| case | reactor | seeds | median at 10 | median at 40 | worst at 40 | seeds within the risk "
        "| trials over by 0.5 K | CPU s a proposal |\n" + "| --- " * 9 + "|"
    )
    for (case, reactor), results in found.items():
        if results:
            print(row(case, reactor, results))


if __name__ == "__main__":
    main()
