"""The paper's flow chart: propose, run, score, log, and repeat until the budget is spent."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from labtuner.campaign.experiments import Experiments
from labtuner.campaign.faults import FaultHandler
from labtuner.campaign.kind import kind_of
from labtuner.campaign.next_trial import NextTrial, OperatorRequests
from labtuner.campaign.operator_step import Preparation
from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.retuning import Retuning
from labtuner.campaign.search_process import SearchProcess
from labtuner.campaign.status import Status
from labtuner.errors import LinkError, RigError
from labtuner.lab.waiting import why_waiting
from labtuner.log import LogWriter
from labtuner.records import Origin, Tuning

# The time left is estimated from this many of the latest trials.
_TIMED_TRIALS = 5


class SearchLoop:
    def __init__(
        self,
        log: LogWriter,
        original: OriginalSettings,
        search: SearchProcess,
        status: Status,
        requests: OperatorRequests,
    ) -> None:
        self._log, self._original, self._status, self._kind = log, original, status, kind_of(log.study)
        self._writer = self._kind.writer(log, original, status)
        self._experiments = Experiments(log, original, status, self._writer)
        self._faults, self._retuning = FaultHandler(log, original, status), Retuning(log, original, status)
        self._next = NextTrial(log, original, search, status, requests, self._writer, self._retuning)
        self._preparation = Preparation(log, original, status, requests)
        self._durations_s: list[float] = []

    def spend_budget(self) -> bool:
        """Returns False if something has to be told first, and True when no more trials are to be run."""
        while self._next.remains():
            if why_waiting(self._log, is_over=False):
                return False
            self._count(self._log.budget_used(), self._log.study.search.budget)
            self._status.heed_stop_and_pause()
            self._faults.attempt(self._propose_and_run)
        return True

    def _propose_and_run(self) -> None:
        began, title = time.monotonic(), self._title()
        if (number := self._next.log_next(title)) is not None:
            with self._unless_present_tuning_is_refused(number):
                self._run(number, title, began)

    def _run(self, number: int, title: str, began: float) -> None:
        """Write the tuning, make the experiments, restore the plant, and score and log the trial."""
        self._status.trial = number
        while True:
            asked = time.monotonic()
            if not self._preparation.take(number, title):
                return
            began += time.monotonic() - asked
            self._faults.after_operators_step()
            self._retuning.prepare_for(self._log.trial(number, traces=False).tuning, title)
            with self._retuning.heeding_the_write():
                trial = self._experiments.run(number, title)
            if trial.status != "pending":
                break
        self._retuning.heed(trial)
        self._durations_s.append(time.monotonic() - began)
        self._faults.finished(trial)

    def repeat(self, tuning: Tuning, times: int, origin: Origin, repeats: int | None = None) -> None:
        """Run one tuning that the search did not propose."""
        for done in range(times):
            self._count(done, times)
            self._status.heed_stop_and_pause()
            number = self._next.log_repeat(tuning, origin, repeats)
            title = f"Validation run {done + 1} of {times}" if origin == "validation" else f"Trial {number}"
            while not self._log.trial(number, traces=False).has_run:
                self._next.take_context(number)
                self._faults.attempt(partial(self._run, number, title, time.monotonic()))

    @contextmanager
    def _unless_present_tuning_is_refused(self, number: int) -> Iterator[None]:
        """Some servers and PLCs run no tuning outside the bounds, not even the one that they hold."""
        outside_bounds = self._log.study.space.problem(self._log.trial(number, traces=False).tuning)
        try:
            yield
        except RigError as refusal:
            if isinstance(refusal, LinkError) or not outside_bounds or self._original.gave_up:
                raise
            self._writer.runs_without_a_write = False
            self._original.restore()
            self._status.store(self._log.mark_interrupted)
            self._status.event("warning", "present", f"The rig did not run the present tuning: {refusal}")

    def _count(self, done: int, total: int) -> None:
        study = self._log.study
        planned_s = study.experiment.replicates * study.experiment.duration_s
        recent = self._durations_s[-_TIMED_TRIALS:] or [planned_s / study.rig.speed_factor]
        self._status.done, self._status.total = done, max(total, done + 1)
        left_s = (self._status.total - done) * sum(recent) / len(recent)
        self._status.seconds_left = None if self._kind.ends_by_itself else left_s or None

    def _title(self) -> str:
        at_most = "at most " * self._kind.ends_by_itself
        return f"Trial {self._status.done + 1} of {at_most}{self._status.total}"
