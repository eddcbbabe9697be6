"""From a path, an example's name or a dictionary, and any overrides, to a checked study."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from labtuner.errors import InputError, StudyError, suggestion
from labtuner.study import limits
from labtuner.study.fields import validated
from labtuner.study.model import FORMAT, Study
from labtuner.study.python_values import plain_table
from labtuner.system.text_files import read_text, without_code_fence

_DRIVER_BY_SCHEME = {
    "zmq": "zmq",
    "modbus": "handshake",
    "modbus+rtu": "handshake",
    "modbus+rtutcp": "handshake",
}

# Text copied from a web page or a PDF brings spaces that look plain and that TOML refuses.
_PLAIN_SPACES = str.maketrans("\u00a0\u2009\u202f", "   ", "\u200b\ufeff")
_SLIPS = {
    "^Cannot (overwrite|declare)|^Duplicate": "this key or section is given twice; remove one",
    "[“”„‘’]": 'write straight quotes ("), not those of a word processor',
    "[−–]": "write a minus as -",
    r'"[^"]*\\': "write a path with / or in single quotes, as in 'C:\\plant\\model.py'",
    r"= *[+-]?\d+,\d": "decimals take a point",
    r"[=\[,] *[+-]?(\.\d|\d+\.(?!\d))": "a point needs a digit on both sides, as in 0.5",
    r"= *(True|False|TRUE|FALSE)\b": "write true and false in small letters",
    r"= *[+-]?[\d.]+ *[A-DF-Za-df-z°%µ]": "write the number without its unit",
    r"^Unclosed|\{[^}]*$": "close the bracket, and part its values with commas; a { table } takes one line",
}


def _examples() -> Path:
    return Path(str(files("labtuner.examples")))


def example_names() -> list[str]:
    """The examples that come with labtuner, in alphabetical order."""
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
    study: str | PathLike[str] | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    rig: str | None = None,
) -> Study:
    """Read a study file, an example, or a dictionary of a file's keys, whose files are in the present folder.

    `overrides` maps dotted keys to values; `rig` is a URL or "sim".
    """
    if isinstance(study, Mapping):
        return parse_study(_as_toml(study), Path.cwd(), "", overrides, rig)
    if not isinstance(study, str | PathLike):
        raise InputError(f"a study is a path, an example's name or a dictionary, not {repr(study)[:60]}")
    path = study_path(study)
    if path.suffix.lower() in (".sqlite", ".db"):
        raise InputError(f"{path}: this is a log, not a study; go on with it with labtuner resume")
    text = without_code_fence(read_text(path, limits.STUDY_BYTES))
    return parse_study(text, path.resolve().parent, path.name, overrides, rig)


def parse_study(
    text: str,
    folder: Path,
    source: str = "",
    overrides: Mapping[str, Any] | None = None,
    rig: str | None = None,
) -> Study:
    """The checked study for this TOML. Raises StudyError for its first mistake.

    `folder` is where its files are looked for, and `source` is what messages call it.
    """
    try:
        text = text.translate(_PLAIN_SPACES)
        table = _read_toml(text)
        if not table:
            raise StudyError("", "the study is empty; labtuner examples lists some to start from")
        changes = {**_rig_overrides(rig, table), **plain_table(overrides or {})}
        if changes:
            _refuse_misspelt_names(table, changes)
            text = with_overrides(text, changes)
            table = _read_toml(text)
        study = validated(Study, table)
    except StudyError as error:
        raise StudyError(error.key, error.problem, source) from None
    study._text, study._folder, study._source = text, folder, source
    return study


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """`--set` arguments as values by dotted key. A value is read as TOML, else as a string."""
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


def _as_toml(study: Mapping[str, Any]) -> str:
    """A log holds its study as text, so that is what a dictionary becomes."""
    stated = {key: value for key, value in plain_table(study).items() if value is not None}
    document = tomlkit.document()
    for key, value in (({"format": FORMAT} if stated else {}) | stated).items():
        document[key] = {n: _inline(each) for n, each in value.items()} if isinstance(value, dict) else value
    return tomlkit.dumps(document)


def _inline(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    table = tomlkit.inline_table()
    table.update({key: _inline(each) for key, each in value.items()})
    return table


def _refuse_misspelt_names(table: Mapping[str, Any], overrides: Mapping[str, Any]) -> None:
    """Else `parameters.kp.low` would begin a new parameter, and be blamed for lacking `high`."""
    for key in overrides:
        section, *names = key.split(".")
        known = table.get(section)
        if section in ("parameters", "signals", "constraints") and len(names) > 1 and isinstance(known, dict):
            named = f"{section}.{names[0]}"
            alone = sum(f"{other}.".startswith(f"{named}.") for other in overrides) == 1
            if names[0] not in known and alone and names[1] not in ("choices", "fixed", "range"):
                raise StudyError(named, f"is not in the study; {suggestion(names[0], known)}")


def _read_toml(text: str) -> dict[str, Any]:
    if len(text) > limits.STUDY_BYTES:
        raise StudyError("", f"a study may hold at most {limits.STUDY_BYTES} characters")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise StudyError("", "not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        raise StudyError("", _syntax_problem(text, str(error))) from None


def _syntax_problem(text: str, complaint: str) -> str:
    """The parser's complaint, with the line itself and the slip that most likely caused it."""
    place = re.search(r" \(at line (\d+), column \d+\)", complaint)
    if place is None:
        return f"not valid TOML: {complaint}; look for a quote or bracket that is not closed"
    line = text.split("\n")[int(place[1]) - 1].strip()
    code = re.sub(r'"[^"\\]*"|#.*', '""', line)
    likely = (advice for slip, advice in _SLIPS.items() if re.search(slip, f"{complaint}\n{code}", re.M))
    advice = next(likely, "write key = value, with text in straight double quotes")
    return f"not valid TOML: {complaint}: {''.join(filter(str.isprintable, line[:120]))}; {advice}"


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
