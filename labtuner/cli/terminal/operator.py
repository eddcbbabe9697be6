"""The terminal as a campaign's operator: a progress bar, a line for each trial, alarms, and the question."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console

from labtuner.campaign.operator import Activity, Operating, OperatorStep, Update
from labtuner.cli.terminal import keyboard
from labtuner.cli.terminal.progress_bar import ProgressBar
from labtuner.cli.terminal.step_entry import StepEntry
from labtuner.cli.terminal.trial_lines import trial_line
from labtuner.errors import InputError
from labtuner.records import LogEvent, State, Trial
from labtuner.study import Study
from labtuner.system.interrupts import interrupted_by_signals
from labtuner.system.output import BackgroundOutput, printable

# The user has these events as the closing message, the error or their own answer, so they are not printed.
_SAID_AT_THE_END = {"end", "failure", "restore_failed", "trips", "voids", "operator", "prepared"}
_STYLE_BY_LEVEL = {"alarm": "bold red", "warning": "yellow"}
_GIVE_UP_KEY = "Ctrl-Break" if sys.platform == "win32" else "Ctrl-\\"
_HOW_TO_GIVE_UP = (
    f"Ctrl-C does not interrupt restoring. To give up, and leave the plant as it is, press {_GIVE_UP_KEY}"
)


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Rich would end the program here. A campaign goes on when the reader of its progress has gone."""
        self.quiet = True


class Terminal:
    """Shows a campaign on standard error. Only `confirm` ever waits, and only for the answer."""

    def __init__(self, output: BackgroundOutput, yes: bool, quiet: bool = False) -> None:
        self._output, self._yes, self._quiet = output, yes, quiet
        self._console = _Console(
            file=output.stderr, markup=False, highlight=False, emoji=False, soft_wrap=True
        )
        self._bar = ProgressBar(self._console) if self._console.is_terminal and not quiet else None
        self._study: Study | None = None
        self._state: State | None = None
        self._stop_was_asked = False
        self.when_operating: Callable[[], object] | None = None
        """Called once, when a controller has begun to operate."""
        self.step_entry: StepEntry | None = None
        self.restoring_alarm = False
        """Whether the campaign is trying again and again to restore a plant that does not answer."""

    @contextmanager
    def showing(self, study: Study) -> Iterator[None]:
        """Shows the progress bar and the trials of this study while the block lasts."""
        self._study = study
        self._output.set_status_line(self._bar)
        try:
            yield
        finally:
            self._output.set_status_line(None)

    def notify(self, update: Update) -> None:
        match update:
            case Activity():
                self._show_activity(update)
            case Trial(has_run=True) if self._study is not None:
                self.tell(trial_line(self._study, update))
            case OperatorStep() if self.step_entry:
                self.step_entry.ask(update)
            case Operating() if self.when_operating:
                call, self.when_operating = self.when_operating, None
                call()
            case LogEvent(kind="restoring", level="alarm"):
                self.restoring_alarm = True
                self.tell(f"{update.text}\n{_HOW_TO_GIVE_UP}", "alarm")
            case LogEvent() if update.kind not in _SAID_AT_THE_END:
                self.tell(update.text, update.level)

    def confirm(self, question: str) -> bool:
        self.tell(question, "info" if self._yes else "question")
        if self._yes:
            return True
        self._output.set_status_line(None)
        try:
            with interrupted_by_signals():
                self._output.write(self._output.stderr, "Go ahead? [y/N] ")
                answer = self._answer()
        except KeyboardInterrupt:
            answer = ""
        except EOFError:
            self._output.write(self._output.stderr, "\n")
            raise InputError(
                "nothing was written, since nobody answered; to agree in advance, add --yes"
            ) from None
        self._output.set_status_line(self._bar)
        return answer.strip().lower() in ("y", "yes")

    def _answer(self) -> str:
        if self._study is None or not self._study.experiment.prompt:
            return input() if sys.stdin else ""
        # `input` would read a pipe ahead, and swallow the answers to the operator's steps.
        if (line := keyboard.read_line()) is None:
            raise EOFError
        return line

    def acknowledge_stop(self) -> None:
        """Notes a Ctrl-C, and says so if it cannot end the work now. Safe in a signal handler."""
        if self.restoring_alarm:
            self.tell(_HOW_TO_GIVE_UP, "warning")
        self._stop_was_asked = True

    def tell(self, text: str, level: str = "info") -> None:
        """Prints a line. A quiet terminal leaves out those of level "info". Safe in a signal handler."""
        if level != "info" or not self._quiet:
            line, style = printable(text, self._output.stderr), _STYLE_BY_LEVEL.get(level)
            self._output.submit(lambda: self._console.print(line, style=style))

    def _show_activity(self, activity: Activity) -> None:
        if activity.state not in (State.RECONNECTING, State.RESTORING):
            self.restoring_alarm = False
        if self._stop_was_asked and activity.state == State.PROPOSING and self._state != State.PROPOSING:
            self.tell("Bringing the recommendation up to date. Another Ctrl-C skips this.")
        self._state = activity.state
        if self.step_entry and activity.state != State.REVIEWING:
            self.step_entry.call_off()
        if self._bar:
            # The bar would draw over what the operator types.
            self._bar.activity = None if activity.state == State.REVIEWING else activity
