"""The widget for each kind of field, which reads its value from a study's draft and writes it there."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from PyQt5.QtCore import QObject, QSignalBlocker, Qt, pyqtSignal
from PyQt5.QtWidgets import QCheckBox, QComboBox, QLineEdit, QWidget

from labtuner.errors import InputError, StudyError

from ..backend.draft import Draft
from ..widgets.basic import Label, button, row, tooltip, without_arguments
from .combo_box import ComboBoxWithoutWheel
from .field_text import Kind, from_text, is_number, to_text
from .parts import OWN_FILE, Derived, Field
from .rate_editor import RateEditor


class FieldEditors(QObject):
    """Those of the form that is shown."""

    edited = pyqtSignal()
    reshaped = pyqtSignal()
    """An edit has added or removed fields."""
    file_wanted = pyqtSignal(object)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.by_key: dict[str, QWidget] = {}
        self.refused: dict[str, str] = {}
        """Why what a derived field holds could not be put in the study."""
        self._fields: dict[str, Field] = {}
        self._derived: dict[str, tuple[Derived, str]] = {}
        self._updates: list[Callable[[], object]] = []

    def begin(self, draft: Draft) -> None:
        """Forget the editors that were made so far."""
        self._draft, self._updates = draft, []
        self.by_key, self.refused, self._fields, self._derived = {}, {}, {}, {}

    def show_values(self) -> None:
        for update in self._updates:
            update()

    def make(self, field: Field, key: str, row_name: str = "") -> QWidget:
        """`key` is the dotted key that it edits."""
        self._fields[key] = field
        if field.derived:
            self._derived[key] = (field.derived, row_name)
        value, editor = self._get(key), QWidget()
        if field.kind == "flag":
            editor = box = QCheckBox()
            box.setChecked(value is True)
            box.toggled.connect(lambda on: self._set(key, on or None))
        elif field.kind == "interval":
            editor = self._interval(field, key)
        elif field.kind == "rate":
            editor = rate = RateEditor(self._draft, key, field.placeholder)
            rate.edited.connect(partial(self._set, key))
            self._updates.append(rate.show_value)
        elif field.kind == "file":
            editor = self._file(field, key, value)
        elif field.kind in ("choice", "goal"):
            editor = self._choice(field, key)
        else:
            editor = self._line(field, field.kind, key, value)
        editor.setToolTip(tooltip(field.hint))
        editor.setAccessibleName(field.label)
        self.by_key[key] = editor
        return editor

    def _line(self, field: Field, kind: Kind, key: str, value: Any) -> QWidget:
        line = QLineEdit()
        editor: QWidget = line
        if field.choices:
            editor = box = ComboBoxWithoutWheel()
            box.setLineEdit(line)
            box.setCompleter(None)
            box.setInsertPolicy(QComboBox.InsertPolicy.NoInsert)
            box.addItems(field.choices)
        line.setText(to_text(kind, value))
        line.setCursorPosition(0)
        line.setPlaceholderText(field.placeholder)
        # A row whose one value is cleared stays, until it is removed.
        emptied = "" if f"{key}:name" in self.by_key else None
        line.textChanged.connect(
            lambda text: self._set(key, from_text(kind, text) if text.strip() else emptied)
        )

        def update() -> None:
            is_the_users = line.hasFocus() or key in self.refused
            if not is_the_users and (value := self._get(key)) != from_text(kind, line.text()):
                with QSignalBlocker(line):
                    line.setText(to_text(kind, value))

        self._updates.append(update)
        return editor

    def _file(self, field: Field, key: str, value: Any) -> QWidget:
        line, holder = self._line(field, "text", key, value), QWidget()
        choose = button("Choose…", lambda: self.file_wanted.emit(partial(self._set_file, key)))
        holder.setLayout(row(line, choose, grow=line))
        holder.setFocusProxy(line)
        return holder

    def _set_file(self, key: str, path: Path) -> None:
        beside = path.parent == self._draft.folder
        self.set_entry(key, path.name if beside else path.as_posix())

    def _interval(self, field: Field, key: str) -> QWidget:
        lines, holder = [QLineEdit(), QLineEdit()], QWidget()

        def typed() -> list[Any] | None:
            ends = [from_text("value", line.text()) for line in lines]
            return None if ends == [None, None] else ["" if end is None else end for end in ends]

        def update() -> None:
            value, usual = self._draft.get(key), field.if_empty(self._draft)
            ends, stale = [*value, None, None] if isinstance(value, list) else [value, None], value != typed()
            for at, line in enumerate(lines):
                line.setPlaceholderText(f"{usual[at]:g}" if usual else "")
                if stale:
                    with QSignalBlocker(line):
                        line.setText(to_text("value", ends[at]))

        update()
        self._updates.append(update)
        for line in lines:
            line.textChanged.connect(without_arguments(lambda: self._set(key, typed())))
        holder.setLayout(row(lines[0], Label("to", "muted"), lines[1], spacing=3))
        return holder

    def _choice(self, field: Field, key: str) -> QWidget:
        box = ComboBoxWithoutWheel()
        for choice, title in field.choices.items():
            box.addItem(title, choice)

        def present() -> str | None:
            if field.kind == "goal":
                return next((goal for goal in field.choices if self._draft.has(f"{key}.{goal}")), None)
            return to_text("value", self._get(key)).strip() or None

        def update() -> None:
            value = present()
            at = box.findData(value, flags=Qt.MatchFlags(Qt.MatchFlag.MatchFixedString)) if value else 0
            with QSignalBlocker(box):
                if at < 0:
                    at = box.count()
                    box.addItem(Path(str(value)).name if str(value).endswith(".py") else value, value)
                box.setCurrentIndex(at)

        def chosen() -> None:
            choice, before = box.currentData(), present()
            if choice == OWN_FILE:
                update()
                self.file_wanted.emit(partial(self._set_file, key))
            elif field.kind == "goal":
                if before is None:
                    self._draft.set_entry(f"{key}.{choice}", "")
                else:
                    self._draft.rename(key, before, choice)
                self.reshaped.emit()
            elif key == "controller.kind" and not field.derived:
                self._declare_controller(choice)
            else:
                self._set(key, from_text("value", choice))

        update()
        self._updates.append(update)
        box.currentIndexChanged.connect(without_arguments(chosen))
        return box

    def _declare_controller(self, kind: str) -> None:
        """A controller that has no input to drive can only be the PLC's own."""
        study = self._draft.study
        in_plc = kind and study and study.controller is None and not study.inputs
        self._draft.set_entry(*(("controller.kind", kind) if kind else ("controller", None)))
        if in_plc:
            self._draft.set_entry("controller.runs_in", "plc")
        self.reshaped.emit()

    def in_words(self, error: StudyError, shown_at: str) -> str:
        """The problem in the form's terms, which are not those of the study's file."""
        field, value, problem = self._fields.get(error.key), self._draft.get(error.key), error.problem
        if field and field.kind == "interval" and isinstance(value, list) and len(value) == 2:
            if not all(map(is_number, value)):
                problem = "give a number for each end"
            elif value[0] >= value[1]:
                problem = f"give the low end first; {value[0]:g} is not below {value[1]:g}"
        rest = error.key.removeprefix(shown_at).lstrip(".")
        return f"{field.label if field else rest}: {problem}" if rest else problem

    def _get(self, key: str) -> Any:
        derived, name = self._derived.get(key, (None, ""))
        return derived.read(self._draft, name) if derived else self._draft.get(key)

    def _set(self, key: str, value: Any) -> None:
        derived, name = self._derived.get(key, (None, ""))
        self.refused.pop(key, None)
        if derived is None:
            self._draft.set(key, value)
        else:
            try:
                derived.write(self._draft, name, value)
            except InputError as error:
                self.refused[key] = str(error)
        self.edited.emit()

    def set_entry(self, key: str, value: Any) -> None:
        self._draft.set_entry(key, value)
        self.reshaped.emit()
