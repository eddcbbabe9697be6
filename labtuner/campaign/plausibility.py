"""The last look before the first write. With a wrong byte order, even reading back agrees with itself."""

from dataclasses import replace

from labtuner.errors import RigError
from labtuner.loops.blocks.study_block import obstacles, why_not_its_output
from labtuner.rig import Reading, Rig, Settings
from labtuner.study import Study
from labtuner.study.each_loop import loops_of

# A plant's own values may lie well outside a study's bounds (an integral time of 99999 means "off"),
# while a float with its bytes swapped is mostly dozens of decades away.
_SMALLEST = 1e-15
_TIMES_THE_BOUNDS = 1e5


def doubts(study: Study, rig: Rig, present: Settings) -> list[str]:
    """What the operator should know of the rig's readings. Raises RigError for one that cannot be meant."""
    readings = [Reading(name, value) for name, value in present.items()]
    if study.rig.kind == "tags" or any(_absurd(study, each) for each in readings):
        readings = rig.inspect() or readings
    written = {*present, *study.inputs}
    for each in readings:
        if each.name in written and _absurd(study, each):
            raise RigError(
                f"nothing was written, because {each.name} reads {each.value:g}, which "
                f"{each.problem or 'cannot be meant'}. labtuner check shows every tag"
            )
    for name, problem in _beyond_op_range(study, readings).items() if study.loops else ():
        raise RigError(f"nothing was written, because {name} {problem}")
    return [f"{each.name} {each.problem}" for each in with_obstacles(study, readings) if each.problem]


def readings_of(rig: Rig) -> dict[str, float]:
    """All that the rig can read now, by name. It needs no claim."""
    return {each.name: each.value for each in rig.inspect() if each.value is not None}


def with_obstacles(study: Study, readings: list[Reading]) -> list[Reading]:
    """With a problem for each setting with which no experiment can be made.

    A loop in manual is left to its mode tag: it is offered a bump test, which needs no tuning.
    """
    values = {each.name: each.value for each in readings if each.value is not None and not each.problem}
    if any(tag in values and values[tag] not in automatic for tag, automatic in study.modes.values()):
        return readings
    found = obstacles(study, values) | _beyond_op_range(study, readings)
    return [replace(each, problem=found.get(each.name, each.problem)) for each in readings]


def _beyond_op_range(study: Study, readings: list[Reading]) -> dict[str, str]:
    """Words that follow a tag's name."""
    values = {each.name: each.value for each in readings if each.value is not None and not each.problem}
    found = {loop.tag("OP"): why_not_its_output(loop, values) for loop in loops_of(study).values()}
    return {name: problem for name, problem in found.items() if problem}


def _absurd(study: Study, reading: Reading) -> bool:
    if not reading.value:
        return False
    if reading.name in study.signals:
        bounds = study.signals[reading.name].range
    elif reading.name in study.space.names:
        bounds = (study.space[reading.name].low, study.space[reading.name].high)
    else:
        return False
    scale = max(map(abs, bounds))
    return not _SMALLEST * min(scale, 1) < abs(reading.value) < _TIMES_THE_BOUNDS * max(scale, 1)
