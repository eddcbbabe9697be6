"""A study's view of a device: writes that stay in bounds and are read back, from one thread at a time."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from threading import RLock

from labtuner.controllers.setting_limits import ROUNDING, same
from labtuner.errors import LinkError, RigError, StudyError, VoidError
from labtuner.experiment.input_echo import InputEcho
from labtuner.experiment.operator_entries import OperatorEntries, moved_by_operator
from labtuner.rig import Settings, Tags, TagsWithIgnoredSetpoints, Write
from labtuner.scoring.open_loop import why_wrong_mode
from labtuner.study import Study

# A PLC may show a written value only after its next scan, which commonly takes some tens of milliseconds.
_READ_BACK_PAUSE_S = 0.05
_STATE_IT = "if it limits or rounds a setting, state what it can hold in [parameters]"


class GuardedTags:
    def __init__(self, study: Study, tags: Tags) -> None:
        self.lock = RLock()
        self.device = tags
        self.while_waiting: Callable[[], object] = lambda: None
        """Called between the readings of a slow read-back, to keep the heartbeat going."""
        self._study = study
        # A hosted controller's set-point needs no place in the device's tag list.
        untagged = [name for name in study.setpoints if study.rig.tags and name not in study.rig.tags]
        self._local = {name: study.signals[name].range[0] for name in untagged if study.hosted}
        self.told_only = [name for name in study.sampled if _has_no_source(study, name)]
        """The sampled signals that the rig never has a value for."""
        self._local |= dict.fromkeys(self.told_only, math.nan)
        for name in (name for name in self.told_only if study.signals[name].stale_s):
            source = "rig.analyser_s" if study.rig.driver == "sim" else "[rig.tags]"
            problem = f"no sample can come during an experiment; remove this, or add {name} to {source}"
            raise StudyError(f"signals.{name}.stale_s", problem)
        self.driven = study.inputs if study.hosted else []
        """The signals that our own controller writes."""
        self.reported_as_float32 = False
        """Whether the samples are rounded on their way to the log, which `max_rate` has to allow for."""
        self.echoes = {name: InputEcho(study, name) for name in self.driven if not tags.simulated}
        self.measured = [name for name in study.signals if name not in self.driven]
        self.setting_names = [] if study.hosted else list(study.space.names)
        """What the device holds of the tuning and the set-points, and so what has to be put back."""
        self.setting_names += [name for name in study.setpoints if name not in self._local]
        self.modes = [] if study.rig.driver == "sim" else study.mode_tags
        self._why_setpoint_is_ignored: Callable[[], str] = (
            tags.why_setpoint_is_ignored if isinstance(tags, TagsWithIgnoredSetpoints) else lambda: ""
        )
        self._scan_s = 0.0
        """How long after a tuning has read back well the PLC may still change it."""
        self._suspected_scan_s = 0.0
        """A longer time, for the next write only, after a tuning has changed later than that."""
        self._tuning_shown_at_s = -math.inf
        self._writes: list[Write] = []
        self.latest: dict[str, float] = {}
        """What was last read or written, by name. It is replaced whole, so a look at it needs no lock."""
        self.entries = OperatorEntries(study, [] if tags.simulated else self.setting_names)

    def keep_here(self, setpoints: Sequence[str]) -> None:
        """For those of a hosted controller's set-points that the device turns out to have no place for."""
        if new := [name for name in setpoints if name not in self._local]:
            self._local |= {name: self._study.signals[name].range[0] for name in new}
            self.setting_names = [name for name in self.setting_names if name not in new]
            self.entries = OperatorEntries(self._study, self.setting_names)

    def tagged(self, names: Sequence[str]) -> list[str]:
        """Those of the names that the device knows."""
        return [name for name in names if name not in self._local]

    def read(self, names: Sequence[str]) -> dict[str, float]:
        tagged = self.tagged(names)
        with self.lock:
            values = {**self._local, **(self.device.read(tagged) if tagged else {})}
            self.entries.note_read(values)
            self.latest = self.latest | values
        return {name: float(values[name]) for name in names}

    def read_settings(self) -> Settings:
        return self.read(self._ours(self.setting_names))

    def entered_by_operator(self) -> Settings:
        """The set-points that someone else has moved. They are read first, unless that has just been done."""
        with self.lock:
            if self.entries.need_reading:
                self.read(self.entries.names)
            return self.entries.take()

    def read_signals(self) -> dict[str, float]:
        """Every measured signal. Raises VoidError if the loop is not in automatic, on our set-point."""
        with self.lock:
            values = self.read([*self.measured, *self.modes])
            if why := self._why_setpoint_is_ignored():
                # The block may have copied the set-point that it now follows into ours, which then stays.
                entered = self.entries.take()
                raise VoidError(f"{moved_by_operator(entered)}: {why}" if entered else why, entered)
        if why := why_wrong_mode(self._study, values):
            raise VoidError(why)
        return {name: values[name] for name in self.measured}

    def write_signals(self, values: Mapping[str, float], reason: str = "") -> dict[str, float]:
        """Hold each value to its signal's range, write it and return it. A `reason` puts it on record.

        Raises VoidError, and writes nothing, if that would replace a set-point of the operator's.
        """
        with self.lock:
            if values.keys() & self.entries.names and (entered := self.entered_by_operator()):
                raise moved_by_operator(entered)
            taken = {
                name: self._within(name, v, *self._study.signals[name].range) for name, v in values.items()
            }
            self._write(taken)
            if reason:
                self._writes += [Write(name, value, reason) for name, value in taken.items()]
        return taken

    def write_tuning(self, tuning: Mapping[str, float]) -> Settings:
        """Returns the tuning as read back, which the PLC may have rounded or limited.

        Raises VoidError if the PLC ignores a value, and RigError for one beyond the bounds.
        """
        space = self._study.space
        with self.lock:
            wanted = {
                name: self._within(name, v, space[name].low, space[name].high) for name, v in tuning.items()
            }
            if problem := space.problem(wanted):
                raise RigError(
                    f"the tag cannot hold the value closely enough: {problem}; check its type and scale"
                )
            return self._write_tuning(wanted)

    def write_unchecked(self, values: Mapping[str, float], reason: str) -> None:
        """Write values that the caller has held to their bounds, and put them on record."""
        with self.lock:
            self._write(values)
            self._writes += [Write(name, value, reason) for name, value in values.items()]

    def write_checked(self, values: Mapping[str, float], reason: str) -> None:
        """As `write_unchecked`, and wait a while for the values to show."""
        with self.lock:
            self.write_unchecked(values, reason)
            self._read_back(list(values), lambda taken: not differences(values, taken))

    def require_unchanged(self, tuning: Mapping[str, float]) -> None:
        """Raises VoidError if a restart, or someone at the HMI, has replaced this tuning."""
        if changed := differences(tuning, self.read(list(tuning))):
            if (since_s := time.monotonic() - self._tuning_shown_at_s) < self._study.rig.read_back_s:
                self._suspected_scan_s = since_s
            raise VoidError(f"the PLC's tuning changed during the experiment: {changed}")

    def safe_inputs(self) -> dict[str, float]:
        return {name: self._study.signals[name].safe or 0.0 for name in self.driven}

    def make_inputs_safe(self) -> None:
        self.write_signals(self.safe_inputs(), "safe input")

    def put_back(self, settings: Mapping[str, float], reason: str = "") -> Settings:
        """Write settings and safe inputs, and return the settings as read back.

        One refused value does not hold up the others. The plant's own settings may lie outside the study's
        bounds, so these do not apply.
        """
        with self.lock:
            safe = self.safe_inputs()
            wanted = {
                name: self._within(name, v, *self._study.signals[name].range) for name, v in safe.items()
            }
            wanted |= {
                name: self._within(name, settings[name])
                for name in self._ours(self.setting_names)
                if name in settings
            }
            self._write_back(wanted)
            # Without a reason the caller asked for the settings, and records them itself.
            self._writes += [
                Write(n, v, reason or "safe input") for n, v in wanted.items() if reason or n in safe
            ]
            taken = self._read_back(list(wanted), lambda taken: not differences(wanted, taken))
        if missing := differences(wanted, taken):
            raise RigError(f"the rig did not take all values: {missing}")
        return {name: value for name, value in taken.items() if name not in safe}

    def take_writes(self) -> list[Write]:
        """The writes put on record since the last call."""
        # Without the lock, which a slow device may hold for a whole time-out.
        return [self._writes.pop(0) for _ in range(len(self._writes))]

    def _write_tuning(self, wanted: Settings) -> Settings:
        """For values within the bounds. Returns them as read back."""
        setpoints = [name for name in self.entries.names if name in self._study.setpoints]
        before = self.read([*wanted, *setpoints])

        def still_old(taken: Settings) -> list[str]:
            return [n for n, v in wanted.items() if same(taken[n], before[n]) and not same(taken[n], v)]

        def is_final(taken: Settings) -> bool:
            # A setting that has become 0 may divide by it, so the others are not waited for.
            if not still_old(taken) or any(v and before[n] and not taken[n] for n, v in wanted.items()):
                return True
            self._while_reading_back(wanted, taken)
            return False

        self._write(wanted)
        taken = self._after_a_scan(wanted, self._read_back(list(wanted), is_final))
        if differences(wanted, taken) and (
            moved := differences({name: before[name] for name in setpoints}, self.read(setpoints))
        ):
            raise VoidError(f"the PLC seems to have restarted as the tuning was written: {moved}")
        # What the PLC has made of our own write is no sign of a restart.
        self.entries.note_write(taken)
        self.entries.note_read(taken)
        self._require_fit(wanted, taken, still_old(taken))
        return taken

    def _write_back(self, wanted: Settings) -> None:
        try:
            self._write(wanted)
        except LinkError:
            raise
        except RigError:
            self._write_singly(wanted)

    def _ours(self, names: list[str]) -> list[str]:
        """Those of the settings that we may write at present."""
        return names

    def _while_reading_back(self, wanted: Settings, taken: Settings) -> None:
        """Called as long as a new tuning is waited for. It may raise VoidError."""

    def _require_fit(self, wanted: Settings, taken: Settings, still_old: list[str]) -> None:
        if ignored := [name for name in still_old if not same(taken[name], wanted[name], ROUNDING)]:
            raise not_taken(self._study, {name: wanted[name] for name in ignored}, taken)
        if (changes := differences(wanted, taken)) and (problem := self._study.space.problem(taken)):
            raise RigError(
                f"the rig changed the tuning that was written to it: {changes}, and {problem}; {_STATE_IT}"
            )

    def _within(self, name: str, value: float, low: float = -math.inf, high: float = math.inf) -> float:
        if not math.isfinite(value):
            raise RigError(f"refused to write {value} to {name}")
        value = float(min(max(value, low), high))
        return value if name in self._local else self.device.nearest(name, value, low, high)

    def _write(self, values: Mapping[str, float]) -> None:
        self._local.update({name: value for name, value in values.items() if name in self._local})
        if tagged := self.tagged(list(values)):
            self.entries.note_write(values)
            self.device.write({name: values[name] for name in tagged})
        self.latest = {**self.latest, **values}

    def _write_singly(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            try:
                self._write({name: value})
            except LinkError:
                raise
            except RigError:
                continue  # Reading back shows which value is missing.

    def _after_a_scan(self, wanted: Settings, shown: Settings) -> Settings:
        """A block may limit a setting only when it next runs, though the write has read back well."""
        self._tuning_shown_at_s = time.monotonic()
        suspected_s, self._suspected_scan_s = self._suspected_scan_s, 0.0
        scan_s = max(self._scan_s, suspected_s)
        if not scan_s or (differences(wanted, shown) and not suspected_s):
            return shown

        def has_changed(now: Settings) -> bool:
            self._while_reading_back(wanted, now)
            return bool(differences(shown, now))

        names = list(shown)
        later = self._watched_for_a_scan(names, has_changed, scan_s)
        if not differences(shown, later):
            return shown
        self._scan_s = scan_s
        return self.read(names)  # The scan may have come between two requests of the last reading.

    def _watched_for_a_scan(
        self, names: Sequence[str], has_changed: Callable[[Settings], bool], scan_s: float
    ) -> Settings:
        return self._read_back(names, has_changed, scan_s + _READ_BACK_PAUSE_S)

    def _read_back(
        self, names: Sequence[str], shows_the_write: Callable[[Settings], bool], within_s: float = 0.0
    ) -> Settings:
        deadline = time.monotonic() + (within_s or self._study.rig.read_back_s)
        while not shows_the_write(taken := self.read(names)) and time.monotonic() < deadline:
            self.while_waiting()
            time.sleep(_READ_BACK_PAUSE_S)
        return taken


def _has_no_source(study: Study, name: str) -> bool:
    rig = study.rig
    if rig.driver == "sim":
        return name not in rig.analyser_s
    return rig.driver == "tags" and bool(rig.tags) and name not in rig.tags


def not_taken(study: Study, wanted: Mapping[str, float], taken: Mapping[str, float]) -> VoidError:
    """The error for settings that still have their old values."""
    return VoidError(
        f"the PLC did not take the tuning within {study.rig.read_back_s:g} s: {differences(wanted, taken)}; "
        f"{_STATE_IT}. Else, does its program overwrite these tags, or does it need a longer rig.read_back_s?"
    )


def differences(wanted: Mapping[str, float], taken: Mapping[str, float]) -> str:
    """The values that do not read as wanted, as a clause, or nothing."""
    return ", ".join(
        f"{name} reads {taken[name]:g} instead of {value:g}"
        for name, value in wanted.items()
        if not same(taken[name], value)
    )
