"""The two protocols that carry everything: a rig runs experiments, and tags read and write named values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from threading import Event
from typing import Any, Literal, Protocol, runtime_checkable

from labtuner import plugins
from labtuner.loops.records import Plan, Route
from labtuner.records import LearntModel, Sample, Tuning
from labtuner.study import Study

Settings = dict[str, float]
"""All that a campaign changes and must put back: the tuning and the set-points."""

Phase = Literal["idle", "resetting", "running", "completed", "tripped"]


@dataclass(frozen=True)
class RigInfo:
    """What a rig says of itself on connecting."""

    description: str
    simulated: bool
    watchdog: bool
    """Whether the rig goes safe by itself when `poll` is no longer called."""
    watchdog_unverified: bool = False
    """Whether that is only hoped for: a heartbeat is sent, but nothing has shown that the PLC watches it."""
    ends_safely: bool = False
    """Whether a process on this computer outlives labtuner, to put the plant back."""
    write_only: tuple[str, ...] = ()
    """The inputs and settings that cannot be read. What is reported of them is assumed."""


@dataclass(frozen=True)
class Run:
    """One experiment. A rig never starts the same `id` twice; `seed` serves a simulated plant."""

    id: str
    seed: int
    plan: Plan | None = None
    """For a study that leaves its experiments to labtuner. Only a rig with `follows_plans` true gets one."""
    model: LearntModel | None = None
    """For `learnt_mpc`. Only a rig with `takes_models` true is used with that controller."""


@dataclass(frozen=True)
class Write:
    """A value that the rig wrote of its own accord: a set-point, a reset value or a safe input."""

    name: str
    value: float
    reason: str


@dataclass(frozen=True)
class Wait:
    """What is being waited for, and for how much longer."""

    text: str
    seconds: float | None = None
    """On the computer's clock. None where it cannot be foreseen."""
    at_most: bool = False
    """Whether `seconds` is a time-out, and not an estimate."""


@dataclass(frozen=True)
class Progress:
    """The present phase, and what is new since the last poll. An ending phase comes with the last samples."""

    phase: Phase
    samples: list[Sample] = field(default_factory=list)
    writes: list[Write] = field(default_factory=list)
    trip: str = ""
    readings: dict[str, float] = field(default_factory=dict)
    """While resetting, the latest value of each signal. They are only shown, so a rig may leave them out."""
    wait: Wait | None = None
    """From a rig that paces the experiment itself, as when it follows a plan."""
    results: dict[str, float] = field(default_factory=dict)
    """With the phase "completed": any of the study's results that the rig can report by itself."""


@dataclass(frozen=True)
class Remedy:
    """A change to the study that would mend a reading."""

    text: str
    """The mistake and its correction, such as 'the byte order, so set byte_order = "CDAB"'."""
    changes: dict[str, Any]
    """New values by dotted key, as for `--set`. None removes a key."""
    value: float | None = None
    """What the tag reads after the change, where that changes."""


@dataclass(frozen=True)
class Reading:
    """One line of `labtuner check`."""

    name: str
    value: float | None
    raw: str = ""
    round_trip_s: float = 0.0
    problem: str = ""
    """What looks wrong, and its likely cause."""
    remedies: list[Remedy] = field(default_factory=list)
    """The changes that `problem` names. They are alternatives, which the evidence does not tell apart."""


@dataclass(frozen=True)
class TagEntry:
    """One line in a device's own list of its tags."""

    name: str
    node: str
    """What to write as a tag's `node`, or to browse further."""
    kind: Literal["value", "folder", "pid"]
    """A value can be a tag. The others have entries of their own, and a "pid" is a whole PID block."""
    type: str = ""
    """The device's name for the type, where it tells."""


