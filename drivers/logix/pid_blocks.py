"""The members of Logix's PID and PIDE instructions, and what they say of a loop's study.

The names and meanings are those of Rockwell's instruction reference. None was tried on a controller.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from labtuner.errors import RigError
from labtuner.rig import Remedy
from labtuner.study import Study
from labtuner.study.loop_defaults import WORKING_SETPOINT
from labtuner.study.named_loops import keys_for, tag_name

from ..retrying_link import RefusedError
from .link import MISSING, LogixLink, Value
from .program_control import setpoint_remedy

_Misfit = tuple[str, list[Remedy]]
"""Words that follow a tag's name, and their remedies."""


@dataclass(frozen=True)
class _Instruction:
    """Each field but the first two is a member's name."""

    preset: str
    automatic: int
    """The value of `mode` in automatic."""
    mode: str
    gains: tuple[str, str, str]
    output: str
    """In percent."""
    is_dependent: str
    span: tuple[str, str]
    dead_band: str
    period_s: str


_PID = _Instruction("rockwell_pid", 0, "SWM", ("KP", "KI", "KD"), "OUT", "PE", ("MINS", "MAXS"), "DB", "UPD")
_PIDE = _Instruction(
    "rockwell_pide",
    1,
    "Auto",
    ("PGain", "IGain", "DGain"),
    "CV",
    "DependIndepend",
    ("PVEUMin", "PVEUMax"),
    "ZCDeadband",
    "DeltaT",
)
# The names of the three gains' tags, for independent and for dependent gains.
_TUNING_NAMES = {False: ("Kp", "Ki", "Kd"), True: ("Kp", "Ti", "Td")}
_MODE_TAG = "mode"
# The digits that a REAL holds. More would only show its rounding, as in 0.10000000149.
_REAL_DIGITS = 7


def pid_keys(link: LogixLink, name: str) -> dict[str, Any]:
    """The study's keys for the PID or PIDE of this name, by dotted key. Raises RigError if there is none."""
    instruction = _instruction_of(link, name)

    def member(member_name: str) -> float:
        try:
            return float(f"{link.value(f'{name}.{member_name}').raw:.{_REAL_DIGITS}g}")
        except RefusedError as refusal:
            raise RigError(f"{name}.{member_name}: {refusal}") from None

    if instruction is _PID:
        setpoint, smooths = "SP", not member("NDF")
        proportional_on_pv, derivative_on_pv = False, not member("DOE")
    else:
        # A PIDE's SP is an output. It follows SPProg under the program's control, and else SPOper.
        setpoint, smooths = "SPProg" if member("ProgOper") else "SPOper", bool(member("DSmoothing"))
        proportional_on_pv, derivative_on_pv = bool(member("PVEProportional")), bool(member("PVEDerivative"))
    is_dependent = bool(member(instruction.is_dependent))
    members = {"PV": "PV", "SP": setpoint, "OP": instruction.output}
    members |= zip(_TUNING_NAMES[is_dependent], instruction.gains, strict=True)
    members[_MODE_TAG] = instruction.mode
    return {
        **{f"rig.tags.{tag}": None for tag in _TUNING_NAMES[not is_dependent] if tag not in members},
        **{f"rig.tags.{tag}": {"node": f"{name}.{each}"} for tag, each in members.items()},
        f"rig.tags.{WORKING_SETPOINT}": {"node": f"{name}.SP"} if instruction is _PIDE else None,
        "rig.mode": _MODE_TAG,
        "rig.automatic": [instruction.automatic],
        "loop.block": f"{instruction.preset}_{'dependent' if is_dependent else 'independent'}",
        # For PID this is inferred from its gain having no unit. The check against OP tests it.
        "loop.gain_unit": "percent_per_percent",
        "loop.pv_range": [member(each) for each in instruction.span],
        "loop.op_range": [0, 100],
        "loop.proportional_on": "pv" if proportional_on_pv else "error",
        "loop.derivative_on": "pv" if derivative_on_pv else "error",
        # The smoothing filter's time is not known, and a derivative cannot be designed without it.
        "loop.derivative": False if smooths else None,
        "loop.filter_s": None if smooths else 0,
        "loop.dead_band": member(instruction.dead_band) or None,
        "loop.period_s": member(instruction.period_s) or None,
    }


def _instruction_of(link: LogixLink, name: str) -> _Instruction:
    for instruction in (_PID, _PIDE):
        # Many a structure of the user's own has one of these members.
        answers = link.read([f"{name}.{instruction.gains[0]}", f"{name}.{instruction.is_dependent}"])
        refusals = [each for each in answers if isinstance(each, RefusedError)]
        if not refusals:
            return instruction
        if refusals[0].code not in MISSING:
            raise RigError(f"{name}: {refusals[0]}")
    raise RigError(
        f"{link} has no PID or PIDE named {name}; check the spelling, and put Program:NAME. before a "
        "program's own tag. For an add-on instruction, give each tag"
    )


def misfits(link: LogixLink, study: Study, nodes: Mapping[str, str]) -> dict[str, _Misfit]:
    """Where a loop's Kp is a block's member: what the block says against the study, by the tag to blame."""
    found = {}
    for loop, section in study.loop_sections.items():
        block, _, gain = nodes.get(tag_name(loop, "Kp"), "").rpartition(".")
        instruction = {each.gains[0].lower(): each for each in (_PID, _PIDE)}.get(gain.lower())
        if instruction is None:
            continue
        (form,) = link.read([f"{block}.{instruction.is_dependent}"])
        if isinstance(form, Value) and section.form != ("ideal" if form.raw else "parallel"):
            found[tag_name(loop, "Kp")] = _other_form(link, block, loop, section.form, bool(form.raw))
        setpoint = tag_name(loop, "SP")
        if instruction is _PIDE and section.master:
            found |= _not_in_cascade(block, nodes, setpoint, section.mode or study.rig.mode or "")
        elif instruction is _PIDE and nodes.get(setpoint, "").lower() == f"{block}.SP".lower():
            (in_program,) = link.read([f"{block}.ProgOper"])
            remedy = setpoint_remedy(setpoint, block, isinstance(in_program, Value) and bool(in_program.raw))
            found[setpoint] = (
                f"is an output, which the PIDE overwrites; likely cause: {remedy.text}",
                [remedy],
            )
    return found


def _other_form(link: LogixLink, block: str, loop: str, stated: str, is_dependent: bool) -> _Misfit:
    gains, table = "dependent" if is_dependent else "independent", f"loops.{loop}" if loop else "loop"
    problem = f"belongs to a block with {gains} gains, but [{table}] describes the {stated} form"
    try:
        keys = keys_for(loop, pid_keys(link, block))
        remedies = [Remedy(f"the block's form, so take its keys from {block}", keys)]
    except RigError:
        remedies = []
    return f"{problem}; labtuner tags '{link}' --pid {block} prints the right keys", remedies


def _not_in_cascade(block: str, nodes: Mapping[str, str], setpoint: str, mode: str) -> dict[str, _Misfit]:
    """For a slave that is a PIDE: its tags that are members of the Auto mode, and not of Cascade/Ratio."""
    found = {}
    for tag, wrong, right in ((setpoint, ("spoper", "spprog"), "SP"), (mode, ("auto",), "CasRat")):
        if nodes.get(tag, "").lower() in (f"{block.lower()}.{member}" for member in wrong):
            node = f"{block}.{right}"
            remedy = Remedy(f'the member, so set node = "{node}"', {f"rig.tags.{tag}.node": node})
            found[tag] = (f"does not count while a PIDE is a slave; likely cause: {remedy.text}", [remedy])
    return found
