"""A tuning to read from across the bench, and to copy."""

from PyQt5.QtWidgets import QApplication, QWidget

from labtuner.records import Tuning
from labtuner.study import Study

from ...widgets import formatting
from ...widgets.basic import Label, button, column, row

# As many as a 32-bit float holds, which is more than can be set by hand.
_DIGITS = 6


class TuningText(QWidget):
    def __init__(self, large: bool = False) -> None:
        super().__init__()
        self._large, self._table = large, ""
        self.title = Label(emphasis="strong")
        self.values = Label(emphasis="large" if large else "", wrap=True)
        self.copy = button("Copy", self._copy, "Copy the tuning, as rows for a spreadsheet", "small")
        self.setLayout(column(row(self.title, self.copy, None), self.values, spacing=2))

    def draw(self, title: str, study: Study, tuning: Tuning) -> None:
        rows = [
            (each.name, formatting.number(each.shown(tuning[each.name]), digits=_DIGITS), each.unit)
            for each in study.space.dimensions
            if each.name in tuning
        ]
        self._table = "\n".join("\t".join(each).rstrip() for each in rows)
        self.title.setText(title)
        # A line may break between two values, and not within one.
        texts = [
            f"{name} = {value} {unit}".strip().replace(" ", "\N{NO-BREAK SPACE}")
            for name, value, unit in rows
        ]
        self.values.setText(("\n" if self._large else ",  ").join(texts))

    def _copy(self) -> None:
        if board := QApplication.clipboard():
            board.setText(self._table)
