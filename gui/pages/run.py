"""The page on which a campaign is watched: the trend, the trials, and the proposal under review."""

import math
from functools import partial

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QWidget

from labtuner.loops.result.outside import reports_of
from labtuner.records import LogEvent
from labtuner.scoring.bands import Bands
from labtuner.study import Study
from labtuner.system.plurals import counted

from ..backend.predictions import PredictionClient
from ..backend.session import Session
from ..backend.snapshot import Snapshot
from ..commands.actions import Commands
from ..plots.base import PlotStyle
from ..plots.convergence import ConvergencePlot
from ..plots.learnt_plan import planned
from ..plots.traces import Overlay, TracePlots, has_traces, original_style, predicted
from ..plots.trend import TrendPlot
from ..plots.trend_panels import columns_of
from ..widgets import formatting
from ..widgets.basic import (
    ElidedLabel,
    Label,
    action_button,
    button,
    card,
    column,
    new_action,
    one_shot_timer,
    row,
    set_tone,
    split,
)
from ..widgets.theme import colours
from .base import Page
from .operating_panel import OperatingPanel
from .read_now import ReadNow
from .review_panel import ReviewPanel
from .trial_table import TrialTable

# The live trace is redrawn at most this often. A judgement: it looks smooth and leaves the window responsive.
_FRAME_MS = 100
# Chosen by eye, in lines of text.
_SHORT_LINES = 22
# Chosen by eye: the least of the plant's time that the trend shows of an operation.
_HOUR_S = 3600


