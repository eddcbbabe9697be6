"""Opens a campaign with the terminal as its operator. The commands and the Python API share this."""

import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike

from labtuner.campaign.campaign import Campaign
from labtuner.cli.terminal.operator import Terminal
from labtuner.cli.terminal.setpoint_entry import listen_for_setpoints
from labtuner.cli.terminal.step_entry import StepEntry
from labtuner.study import Study
from labtuner.system.interrupts import refusing_suspension, stopping_on_signals
from labtuner.system.output import background_output

_NOT_SUSPENDED = "Ctrl-Z is ignored, because a suspended campaign would check no limit. Ctrl-C stops it."


@contextmanager
def campaign_in_terminal(
    log: str | PathLike[str],
    new_study: Study | None = None,
    *,
    yes: bool,
    quiet: bool = False,
    pass_signals_on: bool = False,
) -> Iterator[Campaign]:
    """Yields the campaign of `log`, which is made first if `new_study` is given, and closes it afterwards.

    Inside the block no output blocks, and a signal stops the campaign in order. With `pass_signals_on`, the
    first signal then has its usual effect on the caller, such as KeyboardInterrupt.
    """
    # The output is outermost: it waits for a blocked terminal only after the campaign has been closed.
    with background_output() as output, ExitStack() as stack:
        terminal = Terminal(output, yes, quiet)
        campaign = (
            Campaign.open(log, terminal) if new_study is None else Campaign.create(new_study, log, terminal)
        )

        received: list[int] = []

        def stop() -> None:
            # Any signal but Ctrl-C may be followed by the end of the process.
            campaign.stop(at_once=received[-1:] != [signal.SIGINT])
            terminal.acknowledge_stop()

        def on_quit_key() -> None:
            # On Windows, Ctrl-Break is also how one program asks another to end, so mostly it only stops.
            if sys.platform == "win32" and not terminal.restoring_alarm:
                stop()
            else:
                campaign.give_up()

        received = stack.enter_context(stopping_on_signals(stop, on_quit_key))
        stack.enter_context(campaign)
        study = campaign.log.study
        terminal.when_operating = lambda: listen_for_setpoints(campaign, study, terminal.tell)
        terminal.step_entry = StepEntry(campaign, terminal.tell)
        if study.rig.driver not in ("sim", "manual"):
            stack.enter_context(refusing_suspension(lambda: terminal.tell(_NOT_SUSPENDED, "warning")))
        stack.enter_context(terminal.showing(study))
        yield campaign
    if received and pass_signals_on:
        signal.raise_signal(received[0])
