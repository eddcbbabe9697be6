"""Takes the operator's word that the plant is prepared, while the campaign's thread keeps the rig alive."""

from collections.abc import Callable
from threading import Event, Thread

from labtuner.campaign.campaign import Campaign
from labtuner.campaign.operator import OperatorStep
from labtuner.campaign.questions import listed
from labtuner.cli.terminal import keyboard
from labtuner.errors import InputError
from labtuner.lab.entries import in_words
from labtuner.lab.typed import assignments_in_line

_NOT_NOW = ("n", "no", "q", "quit", "stop", "exit", "later", "wait")
_DONE = ("", "y", "yes", "ok", "done")


class StepEntry:
    def __init__(self, campaign: Campaign, tell: Callable[[str, str], None]) -> None:
        self._campaign, self._tell = campaign, tell
        self._called_off = Event()

    def ask(self, step: OperatorStep) -> None:
        """Returns at once."""
        study, context = self._campaign.log.study, self._campaign.log.context
        self.call_off()
        self._called_off = Event()
        keyboard.forget_typed_ahead()
        lines = [f"Trial {step.trial} is next: {listed(study, step.tuning)}.", step.text]
        if context:
            lines.append(f"The context is {in_words(study, context)}. For another, type NAME=VALUE first.")
        lines.append("Press Enter when that is done, or type no to leave the campaign waiting.")
        self._tell("\n".join(lines), "question")
        arguments = (self._called_off, bool(context))
        Thread(target=self._listen, args=arguments, name="operator's step", daemon=True).start()

    def call_off(self) -> None:
        self._called_off.set()

    def _listen(self, called_off: Event, has_context: bool) -> None:
        keyboard.never_suspend_this_thread()
        while (line := keyboard.read_line(called_off.is_set)) is not None and line.lower() not in _NOT_NOW:
            if called_off.is_set():
                return
            try:
                if "=" not in line and line.lower() not in _DONE:
                    raise InputError("press Enter to start, or type no" + ", or NAME=VALUE" * has_context)
                self._campaign.proceed(assignments_in_line(line) if "=" in line else None)
                return
            except InputError as error:
                self._tell(f"Still waiting: {error}.", "warning")
        if not called_off.is_set():
            self._campaign.nobody_to_ask()
