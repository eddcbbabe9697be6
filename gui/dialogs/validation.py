"""Asks how many validation runs to make, and says what that many can prove and how long they take."""

from collections.abc import Callable

from PyQt5.QtWidgets import QSpinBox, QWidget

from labtuner.search.verdict.assurance import ValidationPlan
from labtuner.study import limits

from ..widgets.basic import Label, row
from .base import Dialog

# Where there is no risk to prove, enough runs to give the objective a useful interval. A judgement.
_RUNS_FOR_AN_INTERVAL = 10


class ValidationDialog(Dialog):
    def __init__(
        self, parent: QWidget, trial: int, plan: ValidationPlan, then: Callable[[int], object]
    ) -> None:
        runs, outlook = QSpinBox(), Label(wrap=True)
        runs.setRange(1, limits.BUDGET)
        runs.setValue(plan.runs or _RUNS_FOR_AN_INTERVAL)
        runs.setAccessibleName("Runs")
        super().__init__(
            parent,
            "Validate",
            Label(f"The tuning of trial {trial} is run again. {plan.text}", wrap=True),
            row(Label("Runs"), runs, None),
            outlook,
            None,
            choices={"Validate": lambda: then(runs.value())},
        )

        def show_outlook() -> None:
            outlook.show_text(plan.outlook(runs.value()), "warn" if runs.value() < plan.runs else "")

        outlook.setMinimumHeight(2 * outlook.fontMetrics().lineSpacing())
        runs.valueChanged.connect(show_outlook)
        show_outlook()
