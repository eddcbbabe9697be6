"""The rig for a PLC that runs the controller, records the trace and speaks the Modbus handshake."""

import math
import time
import zlib
from collections.abc import Sequence

from labtuner.errors import RigError, StudyError, VoidError
from labtuner.experiment.identity import Location
from labtuner.records import Tuning
from labtuner.rig import Progress, Reading, RigInfo, Run, Settings
from labtuner.scoring.trips import TripMonitor
from labtuner.study import Study

from ..codec import in_hex
from ..places import parameter_bounds, require_room
from ..restorable import SAME_VALUE
from ..tag_locations import modbus_device
from .handshake.register_map import LONG_WRAP, At, Command
from .handshake.session import HEARTBEAT_PERIOD_S, SCAN_WAIT_S, Session
from .handshake.trace_reader import TraceReader

# The pause between looks at a running experiment. A judgement: prompt to the eye, and light on the PLC.
_POLL_PERIOD_S = 0.04


class HandshakeRig:
    """A `labtuner.rig.Rig`, whose docstrings say what each method does."""

    def __init__(self, study: Study) -> None:
        self._study, self._session = study, Session(study)
        self._float32 = self._session.float32
        self._bounds = parameter_bounds(study)
        for each in study.space.dimensions:
            require_room(f"parameters.{each.group}", self._float32, *self._bounds[each.name])
        if study.rig.block_size < self._float32.size:
            raise StudyError("rig.block_size", "the handshake's values take 2 registers; allow that many")
        self._tuning: Tuning | None = None
        """The tuning that the PLC last took. None if none has been sent since the last restore."""
        self._run: TraceReader | None = None
        """None while no run is being followed."""

    @staticmethod
    def locations(study: Study, names: Sequence[str]) -> dict[str, Location]:
        """One PLC can have several handshakes, each at its own base address."""
        hosts, path = modbus_device(study.rig)
        return {name: Location(hosts, [*path, study.rig.base_address, name]) for name in names}

    def connect(self) -> RigInfo:
        self._run = None
        self._session.connect()
        return RigInfo(
            f"Modbus handshake at {self._session.link}", self._session.plc.simulated, watchdog=True
        )

    def inspect(self) -> list[Reading]:
        self._session.require_connection()
        layout = self._session.plc.layout
        readings = [self._reading(name, At.ACTIVE, index) for index, name in enumerate(layout.settings)]
        readings += [
            self._reading(name, At.SIGNALS, index)
            for index, name in enumerate(layout.signals)
            if name not in layout.settings
        ]
        return readings + self._status_readings()

    def claim(self) -> None:
        self._session.claim()

    def read(self) -> Settings:
        return self._session.active_settings()

    def write(self, tuning: Tuning) -> Tuning:
        if problem := self._study.space.problem(tuning):
            raise RigError(f"refused to write the tuning: {problem}")
        self._tuning = {name: self._float32.nearest(v, *self._bounds[name]) for name, v in tuning.items()}
        self._session.command(Command.APPLY, self._tuning)
        taken = {name: value for name, value in self.read().items() if name in tuning}
        if problem := self._study.space.problem(taken):
            self._session.status()  # A restart or a loss of control would be the better explanation.
            raise RigError(f"the PLC changed the tuning that was written to it: {problem}")
        self._tuning = dict(taken)
        return taken

    def start(self, run: Run) -> None:
        label = zlib.crc32(run.id.encode()) or 1
        if self._run is not None:
            if self._run.label != label:
                raise RigError("an experiment is already running")
            return
        if self._tuning is None:
            self._tuning = self._apply_present_tuning()
        self._session.command(Command.START, run=label, seed=run.seed % LONG_WRAP)
        self._run = TraceReader(self._study, self._session, label, self._tuning)

    def poll(self, timeout_s: float) -> Progress:
        deadline = time.monotonic() + timeout_s
        while True:
            progress = self._progress()
            left_s = deadline - time.monotonic()
            if progress.samples or progress.phase in ("completed", "tripped") or left_s <= 0:
                return progress
            time.sleep(min(left_s, _POLL_PERIOD_S if self._run else HEARTBEAT_PERIOD_S))
            if self._run is None and left_s <= HEARTBEAT_PERIOD_S:
                return progress

    def stop(self) -> None:
        self._run = None
        self._session.command(Command.STOP)

    def restore(self, settings: Settings) -> Settings:
        self._run = self._tuning = None
        names = self._session.plc.layout.settings
        wanted = {name: value for name, value in settings.items() if name in names}
        for name, value in wanted.items():
            if not abs(value) <= self._float32.span[1]:
                self.stop()
                raise RigError(f"refused to write {value:g} to {name}")
            # A value at its bound must not be rounded out of it. The plant's own value may lie anywhere.
            low, high = self._bounds.get(name, (value, value))
            wanted[name] = self._float32.nearest(value, *((low, high) if low <= value <= high else ()))
        self._session.command(Command.RESTORE, wanted)
        held = self.read()
        for name, value in wanted.items():
            if math.isclose(held.get(name, math.nan), value, rel_tol=SAME_VALUE):
                continue
            self._session.status()  # A restart or a loss of control would be the better explanation.
            # The soft PLC keeps a set-point that the operator has entered, also if we have not heard of it.
            void = self._session.void_in_message()
            if void is None or name not in void.operator_values:
                raise RigError(f"the PLC holds {held.get(name, 'nothing')} for {name} instead of {value:g}")
        return held

    def close(self) -> None:
        self._run = None
        self._session.close()

    def _apply_present_tuning(self) -> Tuning:
        """The PLC starts nothing without APPLY. It takes its own tuning even outside its limits."""
        names = self._session.plc.layout.parameters
        present = {name: value for name, value in self.read().items() if name in names}
        if len(present) < len(names):
            raise RigError("the PLC holds no tuning of its own to run")
        self._session.command(Command.APPLY, present)
        return present

    def _progress(self) -> Progress:
        if self._run is None:
            self._session.status()
            return Progress("idle")
        try:
            return self._run.progress()
        except VoidError:
            self._run.ended = True
            raise
        finally:
            if self._run.ended:
                self._run = None

    def _reading(self, name: str, array: At, index: int) -> Reading:
        began = time.perf_counter()
        words = self._session.read(array + self._float32.size * index, self._float32.size)
        value, round_trip_s = self._float32.decode(words), time.perf_counter() - began
        problem = TripMonitor(self._study).check(0, {name: value}) if name in self._study.outputs else ""
        return Reading(name, None if math.isnan(value) else value, in_hex(words), round_trip_s, problem)

    def _status_readings(self) -> list[Reading]:
        session, began = self._session, time.perf_counter()
        status = session.status()
        round_trip_s, first_beat = time.perf_counter() - began, session.plc_heartbeat.value or 0
        # After the whole of the watchdog's time, `status` would raise where this should report.
        deadline = began + session.plc.watchdog_s / 2
        while session.plc_heartbeat.value == first_beat and time.perf_counter() < deadline:
            time.sleep(SCAN_WAIT_S)
            session.status()
        beating = session.plc_heartbeat.value != first_beat
        return [
            Reading(name, number, in_hex([number]), round_trip_s, problem)
            for name, number, problem in (
                ("permit", status.permit, "" if status.permit else "the operator must give it at the PLC"),
                ("PLC heartbeat", first_beat, "" if beating else "stands still; is the PLC in RUN?"),
                ("claimed", int(bool(status.owner)), ""),
            )
        ]
