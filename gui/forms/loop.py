"""The form for a loop: which PID block the PLC runs, how far it may be moved, and what to aim for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from labtuner.errors import StudyError
from labtuner.study.block_presets import PRESETS
from labtuner.study.fields import validated
from labtuner.study.loop_section import LoopSection

from ..backend.draft import Draft
from ..backend.draft_loops import MODE, DraftLoop, loops_in
from .loop_aims import aim_fields
from .parts import Field, Form, Group, LoopRows, named, names_in

_BLOCKS = {
    "isa": "Standard (ISA): gain, Ti and Td in seconds",
    "parallel": "Parallel: gains Kp, Ki and Kd",
    "series": "Series: gain, Ti and Td in seconds",
    "siemens_pid_compact": "Siemens PID_Compact",
    "siemens_cont_c": "Siemens CONT_C (FB41)",
    "rockwell_pid_dependent": "Rockwell PID, dependent gains",
    "rockwell_pid_independent": "Rockwell PID, independent gains",
    "rockwell_pide_dependent": "Rockwell PIDE, dependent gains",
    "rockwell_pide_independent": "Rockwell PIDE, independent gains",
    "deltav_pid": "DeltaV PID",
    "codesys_pid": "CODESYS PID",
    "beckhoff_basic_pid": "Beckhoff FB_BasicPID",
    "eurotherm_3216": "Eurotherm 3216",
    "openplc_pid": "OpenPLC PID",
    "arduino_pid": "Arduino PID library",
    "custom": "Another block",
}
_FORMS = {"ideal": "Ideal, standard or dependent", "parallel": "Parallel or independent", "series": "Series"}
_GAIN_UNITS = {
    "op_per_pv": "OP for each unit of PV",
    "percent_per_pv": "% of OP for each unit of PV",
    "percent_per_percent": "% of OP for each % of PV's span",
    "band": "Proportional band, in PV's unit",
    "band_percent": "Proportional band, in % of PV's span",
}
_TIMES = {"s": "Seconds", "min": "Minutes", "ms": "Milliseconds"}
_RATES = {"1/s": "Per second", "1/min": "Per minute, or repeats a minute"}
_ACTS_ON = {"error": "The error, SP − PV", "pv": "PV only"}
_ROLES = (("PV",), ("SP",), ("OP",), ("Kp", "PB"), ("Ti", "Ki"), ("Td", "Kd"))
SETTING_NAMES = tuple(name for names in _ROLES[3:] for name in names)
_OF_DERIVATIVE = ("derivative_unit", "derivative_on", "filter_s", "filter_ratio")


def tunes_loop(draft: Draft) -> bool:
    return (draft.has("loop") or draft.has("loops")) and not draft.has("controller")


def role_names(draft: Draft, loop: DraftLoop) -> list[str]:
    """What it calls PV, SP, OP, the gain, the integral setting and the derivative setting."""
    tagged = loop.roles(draft)
    usual = [names[0] for names in (*_ROLES[:3], *(accepted_names(draft, loop) or _ROLES[3:]))]
    return [next((n for n in names if n in tagged), each) for names, each in zip(_ROLES, usual, strict=True)]


def tag_names(draft: Draft, which: slice = slice(None)) -> list[str]:
    """The study's names for these of the `role_names`, of each loop in turn. Empty unless it tunes loops."""
    loops = loops_in(draft) if tunes_loop(draft) else []
    return [loop.tag(role) for loop in loops for role in role_names(draft, loop)[which]]


def accepted_names(draft: Draft, loop: DraftLoop) -> tuple[tuple[str, ...], ...]:
    """As `LoopSection.accepted_names`. Empty while the block is not fully described."""
    try:
        return validated(LoopSection, _stated(draft, loop)).accepted_names
    except StudyError:
        return ()


