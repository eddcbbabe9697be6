"""What lies behind a trend's curves: its axis of time, the trials, and the band."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import pyqtgraph as pg
from PyQt5.QtCore import QPointF, QRectF, Qt
from PyQt5.QtGui import QColor, QPainter, QPolygonF
from PyQt5.QtWidgets import QGraphicsItem

from ..backend.trend import OPERATING, Mark
from ..widgets.theme import colours
from .base import DASHED

_TICKS_S = (0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200)
_DAY_S = 86_400
# Chosen by eye, in pixels and as opacities from 0 to 255.
_TICKS_APART, _INSET = 85, 4
_TRIAL_OPACITY, _BEYOND_OPACITY = 22, 30


class TimeAxis(pg.AxisItem):  # type: ignore[misc]
    """Shows the time of day if `midnight` is set, and otherwise the time since the start."""

    midnight: float | None = None

    def tickSpacing(self, low: float, high: float, pixels: float) -> list[tuple[float, float]]:
        least_s = (high - low) * _TICKS_APART / max(pixels, 1)
        return [(next((each for each in _TICKS_S if each >= least_s), _DAY_S * -(-least_s // _DAY_S)), 0)]

    def tickStrings(self, values: Sequence[float], scale: float, spacing: float) -> list[str]:
        return [self._text(value, spacing) if value >= 0 else "" for value in values]

    def _text(self, value: float, spacing: float) -> str:
        seconds, tenths = divmod(round(10 * value), 10)
        fraction = f".{tenths}" if spacing < 1 else ""
        if self.midnight is None or value > 1000 * _DAY_S:
            return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}{fraction}"
        form = "%H:%M:%S" if spacing < 60 else "%H:%M" if spacing < _TICKS_S[-2] else "%d %b %H:%M"
        return datetime.fromtimestamp(self.midnight + seconds).strftime(form) + fraction


class Backdrop(QGraphicsItem):
    """One item for all the marks, since hundreds of items would be slow. It works in the view's pixels."""

    def __init__(self, view: Any) -> None:
        super().__init__(view)
        self._view = view
        self.marks: Sequence[Mark] = ()
        self.labelled = False
        self.band: tuple[float, float] | None = None
        self.earlier_band: Sequence[tuple[float, float, float]] = ()
        """Of one that moves: the time, and its low and high limit then."""
        self.setZValue(-200)
        view.sigResized.connect(lambda: self.prepareGeometryChange())

    def boundingRect(self) -> QRectF:
        return QRectF(self._view.rect())

    def paint(self, painter: QPainter | None, *_: object) -> None:
        assert painter is not None
        for mark in self.marks:
            self._paint_mark(painter, mark)
        if self.band is not None:
            self._paint_limit(painter, self.band[0], upper=False)
            self._paint_limit(painter, self.band[1], upper=True)

    def _paint_mark(self, painter: QPainter, mark: Mark) -> None:
        c, whole = colours(), self.boundingRect()
        left, right = (self._view.mapFromView(QPointF(at, 0)).x() for at in (mark.start_s, mark.end_s))
        place = QRectF(left, 0, max(right - left, 1), whole.height()).intersected(whole)
        ink = {"": c.accent, OPERATING: c.good, "tripped": c.bad}.get(mark.remark, c.warn)
        painter.fillRect(place, _seen_through(ink, _TRIAL_OPACITY))
        if not self.labelled:
            return
        remark = f", {mark.remark}" if mark.remark else ""
        for text in (f"Trial {mark.trial}{remark}", f"{mark.trial}{remark}", str(mark.trial)):
            if painter.fontMetrics().horizontalAdvance(text) + _INSET < place.width():
                painter.setPen(QColor(ink))
                painter.drawText(place.adjusted(_INSET, 1, 0, 0), int(Qt.AlignmentFlag.AlignTop), text)
                return

    def _paint_limit(self, painter: QPainter, limit: float, upper: bool) -> None:
        """A limit that is out of view is named at the edge beyond which it lies."""
        c, whole, line = colours(), self.boundingRect(), painter.fontMetrics().height()
        y = self._view.mapFromView(QPointF(0, limit)).y()
        in_view = 0 <= y <= whole.height()
        past = [QPointF(at_s, ends[upper]) for at_s, *ends in self.earlier_band]
        edge = [self._view.mapFromView(each) for each in past]
        edge = [QPointF(0, edge[0].y() if edge else y), *edge, QPointF(whole.width(), y)]
        if len(edge) > 2:
            edge.insert(-1, QPointF(edge[-2].x(), y))
        # Qt takes long to dash a line that runs far out of view.
        edge = [QPointF(each.x(), min(max(each.y(), -1), whole.height() + 1)) for each in edge]
        outside = -1 if upper else whole.height() + 1
        painter.save()
        painter.setClipRect(whole)
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(_seen_through(c.bad, _BEYOND_OPACITY))
        painter.drawPolygon(QPolygonF([*edge, QPointF(whole.width(), outside), QPointF(0, outside)]))
        painter.setPen(pg.mkPen(c.bad, style=DASHED))
        painter.drawPolyline(QPolygonF(edge))
        painter.restore()
        if whole.height() < 3 * line:
            return  # The names of the two limits would hide each other, and the curves.
        top = min(max(y if upper else y - line, 0), whole.height() - line)
        text = f"{'' if in_view else '↑ ' if y < 0 else '↓ '}trips at {limit:.5g}"
        painter.setPen(QColor(c.bad))
        painter.drawText(QRectF(0, top, whole.width() - _INSET, line), int(Qt.AlignmentFlag.AlignRight), text)


def _seen_through(colour: str, opacity: int) -> QColor:
    seen = QColor(colour)
    seen.setAlpha(opacity)
    return seen
