"""A study as it is being edited: TOML that may have mistakes, and keeps its comments through every change."""

import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from importlib.resources import files
from pathlib import Path
from typing import Any, Self

from labtuner.errors import InputError, StudyError
from labtuner.study import Study, limits, parse_study, study_path
from labtuner.study.loading import with_overrides
from labtuner.study.reset_check import unmeetable_reset
from labtuner.system.text_files import read_text

NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)

# These share one set of names.
_DECLARING_TABLES = ("signals", "parameters", "results", "context")
# Where such a name stands: as a key in these tables, and inside these texts.
_NAMING_TABLES = (
    *_DECLARING_TABLES,
    "rig.tags",
    "experiment.setpoints",
    "experiment.reset.set",
)
_TAG_NAMING_TEXTS = ("rig.heartbeat", "rig.mode", "loop.mode", "loops.*.mode")
_NAMING_TEXTS = (
    "objective.m??imize",
    "constraints.*.signal",
    "constraints.*.expression",
    "experiment.reset.until",
    "signals.*.reference_for",
    "results.*.equals",
    "controller.*",
    *_TAG_NAMING_TEXTS,
)
_TEXTS_NAMING_KEYS_OF = {"rig.tags": _TAG_NAMING_TEXTS, "loops": ("loops.*.master",)}
_OCCURRENCE_NUMBER = re.compile(r"__(\d+)__")


