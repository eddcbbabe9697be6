"""The [loop] section: which PID block the PLC runs, how far a test may move it, and what to aim for."""

from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from labtuner.errors import suggestion
from labtuner.study.block_presets import PRESETS
from labtuner.study.fields import Interval, Lower, Name, NotNegative, Number, Positive, ProblemAt, Section
from labtuner.study.rig_section import AutomaticValues

Form = Literal["ideal", "parallel", "series"]
GainUnit = Literal["op_per_pv", "percent_per_pv", "percent_per_percent", "band", "band_percent"]
IntegralUnit = Literal["s", "min", "ms", "1/s", "1/min"]
DerivativeUnit = Literal["s", "min", "ms"]
Aim = Literal["load", "setpoint", "smooth"]

FILTER = "Tf"
"""The optional setting with the time of the block's filter on PV, in seconds."""

MOST_OPERATING_POINTS = 8
"""Each costs a journey and at least one experiment."""

_OTHER_SPELLINGS = {
    "isa": "ideal",
    "standard": "ideal",
    "dependent": "ideal",
    "independent": "parallel",
    "interacting": "series",
    "seconds": "s",
    "minutes": "min",
    "milliseconds": "ms",
    "repeats/s": "1/s",
    "repeats/min": "1/min",
}
_Spelling = BeforeValidator(lambda word: _OTHER_SPELLINGS.get(word, word) if isinstance(word, str) else word)

# What a study must state where its preset is silent.
_QUESTIONS = {
    "form": 'its form: "ideal", "parallel" or "series"',
    "gain_unit": 'the unit of its gain: "op_per_pv", "percent_per_pv", "percent_per_percent", "band" or '
    '"band_percent"',
    "integral_unit": 'the unit of its integral setting: "s", "min", "ms", "1/s" or "1/min"',
    "proportional_on": 'what its proportional term acts on: "error", "pv" or a set-point weight',
    "op_range": "the limits of its output, such as [0, 100]",
}
_DERIVATIVE_QUESTIONS = {
    "derivative_unit": 'the unit of its derivative setting: "s", "min" or "ms"',
    "derivative_on": 'what its derivative acts on: "error", "pv" or a set-point weight',
}
# The keys that each aim needs, and what to state in them.
_KEYS_OF_AIMS: dict[str, dict[str, str]] = {
    "load": {},
    "setpoint": {"overshoot": "the most overshoot after a set-point step, in percent"},
    "smooth": {
        "load": "the largest step of the load, as the change of OP that would balance it",
        "swing": "how far PV may go from SP after that load, in PV's unit",
    },
}

Weight = Annotated[Number, Field(ge=0, le=1)]


