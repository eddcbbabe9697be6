"""The guide to tuning PID loops: the address, which loops, each one's tags, block and limits, and start."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

from labtuner.study.loop_defaults import UNBOUNDED
from labtuner.study.loop_section import LoopSection

from ...backend.draft import Draft, value_at
from ...backend.draft_loops import DraftLoop, loops_in
from ...forms.field_text import is_number
from ...forms.loop import (
    block_choice,
    block_fields,
    block_in_words,
    derivative_choice,
    may_have_derivative,
    movement_fields,
    open_questions,
    tag_names,
)
from ...forms.loop_aims import aim_fields, keys_that_aim_needs
from ...forms.parts import Field, Form, Group, LoopRows
from ...forms.rig import rig_fields
from ...widgets.formatting import number
from .loop_tags import follow_tags, loop_tags_step
from .steps import Guide, Step, Table, address_step, changed, lacking

# A tuning for loads overshoots a set-point step by up to half, and a step may be taken from one side of the
# set-point to the other. That takes PV two steps away; the rest is for noise.
_BAND_IN_STEPS = 2.5


def loop_guide() -> Guide:
    steps_of = cache(_steps)
    return Guide("Tune a loop", lambda draft: steps_of(tuple(loops_in(draft))), _stand_ins, _follow)


def block_step(loop: DraftLoop, *further: Field) -> Step:
    """It asks only what the chosen block's preset leaves open."""
    block, filter_s, filter_ratio = map(loop.key, ("block", "filter_s", "filter_ratio"))

    def if_open(field: Field) -> Field:
        always = field.key == loop.key("op_range")
        return replace(
            field,
            visible_if=lambda draft: (
                draft.has(field.key)
                or field.key in open_questions(draft, loop)
                or (always and draft.has(block))
            ),
        )

    def needs(draft: Draft) -> list[str]:
        keys = {*open_questions(draft, loop), *keys_that_aim_needs(draft, loop)} - {filter_ratio}
        keys -= {filter_s} if draft.has(filter_ratio) else set()
        # A study that was written elsewhere may mean the standard block by naming none.
        keys |= {block} if draft.begun_in else set()
        return lacking(draft, {field.key: field.label for field in fields if field.key in keys})

    fields = [block_choice(loop), *map(if_open, block_fields(loop, "Choose…")), *further]
    introduction = "Which PID your PLC runs. If OP shows that it behaves otherwise, labtuner says so."
    form = Form("Block", (loop.table,), introduction, [Group("", fields)])
    return Step(form, needs, lambda draft, _: block_in_words(draft, loop), loop=loop)


def exchange_answers_with_block(draft: Draft, loop: DraftLoop, before: Table) -> None:
    """The answers for one block do not hold for another."""
    key, usual = loop.key("block"), LoopSection.model_fields["block"].default
    old, new = value_at(before, key) or usual, draft.get(key) or usual
    if old != new:
        draft.set_aside(f"block {old}", [field.key for field in block_fields(loop, "")])
        draft.bring_back(f"block {new}", loop.table)


def _steps(loops: tuple[DraftLoop, ...]) -> list[Step]:
    def derivative(loop: DraftLoop) -> Field:
        field = derivative_choice(loop, {"": "PID"})
        return replace(field, visible_if=partial(may_have_derivative, loop=loop))

    title = "Loops" if loops[0].name else "Loop"
    places = ("loops", *(loop.key("master") for loop in loops))
    start = (
        "Put the loops in automatic, and any slave in cascade. Let them settle at their usual set-points."
        if loops[0].name
        else "Put the loop in automatic, and let it settle at its usual set-point."
    )
    return [
        address_step("Where the PLC is. Connecting only reads."),
        Step(Form(title, places, "What kind of loop it is, and whether it is alone.", [LoopRows()])),
        *map(loop_tags_step, loops),
        *(block_step(loop, derivative(loop)) for loop in loops),
        *map(_limits_step, loops),
        Step(Form("Start", ("name",), start, [Group("", rig_fields("name"))]), note=_what_happens),
    ]


