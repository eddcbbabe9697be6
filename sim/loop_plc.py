"""A simulated PLC that runs the blocks of [loop] or [loops], with their cascades and their modes."""

import math
from collections.abc import Mapping

from labtuner.errors import StudyError
from labtuner.loops.blocks.blocks import Block
from labtuner.loops.blocks.scan import RunningBlock
from labtuner.study import Study
from labtuner.study.fields import ProblemAt, validated
from labtuner.study.loop_defaults import WORKING_SETPOINT
from labtuner.study.loop_section import FILTER, LoopSection
from labtuner.study.named_loops import of_loop, tag_name

from .instruments import InstrumentedPlant
from .options import DEFAULT_READING, PlantOptions, has_transfer_function
from .plant import require_known
from .tasks import Plc, Task
from .transfer_function import TransferFunctionPlant

# A common period for a PLC's cyclic task.
_DEFAULT_SCAN_S = 0.1


class LoopPlc(Plc):
    """PV and OP change once in each scan, as a PLC's registers do."""

    def __init__(self, study: Study) -> None:
        rig, options = study.rig, PlantOptions(study)
        blocks = {name: _block(study, options, name) for name in study.loop_sections}
        count = f"{len(blocks)} simulated PIDs" if len(blocks) > 1 else "a simulated PID"
        self.description = f"simulated plant '{rig.plant}' under {count}"
        modes = {name: _modes(study, name) for name in blocks}

        self._stored = {}
        for name, block in blocks.items():
            settings = [tag_name(name, role) for role in block.names]
            for tag in (tag for tag in settings[:2] if tag not in rig.initial):
                raise StudyError(f"rig.initial.{tag}", "give the value that the simulated PLC starts with")
            self._stored |= dict.fromkeys(settings, 0.0) | {tag_name(name, "OP"): sum(block.op_range) / 2}
            self._stored |= {tag_name(name, "SP"): math.nan} | {m: auto[0] for m, auto in modes[name].items()}
        self._stored |= {name: value for name, value in rig.initial.items() if name in self._stored}
        self._writable = {*self._stored, *filter(None, [rig.heartbeat])}

        self._cascades = {m: _Cascade(m, slave, blocks[m], options) for m, slave in options.slaves.items()}
        for cascade in self._cascades.values():
            if cascade.output in rig.initial and cascade.setpoint not in rig.initial:
                cascade.drive(self._stored)
        self._plant = _plant(study, options, self._stored)
        self._tasks = [
            _LoopTask(name, blocks[name], self._plant, self._stored, modes[name], self._cascades.get(name))
            for name in sorted(blocks, key=lambda name: _masters_above(study, name))
        ]
        self._start(study.search.seed)
        for name in blocks:
            setpoint = tag_name(name, "SP")
            if math.isnan(self._stored[setpoint]):
                self._stored[setpoint] = self._plant.plant.values()[tag_name(name, "PV")]
            self._stored[tag_name(name, WORKING_SETPOINT)] = self._stored[setpoint]
        for cascade in self._cascades.values():
            cascade.track(self._stored)

    def begin(self, seed: int) -> None:
        """Does nothing: a loop's next experiment starts from wherever the last one left the plant."""

    def write(self, values: Mapping[str, float]) -> None:
        """A master's OP and its slave's SP move as one. A master in automatic overwrites both in its scan."""
        super().write(values)
        for cascade in self._cascades.values():
            if cascade.setpoint in values:
                cascade.track(self._stored)
            elif cascade.output in values:
                cascade.drive(self._stored)


class _Cascade:
    def __init__(self, master: str, slave: str, block: Block, options: PlantOptions) -> None:
        self.output, self.setpoint = tag_name(master, "OP"), tag_name(slave, "SP")
        (least, most), (low, high) = block.op_range, options.loops[slave].setpoint_span or block.op_range
        self._scale = (high - low) / (most - least)
        self._offset = low - self._scale * least

    def drive(self, stored: dict[str, float]) -> None:
        stored[self.setpoint] = self._offset + self._scale * stored[self.output]

    def track(self, stored: dict[str, float]) -> None:
        stored[self.output] = (stored[self.setpoint] - self._offset) / self._scale


