"""The menus and the tool bar."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path

from PyQt5.QtCore import QSize, Qt
from PyQt5.QtWidgets import (
    QAction,
    QActionGroup,
    QCheckBox,
    QLayout,
    QMenu,
    QMenuBar,
    QSizePolicy,
    QToolBar,
    QWidget,
)

from labtuner.study import example_names

from ..backend.session import Session
from ..dialogs.base import tell
from ..widgets.basic import action_button, new_action, row
from ..widgets.theme import APPEARANCES, colours, icon
from .actions import Commands

_GUIDE = """\
A trial is one tuning, tried on the rig. A campaign runs trial after trial, and its log keeps all of them.

Set up: say where the rig is, what is measured, what may be changed, what is good and which limits hold.
Run: press Start. Pause waits for the end of the trial; Stop ends it at once. Both restore the plant.
Lab: enter results, samples and the context, where the study has any.
Model: what the search has learnt, and which parameters matter.
Result: the recommended tuning against the original. Validate it, apply it, export the report.

● Feasible: the trial kept the limits.
△ Infeasible: it passed a limit.
× Tripped: it was ended at a trip limit, and the plant was made safe.
○ Waiting: it has run, and lacks a result.
Void: the experiment was disturbed, say by a moved set-point. It does not count, and is run again.

labtuner is not a safety system. The plant's own interlocks must stay in force."""


class _ShrinkingRow(QWidget):
    """It leaves out those of the `optional` buttons that do not fit. The menus have them."""

    def __init__(self, needed: Sequence[QWidget], optional: Sequence[QWidget]) -> None:
        super().__init__()
        self._needed, self._optional, self._row = needed, optional, row(*needed, None, *optional)
        self._row.setSizeConstraint(QLayout.SizeConstraint.SetNoConstraint)
        self.setLayout(self._row)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)

    def minimumSizeHint(self) -> QSize:
        return QSize(sum(map(self._width_of, self._needed)), self._row.sizeHint().height())

    def sizeHint(self) -> QSize:
        return self.minimumSizeHint()

    def resizeEvent(self, event: object) -> None:
        room = self.width() - self.minimumSizeHint().width()
        for each in reversed(self._optional):
            room -= self._width_of(each)
            each.setVisible(room >= 0)

    def _width_of(self, widget: QWidget) -> int:
        return max(widget.sizeHint().width(), widget.minimumWidth()) + self._row.spacing()


class Controls(QToolBar):
    """The tool bar, with Start, Pause and Stop."""

    def __init__(self, commands: Commands) -> None:
        super().__init__("Campaign")
        self.setObjectName("controls")
        self.setMovable(False)
        self.start, self.stop = action_button(commands.start, "go"), action_button(commands.stop, "stop")
        self.pause = action_button(commands.pause)
        self.start.setMinimumWidth(14 * self.fontMetrics().horizontalAdvance("0"))
        self.review = QCheckBox(commands.review.text().replace("&", ""))
        self.review.setToolTip(commands.review.toolTip())
        self.review.clicked.connect(commands.review.trigger)
        commands.review.toggled.connect(self.review.setChecked)
        self.own_tuning, self.revise = action_button(commands.own_tuning), action_button(commands.revise)
        self.export = action_button(commands.export)
        self.stop.setMinimumWidth(22 * self.fontMetrics().horizontalAdvance("0"))
        for each in (self.start, self.pause, self.stop, self.own_tuning, self.revise, self.export):
            # Else the focus moves on when a button is disabled, and a stray space bar presses the next.
            each.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        main = (self.start, self.pause, self.stop, self.review)
        self.addWidget(_ShrinkingRow(main, (self.own_tuning, self.revise, self.export)))
        self.draw_icons()

    def draw_icons(self) -> None:
        self.start.setIcon(icon("start", "white"))
        self.pause.setIcon(icon("pause", colours().text))
        self.stop.setIcon(icon("stop", "white"))
        for each in (self.start, self.pause, self.stop):
            each.setIconSize(QSize(14, 14))


def menu_bar(
    window: QWidget,
    session: Session,
    commands: Commands,
    pages: Sequence[str],
    show_page: Callable[[str], None],
    set_appearance: Callable[[str], None],
) -> QMenuBar:
    bar, c = QMenuBar(), commands

    action = partial(new_action, window)

    def menu(title: str, *entries: QAction | QMenu | None, tooltips: bool = True) -> QMenu:
        created = QMenu(title, bar)
        created.setToolTipsVisible(tooltips)
        for entry in entries:
            if entry is None:
                created.addSeparator()
            elif isinstance(entry, QMenu):
                created.addMenu(entry)
            else:
                created.addAction(entry)
        return created

    examples = menu(
        "E&xamples",
        *(action(name, partial(c.files.open, Path(name))) for name in example_names()),
        tooltips=False,
    )
    recent = menu("&Recent", tooltips=False)
    quit_action = action("&Quit", window.close, "Ctrl+Q", "Stop, restore the plant and close")
    tasks = (c.tune_loop, c.tune_recording, c.tune_controller, c.new)
    file = menu(
        "&File", *tasks, None, c.open_study, c.open_log, examples, recent, None, c.save, c.save_as, None
    )
    file.addActions([c.import_data, c.export, c.log_folder, quit_action])

    def list_recent() -> None:
        recent.clear()
        for path in session.preferences.recent:
            recent.addAction(str(path).replace("&", "&&"), partial(c.files.open, path))
        recent.setEnabled(session.job is None and not recent.isEmpty())
        examples.setEnabled(session.job is None)

    file.aboutToShow.connect(list_recent)
    undo, redo = (
        c.undo_stack.createUndoAction(window, "&Undo"),
        c.undo_stack.createRedoAction(window, "&Redo"),
    )
    assert undo is not None and redo is not None
    undo.setShortcut("Ctrl+Z")
    redo.setShortcut("Ctrl+Y")
    appearances = QActionGroup(window)
    for name, text in APPEARANCES.items():
        choice = action(text, partial(set_appearance, name))
        choice.setCheckable(True)
        choice.setChecked(name == session.preferences.appearance)
        appearances.addAction(choice)
    views = [action(name, partial(show_page, name), f"Ctrl+{at}") for at, name in enumerate(pages, 1)]
    about = "labtuner {}\nTunes process controllers by experiment, with constrained Bayesian optimisation."
    for each in (
        file,
        menu(
            "&Campaign",
            c.start,
            c.proceed,
            c.pause,
            c.stop,
            c.give_up,
            None,
            c.review,
            c.own_tuning,
            c.revise,
            None,
            c.test_connection,
            c.new_campaign,
        ),
        menu(
            "&Trials",
            undo,
            redo,
            None,
            c.enter_results,
            c.exclude,
            c.exclude_with_reason,
            c.note,
            c.apply_selected,
        ),
        menu("&Result", c.assess, c.validate, c.apply, c.operate, c.restore),
        menu(
            "&View", *views, None, menu("&Appearance", *appearances.actions(), tooltips=False), tooltips=False
        ),
        menu(
            "&Help",
            action("&How it works", lambda: tell(window, "How it works", _GUIDE), "F1"),
            action("&About", lambda: tell(window, "About", about.format(metadata.version("labtuner")))),
            tooltips=False,
        ),
    ):
        bar.addMenu(each)
    return bar
