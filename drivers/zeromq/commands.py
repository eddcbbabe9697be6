"""What each command of the ZeroMQ protocol does to the served rig."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from labtuner.errors import LinkError, VoidError
from labtuner.loops.records import Plan, Route
from labtuner.records import LearntModel
from labtuner.rig import Run, Settings
from labtuner.study import Study

from ..served_rig import NotAllowedError, ServedRig
from ..time_limits import longest_call_s
from .backlog import Backlog
from .messages import (
    ClaimArguments,
    ClaimResult,
    Command,
    HelloResult,
    InspectResult,
    Message,
    PollArguments,
    PollResult,
    Request,
    SettingArguments,
    StartArguments,
    TurnBackResult,
    ValueResult,
    decode,
    heartbeat_period_s,
)
from .outline import Outline

# The rigs that pass a run's model on to the controller.
_TAKE_MODELS = ("sim", "tags", "zmq")


class CommandHandler:
    """Called only by the thread that serves the rig."""

    def __init__(self, study: Study, rig: ServedRig) -> None:
        self._study, self._rig = study, rig
        self._backlog = Backlog(study)
        self._unreported: Exception | None = None
        """What the rig raised between two of its owner's requests."""
        self._tuning_written = False
        """Whether the owner has written a tuning since it last restored."""

    def answer(self, request: Request) -> Message:
        """The command's result. Raises LinkError if the client must start again, RigError for a refusal."""
        self._rig.check_watchdog()
        for_anyone: dict[Command, Callable[[Request], Message]] = {
            "hello": self._hello,
            "inspect": lambda _: InspectResult(readings=self._rig.inspect()),
            "claim": self._claim,
            "read": lambda _: ValueResult(values=self._rig.read()),
            "release": self._release,
        }
        for_owner: dict[Command, Callable[[dict[str, Any]], Message]] = {
            "write": self._write,
            "start": self._start,
            "poll": self._poll,
            "turn_back": lambda _: TurnBackResult(walks_home=self._rig.turn_back()),
            "stop": self._stop,
            "restore": self._restore,
        }
        if request.command in for_anyone:
            return for_anyone[request.command](request)
        if request.client == self._rig.owner:
            return for_owner[request.command](request.arguments)
        if request.client == self._rig.last_owner:
            raise LinkError(f"control has ended: {self._rig.why_ended}")
        raise LinkError("this client does not have control of the rig; it must claim it first")

    def tend(self) -> None:
        """Call between requests. It runs the watchdog, is the rig's heartbeat and collects its samples."""
        self._rig.tend()
        if self._rig.owner is not None:
            try:
                self._backlog.add(self._rig.poll(0))
            except Exception as error:
                # Once the operator has moved a set-point, no later failure matters more.
                if self._unreported is None or (isinstance(error, VoidError) and error.operator_values):
                    self._unreported = error

    def _hello(self, request: Request) -> HelloResult:
        # An owner that says hello again has lost its link. Its requests must not go on feeding the watchdog
        # of an experiment that nobody follows.
        if request.client == self._rig.owner:
            self._rig.end_control("released", "the campaign lost its link")
        return HelloResult(
            rig=self._rig.connect(),
            outline=Outline.of(self._study),
            watchdog_s=self._study.safety.watchdog_s,
            longest_call_s=longest_call_s(self._study),
            slowest_speed=min(self._study.rig.speed_factor, 1.0),
            takes_models=self._study.learns_model and self._study.rig.kind in _TAKE_MODELS,
            tests_retuning=self._rig.tests_retuning,
        )

    def _claim(self, request: Request) -> ClaimResult:
        asked = decode(ClaimArguments, request.arguments)
        if self._rig.owner is not None:
            return ClaimResult(
                granted=self._rig.owner == request.client, owner_silent_s=self._rig.owner_silent_s
            )
        is_new_client = request.client != self._rig.last_owner
        self._rig.claim(request.client, asked.watchdog_s or math.inf)
        self._unreported, self._tuning_written = None, False
        self._backlog.begin(None)
        if is_new_client:
            self._backlog.forget_writes()
        return ClaimResult(granted=True)

    def _release(self, request: Request) -> Message:
        if request.client == self._rig.owner:
            self._rig.end_control("released", "the campaign has released the rig")
        return Message()

    def _write(self, arguments: dict[str, Any]) -> ValueResult:
        tuning = self._settings(arguments)
        self._raise_unreported()
        self._tuning_written = True
        return ValueResult(values=self._rig.write(tuning))

    def _start(self, arguments: dict[str, Any]) -> Message:
        asked = decode(StartArguments, arguments)
        if asked.run != self._backlog.run:
            self._raise_unreported()
            # After a failure the rig is back at its baseline, which must not run under the trial's name.
            if self._tuning_written and not self._rig.tuned:
                raise VoidError("the rig has gone back to its baseline since the tuning was written")
            plan = Plan(**asked.plan.model_dump()) if asked.plan else None
            if plan:
                self._require_loops([*plan.offsets_by_loop, *plan.operating_points, *plan.write_order])
                self._require_stated_points(plan)
            model = LearntModel(**asked.model.model_dump()) if asked.model else None
            self._rig.start(Run(asked.run, asked.seed, plan, model))
            self._backlog.begin(asked.run)
        return Message()

    def _poll(self, arguments: dict[str, Any]) -> PollResult:
        asked = decode(PollArguments, arguments)
        has_news = self._backlog.confirm(asked)
        # An experiment that had ended before the failure is whole, and is handed over first.
        if not self._backlog.has_unreported_ending:
            self._raise_unreported()
            wait_s = 0.0 if has_news else min(asked.wait_s, heartbeat_period_s(self._rig.watchdog_s))
            self._backlog.add(self._rig.poll(wait_s))
        return self._backlog.news(asked.run)

    def _stop(self, arguments: dict[str, Any]) -> Message:
        self._rig.stop()
        self._backlog.interrupt()
        return Message()

    def _restore(self, arguments: dict[str, Any]) -> ValueResult:
        settings = self._settings(arguments)
        self._unreported, self._tuning_written = None, False
        self._backlog.interrupt()
        return ValueResult(values=self._rig.restore(settings))

    def _settings(self, arguments: dict[str, Any]) -> Settings:
        """The values of a write or a restore. The rig is given their route."""
        asked = decode(SettingArguments, arguments)
        if asked.route:
            self._require_loops(asked.route.order)
            self._rig.set_route(Route(**asked.route.model_dump()))
        return asked.values

    def _require_loops(self, names: Iterable[str]) -> None:
        for name in (name for name in names if name not in self._study.loop_sections):
            raise NotAllowedError(f"the server's study has no loop {name!r}")

    def _require_stated_points(self, plan: Plan) -> None:
        """A set-point goes no further than the operating points of the server's own study."""
        for name, point in plan.operating_points.items():
            home = self._rig.baseline.values.get(self._study.tag_of(name, "SP"), math.nan)
            allowed = [*self._study.loop_sections[name].operating_points, home]
            if not min(allowed) <= point <= max(allowed):
                raise NotAllowedError(f"the server's study has no operating point as far away as {point:g}")

    def _raise_unreported(self) -> None:
        if (error := self._unreported) is not None:
            self._unreported = None
            raise error
