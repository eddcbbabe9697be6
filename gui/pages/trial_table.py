"""The table of trials, which can be sorted, and keeps its selection as trials come."""

import math
from collections.abc import Sequence
from functools import partial

from PyQt5.QtCore import QItemSelection, QItemSelectionModel, Qt, pyqtSignal

from labtuner.loops.records import Interaction, JointPerformance, LoopReport, Performance
from labtuner.loops.result.outside import reports_of
from labtuner.loops.result.table import FIGURE_HINTS, figures_of_the_aim
from labtuner.records import ENDED_EARLY, Trial
from labtuner.study import Study
from labtuner.study.space import Dimension
from labtuner.system.plurals import counted

from ..backend.snapshot import Snapshot
from ..loop.joint_result import units_by_tag
from ..widgets import formatting
from ..widgets.tables import Cell, Column, Table

# With more parameters than this, their columns go last, or they would push the notes out of sight. By eye.
_FEW_PARAMETERS = 5

_Figures = Sequence[Performance | JointPerformance]


class TrialTable(Table):
    chosen = pyqtSignal()
    _filling = True  # Qt reports a change of selection while the table is still being made.

    def __init__(self) -> None:
        super().__init__("Trials", stretch_last=False)
        self.setMinimumHeight(3 * self.fontMetrics().height())
        self.selected: list[int] = []
        self._columns: list[Column[Trial]] = []
        self._trials: list[Trial] = []
        self._filling = False
        self.header.setSectionsClickable(True)
        self.header.setSortIndicator(0, Qt.SortOrder.AscendingOrder)
        self.header.sortIndicatorChanged.connect(self._sort)

    def draw(self, study: Study | None, snapshot: Snapshot | None, running: bool) -> None:
        self._trials = list(snapshot.trials.values()) if snapshot else []
        self._columns = _columns(study, snapshot, running) if study else []
        self._refill()

    def choose(self, numbers: Sequence[int]) -> None:
        """Select the trials with these numbers, and scroll to the last."""
        self.selected = list(numbers)
        self._mark_selected()
        for index in self.selectedIndexes()[-1:]:
            self.scrollTo(index.siblingAtColumn(0))
        self.chosen.emit()

    def selectionChanged(self, selected: QItemSelection, deselected: QItemSelection) -> None:
        super().selectionChanged(selected, deselected)
        if not self._filling and (selection := self.selectionModel()) is not None:
            spans = selection.selection()
            places = {at for each in spans for at in range(each.top(), each.bottom() + 1)}
            self.selected = sorted(self.rows[at].number for at in places)
            self.chosen.emit()

    def _sort(self) -> None:
        self.header.setSortIndicatorShown(True)
        self._refill()

    def _refill(self) -> None:
        trials, by = self._trials, self.header.sortIndicatorSection()
        backwards = self.header.sortIndicatorOrder() == Qt.SortOrder.DescendingOrder
        if (by or backwards) and by < len(self._columns):

            def order(trial: Trial) -> tuple[float, str]:
                cell, last = self._columns[by].cell(trial), -math.inf if backwards else math.inf
                return last if cell.order is None else cell.order, cell.text

            trials = sorted(trials, key=order, reverse=backwards)
        self._filling = True
        self.fill(self._columns, trials)
        self._mark_selected()

    def _mark_selected(self) -> None:
        model, selection, ranges = self.model(), self.selectionModel(), QItemSelection()
        assert model is not None and selection is not None
        wanted = set(self.selected)
        for at, trial in enumerate(self.rows):
            if trial.number in wanted:
                ranges.select(model.index(at, 0), model.index(at, len(self._columns) - 1))
        self._filling = True
        selection.select(ranges, QItemSelectionModel.SelectionFlag.ClearAndSelect)
        if not ranges.isEmpty():
            # The arrow keys go on from here. The view must not jump to it each time a trial comes.
            self.setAutoScroll(False)
            first = model.index(ranges[0].top(), 0)
            selection.setCurrentIndex(first, QItemSelectionModel.SelectionFlag.NoUpdate)
            self.setAutoScroll(True)
        self._filling = False


