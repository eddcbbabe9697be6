"""A rig that another process offers with `labtuner serve --on zmq://...`."""

import math
import time
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import zmq

from labtuner.errors import LabtunerError, RigError, StudyError
from labtuner.records import Tuning
from labtuner.rig import Progress, Reading, RigInfo, Run, Settings
from labtuner.study import Study

from .address import Address
from .keys import client_keys
from .link import Link
from .messages import (
    Arguments,
    ClaimArguments,
    Command,
    Grant,
    Greeting,
    Held,
    Malformed,
    Message,
    News,
    PollArguments,
    Readings,
    StartArguments,
    ValueArguments,
    beat_s,
    decode,
)
from .outline import Outline

_SLOW_COMMAND_S = 120.0
"""How long a served rig may take over a command: a controller compiles, or a link of its own is opened."""
_IN_FLIGHT_S = 1.0
"""How long after its death a campaign's last request may still arrive."""

_Result = TypeVar("_Result", bound=Message)


class ZmqRig:
    def __init__(self, study: Study) -> None:
        self._study = study
        self._address = Address.parse(study.rig.url, "rig.url")
        if self._address.port == 0:
            raise StudyError("rig.url", "port 0 is for a server to pick one; use the port that it printed")
        self._watchdog_s = study.safety.watchdog_s
        self._link = Link(self._address, client_keys(study), study.rig.timeout_s, beat_s(self._watchdog_s))
        self._claimed = False
        self._run: str | None = None
        self._next_sample = self._next_write = 0

    def connect(self) -> RigInfo:
        self._link.close()
        boot = self._link.boot
        greeting = self._ask("hello", Arguments(), Greeting)
        self._run = None
        if self._link.boot != boot:
            self._next_write = 0
        if differences := Outline.of(self._study).differences(greeting.outline):
            raise RigError(
                f"{self._address} serves another study: {differences}. "
                "Serve this study there, with the same --set options"
            )
        self._watchdog_s = min(self._study.safety.watchdog_s, greeting.watchdog_s)
        self._link.resend_s = beat_s(self._watchdog_s)
        return RigInfo(f"{greeting.rig.description}, served at {self._address}", greeting.rig.simulated, True)

    def inspect(self) -> list[Reading]:
        began = time.perf_counter()
        readings = self._ask("inspect", Arguments(), Readings).readings
        # What the server did not spend on its own link is this link's round trip.
        own_s = max(time.perf_counter() - began - sum(each.round_trip_s for each in readings), 0.0)
        return [replace(each, round_trip_s=each.round_trip_s + own_s) for each in readings]

    def claim(self) -> None:
        """Waits out the watchdog of an owner that has died, and refuses as soon as one shows life."""
        asked = ClaimArguments(watchdog_s=self._study.safety.watchdog_s)
        refused_at = None
        while not (grant := self._ask("claim", asked, Grant)).granted:
            refused_at = refused_at or time.monotonic()
            if time.monotonic() - refused_at - grant.owner_silent_s > _IN_FLIGHT_S:
                raise RigError(
                    f"{self._address}: another campaign has control of this rig; stop that one first"
                )
            time.sleep(0.1)
        self._claimed = True

    def read(self) -> Settings:
        return self._ask("read", Arguments(), Held).values

    def write(self, tuning: Tuning) -> Tuning:
        if problem := self._study.space.problem(tuning):
            raise RigError(f"the tuning was not sent: {problem}")
        return self._ask("write", _values(tuning), Held).values

    def start(self, run: Run) -> None:
        self._ask("start", StartArguments(run=run.id, seed=int(run.seed)), Message)
        if run.id != self._run:
            self._run, self._next_sample = run.id, 0

    def poll(self, timeout_s: float) -> Progress:
        wait_s = min(max(timeout_s, 0.0), beat_s(self._watchdog_s))
        asked = PollArguments(
            run=self._run, samples_from=self._next_sample, writes_from=self._next_write, wait_s=wait_s
        )
        patience_s = self._watchdog_s + 3 * self._study.rig.timeout_s
        news = decode(News, self._link.ask("poll", asked, patience_s, wait_s))
        if any(sample.values.keys() != self._study.signals.keys() for sample in news.samples):
            raise Malformed(f"{self._address}: a sample does not hold the study's signals")
        self._next_sample, self._next_write = news.next_sample, news.next_write
        return Progress(news.phase, news.samples, news.writes, news.trip)

    def stop(self) -> None:
        self._ask("stop", Arguments(), Message)

    def restore(self, settings: Settings) -> Settings:
        return self._ask("restore", _values(settings), Held).values

    def close(self) -> None:
        if self._claimed:
            self._claimed = False
            # One try is enough: the watchdog releases a rig that does not hear this.
            with suppress(LabtunerError, zmq.ZMQError):
                self._link.ask("release", Arguments(), self._watchdog_s, tries=1)
        self._link.close()

    def _ask(self, command: Command, arguments: Arguments, result: type[_Result]) -> _Result:
        return decode(result, self._link.ask(command, arguments, _SLOW_COMMAND_S + self._watchdog_s))


def _values(values: Settings) -> ValueArguments:
    for name, value in values.items():
        if not math.isfinite(value):
            raise RigError(f"nothing was sent: {name} is {value}, which is not a finite number")
    return ValueArguments(values={name: float(value) for name, value in values.items()})
