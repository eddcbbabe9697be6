"""A row for each loop of a study, with its name, its kind and its master, and the buttons that add one."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from PyQt5.QtCore import QSignalBlocker, pyqtSignal
from PyQt5.QtWidgets import QComboBox, QGridLayout, QLineEdit, QWidget

from labtuner.errors import InputError
from labtuner.study.named_loops import MOST_LOOPS

from ..backend.draft import Draft
from ..backend.draft_loops import (
    DraftLoop,
    Relation,
    add_loop,
    bring_back_loop,
    loops_in,
    possible_masters,
    remove_loop,
    removed_loops,
    rename_loop,
    set_master,
)
from ..widgets.basic import Label, button, column, row, without_arguments
from .combo_box import LABEL_DIGITS, ComboBoxWithoutWheel
from .loop_aims import KINDS, kind_in_words, kind_of, set_kind

_Answer = TypeVar("_Answer")
_RELATIONS: dict[Relation, str] = {
    "master": "Another loop's output is this one's set-point.",
    "slave": "This loop's output is another's set-point.",
    "neighbour": "Another loop moves this one's PV, or is moved by it.",
}


class LoopList(QWidget):
    """Its widgets are made anew only when a loop comes or goes, or a click that ends a name would be lost."""

    edited = pyqtSignal()

    def __init__(self, draft: Draft) -> None:
        super().__init__()
        self._draft = draft
        self.names: list[QLineEdit] = []
        self.kinds: list[QComboBox] = []
        self.masters: list[QComboBox] = []
        """Each in the order of the loops. A loop that is alone has only a kind."""
        self._body = QWidget()
        self._holder = column(self._body)
        self.setLayout(self._holder)
        self._build()

    def show_advice(self) -> None:
        """It depends on each loop's aim, which is edited elsewhere."""
        advice = {loop.name: kind_in_words(self._draft, loop) for loop in loops_in(self._draft)}
        lines = [f"{name}: {text}".removeprefix(": ") for name, text in advice.items() if text]
        self._advice.show_text("\n".join(lines))

    def _build(self) -> None:
        loops, grid = loops_in(self._draft), QGridLayout()
        self.names, self.kinds, self.masters = [], [], []
        self.problem, self._advice = Label(tone="bad", wrap=True), Label(tone="muted", wrap=True)
        self._question = Label(emphasis="strong", wrap=True)
        grid.setVerticalSpacing(5)
        grid.setColumnStretch(4, 1)
        # A simulated plant has its own loops, under their own names.
        can_change = self._draft.get("rig.driver") not in (None, "sim")
        if loops[0].name:
            for place, title in enumerate(("Name", "It controls", "Its master")):
                grid.addWidget(Label(title, "muted"), 0, place)
            for at in range(len(loops)):
                for place, widget in enumerate(self._row(at, removable=len(loops) > 1)):
                    widget.setEnabled(can_change or widget is self.kinds[at])
                    grid.addWidget(widget, at + 1, place)
        else:
            grid.setColumnMinimumWidth(0, LABEL_DIGITS * self.fontMetrics().horizontalAdvance("0") + 6)
            grid.addWidget(Label("It controls"), 0, 0)
            grid.addWidget(self._kind(0), 0, 1)
        old, self._body = self._body, QWidget()
        further = [self._further_loops(len(loops))] if can_change else []
        self._body.setLayout(column(grid, self.problem, self._advice, *further, spacing=6))
        self._holder.replaceWidget(old, self._body)
        self._body.show()
        old.hide()
        old.deleteLater()
        self.setFocusProxy(self.kinds[0])
        self._show_loops()

    def _row(self, at: int, removable: bool) -> list[QWidget]:
        def master_chosen() -> None:
            self._edit(at, set_master, DraftLoop(master.currentData()) if master.currentIndex() else None)

        name, master = QLineEdit(), ComboBoxWithoutWheel()
        name.setAccessibleName(f"Name of loop {at + 1}")
        name.setFixedWidth(16 * self.fontMetrics().horizontalAdvance("0"))
        name.editingFinished.connect(partial(self._rename, at, name))
        master.setAccessibleName(f"Master of loop {at + 1}")
        master.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        master.currentIndexChanged.connect(without_arguments(master_chosen))
        self.names.append(name)
        self.masters.append(master)
        remove = button("×", lambda: self._reshape(remove_loop, self._loop(at)), "Remove this loop", "small")
        return [name, self._kind(at), master, *[remove] * removable]

    def _kind(self, at: int) -> QWidget:
        box = ComboBoxWithoutWheel()
        box.addItems(each.title for each in KINDS.values())
        box.setCurrentIndex(list(KINDS).index(kind_of(self._draft, self._loop(at))))
        box.setAccessibleName(f"Loop {at + 1} controls")
        box.currentIndexChanged.connect(lambda chosen: self._edit(at, set_kind, list(KINDS)[chosen]))
        self.kinds.append(box)
        return box

    def _further_loops(self, count: int) -> QGridLayout:
        grid = QGridLayout()
        grid.setContentsMargins(0, 10, 0, 0)
        grid.setColumnStretch(1, 1)
        if count >= MOST_LOOPS:
            grid.addWidget(Label(f"A study takes up to {MOST_LOOPS} loops.", "muted"), 0, 0)
            return grid
        reason = Label("Loops that act on each other must be tuned together.", "muted", wrap=True)
        grid.addLayout(column(self._question, reason, spacing=2), 0, 0, 1, 2)
        for at, (relation, meaning) in enumerate(_RELATIONS.items(), 1):
            grid.addWidget(button(f"Add a {relation}", partial(self._add, relation)), at, 0)
            grid.addWidget(Label(meaning, "muted", wrap=True), at, 1)
        for loop in removed_loops(self._draft):
            again = button(f"Bring back {loop.name}", partial(self._reshape, bring_back_loop, loop))
            grid.addLayout(row(again, None), grid.rowCount(), 0, 1, 2)
        return grid

    def _show_loops(self) -> None:
        draft, loops = self._draft, loops_in(self._draft)
        for loop, name, master in zip(loops, self.names, self.masters, strict=False):
            name.setText(loop.name)
            with QSignalBlocker(master):
                master.clear()
                master.addItem("None")
                for each in possible_masters(draft, loop):
                    master.addItem(each.name, each.name)
                master.setCurrentIndex(max(master.findData(draft.get(loop.key("master"))), 0))
        self.show_advice()
        self._question.setText(f"Does {loops[0].name or 'it'} have a master, a slave or a neighbour?")
        self.problem.show_text("")

    def _loop(self, at: int) -> DraftLoop:
        return loops_in(self._draft)[at]

    def _add(self, relation: Relation) -> None:
        self._reshape(add_loop, relation)
        self.names[-1].setFocus()
        self.names[-1].selectAll()

    def _rename(self, at: int, line: QLineEdit) -> None:
        # A field also reports the end of an edit when it is taken away.
        if line in self.names and line.isModified() and (name := line.text().strip()) != self._loop(at).name:
            try:
                self._edit(at, rename_loop, name)
            except InputError as error:
                line.setText(self._loop(at).name)
                self.problem.show_text(str(error))

    def _edit(self, at: int, change: Callable[[Draft, DraftLoop, _Answer], None], answer: _Answer) -> None:
        change(self._draft, self._loop(at), answer)
        self._show_loops()
        self.edited.emit()

    def _reshape(self, change: Callable[[Draft, _Answer], None], answer: _Answer) -> None:
        change(self._draft, answer)
        self._build()
        self.edited.emit()