def _columns(study: Study, snapshot: Snapshot | None, running: bool) -> list[Column[Trial]]:
    recommended = snapshot.recommended if snapshot else None
    void_reasons: dict[int | None, list[str]] = {}
    for event in snapshot.voids if snapshot else ():
        void_reasons.setdefault(event.trial, []).append(event.text)
    exclusions = {e.trial: e.text for e in (snapshot.events if snapshot else ()) if e.kind == "excluded"}
    awaited = snapshot.awaited if snapshot else {}

    def number(trial: Trial) -> Cell:
        if trial.number == recommended:
            return Cell(f"★ {trial.number}", "good", "Recommended", True, trial.number)
        return Cell(str(trial.number), order=trial.number)

    def objective(trial: Trial) -> Cell:
        value = trial.score.objective if trial.score else None
        hint = f"Predicted: {formatting.expected(study, trial.prediction)}" if trial.prediction else ""
        return Cell(formatting.number(value), "", hint, trial.number == recommended, value)

    def result(trial: Trial) -> Cell:
        text, tone = formatting.result(trial, running)
        if trial.number in awaited:
            return Cell(text, tone, f"It waits for {', '.join(awaited[trial.number])}", bold=True)
        # A loop's limits are judged on its model, and not on the trace.
        return Cell(text.replace("Feasible", "Completed") if study.tunes_loop else text, tone, trial.trip)

    columns: list[Column[Trial]] = [Column("Trial", number, True), Column("Result", result)]
    if study.tunes_loop:
        columns += _on_the_model(study, snapshot)
    if not study.tunes_loop or "objective" not in study.supplied:
        title = formatting.with_unit("Objective", study.objective.unit)
        columns.append(Column(title, objective, True, study.objective.formula.text))
    for name, told in (study.results | study.context).items():
        hint = "A result" if name in study.results else "Part of the trial's context"
        columns.append(Column(formatting.with_unit(name, told.unit), partial(_told, name), True, hint))
    for name in study.constraints:
        title = formatting.with_unit(
            f"{name} margin" if len(study.constraints) > 1 else "Margin", study.constraint_unit(name)
        )
        hint = f"The least distance to the limit of {name}. Below zero, it was passed."
        columns.append(Column(title, partial(_margin, name), True, hint))
    origin_and_note: list[Column[Trial]] = [
        Column("From", lambda trial: Cell(formatting.ORIGINS[trial.origin]), hint="Who chose the tuning"),
        Column(
            "Note",
            lambda trial: _remarks(
                trial, void_reasons.get(trial.number, []), exclusions.get(trial.number, "")
            ),
        ),
    ]
    units = units_by_tag(study, reports_of(snapshot.summary)) if snapshot else {}
    tuning = [
        Column(formatting.with_unit(each.name, units.get(each.name, each.unit)), partial(_value, each), True)
        for each in study.space.dimensions
    ]
    return columns + (
        tuning + origin_and_note if len(tuning) <= _FEW_PARAMETERS else origin_and_note + tuning
    )


def _on_the_model(study: Study, snapshot: Snapshot | None) -> list[Column[Trial]]:
    """The figures that rank the trials of one loop or several."""
    reports = reports_of(snapshot.summary) if snapshot else {}
    of_peak = "On the model: the larger of Ms and Mt. Lower is more robust"
    of_error = "On the model, after a load step. Lower is better"
    if not study.loops:
        report = reports.get("", LoopReport())
        return [
            Column("Peak", partial(_peak, report.trials, report.robustness), True, of_peak),
            Column("Load error", partial(_figure, "load_error", report.trials), True, of_error),
            *(
                Column(title, partial(_figure, field, report.trials), True, FIGURE_HINTS[title])
                for title, field in figures_of_the_aim(report.trials).items()
                if field != "objective"  # It has a column already.
            ),
        ]
    joint = ((snapshot and snapshot.summary.interaction) or Interaction()).trials
    limit = max(each.robustness for each in study.loops.values())
    of_joint_peak = "On the model, with all the loops in automatic or any in manual. Lower is more robust"
    return [
        Column("Joint peak", partial(_peak, joint, limit), True, of_joint_peak),
        Column("Mean load error", partial(_figure, "load_error", joint), True, of_error),
        *(
            Column(f"{name} peak", partial(_peak, each.trials, each.robustness), True, of_peak)
            for name, each in reports.items()
            if each.trials
        ),
    ]


def _peak(figures: _Figures, limit: float | None, trial: Trial) -> Cell:
    if (found := next((each for each in figures if each.trial == trial.number), None)) is None:
        return Cell("–")
    if found.peak is None:
        return Cell("unstable", "bad")
    return Cell(f"{found.peak:.2f}", "warn" if found.peak > (limit or math.inf) else "", order=found.peak)


def _figure(field: str, figures: _Figures, trial: Trial) -> Cell:
    value = next((getattr(each, field) for each in figures if each.trial == trial.number), None)
    return Cell(formatting.number(value, digits=3), order=value)


def _told(name: str, trial: Trial) -> Cell:
    value = (trial.results | trial.context).get(name)
    return Cell(formatting.number(value), order=value)


def _margin(name: str, trial: Trial) -> Cell:
    margin = trial.score.margins.get(name) if trial.score else None
    return Cell(formatting.number(margin, digits=3), "warn" if margin and margin < 0 else "", order=margin)


def _value(dimension: Dimension, trial: Trial) -> Cell:
    value = trial.tuning.get(dimension.name)
    shown = None if value is None else dimension.shown(value)
    return Cell(formatting.number(shown, digits=4), hint=formatting.number(shown, digits=9), order=value)


def _remarks(trial: Trial, void_reasons: list[str], exclusion: str) -> Cell:
    """`exclusion` is the text of its latest exclusion or inclusion, which ends with any reason."""
    counts = (
        (len(void_reasons), "void experiment"),
        (trial.late_samples, "late sample"),
        (trial.failed_solves, "failed solve"),
    )
    parts = [
        trial.note,
        exclusion.partition(": ")[2] if trial.excluded else "",
        trial.trip.removeprefix(ENDED_EARLY),
        *(counted(count, noun) for count, noun in counts if count),
    ]
    text = "; ".join(filter(None, parts))
    return Cell(" ".join(text.split()), "" if trial.note else "muted", "\n".join([text, *void_reasons]))
