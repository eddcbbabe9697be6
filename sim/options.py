"""[rig.options] for simulated loops: their transfer functions, the faults of their instruments, their PLC."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from labtuner.errors import StudyError, suggestion
from labtuner.study import Study
from labtuner.study.fields import (
    Interval,
    Lower,
    NotNegative,
    Number,
    Positive,
    ProblemAt,
    Section,
    validated,
)
from labtuner.study.named_loops import tag_name

TRANSFER_FUNCTION = "transfer_function"

DEFAULT_READING = 50.0
"""Where a PV or a DV rests if the study does not say: the middle of a percent scale."""

# A judgement: far more than any loop needs, and few enough for the polynomials to stay well conditioned.
_MOST_TERMS = 12
_Coefficients = Annotated[list[Number], Field(min_length=1, max_length=_MOST_TERMS)]
_Steps = list[tuple[NotNegative, Number]]

_VALVE_KEYS = ("stiction", "slip_jump", "valve", "rangeability", "gain_below", "split_at")
_LOAD_KEYS = ("load_steps", "drift", "oscillation")


class Oscillation(Section):
    amplitude: Positive
    period_s: Positive


class Jumps(Section):
    size: Positive
    every_s: Positive


class Disturbance(Section):
    """A measured disturbance, in its own unit."""

    start: Number = DEFAULT_READING
    steps: _Steps = Field(default_factory=list)
    drift: NotNegative = 0.0
    oscillation: Oscillation | None = None
    jumps: Jumps | None = None


class TransferFunction(Section):
    gain: Number = 1.0
    lags_s: Annotated[list[NotNegative], Field(max_length=_MOST_TERMS)] = Field(default_factory=list)
    lead_s: Number = 0.0
    integrating: Annotated[bool, Field(strict=True)] = False
    numerator: _Coefficients = Field(default_factory=lambda: [1.0])
    denominator: _Coefficients = Field(default_factory=lambda: [1.0])
    dead_time_s: NotNegative = 0.0

    @model_validator(mode="after")
    def _is_not_zero(self) -> Self:
        for key in ("numerator", "denominator"):
            if not any(getattr(self, key)):
                raise ProblemAt(key, "needs a coefficient that is not 0")
        if self.gain == 0:
            raise ProblemAt("gain", "must not be 0")
        return self


class LoopOptions(TransferFunction):
    """docs/plants.md describes each key. Loads and stiction are in OP's unit, and `resolution` in PV's."""

    paths: dict[str, TransferFunction] = Field(default_factory=dict)
    DV: Disturbance | None = None

    load_steps: _Steps = Field(default_factory=list)
    drift: NotNegative = 0.0
    oscillation: Oscillation | None = None
    stiction: NotNegative = 0.0
    slip_jump: NotNegative | None = None
    valve: Annotated[Literal["linear", "equal_percentage", "quick_opening"], Lower] = "linear"
    # The usual figure for a globe valve's trim.
    rangeability: Annotated[Number, Field(gt=1)] = 50.0
    gain_below: Positive = 1.0
    split_at: Number | None = None
    damping_s: NotNegative = 0.0
    resolution: NotNegative = 0.0
    update_s: NotNegative = 0.0
    frozen_s: Interval | None = None

    scan_s: Annotated[Number, Field(ge=1e-4)] | None = None
    action: Annotated[Literal["reverse", "direct"], Lower] | None = None
    block: dict[str, Any] = Field(default_factory=dict)
    setpoint_rate: Positive | None = None
    setpoint_limits: Interval | None = None
    setpoint_span: Interval | None = None
    restart_tag: str | None = None

    @model_validator(mode="after")
    def _valve_can_be_simulated(self) -> Self:
        if (self.slip_jump or 0.0) > self.stiction:
            raise ProblemAt("slip_jump", f"cannot be larger than stiction ({self.stiction:g})")
        if "rangeability" in self.model_fields_set and self.valve != "equal_percentage":
            raise ProblemAt("rangeability", 'has no effect without valve = "equal_percentage"')
        if self.split_at is not None and "gain_below" not in self.model_fields_set:
            raise ProblemAt("split_at", "needs gain_below, the factor on the gain below the split")
        return self

    @property
    def states_transfer_function(self) -> bool:
        return bool(self.model_fields_set & TransferFunction.model_fields.keys())


class PlantOptions:
    """The options of each loop, by its name. A plant with one OP and one PV has the one loop "".

    They are the defaults, which add no fault, for a study whose [rig.options] belong to some other driver.
    """

    def __init__(self, study: Study) -> None:
        self.slaves = {section.master: name for name, section in study.loops.items() if section.master}
        """By master."""
        shared = dict(study.rig.options) if has_transfer_function(study) or study.tunes_loop else {}
        self._own = _tables_of_loops(study, shared.pop("loops", {})) if study.loops else {"": {}}
        for key in (*TransferFunction.model_fields, "paths") if study.loops else ():
            if key in shared:
                problem = f"belongs to one loop; put it under [{self.key(next(iter(study.loops)))}]"
                raise StudyError(f"rig.options.{key}", problem)
        validated(LoopOptions, shared, "rig.options")
        self.loops = {
            name: validated(LoopOptions, shared | own, self.key(name)) for name, own in self._own.items()
        }
        self.disturbances = {self.disturbance_of(n): each.DV for n, each in self.loops.items() if each.DV}
        """By the name that the plant knows them under."""
        for name in self.loops:
            self._refuse_keys_without_effect(study, name)

    def key(self, loop: str) -> str:
        """Where a loop's options stand in the study."""
        return f"rig.options.loops.{loop}" if loop else "rig.options"

    def disturbance_of(self, loop: str) -> str:
        """The plant's name for what a loop's DV measures: its own disturbance, or the one that all share."""
        return tag_name(loop, "DV") if "DV" in self._own[loop] else "DV"

    def valve_of(self, loop: str) -> str:
        """The plant's input that a loop moves: its OP, or that of the last slave below it."""
        return self.valve_of(self.slaves[loop]) if loop in self.slaves else tag_name(loop, "OP")

    def _refuse_keys_without_effect(self, study: Study, loop: str) -> None:
        options, is_linear = self.loops[loop], has_transfer_function(study)
        refused: dict[str, str] = {}
        if loop in self.slaves:
            keys = self._own[loop].keys() & (_VALVE_KEYS if is_linear else _VALVE_KEYS + _LOAD_KEYS)
            refused |= dict.fromkeys(keys, f"a master has no valve; give this to '{self.slaves[loop]}'")
        if options.paths and not is_linear:
            refused["paths"] = f'needs plant = "{TRANSFER_FUNCTION}"; in your own plant, use its equations'
        if options.setpoint_span and loop not in self.slaves.values():
            refused["setpoint_span"] = "scales a master's OP, and this loop has no master"
        for key in sorted(refused):
            raise StudyError(f"{self.key(loop)}.{key}", refused[key])


def has_transfer_function(study: Study) -> bool:
    return (study.rig.plant or "").lower() == TRANSFER_FUNCTION


def _tables_of_loops(study: Study, stated: Any) -> dict[str, dict[str, Any]]:
    if not isinstance(stated, dict):
        raise StudyError(
            "rig.options.loops", "should hold a table for each loop, as [rig.options.loops.NAME]"
        )
    for name, table in stated.items():
        if name not in study.loops:
            raise StudyError(f"rig.options.loops.{name}", f"is not a loop; {suggestion(name, study.loops)}")
        if not isinstance(table, dict):
            raise StudyError(f"rig.options.loops.{name}", f"should be a table, not {table!r}")
    return {name: stated.get(name, {}) for name in study.loops}
