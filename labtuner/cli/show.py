"""`labtuner show` prints a log, and `labtuner examples` lists the example studies."""

from typing import Annotated

import typer

from labtuner.cli.options import ContextOption, JsonOption, LogArgument


def show(
    log: LogArgument,
    as_json: JsonOption = False,
    robustness: Annotated[
        float | None,
        typer.Option(metavar="PEAK", help="For a loop: the tuning for this peak, from the same data."),
    ] = None,
    context: ContextOption = None,
) -> None:
    """Show where a campaign stands, also while it runs. With --context, the best tuning for that."""
    from labtuner.campaign.showing import current_summary
    from labtuner.cli.terminal.summary import summary_text
    from labtuner.cli.terminal.trial_lines import trials_text
    from labtuner.cli.terminal.warnings import warn
    from labtuner.lab.typed import assignments
    from labtuner.log import Log
    from labtuner.log.json_records import to_json
    from labtuner.summary import summarise

    with Log.open(log) as opened:
        summary = as_it_is = current_summary(opened, assignments(context or []), warn)
        if robustness is not None:
            from labtuner.search.choose import advice_for_robustness

            summary = summarise(opened, advice_for_robustness(opened.evidence(), robustness))
        if as_json:
            typer.echo(to_json(summary))
        else:
            typer.echo(f"{trials_text(opened)}\n{summary_text(opened, summary)}")
            # Why the search has stopped does not depend on the peak that is asked about.
            if as_it_is.fault:
                typer.echo(as_it_is.fault)


def examples(
    name: Annotated[str | None, typer.Argument(help="Copy this example into the present folder.")] = None,
) -> None:
    """List the example studies, or copy one to start from."""
    import shutil
    from pathlib import Path

    from labtuner.errors import InputError
    from labtuner.study import example_names, load_study, study_path

    if name is None:
        for each in example_names():
            typer.echo(f"{each:<18}{load_study(each).name}")
        return
    sources = [study_path(name), *load_study(name).code_files]
    for source in sources:
        if Path(source.name).exists():
            raise InputError(f"{source.name} exists here already; move it away first")
    for source in sources:
        try:
            shutil.copyfile(source, source.name)
        except OSError as error:
            raise InputError(f"{source.name} cannot be written here: {error.strerror}") from None
        typer.echo(f"Wrote {source.name}")
