"""What each process that runs a user's code does: load it, time each call, and name the line of a fault."""

import faulthandler
import json
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, NoReturn, TextIO

import numpy as np

from labtuner import plugins
from labtuner.controllers.isolated.guarded_process import EXIT_MARK
from labtuner.errors import InputError, LinkError, RigError, StudyError
from labtuner.system.child_process import private_pipes

_MOST_CHARACTERS = 300


class Nonsense(Exception):
    """A mistake that raised nothing in the user's code."""

    def __init__(self, problem: str, line: int | None = None) -> None:
        super().__init__(problem)
        self.line = line


class UsersCode:
    """A subclass has a method for each kind of request."""

    def __init__(self) -> None:
        self._path: Path | None = None
        """The user's file, or None for code that is installed."""
        self._frame: FrameType | None = None

    def fault(self, error: BaseException) -> dict[str, Any]:
        """What went wrong, with the deepest line of the user's file, and which of our errors it was."""
        frames = traceback.extract_tb(error.__traceback__)
        line = next((each.lineno for each in reversed(frames) if each.filename == str(self._path)), None)
        problem = f"{type(error).__name__}: {error}".removesuffix(": ")
        if isinstance(error, Nonsense):
            line, problem = error.line, str(error)
        elif isinstance(error, SyntaxError) and error.filename == str(self._path):
            line, problem = error.lineno, f"{type(error).__name__}: {error.msg}"
        elif isinstance(error, ModuleNotFoundError) and error.name:
            problem = f"it {plugins.missing_package(error)}"
        elif isinstance(error, StudyError):
            return {"kind": "study", "key": error.key, "problem": error.problem, "line": line}
        elif isinstance(error, InputError | RigError):
            problem = str(error)
        kind = "link" if isinstance(error, LinkError) else "rig" if isinstance(error, RigError) else ""
        return {"kind": kind, "problem": " ".join(problem.split())[:_MOST_CHARACTERS], "line": line}

    def _enter_folder_of(self, path: Path | None) -> None:
        self._path = path
        # A Dask worker on another computer may lack the folder.
        if path is not None and path.parent.is_dir():
            os.chdir(path.parent)
            # Last, so that a file named like a library does not hide that library.
            sys.path.append(str(path.parent))

    def _class_in(self, text: str, name: str, wanted: str) -> Any:
        """Runs the file anew. `wanted` lists the methods that the class needs."""
        module = ModuleType(f"labtuner_{name.lower()}_{len(sys.modules)}")
        module.__file__ = str(self._path)
        sys.modules[module.__name__] = module
        exec(compile(text, str(self._path), "exec", dont_inherit=True), module.__dict__)
        if not callable(made := getattr(module, name, None)):
            raise Nonsense(f"it has no class named {name}; write one, with {wanted}")
        return made

    def _traced(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """Calls it so that `_returned` can name the line."""
        self._frame = None
        sys.setprofile(self._keep_frame)
        try:
            return method(*arguments)
        finally:
            sys.setprofile(None)

    def _keep_frame(self, frame: FrameType, event: str, _: object) -> None:
        """A frame that has ended still knows the line at which it returned."""
        if event == "call" and (self._path is None or frame.f_code.co_filename == str(self._path)):
            self._frame = frame
            sys.setprofile(None)

    def _returned(self, method: str, what: str) -> Nonsense:
        line = self._frame.f_lineno if self._frame and self._path else None
        return Nonsense(f"{method} returned {what}", line)


def number(value: Any) -> float | None:
    """None unless the value is one real number, which may be wrapped in a NumPy or CasADi array."""
    if type(value) is float:
        return value
    try:
        array = np.asarray(value)
        is_real = array.dtype.kind in "biuf" or (array.dtype.kind == "O" and hasattr(value, "__float__"))
        return float(array.item()) if is_real else None
    except (TypeError, ValueError, OverflowError):
        return None


def _exit_with_lines(status: int, real_exit: Callable[[int], NoReturn] = os._exit) -> NoReturn:
    """Stands in for `os._exit`, which would leave no trace of the line that called it."""
    os.write(2, f"\n{EXIT_MARK}\n".encode())
    faulthandler.dump_traceback(2)
    real_exit(status)


def guarded_pipes() -> tuple[TextIO, TextIO]:
    """As `private_pipes`. From now on, the process prints its threads' lines if it crashes or is ended."""
    pipes = private_pipes()
    sys.stdout = sys.stderr
    faulthandler.enable(2)
    os._exit = _exit_with_lines
    return pipes


def answer_requests(host: UsersCode, requests: Iterable[str], replies: TextIO) -> None:
    """Answers each of `GuardedProcess`'s lines with another, until they end."""
    for line in requests:
        request = json.loads(line)
        work: Callable[..., Any] = getattr(host, request["do"])
        # This timer needs no Python to run, so it also ends a loop in C code, even after the parent has died.
        faulthandler.dump_traceback_later(request["limit_s"], exit=True, file=2)
        began_s = time.perf_counter()
        try:
            reply = {"answer": work(**request["with"])}
        except BaseException as error:
            reply = {"fault": host.fault(error)}
        reply["took_s"] = time.perf_counter() - began_s
        faulthandler.cancel_dump_traceback_later()
        # If the parent has died, the requests end next.
        with suppress(OSError):
            replies.write(json.dumps(reply) + "\n")
            replies.flush()
