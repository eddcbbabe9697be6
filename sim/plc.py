"""A simulated plant under a PLC's own controller, which keeps running whatever is read or written."""

import math
from collections.abc import Mapping
from typing import Protocol, runtime_checkable

from labtuner.controller import Controller, SeparateController, make_controller
from labtuner.errors import RigError, StudyError
from labtuner.loops.blocks.blocks import Block
from labtuner.loops.blocks.scan import RunningBlock
from labtuner.records import Tuning
from labtuner.scoring.fresh_samples import FreshSamples
from labtuner.study import Study
from labtuner.study.fields import ProblemAt, validated
from labtuner.study.loop_defaults import WORKING_SETPOINT
from labtuner.study.loop_section import FILTER, LoopSection

from .dead_time import INSTANT_S
from .instruments import DEFAULT_PV, InstrumentedPlant
from .options import has_transfer_function
from .plant import require_known
from .tags import PlantTags, SimulatedTags
from .transfer_function import TransferFunctionPlant

# A common period for a PLC's cyclic task.
_DEFAULT_SCAN_S = 0.1


def simulated_tags(study: Study) -> SimulatedTags:
    """The plant alone if labtuner runs the controller, and otherwise the plant with its PLC."""
    if study.loop is not None and study.tunes_loop:
        return LoopPlc(study, study.loop)
    return PlantTags(study) if study.hosted or study.controller is None else ControllerPlc(study)


@runtime_checkable
class _Retunable(Protocol):
    def retune(self, tuning: Tuning) -> None:
        """Take a new tuning without forgetting the past."""


class _Plc(SimulatedTags):
    """Scans a controller at a fixed period. With `rig.mode`, the outputs can be written while in manual."""

    scan_s: float
    _controller: Controller
    _tuning_names: list[str]
    _given: dict[str, str]
    """For each other value that the controller reads, the stored value that it is given."""
    _seen: list[str]
    """The measured signals that the controller reads."""
    _study: Study

    def write(self, values: Mapping[str, float]) -> None:
        for name in self._plant.plant.inputs:
            if name in values and self._is_automatic({**self._stored, **values}):
                raise RigError(f"'{name}' cannot be written while the loop is in automatic")
        super().write(values)

    def advance(self, seconds: float) -> None:
        self._now_s += seconds
        while (due_s := self._scans * self.scan_s) <= self._now_s + INSTANT_S:
            self._move_plant_to(due_s)
            self._scan()
            self._scans += 1

    def _start(self, seed: int) -> None:
        self._plant.begin(seed, self._stored)
        self._tuning: Tuning | None = None
        self._was_manual, self._fresh = False, FreshSamples(self._study)
        self._scans, self._now_s, self._plant_time_s = 0, 0.0, 0.0

    def _is_automatic(self, stored: Mapping[str, float]) -> bool:
        rig = self._study.rig
        return rig.mode is None or stored[rig.mode] in rig.automatic

    def _move_plant_to(self, time_s: float) -> None:
        if time_s > self._plant_time_s:
            self._plant.advance(time_s - self._plant_time_s, self._stored)
            self._plant_time_s = time_s

    def _scan(self) -> None:
        """A tuning that the controller cannot run leaves its output as it is."""
        stored, controller = self._stored, self._controller
        if not self._is_automatic(stored):
            self._tuning, self._was_manual = None, True
            return
        tuning = {name: stored[name] for name in self._tuning_names}
        measured = self._fresh.take(self._plant.measured)
        seen = {name: measured[name] for name in self._seen}
        # Given its own output, a PID carries on from there.
        carried = self._plant.plant.inputs if self._was_manual else ()
        seen.update({name: stored[self._given.get(name, name)] for name in (*self._given, *carried)})
        try:
            if tuning != self._tuning:
                if self._tuning is not None and isinstance(controller, _Retunable):
                    controller.retune(tuning)
                else:
                    controller.begin(tuning)
                self._tuning = tuning
            outputs = controller.step(seen) or {}
        except (ArithmeticError, ValueError):
            return
        self._was_manual = False
        stored.update({name: value for name, value in outputs.items() if math.isfinite(value)})


