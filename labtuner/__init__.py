"""Tune process controllers by experiment.

    import labtuner

    summary = labtuner.run("cstr", "cstr.sqlite", overrides={"search.budget": 10})
    print(summary.recommended)

The public API is the names in `__all__` and, for plug-ins, the protocols and records of `labtuner.rig`,
`.controller`, `.strategy` and `.records`. All else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from labtuner.errors import InputError, LabtunerError, LinkError, RigError, StudyError
from labtuner.system.caches import provide_for_libraries

if TYPE_CHECKING:
    from labtuner.api import (
        apply,
        ask,
        exclude,
        export,
        load_controller,
        restore,
        resume,
        run,
        show,
        tables,
        tell,
        validate,
    )
    from labtuner.summary import Summary

__all__ = [
    "InputError",
    "LabtunerError",
    "LinkError",
    "RigError",
    "StudyError",
    "Summary",
    "apply",
    "ask",
    "exclude",
    "export",
    "load_controller",
    "restore",
    "resume",
    "run",
    "show",
    "tables",
    "tell",
    "validate",
]

# Here, because every process of ours passes this line before it imports compiled code.
provide_for_libraries()


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line starts at once.
    if name in __all__:
        return getattr(import_module("labtuner.api"), name)
    raise AttributeError(f"module 'labtuner' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
