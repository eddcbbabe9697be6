"""Whether a trace shows that the controller was not in charge: a loop in manual, or a plant that is cut off.

The shares below are judgements. They are set wide, so that a sluggish tuning is not taken for manual.
"""

from collections.abc import Callable, Mapping

import numpy as np

from labtuner.records import Array, Trace
from labtuner.scoring.reasons import ASK_FOR_AUTOMATIC
from labtuner.scoring.sensor_faults import longest_constant_stretch
from labtuner.scoring.sensor_noise import MEDIAN_OF_NORMAL
from labtuner.study import Study
from labtuner.study.each_loop import loops_of

# Fewer samples say too little of whether a signal moves.
_FEWEST_SAMPLES = 5
# A signal is averaged over this many parts of the trace, and has moved if the parts differ by more than ...
_PARTS = 5
# ... this many standard errors. Five averages of white noise differ by that much in under 1 of 1,000 traces.
_STANDARD_ERRORS = 6
# The first sample alone shows a fast answer if it is this many standard deviations from the rest.
_ONE_SAMPLE_DEVIATIONS = 4
# A change or an error below this share (of the error, or of the range) is as good as none.
_NEGLIGIBLE = 0.01
# One above this share is large: no dead band or resolution explains that nothing answers it.
_LARGE = 0.1
# A sluggish tuning still moves the measurement by this share of the error.
_WEAK = 0.05
# An output that stands still for this share of a trace is looked at, ...
_STILL_SHARE = 0.2
# ... and should have moved if it would have taken this many of its smallest steps.
_SMALLEST_STEPS = 10
# One that stands still for this share has made too few steps to tell their size, and none are asked for.
_NEARLY_ALL = 0.8
# An output answers a step late if it waits this many times as long as between its later changes, ...
_LATE_ANSWER = 3
# ... and for this share of the trace.
_LATE_SHARE = 0.05
# A short spell is compared with so many of the output's changes on either side of it.
_NEIGHBOURS = 10

OutputRanges = Mapping[str, tuple[float, float]]
"""By name, the lowest and highest value that the controller has given an output in earlier experiments."""


def why_wrong_mode(study: Study, readings: Mapping[str, float]) -> str:
    """What is wrong with the mode tags among these readings, or nothing."""
    for tag, automatic in (each for each in study.modes.values() if each[0] in readings):
        if study.loop and study.loop.bump:
            why = "a bump test needs the loop in manual; switch it, or set loop.bump = 0"
            return why * (readings[tag] in automatic)
        if readings[tag] not in automatic:
            expected = " or ".join(f"{each:g}" for each in automatic)
            loops = [name for name, mode in study.modes.items() if mode == (tag, automatic)]
            why = f"{tag} reads {readings[tag]:g} and not {expected}; {ASK_FOR_AUTOMATIC}"
            return of_the_loop(loops[0], why) if len(loops) == 1 else why
    return ""


def in_any_loop(
    why: Callable[[Study, Trace, OutputRanges], str], study: Study, trace: Trace, seen: OutputRanges
) -> str:
    """One of this module's checks, for each of [loops] in turn."""
    if not study.loops:
        return why(study, trace, seen)
    for name, loop in loops_of(study).items():
        if reason := why(loop.study, loop.trace(trace), loop.own(seen)):
            return of_the_loop(name, reason)
    return ""


def of_the_loop(name: str, clause: str) -> str:
    return f"in the loop {name}, {clause}" if name else clause


