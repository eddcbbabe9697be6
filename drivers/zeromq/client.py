"""A rig that another process offers with `labtuner serve --on zmq://...`."""

import math
import time
from contextlib import suppress
from dataclasses import asdict, replace
from typing import TypeVar

import zmq

from labtuner.errors import LabtunerError, LinkError, RigError, StudyError
from labtuner.loops.records import Route
from labtuner.records import Tuning
from labtuner.rig import Progress, Reading, RigInfo, Run, Settings
from labtuner.study import Study
from labtuner.study.expression import before

from ..time_limits import CONTROLLER_START_S, RunDeadline, longest_call_s
from .address import Address
from .keys import client_keys
from .link import Link
from .messages import (
    Arguments,
    ClaimArguments,
    ClaimResult,
    Command,
    HelloResult,
    InspectResult,
    Malformed,
    Message,
    ModelArguments,
    PlanArguments,
    PollArguments,
    PollResult,
    RouteArguments,
    SettingArguments,
    StartArguments,
    TurnBackResult,
    ValueResult,
    decode,
    heartbeat_period_s,
)
from .outline import Outline

_IN_FLIGHT_S = 1.0
"""How long after its death a campaign's last request may still arrive. A judgement, for a local network."""
_CLAIM_PAUSE_S = 0.1
"""The pause between claims while another campaign has control: a fifth of the shortest watchdog."""

_Result = TypeVar("_Result", bound=Message)


