"""Our side of a process that runs a user's controller: requests with a time limit, and why one failed."""

import json
import math
import re
import weakref
from collections.abc import Mapping
from queue import Empty
from typing import Any

from labtuner.errors import ControllerFault, LinkError, RigError, StudyError
from labtuner.records import Tuning
from labtuner.study import Study
from labtuner.system.child_process import GRACE_S, ChildProcess

# For Python and labtuner to load on a slow and busy computer, before any of the user's code runs.
_START_S = 60.0
_SHOWN_CHARACTERS = 200

EXIT_MARK = "os._exit was called:"
_DUMP = re.compile(
    rf"(?P<late>Timeout \([\d:.]+\)!)\n|{EXIT_MARK}\n"
    r"|(?:Fatal Python error|Windows fatal exception): (?P<crash>.*)\n"
)

Measured = list[dict[str, float]]
"""For each copy of the controller in a slot."""
Inputs = list[dict[str, float] | None]
"""Each copy's answer, all finite, or None for a failed solve."""


class ControllerProcess:
    """One thread may use it at a time, and any may close it. Once `close.alive` is false, make a new one.

    `begin` and `step` raise ControllerFault, or the LinkError or RigError that the controller raised.
    """

    def __init__(self, study: Study, text: str | None, on_twin: bool = False) -> None:
        """Starts the process and returns at once. `text` is the controller file's, or None for a plug-in.

        `on_twin` keeps the process after a fault that it has survived, and its libraries to one thread.
        """
        assert study.controller is not None
        self._study, self._text, self._name = study, text, study.controller.kind
        self._process = ChildProcess("labtuner.controllers.isolated.child")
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
            self._ask("load", given, self._study.safety.begin_timeout_s, _START_S)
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

    def _ask(self, do: str, given: dict[str, Any], limit_s: float, grace_s: float = GRACE_S) -> Any:
        """The process ends itself at the time limit. It is killed if it has not done so `grace_s` later."""
        try:
            self._process.send(json.dumps({"do": do, "with": given, "limit_s": limit_s}, default=float))
            line = self._process.receive(limit_s + grace_s)
        except Empty:
            line = None
        except BaseException:
            self.close()
            raise
        if not line:
            raise self._death("loading" if do == "load" else do, limit_s, silent=line is None)
        reply = json.loads(line)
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

    def _death(self, call: str, limit_s: float, silent: bool) -> ControllerFault:
        """Python prints the line of each thread as it ends the process, at a time limit or after a crash."""
        if not silent:
            self._process.status(GRACE_S)
        self.close()
        printed = self._process.printed()
        dump = max(_DUMP.finditer(printed), key=re.Match.start, default=None)
        line = self._line_in(printed[dump.end() :]) if dump else None
        if dump and dump["crash"]:
            problem = f"{call} crashed Python ({dump['crash']})"
        elif silent or (dump and dump["late"]):
            problem = f"{call} was still running after {limit_s:.3g} s, and was ended"
        else:
            problem = f"its process ended during {call}, with status {self._process.status()}"
        return ControllerFault(f"{self._place(line)}: {problem}{self._last_print()}")

    def _line_in(self, dump: str) -> int | None:
        """The main thread is listed last, and each thread's deepest call comes first."""
        path = str(self._study.controller_file).encode("ascii", "backslashreplace").decode()
        for thread in reversed(dump.split("\n\n")):
            if found := re.search(rf'File "{re.escape(path)}", line (\d+)', thread):
                return int(found[1])
        return None

    def _place(self, line: int | None) -> str:
        return f"{self._name}, line {line}" if line else self._name

    def _last_print(self) -> str:
        lines = _DUMP.split(self._process.printed())[0].strip().splitlines()
        last = "".join(filter(str.isprintable, lines[-1].strip()))[-_SHOWN_CHARACTERS:] if lines else ""
        return f' (it last printed "{last}")' if last else ""