class LoopSection(Section):
    """After validation every key that describes the block holds the study's value, or else the preset's."""

    block: Annotated[str, Lower] = "isa"
    step: Positive | None = None
    """The furthest that the set-point may be moved, in PV's unit."""
    band: Positive | None = None
    """An experiment trips when PV is this far from the set-point that was found."""
    robustness: Annotated[Number, Field(gt=1, le=10)] = 1.6
    """The highest sensitivity peak allowed."""
    output_noise: Positive = 2.0
    """The most that sensor noise may move OP: a standard deviation, in percent of OP's range."""
    bump: NotNegative = 0.0
    """For a loop in manual: how far a bump test may move OP each way, in OP's unit. 0 means no bump test."""
    derivative: Annotated[bool, Field(strict=True)] | None = None
    """Whether to tune a derivative. By default yes, unless the study maps tags and none is for it."""
    master: Name | None = None
    """In [loops]: the loop whose OP is this one's SP."""
    mode: Name | None = None
    automatic: AutomaticValues | None = None
    """In [loops]: as in [rig], for this loop alone. For a slave, automatic means in cascade."""
    operating_points: list[Number] = Field(default_factory=list, max_length=MOST_OPERATING_POINTS)
    """Set-points at which to test. `step` and `band` hold round each."""
    aim: Annotated[Aim, Lower] = "load"
    overshoot: NotNegative | None = None
    """For the aim "setpoint": the most, in percent of a set-point step."""
    load: Positive | None = None
    swing: Positive | None = None
    """For the aim "smooth": PV stays within `swing` of SP after a load step of `load`, in OP's unit.

    Under any aim, the study's limits on PV and OP hold after that step too.
    """

    form: Annotated[Form, _Spelling, Lower] = "ideal"
    gain_unit: Annotated[GainUnit, Lower] = "op_per_pv"
    integral_unit: Annotated[IntegralUnit, _Spelling, Lower] = "s"
    derivative_unit: Annotated[DerivativeUnit, _Spelling, Lower] | None = None
    filter_ratio: NotNegative | None = None
    """N, where the derivative's filter time is Td / N. 0 means no filter."""
    filter_s: NotNegative | None = None
    proportional_on: Weight = 1.0
    """The set-point's weight in the proportional term: 1 on the error, 0 on PV."""
    derivative_on: Weight | None = None
    dead_band: NotNegative = 0.0
    """Errors smaller than this, in PV's unit, count as 0."""
    pv_filter_s: NotNegative = 0.0
    op_filter_s: NotNegative = 0.0
    """First-order filters between the tag PV and the law, and between the law and the tag OP."""
    least_td_periods: NotNegative = 0.0
    """The block raises a derivative time that is shorter than so many of its periods, even one of 0."""
    period_s: NotNegative = 0.0
    """How often the block runs. 0 means that it is not known, or is negligible."""
    bumpless: Annotated[bool, Field(strict=True)] | None = None
    """Whether the block takes a new tuning in automatic without a leap of OP. By default that is tested."""
    negative_gain: Annotated[bool, Field(strict=True)] | None = None
    """Whether the gain is written with a minus. By default it keeps the sign that the PLC holds."""
    pv_range: Interval | None = None
    op_range: Interval = (0.0, 100.0)

    @property
    def accepted_names(self) -> tuple[tuple[str, ...], ...]:
        """What the gain, the integral setting and the derivative setting may be called, usual name first."""
        is_rate, is_parallel = self.integral_unit.startswith("1/"), self.form == "parallel"
        gain = ("PB", "Kp") if self.gain_unit.startswith("band") else ("Kp",)
        integral = ("Ti",) if not is_rate else ("Ki",) if is_parallel else ("Ki", "Ti")
        derivative = ("Td",) if not is_parallel else ("Kd", "Td") if is_rate else ("Td", "Kd")
        return gain, integral, derivative

    def tuning_names(self, known: Collection[str] = ()) -> tuple[str, ...]:
        """The names of the gain, the integral setting, a PID's derivative setting, and any filter on PV.

        `known` holds the names of the study's tags or parameters, and is empty if it has none. Raises
        ProblemAt, with a key from the top of the study, if they do not fit the block.
        """
        gain, integral, derivative = self.accepted_names
        for name in ("PB", "Ti", "Ki", "Td", "Kd"):
            if name in known and name not in (*gain, *integral, *derivative):
                raise ProblemAt(
                    "loop.block",
                    f"the study has {name}, but this block takes {gain[0]}, {integral[0]} and "
                    f"{derivative[0]}; rename {name}, or state the block's form, gain_unit and integral_unit",
                )
        terms = [gain, integral]
        unmapped = any(name in known for name in gain) and not any(name in known for name in derivative)
        if self.derivative or (self.derivative is None and not unmapped):
            self._require_derivative_keys()
            terms.append(derivative)
        if FILTER in known:
            terms.append((FILTER,))
        return tuple(next((name for name in names if name in known), names[0]) for names in terms)

    def _require_derivative_keys(self) -> None:
        for key, question in _DERIVATIVE_QUESTIONS.items():
            if getattr(self, key) is None:
                raise ProblemAt(f"loop.{key}", _unknown(self.block, question))
        if self.filter_ratio is None and self.filter_s is None:
            question = "its derivative's filter: filter_s in seconds (0 for none), or filter_ratio"
            raise ProblemAt("loop.filter_s", _unknown(self.block, question))

    @model_validator(mode="before")
    @classmethod
    def _fill_in_from_the_preset(cls, table: Any) -> Any:
        if not isinstance(table, dict) or not table.keys() <= cls.model_fields.keys():
            return table
        name = str(table.get("block", "isa")).strip().lower()
        if name not in PRESETS:
            raise ProblemAt("block", f"'{name}' is not known; {suggestion(name, PRESETS)}")
        preset = dict(PRESETS[name])
        filters = [key for key in ("filter_ratio", "filter_s") if table.get(key) is not None]
        if len(filters) > 1:
            raise ProblemAt("filter_s", "give either filter_s or filter_ratio, not both")
        if filters:
            preset |= {"filter_ratio": None, "filter_s": None}
        # A textbook block that is made parallel takes Ki, as textbooks write it.
        form = str(table.get("form", "")).strip().lower()
        if name in ("isa", "series") and _OTHER_SPELLINGS.get(form, form) == "parallel":
            preset["integral_unit"] = "1/s"
        filled = preset | table
        for key, question in _QUESTIONS.items():
            if key not in filled:
                raise ProblemAt(key, _unknown(name, question))
        return filled

    @field_validator("proportional_on", "derivative_on", mode="before")
    @classmethod
    def _word_or_weight(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        weight = {"error": 1.0, "pv": 0.0}.get(given.strip().lower())
        if weight is None:
            raise ValueError(f'write "error", "pv" or a set-point weight from 0 to 1, not {given!r}')
        return weight

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.gain_unit in ("percent_per_percent", "band_percent") and self.pv_range is None:
            problem = "this block's gain is on percent of span; give the span that it uses, as [low, high]"
            raise ProblemAt("pv_range", problem)
        if self.step is not None and self.band is not None and self.band <= self.step:
            problem = f"must be wider than step ({self.step:g}), or every set-point step would trip"
            raise ProblemAt("band", problem)
        if self.step is not None and self.dead_band >= self.step:
            problem = f"must be larger than dead_band ({self.dead_band:g}), or the block would ignore it"
            raise ProblemAt("step", problem)
        return self

    @model_validator(mode="after")
    def _keys_fit_the_aim(self) -> Self:
        for key, owner in (("overshoot", "setpoint"), ("swing", "smooth")):
            if getattr(self, key) is not None and self.aim != owner:
                problem = f'has no effect with aim = "{self.aim}"; state aim = "{owner}", or remove it'
                raise ProblemAt(key, problem)
        for key, question in _KEYS_OF_AIMS[self.aim].items():
            if getattr(self, key) is None:
                raise ProblemAt(key, f'aim = "{self.aim}" needs it; state {question}')
        if self.load is not None and self.load > (span := self.op_range[1] - self.op_range[0]):
            raise ProblemAt(
                "load", f"is more than OP's whole range ({span:g}), so no tuning could balance it"
            )
        if self.swing is not None and self.swing <= self.dead_band:
            problem = (
                f"must be larger than dead_band ({self.dead_band:g}), inside which the block does nothing"
            )
            raise ProblemAt("swing", problem)
        return self


def _unknown(block: str, question: str) -> str:
    return f"labtuner does not know this for the block '{block}'; look it up in your PLC and state {question}"
