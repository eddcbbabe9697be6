"""Takes set-points from standard input while a controller operates, one NAME=VALUE to a line."""

import os
from collections.abc import Callable
from contextlib import suppress
from threading import Thread

from labtuner.campaign.campaign import Campaign
from labtuner.campaign.operate.request import adjustable, parse_setpoint
from labtuner.cli.terminal.keyboard import never_suspend_this_thread
from labtuner.errors import InputError
from labtuner.study import Study

# Far longer than any set-point. It bounds the memory that a stream without line ends can take.
_LONGEST_LINE = 4096


def listen_for_setpoints(campaign: Campaign, study: Study, tell: Callable[[str, str], None]) -> None:
    """Returns at once. The end of the input does not end the operation, so that it can run as a service."""
    names = adjustable(study)
    tell(
        "Ctrl-C ends it." + (f" To move a set-point, type {names[0]}=VALUE and Enter." if names else ""),
        "info",
    )
    if names:
        Thread(target=_listen, args=(campaign, tell), name="set-points", daemon=True).start()


def _listen(campaign: Campaign, tell: Callable[[str, str], None]) -> None:
    rest = b""
    never_suspend_this_thread()
    with suppress(OSError):
        # Not through sys.stdin, whose lock a waiting thread would still hold when Python exits.
        while received := os.read(0, _LONGEST_LINE):
            *lines, rest = (rest[:_LONGEST_LINE] + received).split(b"\n")
            for line in filter(None, (each.decode(errors="replace").strip() for each in lines)):
                try:
                    campaign.set_setpoint(*parse_setpoint(line))
                except InputError as error:
                    tell(f"Nothing was changed: {error}.", "warning")
