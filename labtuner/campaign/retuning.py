"""No new tuning goes to a PLC's PID before it is known that its output does not leap at one."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NoReturn
from uuid import uuid4

from labtuner.campaign.operator import Readings
from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.status import Halt, Status
from labtuner.errors import RigError, VoidError
from labtuner.experiment.guarded_tags import differences
from labtuner.experiment.trial_runner import POLL_S
from labtuner.log import LogWriter
from labtuner.loops.experiments.plc_pid import PlcPid
from labtuner.loops.experiments.retune_test import plan_retune_test
from labtuner.loops.result.leaps import LEAP, why_no_new_tuning
from labtuner.records import State, Trace, Trial, Tuning
from labtuner.rig import Run
from labtuner.scoring.reasons import UNTESTED, is_leap

# The kind of the event that says how the test ended, if not in a leap.
_TESTED = "retune_test"


class Retuning:
    def __init__(self, log: LogWriter, original: OriginalSettings, status: Status) -> None:
        self._log, self._original, self._status, self._study = log, original, status, log.study
        self._pid = PlcPid.of(self._study)
        kinds = {event.kind for event in log.events()} if self._pid else set()
        self._has_leapt = LEAP in kinds
        self._is_known = _TESTED in kinds or bool(original.info and original.info.simulated)

    def require_allowed(self, tuning: Tuning) -> None:
        """Raises Halt if the block is known to leap. After a leap, not even the present tuning is stepped."""
        if self._pid and (self._has_leapt or self._is_new(tuning)) and (why := why_no_new_tuning(self._log)):
            raise Halt(State.STOPPED, why)

    def prepare_for(self, tuning: Tuning, title: str) -> None:
        """Test the block if this is its first new tuning. The plant is left restored, unless this raises."""
        self.require_allowed(tuning)
        if self._pid is None or not self._pid.can_be_tested or self._is_known or not self._is_new(tuning):
            return
        reason = f"{UNTESTED}this rig runs only whole experiments"
        if getattr(self._original.rig, "tests_retuning", False):
            reason = self._test(self._pid, title)
        if is_leap(reason):
            self._stop_for(reason)
        if reason and not reason.startswith(UNTESTED):
            raise VoidError(f"{reason}, under the original tuning")
        if reason:
            text = (
                f"It is not known whether the output leaps at a new tuning: {reason.removeprefix(UNTESTED)}."
            )
            self._status.event("warning", _TESTED, text)
        else:
            self._status.event("info", _TESTED, "The block took small changes of tuning without a leap.")
        self._is_known = True

    def heed(self, trial: Trial) -> None:
        """Raises Halt if the block leapt in this trial, whose trace is then no PID's and teaches nothing."""
        if is_leap(trial.trip):
            self._status.store(lambda: self._log.exclude(trial.number))
            self._stop_for(trial.trip)

    @contextmanager
    def heeding_the_write(self) -> Iterator[None]:
        """Turns a leap that shows while a tuning is read back into Halt, which has the plant restored."""
        try:
            yield
        except VoidError as void:
            if is_leap(str(void)):
                self._original.restore()
                self._stop_for(str(void))
            raise

    def _is_new(self, tuning: Tuning) -> bool:
        held = self._original.values
        return not held.keys() >= tuning.keys() or bool(differences(tuning, held))

    def _stop_for(self, reason: str) -> NoReturn:
        self._status.event("alarm", LEAP, f"{reason[0].upper()}{reason[1:]}.")
        raise Halt(State.STOPPED, why_no_new_tuning(self._log) or f"{reason}.")

    def _test(self, pid: PlcPid, title: str) -> str:
        status, original = self._status, self._original
        plan = plan_retune_test(self._study, pid, original.values, self._latest_trace())
        original.require_untouched()
        original.begin_change()
        status.heed_stop()
        original.rig.start(Run(uuid4().hex, 0, plan))
        while True:
            polled_at, progress = time.monotonic(), original.rig.poll(POLL_S)
            if progress.writes:
                status.store(partial(self._log.add_writes, None, progress.writes))
            if progress.phase not in ("resetting", "running"):
                break
            status.heed_stop()
            status.enter(State.RUNNING, f"{title}: {progress.wait.text if progress.wait else 'starting'}")
            if progress.samples and status.wants_readings:
                status.notify(Readings(progress.samples[-1].values))
            time.sleep(max(0.0, polled_at + POLL_S / 2 - time.monotonic()))
        if progress.phase == "idle":
            raise RigError("the rig ended its test of the block before that was over")
        original.restore()
        return progress.trip

    def _latest_trace(self) -> Trace | None:
        run = [
            each
            for each in self._log.trials()
            if each.status in ("completed", "waiting") and each.origin != "imported"
        ]
        return next(iter(self._log.traces(run[-1].number)), None) if run else None
