"""A user's `Device` as tags. Any failure in it is a link fault, after which the inputs are made safe."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress

from labtuner.controllers.pid import Pid
from labtuner.errors import InputError, LinkError, RigError, StudyError, UnansweredError, suggestion
from labtuner.experiment.device_file.address import locked
from labtuner.experiment.device_file.process import DeviceProcess
from labtuner.rig import Reading, Settings
from labtuner.scoring.trips import TripMonitor
from labtuner.study import Study, limits
from labtuner.system.text_files import read_text


class DeviceTags:
    """A `labtuner.rig.Tags`. The file is read once, and none of it runs before `open`."""

    simulated = False

    def __init__(self, study: Study) -> None:
        self._study, self._text = study, _checked_text(study)
        self.description = f"the device in {study.rig.driver}"
        self.own_settings: Callable[[], Settings] = dict
        """Gives the settings to go back to if labtuner dies. The rig sets this."""
        self.write_only: list[str] = []
        """What `read()` does not give back. It is known from the first `open` on."""
        self.not_in_device: list[str] = []
        """The set-point of our own PID, unless `read()` gives it."""
        self._safe = {name: study.signals[name].safe or 0.0 for name in study.inputs if study.hosted}
        self._settings = [*([] if study.hosted else study.space.names), *study.setpoints]
        self._writable = [*self._safe, *self._settings, *filter(None, [study.rig.heartbeat])]
        self._names = list(dict.fromkeys([*study.signals, *self._writable, *study.mode_tags]))
        self._required: list[str] | None = None
        """What every `read()` must give. None until the device has been found to fit the study."""
        self._assumed: dict[str, float] = {}
        """Stands in for what `read()` does not give: the last value that was written."""
        self._unread: dict[str, float] = {}
        """Samples that came when only other values were asked for. The file may give each just once."""
        self._changed = set[str]()
        """The names that may not have their safe or original value."""
        self._process: DeviceProcess | None = None
        self._lock: ExitStack | None = None

    def open(self) -> None:
        """A process that has had no fault is kept."""
        self._lock = self._lock or locked(self._study)
        if self._required is None:
            with self._running() as process:
                values, others = process.read(self._names)
            self._required = self._fit_to_study(values, others)
        else:
            self.read([])

    def read(self, names: Sequence[str]) -> dict[str, float]:
        with self._running() as process:
            values, others = process.read(self._names)
            if missing := [name for name in self._required or () if name not in values]:
                raise UnansweredError(self._lacks(missing[0], others))
        sampled = self._study.sampled
        self._unread |= {name: values[name] for name in sampled if math.isfinite(values.get(name, math.nan))}
        values |= {name: self._unread.pop(name, math.nan) for name in sampled if name in names}
        return {name: values.get(name, self._assumed.get(name, math.nan)) for name in names}

    def write(self, values: Mapping[str, float]) -> None:
        at_rest = self._at_rest()
        back = {name for name, value in values.items() if at_rest.get(name) == value}
        self._changed |= values.keys()
        with self._running() as process:
            process.write(dict(values), self._owed(self._changed), self._owed(self._changed - back))
        self._changed -= back
        self._assumed |= values

    def nearest(self, name: str, value: float, low: float, high: float) -> float:
        return min(max(value, low), high)

    def inspect(self, names: Sequence[str]) -> list[Reading]:
        if self._required is None:
            return []
        began = time.perf_counter()
        values = self.read(names)
        round_trip_s = time.perf_counter() - began
        return [
            Reading(name, None, "write only")
            if name in self.write_only
            else Reading(name, value, "", round_trip_s, self._problem(name, value))
            for name, value in values.items()
        ]

    def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.close(self._owed(self._changed))
        if self._lock is not None:
            self._lock.close()
            self._lock = None

    def _at_rest(self) -> dict[str, float]:
        return self._safe | {name: v for name, v in self.own_settings().items() if name in self._settings}

    def _owed(self, changed: set[str]) -> dict[str, float]:
        """What puts these names back, with the safe inputs first. Nothing if none of them needs it."""
        owed = {name: value for name, value in self._at_rest().items() if name in changed}
        return self._safe | owed if owed else {}

    @contextmanager
    def _running(self) -> Iterator[DeviceProcess]:
        """The device's process, which is replaced if anything fails in it."""
        if self._lock is None:
            raise LinkError(f"{self.description} is closed; connect again")
        process = self._process or self._start()
        try:
            yield process
        except BaseException:
            self._make_safe_after_fault()
            raise

    def _start(self) -> DeviceProcess:
        process = DeviceProcess(self._study)
        try:
            process.open(self._text, self._owed(self._changed))
        except BaseException as error:
            process.retire({})
            if not isinstance(error, StudyError):
                raise
            if self._required is None:
                raise StudyError(error.key, error.problem, self._study.source) from None
            raise UnansweredError(error.problem) from None  # The same text has run before.
        self._process = process
        return process

    def _make_safe_after_fault(self) -> None:
        """This reads nothing, since reading may be what fails. The campaign then restores the settings."""
        safe = self._safe if self._changed & self._safe.keys() else {}
        self._retire(safe)
        singly = [{name: value} for name, value in safe.items()] if len(safe) > 1 else []
        for values in [safe, *singly]:
            if not self._changed & values.keys():
                continue
            try:
                process = self._process or self._start()
            except LinkError:
                return
            with suppress(LinkError):
                process.write(values, self._owed(self._changed), self._owed(self._changed - values.keys()))
                self._changed -= values.keys()
                self._assumed |= values
                continue
            self._retire({})

    def _retire(self, safe: Mapping[str, float]) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.retire(safe)

    def _fit_to_study(self, values: Mapping[str, float], others: list[str]) -> list[str]:
        """From the first reading. Returns the names that each one must give from now on."""
        study = self._study
        missing = [name for name in self._names if name not in values and name not in study.sampled]
        for name in (name for name in missing if name not in self._writable):
            raise RigError(self._lacks(name, others))
        own_setpoint = Pid(study).setpoint if study.hosted and study.states_pid else None
        self.not_in_device = [name for name in missing if name == own_setpoint]
        self.write_only = [name for name in missing if name != own_setpoint]
        self._assumed = {
            name: self._presumed(name, others) for name in self.write_only if name not in self._safe
        }
        return [name for name in values if name not in study.sampled]

    def _presumed(self, name: str, others: list[str]) -> float:
        """What a write-only setting is taken to have been, and so is put back to."""
        study = self._study
        if name == study.rig.heartbeat:
            return 0.0
        if name in study.space.names:
            dimension = study.space[name]
            if (value := dimension.fixed if dimension.present is None else dimension.present) is not None:
                return value
            advice = f". If it cannot be read, state parameters.{dimension.group}.present, to be put back"
            if study.tunes_loop:
                loop, _, role = name.rpartition("_")
                key = f"loops.{loop}" if loop else "loop"
                advice = f". For a PI controller, set {key}.derivative = false" * (role in ("Td", "Kd"))
            raise RigError(self._lacks(name, others) + advice)
        if study.designs_experiments:
            raise RigError(self._lacks(name, others))
        reset = study.experiment.reset_values
        return reset[name] if name in reset else study.experiment.setpoints[name][0][1]

    def _lacks(self, name: str, others: list[str]) -> str:
        hint = f"; of its other names, {suggestion(name, others)}" if others else ""
        return f"{self._study.rig.driver}: read() gave no value for {name}{hint}"

    def _problem(self, name: str, value: float) -> str:
        if name in self._study.outputs:
            return TripMonitor(self._study).check(0, {name: value}).removeprefix(f"{name} ")
        return "" if math.isfinite(value) else "is not a number"


def _checked_text(study: Study) -> str:
    """The file's text, once it is known to be Python."""
    try:
        text = read_text(study.folder / study.rig.driver, limits.STUDY_BYTES)
        compile(text, study.rig.driver, "exec", dont_inherit=True)
    except InputError as error:
        raise StudyError("rig.driver", f"{error}; the name is relative to the study's folder") from None
    except (SyntaxError, ValueError) as error:
        line = f", line {error.lineno}" if isinstance(error, SyntaxError) and error.lineno else ""
        problem = f"{study.rig.driver}{line}: {type(error).__name__}: {error.args[0]}"
        raise StudyError("rig.driver", problem) from None
    return text