def _limits_step(loop: DraftLoop) -> Step:
    def needs(draft: Draft) -> list[str]:
        keys = [loop.key("band"), *keys_that_aim_needs(draft, loop)]
        keys += [] if loop.master(draft) else [loop.key("step")]
        return lacking(draft, {field.key: field.label for field in (*movement, *aim) if field.key in keys})

    movement, aim = movement_fields(loop), aim_fields(loop)
    introduction = "How far a test may move the loop, and what to tune it for."
    keys = tuple(field.key for field in (*movement, *aim))
    form = Form("Limits and aim", keys, introduction, [Group("", movement), Group("", aim)])
    return Step(form, needs, partial(_movement_in_words, loop), loop=loop)


def _stand_ins(draft: Draft) -> Table:
    found: Table = {}
    for loop in loops_in(draft):
        band = draft.get(loop.key("band"))
        step = (band if is_number(band) and band > 0 else UNBOUNDED) / _BAND_IN_STEPS
        found |= {loop.key("band"): UNBOUNDED} | ({} if loop.master(draft) else {loop.key("step"): step})
        for key in keys_that_aim_needs(draft, loop):
            found[key] = 1 / UNBOUNDED if key == loop.key("load") else step
    return found


def _follow(draft: Draft, before: Table) -> None:
    # A loop that has just been added or named has had no edit of its own.
    for loop in (each for each in loops_in(draft) if value_at(before, each.table) is not None):
        exchange_answers_with_block(draft, loop, before)
        follow_tags(draft, loop, before)
        step, band = loop.key("step"), loop.key("band")
        offered = _band_for(value_at(before, step))
        typed = changed(draft, before, step) and not changed(draft, before, loop.key("master"))
        if typed and draft.get(band) in (None, offered):
            draft.change({band: _band_for(draft.get(step))})


def _band_for(step: object) -> float | None:
    return float(f"{_BAND_IN_STEPS * step:.6g}") if isinstance(step, int | float) and step > 0 else None


def _movement_in_words(loop: DraftLoop, draft: Draft, values: Mapping[str, float]) -> str:
    step, band, points = (draft.get(loop.key(key)) for key in ("step", "band", "operating_points"))
    master, centre = loop.master(draft), values.get(loop.tag_read_for(draft, "SP"))
    if centre is None or not is_number(band) or not (master or is_number(step)):
        return ""
    trips = f"a test trips if PV leaves {number(centre - band)} to {number(centre + band)}."
    if master:
        return f"SP is now {number(centre)}. Only {master.name} moves it, and {trips}"
    moves = f"It will stay between {number(centre - step)} and {number(centre + step)}, and {trips}"
    if isinstance(points, list) and points and all(map(is_number, points)):
        moves = f"Here {moves[0].lower()}{moves[1:]} The same step and band hold round "
        moves += f"{', '.join(map(number, points))}."
    return f"SP is now {number(centre)}. {moves}"


def _what_happens(draft: Draft, values: Mapping[str, float]) -> str:
    if draft.study is None:
        return ""
    loops, settings = loops_in(draft), tag_names(draft, slice(3, None))
    present = ", ".join(f"{name} = {number(values[name])}" for name in settings if name in values)
    moved, gets = ("each set-point but a slave's", "each") if loops[0].name else ("the set-point", "the")
    movements = {loop.name: _movement_in_words(loop, draft, values) for loop in loops}
    lines = [
        f"1. labtuner steps {moved} under the present tuning{f' ({present})' if present else ''}, "
        "and fits a model.",
        "2. It tries the model's best tuning in the same way, until there is little more to gain.",
        f"3. After each test {gets} loop gets its present tuning and set-point back. A new tuning stays only "
        "if you apply it.",
        *(f"{name}: {text}".removeprefix(": ") for name, text in movements.items() if text),
    ]
    return "\n\n".join(lines)
