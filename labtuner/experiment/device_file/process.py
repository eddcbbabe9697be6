"""Our side of the process that runs a user's `Device`."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from labtuner.controllers.isolated.guarded_process import START_S, GuardedProcess
from labtuner.errors import LinkError, StudyError, UnansweredError
from labtuner.study import Study
from labtuner.system.child_process import GRACE_S

Values = Mapping[str, float]


class DeviceProcess(GuardedProcess):
    """Any call may raise LinkError. Then `retire` it, and make a new one."""

    _death_error = UnansweredError

    def __init__(self, study: Study) -> None:
        self._path = (study.folder / study.rig.driver).absolute()
        super().__init__("labtuner.experiment.device_file.child", study.rig.driver, self._path)
        self._options = json.loads(json.dumps(study.rig.options, default=str))
        self._timeout_s, self._open_timeout_s = study.rig.timeout_s, study.safety.begin_timeout_s

    def open(self, text: str, owed: Values) -> None:
        """Run the file, and make its `Device`. Raises StudyError for a mistake in the file or the options.

        `owed` is what the process writes if we end before the next `write`.
        """
        try:
            self._ask("load", {"path": str(self._path), "text": text}, self._open_timeout_s, START_S)
        except LinkError as error:
            raise StudyError("rig.driver", str(error)) from None
        limits = {"timeout_s": self._timeout_s, "open_timeout_s": self._open_timeout_s}
        self._ask("open", {"options": self._options, "owed": owed, **limits}, self._open_timeout_s)

    def read(self, names: list[str]) -> tuple[dict[str, float], list[str]]:
        """The values that it gives for any of these names, and its other names."""
        answer = self._ask("read", {"names": names}, self._timeout_s)
        return answer["values"], answer["others"]

    def write(self, values: Values, owed: Values, then_owed: Values) -> None:
        """`owed` stands if the write fails, and `then_owed` once it is done."""
        self._ask("write", {"values": values, "owed": owed, "then_owed": then_owed}, self._timeout_s)

    def retire(self, safe: Values) -> None:
        """End it. If it has survived its fault, it first tries to write the safe inputs, and to close."""
        try:
            if self._process.status(0) is None:
                with suppress(LinkError):
                    self._exchange("retire", {"safe": safe}, self._leaving_s(safe), GRACE_S, "close")
        finally:
            self._end()

    def close(self, owed: Values) -> None:
        """The process writes `owed`, which it has been told before, and closes the device."""
        self._process.finish()
        self._process.status(self._leaving_s(owed) + GRACE_S)
        self._end()

    def _leaving_s(self, values: Values) -> float:
        """For a write of them all, one of each, and closing."""
        return (len(values) + 2) * self._timeout_s

    def _ask(self, do: str, given: dict[str, Any], limit_s: float, grace_s: float = GRACE_S) -> Any:
        call = {"load": "loading", "open": "__init__"}.get(do, do)
        reply = self._exchange(do, given, limit_s, grace_s, call)
        if not (fault := reply.get("fault")):
            return reply["answer"]
        place, problem = self._place(fault["line"]), fault["problem"]
        if fault["kind"] == "study" and do == "open":
            raise StudyError(fault["key"], f"{problem} ({place})")
        if do == "write" and problem.startswith("KeyError"):
            problem += f" (write gets only some names at a time, here {', '.join(given['values'])})"
        is_absent = do == "open" and fault["kind"] in ("absent", "link")
        raise (LinkError if is_absent else UnansweredError)(f"{place}: {problem}")

    def _overdue_advice(self, call: str) -> str:
        key = "safety.begin_timeout_s" if call in ("loading", "__init__") else "rig.timeout_s"
        return f"; if it needs longer, raise {key}"
