"""The terminal as the operator of work that drives no rig."""

import sys

from labtuner.campaign.operator import Update
from labtuner.records import LogEvent


def warn(text: str) -> None:
    print(text, file=sys.stderr)


class Warnings:
    """Prints warnings, and nothing else. A failure reaches the user as the error."""

    def notify(self, update: Update) -> None:
        if isinstance(update, LogEvent) and update.level == "warning":
            warn(update.text)

    def confirm(self, question: str) -> bool:
        return False