def why_open_loop(study: Study, trace: Trace, seen: OutputRanges) -> str:
    """The sign that the loop was open, with a question for the operator, or nothing."""
    if len(trace) < _FEWEST_SAMPLES or (study.loop and study.loop.bump):
        return ""
    columns = trace.columns
    if study.hosted:
        return _plant_ignored_inputs(study, columns)
    measured, error = _control_error(study, columns)
    least = (
        max(_NEGLIGIBLE * _span(study, measured), study.loop.dead_band if study.loop else 0)
        if measured
        else 0
    )
    if error is not None and np.abs(error).max() < least:
        return ""
    if study.inputs and all(np.ptp(columns[name]) == 0 for name in study.inputs):
        name = study.inputs[0]
        if not (_is_saturated(study, name, columns[name][0]) and _error_shrinks(study, columns, error)):
            return f"{name} stayed at {columns[name][0]:.6g} throughout; {ASK_FOR_AUTOMATIC}"
    unanswered = error is not None and _ignores(columns[measured], error)
    if error is not None and unanswered and not any(_follows(columns[n], error) for n in study.inputs):
        return f"{measured} did not answer the set-point; {ASK_FOR_AUTOMATIC}"
    return why_output_stopped(study, trace, seen) or _plant_ignored_inputs(study, columns)


def why_output_stopped(study: Study, trace: Trace, seen: OutputRanges) -> str:
    """A spell in manual: the output stands still while the error goes on changing."""
    if (error := _error_of_single_loop(study, trace)) is None:
        return ""
    name = study.inputs[0]
    output = trace.columns[name]
    # The output may stand at a limit that only the PLC knows, unless it has been seen on both sides of it.
    levels = np.r_[output, seen.get(name, ())]
    long, short = _long_spell(study, output, error), _short_spells(study, trace.time_s, output, error)
    # A dead band that the study does not state holds the output too: but only for a small error, and whenever
    # the loop is at rest, as it is before a step. A study's own experiment does not begin at rest.
    spells = sorted({*long, *short})
    is_alone = len(spells) == 1 and spells[0][0] > 0
    for first, end in spells:
        is_far = _is_beyond_any_dead_band(study, trace, error, first, end)
        if not (is_far or is_alone or ((first, end) in long and not study.designs_experiments)):
            continue
        if levels.min() < output[first] < levels.max():
            return _stayed(name, trace, first, end, "while the error changed")
    return ""


def _is_beyond_any_dead_band(study: Study, trace: Trace, error: Array, first: int, end: int) -> bool:
    """Whether the error was large for most of this spell, or PV crossed a whole step of the set-point."""
    if np.median(np.abs(error[first:end])) > np.abs(error).max() / 2:
        return True
    if not study.designs_experiments:
        return False
    setpoint = trace.columns["SP"]
    before_any_step = np.logical_and.accumulate(setpoint[first:end] == setpoint[first])
    step = np.abs(setpoint - setpoint[0]).max()
    return bool(step and np.ptp(error[first:end][before_any_step]) > step)


