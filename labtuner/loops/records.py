"""The records of a PID loop's campaign: the plan of an experiment, and what is known of the loop."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Plan:
    """An experiment that labtuner has designed: a few steps away from the value that it found, and back."""

    offsets: list[float]
    """The levels in turn, as distances from the value that was found. The first is 0."""
    holds_s: list[float] = field(default_factory=list)
    """How long each level is held. Empty while the time scale is unknown: the loop's response decides."""
    sample_time_s: float = 0.0
    """0 while the time scale is unknown: sampling then starts fast, and slows down as the response drags."""
    least_hold_s: float = 0.0
    """Where the response decides, the shortest hold that it may choose."""
    moves: Literal["SP", "OP", "tuning"] = "SP"
    """OP for a bump test of a loop in manual. "tuning" for the test of whether OP leaps at a new tuning,
    which is no trial: its offset is a share of each setting. Only a rig with `tests_retuning` gets that."""
    offsets_by_loop: dict[str, list[float]] = field(default_factory=dict)
    """In a study with [loops], what stands for `offsets`. With `holds_s` the loops move together, each to its
    level for that hold. Without, they take turns. A loop that is left out keeps its set-point."""
    operating_points: dict[str, float] = field(default_factory=dict)
    """By loop, "" for that of [loop]: a set-point to go to gently, to step round, and to come back from."""
    write_order: list[str] = field(default_factory=list)
    """The loops, in the order in which they can safely change from the original tuning to this trial's.

    In a plan that moves the tuning, it names the one loop to test.
    """
    op_jump: float = 0.0
    """Where the response decides: how far OP jumps for each unit of a set-point step, or 0 if unknown."""


@dataclass(frozen=True)
class Route:
    """The loops of [loops] go to `tuning` in this order, and from it to any other in reverse."""

    tuning: dict[str, float]
    order: list[str]


@dataclass(frozen=True)
class NoiseColour:
    """The part of a sensor's noise that has passed through a first-order filter, such as a damping."""

    share: float = 0.0
    """Of the noise's variance. The rest is independent from one reading to the next."""
    correlation_s: float = 0.0
    """The filter's time."""


WHITE_NOISE = NoiseColour()


@dataclass(frozen=True)
class LoopModel:
    """The process from OP to PV: numerator / denominator × exp(-dead_time_s s), highest power of s first."""

    text: str
    kind: Literal["self-regulating", "integrating", "unstable"]
    gain: float
    """In PV for each unit of OP; for an integrating process, PV a second. Negative if more OP lowers PV."""
    dead_time_s: float
    """Including what the scan and the transmitter's update time add."""
    numerator: list[float]
    denominator: list[float]
    uncertainty: float
    """The relative standard deviation of the frequency response, where the phase lag reaches 135°."""
    noise: float
    """The standard deviation of the sensor's noise, in PV's unit."""
    resolution: float
    """The size of the sensor's steps in PV's unit, or 0 if none show."""
    update_s: float
    """How often PV takes a new value, or 0 if that is at least as often as it was sampled."""
    noise_colour: NoiseColour = WHITE_NOISE


@dataclass(frozen=True)
class FittedTrace:
    """Some samples of one experiment or recording."""

    time_s: list[float]
    measured: list[float]
    modelled: list[float]
    """The PV that the model makes from the measured OP, and from any DV."""


@dataclass(frozen=True)
class ModelFit:
    """How well the model fits its data, and which other models fit them too."""

    percent: float
    """100 (1 - `error` / PV's standard deviation). Noise and a moving load count against it."""
    error: float
    """The root mean square of measured less modelled PV, in PV's unit."""
    traces: list[FittedTrace]
    """The latest few."""
    gain_factors: list[float]
    extra_dead_times_s: list[float]
    """For each other model: the changes of gain and dead time that it amounts to, near a PID's crossover."""


@dataclass(frozen=True)
class HeldValues:
    """What a PLC is known to hold of one setting. None where it has shown no limit."""

    low: float | None
    high: float | None
    step: float | None
    zero: bool
    """Whether it has held 0, which may lie outside the range."""


@dataclass(frozen=True)
class BasisElsewhere:
    """The fields of a `labtuner.loops.design.robust.Elsewhere`."""

    models: dict[str, list[float]]
    noise_ratio: float
    in_aim: bool


