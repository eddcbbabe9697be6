"""One loop of a study as if it were the only one, so that the code for one loop serves each of several."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from labtuner.records import Trace
from labtuner.study.loop_section import LoopSection
from labtuner.study.model import Study
from labtuner.study.named_loops import ROLES, of_loop, tag_name
from labtuner.study.sections import Objective, Signal

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class StudyLoop:
    whole: Study
    name: str
    """Empty for the loop of [loop], for which every method here changes nothing."""

    @property
    def section(self) -> LoopSection:
        return self.whole.loop_sections[self.name]

    @property
    def slave(self) -> str | None:
        return next((name for name, each in self.whole.loops.items() if each.master == self.name), None)

    @property
    def top(self) -> "StudyLoop":
        """Its outermost master, or the loop itself."""
        return StudyLoop(self.whole, self.section.master).top if self.section.master else self

    def tag(self, role: str) -> str:
        """The whole study's name for this loop's "PV", "Kp" or the like."""
        return self._tags[role]

    def own(self, named: Mapping[str, _Value]) -> dict[str, _Value]:
        """This loop's part of a tuning or of some signals, under plain names such as "PV"."""
        if not self.name:
            return dict(named)
        return {role: named[tag] for role, tag in self._tags.items() if tag in named}

    def tagged(self, own: Mapping[str, _Value]) -> dict[str, _Value]:
        """The inverse of `own`."""
        return {self._tags.get(role, role): value for role, value in own.items()}

    def trace(self, whole: Trace) -> Trace:
        return Trace(whole.time_s, self.own(whole.columns))

    @cached_property
    def study(self) -> Study:
        """With [loop] and plain names. That of a slave has SP among its signals, and writes nothing."""
        whole = self.whole
        if not self.name:
            return whole
        rig, setpoints = whole.rig, of_loop(self.name, whole.experiment.setpoints)
        mode, automatic = whole.modes.get(self.name, (None, rig.automatic))
        own_rig: dict[str, object] = {"tags": self.own(rig.tags), "initial": self.own(rig.initial)}
        alone = Study.model_construct(
            **{key: getattr(whole, key) for key in ("format", "name", "search", "safety")},
            rig=rig.model_copy(update=own_rig | {"mode": mode, "automatic": automatic}),
            loop=self.section,
            experiment=whole.experiment.model_copy(update={"setpoints": setpoints}),
            signals=self._signals(),
            parameters=self.own(whole.parameters),
            objective=Objective(minimize="iae(SP, PV) / travel(SP)", unit="s"),
        )
        ranges = {f"{role}.range" for role, tag in self._tags.items() if whole.is_unbounded(tag)}
        alone._supplied = frozenset({"experiment", "objective", *ranges})
        alone._folder, alone._source = whole.folder, whole.source
        return alone

    def _signals(self) -> dict[str, Signal]:
        """A tag that a master and its slave share is the one's output, and the other's set-point."""
        signals = self.own(self.whole.signals)
        if self.tag("OP") != tag_name(self.name, "OP"):
            signals["OP"] = signals["OP"].model_copy(update={"input": True, "range": self.section.op_range})
        if self.tag("SP") != tag_name(self.name, "SP"):
            signals["SP"] = signals["SP"].model_copy(update={"input": False})
        return signals

    @cached_property
    def _tags(self) -> dict[str, str]:
        tag_of = self.whole.tag_of if self.name else tag_name
        return {role: tag_of(self.name, role) for role in ROLES}


def loops_of(study: Study) -> dict[str, StudyLoop]:
    """By name, in the study's order. Empty unless [loop] or [loops] stands for the controller."""
    return {name: StudyLoop(study, name) for name in study.loop_sections} if study.tunes_loop else {}
