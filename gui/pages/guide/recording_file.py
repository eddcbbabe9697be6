"""The first step of tuning from a recording: choose the file, pick its columns, and see them plotted."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PyQt5.QtCore import pyqtSignal
from PyQt5.QtWidgets import QWidget

from labtuner.errors import InputError, StudyError

from ...backend.setup_client import SetupClient
from ...commands.files import FileCommands
from ...forms.column_picker import ColumnPicker
from ...forms.reading_options import ReadingOptions
from ...plots.base import Legend, Plot, PlotStyle, canvas, padded_range
from ...widgets.basic import ElidedLabel, Label, button, card, column, one_shot_timer, row, set_tone
from ...widgets.theme import colours

_WHAT_TO_RECORD = (
    "The file needs times, PV and OP; SP helps. It must hold a test: a step of SP in automatic or of OP in "
    "manual, a wait until PV has settled, and a step back. CSV and xlsx files are read as they are. Tests at "
    "several set-points, in one file or in several, give a tuning that holds at them all."
)
# A judgement: how long the picks must rest before the whole file is read.
_PAUSE_MS = 300


class RecordingFile(QWidget):
    changed = pyqtSignal()

    def __init__(self, files: FileCommands, client: SetupClient) -> None:
        super().__init__()
        self._client = client
        self.paths: list[Path] = []
        """The columns are picked in the first. Any others are laid out alike."""
        self._needs_times = False
        self.obstacle = "Choose a file"
        """Why the recording cannot be used yet, or nothing."""
        self.source: dict[str, Any] = {}
        """The files and the options with which to read them, as the worker takes them."""
        self._name, self._advice = ElidedLabel(middle=True), Label(_WHAT_TO_RECORD, wrap=True)
        self.picker, self.options, self.problem = ColumnPicker(), ReadingOptions(), Label(wrap=True)
        self._more = button("How to read it", self._show_or_hide_options)
        hint = "A file with the same columns, such as a test at another set-point"
        self._another = button("Add a file…", lambda: files.choose_recording(self.add), hint)
        self._legend, plots = Legend(), canvas("The recording")
        self.plots = {"PV": Plot(plots, 0), "OP": Plot(plots, 1)}
        self._plotted = card(self._legend, plots, grow=plots)
        choose = button("Choose a file…", lambda: files.choose_recording(self.open))
        self._choose = choose
        set_tone(choose, "go")
        heading, rest = (
            row(choose, self._name, self._another, self._more, grow=self._name),
            column(self.picker, spacing=0),
        )
        self._gap = QWidget()
        rest.addWidget(self._gap)
        layout = row(card(heading, self._advice, self.options, rest, self.problem, grow=rest), self._plotted)
        layout.setStretch(0, 3)
        layout.setStretch(1, 2)
        self.setLayout(layout)
        for each in (self.picker, self.options, self.problem, self._another, self._more, self._plotted):
            each.hide()
        self._timer = one_shot_timer(self, self._read)
        self.picker.edited.connect(self._edited)
        self.options.edited.connect(self._edited)

    def open(self, path: Path) -> None:
        self.paths, self.source = [path], {}
        self._timer.stop()
        self._name.setText(path.name)
        self._show_picker(False)
        self._set_obstacle("Reading the file…")
        failed = partial(self._fail, self.source)
        self._client.ask("preview", partial(self._show_preview, path), failed, path=str(path))

    def add(self, path: Path) -> None:
        if path not in self.paths:
            self.paths.append(path)
            self._name.setText(", ".join(each.name for each in self.paths))
            self._edited()

    def _show_or_hide_options(self) -> None:
        shown = not self.options.rarer.isVisible()
        self.options.rarer.setVisible(shown)
        self.options.setVisible(shown or self._needs_times)

    def _show_picker(self, shown: bool) -> None:
        set_tone(self._choose, "" if shown else "go")
        for each in (self.picker, self._another, self._more):
            each.setVisible(shown)
        for each in (self._advice, self._gap):
            each.setHidden(shown)

    def _show_preview(self, path: Path, preview: dict[str, Any]) -> None:
        if [path] == self.paths:
            self.picker.show_preview(preview)
            self._show_picker(True)
            self._needs_times = preview["needs_times"]
            self.options.setVisible(self._needs_times)
            self.options.rarer.hide()
            self._edited()

    def _edited(self) -> None:
        self.source = {}
        self._timer.stop()
        lacking = [name for name in ("PV", "OP") if name not in self.picker.picked]
        if self._needs_times and "time" not in self.picker.picked and not self.options.period.text().strip():
            lacking.append("a column of times, or the time between rows")
        if lacking:
            self._set_obstacle(f"Still needed: {', '.join(lacking)}")
            return
        try:
            self.source = {"paths": [*map(str, self.paths)], "options": self.options.options()}
        except InputError as error:
            self._set_obstacle("There is a mistake to correct", str(error))
        else:
            self.source["options"]["columns"] = self.picker.columns
            self._set_obstacle("Reading the file…")
            self._timer.start(_PAUSE_MS)

    def _read(self) -> None:
        source = self.source
        self._client.ask("recording", partial(self._plot, source), partial(self._fail, source), **source)

    def _fail(self, source: dict[str, Any], error: StudyError) -> None:
        if source is self.source:
            self._set_obstacle("The file cannot be read like this", error.problem)

    def _set_obstacle(self, obstacle: str, problem: str = "") -> None:
        self.obstacle = obstacle
        self.problem.show_text(problem, "bad")
        if problem or not self.source:
            self._plotted.hide()
        self.changed.emit()

    def _plot(self, source: dict[str, Any], recording: dict[str, Any]) -> None:
        if source is not self.source:
            return
        c, time_s, styles = colours(), np.array(recording["time_s"]), []
        for name, inks in {"PV": {"SP": c.text, "PV": c.accent}, "OP": {"OP": c.series[0]}}.items():
            curves = [
                (PlotStyle(each, ink, width=1), time_s, np.array(recording["columns"][each], float))
                for each, ink in inks.items()
                if each in recording["columns"]
            ]
            styles += [style for style, _, _ in curves]
            self.plots[name].set_curves(curves)
            self.plots[name].set_titles("Time (s)" * (name == "OP"), name)
            self.plots[name].set_default_view(padded_range(time_s), padded_range(*(v for _, _, v in curves)))
        self._legend.set_styles(styles)
        self._plotted.show()
        self._set_obstacle("")
