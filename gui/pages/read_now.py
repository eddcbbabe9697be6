"""The box that has a plant read while no campaign is at work on it."""

from PyQt5.QtWidgets import QCheckBox

from ..backend.plant_at_rest import can_be_read_at_rest
from ..backend.session import Session
from ..widgets.basic import tooltip


class ReadNow(QCheckBox):
    def __init__(self, session: Session, purpose: str) -> None:
        super().__init__("Read now")
        self._session = session
        self.setToolTip(tooltip(f"{purpose} Nothing is written."))
        self.clicked.connect(session.read_plant)

    def refresh(self, is_of_use: bool = True) -> None:
        session, study = self._session, self._session.study
        at_rest = session.snapshot is not None and session.idle and not session.unrestored
        self.setVisible(is_of_use and at_rest and study is not None and can_be_read_at_rest(study))
        self.setChecked(session.reading)
