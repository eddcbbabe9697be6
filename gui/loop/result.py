"""A loop's result, from its report alone. It needs no log, so it also shows a recording's suggestion."""

from collections.abc import Sequence
from typing import Any

from PyQt5.QtCore import Qt, pyqtSignal
from PyQt5.QtWidgets import QFormLayout, QHeaderView, QSlider, QWidget

from labtuner.loops.records import LoopReport, Performance
from labtuner.loops.result.grids import grids_of_loop
from labtuner.loops.result.model import model_rows
from labtuner.loops.result.table import FIGURE_HINTS, compared_tunings, table_rows
from labtuner.loops.result.text import remarks
from labtuner.study import Study

from ..backend.tuning_range import TuningRange
from ..plots.base import PlotStyle
from ..widgets.basic import Label, add_row, button, card, column, row, split
from ..widgets.tables import Cell, Column, Table
from ..widgets.theme import colours
from .parts import Cards, FindingsCard, Row, words_pane
from .plots import LoopPlots, styled

_ON_THE_SLIDER = "slider"


class LoopResult(QWidget):
    try_tuning = pyqtSignal(dict)
    apply_trial = pyqtSignal(int)

    def __init__(self) -> None:
        super().__init__()
        self.offered: list[Performance] = []
        """The slider's tunings, from gentle to fast. They come a moment after the report."""
        self._study: Study | None = None
        self._report, self._tried, self._can_try = LoopReport(), list[int](), False
        self._question: object = None
        self._range, self._problem = TuningRange(), ""
        self.destroyed.connect(self._range.close)

        self.headline, self.details = Label(emphasis="heading", wrap=True), Label(wrap=True)
        self.findings, self.remarks = FindingsCard(), Cards()
        self.table, self.plots = Table("The tunings side by side", stretch_last=False), LoopPlots()
        self.table.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.table.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.slider, self.remark = QSlider(Qt.Orientation.Horizontal), Label(tone="muted", wrap=True)
        self.slider.setAccessibleName("From gentle to fast")
        self.slider.setPageStep(2)
        self.slider.valueChanged.connect(self._draw_tunings)
        self.use = button("Try this tuning", self._use)
        self.use.hide()
        self._chooser = QWidget()
        choice = row(Label("Gentle"), self.slider, Label("Fast"), self.use, grow=self.slider)
        self._chooser.setLayout(column(choice, self.remark, spacing=2))
        self.model_text, self._figures = Label(wrap=True), QFormLayout()
        self._model_card = card(Label("The process", emphasis="strong"), self.model_text, self._figures)
        verdict = card(self.headline, self.details, self._chooser, self.table)
        words = words_pane(self.findings, verdict, self.remarks, self._model_card)
        self.setLayout(column(split("loop", {words: 5, self.plots: 6})))

    @property
    def selected(self) -> Performance | None:
        """The tuning under the slider."""
        return self.offered[self.slider.value()] if self.offered else None

    def show_report(
        self, study: Study, report: LoopReport, headline: str, details: str = "", tried: Sequence[int] = ()
    ) -> None:
        """`tried` are the trials of the operator's own, which get a place on the slider."""
        question = (report, list(tried), study.parameters, study.loop)
        is_new, self._question = question != self._question, question
        self._report, self._study, self._tried = report, study, list(tried)
        self.headline.show_text(headline, "good" if report.recommended else "")
        self.details.show_text(details)
        self.findings.show_findings([finding.text for finding in report.findings])
        self.remarks.show_parts(remarks(report), grids_of_loop(report))
        self._show_model()
        if is_new:
            self._range.close()
            self.offered, self._problem = [], ""
            if report.basis is not None:
                self._range.ask(study, report, tried, self._offer, self._fail)
        self._chooser.setVisible(report.basis is not None)
        self._draw_all()

    def allow_trying(self, allowed: bool) -> None:
        """Until this is called there is no button, as where there is no rig."""
        self._can_try = allowed
        self.use.show()
        self._show_choice()

    def changeEvent(self, event: Any) -> None:
        if event.type() == event.Type.PaletteChange and self._study is not None:
            self._draw_all()

    def _show_model(self) -> None:
        model = self._report.model
        self._model_card.setVisible(model is not None or bool(self._report.doubt))
        self.plots.setVisible(model is not None)
        self.model_text.setText(model.text if model else self._report.doubt)
        while self._figures.rowCount():
            self._figures.removeRow(0)
        for heading, text in model_rows(self._report, self._pv_unit):
            add_row(self._figures, heading, Label(text, wrap=True))

    @property
    def _pv_unit(self) -> str:
        pv = self._study.signals.get("PV") if self._study else None
        return pv.unit if pv else ""

    def _offer(self, found: list[Performance]) -> None:
        """The slider begins at what the operator tried last, or else at the model's best."""
        report, self.offered = self._report, found
        wanted = [
            *(each for each in found if each.trial in self._tried[-1:]),
            report.untried,
            report.recommended,
        ]
        self.slider.blockSignals(True)
        self.slider.setRange(0, max(len(found) - 1, 0))
        self.slider.setValue(next((found.index(each) for each in wanted if each in found), 0))
        self.slider.blockSignals(False)
        self._draw_all()
        if not found:
            self._fail("none removes a load and is robust")

    def _fail(self, problem: str) -> None:
        self._problem = problem
        self._show_choice()

    def _draw_all(self) -> None:
        self.plots.show_model(
            self._report, [*compared_tunings(self._report).values(), *self.offered], self._pv_unit
        )
        self._draw_tunings()

    def _draw_tunings(self) -> None:
        c, tunings, chosen = colours(), compared_tunings(self._report), self.selected
        if "recommended" in tunings and self._report.basis is not None:
            tunings.pop("not yet run", None)  # The slider begins there.
        drawn = styled(tunings)
        if chosen is not None:
            if chosen not in tunings.values():
                drawn.append((PlotStyle(_ON_THE_SLIDER.capitalize(), c.accent, width=2), chosen))
            tunings[_ON_THE_SLIDER] = chosen
        self.plots.show_tunings(drawn)
        self._fill_table(tunings)
        self._show_choice()

    def _fill_table(self, tunings: dict[str, Performance]) -> None:
        def value(at: int, name: str) -> Column[Row]:
            tone = "accent" if name == _ON_THE_SLIDER else "" if name == "present" else "good"
            return Column(
                name.capitalize(), lambda r: Cell(r[1][at], tone, bold=r[0] not in FIGURE_HINTS), True
            )

        rows = table_rows(self._report, tunings.values())
        heading = Column[Row](
            "", lambda r: Cell(r[0], "", FIGURE_HINTS.get(r[0], ""), r[0] not in FIGURE_HINTS)
        )
        self.table.fill([heading, *(value(at, name) for at, name in enumerate(tunings))], rows)
        self.table.header.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        self.table.setVisible(bool(rows))
        self.table.fit_height_to_rows()

    def _show_choice(self) -> None:
        chosen, report = self.selected, self._report
        self.slider.setEnabled(chosen is not None)
        self.use.setEnabled(chosen is not None and self._can_try)
        self.use.setText(f"Apply trial {chosen.trial}…" if chosen and chosen.trial else "Try this tuning")
        if self._problem:
            self.remark.show_text(f"No other tunings can be offered: {self._problem}.", "warn")
        elif chosen is None:
            self.remark.show_text("Working out the tunings from gentle to fast…", "muted")
        elif chosen != report.untried and chosen.peak and chosen.peak > (report.robustness or chosen.peak):
            self.remark.show_text(
                f"Less robust than the study allows: a peak over {report.robustness:g}.", "warn"
            )
        elif chosen.trial:
            which = "The recommended tuning" if chosen == report.recommended else "Your own choice"
            self.remark.show_text(f"{which}, as run in trial {chosen.trial}.", "muted")
        else:
            which = "The model's best" if chosen == report.untried else "From the model"
            self.remark.show_text(f"{which}. It has not been run.", "muted")

    def _use(self) -> None:
        if (chosen := self.selected) is not None and chosen.trial:
            self.apply_trial.emit(chosen.trial)
        elif chosen is not None:
            self.try_tuning.emit(chosen.tuning)
