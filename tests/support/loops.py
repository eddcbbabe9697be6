"""The example `loop` on other processes, and a tuning's true peak and responses by plain calculations."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from labtuner.study import load_study


def loop_study(process=None, **overrides):
    """`process` replaces [rig.options]. Other keys are written with `__` for the dot."""
    changes = {key.replace("__", "."): value for key, value in overrides.items()}
    return load_study("loop", ({"rig.options": process} if process else {}) | changes)


def true_peak(study, tuning):
    """Of the isa block on the study's process, with the hold of scan or transmitter as dead time."""
    options, s = study.rig.options, 1j * np.geomspace(1e-4, 1e2, 6000)
    delay_s = options.get("dead_time_s", 0) + max(options["scan_s"], options.get("update_s", 0)) / 2
    process = abs(options["gain"]) * (1 + options.get("lead_s", 0) * s) * np.exp(-delay_s * s)
    process /= np.polyval(options.get("denominator", [1]), s) * (s if options.get("integrating") else 1)
    process /= np.prod([1 + lag_s * s for lag_s in options.get("lags_s", [0])], axis=0)
    td_s = tuning.get("Td", 0)
    loop = process * tuning["Kp"] * (1 + 1 / (tuning["Ti"] * s) + td_s * s / (1 + td_s * s / 10))
    loop /= 1 + tuning.get("Tf", 0) * s
    return np.max(np.maximum(1, np.abs(loop)) / np.abs(1 + loop))


class Steps(NamedTuple):
    """After steps of 1 in the set-point, and in the load."""

    overshoot_percent: float
    setpoint_error: float
    swing: float
    output_rate: float


def true_steps(study, tuning, duration_s=600):
    """Of the isa block, scan by scan, on a process of lags whose dead time is a whole number of scans."""
    options, (kp, ti_s, td_s) = study.rig.options, (tuning.get(name, 0) for name in ("Kp", "Ti", "Td"))
    scan_s, poles = options["scan_s"], np.poly1d([1, 0] if options.get("integrating") else [1])
    for lag_s in options["lags_s"]:
        poles *= np.poly1d([lag_s, 1])
    a, b, c, *_ = signal.cont2discrete(signal.tf2ss([abs(options["gain"])], poles.coeffs), scan_s)
    # The two steps run side by side.
    setpoint, load = np.eye(2)
    state, integral, slope = np.zeros((len(a), 2)), 0.0, 0.0
    pv, op, delay = [np.zeros(2)], [np.zeros(2)], round(options["dead_time_s"] / scan_s)
    for scan in range(round(duration_s / scan_s)):
        pv.append((c @ state)[0])
        integral += scan_s * (setpoint - pv[-1]) / ti_s
        slope = (slope * td_s / 10 + pv[-1] - pv[-2]) / (td_s / 10 + scan_s)
        op.append(kp * (setpoint - pv[-1] + integral - td_s * slope))
        state = a @ state + b * (op[-1 - delay] + load) if scan >= delay else state
    (followed, upset), answered = np.transpose(pv[1:]), np.transpose(op)[1]
    rate = np.abs(np.diff(answered)).max() / scan_s
    return Steps(100 * (followed.max() - 1), scan_s * np.abs(1 - followed).sum(), np.abs(upset).max(), rate)
