"""A trial whose derivative was on, in a study that tunes a PI and does not describe the derivative."""

from typing import get_args

from labtuner.loops.blocks.blocks import Block
from labtuner.loops.blocks.output_fit import OutputFit
from labtuner.loops.blocks.study_block import unknown_derivative_keys
from labtuner.loops.records import LoopFinding
from labtuner.records import Trace, Tuning
from labtuner.study.loop_section import DerivativeUnit

UNKNOWN_DERIVATIVE = "unknown_derivative"
"""The kind of the finding."""


def completed_from_output(block: Block, tuning: Tuning, trace: Trace) -> Block:
    """The block with the derivative that explains OP best, so that its other two terms can be checked."""
    section = block.section
    # A derivative on the error is the wider assumption: the fit then leaves out the kick at each step.
    weight = 1.0 if section.derivative_on is None else section.derivative_on
    section = section.model_copy(update={"derivative_on": weight})
    block = Block(section, names=block.names)
    if "OP" not in trace.columns or not (fit := OutputFit(block, tuning, trace)).usable:
        return block
    found = fit.best()[0]
    if section.filter_s is None and section.filter_ratio is None:
        section = section.model_copy(update={"filter_s": found.filter_s})
    units = [section.derivative_unit] if section.derivative_unit else get_args(DerivativeUnit)
    blocks = [Block(section.model_copy(update={"derivative_unit": u}), names=block.names) for u in units]
    return min(blocks, key=lambda each: abs(each.gains(tuning).td_s - found.td_s))


def finding(block: Block, present: Tuning) -> LoopFinding:
    name = block.names[2]
    return LoopFinding(
        UNKNOWN_DERIVATIVE,
        f"The present tuning has {name} = {present[name]:g}, and the study does not describe the block's "
        "derivative. So it gets no figures, and may be better than the recommended PI. To "
        f"compare them, state {unknown_derivative_keys(block.section)} in [loop].",
    )
