"""The fields that settle what a file of data leaves unclear."""

from typing import Any

from PyQt5.QtCore import pyqtSignal
from PyQt5.QtWidgets import QFormLayout, QLineEdit, QWidget

from labtuner.errors import InputError

from ..widgets.basic import Label, column, row
from .combo_box import ComboBoxWithoutWheel
from .field_text import from_text, number_from

_CHOICES: dict[str, tuple[str, dict[str, Any]]] = {
    "decimal": ("Decimal mark", {"Point: 1.5": ".", "Comma: 1,5": ","}),
    "day_first": ("Dates", {"Day first": True, "Month first": False}),
    "time_unit": ("Unit of time", {unit: unit for unit in ("ms", "s", "min", "h", "d")}),
}


class ReadingOptions(QWidget):
    edited = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.rarer = QWidget()
        """All but the time between rows."""
        form, label = QFormLayout(self.rarer), Label("Time between rows")
        form.setContentsMargins(0, 0, 0, 0)
        self.period = QLineEdit()
        self.period.setPlaceholderText("Only for a file with no times")
        self.period.setAccessibleName("Time between rows")
        self.period.textChanged.connect(self.edited)
        self.setLayout(column(row(label, self.period, Label("s"), spacing=6), self.rarer, spacing=6))
        self.scales = QLineEdit()
        self.scales.setPlaceholderText("Only for raw counts, such as: PV = 0.1")
        self.scales.setAccessibleName("Multiply by")
        self.scales.textChanged.connect(self.edited)
        first = Label("Multiply by")
        first.setMinimumWidth(label.sizeHint().width())
        form.addRow(first, self.scales)
        self.boxes = {key: ComboBoxWithoutWheel() for key in _CHOICES}
        for key, (title, choices) in _CHOICES.items():
            self.boxes[key].addItems(["As the file shows", *choices])
            self.boxes[key].currentIndexChanged.connect(self.edited)
            form.addRow(Label(title), self.boxes[key])

    def options(self) -> dict[str, Any]:
        """As arguments of `labtuner.files.imports.Options`. Raises InputError."""
        period_s = number_from(self.period.text()) if self.period.text().strip() else None
        if isinstance(period_s, str) or (period_s is not None and period_s <= 0):
            raise InputError("The time between rows must be a number of seconds above 0.")
        scales = from_text("pairs", self.scales.text()) or {}
        if not isinstance(scales, dict) or not all(isinstance(f, int | float) and f for f in scales.values()):
            raise InputError("Write each factor as: name = number. It must not be 0.")
        chosen = {key: _CHOICES[key][1].get(box.currentText()) for key, box in self.boxes.items()}
        return chosen | {"period_s": period_s, "scales": scales}