def block_fields(loop: DraftLoop, first_choice: str) -> list[Field]:
    """The fields that describe a block. `first_choice` is what is shown for a key that is left out."""

    def choice(key: str, label: str, hint: str, choices: Mapping[str, str]) -> Field:
        return Field(loop.key(key), label, hint, "choice", choices={"": first_choice, **choices})

    return [
        choice("form", "Form", "As the block's manual or its settings call it.", _FORMS),
        choice("gain_unit", "The gain is in", "As the block's faceplate shows it.", _GAIN_UNITS),
        Field(loop.key("pv_range"), "PV's span", "The block's scaling of PV, from 0% to 100%.", "interval"),
        choice("integral_unit", "The integral is in", "As its tag holds it.", _TIMES | _RATES),
        choice("proportional_on", "The gain acts on", "A setting of the block; mostly the error.", _ACTS_ON),
        choice("derivative_unit", "The derivative is in", "As its tag holds it.", _TIMES),
        choice("derivative_on", "The derivative acts on", "A setting of the block.", _ACTS_ON),
        Field(loop.key("filter_s"), "Derivative filter", "Its time, or 0 if there is none.", unit="s"),
        Field(loop.key("filter_ratio"), "Or its ratio N", "Where the filter's time is Td / N."),
        Field(
            loop.key("op_range"),
            "OP's range",
            "From fully closed to fully open, as its tag reads.",
            "interval",
            if_empty=lambda draft: _preset(draft, loop).get("op_range"),
        ),
    ]


def block_choice(loop: DraftLoop) -> Field:
    """Its first choice leaves the block unstated."""
    titles = {name: title for name, title in (_BLOCKS | named(*PRESETS) | _BLOCKS).items() if name in PRESETS}
    hint = "The PID function in your PLC. The same numbers mean different things in different blocks."
    return Field(loop.key("block"), "PID block", hint, "choice", choices={"": "Choose…", **titles})


def may_have_derivative(draft: Draft, loop: DraftLoop) -> bool:
    tagged = loop.roles(draft)
    return not tagged or bool(set(tagged) & set(_ROLES[-1]))


def open_questions(draft: Draft, loop: DraftLoop) -> list[str]:
    """The dotted keys that the chosen block's preset leaves to the study, whether it states them or not."""
    if not draft.has(loop.key("block")):
        return []
    preset = _preset(draft, loop)
    keys = ["form", "gain_unit", "integral_unit", "proportional_on", "op_range"]
    if (draft.get(loop.key("gain_unit")) or preset.get("gain_unit")) in (
        "percent_per_percent",
        "band_percent",
    ):
        keys.append("pv_range")
    if draft.get(loop.key("derivative")) is not False and may_have_derivative(draft, loop):
        has_filter = "filter_s" in preset or "filter_ratio" in preset
        keys += _OF_DERIVATIVE[:2] if has_filter else _OF_DERIVATIVE
    return [loop.key(key) for key in keys if key not in preset]


def block_in_words(draft: Draft, loop: DraftLoop) -> str:
    """What labtuner takes the block to be, as far as that is known."""
    block = _preset(draft, loop) | _stated(draft, loop)
    facts = [
        f"•  {what}: {words[value]}"
        for key, what, words in (
            ("form", "Form", _FORMS),
            ("gain_unit", "Gain", _GAIN_UNITS),
            ("integral_unit", "Integral", _TIMES | _RATES),
            ("derivative_unit", "Derivative", _TIMES),
        )
        if isinstance(value := block.get(key), str) and value in words
    ]
    return "\n".join(["labtuner takes this block to be:", *facts]) if facts else ""


def movement_fields(loop: DraftLoop) -> list[Field]:
    """The step, the band and the operating points. A slave has only a band."""

    def unless_slave(field: Field) -> Field:
        return replace(field, visible_if=lambda d: d.has(field.key) or (tunes_loop(d) and not loop.master(d)))

    step = "Up or down, in PV's unit. Allow what the process can bear: a larger step gives a better model."
    band = "From the present set-point, in PV's unit. The test then ends, and the loop gets its tuning back."
    band += " A slave needs room for all that its master may ask." * bool(loop.name)
    points = "Other set-points at which it must work, such as 25; 50; 85. labtuner goes to each, and back."
    return [
        unless_slave(Field(loop.key("step"), "Move SP by up to", step)),
        Field(loop.key("band"), "Trip if PV strays by", band),
        unless_slave(Field(loop.key("operating_points"), "Also test at", points, "list", placeholder="none")),
    ]


