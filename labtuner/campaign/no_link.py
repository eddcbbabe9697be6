"""Stands where the rig would be: for a manual rig, and for work that must not touch the study's own."""

from typing import NoReturn

from labtuner.errors import InputError
from labtuner.rig import Progress, Reading

HAS_NO_LINK = 'a rig with driver = "manual" has no link'


class NoLink:
    """A `labtuner.rig.Rig` that is always idle, and can do nothing."""

    def poll(self, timeout_s: float) -> Progress:
        return Progress("idle")

    def inspect(self) -> list[Reading]:
        return []

    def close(self) -> None:
        return

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise InputError(f"{HAS_NO_LINK}; use labtuner ask and labtuner tell")

    connect = claim = read = write = start = stop = restore = _refuse
