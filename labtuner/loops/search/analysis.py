"""All that a loop's traces tell: its twin, the best robust tuning, and how any tuning would do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from labtuner.loops.blocks.blocks import Block, PidGains
from labtuner.loops.blocks.explanation import Explanation, explain, keys_shown
from labtuner.loops.blocks.rate_limit import largest_move
from labtuner.loops.blocks.signal_path import SignalPath, setpoint_name
from labtuner.loops.design.feed_forward import best_feed_forward, no_feed_forward
from labtuner.loops.design.performance import Evaluation
from labtuner.loops.design.process import Complex, Process
from labtuner.loops.design.robust import Design, Elsewhere, Limits
from labtuner.loops.records import FeedForward, LoopModel, ModelFit, Performance
from labtuner.loops.search.description import describe
from labtuner.records import Array, Trace, Tuning
from labtuner.study.loop_defaults import DISTURBANCE
from labtuner.study.loop_section import LoopSection
from labtuner.twin.linear.block_timing import CLEARLY_SLOWER, LoopTrace, block_delay_s, block_period_s, replay
from labtuner.twin.linear.comparison import model_fit
from labtuner.twin.linear.disturbance import NO_EFFECT, STILL, moves
from labtuner.twin.linear.gain_shapes import Curve
from labtuner.twin.linear.segments import Recording
from labtuner.twin.linear.twin import LinearTwin, fit_linear_twin

# The numbers below are judgements.
# Above this uncertainty, a best tuning that passes its limit by this factor calls for more data. Below it,
# the process is to blame.
_SURE = 0.08
_UNSURE_PEAK = 1.25
# The design aims at these shares of its limits, so that the next fit does not put it over by a hair.
PEAK_MARGIN = 0.995
NOISE_MARGIN = 0.97
# A block that runs this much faster than the process moves may as well be continuous.
_NEGLIGIBLE_PERIOD = 0.003
# Above this uncertainty, or behind a valve that slips, the ensemble gains a pessimistic member. Its short
# lags are cut to this share, and its dead time is longer by this many times the uncertainty.
ROUGH = 0.05
_SHARPER = 0.3
_LATER = 3.0
# A pole at this share of the crossover frequency turns the phase there by about a degree.
_NO_POLE = 0.02
# The change between two noisy values has √2 times their deviation, and is within twice that in 95% of scans.
_DEVIATIONS_IN_A_MOVE = 2 * np.sqrt(2)

Fitter = Callable[[Sequence[Recording], int, Process | None], LinearTwin]
"""As `fit_linear_twin`."""
fit_with_two_gains: Fitter = partial(fit_linear_twin, two_gains=True)


@dataclass(frozen=True)
class Analysis:
    twin: LinearTwin
    design: Design
    recordings: Sequence[Recording]
    """What the twin was fitted to."""

    @cached_property
    def model(self) -> LoopModel:
        model = describe(self.twin)
        if not (filter_s := self.twin.block_filter_s):
            return model
        more = f"The block adds a lag of about {filter_s:.3g} s, as a filter on PV or OP does."
        return replace(model, text=f"{model.text} {more}")

    @cached_property
    def fit(self) -> ModelFit:
        return model_fit(self.twin, self.recordings)

    @cached_property
    def doubt(self) -> str:
        """Why the data cannot tell a tuning, as a clause, or nothing."""
        if self.twin.doubt:
            return self.twin.doubt
        if self.best_settings is None:
            return "no tuning is stable on all the models that fit them"
        peak = self.design.likely_peak(self.design.gains(self.best_settings))
        if calls_for_more_data(float(peak) / self.design.limits.peak, self.twin.uncertainty):
            return "no tuning is robust on all the models that fit them"
        return ""

    @cached_property
    def best_settings(self) -> Array | None:
        """Gain, Ti and Td [3], as `Block.from_times` takes them."""
        limits = self.design.limits
        aimed = replace(limits, peak=PEAK_MARGIN * limits.peak, noise_gain=NOISE_MARGIN * limits.noise_gain)
        return replace(self.design, limits=aimed).best()

    @cached_property
    def settings_if_certain(self) -> Array | None:
        """As `best_settings`, if the likeliest model were known to be the true one."""
        return self.design.if_certain.best(start=self.best_settings)

    def best_tuning(self, like: Tuning | None = None) -> Tuning | None:
        """In the block's own units, with the signs of `like`, and rounded to what a person would type."""
        if self.best_settings is None:
            return None
        return self.design.block.rounded_tuning(self.design.gains(self.best_settings), like)

    def gains(self, tuning: Tuning) -> PidGains:
        return self.design.scanned(self.design.block.gains(tuning))

    @cached_property
    def evaluation(self) -> Evaluation:
        return Evaluation(self.design, self.twin.sensor.noise)

    def peak(self, gains: PidGains) -> float:
        """On the likeliest model; infinite if the loop is unstable."""
        return self.evaluation.peak(gains)

    def performance(self, tuning: Tuning, trial: int | None = None) -> Performance:
        return self.evaluation.performance(self.gains(tuning), tuning, trial)

    def feed_forward(self, tuning: Tuning) -> FeedForward | None:
        """Beside this tuning. None where no DV is logged, or the tuning is unstable."""
        twin, design, gains = self.twin, self.design, self.gains(tuning)
        if all(each.dv is None for each in self.recordings) or not np.isfinite(self.peak(gains)):
            return None
        if (from_dv := twin.from_dv) is None:
            return no_feed_forward(NO_EFFECT if moves(each.dv for each in self.recordings) else STILL)

        def closed(s: Complex) -> tuple[Complex, Complex]:
            loop = design.process[: len(from_dv)].at(s) * gains.response(cast(Array, s / 1j))
            return twin.models.at(s) / (1 + loop), from_dv.at(s) / (1 + loop)

        return best_feed_forward(closed, 1 / design.process.frequency_of_lag(150))


