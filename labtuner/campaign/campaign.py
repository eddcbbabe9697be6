"""The campaign that the window, the command line and the API all drive."""

from collections.abc import Mapping
from functools import partial

from labtuner.campaign import questions
from labtuner.campaign.consent import Consent
from labtuner.campaign.decisions import is_over
from labtuner.campaign.next_trial import OperatorRequests
from labtuner.campaign.operate.request import require_allowed, starting_setpoints, why_not_operable
from labtuner.campaign.operation import Operation
from labtuner.campaign.operator import Operator
from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.search_loop import SearchLoop
from labtuner.campaign.status import Halt
from labtuner.campaign.study_code import record_code, warn_of_changes
from labtuner.campaign.supervisor import Supervisor
from labtuner.errors import InputError, LabtunerError, StudyError
from labtuner.experiment.operating_loop import Setpoints, runs_one_batch
from labtuner.experiment.tags_rig import TagsRig
from labtuner.log import LogWriter
from labtuner.loops.result.leaps import latest_leap, why_no_new_tuning
from labtuner.records import State, Trial, Tuning
from labtuner.rig import Rig, Settings
from labtuner.search.verdict.assurance import plan_validation
from labtuner.study import limits
from labtuner.summary import recommended_trial


class Campaign(Supervisor):
    """The work that can be done on a plant.

    `run`, `run_tuning`, `validate`, `apply`, `operate`, `restore`, `assess` and `revise` block, and go one
    at a time.
    Each takes the rig if it needs it and gives it back restored, so a paused campaign holds nothing: call
    `run` again to go on. They raise LabtunerError for a failure, after restoring the plant.
    `stop`, `give_up`, `pause`, `queue`, `approve`, `reject`, `review` and `set_setpoint` suit any thread.
    """

    def __init__(self, log: LogWriter, operator: Operator, rig: Rig | None = None) -> None:
        super().__init__(log, operator, rig)
        self.next_step = ""
        """What to do after an operation that found it time to tune again."""
        self._setpoints: Setpoints | None = None
        self._requests, self._consent = OperatorRequests(), Consent(log, operator, self._status)

    def run(self) -> State:
        """Run trials until the budget is spent or the search ends itself. Returns the state at the end."""

        def outcome() -> str:
            advice = self.log.advice()
            return (advice and advice.finished) or "The budget is spent."

        with self._work(State.FINISHED, outcome) as original:
            advice = self.log.advice() if self.log.advice_is_current() else None
            study, used = self.log.study, self.log.budget_used()
            if not is_over(study, used, advice) or not self._requests.tunings.empty():
                trials = max(study.search.budget - used, 1)
                self._loop(original, trials, needs_search=True).spend_budget()
            elif original.changed:
                self._put_back(original)
            original.let_go()
            self._assess()
        return self.state

    def run_tuning(self, tuning: Tuning) -> None:
        """Run one tuning of the operator's own, and no more."""
        self._require_writable(tuning)
        with self._work(None, "The tuning was run.") as original:
            purpose = f"It runs your own tuning once: {questions.listed(self.log.study, tuning)}.\n"
            self._loop(original, 1, purpose=purpose).repeat(tuning, 1, "operator")
            original.let_go()
            self._assess()

    def validate(self, runs: int, number: int | None = None) -> int:
        """Run a trial's tuning again, by default the recommended one. Returns that trial's number."""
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
        return trial.repeats or trial.number

    def apply(self, number: int | None = None) -> None:
        """Leave a trial's tuning in the rig, by default the recommended one. No set-point is written."""
        if why := why_no_new_tuning(self.log):
            raise LabtunerError(f"nothing was written. {why}")
        trial = self._chosen(number)
        study = self.log.study
        outcome = questions.after_applying(study, self.log.path, trial.number)
        if study.hosted and study.rig.driver == "tags":
            self.halted = False
            if self.log.unrestored:
                self.restore()
            with self._alone():
                self.outcome = self.outcome if self.halted else outcome
                self._status.event("info", "end", self.outcome, trial.number)
            return
        stays = "labtuner runs a hosted controller only during experiments." if study.hosted else ""
        purpose = f"This is the tuning of trial {trial.number}. {stays or 'It STAYS in the rig.'}"
        if trial.score is None or not trial.score.feasible:
            purpose += " WARNING: as measured, that trial did not keep the limits."
        with self._work(None, outcome) as original:
            # What a crash left behind is put back first.
            new = {**original.owed, **trial.tuning} if original.changed else trial.tuning
            present = self._consent.ask(
                original, lambda i, now: questions.before_change(study, i, now, new, purpose), replacing=new
            )
            original.save(present)
            original.leave(trial.number, trial.tuning)
            self._status.event(
                "info", "apply", f"Applied {questions.listed(study, trial.tuning)}.", trial.number
            )

    def operate(self, number: int | None = None, setpoints: Mapping[str, float] | None = None) -> None:
        """Run the hosted controller with a trial's tuning, by default the recommended one, until `stop`."""
        study, given, outcome, operation = self.log.study, dict(setpoints or {}), "", None
        if reason := why_not_operable(study):
            raise InputError(f"{self.log.path}: cannot be operated, since {reason}")
        require_allowed(study, given)
        trial, self.next_step = self.log.trial(self._chosen(number).number), ""
        if study.learns_model and trial.model is None:
            raise InputError(f"trial {trial.number} only probed the plant; choose one that has a model")
        try:
            with self._work(None, lambda: outcome) as original:
                assert isinstance(original.rig, TagsRig)
                one_batch = runs_one_batch(original.rig.controller)

                def written(present: Settings) -> Settings:
                    return given if one_batch else starting_setpoints(study, present, given)

                warn_of_changes(self.log, self._code, self._status)
                present = self._consent.ask(
                    original,
                    lambda info, now: questions.before_operating(
                        study, info, now, written(now), trial, one_batch
                    ),
                    may_move=True,
                )
                original.save(present)
                self._setpoints = Setpoints(study, written(original.values))
                operation = Operation(self.log, original, self.search, self._status, trial, self._setpoints)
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
        if self.log.original is None:
            raise InputError(
                f"{self.log.path}: nothing was ever written to the rig, so there is nothing to restore"
            )
        with self._work(None, "The original settings are back in the rig.", only_to_restore=True) as original:
            self._put_back(original)

    def test_watchdog(self) -> bool:
        """Whether the PLC puts small changes back when the heartbeat stops. `outcome` has the details."""
        study = self.log.study
        if study.rig.driver != "tags" or study.rig.heartbeat is None:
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

    def _loop(
        self, original: OriginalSettings, trials: int, needs_search: bool = False, purpose: str = ""
    ) -> SearchLoop:
        """Ask, take the rig, and return the loop that will run about so many trials on it."""
        study, leftovers = self.log.study, original.changed
        if not leftovers and latest_leap(self.log) and (why := why_no_new_tuning(self.log)):
            raise Halt(State.STOPPED, why)
        if needs_search and not leftovers:
            self.search.require_ready(self._status.heed_stop)
        note = f"{purpose}{questions.count_of_writes(study, trials)}\n{self._sleep_warning}"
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

    def _put_back(self, original: OriginalSettings) -> None:
        """After a crash, what the rig held just before; else what it held before a tuning was applied."""
        study, purpose = self.log.study, "These are the settings that the rig had before."
        settings = original.owed if original.changed else self.log.own_settings or {}
        if not original.changed and any(write.reason == "apply" for write in self.log.writes()):
            settings = study.space.tuning_in(settings)
        self._consent.ask(
            original,
            lambda info, now: questions.before_change(study, info, now, settings, purpose),
            replacing=settings,
            to_restore=True,
        )
        original.put_back(settings)

    def _chosen(self, number: int | None) -> Trial:
        if number is None:
            self.assess()
            if self.halted:
                raise LabtunerError("stopped by the operator; nothing was written")
            trial = recommended_trial(self.log)
            if trial is None:
                raise LabtunerError(
                    "no tuning is likely to keep the limits, so none is recommended; run more trials"
                )
        else:
            trial = self.log.trial(number, traces=False)
            if not trial.finished:
                raise InputError(f"trial {number} did not finish; choose one that did")
        self._require_writable(trial.tuning)
        return trial

    def _require_writable(self, tuning: Tuning) -> None:
        if problem := self.log.study.space.problem(tuning):
            raise InputError(f"this tuning may not be written: {problem}")
