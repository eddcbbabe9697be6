"""The model along one parameter: the objective with its uncertainty, and where the limits are likely kept."""

import math
from itertools import groupby

import numpy as np
import pyqtgraph as pg
from numpy.typing import NDArray
from PyQt5.QtWidgets import QFrame

from labtuner.records import Array, Explanation
from labtuner.study import Study

from ..widgets import formatting
from ..widgets.basic import ElidedLabel, column
from ..widgets.theme import colours
from .base import DASHED, DOTTED, Band, Legend, Plot, PlotStyle, canvas, padded_range, tint


class SlicePlot(QFrame):
    def __init__(self) -> None:
        super().__init__()
        self.setProperty("tone", "card")
        self.title, self.legend, self._canvas = (
            ElidedLabel(emphasis="strong"),
            Legend(),
            canvas("The model's slice"),
        )
        self.objective, self.chance = Plot(self._canvas, 0), Plot(self._canvas, 1)
        self.chance.pan_with(self.objective)
        self._canvas.ci.layout.setRowStretchFactor(0, 2)
        self._band = Band(self.objective)
        self.regions: list[pg.LinearRegionItem] = []
        policy = self._canvas.sizePolicy()
        policy.setRetainSizeWhenHidden(True)
        self._canvas.setSizePolicy(policy)
        self.setLayout(column(self.title, self.legend, self._canvas, margin=10, spacing=4, grow=self._canvas))

    def draw(self, study: Study | None, explanation: Explanation | None, name: str, trial: int) -> None:
        """Draw the slice along the parameter `name`. The others are held at the values of `trial`."""
        c = colours()
        known = study is not None and explanation is not None and name in explanation.slices
        self._canvas.setVisible(known)
        if study is None or explanation is None or not known:
            self.title.setText("The model's slice")
            self.legend.set_styles([])
            return
        dimension, along = study.space[name], explanation.slices[name]
        ticks = [(level, str(dimension.shown(level))) for level in dimension.levels]
        x, trial_value = np.array(along.values), explanation.around[name]
        if dimension.log and not ticks:
            ticks = _logarithmic_ticks(x[0], x[-1])
            x, trial_value = np.log10(x), np.log10(max(trial_value, 1e-300))
        mean, sd, chance = np.array(
            [(p.objective, p.objective_sd, p.feasible_probability) for p in along.predictions], float
        ).T
        # Another plant's trials are no evidence of a chance on this one.
        has_chance = bool(np.isfinite(chance).all())
        needed = 1 - study.search.beta

        line, trial_style = (
            PlotStyle("Expected", c.model, width=2.2),
            PlotStyle(f"Trial {trial}", c.text, DOTTED, 1.4),
        )
        region = PlotStyle(f"Limits kept ({needed:.0%} sure)", tint(c.good, 45), symbol="s", width=0, size=13)
        self.objective.set_curves([(line, x, mean)])
        band = self._band.draw(x, mean - formatting.BAND_SDS * sd, mean + formatting.BAND_SDS * sd)
        self._show_chance(has_chance)
        self._shade(x, chance >= needed, region)
        threshold = (PlotStyle("", c.muted, DASHED, 1), x[[0, -1]], [100 * needed] * 2)
        self.chance.set_curves([(PlotStyle("", c.good, width=2.2), x, 100 * chance), threshold])
        for plot, y in (
            (self.objective, padded_range(mean - formatting.BAND_SDS * sd, mean + formatting.BAND_SDS * sd)),
            (self.chance, (-5.0, 105.0)),
        ):
            plot.set_level_lines([(trial_style, trial_value)], angle=90)
            plot.item.getAxis("bottom").setTicks([ticks] if len(ticks) > 1 else None)
            plot.set_default_view(padded_range(x, padding=0.02), y)
            plot.reset_view()
        along_x = formatting.with_unit(name, dimension.unit)
        self.objective.set_titles(
            "" if has_chance else along_x, formatting.with_unit("Objective", study.objective.unit)
        )
        self.chance.set_titles(along_x, "Keeps limits (%)")
        self.title.setText(f"Along {name}, with the others as in trial {trial}")
        self.legend.set_styles([line, band, *[region] * has_chance, trial_style])

    def _show_chance(self, wanted: bool) -> None:
        if wanted != (self.chance.item in self._canvas.ci.items):
            if wanted:
                self._canvas.addItem(self.chance.item, row=1, col=0)
            else:
                self._canvas.removeItem(self.chance.item)

    def _shade(self, x: Array, likely: NDArray[np.bool_], style: PlotStyle) -> None:
        for old in self.regions:
            self.objective.item.removeItem(old)
        self.regions = []
        edges = [x[0], *(x[1:] + x[:-1]) / 2, x[-1]]
        for kept, group in groupby(range(len(x)), key=lambda at: likely[at]):
            if kept:
                places = list(group)
                ends = (edges[places[0]], edges[places[-1] + 1])
                self.regions.append(
                    pg.LinearRegionItem(ends, brush=style.brush, pen=pg.mkPen(None), movable=False)
                )
                self.regions[-1].setZValue(-10)
                self.objective.item.addItem(self.regions[-1], ignoreBounds=True)


def _logarithmic_ticks(low: float, high: float) -> list[tuple[float, str]]:
    """The position (log10) and label of each tick. pyqtgraph's own labels run into each other."""
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    steps = (1, 2, 5) if len(powers) <= 5 else (1,)
    values = [step * 10.0**power for power in powers[:: 1 + len(powers) // 10] for step in steps]
    inside = [value for value in values if 0.999 * low <= value <= 1.001 * high]
    return [(math.log10(value), f"{value:g}") for value in (inside if len(inside) > 1 else (low, high))]
