"""All that is reported of one tuning on a loop's models: its margins, its responses and its noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.design.aims import output_rate, overshoot_percent, swing
from labtuner.loops.design.margins import (
    EachModel,
    FrequencyResponse,
    StepResponses,
    gain_and_phase_margins,
    settling_time_s,
)
from labtuner.loops.design.process import Process
from labtuner.loops.design.robust import Design, nine_in_ten
from labtuner.loops.design.stable_region import stable_region
from labtuner.loops.design.worst_case import worst_of
from labtuner.loops.records import Performance
from labtuner.records import Array, Tuning

# The responses last this many settling times, so that a tuning that is slower can share their axes.
_SETTLING_TIMES = 4
_RESPONSE_POINTS = 256


@dataclass(frozen=True)
class Evaluation:
    design: Design
    noise: float
    """The standard deviation of the sensor's noise, in PV's unit."""

    @cached_property
    def _fine(self) -> FrequencyResponse:
        design = self.design
        return FrequencyResponse(design.process[0], design.period_s, density=8, slow=not design.is_for_loads)

    @cached_property
    def _places(self) -> list["Evaluation"]:
        return [Evaluation(each, self.noise) for each in self.design.places]

    def peak(self, gains: PidGains) -> float:
        """On the likeliest model, where it is worst; infinite if the loop is unstable."""
        return max(float(each._fine.peaks(gains)[0]) for each in self._places)

    def performance(self, gains: PidGains, tuning: Tuning, trial: int | None) -> Performance:
        """`gains` are what the block makes of `tuning`."""
        if self.design.elsewhere:
            places = [each.performance(gains, tuning, trial) for each in self._places]
            return worst_of(places, self.design.elsewhere)
        design, process = self.design, self.design.process[0]
        peak = self.peak(gains)
        if not np.isfinite(peak):
            return Performance(dict(tuning), trial, stable=False)
        settling_s = settling_time_s(process, gains)
        usual_s = 15 / process.frequency_of_lag(150)
        steps = StepResponses(process, gains, 2 * (settling_s or usual_s), 1024)
        time_s, setpoint, load = _responses(
            process, gains, _SETTLING_TIMES * (settling_s or usual_s), usual_s
        )
        low, high = design.block.op_range
        # Under a limit, a small overshoot counts too, and that may come long after PV has settled.
        overshoot = (
            100 * (steps.setpoint().max() - 1)
            if design.is_for_loads
            else overshoot_percent(design.responses(gains))
        )
        return Performance(
            dict(tuning),
            trial,
            True,
            peak,
            _finite(max(float(design.likely_peak(gains)), peak)),
            *gain_and_phase_margins(self._fine, gains),
            load_error=_finite(steps.load_error()),
            output_noise=float(100 * self.noise * design.noise_gain(gains) / (high - low)),
            overshoot_percent=max(float(overshoot), 0.0),
            settling_time_s=settling_s,
            time_s=time_s,
            setpoint_response=setpoint,
            load_response=load,
            stable_region=stable_region(self._fine, gains),
            **self._figures_of_the_aim(gains),
        )

    def _figures_of_the_aim(self, gains: PidGains) -> dict[str, Any]:
        design, section = self.design, self.design.block.section
        if design.is_for_loads:
            return {}
        steps = design.responses(gains)
        each_model = replace(steps, process=EachModel(design.process))
        figures = design.stated.figures(steps) if design.stated else {}
        if section.aim == "setpoint":
            overshoots = np.maximum(overshoot_percent(each_model), 0)
            figures["setpoint_error"] = _finite(steps.setpoint_error())
            figures["overshoot_at_most"] = _finite(max(nine_in_ten(overshoots), overshoots[0]))
        if section.load:
            swings = section.load * swing(each_model)
            figures["output_rate"] = _finite(section.load * output_rate(steps))
            figures["swing"] = _finite(swings[0])
            figures["swing_at_most"] = _finite(max(nine_in_ten(swings), swings[0]))
        if section.aim != "load" or figures.get("margins"):
            figures["keeps_aim"] = bool(design.likely_margin(gains) >= 0)
        return figures


def _finite(value: float | Array) -> float | None:
    return float(value) if np.isfinite(value) else None


def _responses(process: Process, gains: PidGains, length_s: float, usual_s: float) -> list[list[float]]:
    """The times, and PV after a set-point step and a load step.

    A sluggish tuning gets half its points in the beginning, which is all that is drawn beside a good one.
    """
    lengths_s = [3 * usual_s, length_s] if length_s > 6 * usual_s else [length_s]
    rows = np.empty((3, 0))
    for each_s in lengths_s:
        steps = StepResponses(process, gains, each_s, 1024)
        more = np.array([steps.time_s, steps.setpoint(), steps.load()])
        more = more[:, :: steps.points * len(lengths_s) // _RESPONSE_POINTS]
        rows = np.hstack([rows, more[:, more[0] > rows[0].max(initial=-1)]])
    return [[float(f"{value:.4g}") for value in row] for row in rows]
