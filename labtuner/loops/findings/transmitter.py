"""Finds a sensor that is coarse, slow to update or frozen."""

from collections.abc import Sequence

import numpy as np

from labtuner.loops.findings.signals import Signals
from labtuner.loops.records import LoopFinding
from labtuner.twin.linear.sensor import Sensor

# The numbers below are judgements, checked by benchmarks/loop_diagnosis.py.
# Steps of this share of the loop's moves are about as wide as the band within which a loop counts as settled.
_COARSE = 0.035
# A sensor is slow if the block runs this many times for each reading, and if half of its update time, which
# is the delay that it adds, is this share of the loop's dead time.
_SCANS_FOR_A_READING = 1.7
_SHARE_OF_DEAD_TIME = 0.15
# A noisy PV is frozen if it stands still this many times as long as it otherwise does, in nine cases of ten.
_TIMES_USUAL = 8.0
_FEWEST_SAMPLES = 12
# So many changes of PV are looked at together. Noise reverses two in three of them, and a smooth signal few.
_NEIGHBOURS = 20
_REVERSING = 0.5
# Changes smaller than this share of PV may be the rounding of a float32.
_ROUNDING = 1e-6
# Noise that changes PV by fewer of the sensor's steps than this may well leave it standing.
_NOISE_IN_STEPS = 1.5


def coarse_sensor(sensor: Sensor, moves: float) -> LoopFinding | None:
    """`moves` is how far the loop was moved, in PV's unit."""
    if sensor.resolution < _COARSE * moves or not moves:
        return None
    return LoopFinding(
        "coarse_sensor",
        f"The sensor is coarse: PV moves in steps of {sensor.resolution:.3g}, which is "
        f"{sensor.resolution / moves:.0%} of the distance that the loop was moved. The loop cannot hold PV "
        "closer than one step, and each step kicks OP. Narrow the transmitter's range, or give PV more "
        "digits.",
    )


def slow_sensor(
    recordings: Sequence[Signals], sensor: Sensor, dead_time_s: float | None
) -> LoopFinding | None:
    """`dead_time_s` is the whole loop's, or None if it is not known."""
    between_s = [
        np.diff(each.time_s[1:][np.diff(each.op) != 0]) for each in recordings if each.op is not None
    ]
    scans_s = np.concatenate([np.zeros(0), *between_s])
    if not len(scans_s) or sensor.update_s < _SCANS_FOR_A_READING * np.median(scans_s):
        return None
    if dead_time_s is None or sensor.update_s / 2 < _SHARE_OF_DEAD_TIME * dead_time_s:
        return None
    return LoopFinding(
        "slow_sensor",
        f"The sensor is slow: PV takes a new value only every {sensor.update_s:.3g} s, which adds about "
        f"{sensor.update_s / 2:.3g} s of dead time. A faster transmitter would allow a tighter tuning.",
    )


def frozen_sensor(recordings: Sequence[Signals], sensor: Sensor) -> LoopFinding | None:
    noisy = any(_shows_noise(each, sensor) for each in recordings)
    stands = [stand for each in recordings if noisy and (stand := _longest_freeze(each))]
    if not any(np.ptp(each.pv) for each in recordings):
        moved = [each for each in recordings if each.op is not None and np.ptp(each.op)]
        stands = [(float(np.ptp(each.time_s)), float(each.pv[0])) for each in moved]
    if not stands:
        return None
    seconds, value = max(stands)
    return LoopFinding(
        "frozen_sensor",
        f"The sensor looks frozen: PV stood at exactly {value:.6g} for {seconds:.3g} s, without even noise. "
        "The loop is blind while it does. Check the transmitter, its range and its link to the PLC.",
    )


def _shows_noise(signals: Signals, sensor: Sensor) -> bool:
    """Whether PV jitters somewhere, by enough that it could not stand still for long."""
    changes = np.diff(signals.pv)
    changes = changes[changes != 0]
    parts = changes[: len(changes) - len(changes) % _NEIGHBOURS].reshape(-1, _NEIGHBOURS)
    reversing = np.mean(parts[:, 1:] * parts[:, :-1] < 0, axis=1) > _REVERSING
    step = max(sensor.resolution, _ROUNDING * np.abs(signals.pv).max())
    return bool(reversing.any() and np.median(np.abs(parts[reversing])) > _NOISE_IN_STEPS * step)


def _longest_freeze(signals: Signals) -> tuple[float, float] | None:
    """How long PV stood still and at what value, if that is far longer than it did before and after."""
    edges = np.r_[0, np.flatnonzero(np.diff(signals.pv)) + 1, len(signals.pv) - 1]
    lengths_s = np.diff(signals.time_s[edges])
    longest = int(lengths_s.argmax())
    near_s = lengths_s[max(longest - _NEIGHBOURS, 0) : longest + _NEIGHBOURS]
    usual_s = np.quantile(near_s, 0.9) if len(near_s) > 1 else 0.0
    if lengths_s[longest] > _TIMES_USUAL * usual_s and np.diff(edges)[longest] >= _FEWEST_SAMPLES:
        return float(lengths_s[longest]), float(signals.pv[edges[longest]])
    return None
