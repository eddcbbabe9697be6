"""The loops of a study that is being edited: where each keeps its keys, and adding, naming and removing one.

One loop is written as [loop], and several as [loops.NAME]. Whatever a change takes out is set aside.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from labtuner.errors import InputError
from labtuner.study.named_loops import ROLES, tag_name

from .draft import NAME, Draft, require_name

Relation = Literal["master", "slave", "neighbour"]

MODE = "mode"
"""What follows a loop's name in the name that the window gives to its mode tag."""
KIND = "kind"
"""The reason under which each loop's kind is kept aside, by its table. A study has no key for it."""
UNTAGGED = "no tag"
"""The reason under which what the study said of a tag is set aside, while the tag's own row is empty."""

_TABLES_OF_TAGS = ("rig.tags", "signals", "parameters")
_REMOVED, _AS_SLAVE = "removed ", "slave"


@dataclass(frozen=True)
class DraftLoop:
    name: str = ""
    """Empty for the loop of [loop]."""

    @property
    def table(self) -> str:
        return f"loops.{self.name}" if self.name else "loop"

    def key(self, key: str) -> str:
        """The dotted key of its "step", "mode" or the like."""
        return f"rig.{key}" if key in (MODE, "automatic") and not self.name else f"{self.table}.{key}"

    def tag(self, role: str) -> str:
        return tag_name(self.name, role)

    def roles(self, draft: Draft) -> list[str]:
        """Those for which it has a tag."""
        return [role for role in ROLES if draft.has(f"rig.tags.{self.tag(role)}")]

    def mode_tag(self, draft: Draft) -> str:
        """The name that its mode tag has, or is to get."""
        stated = draft.get(key := self.key(MODE)) or draft.aside.get(UNTAGGED, {}).get(key)
        return stated if isinstance(stated, str) and NAME.fullmatch(stated) else self.tag(MODE)

    def master(self, draft: Draft) -> "DraftLoop | None":
        return next((each for each in loops_in(draft) if each.name == draft.get(self.key("master"))), None)

    def slave(self, draft: Draft) -> "DraftLoop | None":
        return next((each for each in loops_in(draft) if each.master(draft) == self), None)

    def tag_read_for(self, draft: Draft, role: str) -> str:
        """As `tag`, but a master's OP and its slave's SP may be one tag."""
        other = self.master(draft) if role == "SP" else self.slave(draft) if role == "OP" else None
        its_role = "OP" if role == "SP" else "SP"
        if other and its_role in other.roles(draft) and role not in self.roles(draft):
            return other.tag(its_role)
        return self.tag(role)

    def key_for(self, other: "DraftLoop", key: str) -> str:
        """Where the other loop would keep what this one keeps at a dotted key. Any other key stays."""
        same = {self.key(each): other.key(each) for each in (MODE, "automatic")} | {self.table: other.table}
        for table in _TABLES_OF_TAGS:
            same |= {f"{table}.{self.tag(role)}": f"{table}.{other.tag(role)}" for role in (*ROLES, MODE)}
        begun = (mine for mine in same if f"{key}.".startswith(f"{mine}."))
        return next((same[mine] + key.removeprefix(mine) for mine in begun), key)

    def changes_for(self, other: "DraftLoop", changes: Mapping[str, Any]) -> dict[str, Any]:
        """Values by dotted key that are meant for this loop, as they are for the other."""
        moved = {}
        for key, value in changes.items():
            if key.endswith(".master") and value == self.name:
                value = other.name
            elif key == self.key(MODE) and value == self.tag(MODE):
                value = other.tag(MODE)
            moved[self.key_for(other, key)] = value
        return moved


def loops_in(draft: Draft) -> list[DraftLoop]:
    """Those of [loops], or else that of [loop], also if the study has neither."""
    stated = draft.get("loops")
    tables = stated.items() if isinstance(stated, Mapping) else ()
    named = [DraftLoop(name) for name, each in tables if NAME.fullmatch(name) and isinstance(each, Mapping)]
    return named or [DraftLoop()]


def possible_masters(draft: Draft, loop: DraftLoop) -> list[DraftLoop]:
    """The loops that have no other slave, and do not lie below this one."""
    below = _chain(draft, loop, "slave")
    return [each for each in loops_in(draft) if each not in below and each.slave(draft) in (None, loop)]


def set_master(draft: Draft, loop: DraftLoop, master: DraftLoop | None) -> None:
    """A slave's set-point is never written, so it has no step and no operating points."""
    draft.change({loop.key("master"): master and master.name})
    if master:
        draft.set_aside(_AS_SLAVE, [loop.key("step"), loop.key("operating_points")])
    else:
        draft.bring_back(_AS_SLAVE, loop.table)


