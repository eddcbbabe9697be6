"""`labtuner suggest` gives a PID's tuning from recordings."""

from pathlib import Path
from typing import Annotated

import typer

from labtuner.cli.import_options import (
    DayFirstOption,
    DecimalOption,
    EncodingOption,
    MapOption,
    PeriodOption,
    ScaleOption,
    TimeUnitOption,
    reading_options,
)
from labtuner.cli.options import SetOption, StudyArgument


def suggest(
    study: StudyArgument,
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...", help="Recordings of PV and OP: CSV or xlsx files, folders, or logs."
        ),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    mappings: MapOption = None,
    encoding: EncodingOption = None,
    decimal: DecimalOption = None,
    day_first: DayFirstOption = None,
    time_unit: TimeUnitOption = None,
    period: PeriodOption = None,
    scales: ScaleOption = None,
    # Accepted so that a command line for import also works here, where every file is a recording.
    _as_recordings: Annotated[bool, typer.Option("--as-recordings", hidden=True)] = False,
    assignments: SetOption = None,
) -> None:
    """Suggest a PID's tuning from recordings, with no link to the plant."""
    import json
    from dataclasses import asdict

    from labtuner.loops.result.text import loop_lines
    from labtuner.loops.suggest import suggestion
    from labtuner.study.loading import load_study, parse_assignments

    options = reading_options(mappings, encoding, decimal, day_first, time_unit, period, scales)
    found = suggestion.suggest(load_study(study, parse_assignments(assignments or [])), files, options)
    if as_json:
        typer.echo(json.dumps({key: v for key, v in asdict(found).items() if key != "report"}, indent=2))
    else:
        typer.echo("\n".join([*found.notes, *loop_lines(found.report), found.verdict]))
    if found.tuning is None:
        raise typer.Exit(1)
