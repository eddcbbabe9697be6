"""Which instruments a device's file drives, as far as its options show. Only one process may open each."""

import hashlib
import os
import re
from contextlib import ExitStack

from filelock import FileLock, Timeout

from labtuner.errors import RigError
from labtuner.study import Study
from labtuner.system.caches import cache_folder

_SERIAL_PORT = re.compile(r"/dev/.+|(\\\\\.\\)?COM\d+", re.IGNORECASE)
_ADDRESS_KEYS = ("host", "port", "address", "url", "resource")


def addresses(study: Study) -> list[str]:
    """Each serial port among [rig.options]. Failing that, its other addresses together, or else the file."""
    file, options = study.folder / study.rig.driver, study.rig.options
    ports = {port for value in options.values() if (port := _serial_port(str(value), str(file.parent)))}
    named = [str(options[key]) for key in sorted(options) if key.lower().endswith(_ADDRESS_KEYS)]
    return sorted(ports) or [" ".join(named) or os.path.realpath(file)]


def _serial_port(text: str, folder: str) -> str:
    """The port behind any link, or nothing."""
    if "\0" in text:
        return ""
    for name in (os.path.realpath(os.path.join(folder, text)), text):  # noqa: PTH118
        if _SERIAL_PORT.fullmatch(name) and not os.path.isfile(name):  # noqa: PTH113
            return name if "/" in name else name.upper().removeprefix("\\\\.\\")
    return ""


def locked(study: Study) -> ExitStack:
    """Close the result to let go. Raises RigError if another has the device open.

    Merely opening a port can reset an instrument, and reading it takes the replies that another waits for.
    """
    with ExitStack() as held:
        for address in addresses(study):
            name = f"device-{hashlib.sha256(os.fsencode(address)).hexdigest()[:24]}.lock"
            try:
                held.enter_context(FileLock(cache_folder() / "rigs" / name, timeout=0, thread_local=False))
            except Timeout:
                raise RigError(f"another campaign is driving {address}; stop it first") from None
            except (OSError, RuntimeError):
                continue  # A home folder that is read-only must not keep anyone from restoring a plant.
        return held.pop_all()
