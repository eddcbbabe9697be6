"""A study, or a change to one, as Python and NumPy values, made into what TOML can hold."""

from collections.abc import Mapping
from os import PathLike
from pathlib import PurePath
from typing import Any

import numpy as np

from labtuner.errors import StudyError


def plain_table(table: Mapping[Any, Any]) -> dict[str, Any]:
    """A copy that holds only Python's own numbers, text, lists and dictionaries.

    A None is kept only at the top, where an override removes its key by it. Raises StudyError.
    """
    plain = {}
    for name, value in table.items():
        key = _key(name, "")
        try:
            plain[key] = None if value is None else _plain(value, key)
        except RecursionError:
            raise StudyError(key, "is nested too deeply, or holds itself") from None
    return plain


def _plain(value: Any, key: str) -> Any:
    if isinstance(value, np.ndarray):
        value = list(value) if value.ndim else value[()]
    if isinstance(value, Mapping):
        named = {_key(name, key): each for name, each in value.items()}
        return {name: _plain(each, f"{key}.{name}") for name, each in named.items() if each is not None}
    if isinstance(value, list | tuple):
        return [_plain(each, key) for each in value]
    if isinstance(value, bool | np.bool_):
        return bool(value)
    # NumPy counts a span of time among its integers, whatever its unit.
    if isinstance(value, int | np.integer) and not isinstance(value, np.timedelta64):
        return int(value)
    if isinstance(value, float | np.floating):
        # By way of its digits, so that 0.1 in single precision stays 0.1.
        return float(np.format_float_scientific(value))
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, PathLike):
        return PurePath(value).as_posix()
    kind = "None in a list" if value is None else f"a value of the type {type(value).__name__}"
    raise StudyError(key, f"a study cannot hold {kind}; give a number, text, a path, a list or a dictionary")


def _key(name: Any, parent: str) -> str:
    if not isinstance(name, str):
        raise StudyError(parent, f"a key must be text, not {repr(name)[:60]}")
    return str.__str__(name)
