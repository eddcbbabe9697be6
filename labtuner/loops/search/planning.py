"""The next experiment: how far to step, how long to hold and how fast to sample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labtuner.loops.blocks.blocks import Block, PidGains
from labtuner.loops.blocks.rate_limit import highest_rate
from labtuner.loops.blocks.study_block import block_of
from labtuner.loops.design.margins import StepResponses, settling_time_s
from labtuner.loops.design.robust import Design
from labtuner.loops.experiments.step_test import (
    LEAST_DEVIATIONS,
    longest_hold_s,
    step_off_the_limits,
    step_times_s,
)
from labtuner.loops.records import Plan
from labtuner.loops.search.analysis import Analysis
from labtuner.loops.search.stated import Stated, level_limits
from labtuner.records import Array, Trace, Trial, Tuning
from labtuner.study import Study
from labtuner.twin.linear.sensor import Sensor

# The numbers below are judgements.
# Up, down past the start, and back. The middle step is twice the size, and tells four times as much.
_PATTERN = np.array([0.0, 1.0, -1.0, 0.0])
# In settling times. A step tells most in its first part, so only the last one is left to settle.
_HOLDS = np.array([0.2, 0.6, 0.6, 0.9])
# Up and back, in the same time.
_UPWARDS, _UPWARD_HOLDS = np.array([0.0, 1.0, 0.0]), np.array([0.2, 1.05, 1.05])
# A slow tail is not waited for beyond this many times the process's own time scale.
_LONGEST_SETTLING = 25.0
# A tuning that is slower still by design shows no more in that time than in this share of it.
_OF_A_SLOW_TUNING = 0.4
# Before such a tuning: a short step, and then so long that little of the 5% of a settled step is left.
_RESTING_HOLDS = np.array([0.1, 0.3, 1.5])
# Where a trace began and ended is the mean of one part in so many of its samples.
_ENDS = 50
SAMPLES = 1500
MOST_SAMPLES = 6000
# The twin must expect PV to stay within this share of the band, and OP within this share of its room.
BAND_SHARE = 0.75
OP_SHARE = 0.9
# OP's room, as a share of its range, where it is not logged.
_UNKNOWN_ROOM = 0.25
# Noise is allowed for up to this many of its deviations, which about one sample in a thousand passes.
NOISE_DEVIATIONS = 3.0
# Steps are not made smaller than this share of `step`.
SMALLEST = 0.05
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
    plans = [steps_for(analysis.design, gains)]
    if level_limits(study):
        # The study's limits are for a step upwards, and may leave little room below.
        plans.append(Plan(_UPWARDS.tolist(), (_UPWARD_HOLDS / _HOLDS.sum() * sum(plans[0].holds_s)).tolist()))
    plans = [scaled(each, _largest_size(study, analysis, gains, last, each)) for each in plans]
    return _sampled(max(plans, key=lambda each: float(np.sum(np.diff(each.offsets) ** 2))), analysis)


def steps_for(design: Design, gains: PidGains) -> Plan:
    """Steps of 1, each held as long as this tuning needs."""
    settling_s = _settling_s(design, gains) * (_OF_A_SLOW_TUNING if _is_slow(design, gains) else 1)
    return Plan(_PATTERN.tolist(), (_HOLDS * settling_s).tolist())


def superposed(plan: Plan, time_s: Array, response: Array) -> Array:
    """What the plan's steps do to a signal, from its answer to one step. Both are at `time_s`."""
    steps = zip(np.diff(plan.offsets), np.cumsum(plan.holds_s)[:-1], strict=True)
    return np.asarray(sum(size * np.interp(time_s - at_s, time_s, response, left=0) for size, at_s in steps))


def resting_plan(
    study: Study, analysis: Analysis, present: PidGains, gains: PidGains, last: Trace
) -> Plan | None:
    """An experiment under the `present` tuning that ends at rest, if `gains` are too slow to take over yet.

    What is left of the last experiment is a load to the next tuning, and a slow one lets that move PV far.
    """
    design, band = analysis.design, study.step_and_band[1]
    if not _is_slow(design, gains) or not np.isfinite(design.likely_peak(present)):
        return None
    duration_s = sum(plan_for(study, analysis, gains, last).holds_s)
    if _drift(analysis, StepResponses(design.process, gains, duration_s), last) < BAND_SHARE * band / 2:
        return None
    plan = Plan(_UPWARDS.tolist(), (_RESTING_HOLDS * _settling_s(design, present)).tolist())
    return _sampled(scaled(plan, _largest_size(study, analysis, present, last, plan)), analysis)


def _longest_settling_s(design: Design) -> float:
    return _LONGEST_SETTLING * max(
        1 / design.process.frequency_of_lag(120), float(design.process.dead_time_s[0])
    )


def _settling_s(design: Design, gains: PidGains) -> float:
    return min(settling_time_s(design.process, gains) or np.inf, _longest_settling_s(design))


def _is_slow(design: Design, gains: PidGains) -> bool:
    """Whether the aim has made the tuning too slow to settle within an experiment."""
    return not design.is_for_loads and _settling_s(design, gains) == _longest_settling_s(design)


