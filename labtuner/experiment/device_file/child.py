"""The process that runs a user's `Device`. When its parent's requests end, it leaves the plant safe."""

import faulthandler
import json
import math
import os
import reprlib
import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from threading import Lock, Thread
from typing import Any, TextIO

from labtuner.controllers.isolated.answering import (
    Nonsense,
    UsersCode,
    answer_requests,
    guarded_pipes,
    number,
)
from labtuner.system.child_process import start_child

_MODULE = "labtuner.experiment.device_file.child"
_WANTED = "__init__(self, options), read(self) and write(self, values)"
# Enough to find a misspelt name among them.
_MOST_OTHER_NAMES = 100


class Host(UsersCode):
    def __init__(self) -> None:
        super().__init__()
        self._device: Any = None
        self._loaded_with: dict[str, Any] = {}
        self._opened_with: dict[str, Any] = {}
        self._owed: dict[str, float] = {}
        """What to write if labtuner ends now."""
        self.timeout_s = 0.0

    def load(self, path: str, text: str) -> None:
        self._loaded_with = {"path": path, "text": text}
        self._enter_folder_of(Path(path))
        self._class = self._class_in(text, "Device", _WANTED)
        for method in ("read", "write"):
            if not callable(getattr(self._class, method, None)):
                raise Nonsense(f"its class Device has no method {method}; it needs {_WANTED}")

    def open(
        self, options: dict[str, Any], owed: dict[str, float], timeout_s: float, open_timeout_s: float
    ) -> None:
        self._opened_with = {"options": options, "timeout_s": timeout_s, "open_timeout_s": open_timeout_s}
        self._owed, self.timeout_s = owed, timeout_s
        made = self._class
        self._device = made() if made.__init__ is object.__init__ else made(options)

    def read(self, names: list[str]) -> dict[str, Any]:
        """Returns the `values` that it gives for any of these names, and the names of `others`."""
        answer = self._traced(self._device.read)
        if not isinstance(answer, Mapping):
            shown = reprlib.repr(answer)
            raise self._returned("read", f'{shown}; return a dictionary, as in {{"{names[0]}": 21.5}}')
        return {
            "values": {name: self._value(name, answer[name]) for name in names if name in answer},
            "others": [str(each) for each in answer if each not in names][:_MOST_OTHER_NAMES],
        }

    def write(self, values: dict[str, float], owed: dict[str, float], then_owed: dict[str, float]) -> None:
        """A write that fails may have arrived in part, so `owed` holds until this one is done."""
        self._owed = owed
        self._device.write(values)
        self._owed = then_owed

    def retire(self, safe: dict[str, float]) -> None:
        """After an exception. The next process may fail to open what this one still has open."""
        self._owed = safe
        self.leave()

    def leave(self) -> bool:
        """Write what is owed, and close. One instrument's failure does not hold up the other values."""
        device, self._device = self._device, None
        if device is None:
            return True
        owed = self._owed
        done = not owed or self._tried(lambda: device.write(dict(owed)))
        if not done and len(owed) > 1:
            singly = [self._tried(lambda n=name: device.write({n: owed[n]})) for name in owed]
            done = all(singly)
        self._tried(getattr(device, "close", lambda: None))
        return done

    def hand_over(self) -> None:
        """Have a new process write what is owed, since this one cannot."""
        if self._owed:
            successor = start_child(_MODULE, "successor", stderr=subprocess.DEVNULL)
            assert successor.stdin is not None
            with successor.stdin as pipe:
                json.dump([self._loaded_with, {**self._opened_with, "owed": self._owed}], pipe)

    def fault(self, error: BaseException) -> dict[str, Any]:
        fault = super().fault(error)
        return {**fault, "kind": "absent"} if isinstance(error, OSError) else fault

    def _tried(self, call: Any) -> bool:
        faulthandler.dump_traceback_later(self.timeout_s, exit=True, file=2)
        try:
            call()
        except BaseException:
            return False
        return True

    def _value(self, name: str, given: Any) -> float:
        """None and NaN both say that there is no value."""
        if hasattr(given, "units") or hasattr(given, "unit"):
            problem = f"{str(given)[:40]} for {name}; give a plain number in the study's unit"
            raise self._returned("read", f'{problem}, as pint does with .m_as("degC")')
        if (value := math.nan if given is None else number(given)) is None:
            raise self._returned("read", f"{reprlib.repr(given)} for {name}, which is no number")
        return value


def _until_parent_ends(requests: TextIO, host: Host) -> Iterator[str]:
    """The requests. A thread waits for their end, which may come while a call hangs."""
    lines, in_call = SimpleQueue[str](), Lock()

    def relay() -> None:
        for line in requests:
            if line.endswith("\n"):
                lines.put(line)
        # Printing to a parent that is gone would raise in the user's code.
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        if host.timeout_s:
            faulthandler.cancel_dump_traceback_later()
            if not in_call.acquire(timeout=host.timeout_s):
                host.hand_over()
                os._exit(1)
            in_call.release()
        lines.put("")

    Thread(target=relay, daemon=True).start()
    while line := lines.get():
        with in_call:
            yield line


def main() -> None:
    requests, replies = guarded_pipes()
    # At a shut-down every process gets these, and labtuner needs this one to restore the plant.
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: None)
    host = Host()
    if sys.argv[1:] == ["successor"]:
        loaded_with, opened_with = json.load(requests)
        faulthandler.dump_traceback_later(opened_with["open_timeout_s"], exit=True, file=2)
        host.load(**loaded_with)
        host.open(**opened_with)
        host.leave()
    else:
        answer_requests(host, _until_parent_ends(requests, host), replies)
        if not host.leave():
            host.hand_over()


if __name__ == "__main__":
    with suppress(Exception):
        main()
    # Threads that the device has started must not keep the process alive.
    os._exit(0)
