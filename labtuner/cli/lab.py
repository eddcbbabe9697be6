"""The commands of a lab's day: ask, tell and exclude."""

from typing import Annotated

import typer

from labtuner.cli.options import ContextOption, JsonOption, LogArgument

NumberOption = Annotated[int, typer.Option("--trial", metavar="N", help="The trial's number.")]


def ask(
    log: LogArgument,
    study: Annotated[
        str | None, typer.Option("--study", metavar="STUDY", help="Create LOG, for this study.")
    ] = None,
    context: ContextOption = None,
    as_json: JsonOption = False,
) -> None:
    """For a manual rig: log the next trial, and print its tuning."""
    from labtuner.campaign import asking
    from labtuner.cli.terminal.summary import asked_text
    from labtuner.cli.terminal.warnings import Warnings
    from labtuner.lab.typed import assignments
    from labtuner.log import Log
    from labtuner.log.json_records import to_json
    from labtuner.study import load_study

    given = assignments(context or [])
    asked = asking.ask(log, None if study is None else load_study(study), given, Warnings())
    with Log.open(log) as opened:
        typer.echo(to_json(asked) if as_json else asked_text(opened, asked.trial))


def tell(
    log: LogArgument,
    trial: NumberOption,
    values: Annotated[
        list[str],
        typer.Argument(
            metavar="NAME=VALUE...", help="Results or context. C@1800=0.42 is a sample at 1800 s."
        ),
    ],
) -> None:
    """Enter or correct a trial's results, also while the campaign runs."""
    from labtuner.cli.terminal.trial_lines import trial_line
    from labtuner.lab import entries
    from labtuner.lab.typed import assignments
    from labtuner.lab.waiting import what_is_awaited
    from labtuner.log import Log

    with Log.open(log) as opened:
        earlier = len(opened.events())
        told = entries.tell(opened, trial, assignments(values))
        # The trial's line shows its results, but neither their old values nor its samples.
        shown = ("corrected", "told") if any("@" in each for each in values) else ("corrected",)
        changes = [each.text for each in opened.events()[earlier:] if each.kind in shown]
        typer.echo("\n".join([*changes, trial_line(opened.study, told)]))
        if awaited := what_is_awaited(opened):
            typer.echo(awaited)


def exclude(
    log: LogArgument,
    trial: NumberOption,
    why: Annotated[str, typer.Option(metavar="TEXT", help="The reason, for the log.")] = "",
    undo: Annotated[bool, typer.Option("--undo", help="Bring the trial back.")] = False,
) -> None:
    """Strike a trial out, so that the search leaves it aside. Its data stay."""
    from labtuner.lab import entries
    from labtuner.log import Log

    with Log.open(log) as opened:
        changed = entries.exclude(opened, trial, why, undo)
    now = "counts" if undo else "is excluded"
    typer.echo(f"Trial {trial} {now}{' again' * undo}." if changed else f"Trial {trial} {now} already.")
