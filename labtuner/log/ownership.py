"""One campaign at a time writes a log. The lock goes when its process dies, which shows a crash."""

from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from labtuner.errors import LogError


def _lock_path(log: Path) -> Path:
    log = log.resolve()
    return log.with_name(log.name + ".lock")


class Ownership:
    """The right to write a log, held from construction to `release`. Raises LogError if it is taken."""

    def __init__(self, log: Path) -> None:
        self._path = _lock_path(log)
        self._lock = FileLock(self._path, thread_local=False)
        try:
            # A reader that is looking for a crash holds the lock for an instant.
            self._lock.acquire(timeout=1)
        except Timeout:
            raise LogError(f"{log}: another campaign is writing this log; stop it first") from None
        except OSError as error:
            raise LogError(f"{log}: its folder cannot be written: {error.strerror}; move the log") from None

    def release(self) -> None:
        # POSIX needs the file removed while it is still locked; Windows allows it only afterwards.
        if self._lock.is_locked:
            with suppress(OSError):
                self._path.unlink()
            self._lock.release()


def is_owned(log: Path) -> bool:
    """Whether a live process has this log open for writing."""
    path = _lock_path(log)
    return path.exists() and is_held(path, 0)


def is_held(lock: Path, timeout_s: float) -> bool:
    """Whether someone holds this lock's file for so long. The file is made if it is missing."""
    try:
        with FileLock(lock, timeout=timeout_s):
            return False
    except Timeout:
        return True
    except OSError:
        return False
