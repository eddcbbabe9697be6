"""The wire format: one JSON object in one frame, each way. docs/zeromq.md is its reference."""

import json
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from labtuner.errors import RigError
from labtuner.records import Sample
from labtuner.rig import Phase, Reading, RigInfo, Wait, Write
from labtuner.study import limits
from labtuner.study.named_loops import MOST_LOOPS

from .outline import Outline

VERSION = 1
TEXT_CHARACTERS = 2_000
"""Messages for the operator are cut to this, so that no reply outgrows the limit on a message."""
# A judgement: a client is heard at least four times in each watchdog time, and four times a second.
_HEARTBEATS_IN_A_WATCHDOG = 4
_LONGEST_HEARTBEAT_PERIOD_S = 0.25
# An error quotes a key of the malformed message, which may be of any length.
_QUOTED_KEY_CHARACTERS = 60
# Far more levels than any plan has.
_MOST_LEVELS = 100

# The limits refuse absurd input: a name is far shorter, and a count fits a signed 64-bit integer.
Token = Annotated[str, Field(min_length=1, max_length=200)]
Count = Annotated[int, Field(ge=0, lt=2**63)]
Seconds = Annotated[float, Field(ge=0)]
Values = Annotated[dict[Token, float], Field(max_length=limits.PARAMETERS + limits.SIGNALS)]
Loops = Annotated[list[Token], Field(max_length=MOST_LOOPS)]
Levels = Annotated[list[float], Field(max_length=_MOST_LEVELS)]
Command = Literal[
    "hello", "inspect", "claim", "read", "write", "start", "poll", "turn_back", "stop", "restore", "release"
]
Status = Literal["done", "working", "refused", "lost"]


class Malformed(RigError):
    """A message that does not follow the format."""


class Message(BaseModel):
    """Unknown keys are ignored, so that a later release can add some within one version."""

    # JSON has no NaN or infinity, yet a failed sensor gives them: they travel as strings.
    model_config = ConfigDict(frozen=True, ser_json_inf_nan="strings")


class Arguments(Message):
    """These may be written to a plant, so no type is converted and all numbers must be finite."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class Request(Arguments):
    version: int
    client: Token
    id: Count
    boot: Token | None = None
    command: Command
    arguments: dict[str, Any] = Field(default_factory=dict)


class Header(Message):
    """The keys that every version keeps, so that a difference of versions can be reported."""

    version: int
    id: Count | None = None


class Void(Message):
    """Says that a `lost` or `refused` experiment does not count. Older clients read only the status."""

    reason: str
    operator_values: dict[str, float] = Field(default_factory=dict)


class Reply(Header):
    boot: str
    status: Status
    problem: str = ""
    result: dict[str, Any] = Field(default_factory=dict)
    void: Void | None = None


class ClaimArguments(Arguments):
    watchdog_s: Annotated[float, Field(ge=0.5)] | None = None
    """No shorter than a study may set `safety.watchdog_s`."""


class ValueArguments(Arguments):
    values: Values


class RouteArguments(Arguments):
    """A `labtuner.loops.records.Route`."""

    tuning: Values
    order: Loops


class SettingArguments(ValueArguments):
    route: RouteArguments | None = None
    """Sent only to a server whose outline has `loops`."""


class PlanArguments(Arguments):
    """A `labtuner.loops.records.Plan`. The server holds its steps to its own study's limits."""

    offsets: Levels
    holds_s: Annotated[list[Seconds], Field(max_length=_MOST_LEVELS)]
    sample_time_s: Seconds
    least_hold_s: Seconds
    moves: Literal["SP", "OP", "tuning"]
    # Older clients leave these three out. They are filled only for a server whose outline has their keys.
    offsets_by_loop: Annotated[dict[Token, Levels], Field(max_length=MOST_LOOPS)] = {}
    operating_points: Annotated[dict[str, float], Field(max_length=MOST_LOOPS)] = {}
    write_order: Loops = []

    @model_validator(mode="after")
    def _can_be_followed(self) -> Self:
        of_loops = self.offsets_by_loop if self.moves == "SP" else {}
        levels = list(of_loops.values()) or [self.offsets]
        # Where the loops move together, one may wait while another steps.
        has_steps = any(map(any, levels)) if of_loops and self.holds_s else all(any(e[1:2]) for e in levels)
        if not has_steps or any(len(self.holds_s) not in (0, len(each)) or each[0] for each in levels):
            raise ValueError(
                "a plan begins with an offset of 0 and a step, and has no holds or one for each offset"
            )
        if self.moves == "tuning" and not self.holds_s:
            raise ValueError("a plan that moves the tuning needs its holds")
        return self


