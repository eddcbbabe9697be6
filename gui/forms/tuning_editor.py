"""A field for each parameter of a tuning, with its bounds, and its mistake beside it."""

from PyQt5.QtCore import pyqtSignal
from PyQt5.QtWidgets import QComboBox, QGridLayout, QLineEdit, QScrollArea

from labtuner.errors import InputError
from labtuner.records import Tuning
from labtuner.study import Study
from labtuner.study.loop_defaults import UNBOUNDED
from labtuner.study.space import Dimension

from ..widgets import formatting
from ..widgets.basic import Label, column, scrolling, set_tone
from .field_text import number_from


class TuningEditor(QScrollArea):
    edited = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.fields: dict[str, QLineEdit | QComboBox] = {}
        self.problems: dict[str, Label] = {}
        self.tuning: Tuning | None = None
        """None while a field has a mistake."""
        self._given: Tuning = {}
        self._accept_unedited = False
        self._entries_as_filled: list[str] = []
        self._dimensions: list[Dimension] = []

    def fill(self, study: Study, tuning: Tuning, accept_unedited: bool = False) -> None:
        """Show a tuning. A parameter that the study holds fixed is given its fixed value.

        With `accept_unedited` the tuning counts as valid just as it is, until it is edited. That suits a
        proposal, which may be the plant's present tuning and lie outside the bounds.
        """
        if study.space.dimensions != self._dimensions:
            self._build(study.space.dimensions)
        self._accept_unedited = accept_unedited
        fixed = {each.name: each.fixed for each in self._dimensions if each.fixed is not None}
        self._given = dict(tuning) if accept_unedited else tuning | fixed
        for each in self._dimensions:
            field, value = self.fields[each.name], self._given[each.name]
            if isinstance(field, QComboBox):
                field.setCurrentIndex(int(each.to_unit(value) * len(each.levels)))
            else:
                field.setText(_shown(value))
        self._entries_as_filled = self._entries()
        self._read()

    def _entries(self) -> list[str]:
        return [
            each.currentText() if isinstance(each, QComboBox) else each.text()
            for each in self.fields.values()
        ]

    def _build(self, dimensions: list[Dimension]) -> None:
        self._dimensions, self.fields, self.problems, grid = dimensions, {}, {}, QGridLayout()
        grid.setVerticalSpacing(3)
        grid.setColumnStretch(1, 1)
        for at, each in enumerate(dimensions):
            field: QLineEdit | QComboBox
            if each.levels:
                field, allowed = QComboBox(), each.unit
                field.addItems([str(each.shown(level)) for level in each.levels])
                field.activated.connect(self._edit)
            else:
                field, allowed = QLineEdit(), f"{_bounds(each)} {each.unit}"
                field.textEdited.connect(self._edit)
            field.setAccessibleName(each.name)
            field.setEnabled(each.fixed is None)
            field.setMinimumWidth(80)
            self.fields[each.name], self.problems[each.name] = field, Label(tone="bad", wrap=True)
            grid.addWidget(Label(each.name), 2 * at, 0)
            grid.addWidget(field, 2 * at, 1)
            grid.addWidget(Label(allowed if each.fixed is None else "held", "muted"), 2 * at, 2)
            grid.addWidget(self.problems[each.name], 2 * at + 1, 0, 1, 3)
        scrolling(column(grid, None, margin=2), self)

    def _edit(self) -> None:
        self._read()
        self.edited.emit()

    def _read(self) -> None:
        tuning = {}
        accepted = self._accept_unedited and self._entries() == self._entries_as_filled
        for each in self._dimensions:
            field = self.fields[each.name]
            try:
                if accepted:
                    value = self._given[each.name]
                elif each.fixed is not None:
                    value = each.fixed
                elif isinstance(field, QComboBox):
                    value = each.levels[field.currentIndex()]
                elif field.text() == _shown(self._given[each.name]):
                    value = self._given[each.name]  # With all its digits
                else:
                    value = each.number(number_from(field.text()))
                problem = "" if accepted else each.problem(value)
            except InputError as error:
                problem = str(error)
            if not problem:
                tuning[each.name] = value
            self.problems[each.name].show_text(problem)
            set_tone(field, "bad" if problem else "")
        self.tuning = tuning if len(tuning) == len(self._dimensions) else None


def _bounds(dimension: Dimension) -> str:
    """A loop's settings have none, unless the study states them."""
    low, high = dimension.low, dimension.high
    if high < UNBOUNDED:
        return f"{low:g} to {high:g}" if low > -UNBOUNDED else f"up to {high:g}"
    return f"{low:g} or more" if low > -UNBOUNDED else ""


def _shown(value: float) -> str:
    return formatting.number(value, digits=6)
