"""A loop's tunings side by side, as the cells of a table for any front end."""

from collections.abc import Iterable, Sequence

from labtuner.loops.records import LoopReport, Performance

# The heading, the field of Performance, the format and the meaning of each row below the tuning.
_ROWS = (
    ("Peak (Ms or Mt)", "peak", ".2f", "Lower is more robust: 1.4 is cautious, and 2 aggressive"),
    ("Gain margin", "gain_margin", ".1f", "The factor by which the gain may rise"),
    ("Phase margin, degrees", "phase_margin_deg", ".0f", "The further phase lag that the loop bears"),
    ("Load error, PV s per OP", "load_error", ".4g", "The integral of |SP - PV| after a load step of 1"),
    ("Noise in OP, %", "output_noise", ".2f", "A standard deviation, as a share of OP's range"),
    ("Overshoot, %", "overshoot_percent", ".1f", "After a set-point step"),
    ("Settling time, s", "settling_time_s", ".4g", "After a set-point step, to within 5%"),
)
# These are shown only under an aim that has them.
_ROWS_OF_AIMS = (
    ("Set-point error, s", "setpoint_error", ".4g", "The integral of |SP - PV| after a set-point step of 1"),
    ("Overshoot at most, %", "overshoot_at_most", ".1f", "On nine in ten of the models that fit the data"),
    ("OP's highest rate, per s", "output_rate", ".3g", "After the study's load step. Lower is gentler"),
    ("Swing of PV", "swing", ".3g", "The furthest that PV goes from SP after the study's load step"),
    ("Swing at most", "swing_at_most", ".3g", "On nine in ten of the models that fit the data"),
    ("Objective", "objective", ".4g", "The study's own, on the model and from rest"),
)
FIGURE_HINTS = {heading: hint for heading, _, _, hint in _ROWS + _ROWS_OF_AIMS}
"""What each row below the tuning means, by its heading."""


def compared_tunings(report: LoopReport) -> dict[str, Performance]:
    """The tunings that the report has, by the heading of their column."""
    offered = {"present": report.present, "recommended": report.recommended, "not yet run": report.untried}
    return {heading: each for heading, each in offered.items() if each is not None}


def figures_of_the_aim(tunings: Sequence[Performance]) -> dict[str, str]:
    """By heading: the fields that only some aims have, and that these tunings have."""
    return {
        heading: field
        for heading, field, _, _ in _ROWS_OF_AIMS
        if any(getattr(each, field) is not None for each in tunings)
    }


def table_rows(
    report: LoopReport, tunings: Iterable[Performance] | None = None
) -> list[tuple[str, list[str]]]:
    """Each row's heading and its cell for each tuning: the settings, then the figures.

    The tunings are by default the `compared_tunings`.
    """
    columns = list(compared_tunings(report).values() if tunings is None else tunings)
    rows = []
    for name in dict.fromkeys(name for each in columns for name in each.tuning):
        unit = report.units.get(name)
        values = [f"{each.tuning[name]:.6g}" if name in each.tuning else "" for each in columns]
        rows.append((f"{name}, {unit}" if unit else name, values))
    of_aims = [row for row in _ROWS_OF_AIMS if row[0] in figures_of_the_aim(columns)]
    return rows + [
        (heading, [_cell(each, field, spec) for each in columns])
        for heading, field, spec, _ in (*_ROWS, *of_aims)
        if columns
    ]


def _cell(performance: Performance, field: str, spec: str) -> str:
    if not performance.stable:
        return "unstable" if field == "peak" else "-"
    return cell(getattr(performance, field), spec)


def cell(value: float | None, spec: str) -> str:
    """With no exponent for an ordinary number, and no minus on a zero."""
    return "-" if value is None else f"{float(format(value, spec)) + 0.0:{spec if 'f' in spec else 'g'}}"
