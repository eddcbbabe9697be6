"""The tags of a ControlLogix or CompactLogix controller."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cache
from typing import Any

from labtuner.errors import LinkError, RigError, StudyError
from labtuner.rig import Reading, TagEntry
from labtuner.scoring.reasons import IS_IGNORED
from labtuner.study import Study
from labtuner.study.rig_section import RigSection

from ..codec import Codec
from ..coded_tags import CodedTags, refused
from ..diagnosis import Diagnosis, Mistake, Rarity, scale_mistakes
from ..needed_tags import needed_tags, refuse_shared_nodes
from ..places import require_room_for_writes
from ..retrying_link import RefusedError
from . import pid_blocks
from .link import CODEC_BY_TYPE, LogixLink, Value
from .program_control import PideSetpoint, pide_setpoints
from .tag_list import entries_below

_EXAMPLE = '"TIC101.KP"'
# Names with up to three indices each, joined by points, and perhaps a bit's number. Programs and modules
# have colons in their names.
_NAME = r"[A-Za-z_][\w:]{0,80}(\[(0|[1-9]\d{0,8})(,(0|[1-9]\d{0,8})){0,2}])?"
_NODE = re.compile(rf"{_NAME}(\.{_NAME}){{0,20}}(\.\d\d?)?", re.ASCII)


@dataclass(frozen=True)
class _Variable:
    name: str
    location: str
    """Its node."""
    type: str
    """The controller's name for it, or "" where the tag cannot be read."""
    codec: Codec


