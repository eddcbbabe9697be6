"""[loops]: several loops in one study. Each has the defaults of [loop], and its name begins its tags."""

from collections.abc import Mapping
from typing import Any, TypeVar

from labtuner.errors import StudyError, suggestion
from labtuner.study.fields import Name, ProblemAt, Section, validated
from labtuner.study.loop_defaults import WORKING_SETPOINT, Table, table_in, with_loop_defaults
from labtuner.study.loop_section import LoopSection

MOST_LOOPS = 4
"""The sets of loops that may be in automatic double with each loop, and the design checks them all."""

ROLES = ("PV", "SP", "OP", WORKING_SETPOINT, "DV", "Kp", "PB", "Ti", "Ki", "Td", "Kd", "Tf")
"""What may follow a loop's name in the name of a tag."""

_NOT_BESIDE_LOOPS = {
    "loop": "give this loop a name too, as [loops.NAME]",
    "controller": "the PLC runs the loops, so remove it",
    "experiment": "labtuner designs the experiments, so remove it",
    "objective": "give each loop an aim instead",
    "constraints": "give a loop an aim with its limit, or a signal a trip, instead",
}

_Value = TypeVar("_Value")


class _Loops(Section):
    loops: dict[Name, LoopSection]


def tag_name(loop: str, role: str) -> str:
    """`reactor_PV`, or plain `PV` for the loop of [loop], whose name is empty."""
    return f"{loop}_{role}" if loop else role


def of_loop(loop: str, named: Mapping[str, _Value]) -> dict[str, _Value]:
    """A loop's own entries, under names that leave out the loop's."""
    return {role: named[tag_name(loop, role)] for role in ROLES if tag_name(loop, role) in named}


def keys_for(loop: str, keys: Mapping[str, Any]) -> dict[str, Any]:
    """Values by dotted key that describe [loop], its tags and its mode, as they are for the loop so named."""
    if not loop:
        return dict(keys)
    moves = {"loop.": f"loops.{loop}.", "rig.tags.": f"rig.tags.{loop}_", "rig.": f"loops.{loop}."}
    moved = {}
    for key, value in keys.items():
        start = next(start for start in moves if key.startswith(start))
        moved[moves[start] + key.removeprefix(start)] = tag_name(loop, value) if key == "rig.mode" else value
    return moved


def with_defaults_of_loops(table: Mapping[str, Any]) -> Table:
    """A study's tables with those that [loops] supplies."""
    for key, remedy in _NOT_BESIDE_LOOPS.items():
        if key in table:
            raise ProblemAt(key, f"cannot stand beside [loops]; {remedy}")
    sections = _sections(table)
    alone = {name: _filled_alone(name, table) for name in sections}
    # The default budget grows with the operating points.
    furthest = alone[max(sections, key=lambda name: len(sections[name].operating_points))]
    filled = furthest | {key: entry for key, entry in table.items() if key != "search"}
    del filled["loop"]

    def joined(parts: Mapping[str, Table]) -> Table:
        return {tag_name(name, role): entry for name, part in parts.items() for role, entry in part.items()}

    for key in ("signals", "parameters"):
        own = joined({name: each[key] for name, each in alone.items()})
        filled[key] = own | {name: entry for name, entry in table_in(table, key).items() if name not in own}
        for name in filled[key].keys() - own.keys() if key == "parameters" else ():
            raise ProblemAt(f"{key}.{name}", f"is not a setting of one of the loops; {suggestion(name, own)}")
    _require_outputs(sections, filled["signals"])
    setpoints = joined({name: each["experiment"].get("setpoints", {}) for name, each in alone.items()})
    filled["experiment"] = filled["experiment"] | {"setpoints": setpoints}
    steps = {name: each.step or 1.0 for name, each in sections.items() if not each.master}
    error = " + ".join(f"iae({name}_SP, {name}_PV) / {step}" for name, step in steps.items())
    travel = " + ".join(f"travel({name}_SP) / {step}" for name, step in steps.items())
    return filled | {"objective": {"minimize": f"({error}) / ({travel})", "unit": "s"}}


def _sections(table: Mapping[str, Any]) -> dict[str, LoopSection]:
    stated = table_in(table, "loops")
    for key in (key for key, entry in stated.items() if not isinstance(entry, dict)):
        raise ProblemAt(f"loops.{key}", "belongs to one loop; put it under a heading such as [loops.reactor]")
    if not 0 < len(stated) <= MOST_LOOPS:
        raise ProblemAt("loops", f"there are {len(stated)}, and a study takes from 1 to {MOST_LOOPS}")
    try:
        sections = validated(_Loops, {"loops": stated}).loops
    except StudyError as error:
        raise ProblemAt(error.key, error.problem) from None
    for name, section in sections.items():
        if section.bump:
            raise ProblemAt(
                f"loops.{name}.bump", "[loops] are tested in automatic; bump one loop with [loop]"
            )
        if section.master:
            _require_a_cascade(name, sections)
    counts = {name: len(each.operating_points) for name, each in sections.items() if each.operating_points}
    for name in (name for name, count in counts.items() if count != max(counts.values())):
        problem = f"the loops go to their points together, so give {max(counts.values())} here too, or none"
        raise ProblemAt(f"loops.{name}.operating_points", problem)
    return sections


def _require_a_cascade(slave: str, sections: Mapping[str, LoopSection]) -> None:
    key, master = f"loops.{slave}.master", sections[slave].master or ""
    others = [name for name in sections if name != slave]
    if master not in others:
        remedy = suggestion(master, others) if others else f"add [loops.{master}]"
        raise ProblemAt(key, f"'{master}' is not another loop of this study; {remedy}")
    for name in (name for name in others if sections[name].master == master):
        raise ProblemAt(key, f"'{master}' is also the master of '{name}', and can have only one slave")
    if sections[slave].operating_points:
        problem = f"a slave's set-point is never written; give the points to its master, '{master}'"
        raise ProblemAt(f"loops.{slave}.operating_points", problem)
    above: str | None = master
    for _ in sections:
        above = sections[above].master if above and above in sections else None
    if above:
        raise ProblemAt(key, "these loops are each other's masters; the outermost loop has no master")


def _filled_alone(name: str, table: Mapping[str, Any]) -> Table:
    """The loop as a study of its own, with its defaults."""
    alone = {key: entry for key, entry in table.items() if key != "loops"} | {"loop": table["loops"][name]}
    alone |= {key: of_loop(name, table_in(table, key)) for key in ("signals", "parameters")}
    if "rig" in table:
        rig = table_in(table, "rig")
        alone["rig"] = rig | {key: of_loop(name, table_in(rig, key)) for key in ("tags", "initial")}
        if rig.get("tags") and not alone["rig"]["tags"]:
            raise ProblemAt(f"rig.tags.{name}_PV", "each loop's tags begin with its name; add this one")
    try:
        return with_loop_defaults(alone, is_named=True)
    except ProblemAt as error:
        section, _, last = error.key.rpartition(".")
        key = f"loops.{name}.{last}" if section == "loop" else error.key
        raise ProblemAt(f"{section}.{tag_name(name, last)}" if last in ROLES else key, str(error)) from None


def _require_outputs(sections: Mapping[str, LoopSection], signals: Table) -> None:
    """With several loops moving, no OP can be worked out well enough from its block alone."""
    slaves = {section.master: name for name, section in sections.items()}
    for name in sections:
        known = [tag_name(name, "OP"), *([tag_name(slaves[name], "SP")] if name in slaves else [])]
        if not signals.keys() & known:
            raise ProblemAt(f"rig.tags.{known[0]}", "each of [loops] needs a tag for its output; add it")
