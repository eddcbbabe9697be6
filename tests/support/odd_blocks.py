"""PI blocks that keep their integral in the ways that PLCs do, on a lag with dead time.

Nothing here comes from labtuner's own blocks or simulator, so that it can judge them.
"""

import math
import struct
import time
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from threading import Lock

import numpy as np
from modbus_bench import free_port
from plain_tags import PlainTags
from pyModbusTCP.server import DataBank, ModbusServer

from labtuner.study import parse_study

ADDRESSES = {"PV": 10, "OP": 12, "mode": 14, "SP": 100, "Kp": 102, "Ti": 104}
STUDY = """
format = 1
[rig]
driver = "tags"
url = "modbus://127.0.0.1:{port}"
[rig.tags]
{tags}
[loop]
step = 5
band = 12
"""


@dataclass
class OddLoop(PlainTags):
    """`SteppedTags` that pass for a real plant. It rests with OP at 40, and SP and PV at 50."""

    stores: str = "output"
    """What its integral holds: the term's "output", the "error" before Kp and Ti, or the "sum" before Ti."""
    resets_on: tuple = ()
    """The tags whose change clears the integral."""
    on_off_beyond: float = math.inf
    highest_sp: float = math.inf
    """A limit that the PLC writes into the tag itself."""
    sp_rate: float = math.inf
    """A ramp that shows in the tag itself."""
    dead_band: float = 0.0
    held: dict = field(default_factory=lambda: {"Kp": 0.5, "Ti": 60.0})
    gain: float = 2.0
    lag_s: float = 30.0
    dead_time_s: float = 5.0
    noise: float = 0.03
    scan_s: float = 0.1
    seed: int = 0
    at_scan: object = None
    """Called with the loop before each scan, to disturb it."""

    description, simulated = "a PLC's own block", False

    def __post_init__(self):
        self.values = {"SP": 50.0, "PV": 50.0, "OP": 40.0, "mode": 1.0, **self.held}
        self.time_s, self.target, self.writes, self.seen = 0.0, 50.0, [], []
        self._random, self._level, self._wanted_s = np.random.default_rng(self.seed), 50.0, 0.0
        self._pipe = deque([40.0] * round(self.dead_time_s / self.scan_s))
        self.integral = 40 / self._factor()

    def study(self, port=5020, without=(), **overrides):
        names = [name for name in ADDRESSES if name not in without]
        tags = "\n".join(f'{name} = {{ address = {ADDRESSES[name]}, type = "float32" }}' for name in names)
        changes = {"rig.speed": "max"} | {key.replace("__", "."): v for key, v in overrides.items()}
        return parse_study(STUDY.format(port=port, tags=tags), Path(), "odd.toml", changes)

    def tunings(self):
        """Each different pair of Kp and Ti that the block has run with."""
        return list(dict.fromkeys((kp, ti) for _, _, kp, ti in self.seen))

    def write(self, values):
        self.writes += values.items()
        for name, value in values.items():
            if name in self.resets_on and value != (self.target if name == "SP" else self.values[name]):
                self.integral = 0.0
            if name == "SP":
                self.target = min(value, self.highest_sp)
            if name != "SP" or math.isinf(self.sp_rate):
                self.values[name] = self.target if name == "SP" else value
            else:
                self._ramp()

    def advance(self, seconds):
        self._wanted_s += seconds
        while self.time_s + self.scan_s <= self._wanted_s + 1e-9:
            self.time_s += self.scan_s
            self._pipe.append(self.values["OP"])
            rest = 50 + self.gain * (self._pipe.popleft() - 40)
            self._level += (rest - self._level) * -math.expm1(-self.scan_s / self.lag_s)
            self.values["PV"] = self._level + self.noise * self._random.standard_normal()
            if self.at_scan:
                self.at_scan(self)
            self._scan()
            self.seen.append((self._level, self.values["OP"], self.values["Kp"], self.values["Ti"]))

    def _factor(self):
        kp, ti = self.values["Kp"], self.values["Ti"]
        return {"output": 1.0, "error": kp / ti, "sum": 1 / ti}[self.stores]

    def _ramp(self):
        reach = self.sp_rate * self.scan_s
        self.values["SP"] += min(max(self.target - self.values["SP"], -reach), reach)

    def _scan(self):
        values = self.values
        self._ramp()
        error, kp = values["SP"] - values["PV"], values["Kp"]
        error -= min(max(error, -self.dead_band), self.dead_band)
        if not values["mode"]:
            self.integral = (values["OP"] - kp * error) / self._factor()
        elif abs(error) > self.on_off_beyond:
            values["OP"] = 100.0 * (error > 0)
        else:
            self.integral += kp / values["Ti"] * error * self.scan_s / self._factor()
            values["OP"] = min(max(kp * error + self._factor() * self.integral, 0.0), 100.0)


class ServedLoop(DataBank):
    """An `OddLoop` behind a Modbus socket, at `speed` times real time."""

    def __init__(self, loop, speed):
        super().__init__()
        self.loop, self.speed, self.port = loop, speed, free_port()
        self._server = ModbusServer("127.0.0.1", self.port, no_block=True, data_bank=self)
        self._at, self._lock = None, Lock()

    def __enter__(self):
        self._server.start()
        return self

    def __exit__(self, *_):
        self._server.stop()

    def study(self, **overrides):
        return self.loop.study(self.port, rig__speed=self.speed, **overrides)

    def get_holding_registers(self, address, number=1, srv_info=None):
        with self._lock:
            self._catch_up()
            for name, at in ADDRESSES.items():
                words = struct.unpack(">2H", struct.pack(">f", self.loop.values[name]))
                super().set_holding_registers(at, list(words))
            return super().get_holding_registers(address, number, srv_info)

    def set_holding_registers(self, address, word_list, srv_info=None):
        with self._lock:
            self._catch_up()
            for name, at in ADDRESSES.items():
                if address <= at < address + len(word_list):
                    words = word_list[at - address : at - address + 2]
                    self.loop.write({name: struct.unpack(">f", struct.pack(">2H", *words))[0]})
        return True

    def _catch_up(self):
        now = time.monotonic()
        self.loop.advance((now - (self._at or now)) * self.speed)
        self._at = now
