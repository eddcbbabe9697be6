"""The paper's flow chart: propose, run, score, log, and repeat until the budget is spent."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from queue import Empty, SimpleQueue

from labtuner.campaign import questions
from labtuner.campaign.experiments import Experiments
from labtuner.campaign.faults import FaultHandler
from labtuner.campaign.operator import Review
from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.retuning import Retuning
from labtuner.campaign.search_process import SearchProcess, Waiting
from labtuner.campaign.status import Status
from labtuner.errors import LinkError, RigError
from labtuner.log import LogWriter
from labtuner.loops.records import Plan
from labtuner.records import Advice, Origin, Proposal, State, Tuning

# The time left is estimated from this many of the latest trials.
_TIMED_TRIALS = 5
# How often the heartbeat is sent and a stop is noticed while the operator reviews a proposal.
_TURN_S = 0.05


@dataclass
class OperatorRequests:
    """What the operator asks for from another thread."""

    review: bool = False
    tunings: SimpleQueue[Tuning] = field(default_factory=SimpleQueue)
    decisions: SimpleQueue[Tuning | bool] = field(default_factory=SimpleQueue)
    """On the proposal under review: yes, no, or another tuning."""


def current_advice(
    log: LogWriter, search: SearchProcess, status: Status, propose: bool, waiting: Waiting
) -> Advice:
    """The logged advice where nothing has changed since, so that a resumed campaign takes the same path."""
    last = log.advice()
    # A PID's margins are worked out for the result, and may be missing from the advice for a proposal.
    if last and last.proposal and not propose and log.study.states_pid and last.loop is None:
        last = None
    if last and log.advice_is_current() and ((last.proposal or last.finished) if propose else last.assessed):
        return last
    advice, basis = search.advise(propose, waiting)
    log.add_advice(advice, basis)
    said = {event.text for event in log.events() if event.kind == "search"} if advice.notes else set()
    for note in advice.notes:
        if note not in said:
            status.event("info", "search", note)
    status.notify(advice)
    return advice


class SearchLoop:
    def __init__(
        self,
        log: LogWriter,
        original: OriginalSettings,
        search: SearchProcess,
        status: Status,
        requests: OperatorRequests,
    ) -> None:
        self._log, self._original, self._search = log, original, search
        self._status, self._requests = status, requests
        self._experiments = Experiments(log, original, status)
        self._faults = FaultHandler(log, original, status)
        self._retuning = Retuning(log, original, status)
        self._durations_s: list[float] = []
        self._proposing_s: float | None = None
        """How long the last proposal took."""
        self._finished = False

    def spend_budget(self) -> None:
        """Returns early if the search finds that more trials are not worth their time."""
        budget = self._log.study.search.budget
        while (self._log.budget_used() < budget and not self._finished) or not self._requests.tunings.empty():
            self._count(self._log.budget_used(), budget)
            self._status.heed_stop_and_pause()
            self._faults.attempt(self._run_next)

    def repeat(self, tuning: Tuning, times: int, origin: Origin, repeats: int | None = None) -> None:
        """Run one tuning that the search did not propose."""
        for done in range(times):
            self._count(done, times)
            self._status.heed_stop_and_pause()
            self._retuning.require_allowed(tuning)
            number = self._log.next_number()
            plan = None if repeats is None else self._log.trial(repeats, traces=False).plan
            proposal = Proposal(tuning, plan=plan) if plan and self._fits(plan) else self._unplanned(tuning)
            if repeats is not None:
                proposal = replace(proposal, model=self._log.model(repeats))
            self._log.begin_trial(number, proposal, origin, repeats)
            title = f"Validation run {done + 1} of {times}" if origin == "validation" else f"Trial {number}"
            while not self._log.trial(number, traces=False).finished:
                self._faults.attempt(partial(self._run, number, title, time.monotonic()))

    def _run_next(self) -> None:
        began = time.monotonic()
        number = self._next_trial()
        if number is not None:
            with self._unless_present_tuning_is_refused(number):
                self._run(number, self._title(), began)

    def _run(self, number: int, title: str, began: float) -> None:
        self._status.trial = number
        self._retuning.prepare_for(self._log.trial(number, traces=False).tuning, title)
        with self._retuning.heeding_the_write():
            trial = self._experiments.run(number, title)
        self._retuning.heed(trial)
        self._durations_s.append(time.monotonic() - began)
        self._faults.finished(trial)

    @contextmanager
    def _unless_present_tuning_is_refused(self, number: int) -> Iterator[None]:
        """Some servers and PLCs run no tuning outside the bounds, not even the one that they hold."""
        outside_bounds = self._log.study.space.problem(self._log.trial(number, traces=False).tuning)
        try:
            yield
        except RigError as refusal:
            if isinstance(refusal, LinkError) or not outside_bounds or self._original.gave_up:
                raise
            self._experiments.runs_without_a_write = False
            self._original.restore()
            self._status.store(self._log.mark_interrupted)
            self._status.event("warning", "present", f"The rig did not run the present tuning: {refusal}")

    def _next_trial(self) -> int | None:
        """Logs the next tuning and returns its trial's number, or None if there is none to run."""
        unfinished = self._log.unfinished()
        if (
            unfinished
            and self._fits(unfinished.plan)
            and not self._experiments.why_not_runnable(unfinished.tuning)
        ):
            return unfinished.number
        number = unfinished.number if unfinished else self._log.next_number()
        chosen: tuple[Proposal, Origin] | None
        if self._requests.tunings.empty():
            chosen = self._propose(number)
        else:
            chosen = self._unplanned(self._requests.tunings.get()), "operator"
        if chosen is None:
            return None
        self._log.begin_trial(number, *chosen)
        return number

    def _fits(self, plan: Plan | None) -> bool:
        """A loop's study may have changed between bumping OP and stepping the set-point."""
        return plan is None or plan.moves in self._log.study.setpoints

    def _unplanned(self, tuning: Tuning) -> Proposal:
        """For a tuning that the search has not planned for. A loop's experiment then finds its own pace.

        `learnt_mpc` runs it on the recommended trial's model, which is known to keep the limits.
        """
        study, advice = self._log.study, self._log.advice()
        model = self._log.model(advice.recommendation.trial) if advice and advice.recommendation else None
        return Proposal(tuning, plan=study.first_plan() if study.designs_experiments else None, model=model)

    def _propose(self, number: int) -> tuple[Proposal, Origin] | None:
        self._status.enter(State.PROPOSING, f"{self._title()}: choosing the next tuning", self._proposing_s)
        basis, began = self._log.basis(), time.monotonic()
        proposal = current_advice(self._log, self._search, self._status, True, self._keep_alive).proposal
        self._proposing_s = time.monotonic() - began
        if self._log.basis() != basis:
            return None
        if proposal is None:
            self._finished = True
            return None
        unchanged = self._log.study.space.same(proposal.tuning, self._log.present)
        origin: Origin = "present" if unchanged else "search"
        if unchanged and (problem := self._experiments.why_not_runnable(proposal.tuning)):
            self._log.add_rejection(proposal.tuning)
            if problem == self._log.study.space.problem(proposal.tuning):
                problem += ", and it would have to be written to this rig. To have it run, widen the bounds"
            text = f"The present tuning gets no trial, so nothing can be compared with it: {problem}."
            self._status.event("warning", "present", text)
            return None
        self._retuning.require_allowed(proposal.tuning)
        if not self._requests.review:
            return proposal, origin

        decision = self._review(number, proposal)
        words = questions.listed(self._log.study, proposal.tuning)
        if decision is False:
            self._log.add_rejection(proposal.tuning)
            self._status.event("info", "review", f"The operator rejected {words}.", number)
            return None
        if decision is True or decision == proposal.tuning:
            return proposal, origin
        self._status.event("info", "review", f"The operator edited the proposal {words}.", number)
        return replace(self._unplanned(decision), model=proposal.model), "operator"

    def _review(self, number: int, proposal: Proposal) -> Tuning | bool:
        self._requests.decisions = SimpleQueue()
        self._status.enter(State.REVIEWING, f"{self._title()}: waiting for your approval")
        self._status.notify(Review(number, proposal))
        while True:
            try:
                return self._requests.decisions.get(timeout=_TURN_S)
            except Empty:
                self._keep_alive()

    def _keep_alive(self) -> None:
        self._status.heed_stop_and_pause()
        self._original.keep_alive()

    def _count(self, done: int, total: int) -> None:
        study = self._log.study
        planned_s = study.experiment.replicates * study.experiment.duration_s
        recent = self._durations_s[-_TIMED_TRIALS:] or [planned_s / study.rig.speed_factor]
        self._status.done, self._status.total = done, max(total, done + 1)
        left_s = (self._status.total - done) * sum(recent) / len(recent)
        # A loop's search ends when it has learnt enough, which cannot be foreseen.
        self._status.seconds_left = None if study.tunes_loop else left_s or None

    def _title(self) -> str:
        at_most = "at most " * self._log.study.tunes_loop
        return f"Trial {self._status.done + 1} of {at_most}{self._status.total}"
