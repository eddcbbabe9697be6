"""The commands that drive a rig: run, resume, validate, apply and restore."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from labtuner.cli.options import ContextOption, LogArgument, RigOption, SetOption, StudyArgument, YesOption

if TYPE_CHECKING:
    from labtuner.campaign.campaign import Campaign

TrialOption = Annotated[
    int | None, typer.Option(metavar="N", help="Use this trial's tuning, not the recommended one.")
]


def run(
    study: StudyArgument,
    log: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The new log; by default a dated name in this folder.")
    ] = None,
    rig: RigOption = None,
    yes: YesOption = False,
    assignments: SetOption = None,
    context: ContextOption = None,
) -> None:
    """Run a campaign in the terminal."""
    from labtuner.cli.terminal.lab_entry import run_and_ask
    from labtuner.cli.terminal.session import campaign_in_terminal
    from labtuner.lab import typed
    from labtuner.log.naming import fresh_log_path
    from labtuner.study.loading import load_study, parse_assignments

    loaded = load_study(study, parse_assignments(assignments or []), rig)
    given = typed.checked_context(loaded, typed.assignments(context or []))
    with campaign_in_terminal(log or fresh_log_path(Path(), loaded), loaded, yes=yes) as campaign:
        campaign.give_context(given)
        run_and_ask(campaign)
        _finish_search(campaign)


def resume(
    log: LogArgument, yes: YesOption = False, assignments: SetOption = None, context: ContextOption = None
) -> None:
    """Go on with a campaign. --set may change its budget, bounds, search or link."""
    from labtuner.cli.terminal.lab_entry import run_and_ask
    from labtuner.cli.terminal.session import campaign_in_terminal
    from labtuner.lab import typed
    from labtuner.study.loading import parse_assignments

    overrides, given = parse_assignments(assignments or []), typed.assignments(context or [])
    with campaign_in_terminal(log, yes=yes) as campaign:
        campaign.revise(overrides, given)
        run_and_ask(campaign)
        _finish_search(campaign)


def validate(
    log: LogArgument,
    runs: Annotated[int, typer.Option(metavar="N", help="How many more runs.")] = 10,
    trial: TrialOption = None,
    yes: YesOption = False,
) -> None:
    """Repeat the recommended tuning, to estimate its risk of passing a limit."""
    from labtuner.cli.terminal.session import campaign_in_terminal
    from labtuner.cli.terminal.summary import validation_text

    with campaign_in_terminal(log, yes=yes) as campaign:
        validated = campaign.validate(runs, trial)
        _finish(campaign, validation_text(campaign.log, validated))


def apply(log: LogArgument, trial: TrialOption = None, yes: YesOption = False) -> None:
    """Leave the recommended tuning in the rig."""
    from labtuner.cli.terminal.session import campaign_in_terminal

    with campaign_in_terminal(log, yes=yes) as campaign:
        campaign.apply(trial)
        _finish(campaign)


def restore(log: LogArgument, yes: YesOption = False) -> None:
    """Put back what a campaign or apply left in the rig."""
    from labtuner.cli.terminal.session import campaign_in_terminal

    with campaign_in_terminal(log, yes=yes) as campaign:
        campaign.restore()
        _finish(campaign)


def _finish_search(campaign: "Campaign") -> NoReturn:
    """With the closing summary, unless the campaign never began."""
    from labtuner.campaign.questions import listed
    from labtuner.cli.terminal.summary import summary_text
    from labtuner.summary import summarise

    began = campaign.log.original is not None or campaign.log.trials() or campaign.state == "waiting"
    result = f"\n{summary_text(campaign.log)}" if began else ""
    if campaign.log.study.rig.is_manual:
        for number in campaign.log.awaiting():
            print(f"Trial {number}: {listed(campaign.log.study, campaign.log.trial(number).tuning)}")
    _finish(campaign, result, failed=bool(summarise(campaign.log).fault))


def _finish(campaign: "Campaign", result: str = "", failed: bool = False) -> NoReturn:
    """Prints why the work ended and its result. The exit status is 1 if it failed, or was not done."""
    for text in filter(None, (campaign.outcome, result)):
        print(text)
    raise typer.Exit(1 if failed or campaign.halted else 0)
