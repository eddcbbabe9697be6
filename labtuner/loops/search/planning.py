"""The next experiment: how far to step, how long to hold and how fast to sample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.blocks.rate_limit import highest_rate
from labtuner.loops.blocks.study_block import block_of
from labtuner.loops.design.margins import StepResponses, settling_time_s
from labtuner.loops.experiments.step_test import longest_hold_s, step_times_s
from labtuner.loops.records import Plan
from labtuner.loops.search.analysis import Analysis
from labtuner.records import Trace, Trial, Tuning
from labtuner.study import Study

# The numbers below are judgements.
# Up, down past the start, and back. The middle step is twice the size, and tells four times as much.
_PATTERN = np.array([0.0, 1.0, -1.0, 0.0])
# In settling times. A step tells most in its first part, so only the last one is left to settle.
_HOLDS = np.array([0.2, 0.6, 0.6, 0.9])
# A slow tail is not waited for beyond this many times the process's own time scale.
_LONGEST_SETTLING = 25.0
_SAMPLES = 1500
_MOST_SAMPLES = 6000
# The twin must expect PV to stay within this share of the band, and OP within this share of its room.
_BAND_SHARE = 0.75
_OP_SHARE = 0.9
# OP's room, as a share of its range, where it is not logged.
_UNKNOWN_ROOM = 0.25
# Steps are not made smaller for OP's sake than this many deviations of the sensor's noise.
_LEAST_DEVIATIONS = 20.0
# Where a first experiment showed too little, its hold may have been far too long or too short for the
# process. So the next has many steps, with these shares of that hold; each further one has them this many
# times as long.
_MIXED_PATTERN = np.array([0.0, 1.0, -1.0, 1.0, -1.0, 1.0, -1.0, 1.0, 0.0])
_MIXED_HOLDS = np.array([0.15, 0.3, 0.15, 0.6, 0.3, 0.15, 0.9, 0.3, 0.6])
_LONGER = 1.5
# A loop whose PV spans less than this share of the set-point's steps is sluggish. Its gain is raised so that
# PV would span the second share, but by no more than the factor. Even on pure dead time that leaves a gain
# margin of 1.5.
_SLUGGISH = 0.45
_LIVELY = 0.8
_LIVELIER = 3.0


def plan_for(study: Study, analysis: Analysis, gains: PidGains, last: Trace) -> Plan:
    """For a tuning that is stable on the twin. `last` is the latest trace, which shows where OP rests."""
    step, band = study.step_and_band
    process, sensor = analysis.design.process, analysis.twin.sensor
    longest_s = _LONGEST_SETTLING * max(1 / process.frequency_of_lag(120), float(process.dead_time_s[0]))
    holds_s = _HOLDS * min(settling_time_s(process, gains) or longest_s, longest_s)
    if study.has_own_aim:
        # The study's formulae are meant for one whole step, which starts from rest.
        length_s = 30 / process.frequency_of_lag(150)
        return Plan([0.0, step], [length_s / 2, length_s], length_s / _SAMPLES)
    duration_s = float(holds_s.sum())

    steps = StepResponses(process, gains, duration_s)
    starts_s = np.cumsum(holds_s)[:-1]
    pv, op = (
        sum(
            size * np.interp(steps.time_s - at_s, steps.time_s, each, left=0)
            for size, at_s in zip(np.diff(_PATTERN), starts_s, strict=True)
        )
        for each in (steps.setpoint(), steps.setpoint_output())
    )
    low, high = analysis.design.block.op_range
    room = _UNKNOWN_ROOM * (high - low)
    if "OP" in last.columns:
        resting = float(np.nanmedian(last.columns["OP"]))
        room = min(resting - low, high - resting) - 2 * sensor.noise * float(
            analysis.design.noise_gain(gains)
        )
    # A move that a rate limit draws out beyond the process's response adds a lag that no design knows.
    rate = min(highest_rate(each.time_s, each.op) for each in analysis.recordings)
    room = min(room, rate / process.frequency_of_lag(150))
    for_op = max(_OP_SHARE * room / np.abs(op).max(), _LEAST_DEVIATIONS * sensor.noise, step / 20)
    size = min(step, for_op, _BAND_SHARE * band / np.abs(pv).max())

    sample_time_s = duration_s / _SAMPLES
    if sensor.update_s:
        # Each of the transmitter's readings should be seen, and the time at which it came.
        sample_time_s = max(min(sample_time_s, sensor.update_s / 4), duration_s / _MOST_SAMPLES)
    return Plan((size * _PATTERN).tolist(), holds_s.tolist(), sample_time_s)


def repeat_plan(study: Study, looks: Sequence[Trial]) -> Plan:
    """After these trials have left the model in doubt."""
    step, band = study.step_and_band
    first = study.first_plan()
    hold_s = max((longest_hold_s(*each) for each in _stepped(looks[0])), default=0.0)
    traces = [trace for trial in looks for trace in trial.traces]
    if not hold_s or first.moves == "OP" or study.has_own_aim or any(trial.trip for trial in looks):
        return study.first_plan(hold_s * _LONGER ** len(looks))
    # Steps of twice the size overshoot twice as far, and may meet what is left of the one before.
    reach = max(np.abs(each.columns["PV"] - each.columns["SP"][0]).max() for each in traces)
    stepped = max(np.abs(each.columns["SP"] - each.columns["SP"][0]).max() for each in traces)
    size = min(step, _BAND_SHARE * band / max(3 * reach / stepped - 2, 1))
    holds_s = _MIXED_HOLDS * hold_s * _LONGER ** (len(looks) - 1)
    return Plan((size * _MIXED_PATTERN).tolist(), holds_s.tolist(), float(holds_s.sum()) / _SAMPLES / 2)


def livelier(study: Study, trial: Trial) -> Tuning | None:
    """A higher gain, if this trial's loop was so sluggish that it is safe without a model; else None.

    Such a loop moves PV too little to learn from. One that is near instability would have come near its
    set-point.
    """
    block, columns = block_of(study), trial.traces[-1].columns
    if trial.status != "completed" or not study.designs_experiments or study.first_plan().moves == "OP":
        return None
    low, high = block.op_range
    if "OP" not in columns or not low < columns["OP"].min() <= columns["OP"].max() < high:
        return None
    spanned, stepped = float(np.ptp(columns["PV"])), float(np.ptp(columns["SP"]))
    if not 0 < spanned < _SLUGGISH * stepped:
        return None
    gains, factor = block.gains(trial.tuning), min(_LIVELY * stepped / spanned, _LIVELIER)
    higher = replace(gains, kp=factor * gains.kp, ki=factor * gains.ki, kd=factor * gains.kd)
    tuning = {name: float(f"{value:.4g}") for name, value in block.tuning(higher, trial.tuning).items()}
    tuning |= {each.name: each.fixed for each in study.space.dimensions if each.fixed == 0}
    return None if study.space.problem(tuning) else tuning


def moving_time_s(trial: Trial) -> float:
    """From each experiment's first step to its end."""
    return sum(float(np.ptp(step_times_s(*each))) for each in _stepped(trial))


def _stepped(trial: Trial) -> list[tuple[Trace, str]]:
    """Each trace that shows the signal which was moved, with that signal's name."""
    moves = trial.plan.moves if trial.plan else "SP"
    return [(trace, moves) for trace in trial.traces if len(trace) and moves in trace.columns]