class Rig(Protocol):
    """Takes a tuning, runs an experiment, returns a trace. Built from a study, without touching the network.

    One thread calls it. Any call may raise LinkError, after which the caller starts again from `connect`,
    or RigError, which is final. A campaign calls:

        connect, claim, read, then for each trial: write, (start, poll...) for each replicate, restore; close
    """

    def connect(self) -> RigInfo:
        """Open the link, or open it anew, and check that the far side fits the study. Writes nothing."""

    def inspect(self) -> list[Reading]:
        """Read all that can be read, for commissioning. Needs no claim and writes nothing."""

    def claim(self) -> None:
        """Take sole control and arm the watchdog. Refuses while another campaign has control."""

    def read(self) -> Settings:
        """The present settings. A hosted controller that has no present tuning leaves its parameters out."""

    def write(self, tuning: Tuning) -> Tuning:
        """Take a tuning, and return it as read back. Refuses one outside the study's bounds."""

    def start(self, run: Run) -> None:
        """Begin an experiment and return at once."""

    def poll(self, timeout_s: float) -> Progress:
        """Wait up to `timeout_s` for news. This is also the heartbeat, so it is called while idle too."""

    def stop(self) -> None:
        """End any experiment, and put the inputs that we drive at their safe values."""

    def restore(self, settings: Settings) -> Settings:
        """Stop, make `settings` the ones that stand when we are gone, and return them as read back.

        Raises RigError if the rig holds anything else, rounding aside.
        """

    def close(self) -> None:
        """Give up control and the link. Never raises."""


@runtime_checkable
class RigWithRoutes(Rig, Protocol):
    """A rig that can run [loops]. If one fails, `write` ends there, and returns only that loop."""

    def set_route(self, route: Route | None) -> None:
        """The order of the loops in each write and restore from now on. It sends nothing."""


@runtime_checkable
class RigWithJourneys(Rig, Protocol):
    """A rig that takes set-points to a plan's operating points."""

    def turn_back(self) -> bool:
        """Have the experiment walk its set-points home and end. Returns whether home is over a step away."""


class Tags(Protocol):
    """Named values in a device. Built from a study, without touching the network; one caller at a time."""

    description: str
    simulated: bool

    def open(self) -> None:
        """Open the link, or open it anew. Writes nothing."""

    def read(self, names: Sequence[str]) -> dict[str, float]:
        """A value that the device marks as bad is NaN."""

    def write(self, values: Mapping[str, float]) -> None:
        """Values that take separate requests are sent in the order in which they come."""

    def nearest(self, name: str, value: float, low: float, high: float) -> float:
        """The value that the tag can hold nearest to `value`, without rounding out of [low, high]."""

    def inspect(self, names: Sequence[str]) -> list[Reading]: ...

    def close(self) -> None:
        """Never raises."""


@runtime_checkable
class SteppedTags(Tags, Protocol):
    """Tags of a simulation in this process, whose time moves only when it is told to."""

    def begin(self, seed: int) -> None:
        """Go back to the initial state, with noise drawn from `seed`."""

    def advance(self, seconds: float) -> None: ...


@runtime_checkable
class TagsWithResults(Tags, Protocol):
    """Tags of a simulation that stands in for the lab as well."""

    def results(self) -> dict[str, float]:
        """Of the experiment that has just ended."""


@runtime_checkable
class BrowsableTags(Tags, Protocol):
    """Tags of a device that can list what it has."""

    def browse(self, parent: str) -> list[TagEntry]:
        """The entries below the node `parent`, or at the top for "". The link must be open."""


@runtime_checkable
class TagsWithPids(Tags, Protocol):
    """Tags of a device whose PID blocks have names, and tell how they are set up."""

    def pid_keys(self, name: str) -> dict[str, Any]:
        """The study's keys for the block of this name, as values by dotted key. The link must be open."""


@runtime_checkable
class TagsWithIgnoredSetpoints(Tags, Protocol):
    """Tags of a device whose block may follow another set-point than the one that is written, and tells."""

    def why_setpoint_is_ignored(self) -> str:
        """As a clause, or nothing. It sends no request: the answer came with the set-point's last reading."""


class Server(Protocol):
    """Offers a rig to other processes. Built as `Server(study, rig, url)`, which binds the address."""

    url: str
    """Where it listens, with the real port where 0 was asked for."""
    warnings: list[str]

    def serve(self, stop: Event) -> None:
        """Answer until `stop` is set, then leave the rig safe and close."""


def make_rig(study: Study) -> Rig:
    """The rig that the study's `rig.driver` names, not yet connected."""
    rig: Rig = plugins.load("rigs", study.rig.kind, "rig.driver")(study)
    return rig
