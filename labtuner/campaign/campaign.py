"""The campaign that the window, the command line and the API all drive."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from os import PathLike
from threading import Lock
from typing import Any, Self

from labtuner.campaign import questions
from labtuner.campaign.operate.request import require_allowed, starting_setpoints, why_not_operable
from labtuner.campaign.operation import Operation
from labtuner.campaign.operator import Operator
from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.preflight import code_notice, preflight
from labtuner.campaign.search_loop import OperatorRequests, SearchLoop, current_advice
from labtuner.campaign.search_process import SearchProcess
from labtuner.campaign.status import Halt, Status
from labtuner.campaign.study_code import read_code, record_code, warn_of_changes
from labtuner.campaign.whose_values import changed_since, tuning_in, unknown_tuning
from labtuner.errors import InputError, LabtunerError, RigError, StudyError
from labtuner.experiment.operating_loop import Setpoints, runs_one_batch
from labtuner.experiment.plausibility import doubts
from labtuner.experiment.tags_rig import TagsRig
from labtuner.log import LogWriter
from labtuner.loops.result.leaps import latest_leap, why_no_new_tuning
from labtuner.records import LogEvent, State, Trial, Tuning
from labtuner.rig import Rig, RigInfo, Settings
from labtuner.search.verdict.assurance import plan_validation
from labtuner.study import Study, limits
from labtuner.study.revision import revised
from labtuner.summary import recommended_trial
from labtuner.system.keep_awake import keeping_awake

# The first question, one for a change, and one for a correction of that. More changes are no operator's.
_MOST_QUESTIONS = 3


class Campaign:
    """Owns a log until it is closed.

    `run`, `run_tuning`, `validate`, `apply`, `operate`, `restore`, `assess` and `revise` block, and go one
    at a time.
    Each takes the rig if it needs it and gives it back restored, so a paused campaign holds nothing: call
    `run` again to go on. They raise LabtunerError for a failure, after restoring the plant.
    `stop`, `give_up`, `pause`, `queue`, `approve`, `reject`, `review` and `set_setpoint` suit any thread.
    """

    def __init__(self, log: LogWriter, operator: Operator, rig: Rig | None = None) -> None:
        self.log = log
        self.search = SearchProcess(log.path)
        self.outcome = ""
        """Why the last piece of work ended, in a sentence."""
        self.halted = False
        """Whether that was before it was done: by a stop, a pause, or no to the question."""
        self.next_step = ""
        """What to do after an operation that found it time to tune again."""
        self._setpoints: Setpoints | None = None
        self._operator, self._rig, self._new = operator, rig, rig is not None
        self._code = read_code(log.study) if rig else {}
        """The text of the study's files when the rig was built from them."""
        self._status = Status(log, operator)
        self._requests = OperatorRequests()
        self._busy = Lock()
        self._agreed: str | None = None
        self._sleep_warning = ""
        self.while_asking: Callable[[], None] = lambda: None
        """`Operator.confirm` may call this as it waits, so that `Readings` go on coming."""

    @classmethod
    def create(cls, study: Study, log: str | PathLike[str], operator: Operator) -> Self:
        """Checks the study, which runs any code that it names, and makes a new log. Sends nothing."""
        rig = _checked_rig(study, operator)
        return cls(LogWriter.create(log, study), operator, rig)

    @classmethod
    def open(cls, log: str | PathLike[str], operator: Operator) -> Self:
        """Runs no code, sends nothing and changes nothing yet."""
        return cls(LogWriter.open(log), operator)

    def close(self) -> None:
        """A new log is removed if the rig was never reached, so that its name is free for the next try."""
        self.search.close()
        self._status.queue.close()
        empty = False
        with suppress(LabtunerError):
            empty = (
                self._new and self.log.original is None and not (self.log.trials() or self.log.recordings())
            )
        if empty:
            self.log.discard()
        else:
            self.log.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def state(self) -> State:
        return self._status.state

    def run(self) -> State:
        """Run trials until the budget is spent or the search ends itself. Returns the state at the end."""

        def outcome() -> str:
            advice = self.log.advice()
            return (advice and advice.finished) or "The budget is spent."

        with self._work(State.FINISHED, outcome) as original:
            advice = self.log.advice() if self.log.advice_is_current() else None
            more = self.log.budget_used() < self.log.study.search.budget and not (advice and advice.finished)
            if more or not self._requests.tunings.empty():
                trials = max(self.log.study.search.budget - self.log.budget_used(), 1)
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
        plan = plan_validation(self.log, trial.number)
        with self._work(None, "The validation runs are done.") as original:
            self._status.event("info", "validation", f"{plan.text} {plan.outlook(runs)}", trial.number)
            self._loop(original, runs).repeat(trial.tuning, runs, "validation", trial.repeats or trial.number)
            original.let_go()
            self._assess()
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
            present = self._ask(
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
                present = self._ask(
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
            original.save(self._ask(original, lambda info, _: questions.before_watchdog_test(study, info)))
            original.begin_change()
            assert isinstance(original.rig, TagsRig)
            result = original.rig.test_watchdog(lambda: self._status.stop_wanted)
            self._status.heed_stop()
        if result is not None and not self.halted:
            self.outcome = result.text
        return result is not None and result.passed

    def assess(self) -> None:
        """Bring the recommendation up to date with the log. Needs no rig, but may run the study's code."""
        with self._alone():
            if not self.log.advice_is_current():
                _announce_code(self.log.study, self._operator)
            with suppress(Halt):
                current_advice(self.log, self.search, self._status, False, self._status.heed_stop)
            self.halted = self._status.stop_wanted

    def revise(self, overrides: Mapping[str, Any]) -> None:
        """Change the budget, the bounds, the search or the link, and keep the data.

        A stop that comes meanwhile is kept for the work that follows.
        """
        with self._alone(heeds_stop=False):
            old = self.log.study
            new = revised(old, overrides)
            if self.log.unrestored and "sim" in {old.rig.driver} ^ {new.rig.driver}:
                raise StudyError(
                    "rig.driver", "cannot change before the plant is restored; run labtuner restore"
                )
            if new.text != old.text:
                self._rig = _checked_rig(new, self._operator)
                self.log.revise(new)
                changes = ", ".join(f"{key} = {value}" for key, value in overrides.items())
                self._status.event("info", "study", f"The study was changed: {changes}.")

    def stop(self) -> None:
        """End the work in hand, or else the next, at once. Safe in a signal handler."""
        self._status.stops += 1

    def give_up(self) -> None:
        """Stop, and also end any wait for the rig or the log. The plant may be left changed."""
        self._status.give_up_wanted = True
        self.stop()

    def pause(self) -> None:
        """End the work in hand after the present trial."""
        self._status.pause_wanted = True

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

    def approve(self, edited: Tuning | None = None) -> None:
        """Run the proposal that is under review, or `edited` in its place."""
        if edited is not None:
            self._require_writable(edited)
        self._requests.decisions.put(True if edited is None else dict(edited))

    def reject(self) -> None:
        self._requests.decisions.put(False)

    @contextmanager
    def _alone(self, heeds_stop: bool = True) -> Iterator[None]:
        if not self._busy.acquire(blocking=False):
            raise LabtunerError("the campaign is busy; pause it first")
        try:
            self._status.begin_work()
            yield
        finally:
            if heeds_stop:
                self._status.stops, self._status.pause_wanted, self._status.give_up_wanted = 0, False, False
            self._busy.release()

    @contextmanager
    def _work(
        self, done: State | None, result: str | Callable[[], str], only_to_restore: bool = False
    ) -> Iterator[OriginalSettings]:
        """Whatever happens inside, the plant is restored and the state comes to rest.

        Work that is beside the search passes None, and leaves the campaign in the state that it had.
        """
        with self._alone(), self._awake():
            status = self._status
            before = State.STOPPED if status.state == State.CRASHED else status.state
            original = OriginalSettings(self._current_rig(only_to_restore), self.log, status)
            end, failure, self.halted = done or before, None, False
            status.enter(State.CONNECTING, "Connecting to the rig")
            try:
                yield original
                outcome = result() if callable(result) else result
            except Halt as halt:
                end, outcome, self.halted = halt.state if done else before, str(halt), True
            except BaseException as error:
                end, outcome, failure = State.FAILED if done else before, str(error) or repr(error), error
            status.enter(
                State.RESTORING, "Restoring the plant" if original.changed else "Letting go of the rig"
            )
            warning = original.release(failure)
            if warning:
                status.event("alarm", "restore_failed", warning)
            status.store_if_possible(self.log.mark_interrupted)
            self.outcome = outcome
            status.event("alarm" if failure else "info", "failure" if failure else "end", outcome)
            if self.halted and status.trial is not None and not warning:
                self._assess_after_halt()
            status.enter(State.RESTORING, "Letting go of the rig")
            status.enter(State.FAILED if warning and end == State.FINISHED else end, outcome)
            if warning:
                cause = "" if outcome in warning or not (failure or self.halted) else f"{outcome}\n"
                raise RigError(cause + warning) from failure
            if failure is not None:
                raise failure
            status.flush()

    def _current_rig(self, only_to_restore: bool) -> Rig:
        """The rig is built anew if one of the study's files has been edited, as during a pause."""
        study = self.log.study
        if only_to_restore:
            return self._rig or _checked_rig(study, self._operator, only_to_restore)
        code = read_code(study)
        if self._rig is None or code != self._code:
            self._rig, self._code = _checked_rig(study, self._operator), code
            self.search.close()
        return self._rig

    @contextmanager
    def _awake(self) -> Iterator[None]:
        """A plant does not wait for a computer that sleeps. The built-in simulator does."""
        with nullcontext("") if self.log.study.rig.driver == "sim" else keeping_awake() as problem:
            self._sleep_warning = problem
            yield

    def _ask(
        self,
        original: OriginalSettings,
        question: Callable[[RigInfo, Settings], str],
        note: str = "",
        replacing: Settings | None = None,
        to_restore: bool = False,
        may_move: bool = False,
    ) -> Settings:
        """Connect and ask, again if the rig's values change meanwhile. Returns those that it then holds.

        With a `note`, a yes holds until the rest of the question changes. `replacing` are the values to be
        written, where that is all: no others matter then. After a crash they are the logged ones.
        Values that keep changing end the work, except for a restore, and for set-points that `may_move`.
        """
        study, news = self.log.study, ""
        replacing = original.owed if original.changed else replacing
        for asked in range(1, _MOST_QUESTIONS + 1):
            info, shown = original.connect(to_restore)
            self._status.heed_stop()
            if study.rig.driver == "sim":
                return shown
            unknown = unknown_tuning(self.log, shown) if replacing else {}
            warnings = [questions.of_unknown_tuning(study, unknown)] if unknown else []
            warnings += (
                [] if original.changed else [f"{each}." for each in doubts(study, original.rig, shown)]
            )
            words = "\nWARNING: ".join([question(info, shown), *warnings])
            if not (note and words == self._agreed):
                self.while_asking = original.watch_unclaimed
                if not self._operator.confirm(f"{news}{words}\n{note}".rstrip()):
                    raise Halt(State.STOPPED, "Nothing was written, since the operator did not agree.")
                self._agreed = words
            self._status.heed_stop()
            present = original.read_after_question()
            changed = changed_since(study, shown, present)
            if replacing is not None:
                changed = changed_since(study, replacing, {n: changed[n] for n in changed if n in replacing})
            if not changed or (asked == _MOST_QUESTIONS and (to_restore or original.changed)):
                if unknown:
                    self._status.event("warning", "unknown_tuning", warnings[0])
                return present
            changes = questions.changed_meanwhile(study, shown, changed)
            news = f"The rig changed while you were being asked: {changes}.\n"
        if may_move and changed.keys() <= set(study.setpoints):
            return present
        raise RigError(
            f"nothing was written, because the rig's values keep changing, last {changes}, so none can be "
            "taken for the plant's own. Is a set-point ramping or in cascade, or does another "
            "program write it?"
        )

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
            self._agreed = None
        original.save(self._ask(original, partial(questions.before_experiments, study), note))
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
            settings = tuning_in(study, settings)
        self._ask(
            original,
            lambda info, now: questions.before_change(study, info, now, settings, purpose),
            replacing=settings,
            to_restore=True,
        )
        original.put_back(settings)

    def _assess(self) -> None:
        self._status.seconds_left = None
        self._status.enter(State.PROPOSING, "Choosing the tuning to recommend")
        current_advice(self.log, self.search, self._status, False, self._status.heed_stop)

    def _assess_after_halt(self) -> None:
        """So that the last trial counts. A second stop skips this, and so does the operator's own pause."""
        status = self._status

        def heed_second_stop() -> None:
            if status.stops > allowed_stops or status.give_up_wanted:
                status.heed_stop()

        allowed_stops = min(status.stops, 1)
        if status.pause_wanted and not status.stop_wanted:
            return
        try:
            heed_second_stop()
            if any(trial.finished for trial in self.log.trials()):
                status.seconds_left = None
                status.enter(State.PROPOSING, "The plant is restored; choosing the tuning to recommend")
                heed_second_stop()
                current_advice(self.log, self.search, status, False, heed_second_stop)
        except Halt:
            return
        except LabtunerError as error:
            status.event("warning", "search", f"The recommendation could not be brought up to date: {error}")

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


def _announce_code(study: Study, operator: Operator) -> None:
    if notice := code_notice(study):
        operator.notify(LogEvent("warning", "code", notice))


def _checked_rig(study: Study, operator: Operator, only_to_restore: bool = False) -> Rig:
    _announce_code(study, operator)
    return preflight(study, only_to_restore)
