"""The live trend: each measurement with its set-point, the outputs below, and the trials marked."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from PyQt5.QtCore import QSignalBlocker, QTimer
from PyQt5.QtWidgets import QCheckBox, QComboBox, QFrame, QWidget

from labtuner.study.loop_defaults import UNBOUNDED

from ..backend.trend import TrendData
from ..widgets import formatting
from ..widgets.basic import Label, column, row, tooltip
from ..widgets.theme import colours
from .base import DASHED, Legend, Plot, PlotStyle, canvas, padded_range
from .trend_backdrop import Backdrop, TimeAxis
from .trend_panels import Columns, Panel

BandsAt = Callable[[float], Mapping[str, tuple[float, float]]]
"""Gives the limits of each loop's PV, by its name, at a time on the trend's axis. Infinity is now."""

# Judgements: a trend that is redrawn this often looks live, and it is never narrower than this.
_FRAME_MS = 200
_SHORTEST_S = 10.0
# The trials' names get a line above the curves, but no more than this share of the data's range.
_MOST_ROOM = 0.35
# Room beside the latest sample for the names of the trip limits, in heights of a line of text.
_LINES_TO_THE_RIGHT = 7
_LATEST_TRIALS = 3
# A band that moves is drawn through at most this many points. Chosen by eye.
_BAND_POINTS = 256
_SPANS_S = {
    "Everything": math.inf,
    "Last 3 trials": 0,
    "Last minute": 60,
    "Last 10 min": 600,
    "Last hour": 3600,
    "Last 8 hours": 28_800,
    "Last day": 86_400,
}


class TrendPlot(QFrame):
    """Redraws itself from `data` while it can be seen."""

    def __init__(self, data: TrendData) -> None:
        super().__init__()
        self.setProperty("tone", "card")
        self.data, self.legend = data, Legend()
        self.plots: dict[str, Plot] = {}
        self.backdrops: dict[str, Backdrop] = {}
        self._canvas = canvas("Trend")
        self._made: list[tuple[Plot, Backdrop]] = []
        self._offered: Columns = {}
        self._columns: Columns = {}
        self._bands_at: BandsAt = lambda _: {}
        self._earlier_bands: dict[float, Mapping[str, tuple[float, float]]] | None = None
        """By time. None where the bands stand still."""
        self._legends: dict[str, Legend] = {}
        self._above_columns = QWidget()
        self._drawn: object = None
        self.span, self.whole_band = QComboBox(), QCheckBox("Whole band")
        self.span.addItems(_SPANS_S)
        self.span.setAccessibleName("Span of the trend")
        self.span.setToolTip(
            tooltip("Drag the trend to pan, turn the wheel to zoom, double-click to go back.")
        )
        self.span.currentIndexChanged.connect(self._follow_again)
        self.whole_band.setToolTip(tooltip("Widen the scale to the limits at which an experiment trips"))
        self.whole_band.toggled.connect(self.draw)
        self.loop = QComboBox()
        self.loop.setAccessibleName("Loops in the trend")
        self.loop.currentIndexChanged.connect(self._arrange)
        self.heading = row(self.legend, self.whole_band, self.loop, self.span, grow=self.legend)
        self._column = column(
            self.heading, self._above_columns, self._canvas, margin=8, spacing=2, grow=self._canvas
        )
        self.setLayout(self._column)
        self._timer = QTimer(self)
        self._timer.timeout.connect(self.draw)
        self.show_columns({"": [Panel("PV", setpoints=("SP",)), Panel("OP", is_input=True)]})

    def show_columns(self, columns: Columns, bands_at: BandsAt = lambda _: {}, moving: bool = False) -> None:
        """Bands that are `moving` are drawn as they were at each time, and others as they are now."""
        self._bands_at, self._earlier_bands = bands_at, {} if moving else None
        if columns != self._offered:
            self._offered = columns
            with QSignalBlocker(self.loop):
                self.loop.clear()
                self.loop.addItems(["All loops", *columns])
            self.loop.setVisible(len(columns) > 1)
            self._arrange()

    def show_at_least(self, length_s: float) -> None:
        """Choose the shortest span that is this long."""
        self.span.setCurrentText(min((s, title) for title, s in _SPANS_S.items() if s >= length_s)[1])

    def showEvent(self, event: Any) -> None:
        self._timer.start(_FRAME_MS)
        self.draw()

    def hideEvent(self, event: Any) -> None:
        self._timer.stop()

    def draw(self) -> None:
        """Does nothing if nothing has changed."""
        if not self.isVisible():
            return
        span_s, c, bands = self._span_s(), colours(), self._bands_at(math.inf)
        state = (
            self.data.version,
            span_s,
            bands,
            self.whole_band.isChecked(),
            c,
            [plot.item.vb.size() for plot in self.plots.values()],
        )
        if state == self._drawn:
            return
        self._drawn = state
        marks = [each for each in self.data.marks if each.end_s >= span_s[0] and each.start_s <= span_s[1]]
        earlier = self._bands_within(span_s)
        for loop, panels in self._columns.items():
            styles = []
            for panel in panels:
                backdrop = self.backdrops[panel.name]
                backdrop.marks, backdrop.band = marks, bands.get(panel.name, panel.trip)
                backdrop.earlier_band = [(at_s, *b[panel.name]) for at_s, b in earlier if panel.name in b]
                styles += self._draw_panel(loop, panel, span_s)
            self._legends[loop].set_styles(styles)
        self.whole_band.setVisible(any(each.band for each in self.backdrops.values()))

    def _bands_within(
        self, span_s: tuple[float, float]
    ) -> list[tuple[float, Mapping[str, tuple[float, float]]]]:
        """The times stay where they are as the trend grows, so each is worked out once."""
        if self._earlier_bands is None or (known_s := self.data.span_s) is None:
            return []
        apart_s = 2.0 ** math.ceil(math.log2((span_s[1] - span_s[0]) / _BAND_POINTS))
        first, last = max(span_s[0], known_s[0]) / apart_s, min(span_s[1] + apart_s, known_s[1]) / apart_s
        times_s = (apart_s * at for at in range(math.floor(first), math.ceil(last)))
        self._earlier_bands = {
            at_s: self._earlier_bands.get(at_s) or self._bands_at(at_s) for at_s in times_s
        }
        return list(self._earlier_bands.items())

    def _draw_panel(self, loop: str, panel: Panel, span_s: tuple[float, float]) -> list[PlotStyle]:
        # Beside others, a column has its loop's name above it.
        panels, prefix = self._columns[loop], f"{loop}_" * (len(self._columns) > 1)
        c, data, plot, backdrop = colours(), self.data, self.plots[panel.name], self.backdrops[panel.name]
        inks = dict.fromkeys(panel.setpoints, c.text) | {
            panel.name: c.series[0] if panel.is_input else c.accent
        }
        pixels = max(self._column_width, 100)
        curves = []
        for name, ink in inks.items():
            sampled = panel.sampled and name == panel.name
            latest = data.last_known(name) if sampled else data.value(name)
            value = formatting.number(_known(latest), panel.unit, 4)
            style = PlotStyle(f"{name.removeprefix(prefix)} {value}", ink, width=1)
            curves.append((style.as_samples if sampled else style, *data.thinned(name, *span_s, pixels)))
        plot.set_curves(curves)
        limit = PlotStyle("Limit", c.warn, DASHED, 1)
        plot.set_level_lines([(limit, value) for value in panel.limits])
        backdrop.labelled = panel is panels[0]
        backdrop.update()
        ends = [*(backdrop.band or ()), *(end for _, *band in backdrop.earlier_band for end in band)]
        frame = [end for end in ends if abs(end) < UNBOUNDED and self.whole_band.isChecked()]
        low, high = padded_range(*(values for _, _, values in curves), frame)
        if backdrop.labelled:
            high += (high - low) * min(
                self.fontMetrics().height() / max(plot.item.vb.height(), 1), _MOST_ROOM
            )
        plot.set_default_view(span_s, (low, high))
        plot.item.setYRange(low, high, padding=0)

        last, axis = panel is panels[-1], plot.item.getAxis("bottom")
        if axis.style["showValues"] != last:
            axis.setStyle(showValues=last)
        axis.midnight = data.midnight
        plot.set_titles("", formatting.with_unit(panel.name.removeprefix(prefix), panel.unit))
        return [style for style, _, _ in curves] + [limit] * bool(panel.limits)

    @property
    def _column_width(self) -> int:
        return int(self._canvas.width()) // len(self._columns)

    def _span_s(self) -> tuple[float, float]:
        plot = next(iter(self.plots.values()), None)
        if plot is not None and plot.moved_by_user:
            low_s, high_s = plot.item.viewRange()[0]
            return low_s, high_s
        first_s, last_s = self.data.span_s or (0.0, 0.0)
        if length_s := _SPANS_S[self.span.currentText()]:
            first_s = max(first_s, last_s - length_s)
        elif len(self.data.marks) > _LATEST_TRIALS:
            first_s = self.data.marks[-_LATEST_TRIALS - 1].end_s
        spare = _LINES_TO_THE_RIGHT * self.fontMetrics().height() / max(self._canvas.width(), 1)
        return first_s, first_s + (1 + spare) * max(last_s - first_s, _SHORTEST_S)

    def _follow_again(self) -> None:
        for plot in self.plots.values():
            plot.reset_view()
        self.draw()

    def _arrange(self) -> None:
        chosen = self.loop.currentText() if self.loop.currentIndex() > 0 else None
        self._columns = {loop: panels for loop, panels in self._offered.items() if chosen in (None, loop)}
        places = [
            (panel, at, across)
            for across, panels in enumerate(self._columns.values())
            for at, panel in enumerate(panels)
        ]
        while len(self._made) < len(places):
            plot = Plot(self._canvas, len(self._made), bottom=TimeAxis("bottom"))
            plot.item.setMouseEnabled(y=False)
            for other, _ in self._made:
                other.pan_with(plot)
            self._made.append((plot, Backdrop(plot.item.vb)))
        self._canvas.ci.clear()
        grid = self._canvas.ci.layout
        for at in range(grid.rowCount()):
            grid.setRowStretchFactor(at, 0)
        self._drawn, self.plots, self.backdrops = None, {}, {}
        for (panel, at, across), (plot, backdrop) in zip(places, self._made, strict=False):
            self._canvas.addItem(plot.item, row=at, col=across)
            grid.setRowStretchFactor(at, 2 if panel.is_input else 3)
            self.plots[panel.name], self.backdrops[panel.name] = plot, backdrop
        self._place_legends()
        self._follow_again()

    def _place_legends(self) -> None:
        several, old = len(self._columns) > 1, self._above_columns
        self.legend.set_styles([])
        self._legends = {loop: Legend() if several else self.legend for loop in self._columns}
        self._above_columns, titles = QWidget(), row(spacing=12)
        for loop, legend in self._legends.items() if several else ():
            titles.addLayout(column(Label(loop, emphasis="strong"), legend, None, spacing=0), 1)
        self._above_columns.setLayout(titles)
        self._column.replaceWidget(old, self._above_columns)
        self._above_columns.setVisible(several)
        old.hide()
        old.deleteLater()


def _known(value: float) -> float | None:
    return value if math.isfinite(value) else None
