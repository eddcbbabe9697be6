"""The command that runs a tuned controller on the plant until it is ended."""

from typing import Annotated

import typer

from labtuner.cli.campaigns import TrialOption
from labtuner.cli.options import LogArgument, YesOption


def operate(
    log: LogArgument,
    trial: TrialOption = None,
    setpoints: Annotated[
        list[str] | None,
        typer.Option("--setpoint", metavar="NAME=VALUE", help="Run at this set-point, such as SP=45."),
    ] = None,
    yes: YesOption = False,
) -> None:
    """Run the hosted controller with the recommended tuning, until Ctrl-C."""
    from labtuner.campaign.operate.request import parse_setpoint
    from labtuner.cli.terminal.session import campaign_in_terminal

    given = dict(map(parse_setpoint, setpoints or []))
    with campaign_in_terminal(log, yes=yes) as campaign:
        try:
            campaign.operate(trial, given)
        finally:
            if campaign.next_step:
                print(campaign.next_step)
        print(campaign.outcome)
        raise typer.Exit(1 if campaign.halted else 0)
