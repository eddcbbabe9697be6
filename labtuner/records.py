"""What a campaign learns: samples, traces, scores, trials, and what the search makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from labtuner.loops.records import Interaction, LoopReport, Plan

Array = NDArray[np.float64]

Tuning = dict[str, float]
"""One number for each parameter. `narx` of size 14 is `narx_0` to `narx_13`; a named choice is its index."""

Status = Literal["pending", "interrupted", "completed", "tripped", "waiting"]
"""A trial is `waiting` once it has run, for as long as it lacks a result."""
Origin = Literal["search", "present", "operator", "validation", "imported"]

ENDED_EARLY = "ended early: "
"""How `Trial.trip` begins for a trial that was given up."""


class State(StrEnum):
    """What a campaign is doing."""

    READY = "ready"
    CONNECTING = "connecting"
    PROPOSING = "proposing"
    REVIEWING = "reviewing"
    RUNNING = "running"
    RECONNECTING = "reconnecting"
    RESTORING = "restoring"
    PAUSED = "paused"
    STOPPED = "stopped"
    FINISHED = "finished"
    FAILED = "failed"
    CRASHED = "crashed"
    """Never stored: it is how an active state reads once its process is gone."""
    WAITING = "waiting"
    """At rest, for results, the context or the operator's step."""

    @property
    def active(self) -> bool:
        """Whether a process is at work on the campaign, and may hold the rig."""
        return self not in _AT_REST


_AT_REST = frozenset(
    {State.READY, State.PAUSED, State.STOPPED, State.FINISHED, State.FAILED, State.CRASHED, State.WAITING}
)


@dataclass(frozen=True)
class Sample:
    """The outputs measured at one step, and the inputs applied from there to the next."""

    step: int
    time_s: float
    values: dict[str, float]
    late: bool = False
    solve_failed: bool = False


@dataclass(frozen=True)
class Trace:
    """The samples of one experiment. `time_s` and each column are [samples]."""

    time_s: Array
    columns: dict[str, Array]

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> "Trace":
        """The trace of these samples, which all hold the same signals."""
        names = samples[0].values if samples else ()
        return cls(
            np.array([sample.time_s for sample in samples], float),
            {name: np.array([sample.values[name] for sample in samples], float) for name in names},
        )

    def __len__(self) -> int:
        return len(self.time_s)


@dataclass(frozen=True)
class Score:
    """What a trial's traces come to, by the study's objective and constraints."""

    objective: float | None
    """The mean over replicates, in the study's own sign and unit. None after a trip."""
    feasible: bool
    margins: dict[str, float] = field(default_factory=dict)
    """By constraint: the least distance to a limit in any replicate, in its own unit. Negative is beyond."""
    chances: dict[str, float] = field(default_factory=dict)
    """By constraint, the paper's c: the share of replicates within the limits, less 1 - risk."""
    objectives: list[float] = field(default_factory=list)
    """The objective of each replicate."""
    side_margins: dict[str, list[float]] = field(default_factory=dict)
    """By limit (`temperature.high`): the margin of each replicate. A side may be absent from an import."""


@dataclass(frozen=True)
class Prediction:
    """What the search expects of a tuning."""

    objective: float
    """What a trial would score on average."""
    objective_sd: float
    """The model's doubt about that average."""
    feasible_probability: float | None
    """The chance that one more run keeps the limits, each in its own scope, and does not trip.

    None where it would rest on imported trials alone, which are no evidence of a chance on this plant.
    """
    trace: dict[str, list[float]] | None = None
    """Each signal at each step, where a twin simulated it."""
    confidence: float | None = None
    """How sure the model is that no limit is passed more often than its `risk` allows, if it says."""


@dataclass(frozen=True)
class LearntModel:
    """What `learnt_mpc` needs besides a tuning. It is logged with its trial, and sent with each run."""

    plan: dict[str, list[float]]
    """Each signal at each sample, as planned on the twin."""
    backoffs: dict[str, list[float]]
    """By limit (`temperature.high`): how far inside it the MPC stays at each sample, in the constraint's
    unit. The tuning's `backoff_scale` multiplies this."""
    internals: dict[str, Any]
    """JSON that only the controller reads: the twin's equations, its noise, and the plan in its states."""


