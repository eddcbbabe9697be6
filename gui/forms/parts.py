"""What a form is declared with: which key of the study each field edits, and how it is explained."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from ..backend.draft import Draft
from .field_text import Kind

Condition = Callable[[Draft], bool]

OWN_FILE = "*.py"
"""A choice that stands for a Python file, which the user is then asked for."""


class Derived(NamedTuple):
    """How an entry is found in the study and put there, where it is not the value of one key.

    Both get the draft and the name of the field's row, if it has one. `write` may raise InputError.
    """

    read: Callable[[Draft, str], Any]
    write: Callable[[Draft, str, Any], None]


@dataclass(frozen=True)
class Field:
    """One editor in a form. Its key is dotted in a `Group`, and relative to the row in a table."""

    key: str
    label: str
    hint: str
    kind: Kind | Literal["flag", "interval", "choice", "goal", "file", "rate"] = "value"
    unit: str = ""
    placeholder: str = ""
    """What an empty field stands for, or an example of what to type."""
    if_empty: Callable[[Draft], Sequence[float] | None] = lambda _: None
    """The ends that an empty interval stands for."""
    choices: Mapping[str, str] = field(default_factory=dict)
    """Each value and the name shown for it. The first is the default. For a text field, examples."""
    alias: str = ""
    """Another key for the same thing. If the study has that one, it is edited instead."""
    width: int = 9
    """In digits."""
    visible_if: Condition = lambda _: True
    derived: Derived | None = None


@dataclass(frozen=True)
class Group:
    """Fields one below the other."""

    title: str
    fields: Sequence[Field]
    visible_if: Condition = lambda _: True


@dataclass(frozen=True)
class NamedRows:
    """A table of the study with one row for each name in it."""

    key: str
    noun: str
    """What a row is called, as in "Add signal"."""
    fields: Sequence[Field]
    new_row: Any
    """The value of a row that has just been added."""
    title: str = ""
    names: Callable[[Draft], Sequence[str]] = lambda _: ()
    """The names to give to new rows, in order of preference."""
    shows: Callable[[Draft, str], bool] = lambda *_: True
    """Whether a name of the table has a row here. Other fields edit the rest."""
    visible_if: Condition = lambda _: True


@dataclass(frozen=True)
class GivenRows:
    """A row of fields for each of some signals that were named earlier."""

    title: str
    rows: Callable[[Draft], Mapping[str, str]]
    """The dotted key of each signal's row."""
    fields: Sequence[Field]
    hint: str = ""
    visible_if: Condition = lambda _: True


@dataclass(frozen=True)
class LoopRows:
    """A row for each loop, with its kind and its master, and the buttons that add one."""

    title: str = ""
    visible_if: Condition = lambda _: True


@dataclass(frozen=True)
class Form:
    title: str
    keys: tuple[str, ...]
    """The parts of the study whose mistakes are shown here."""
    introduction: str
    parts: Sequence[Group | NamedRows | GivenRows | LoopRows] = ()
    visible_if: Condition = lambda _: True


def named(*values: str) -> dict[str, str]:
    """Choices that are shown by their own values."""
    return {value: value for value in values}


def names_in(draft: Draft, key: str) -> list[str]:
    """The keys of the study's table at `key`. Empty if there is no such table."""
    table = draft.get(key)
    return list(table) if isinstance(table, Mapping) else []


def has_own_controller(draft: Draft) -> bool:
    """Whether the controller comes from the user's Python file."""
    return str(draft.get("controller.kind")).lower().endswith(".py")


def has_link(draft: Draft) -> bool:
    """Whether labtuner runs the experiments. On a manual rig a person does."""
    return not draft.is_manual