class RunPage(Page):
    def __init__(self, session: Session, commands: Commands, predictions: PredictionClient) -> None:
        super().__init__(session)
        self._commands = commands
        self.traces, self.convergence, self.table = (
            TracePlots("Traces"),
            ConvergencePlot(),
            TrialTable(),
        )
        self.trend, self.review = TrendPlot(session.trend), ReviewPanel(session, predictions)
        self.operating = OperatingPanel(session)
        self.keep_reading = ReadNow(session, "Connect and go on with the trend.")
        self.trend.heading.insertWidget(1, self.keep_reading)
        hint = "Lay the trials over each other"
        self.trend.heading.addWidget(button("Compare", lambda: self.show_trend(False), hint, "small"))
        hint = "All that the plant has done, in and between the trials"
        self._to_trend = button("Trend", lambda: self.show_trend(True), hint, "small")
        self.traces.heading.addWidget(self._to_trend)
        self.trend.hide()
        self._kind: tuple[bool, bool] | None = None
        self.verdict = ElidedLabel(emphasis="strong")
        self.voids = Label(tone="warn", wrap=True)
        self.voids.hide()
        self._hint = ElidedLabel(tone="muted")
        self._clear = button("Clear", lambda: self.table.choose([]), "Select no trial (Esc)", "small")
        small = [action_button(action, "small") for action in (commands.exclude, commands.note)]
        self._update_recommendation = action_button(commands.assess, "small")
        self._footer = QWidget()
        self._footer.setLayout(row(self._hint, self._clear, *small))
        trials = card(
            row(self.verdict, self._update_recommendation),
            self.voids,
            self.table,
            self._footer,
            grow=self.table,
        )
        self._plots = plots = QWidget()
        plots.setLayout(column(self.trend, self.traces, self.operating))
        self._trials = split("trials", {self.convergence: 9, trials: 11}, vertical=True)
        self._both = split("run", {plots: 1, self._trials: 1})
        self.setLayout(row(self._both, self.review, margin=8, grow=self._both))

        self.table.setContextMenuPolicy(Qt.ContextMenuPolicy.ActionsContextMenu)
        self.table.addActions([commands.enter_results, commands.exclude, commands.exclude_with_reason])
        self.table.addActions([commands.note, commands.own_tuning, commands.apply_selected])
        self.table.doubleClicked.connect(
            lambda: (
                commands.enter_results if commands.enter_results.isVisible() else commands.note
            ).trigger()
        )
        self.table.chosen.connect(self._selection_changed)
        self.convergence.clicked.connect(lambda number: self.table.choose([number]))
        self.addAction(new_action(self, "Select no trial", lambda: self.table.choose([]), "Esc"))
        self._frame_timer = one_shot_timer(self, self._draw_traces)
        self._missed_frame = False
        for signal in (session.sampled, session.log.traces_loaded, self.review.predicted):
            signal.connect(self._ask_for_frame)
        session.opened.connect(lambda: self.table.choose([]))
        session.opened.connect(self.review.forget)

    def show_trend(self, wanted: bool) -> None:
        """Show the trend, or else the trials laid over each other."""
        (self.traces if wanted else self.trend).hide()
        (self.trend if wanted else self.traces).show()
        self._draw_traces()

    def draw(self) -> None:
        session = self.session
        study, snapshot, running = session.study, session.snapshot, not session.idle
        self.review.refresh()
        self._draw_operation()
        self.keep_reading.refresh()
        if study is not None and self.needs_redraw("trend", study, snapshot):
            self._arrange_for(study)
            moving = any(each.operating_points for each in study.loop_sections.values())
            self.trend.show_columns(columns_of(study), partial(self._bands_at, study, snapshot), moving)
        if self.needs_redraw("review", session.review) and session.review and not self._is_loop:
            self.show_trend(False)
        self._update_recommendation.setVisible(self._commands.assess.isEnabled())
        if self.needs_redraw("trials", study, snapshot, running):
            self.table.draw(study, snapshot, running)
            self.verdict.setText(
                snapshot.summary.headline if snapshot and snapshot.trials else "No trials yet."
            )
            self._hint.setText((self._is_loop and snapshot and _loop_notice(snapshot)) or _hint(study))
            self.voids.show_text(_void_notice(snapshot.voids) if snapshot and snapshot.voids else "")
            set_tone(self.verdict, "good" if snapshot and snapshot.recommended else "")
        if self.needs_redraw("convergence", study, snapshot, self.table.selected):
            if not self._is_loop:
                self.convergence.draw(study, snapshot, self.table.selected)
            self._clear.setEnabled(bool(self.table.selected))
        if self.needs_redraw("traces", study, snapshot, self.table.selected, session.review, running):
            self._draw_traces()

    def _bands_at(
        self, study: Study, snapshot: Snapshot | None, time_s: float
    ) -> dict[str, tuple[float, float]]:
        data = self.session.trend
        mark, readings = data.mark_at(time_s), data.values(time_s)
        trial = snapshot.trials.get(mark.trial) if snapshot and mark else None
        found = data.values(mark.start_s) if mark else readings
        bands = Bands(study, trial.plan if trial else None, found)
        # A PID that is written by hand may have a band too, though it has no plan.
        limits = {name: each.trip for name, each in bands.study.signals.items()} | bands.limits(readings)
        return {name: ends for name, ends in limits.items() if ends and all(map(math.isfinite, ends))}

    def _draw_operation(self) -> None:
        operating, study = self.session.job == "operate", self.session.study
        if operating and self.operating.isHidden():
            # An experiment is as long as the plant needs to answer a step.
            self.trend.show_at_least(max(_HOUR_S, study.experiment.duration_s if study else 0))
            self.show_trend(True)
        self.operating.refresh()
        self._trials.setHidden(operating)

    @property
    def _is_loop(self) -> bool:
        return self._kind is not None and self._kind[0]

    def _arrange_for(self, study: Study) -> None:
        """A loop's experiments differ, so it has no objective to plot, and its trend gets the whole width.

        The built-in simulator begins each experiment anew, so a search on it is best seen trial over trial.
        """
        is_loop, has_trend = kind = study.tunes_loop, study.rig.driver != "sim" and not study.rig.is_manual
        self._plots.setVisible(has_traces(study))
        self._to_trend.setHidden(study.rig.is_manual)
        if kind == self._kind:
            return
        self._kind = kind
        self._make_room()
        orientation = Qt.Orientation.Vertical if is_loop else Qt.Orientation.Horizontal
        if self._both.orientation() != orientation:
            self._both.setOrientation(orientation)
            self._both.setSizes([1800 if is_loop else 1000, 1000])
        self.trend.span.setCurrentText("Everything" if is_loop else "Last 3 trials")
        self.show_trend(is_loop or has_trend)

    def resizeEvent(self, event: object) -> None:
        self._make_room()

    def _make_room(self) -> None:
        """On a short screen the table comes first. Its menu has what the footer's buttons do."""
        is_short = self.height() < _SHORT_LINES * self.fontMetrics().height()
        self.convergence.setHidden(self._is_loop or is_short)
        self._footer.setHidden(is_short)

    def _selection_changed(self) -> None:
        self._commands.select(self.table.selected)
        if self.table.selected:
            self.show_trend(False)
        elif self._is_loop:
            self.show_trend(True)
        self.refresh()

    def _ask_for_frame(self) -> None:
        self._missed_frame = not self.isVisible()
        if not self._frame_timer.isActive() and not self._missed_frame:
            self._frame_timer.start(_FRAME_MS)

    def showEvent(self, event: object) -> None:
        super().showEvent(event)
        if self._missed_frame:
            self._ask_for_frame()

    def _draw_traces(self) -> None:
        if self.traces.isHidden():
            return
        session, c = self.session, colours()
        study, snapshot = session.study, session.snapshot
        overlays: list[Overlay] = []

        def add(style: PlotStyle, number: int | None) -> None:
            if trial := session.log.trial(number):
                overlays.append((style, trial.traces))

        chosen = self.table.selected[-len(c.series) :]
        if snapshot:
            add(original_style(), snapshot.summary.original_trial)
            add(PlotStyle(f"Best: trial {snapshot.best}", c.good, width=2), snapshot.best)
        for number, colour in zip(chosen, c.series, strict=False):
            add(PlotStyle(f"Trial {number}", colour), number)
        live = (
            (session.live.trial, session.live.trace) if session.live else snapshot and snapshot.running_trial
        )
        if study and session.review:
            overlays += predicted(study, self.review.prediction)
        elif live and not session.idle:
            ended = snapshot and live[0] in snapshot.trials and snapshot.trials[live[0]].has_run
            name = f"{'Last' if ended else 'Now'}: trial {live[0]}"
            overlays.append((PlotStyle(name, c.accent, width=2.4), [live[1]]))
        elif snapshot and snapshot.have_run and not chosen and snapshot.have_run[-1].number != snapshot.best:
            last = snapshot.have_run[-1].number
            add(PlotStyle(f"Last: trial {last}", c.accent), last)
        self.traces.draw(study, self._plan(chosen) + overlays)
        cut_short = len(chosen) < len(self.table.selected)
        self.traces.title.setText(
            f"Traces (the last {len(chosen)} of those selected)" if cut_short else "Traces"
        )

    def _plan(self, chosen: list[int]) -> list[Overlay]:
        """The learnt MPC's: of the proposal, else of the selected trial, the running one or the best."""
        session, snapshot = self.session, self.session.snapshot
        if snapshot is None:
            return []
        if session.review:
            return planned(snapshot.study, session.review.proposal.model, session.review.proposal.tuning)
        running = [trial for trial in snapshot.trials.values() if trial.status == "pending"]
        if running and not chosen and not session.idle:
            return planned(snapshot.study, snapshot.running_model, running[0].tuning)
        trial = session.log.trial(chosen[-1] if chosen else snapshot.best)
        return planned(snapshot.study, trial.model, trial.tuning) if trial else []


def _hint(study: Study | None) -> str:
    if study is not None and not has_traces(study):
        return "Double-click a trial for its results."
    return "Select trials to overlay their traces."


def _loop_notice(snapshot: Snapshot) -> str:
    reports, interaction = reports_of(snapshot.summary), snapshot.summary.interaction
    lines = [f"{name or 'The process'}: {each.model.text}" for name, each in reports.items() if each.model]
    if count := sum(len(each.findings) for each in (*reports.values(), interaction) if each):
        lines.insert(0, f"{counted(count, 'finding')}: see the Result page.")
    return " ".join(lines)


def _void_notice(voids: list[LogEvent]) -> str:
    count = counted(len(voids), "void experiment")
    return f"{count} so far. At {formatting.local_time(voids[-1].time)}: {voids[-1].text}"
