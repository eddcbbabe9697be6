"""Tunes each process of the test batch from its tags alone, in simulated time, and judges the result.

    python benchmarks/loops.py [--half development|reported|beyond] [--every N] [--trouble NAME] [--list]

The strategy and the experiments are labtuner's own. The plant, the judge and the rivals share no code with
it. Samples come late and unevenly, as on a busy computer, and the plant runs on between trials.
"""

import argparse
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from loop_cases import BAND, SETPOINT, STEP, TROUBLES, Case, Plant, batch, beyond_the_batch
from loop_judge import OUTPUT_NOISE, Judge
from loop_rivals import relay_tunings, step_test_tunings

from labtuner.loops.experiments.step_test import StepTest
from labtuner.records import Trace, Trial
from labtuner.scoring.scores import trial_result
from labtuner.search import choose
from labtuner.strategy import Evidence
from labtuner.study import parse_study

HIGHEST_PEAK = 1.7
STUDY = f'format = 1\n[rig]\ndriver = "tags"\n[loop]\nblock = "isa"\nstep = {STEP}\nband = {BAND}\n'


@dataclass(frozen=True)
class Result:
    case: Case
    peak: float
    load_ratio: float
    output_noise: float
    experiments: int
    unstable_trials: int
    worst_trial_peak: float
    tripped_trials: int
    settling_times: float
    """How long the set-point was being moved, in settling times of the optimum."""
    cpu_s: float
    rivals: dict
    """By name: the true peak, the load error over the optimum's, and the output noise."""
    findings: tuple = ()

    @property
    def best_rival(self):
        """The least load ratio among the rivals that keep the peak and about the same noise limit."""
        kept = [
            r
            for peak, r, noise in self.rivals.values()
            if peak <= HIGHEST_PEAK and noise < 1.1 * OUTPUT_NOISE
        ]
        return min(kept, default=None)


def present_tuning(case, judge, best_pi):
    """A poor PI: far too cautious, slack in its integral, or near instability."""
    gain, ti_s = best_pi["Kp"], best_pi["Ti"]
    tuning = (
        {"Kp": gain / 4, "Ti": 3 * ti_s} if case.present == "sluggish" else {"Kp": gain / 1.3, "Ti": 6 * ti_s}
    )
    if case.present == "oscillating" or judge.verdict(tuning).peak > 6:
        tuning = dict(best_pi)
        while (
            judge.verdict(higher := tuning | {"Kp": 1.05 * tuning["Kp"]}).peak < 6 and higher["Kp"] < 8 * gain
        ):
            tuning = higher
    return tuning | ({"Td": 0.0} if case.has_derivative else {})


def experiment(study, plant, tuning, plan, random):
    """Returns the trace, and the reason for a trip or nothing."""
    test, rows, began_s, trip = StepTest(study, plan), [], plant.time_s, ""
    found, plant.tuning = plant.tuning, tuning
    while not test.over and not trip:
        late_s = random.exponential(0.003) + (random.uniform(0.02, 0.2) if random.random() < 0.01 else 0)
        plant.advance_to(began_s + test.due_s + late_s)
        plant.setpoint = SETPOINT + test.offset
        # The reading is made a little after the write, and its time is known only to a millisecond or two.
        plant.advance_to(plant.time_s + 0.002)
        rows.append((plant.time_s - began_s - random.uniform(0, 0.002), plant.pv, plant.setpoint, plant.op))
        test.take(rows[-1][0], plant.pv - SETPOINT, plant.op)
        trip = "PV left its band" if abs(plant.pv - SETPOINT) > BAND else ""
    plant.tuning, plant.setpoint = found, SETPOINT
    time_s, *columns = np.array(rows).T
    return Trace(time_s, dict(zip(("PV", "SP", "OP"), columns, strict=True))), trip


def campaign(case, plant, random):
    """The trials, the last advice, and the most CPU seconds that any proposal took."""
    study = parse_study(f"{STUDY}derivative = {str(case.has_derivative).lower()}", Path()).without_rig()
    present, trials, cpu_s, memo = dict(plant.tuning), [], 0.0, {}
    while True:
        began_s = time.process_time()
        advice = choose.advise(
            Evidence(study, trials, len(trials) + 1, present, memo=memo), len(trials) < study.search.budget
        )
        cpu_s, memo = max(cpu_s, time.process_time() - began_s), advice.memo
        if advice.proposal is None:
            return trials, advice, cpu_s
        # The plant runs on its original settings while labtuner thinks, and after a trip until it is back.
        plant.advance_to(plant.time_s + 1.5)
        for _ in range(2000):
            plant.advance_to(plant.time_s + case.scan_s * (abs(plant.pv - SETPOINT) > 0.8 * BAND))
        tuning, plan = advice.proposal.tuning, advice.proposal.plan
        trace, trip = experiment(study, plant, tuning, plan, random)
        status, score, trip = trial_result(study, [trace], trip)
        origin = "present" if tuning == present else "search"
        trials.append(
            Trial(
                len(trials) + 1,
                tuning,
                status,
                origin,
                score,
                [trace],
                advice.proposal.prediction,
                trip=trip,
                plan=plan,
            )
        )


def setting(case, judge):
    """The optimum, the present tuning, and a load that moves PV by 40% of the step under the latter."""
    present = present_tuning(case, judge, Judge(replace(case, trouble="clean")).optimum(False))
    load = min(0.4 * STEP / judge.verdict(present).largest_load_deviation, 6.0)
    return judge.optimum(case.has_derivative), present, load


