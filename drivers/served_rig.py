"""The rig behind a server: who has control, the watchdog, and putting the plant back to its baseline.

The ZeroMQ server and the soft PLC only translate their protocols into calls of this class.

Messages are logged after the restore that they report. `labtuner serve` also makes logging non-blocking.
"""

import logging
import math
import time
from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import Literal

from labtuner.errors import LinkError, RigError, VoidError
from labtuner.experiment.operator_entries import moved_by_operator
from labtuner.loops.records import Route
from labtuner.records import Tuning
from labtuner.rig import Progress, Reading, Rig, RigInfo, RigWithJourneys, RigWithRoutes, Run, Settings, Write
from labtuner.study import Study
from labtuner.system.clock import now_s

from .owed_restore import OwedRestore
from .restorable import RestorableValues
from .served_baseline import Baseline, is_same
from .served_leftovers import ServedLeftovers

logger = logging.getLogger(__name__)

Client = str | int
"""A client's name over ZeroMQ, or its token over Modbus."""
EndOfControl = Literal["released", "watchdog", "link"]


class NotAllowedError(RigError):
    """The server's own study does not allow the values, so they were not sent to the rig."""


class ServedRig:
    """One thread calls it, and through it the rig. Another may only read `owner` and call `feed_watchdog`.

    `write`, `start`, `poll`, `stop` and `restore` are for the owner; the server checks who is asking. When
    the rig fails in one of them, the plant is put back to its baseline before the error is passed on.
    """

    def __init__(self, study: Study, rig: Rig) -> None:
        self.owner: Client | None = None
        self.last_owner: Client | None = None
        self.ended_by: EndOfControl = "released"
        self.why_ended = ""
        """How the last owner lost control, in words for its operator."""
        self.baseline = Baseline(study)
        self.held: Settings = {}
        """The settings in the rig, as last seen."""
        self.tuned = False
        """Whether the owner's tuning is in place. Going back to the baseline ends that."""
        self._study, self._rig = study, rig
        self._restorable = RestorableValues(study)

        self._info: RigInfo | None = None
        """None while the link to the rig has to be opened, or opened again."""
        self._rig_open = self._rig_claimed = False
        self._watchdog_s = study.safety.watchdog_s
        self._heard_at = self._used_at = now_s()

        self._changed = False
        """Whether the rig may hold anything but the baseline."""
        self._owed: OwedRestore | None = None
        self._leftovers = ServedLeftovers(study)

    @property
    def watchdog_s(self) -> float:
        """The present owner's watchdog time."""
        return self._watchdog_s

    @property
    def tests_retuning(self) -> bool:
        return bool(getattr(self._rig, "tests_retuning", False))

    @property
    def owner_silent_s(self) -> float:
        return now_s() - self._heard_at

    def feed_watchdog(self, client: Client) -> None:
        """The network's thread calls this, so that a slow rig does not make the owner look silent."""
        if client == self.owner:
            self._heard_at = now_s()

    def connect(self) -> RigInfo:
        """Open the link to the rig unless it is open, and return what the rig says of itself."""
        self._used_at = now_s()
        if self._info is None:
            self._rig_open, self._rig_claimed = True, False
            self._info = self._rig.connect()
        return self._info

    def inspect(self) -> list[Reading]:
        with self._watching_link():
            self.connect()
            return self._rig.inspect()

    def read(self) -> Settings:
        """The settings that the rig holds now."""
        with self._watching_link():
            self.connect()
            self.held = self._rig.read()
        if not self._changed:
            self._restorable.remember(self.held)
        return self.held

    def claim(self, client: Client, watchdog_s: float = math.inf) -> bool:
        """Give control unless another client has it. Returns whether this client has it now.

        A client may shorten the watchdog, but not lengthen it.
        """
        if self.owner is not None:
            return self.owner == client
        try:
            self._claim_rig()
            # A restore that is still owed comes first, or a trial's tuning would become the baseline.
            if not self.return_to_baseline():
                assert self._owed is not None
                kind = LinkError if isinstance(self._owed.error, LinkError) else RigError
                raise kind(f"the server has yet to restore its rig: {self._owed.error}")
            present = {name: value for name, value in self.read().items() if math.isfinite(value)}
            if client == self.last_owner and self.ended_by != "released":
                self._adopt_entries_since_restore(present)
            self.baseline.values = self.baseline.as_left = present
        except Exception:
            self._drop_link()
            raise
        if client != self.last_owner:
            self.baseline.forget_entries()
        self._leftovers.expect_new_owner()
        self._watchdog_s = min(self._study.safety.watchdog_s, watchdog_s)
        self._heard_at = now_s()
        self.owner = self.last_owner = client
        logger.info("A campaign has taken control.")
        return True

    def set_route(self, route: Route | None) -> None:
        """The owner's order for [loops]. It also holds when the server restores the rig by itself."""
        self.baseline.route = route
        if isinstance(self._rig, RigWithRoutes):
            self._rig.set_route(route)

    def write(self, tuning: Tuning) -> Tuning:
        """Write a tuning for the coming experiments, and return it as read back."""
        if problem := self._study.space.problem(tuning):
            raise NotAllowedError(f"the server's study does not allow this tuning: {problem}")
        self.baseline.raise_unconfirmed_void()
        with self._owners_command():
            self._begin_change(tuning)
            taken = self._rig.write(tuning)
        self._leftovers.add([Write(name, value, "tuning") for name, value in taken.items()])
        self.held, self.tuned = self.baseline.values | taken, taken.keys() >= tuning.keys()
        return taken

    def keep_present_tuning(self, tuning: Tuning) -> bool:
        """Take the plant's own tuning for the coming experiments, wherever the bounds are. Writes nothing.

        Returns False if `tuning` is not the whole of the tuning that the plant holds.
        """
        names = self._study.space.names
        if self._changed or tuning.keys() != set(names):
            return False
        present = self.read()
        self.tuned = all(is_same(tuning[name], present.get(name)) for name in names)
        return self.tuned

    def start(self, run: Run) -> None:
        """Begin an experiment on whatever tuning the rig holds."""
        self.baseline.raise_unconfirmed_void()
        with self._owners_command():
            self._begin_change({})
            self._rig.start(run)

    def poll(self, timeout_s: float) -> Progress:
        """The rig's news. This is also its heartbeat, so the server calls it whenever there is an owner."""
        if not self._rig_claimed:
            # The link failed during a restore of our own, and `tend` is opening it again.
            time.sleep(timeout_s)
            return Progress("idle")
        with self._restoring_on_failure():
            progress = self._rig.poll(timeout_s)
        self._leftovers.add(progress.writes)
        if progress.phase == "tripped":
            self.return_to_baseline()
        return progress

    def turn_back(self) -> bool:
        return isinstance(self._rig, RigWithJourneys) and self._rig.turn_back()

    def stop(self) -> None:
        with self._owners_command():
            self._rig.stop()

    def restore(self, settings: Settings) -> Settings:
        """End any experiment, make `settings` the baseline and go to it. Returns the values read back.

        If the settings are refused, the rig goes to its former baseline instead.
        """
        for name, value in settings.items():
            if problem := self._restorable.problem(name, value):
                self.return_to_baseline()
                raise NotAllowedError(f"the server's study does not allow these settings: {name}: {problem}")
        former = self.baseline.values
        self.baseline.take(settings)
        # Tags that hold nothing of ours get only what is given, as when a tuning is applied.
        only = None if self._changed or self._study.rig.kind != "tags" else settings.keys()
        self._changed, self.tuned = True, False
        try:
            self._write_baseline(only)
        except LinkError as error:
            # What a lost link has held up is still owed.
            self._postpone_restore(error)
            self._lose_link(error)
            raise
        except Exception as error:
            if self.baseline.values == former:
                self._postpone_restore(error)
            else:
                self.baseline.values = former
                self.return_to_baseline()
            raise
        finally:
            self._heard_at = now_s()
        self._leftovers.restored_by_owner(self.held)
        return self.held

    def return_to_baseline(self) -> bool:
        """End any experiment and restore the rig now. Returns False if that failed; `tend` then retries."""
        self.tuned = False
        if not self._changed:
            return True
        link_was_open = self._rig_claimed
        try:
            try:
                self._write_baseline()
            except LinkError:
                # A device may have closed a connection and be ready for a new one at once.
                if not link_was_open:
                    raise
                self._drop_link()
                self._write_baseline()
        except Exception as error:
            self._postpone_restore(error)
            return False
        logger.warning("The rig is stopped and back at its baseline: %s.", str(self.baseline))
        return True

    def end_control(self, ended_by: EndOfControl, why: str) -> None:
        """Take control from the owner, if there is one, and restore the rig."""
        had_owner, self.owner = self.owner is not None, None
        self.ended_by, self.why_ended = ended_by, why
        self.return_to_baseline()
        self._drop_link()
        if had_owner:
            logger.log(
                logging.INFO if ended_by == "released" else logging.WARNING, "Control has ended: %s.", why
            )

    def check_watchdog(self) -> None:
        if self.owner is not None and self.owner_silent_s > self._watchdog_s:
            why = f"the server's watchdog ran out after {self._watchdog_s:g} s without a request"
            self.end_control("watchdog", why)

    def tend(self) -> None:
        """Call many times a second. It runs the watchdog, retries an owed restore and frees an idle link."""
        self.check_watchdog()
        now = now_s()
        if self._owed is not None:
            if now >= self._owed.due_at_s and self.return_to_baseline() and self.owner is None:
                self._drop_link()
        elif self.owner is None and now - self._used_at > self._watchdog_s:
            # Many PLCs serve only one connection, so an idle server does not hold it.
            self._drop_link()

    def finish(self) -> None:
        """Call after `end_control`, as the server ends. It retries an owed restore for `safety.retry_s`.

        Raises RigError, with the values to enter by hand, if the rig is still not restored by then.
        """
        retry_s = self._study.safety.restore_retry_s
        deadline = now_s() + retry_s
        if self._changed and retry_s:
            logger.error("The server will not stop before the rig is restored, or %g s have passed.", retry_s)
        while self._changed and now_s() < deadline:
            if self._owed is not None:
                time.sleep(max(0.0, min(self._owed.due_at_s, deadline) - now_s()))
            self.return_to_baseline()
        self._close_rig()
        self._restorable.close()
        self._leftovers.close()
        if self._changed:
            raise RigError(self._not_restored())

    @contextmanager
    def _watching_link(self) -> Iterator[None]:
        try:
            yield
        except LinkError as error:
            self._lose_link(error)
            raise

    @contextmanager
    def _restoring_on_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, VoidError):
                self._adopt_operator_values(error)
            if isinstance(error, LinkError) and not isinstance(error, VoidError):
                self._lose_link(error)
            elif self._owed is None:
                self.return_to_baseline()
            raise

    @contextmanager
    def _owners_command(self) -> Iterator[None]:
        try:
            with self._restoring_on_failure():
                self._claim_rig()
                yield
        finally:
            # The time that the owner spent waiting for the rig was not silence.
            self._heard_at = now_s()

    def _adopt_operator_values(self, void: VoidError) -> None:
        if entered := self.baseline.adopt(void):
            self.held = self.held | entered
            self._restorable.remember(entered)

    def _adopt_entries_since_restore(self, present: Settings) -> None:
        """For an owner that comes back, and would put back what it knew. A restart changes the tuning too."""
        moved = self.baseline.moved_in(present)
        if moved and moved.keys() <= set(self._study.setpoints) and not self.connect().simulated:
            self._adopt_operator_values(moved_by_operator(moved))

    def _begin_change(self, tuning: Tuning) -> None:
        """A new trial takes the place of a restore that was owed; the baseline stays what it was."""
        if not self._changed and not self.connect().simulated:
            present = self._rig.read()
            self.baseline.require_untouched(present)
            self._leftovers.begin(present, tuning)
        self._changed, self._owed = True, None

    def _write_baseline(self, only: Container[str] | None = None) -> None:
        self._claim_rig()
        try:
            written = self._rig.restore(
                {name: v for name, v in self.baseline.values.items() if only is None or name in only}
            )
        except VoidError as void:
            self._adopt_operator_values(void)
            raise
        wanted = self.baseline.values
        self.held = self.baseline.as_left = wanted | written
        # A rig leaves out what it did not write, which is a set-point that the operator has moved.
        if left_out := (wanted.keys() & self._study.setpoints) - written.keys():
            present = self._rig.read()
            if moved := {n: present[n] for n in left_out & present.keys() if present[n] != wanted[n]}:
                self._adopt_operator_values(moved_by_operator(moved))
        self._changed, self._owed = False, None
        self._leftovers.end()

    def _postpone_restore(self, error: Exception) -> None:
        self._owed = self._owed or OwedRestore(error)
        alarm_is_due = self._owed.postpone(error)
        if isinstance(error, LinkError) or self.owner is None:
            self._drop_link()
        if alarm_is_due:
            logger.error("%s The server keeps trying.", self._not_restored())

    def _lose_link(self, error: LinkError) -> None:
        self._drop_link()
        if self.owner is None:
            return
        # The restore is left to `tend`, so that the owner learns of the loss without waiting for it.
        self.owner, self.tuned = None, False
        self.ended_by, self.why_ended = "link", f"the server lost its own link: {error}"
        if self._changed and self._owed is None:
            self._owed = OwedRestore(error)

    def _claim_rig(self) -> None:
        self.connect()
        if not self._rig_claimed:
            self._rig.claim()
            self._rig_claimed = True

    def _drop_link(self) -> None:
        """Have the next call connect anew.

        While the rig is changed it is not closed. That keeps its lock, so that no campaign on this computer
        takes the trial's values for the plant's own.
        """
        self._info, self._rig_claimed = None, False
        if not self._changed:
            self._close_rig()

    def _close_rig(self) -> None:
        if self._rig_open:
            self._info, self._rig_open, self._rig_claimed = None, False, False
            self._rig.close()

    def _not_restored(self) -> str:
        why = self._owed and self._owed.error
        return f"THE RIG WAS NOT RESTORED: {why}. Make it safe and enter by hand: {self.baseline.by_hand}."
