"""The report's figures of a loop's model. Each function returns an SVG data URL."""

from collections.abc import Mapping

import numpy as np

from labtuner.files.exports.drawing import BLUE, GREY, ORANGE, PURPLE, as_data_url, label_axis, panels
from labtuner.loops.records import LoopReport, ModelFit, Performance
from labtuner.loops.result import model as loop_model
from labtuner.system.durations import unit_for

# The colour and dashes of each tuning.
_LINES = {"present": (GREY, "-."), "recommended": (BLUE, "-"), "not yet run": (ORANGE, "--")}


def responses(tunings: Mapping[str, Performance], pv_unit: str) -> str:
    """The model's answer to a set-point step and to a load step, for tunings that are stable."""
    figure, (setpoint, load) = panels(2, 3.6)
    span_s = loop_model.response_span_s(tunings.values())
    unit, unit_s = unit_for(span_s)
    for axes, level in ((setpoint, 1), (load, 0)):
        axes.axhline(level, color="black", linestyle=":", linewidth=1, label="set-point")
        label_axis(axes, "change of PV", pv_unit)
    for label, each in tunings.items():
        (colour, dashes), time = _LINES[label], np.array(each.time_s) / unit_s
        for axes, response in ((setpoint, each.setpoint_response), (load, each.load_response)):
            axes.plot(time, response, color=colour, linestyle=dashes, linewidth=1.3, label=label)
    load.set_xlim(0, span_s / unit_s)
    setpoint.set_title("After a set-point step of 1", loc="left", fontsize=9)
    load.set_title("After a load step equal to one unit of OP", loc="left", fontsize=9)
    return as_data_url(figure, f"time ({unit})")


def robustness(report: LoopReport, tunings: Mapping[str, Performance]) -> str:
    """The edge of stability of each tuning, with the model and the others that fit the data."""
    model, longest_s = report.model, loop_model.longest_dead_time_s(report)
    assert model is not None
    figure, (axes,) = panels(1, 2.8)
    unit, unit_s = unit_for(longest_s)
    for label, each in tunings.items():
        (colour, dashes), (time_s, gain) = _LINES[label], loop_model.edge_of_stability(model, each)
        axes.plot(time_s / unit_s, gain, color=colour, linestyle=dashes, linewidth=1.3, label=label)
    if fit := report.fit:
        others = (model.dead_time_s + np.array(fit.extra_dead_times_s)) / unit_s
        axes.plot(others, fit.gain_factors, ".", color=PURPLE, alpha=0.4, label="other models that fit")
    axes.plot(model.dead_time_s / unit_s, 1, "+", color=PURPLE, markersize=12, label="model")
    factors = loop_model.GAIN_FACTORS
    axes.set_yscale("log", base=2)
    axes.set_yticks(factors, [f"× {each:g}" for each in factors])
    axes.set(xlim=(0, longest_s / unit_s), ylim=(factors[0], factors[-1]))
    label_axis(axes, "process gain", "")
    return as_data_url(figure, f"dead time ({unit})")


def model_beside_data(fit: ModelFit, pv_unit: str) -> str:
    figure, (axes,) = panels(1, 2.2)
    time_s, measured, modelled = loop_model.fit_end_to_end(fit)
    unit, unit_s = unit_for(float(time_s.max(initial=0)))
    axes.plot(time_s / unit_s, measured, color="#bbbbbb", linewidth=3, label="measured")
    axes.plot(time_s / unit_s, modelled, color=PURPLE, linewidth=1, label="model")
    label_axis(axes, "PV", pv_unit)
    return as_data_url(figure, f"time ({unit}), with the experiments end to end")
