"""Which tags a study reads and writes, whatever the protocol that carries them."""

from collections.abc import Mapping
from itertools import permutations

from labtuner.errors import StudyError, suggestion
from labtuner.study import Study
from labtuner.study.loop_defaults import WORKING_SETPOINT
from labtuner.study.named_loops import tag_name


def written_tags(study: Study) -> list[str]:
    """The names of the tags that a campaign writes."""
    # The set-point of a controller that runs in labtuner needs no tag in the device.
    setpoints = [name for name in study.setpoints if name in study.rig.tags or not study.hosted]
    inputs_or_tuning = study.inputs if study.hosted else study.space.names
    return [*inputs_or_tuning, *setpoints, *filter(None, [study.rig.heartbeat])]


def needed_tags(study: Study, example: str) -> list[str]:
    """The names of the tags that a campaign reads or writes.

    Raises StudyError if [rig.tags] lacks one, and shows `example` as what to write between its braces.
    """
    rig, written = study.rig, written_tags(study)
    if rig.heartbeat in [*study.signals, *study.space.names]:
        raise StudyError("rig.heartbeat", f"'{rig.heartbeat}' is in use; give the counter its own tag")
    for loop, (mode, _) in study.modes.items():
        if mode in written:
            problem = f"the campaign writes '{mode}'; name the tag that shows automatic or manual"
            raise StudyError("rig.mode" if mode == rig.mode else f"loops.{loop}.mode", problem)
    # A sampled signal with no tag is told afterwards.
    outputs = [name for name in study.outputs if name in rig.tags or name not in study.sampled]
    read = [*outputs, *study.logged_signals, *study.inputs]
    needed = list(dict.fromkeys([*read, *written, *study.mode_tags]))
    for name in needed:
        if name not in rig.tags:
            unused = [each for each in rig.tags if each not in needed]
            hint = f" (of the unused tags, {suggestion(name, unused)})" if unused else ""
            raise StudyError(f"rig.tags.{name}", f"is missing{hint}; add {name} = {{ {example} }}")
    return needed


def is_cascaded(study: Study, *names: str) -> bool:
    """Whether these tags are all one value: a master's OP, and its slave's set-point."""
    return any(
        {tag_name(each.master, "OP"), tag_name(slave, "SP"), tag_name(slave, WORKING_SETPOINT)} >= {*names}
        for slave, each in study.loops.items()
        if each.master
    )


def refuse_shared_nodes(study: Study, nodes: Mapping[str, str]) -> None:
    """Raises StudyError if a tag that is written has the node of another. `nodes` must be spelt alike."""
    written = written_tags(study)
    for name, other in permutations(nodes, 2):
        if name in written and nodes[name] == nodes[other]:
            raise StudyError(f"rig.tags.{name}.node", f"is written, and is also the node of {other}")
