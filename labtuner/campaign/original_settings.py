"""The plant's own settings: logged before they change, and put back whatever happens."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

from labtuner.campaign import questions
from labtuner.campaign.live_readings import LiveReadings
from labtuner.campaign.missing_master import MissingMaster
from labtuner.campaign.status import Halt, Status
from labtuner.errors import LabtunerError, LinkError, RigError
from labtuner.experiment.guarded_tags import differences
from labtuner.experiment.leftovers import OthersLeftovers, OwnLeftovers
from labtuner.experiment.operator_entries import is_none_of_ours
from labtuner.log import LogWriter
from labtuner.loops.records import Route
from labtuner.records import State, Tuning
from labtuner.rig import Rig, RigInfo, RigWithRoutes, Settings, Write
from labtuner.system.clock import TURN_S, now_s
from labtuner.system.durations import in_words

# The pause between tries doubles from the first to the longest, so that a short fault costs little time
# and a device that is starting up is not flooded.
_FIRST_PAUSE_S = 0.25
_LONGEST_PAUSE_S = 2.0
_ALARM_EVERY_S = 30.0
_BUILT_IN_RIGS = ("sim", "tags", "zmq", "handshake")


class OriginalSettings:
    """Keeps what it needs for restoring in memory too, because the log may be what has failed.

    From `begin_change` until the plant is restored, nothing here waits for the log.
    """

    def __init__(self, rig: Rig, log: LogWriter, status: Status) -> None:
        self.rig, self._log, self._status = rig, log, status
        self._study = log.study
        self.info: RigInfo | None = None
        self.changed = log.unrestored
        """Whether the rig may hold something of ours."""
        self.values: Settings = log.original or {}
        """The tuning and set-points to go back to."""
        self._only_tuning = log.changed_only_tuning
        self._own_leftovers = OwnLeftovers(log.study, log)
        log.on_writes = self._own_leftovers.add
        self._others: OthersLeftovers | None = None
        """None until our own restore is done, which they must neither refuse nor delay."""
        self._may_write = self._has_control = False
        self.missing_master = MissingMaster(log.study, rig, status)
        self._readings = LiveReadings(log.study, rig, status)
        self._gave_up_on: Exception | None = None
        self._use(log.route if self.changed else None)

    @property
    def gave_up(self) -> bool:
        """Whether restoring has been tried for as long as it may be, in vain."""
        return self._gave_up_on is not None

    @property
    def owed(self) -> Settings:
        """Those of `values` that a restore writes."""
        return self._study.space.tuning_in(self.values) if self._only_tuning else self.values

    def connect(self, to_restore: bool = False) -> tuple[RigInfo, Settings]:
        """What the rig is and what it holds now. Writes nothing, and gives up any control."""
        if self._has_control:
            self._close()
        if not (to_restore or self.changed or self._study.rig.driver == "sim"):
            self._others = OthersLeftovers(self._study)
            self._others.read_foreign_tags()
        self.info = self.rig.connect()
        self._status.notify(self.info)
        present = self.rig.read()
        self._refuse_leftovers(present)
        return self.info, present

    def read_after_question(self) -> Settings:
        """What the rig holds as we begin. Takes control first, so that no other campaign can change that.

        A rig that holds our own leftovers is only read: to let go of it again would call off its watchdog.
        """
        try:
            present = self.rig.read()
        except LinkError:
            # Many devices close a connection that stood idle while the operator read the question.
            self.rig.connect()
            present = self.rig.read()
        if self.changed:
            return present
        self._refuse_leftovers(present)
        self._claim()
        present = self.rig.read()
        self._refuse_leftovers(present)
        return present

    def save(self, present: Settings | None = None) -> None:
        """Take control. What a crash left behind is put back first; else the present settings are logged.

        `present` are those that were read with control, if that has just been done.
        """
        if self.changed:
            self.put_back(self.values)
            if not self._only_tuning:
                return
            # The set-points in the log may be out of date, and were not written.
            present = None
        self._claim()
        present, info = self.rig.read() if present is None else present, self.info
        assert info is not None
        self._status.store_if_possible(lambda: self._forget_outlived_notes(present))
        if not all(map(math.isfinite, present.values())):
            raise RigError(f"these values could not be put back: {present}; try labtuner check")
        with self._log.transaction():
            self._log.set_rig(info)
            self._log.set_original(present)
        if present and present != self.values:
            self._status.event("info", "original", f"The rig holds {questions.listed(self._study, present)}.")
        self.values = present

    def put_back(self, settings: Settings) -> None:
        """Take control, to write settings from the log: all of them, or only the tuning."""
        self._claim()
        if not self.changed:
            self._only_tuning = settings.keys() <= set(self._study.space.names)
            self.values = (self._log.own_settings or {}) | settings
            with self._log.transaction():
                self._log.set_original(self.values)
                self._log.set_applied(None)
                self._log.set_changed(self._only_tuning)
        self.changed = True
        self.restore()
        self._status.event("info", "restore", f"Restored and read back: {self._as_restored()}")
        self._status.store_if_possible(lambda: self._forget_outlived_notes(self.owed))

    def take_route(self, route: Route | None) -> None:
        """Call while the plant is unchanged. It holds for the next write, and for the way back."""
        if route is not None:
            self._status.store(lambda: self._log.set_route(route))
            self._use(route)

    def begin_change(self, to_apply: Tuning | None = None, setpoints: Settings | None = None) -> None:
        """Call before a write: the log must say that the plant is changed before it is.

        `setpoints` are any that will be written, and are not the study's.
        """
        if not self.changed:
            self._only_tuning = to_apply is not None
            self._status.store(lambda: self._note_change(to_apply, setpoints or {}))
            self.changed = self._status.restore_pending = True

    def leave(self, number: int, tuning: Tuning) -> None:
        """Make a tuning the one that stands when we are gone."""
        self.begin_change(tuning)
        taken = self._study.space.tuning_in(self._write(tuning))
        self._status.restore_pending = False
        with self._log.transaction():
            self._log.add_writes(number, [Write(name, value, "apply") for name, value in taken.items()])
            self._log.set_applied(number)
            self._log.set_plant("applied")
        self.changed = False
        self._own_leftovers.end()

    def adopt(self, values: Settings) -> None:
        """Take values that someone at the plant has entered as the ones to go back to."""
        self.values = adopted = self.values | values
        self._status.queue.add_if_possible(lambda: self._own_leftovers.adopt(values))
        self._status.store_if_possible(lambda: self._log.set_original(adopted))

    def require_untouched(self) -> None:
        """Pause if the settings have changed since the last restore: the next one would undo that."""
        if self.changed or (self.info and self.info.simulated):
            return
        now = {name: v for name, v in self.rig.read().items() if name in self.values and math.isfinite(v)}
        now = {name: v for name, v in now.items() if not self._study.is_switch(name)}
        if moved := differences({name: self.values[name] for name in now}, now):
            changed = [name for name in now if differences({name: self.values[name]}, now)]
            self.adopt(now)
            if why := self.missing_master.why_driven(changed):
                self.missing_master.pause(why)
            reason = f"Paused, because someone else or a restart changed the rig between trials: {moved}."
            self._status.event("alarm", "operator", f"{reason} These values stay.")
            raise Halt(State.PAUSED, reason)

    def keep_alive(self) -> None:
        """Poll an idle rig, which is its heartbeat, and log what it has written of its own accord."""
        if writes := self.rig.poll(0).writes:
            self._status.queue.add_if_possible(lambda: self._log.add_writes(None, writes))
        self._take_readings()

    def watch_unclaimed(self) -> None:
        """Take readings before the rig is claimed. A link that fails now is opened anew for the claim."""
        with suppress(LabtunerError):
            self._take_readings()

    def _take_readings(self) -> None:
        """For the front end's trend, and only from a plant that has its own settings."""
        if not self.changed:
            self._readings.take_if_due()

    def restore(self) -> None:
        """Put the settings back, trying for `safety.retry_s`. Raises the last error if that fails."""
        if not self.changed:
            return
        self._status.restore_pending = True
        try:
            self._restore_once()
        except RigError as error:
            self._keep_restoring(error)

    def recover(self, fault: LinkError) -> None:
        """Get the link back and restore the plant, or pause the campaign."""
        self._status.enter(State.RECONNECTING, "The link was lost; trying again")
        self._status.event("alarm", "link", f"The link was lost: {fault}")
        try:
            if self.gave_up:
                raise fault
            if self.changed:
                self._keep_restoring(None)
            else:
                self._reconnect()
        except LinkError as error:
            self._status.heed_stop()
            raise Halt(State.PAUSED, f"Paused, because the rig does not answer: {error}") from None
        self._status.event("info", "link", "The link is back, and the plant is restored.")

    def let_go(self) -> None:
        """Give the rig up early, once it is restored, so that no heartbeat is owed."""
        if not self.changed:
            self._close()

    def release(self, failure: BaseException | None) -> str:
        """Restore and let go. Returns what to tell the operator if the plant is not restored."""
        cause = self._gave_up_on or failure
        try:
            if self._may_write and not self.gave_up:
                self.restore()
        except Exception as error:
            cause = error
        finally:
            self._close()
            self._status.restore_pending = False
            self._status.queue.add_if_possible(self._own_leftovers.abandon)
        if not self.changed:
            return ""
        self._status.queue.add_if_possible(lambda: self._log.set_plant("restore_failed"))
        return (
            f"THE PLANT WAS NOT RESTORED: {cause or 'it may still hold values from an earlier run'}\n"
            f"Enter these values by hand: {self._safe_settings()}\n"
            f"Or, once the rig answers: labtuner restore {self._log.path}"
        )

    def _use(self, route: Route | None) -> None:
        self._route = route
        if isinstance(self.rig, RigWithRoutes):
            self.rig.set_route(route)

    def _refuse_leftovers(self, present: Settings) -> None:
        """Tags are judged before the claim too, since our heartbeat would call off the PLC's watchdog.

        A server or a handshake grants the claim only after its watchdog has had its turn.
        """
        if self._others and (self._has_control or self._study.rig.kind == "tags"):
            self._others.refuse(present)

    def _forget_outlived_notes(self, present: Settings) -> None:
        if self._study.rig.driver != "sim":
            self._others = self._others or OthersLeftovers(self._study)
            self._others.forget_outlived(present)

    def _note_change(self, to_apply: Tuning | None, setpoints: Settings) -> None:
        self._log.set_changed(only_tuning=to_apply is not None)
        if self._others is None or (self.info and self.info.simulated):
            return
        trial = self._log.planned()
        tuning = to_apply or (trial.tuning if trial else {})
        planned = {**tuning, **setpoints}
        plan = trial.plan if trial and to_apply is None else None
        self._own_leftovers.begin(self._others.tags, self.values, planned, to_apply is None, plan)

    def _claim(self) -> None:
        if self._has_control:
            return
        try:
            self.rig.claim()
        except LinkError:
            self.rig.connect()
            self.rig.claim()
        self._may_write = self._has_control = True
        self._status.keep_rig_alive = self._keep_alive_quietly

    def _close(self) -> None:
        self._status.keep_rig_alive, self._has_control = lambda: None, False
        self.rig.close()

    def _keep_alive_quietly(self) -> None:
        # A fault shows again at the next call that matters.
        with suppress(LabtunerError):
            self.keep_alive()

    def _safe_settings(self) -> str:
        return questions.safe_settings(self._study, self.owed, self._route)

    def _as_restored(self) -> str:
        return f"{questions.safe_settings(self._study, self.owed)}.{questions.write_only_sentence(self.info)}"

    def _write(self, settings: Settings) -> Settings:
        """The built-in rigs leave alone what is left out. A plug-in is promised every setting."""
        if settings.keys() < self.values.keys() and self._study.rig.kind not in _BUILT_IN_RIGS:
            settings = self.rig.read() | settings
        return self.rig.restore(settings)

    def _restore_once(self, kept: Settings | None = None) -> None:
        self._note_restored(self._write(self.owed | (kept or {})))
        self._keep_alive_quietly()

    def _note_restored(self, written: Settings) -> None:
        def note() -> None:
            self._own_leftovers.end()
            with self._log.transaction():
                self._log.add_writes(None, [Write(name, value, "restore") for name, value in written.items()])
                self._log.set_plant("restored")

        self.changed = self._status.restore_pending = False
        self._status.queue.add_if_possible(note)

    def _reconnect(self) -> None:
        """For a plant that is as we found it, so a stop ends the wait."""
        deadline_s = now_s() + self._study.safety.link_retry_s
        pause_s = _FIRST_PAUSE_S
        while True:
            try:
                self.rig.connect()
                self.rig.claim()
                return
            except LinkError:
                if not _pause(pause_s, deadline_s, lambda: self._status.stop_wanted):
                    raise
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    def _keep_restoring(self, error: RigError | None) -> None:
        """A refusal may pass too, as when a key switch is turned back. A stop does not cut this short."""
        status, retry_s = self._status, self._study.safety.restore_retry_s
        # On a clock that stands still while the computer sleeps, since no try is made then.
        deadline, pause_s, alarm_at = time.monotonic() + retry_s, _FIRST_PAUSE_S, -math.inf
        ending, alarmed = status.state == State.RESTORING, False
        while True:
            if error is not None and time.monotonic() >= alarm_at:
                alarm_at, alarmed = time.monotonic() + _ALARM_EVERY_S, True
                self._raise_alarm(error, deadline - time.monotonic())
            try:
                self._reconnect_and_restore()
                break
            except RigError as latest:
                error = latest
                left_s = deadline - time.monotonic() if self._study.rig.driver != "sim" else 0.0
                if not self.changed or not _pause(pause_s, now_s() + left_s, lambda: status.give_up_wanted):
                    self._gave_up_on = error
                    raise
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
        if alarmed:
            status.event("info", "restore", f"The plant is restored and read back: {self._as_restored()}")
        if ending:
            status.enter(State.RESTORING, "The plant is restored")

    def _raise_alarm(self, error: RigError, left_s: float) -> None:
        self._status.enter(State.RECONNECTING, "The plant is not restored yet; trying again")
        self._status.event(
            "alarm",
            "restoring",
            f"THE PLANT STILL HOLDS A TRIAL'S VALUES: {error}. labtuner keeps trying to restore it for "
            f"{in_words(left_s)}. To do it by hand, enter: {self._safe_settings()}.",
        )

    def _reconnect_and_restore(self) -> None:
        info = self.rig.connect()
        try:
            self.rig.claim()
        except LinkError:
            raise
        except RigError:
            # A rig that has taken control away from us has mostly restored itself.
            inputs_are_safe = not self._study.hosted or (info.watchdog and not info.watchdog_unverified)
            held = self.rig.read()
            if inputs_are_safe and held.keys() >= self.owed.keys() and not differences(self.owed, held):
                self._note_restored({})
            raise
        self._restore_once(self._entered_while_away(info))

    def _entered_while_away(self, info: RigInfo) -> Settings:
        """Set-points that were moved after a server or a PLC had restored itself. The next trial then pauses.

        Plain tags keep watch themselves. With a hosted controller or a designed experiment, the tuning does
        not show whether the rig was restored.
        """
        study = self._study
        if info.simulated or study.rig.kind == "tags" or study.hosted or study.designs_experiments:
            return {}
        held = self.rig.read()
        tuning = study.space.tuning_in(self.values)
        if not held.keys() >= self.values.keys() or differences(tuning, held):
            return {}
        return {
            name: held[name]
            for name in self.owed.keys() - tuning.keys()
            if is_none_of_ours(study, name, held[name], self.values[name])
        }


def _pause(seconds: float, deadline_s: float, cut_short: Callable[[], bool]) -> bool:
    """Sleep before the next try. Returns False where there is to be none."""
    if now_s() >= deadline_s:
        return False
    until_s = min(now_s() + seconds, deadline_s)
    while now_s() < until_s and not cut_short():
        time.sleep(TURN_S)
    return not cut_short()
