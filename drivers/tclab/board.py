"""The Temperature Control Lab board as tags: two heaters and two thermistors, on USB or emulated."""

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from time import perf_counter
from typing import Any

from tclab import tclab

from labtuner.errors import LinkError, RigError, StudyError, suggestion
from labtuner.experiment.identity import Location, serial_port_names
from labtuner.rig import Reading, Tags
from labtuner.study import Study

_SENSORS = ("T1", "T2")
_HEATERS = ("Q1", "Q2")
_EMULATOR_NOISE_K = 0.043  # As in tclab.TCLabModel.measurement.
# The firmware takes a heater's power in percent. Two decimals keep a command short and free of exponents.
_FULL_POWER, _POWER_DECIMALS = 100, 2


class _Factory:
    def __call__(self, study: Study) -> Tags:
        """The tags of `tclab://emulator`, of `tclab://PORT`, or with `tclab://` of the first board found."""
        return _checked_tags(study, _port(study))

    def locations(self, study: Study, names: Sequence[str]) -> dict[str, Location]:
        """Connecting turns both heaters off, so a campaign needs the whole board. It holds no set-point."""
        return {name: Location(serial_port_names(_port(study)), ["tclab"]) for name in study.inputs}


tclab_tags = _Factory()


def _port(study: Study) -> str:
    return (study.rig.url or "").partition("://")[2].rstrip("/")


def _checked_tags(study: Study, port: str) -> Tags:
    if not study.hosted:
        raise StudyError("controller", "the board has no controller of its own; add [controller]")
    if study.rig.mode:
        raise StudyError("rig.mode", "the board has no loop of its own that could be in manual; remove it")
    for name in [*study.inputs, *(name for name in study.outputs if name not in study.sampled)]:
        known, kind = (_HEATERS, "heater") if name in study.inputs else (_SENSORS, "sensor")
        if name not in known:
            remedy = "add input = true" if name in _HEATERS else f"use {' or '.join(known)}"
            raise StudyError(f"signals.{name}", f"is not a {kind} of the board; {remedy}")
        low, high = study.signals[name].range
        if name in study.inputs and not 0 <= low < high <= _FULL_POWER:
            raise StudyError(f"signals.{name}.range", "a heater takes 0 to 100 percent")
    if port.lower() == "emulator":
        return _Emulator(study)
    if study.rig.speed != 1:
        raise StudyError("rig.speed", "the real board runs in real time; add --set rig.speed=1")
    return _Board(study, port)


@contextmanager
def _quiet() -> Iterator[None]:
    """Hides what the tclab package prints. Redirecting stdout would silence every other thread too."""
    vars(tclab)["print"] = lambda *_, **__: None
    try:
        yield
    finally:
        vars(tclab).pop("print", None)


class _TclabTags(ABC):
    """What the board and its emulator share. Neither has a place for set-points, so they are kept here."""

    def __init__(self, study: Study) -> None:
        reset = study.experiment.reset_values
        self._setpoints = {name: reset.get(name, study.signals[name].range[0]) for name in study.setpoints}
        self._told_only = {name: math.nan for name in study.sampled if name not in _SENSORS}

    def read(self, names: Sequence[str]) -> dict[str, float]:
        kept = self._setpoints | self._told_only
        for name in set(names) - {*kept, *_SENSORS, *_HEATERS}:
            raise RigError(f"the board has no value '{name}'; {suggestion(name, _SENSORS + _HEATERS)}")
        return {name: kept[name] if name in kept else self._get(name) for name in names}

    def write(self, values: Mapping[str, float]) -> None:
        for name in values.keys() - {*self._setpoints, *_HEATERS}:
            raise RigError(f"'{name}' cannot be written to the board; {suggestion(name, _HEATERS)}")
        for name, value in values.items():
            if name in self._setpoints:
                self._setpoints[name] = value
            else:
                self._set(name, value)

    def nearest(self, name: str, value: float, low: float, high: float) -> float:
        return min(max(value, low), high)

    def inspect(self, names: Sequence[str]) -> list[Reading]:
        readings = []
        for name in names:
            began = perf_counter()
            readings.append(Reading(name, self.read([name])[name], round_trip_s=perf_counter() - began))
        return readings

    @abstractmethod
    def _get(self, name: str) -> float:
        """A sensor's temperature in °C, or a heater's power in percent."""

    @abstractmethod
    def _set(self, name: str, value: float) -> None:
        """Set a heater's power, in percent."""


