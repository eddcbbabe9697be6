"""The block of a loop's study, and what can be said of a tuning in it before any experiment."""

import math
from collections.abc import Mapping

from labtuner.loops.blocks.block_check import check_block
from labtuner.loops.blocks.blocks import Block
from labtuner.records import Trace, Tuning
from labtuner.study import Study
from labtuner.study.each_loop import StudyLoop, loops_of
from labtuner.study.loop_section import FILTER, LoopSection
from labtuner.study.named_loops import tag_name

# An output may be driven this share of its range beyond its ends, as to shut a valve tightly.
_OVER_RANGE = 0.1


def block_of(study: Study) -> Block:
    """With every setting that the PLC holds, also a derivative that is only switched off.

    The study need not describe such a derivative. See `has_unknown_derivative`.
    """
    assert study.loop is not None
    accepted = (*study.loop.accepted_names, (FILTER,))
    return Block(
        study.loop, names=tuple(name for term in accepted for name in term if name in study.space.names)
    )


def has_unknown_derivative(block: Block, tuning: Mapping[str, float]) -> bool:
    """Whether the derivative is on though the study does not describe it, so that `block.gains` is wrong."""
    return block.has_derivative and bool(tuning[block.names[2]] and unknown_derivative_keys(block.section))


def unknown_derivative_keys(section: LoopSection) -> str:
    """The keys of [loop] that it would take to describe a derivative, in words, or nothing."""
    keys = [key for key in ("derivative_unit", "derivative_on") if getattr(section, key) is None]
    if section.filter_s is None and section.filter_ratio is None:
        keys.append("filter_s or filter_ratio")
    return " and ".join(keys)


def why_not_its_output(loop: StudyLoop, readings: Mapping[str, float]) -> str:
    """Words that follow the name of a loop's OP, if that reads far outside its range. Else nothing.

    Such an OP would pass for one at its limit, and so hide a wrong gain from the check of the block.
    """
    value, (low, high) = readings.get(loop.tag("OP"), math.nan), loop.section.op_range
    if not abs(value - (low + high) / 2) > (0.5 + _OVER_RANGE) * (high - low):
        return ""
    key = f"loops.{loop.name}.op_range" if loop.name else "loop.op_range"
    remedy = f"state {key}, or check the tag"
    if loop.tag("OP") != tag_name(loop.name, "OP"):
        remedy = f"give {tag_name(loop.name, 'OP')} a tag of its own, or state {key} if the two are one value"
    return f"reads {value:g}, outside the block's output range of {low:g} to {high:g}; {remedy}"


def obstacles(study: Study, present: Tuning) -> dict[str, str]:
    """Why no experiment in automatic can start from this tuning: words that follow a setting's name."""
    if not study.tunes_loop:
        # Such a study does not declare its block. By custom, Ti goes with a gain on all terms.
        idle = present.get("Kp") == 0 and ("Ti" in present or present.get("Ki") == 0) and not study.hosted
        return {"Kp": "is 0, and with Kp = 0 the block cannot move its output"} if idle else {}
    return {
        loop.tag(name): problem
        for loop in loops_of(study).values()
        for name, problem in _obstacles_of_one(loop.study, loop.own(present), loop.name).items()
    }


def _obstacles_of_one(study: Study, present: Tuning, name: str) -> dict[str, str]:
    assert study.loop is not None
    if study.loop.bump:
        return {}
    block = block_of(study)
    if not present.keys() >= set(block.names):
        return {}
    gains, gain = block.gains(present), block.names[0]
    if not gains.kp and not gains.ki:
        also = f", as is {block.names[1]}" * (study.loop.form == "parallel")
        is_band = study.loop.gain_unit.startswith("band")
        effect = "is off or only switches OP on and off" if is_band else "cannot move OP"
        alone = " alone" * bool(name)
        remedy = f"enter a stable tuning in the PLC, or test the loop{alone} in manual with loop.bump"
        return {gain: f"is 0{also}, and with {gain} = 0 the block {effect}; {remedy}"}
    if problem := check_block(block, [(present, Trace.of([]))]).problem:
        return {gain: f"does not fit the study. {problem.rstrip('.')}"}
    if has_unknown_derivative(block, present) and "OP" not in study.signals:
        return {
            block.names[2]: "is not 0, so OP cannot be worked out from PV; give OP a tag, or state "
            f"{unknown_derivative_keys(study.loop)} in [loop]"
        }
    return {}