@dataclass(frozen=True)
class DesignBasis:
    """What further tunings can be designed on, without the traces."""

    models: dict[str, list[float]]
    """The fields of a `labtuner.loops.design.process.Process`."""
    period_s: float
    noise_gain: float
    noise_held_s: float
    block_keys: dict[str, float] = field(default_factory=dict)
    """What the traces showed of the block beyond the study, such as a filter on OP, as keys of [loop]."""
    noise_colour: NoiseColour = WHITE_NOISE
    elsewhere: list[BasisElsewhere] = field(default_factory=list)
    direction: float = 1.0
    rest: dict[str, float] = field(default_factory=dict)
    """The SP and OP from which a study's own objective and constraints are judged. Empty if it has none."""


@dataclass(frozen=True)
class StableRegion:
    """For each change of the process's dead time, the factors on its gain between which a loop is stable."""

    extra_dead_time_s: list[float]
    lowest_gain: list[float]
    highest_gain: list[float]


@dataclass(frozen=True)
class LoopFinding:
    kind: str
    text: str


@dataclass(frozen=True)
class Performance:
    """How one tuning does on the model. A figure is None where it does not exist, as in an unstable loop."""

    tuning: dict[str, float]
    """In the block's own units."""
    trial: int | None
    """The trial that ran it, or None for a tuning that has not been run."""
    stable: bool
    peak: float | None = None
    """The larger of Ms and Mt."""
    peak_at_most: float | None = None
    """The peak that nine in ten of the models that fit the data stay under."""
    gain_margin: float | None = None
    """The factor by which the gain may rise before the loop is unstable."""
    phase_margin_deg: float | None = None
    load_error: float | None = None
    """The integral of |SP - PV| after a load step of one unit of OP, in PV's unit times seconds."""
    output_noise: float | None = None
    """The standard deviation that sensor noise gives OP, in percent of its range."""
    overshoot_percent: float | None = None
    settling_time_s: float | None = None
    """After a set-point step, until PV stays within 5% of it."""
    time_s: list[float] = field(default_factory=list)
    setpoint_response: list[float] = field(default_factory=list)
    """PV at each of `time_s`, after a set-point step of 1."""
    load_response: list[float] = field(default_factory=list)
    """PV at each of `time_s`, after a load step of one unit of OP in the direction that raises PV."""
    stable_region: StableRegion | None = None
    setpoint_error: float | None = None
    """For the aim "setpoint": the integral of |SP - PV| after a set-point step of 1, in seconds."""
    overshoot_at_most: float | None = None
    """For the aim "setpoint": the overshoot in percent that nine in ten of the models stay under."""
    output_rate: float | None = None
    """Where the study states `load`: OP's highest rate of change after that step, in OP's unit a second."""
    swing: float | None = None
    swing_at_most: float | None = None
    """The furthest that PV then goes from SP: on the likeliest model, and on nine in ten."""
    objective: float | None = None
    margins: dict[str, float] = field(default_factory=dict)
    """What the study states, from rest: its objective, and by constraint the least distance to a limit."""
    keeps_aim: bool | None = None
    """Whether the aim's limit and any constraints hold on nine in ten models. None if there are none."""


@dataclass(frozen=True)
class LoopAim:
    """What the tunings are designed for."""

    kind: Literal["load", "setpoint", "smooth", "objective"]
    text: str
    """In sentences: the aim and its limit, and anything that it leaves out."""
    breaking_load: float | None = None
    """The load step, in OP's unit, that would break a stated limit, where the study states no `load`."""


@dataclass(frozen=True)
class Holds:
    """Where a loop's result holds. Signals and settings have the names of the study's tags."""

    tested: dict[str, list[float]]
    """The [low, high] over which SP and OP dwelt. PV stands for SP in a loop that was in manual."""
    scatter: dict[str, float]
    """For each of `tested`: how far noise alone may carry one reading beyond it."""
    operating_points: list[float]
    """The set-points that were travelled to. What lies between them was only passed through."""
    neighbours: dict[str, float]
    """The settings of the study's other loops, with which this loop's tuning is meant to run."""
    text: str


@dataclass(frozen=True)
class OperatingPoint:
    """What was found at one set-point. Without a `model` nothing is claimed there, and `text` says why."""

    setpoint: float
    text: str
    output: float | None = None
    """Where OP rests."""
    model: LoopModel | None = None
    peak: float | None = None
    load_error: float | None = None
    """Both of the recommended tuning, and None while there is none."""


