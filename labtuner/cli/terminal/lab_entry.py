"""Runs a campaign, and asks at the keyboard for the results and the context that it has to wait for."""

import sys
from collections.abc import Callable
from functools import partial

from labtuner.campaign.campaign import Campaign
from labtuner.cli.terminal import keyboard
from labtuner.cli.terminal.trial_lines import trial_line
from labtuner.errors import InputError
from labtuner.lab import entries
from labtuner.lab.typed import assignments_in_line
from labtuner.lab.waiting import trials_in_the_way
from labtuner.log import Log
from labtuner.records import State
from labtuner.system.interrupts import interrupted_by_signals


def run_and_ask(campaign: Campaign) -> None:
    """Nothing is asked unless a person is at the keyboard. The rig is let go before each question."""
    while campaign.run() == State.WAITING and keyboard.is_terminal() and campaign.waiting_for():
        print("An empty line leaves the campaign waiting.", file=sys.stderr)
        while campaign.waiting_for():
            if not _ask_for_one(campaign):
                campaign.outcome = campaign.waiting_for() or "All has been told, so the campaign can go on."
                return


def _ask_for_one(campaign: Campaign) -> bool:
    """Returns False if the operator has no answer."""
    log = campaign.log
    if waiting := trials_in_the_way(log, campaign.is_over()):
        number = waiting[0]
        name = next(iter(entries.awaited(log, number)), "")
        answered = not name or _take(log, f"Trial {number}", name, partial(entries.tell, log, number))
        if (trial := log.trial(number, traces=False)).finished:
            print(trial_line(log.study, trial), file=sys.stderr)
        return answered and (bool(name) or trial.finished)
    missing = entries.missing_context(log)
    return not missing or _take(log, "The next trial", missing[0], campaign.give_context)


def _take(log: Log, title: str, name: str, enter: Callable[[dict[str, str]], object]) -> bool:
    """Returns whether the log has news, which may also have been told from elsewhere meanwhile."""
    quantity, basis = log.study.quantities[name], log.basis()
    span = f"{quantity.range[0]:g} to {quantity.range[1]:g} {quantity.unit}".strip()
    form = f", as {name}@SECONDS=VALUE" * (name in log.study.sampled)
    while True:
        try:
            with interrupted_by_signals():
                print(f"{title}, {name} ({span}){form}: ", end="", file=sys.stderr)
                line = keyboard.read_line(lambda: log.basis() != basis)
        except KeyboardInterrupt:
            print(file=sys.stderr)
            return False
        if line is None:
            # Half a number must not become the start of another trial's.
            keyboard.forget_typed_ahead()
            print(file=sys.stderr)
            return log.basis() != basis
        if not line:
            return False
        try:
            enter(assignments_in_line(line) if "=" in line else {name: line})
        except InputError as error:
            print(f"Nothing was changed: {error}.", file=sys.stderr)
        else:
            return True