def add_loop(draft: Draft, relation: Relation) -> None:
    """A master goes above the first loop and any that it has, and a slave below."""
    first = _first_with_a_name(draft)
    new = DraftLoop(_free_name(draft, relation))
    draft.add_table(new.table)
    if relation == "master":
        set_master(draft, _chain(draft, first, "master")[-1], new)
    elif relation == "slave":
        set_master(draft, new, _chain(draft, first, "slave")[-1])


def remove_loop(draft: Draft, loop: DraftLoop) -> None:
    reason, slave = _REMOVED + loop.name, loop.slave(draft)
    others = [each for each in loops_in(draft) if each != loop]
    tags = {loop.tag(role) for role in ROLES} | {loop.mode_tag(draft)}
    tags -= {each.mode_tag(draft) for each in others}
    draft.aside.pop(reason, None)
    draft.set_aside(reason, [each.key("master") for each in (loop, slave) if each])
    draft.set_aside(reason, [loop.table, *(f"{t}.{tag}" for t in _TABLES_OF_TAGS for tag in sorted(tags))])
    if slave:
        set_master(draft, slave, None)
    if len(others) == 1 and not _roles_with_entries(draft, others[0]) & _roles_with_entries(
        draft, DraftLoop()
    ):
        _rename(draft, others[0], DraftLoop())
        draft.aside.setdefault("name", {})["loop"] = others[0].name


def removed_loops(draft: Draft) -> list[DraftLoop]:
    """Those that can be brought back, the latest last."""
    removed = [
        DraftLoop(reason.removeprefix(_REMOVED)) for reason in draft.aside if reason.startswith(_REMOVED)
    ]
    return [each for each in removed if not draft.has(each.table)]


def bring_back_loop(draft: Draft, loop: DraftLoop) -> None:
    """With its place in a cascade, if no other loop has taken that."""
    _first_with_a_name(draft)
    kept = draft.aside.pop(_REMOVED + loop.name)
    masters = {key: kept.pop(key) for key in list(kept) if key.endswith(".master")}
    draft.add_table(loop.table, kept.pop(loop.table))
    draft.change(kept)
    for each in loops_in(draft):
        master = DraftLoop(masters.get(each.key("master"), ""))
        if not each.master(draft) and master in possible_masters(draft, each):
            set_master(draft, each, master)


def rename_loop(draft: Draft, loop: DraftLoop, name: str) -> None:
    """Its tags and the rest go with it. Raises InputError, and then changes nothing."""
    require_name(name)
    if not _is_free(draft, name):
        raise InputError(f"'{name}' is taken; choose another name")
    _rename(draft, loop, DraftLoop(name))


def _rename(draft: Draft, old: DraftLoop, new: DraftLoop) -> None:
    for role in _roles_with_entries(draft, old):
        draft.rename("signals", old.tag(role), new.tag(role))
    if old.name and new.name:
        draft.rename("loops", old.name, new.name)
    else:
        modes = {key: draft.get(old.key(key)) for key in (MODE, "automatic") if draft.has(old.key(key))}
        draft.change({old.key(key): None for key in modes})
        draft.move_table(old.table, new.table)
        draft.change({new.key(key): value for key, value in modes.items()})
    draft.aside = {reason: old.changes_for(new, kept) for reason, kept in draft.aside.items()}


def _first_with_a_name(draft: Draft) -> DraftLoop:
    """The loop of [loop] gets back the name that it last had, or is named after its kind."""
    if (first := loops_in(draft)[0]).name:
        return first
    stem = draft.aside.pop("name", {}).get("loop") or draft.aside.get(KIND, {}).get("loop") or "main"
    named = DraftLoop(_free_name(draft, stem))
    _rename(draft, first, named)
    return named


def _free_name(draft: Draft, stem: str) -> str:
    name = stem
    while not _is_free(draft, name):
        name = re.sub(r"\d*$", lambda found: str(int(found[0] or 1) + 1), name, count=1)
    return name


def _is_free(draft: Draft, name: str) -> bool:
    loop = DraftLoop(name)
    return not (draft.has(loop.table) or _roles_with_entries(draft, loop) or loop in removed_loops(draft))


def _roles_with_entries(draft: Draft, loop: DraftLoop) -> set[str]:
    return {role for role in (*ROLES, MODE) for t in _TABLES_OF_TAGS if draft.has(f"{t}.{loop.tag(role)}")}


def _chain(draft: Draft, loop: DraftLoop, way: Literal["master", "slave"]) -> list[DraftLoop]:
    """The loop, then its master and that one's master, or else its slaves."""
    chain = [loop]
    while (following := getattr(chain[-1], way)(draft)) and following not in chain:
        chain.append(following)
    return chain
