"""A read-only table whose cells are made only when they are seen, so that long logs open at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from PyQt5.QtCore import QAbstractTableModel, QModelIndex, Qt
from PyQt5.QtGui import QColor, QFont, QKeyEvent, QKeySequence, QPainter
from PyQt5.QtWidgets import (
    QAbstractItemView,
    QApplication,
    QHeaderView,
    QStyledItemDelegate,
    QStyleOptionViewItem,
    QTableView,
)

from .basic import tooltip
from .theme import colours

_Row = TypeVar("_Row")
# No column starts wider than this. Chosen by eye.
_WIDEST_COLUMN_PX = 320
# Widths are fitted to so many of the first and last rows, because measuring all would slow a long table.
_FIRST_ROWS_MEASURED, _LAST_ROWS_MEASURED = 20, 10


@dataclass(frozen=True)
class Cell:
    text: str = ""
    tone: str = ""
    """The name of one of the theme's colours."""
    hint: str = ""
    bold: bool = False
    order: float | None = None
    """The value to sort by. Cells without one go last, in the order of their text."""
    bar: float | None = None
    """A share from 0 to 1, drawn instead of the text."""


@dataclass(frozen=True)
class Column(Generic[_Row]):
    title: str
    cell: Callable[[_Row], Cell]
    numeric: bool = False
    hint: str = ""


class _Model(QAbstractTableModel):
    def __init__(self, parent: QTableView) -> None:
        super().__init__(parent)
        self.columns: Sequence[Column[Any]] = []
        self.rows: Sequence[Any] = []
        self.cells: dict[tuple[int, int], Cell] = {}

    def rowCount(self, parent: QModelIndex | None = None) -> int:
        return len(self.rows)

    def columnCount(self, parent: QModelIndex | None = None) -> int:
        return len(self.columns)

    def cell(self, row: int, column: int) -> Cell:
        if (row, column) not in self.cells:
            self.cells[row, column] = self.columns[column].cell(self.rows[row])
        return self.cells[row, column]

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        cell = self.cell(index.row(), index.column())
        if role == Qt.ItemDataRole.DisplayRole:
            return cell.text
        if role == Qt.ItemDataRole.TextAlignmentRole:
            return self._alignment(index.column())
        if role == Qt.ItemDataRole.ForegroundRole and cell.tone:
            return QColor(getattr(colours(), cell.tone))
        if role == Qt.ItemDataRole.FontRole and cell.bold:
            font = QFont()
            font.setBold(True)
            return font
        return tooltip(cell.hint) if role == Qt.ItemDataRole.ToolTipRole else None

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        if orientation != Qt.Orientation.Horizontal or section >= len(self.columns):
            return None
        if role == Qt.ItemDataRole.TextAlignmentRole:
            return self._alignment(section)
        if role == Qt.ItemDataRole.ToolTipRole:
            return tooltip(self.columns[section].hint)
        return self.columns[section].title if role == Qt.ItemDataRole.DisplayRole else None

    def _alignment(self, column: int) -> int:
        side = Qt.AlignmentFlag.AlignRight if self.columns[column].numeric else Qt.AlignmentFlag.AlignLeft
        return int(side) | int(Qt.AlignmentFlag.AlignVCenter)


class _Bars(QStyledItemDelegate):
    def paint(self, painter: QPainter | None, option: QStyleOptionViewItem, index: QModelIndex) -> None:
        super().paint(painter, option, index)
        model = index.model()
        assert isinstance(model, _Model)
        if painter and (share := model.cell(index.row(), index.column()).bar) is not None:
            place = option.rect.adjusted(2, 6, -6, -6)
            place.setWidth(max(1, round(share * place.width())))
            painter.fillRect(place, QColor(colours().model))


class Table(QTableView):
    def __init__(self, name: str, stretch_last: bool = True) -> None:
        super().__init__()
        self._model = _Model(self)
        self.setModel(self._model)
        self.setAccessibleName(name)
        self.header = QHeaderView(Qt.Orientation.Horizontal, self)
        self.setHorizontalHeader(self.header)
        self.header.setStretchLastSection(stretch_last)
        self.header.setHighlightSections(False)
        side = QHeaderView(Qt.Orientation.Vertical, self)
        self.setVerticalHeader(side)
        side.setDefaultSectionSize(self.fontMetrics().height() + 8)
        side.hide()
        self.setShowGrid(False)
        self.setWordWrap(False)
        self.setTabKeyNavigation(False)
        self.setAlternatingRowColors(True)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)

    def draw_bars_in_column(self, column: int) -> None:
        self.setItemDelegateForColumn(column, _Bars(self))

    @property
    def rows(self) -> Sequence[Any]:
        return self._model.rows

    def fill(self, columns: Sequence[Column[_Row]], rows: Sequence[_Row]) -> None:
        """Replace the content. The scroll position is kept, or follows the end if that was in view."""
        model, bar = self._model, self.verticalScrollBar()
        assert bar is not None
        same = [each.title for each in columns] == [each.title for each in model.columns]
        widths = [self.columnWidth(index) if same else 0 for index in range(len(columns))]
        place, following = bar.value(), same and bar.value() == bar.maximum() and len(rows) > len(model.rows)
        model.beginResetModel()
        model.columns, model.rows, model.cells = columns, rows, {}
        model.endResetModel()
        width_of = self.fontMetrics().horizontalAdvance
        sample = sorted(
            {
                *range(min(len(rows), _FIRST_ROWS_MEASURED)),
                *range(max(0, len(rows) - _LAST_ROWS_MEASURED), len(rows)),
            }
        )
        for index, each in enumerate(columns):
            longest = max((model.cell(at, index).text for at in sample), key=len, default="")
            needed = max(width_of(each.title) + 22, int(1.15 * width_of(longest)) + 22)
            last = index == len(columns) - 1 and self.header.stretchLastSection()
            self.setColumnWidth(index, max(0 if last else widths[index], min(needed, _WIDEST_COLUMN_PX)))
        self.updateGeometries()
        bar.setValue(bar.maximum() if following else place if same else 0)

    def fit_height_to_rows(self) -> None:
        """For a short table among other things, which should not scroll by itself."""
        rows_px = sum(self.rowHeight(at) for at in range(len(self.rows)))
        bar = self.horizontalScrollBar()
        scrolls = (
            bar
            and bar.maximum()
            and self.horizontalScrollBarPolicy() != Qt.ScrollBarPolicy.ScrollBarAlwaysOff
        )
        bar_px = bar.sizeHint().height() if bar and scrolls else 0
        self.setFixedHeight(self.header.sizeHint().height() + rows_px + bar_px + 2)

    def texts(self, at: int) -> dict[str, str]:
        """The text of each cell in row `at`, by its column's title."""
        return {
            each.title: self._model.cell(at, index).text for index, each in enumerate(self._model.columns)
        }

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event and event.matches(QKeySequence.StandardKey.Copy) and (board := QApplication.clipboard()):
            chosen = [self.texts(at) for at in sorted({index.row() for index in self.selectedIndexes()})]
            lines = [*map(list, chosen[:1]), *(list(each.values()) for each in chosen)]
            board.setText("\n".join("\t".join(line) for line in lines))
        else:
            super().keyPressEvent(event)
