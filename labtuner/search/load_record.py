"""Remembers, in the user's cache, that a strategy has loaded in this very installation.

Loading TensorFlow takes ten seconds or more. A campaign waits for it before its first write to the rig only
when there is no such record. A record lists every library file that was loaded, and lapses when one changes.
"""

import hashlib
import json
import os
import shutil
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from labtuner.system.caches import cache_folder

# Where the system looks for the native libraries that Python's modules need.
_LIBRARY_PATHS = ("PATH",) if sys.platform == "win32" else ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH")
# Taken now, because some libraries add to sys.path as they load.
_IMPORT_PATH = tuple(sys.path)
_INSTALLATION = (sys.executable, sys.version, _IMPORT_PATH, *map(os.environ.get, _LIBRARY_PATHS))


def has_loaded(strategy: str) -> bool:
    """Whether the strategy has loaded before, with this interpreter and these very files."""
    try:
        record = json.loads(_record_path(strategy).read_text(encoding="utf-8"))
        return bool(record["digest"] == _digest(record["files"]))
    except (OSError, ValueError, KeyError, TypeError):
        return False


def remember(strategy: str) -> None:
    """Call this once the strategy has loaded. A cache that cannot be written only costs the wait."""
    modules = [module for name, module in list(sys.modules.items()) if name.partition(".")[0] != "labtuner"]
    # Asking a lazily loaded module for an attribute would import it.
    named = (getattr(module, "__dict__", {}).get("__file__") for module in modules)
    files = {Path(file) for file in named if isinstance(file, str)}
    own_folder = Path(__file__).parents[1]
    files = {file for file in files if not file.is_relative_to(own_folder)}
    # A folder's time changes when a package or a native library is added to it or removed.
    paths = sorted({*map(str, files), *(str(file.parent) for file in files), *_IMPORT_PATH})
    with suppress(OSError):
        record = _record_path(strategy)
        draft = record.with_suffix(f".{os.getpid()}")
        record.parent.mkdir(parents=True, exist_ok=True)
        draft.write_text(json.dumps({"digest": _digest(paths), "files": paths}), encoding="utf-8")
        draft.replace(record)


def forget(strategy: str) -> None:
    """Call this when loading has failed after all, so that the next campaign checks before it starts."""
    with suppress(OSError):
        _record_path(strategy).unlink()


def forget_all() -> None:
    """As `forget`, for when the search process has crashed and cannot say what it was loading."""
    with suppress(OSError):
        shutil.rmtree(_folder(), ignore_errors=True)


def _folder() -> Path:
    return cache_folder() / "loaded"


def _record_path(strategy: str) -> Path:
    key = json.dumps([strategy, _INSTALLATION])
    return _folder() / f"{hashlib.sha256(key.encode()).hexdigest()}.json"


def _digest(paths: Iterable[str]) -> str:
    return hashlib.sha256(repr([_size_and_time(path) for path in paths]).encode()).hexdigest()


def _size_and_time(path: str) -> tuple[int, int] | None:
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