def _long_spell(study: Study, output: Array, error: Array) -> list[tuple[int, int]]:
    """One that takes up much of the trace, and in which the error changes a good deal."""
    first, end = longest_constant_stretch(output)
    if end - first < max(_FEWEST_SAMPLES, _STILL_SHARE * len(output)) or not np.ptp(output):
        return []
    # The ends are left out, since the PLC's scan may answer a change of error one sample later.
    # An experiment that labtuner designs may sample many times in one scan.
    late = max((end - first) // 2, 1) if study.designs_experiments else 1
    change = np.ptp(error[first + 1 : end - late])
    if change < _LARGE * np.abs(error).max() or _is_in_dead_band(study, error[first + 1 : end - late]):
        return []
    expected_move = change * np.ptp(output) / np.ptp(error)
    is_clear = end - first >= _NEARLY_ALL * len(output) or expected_move >= _SMALLEST_STEPS * _smallest_step(
        output
    )
    return [(first, end)] * bool(is_clear)


def _short_spells(study: Study, time_s: Array, output: Array, error: Array) -> list[tuple[int, int]]:
    """Those in which an output that otherwise changes all the time misses several of its turns."""
    edges = np.r_[0, np.flatnonzero(np.diff(output)) + 1, len(output)]
    if len(edges) < 2 * _NEIGHBOURS:
        return []
    lengths_s = np.diff(time_s[np.minimum(edges, len(output) - 1)])
    least_change = _SMALLEST_STEPS * _smallest_step(output) * np.ptp(error) / np.ptp(output)
    spells = []
    for at in np.flatnonzero(np.diff(edges) > _FEWEST_SAMPLES + 1):
        first, end = int(edges[at]), int(edges[at + 1])
        usual_s = np.percentile(np.delete(lengths_s, at)[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS], 75)
        # Only what the block has had its usual time to answer.
        during = error[first:end][time_s[first:end] < time_s[end - 1] - usual_s]
        if (
            lengths_s[at] > _LATE_ANSWER * usual_s
            and np.count_nonzero(np.diff(during)) >= _FEWEST_SAMPLES - 1
            and np.ptp(during) > least_change
            and not _is_in_dead_band(study, during)
        ):
            spells.append((first, end))
    return spells


def _is_in_dead_band(study: Study, error: Array) -> bool:
    return bool(study.loop and np.median(np.abs(error)) < study.loop.dead_band)


def why_answer_was_late(study: Study, trace: Trace, before: Mapping[str, float]) -> str:
    """A switch to automatic after the step: the output keeps its value from `before`, then sets off."""
    if (error := _error_of_single_loop(study, trace)) is None:
        return ""
    name = study.inputs[0]
    output = trace.columns[name]
    changes = np.flatnonzero(np.diff(output)) + 1
    if (
        output[0] != before.get(name)
        or len(changes) < _FEWEST_SAMPLES
        or _is_saturated(study, name, output[0])
    ):
        return ""
    end = int(changes[0])
    usual_wait = float(np.median(np.diff(changes[:_FEWEST_SAMPLES])))
    if end < max(_LATE_ANSWER * usual_wait, _LATE_SHARE * len(output)):
        return ""
    had_cause = np.abs(error[:end]).min() > np.abs(error).max() / 2
    sets_off = np.ptp(output[end - 1 : 2 * end]) >= _SMALLEST_STEPS * _smallest_step(output)
    return _stayed(name, trace, 0, end, "though the set-point had stepped") if had_cause and sets_off else ""


def why_reset_was_idle(study: Study, trace: Trace) -> str:
    """For a reset that failed: the output stood still for most of it, and the error did not."""
    if (error := _error_of_single_loop(study, trace)) is None:
        return ""
    name = study.inputs[0]
    first, end = longest_constant_stretch(trace.columns[name])
    if end - first <= len(trace) / 2 or _is_saturated(study, name, trace.columns[name][first]):
        return ""
    is_restless = len(np.unique(error[first:end])) >= _FEWEST_SAMPLES
    return _stayed(name, trace, first, end, "of the reset") if is_restless else ""


def _error_of_single_loop(study: Study, trace: Trace) -> Array | None:
    """None unless this is a PLC's own loop in automatic, with one output and an error worth answering."""
    if (
        study.hosted
        or len(study.inputs) != 1
        or len(trace) < _FEWEST_SAMPLES
        or (study.loop and study.loop.bump)
    ):
        return None
    measured, error = _control_error(study, trace.columns)
    if error is None or np.abs(error).max() < _NEGLIGIBLE * _span(study, measured):
        return None
    return error


def _smallest_step(output: Array) -> float:
    return float(np.diff(np.unique(output)).min())


def _stayed(name: str, trace: Trace, first: int, end: int, circumstance: str) -> str:
    return (
        f"{name} stayed at {trace.columns[name][first]:.6g} from {trace.time_s[first]:g} s to "
        f"{trace.time_s[end - 1]:g} s {circumstance}; {ASK_FOR_AUTOMATIC}"
    )


def _control_error(study: Study, columns: dict[str, Array]) -> tuple[str, Array | None]:
    """The controlled signal and its error [samples], where the study makes plain which they are."""
    if study.designs_experiments and "SP" in columns:
        return "PV", columns[next(iter(study.internal_signals), "SP")] - columns["PV"]
    options = study.controller.options if study.controller else {}
    scored = [name for name in study.outputs if name in study.objective.formula.names]
    setpoints = [name for name in study.experiment.setpoints if not study.is_switch(name)]
    measured = _the_one(options.get("measurement"), scored or study.outputs, "PV")
    setpoint = _the_one(options.get("setpoint"), setpoints, "SP")
    if measured in study.sampled:
        return "", None
    if not measured or not setpoint or study.signals[measured].unit != study.signals[setpoint].unit:
        return "", None
    followed = next(iter(study.internal_signals), setpoint)
    return measured, columns[followed] - columns[measured]


def _the_one(named: object, candidates: list[str], usual: str) -> str:
    if len(candidates) == 1:
        return candidates[0]
    return next((name for name in (named, usual) if isinstance(name, str) and name in candidates), "")


def _fresh(values: Array) -> Array:
    """Without the repeats of a transmitter that updates more slowly than it is read."""
    fresh = values[np.r_[True, np.diff(values) != 0]]
    return fresh if len(fresh) >= _FEWEST_SAMPLES * _PARTS else values


def _noise(values: Array) -> float:
    """Its standard deviation. White noise grows by sqrt(6) in a second difference."""
    return float(np.median(np.abs(np.diff(_fresh(values), 2))) / MEDIAN_OF_NORMAL / np.sqrt(6))


def _least_visible_move(values: Array) -> float:
    return _STANDARD_ERRORS * _noise(values) / float(np.sqrt(len(_fresh(values)) // _PARTS))


def _moves(values: Array, least: float) -> bool:
    """Whether a signal changes by more than `least`, and by more than its noise explains."""
    means = [part.mean() for part in np.array_split(values, _PARTS)]
    at_once = abs(values[0] - means[1]) > max(least, _ONE_SAMPLE_DEVIATIONS * _noise(values))
    return bool(at_once or np.ptp(means) > max(least, _least_visible_move(values)))


def _follows(output: Array, error: Array) -> bool:
    """Whether an output moves, if only with the sensor's noise. Noise of its own does not count."""
    if not np.ptp(output) or not np.ptp(error):
        return _moves(output, 0.0)
    return _moves(output, 0.0) or abs(np.corrcoef(output, error)[0, 1]) > _STANDARD_ERRORS / np.sqrt(
        len(error)
    )


def _ignores(measured: Array, error: Array) -> bool:
    """Whether a signal stays where it is, and is quiet enough for even a weak answer to have shown."""
    largest = float(np.abs(error).max())
    return _least_visible_move(measured) < _WEAK * largest and not _moves(measured, _NEGLIGIBLE * largest)


def _error_shrinks(study: Study, columns: dict[str, Array], error: Array | None) -> bool:
    """Whether the plant goes where an output at its limit is meant to take it."""
    if error is None:
        return bool(study.sampled) or any(
            _moves(columns[name], _NEGLIGIBLE * _span(study, name)) for name in study.outputs
        )
    first, *_, last = (abs(part.mean()) for part in np.array_split(error, _PARTS))
    return bool(last < (1 - _LARGE) * first)


def _plant_ignored_inputs(study: Study, columns: dict[str, Array]) -> str:
    moved = [name for name in study.inputs if np.ptp(columns[name]) > _LARGE * _span(study, name)]
    # The answer may lie in a signal that is not watched throughout.
    if (
        not moved
        or not study.outputs
        or study.sampled
        or any(np.ptp(columns[name]) for name in study.outputs)
    ):
        return ""
    return (
        f"{' and '.join(study.outputs)} never changed, though {moved[0]} did; is the sensor frozen, "
        f"or the plant switched off, or does the PLC not pass {moved[0]} on to it?"
    )


def _is_saturated(study: Study, name: str, value: float) -> bool:
    options = study.controller.options if study.controller else {}
    limits = [*study.signals[name].range, options.get("output_low"), options.get("output_high")]
    near = _NEGLIGIBLE * _span(study, name)
    return any(isinstance(limit, int | float) and abs(value - limit) <= near for limit in limits)


def _span(study: Study, name: str) -> float:
    low, high = study.signals[name].range
    return high - low
