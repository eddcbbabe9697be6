"""The parts that the result of one loop and that of several have in common."""

from collections.abc import Mapping, Sequence

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QFrame, QHeaderView, QScrollArea, QWidget

from labtuner.loops.result.grids import Grid

from ..widgets.basic import Label, card, column, scrolling
from ..widgets.tables import Cell, Column, Table

Row = tuple[str, list[str]]


class FindingsCard(QFrame):
    def __init__(self) -> None:
        super().__init__()
        self.setProperty("tone", "caution")
        self.text = Label(wrap=True)
        self.setLayout(column(Label("Findings", emphasis="strong"), self.text, margin=8, spacing=6))

    def show_findings(self, texts: Sequence[str]) -> None:
        self.text.setText("\n\n".join(texts))
        self.setVisible(bool(texts))


class GridTable(Table):
    """As high as its rows. It scrolls sideways only if its columns need that."""

    def __init__(self, name: str) -> None:
        super().__init__(name, stretch_last=False)
        self.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        if bar := self.horizontalScrollBar():
            bar.rangeChanged.connect(self.fit_height_to_rows)

    def show_grid(self, grid: Grid) -> None:
        def value(at: int, title: str) -> Column[Row]:
            return Column(
                title.capitalize() if title.islower() else title, lambda row: Cell(row[1][at]), True
            )

        heading = Column[Row]("", lambda row: Cell(row[0], bold=True))
        self.fill([heading, *(value(at, title) for at, title in enumerate(grid.columns))], grid.rows)
        self.header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.fit_height_to_rows()


class Cards(QWidget):
    """A card for each of some paragraphs and tables."""

    def __init__(self) -> None:
        super().__init__()
        self.tables: dict[str, GridTable] = {}
        self._shown: object = None
        self._cards: list[QWidget] = []
        self._column = column()
        self.setLayout(self._column)

    def show_parts(self, paragraphs: Mapping[str, str], grids: Sequence[Grid] = ()) -> None:
        """`paragraphs` are by heading."""
        if self._shown == (paragraphs, grids):
            return
        self._shown, self.tables = (paragraphs, grids), {grid.title: GridTable(grid.title) for grid in grids}
        for old in self._cards:
            old.hide()
            old.deleteLater()
        self._cards = [card(_heading(title), Label(text, wrap=True)) for title, text in paragraphs.items()]
        for grid in grids:
            table, caption = self.tables[grid.title], Label(tone="muted", wrap=True)
            table.show_grid(grid)
            self._cards.append(card(_heading(grid.title), table, caption))
            caption.show_text(grid.caption)
        for each in self._cards:
            self._column.addWidget(each)
        self.setVisible(bool(self._cards))


def words_pane(*parts: QWidget) -> QScrollArea:
    pane = scrolling(column(*parts, None))
    pane.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    pane.setMinimumWidth(30 * pane.fontMetrics().height())
    return pane


def _heading(title: str) -> Label:
    return Label(title, emphasis="strong")
