"""`labtuner check`: the commissioning tool."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labtuner.cli.options import RigOption, SetOption, StudyArgument, YesOption

if TYPE_CHECKING:
    from labtuner.rig import Reading
    from labtuner.study import Study


WatchdogOption = Annotated[
    bool,
    typer.Option(
        "--test-watchdog", help="Then ask, change a few values a little, and see if the PLC puts them back."
    ),
]


def check(
    study: StudyArgument,
    rig: RigOption = None,
    assignments: SetOption = None,
    test_watchdog: WatchdogOption = False,
    yes: YesOption = False,
) -> None:
    """Validate a study and read its rig. Nothing is written, except by --test-watchdog.

    Exit status: 2 for a mistake in the study; 1 for a rig that answers wrongly or fails the watchdog's test;
    else 0, which includes a valid study whose rig could not be reached, and was not checked.
    """
    from labtuner.campaign.commissioning import check_rig
    from labtuner.campaign.preflight import code_notice
    from labtuner.campaign.questions import watchdog_sentence, write_only_sentence
    from labtuner.study import load_study
    from labtuner.study.loading import parse_assignments

    loaded = load_study(study, parse_assignments(assignments or []), rig)
    if notice := code_notice(loaded):
        typer.echo(notice)
    result = check_rig(loaded)
    typer.echo(f"The study is valid: {loaded.name}")
    if result.info:
        kind = "SIMULATED" if result.info.simulated else "a REAL PLANT"
        typer.echo(f"The rig is {kind}: {result.info.description}")
        if loaded.rig.kind == "tags" and loaded.rig.speed != 1 and not result.info.simulated:
            typer.echo(
                f"rig.speed is {loaded.rig.speed}, which suits only a simulated PLC; a real one needs 1."
            )
    if result.readings:
        typer.echo(f"\n{_table(loaded, result.readings)}\n")
    for reading in result.readings:
        if reading.problem:
            typer.echo(f"{reading.name}: {reading.problem}")
    if result.problem:
        typer.echo(f"The rig was not checked{' in full' if result.readings else ''}: {result.problem}")
    if result.faulty:
        typer.echo("The rig does not answer as the study expects. Nothing was written.")
        raise typer.Exit(1)
    if result.info and result.reached:
        typer.echo(f"The rig fits the study. Nothing was written.{write_only_sentence(result.info)}")
        if not result.info.simulated and not test_watchdog:
            typer.echo(watchdog_sentence(result.info))
    if test_watchdog and not _watchdog_passes(loaded, yes):
        raise typer.Exit(1)


def _watchdog_passes(study: "Study", yes: bool) -> bool:
    """The test has a log, from which the plant can be restored after a crash. It is kept only if needed."""
    from labtuner.cli.terminal.session import campaign_in_terminal
    from labtuner.log.naming import fresh_log_path

    path = fresh_log_path(Path(), study)
    with campaign_in_terminal(path, study, yes=yes) as campaign:
        passed = campaign.test_watchdog()
        print(campaign.outcome)
    path.unlink(missing_ok=True)
    return passed


def _table(study: "Study", readings: "list[Reading]") -> str:
    units = {name: signal.unit for name, signal in study.signals.items()}
    units |= {each.name: each.unit for each in study.space.dimensions}
    rows = [("name", "value", "raw", "round trip", "")]
    for each in readings:
        value = "none" if each.value is None else f"{each.value:.7g} {units.get(each.name, '')}"
        took = f"{1000 * each.round_trip_s:.1f} ms" if each.round_trip_s else ""
        rows.append((each.name, value, each.raw, took, "<- look below" if each.problem else ""))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
