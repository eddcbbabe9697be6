"""The fields for one trial's results, context and samples, or for the context at hand."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from PyQt5.QtCore import pyqtSignal
from PyQt5.QtWidgets import QGridLayout, QLineEdit, QScrollArea, QWidget

from labtuner.study import Study

from ..backend.typed_entries import AT_HAND, NewSample, TypedEntries
from ..widgets.basic import ElidedLabel, Label, column, row, set_tone

_FIELD_DIGITS = 10


class EntryFields(QWidget):
    """It holds no text of its own, so it can be made anew at any time. The cursor then keeps its place."""

    entered = pyqtSignal()
    """Enter was pressed in a field."""

    def __init__(self, entries: TypedEntries) -> None:
        super().__init__()
        self._entries, self._trial = entries, AT_HAND
        self.lines: dict[str, QLineEdit] = {}
        """By the keys of `Typed.values`. A signal's first new sample is at `C time 0` and `C value 0`."""
        self._new: dict[str, list[NewSample]] = {}
        self._built: object = None
        self._body, self._holder = QWidget(), column()
        self._holder.addWidget(self._body)
        self.setLayout(self._holder)

    def draw(self, study: Study, trial: int) -> None:
        typed, logged = self._entries.forms[trial], self._entries.logged(trial)
        texts, sampled = logged | typed.values, [] if trial == AT_HAND else study.sampled
        new = {name: [each for each in typed.samples if each.signal == name] for name in sampled}
        for name, samples in new.items():
            # There is always an empty row for one more.
            samples += [NewSample(name)] * (not samples or not samples[-1].blank)
            for at, each in enumerate(samples):
                texts |= {f"{name} time {at}": each.time, f"{name} value {at}": each.value}
        shape = study.text, trial, {key for key in texts if key not in study.quantities}
        cursors = {key: each.cursorPosition() for key, each in self.lines.items() if each.hasFocus()}
        cursors = cursors if trial == self._trial else {}
        self._trial, self._new = trial, new
        if rebuilt := shape != self._built:
            self._built = shape
            self._build(study, list(logged))
        for key, line in self.lines.items():
            if line.text() != texts.get(key, ""):
                line.setText(texts.get(key, ""))
            set_tone(line, "bad" if typed.problem.startswith(f"{self._told_as(key)}:") else "")
            if rebuilt and key in cursors:
                line.setFocus()
                line.setCursorPosition(cursors[key])

    def focus_first_to_fill(self) -> None:
        """The field with a mistake, or else the first that is empty."""
        lines = self.lines.values()
        faulty = [each for each in lines if each.property("tone") == "bad"]
        for line in (faulty or [each for each in lines if not each.text()])[:1]:
            line.setFocus()
            self._scroll_to(line)

    def _scroll_to(self, line: QLineEdit) -> None:
        area = self.parentWidget()
        while area is not None and not isinstance(area, QScrollArea):
            area = area.parentWidget()
        if area is not None:
            area.ensureWidgetVisible(line)

    def _told_as(self, key: str) -> str:
        """The name by which a mistake in this field is reported."""
        name, *rest = key.split()
        return f"{name}@{self._new[name][int(rest[1])].time.strip()}" if rest else key

    def _build(self, study: Study, logged: Sequence[str]) -> None:
        grid, self.lines = QGridLayout(), {}
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setVerticalSpacing(4)
        grid.setColumnStretch(2, 1)
        groups = {"Results": [*study.results], "Context of this trial": [*study.context]}
        for title, names in ({"": [*study.context]} if self._trial == AT_HAND else groups).items():
            if title and names:
                grid.addWidget(Label(title, emphasis="strong"), grid.rowCount(), 0, 1, 3)
            for name in names:
                at = grid.rowCount()
                grid.addWidget(Label(name), at, 0)
                grid.addWidget(self._line(name, name, partial(self._entries.edit, self._trial, name)), at, 1)
                grid.addWidget(ElidedLabel(_unit_and_range(study, name), "muted"), at, 2)
        for name in self._new:
            self._add_samples(grid, study, name, [key for key in logged if key.startswith(f"{name}@")])
        old, self._body = self._body, QWidget()
        self._body.setLayout(grid)
        self._holder.replaceWidget(old, self._body)
        self._body.show()
        if focused := old.focusWidget():
            focused.clearFocus()  # Or it would move on to a button, which the next space would press.
        old.hide()
        old.deleteLater()

    def _add_samples(self, grid: QGridLayout, study: Study, name: str, logged: Sequence[str]) -> None:
        hint = f"{_unit_and_range(study, name)}; the time is 0 to {study.experiment.duration_s:g} s"
        heading = row(Label(f"Samples of {name}", emphasis="strong"), ElidedLabel(hint, "muted"))
        grid.addLayout(heading, grid.rowCount(), 0, 1, 3)
        for key in logged:
            at, when = grid.rowCount(), f"at {key.partition('@')[2]} s"
            grid.addWidget(Label(when), at, 0)
            edit = partial(self._entries.edit, self._trial, key)
            grid.addWidget(self._line(key, f"{name} {when}", edit), at, 1)
        for index in range(len(self._new[name])):
            at = grid.rowCount()
            for place, (part, example) in enumerate({"time": "time (s)", "value": "value"}.items()):
                edit = partial(self._edit_sample, name, index, part)
                line = self._line(f"{name} {part} {index}", f"{name}, new sample's {example}", edit)
                line.setPlaceholderText(example)
                grid.addWidget(line, at, place)

    def _line(self, key: str, name: str, edited: Callable[[str], None]) -> QLineEdit:
        line = self.lines[key] = QLineEdit()
        line.setAccessibleName(name)
        line.setFixedWidth(_FIELD_DIGITS * self.fontMetrics().horizontalAdvance("0") + 12)
        line.textEdited.connect(edited)
        line.returnPressed.connect(self.entered)
        return line

    def _edit_sample(self, name: str, index: int, part: str, text: str) -> None:
        self._new[name][index] = replace(self._new[name][index], **{part: text})
        self._entries.set_new_samples(self._trial, [each for every in self._new.values() for each in every])


def _unit_and_range(study: Study, name: str) -> str:
    quantity = study.quantities[name]
    return f"{quantity.unit} ({quantity.range[0]:g} to {quantity.range[1]:g})".strip()
