"""The columns of the exported tables, which an import reads by the same names."""

import re

from labtuner.study import Study

TOLD_SAMPLES = "told_samples"
"""The table that only a study with sampled signals has."""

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


def standard_headings(study: Study) -> dict[str, str]:
    """Returns the heading of each standard column, such as `note`, by the column's name.

    The heading is the name, with underscores added if the study gives that name to something of its own.
    The columns trial, status, objective, feasible, replicate, step and time_s are left out, because no study
    may use those names.
    """
    taken = {name.lower() for name in (*study.space.names, *study.quantities)}
    standard = [*TRIAL_DETAILS, "recording", "source", *map(margin_column, study.constraints)]
    headings: dict[str, str] = {}
    for name in standard:
        heading = name
        while heading.lower() in taken or heading in headings.values():
            heading += "_"
        headings[name] = heading
    return headings


def escape_formula(text: str) -> str:
    """Returns the text, with an apostrophe in front if a spreadsheet would run it as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unescape_formula(text: str) -> str:
    """The reverse of `escape_formula`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
