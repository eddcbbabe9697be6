"""Says on every page that the campaign waits for the lab, and leads to the form."""

from collections.abc import Callable

from PyQt5.QtCore import QSize, Qt
from PyQt5.QtWidgets import QFrame

from ..backend.session import Session
from ..widgets.basic import ElidedLabel, button, row

# In digits. Chosen by eye, to fit beside the tabs on the smallest screen.
_WIDTH = 48


class WaitingBar(QFrame):
    """It stands beside the pages' tabs, where it takes no room from a page."""

    def __init__(self, session: Session, show_form: Callable[[], object]) -> None:
        super().__init__()
        self._session = session
        self.text, self.enter = ElidedLabel(emphasis="strong"), button("", show_form, tone="small")
        self.enter.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self._frame = QFrame()
        self._frame.setProperty("tone", "asking")
        self._frame.setLayout(inner := row(self.text, self.enter))
        inner.setContentsMargins(8, 1, 1, 1)
        self.setLayout(outer := row(self._frame))
        outer.setContentsMargins(0, 0, 8, 0)
        session.changed.connect(self.refresh)

    def sizeHint(self) -> QSize:
        """The same whatever it says, since the tabs are not laid out again when that changes."""
        return QSize(_WIDTH * self.fontMetrics().horizontalAdvance("0"), self._frame.sizeHint().height())

    def refresh(self) -> None:
        step, snapshot = self._session.step, self._session.snapshot
        text = snapshot.waiting_text if snapshot else ""
        if step is not None:
            text = f"Before trial {step.trial}: {step.text}"
        self.text.setText(text)
        self.enter.setText("Your step" if step else "Enter results")
        self._frame.setVisible(bool(text))
