"""The list of commands, and the one place where an error becomes a message and an exit status."""

import io
import sys
from typing import Annotated

import typer

from labtuner.cli import campaigns, check, files, lab, operate, repeat, serve, show, suggest, tags, window
from labtuner.errors import InputError, LabtunerError

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.callback(invoke_without_command=True)
def _labtuner(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version and exit.")] = False,
) -> None:
    """Tune a process controller by experiment. With no command, open the window.

    Exit status: 0 done; 1 the campaign or the rig failed, or the work was stopped; 2 bad input.
    """
    if version:
        from importlib import metadata

        typer.echo(f"labtuner {metadata.version('labtuner')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        window.gui()


for _command in (
    window.gui,
    campaigns.run,
    campaigns.resume,
    lab.ask,
    lab.tell,
    lab.exclude,
    check.check,
    tags.tags,
    show.show,
    files.export,
    files.import_,
    suggest.suggest,
    campaigns.validate,
    campaigns.apply,
    operate.operate,
    campaigns.restore,
    repeat.repeat,
    serve.serve,
    serve.keys,
    show.examples,
):
    app.command(_command.__name__.rstrip("_"))(_command)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # A unit such as µ must not end a campaign on a console that cannot show it.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace", line_buffering=True)
    try:
        app(prog_name="labtuner")
    except LabtunerError as error:
        typer.echo(f"labtuner: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