@dataclass(frozen=True)
class Trial:
    """One tuning, run once for each replicate, with what came of it."""

    number: int
    tuning: Tuning
    """The values that the rig really took, once it has answered."""
    status: Status
    origin: Origin = "search"
    score: Score | None = None
    traces: Sequence[Trace] = ()
    """One for each replicate. Empty where they were not asked for, and for an import without them."""
    prediction: Prediction | None = None
    trip: str = ""
    late_samples: int = 0
    failed_solves: int = 0
    excluded: bool = False
    note: str = ""
    started_at: str = ""
    finished_at: str = ""
    repeats: int | None = None
    """The trial that a validation run repeats."""
    plan: Plan | None = None
    """Its experiment, where labtuner has designed that."""
    model: LearntModel | None = None
    """What `learnt_mpc` ran on. Like the traces, it is left out where they were not asked for."""
    requested: Tuning | None = None
    """The tuning as it was sent to the rig, which may have rounded or limited it."""
    results: dict[str, float] = field(default_factory=dict)
    """Those that the lab has reported so far."""
    context: dict[str, float] = field(default_factory=dict)

    @property
    def has_run(self) -> bool:
        """Whether its experiment is over. It may still be waiting for results."""
        return self.finished or self.status == "waiting"

    @property
    def finished(self) -> bool:
        """Whether it has its whole score. An interrupted trial has none, and is run again."""
        return self.status in ("completed", "tripped")

    @property
    def ended_early(self) -> bool:
        """Whether it was ended because it was sure to be lost. It is stored like a trip, but is none."""
        return self.trip.startswith(ENDED_EARLY)

    @property
    def awaits_model(self) -> bool:
        """Whether it is a loop's, which is scored on a model, and no model has scored it."""
        return self.status == "completed" and self.plan is not None and self.score == Score(None, False)

    @property
    def outcome(self) -> str:
        """Excluded, ended early, feasible or infeasible, in small letters; else its status."""
        if self.excluded:
            return "excluded"
        if self.ended_early:
            return "ended early"
        if self.status != "completed" or self.awaits_model:
            return self.status
        return "feasible" if self.score and self.score.feasible else "infeasible"


@dataclass(frozen=True)
class ReadBack:
    """A tuning as it was sent to the rig, and as the rig then held it."""

    requested: Tuning
    taken: Tuning


@dataclass(frozen=True)
class Proof:
    """What is known of a continuous controller beyond the experiment, from a long run on the twin."""

    peak: float | None
    """On the twin's likeliest plant. None where it could not be measured."""
    tested: dict[str, list[float]]
    """The [low, high] of each set-point, input and measured output, as they were in the real trials."""
    experiments: int
    """The length of the run, in experiments. 0 if none could be made, and `text` then says why."""
    text: str
    """In sentences: what it was run on, for how long, its peak, and where this holds."""


@dataclass(frozen=True)
class Recommendation:
    """The trial that the model holds best among those likely to keep the limits."""

    trial: int
    prediction: Prediction
    passed_over: dict[int, str] = field(default_factory=dict)
    """By trial that kept the limits: what decided against it, as a clause that begins with "but"."""
    remark: str = ""
    """In sentences: any way in which the recommendation falls short of the usual rule."""
    proof: Proof | None = None
    """None for a batch or a recipe, for a study that [loop] tunes, and in logs of earlier releases."""
    mpc: dict[str, str] = field(default_factory=dict)
    """For a `learnt_mpc` that holds set-points: its model and its design, as a text under each heading."""


@dataclass(frozen=True)
class Proposal:
    """The tuning to run next, and what the search expects of it if it has a model."""

    tuning: Tuning
    prediction: Prediction | None = None
    plan: Plan | None = None
    """The experiment to run it in, for a study that leaves that to labtuner."""
    model: LearntModel | None = None
    """For `learnt_mpc`. Without one, that controller probes the plant around its safe inputs."""


@dataclass(frozen=True)
class FittedConstant:
    """A constant of the user's equations, or an initial state (`initial_T`), as the traces tell it."""

    value: float
    low: float
    high: float
    """`low` to `high` is the 95% interval."""
    stated: float
    """The value that the study or its model file gives."""
    determined: bool
    """False if the traces have hardly narrowed the interval that was assumed before them."""
    unit: str = ""

    @property
    def text(self) -> str:
        """The value and its interval, with as many digits as tell them apart."""
        digits = int(np.clip(2.5 + np.log10(abs(self.value) / (self.high - self.low + 1e-300) + 1), 3, 7))
        value = f"{self.value:.{digits}g} {self.unit}".strip()
        doubt = "" if self.determined else "; the traces say little about it"
        return f"{value} ({self.low:.{digits}g} to {self.high:.{digits}g}); stated as {self.stated:g}{doubt}"


