"""The window's end of a worker process. Threads start it, write to it and read it, so nothing waits."""

import json
import subprocess
import sys
from collections.abc import Callable
from queue import SimpleQueue
from threading import Thread
from typing import Any

from labtuner.log.json_records import to_json
from labtuner.study import Study
from labtuner.system.child_process import ChildProcess

from .background import dispatcher


def study_as_json(study: Study) -> dict[str, str]:
    """All that the worker needs to parse the same study."""
    return {"text": study.text, "folder": str(study.folder), "source": study.source}


class WorkerProcess:
    """Starts a worker, and calls `receive(kind, value)` in the window's thread for each of its replies.

    The kind is "gone" if the process ends before `close` was called. `module` names the worker.
    """

    def __init__(self, receive: Callable[[str, Any], None], module: str = "worker") -> None:
        self._receive, self._dispatcher, self._module = receive, dispatcher(), module
        self._requests: SimpleQueue[str | None] = SimpleQueue()
        self._process: ChildProcess | None = None
        self._closed = self._abandoned = False
        # Not a daemon: Python's exit waits until the process has restored the plant or written its file.
        self._thread = Thread(target=self._run, name="worker process")
        self._thread.start()

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    def send(self, **request: object) -> None:
        """Queue a request, which has a `job` or a `command`. Safe in any thread and in a signal handler."""
        self._requests.put(to_json(request))

    def finish(self) -> None:
        """No more requests follow, so the process ends by itself, also if the window has closed by then."""
        self._requests.put(None)

    def close(self, abandon: bool = False) -> None:
        """The process stops its work in order and ends. `abandon` kills it, for work that only reads."""
        self._closed, self._abandoned = True, abandon
        self._requests.put(None)

    def wait(self) -> None:
        self._thread.join()

    def _post(self, kind: str, value: object) -> None:
        if not self._closed:
            self._dispatcher.post(lambda: None if self._closed else self._receive(kind, value))

    def _run(self) -> None:
        try:
            stderr = subprocess.DEVNULL if sys.__stderr__ is None else None
            process = self._process = ChildProcess(f"labtuner.gui.backend.{self._module}", stderr=stderr)
        except OSError as error:
            self._post("gone", f"it could not be started: {error}")
            return
        reader = Thread(target=self._read, args=(process,), daemon=True)
        reader.start()
        while (line := self._requests.get()) is not None:
            process.send(line)
        process.finish()
        if self._abandoned:
            process.kill()
        reader.join()

    def _read(self, process: ChildProcess) -> None:
        while line := process.receive():
            reply = json.loads(line)
            self._post(reply["kind"], reply["value"])
        self._post("gone", f"it ended with status {process.status()}")
        self._requests.put(None)