def run(case, setting=setting):
    judge, seed = Judge(case), [case.index, TROUBLES.index(case.trouble)]
    optimum, present, load = setting(case, judge)
    best = judge.verdict(optimum)
    plant = Plant(case, present, load, seed)
    plant.advance_to(300 * case.scan_s)
    trials, advice, cpu_s = campaign(case, plant, np.random.default_rng([*seed, 1]))

    # The rivals' tests move PV about as far as labtuner's do.
    op_step = min(STEP / best.largest_load_deviation / 2, 30.0)
    rivals = step_test_tunings(Plant(case, present, load, seed), op_step)
    rivals |= relay_tunings(Plant(case, present, load, seed), op_step)
    verdicts = {name: judge.verdict(tuning) for name, tuning in rivals.items()}

    chosen = advice.recommendation and judge.verdict(trials[advice.recommendation.trial - 1].tuning)
    peaks = [judge.verdict(trial.tuning).peak for trial in trials if trial.origin == "search"]
    moved = [
        each.time_s[np.argmax(each.columns["SP"] != SETPOINT) :] for trial in trials for each in trial.traces
    ]
    return Result(
        case,
        chosen.peak if chosen else np.inf,
        chosen.load_error / best.load_error if chosen else np.inf,
        chosen.output_noise if chosen else np.inf,
        len(trials),
        int(np.isinf(peaks).sum()),
        max(peaks, default=0.0),
        sum(bool(trial.trip) for trial in trials if trial.origin == "search"),
        sum(np.ptp(times_s) for times_s in moved) / best.settling_s,
        cpu_s,
        {name: (v.peak, v.load_error / best.load_error, v.output_noise) for name, v in verdicts.items()},
        tuple(finding.kind for finding in advice.loop.findings),
    )


def line(result):
    case = result.case
    return (
        f"{case.index:3} {case.name:14} {case.trouble:15} {'PID' if case.has_derivative else 'PI '} "
        f"{case.present[:5]} "
        f"scan {case.scan_s:<5} peak {result.peak:.2f} load {result.load_ratio:.2f} noise "
        f"{result.output_noise:.2f} "
        f"n {result.experiments} worst {result.worst_trial_peak:.2f} trips {result.tripped_trials} "
        f"time {result.settling_times:4.1f} cpu {result.cpu_s:.1f} rival {result.best_rival or np.nan:.2f} "
        + " ".join(result.findings)
    )


def print_tables(results):
    print(
        "| plant | loops | peak at most 1.7 | highest peak | load error, median | worst | "
        "experiments, median | "
        "unstable trials | lower than the best rival | settling times, median | most | highest "
        "output noise |\n" + "| --- " * 12 + "|"
    )
    for trouble in TROUBLES:
        if some := [each for each in results if each.case.trouble == trouble]:
            ratios, times = [each.load_ratio for each in some], [each.settling_times for each in some]
            contested = [each for each in some if each.best_rival]
            won = sum(each.peak <= HIGHEST_PEAK and each.load_ratio < each.best_rival for each in contested)
            print(
                f"| {trouble} | {len(some)} | {sum(each.peak <= HIGHEST_PEAK for each in some)} | "
                f"{max(each.peak for each in some):.2f} | {np.median(ratios):.2f} | {max(ratios):.2f} | "
                f"{np.median([each.experiments for each in some]):g} | "
                f"{sum(each.unstable_trials for each in some)} | "
                f"{won} of {len(contested)} | {np.median(times):.1f} | {max(times):.1f} | "
                f"{max(each.output_noise for each in some):.2f} |"
            )
    print(
        "\n| rule | loops | peak at most 1.7 | unstable | load error of those that keep the peak, median |\n"
        + "| --- " * 5
        + "|"
    )
    for name in dict.fromkeys(name for each in results for name in each.rivals):
        rows = np.array([each.rivals[name] for each in results if name in each.rivals])
        kept = rows[rows[:, 0] <= HIGHEST_PEAK, 1]
        median = f"{np.median(kept):.2f}" if len(kept) else ""
        print(f"| {name} | {len(rows)} | {len(kept)} | {np.isinf(rows[:, 0]).sum()} | {median} |")
    cpu_s = [each.cpu_s for each in results[1:] or results]
    print(
        f"\nThe slowest proposal of a campaign: median {np.median(cpu_s):.2f} CPU s, most {max(cpu_s):.2f}."
    )
    print(f"Highest true peak of any tuning tried: {max(each.worst_trial_peak for each in results):.2f}.")


def cases(half, every, troubles):
    """Every process clean. Under the troubles, with `every` above 1, each process takes them in turn."""
    rows = list(enumerate(batch()))[half == "reported" :: 2]
    if half == "beyond":
        rows = [(2 * index, row) for index, row in enumerate(beyond_the_batch() * 2)]
    return [
        Case(index, *row, trouble)
        for trouble in troubles
        for place, (index, row) in enumerate(rows)
        if trouble == "clean" or (place + place // every + TROUBLES.index(trouble)) % every == 0
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half", choices=["development", "reported", "beyond"], default="development")
    parser.add_argument("--every", type=int, default=1, help="under each trouble, run every Nth process")
    parser.add_argument("--trouble", choices=TROUBLES, action="append")
    parser.add_argument("--list", action="store_true", help="print a line for each loop")
    options, results = parser.parse_args(), []
    for case in cases(options.half, options.every, options.trouble or TROUBLES):
        results.append(run(case))
        if options.list:
            print(line(results[-1]), flush=True)
    print_tables(results)


if __name__ == "__main__":
    main()
