"""A loop's model, tunings and findings as plain text."""

from labtuner.loops.records import LoopReport
from labtuner.loops.result.table import compared_tunings, table_rows

_HEADING_WIDTH, _WIDTH = 26, 14


def loop_lines(report: LoopReport) -> list[str]:
    """The model in words, a table with a column for each tuning, and the findings."""
    lines = [f"The process: {report.model.text}"] if report.model else []
    if columns := compared_tunings(report):
        lines += [_row("", list(columns)), *(_row(*row) for row in table_rows(report))]
    return lines + [f"Finding: {finding.text}" for finding in report.findings]


def _row(heading: str, cells: list[str]) -> str:
    return f"  {heading:<{_HEADING_WIDTH}}" + "".join(f"{cell:>{_WIDTH}}" for cell in cells)
