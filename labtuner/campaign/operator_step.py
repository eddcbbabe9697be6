"""Waits for the operator to prepare the plant before an experiment, for as long as that takes."""

from queue import Empty, SimpleQueue

from labtuner.campaign.next_trial import OperatorRequests, is_for_another_context, needs_experiment
from labtuner.campaign.operator import OperatorStep
from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.status import Status, Wait
from labtuner.lab import entries
from labtuner.log import LogWriter
from labtuner.records import State, Trial
from labtuner.system.clock import TURN_S


class Preparation:
    """No experiment has begun while it waits, so no reset's time runs and nothing can trip."""

    def __init__(
        self, log: LogWriter, original: OriginalSettings, status: Status, requests: OperatorRequests
    ) -> None:
        self._log, self._original, self._status, self._requests = log, original, status, requests
        self._prompt = log.study.experiment.prompt
        self._inputs_may_be_unsafe = log.study.hosted
        self._is_prepared = False

    def take(self, number: int, title: str) -> bool:
        """Whether the trial's next experiment may begin, which uses up what the operator has prepared.

        If the context has changed, it may not, and the plant stays prepared for the trial that replaces it.
        """
        trial = self._log.trial(number, traces=False)
        if not self._prompt or not needs_experiment(self._log, trial):
            return True
        if not self._is_prepared:
            self._make_inputs_safe()
            self._ask(trial, self._prompt, title)
            self._is_prepared = True
        # A link that has dropped meanwhile shows here, and is no reason to charge the plant again.
        self._original.require_untouched()
        if is_for_another_context(self._log, trial):
            return False
        self._is_prepared = False
        return True

    def _make_inputs_safe(self) -> None:
        """Every experiment leaves them so. Before the first, they are as somebody else left them."""
        if self._inputs_may_be_unsafe:
            self._original.require_untouched()
            self._original.begin_change()
            self._original.restore()
            self._inputs_may_be_unsafe = False

    def _ask(self, trial: Trial, text: str, title: str) -> None:
        status = self._status
        status.heed_stop_and_pause()
        answers = self._requests.steps = SimpleQueue()
        status.enter(State.REVIEWING, f"{title}: waiting for the operator")
        status.notify(OperatorStep(trial.number, text, trial.tuning))
        while True:
            status.heed_stop_and_pause()
            try:
                context = answers.get(timeout=TURN_S)
                break
            except Empty:
                self._original.keep_alive()
        if context is None:
            raise Wait(f"Trial {trial.number} waits for the operator, and nobody has confirmed: {text}")
        status.enter(State.RUNNING, f"{title}: starting")
        status.store(lambda: entries.give_context(self._log, context))
        status.event("info", "prepared", f"The operator confirmed: {text}", trial.number)