class _Emulator(_TclabTags):
    description = "TCLab emulator"
    simulated = True

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.begin(study.search.seed)

    def begin(self, seed: int) -> None:
        with _quiet():
            self._model = model = tclab.TCLabModel(synced=False)
        # The model starts its clock at the real time even when unsynced, and would stand still until then.
        model.tlast = self._time_s = 0.0
        # Its own sensors draw from the global random generator, which the calling program may rely on.
        noise = random.Random(seed)
        model.measurement = lambda true: model.quantize(true + noise.normalvariate(0, _EMULATOR_NOISE_K))
        self._measure()

    def advance(self, seconds: float) -> None:
        self._time_s += seconds
        self._model.update(self._time_s)
        self._measure()

    def open(self) -> None:
        pass

    def close(self) -> None:
        pass

    def _measure(self) -> None:
        # Once for each step, so that a trace does not depend on how often it is read.
        self._measured = {name: float(getattr(self._model, name)) for name in _SENSORS}

    def _get(self, name: str) -> float:
        return self._measured[name] if name in _SENSORS else float(getattr(self._model, name)())

    def _set(self, name: str, value: float) -> None:
        getattr(self._model, name)(value)


class _Board(_TclabTags):
    simulated = False

    def __init__(self, study: Study, port: str) -> None:
        super().__init__(study)
        self.description = "TCLab board"
        self._port = port
        self._board: Any = None

    def open(self) -> None:
        """The package turns both heaters off as it connects, which takes about four seconds."""
        self.close()
        with _quiet():
            port, kind = tclab.find_arduino(self._port)
            # The package matches COM10 to COM1, and given no port it takes any USB device, even a PLC's.
            if port is None or (port != self._port if self._port else kind == "unknown device"):
                raise LinkError(
                    f"no TCLab board was found{' on ' + self._port if self._port else ''}; check the cable, "
                    "name its port as in tclab://COM3 or tclab:///dev/ttyACM0, or use tclab://emulator"
                )
            try:
                self._board = tclab.TCLab(port)
            except tclab.AlreadyConnectedError:
                raise RigError("this process has a TCLab board open already; close that first") from None
            except Exception as error:
                tclab._connected = False
                raise LinkError(
                    f"the TCLab board on {port} does not answer; close other programs that use the port, "
                    "and check that you may open it and that the board has the TCLab firmware"
                ) from error
        self.description = f"TCLab board on {port} ({self._board.version})"

    def nearest(self, name: str, value: float, low: float, high: float) -> float:
        return super().nearest(name, round(value, _POWER_DECIMALS) if name in _HEATERS else value, low, high)

    def close(self) -> None:
        board, self._board = self._board, None
        if board is not None:
            with _quiet(), suppress(Exception):
                board.close()
            # With the board gone, the package's close stops halfway and refuses every later connection.
            with suppress(Exception):
                board.sp.close()
            tclab._connected = False

    def _get(self, name: str) -> float:
        with self._connected_board() as board:
            return float(getattr(board, name) if name in _SENSORS else getattr(board, name)())

    def _set(self, name: str, value: float) -> None:
        with self._connected_board() as board:
            getattr(board, name)(value)

    @contextmanager
    def _connected_board(self) -> Iterator[Any]:
        if self._board is None:
            raise LinkError("the TCLab board is not connected")
        try:
            yield self._board
        except Exception as error:
            # The package raises ValueError on silence, and various errors on a pulled cable. A late reply
            # would be taken for that of the next command, so the port is closed.
            self.close()
            raise LinkError(f"the {self.description} stopped answering; check the USB cable") from error
