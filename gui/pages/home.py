"""Where to begin: a task, an example, or a recent study or log."""

import tomllib
from pathlib import Path

from PyQt5.QtCore import Qt
from PyQt5.QtGui import QColor
from PyQt5.QtWidgets import QAction, QHeaderView, QPushButton, QSizePolicy, QTreeWidget, QTreeWidgetItem

from labtuner.errors import LabtunerError
from labtuner.log import Log
from labtuner.records import State
from labtuner.study import example_names, study_path
from labtuner.system.plurals import counted

from ..backend.background import BackgroundThread
from ..backend.session import Session
from ..commands.actions import Commands
from ..widgets.basic import Label, action_button, card, column, row, scrolling, tooltip, without_arguments
from ..widgets.theme import colours
from .base import Page


class _Task(QPushButton):
    """A large button with the name of an action, and a sentence on what it is for."""

    def __init__(self, action: QAction, explanation: str) -> None:
        super().__init__()
        title = action.text().replace("&", "").rstrip("…")
        labels = Label(title, "accent", "heading", wrap=True), Label(explanation, "muted", wrap=True)
        for label in labels:
            label.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self._column = column(*labels, None, margin=12, spacing=4)
        self.setLayout(self._column)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.setProperty("tone", "task")
        self.setAccessibleName(title)
        self.setAccessibleDescription(explanation)
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self.clicked.connect(without_arguments(action.trigger))
        action.changed.connect(lambda: self.setEnabled(action.isEnabled()))


class HomePage(Page):
    def __init__(self, session: Session, commands: Commands) -> None:
        super().__init__(session)
        self._commands, self._background = commands, BackgroundThread()
        self.examples, self.recent = self._list("Examples"), self._list("Recent studies and logs")
        if header := self.examples.header():
            header.setStretchLastSection(False)
            header.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
            header.setSectionResizeMode(1, QHeaderView.ResizeMode.ResizeToContents)
        self._showing = object()
        self._no_recent = Label(
            "Studies and logs that you open or make will be listed here.", "muted", wrap=True
        )
        self._busy = Label("Pause or stop the campaign to open something else.", "warn")
        self._guide = action_button(commands.guide, "go")
        self.tasks = [
            _Task(commands.tune_loop, "A PID that runs in a PLC. You need its address and its tags."),
            _Task(
                commands.tune_recording, "A PID, from a historian's file of a step test. No link is needed."
            ),
            _Task(
                commands.tune_controller, "With a model that is learnt, your equations, or your Python file."
            ),
            _Task(commands.open_log, "Look at an earlier campaign, or go on with it."),
        ]
        examples = card(Label("Try an example", emphasis="strong"), self.examples, grow=self.examples)
        recent = card(Label("Recent", emphasis="strong"), self._no_recent, self.recent, grow=self.recent)
        lists = row(examples, recent)
        buttons = map(action_button, (commands.new, commands.open_study))
        heading = row(
            Label("What do you want to do?", emphasis="large"), None, self._busy, self._guide, *buttons
        )
        content = scrolling(column(heading, row(*self.tasks), lists, margin=12, spacing=10, grow=lists))
        self.setLayout(column(content))

    def draw(self) -> None:
        if not self.examples.topLevelItemCount():
            for name in example_names():
                table = tomllib.loads(study_path(name).read_text(encoding="utf-8"))
                driver = table.get("rig", {}).get("driver", "sim")
                needs = {"sim": "simulated", "manual": "run by hand"}.get(driver, "needs a link")
                _add(self.examples, table.get("name", name), needs, name, f"The example {name}")
        paths = self.session.preferences.recent
        if [str(path) for path in paths] != _targets(self.recent):
            self.recent.clear()
            for path in paths:
                _add(self.recent, path.name, str(path.parent), str(path), str(path))
        if self.needs_redraw("waiting", self.session.snapshot, self._showing):
            self._background.submit(lambda: {str(path): _waiting(path) for path in paths}, self._mark_waiting)
        self._no_recent.setVisible(not paths)
        self._guide.setVisible(self._commands.guide.isEnabled())
        self._busy.setVisible(self.session.job is not None)
        for each in (self.examples, self.recent):
            each.setEnabled(self.session.job is None)

    def showEvent(self, event: object) -> None:
        self._showing = object()  # Results may have been told to any of the logs since the last.
        super().showEvent(event)

    def shut_down(self) -> None:
        self._background.close()

    def _mark_waiting(self, texts: dict[str, str]) -> None:
        for at in range(self.recent.topLevelItemCount()):
            if item := self.recent.topLevelItem(at):
                text = texts.get(_target(item), "")
                item.setText(1, text or str(Path(_target(item)).parent))
                item.setForeground(1, QColor(colours().model) if text else QColor(Qt.GlobalColor.gray))

    def _list(self, name: str) -> QTreeWidget:
        tree = QTreeWidget()
        tree.setAccessibleName(name)
        tree.setColumnCount(2)
        tree.setHeaderHidden(True)
        tree.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Ignored)
        tree.setMinimumHeight(4 * self.fontMetrics().height())
        tree.setRootIsDecorated(False)
        tree.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        tree.setCursor(Qt.CursorShape.PointingHandCursor)
        for signal in (tree.itemClicked, tree.itemActivated):
            signal.connect(self._open)
        return tree

    def _open(self, item: QTreeWidgetItem) -> None:
        self._commands.files.open(Path(_target(item)))


def _waiting(path: Path) -> str:
    """What a log waits for. Nothing for a study, or for a log that cannot be read: opening it says why."""
    if path.suffix.lower() == ".toml":
        return ""
    try:
        with Log.open(path) as log:
            if awaiting := log.awaiting():
                return f"○ {counted(len(awaiting), 'trial')} waiting for results"
            return "○ Waiting for you to go on" if log.state == State.WAITING else ""
    except (LabtunerError, OSError):
        return ""


def _add(to: QTreeWidget, name: str, detail: str, target: str, hint: str) -> None:
    item = QTreeWidgetItem(to, [name, detail])
    item.setData(0, Qt.ItemDataRole.UserRole, target)
    item.setForeground(1, Qt.GlobalColor.gray)
    for at in (0, 1):
        item.setToolTip(at, tooltip(hint))
    to.resizeColumnToContents(0)
    to.setColumnWidth(0, to.columnWidth(0) + 16)


def _target(item: QTreeWidgetItem | None) -> str:
    return str(item.data(0, Qt.ItemDataRole.UserRole)) if item else ""


def _targets(of: QTreeWidget) -> list[str]:
    return [_target(of.topLevelItem(at)) for at in range(of.topLevelItemCount())]