class ZmqRig:
    """A `labtuner.rig.Rig`, whose docstrings say what each method does."""

    follows_plans = takes_models = True

    def __init__(self, study: Study) -> None:
        self._study = study
        self._address = Address.parse(study.rig.url, "rig.url")
        if self._address.port == 0:
            raise StudyError("rig.url", "port 0 is for a server to pick one; use the port that it printed")
        self._watchdog_s = study.safety.watchdog_s
        self._link = Link(
            self._address, client_keys(study), study.rig.timeout_s, heartbeat_period_s(self._watchdog_s)
        )
        self._server_watchdog_s = self._watchdog_s
        self._longest_call_s = longest_call_s(study)
        self._speed, self.tests_retuning = 1.0, False
        self._claimed = False
        self._route: RouteArguments | None = None
        self._run: str | None = None
        self._deadline: RunDeadline | None = None
        """None while no experiment is being followed."""
        self._next_sample = self._next_write = 0

    def connect(self) -> RigInfo:
        self._link.close()
        boot = self._link.boot
        hello = self._ask("hello", Arguments(), HelloResult)
        self._run = self._deadline = None
        if self._link.boot != boot:
            self._next_write = 0
        ours = Outline.of(self._study)
        if unknown := ours.unknown_to(hello.outline):
            raise RigError(
                f"{self._address} serves a study without {unknown}, or is a version of labtuner that does "
                "not know them. Serve this study there, with this version"
            )
        if differences := ours.differences(hello.outline):
            raise RigError(
                f"{self._address} serves another study: {differences}. "
                "Serve this study there, with the same --set options"
            )
        if self._study.learns_model and not hello.takes_models:
            raise RigError(
                f"{self._address} cannot take the model that learnt_mpc sends with each run. "
                "Serve this study there, with this version of labtuner"
            )
        self._watchdog_s = min(self._study.safety.watchdog_s, hello.watchdog_s)
        self.tests_retuning = hello.tests_retuning
        self._server_watchdog_s, self._speed = hello.watchdog_s, hello.slowest_speed
        self._longest_call_s = max(longest_call_s(self._study), hello.longest_call_s)
        self._link.resend_s = heartbeat_period_s(self._watchdog_s)
        description = f"{hello.rig.description}, served at {self._address}"
        return RigInfo(description, hello.rig.simulated, watchdog=True, write_only=hello.rig.write_only)

    def inspect(self) -> list[Reading]:
        began = time.perf_counter()
        readings = self._ask("inspect", Arguments(), InspectResult).readings
        # What the server did not spend on its own link is this link's round trip.
        own_s = max(time.perf_counter() - began - sum(each.round_trip_s for each in readings), 0.0)
        return [replace(each, round_trip_s=each.round_trip_s + own_s) for each in readings]

    def claim(self) -> None:
        """Waits for the watchdog of an owner that has died, and gives up as soon as one proves alive."""
        asked = ClaimArguments(watchdog_s=self._study.safety.watchdog_s)
        refused_at = None
        while not (claim := self._ask("claim", asked, ClaimResult)).granted:
            refused_at = refused_at or time.monotonic()
            if time.monotonic() - refused_at - claim.owner_silent_s > _IN_FLIGHT_S:
                raise RigError(
                    f"{self._address}: another campaign has control of this rig; stop that one first"
                )
            if time.monotonic() - refused_at > self._server_watchdog_s + self._longest_call_s:
                raise LinkError(
                    f"{self._address}: a campaign that has fallen silent still has control, although the "
                    "server's watchdog should have ended it; look at the server's messages"
                )
            time.sleep(_CLAIM_PAUSE_S)
        self._claimed = True

    def read(self) -> Settings:
        return self._ask("read", Arguments(), ValueResult).values

    def set_route(self, route: Route | None) -> None:
        self._route = RouteArguments(**asdict(route)) if route else None

    def write(self, tuning: Tuning) -> Tuning:
        if problem := self._study.space.problem(tuning):
            raise RigError(f"the tuning was not sent: {problem}")
        return self._ask("write", self._settings(tuning), ValueResult).values

    def start(self, run: Run) -> None:
        plan = PlanArguments(**asdict(run.plan)) if run.plan else None
        model = ModelArguments(**asdict(run.model)) if run.model else None
        self._ask("start", StartArguments(run=run.id, seed=int(run.seed), plan=plan, model=model), Message)
        if run.id != self._run:
            self._run, self._next_sample = run.id, 0
            self._deadline = RunDeadline(
                self._study, max(self._watchdog_s, self._longest_call_s), self._speed, run.plan
            )

    def poll(self, timeout_s: float) -> Progress:
        wait_s = min(max(timeout_s, 0.0), heartbeat_period_s(self._watchdog_s))
        asked = PollArguments(
            run=self._run, samples_from=self._next_sample, writes_from=self._next_write, wait_s=wait_s
        )
        # A poll that fails ends the experiment, and with it the deadline.
        deadline, self._deadline = self._deadline, None
        limit_s = self._watchdog_s + self._longest_call_s
        news = decode(PollResult, self._link.ask("poll", asked, limit_s, wait_s))
        signals, starts = self._study.signals.keys(), {before(name) for name in self._study.inputs}
        if any(sample.values.keys() - starts != signals for sample in news.samples):
            raise Malformed(f"{self._address}: a sample does not hold the study's signals")
        self._next_sample, self._next_write = news.next_sample, news.next_write
        if deadline is not None and news.phase in ("resetting", "running"):
            deadline.check(news.phase, news.next_sample)
            self._deadline = deadline
        results = {name: value for name, value in news.results.items() if name in self._study.results}
        return Progress(news.phase, news.samples, news.writes, news.trip, news.readings, news.wait, results)

    def turn_back(self) -> bool:
        """Only a server whose outline has operating points knows this command."""
        has_points = any(each.operating_points for each in self._study.loop_sections.values())
        return has_points and self._ask("turn_back", Arguments(), TurnBackResult).walks_home

    def stop(self) -> None:
        self._deadline = None
        self._ask("stop", Arguments(), Message)

    def restore(self, settings: Settings) -> Settings:
        self._deadline = None
        return self._ask("restore", self._settings(settings), ValueResult).values

    def close(self) -> None:
        if self._claimed:
            self._claimed = False
            # One try is enough: the watchdog releases a rig that does not hear this.
            with suppress(LabtunerError, zmq.ZMQError):
                self._link.ask("release", Arguments(), self._watchdog_s, tries=1)
        self._link.close()

    def _ask(self, command: Command, arguments: Arguments, result: type[_Result]) -> _Result:
        limit_s = CONTROLLER_START_S + self._watchdog_s + self._longest_call_s
        return decode(result, self._link.ask(command, arguments, limit_s))

    def _settings(self, values: Settings) -> SettingArguments:
        for name, value in values.items():
            if not math.isfinite(value):
                raise RigError(f"nothing was sent: {name} is {value}, which is not a finite number")
        return SettingArguments(values={name: float(v) for name, v in values.items()}, route=self._route)
