"""Studies and servers for the Modbus tests. `ForeignPlc` is built on pyModbusTCP alone."""

import math
import socket
import struct
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from pyModbusTCP.client import ModbusClient
from pyModbusTCP.server import DataBank, ModbusServer
from studies import ScriptedOperator, finishes

from labtuner.campaign.campaign import Campaign
from labtuner.study import parse_study

JACKET = """\
format = 1
name = "Jacket temperature loop"

[rig]
driver = "tags"
url = "modbus://127.0.0.1:5020"
unit_id = 1
numbering = "zero_based"            # or "one_based", "modicon" (40001)
byte_order = "CDAB"                 # or ABCD, BADC, DCBA

[rig.tags]
Kp = { address = 100, type = "float32" }
Ti = { address = 102, type = "float32" }
SP = { address = 104, type = "float32" }
PV = { address = 10, table = "input", type = "int16", scale = 0.1 }

[experiment]
sample_time_s = 1
steps = 300
setpoints = { SP = [[0, 60]] }      # [time in s, value]
reset = { set = { SP = 40 }, until = "abs(PV - 40) < 0.5", hold_s = 30, timeout_s = 900 }

[signals]
PV = { unit = "°C", range = [20, 80], trip = [10, 90] }
SP = { unit = "°C", range = [20, 80] }

[parameters]
Kp = { low = 0.2, high = 20, scale = "log" }
Ti = { low = 5, high = 500, scale = "log" }

[objective]
minimize = "integral(abs(SP - PV))"

[constraints.overshoot]
signal = "PV"
high = 62

[search]
budget = 20
"""
ORIGINAL = {"Kp": 2.5, "Ti": 80.0, "SP": 35.0}
# A fifth of a second an experiment, against a ForeignPlc that settles at once.
BRIEF = {
    "rig.speed": 50,
    "rig.timeout_s": 5,
    "experiment.steps": 8,
    "experiment.reset.hold_s": 2,
    "search.strategy": "best_measured",
    "search.budget": 9,
    "safety.watchdog_s": 20,
}
HASTY = {"rig__timeout_s": 0.3}
"""For the tests that wait for a reply which never comes."""


def jacket(url="modbus://127.0.0.1:5020", **overrides):
    """Keys are written with `__` for the dot."""
    changes = BRIEF | {"rig.url": url} | {key.replace("__", "."): value for key, value in overrides.items()}
    return parse_study(JACKET, Path(), "jacket.toml", changes)


def over_handshake(url, **overrides):
    return jacket(
        url, **{"rig__driver": "handshake", "rig__tags": None, "rig__byte_order": "ABCD", **overrides}
    )


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def low_word_first(value):
    return list(struct.unpack(">2H", struct.pack(">f", value)))[::-1]


class ForeignPlc(DataBank):
    """The jacket loop: PV follows SP at a rate of Kp / 10 for each second of plant time."""

    def __init__(self, speed=math.inf):
        super().__init__()
        self.speed, self.stuck_at = speed, None
        self.experiments = []
        """The tuning that stood at each step of the set-point to 60."""
        self._pv, self._at = ORIGINAL["SP"], time.monotonic()
        self.set_holding_registers(
            100, [word for value in ORIGINAL.values() for word in low_word_first(value)]
        )
        port = free_port()
        self.url = f"modbus://127.0.0.1:{port}"
        self._server = ModbusServer("127.0.0.1", port, no_block=True, data_bank=self)

    def __enter__(self):
        self._server.start()
        return self

    def __exit__(self, *_):
        # Its stop waits up to half a second, which no test needs to share.
        threading.Thread(target=self._server.stop, daemon=True).start()

    @property
    def settings(self):
        words = self.get_holding_registers(100, 6)[::-1]
        return dict(zip(("SP", "Ti", "Kp"), struct.unpack(">3f", struct.pack(">6H", *words)), strict=True))

    def set_holding_registers(self, address, word_list, srv_info=None):
        done = super().set_holding_registers(address, word_list, srv_info)
        if (address, list(word_list)) == (104, low_word_first(60)):
            self.experiments.append({name: self.settings[name] for name in ("Kp", "Ti")})
        return done

    def get_input_registers(self, address, number=1, srv_info=None):
        settings, now = self.settings, time.monotonic()
        left = 0 if math.isinf(self.speed) else math.exp(-(now - self._at) * self.speed * settings["Kp"] / 10)
        self._pv, self._at = settings["SP"] + (self._pv - settings["SP"]) * left, now
        self.set_input_registers(10, [round(10 * (self.stuck_at or self._pv))])
        return super().get_input_registers(address, number, srv_info)


@contextmanager
def foreign_client(url, unit_id=1):
    client = ModbusClient("127.0.0.1", int(url.rpartition(":")[2]), unit_id, timeout=10)
    try:
        yield client
    finally:
        client.close()


@contextmanager
def serving(server):
    stop = threading.Event()
    thread = threading.Thread(target=server.serve, args=(stop,), daemon=True)
    thread.start()
    try:
        yield server
    finally:
        stop.set()
        thread.join(30)


def finish(rig):
    """Poll an experiment to its end. Returns the last progress and all samples."""
    samples, deadline = [], time.monotonic() + 60
    while time.monotonic() < deadline:
        progress = rig.poll(0.1)
        samples += progress.samples
        if progress.phase not in ("resetting", "running"):
            return progress, samples
    raise AssertionError("the experiment never ended")


@contextmanager
def campaign_of(study, log, tunings):
    """A new campaign, or with no study the one in `log`, that has run these tunings and then paused."""
    operator = ScriptedOperator()
    with Campaign.create(study, log, operator) if study else Campaign.open(log, operator) as campaign:
        last = len(campaign.log.trials()) + len(tunings)
        operator.react = lambda update: finishes(update, last) and campaign.pause()
        for tuning in tunings:
            campaign.queue(tuning)
        campaign.run()
        yield campaign, operator
