"""Putting an export in its place without harm: what may be replaced, and replacing all of it or none."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from labtuner.errors import InputError
from labtuner.log import Log

SQLITE_MARK = b"SQLite format 3\0"


def beginning(path: Path, size: int = 256) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def require_replaceable(path: Path, log: Log, is_ours: Callable[[Path], bool], overwrite: bool) -> None:
    if not path.exists():
        return
    if not path.is_file():
        raise InputError(f"{path} exists and is not a file; choose another name")
    # The open log is not read here: closing a second handle on it would drop SQLite's POSIX locks.
    if path.samefile(log.path) or beginning(path).startswith(SQLITE_MARK):
        raise InputError(
            f"{path} is a log or another database, and is never overwritten; choose another name"
        )
    if not (overwrite or path.stat().st_size == 0 or is_ours(path)):
        raise InputError(
            f"{path} exists, and is not as an export left it; choose another name, or replace it with "
            "--overwrite"
        )


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder, whose files move into `folder` if the block ends well."""
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    # Not tempfile.mkdtemp: on Windows its owner-only permissions would travel with the files.
    scratch = folder / f".export-{uuid4().hex[:8]}"
    new, old = scratch / "new", scratch / "old"
    try:
        new.mkdir(parents=True)
        old.mkdir()
        yield new
        _move_all(new, folder, old)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(new, ignore_errors=True)
        # Only empty folders go, so an earlier export that could not be put back is still in `old`.
        for each in (old, scratch, *made):
            with suppress(OSError):
                each.rmdir()


def _move_all(new: Path, folder: Path, old: Path) -> None:
    """On Windows a file that is open in Excel cannot be replaced, and then the others are put back."""
    names = sorted(file.name for file in new.iterdir())
    for name in names:
        with (new / name).open("rb+") as file:
            os.fsync(file.fileno())
    try:
        for name in names:
            if len(names) > 1 and (folder / name).exists():
                (folder / name).replace(old / name)
            (new / name).replace(folder / name)
    except BaseException:
        for name in names:
            if (old / name).exists():
                (old / name).replace(folder / name)
            elif len(names) > 1 and not (new / name).exists():
                (folder / name).unlink()
        raise
