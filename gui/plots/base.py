"""What all plots share: the theme, plain-text axis titles, curves that are reused, and a legend."""

import html
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg
from numpy.typing import ArrayLike
from PyQt5.QtCore import QPointF, QRectF, QSize, Qt
from PyQt5.QtGui import QColor, QPainter, QPaintEvent, QPen
from PyQt5.QtWidgets import QSizePolicy, QWidget
from pyqtgraph.graphicsItems.ScatterPlotItem import drawSymbol

from labtuner.records import Array

from ..widgets.theme import colours

SOLID, DASHED, DOTTED = Qt.PenStyle.SolidLine, Qt.PenStyle.DashLine, Qt.PenStyle.DotLine
DASH_DOT = Qt.PenStyle.DashDotLine

# Qt is far slower at drawing a line that is wide or smoothed, so above this many points lines are drawn thin.
# The figure is a judgement.
_MOST_POINTS_FOR_FINE_LINES = 1500
# An axis leaves out larger values, so that its own arithmetic cannot overflow.
_LARGEST_VALUE = 1e200
# Values that differ by less than this share of their size are taken as one constant, up to rounding.
_CONSTANT_WITHIN = 1e-9


@dataclass(frozen=True)
class PlotStyle:
    """How something is drawn, and its name in the legend."""

    name: str
    colour: str
    line: Qt.PenStyle = SOLID
    width: float = 1.6
    symbol: str = ""
    filled: bool = True
    size: int = 10

    @property
    def pen(self) -> QPen:
        pen: QPen = pg.mkPen(self.colour, width=self.width, style=self.line)
        return pen

    @property
    def brush(self) -> Any:
        return pg.mkBrush(self.colour if self.filled else None)

    @property
    def as_samples(self) -> "PlotStyle":
        """For a signal that has a value only now and then. What was dashed is hollow."""
        return replace(self, line=SOLID, width=1.2, symbol="o", size=7, filled=self.line == SOLID)


def tint(colour: str, alpha: int) -> str:
    """The colour `#rrggbb` with an opacity from 0 to 255."""
    return f"{colour}{alpha:02x}"


def canvas(name: str) -> Any:
    """A pyqtgraph widget that holds plots one above the other. `name` is for screen readers."""
    widget = pg.GraphicsLayoutWidget()
    widget.setBackground(None)
    widget.setStyleSheet("background: transparent; border: 0")
    widget.setAccessibleName(name)
    widget.setMinimumSize(200, 80)
    widget.ci.setContentsMargins(0, 4, 8, 0)
    widget.ci.setSpacing(6)
    return widget


class Plot:
    """One pair of axes. Once the user pans or zooms, the view stays until a double click or `reset_view`."""

    def __init__(self, on: Any, at: int = 0, bottom: Any = None) -> None:
        """`bottom` is an axis to use in place of the plain one."""
        self.item = on.addPlot(row=at, col=0, enableMenu=False, axisItems=bottom and {"bottom": bottom})
        self.item.hideButtons()
        self.item.disableAutoRange()
        self.item.showGrid(x=True, y=True, alpha=0.12)
        self.item.getAxis("left").setWidth(66)
        for side in ("left", "bottom"):
            self.item.getAxis(side).enableAutoSIPrefix(False)
            self.item.getAxis(side).setStyle(maxTickLevel=1)
        self.curves: list[Any] = []
        self.levels: list[Any] = []
        self.moved_by_user = False
        self._default_view: tuple[tuple[float, float], tuple[float, float]] | None = None
        self._titles: object = None
        self.item.vb.sigRangeChangedManually.connect(self._note_user_move)
        self.item.scene().sigMouseClicked.connect(self._clicked)

    def set_titles(self, bottom: str, left: str) -> None:
        c = colours()
        if self._titles != (bottom, left, c):
            self._titles = (bottom, left, c)
            for side, title in (("bottom", bottom), ("left", left)):
                axis = self.item.getAxis(side)
                axis.setPen(c.faint)
                axis.setTextPen(c.muted)
                axis.setLabel(html.escape(title) or None, color=c.text)

    def set_default_view(self, x: tuple[float, float], y: tuple[float, float]) -> None:
        """Set the ranges that are shown unless the user has panned or zoomed."""
        if self._default_view != (x, y):
            self._default_view = (x, y)
            if not self.moved_by_user:
                self.reset_view()

    def reset_view(self) -> None:
        self.moved_by_user = False
        if self._default_view is not None:
            self.item.setRange(xRange=self._default_view[0], yRange=self._default_view[1], padding=0)

    def set_curves(
        self, curves: Sequence[tuple[PlotStyle, ArrayLike, ArrayLike]], steps: bool = False
    ) -> None:
        """Show these curves, each with x and y of shape [points].

        `steps` holds each value until the next sample, which is how an input acts. A style that has a symbol
        is drawn as points, with no line.
        """
        while len(self.curves) < len(curves):
            self.curves.append(pg.PlotDataItem())
            self.item.addItem(self.curves[-1], ignoreBounds=True)
        fine = sum(np.size(x) for style, x, _ in curves if style.width > 1) <= _MOST_POINTS_FOR_FINE_LINES
        for curve, (style, x, y) in zip(self.curves, curves, strict=False):
            x, y = np.asarray(x, float), np.asarray(y, float)
            if style.symbol:
                _set_points(curve, style, x, y)
                continue
            plain = (not fine and len(x) > 2) or style.width <= 1
            curve.opts.update(autoDownsample=plain, autoDownsampleFactor=1.0, downsampleMethod="peak")
            curve.setData(
                x,
                y,
                pen=pg.mkPen(style.colour, width=1, style=style.line) if plain else style.pen,
                antialias=not plain,
                connect="finite",
                stepMode="right" if steps and not plain else None,
                name=style.name,
                symbol=None,
            )
            curve.show()
        for curve in self.curves[len(curves) :]:
            curve.hide()

    def set_level_lines(self, levels: Sequence[tuple[PlotStyle, float]], angle: int = 0) -> None:
        """Show a line across the plot at each value: horizontal, or with an angle of 90 vertical."""
        while len(self.levels) < len(levels):
            self.levels.append(pg.InfiniteLine())
            self.levels[-1].setZValue(-1)
            self.item.addItem(self.levels[-1], ignoreBounds=True)
        for line, (style, value) in zip(self.levels, levels, strict=False):
            line.setAngle(angle)
            line.setPen(style.pen)
            line.setValue(value)
            line.show()
        for line in self.levels[len(levels) :]:
            line.hide()

    def pan_with(self, other: "Plot") -> None:
        """Make two plots pan and zoom together along x.

        pyqtgraph's own link aligns pixels, which shifts the range while the plots are being laid out.
        """
        for leader, follower in ((self, other), (other, self)):
            leader.item.vb.sigRangeChangedManually.connect(partial(follower._follow, leader))

    def _follow(self, leader: "Plot", _: object) -> None:
        self.moved_by_user = True
        self.item.setXRange(*leader.item.viewRange()[0], padding=0)

    def _note_user_move(self) -> None:
        self.moved_by_user = True

    def _clicked(self, event: Any) -> None:
        if event.double():
            self.reset_view()