class ModelArguments(Arguments):
    """A `labtuner.records.LearntModel`. The server's controller checks that it fits the study."""

    plan: dict[Token, list[float]]
    backoffs: dict[Token, list[float]]
    internals: dict[Token, Any]


class StartArguments(Arguments):
    run: Token
    seed: Annotated[int, Field(ge=0, lt=2**128)]
    plan: PlanArguments | None = None
    """Sent only to a server whose outline has `loop`, or that says `tests_retuning`."""
    model: ModelArguments | None = None
    """Sent only to a server that says `takes_models`."""


class PollArguments(Arguments):
    run: Token | None = None
    samples_from: Count = 0
    writes_from: Count = 0
    wait_s: Annotated[float, Field(ge=0)] = 0.0


class HelloResult(Message):
    rig: RigInfo
    outline: Outline
    watchdog_s: Annotated[float, Field(gt=0)]
    # Older servers leave these two out.
    longest_call_s: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0.0
    """The time for which the server may be busy with a slow but healthy rig."""
    slowest_speed: Annotated[float, Field(gt=0)] = 1.0
    """Below 1 for a simulation that is set to run slower than real time."""
    takes_models: bool = False
    """Whether the served controller is `learnt_mpc`, and runs on the model that comes with `start`."""
    tests_retuning: bool = False
    """Whether it takes a plan that moves the tuning."""


class InspectResult(Message):
    readings: list[Reading]


class ClaimResult(Message):
    granted: bool
    owner_silent_s: float = 0.0


class TurnBackResult(Message):
    walks_home: bool


class ValueResult(Message):
    values: dict[str, float]


class PollResult(Message):
    phase: Phase
    trip: str
    samples: list[Sample]
    writes: list[Write]
    next_sample: Count
    next_write: Count
    # Older servers leave these three out.
    readings: dict[str, float] = Field(default_factory=dict)
    wait: Wait | None = None
    results: dict[str, Annotated[float, Field(allow_inf_nan=False)]] = Field(default_factory=dict)


_Message = TypeVar("_Message", bound=Message)


def encode(message: Message) -> bytes:
    return message.model_dump_json().encode()


def fields_of(message: Message) -> dict[str, Any]:
    """The message as plain JSON values, to be nested in another."""
    fields: dict[str, Any] = json.loads(message.model_dump_json())
    return fields


def decode(kind: type[_Message], source: bytes | dict[str, Any]) -> _Message:
    """The message in a frame, or in an object nested in one. Raises Malformed and nothing else."""
    if isinstance(source, bytes) and len(source) > limits.MESSAGE_BYTES:
        raise Malformed(f"malformed message: it is larger than the limit of {limits.MESSAGE_BYTES:,} bytes")
    try:
        return kind.model_validate_json(source) if isinstance(source, bytes) else kind.model_validate(source)
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
    place = ".".join(str(part)[:_QUOTED_KEY_CHARACTERS] for part in first["loc"])
    raise Malformed(f"malformed message: {place + ': ' if place else ''}{first['msg']}")


def heartbeat_period_s(watchdog_s: float) -> float:
    """The longest that a poll waits, and the pause before a request is repeated."""
    return min(_LONGEST_HEARTBEAT_PERIOD_S, watchdog_s / _HEARTBEATS_IN_A_WATCHDOG)
