"""A child process that exchanges lines of text with its parent, on its standard input and output."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread
from typing import IO, TextIO

# Enough of what a process printed to hold Python's list of its threads' lines.
_KEPT_BYTES = 32_768
GRACE_S = 2.0
"""How long a process that is ending is given for that, on a busy computer."""


class ChildProcess:
    """The parent's end. One thread may send, one may receive, and any may kill."""

    def __init__(self, module: str, *arguments: str, stderr: int | None = subprocess.PIPE) -> None:
        """Starts it and returns at once. Unless `stderr` says otherwise, `printed` gets what it prints."""
        self._process = start_child(module, *arguments, stderr=stderr)
        assert self._process.stdin is not None
        self.pid, self._requests = self._process.pid, self._process.stdin
        self._replies: SimpleQueue[str] = SimpleQueue()
        self._printed = bytearray()
        self._listener = Thread(target=self._keep_printed, args=(self._process.stderr,), daemon=True)
        self._listener.start()
        Thread(target=self._relay, args=(self._process.stdout,), daemon=True).start()

    def send(self, line: str) -> None:
        """If the process has ended, that shows in `receive`."""
        with suppress(OSError, ValueError):
            self._requests.write(line + "\n")
            self._requests.flush()

    def receive(self, timeout_s: float | None = None) -> str:
        """The next whole line, or nothing when the process ends. Raises queue.Empty at the time-out."""
        return self._replies.get(timeout=timeout_s)

    def finish(self) -> None:
        """Tells the process that no more requests follow."""
        with suppress(OSError):
            self._requests.close()

    def status(self, timeout_s: float | None = None) -> int | None:
        """Waits for the end. Returns the exit status, or None at the time-out."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(timeout_s)
        return self._process.returncode

    def kill(self) -> None:
        """Ends the process at once, with any that it has started in its group."""
        with suppress(OSError):
            if sys.platform != "win32":
                os.killpg(self.pid, signal.SIGKILL)
        self._process.kill()
        self._process.wait()
        self.finish()

    def printed(self) -> str:
        """The last of what a process printed, once it has ended."""
        self._listener.join(GRACE_S)
        return bytes(self._printed).decode(errors="replace").replace("\r\n", "\n")

    def _relay(self, pipe: IO[str]) -> None:
        with pipe:
            for line in pipe:
                if line.endswith("\n"):
                    self._replies.put(line)
        self._replies.put("")

    def _keep_printed(self, pipe: IO[str] | None) -> None:
        """A solver may print without end, so this fills neither the pipe, nor the terminal, nor the disk."""
        if pipe is not None:
            with pipe:
                while chunk := os.read(pipe.fileno(), _KEPT_BYTES):
                    self._printed[:] = (self._printed + chunk)[-_KEPT_BYTES:]


def start_child(module: str, *arguments: str, stderr: IO[bytes] | int | None) -> subprocess.Popen[str]:
    """Runs `python -m module arguments`, with pipes for its standard input and output.

    The child gets a process group of its own, so that Ctrl-C reaches only the parent, which ends it in order.
    """
    flags = sum(getattr(subprocess, name, 0) for name in ("CREATE_NEW_PROCESS_GROUP", "CREATE_NO_WINDOW"))
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=stderr,
        encoding="utf-8",
        errors="replace",
        start_new_session=True,
        creationflags=flags,
    )


def private_pipes() -> tuple[TextIO, TextIO]:
    """Call this in the child. Returns the pipe of requests from the parent, and the pipe for the replies.

    They are moved off the standard streams, and what is printed from then on goes to standard error.
    Libraries and a user's model may print or read, and on Windows a thread that blocks on standard input
    stalls the loading of libraries.
    """
    requests, replies = os.fdopen(os.dup(0), encoding="utf-8"), os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return requests, replies
