"""Finds out whether a set-point that has moved is driven by another loop, and says how to add that master."""

from collections.abc import Iterable
from contextlib import suppress
from typing import NoReturn

from labtuner.campaign.status import Halt, Status
from labtuner.errors import RigError
from labtuner.experiment.tags_rig import TagsRig
from labtuner.records import State
from labtuner.rig import Rig
from labtuner.scoring.reasons import ASK_FOR_MASTER
from labtuner.scoring.setpoint_monitor import setpoint_tolerances
from labtuner.scoring.wandering import wandering
from labtuner.study import Study
from labtuner.study.each_loop import loops_of


class MissingMaster:
    """For a real plant. It only reads."""

    def __init__(self, study: Study, rig: Rig, status: Status) -> None:
        self._study, self._rig, self._status, self._loops = study, rig, status, loops_of(study)

    def why_driven(self, moved: Iterable[str]) -> str:
        """A clause if one of these changed settings is a set-point that a master moves. Else nothing."""
        names = [name for name in moved if name in {loop.tag("SP") for loop in self._loops.values()}]
        # A link that fails now leaves the question open, and shows again at the next call that matters.
        with suppress(RigError):
            for name in names:
                if master := self._copied_by(name):
                    return f"{name} moves with {self._loops[master].tag('OP')}; {ASK_FOR_MASTER}"
            for name in wandering(self._rig.read, names, self._go_on):
                seen = "keeps moving by itself, as it does in a cascade, or where it tracks PV in manual"
                return f"{name} {seen}; {ASK_FOR_MASTER}"
        return ""

    def pause(self, reason: str) -> NoReturn:
        self._status.event("alarm", "cascade", f"{reason.split()[0]} seems to come from a master.")
        raise Halt(State.PAUSED, f"Paused, because {with_remedy(self._study, reason)}")

    def _copied_by(self, setpoint: str) -> str:
        """Another loop of the study whose OP reads as this set-point does, or nothing."""
        others = {n: x.tag("OP") for n, x in self._loops.items() if x.tag("SP") != setpoint and not x.slave}
        if not others or not isinstance(self._rig, TagsRig):
            return ""
        values, near = self._rig.read_signals(), setpoint_tolerances(self._study, setpoint)[1]
        return next((name for name, op in others.items() if abs(values[op] - values[setpoint]) <= near), "")

    def _go_on(self) -> bool:
        self._status.keep_rig_alive()
        return not self._status.stop_wanted


def with_remedy(study: Study, reason: str) -> str:
    """`reason` begins with a set-point's tag, and asks for a master."""
    loops = loops_of(study)
    slave = next((name for name, loop in loops.items() if reason.startswith(f"{loop.tag('SP')} ")), "")
    free = [name for name, loop in loops.items() if name != slave and not loop.slave]
    new = 'master = "outer", and add [loops.outer] with its step, its band and its tags'
    if not slave:
        tags = "Each tag's name begins with that of its loop, as in inner_PV"
        keys = f"rename [loop] to [loops.inner], give it {new}. {tags}"
    elif named := [name for name in free if f" {loops[name].tag('OP')};" in reason]:
        keys = f'give [loops.{slave}] master = "{named[0]}"'
    else:
        keys = f"give [loops.{slave}] " + "".join(f'master = "{name}"; or ' for name in free) + new
    return (
        f"{reason} If so, add the master to the study: {keys}. A new campaign then tunes the cascade without "
        "opening it. Or switch the loop from cascade to automatic, and try again."
    )
