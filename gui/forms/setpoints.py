"""A field for each set-point that may be entered while a controller operates."""

from PyQt5.QtCore import pyqtSignal
from PyQt5.QtWidgets import QGridLayout, QLineEdit, QWidget

from labtuner.campaign.operate.request import adjustable, require_allowed
from labtuner.errors import InputError
from labtuner.study import Study

from ..widgets import formatting
from ..widgets.basic import Label, column
from .field_text import number_from

# Chosen by eye.
_IN_A_ROW, _FIELD_CHARACTERS = 3, 12


class SetpointFields(QWidget):
    edited = pyqtSignal()
    entered = pyqtSignal()

    def __init__(self, study: Study) -> None:
        super().__init__()
        self._study, self.fields = study, {name: QLineEdit() for name in adjustable(study)}
        self.values: dict[str, float] | None = {}
        """Of the fields that are filled in. None while one has a mistake."""
        self.problem, grid = Label(tone="bad", wrap=True), QGridLayout()
        self.problem.hide()
        for at, (name, field) in enumerate(self.fields.items()):
            signal, (line, place) = study.signals[name], divmod(at, _IN_A_ROW)
            field.setAccessibleName(name)
            field.setPlaceholderText(f"{signal.range[0]:g} to {signal.range[1]:g}")
            field.setFixedWidth(_FIELD_CHARACTERS * self.fontMetrics().horizontalAdvance("0"))
            field.textChanged.connect(self._check)
            field.returnPressed.connect(self.entered)
            grid.addWidget(Label(formatting.with_unit(name, signal.unit)), line, 2 * place)
            grid.addWidget(field, line, 2 * place + 1)
        grid.setColumnStretch(2 * _IN_A_ROW, 1)
        self.setLayout(column(grid, self.problem, spacing=2))

    def clear(self) -> None:
        for field in self.fields.values():
            field.clear()

    def _check(self) -> None:
        values: dict[str, float] = {}
        try:
            for name, field in self.fields.items():
                if isinstance(number := number_from(field.text()), str) and number:
                    raise InputError(f"{name} must be a number")
                if not isinstance(number, str):
                    values[name] = float(number)
            require_allowed(self._study, values)
            self.values, problem = values, ""
        except InputError as error:
            self.values, problem = None, f"{error}."
        self.problem.show_text(problem)
        self.edited.emit()