class _LoopTask(Task):
    def __init__(
        self,
        name: str,
        block: Block,
        plant: InstrumentedPlant,
        stored: Mapping[str, float],
        modes: Mapping[str, list[float]],
        cascade: _Cascade | None,
    ) -> None:
        self._options, self._cascade = plant.options.loops[name], cascade
        self._setpoint, self._working = tag_name(name, "SP"), tag_name(name, WORKING_SETPOINT)
        settings = {role: tag_name(name, role) for role in block.names}
        # The direction switch suits the plant and the first tuning's sign, unless the study sets it.
        action = plant.plant.direction(name) if isinstance(plant.plant, TransferFunctionPlant) else 1.0
        action *= -1 if min(stored[tag] for tag in settings.values()) < 0 else 1
        action = {"reverse": 1.0, "direct": -1.0, None: action}[self._options.action]
        scan_s = self._options.scan_s or block.period_s or _DEFAULT_SCAN_S
        super().__init__(
            RunningBlock(block, scan_s, action),
            scan_s,
            settings=settings,
            given={"SP": self._working, "OP": tag_name(name, "OP")},
            seen={"PV": tag_name(name, "PV")},
            outputs={"OP": tag_name(name, "OP")},
            modes=modes,
        )

    def scan(self, stored: dict[str, float], measured: Mapping[str, float]) -> None:
        low, high = self._options.setpoint_limits or (-math.inf, math.inf)
        reach, working = (self._options.setpoint_rate or math.inf) * self.scan_s, stored[self._working]
        wanted = min(max(stored[self._setpoint], low), high)
        stored[self._working] = min(max(wanted, working - reach), working + reach)
        super().scan(stored, measured)
        if self._cascade and self.is_automatic(stored):
            self._cascade.drive(stored)


def _plant(study: Study, options: PlantOptions, in_plc: Mapping[str, float]) -> InstrumentedPlant:
    """With a sensor for each PV and each DV. A transfer function starts with each PV at its set-point."""
    rig, pvs = study.rig, [tag_name(name, "PV") for name in options.loops]
    initial = {name: value for name, value in rig.initial.items() if name not in in_plc}
    sensors = {pv: pv for pv in pvs}
    for (name, each), pv in zip(options.loops.items(), pvs, strict=True):
        if has_transfer_function(study):
            setpoint = in_plc[tag_name(name, "SP")]
            initial.setdefault(pv, DEFAULT_READING if math.isnan(setpoint) else setpoint)
        if each.DV:
            sensors[tag_name(name, "DV")] = options.disturbance_of(name)
        elif (tag := tag_name(name, "DV")) in study.signals:
            problem = (
                f"the study reads {tag}; say how it moves, as in {{ jumps = {{ size = 2, every_s = 60 }} }}"
            )
            raise StudyError(f"{options.key(name)}.DV", problem)
    require_known("rig.noise", rig.noise, sensors, "a measured signal")
    plant = InstrumentedPlant(study, sensors, initial)
    valves = list(dict.fromkeys(map(options.valve_of, options.loops)))
    if {*plant.inputs} != {*valves} or not {*pvs} <= {*plant.readable}:
        problem = f"needs the inputs [{', '.join(valves)}] and values named {', '.join(pvs)} for its loops"
        raise StudyError("rig.plant", f"{problem}; a further input must be a DV of [rig.options]")
    return plant


def _masters_above(study: Study, name: str) -> int:
    master = study.loop_sections[name].master
    return 1 + _masters_above(study, master) if master else 0


def _modes(study: Study, name: str) -> dict[str, list[float]]:
    """By mode tag, the values that put this loop in automatic."""
    return dict([study.modes[name]] if name in study.modes else [])


def _block(study: Study, options: PlantOptions, name: str) -> Block:
    """The declared block, with any keys changed as the loop's option `block` changes them."""
    declared, changes = study.loop_sections[name], options.loops[name].block
    keys = declared.model_dump(exclude_none=True)
    if "block" in changes:
        keys = {key: keys[key] for key in ("pv_range", "op_range") if key in keys}
    if {"filter_s", "filter_ratio"} & changes.keys():
        keys |= {"filter_s": None, "filter_ratio": None}
    section = validated(LoopSection, {**keys, **changes}, f"{options.key(name)}.block")
    known = [*of_loop(name, study.rig.tags), *of_loop(name, study.rig.initial)]
    return Block(section, names=_tuning_names(declared, known))


def _tuning_names(declared: LoopSection, known: list[str]) -> tuple[str, ...]:
    """The PLC has a derivative if it holds a value for one, whether or not the study tunes it."""
    held = [name for name in declared.accepted_names[2] if name in known]
    try:
        names = declared.tuning_names(known)
    except ProblemAt as error:
        raise StudyError(error.key, str(error)) from None
    law = [name for name in names if name != FILTER]
    return (*(*law, *held)[:3], *names[len(law) :])