@dataclass(frozen=True)
class TwinReport:
    """Which kind of twin the evidence picked, and what it found of the user's equations."""

    kind: Literal["equations", "black box", "linear"]
    reason: str = ""
    """In sentences: why another kind was passed over, or what the traces hold against the equations."""
    constants: dict[str, FittedConstant] = field(default_factory=dict)
    """Empty before the first trace, and where the equations were passed over."""


@dataclass(frozen=True)
class Drift:
    """How the objective of one and the same tuning changes from each trial to the next, in its own unit."""

    per_trial: float
    low: float
    high: float
    """`low` to `high` is the 95% interval."""
    text: str


@dataclass(frozen=True)
class TradeOffTrial:
    trial: int
    value: float
    """The nearest that the constraint's quantity came to the limit, or the furthest beyond it."""
    objective: float
    imported: bool = False


@dataclass(frozen=True)
class TradeOff:
    """What one limit costs: the best objective that the model expects, were the limit elsewhere."""

    constraint: str
    side: Literal["low", "high"]
    limit: float
    """As the study states it."""
    limits: list[float]
    """Rising, in the constraint's unit. They reach little further than the trials have gone."""
    objectives: list[float]
    objective_sds: list[float]
    """For each of `limits`, with the other limits as they are."""
    trials: list[TradeOffTrial]
    text: str


@dataclass(frozen=True)
class ForContext:
    """The tuning that the model holds best in one context. It need not have been run."""

    context: dict[str, float]
    tuning: dict[str, float | int | str]
    prediction: Prediction
    remark: str = ""
    """In sentences: where this reaches beyond the trials."""


@dataclass(frozen=True)
class Advice:
    """The search's answer to all the evidence so far."""

    strategy: str
    proposal: Proposal | None = None
    recommendation: Recommendation | None = None
    assessed: bool = True
    """False while first trials are drawn without a model, when no recommendation means "not yet"."""
    notes: list[str] = field(default_factory=list)
    """Sentences for the operator: which strategy `auto` took and why, or that a fit failed."""
    twin_errors: dict[str, float] = field(default_factory=dict)
    """By signal: the twin's root mean square error on traces that it had not seen."""
    memo: dict[str, Any] = field(default_factory=dict)
    """JSON that the log hands back with the next evidence, to start fits from. It may be lost or stale."""
    loop: LoopReport | None = None
    """For a PID loop: its model, and the margins of its tunings."""
    finished: str = ""
    """Why the search proposes nothing more although budget is left, in sentences."""
    twin: TwinReport | None = None
    drift: Drift | None = None
    """None unless the trials clearly show one."""
    trade_offs: list[TradeOff] = field(default_factory=list)
    failed_proof: dict[int, str] = field(default_factory=dict)
    """By trial that might have been recommended, best first: what its long run showed, as a clause."""
    loops: dict[str, LoopReport] = field(default_factory=dict)
    """For a study with [loops], in place of `loop`: each loop's figures with the others in automatic.

    Their tunings have the block's own names, without the loop's.
    """
    interaction: Interaction | None = None
    scores: dict[int, Score] = field(default_factory=dict)
    """By trial, for a study that `is_scored_on_its_model`. They replace the trials' earlier scores."""


@dataclass(frozen=True)
class Slice:
    """The model along one parameter, with the others held at the tuning that is being explained."""

    values: list[float]
    predictions: list[Prediction]


@dataclass(frozen=True)
class Explanation:
    """What the search's model says of each parameter, near one tuning."""

    around: Tuning
    slices: dict[str, Slice]
    importance: dict[str, float]
    """By parameter: its share of the modelled objective's variation. The shares add up to 1."""


Level = Literal["info", "warning", "alarm"]


@dataclass(frozen=True)
class LogEvent:
    """A line of the campaign's record. An alarm (trip, link fault, failed restore) needs acknowledging."""

    level: Level
    kind: str
    text: str
    trial: int | None = None
    time: str = ""


Verdict = Literal["better", "within_noise", "worse", "same", "unknown"]


@dataclass(frozen=True)
class Comparison:
    """The recommended tuning against the present one. Numbers are in the objective's unit."""

    verdict: Verdict
    """`better` and `worse` mean by more than the noise. `same` means that the present one is recommended."""
    gain: float | None
    """How much better the objective is, as measured; negative if it is worse. None if that is not known."""
    noise: float | None
    """The largest gain that noise alone could give. 0 for a plant without noise; None if it is not known."""
    text: str
