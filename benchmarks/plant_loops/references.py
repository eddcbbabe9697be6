"""What is worked out from a case's true model before labtuner sees it, and kept in a folder."""

import hashlib
import json
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from filelock import FileLock

from .builders import WRONG_PAIR
from .description import Pid
from .judge import ROBUSTNESS, TURNS, variance
from .optimum import optimum, scattered
from .rivals import rival

_STARTS = 6
# An oscillating present tuning has this peak, and no present tuning has much more.
_PRESENT_PEAK = 4.0
# Under the present tuning, the drifts move no PV by over this share of its step, as a standard deviation.
_DRIFT_SHARE = 0.1
# Nor is a drift more than this share of its OP's range.
_LARGEST_DRIFT = 0.03
# A drift forgets its past in this many of the longest integral time, of the best PIs.
_DRIFT_TIMES = 30


class Drift(NamedTuple):
    sizes: list[float]
    """The standard deviation of each loop's load."""
    time_s: float


@dataclass(frozen=True)
class References:
    present: tuple[Pid, ...]
    drift: Drift
    optimum: tuple[Pid, ...]
    rival: tuple[Pid, ...]
    """These two are empty for a wrong pairing, where no tuning keeps the peak."""


def kept(folder, case, what, compute):
    """What `compute` gives, as JSON. The file's name changes with any of the case's numbers."""
    numbers = repr((case.loops, case.scan_s, [case.process.paths_at(point) for point in case.whole_range]))
    path = folder / f"{case.name}-{hashlib.sha256(numbers.encode()).hexdigest()[:8]}-{what}.json"
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            path.write_text(json.dumps(compute()), "utf-8")
        return json.loads(path.read_text("utf-8"))


def references(judge, folder):
    found = kept(folder, judge.case, "references", lambda: _worked_out(judge))
    tunings = {key: tuple(Pid(*each) for each in found[key]) for key in ("present", "optimum", "rival")}
    return References(drift=Drift(*found["drift"]), **tunings)


def _worked_out(judge):
    case = judge.case
    if case.family == WRONG_PAIR:
        present = _just_stable(judge)
        return {"present": present, "drift": _drift(judge, present, present), "optimum": [], "rival": []}
    derivatives, starts = [loop.derivative for loop in case.loops], _STARTS if len(case.loops) > 1 else 2
    first = rival(judge, derivative=False)[1]
    best = best_pi = optimum(judge, scattered(judge, first, starts), [False] * len(first))
    if any(derivatives):
        first = tuple(
            pid._replace(td_s=may * pid.ti_s / 20) for pid, may in zip(best_pi, derivatives, strict=True)
        )
        best = optimum(judge, scattered(judge, first, starts), derivatives)
    present = _poor(judge, best_pi)
    return {
        "present": present,
        "drift": _drift(judge, present, best_pi),
        "optimum": best,
        "rival": rival(judge)[1],
    }


def _poor(judge, best_pi):
    """The best PIs, each spoilt in its loop's way."""
    loops = judge.case.loops
    if all(isinstance(loop.present, Pid) for loop in loops):
        return tuple(loop.present for loop in loops)
    # A nonlinear loop must also be stable a step beyond its points.
    points, step = judge.case.points, loops[0].step
    setpoints = judge.case.between(min(points) - step, max(points) + step)

    def scaled(tuning, factors):
        return tuple(
            Pid(pid.gain * gain, pid.ti_s * ti) for pid, (gain, ti) in zip(tuning, factors, strict=True)
        )

    def is_bearable(tuning):
        peak = judge.sizes_and_noises(tuning, setpoints, judge.sets, ROBUSTNESS)[0].max()
        return peak < _PRESENT_PEAK and all(judge.is_stable(tuning, points, each) for each in judge.sets)

    faults = {"sluggish": (1 / 4, 2), "slack": (1 / 1.3, 5), "oscillating": (1, 1)}
    tuning = scaled(best_pi, [faults[loop.present] for loop in loops])
    while not is_bearable(tuning):
        # A master has to wait for a slave that has been slowed.
        tuning = scaled(tuning, [(0.9, 1.2) if loop.master is None else (1, 1) for loop in loops])
    raised = [(1.05 if loop.present == "oscillating" else 1, 1) for loop in loops]
    while (higher := scaled(tuning, raised)) != tuning and is_bearable(higher):
        tuning = higher
    return tuning


def _just_stable(judge):
    """For a wrong pairing: of a grid of PIs, those with the least load error at the present tunings' peak."""
    case, choices = judge.case, []
    for index in judge.everything:
        own = next(path for path in case.process.paths if (path.source, path.target) == (index, "ab"[index]))
        gains, lag_s = np.geomspace(0.03, 2, 7) / abs(own.gain), sum(own.lags_s)
        choices.append([Pid(gain, times * lag_s) for gain in gains.tolist() for times in (1, 3)])
    bearable = [
        (first, second)
        for first in choices[0]
        for second in choices[1]
        if judge.sizes_and_noises((first, second), case.points, [judge.everything])[0].max() < _PRESENT_PEAK
        and judge.is_stable((first, second), case.points, judge.everything)
    ]
    return min(bearable, key=judge.load_error)


def _drift(judge, present, best_pi):
    case, loops = judge.case, judge.case.loops
    time_s = _DRIFT_TIMES * max(pid.ti_s for pid in best_pi)
    keeps = np.exp(-case.scan_s / time_s)
    shape = np.sqrt(1 - keeps**2) / (1 - keeps * np.exp(-1j * TURNS))
    responses = [judge.responses(present, point, judge.everything)[1] for point in case.points]
    moved = np.sqrt(
        len(loops) * np.max([variance(each * shape[:, None, None]) for each in responses], axis=0)
    )
    # A slave's PV has to follow its master's load, so only the others set the size.
    shares = np.max(
        [moved[index] / loop.step for index, loop in enumerate(loops) if loop.master is None], axis=0
    )
    spans = [np.ptp(loop.op_range) for loop in loops]
    for slave in (loop for loop in loops if loop.master is not None):
        spans[slave.master] *= slave.sp_per_op
    return Drift(np.minimum(_DRIFT_SHARE / shares, _LARGEST_DRIFT * np.array(spans)).tolist(), time_s)
