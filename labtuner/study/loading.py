"""From a path or an example's name, and any overrides, to a checked study."""

import tomllib
from collections.abc import Iterable, Mapping
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from labtuner import limits
from labtuner.errors import InputError, StudyError, suggestion
from labtuner.study.fields import validated
from labtuner.study.model import Study
from labtuner.text_files import read_text

_DRIVER_BY_SCHEME = {"zmq": "zmq", "modbus": "handshake", "modbus+rtu": "handshake"}


def _examples() -> Path:
    return Path(str(files("labtuner.examples")))


def example_names() -> list[str]:
    return sorted(path.stem for path in _examples().glob("*.toml"))


def study_path(study: str | PathLike[str]) -> Path:
    """The file for a path, or for the name of an example."""
    path = Path(study)
    if path.is_file():
        return path
    if str(study).lower() in example_names():
        return _examples() / f"{str(study).lower()}.toml"
    raise InputError(f"{study}: there is no such file or example; {suggestion(str(study), example_names())}")


def load_study(
    study: str | PathLike[str], overrides: Mapping[str, Any] | None = None, rig: str | None = None
) -> Study:
    """Read a study file or an example. `overrides` maps dotted keys to values; `rig` is a URL or "sim"."""
    path = study_path(study)
    return parse_study(read_text(path, limits.STUDY_BYTES), path.resolve().parent, path.name, overrides, rig)


def parse_study(
    text: str,
    folder: Path,
    source: str = "",
    overrides: Mapping[str, Any] | None = None,
    rig: str | None = None,
) -> Study:
    try:
        table = _read_toml(text)
        changes = {**_rig_overrides(rig, table), **(overrides or {})}
        if changes:
            text = with_overrides(text, changes)
            table = _read_toml(text)
        study = validated(Study, table)
    except StudyError as error:
        raise StudyError(error.key, error.problem, source) from None
    study._text, study._folder, study._source = text, folder, source
    return study


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """`--set` arguments. A value is read as TOML, else as a string."""
    overrides = {}
    for assignment in assignments:
        key, equals, value = (part.strip() for part in assignment.partition("="))
        if not key or not equals:
            raise InputError(f"--set {assignment}: write it as key=value, such as search.budget=15")
        try:
            overrides[key] = tomllib.loads(f"value = {value}")["value"]
        except (ValueError, RecursionError):
            overrides[key] = value
    return overrides


def with_overrides(text: str, overrides: Mapping[str, Any]) -> str:
    """The TOML with each dotted key set, or removed for None, and its comments kept."""
    key = ""
    try:
        document = tomlkit.parse(text)
        for key, value in overrides.items():
            *parents, last = key.split(".")
            table: Any = document
            for parent in parents:
                if parent not in table:
                    table[parent] = tomlkit.table() if table is document else tomlkit.inline_table()
                table = table[parent]
                if not isinstance(table, Mapping):
                    raise StudyError(key, f"'{parent}' is a value, not a table; set it as a whole")
            writable: Any = table
            if value is None:
                writable.pop(last, None)
            else:
                writable[last] = value if table is document else _inline(value)
        return tomlkit.dumps(document)
    except (TOMLKitError, RecursionError) as error:
        raise StudyError(key, f"cannot be set: {error}") from None


def _inline(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    table = tomlkit.inline_table()
    table.update({key: _inline(each) for key, each in value.items()})
    return table


def _read_toml(text: str) -> dict[str, Any]:
    if len(text) > limits.STUDY_BYTES:
        raise StudyError("", f"a study may hold at most {limits.STUDY_BYTES} characters")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        advice = "text takes straight double quotes, and decimals take a point"
        raise StudyError("", f"not valid TOML: {error}; {advice}") from None


def _rig_overrides(url: str | None, table: Mapping[str, Any]) -> dict[str, Any]:
    """A Modbus URL means plain registers for a study that maps its tags, and the handshake for any other."""
    if url is None:
        return {}
    if url.strip().lower() == "sim":
        return {"rig.driver": "sim"}
    scheme, separator, _ = url.strip().lower().partition("://")
    if not separator:
        raise StudyError("--rig", f"'{url}' is not a URL; write sim, zmq://127.0.0.1:5555 or the like")
    driver = _DRIVER_BY_SCHEME.get(scheme, "tags")
    rig = table.get("rig")
    if driver == "handshake" and isinstance(rig, dict) and rig.get("tags"):
        driver = "tags"
    return {"rig.driver": driver, "rig.url": url.strip()}