class LogixTags(CodedTags):
    """The Tags protocol over EtherNet/IP. The controller knows each tag's type, so the study's is ignored."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._link = LogixLink(study.rig)
        self._nodes = {name: _node(name, study.rig) for name in needed_tags(study, f"node = {_EXAMPLE}")}
        # SP may be on the working set-point's node by mistake, which `inspect` explains better.
        others = {name: node for name, node in self._nodes.items() if name not in study.internal_signals}
        refuse_shared_nodes(study, {name: node.lower() for name, node in others.items()})
        self._types: dict[str, str] = {}
        """By node, as last read. The link refuses a write whose type no longer fits."""
        self._were_read: set[str] = set()
        self._pide_setpoints = pide_setpoints(study, self._nodes)
        self._ignored: dict[PideSetpoint, str] = {}
        """For each that is watched: why its block did not follow it at the last reading, or nothing."""
        self._have_state: set[PideSetpoint] = set()
        self.description = f"Logix controller at {self._link}"

    def open(self) -> None:
        """A tag that is wrong fails only where it is used, so that `inspect` can show all of them."""
        self._link.open()
        self._ignored = dict.fromkeys(self._pide_setpoints, "")

    def read(self, names: Sequence[str]) -> dict[str, float]:
        """A PIDE's Program/Operator state comes along with its set-point, in the same request."""
        values, watched = {}, [each for each in self._ignored if each.name in names]
        answers = self._link.read([*(self._nodes[n] for n in names), *(each.state_node for each in watched)])
        for name, answer in zip(names, answers, strict=False):
            if isinstance(answer, RefusedError):
                raise refused([self._label(name)], answer, name in self._were_read)
            self._types[self._nodes[name]] = answer.type
            values[name] = self._codec(name).scaled(answer.raw)
        self._were_read.update(names)
        self._note_states(watched, answers[len(names) :])
        return values

    def why_setpoint_is_ignored(self) -> str:
        return next(filter(None, self._ignored.values()), "")

    def write(self, values: Mapping[str, float]) -> None:
        """Nothing is sent unless all values fit their types. They go in one request."""
        written = {
            self._nodes[name]: Value(self._codec(name).raw(words), self._types[self._nodes[name]])
            for name, words in self._encoded(values).items()
        }
        refusals = self._link.write(written) if written else {}
        if names := [name for name in values if self._nodes[name] in refusals]:
            raise refused([*map(self._label, names)], refusals[self._nodes[names[0]]])

    def inspect(self, names: Sequence[str]) -> list[Reading]:
        self._types, tag_list = {}, cache(self._tag_list_if_any)

        def mistakes(rig: RigSection, suspect: _Variable) -> list[Mistake]:
            return scale_mistakes(suspect) if suspect.type else _misspellings(rig, suspect, *tag_list())

        readings = Diagnosis(
            self._study,
            names,
            self._locate,
            lambda variable: variable.codec.words(self._link.value(variable.location).raw),
            mistakes,
            raw_in_words=lambda variable, words: f"{variable.type} {variable.codec.raw(words):.7g}",
        ).readings()
        misfits = pid_blocks.misfits(self._link, self._study, self._nodes)
        if watched := [each for each in self._ignored if each.name in names]:
            self._note_states(watched, self._link.read([each.state_node for each in watched]))
        for setpoint, why in self._ignored.items():
            if why:
                remedy = setpoint.other_member
                problem = f"{IS_IGNORED}: {why}. If it is to stay as it is, change {remedy.text}"
                misfits[setpoint.name] = (problem, [remedy])
        for each in readings:
            try:
                if each.value is not None:
                    require_room_for_writes(self._study, {each.name: self._codec(each.name)})
            except StudyError as error:
                misfits[each.name] = (f"cannot hold what is to be written: {error.problem}", [])
        return [
            replace(each, problem=misfits[each.name][0], remedies=misfits[each.name][1])
            if each.name in misfits and not each.problem
            else each
            for each in readings
        ]

    def browse(self, parent: str) -> list[TagEntry]:
        return entries_below(parent, *self._link.tag_list())

    def pid_keys(self, name: str) -> dict[str, Any]:
        if not _NODE.fullmatch(name := name.strip()):
            raise RigError(f"'{name}' is no name of a tag; write it like TIC101 or Program:Main.TIC101")
        return pid_blocks.pid_keys(self._link, name)

    def close(self) -> None:
        self._link.close()

    def _note_states(self, setpoints: list[PideSetpoint], states: list[Value | RefusedError]) -> None:
        for setpoint, state in zip(setpoints, states, strict=True):
            if isinstance(state, Value):
                self._ignored[setpoint] = setpoint.why_ignored(state.raw)
                self._have_state.add(setpoint)
            elif setpoint not in self._have_state:
                # The structure is the user's own. A tag that is missing would cost a request at each sample.
                del self._ignored[setpoint]

    def _label(self, name: str) -> str:
        return f"{name} ({self._nodes[name]})"

    def _codec(self, name: str) -> Codec:
        if self._nodes[name] not in self._types:
            self.read([name])
        return self._locate(name, self._study.rig).codec

    def _locate(self, name: str, rig: RigSection) -> _Variable:
        node, tag = _node(name, rig), rig.tags[name]
        if node not in self._types and isinstance(answer := self._link.read([node])[0], Value):
            self._types[node] = answer.type
        kind = self._types.get(node, "")
        return _Variable(
            name, node, kind, Codec(CODEC_BY_TYPE.get(kind, "float64"), "ABCD", tag.scale, tag.offset)
        )

    def _tag_list_if_any(self) -> tuple[list[Any], dict[str, Any]]:
        try:
            return self._link.tag_list()
        except LinkError:
            # Simulators and gateways may end the session over a request that they do not know.
            self._link.open()
        except RefusedError:
            pass
        return [], {}


def _node(name: str, rig: RigSection) -> str:
    """The controller's name for a tag, with its bit. Raises StudyError."""
    tag = rig.tags[name]
    node = (tag.node or "").replace(" ", "") + ("" if tag.bit is None else f".{tag.bit}")
    if not _NODE.fullmatch(node):
        problem = f'give the tag\'s name, such as {_EXAMPLE}, "Program:Main.Level[2]" or "Status.5"'
        raise StudyError(f"rig.tags.{name}.node", problem + (f", not '{node}'" if tag.node else ""))
    return node


def _misspellings(
    rig: RigSection, suspect: _Variable, tags: list[Any], structures: dict[str, Any]
) -> list[Mistake]:
    """For a tag that cannot be read: the same name within a program, and the nearest name beside it."""
    node = rig.tags[suspect.name].node or ""
    parent, _, last = node.rpartition(".")
    siblings = {each.name.lower(): each.node for each in entries_below(parent, tags, structures)}
    programs = [each.TagName for each in tags if re.fullmatch(r"Program:\w+", each.TagName)]
    return [
        *(
            Mistake.in_tag(suspect.name, "its scope", "node", f"{each}.{node}", Rarity.COMMON)
            for each in programs
        ),
        *(
            Mistake.in_tag(suspect.name, "the spelling", "node", siblings[each], Rarity.OCCASIONAL)
            for each in get_close_matches(last.lower(), siblings, n=1)
        ),
    ]
