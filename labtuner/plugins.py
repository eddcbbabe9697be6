"""Finds drivers, plants, controllers and strategies by entry point, whether built in or plug-ins."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal

from labtuner.errors import StudyError, suggestion

Group = Literal["rigs", "tags", "servers", "plants", "controllers", "strategies", "tools"]

# The extra of labtuner's that installs each optional package.
_EXTRA_BY_PACKAGE = {
    "asyncua": "opcua",
    "snap7": "s7",
    "pylogix": "logix",
    "tclab": "tclab",
    "pymeasure": "pymeasure",
    "dask": "dask",
    "do_mpc": "dompc",
    "distributed": "dask",
}


@cache
def _installed(group: Group) -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=f"labtuner.{group}")}


def names(group: Group) -> list[str]:
    """Returns the names that are installed in this group, in alphabetical order."""
    return sorted(_installed(group))


def require(group: Group, name: str, key: str, also: tuple[str, ...] = ()) -> None:
    """Raises StudyError if `name` is neither installed nor in `also`. It imports nothing.

    `key` is where the user wrote the name, such as `search.strategy`, for the message.
    """
    known = [*also, *names(group)]
    if name not in known:
        raise StudyError(key, f"'{name}' is not known; {suggestion(name, known)}")


def is_built_in(group: Group, name: str) -> bool:
    """False for a plug-in. A name that is not installed is left for `load` to refuse."""
    return name not in _installed(group) or _installed(group)[name].module.startswith("labtuner.")


def load(group: Group, name: str, key: str = "") -> Any:
    """Imports and returns the class or function of this name. Raises StudyError if it is not installed."""
    require(group, name, key)
    try:
        return _installed(group)[name].load()
    except ModuleNotFoundError as error:
        raise StudyError(key, f"'{name}' {missing_package(error)}") from error


def missing_package(error: ModuleNotFoundError) -> str:
    """Returns the end of a sentence that says what to install: "needs the package asyncua, which ..."."""
    package = (error.name or "").partition(".")[0]
    extra = _EXTRA_BY_PACKAGE.get(package)
    remedy = f'in labtuner\'s folder, run: pip install ".[{extra}]"' if extra else "install it with pip"
    return f"needs the package {package}, which is not installed; {remedy}"
