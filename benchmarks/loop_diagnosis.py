"""How often the findings and the check of the block are right, on loops drawn at random.

    python benchmarks/loop_diagnosis.py
    python benchmarks/loop_diagnosis.py --campaigns --loops 6
    python benchmarks/loop_diagnosis.py --behind ramp op_filter

The checks were developed on seeds below 1000. Each loop has its own process, time scale, tuning, noise and
scan. It is recorded with jitter, out of step with the scan, or with --campaigns it is tuned by labtuner.
"""

import argparse
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import tomlkit
from labtuner.sim.plc import simulated_tags

from labtuner.campaign.repeat.simulation import simulate_campaign
from labtuner.loops.blocks.block_check import check_block
from labtuner.loops.blocks.blocks import Block
from labtuner.loops.findings.diagnosis import find
from labtuner.records import Trace
from labtuner.study.loading import parse_study
from labtuner.twin.linear.segments import Recording
from labtuner.twin.linear.twin import NoResponse, fit_linear_twin

# The finding that each case should get. Healthy loops also meet drift, load steps and brief saturation.
FAULTS = {
    "healthy": None,
    "drift": None,
    "load_steps": None,
    "noisy": None,
    "ringing": None,
    "stiction": "stiction",
    "saturation": "saturation",
    "coarse": "coarse_sensor",
    "slow": "slow_sensor",
    "frozen": "frozen_sensor",
    "uneven": "uneven_gain",
    "oscillation": "outside_oscillation",
}
# What the PLC's block really is, where the study declares `isa`, and words that the alarm should hold.
MISTAKES = {
    "minutes": ({"integral_unit": "min"}, "Ti were in minutes"),
    "milliseconds": ({"integral_unit": "ms"}, "Ti were in milliseconds"),
    "repeats": ({"integral_unit": "1/min"}, "rate for each minute"),
    "parallel": ({"form": "parallel"}, "parallel form"),
    "band": ({"gain_unit": "band"}, "proportional band"),
    "span": ({"gain_unit": "percent_per_percent", "pv_range": [0, 250]}, "its gain were"),
    "td_minutes": ({"derivative_unit": "min"}, "Td were in minutes"),
}
# What the block may do round its law, which the study does not declare: the options for a step, a hold and a
# dead time.
EXTRAS = {
    "ramp": lambda step, hold_s, dead_s, size: {"setpoint_rate": step / (size * hold_s)},
    "clamp": lambda step, hold_s, dead_s, size: {"setpoint_limits": [50 - step, 50 + (1 - size) * step]},
    "pv_filter": lambda step, hold_s, dead_s, size: {"block": {"pv_filter_s": 2 * size * dead_s}},
    "op_filter": lambda step, hold_s, dead_s, size: {"block": {"op_filter_s": 2 * size * dead_s}},
    "dead_band": lambda step, hold_s, dead_s, size: {"block": {"dead_band": size * step / 3}},
}


def draw_process(random):
    """The plant's options, and its apparent dead time and lag in seconds, by Skogestad's half rule."""
    delay_s = 10 ** random.uniform(-0.5, 2)
    lag_s, part = delay_s * 10 ** random.uniform(-0.3, 1.5), random.uniform(0.1, 0.9) * delay_s
    gain = random.choice([-1, 1]) * 10 ** random.uniform(-0.7, 0.7)
    shapes = [
        {"lags_s": [lag_s], "dead_time_s": delay_s},
        {"lags_s": [lag_s, part], "dead_time_s": delay_s - part / 2},
        {"lags_s": [lag_s, delay_s / 2.5, delay_s / 2.5, delay_s / 2.5]},
        {"lags_s": [lag_s, part], "lead_s": part / 2 - delay_s},
        {"lags_s": [part], "dead_time_s": delay_s - part, "integrating": True, "gain": gain / lag_s},
    ]
    return {"gain": gain, **shapes[random.integers(len(shapes))]}, abs(gain), delay_s, lag_s