@dataclass(frozen=True)
class ScheduledTuning:
    """The model's best tuning for one operating point alone. It has not been run."""

    setpoint: float
    output: float | None
    tuning: dict[str, float]
    peak: float
    load_error: float
    saving_percent: float | None
    """By how much its load error is less than that of the recommended tuning, at this point."""


@dataclass(frozen=True)
class GainSchedule:
    """A tuning for each operating point that has a model, by rising set-point. labtuner never writes it."""

    rows: list[ScheduledTuning]
    saving_percent: float | None
    """Of the geometric mean of the points' load errors."""
    text: str


@dataclass(frozen=True)
class FeedForward:
    """A suggestion, not run: add gain (1 + lead_s s) exp(-dead_time_s s) / (1 + lag_s s) DV to OP.

    The numbers are None where none is suggested, and `text` then says why.
    """

    text: str
    gain: float | None = None
    """In OP for each unit of DV, with its sign."""
    lead_s: float | None = None
    lag_s: float | None = None
    dead_time_s: float | None = None
    """Above 0 only where OP acts so much sooner than DV that a lag cannot stand in for the wait."""
    error_without: float | None = None
    error_with: float | None = None
    """The integral of |SP - PV| after a step of one unit of DV, in PV's unit times seconds."""


@dataclass(frozen=True)
class LoopReport:
    """What `show --json` gives as `loop`."""

    model: LoopModel | None = None
    findings: list[LoopFinding] = field(default_factory=list)
    present: Performance | None = None
    recommended: Performance | None = None
    untried: Performance | None = None
    """The model's best tuning for these limits, where no tuning that has been run comes close to it."""
    trials: list[Performance] = field(default_factory=list)
    """Of each trial that ran in automatic, without the responses."""
    robustness: float | None = None
    output_noise: float | None = None
    """The two limits that the tunings are held to."""
    units: dict[str, str] = field(default_factory=dict)
    """Of each number in a tuning."""
    fit: ModelFit | None = None
    basis: DesignBasis | None = None
    """None where the model is in doubt, and for a study that is written by hand."""
    setting_limits: dict[str, HeldValues] = field(default_factory=dict)
    """For the settings that have not always read back as written."""
    aim: LoopAim | None = None
    holds: Holds | None = None
    operating_points: list[OperatingPoint] = field(default_factory=list)
    """By rising set-point, with the one that was found. Empty for a loop that was seen at only one.

    With several, `model` is that of the point which limits the tuning. A `Performance` then has that model's
    responses, the worst peak, margins and noise of all the points, and the geometric mean of their errors.
    """
    schedule: GainSchedule | None = None
    feed_forward: FeedForward | None = None
    """None where no DV is logged, or the model is in doubt."""
    doubt: str = ""
    """Where the traces support no `model`: what is missing and what would help, in sentences."""


@dataclass(frozen=True)
class JointPerformance:
    """How the tunings of several loops do together, on the model."""

    tuning: dict[str, float]
    """Of all the loops, by the names of their tags."""
    trial: int | None
    stable: bool
    """With all the loops in automatic, and with any of them in manual."""
    peak: float | None = None
    """The joint peak."""
    peak_at_most: float | None = None
    """The joint peak that nine in ten of the models that fit the data stay under."""
    load_error: float | None = None
    """The geometric mean of the loops' load errors."""
    write_order: list[str] = field(default_factory=list)
    """The changed loops in their safest order from the present tuning. Reversed, it leads back."""


@dataclass(frozen=True)
class Interaction:
    """What `show --json` gives as `interaction`."""

    peak: float | None = None
    """The joint peak of the recommended tuning."""
    relative_gains: list[list[float]] = field(default_factory=list)
    """Rows are the PVs of `paired`, and columns their OPs. Empty while there is no model."""
    paired: list[str] = field(default_factory=list)
    """The loops that have no master."""
    speed_ratios: dict[str, float] = field(default_factory=dict)
    """By slave: how many times as fast as its master it is, under the recommended tuning."""
    findings: list[LoopFinding] = field(default_factory=list)
    """Of the loops together, such as a wrong pairing."""
    text: str = ""
    """In sentences: how the loops act on each other."""
    present: JointPerformance | None = None
    recommended: JointPerformance | None = None
    untried: JointPerformance | None = None
    trials: list[JointPerformance] = field(default_factory=list)
