"""A study's simulated plant as the bare registers of a PLC that knows nothing of labtuner.

The plant and its PLC are brought up to the present at each request, so serving them adds no delay.
"""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from threading import Event, Lock

from labtuner import plugins
from labtuner.errors import RigError, StudyError, suggestion
from labtuner.rig import SteppedTags
from labtuner.study import Study
from labtuner.study.each_loop import loops_of
from labtuner.study.named_loops import tag_name
from labtuner.system.clock import Clock

from .endpoint import parse_endpoint
from .listener import Area, Listener, exposure_warnings
from .tag_map import WRITABLE_TABLES, Register, Table, tag_map

logger = logging.getLogger(__name__)

# After this much work on catching up, the plant time that is left is dropped, so that a speed beyond the
# computer cannot stall replies. A judgement: a twentieth of a client's default time-out.
_CATCH_UP_CPU_S = 0.05
# The plant is moved by this many samples or scans between two looks at that budget.
_SAMPLES_AT_ONCE = 20
# Requests move the plant too. Moving it this often besides keeps their backlog short and the watchdog prompt.
_IDLE_PERIOD_S = 0.02


class RegisterServer:
    """A `Server`. It plays the PLC's watchdog too, if the study has a heartbeat."""

    def __init__(self, study: Study, url: str) -> None:
        endpoint = parse_endpoint(url, study.rig.unit_id, "--on")
        self.warnings = exposure_warnings(endpoint)
        self._restart = _require_servable(study)
        self._study, self._registers = study, tag_map(study)
        self._plant: SteppedTags = plugins.load("tags", "sim")(study)
        self._lock = Lock()

        held = {each.name: each.value for each in self._plant.inspect(list(self._registers))}
        self._safe = {name: study.signals[name].safe or 0.0 for name in study.inputs if study.hosted}
        plc_outputs = [] if study.hosted else study.inputs
        self._measured = [*study.outputs, *study.logged_signals, *plc_outputs, *_loop_outputs(study)]
        self._settings = [*([] if study.hosted else study.space.names), *study.setpoints]
        self._settings = [name for name in self._settings if name in self._registers]
        self._in_plant = {name for name, value in held.items() if value is not None}
        self._memory: defaultdict[tuple[Table, int], int] = defaultdict(int)
        self._store({name: value for name, value in held.items() if value is not None})
        self._set(self._safe | ({self._restart: 0.0} if self._restart else {}))

        self._step_s: float = getattr(self._plant, "scan_s", study.experiment.sample_time_s)
        self._clock = Clock(study.rig.speed_factor)
        self._time_s = 0.0
        self._restarts = 0
        self._baseline: dict[str, float] | None = None
        """The settings when the heartbeat began. None while there is no heartbeat to watch."""
        self._heard_at = 0.0

        read_only = {*self._measured} - _taking_writes(study)
        # Bits may share a register, which can be written if one of them can.
        writable: defaultdict[tuple[Table, int], bool] = defaultdict(bool)
        for name, each in self._registers.items():
            for at in _addresses(each):
                writable[at] |= each.table in WRITABLE_TABLES and name not in read_only
        areas = [Area(table, address, 1, may) for (table, address), may in writable.items()]
        self._listener = Listener(endpoint, study.rig.unit_id, areas, self)
        self.url = str(self._listener.endpoint)

    def serve(self, stop: Event) -> None:
        try:
            while not stop.wait(_IDLE_PERIOD_S):
                with self._lock:
                    self._catch_up()
        finally:
            self._listener.close()

    def read(self, table: Table, address: int, count: int) -> list[int]:
        asked = [(table, at) for at in range(address, address + count)]
        with self._lock:
            self._watch_heartbeat()
            if measured := [each.name for each in self._tags_at(asked) if each.name in self._measured]:
                self._catch_up()
                self._store(self._plant.read(measured))
            return [self._memory[at] for at in asked]

    def write(self, table: Table, address: int, words: Sequence[int]) -> None:
        with self._lock:
            self._catch_up()
            written = {(table, at): word for at, word in enumerate(words, address)}
            before, values = {}, {}
            for each in self._tags_at(written):
                value = each.codec.decode([written.get(at, self._memory[at]) for at in _addresses(each)])
                # A bit that only came along with its register is not written.
                if each.codec.bit is None or value != self._value(each.name):
                    before[each.name], values[each.name] = self._value(each.name), value
            if not all(map(math.isfinite, values.values())):
                raise ValueError("not a number")
            try:
                self._plant.write({name: values[name] for name in values.keys() & self._in_plant})
            except RigError as refusal:
                raise ValueError(str(refusal)) from None
            self._memory |= written
            for name, value in values.items():
                if value != before[name]:
                    self._react(name)

    def _tags_at(self, addresses: Collection[tuple[Table, int]]) -> list[Register]:
        return [each for each in self._registers.values() if not {*addresses}.isdisjoint(_addresses(each))]

    def _react(self, name: str) -> None:
        """Act on a tag that has changed: the restart tag, or the heartbeat, where 0 ends the watch."""
        if name == self._restart and self._value(name):
            self._restarts += 1
            self._plant.begin(self._study.search.seed + self._restarts)
            self._plant.write(self._values(list(self._safe)))
        elif name == self._study.rig.heartbeat and not self._value(name):
            self._baseline = None
        elif name == self._study.rig.heartbeat:
            self._heard_at = time.monotonic()
            if self._baseline is None:
                self._baseline = self._values(self._settings)

    def _watch_heartbeat(self) -> None:
        if self._baseline is not None and time.monotonic() - self._heard_at > self._study.safety.watchdog_s:
            self._set(self._baseline | self._safe)
            self._baseline = None
            logger.warning(
                "The heartbeat has stopped: inputs are safe, and the settings are as before it began."
            )

    def _catch_up(self) -> None:
        """Move the plant to the present time, unless the restart tag holds it at its initial state."""
        self._watch_heartbeat()
        now_s, give_up_at = self._clock.elapsed_s, time.thread_time() + _CATCH_UP_CPU_S
        held_at_start = self._restart and self._value(self._restart)
        while not held_at_start and self._time_s < now_s and time.thread_time() < give_up_at:
            until_s = min(self._time_s + _SAMPLES_AT_ONCE * self._step_s, now_s)
            self._plant.advance(until_s - self._time_s)
            self._time_s = until_s
        self._time_s = now_s

    def _value(self, name: str) -> float:
        return self._registers[name].codec.decode(self._words(name))

    def _words(self, name: str) -> list[int]:
        return [self._memory[at] for at in _addresses(self._registers[name])]

    def _values(self, names: Sequence[str]) -> dict[str, float]:
        return {name: self._value(name) for name in names}

    def _set(self, values: Mapping[str, float]) -> None:
        """Change values in the registers and in the plant."""
        self._store(values)
        for name in values:
            # The PLC refuses its own output while the loop is in automatic.
            with suppress(RigError):
                self._plant.write({name: self._value(name)})

    def _store(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            register = self._registers[name]
            if name in self._study.sampled and math.isnan(value) and not register.codec.is_float:
                continue  # A whole number keeps the last sample.
            words = register.codec.merged(self._words(name), register.codec.encode_measured(value))
            self._memory.update(zip(_addresses(register), words, strict=True))


def _addresses(register: Register) -> list[tuple[Table, int]]:
    return [(register.table, at) for at in range(register.address, register.end)]


def _loop_outputs(study: Study) -> list[str]:
    return [tag_name(loop, "OP") for loop in loops_of(study)]


def _taking_writes(study: Study) -> set[str]:
    """Of what the PLC works out: outputs that may be in manual, and what a master overwrites in each scan."""
    names = {*study.inputs, *_loop_outputs(study)} if study.rig.mode else set()
    for name, section in study.loop_sections.items():
        names |= {tag_name(name, "OP")} if section.mode else set()
        names |= {tag_name(name, "SP"), tag_name(section.master, "OP")} if section.master else set()
    return names


def _require_servable(study: Study) -> str | None:
    """Refuse a study that cannot be served. Returns the name of its restart tag, if it has one."""
    if not study.rig.tags:
        raise StudyError("rig.tags", "is missing; --registers lays the plant out by it (see cstr_modbus)")
    if math.isinf(study.rig.speed_factor):
        raise StudyError("rig.speed", "registers are served in real time or a multiple of it; give a number")
    if study.tunes_loop:
        return None
    if study.controller is None:
        raise StudyError("controller", 'the simulated PLC needs a loop; add one with runs_in = "plc"')
    for each in study.space.dimensions:
        if not study.hosted and each.present is None and each.fixed is None:
            raise StudyError(
                f"parameters.{each.group}.present", "give the value that the simulated PLC starts with"
            )
    restart = study.rig.options.get("restart_tag")
    tagged = [name for name in study.setpoints if name in study.rig.tags]
    if restart is not None and restart not in tagged:
        problem = f"should name a tag that experiment.reset sets; {suggestion(str(restart), tagged)}"
        raise StudyError("rig.options.restart_tag", problem)
    return restart
