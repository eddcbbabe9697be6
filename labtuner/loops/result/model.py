"""A loop's model in numbers, and where its robustness plot lies, for any front end."""

from collections.abc import Iterable

import numpy as np

from labtuner.loops.records import LoopModel, LoopReport, ModelFit, Performance
from labtuner.records import Array

GAIN_FACTORS = (0.25, 0.5, 1, 2, 4, 8, 16)
"""The marks on a robustness plot's axis of gain, which is logarithmic and runs from the first to the last."""

ROBUSTNESS_CAPTION = (
    "A tuning is unstable if the process moves across its line. The cross is the model, and the dots are "
    "the other models that fit the data."
)
FIT_CAPTION = (
    "The model is given only the measured OP and any DV, so noise and a load that moves count against it."
)

# The axis of dead time goes this many times as far as the best tuning can bear. Chosen by eye.
_BEYOND_THE_MARGIN = 1.6


def model_rows(report: LoopReport, pv_unit: str = "") -> list[tuple[str, str]]:
    """A heading and a text for each of the model's figures. Empty if there is no model."""
    if (model := report.model) is None:
        return []
    unit = f" {pv_unit}".rstrip()
    rows = [("PV / OP, in s", transfer_function(model))]
    if fit := report.fit:
        rows.append(
            ("Fit", f"{max(fit.percent, 0):.0f}%, with a typical error of {fit.error:.2g}{unit} in PV")
        )
    rows.append(("Uncertainty", f"{100 * model.uncertainty:.2g}%, at the frequencies that decide stability"))
    sensor = [f"Noise of {model.noise:.2g}{unit}"]
    sensor += [f"steps of {model.resolution:.2g}{unit}"] if model.resolution else []
    sensor += [f"a new reading every {model.update_s:.2g} s"] if model.update_s else []
    return [*rows, ("Sensor", ", ".join(sensor))]


def transfer_function(model: LoopModel) -> str:
    """Such as "2 exp(-5.1 s) / ((40 s + 1)(6 s + 1))"."""
    poles = sorted(np.roots(model.denominator), key=abs)
    factors = []
    if model.kind == "integrating":
        factors, poles = ["s"], poles[1:]
    for pole in poles:
        if pole.imag > 0:
            factors.append(f"({1 / abs(pole) ** 2:.3g} s² + {-2 * pole.real / abs(pole) ** 2:.3g} s + 1)")
        elif pole.imag == 0:
            factors.append(f"({1 / abs(pole):.3g} s {'+' if pole.real < 0 else '-'} 1)")
    zero = f" ({model.numerator[0] / model.numerator[1]:.3g} s + 1)" if len(model.numerator) > 1 else ""
    below = factors[0] if len(factors) == 1 else f"({''.join(factors)})"
    return f"{model.gain:.3g}{zero} exp(-{model.dead_time_s:.3g} s) / {below}"


def response_span_s(tunings: Iterable[Performance]) -> float:
    """How much of these tunings' responses to draw. A sluggish one is cut off, or the quickest is a spike."""
    return min((each.time_s[-1] for each in tunings if each.time_s), default=1.0)


def fit_end_to_end(fit: ModelFit | None) -> tuple[Array, Array, Array]:
    """The times, the measured PV and the modelled PV, [points] each, with NaN between two traces."""
    rows, start_s = [np.empty((3, 0))], 0.0
    for each in fit.traces if fit else ():
        rows.append(np.array([start_s + np.array(each.time_s), each.measured, each.modelled]))
        start_s += each.time_s[-1]
        rows.append(np.array([[start_s], [np.nan], [np.nan]]))
    time_s, measured, modelled = np.hstack(rows)
    return time_s, measured, modelled


def edge_of_stability(model: LoopModel, tuning: Performance) -> tuple[Array, Array]:
    """Dead times in seconds and factors on the gain, [points] each, along the edge of the stable region.

    A loop that also needs some gain to be stable, as on a runaway, has a lower edge, which leads back.
    """
    if (region := tuning.stable_region) is None:
        return np.empty(0), np.empty(0)
    dead_time_s, lowest = model.dead_time_s + np.array(region.extra_dead_time_s), np.array(region.lowest_gain)
    lower = lowest[::-1] > 0
    gap = [np.nan] if lower.any() and not lower[0] else []
    return np.r_[dead_time_s, gap, dead_time_s[::-1][lower]], np.r_[
        region.highest_gain, gap, lowest[::-1][lower]
    ]


def longest_dead_time_s(report: LoopReport) -> float:
    """Where a robustness plot's axis of dead time ends: beyond the scatter, and what a tuning bears."""
    assert report.model is not None
    extra_s = [report.model.dead_time_s, *(report.fit.extra_dead_times_s if report.fit else [])]
    regions = [each and each.stable_region for each in (report.recommended, report.untried, report.present)]
    if region := next(filter(None, regions), None):
        edges = zip(region.extra_dead_time_s, region.lowest_gain, region.highest_gain, strict=True)
        extra_s += [each_s for each_s, lowest, highest in edges if lowest < 1 < highest]
    return _BEYOND_THE_MARGIN * (report.model.dead_time_s + max(extra_s)) or 1.0
