"""The band across the window that says whether the plant is real."""

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QFrame

from ..backend.session import Session
from ..widgets import formatting
from ..widgets.basic import ElidedLabel, Label, row, set_tone


class Banner(QFrame):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.verdict, self._rig, self._name = (
            Label(emphasis="large"),
            ElidedLabel(),
            ElidedLabel(emphasis="strong"),
        )
        self._name.setAlignment(Qt.AlignmentFlag.AlignRight)
        self._name.setAlignment(self._name.alignment() | Qt.AlignmentFlag.AlignVCenter)
        layout = row(self.verdict, self._rig, self._name, spacing=16)
        layout.setContentsMargins(12, 3, 12, 3)
        self.setLayout(layout)
        session.changed.connect(self.refresh)

    def refresh(self) -> None:
        """A rig counts as real until it has said that it is not."""
        session = self._session
        simulated, study = session.simulated, session.study
        manual = study.rig.is_manual if study else session.draft.is_manual
        tone = "simulated" if simulated else "real"
        set_tone(self, tone)
        for label in (self.verdict, self._rig, self._name):
            set_tone(label, f"on_{tone}")
        self.verdict.setText("SIMULATED" if simulated else "MANUAL RIG" if manual else "REAL PLANT")
        driver = study.rig.driver if study else session.draft.get("rig.driver") or "sim"
        address = str((study.rig.url if study else session.draft.get("rig.url")) or driver)
        watchdog = formatting.watchdog(session.rig_info) if session.rig_info else ""
        if driver == "sim":
            self._rig.setText("Built-in simulator: no equipment is touched")
        elif manual:
            self._rig.setText("No link: you run each trial, and enter its results")
        elif simulated:
            self._rig.setText(f"{address} says that it is a simulation")
        elif simulated is None:
            self._rig.setText(f"{address}: taken to be real, unless it says otherwise")
        else:
            self._rig.setText(f"{address}: experiments act on the equipment there. {watchdog}")
        name = study.name if study else str(session.draft.get("name") or "")
        self._name.setText(
            f"{name} ({study.controller_file.name})" if study and study.controller_file else name
        )
