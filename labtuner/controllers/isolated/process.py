"""Our side of a process that runs a user's controller."""

import math
import weakref
from collections.abc import Mapping
from typing import Any

from labtuner.controllers.isolated.guarded_process import START_S, GuardedProcess
from labtuner.errors import ControllerFault, LinkError, RigError, StudyError
from labtuner.records import Tuning
from labtuner.study import Study
from labtuner.system.child_process import GRACE_S

Measured = list[dict[str, float]]
"""For each copy of the controller in a slot."""
Inputs = list[dict[str, float] | None]
"""Each copy's answer, all finite, or None for a failed solve."""


class ControllerProcess(GuardedProcess):
    """One thread may use it at a time, and any may close it. Once `close.alive` is false, make a new one.

    `begin` and `step` raise ControllerFault, or the LinkError or RigError that the controller raised.
    """

    _death_error = ControllerFault

    def __init__(self, study: Study, text: str | None, on_twin: bool = False) -> None:
        """Starts the process and returns at once. `text` is the controller file's, or None for a plug-in.

        `on_twin` keeps the process after a fault that it has survived, and its libraries to one thread.
        """
        assert study.controller is not None
        super().__init__("labtuner.controllers.isolated.child", study.controller.kind, study.controller_file)
        self._study, self._text = study, text
        self.close = weakref.finalize(self, self._process.kill)
        """Ends the process at once, with any that it has started."""
        self._loaded, self._on_twin = False, on_twin
        self.took_s = 0.0
        """How long the controller itself took over the last request."""

    def load(self) -> None:
        """Runs the controller's `__init__`, if that has not been done. It may also raise StudyError."""
        if not self._loaded:
            given = {"study": self._study.to_plain(), "text": self._text, "one_thread": self._on_twin}
            if self._text is None and not self._on_twin:
                given["toml"] = self._study.text  # On a rig, a plug-in is built from the whole study.
            self._ask("load", given, self._study.safety.begin_timeout_s, START_S)
            self._loaded = True

    def begin(self, tuning: Tuning, copies: int = 1, slot: int = 0, limit_s: float = math.inf) -> None:
        """Gives the tuning to so many copies of the controller. Each `slot` has copies of its own."""
        self.load()
        limit_s = min(limit_s, copies * self._study.safety.begin_timeout_s)
        self._ask("begin", {"slot": slot, "tuning": tuning, "copies": copies}, limit_s)

    def step(self, slots: Mapping[int, Measured], limit_s: float) -> list[Inputs]:
        """The answers of each slot, in order. `limit_s` is for all together."""
        answers: list[Inputs] = self._ask("step", {"slots": list(slots.items())}, limit_s)
        return answers

    def _end(self) -> None:
        self.close()

    def _ask(self, do: str, given: dict[str, Any], limit_s: float, grace_s: float = GRACE_S) -> Any:
        reply = self._exchange(do, given, limit_s, grace_s, "loading" if do == "load" else do)
        self.took_s = reply["took_s"]
        if fault := reply.get("fault"):
            if self._on_twin and do != "load":
                raise ControllerFault(f"{self._place(fault['line'])}: {fault['problem']}")
            self.close()
            if fault["kind"] == "study" and do == "load":
                raise StudyError(fault["key"], f"{fault['problem']} ({self._place(fault['line'])})")
            error = {"link": LinkError, "rig": RigError}.get(fault["kind"], ControllerFault)
            raise error(f"{self._place(fault['line'])}: {fault['problem']}{self._last_print()}")
        return reply["answer"]
