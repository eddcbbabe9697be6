"""Choosing a file of earlier trials or recorded traces, and saying how to read it where that is unclear."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from PyQt5.QtWidgets import QCheckBox, QFormLayout, QLineEdit, QPlainTextEdit, QWidget

from labtuner.errors import InputError

from ..forms.reading_options import ReadingOptions
from ..widgets.basic import Label, button, row
from .base import Dialog, choose_file

_FILE_FILTER = "Tables and logs (*.csv *.txt *.tsv *.dat *.lvm *.log *.xlsx *.sqlite *.db);;All files (*)"


class ImportDialog(Dialog):
    """It stays open until the import has worked, so that an option can be changed for another try."""

    def __init__(self, parent: QWidget, then: Callable[[str, dict[str, Any]], None]) -> None:
        form, problem = QFormLayout(), Label(tone="bad", wrap=True)
        introduction = Label(
            "Earlier trials and recorded traces give the search a head start. "
            "A table of results with a column for the trial tells this log's own trials.",
            "muted",
            wrap=True,
        )
        super().__init__(parent, "Import", introduction, form, problem, choices={"Import": lambda: None})
        self.problem, self._then = problem, then
        self.source, self.columns = QLineEdit(), QPlainTextEdit()
        self.source.setPlaceholderText("A CSV or xlsx file, a folder of them, or another log")
        self.columns.setPlaceholderText("Only where they differ, one on each line:\nTIC101.PV = PV")
        self.columns.setFixedHeight(5 * self.fontMetrics().lineSpacing())
        self.columns.setTabChangesFocus(True)
        browse = button(
            "Choose…", lambda: choose_file(self, "Import from", Path.home(), _FILE_FILTER, self._chosen)
        )
        form.addRow(Label("From"), row(self.source, browse))
        form.addRow(Label("Column = name"), self.columns)
        self._options = ReadingOptions()
        form.addRow(self._options)
        self._recordings = QCheckBox("Take only the traces, for the twin, and no trials")
        form.addRow(Label(), self._recordings)
        self.buttons["Import"].clicked.disconnect()
        self.buttons["Import"].clicked.connect(self._import)
        problem.hide()
        self.resize(600, self.sizeHint().height())

    def _chosen(self, path: Path) -> None:
        self.source.setText(str(path))

    def _import(self) -> None:
        pairs = [line.rpartition("=") for line in self.columns.toPlainText().splitlines() if line.strip()]
        if not self.source.text().strip():
            self.problem.show_text("Choose a file first.")
        elif not all(column.strip() for column, _, _ in pairs):
            self.problem.show_text("Write each column as: its heading = the study's name for it")
        else:
            try:
                options = self._options.options()
            except InputError as error:
                self.problem.show_text(str(error))
                return
            options["columns"] = {column.strip(): name.strip() for column, _, name in pairs}
            options["as_recordings"] = self._recordings.isChecked()
            self.problem.show_text("")
            self._then(str(Path(self.source.text().strip()).expanduser().absolute()), options)