def _drift(analysis: Analysis, steps: StepResponses, last: Trace) -> float:
    """About how far PV goes from SP under the tuning of `steps`, if that takes over where `last` ended."""
    process, direction = analysis.design.process, analysis.design.direction
    known = np.isfinite(sum(last.columns.get(name, 0.0) for name in ("SP", "PV", "OP")))
    time_s, offset = last.time_s[known], last.columns["PV"][known] - last.columns["SP"][known][0]
    ends = max(len(time_s) // _ENDS, 1)
    first, final = offset[:ends].mean(), offset[-ends:].mean()
    if "OP" not in last.columns:
        return float(abs(final))
    # The OP that would have held PV at SP throughout, by the model's slowest pole.
    op, weights = last.columns["OP"][known], np.gradient(time_s)
    slope = (final - first) / np.ptp(time_s) + process.pole[0] * np.average(offset, weights=weights)
    balance = np.average(op, weights=weights) - direction * slope / process.gain[0]
    return float(abs(final) + abs(op[-ends:].mean() - balance) * np.abs(steps.load()).max())


def _sampled(plan: Plan, analysis: Analysis) -> Plan:
    duration_s, update_s = sum(plan.holds_s), analysis.twin.sensor.update_s
    sample_time_s = duration_s / SAMPLES
    if update_s:
        # Each of the transmitter's readings should be seen, and the time at which it came.
        sample_time_s = max(min(sample_time_s, update_s / 4), duration_s / MOST_SAMPLES)
    return replace(plan, sample_time_s=sample_time_s)


def scaled(plan: Plan, size: float) -> Plan:
    return replace(plan, offsets=[size * each for each in plan.offsets])


def _largest_size(study: Study, analysis: Analysis, gains: PidGains, last: Trace, plan: Plan) -> float:
    """For a plan whose offsets are at most 1: the size at which the twin expects it to keep every limit."""
    (step, band), design, noise = study.step_and_band, analysis.design, analysis.twin.sensor.noise
    steps = StepResponses(design.process, gains, sum(plan.holds_s))
    responses = {"SP": np.ones(steps.points), "PV": steps.setpoint(), "OP": steps.setpoint_output()}
    moves = {name: superposed(plan, steps.time_s, each) for name, each in responses.items()}
    room = room_of_op(design.block, last) - NOISE_DEVIATIONS * noise * float(design.noise_gain(gains))
    # A move that a rate limit draws out beyond the process's response adds a lag that no design knows.
    rate = min(highest_rate(each.time_s, each.op) for each in analysis.recordings)
    for_rate = OP_SHARE * rate / design.process.frequency_of_lag(150) / np.abs(moves["OP"]).max()
    for_op = OP_SHARE * room / np.abs(moves["OP"]).max()
    drift = _drift(analysis, steps, last) if _is_slow(design, gains) else 0.0
    for_band = (BAND_SHARE * band - NOISE_DEVIATIONS * noise - drift) / np.abs(moves["PV"]).max()
    size = min(step, for_op, max(for_rate, LEAST_DEVIATIONS * noise), for_band)
    if isinstance(design.stated, Stated):
        sizes = size * np.linspace(1, 0, 50)
        sized = {name: sizes[:, None] * each for name, each in moves.items()}
        distances = design.stated.distances_to_levels(steps.time_s, sized).values()
        size = sizes[np.argmax(np.min([sizes, *distances], axis=0) >= 0)]
    return float(max(size, SMALLEST * step))


def room_of_op(block: Block, trace: Trace) -> float:
    """How far OP is from its nearer limit, at rest."""
    low, high = block.op_range
    if "OP" not in trace.columns:
        return _UNKNOWN_ROOM * (high - low)
    resting = float(np.nanmedian(trace.columns["OP"]))
    return min(resting - low, high - resting)


def first_plan(study: Study, tuning: Tuning, least_hold_s: float = 0.0) -> Plan:
    """The study's, with all that is known of OP before there is a model."""
    gains = block_of(study).gains(tuning)
    return replace(study.first_plan(least_hold_s), op_jump=float(gains.kp * gains.setpoint_weight))


def repeat_plan(study: Study, looks: Sequence[Trial], tuning: Tuning) -> Plan:
    """For this tuning, after these trials have left the model in doubt."""
    step, band = study.step_and_band
    first = study.first_plan()
    hold_s = max((longest_hold_s(*each) for each in _stepped(looks[0])), default=0.0)
    traces = [trace for trial in looks for trace in trial.traces]
    if not hold_s or first.moves == "OP" or level_limits(study) or any(trial.trip for trial in looks):
        return first_plan(study, tuning, hold_s * _LONGER ** len(looks))
    # Steps of twice the size overshoot twice as far, and may meet what is left of the one before.
    reach = max(np.abs(each.columns["PV"] - each.columns["SP"][0]).max() for each in traces)
    stepped = max(np.abs(each.columns["SP"] - each.columns["SP"][0]).max() for each in traces)
    size = min(step, BAND_SHARE * band / max(3 * reach / stepped - 2, 1))
    noise = Sensor.of([(traces[0].time_s, traces[0].columns["PV"])]).noise
    room = room_of_op(block_of(study), traces[-1])
    size = min(size, step_off_the_limits(2 * first_plan(study, tuning).op_jump, room, noise, step))
    holds_s = _MIXED_HOLDS * hold_s * _LONGER ** (len(looks) - 1)
    return Plan((size * _MIXED_PATTERN).tolist(), holds_s.tolist(), float(holds_s.sum()) / SAMPLES / 2)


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
    tuning = block.rounded_tuning(higher, trial.tuning)
    tuning |= {each.name: each.fixed for each in study.space.dimensions if each.fixed == 0}
    return None if study.space.problem(tuning) else tuning


def in_manual(trial: Trial) -> bool:
    return trial.plan is not None and trial.plan.moves == "OP"


def moving_time_s(trial: Trial) -> float:
    """From each experiment's first step to its end."""
    return sum(float(np.ptp(step_times_s(*each))) for each in _stepped(trial))


def _stepped(trial: Trial) -> list[tuple[Trace, str]]:
    """Each trace that shows the signal which was moved, with that signal's name."""
    moves = trial.plan.moves if trial.plan else "SP"
    return [(trace, moves) for trace in trial.traces if len(trace) and moves in trace.columns]
