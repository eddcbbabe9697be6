"""Names and numbers as people type them, checked against a study."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

from labtuner.errors import InputError, suggestion
from labtuner.log.told import Told
from labtuner.study import Study

WITHDRAWN = "withdrawn"
"""Typed in place of a value that belongs to another trial or time."""


def assignments(words: Iterable[str]) -> dict[str, str]:
    """From `NAME=VALUE` on a command line."""
    found: dict[str, str] = {}
    for word in words:
        name, equals, value = (part.strip() for part in unicodedata.normalize("NFKC", word).partition("="))
        if not name or not equals:
            raise InputError(f"{word[:80]}: write it as NAME=VALUE, with no spaces, such as yield=0.42")
        if name in found:
            raise InputError(f"{name} is given twice; give it once")
        found[name] = value
    return found


def assignments_in_line(line: str) -> dict[str, str]:
    """From a typed line, such as "yield = 0,42 mol colour=3"."""
    return assignments(re.split(r"[\s;]+(?=[^\s=;]+\s*=)", line.strip()))


def whole_number(name: str, given: Any) -> int:
    """Of any type, since a table's column of trial numbers may hold NumPy's floats."""
    if isinstance(given, Integral) and not isinstance(given, bool):
        return int(given)
    with suppress(InputError):
        if (value := number(name, given)).is_integer():
            return int(value)
    raise InputError(f"{name}: {repr(given)[:60]} is not a whole number")


def number(name: str, given: Any, unit: str = "") -> float:
    """A finite number of any type, or text with a decimal point or comma and perhaps the unit."""
    value = math.nan
    if isinstance(given, str):
        text, unit = (unicodedata.normalize("NFKC", each).replace("−", "-").strip() for each in (given, unit))
        text = text.removesuffix(unit).strip()
        if re.fullmatch(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]{1,3})?", text):
            value = float(text.replace(",", "."))
    elif getattr(given, "shape", None) == () and hasattr(given, "item"):
        given = given.item()
    if isinstance(given, Real | Decimal) and not isinstance(given, bool):
        with suppress(OverflowError, ValueError):
            value = float(given)
    if not math.isfinite(value):
        raise InputError(f"{name}: {repr(given)[:60]} is not a number; write it as 0.42 or 0,42")
    return value


def checked(study: Study, values: Mapping[str, Any]) -> Told:
    """Results, context and samples (`C@1800`), sorted into their kinds. Raises InputError for any mistake."""
    told = Told()
    for key, given in values.items():
        name, at, time = (part.strip() for part in str(key).partition("@"))
        if at and name in study.sampled:
            told.samples.setdefault(name, {})[_time_s(study, key, time)] = _in_range(study, name, given)
        elif not at and name in (*study.results, *study.context):
            (told.results if name in study.results else told.context)[name] = _in_range(study, name, given)
        else:
            raise InputError(f"{str(key)[:80]}: {_why_not_told(study, name)}")
    return told


def withdrawn(study: Study, values: Mapping[str, Any]) -> dict[str, float]:
    """The keys whose value is `WITHDRAWN`, each with a value that `checked` takes."""
    keys = [key for key, given in values.items() if str(given).strip().lower() == WITHDRAWN]
    named = {key: study.quantities.get(str(key).partition("@")[0].strip()) for key in keys}
    return {key: each.range[0] if each else 0.0 for key, each in named.items()}


def checked_context(study: Study, values: Mapping[str, Any]) -> dict[str, float]:
    for name in dict(values):
        if name not in study.context:
            known = suggestion(str(name), study.context) if study.context else "the study has no [context]"
            raise InputError(f"{str(name)[:80]}: is not part of the context; {known}")
    return checked(study, values).context


def _in_range(study: Study, name: str, given: Any) -> float:
    unit, (low, high) = study.quantities[name].unit, study.quantities[name].range
    value = number(name, given, unit)
    _refuse_thousands(name, given, value, low, high)
    if not low <= value <= high:
        raise InputError(f"{name}: {value:.10g} is outside its range, {low:g} to {high:g} {unit}".strip())
    return value


def _refuse_thousands(name: str, given: Any, value: float, low: float, high: float) -> None:
    grouped = isinstance(given, str) and re.match(r"\s*[+-]?[1-9][0-9]{0,2},[0-9]{3}(?![0-9eE])", given)
    if grouped and low <= (thousands := round(1000 * value)) <= high:
        raise InputError(f"{name}: {given} could be {value:g} or {thousands}; write one of these")


def _time_s(study: Study, key: str, text: str) -> float:
    time_s, end_s = math.nan, study.experiment.duration_s
    with suppress(InputError):
        time_s = number(key, text, "s")
    if not 0 <= time_s <= end_s * (1 + 1e-9):
        raise InputError(f"{key}: the time is in seconds from the start of the experiment, 0 to {end_s:g}")
    _refuse_thousands(key, text, time_s, 0, end_s)
    if study.experiment.replicates > 1:
        raise InputError(f"{key}: a trial has several replicates here, so a time names no one sample")
    return time_s


def _why_not_told(study: Study, name: str) -> str:
    if name in study.sampled:
        return f"a sample needs its time in seconds, as in {name}@{study.experiment.duration_s:g}=VALUE"
    if name in study.signals:
        return "the rig records this signal; only one with sampled = true can be told"
    if name in study.quantities:
        return "it is one number for the whole trial; leave out the time"
    if name in study.space.names:
        return "it is a parameter, and a trial's tuning cannot be changed"
    known = [*study.results, *study.context, *study.sampled]
    if not known:
        return "the study has no [results], [context] or sampled signal to tell"
    return f"the study has no such result, context or sampled signal; {suggestion(name, known)}"
