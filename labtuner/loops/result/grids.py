"""The further tables of a result, as cells for any front end: operating points, and loops together."""

from dataclasses import dataclass

from labtuner.loops.records import Interaction, JointPerformance, LoopReport
from labtuner.loops.result.model import transfer_function
from labtuner.loops.result.table import cell


@dataclass(frozen=True)
class Grid:
    title: str
    columns: list[str]
    rows: list[tuple[str, list[str]]]
    """Each row's heading, and its cell in each column."""
    caption: str = ""


def grids_of_loop(report: LoopReport) -> list[Grid]:
    """Those of the operating points and of the gain schedule, where the loop has them."""
    return [grid for grid in (_points(report), _schedule(report)) if grid.rows]


def grids_of_interaction(interaction: Interaction) -> list[Grid]:
    """Those of the joint figures, the relative gains and the cascades' speeds, where there are any."""
    grids = (_joint(interaction), _relative_gains(interaction), _speed_ratios(interaction))
    return [grid for grid in grids if grid.rows and grid.columns]


def joint_tunings(interaction: Interaction) -> dict[str, JointPerformance]:
    """By the heading of their column."""
    offered = {
        "present": interaction.present,
        "recommended": interaction.recommended,
        "not yet run": interaction.untried,
    }
    return {heading: each for heading, each in offered.items() if each is not None}


def _joint(interaction: Interaction) -> Grid:
    tunings = joint_tunings(interaction)
    return Grid(
        "The loops together",
        list(tunings),
        [
            ("Joint peak", [cell(e.peak, ".2f") if e.stable else "unstable" for e in tunings.values()]),
            ("Joint peak at most", [cell(each.peak_at_most, ".2f") for each in tunings.values()]),
            ("Mean load error", [cell(each.load_error, ".4g") for each in tunings.values()]),
            ("Order of entry", [_order(each, interaction.present) for each in tunings.values()]),
        ],
        'The joint peak also covers any of the loops being in manual. "At most" is on nine in ten of the '
        "models that fit the data. The mean of the load errors is the geometric one. To enter a tuning by "
        "hand, change the loops in its order, and in reverse to go back.",
    )


def _order(tuning: JointPerformance, present: JointPerformance | None) -> str:
    return "-" if present and tuning.tuning == present.tuning else ", ".join(tuning.write_order) or "-"


def _relative_gains(interaction: Interaction) -> Grid:
    """A lone loop, or a lone cascade, has only the relative gain 1."""
    paired = interaction.paired if len(interaction.paired) > 1 else []
    return Grid(
        "Relative gains",
        [f"{name} OP" for name in paired],
        [
            (f"{name} PV", [cell(each, ".2f") for each in row])
            for name, row in zip(paired, interaction.relative_gains, strict=False)
        ],
        "A loop whose own figure is 1 has the same gain whether the others are in manual or in automatic.",
    )


def _speed_ratios(interaction: Interaction) -> Grid:
    return Grid(
        "Cascades",
        ["speed ratio"],
        [(slave, [cell(ratio, ".1f")]) for slave, ratio in interaction.speed_ratios.items()],
        "How many times as fast as its master each slave is, under the recommended tuning.",
    )


def _points(report: LoopReport) -> Grid:
    rows = [
        (
            f"SP {each.setpoint:.6g}",
            [
                cell(each.output, ".3g"),
                cell(each.peak, ".2f"),
                cell(each.load_error, ".4g"),
                transfer_function(each.model) if each.model else "no model",
            ],
        )
        for each in report.operating_points
    ]
    missing = [each.text for each in report.operating_points if not each.model]
    caption = " ".join(["The peak and the load error are those of the recommended tuning.", *missing])
    return Grid("Operating points", ["OP", "peak", "load error", "PV / OP, in s"], rows, caption)


def _schedule(report: LoopReport) -> Grid:
    scheduled = report.schedule.rows if report.schedule else []
    names = list(scheduled[0].tuning) if scheduled else []
    settings = [f"{name}, {unit}" if (unit := report.units.get(name)) else name for name in names]
    rows = [
        (
            f"SP {each.setpoint:.6g}",
            [
                cell(each.output, ".3g"),
                *(f"{each.tuning[name]:.6g}" for name in names),
                cell(each.peak, ".2f"),
                cell(each.load_error, ".4g"),
                cell(each.saving_percent, ".0f"),
            ],
        )
        for each in scheduled
    ]
    columns = ["OP", *settings, "peak", "load error", "saving, %"]
    return Grid("Gain schedule", columns, rows, report.schedule.text if report.schedule else "")
