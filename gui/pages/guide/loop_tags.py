"""The guide's step for one loop's tags, with its units and its mode tag."""

from dataclasses import replace
from functools import partial
from typing import Any

from labtuner.study.loop_defaults import DISTURBANCE, UNITS_OF_PV
from labtuner.study.loop_section import FILTER
from labtuner.study.named_loops import ROLES, keys_for

from ...backend.draft import Draft, value_at
from ...backend.draft_loops import MODE, UNTAGGED, DraftLoop
from ...forms.loop import accepted_names, mode_fields, role_names
from ...forms.parts import Derived, Field, Group
from ...forms.tag_table import TagRow
from .steps import Step, Table, tags_step

# The roles that a loop has only if they have a tag.
_OPTIONAL = ("SP", "OP", "Td", "Kd", FILTER, DISTURBANCE)


def loop_tags_step(loop: DraftLoop) -> Step:
    def has_output(draft: Draft) -> bool:
        return "OP" in loop.roles(draft)

    def keys(draft: Draft) -> list[str]:
        tags = [*map(loop.tag, ROLES), loop.mode_tag(draft)]
        return [f"{table}.{tag}" for table in ("rig.tags", "signals") for tag in tags]

    pv_unit = f"signals.{loop.tag('PV')}.unit"
    of_pv = Derived(lambda draft, _: draft.get(pv_unit), lambda draft, _, unit: _set_unit(draft, loop, unit))
    _, automatic = mode_fields(loop)
    fields = [
        automatic,
        Field(pv_unit, "Unit of PV and SP", "", "text", placeholder="such as °C", derived=of_pv),
        Field(
            f"signals.{loop.tag('OP')}.unit", "Unit of OP", "", "text", "", "such as %", visible_if=has_output
        ),
    ]
    step = tags_step(partial(_rows, loop=loop))
    form = replace(
        step.form,
        keys=(*step.form.keys, loop.key(MODE), automatic.key),
        parts=[Group("", fields), *step.form.parts],
    )
    return replace(step, form=form, more_keys=keys, loop=loop)


def follow_tags(draft: Draft, loop: DraftLoop, before: Table) -> None:
    """Name the tags as the block does, and keep the study from speaking of a tag that it lacks."""
    # The tags are entered before the block, which decides whether the integral is called Ti or Ki.
    for role, accepted in zip(role_names(draft, loop)[3:], accepted_names(draft, loop), strict=False):
        if (
            role != accepted[0]
            and role in loop.roles(draft)
            and not draft.has(f"parameters.{loop.tag(role)}")
        ):
            draft.rename("rig.tags", loop.tag(role), loop.tag(accepted[0]))
    mode = loop.mode_tag(draft)
    dependants = {tag: [f"signals.{tag}", f"parameters.{tag}"] for tag in map(loop.tag, _OPTIONAL)}
    for tag, keys in (dependants | {mode: [loop.key(MODE), loop.key("automatic")]}).items():
        had, has = value_at(before, f"rig.tags.{tag}") is not None, draft.has(f"rig.tags.{tag}")
        if had and not has:
            draft.set_aside(UNTAGGED, keys)
        elif has and not had:
            for key in keys:
                draft.bring_back(UNTAGGED, key)
            if tag == mode:
                draft.change({loop.key(MODE): mode})
            elif unit := draft.get(f"signals.{loop.tag('PV')}.unit"):
                _set_unit(draft, loop, unit)


def changes_for_whole_block(draft: Draft, loop: DraftLoop, node: str, keys: Table) -> Table:
    """`keys` describe the PID block at `node` as [loop], and replace all that this loop had of one."""
    old_tags = [*(loop.tag(role) for role in loop.roles(draft) if role != DISTURBANCE), loop.mode_tag(draft)]
    changes = keys_for(loop.name, keys)
    if draft.get(loop.key("derivative")) is False:
        changes.pop(loop.key("derivative"), None)
    return (
        dict.fromkeys(f"rig.tags.{tag}" for tag in old_tags) | changes | ({} if loop.name else {"name": node})
    )


def _set_unit(draft: Draft, loop: DraftLoop, unit: Any) -> None:
    for role in UNITS_OF_PV:
        if role == "PV" or role in loop.roles(draft):
            draft.change({f"signals.{loop.tag(role)}.unit": unit})


def _rows(draft: Draft, loop: DraftLoop) -> list[TagRow]:
    pv, sp, op, gain, integral, derivative = map(loop.tag, role_names(draft, loop))
    master, slave = loop.master(draft), loop.slave(draft)
    setpoint = TagRow(sp, "Set-point SP", "The set-point that the PID uses. labtuner steps it.")
    if master:
        hint = f"It comes from {master.name}, and is only read. Leave it empty if it is that loop's OP."
        setpoint = replace(setpoint, hint=hint, if_empty="the master's OP")
    output = TagRow(op, "Output OP", "It is only read. With it, labtuner can check the block and the valve.")
    if not loop.name or (slave and "SP" in slave.roles(draft)):
        output = replace(output, if_empty="the slave's SP" if slave else "none")
    return [
        TagRow(pv, "Measurement PV", "What the loop controls. It is only read."),
        setpoint,
        output,
        TagRow(gain, "Gain", "Kp, Kc, or the proportional band"),
        TagRow(integral, "Integral", "Ti, Ki, Tn, or the reset time"),
        TagRow(
            derivative, "Derivative", "Td, Kd, Tv, or the rate time. Leave it empty to tune a PI.", "none"
        ),
        TagRow(loop.tag(FILTER), "Filter time Tf", "Of a filter on PV, in seconds. It is tuned too.", "none"),
        TagRow(
            loop.tag(DISTURBANCE),
            "Disturbance DV",
            "A measured load, such as a feed. It is only read, to suggest a feed-forward.",
            "none",
        ),
        TagRow(
            loop.mode_tag(draft),
            "Mode",
            "It shows whether the loop is in automatic, and is only read. A test in manual does not count.",
            "none",
            is_state=True,
        ),
    ]
