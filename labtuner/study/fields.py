"""The kinds of value in a study, and pydantic's complaints put into an operator's words."""

import keyword
import re
import unicodedata
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from labtuner.errors import InputError, StudyError, suggestion
from labtuner.study import limits
from labtuner.study.expression import TIME, YIELD, parse

# Exported tables have columns of these names beside the study's own.
_RESERVED = {TIME, "trial", "replicate", "step", "time_s", "status", "objective", "feasible"}


class ProblemAt(ValueError):
    """Raised by a section's validator to blame one of its keys."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


class Section(BaseModel):
    """A table of a study. An unknown key is refused with the nearest right one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, dict) and cls.model_config.get("extra") == "forbid":
            for key in table:
                if key not in cls.model_fields:
                    raise ProblemAt(key, f"unknown key; {suggestion(key, cls.model_fields)}")
        return table


def _name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,59}", name):
        raise ValueError("a name is a letter and up to 59 more letters, digits and underscores")
    if name in _RESERVED or keyword.iskeyword(name):
        raise ValueError(f"the name '{name}' is reserved; choose another")
    return name


def _formula(text: str) -> str:
    try:
        parse(text)
    except InputError as error:
        raise ValueError(str(error)) from None
    return text


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise ValueError(f"write it as [low, high]; {pair[0]:g} is not below {pair[1]:g}")
    return pair


def _kind_or_file(word: Any) -> Any:
    """A file's name keeps its case."""
    if not isinstance(word, str):
        return word
    return word.strip() if word.strip().lower().endswith(".py") else _plain(word).lower()


def _plain(word: str) -> str:
    """An East Asian keyboard may type Latin letters in their full-width form."""
    return unicodedata.normalize("NFKC", word).strip()


Lower = BeforeValidator(lambda word: _plain(word).lower() if isinstance(word, str) else word)
KindOrFile = BeforeValidator(_kind_or_file)
Upper = BeforeValidator(lambda word: _plain(word).upper() if isinstance(word, str) else word)

Number = Annotated[float, Field(strict=True, ge=-limits.NUMBER, le=limits.NUMBER)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, Field(strict=True)]
Name = Annotated[str, AfterValidator(_name)]
ResultName = Annotated[str, AfterValidator(lambda name: name if name == YIELD else _name(name))]
Formula = Annotated[str, AfterValidator(_formula)]
Interval = Annotated[tuple[Number, Number], AfterValidator(_ascending)]

_Model = TypeVar("_Model", bound=BaseModel)


def validated(model: type[_Model], table: Any, key: str = "") -> _Model:
    """The table as a checked `model`. It stands at `key` in a study; its first mistake raises StudyError."""
    try:
        return model.model_validate(table)
    except ValidationError as error:
        first = error.errors()[0]
    path = [key, *(str(part) for part in first["loc"] if isinstance(part, str) and part != "[key]")]
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, ProblemAt):
        path.append(cause.key)
    given = repr(first["input"])[:60]
    if cause is not None:
        problem = str(cause)
    elif first["type"] == "missing":
        problem = "a value is missing; add it"
    elif first["type"] == "literal_error":
        options = re.findall(r"'([^']*)'", first["ctx"]["expected"])
        problem = f"{given} is not known; {suggestion(str(first['input']), options)}"
    elif first["type"] in ("model_type", "dict_type"):
        problem = f"should be a table, such as {{ key = value }}, not {given}"
    elif first["type"] in ("float_type", "int_type") and isinstance(first["input"], str):
        remedy = "decimals take a point" if "," in given else "write it with no quotes and no unit"
        problem = f"should be a number, not the text {given}; {remedy}"
    elif first["type"] == "too_long" and first["ctx"]["field_type"] == "Tuple":
        problem = f"should hold {first['ctx']['max_length']} values, not {given}; decimals take a point"
    else:
        wanted = (
            first["msg"].removeprefix("Input ").replace("a valid ", "a ").replace("a integer", "an integer")
        )
        problem = f"{wanted.replace('tuple', 'list').replace('Tuple', 'the list')}, not {given}"
    raise StudyError(".".join(part for part in path if part), problem)