class ControllerPlc(_Plc, PlantTags):
    """Runs the study's [controller] at the study's sample time."""

    def __init__(self, study: Study) -> None:
        self.scan_s, self._controller = study.experiment.sample_time_s, make_controller(study)
        if isinstance(self._controller, SeparateController):
            self._controller.load()
        self._tuning_names, self._given = study.space.names, {name: name for name in study.setpoints}
        self._seen = [name for name in study.outputs if not study.signals[name].reference_for]
        self._study = study
        super().__init__(study)

    def begin(self, seed: int) -> None:
        self._stored |= self._resting
        self._start(seed)

    def advance(self, seconds: float) -> None:
        """Between scans the sensors move on, so that a client on any clock sees them without added delay."""
        super().advance(seconds)
        self._move_plant_to(self._now_s)


class LoopPlc(_Plc):
    """Runs the block that [loop] declares. PV and OP change once in each scan, as a PLC's registers do."""

    def __init__(self, study: Study, declared: LoopSection) -> None:
        self._study, rig = study, study.rig
        self.description = f"simulated plant '{rig.plant}' under a simulated PID"
        names = _tuning_names(declared, [*rig.tags, *rig.initial])
        initial = {name: v for name, v in rig.initial.items() if name not in ("SP", "OP", rig.mode, *names)}
        if has_transfer_function(study):
            initial.setdefault("PV", rig.initial.get("SP", DEFAULT_PV))
        require_known("rig.noise", rig.noise, ["PV"], "a measured signal")
        self._plant = InstrumentedPlant(study, {"PV": "PV"}, initial)
        options, plant = self._plant.options, self._plant.plant
        if plant.inputs != ["OP"] or "PV" not in plant.readable:
            raise StudyError("rig.plant", "a loop needs a plant with the one input OP and a value named PV")

        block = Block(_changed(declared, options.block), names=names)
        for name in (name for name in names[:2] if name not in rig.initial):
            raise StudyError(f"rig.initial.{name}", "give the value that the simulated PLC starts with")
        tuning = {name: rig.initial.get(name, 0.0) for name in block.names}
        # The direction switch suits the plant and the first tuning's sign, unless the study sets it.
        action = plant.direction if isinstance(plant, TransferFunctionPlant) else 1.0
        action *= -1 if min(tuning.values()) < 0 else 1
        action = {"reverse": 1.0, "direct": -1.0, None: action}[options.action]
        self.scan_s = options.scan_s or block.period_s or _DEFAULT_SCAN_S
        self._controller = RunningBlock(block, self.scan_s, action)
        self._tuning_names, self._seen = list(block.names), ["PV"]
        self._given = {"SP": WORKING_SETPOINT, "OP": "OP"}

        self._stored = {**tuning, "OP": rig.initial.get("OP", sum(block.op_range) / 2)}
        self._start(study.search.seed)
        self._stored["SP"] = rig.initial.get("SP", plant.values()["PV"])
        if rig.mode:
            self._stored[rig.mode] = rig.initial.get(rig.mode, rig.automatic[0])
        self._writable = {*self._stored, *filter(None, [rig.heartbeat])}
        self._stored[WORKING_SETPOINT] = self._stored["SP"]

    def begin(self, seed: int) -> None:
        """Does nothing: a loop's next experiment starts from wherever the last one left the plant."""

    def _scan(self) -> None:
        stored, options = self._stored, self._plant.options
        low, high = options.setpoint_limits or (-math.inf, math.inf)
        reach, working = (options.setpoint_rate or math.inf) * self.scan_s, stored[WORKING_SETPOINT]
        stored[WORKING_SETPOINT] = min(
            max(min(max(stored["SP"], low), high), working - reach), working + reach
        )
        super()._scan()


def _changed(declared: LoopSection, changes: Mapping[str, object]) -> LoopSection:
    """The declared block with some keys changed, as `rig.options.block` changes them."""
    keys = declared.model_dump(exclude_none=True)
    if "block" in changes:
        keys = {key: keys[key] for key in ("pv_range", "op_range") if key in keys}
    if {"filter_s", "filter_ratio"} & changes.keys():
        keys |= {"filter_s": None, "filter_ratio": None}
    return validated(LoopSection, {**keys, **changes}, "rig.options.block")


def _tuning_names(declared: LoopSection, known: list[str]) -> tuple[str, ...]:
    """The PLC has a derivative if it holds a value for one, whether or not the study tunes it."""
    held = [name for name in declared.accepted_names[2] if name in known]
    try:
        names = declared.tuning_names(known)
    except ProblemAt as error:
        raise StudyError(error.key, str(error)) from None
    law = [name for name in names if name != FILTER]
    return (*(*law, *held)[:3], *names[len(law) :])
