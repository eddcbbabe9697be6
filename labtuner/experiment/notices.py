"""Small files by which labtuner's processes on one computer learn of each other, also after a crash.

Beside each notice lies a lock that its author holds. The system releases that when the author dies.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import Generic, TypeVar
from uuid import uuid4

from filelock import BaseFileLock, FileLock
from platformdirs import user_cache_path

from labtuner.log.json_records import from_json, to_json
from labtuner.log.ownership import is_held
from labtuner.system.caches import cache_folder

_Content = TypeVar("_Content")

# Another reader holds a dead author's lock for an instant. The lock is tried every 0.05 s, so three times.
_LOOK_S = 0.1
# An author waits for readers as long as a campaign does for those of its log.
_POST_S = 1.0


class Board(Generic[_Content]):
    """The notices of one kind. With a home that cannot be written, they go to the temporary folder."""

    def __init__(self, folder_name: str, content: type[_Content]) -> None:
        self._folder_name, self._content = folder_name, content

    def folder(self) -> Path:
        """Where a notice is posted. It need not exist yet. Raises OSError if there is no place at all."""
        return Path(os.environ.get("LABTUNER_NOTICES") or cache_folder()) / self._folder_name

    def folders(self) -> list[Path]:
        """Where notices may be: a home that is read-only now need not always have been."""
        found = []
        with suppress(OSError):
            found.append(self.folder())
        if not os.environ.get("LABTUNER_NOTICES"):
            with suppress(RuntimeError):
                found.append(user_cache_path("labtuner", appauthor=False) / self._folder_name)
        return list(dict.fromkeys(found))

    def read(self) -> dict[Path, _Content]:
        """Each notice by its file, whether or not its author is alive."""
        found = {}
        for folder in self.folders():
            with suppress(OSError):
                for file in sorted(folder.glob("*.json")):
                    with suppress(OSError, ValueError):
                        if (content := from_json(self._content, file.read_text("utf-8"))) is not None:
                            found[file] = content
        return found


class Notice(Generic[_Content]):
    """One of our own. No method raises: a full or read-only disk must not prevent a restore."""

    def __init__(self, board: Board[_Content], name: str = "") -> None:
        self._board, self._file_name = board, f"{name or uuid4().hex}.json"
        self._lock: BaseFileLock | None = None
        self.file: Path | None = None
        """Where it was last posted."""

    def post(self, content: _Content) -> None:
        """Make it, or replace it whole."""
        with suppress(OSError):
            self.file = file = self._board.folder() / self._file_name
            file.parent.mkdir(parents=True, exist_ok=True)
            if self._lock is None:
                lock = FileLock(file.with_suffix(".lock"), thread_local=False)
                lock.acquire(timeout=_POST_S)
                self._lock = lock
            with file.with_suffix(".new").open("w", encoding="utf-8") as draft:
                draft.write(to_json(content))
                draft.flush()
                os.fsync(draft.fileno())
            file.with_suffix(".new").replace(file)

    def abandon(self) -> None:
        """Leave it behind, as a crash would."""
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    def withdraw(self) -> None:
        """Remove it, also if an earlier process posted it under this name."""
        files = [folder / self._file_name for folder in self._board.folders()]
        for file in files:
            remove(file)
        self.abandon()
        # Windows removes a lock's file only once it is released.
        for file in files:
            remove(file)


def author_is_alive(file: Path) -> bool:
    return is_held(file.with_suffix(".lock"), _LOOK_S)


def remove(file: Path) -> None:
    for suffix in (".json", ".new", ".lock"):
        with suppress(OSError):
            file.with_suffix(suffix).unlink()
