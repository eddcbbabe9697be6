"""The [rig] section. It holds every driver's keys, so that one study runs simulated, served or for real."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from labtuner.study import limits
from labtuner.study.fields import (
    KindOrFile,
    Lower,
    Name,
    NotNegative,
    Number,
    Positive,
    ProblemAt,
    Section,
    Upper,
    Whole,
)

ByteOrder = Annotated[Literal["ABCD", "CDAB", "BADC", "DCBA"], Upper]
TagType = Literal["bool", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]


def _one_value_or_several(values: Any) -> Any:
    listed = values if isinstance(values, list) else [values]
    return [int(each) if isinstance(each, bool) else each for each in listed]


AutomaticValues = Annotated[list[Number], Field(min_length=1), BeforeValidator(_one_value_or_several)]
"""What a mode tag may hold while its loop is in automatic."""


class Tag(Section):
    """Where a value lives: `address` for Modbus, else `node`. The value is raw × scale + offset."""

    address: Annotated[Whole, Field(ge=0)] | None = None
    table: Annotated[Literal["holding", "input", "coil", "discrete"], Lower] | None = None
    type: Annotated[TagType, Lower] | None = None
    scale: Number = 1.0
    offset: Number = 0.0
    byte_order: ByteOrder | None = None
    node: str | None = None
    # Not in the repr, from which the names of a rig's lock and watchdog files are made in every release.
    bit: Annotated[Whole, Field(ge=0, le=63)] | None = Field(default=None, repr=False)
    """To use one bit of a whole number, from 0 for the least significant."""

    @model_validator(mode="after")
    def _scale_can_be_undone(self) -> Self:
        if self.scale == 0:
            raise ProblemAt("scale", "must not be 0; leave it out for 1")
        return self


class RigSection(Section):
    driver: Annotated[str, KindOrFile] = "sim"
    url: str | None = None
    speed: float | Literal["max"] = 1.0
    timeout_s: Annotated[Positive, Field(le=60)] = 1.0
    tags: dict[Name, Tag] = Field(default_factory=dict)
    read_back_s: Annotated[Positive, Field(le=600)] = 5.0
    """The longest that a device may take to show a value that was written to it."""
    heartbeat: Name | None = None
    mode: Name | None = None
    """A tag, only ever read, that holds one of the values in `automatic` while the loop is in automatic."""
    automatic: AutomaticValues = Field(default_factory=lambda: [1.0])
    options: dict[str, Any] = Field(default_factory=dict)

    # A simulated plant
    plant: str | None = None
    constants: dict[str, Number] = Field(default_factory=dict)
    noise: dict[str, NotNegative] = Field(default_factory=dict)
    process_noise: dict[str, NotNegative] = Field(default_factory=dict)
    initial: dict[str, Number] = Field(default_factory=dict)
    initial_spread: dict[str, NotNegative] = Field(default_factory=dict)
    analyser_s: dict[str, Positive] = Field(default_factory=dict)
    """By sampled signal: the time between the samples of its analyser."""

    # Modbus
    unit_id: Annotated[Whole, Field(ge=0, le=255)] = 1
    numbering: Annotated[Literal["zero_based", "one_based", "modicon"], Lower] = "zero_based"
    byte_order: ByteOrder = "ABCD"
    # Modbus reads at most 125 registers at once, and some devices take a few fewer.
    block_size: Annotated[Whole, Field(ge=1, le=125)] = 120
    base_address: Annotated[Whole, Field(ge=0, le=65535)] = 0

    # ZeroMQ with CURVE, and OPC UA
    secret_key: str | None = None
    server_key: str | None = None
    allowed_clients: str | None = None
    certificate: str | None = None
    username: str | None = None
    password_env: str | None = None

    @field_validator("speed", mode="before")
    @classmethod
    def _speed(cls, speed: Any) -> Any:
        if isinstance(speed, str) and speed.strip().lower() == "max":
            return "max"
        if type(speed) not in (int, float) or not 0 < speed < limits.NUMBER:
            raise ValueError(f'should be a multiple of real time above 0, or "max", not {speed!r}')
        return speed

    @property
    def is_file(self) -> bool:
        """Whether `driver` names the user's own Python file."""
        return self.driver.lower().endswith(".py")

    @property
    def kind(self) -> str:
        """The driver, except that the user's own file is a device with "tags" like any other."""
        return "tags" if self.is_file else self.driver

    @property
    def is_manual(self) -> bool:
        """Whether there is no link, so that a person runs each trial."""
        return self.driver == "manual"

    @property
    def speed_factor(self) -> float:
        """Seconds of plant time in one second of ours: infinite when unpaced."""
        return math.inf if self.speed == "max" else self.speed

    @property
    def scheme(self) -> str:
        """The part of the URL before ://, in small letters."""
        return (self.url or "").partition("://")[0].lower()
