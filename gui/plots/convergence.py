"""The objective trial by trial, with the best feasible value so far."""

from collections.abc import Sequence
from typing import Any

import pyqtgraph as pg
from PyQt5.QtCore import pyqtSignal
from PyQt5.QtWidgets import QFrame

from labtuner.study import Study

from ..backend.snapshot import Snapshot
from ..widgets.basic import ElidedLabel, column
from ..widgets.theme import colours
from .base import DASHED, Legend, Plot, PlotStyle, canvas, padded_range

# Chosen by eye: above the first the points are drawn smaller, and below the second each trial has a tick.
_CROWDED_TRIALS = 150
_TICK_EACH_TRIAL_BELOW = 12


def _styles() -> dict[str, PlotStyle]:
    c = colours()
    return {
        "Feasible": PlotStyle("Feasible", c.good, symbol="o", width=1, size=9),
        "Infeasible": PlotStyle("Infeasible", c.warn, symbol="t1", filled=False),
        "Tripped": PlotStyle("Tripped (no value)", c.bad, symbol="x", width=1, size=11),
        "Ended early": PlotStyle("Ended early", c.muted, symbol="d", filled=False),
        "Excluded": PlotStyle("Excluded", c.faint, symbol="s", filled=False, size=8),
        "Recommended": PlotStyle("Recommended", c.good, symbol="star", width=1, size=20),
        "Selected": PlotStyle("Selected", c.accent, symbol="o", filled=False, size=21),
    }


class ConvergencePlot(QFrame):
    clicked = pyqtSignal(int)

    def __init__(self) -> None:
        super().__init__()
        self.setProperty("tone", "card")
        self._title, self.legend, self.canvas = (
            ElidedLabel(emphasis="strong"),
            Legend(),
            canvas("Objective by trial"),
        )
        self.plot = Plot(self.canvas)
        self.points = {name: pg.ScatterPlotItem() for name in _styles()}
        for points in self.points.values():
            points.setZValue(1)
            points.sigClicked.connect(self._point_clicked)
            self.plot.item.addItem(points, ignoreBounds=True)
        self.setLayout(column(self._title, self.legend, self.canvas, margin=10, spacing=4, grow=self.canvas))

    def draw(self, study: Study | None, snapshot: Snapshot | None, selected: Sequence[int]) -> None:
        c, styles = colours(), _styles()
        trials = snapshot.finished if snapshot else []
        objectives = {
            t.number: t.score.objective for t in trials if t.score and t.score.objective is not None
        }
        low, high = padded_range(
            [objectives[t.number] for t in trials if t.number in objectives], padding=0.1
        )
        # A tripped trial has no objective, so it stands in a row of its own on the worse side.
        smaller_is_better = study is None or study.objective.sign > 0
        no_value = high if smaller_is_better else low
        if len(objectives) < len(trials):
            margin = 0.07 * (high - low)
            low, high = (low, high + margin) if smaller_is_better else (low - margin, high)
        members: dict[str, list[int]] = {name: [] for name in styles}
        for trial in trials:
            members[trial.outcome.capitalize()].append(trial.number)
        members["Recommended"] = [snapshot.recommended] if snapshot and snapshot.recommended else []
        members["Selected"] = [trial.number for trial in trials if trial.number in selected]
        for name, style in styles.items():
            self.points[name].setData(
                members[name],
                [objectives.get(number, no_value) for number in members[name]],
                symbol=style.symbol,
                size=style.size * (0.6 if len(trials) > _CROWDED_TRIALS and name != "Recommended" else 1),
                pen=style.pen,
                brush=style.brush,
                antialias=True,
            )

        best, original = (
            PlotStyle("Best feasible so far", c.good),
            PlotStyle("Original", c.muted, DASHED, 1.2),
        )
        improvements = snapshot.best_so_far if snapshot else []
        corners = [*improvements, (trials[-1].number, improvements[-1][1])] if improvements else []
        self.plot.set_curves([(best, [x for x, _ in corners], [y for _, y in corners])], steps=True)
        before = snapshot.summary.original_objective if snapshot else None
        self.plot.set_level_lines([] if before is None else [(original, before)])
        left = (
            max(0, study.search.budget - (snapshot.summary.budget_used if snapshot else 0)) if study else 10
        )
        last = max((t.number for t in snapshot.have_run), default=0) + left if snapshot else left
        self.plot.item.getAxis("bottom").setTicks(
            [[(at, str(at)) for at in range(1, last + 1)]] if last < _TICK_EACH_TRIAL_BELOW else None
        )
        self.plot.item.getAxis("left").setStyle(showValues=bool(objectives))
        self.plot.set_default_view((0.5 - 0.01 * last, 0.5 + 1.01 * last), (low, high))
        self.plot.set_titles("", study.objective.unit if study else "")
        self._title.setText(f"Objective by trial ({'lower' if smaller_is_better else 'higher'} is better)")
        shown = [style for name, style in styles.items() if members[name]]
        self.legend.set_styles([*shown, best, *([] if before is None else [original])])

    def _point_clicked(self, _: object, points: Sequence[Any]) -> None:
        self.clicked.emit(round(points[0].pos().x()))
