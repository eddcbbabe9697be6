"""The models, tunings and findings of one loop or several, as plain text."""

from collections.abc import Mapping

from labtuner.loops.records import Interaction, LoopFinding, LoopReport, Plan
from labtuner.loops.result.grids import Grid, grids_of_interaction, grids_of_loop
from labtuner.loops.result.table import compared_tunings, table_rows
from labtuner.study.named_loops import tag_name

_HEADING_WIDTH, _WIDTH = 26, 14


def point_in_words(plan: Plan | None) -> str:
    """Such as "at SP = 25". Empty for an experiment at the set-point that was found."""
    points = plan.operating_points.items() if plan else ()
    setpoints = ", ".join(f"{tag_name(name, 'SP')} = {value:g}" for name, value in points)
    return setpoints and f"at {setpoints}"


def process_heading(report: LoopReport) -> str:
    """With several operating points, the report's model is that of one of them."""
    points = [each.setpoint for each in report.operating_points if each.model == report.model]
    return f"The process at SP {points[0]:.6g}" if points else "The process"


def remarks(report: LoopReport) -> dict[str, str]:
    """By heading: the sentences that a report has on its aim, on feed-forward, and on where it holds."""
    parts = {"Aim": report.aim, "Feed-forward": report.feed_forward, "Where it holds": report.holds}
    return {heading: each.text for heading, each in parts.items() if each and each.text}


def loop_lines(report: LoopReport) -> list[str]:
    """The model in words, a table with a column for each tuning, any further tables, and the findings."""
    lines = (
        [f"{process_heading(report)}: {report.model.text}"]
        if report.model
        else [*filter(None, [report.doubt])]
    )
    if columns := compared_tunings(report):
        lines += _grid_lines(Grid("", list(columns), table_rows(report)))
    lines += [line for grid in grids_of_loop(report) for line in _grid_lines(grid)]
    return [*lines, *remarks(report).values(), *_finding_lines(report.findings)]


def several_loops_lines(reports: Mapping[str, LoopReport], interaction: Interaction | None) -> list[str]:
    """A paragraph for each loop, and one for them all together, set apart by empty lines."""
    paragraphs = [[f"Loop {name}:", *lines] for name, each in reports.items() if (lines := loop_lines(each))]
    if interaction:
        grids = [line for grid in grids_of_interaction(interaction) for line in _grid_lines(grid)]
        paragraphs.append([*grids, *filter(None, [interaction.text]), *_finding_lines(interaction.findings)])
    lines = [line for each in paragraphs if each for line in ("", *each)]
    return [*lines, ""] if lines else []


def _finding_lines(findings: list[LoopFinding]) -> list[str]:
    return [f"Finding: {finding.text}" for finding in findings]


def _grid_lines(grid: Grid) -> list[str]:
    rows = [("", grid.columns), *grid.rows]
    widths = [max(_WIDTH, *(len(cells[at]) + 2 for _, cells in rows)) for at in range(len(grid.columns))]
    first = max(_HEADING_WIDTH, *(len(heading) for heading, _ in rows))
    lines = [
        f"  {heading:<{first}}"
        + "".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True))
        for heading, cells in rows
    ]
    return [*([f"{grid.title}:"] if grid.title else []), *lines, *filter(None, [grid.caption])]
