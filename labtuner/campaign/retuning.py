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
from labtuner.loops.experiments.plc_pid import PlcPid, plc_pids
from labtuner.loops.experiments.retune_test import plan_retune_test
from labtuner.loops.result.leaps import LEAP, why_no_new_tuning
from labtuner.records import State, Trace, Trial, Tuning
from labtuner.rig import Run
from labtuner.scoring.reasons import UNTESTED, is_leap
from labtuner.study.named_loops import of_loop, tag_name

# The kind of the event that says how the test ended, if not in a leap. A loop's name goes before it.
_TESTED = "retune_test"


class Retuning:
    def __init__(self, log: LogWriter, original: OriginalSettings, status: Status) -> None:
        self._log, self._original, self._status, self._study = log, original, status, log.study
        self._pids = plc_pids(self._study)
        kinds = {event.kind for event in log.events()} if self._pids else set()
        self._has_leapt = LEAP in kinds
        is_simulated = bool(original.info and original.info.simulated)
        self._known = {name for name in self._pids if is_simulated or tag_name(name, _TESTED) in kinds}

    def require_allowed(self, tuning: Tuning) -> None:
        """Raises Halt if a block is known to leap. After a leap, not even the present tuning is stepped."""
        changing = [pid.loop for pid in self._changing(tuning)]
        if (self._has_leapt or changing) and (why := why_no_new_tuning(self._log, changing)):
            raise Halt(State.STOPPED, why)

    def prepare_for(self, tuning: Tuning, title: str) -> None:
        """Test each block that gets its first new tuning. The plant is left restored, unless this raises."""
        self.require_allowed(tuning)
        for pid in self._changing(tuning):
            if pid.can_be_tested and pid.loop not in self._known:
                self._find_out(pid, title)
                self._known.add(pid.loop)

    def _find_out(self, pid: PlcPid, title: str) -> None:
        reason = f"{UNTESTED}this rig runs only whole experiments"
        if getattr(self._original.rig, "tests_retuning", False):
            reason = self._test(pid, title)
        if is_leap(reason):
            self._stop_for(reason)
        if reason and not reason.startswith(UNTESTED):
            raise VoidError(f"{reason}, under the original tuning")
        kind, whose = tag_name(pid.loop, _TESTED), f" of {pid.loop}" if pid.loop else ""
        if reason:
            why = reason.removeprefix(UNTESTED)
            text = f"It is not known whether the output{whose} leaps at a new tuning: {why}."
            self._status.event("warning", kind, text)
        else:
            self._status.event("info", kind, f"The block{whose} took small changes of tuning without a leap.")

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

    def _changing(self, tuning: Tuning) -> list[PlcPid]:
        held = self._original.values
        new = {n: v for n, v in tuning.items() if n not in held or differences({n: v}, held)}
        return [pid for name, pid in self._pids.items() if (of_loop(name, new) if name else new)]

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
