"""Keeps the log and the operator told of the campaign's state and events, and carries the wish to stop."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from threading import get_ident

from labtuner.campaign.log_queue import Change, LogQueue
from labtuner.campaign.operator import Activity, Operator, Update
from labtuner.campaign.states import move
from labtuner.errors import LogError
from labtuner.log import LogWriter
from labtuner.log.reader import now
from labtuner.records import Level, LogEvent, State

# A backup or a viewer often holds the log for a moment. The operator hears of a longer wait only.
_QUIET_WAIT_S = 5.0
# Two calls further apart than this belong to two waits.
_WAIT_ENDED_S = 2.0
# A wait is told again only when its end has moved by this much, plus this share of its length.
_MOVED_S, _MOVED_SHARE = 1.0, 0.05


class Halt(Exception):
    """Ends the work in hand in order, in a state from which it can go on."""

    def __init__(self, state: State, reason: str) -> None:
        super().__init__(reason)
        self.state = state


class Wait(Halt):
    """Ends it because something has to be told first. That is no failure, and nobody has broken it off."""

    def __init__(self, reason: str) -> None:
        super().__init__(State.WAITING, reason)


class Status:
    """Used by the campaign's thread. Only the wishes to stop, pause and give up come from others."""

    def __init__(self, log: LogWriter, operator: Operator) -> None:
        self._log, self._operator = log, operator
        self.state = log.stored_state
        self.done, self.total = 0, 0
        self.trial: int | None = None
        """The number of the trial in hand."""
        self.seconds_left: float | None = None
        self.queue = LogQueue()
        self.restore_pending = False
        """While this is set, the campaign's thread must not wait for the log."""
        self.keep_rig_alive: Callable[[], object] = lambda: None
        """Sends the heartbeat while we wait for the log. It never raises."""
        # Plain values, because a signal handler may set them and must not take a lock.
        self.stops = 0
        """How often a stop has been asked for."""
        self.in_a_hurry = False
        """Whether the process may be ended soon, so that no stop can wait for a gentle return."""
        self.pause_wanted = False
        self.give_up_wanted = False
        self.wants_readings = False
        self._shown: Activity | None = None
        self._wait_ends = 0.0
        self._thread: int | None = None
        self._waiting_since = self._waited_at = -_WAIT_ENDED_S
        self._wait_announced = False
        log.wait_when_locked(self._while_log_is_locked)

    @property
    def stop_wanted(self) -> bool:
        return self.stops > 0

    def begin_work(self) -> None:
        """The calling thread is the campaign's from now on."""
        self._thread, self.trial = get_ident(), None
        self.queue.forget_failure()

    def heed_stop(self) -> None:
        if self.stop_wanted:
            raise Halt(State.STOPPED, "Stopped by the operator.")

    def heed_stop_and_pause(self) -> None:
        self.heed_stop()
        if self.pause_wanted:
            raise Halt(State.PAUSED, "Paused by the operator.")

    def store(self, change: Change) -> None:
        """Change the log: at once, or in the background while a restore is pending. Raises for a failure."""
        self.queue.add(change)
        self.flush()

    def store_if_possible(self, change: Change) -> None:
        """As `store`, but a broken log is ignored, so that it cannot keep the plant from being restored."""
        self.queue.add_if_possible(change)
        if not self.restore_pending:
            self._wait_for_queue()

    def flush(self) -> None:
        """Unless a restore is pending, wait until the log holds every change. Raises for one that failed."""
        if not self.restore_pending:
            self._wait_for_queue()
        self.queue.raise_failure()

    def enter(self, state: State, text: str, wait_s: float | None = None, at_most: bool = False) -> None:
        """`wait_s` is how long this should last, or with `at_most` how long it may."""
        if move(self.state, state) != self.state:
            self.state = state
            if state != State.RESTORING:
                self.store_if_possible(lambda: self._log.set_state(state))
        activity = Activity(state, text, self.done, self.total, self.seconds_left if state.active else None)
        wait_s = wait_s if wait_s and wait_s > 0 else None
        ends = time.monotonic() + (wait_s or 0.0)
        moved = wait_s is not None and abs(ends - self._wait_ends) > _MOVED_S + _MOVED_SHARE * wait_s
        if activity != self._shown or moved:
            self._shown, self._wait_ends = activity, ends
            self.notify(replace(activity, wait_s=wait_s, wait_is_limit=at_most))

    def event(self, level: Level, kind: str, text: str, trial: int | None = None) -> None:
        event = LogEvent(level, kind, text, trial, now())
        self.notify(event)
        self.store_if_possible(lambda: self._log.add_event(event))

    def notify(self, update: Update) -> None:
        try:
            self._operator.notify(update)
        except Exception:
            # A closed terminal or a faulty display ends the campaign, but in order.
            logging.getLogger(__name__).exception("the front end failed, so the campaign stops")
            self.stops += 1

    def _while_log_is_locked(self) -> None:
        """Called in whichever thread finds the log locked by another program."""
        if self.give_up_wanted:
            raise LogError(f"{self._log.path}: another program has the log locked; close it")
        if get_ident() == self._thread:
            self._while_waiting_for_log()

    def _wait_for_queue(self) -> None:
        self.queue.wait(self._while_waiting_for_log)
        # Many short waits in a row, as in quick trials on a busy disk, are not one long one.
        self._waited_at = -math.inf

    def _while_waiting_for_log(self) -> None:
        if time.monotonic() - self._waited_at > _WAIT_ENDED_S:
            self._waiting_since, self._wait_announced = time.monotonic(), False
        self.keep_rig_alive()
        self._waited_at = time.monotonic()
        if not self._wait_announced and self._waited_at - self._waiting_since > _QUIET_WAIT_S:
            self._wait_announced = True
            text = (
                f"The campaign waits for its log, {self._log.path}: another program has it locked, or the "
                "disk is slow. Close that program; nothing is lost meanwhile."
            )
            event = LogEvent("warning", "log_locked", text, None, now())
            self.notify(event)
            self.queue.add_if_possible(lambda: self._log.add_event(event))
