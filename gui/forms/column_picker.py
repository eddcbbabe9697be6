"""The first rows of a recording, in which a click on a column says what it holds."""

from functools import partial
from typing import Any

from PyQt5.QtCore import Qt, pyqtSignal
from PyQt5.QtWidgets import QAbstractItemView, QShortcut, QWidget

from ..widgets.basic import Label, button, column, row, set_tone
from ..widgets.tables import Cell, Column, Table

_ROLES = {
    "PV": "the measurement, PV",
    "OP": "the controller's output, OP",
    "SP": "the set-point, SP, if there is one",
    "time": "the time, if there is one",
    "DV": "a measured disturbance, DV, for a feed-forward",
}


class ColumnPicker(QWidget):
    edited = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self.picked: dict[str, int] = {}
        """The column of each of PV, OP, SP, DV and `time` that has one, from 0."""
        self._preview: dict[str, Any] = {"headings": [], "keys": [], "rows": [], "guessed": {}}
        self._role = ""
        self.prompt, self.table = Label(emphasis="strong", wrap=True), Table("The recording", False)
        self.roles = {
            role: button("", partial(self._ask_for, role), f"Pick {_ROLES[role]}") for role in _ROLES
        }
        self.table.setSelectionMode(QAbstractItemView.SelectionMode.NoSelection)
        self.table.setCursor(Qt.CursorShape.PointingHandCursor)
        self.table.header.setSectionsClickable(True)
        self.table.header.sectionClicked.connect(self._pick)
        self.table.clicked.connect(lambda index: self._pick(index.column()))
        space = QShortcut(
            Qt.Key.Key_Space, self.table, lambda: self._pick(self.table.currentIndex().column())
        )
        space.setContext(Qt.ShortcutContext.WidgetShortcut)
        self.setLayout(column(self.prompt, row(*self.roles.values(), None, spacing=4), self.table, spacing=6))

    @property
    def columns(self) -> dict[str, str]:
        """As `labtuner.files.imports.Options` takes them."""
        keys, guessed = self._preview["keys"], self._preview["guessed"]
        # A time that was found by itself may lie in two columns, a date and a time of day.
        found = {("time", guessed.get("time"))}
        dropped = {keys[at]: "" for at in guessed.values() if at not in self.picked.values()}
        return dropped | {keys[at]: role for role, at in self.picked.items() if (role, at) not in found}

    def show_preview(self, preview: dict[str, Any]) -> None:
        """`preview` has the fields of a `labtuner.files.imports.preview.Preview`."""
        self._preview = preview
        self.picked = {role: at for role, at in preview["guessed"].items() if role in _ROLES}
        self._ask_for(self._next_role())

    def _next_role(self, after: str = "") -> str:
        wanted = ["PV", "OP", "SP", *["time"] * self._preview["needs_times"]]
        wanted = wanted[wanted.index(after) + 1 :] if after in wanted else wanted
        lacking = [role for role in ("PV", "OP", *wanted) if role not in self.picked]
        return lacking[0] if lacking and len(self.picked) < len(self._preview["keys"]) else ""

    def _pick(self, at: int) -> None:
        """With nothing asked for, a click takes a column's role away, and asks for that role."""
        held = next((role for role, place in self.picked.items() if place == at), "")
        if at < 0 or not (self._role or held):
            return
        self.picked.pop(held, None)
        if self._role and self._role != held:
            self.picked[self._role] = at
        self._ask_for(self._next_role(self._role) if self._role else held)
        self.edited.emit()

    def _ask_for(self, role: str) -> None:
        self._role = role
        done = "Check the columns. To change one, press its button and click another."
        self.prompt.setText(f"Click the column that holds {_ROLES[role]}." if role else done)
        for each, chip in self.roles.items():
            chip.setText(f"{'✓' if each in self.picked else '○'} {'Time' if each == 'time' else each}")
            set_tone(chip, "present_step" if each == role else "")
        roles = {at: "Time" if each == "time" else each for each, at in self.picked.items()}

        def shown(at: int, heading: str) -> Column[list[str]]:
            title = heading or f"Column {at + 1}"
            tone = "accent" if at in roles else "muted"
            return Column(
                f"{roles[at]} ◂ {title}" if at in roles else title,
                lambda cells: Cell(cells[at], tone, bold=at in roles),
                hint=title,
            )

        bar = self.table.horizontalScrollBar()
        assert bar is not None
        place = bar.value()
        self.table.fill(
            [shown(*each) for each in enumerate(self._preview["headings"])], self._preview["rows"]
        )
        bar.setValue(place)
