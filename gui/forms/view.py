"""Builds one form of a study from its declaration, and shows the study's mistake beside its field."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import count

from PyQt5.QtCore import Qt, pyqtSignal
from PyQt5.QtWidgets import QGridLayout, QLayout, QLineEdit, QScrollArea, QWidget

from labtuner.errors import InputError, StudyError

from ..backend.draft import Draft
from ..widgets import formatting
from ..widgets.basic import Label, button, column, row, scrolling, set_tone, tooltip
from .combo_box import FIELD_DIGITS, LABEL_DIGITS
from .field_editors import FieldEditors
from .loop_list import LoopList
from .parts import Field, Form, GivenRows, Group, LoopRows, NamedRows


class FormView(QScrollArea):
    edited = pyqtSignal()
    file_wanted = pyqtSignal(object)
    """The user is to choose a Python file, and this function is to be called with its path."""

    def __init__(self, narrow: bool = False) -> None:
        """If `narrow`, each hint stands below its field and not beside it."""
        super().__init__()
        self._narrow = narrow
        self.error_of: Callable[[Draft], StudyError | None] = lambda draft: draft.error
        """Which mistake is shown."""
        self._editors = FieldEditors(self)
        self._editors.edited.connect(self.show_problem)
        self._editors.edited.connect(self.edited)
        self._editors.reshaped.connect(self.rebuild)
        self._editors.file_wanted.connect(self.file_wanted)
        self.problems: dict[str, Label] = {}
        self.buttons: dict[str, QWidget] = {}
        self._conditional_widgets: list[tuple[Callable[[Draft], bool], list[QWidget]]] = []
        self.loops: LoopList | None = None
        self._shown: tuple[Form, Draft] | None = None

    @property
    def editors(self) -> dict[str, QWidget]:
        """By the dotted key that each edits. The field with a row's name is at `KEY:name`."""
        return self._editors.by_key

    def build(
        self, form: Form, draft: Draft, above: Sequence[QWidget] = (), below: Sequence[QWidget] = ()
    ) -> None:
        """The widgets `above` and `below` scroll with the form."""
        same, bar = self._shown == (form, draft), self.verticalScrollBar()
        assert bar is not None
        place = bar.value() if same else 0
        self._shown, self._draft, self._around = (form, draft), draft, (above, below)
        self.problems, self.buttons, self._conditional_widgets, self.loops = {}, {}, [], None
        self._editors.begin(draft)
        parts = []
        for part in form.parts:
            if isinstance(part, Group):
                body = self._group(part)
            elif isinstance(part, LoopRows):
                body = self._loop_rows()
            else:
                body = self._named_rows(part) if isinstance(part, NamedRows) else self._given_rows(part)
            holder = QWidget()
            holder.setLayout(
                column(*([Label(part.title, emphasis="strong")] if part.title else []), body, spacing=6)
            )
            self._conditional_widgets.append((part.visible_if, [holder]))
            parts.append(holder)
        scrolling(column(*above, *parts, *below, None, spacing=12 if self._narrow else 16, margin=2), self)
        self.show_problem()
        bar.setValue(place)

    def set_locked(self, locked: bool) -> None:
        for widget in (*self.editors.values(), *self.buttons.values()):
            widget.setEnabled(not locked)

    def show_values(self) -> None:
        """Bring the fields up to date with values that were changed from elsewhere."""
        self._editors.show_values()
        if self.loops is not None:
            self.loops.show_advice()

    def show_problem(self) -> None:
        """Mark the study's mistake, and show only the fields that apply to the study as it now is."""
        for visible_if, widgets in self._conditional_widgets:
            for widget in widgets:
                widget.setVisible(visible_if(self._draft))
        refusals = (StudyError(key, why) for key, why in self._editors.refused.items())
        error = next(refusals, None) or self.error_of(self._draft)
        faulty_key = nearest_key(error.key, self.problems) if error else None
        for key, label in self.problems.items():
            label.show_text(self._editors.in_words(error, key) if error and key == faulty_key else "")
        faulty_key = nearest_key(error.key, self.editors) if error else None
        for key, editor in self.editors.items():
            for line in [editor] if isinstance(editor, QLineEdit) else editor.findChildren(QLineEdit):
                set_tone(line, "bad" if key == faulty_key else "")

    @property
    def has_refusal(self) -> bool:
        """Whether a field holds a mistake that the study does not show."""
        return bool(self._editors.refused)

    def _group(self, group: Group) -> QLayout:
        grid, digit = QGridLayout(), self.fontMetrics().horizontalAdvance("0")
        grid.setVerticalSpacing(5)
        grid.setHorizontalSpacing(12)
        grid.setColumnMinimumWidth(0, LABEL_DIGITS * digit)
        grid.setColumnStretch(1, FIELD_DIGITS * self._narrow)
        grid.setColumnStretch(2, 1)
        for at, field in enumerate(group.fields):
            key = field.alias if field.alias and self._draft.get(field.alias) is not None else field.key
            editor, holder = self._editors.make(field, key), QWidget()
            short = field.kind in ("value", "interval")
            if short:
                editor.setFixedWidth((13 if field.kind == "value" else 24) * digit)
            holder.setLayout(row(editor, Label(field.unit), None) if short else row(editor))
            label, hint = Label(field.label), Label(field.hint, "muted", wrap=True)
            hint.setMaximumHeight(hint.maximumHeight() if field.hint else 0)
            self.problems[key] = Label(tone="bad", wrap=True)
            grid.addWidget(label, 3 * at, 0)
            grid.addWidget(holder, 3 * at, 1)
            grid.addWidget(self.problems[key], 3 * at + 1, 1, 1, 2)
            if self._narrow:
                holder.setMaximumWidth(FIELD_DIGITS * digit)
                hint.setContentsMargins(0, 0, 0, 4)
                grid.addWidget(hint, 3 * at + 2, 1)
            else:
                holder.setFixedWidth(42 * digit)
                grid.addWidget(hint, 3 * at, 2)
            self._conditional_widgets.append((field.visible_if, [label, holder, hint]))
        return grid

    def _named_rows(self, rows: NamedRows) -> QLayout:
        grid, digit = QGridLayout(), self.fontMetrics().horizontalAdvance("0")
        grid.setSpacing(5)
        table = self._draft.get(rows.key)
        names = [
            name for name in (table if isinstance(table, Mapping) else ()) if rows.shows(self._draft, name)
        ]
        fields = [field for field in rows.fields if field.visible_if(self._draft)]
        headings = [("Name", ""), *((field.label, field.hint) for field in fields)]
        for place, (title, hint) in enumerate(headings if names else ()):
            heading = Label(title, "muted")
            heading.setToolTip(tooltip(hint))
            grid.addWidget(heading, 0, place)
        for at, name in enumerate(names):
            key = f"{rows.key}.{name}"
            name_field = self._name_field(rows, name)
            name_field.setFixedWidth(14 * digit)
            grid.addWidget(name_field, 2 * at + 1, 0)
            self.editors[f"{key}:name"] = name_field
            self._add_fields(grid, 2 * at + 1, fields, name, key)
            self.buttons[f"remove {key}"] = remove = button(
                "×", partial(self._editors.set_entry, key, None), f"Remove {name}", "small"
            )
            grid.addWidget(remove, 2 * at + 1, len(fields) + 1)
            self.problems[key] = Label(tone="bad", wrap=True)
            grid.addWidget(self.problems[key], 2 * at + 2, 0, 1, len(fields) + 3)
        grid.setColumnStretch(len(fields) + 2, 1)
        self.problems[rows.key] = Label(tone="bad", wrap=True)
        add = self.buttons[f"add {rows.key}"] = button(f"Add {rows.noun}", lambda: self._add(rows))
        glossary = QGridLayout()
        glossary.setContentsMargins(0, 10, 0, 0)
        glossary.setHorizontalSpacing(14)
        glossary.setVerticalSpacing(2)
        glossary.setColumnStretch(1, 1)
        for at, field in enumerate(fields if len(fields) > 1 and names else ()):
            glossary.addWidget(Label(field.label, "muted", "strong"), at, 0)
            glossary.addWidget(Label(field.hint.rstrip("."), "muted", wrap=True), at, 1)
        return column(grid, self.problems[rows.key], row(add, None), glossary, spacing=6)

    def _loop_rows(self) -> QLayout:
        self.loops = self.buttons["loops"] = LoopList(self._draft)
        self.loops.edited.connect(self.edited)
        return column(self.loops)

    def _given_rows(self, rows: GivenRows) -> QLayout:
        grid = QGridLayout()
        grid.setSpacing(5)
        grid.setColumnMinimumWidth(0, LABEL_DIGITS * self.fontMetrics().horizontalAdvance("0") + 7)
        grid.setColumnStretch(len(rows.fields) + 1, 1)
        for place, field in enumerate(rows.fields, 1):
            grid.addWidget(Label(field.label, "muted"), 0, place)
        for at, (name, key) in enumerate(rows.rows(self._draft).items()):
            unit = str(self._draft.get(f"signals.{name}.unit") or "")
            grid.addWidget(Label(formatting.with_unit(name, unit)), 2 * at + 1, 0)
            self._add_fields(grid, 2 * at + 1, rows.fields, name, key)
            self.problems[key] = Label(tone="bad", wrap=True)
            grid.addWidget(self.problems[key], 2 * at + 2, 1, 1, len(rows.fields) + 1)
        return column(*([Label(rows.hint, "muted", wrap=True)] if rows.hint else []), grid, spacing=6)

    def _add_fields(self, grid: QGridLayout, at: int, fields: Sequence[Field], name: str, key: str) -> None:
        """Those of one row, whose dotted key is `key`."""
        for place, field in enumerate(fields, 1):
            aliased = field.alias and self._draft.get(f"{key}.{field.alias}") is not None
            editor = self._editors.make(
                field, f"{key}.{field.alias if aliased else field.key}".rstrip("."), name
            )
            editor.setAccessibleName(f"{name}: {field.label}")
            for line in [editor] if isinstance(editor, QLineEdit) else editor.findChildren(QLineEdit):
                line.setFixedWidth(field.width * self.fontMetrics().horizontalAdvance("0") + 12)
            grid.addWidget(editor, at, place, Qt.AlignmentFlag.AlignLeft)

    def _name_field(self, rows: NamedRows, name: str) -> QLineEdit:
        line = QLineEdit(name)
        line.setAccessibleName(f"Name of {rows.noun} {name}")

        def rename() -> None:
            new = line.text().strip()
            if new == name or self.editors.get(f"{rows.key}.{name}:name") is not line:
                return
            try:
                self._draft.rename(rows.key, name, new)
            except InputError as error:
                line.setText(name)
                self.problems[f"{rows.key}.{name}"].show_text(str(error))
            else:
                self.rebuild()
                self._focus_after(f"{rows.key}.{new}")

        line.editingFinished.connect(rename)
        return line

    def _focus_after(self, key: str) -> None:
        if (name_field := self.editors.get(f"{key}:name")) and (following := name_field.nextInFocusChain()):
            following.setFocus()

    def _add(self, rows: NamedRows) -> None:
        taken = self._draft.get(rows.key)
        taken = taken if isinstance(taken, Mapping) else {}
        numbered = (f"{rows.noun.replace('-', '')}{number}" for number in count(len(taken) + 1))
        name = next(
            each for names in (rows.names(self._draft), numbered) for each in names if each not in taken
        )
        self._editors.set_entry(f"{rows.key}.{name}", rows.new_row)
        if isinstance(name_field := self.editors.get(f"{rows.key}.{name}:name"), QLineEdit):
            name_field.setFocus()
            name_field.selectAll()

    def rebuild(self) -> None:
        """After an edit that adds or removes fields."""
        assert self._shown is not None
        self.edited.emit()
        self.build(*self._shown, *self._around)


def nearest_key(key: str, among: Mapping[str, object]) -> str | None:
    """The entry of `among` that is `key` itself or the innermost table around it. None if there is none."""
    return max((each for each in among if f"{key}.".startswith(f"{each}.")), key=len, default=None)
