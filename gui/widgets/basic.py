"""The window's building blocks. Qt takes anything that looks like HTML for HTML; these show text as text."""

import html
from collections.abc import Callable, Sequence

from PyQt5.QtCore import QObject, QSignalBlocker, QSize, Qt, QTimer
from PyQt5.QtGui import QPainter, QPaintEvent
from PyQt5.QtWidgets import (
    QAction,
    QBoxLayout,
    QFormLayout,
    QFrame,
    QHBoxLayout,
    QLabel,
    QLayout,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QSplitter,
    QTabBar,
    QVBoxLayout,
    QWidget,
)

LayoutPart = QWidget | QLayout | None
"""None is a gap that takes up what room is left."""


def tooltip(text: str) -> str:
    """The text escaped for a tool tip, which Qt always reads as HTML."""
    return f'<p style="white-space: pre-wrap">{html.escape(text)}</p>' if text else ""


def set_tone(widget: QWidget, tone: str) -> None:
    """Colour a widget by meaning, such as "good", "warn" or "bad". The style sheet lists the tones."""
    if widget.property("tone") != tone and (style := widget.style()) is not None:
        widget.setProperty("tone", tone)
        style.unpolish(widget)
        style.polish(widget)
        widget.update()


class Label(QLabel):
    """Plain text. `tone` gives its colour; `emphasis` is "strong", "heading" or "large"."""

    def __init__(self, text: str = "", tone: str = "", emphasis: str = "", wrap: bool = False) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setText(text)
        self.setProperty("tone", tone)
        self.setProperty("emphasis", emphasis)
        if wrap:
            self.setWordWrap(True)
            self.setMinimumWidth(60)
            self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)

    def show_text(self, text: str, tone: str | None = None) -> None:
        """Show the text, or take no room if there is none."""
        self.setText(text)
        self.setHidden(not text)
        if tone is not None:
            set_tone(self, tone)


class ElidedLabel(Label):
    """One line that is shortened to fit, so that a long text never widens the window."""

    def __init__(self, text: str = "", tone: str = "", emphasis: str = "", middle: bool = False) -> None:
        super().__init__(text, tone, emphasis)
        self._elide_mode = Qt.TextElideMode.ElideMiddle if middle else Qt.TextElideMode.ElideRight
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Preferred)

    def setText(self, text: str | None) -> None:
        super().setText(" ".join((text or "").split()))
        self.setToolTip(tooltip(text or ""))

    def minimumSizeHint(self) -> QSize:
        return QSize(40, super().minimumSizeHint().height())

    def paintEvent(self, event: QPaintEvent | None) -> None:
        shown = self.fontMetrics().elidedText(self.text(), self._elide_mode, self.width())
        QPainter(self).drawText(self.rect(), int(self.alignment()), shown)


class Tabs(QTabBar):
    """A row of titles, of which one is chosen. It takes no room without any."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.setAccessibleName(name)
        self.setExpanding(False)
        self.setDrawBase(False)

    def show_titles(self, titles: Sequence[str], chosen: int | None = None) -> None:
        """This emits no signal."""
        with QSignalBlocker(self):
            while self.count() > len(titles):
                self.removeTab(self.count() - 1)
            while self.count() < len(titles):
                self.addTab("")
            for at, title in enumerate(titles):
                self.setTabText(at, title)
            self.setCurrentIndex(self.currentIndex() if chosen is None else chosen)
        self.setVisible(bool(titles))


def without_arguments(callback: Callable[[], object]) -> Callable[[], None]:
    """Wrap a callback for a signal, since PyQt would pass the signal's arguments to optional parameters."""

    def call() -> None:
        callback()

    return call


def one_shot_timer(parent: QObject, then: Callable[[], None]) -> QTimer:
    """Calls `then` once after each `start`. Starting it again puts the call off."""
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.timeout.connect(then)
    return timer