def mode_fields(loop: DraftLoop) -> list[Field]:
    """The name of the mode tag, and its value in automatic."""
    mode, automatic = loop.key(MODE), loop.key("automatic")
    hint = "The tag that shows whether the loop is in automatic. It is only read."
    return [
        Field(mode, "Mode tag", hint, "text", placeholder="none"),
        Field(
            automatic,
            "Automatic is",
            "The mode tag's value in automatic, or several: 1, 2"
            + ". For a slave, its value in cascade." * bool(loop.name),
            "values",
            placeholder="1",
            visible_if=lambda draft: draft.has(mode) or draft.has(automatic),
        ),
    ]


def derivative_choice(loop: DraftLoop, first_choice: Mapping[str, str]) -> Field:
    choices = {**first_choice, "false": "PI: no derivative"}
    return Field(
        loop.key("derivative"),
        "Tune a",
        "A derivative helps most on slow, quiet loops.",
        "choice",
        choices=choices,
    )


def loop_forms(loops: Sequence[DraftLoop]) -> list[Form]:
    """The form for [loop], or a list of the loops and a form for each."""
    if not loops[0].name:
        form = _loop_form(loops[0])
        return [replace(form, keys=("loop", "loops"), parts=[LoopRows("", tunes_loop), *form.parts])]
    introduction = "They are tested in automatic, and tuned together. Each has its own form."
    return [Form("Loops", ("loop", "loops"), introduction, [LoopRows()]), *map(_loop_form, loops)]


def _loop_form(loop: DraftLoop) -> Form:
    def only_for_loop(field: Field) -> Field:
        return replace(field, visible_if=tunes_loop)

    block = block_choice(loop)
    limits = [
        Field(
            loop.key("robustness"), "Highest peak", "1.4 is cautious, and 2 is aggressive.", placeholder="1.6"
        ),
        only_for_loop(
            Field(
                loop.key("output_noise"),
                "Noise in OP",
                "The most that sensor noise may move OP: a standard deviation.",
                unit="% of its range",
                placeholder="2",
            )
        ),
        only_for_loop(derivative_choice(loop, {"": "PID, if the derivative has a tag"})),
    ]
    bump = Field(
        loop.key("bump"),
        "Bump OP by",
        "Only for a loop in manual. It needs the mode tag.",
        placeholder="0",
        visible_if=lambda draft: draft.has(loop.key("bump")) or (tunes_loop(draft) and not loop.name),
    )
    rarer = [
        Field(
            loop.key("dead_band"), "Dead band", "The block ignores errors smaller than this.", placeholder="0"
        ),
        Field(loop.key("period_s"), "Runs every", "If you know it.", unit="s"),
        Field(
            loop.key("bumpless"),
            "At a new tuning",
            "Some blocks make OP leap when their settings change in automatic.",
            "choice",
            choices={"": "As the preset, or test it", "true": "OP does not leap", "false": "OP leaps"},
        ),
    ]
    has_tags = Group("Its mode", mode_fields(loop), lambda draft: draft.get("rig.driver") == "tags")
    return Form(
        f"Loop {loop.name}".strip(),
        (loop.table,),
        "For a PID loop. labtuner designs the experiments and finds the bounds by itself.",
        [
            Group("", [replace(block, choices={**block.choices, "": "(standard)"})], tunes_loop),
            Group("How far it may move", [*movement_fields(loop), bump]),
            Group("Aim", aim_fields(loop), tunes_loop),
            Group("Limits on the tuning", limits),
            *([has_tags] if loop.name else []),
            Group(
                "Where the block differs from its preset",
                [*block_fields(loop, "As the preset"), *rarer],
                tunes_loop,
            ),
        ],
        lambda draft: draft.has(loop.table) or draft.get("controller.kind") == "pid",
    )


def _preset(draft: Draft, loop: DraftLoop) -> dict[str, Any]:
    return PRESETS.get(str(draft.get(loop.key("block"))).lower(), {})


def _stated(draft: Draft, loop: DraftLoop) -> dict[str, Any]:
    """The loop's keys that describe its block."""
    of_block = {field.key for field in (block_choice(loop), *block_fields(loop, ""))}
    return {key: draft.get(loop.key(key)) for key in names_in(draft, loop.table) if loop.key(key) in of_block}
