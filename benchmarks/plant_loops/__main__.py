"""Tunes neighbours, cascades and nonlinear loops from their tags alone, and judges the results.

    cd benchmarks && python -m plant_loops run --cache cache --only wood_berry --trials
    python -m plant_loops run --cache cache --half held_aside --one-by-one --part 1/2 --results all.jsonl
    python -m plant_loops report all.jsonl
    python -m plant_loops references --cache cache    # the optima and the rivals alone

In a case's line, load errors are over the optimum's. `worst` is the highest true peak of a new tuning, where
it was tried. `unstable` counts tunings + trials with an unstable mixture. `x` is plant time over one by one.
"""

import argparse
import json
from functools import partial
from pathlib import Path

from labtuner.errors import LabtunerError

from . import development, held_aside, report
from .builders import FAMILIES
from .figures import one_by_one, together
from .judge import Judge
from .references import kept, references

HALVES = {"development": development.CASES, "held_aside": held_aside.CASES}


def parsed_arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    choice = argparse.ArgumentParser(add_help=False)
    choice.add_argument("--cache", type=Path, required=True, help="keeps the optima, rivals and one by one")
    choice.add_argument("--half", choices=HALVES, default="development")
    choice.add_argument("--only", nargs="+", metavar="NAME", help="these cases of the half")
    choice.add_argument("--family", nargs="+", choices=FAMILIES, default=FAMILIES)
    parts = [f"{part}/{count}" for count in range(1, 9) for part in range(1, count + 1)]
    choice.add_argument("--part", choices=parts, default="1/1", metavar="1/2", help="a share of the cases")
    commands.add_parser("references", parents=[choice])
    run = commands.add_parser("run", parents=[choice])
    run.add_argument("--seed", type=int, default=0, help="of the noise and the drift")
    run.add_argument(
        "--one-by-one", action="store_true", help="also tune each loop or point alone, for its time"
    )
    run.add_argument("--results", type=Path, help="a file to which each case adds a line of JSON")
    run.add_argument("--evidence", type=Path, help="a folder for a pickle of each case's last Evidence")
    run.add_argument("--trials", action="store_true", help="also print a line for each trial")
    commands.add_parser("report").add_argument("results", type=Path, nargs="+")
    arguments = parser.parse_args()
    if arguments.command != "report":
        names = [case.name for case in HALVES[arguments.half]]
        for name in set(arguments.only or ()) - {*names}:
            parser.error(f"{name} is not in this half, which has {', '.join(names)}")
    return arguments


def chosen_cases(arguments):
    part, count = map(int, arguments.part.split("/"))
    cases = [case for case in HALVES[arguments.half] if case.family in arguments.family]
    return [case for case in cases if not arguments.only or case.name in arguments.only][part - 1 :: count]


def print_references(judge, known):
    print(judge.case.name)
    for name in ("present", "rival", "optimum"):
        if tuning := getattr(known, name):
            found = judge.verdict(tuning)
            settings = " | ".join(" ".join(f"{value:.4g}" for value in pid) for pid in tuning)
            print(
                f"    {name:8} peak {found.peak:.3f} load error {found.load_error:<9.4g} {settings}",
                flush=True,
            )


def run_case(judge, known, arguments):
    result = together(judge, known, arguments.seed, arguments.evidence)
    if arguments.one_by_one and known.optimum:
        alone = partial(one_by_one, judge, known, arguments.seed)
        try:
            result["one_by_one"] = kept(arguments.cache, judge.case, f"one-by-one-{arguments.seed}", alone)
        except LabtunerError as error:
            result["error"] += f"One by one: {error}"
    print(report.line(result, arguments.trials), flush=True)
    if arguments.results:
        # One unbuffered write, so that processes can share the file.
        with arguments.results.open("ab", buffering=0) as file:
            file.write(f"{json.dumps(result)}\n".encode())


def main():
    arguments = parsed_arguments()
    if arguments.command == "report":
        lines = [line for path in arguments.results for line in path.read_text("utf-8").splitlines()]
        latest = {(each["name"], each["seed"]): each for each in map(json.loads, lines)}
        print(*map(report.line, latest.values()), f"\n{report.tables(list(latest.values()))}", sep="\n")
        return
    for judge in map(Judge, chosen_cases(arguments)):
        known = references(judge, arguments.cache)
        if arguments.command == "references":
            print_references(judge, known)
        else:
            run_case(judge, known, arguments)


if __name__ == "__main__":
    main()
