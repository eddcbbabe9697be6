"""Our side of a process that runs a user's code: requests with a time limit, and why one went unanswered."""

import json
import re
from pathlib import Path
from queue import Empty
from typing import Any

from labtuner.errors import RigError
from labtuner.system.child_process import GRACE_S, ChildProcess

START_S = 60.0
"""For Python and labtuner to load on a slow and busy computer, before any of the user's code runs."""
_SHOWN_CHARACTERS = 200

EXIT_MARK = "os._exit was called:"
_DUMP = re.compile(
    rf"(?P<late>Timeout \([\d:.]+\)!)\n|{EXIT_MARK}\n"
    r"|(?:Fatal Python error|Windows fatal exception): (?P<crash>.*)\n"
)


class GuardedProcess:
    """Its module answers through `answering.answer_requests`."""

    _death_error: type[RigError]
    """What to raise when the process has hung or died."""

    def __init__(self, module: str, name: str, file: Path | None) -> None:
        """Starts the process and returns at once. `name` is what the study calls the user's `file`."""
        self._process, self._name, self._file = ChildProcess(module), name, file

    def _end(self) -> None:
        self._process.kill()

    def _exchange(
        self, do: str, given: dict[str, Any], limit_s: float, grace_s: float, call: str
    ) -> dict[str, Any]:
        """Returns the reply. `call` is the request's name in a message.

        The process ends itself at the time limit. It is killed if it has not done so `grace_s` later.
        """
        try:
            self._process.send(json.dumps({"do": do, "with": given, "limit_s": limit_s}, default=float))
            line = self._process.receive(limit_s + grace_s)
        except Empty:
            line = None
        except BaseException:
            self._end()
            raise
        if not line:
            raise self._death(call, limit_s, silent=line is None)
        reply: dict[str, Any] = json.loads(line)
        return reply

    def _death(self, call: str, limit_s: float, silent: bool) -> RigError:
        """Python prints the line of each thread as it ends the process, at a time limit or after a crash."""
        if not silent:
            self._process.status(GRACE_S)
        self._end()
        printed = self._process.printed()
        dump = max(_DUMP.finditer(printed), key=re.Match.start, default=None)
        line = self._line_in(printed[dump.end() :]) if dump else None
        if dump and dump["crash"]:
            problem = f"{call} crashed Python ({dump['crash']})"
        elif silent or (dump and dump["late"]):
            problem = (
                f"{call} was still running after {limit_s:.3g} s, and was ended{self._overdue_advice(call)}"
            )
        else:
            problem = f"its process ended during {call}, with status {self._process.status()}"
        return self._death_error(f"{self._place(line)}: {problem}{self._last_print()}")

    def _overdue_advice(self, call: str) -> str:
        return ""

    def _line_in(self, dump: str) -> int | None:
        """The main thread is listed last, and each thread's deepest call comes first."""
        path = str(self._file).encode("ascii", "backslashreplace").decode()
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