def calls_for_more_data(excess: float, uncertainty: float) -> bool:
    """Whether the twin is to blame for a best tuning whose likely peak is `excess` times its limit."""
    return excess > _UNSURE_PEAK and uncertainty > _SURE


def analyse(
    section: LoopSection,
    block: Block,
    runs: Sequence[tuple[Tuning | None, Trace]],
    seed: int = 0,
    earlier: Process | None = None,
    fit: Fitter = fit_with_two_gains,
) -> Analysis:
    """From traces with PV and OP, or with PV, SP and a known tuning.

    Raises NoResponse if they show nothing.
    """
    known = [(None if tuning is None else block.gains(tuning), trace) for tuning, trace in runs]
    return analyse_gains(section, block, known, seed, earlier, fit)


def analyse_gains(
    section: LoopSection,
    block: Block,
    runs: Sequence[tuple[PidGains | None, Trace]],
    seed: int = 0,
    earlier: Process | None = None,
    fit: Fitter = fit_linear_twin,
) -> Analysis:
    """As `analyse`, for tunings that have been turned into gains."""
    automatic = [(gains, trace) for gains, trace in runs if gains is not None]
    recordings = [
        Recording(trace.time_s, trace.columns["PV"], trace.columns["OP"], dv=trace.columns.get(DISTURBANCE))
        for _, trace in runs
        if {"PV", "OP"} <= trace.columns.keys()
    ]
    for gains, trace in automatic:
        if (loop := _loop_trace(gains, trace)) and loop.op is None:
            op = replay(loop.behind(SignalPath.declared(section, gains)), block.period_s or 0.01)
            dv = trace.columns.get(DISTURBANCE)
            dv = None if dv is None else np.interp(loop.time_s, trace.time_s, dv)
            recordings.append(Recording(loop.time_s, loop.pv, op, dv=dv))
    return behind_its_block(fit(recordings, seed, earlier), recordings, section, block, automatic)


