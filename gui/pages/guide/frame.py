"""What all guides look like: their steps along the top, one step's fields, and Back and Next."""

from collections.abc import Sequence
from functools import partial

from PyQt5.QtCore import Qt, pyqtSignal
from PyQt5.QtGui import QKeyEvent
from PyQt5.QtWidgets import QPushButton, QWidget

from ...widgets.basic import ElidedLabel, Label, LayoutPart, button, column, row, set_tone


class GuideFrame(QWidget):
    left = pyqtSignal(str)
    """The user wants the page of this name instead."""

    def __init__(self) -> None:
        super().__init__()
        self.title, self.message = Label(emphasis="large"), ElidedLabel()
        self.message.setAlignment(Qt.AlignmentFlag.AlignRight)
        self.message.setAlignment(self.message.alignment() | Qt.AlignmentFlag.AlignVCenter)
        self.at = 0
        """The place of the step that is shown, from 0."""
        self.back = button("Back", lambda: self.go_to(self.at - 1))
        self.next = button("Next", self.go_on, tone="go")
        self.next.setMinimumWidth(14 * self.fontMetrics().horizontalAdvance("0"))
        self._chips: list[QPushButton] = []
        self._on_last_step = False
        self._chip_row = row(spacing=4)

    def go_to(self, at: int) -> None:
        raise NotImplementedError

    def go_to_title(self, place: int) -> None:
        """What a click on one of the titles along the top does."""
        self.go_to(place)

    def go_on(self) -> None:
        """What the main button does."""
        raise NotImplementedError

    def shut_down(self) -> None:
        """End its process."""
        raise NotImplementedError

    def lay_out(self, body: LayoutPart, *buttons: QWidget) -> None:
        home = button("Home", partial(self.left.emit, "Home"))
        footer = row(home, *buttons, self.message, self.back, self.next, grow=self.message)
        self.setLayout(column(row(self.title, None, self._chip_row), body, footer, margin=10, grow=body))

    def show_steps(self, titles: Sequence[str], done: Sequence[bool], present: int) -> None:
        self._on_last_step = present == len(titles) - 1
        while len(self._chips) < len(titles):
            self._chips.append(button("", partial(self.go_to_title, len(self._chips))))
            self._chips[-1].setFocusPolicy(Qt.FocusPolicy.NoFocus)
            self._chip_row.addWidget(self._chips[-1])
        for at, chip in enumerate(self._chips):
            chip.setVisible(at < len(titles))
            if at < len(titles):
                chip.setText(f"{'✓' if done[at] and at != present else at + 1} {titles[at]}")
                set_tone(chip, "present_step" if at == present else "step")
        self.back.setEnabled(self.at > 0)

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        """Enter goes on, except from the last step, whose button must be pressed on purpose."""
        entered = event is not None and event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter)
        if entered and not self._on_last_step:
            self.next.click()
        else:
            super().keyPressEvent(event)
