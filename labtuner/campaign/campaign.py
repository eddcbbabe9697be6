"""The campaign that the window, the command line and the API all drive."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from labtuner.campaign import questions
from labtuner.campaign.applying import Applying
from labtuner.campaign.by_hand import ByHand
from labtuner.campaign.consent import Consent
from labtuner.campaign.decisions import is_over
from labtuner.campaign.loop_bounds import as_the_plant_stands
from labtuner.campaign.next_trial import OperatorRequests
from labtuner.campaign.no_link import HAS_NO_LINK
from labtuner.campaign.operate.one_batch import latest_traces, why_one_batch
from labtuner.campaign.operate.request import require_allowed, starting_setpoints, why_not_operable
from labtuner.campaign.operate.tested import TestedRange
from labtuner.campaign.operation import Operation
from labtuner.campaign.operator import Operator
from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.plausibility import readings_of
from labtuner.campaign.search_loop import SearchLoop
from labtuner.campaign.status import Halt, Wait
from labtuner.campaign.study_code import record_code, warn_of_changes
from labtuner.campaign.supervisor import Supervisor, announce_code
from labtuner.errors import InputError, LabtunerError, StudyError
from labtuner.experiment.operating_loop import Setpoints
from labtuner.experiment.tags_rig import TagsRig
from labtuner.lab.entries import missing_context
from labtuner.lab.typed import checked_context
from labtuner.lab.waiting import context_wanted, results_wanted, why_waiting
from labtuner.log import LogWriter
from labtuner.loops.result.leaps import latest_leap, why_no_new_tuning
from labtuner.records import State, Trial, Tuning
from labtuner.rig import Rig, RigInfo, Settings
from labtuner.search.proof.claim import doubt_beyond_experiment, tested_range
from labtuner.search.verdict.assurance import plan_validation
from labtuner.study import limits
from labtuner.summary import recommended_trial, why_none_is_recommended


class Campaign(Supervisor):
    """The work that can be done on a plant.

    `run`, `run_tuning`, `validate`, `apply`, `operate`, `restore`, `assess` and `revise` block, and go one
    at a time.
    Each takes the rig if it needs it and gives it back restored, so a paused campaign holds nothing: call
    `run` again to go on. They raise LabtunerError for a failure, after restoring the plant.
    `stop`, `give_up`, `pause`, `queue`, `approve`, `reject`, `review`, `proceed`, `nobody_to_ask` and
    `set_setpoint` suit any thread.
    """

    def __init__(self, log: LogWriter, operator: Operator, rig: Rig | None = None) -> None:
        super().__init__(log, operator, rig)
        self.next_step = ""
        """What to do after an operation that found it time to tune again."""
        self._setpoints: Setpoints | None = None
        self._requests, self._consent = OperatorRequests(), Consent(log, operator, self._status)
        self._applying = Applying(log, self._consent, self._status)

    def run(self) -> State:
        """Run trials until the budget is spent, the search ends itself, or something has to be told first.

        Returns the state at the end. If it has to wait from the start, it does not touch the rig.
        """

        def outcome() -> str:
            advice = self.log.advice()
            return (advice and advice.finished) or "The budget is spent."

        log, is_blocked = self.log, bool(self.waiting_for())
        with self._work(State.FINISHED, outcome, needs_rig=log.unrestored or not is_blocked) as original:
            is_done = self.is_over()
            if not is_blocked and not is_done:
                trials = max(log.study.search.budget - log.budget_used(), 1)
                is_done = self._loop(original, trials, needs_search=True).spend_budget()
            elif original.changed:
                self._applying.put_back(original)
            original.let_go()
            if (is_done and not log.awaiting()) or self._is_worth_assessing():
                if is_blocked and not log.advice_is_current():
                    announce_code(log.study, self._operator)
                self._assess()
            if not is_done or log.awaiting():
                raise Wait(why_waiting(log, is_done) or "All has just been told, so the campaign can go on.")
        return self.state

    def is_over(self) -> bool:
        """Whether no more trials are to be run. Their results may still be lacking."""
        advice = self.log.advice() if self.log.advice_is_current() else None
        return is_over(self.log.study, self.log.budget_used(), advice) and self._requests.tunings.empty()

    def waiting_for(self) -> str:
        """What has to be told before `run` can go on or finish, and how, in sentences. Else nothing."""
        return why_waiting(self.log, self.is_over())

    def hand_out(self) -> int:
        """For a manual rig: log one more trial, and return its number. See `asking.ask`."""
        number = None
        with self._work(State.FINISHED, "The search proposes nothing more.") as original:
            self.log.record_versions()
            number = ByHand(self.log, original, self.search, self._status, self._requests).hand_out_next()
            self._wait_for_results()
        if number is None:
            advice = self.log.advice()
            raise LabtunerError(f"no trial was logged. {(advice and advice.finished) or self.outcome}")
        return number

    def run_tuning(self, tuning: Tuning) -> None:
        """Run one tuning of the operator's own, and no more."""
        self._require_writable(tuning)
        self._require_context()
        with self._work(None, "The tuning was run.") as original:
            purpose = f"It runs your own tuning once: {questions.listed(self.log.study, tuning)}.\n"
            self._loop(original, 1, purpose=purpose).repeat(tuning, 1, "operator")
            original.let_go()
            self._assess()
            self._wait_for_results()

    def validate(self, runs: int, number: int | None = None) -> int:
        """Run a trial's tuning again, by default the recommended one. Returns that trial's number.

        The runs do not depend on each other's results, so all are made before any is waited for.
        """
        self._require_context()
        if not 1 <= runs <= limits.BUDGET:
            raise InputError(f"the number of runs must be 1 to {limits.BUDGET}, not {runs}")
        trial = self._chosen(number)
        plan, before = plan_validation(self.log, trial.number), recommended_trial(self.log)
        with self._work(None, "The validation runs are done.") as original:
            self._status.event("info", "validation", f"{plan.text} {plan.outlook(runs)}", trial.number)
            self._loop(original, runs).repeat(trial.tuning, runs, "validation", trial.repeats or trial.number)
            original.let_go()
            self._assess()
            after = recommended_trial(self.log)
            if before and (after and after.number) != before.number:
                now = f"Trial {after.number}" if after else "No tuning"
                text = f"{now} is now recommended in place of trial {before.number}, after these runs."
                self._status.event("warning", "validation", text, trial.number)
            self._wait_for_results()
        return trial.repeats or trial.number

    def apply(self, number: int | None = None) -> None:
        """Leave a trial's tuning in the rig, by default the recommended one. No set-point is written."""
        if why := why_no_new_tuning(self.log):
            raise LabtunerError(f"nothing was written. {why}")
        trial = self._chosen(number)
        self._warn_unless_proven(trial, "apply")
        study = self.log.study
        outcome = questions.after_applying(study, self.log.path, trial.number)
        warning = questions.doubt_about(trial)
        writes_nothing = study.rig.is_manual or (study.hosted and study.rig.kind == "tags")
        # Otherwise the question carries it.
        if warning and (writes_nothing or study.rig.driver == "sim"):
            self._status.event("warning", "apply", warning, trial.number)
        if study.rig.is_manual:
            outcome = f"Nothing was written, since {HAS_NO_LINK}. Set trial {trial.number}'s tuning by hand: "
            outcome += f"{questions.listed(study, trial.tuning)}."
        if writes_nothing:
            self.halted = False
            if self.log.unrestored:
                self.restore()
            with self._alone():
                self.outcome = self.outcome if self.halted else outcome
                self._status.event("info", "end", self.outcome, trial.number)
            return
        stays = "labtuner runs a hosted controller only during experiments." if study.hosted else ""
        purpose = f"This is the tuning of trial {trial.number}. {stays or 'It STAYS in the rig.'}"
        purpose = f"{purpose} {warning}".strip()
        with self._work(None, outcome) as original:
            self._applying.leave(original, trial, purpose)

    def operate(self, number: int | None = None, setpoints: Mapping[str, float] | None = None) -> None:
        """Run the hosted controller with a trial's tuning, by default the recommended one, until `stop`."""
        study, given, outcome, operation = self.log.study, dict(setpoints or {}), "", None
        if reason := why_not_operable(study):
            raise InputError(f"{self.log.path}: cannot be operated, since {reason}")
        require_allowed(study, given)
        trial, self.next_step = self.log.trial(self._chosen(number).number), ""
        if study.learns_model and trial.model is None:
            raise InputError(f"trial {trial.number} only probed the plant; choose one that has a model")
        latest, tested = latest_traces(self.log), TestedRange(study, tested_range(self.log.evidence()))
        try:
            with self._work(None, lambda: outcome) as original:
                assert isinstance(original.rig, TagsRig)
                one_batch = why_one_batch(study, trial, original.rig.controller, latest)
                doubt = "" if one_batch else self._warn_unless_proven(trial, "untested")

                def written(present: Settings) -> Settings:
                    return given if one_batch else starting_setpoints(study, present, given)

                def question(info: RigInfo, now: Settings) -> str:
                    untested = tested.of_setpoints(given if one_batch else now | written(now))
                    doubts = [doubt, *(f"WARNING: {each}" for each in untested)]
                    return questions.before_operating(
                        study, info, now, written(now), trial, one_batch, doubts
                    )

                warn_of_changes(self.log, self._code, self._status)
                present = self._consent.ask(original, question, may_move=True)
                original.save(present)
                self._setpoints = Setpoints(study, written(original.values))
                operation = Operation(
                    self.log, original, self.search, self._status, trial, self._setpoints, one_batch, tested
                )
                outcome = operation.run()
        finally:
            self._setpoints = None
            self.next_step = operation.finish() if operation else ""

    def set_setpoint(self, name: str, value: float) -> None:
        """Have the controller that is operating follow this value from its next sample on."""
        if (setpoints := self._setpoints) is None:
            raise InputError("no controller is operating")
        require_allowed(setpoints.study, {name: value})
        setpoints.wanted.put({name: value})

    def restore(self) -> None:
        """Put the logged original settings back: after a crash, a failed restore or `apply`."""
        if self.log.study.rig.is_manual:
            raise InputError(f"{self.log.path}: there is nothing to restore, since {HAS_NO_LINK}")
        if self.log.original is None:
            raise InputError(
                f"{self.log.path}: nothing was ever written to the rig, so there is nothing to restore"
            )
        with self._work(None, "The original settings are back in the rig.", only_to_restore=True) as original:
            self._applying.put_back(original)

    def test_watchdog(self) -> bool:
        """Whether the PLC puts small changes back when the heartbeat stops. `outcome` has the details."""
        study = self.log.study
        if study.rig.kind != "tags" or study.rig.heartbeat is None:
            problem = "only a heartbeat tag can be tested, and this study has none; see docs/plc.md"
            raise StudyError("rig.heartbeat", problem, study.source)
        result = None
        with self._work(None, "The watchdog's test is over.") as original:
            original.save(
                self._consent.ask(original, lambda info, _: questions.before_watchdog_test(study, info))
            )
            original.begin_change()
            assert isinstance(original.rig, TagsRig)
            result = original.rig.test_watchdog(lambda: self._status.stop_wanted)
            self._status.heed_stop()
        if result is not None and not self.halted:
            self.outcome = result.text
        return result is not None and result.passed

    def queue(self, tuning: Tuning) -> None:
        """Have `run` take a tuning of the operator's own before its next proposal."""
        self._require_writable(tuning)
        self._requests.tunings.put(dict(tuning))

    @property
    def review(self) -> bool:
        """Whether each proposal waits for `approve` or `reject`."""
        return self._requests.review

    @review.setter
    def review(self, wanted: bool) -> None:
        self._requests.review = wanted

    def send_readings(self) -> None:
        """From now on, read the signals between experiments too, and give them to the operator."""
        self._status.wants_readings = True

    def while_asking(self) -> None:
        """`Operator.confirm` may call this as it waits, so that `Readings` go on coming."""
        self._consent.while_asking()

    def approve(self, edited: Tuning | None = None) -> None:
        """Run the proposal that is under review, or `edited` in its place."""
        if edited is not None:
            self._require_writable(edited)
        self._requests.decisions.put(True if edited is None else dict(edited))

    def reject(self) -> None:
        self._requests.decisions.put(False)

    def proceed(self, context: Mapping[str, Any] | None = None) -> None:
        """The operator has done the step that is waited for. A `context` becomes the one at hand.

        If that differs, the trial is proposed anew. After an InputError the campaign is still waiting.
        """
        self._requests.steps.put(checked_context(self.log.study, context or {}))

    def nobody_to_ask(self) -> None:
        """In answer to an `OperatorStep`: restore the plant, and end in the state WAITING."""
        self._requests.steps.put(None)

    def _is_worth_assessing(self) -> bool:
        """Before a wait. First trials are drawn without a model, and loading one takes long."""
        advice = self.log.advice()
        has_data = any(trial.finished for trial in self.log.trials())
        return (
            has_data
            and not missing_context(self.log)
            and (self.is_over() or bool(advice and advice.assessed))
        )

    def _wait_for_results(self) -> None:
        if reason := results_wanted(self.log):
            raise Wait(reason)

    def _require_context(self) -> None:
        if reason := context_wanted(self.log):
            raise InputError(f"nothing was run. {reason}, on labtuner resume")

    def _loop(
        self, original: OriginalSettings, trials: int, needs_search: bool = False, purpose: str = ""
    ) -> SearchLoop | ByHand:
        """Ask, take the rig, and return the loop that will run about so many trials on it."""
        study, leftovers = self.log.study, original.changed
        if study.rig.is_manual:
            self.log.record_versions()
            return ByHand(self.log, original, self.search, self._status, self._requests)
        if not leftovers and latest_leap(self.log) and (why := why_no_new_tuning(self.log)):
            raise Halt(State.STOPPED, why)
        if needs_search and not leftovers:
            self.search.require_ready(self._status.heed_stop)

        def note() -> str:
            standing = as_the_plant_stands(study, readings_of(original.rig)) if study.tunes_loop else ""
            return f"{standing}{purpose}{questions.count_of_writes(study, trials)}\n{self._sleep_warning}"

        if warn_of_changes(self.log, self._code, self._status):
            self._consent.agreed = None
        original.save(self._consent.ask(original, partial(questions.before_experiments, study), note))
        # What a crash left in the rig is put back even if the search cannot run.
        if needs_search and leftovers:
            self.search.require_ready(original.keep_alive)
        self.log.record_versions()
        self.log.mark_interrupted()
        record_code(self.log, self._code, self._status)
        return SearchLoop(self.log, original, self.search, self._status, self._requests)

    def _chosen(self, number: int | None) -> Trial:
        if number is None:
            self.assess()
            if self.halted:
                raise LabtunerError("stopped by the operator; nothing was written")
            trial, advice = recommended_trial(self.log), self.log.advice()
            if trial is None and advice and advice.failed_proof:
                why = why_none_is_recommended(advice)
                raise LabtunerError(f"no tuning is recommended: {why}. Run more trials, or name one")
            if trial is None and advice and advice.finished:
                raise LabtunerError(f"no tuning is recommended. {advice.finished}")
            if trial is None:
                raise LabtunerError(
                    "no tuning is likely to keep the limits, so none is recommended; run more trials"
                )
        else:
            trial = self.log.trial(number, traces=False)
            if not trial.has_run:
                raise InputError(f"trial {number} did not finish; choose one that did")
        self._require_writable(trial.tuning)
        return trial

    def _warn_unless_proven(self, trial: Trial, kind: str) -> str:
        if doubt := doubt_beyond_experiment(self.log.study, self.log.advice(), trial):
            self._status.event("warning", kind, doubt, trial.number)
        return doubt

    def _require_writable(self, tuning: Tuning) -> None:
        if problem := self.log.study.space.problem(tuning):
            raise InputError(f"this tuning may not be written: {problem}")
