"""The columns of the exported tables, which an import reads by the same names."""

import re

from labtuner.study import Study

EVENTS = ["time", "level", "kind", "trial", "text"]
WRITES = ["time", "trial", "name", "value", "reason"]

TRIAL_DETAILS = (
    "origin",
    "repeats",
    "excluded",
    "trip",
    "late_samples",
    "failed_solves",
    "started_at",
    "finished_at",
    "note",
)

# A spreadsheet runs a cell that begins like this as a formula, unless an apostrophe stands before it.
_FORMULA = re.compile(r"'*[ \n]*[=+\-@\t\r]")


def margin_column(constraint: str) -> str:
    return f"{constraint}_margin"


def own_names(study: Study) -> dict[str, str]:
    """The heading for each of our columns: its name, with underscores added while the study uses that.

    A study cannot use trial, status, objective, feasible, replicate, step or time_s at all.
    """
    taken = {name.lower() for name in (*study.space.names, *study.signals)}
    ours = [*TRIAL_DETAILS, "recording", "source", *map(margin_column, study.constraints)]
    headings: dict[str, str] = {}
    for name in ours:
        heading = name
        while heading.lower() in taken or heading in headings.values():
            heading += "_"
        headings[name] = heading
    return headings


def guarded(text: str) -> str:
    """Text that a spreadsheet will not run when it opens a CSV file."""
    return f"'{text}" if _FORMULA.match(text) else text


def unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