def new_action(
    parent: QObject, text: str, callback: Callable[[], object], keys: str = "", hint: str = ""
) -> QAction:
    action = QAction(text, parent)
    action.setShortcut(keys)
    action.setToolTip(tooltip(f"{hint} ({keys})" if keys and hint else hint))
    action.triggered.connect(without_arguments(callback))
    return action


def button(text: str, clicked: Callable[[], object], hint: str = "", tone: str = "") -> QPushButton:
    created = QPushButton(text)
    created.setToolTip(tooltip(hint))
    created.setProperty("tone", tone)
    created.setAutoDefault(False)
    created.clicked.connect(without_arguments(clicked))
    return created


class _ActionFollower(QObject):
    """A child of its button, so that it stops following when the button is deleted."""

    def __init__(self, follower: QPushButton, action: QAction) -> None:
        super().__init__(follower)
        self._button, self._action = follower, action
        action.changed.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        self._button.setText(self._action.text().replace("&", ""))
        self._button.setToolTip(self._action.toolTip())
        self._button.setEnabled(self._action.isEnabled())


def action_button(action: QAction, tone: str = "") -> QPushButton:
    """A button that triggers the action, and keeps the same text, tool tip and enabled state."""
    created = button("", action.trigger, tone=tone)
    _ActionFollower(created, action)
    return created


def row(*parts: LayoutPart, margin: int = 0, spacing: int = 8, grow: LayoutPart = None) -> QBoxLayout:
    """The parts from left to right. `grow` is the one that takes the spare room."""
    return _filled(QHBoxLayout(), parts, margin, spacing, grow)


def column(*parts: LayoutPart, margin: int = 0, spacing: int = 8, grow: LayoutPart = None) -> QBoxLayout:
    """The parts from top to bottom. `grow` is the one that takes the spare room."""
    return _filled(QVBoxLayout(), parts, margin, spacing, grow)


def _filled(
    box: QBoxLayout, parts: tuple[LayoutPart, ...], margin: int, spacing: int, grow: LayoutPart
) -> QBoxLayout:
    box.setContentsMargins(margin, margin, margin, margin)
    box.setSpacing(spacing)
    for part in parts:
        if part is None:
            box.addStretch(1)
        elif isinstance(part, QLayout):
            box.addLayout(part, part is grow)
        else:
            box.addWidget(part, part is grow)
    return box


def add_row(form: QFormLayout, heading: str, text: Label) -> None:
    """The heading stands beside the first line of a text that may wrap."""
    label = Label(heading, "muted")
    for each in (label, text):
        each.setAlignment(Qt.AlignmentFlag.AlignTop)
    form.addRow(label, text)


def card(*parts: LayoutPart, grow: LayoutPart = None, margin: int = 10) -> QFrame:
    """A column of parts in a bordered panel."""
    frame = QFrame()
    frame.setProperty("tone", "card")
    frame.setLayout(column(*parts, margin=margin, spacing=6, grow=grow))
    return frame


def scrolling(layout: QLayout, area: QScrollArea | None = None) -> QScrollArea:
    """A scroll area that shows the layout. Given an `area`, it replaces that one's content."""
    area, content = area or QScrollArea(), QWidget()
    content.setObjectName("content")
    content.setLayout(layout)
    if (old := area.takeWidget()) is not None:
        # The widget that asked for this may be among the old ones, and still at work.
        old.setParent(area)
        old.hide()
        old.deleteLater()
    area.setWidgetResizable(True)
    area.setWidget(content)
    return area


def split(name: str, shares: dict[QWidget, int], vertical: bool = False) -> QSplitter:
    """A splitter that divides its room by `shares`. The window remembers its position under `name`."""
    splitter = QSplitter(Qt.Orientation.Vertical if vertical else Qt.Orientation.Horizontal)
    splitter.setObjectName(name)
    splitter.setHandleWidth(8)
    splitter.setChildrenCollapsible(False)
    for widget in shares:
        splitter.addWidget(widget)
    splitter.setSizes([1000 * share for share in shares.values()])
    return splitter
