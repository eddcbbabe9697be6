"""What a campaign tells and asks its front end. Both calls come from the thread that runs the campaign."""

from dataclasses import dataclass
from typing import Protocol

from labtuner.records import Advice, LogEvent, Proposal, Sample, State, Trial, Tuning
from labtuner.rig import RigInfo
from labtuner.system.durations import in_words


@dataclass(frozen=True)
class Activity:
    """What the campaign is doing now, and how far it has come, in trials."""

    state: State
    text: str
    """In plain words: "Trial 12 of 40: waiting for PV to settle"."""
    done: int = 0
    total: int = 0
    seconds_left: float | None = None
    wait_s: float | None = None
    """How much longer `text` is expected to hold, where that is known."""
    wait_is_limit: bool = False
    """Whether `wait_s` is a time-out, and not an estimate."""

    def time_to_go(self, age_s: float) -> str:
        """What is left of the wait when this activity is `age_s` old, in words. Empty if that is unknown."""
        if self.wait_s is None or self.wait_s - age_s < 1:
            return ""
        return f"{'at most' if self.wait_is_limit else 'about'} {in_words(self.wait_s - age_s)} to go"


@dataclass(frozen=True)
class Samples:
    """New samples. A batch that begins at step 0 begins a trace anew."""

    trial: int
    replicate: int
    samples: list[Sample]


@dataclass(frozen=True)
class Operating:
    """New samples of a controller that operates with this trial's tuning. Their steps rise without end."""

    trial: int
    samples: list[Sample]


@dataclass(frozen=True)
class Readings:
    """The signals as they are now, outside an experiment. See `Campaign.send_readings`."""

    values: dict[str, float]


@dataclass(frozen=True)
class Review:
    """The campaign waits for `approve` or `reject`."""

    trial: int
    proposal: Proposal


@dataclass(frozen=True)
class OperatorStep:
    """The campaign waits, on safe inputs, for `proceed` or `nobody_to_ask`."""

    trial: int
    text: str
    """The study's `experiment.prompt`."""
    tuning: Tuning


Update = (
    Activity | Samples | Operating | Readings | Review | OperatorStep | Trial | Advice | LogEvent | RigInfo
)
"""A Trial comes, without traces, when it begins and when it has run. The log has it by then.
The RigInfo comes on connecting, before any question.
"""


class Operator(Protocol):
    def notify(self, update: Update) -> None:
        """Must return at once."""

    def confirm(self, question: str) -> bool:
        """Asked before the first write to anything but the built-in simulator. May take any time."""
