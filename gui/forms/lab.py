"""The form for what the lab tells: results after a trial, and the context before it."""

from .loop import tunes_loop
from .parts import Field, Form, NamedRows


def lab_form() -> Form:
    unit = Field("unit", "Unit", "Of all the values in this row", "text", width=7)
    span = Field("range", "Range", "A value outside it is refused, as a slip in typing.", "interval", width=6)
    noise = Field("noise", "Noise", "The standard deviation of the analysis, if known", width=7)
    equals = Field(
        "equals",
        "Equals",
        "Optional: what it is in the terms of your gray-box model, such as final(C * V)",
        "formula",
        width=22,
    )
    return Form(
        "Results and context",
        ("results", "context"),
        "Numbers that people enter on the Lab page. A result, such as a yield, comes after its trial, which "
        "waits for it; use its name in the objective or a constraint. The context, such as a lot's assay, is "
        "known beforehand and is not chosen.",
        [
            NamedRows("results", "result", [unit, span, noise, equals], {"range": [0, 100]}, "Results"),
            NamedRows("context", "context", [unit, span], {"range": [0, 100]}, "Context"),
        ],
        lambda draft: draft.has("results") or draft.has("context") or not tunes_loop(draft),
    )
