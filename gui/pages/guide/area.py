"""The part of the window in which a guide takes the place of the pages."""

from PyQt5.QtCore import pyqtSignal
from PyQt5.QtWidgets import QStackedWidget

from ...backend.session import Session
from ...commands.actions import Commands
from .controller import controller_guide
from .frame import GuideFrame
from .loop import loop_guide
from .page import GuidePage
from .recording import RecordingPage


class GuideArea(QStackedWidget):
    """A guide is made when it is first asked for, and keeps its entries while other pages are looked at."""

    NAMES = ("Guide", "Recording")
    """The guide for the session's study, and the one for a recording, which needs no plant."""

    left = pyqtSignal(str)

    def __init__(self, session: Session, commands: Commands) -> None:
        super().__init__()
        self._session, self._commands = session, commands
        self.guides: dict[str, GuideFrame] = {}
        session.opened.connect(lambda: self._discard("Guide"))

    def show_guide(self, name: str) -> None:
        if name not in self.guides:
            self.guides[name] = self._make(name)
            self.guides[name].left.connect(self.left)
            self.addWidget(self.guides[name])
        self.setCurrentWidget(self.guides[name])

    def shut_down(self) -> None:
        for name in self.NAMES:
            self._discard(name)

    def _make(self, name: str) -> GuideFrame:
        if name == "Recording":
            return RecordingPage(self._commands.files)
        guide = loop_guide() if self._session.draft.guide == "loop" else controller_guide()
        return GuidePage(self._session, self._commands, guide)

    def _discard(self, name: str) -> None:
        if (guide := self.guides.pop(name, None)) is not None:
            guide.shut_down()
            self.removeWidget(guide)
            guide.deleteLater()