class Draft:
    """The text of a study, with the `study` that it describes or else its first `error`."""

    def __init__(self, text: str, folder: Path, source: str, saved: bool = True) -> None:
        self.folder, self.source = folder, source
        self.saved = saved
        """Whether `path` is the user's own file, which Save may write."""
        self.begun_in = ""
        """The name of the guide in which it was begun, if any."""
        self.aside: dict[str, dict[str, Any]] = {}
        """What was entered and is not in the study, such as the answers for another block: by the reason,
        and then by dotted key."""
        self.rate_units_s: dict[str, float] = {}
        """By a rate's dotted key: the length of the unit of time that it was typed for."""
        self.study: Study | None = None
        self.error: StudyError | None = None
        self.table: dict[str, Any] | None = None
        """None while the text is not TOML."""
        self._changes: dict[str, Any] = {}
        self.set_text(text)
        self.saved_text = text

    @classmethod
    def of(cls, study: Study, saved: bool = False) -> Self:
        """A draft of a study that is already loaded.

        It counts as `saved` only if the file has the same text, so that Save cannot quietly write what
        `--set` changed over the user's file.
        """
        with suppress(InputError):
            if saved and (draft := cls.load(study.folder / study.source)).text == study.text:
                return draft
        return cls(study.text, study.folder, study.source, saved=False)

    @classmethod
    def load(cls, name: str | Path) -> Self:
        """A draft of a file, or of an example by its name. One with a mistake opens too, to be mended."""
        path = study_path(name).resolve()
        return cls(read_text(path, limits.STUDY_BYTES), path.parent, path.name, not _is_example(path.parent))

    @classmethod
    def new(cls, folder: Path, guide: str = "") -> Self:
        """A draft of the template for a new study, or of a guide's template. It has no file yet."""
        template = files("labtuner.gui.backend").joinpath(f"new_{guide or 'study'}.toml")
        draft = cls(template.read_text(encoding="utf-8"), folder, "study.toml", saved=False)
        draft.begun_in = guide
        return draft

    @property
    def path(self) -> Path:
        return self.folder / self.source

    @property
    def modified(self) -> bool:
        return self.text != self.saved_text

    @property
    def guide(self) -> str:
        """The name of the guide that can show it, or nothing."""
        tags = self.get("rig.tags")
        if not (isinstance(tags, dict) and all(isinstance(each, dict) for each in tags.values())):
            return ""
        on_a_plc = self.get("rig.driver") == "tags" and (self.has("loop") or self.has("loops"))
        by_hand = any(map(self.has, ("controller", "experiment", "loop.bump")))
        return self.begun_in or ("loop" if on_a_plc and not by_hand else "")

    @property
    def opens_in_its_guide(self) -> bool:
        """Several loops are easier to check there, each with its live values, than in the forms."""
        return bool(self.guide) and self.has("loops")

    @property
    def is_manual(self) -> bool:
        """As `RigSection.is_manual`, also while the study has a mistake."""
        return str(self.get("rig.driver")).strip().lower() == "manual"

    def get(self, key: str) -> Any:
        """The value at a dotted key such as `rig.url`, or None if the study does not state it."""
        return value_at(self.table, key)

    def has(self, key: str) -> bool:
        return self.get(key) is not None

    def set(self, key: str, value: Any) -> None:
        """Change the value at a dotted key. None removes the key.

        All changes are applied to the text as it was before the first, so a value that is cleared and typed
        again keeps its comment.
        """
        changes = {**self._changes, key: value}
        if repr(value) == repr(value_at(self._base_table, key)):
            del changes[key]
        try:
            self._check(with_overrides(self._base, changes))
        except StudyError as error:
            self.report_error(error)
        else:
            self._changes = changes

    def set_entry(self, key: str, value: Any) -> None:
        """Add a whole table or row, or with None remove it."""
        self.change({key: value})

    def change(self, changes: Mapping[str, Any]) -> None:
        """Set several dotted keys at once. None removes a key."""
        needed = {key: value for key, value in changes.items() if value is not None or self.has(key)}
        try:
            self.set_text(with_overrides(self.text, needed))
        except StudyError as error:
            self.report_error(error)

    def set_aside(self, reason: str, keys: Iterable[str]) -> None:
        """Take these dotted keys out of the study, and keep their values for `bring_back`."""
        if stated := {key: self.get(key) for key in keys if self.has(key)}:
            self.aside.setdefault(reason, {}).update(stated)
            self.change(dict.fromkeys(stated))

    def bring_back(self, reason: str, within: str) -> None:
        """What was set aside at or below the dotted key `within`, unless it has been entered anew."""
        kept = self.aside.get(reason, {})
        values = {key: kept.pop(key) for key in list(kept) if f"{key}.".startswith(f"{within}.")}
        if lacking := {key: value for key, value in values.items() if not self.has(key)}:
            self.change(lacking)

    def add_table(self, key: str, entries: Mapping[str, Any] | None = None) -> None:
        """Under a heading of its own, unless the table around it is written in one line."""
        before = self.text
        self.set_text(f"{before.rstrip()}\n\n[{key}]\n")
        if self.table is None:
            self.set_text(before)
            self.change({key: {}})
        self.change({f"{key}.{name}": value for name, value in (entries or {}).items()})

    def move_table(self, old: str, new: str) -> None:
        """Between two dotted keys. One with a heading keeps its place and its comments."""
        entries = self.get(old)
        self.set_text(re.sub(rf"^\[{re.escape(old)}\]", f"[{new}]", self.text, count=1, flags=re.M))
        if self.has(old):
            self.change({old: None})
            self.add_table(new, entries)
        if self.get(around := old.partition(".")[0]) == {}:
            self.change({around: None})

    def set_text(self, text: str) -> None:
        self._check(text)
        self._base, self._base_table = text, self.table
        self._changes = {}

    def rename(self, table: str, old: str, new: str) -> None:
        """Rename a key of a table. A name that formulae can use is also renamed where they use it."""
        require_name(new)
        everywhere = table in _DECLARING_TABLES
        if any(new in (self.get(each) or {}) for each in (_DECLARING_TABLES if everywhere else [table])):
            raise InputError(f"'{new}' is taken; choose another name")
        # Number each occurrence of the word, then parse the text to see which of them are this name and
        # not, say, a unit or part of a comment.
        first, *pieces = re.split(rf"\b{re.escape(old)}\b", self.text)
        numbered = first + "".join(f"{old}__{index}__{piece}" for index, piece in enumerate(pieces))
        to_rename: set[int] = set()
        with suppress(tomllib.TOMLDecodeError):
            tables = (*_NAMING_TABLES, "rig.noise") if everywhere else (table,)
            texts = _NAMING_TEXTS if everywhere else _TEXTS_NAMING_KEYS_OF.get(table, ())
            places = _places(tomllib.loads(numbered), "", tables, texts)
            to_rename = {int(number) for text in places for number in _OCCURRENCE_NUMBER.findall(text)}
        renamed = "".join((new if index in to_rename else old) + piece for index, piece in enumerate(pieces))
        self.set_text(first + renamed)

    def report_error(self, error: StudyError) -> None:
        """Show a mistake that only the study's plug-ins could find, until the next change."""
        self.error = error

    def text_for(self, folder: Path) -> str:
        """The text to save in another folder, from which the files that it names must still be found."""
        if folder == self.folder or self.table is None:
            return self.text
        moved = {
            f"{section}.{key}": (self.folder / name).as_posix()
            for section in ("rig", "controller")
            if isinstance(table := self.get(section), Mapping)
            for key, name in table.items()
            if isinstance(name, str) and os.path.isfile(self.folder / name)  # noqa: PTH113
        }
        return with_overrides(self.text, moved)

    def _check(self, text: str) -> None:
        self.text, self.table, self.study, self.error = text, None, None, None
        with suppress(ValueError, RecursionError):
            self.table = tomllib.loads(text)
        try:
            self.study = parse_study(text, self.folder, self.source)
            self.error = unmeetable_reset(self.study)
        except StudyError as error:
            self.error = error


def require_name(name: str) -> None:
    if not NAME.fullmatch(name):
        raise InputError("a name is a letter, then letters, digits and underscores")


def _is_example(folder: Path) -> bool:
    return folder.resolve() == Path(str(files("labtuner.examples"))).resolve()


def value_at(table: Any, key: str) -> Any:
    """The value at a dotted key of nested tables, or None."""
    for part in key.split("."):
        table = table.get(part) if isinstance(table, Mapping) else None
    return table


def _places(value: Any, key: str, tables: tuple[str, ...], texts: tuple[str, ...]) -> Iterator[str]:
    """The keys and texts of a parsed study in which a signal's or parameter's name may stand."""
    if isinstance(value, Mapping):
        for name, each in value.items():
            if key in tables:
                yield name
            yield from _places(each, f"{key}.{_OCCURRENCE_NUMBER.sub('', name)}".lstrip("."), tables, texts)
    elif isinstance(value, list):
        for each in value:
            yield from _places(each, key, tables, texts)
    elif isinstance(value, str) and any(fnmatchcase(key, place) for place in texts):
        is_formula_or_name = key != "controller.kind" and not value.lower().endswith(".py")
        if is_formula_or_name:
            yield value