def behind_its_block(
    twin: LinearTwin,
    recordings: Sequence[Recording],
    section: LoopSection,
    block: Block,
    automatic: Sequence[tuple[PidGains, Trace]],
) -> Analysis:
    """The twin in a loop with the block's period, filters and delay, as the runs in automatic show them."""
    loops = [each for gains, trace in automatic if (each := _loop_trace(gains, trace))]
    scale_s = max(1 / twin.models.frequency_of_lag(150), 2 * twin.step_s)
    period_s = block.period_s or block_period_s(loops, twin.sensor)
    explained = explain(block, automatic)
    declared, block = block, block.changed(keys_shown(block, explained))
    further_s = block.section.pv_filter_s - declared.section.pv_filter_s
    filter_s = block.section.pv_filter_s + block.section.op_filter_s
    bare = [
        loop
        for run, found in zip(automatic, explained, strict=True)
        if (loop := _bare(block, *run, found, further_s))
    ]
    # A block that is slower than its transmitter holds OP for longer than the fit from OP to PV can see.
    shows_scans = period_s > CLEARLY_SLOWER * twin.step_s and any(each.op is not None for each in loops)
    hold_s = (period_s - twin.sensor.update_s) / 2 if shows_scans else 0.0
    delay_s = max(block_delay_s(bare, period_s, block.op_range, scale_s), hold_s)
    twin = replace(twin.delayed(delay_s), block_filter_s=filter_s)

    period_s = max(period_s, _NEGLIGIBLE_PERIOD * scale_s)
    low, high = block.op_range
    # Noise that drives OP into a rate limit leaves a loop that is no longer the linear one of the design.
    rate_limited = min((largest_move(each.op) for each in loops if each.op is not None), default=np.inf)
    most_noise = min(section.output_noise / 100 * (high - low), rate_limited / _DEVIATIONS_IN_A_MOVE)
    noise_gain = most_noise / max(twin.sensor.noise, 1e-300)
    # A transmitter that seems to keep pace with the block gives it a new reading in each period.
    held_s = twin.sensor.update_s if twin.sensor.update_s > CLEARLY_SLOWER * period_s else 0.0
    process = _for_design(twin.models, twin, period_s)
    elsewhere: tuple[Elsewhere, ...] = ()
    if (two := twin.two_gains) and two.is_notable:
        # The loop spends its time on both sides of a knee, but only touches the end of a curve.
        elsewhere = (
            Elsewhere(_for_design(two.other, twin, period_s), in_aim=not isinstance(two.shape, Curve)),
        )
    limits = Limits(section.robustness, noise_gain, held_s, twin.sensor.colour)
    design = Design(
        process, block, period_s, limits, float(np.sign(twin.models.gain[0])), elsewhere=elsewhere
    )
    return Analysis(twin, design, recordings)


def _for_design(models: Process, twin: LinearTwin, period_s: float) -> Process:
    # A dead time shorter than the data can show is not relied on.
    seen = replace(models, dead_time_s=np.maximum(models.dead_time_s, twin.step_s / 2))
    # What is left of a pole in an integrator is too slow to matter to the fit, and would to a slow tuning.
    if abs(seen.pole[0]) < _NO_POLE * twin.crossover_frequency and describe(twin).kind == "integrating":
        seen = replace(seen, pole=np.r_[0.0, seen.pole[1:]])
    if twin.uncertainty > ROUGH or twin.valve.slip:
        seen = Process.joined([seen, _pessimistic(seen[0], twin.uncertainty)])
    return seen.without_direction().delayed(-period_s / 2)


def _pessimistic(model: Process, uncertainty: float) -> Process:
    """Rough data hide a lag in the dead time, and blur dead time into short lags. This model allows for both.

    As the ensemble's worst member, it keeps a tuning well away from instability, but need not keep the peak.
    """
    gain, pole, lag_s, second_lag_s, lead_s, dead_time_s = (float(each[0]) for each in vars(model).values())
    moved_s = 0.0
    if lag_s < dead_time_s / 3:
        moved_s, lag_s, second_lag_s = (1 - _SHARPER) * lag_s, _SHARPER * lag_s, _SHARPER * second_lag_s
    if pole * dead_time_s > 3:
        moved_s, gain, pole = moved_s + (1 - _SHARPER) / pole, gain / _SHARPER, pole / _SHARPER
    return Process.of(
        gain, pole, dead_time_s * (1 + _LATER * uncertainty) + moved_s, lag_s, second_lag_s, lead_s
    )


def _bare(
    block: Block, gains: PidGains, trace: Trace, found: Explanation | None, further_s: float
) -> LoopTrace | None:
    """The trace as the block's bare law saw it, if a further delay can be looked for in it.

    `further_s` is what the traces have added to the declared filter on PV.
    """
    loop = _loop_trace(found.gains if found else gains, trace)
    usual = SignalPath.declared(block.section, replace(gains, pv_filter_s=gains.pv_filter_s + further_s))
    if loop is None or found is None:
        return loop and loop.behind(usual)
    # A trace that did not show the block's filter by itself would show it again, as a delay.
    return loop.behind(found.path) if found.is_whole and found.path.filters == usual.filters else None


def _loop_trace(gains: PidGains, trace: Trace) -> LoopTrace | None:
    columns, setpoint = trace.columns, setpoint_name(trace)
    if not {setpoint, "PV"} <= columns.keys():
        return None
    known = np.flatnonzero(np.isfinite(sum(columns.get(name, 0.0) for name in (setpoint, "PV", "OP"))))
    time_s, first = np.unique(trace.time_s[known], return_index=True)
    if len(known := known[first]) < 3:
        return None
    op = columns["OP"][known] if "OP" in columns else None
    return LoopTrace(gains, time_s, columns[setpoint][known], columns["PV"][known], op)
