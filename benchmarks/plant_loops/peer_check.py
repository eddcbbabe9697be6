"""Holds the judge against python-control, and its structured singular value against SLICOT's upper bound.

    pip install control slycot    # the versions are in peers-requirements.txt
    cd benchmarks && python -m plant_loops.peer_check --cache cache

python-control samples each path exactly, where the judge and the plant take one lag after another.
"""

import argparse
from functools import partial
from pathlib import Path

import control
import numpy as np
from slycot import ab13md

from .builders import WRONG_PAIR
from .description import FILTER_RATIO
from .development import CASES
from .judge import Judge
from .references import references

_SCANS = 6000
_TURNS = np.geomspace(1e-3, 3, 300)


def _path(path, scan_s):
    s, (whole, part) = control.tf("s"), divmod(path.delay_in_scans(scan_s), 1)
    lags = path.gain / s if path.integrates else control.tf(path.gain, 1)
    for lag_s in path.lags_s:
        lags /= 1 + lag_s * s
    count = int(whole) + 1
    taps = np.r_[np.zeros(count - 1), 1 - part, part]
    line = control.ss(np.eye(count, k=-1), np.eye(count, 1), [taps[1:]], taps[0], scan_s)
    return control.sample_system(control.ss(lags), scan_s) * line


def _closed_loop(case, tuning, setpoint, automatic):
    """From what is added to each OP and then to each reading, to each OP and then each reading."""
    z, parts, terms = control.tf([1, 0], [1], case.scan_s), [], {}

    def add(system, source, target):
        parts.append(
            control.ss(system, inputs=source, outputs=f"part{len(parts)}", name=f"system{len(parts)}")
        )
        terms.setdefault(target, []).append(parts[-1].output_labels[0])

    def signal(name):
        return f"op{name}" if isinstance(name, int) else f"pv{name}"

    # A level is always the first loop. In manual it would be a pole at 1.
    paths = [p for p in case.process.paths_at(setpoint) if 0 in automatic or not p.integrates]
    for path in paths:
        add(_path(path, case.scan_s), signal(path.source), signal(path.target))
    for index, (loop, (gain, ti_s, td_s)) in enumerate(zip(case.loops, tuning, strict=True)):
        terms[signal(index)] = [f"load{index}"]
        terms[f"reading{index}"] = [f"noise{index}", *[signal(loop.name)] * (signal(loop.name) in terms)]
        if index in automatic:
            s, error = (1 - 1 / z) / case.scan_s, f"error{index}"
            terms[error] = [f"-reading{index}"]
            if loop.master is not None:
                add(loop.sp_per_op * z**0, signal(loop.master), error)
            add(loop.direction * gain * (1 + 1 / (ti_s * s)), error, signal(index))
            if td_s:
                derivative = (td_s * s / (1 + td_s / FILTER_RATIO * s)).minreal()
                add(-loop.direction * gain * derivative, f"reading{index}", signal(index))
    sums = [control.summing_junction(inputs, output, dt=case.scan_s) for output, inputs in terms.items()]
    every = range(len(case.loops))
    inputs = [f"{kind}{index}" for kind in ("load", "noise") for index in every]
    outputs = [f"{kind}{index}" for kind in ("op", "reading") for index in every]
    return control.interconnect([*parts, *sums], inputs=inputs, outputs=outputs, check_unused=False)


def _peak(sensitivity):
    ones = np.ones(sensitivity.shape[0], int)
    each = sensitivity.transpose(2, 0, 1)
    return max(ab13md(matrix, ones, 2 * ones)[0] for matrix in [*each, *(np.eye(len(ones)) - each)])


def figures(judge, tuning):
    """The joint peak, the load error and the noise in OP, at the operating points."""
    case, count, peaks, errors, noises = judge.case, len(tuning), [], [], []
    for point in case.points:
        closed = {chosen: _closed_loop(case, tuning, point, chosen) for chosen in judge.sets}
        for chosen, system in closed.items():
            outermost = [index for index in chosen if case.loops[index].master not in chosen]
            peaks.append(_peak(system[outermost, outermost](np.exp(1j * _TURNS), squeeze=False)))
            sensors = system.B[:, count:] * [loop.noise for loop in case.loops]
            direct = system.D[:count, count:] * [loop.noise for loop in case.loops]
            states = control.dlyap(system.A, sensors @ sensors.T, method="slycot")
            spread = np.diag(system.C[:count] @ states @ system.C[:count].T + direct @ direct.T)
            noises += [100 * np.sqrt(spread[index]) / np.ptp(case.loops[index].op_range) for index in chosen]
        for index, loop in enumerate(case.loops):
            system = closed[tuple(each for each in judge.everything if each != loop.master)][
                count + index, index
            ]
            response = control.step_response(system, case.scan_s * np.arange(_SCANS))
            errors.append(case.scan_s * np.abs(response.outputs).sum())
    return np.array([max(peaks), np.exp(np.mean(np.log(errors))), max(noises)])


def _gain_limit(judge, tuning, is_stable, low, high):
    """The factor on all the gains, between these two, at which some set of loops turns unstable."""
    while high / low > 1.005:
        middle = np.sqrt(low * high)
        amplified = tuple(pid._replace(gain=middle * pid.gain) for pid in tuning)
        stable = all(is_stable(amplified, judge.case.points, chosen) for chosen in reversed(judge.sets))
        low, high = (middle, high) if stable else (low, middle)
    return np.sqrt(low * high)


def _is_stable(case, tuning, setpoints, automatic):
    return all(np.abs(_closed_loop(case, tuning, at, automatic).poles()).max() < 1 for at in setpoints)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cache", type=Path, required=True)
    folder = parser.parse_args().cache
    print("For each optimum, the judge's figures over those of the peers:")
    for judge in (Judge(case) for case in CASES if case.family != WRONG_PAIR):
        tuning = references(judge, folder).optimum
        sizes, noises = judge.sizes_and_noises(tuning, judge.case.points, judge.sets)
        ratios = np.array([sizes.max(), judge.load_error(tuning), noises.max()]) / figures(judge, tuning)
        limit = _gain_limit(judge, tuning, judge.is_stable, 1, 30)
        limit /= _gain_limit(judge, tuning, partial(_is_stable, judge.case), 0.9 * limit, 1.1 * limit)
        words = "peak {:.4f} load error {:.4f} noise {:.4f} gain margin {:.3f}".format(*ratios, limit)
        print(f"{judge.case.name:26} {words}", flush=True)


if __name__ == "__main__":
    main()
