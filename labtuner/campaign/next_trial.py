"""Which tuning is run next: one that was interrupted, the operator's own, or the search's proposal."""

import time
from dataclasses import dataclass, field, replace
from queue import Empty, SimpleQueue

from labtuner.campaign import questions
from labtuner.campaign.decisions import is_over, origin_of
from labtuner.campaign.operator import Review
from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.retuning import Retuning
from labtuner.campaign.search_process import SearchProcess, Waiting
from labtuner.campaign.status import Status
from labtuner.campaign.tuning_writer import TuningWriter
from labtuner.log import LogWriter
from labtuner.loops.records import Plan
from labtuner.records import Advice, Origin, Proposal, State, Trial, Tuning
from labtuner.search.proof.claim import is_pending
from labtuner.system.clock import TURN_S


@dataclass
class OperatorRequests:
    """What the operator asks for from another thread."""

    review: bool = False
    tunings: SimpleQueue[Tuning] = field(default_factory=SimpleQueue)
    decisions: SimpleQueue[Tuning | bool] = field(default_factory=SimpleQueue)
    """On the proposal under review: yes, no, or another tuning."""
    steps: SimpleQueue[dict[str, float] | None] = field(default_factory=SimpleQueue)
    """On the operator's step: any context, once it is done; None where there is nobody to do it."""


def needs_experiment(log: LogWriter, trial: Trial) -> bool:
    """An unfinished trial may lack only its score, after a crash."""
    return not trial.trip and len(log.traces(trial.number)) < log.study.experiment.replicates


def is_for_another_context(log: LogWriter, unfinished: Trial) -> bool:
    return unfinished.context != log.context and needs_experiment(log, unfinished)


def current_advice(
    log: LogWriter, search: SearchProcess, status: Status, propose: bool, waiting: Waiting
) -> Advice:
    """The logged advice where nothing has changed since, so that a resumed campaign takes the same path."""
    last = log.advice()
    # A PID's margins and the proof are worked out for the result, and not for each proposal.
    lacks_margins = last and last.proposal and log.study.states_pid and last.loop is None
    if last and not propose and (lacks_margins or is_pending(last)):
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


@dataclass
class NextTrial:
    _log: LogWriter
    _original: OriginalSettings
    _search: SearchProcess
    _status: Status
    _requests: OperatorRequests
    _writer: TuningWriter
    _retuning: Retuning
    _proposing_s: float | None = None
    """How long the last proposal took."""
    _last_advice: Advice | None = None
    """The one with which the search has ended itself."""

    def remains(self) -> bool:
        over = is_over(self._log.study, self._log.budget_used(), self._last_advice)
        return not over or not self._requests.tunings.empty()

    def log_next(self, title: str) -> int | None:
        """Logs the next tuning and returns its trial's number, or None if there is none to run."""
        unfinished = self._log.unfinished()
        if (
            unfinished
            and self._fits(unfinished.plan)
            and not self._writer.why_not_runnable(unfinished.tuning)
            and (unfinished.origin == "operator" or not is_for_another_context(self._log, unfinished))
        ):
            self.take_context(unfinished.number)
            return unfinished.number
        number = unfinished.number if unfinished else self._log.next_number()
        chosen: tuple[Proposal, Origin] | None
        if self._requests.tunings.empty():
            chosen = self._propose(number, title)
        else:
            chosen = self._unplanned(self._requests.tunings.get()), "operator"
        if chosen is None:
            return None
        self._log.begin_trial(number, *chosen)
        return number

    def log_repeat(self, tuning: Tuning, origin: Origin, repeats: int | None) -> int:
        """Logs a tuning that the search did not propose, with the plan and model of a trial it `repeats`."""
        self._retuning.require_allowed(tuning)
        number = self._log.next_number()
        plan = None if repeats is None else self._log.trial(repeats, traces=False).plan
        proposal = Proposal(tuning, plan=plan) if plan and self._fits(plan) else self._unplanned(tuning)
        if repeats is not None:
            proposal = replace(proposal, model=self._log.model(repeats))
        self._log.begin_trial(number, proposal, origin, repeats)
        return number

    def take_context(self, number: int) -> None:
        """For an unfinished trial whose tuning was asked for, and so stays whatever the context."""
        trial = self._log.trial(number)
        if is_for_another_context(self._log, trial):
            proposal = Proposal(trial.tuning, plan=trial.plan, model=trial.model)
            self._log.begin_trial(number, proposal, trial.origin, trial.repeats)

    def _fits(self, plan: Plan | None) -> bool:
        """The study may have changed between bumping OP and stepping the set-point, or lost a point."""
        study = self._log.study
        if plan is None:
            return True
        stated = {name: each.operating_points for name, each in study.loop_sections.items()}
        has_points = all(point in stated.get(name, ()) for name, point in plan.operating_points.items())
        return has_points and (bool(study.loops) or plan.moves in study.setpoints)

    def _unplanned(self, tuning: Tuning) -> Proposal:
        """For a tuning that the search has not planned for. A loop's experiment then finds its own pace.

        `learnt_mpc` runs it on the recommended trial's model, which is known to keep the limits.
        """
        study, advice = self._log.study, self._log.advice()
        model = self._log.model(advice.recommendation.trial) if advice and advice.recommendation else None
        return Proposal(tuning, plan=study.first_plan() if study.designs_experiments else None, model=model)

    def _propose(self, number: int, title: str) -> tuple[Proposal, Origin] | None:
        self._status.enter(State.PROPOSING, f"{title}: choosing the next tuning", self._proposing_s)
        basis, began = self._log.basis(), time.monotonic()
        advice = current_advice(self._log, self._search, self._status, True, self._keep_alive)
        self._proposing_s = time.monotonic() - began
        if self._log.basis() != basis:
            return None
        if (proposal := advice.proposal) is None:
            self._last_advice = replace(advice, finished=advice.finished or "The search proposes nothing.")
            return None
        origin = origin_of(self._log.study, proposal.tuning, self._log.present)
        if origin == "present" and (problem := self._writer.why_not_runnable(proposal.tuning)):
            self._log.add_rejection(proposal.tuning)
            if problem == self._log.study.space.problem(proposal.tuning):
                problem += ", and it would have to be written to this rig. To have it run, widen the bounds"
            text = f"The present tuning gets no trial, so nothing can be compared with it: {problem}."
            self._status.event("warning", "present", text)
            return None
        self._retuning.require_allowed(proposal.tuning)
        if not self._requests.review:
            return proposal, origin

        context = self._log.context
        decision = self._review(number, proposal, title)
        if decision is True and self._log.context != context:
            return None
        words = questions.listed(self._log.study, proposal.tuning)
        if decision is False:
            self._log.add_rejection(proposal.tuning)
            self._status.event("info", "review", f"The operator rejected {words}.", number)
            return None
        if decision is True or decision == proposal.tuning:
            return proposal, origin
        self._status.event("info", "review", f"The operator edited the proposal {words}.", number)
        return replace(self._unplanned(decision), model=proposal.model), "operator"

    def _review(self, number: int, proposal: Proposal, title: str) -> Tuning | bool:
        self._requests.decisions = SimpleQueue()
        self._status.enter(State.REVIEWING, f"{title}: waiting for your approval")
        self._status.notify(Review(number, proposal))
        while True:
            try:
                return self._requests.decisions.get(timeout=TURN_S)
            except Empty:
                self._keep_alive()

    def _keep_alive(self) -> None:
        self._status.heed_stop_and_pause()
        self._original.keep_alive()
