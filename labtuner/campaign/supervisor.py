"""One piece of work at a time on a log and its rig. However that ends, the plant is restored."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from os import PathLike
from threading import Lock
from typing import Any, Self

from labtuner.campaign.next_trial import current_advice
from labtuner.campaign.no_link import NoLink
from labtuner.campaign.operator import Operator
from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.preflight import code_notice, preflight
from labtuner.campaign.search_process import SearchProcess
from labtuner.campaign.status import Halt, Status, Wait
from labtuner.campaign.study_code import read_code
from labtuner.errors import LabtunerError, RigError, StudyError
from labtuner.lab import entries
from labtuner.lab.typed import checked_context
from labtuner.log import LogWriter
from labtuner.records import LogEvent, State
from labtuner.rig import Rig
from labtuner.search.proof.claim import is_pending
from labtuner.study import Study
from labtuner.study.revision import revised
from labtuner.system.keep_awake import keeping_awake


class Supervisor:
    """Owns a log, its rig and its search process, until it is closed. `Campaign` adds the work itself."""

    def __init__(self, log: LogWriter, operator: Operator, rig: Rig | None = None) -> None:
        self.log = log
        self.search = SearchProcess(log.path)
        self.outcome = ""
        """Why the last piece of work ended, in a sentence."""
        self.halted = False
        """Whether that was before it was done: by a stop, a pause, or no to the question."""
        self._operator, self._rig, self._new = operator, rig, rig is not None
        self._code = read_code(log.study) if rig else {}
        """The text of the study's files when the rig was built from them."""
        self._status = Status(log, operator)
        self._busy = Lock()
        self._sleep_warning = ""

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
        """A new log is removed if the rig was never reached, so that its name is free for the next try.

        One that waits is kept, to be resumed.
        """
        self.search.close()
        self._status.queue.close()
        empty = False
        with suppress(LabtunerError):
            holds_data = self.log.original is not None or self.log.trials() or self.log.recordings()
            empty = self._new and not holds_data and self.state != State.WAITING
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

    def stop(self, at_once: bool = False) -> None:
        """End the work in hand, or else the next. Safe in a signal handler.

        A set-point that is far away, at an operating point, is first walked home; but not `at_once`, and not
        at a second stop.
        """
        self._status.in_a_hurry |= at_once
        self._status.stops += 1

    def give_up(self) -> None:
        """Stop, and also end any wait for the rig or the log. The plant may be left changed."""
        self._status.give_up_wanted = True
        self.stop(at_once=True)

    def pause(self) -> None:
        """End the work in hand after the present trial."""
        self._status.pause_wanted = True

    def assess(self) -> None:
        """Bring the recommendation up to date with the log. Needs no rig, but may run the study's code."""
        with self._alone():
            if not self.log.advice_is_current() or ((last := self.log.advice()) and is_pending(last)):
                announce_code(self.log.study, self._operator)
            with suppress(Halt):
                current_advice(self.log, self.search, self._status, False, self._status.heed_stop)
            self.halted = self._status.stop_wanted

    def give_context(self, values: Mapping[str, Any]) -> None:
        """Change these parts of the context at hand, for the trials to come. Suits any thread."""
        if len(values):
            entries.give_context(self.log, values)

    def revise(self, overrides: Mapping[str, Any], context: Mapping[str, Any] | None = None) -> None:
        """Change the budget, the bounds, the search, the link or the context, and keep the data.

        A stop that comes meanwhile is kept for the work that follows.
        """
        with self._alone(heeds_stop=False):
            old = self.log.study
            new = revised(old, overrides)
            given = checked_context(new, {} if context is None else context)
            if self.log.unrestored and {"sim", "manual"} & ({old.rig.driver} ^ {new.rig.driver}):
                raise StudyError(
                    "rig.driver", "cannot change before the plant is restored; run labtuner restore"
                )
            if new.text != old.text:
                self._rig = _checked_rig(new, self._operator)
                self.log.revise(new)
                changes = ", ".join(f"{key} = {value}" for key, value in overrides.items())
                self._status.event("info", "study", f"The study was changed: {changes}.")
            self.give_context(given)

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
                self._status.in_a_hurry = False
            self._busy.release()

    @contextmanager
    def _work(
        self,
        done: State | None,
        result: str | Callable[[], str],
        only_to_restore: bool = False,
        needs_rig: bool = True,
    ) -> Iterator[OriginalSettings]:
        """Whatever happens inside, the plant is restored and the state comes to rest.

        Work that is beside the search passes None, and leaves the campaign in the state that it had.
        """
        needs_rig = needs_rig and not self.log.study.rig.is_manual
        with self._alone(), self._awake(needs_rig):
            status = self._status
            before = State.STOPPED if status.state == State.CRASHED else status.state
            rig = self._current_rig(only_to_restore) if needs_rig else NoLink()
            original = OriginalSettings(rig, self.log, status)
            letting_go = "Letting go of the rig" if needs_rig else "Finishing"
            end, failure, self.halted = done or before, None, False
            status.enter(State.CONNECTING, "Connecting to the rig" if needs_rig else "Reading the log")
            try:
                yield original
                outcome = result() if callable(result) else result
            except Wait as wait:
                end, outcome = wait.state, str(wait)
            except Halt as halt:
                end, outcome, self.halted = halt.state if done else before, str(halt), True
            except BaseException as error:
                end, outcome, failure = State.FAILED if done else before, str(error) or repr(error), error
            status.enter(State.RESTORING, "Restoring the plant" if original.changed else letting_go)
            warning = original.release(failure)
            if warning:
                status.event("alarm", "restore_failed", warning)
            status.store_if_possible(self.log.mark_interrupted)
            self.outcome = outcome
            status.event("alarm" if failure else "info", "failure" if failure else "end", outcome)
            if self.halted and status.trial is not None and not warning:
                self._assess_after_halt()
            status.enter(State.RESTORING, letting_go)
            status.enter(State.FAILED if warning and end in (State.FINISHED, State.WAITING) else end, outcome)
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
    def _awake(self, needs_rig: bool) -> Iterator[None]:
        """A plant does not wait for a computer that sleeps. The built-in simulator does."""
        waits = self.log.study.rig.driver == "sim" or not needs_rig
        with nullcontext("") if waits else keeping_awake() as problem:
            self._sleep_warning = problem
            yield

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


def announce_code(study: Study, operator: Operator) -> None:
    if notice := code_notice(study):
        operator.notify(LogEvent("warning", "code", notice))


def _checked_rig(study: Study, operator: Operator, only_to_restore: bool = False) -> Rig:
    announce_code(study, operator)
    return preflight(study, only_to_restore)