def _set_points(curve: Any, style: PlotStyle, x: Array, y: Array) -> None:
    known = np.isfinite(y)
    curve.opts.update(autoDownsample=False)
    curve.setData(
        x[known],
        y[known],
        pen=None,
        antialias=True,
        stepMode=None,
        name=style.name,
        symbol=style.symbol,
        symbolSize=style.size,
        symbolPen=style.pen,
        symbolBrush=style.brush,
    )
    curve.show()


class Band:
    """The shaded area in which the model expects a curve to lie."""

    def __init__(self, plot: Plot) -> None:
        self.edges = (pg.PlotCurveItem(), pg.PlotCurveItem())
        self._fill = pg.FillBetweenItem(*self.edges)
        plot.item.addItem(self._fill, ignoreBounds=True)

    def draw(self, x: ArrayLike, low: Array, high: Array) -> PlotStyle:
        """Returns its entry for a legend."""
        style = PlotStyle("95% band", tint(colours().model, 60), symbol="s", width=0, size=13)
        for edge, y in zip(self.edges, (low, high), strict=True):
            edge.setData(np.asarray(x, float), np.nan_to_num(y))
        self._fill.setBrush(style.brush)
        return style


def padded_range(*values: ArrayLike, padding: float = 0.06) -> tuple[float, float]:
    """The low and high end of an axis that shows all the finite values, with a share to spare at each."""
    every = np.concatenate([np.ravel(np.asarray(each, float)) for each in values] or [np.empty(0)])
    every = every[np.abs(every) < _LARGEST_VALUE]
    if not every.size:
        return 0.0, 1.0
    low, high = float(every.min()), float(every.max())
    margin = padding * (high - low) if high - low > _CONSTANT_WITHIN * abs(high) else 0.05 * abs(high) or 0.5
    return low - margin, high + margin


class Legend(QWidget):
    """Stands above a plot, where it hides no data, and wraps to as many lines as it needs."""

    def __init__(self) -> None:
        super().__init__()
        self.styles: list[PlotStyle] = []
        policy = QSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Preferred)
        policy.setHeightForWidth(True)
        self.setSizePolicy(policy)

    def set_styles(self, styles: Sequence[PlotStyle]) -> None:
        styles = list({style.name: style for style in styles if style.name}.values())
        if styles != self.styles:
            self.styles = styles
            self.updateGeometry()
            self.update()

    def sizeHint(self) -> QSize:
        return QSize(200, self.fontMetrics().height() + 2)

    def heightForWidth(self, width: int) -> int:
        return int(max((place.bottom() for place in self._places(width)), default=self.sizeHint().height()))

    def paintEvent(self, event: QPaintEvent | None) -> None:
        painter = QPainter(self)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        for style, place in zip(self.styles, self._places(self.width()), strict=True):
            middle = QPointF(place.left() + 10, place.center().y())
            if style.symbol:
                painter.save()
                painter.translate(middle)
                drawSymbol(painter, style.symbol, min(style.size, 13), style.pen, style.brush)
                painter.restore()
            else:
                painter.setPen(style.pen)
                painter.drawLine(middle - QPointF(10, 0), middle + QPointF(10, 0))
            painter.setPen(QColor(colours().muted))
            painter.drawText(place.adjusted(25, 0, 0, 0), int(Qt.AlignmentFlag.AlignVCenter), style.name)

    def _places(self, width: int) -> list[QRectF]:
        metrics, places, x, y = self.fontMetrics(), [], 0, 0
        for style in self.styles:
            needed = metrics.horizontalAdvance(style.name) + 37
            if x and x + needed > width + 10:
                x, y = 0, y + metrics.height() + 2
            places.append(QRectF(x, y, needed, metrics.height() + 2))
            x += needed
        return places
