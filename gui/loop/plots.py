"""A loop's four plots: the responses to a set-point step and to a load, robustness, and the model's fit."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyqtgraph as pg
from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QFrame, QGridLayout, QSizePolicy, QWidget

from labtuner.loops.records import LoopReport, Performance
from labtuner.loops.result import model as loop_model
from labtuner.system.durations import unit_for

from ..plots.base import DASHED, DOTTED, SOLID, Legend, Plot, PlotStyle, canvas, padded_range, tint
from ..widgets import formatting
from ..widgets.basic import ElidedLabel, Label, column, row, scrolling, tooltip
from ..widgets.theme import colours

Drawn = tuple[PlotStyle, Performance]

# A plot is at least this many lines of text high. On a short screen they scroll. Chosen by eye.
_LEAST_LINES = 9
_PANELS = {
    "setpoint": ("After a set-point step of 1", "On the model, without noise or limits on OP"),
    "load": ("After a load step of 1 in OP", "On the model, without noise or limits on OP"),
    "robustness": ("Robustness", loop_model.ROBUSTNESS_CAPTION),
    "fit": ("The model beside the data", loop_model.FIT_CAPTION),
}


def styled(tunings: Mapping[str, Performance]) -> list[Drawn]:
    """Those of `compared_tunings`."""
    c = colours()
    looks = {"present": (c.muted, DASHED)} | (
        {"not yet run": (c.accent, SOLID)} if "recommended" in tunings else {}
    )
    return [
        (PlotStyle(name.capitalize(), *looks.get(name, (c.good, SOLID)), width=2), each)
        for name, each in tunings.items()
    ]


class LoopPlots(QFrame):
    def __init__(self, only_responses: bool = False) -> None:
        """With `only_responses` it stands among those of other loops, which scroll together."""
        super().__init__()
        self.setProperty("tone", "card")
        self.title, self.legend, self._only_responses = Label(emphasis="heading"), Legend(), only_responses
        self._grid = grid = QGridLayout()
        self._panels: dict[str, QWidget] = {}
        self.plots: dict[str, Plot] = {}
        self._surfaces: list[QWidget] = []
        for at, (name, (title, hint)) in enumerate(_PANELS.items()):
            heading, surface = ElidedLabel(title, emphasis="strong"), canvas(title)
            heading.setToolTip(tooltip(hint))
            surface.setMinimumSize(150, _LEAST_LINES * self.fontMetrics().height())
            if only_responses:
                surface.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Ignored)
            self._surfaces.append(surface)
            self.plots[name] = Plot(surface)
            self.plots[name].item.getAxis("left").setWidth(52)
            panel = self._panels[name] = QWidget()
            panel.setLayout(column(heading, surface, spacing=0, grow=surface))
            grid.addWidget(panel, *divmod(at, 2))
        self.scatter, self._likeliest = pg.ScatterPlotItem(), pg.ScatterPlotItem()
        robustness = self.plots["robustness"].item
        for points in (self._likeliest, self.scatter):
            robustness.addItem(points, ignoreBounds=True)
        robustness.getAxis("left").setTicks([[(np.log2(at), f"× {at:g}") for at in loop_model.GAIN_FACTORS]])
        grid.setContentsMargins(0, 0, 0, 0)
        body: QWidget | QGridLayout = grid
        if only_responses:
            self._leave_the_wheel_to_scrolling(0, 1)
        else:
            body = area = scrolling(grid)
            area.setMinimumWidth(340)
            if bar := area.verticalScrollBar():
                bar.rangeChanged.connect(self._leave_the_wheel_to_scrolling)
        self.setLayout(
            column(row(self.title, self.legend, grow=self.legend), body, margin=10, spacing=4, grow=body)
        )
        self.title.hide()
        self._report = LoopReport()
        self._model_styles: list[PlotStyle] = []
        self._response_unit_s = self._dead_time_unit_s = 1.0

    def show_model(self, report: LoopReport, tunings: Sequence[Performance], pv_unit: str) -> None:
        """The axes are made to suit all these tunings, so that they stay still while one is exchanged."""
        self._report, c = report, colours()
        stable = [each for each in tunings if each.time_s]
        span_s = loop_model.response_span_s(stable)
        unit, self._response_unit_s = unit_for(span_s)
        for name, level in (("setpoint", 1), ("load", 0)):
            plot, responses = self.plots[name], [getattr(each, f"{name}_response") for each in stable]
            plot.set_level_lines([(PlotStyle("", c.text, DOTTED, 1), level)])
            plot.set_titles(f"Time ({unit})", formatting.with_unit("Change of PV", pv_unit))
            plot.set_default_view((0, span_s / self._response_unit_s), padded_range([0, level], *responses))
        known = {"robustness": any(each.stable_region for each in stable), "fit": report.fit is not None}
        below = [name for name, is_known in known.items() if is_known and not self._only_responses]
        for name in known:
            self._panels[name].setVisible(name in below)
        for at, name in enumerate(below):
            self._grid.addWidget(self._panels[name], 1, at, 1, 2 // len(below))
        self._model_styles = self._draw_fit(pv_unit) if "fit" in below else []
        self._model_styles += self._draw_scatter() if "robustness" in below else []

    def show_tunings(self, tunings: Sequence[Drawn]) -> None:
        """The last lies on top. An unstable one has nothing to draw."""
        stable, model = [(style, each) for style, each in tunings if each.time_s], self._report.model
        for name in ("setpoint", "load"):
            self.plots[name].set_curves(
                [
                    (style, np.array(each.time_s) / self._response_unit_s, getattr(each, f"{name}_response"))
                    for style, each in stable
                ]
            )
        edges = [(style, *loop_model.edge_of_stability(model, each)) for style, each in stable if model]
        self.plots["robustness"].set_curves(
            [(style, time_s / self._dead_time_unit_s, np.log2(gain)) for style, time_s, gain in edges]
        )
        self.legend.set_styles([style for style, _ in stable] + self._model_styles)

    def _leave_the_wheel_to_scrolling(self, _: int, hidden_px: int) -> None:
        for surface in self._surfaces:
            surface.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents, hidden_px > 0)

    def _draw_fit(self, pv_unit: str) -> list[PlotStyle]:
        c, plot, fit = colours(), self.plots["fit"], self._report.fit
        styles = [PlotStyle("Measured", c.faint, width=3), PlotStyle("Model", c.model, width=1)]
        time_s, *values = loop_model.fit_end_to_end(fit)
        unit, unit_s = unit_for(float(time_s.max(initial=0)))
        plot.set_curves([(style, time_s / unit_s, each) for style, each in zip(styles, values, strict=True)])
        plot.set_titles(f"Time ({unit})", formatting.with_unit("PV", pv_unit))
        plot.set_default_view(padded_range(time_s / unit_s, padding=0), padded_range(*values))
        return styles if fit else []

    def _draw_scatter(self) -> list[PlotStyle]:
        c, plot, model, fit = colours(), self.plots["robustness"], self._report.model, self._report.fit
        if model is None:
            return []
        longest_s = loop_model.longest_dead_time_s(self._report)
        unit, unit_s = unit_for(longest_s)
        self._dead_time_unit_s = unit_s
        others = PlotStyle("Models that fit", tint(c.model, 110), symbol="o", width=1, size=6)
        self.scatter.setData(
            (model.dead_time_s + np.array(fit.extra_dead_times_s if fit else [])) / unit_s,
            np.log2(fit.gain_factors if fit else []),
            size=others.size,
            pen=None,
            brush=others.brush,
        )
        self._likeliest.setData(
            [model.dead_time_s / unit_s], [0], symbol="+", size=11, pen=None, brush=c.text
        )
        plot.set_titles(f"Dead time ({unit})", "Process gain")
        low, high = np.log2(loop_model.GAIN_FACTORS)[[0, -1]]
        plot.set_default_view((0, longest_s / unit_s), (low - 0.2, high + 0.2))
        return [others] if fit else []
