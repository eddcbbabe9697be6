"""`labtuner repeat`: how well a search works on a simulated plant, over many seeds."""

from datetime import datetime
from pathlib import Path
from tempfile import TemporaryFile
from typing import Annotated

import typer

from labtuner.cli.options import SetOption, StudyArgument
from labtuner.errors import InputError, LabtunerError

# A judgement: more than this is taken for a typing mistake.
_MOST_SEEDS = 10_000
# Python's pool of processes takes no more than this on Windows.
_MOST_PROCESSES = 61


def repeat(
    study: StudyArgument,
    seeds: Annotated[
        int,
        typer.Option(metavar="N", min=1, max=_MOST_SEEDS, help="How many campaigns, from search.seed up."),
    ],
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, such as tcp://127.0.0.1:8786.")
    ] = None,
    processes: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=_MOST_PROCESSES, help="Local processes; by default up to 4."),
    ] = None,
    to: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Where the tables and the plot go; by default a dated name."),
    ] = None,
    assignments: SetOption = None,
) -> None:
    """Run many simulated campaigns, and summarise and plot them."""
    from labtuner.campaign.preflight import code_notice
    from labtuner.campaign.repeat.campaigns import run_campaigns
    from labtuner.campaign.repeat.simulation import Simulator
    from labtuner.campaign.repeat.summary import FILES, result_line, summary_table, write_files
    from labtuner.study.loading import load_study, parse_assignments
    from labtuner.system.interrupts import stopping_on_signals

    if scheduler is not None and processes is not None:
        raise InputError("--processes counts local processes; with --scheduler, leave it out")
    loaded = load_study(study, parse_assignments(assignments or []))
    if notice := code_notice(loaded):
        typer.echo(notice)
    # Building the rig finds the study's mistakes once, here, rather than in every campaign.
    Simulator(loaded)
    folder = to or Path(f"{Path(loaded.source).stem}-repeat-{datetime.now():%Y%m%d-%H%M%S}")
    _require_writable(folder, FILES)

    first = loaded.search.seed
    typer.echo(f"{loaded.name}: {seeds} simulated campaigns of {loaded.search.budget} trials")
    results = []
    try:
        with stopping_on_signals(lambda: None) as signals:
            for result in run_campaigns(
                loaded, range(first, first + seeds), scheduler, processes, lambda: bool(signals)
            ):
                typer.echo(result_line(loaded, result))
                results.append(result)
    finally:
        finished = sorted((each for each in results if not each.failure), key=lambda each: each.seed)
        if finished:
            typer.echo(f"\n{summary_table(loaded, finished)}")
            try:
                folder.mkdir(parents=True, exist_ok=True)
                write_files(loaded, finished, folder)
            except OSError as error:
                raise LabtunerError(f"{folder}: the results could not be written: {error.strerror}") from None
            typer.echo(f"Wrote {', '.join(FILES)} in {folder}")
    if len(finished) < seeds:
        raise LabtunerError(f"{'stopped: ' if signals else ''}{len(finished)} of {seeds} campaigns finished")


def _require_writable(folder: Path, names: tuple[str, ...]) -> None:
    """Refuses, before any campaign is run, a folder that cannot be written or already holds these files."""
    for name in names:
        if (folder / name).exists():
            raise InputError(f"--to {folder}: {name} is there already; choose another folder")
    try:
        TemporaryFile(dir=next(each for each in (folder, *folder.resolve().parents) if each.exists())).close()
    except OSError as error:
        raise InputError(f"--to {folder}: {error.strerror}; choose a folder that can be written") from None
