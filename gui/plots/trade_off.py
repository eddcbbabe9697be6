"""What each limit costs: the best objective that the model expects, were the limit elsewhere."""

from collections.abc import Sequence

import numpy as np
from PyQt5.QtWidgets import QComboBox, QFrame

from labtuner.records import TradeOff
from labtuner.study import Study

from ..widgets import formatting
from ..widgets.basic import ElidedLabel, Label, column, row
from ..widgets.theme import colours
from .base import DASHED, Band, Legend, Plot, PlotStyle, canvas, padded_range


class TradeOffPlot(QFrame):
    def __init__(self) -> None:
        super().__init__()
        self.setProperty("tone", "card")
        self.title, self.text, self.legend = ElidedLabel(emphasis="strong"), Label(wrap=True), Legend()
        self.limit, self._canvas = QComboBox(), canvas("What a limit costs")
        self.limit.setAccessibleName("Which limit")
        self.limit.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.limit.activated.connect(self._draw_chosen)
        self.plot = Plot(self._canvas)
        self.band = Band(self.plot)
        self._shown: tuple[Study, Sequence[TradeOff], bool] | None = None
        parts = row(self.title, self.limit), self.text, self.legend, self._canvas
        self.setLayout(column(*parts, margin=10, spacing=4, grow=self._canvas))

    def draw(self, study: Study, trade_offs: Sequence[TradeOff], changing: bool) -> None:
        """There must be at least one. `changing` says that the context or a drift sets the trials apart."""
        self._shown = study, trade_offs, changing
        names = [f"{each.constraint}, {'upper' if each.side == 'high' else 'lower'}" for each in trade_offs]
        if names != [self.limit.itemText(at) for at in range(self.limit.count())]:
            chosen = self.limit.currentText()
            self.limit.clear()
            self.limit.addItems(names)
            self.limit.setCurrentText(chosen)
        self.limit.setVisible(len(names) > 1)
        self._draw_chosen()

    def _draw_chosen(self) -> None:
        assert self._shown is not None
        c, (study, trade_offs, changing) = colours(), self._shown
        cost = trade_offs[self.limit.currentIndex()]
        mean, spread = np.array(cost.objectives), formatting.BAND_SDS * np.array(cost.objective_sds)
        expected, run = (
            ("Best expected today", "Trials, each on its day") if changing else ("Best expected", "Trials")
        )
        curves = [(PlotStyle(expected, c.model, width=2.2), cost.limits, cost.objectives)]
        for imported, style in (
            (False, PlotStyle(run, c.accent, width=1, symbol="o", size=8)),
            (True, PlotStyle("Imported trials", c.muted, symbol="d", filled=False)),
        ):
            if trials := [each for each in cost.trials if each.imported == imported]:
                curves.append((style, [each.value for each in trials], [each.objective for each in trials]))
        stated = PlotStyle("Stated limit", c.warn, DASHED, 2)
        self.plot.set_curves(curves)
        self.plot.set_level_lines([(stated, cost.limit)], angle=90)
        band = self.band.draw(cost.limits, mean - spread, mean + spread)
        self.plot.set_default_view(
            padded_range([cost.limit], *(x for _, x, _ in curves)),
            padded_range(mean - spread, mean + spread, *(y for _, _, y in curves)),
        )
        self.plot.reset_view()
        self.plot.set_titles(
            formatting.with_unit(cost.constraint, study.constraint_unit(cost.constraint)),
            formatting.with_unit("Objective", study.objective.unit),
        )
        better = "lower" if study.objective.sign > 0 else "higher"
        self.title.setText(f"The objective against the limit ({better} is better)")
        self.text.show_text(cost.text)
        line, *points = (style for style, _, _ in curves)
        self.legend.set_styles([line, band, stated, *points])