def simulate(seed, case, real_block, campaign, extras=()):
    """The declared block, the runs with their tunings, and the loop's dead time."""
    random = np.random.default_rng(seed)
    options, gain, delay_s, lag_s = draw_process(random)
    update_s = delay_s * random.uniform(0.6, 1.5) if case == "slow" else 0.0
    dead_s = delay_s + update_s / 2
    # SIMC, from sluggish to tight; or tighter than anyone should.
    speed = 0.1 if case == "ringing" else random.uniform(1, 4)
    kp = lag_s / gain / ((1 + speed) * dead_s)
    ti_s = 4 * (1 + speed) * dead_s if "integrating" in options else min(lag_s, 4 * (1 + speed) * dead_s)
    has_derivative = random.random() < 0.5 or case == "td_minutes"
    td_s = min(random.uniform(0.15, 0.4) * dead_s, ti_s / 4) * has_derivative
    hold_s = dead_s * (1 + speed) * random.uniform(6, 12) * (2 if case == "ringing" else 1)
    # The step moves OP by this much, at once or in the end.
    travel = random.uniform(5, 25)
    step = travel / max(kp, 1 / gain)
    noise = step * 10 ** (random.uniform(-1.5, -1.1) if case == "noisy" else random.uniform(-3, -1.7))
    load = step / gain if "integrating" not in options and lag_s < 8 * delay_s else travel / 2
    options["scan_s"] = delay_s * random.uniform(0.04, 0.2)
    options |= {
        "drift": {"drift": random.uniform(0.1, 0.4) * load / np.sqrt(hold_s)},
        "load_steps": {
            "load_steps": [
                [random.uniform(3 * k, 3 * k + 3) * hold_s, (-1) ** k * random.uniform(0.4, 0.8) * load]
                for k in range(3)
            ]
        },
        "stiction": {
            "stiction": (band := random.uniform(0.1, 0.4) * travel),
            "slip_jump": random.uniform(0, 1) * band,
        },
        "coarse": {"resolution": random.uniform(0.05, 0.2) * step},
        "slow": {"update_s": update_s},
        "frozen": {
            "frozen_s": [(at_s := random.uniform(1, 8) * hold_s), at_s + random.uniform(0.3, 1) * hold_s]
        },
        "uneven": {"gain_below": random.uniform(1.8, 2.5) ** random.choice([-1, 1])},
        "oscillation": {
            "oscillation": {
                "amplitude": random.uniform(0.3, 0.7) * load,
                "period_s": hold_s * random.uniform(0.3, 1),
            }
        },
    }.get(case, {})
    resting_op = random.uniform(45, 55)
    if case == "saturation":
        needed = step / gain * (lag_s / hold_s if "integrating" in options else 1)
        resting_op = 100 - random.uniform(0.2, 0.7) * min(needed, travel)

    study = {"format": 1, "loop": {"step": step, "band": 10 * step}}
    declared = Block(parse_study(tomlkit.dumps(study), Path()).loop)
    real = Block(declared.section.model_copy(update=real_block or {}), names=declared.names)
    tuning = real.tuning(real.from_times(kp, ti_s, td_s))
    keys = {"integral_unit": "s", **(real_block or {})}
    for extra in extras:
        options |= EXTRAS[extra](step, hold_s, dead_s, random.uniform(0.1, 0.7))
        keys |= options.get("block", {})
    study["rig"] = {
        "plant": "transfer_function",
        "noise": {"PV": noise},
        "initial": {"SP": 50, "OP": resting_op, **tuning},
        "options": options | {"block": keys},
    }
    study["search"] = {"seed": seed}
    study = parse_study(tomlkit.dumps(study), Path())
    if campaign:
        runs = [(trial.tuning, trace) for trial in simulate_campaign(study).trials for trace in trial.traces]
    else:
        runs = [(tuning, trace) for trace in record(study, hold_s, random)]
    return declared, runs, dead_s


def record(study, hold_s, random):
    """Yields two recordings of the set-point stepped up, back, down and back."""
    tags, step, scan_s = simulated_tags(study), study.loop.step, study.rig.options["scan_s"]
    sample_s, in_two_requests = hold_s / random.uniform(40, 150), random.random() < 0.5
    for _ in range(2):
        rows, time_s = [], 0.0
        for offset, holds in ((0, 0.5), (1, 1), (0, 1), (-1, 1), (0, 1)):
            tags.write({"SP": 50 + offset * step})
            until_s = time_s + holds * hold_s
            while time_s < until_s:
                row = tags.read(["SP", "PV"])
                tags.advance(apart_s := in_two_requests * random.uniform(0, 0.3) * min(sample_s, 3 * scan_s))
                rows.append([time_s, row["SP"], row["PV"], tags.read(["OP"])["OP"]])
                wait_s = sample_s * random.uniform(0.7, 1.3) * (3 if random.random() < 0.02 else 1)
                tags.advance(wait_s - apart_s)
                time_s += wait_s
        times_s, *columns = np.array(rows).T
        yield Trace(times_s, dict(zip(("SP", "PV", "OP"), columns, strict=True)))
        tags.advance(random.uniform(0, 1) * hold_s)


def two_gains(traces, seed):
    recordings = [Recording(each.time_s, each.columns["PV"], each.columns["OP"]) for each in traces]
    with suppress(NoResponse):
        return fit_linear_twin(recordings, seed, two_gains=True).two_gains
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loops", type=int, default=40, help="for each case")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--campaigns", action="store_true")
    parser.add_argument("--cases", nargs="*", default=[*FAULTS, *MISTAKES])
    parser.add_argument("--behind", nargs="*", default=[], choices=EXTRAS)
    arguments = parser.parse_args()
    for case in arguments.cases:
        first = arguments.first_seed + [*FAULTS, *MISTAKES].index(case) * arguments.loops
        counts, wrong = Counter(), []
        for seed in range(first, first + arguments.loops):
            real_block, words = MISTAKES.get(case, (None, ""))
            block, runs, dead_time_s = simulate(seed, case, real_block, arguments.campaigns, arguments.behind)
            # A mistake should show in the first run, before any tuning is written.
            check = check_block(block, runs[:1] if case in MISTAKES else runs)
            counts["block alarms"] += bool(check.problem)
            if case in MISTAKES:
                counts["named rightly"] += words in check.problem
                wrong += [] if check.problem else [f"{seed} missed"]
                continue
            counts["Kp and Ti confirmed"] += {"Kp", "Ti"} <= set(check.confirmed)
            traces = [trace for _, trace in runs]
            kinds = {each.kind for each in find(traces, block.op_range, dead_time_s, two_gains(traces, seed))}
            counts["found"] += FAULTS[case] in kinds
            counts["other findings"] += bool(kinds - {FAULTS[case]})
            wrong += [f"{seed} {kind}" for kind in kinds - {FAULTS[case]}] + [f"{seed} block"] * bool(
                check.problem
            )
        print(f"{case:13} of {arguments.loops}: {dict(counts)} {wrong}", flush=True)


if __name__ == "__main__":
    main()
