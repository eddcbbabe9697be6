"""The verdict on a loop, in the terms of its model: the peak, and the figure that its aim makes small."""

from labtuner.loops.records import Interaction, LoopReport, Performance
from labtuner.loops.search.unknown_derivative import UNKNOWN_DERIVATIVE
from labtuner.records import Comparison
from labtuner.study import Study

HIGHEST_SAFE_PEAK = 2.0
"""The upper end of the range that textbooks recommend for Ms."""

_AIMS = {
    "load": "the least error after a load step",
    "setpoint": "the least error after a set-point step for its limit on overshoot",
    "smooth": "the gentlest OP for its limit on PV's swing",
    "objective": "the best objective",
}
# The field of Performance on which each aim compares two tunings, and that figure in words.
_COMPARED = {
    "load": ("load_error", "its error after a load step"),
    "setpoint": ("setpoint_error", "its error after a set-point step"),
    "smooth": ("output_rate", "OP's highest rate after the load step"),
    "objective": ("objective", "its objective"),
}


def loop_headline(report: LoopReport | Interaction) -> str:
    """The recommendation in a sentence, or why there is none."""
    findings = report.findings if isinstance(report, Interaction) else []
    pairing = " But see the finding on the loops' pairing." * bool(findings)
    if (best := report.recommended) is not None:
        peak = "joint peak" if isinstance(report, Interaction) else "peak"
        headline = f"Trial {best.trial} is recommended, with a {peak} of {best.peak:.2f}."
        if isinstance(report, LoopReport) and (unknown := _without_a_model(report)):
            return f"{headline} That says nothing of SP {unknown}, where it may be unstable."
        return headline + pairing
    if report.untried is not None:
        return "No tuning that has been run keeps the limits. The model's best has not yet been run."
    return (
        "No tuning is recommended: see the finding on the loops' pairing."
        if pairing
        else "No tuning is recommended yet."
    )


def _without_a_model(report: LoopReport) -> str:
    return " or ".join(f"{each.setpoint:g}" for each in report.operating_points if not each.model)


def loop_reason(study: Study, report: LoopReport) -> str:
    aim = _AIMS[report.aim.kind if report.aim else "load" if "objective" in study.supplied else "objective"]
    return (
        f"Of the tunings run, it has {aim} on the model, within a peak of {report.robustness:g} and "
        f"{report.output_noise:g}% of noise in OP."
    )


def loop_comparison(report: LoopReport, sign: float = 1.0) -> Comparison:
    """Of the aim's figures on the model. Its uncertainty stands for the noise. `sign` is the objective's."""
    best, present = report.recommended, report.present
    assert best is not None and report.model is not None
    if present is None:
        underived = any(each.kind == UNKNOWN_DERIVATIVE for each in report.findings)
        text = "The present tuning's derivative" if underived else "The present tuning"
        return Comparison("unknown", None, None, f"{text} is not known, so the two cannot be compared.")
    if present.tuning == best.tuning:
        more = (
            ". The model's best has not yet been run" if report.untried else ", so there is nothing to change"
        )
        more = "" if _without_a_model(report) and not report.untried else more
        return Comparison("same", 0.0, None, f"It is the present tuning{more}.")
    if not present.stable:
        return Comparison("better", None, None, "The present tuning is unstable.")
    kind = report.aim.kind if report.aim else "load"
    field, words = _COMPARED[kind]
    before, after = getattr(present, field), getattr(best, field)
    if before is None and kind == "load":
        return Comparison("better", None, None, "The present tuning has no integral action to remove a load.")
    if before is None or after is None:
        return Comparison("unknown", None, None, f"The model gives no figure for {words}.")
    gain, noise = before - after, report.model.uncertainty * abs(after)
    if kind == "objective":
        gain, size = sign * gain, f"{before:.4g}, against {after:.4g}"
    else:
        size = f"{float(f'{before / after:.2g}'):g} times as large"
    text = f"The present tuning has a peak of {present.peak:.2f}, and {words} is {size}."
    if present.keeps_aim is False:
        return Comparison("better", gain, noise, f"{text} It does not keep the study's limits.")
    if present.peak and report.robustness and present.peak > report.robustness:
        return Comparison("better", gain, noise, f"{text} That peak is higher than the study allows.")
    return Comparison(
        "within_noise" if abs(gain) <= noise else "better" if gain > 0 else "worse", gain, noise, text
    )


def peak_remark(best: Performance | None) -> str:
    """For a study written by hand: the recommended tuning's peak, with a warning if that is high."""
    if best is None:
        return ""
    if best.peak is not None and best.peak <= HIGHEST_SAFE_PEAK:
        return f"Its peak is {best.peak:.2f}."
    what = "it is unstable on the linear model" if best.peak is None else f"its peak is {best.peak:.2f}"
    return (
        f"WARNING: {what}, and above {HIGHEST_SAFE_PEAK:g} a small change in the plant can make a loop "
        "oscillate. To limit it, state robustness = 1.6 under [loop]."
    )
