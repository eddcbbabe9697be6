"""Reads one line of standard input at a time, in a way that can be called off and takes no line too many."""

import builtins
import inspect
import os
import select
import signal
import sys
from collections.abc import Callable
from contextlib import suppress

# How soon a read notices that it has been called off. Windows cannot end one before its line comes.
_LOOK_AGAIN_S = 0.25
# Far longer than any answer. It bounds the memory that a stream without line ends can take.
_LONGEST_LINE = 4096


def is_terminal() -> bool:
    """Whether a person can type to us. A background job cannot be typed to."""
    if (descriptor := _descriptor()) is None or not os.isatty(descriptor):
        return False
    if sys.platform != "win32":
        with suppress(OSError):
            return os.tcgetpgrp(descriptor) == os.getpgrp()
    return True


def forget_typed_ahead() -> None:
    """An Enter that was pressed during the last batch says nothing of the next. A pipe keeps its lines."""
    if not is_terminal():
        return
    if sys.platform == "win32":
        import msvcrt

        while msvcrt.kbhit():
            msvcrt.getwch()
    else:
        import termios

        with suppress(termios.error):
            termios.tcflush(sys.stdin.fileno(), termios.TCIFLUSH)


def read_line(called_off: Callable[[], bool] = lambda: False) -> str | None:
    """The next line, stripped. None at the end of the input, and once it is `called_off`."""
    try:
        if (descriptor := _descriptor()) is None:
            return input().strip() if sys.stdin else None
        return _from_descriptor(descriptor, called_off)
    except (EOFError, OSError, NotImplementedError):
        return None


def never_suspend_this_thread() -> None:
    """A background job that reads its terminal is suspended, plant and all. After this the read fails."""
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTTIN})


def _descriptor() -> int | None:
    """None where only `input` reaches the user, as in a notebook."""
    with suppress(AttributeError, OSError, ValueError):
        return sys.stdin.fileno() if inspect.isbuiltin(builtins.input) else None
    return None


def _from_descriptor(descriptor: int, called_off: Callable[[], bool]) -> str | None:
    """Not through sys.stdin, which reads ahead, and whose lock a waiting thread would hold at the exit."""
    line = b""
    while not line.endswith(b"\n"):
        is_ready = sys.platform == "win32" or select.select([descriptor], [], [], _LOOK_AGAIN_S)[0]
        if called_off():
            return None
        if not is_ready:
            continue
        if not (byte := os.read(descriptor, 1)):
            if not line:
                return None
            break
        if len(line) >= _LONGEST_LINE:
            return None
        line += byte
    return line.decode(sys.stdin.encoding or "utf-8", errors="replace").strip()
