"""Extend the budget, change the bounds, the strategy or the rig's address, and go on with the same trials."""

from collections.abc import Callable
from typing import Any

from PyQt5.QtWidgets import QComboBox, QGridLayout, QLineEdit, QSpinBox, QWidget

from labtuner.errors import StudyError
from labtuner.study import limits
from labtuner.study.revision import revised

from ..backend.snapshot import Snapshot
from ..forms.field_text import number_from
from ..forms.search import strategies
from ..forms.view import nearest_key
from ..widgets.basic import Label, column, scrolling
from .base import Dialog

# How many more trials are offered once the budget is spent. A judgement.
_MORE_TRIALS = 10


class RevisionDialog(Dialog):
    def __init__(
        self, parent: QWidget, snapshot: Snapshot, then: Callable[[dict[str, Any], bool], None]
    ) -> None:
        """`then` gets the study's changed keys, and whether to run."""
        grid = QGridLayout()
        body = scrolling(column(grid, None))
        general = Label(tone="bad", wrap=True)
        choices = {
            "Save and go on": lambda: then(self._overrides(), True),
            "Save only": lambda: then(self._overrides(), False),
        }
        introduction = Label("All trials so far are kept, also those outside new bounds.", "muted", wrap=True)
        super().__init__(parent, "Budget and bounds", introduction, body, general, choices=choices, grow=body)
        study, self._used = snapshot.study, snapshot.summary.budget_used
        self._study, self._grid = study, grid
        self.problems = {"": general}
        self.lines: dict[str, tuple[QLineEdit, str]] = {}

        self.budget, self._strategy = QSpinBox(), QComboBox()
        self.budget.setRange(max(1, self._used), max(limits.BUDGET, self._used))
        spent = self._used >= study.search.budget
        self.budget.setValue(self._used + _MORE_TRIALS if spent else study.search.budget)
        self.budget.valueChanged.connect(self._check)
        self._add("search.budget", "Budget", self.budget, Label(f"trials; {self._used} run so far", "muted"))
        self._strategies = strategies()
        self._strategies.setdefault(study.search.strategy, study.search.strategy)
        self._strategy.addItems(self._strategies.values())
        self._strategy.setCurrentIndex(list(self._strategies).index(study.search.strategy))
        self._add("search.strategy", "Strategy", self._strategy)
        if study.rig.driver != "sim" and not (study.rig.is_manual or study.rig.is_file):
            self._add("rig.url", "Rig's address", self._line("rig.url", study.rig.url or ""))
        for name, each in study.parameters.items():
            if each.low is not None and each.high is not None:
                low = self._line(f"parameters.{name}.low", f"{each.low:.15g}")
                high = self._line(f"parameters.{name}.high", f"{each.high:.15g}")
                self._add(
                    f"parameters.{name}",
                    f"{name}, low and high" + (f" ({each.unit})" if each.unit else ""),
                    low,
                    high,
                )
        self.resize(560, min(150 + 17 * grid.rowCount(), 600))
        self._check()

    def _line(self, key: str, text: str) -> QLineEdit:
        line = QLineEdit(text)
        line.setAccessibleName(key)
        line.textChanged.connect(self._check)
        self.lines[key] = (line, text)
        return line

    def _add(self, key: str, label: str, *editors: QWidget) -> None:
        at = self._grid.rowCount()
        self._grid.addWidget(Label(label), at, 0)
        for place, editor in enumerate(editors, 1):
            self._grid.addWidget(editor, at, place, 1, 3 - len(editors))
        self.problems[key] = Label(tone="bad", wrap=True)
        self._grid.addWidget(self.problems[key], at + 1, 1, 1, 2)

    def _overrides(self) -> dict[str, Any]:
        changed: dict[str, Any] = {
            key: number_from(line.text()) for key, (line, was) in self.lines.items() if line.text() != was
        }
        if self.budget.value() != self._study.search.budget:
            changed["search.budget"] = self.budget.value()
        if (strategy := list(self._strategies)[self._strategy.currentIndex()]) != self._study.search.strategy:
            changed["search.strategy"] = strategy
        return changed

    def _check(self) -> None:
        faulty_key, problem = None, ""
        try:
            revised(self._study, self._overrides())
        except StudyError as error:
            faulty_key = nearest_key(error.key, self.problems) or ""
            problem = error.problem if faulty_key else str(error)
        for key, label in self.problems.items():
            label.show_text(problem if key == faulty_key else "")
        self.buttons["Save only"].setEnabled(not problem)
        self.buttons["Save and go on"].setEnabled(not problem and self.budget.value() > self._used)
