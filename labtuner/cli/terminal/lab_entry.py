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
from labtuner.records import State
from labtuner.study import Study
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
    log, study = campaign.log, campaign.log.study
    for number in trials_in_the_way(log, campaign.is_over())[:1]:
        for name in entries.awaited(log, number)[:1]:
            if not _take(study, f"Trial {number}", name, partial(entries.tell, log, number)):
                return False
            if (trial := log.trial(number, traces=False)).finished:
                print(trial_line(study, trial), file=sys.stderr)
            return True
    return any(
        _take(study, "The next trial", name, campaign.give_context)
        for name in entries.missing_context(log)[:1]
    )


def _take(study: Study, title: str, name: str, enter: Callable[[dict[str, str]], object]) -> bool:
    quantity = study.quantities[name]
    span = f"{quantity.range[0]:g} to {quantity.range[1]:g} {quantity.unit}".strip()
    form = f", as {name}@SECONDS=VALUE" * (name in study.sampled)
    while True:
        line = None
        try:
            with interrupted_by_signals():
                print(f"{title}, {name} ({span}){form}: ", end="", file=sys.stderr)
                line = keyboard.read_line()
        except KeyboardInterrupt:
            pass
        if line is None:
            print(file=sys.stderr)
        if not line:
            return False
        try:
            enter(assignments_in_line(line) if "=" in line else {name: line})
        except InputError as error:
            print(f"Nothing was changed: {error}.", file=sys.stderr)
        else:
            return True
