"""The main window. It puts the parts together, and never closes silently on a plant that is not restored."""

from functools import partial

from PyQt5.QtCore import QSize, Qt, QTimer
from PyQt5.QtGui import QCloseEvent
from PyQt5.QtWidgets import QApplication, QMainWindow, QSplitter, QStatusBar, QTabWidget, QWidget

from labtuner.log.reader import now
from labtuner.records import LogEvent, State
from labtuner.scoring.reasons import ASK_FOR_MASTER

from .backend.draft import Draft
from .backend.predictions import PredictionClient
from .backend.preferences import Preferences
from .backend.session import Session
from .backend.snapshot import involves_the_lab
from .backend.typed_entries import AT_HAND
from .bars.alarms import AlarmBar, CautionBar, RecoveryBar, RestoringBar
from .bars.banner import Banner
from .bars.status_strip import StatusStrip
from .bars.waiting import WaitingBar
from .commands.actions import Commands
from .commands.menus import Controls, menu_bar
from .dialogs.base import Dialog, ask, close_dialogs, tell
from .pages.events import EventsPage
from .pages.guide.area import GuideArea
from .pages.home import HomePage
from .pages.lab.page import LabPage
from .pages.model import ModelPage
from .pages.result import ResultPage
from .pages.run import RunPage
from .pages.setup import SetupPage
from .widgets.basic import ElidedLabel, Label, column, one_shot_timer, without_arguments
from .widgets.theme import apply_theme, icon

# The plots of two hidden pages are made just after start-up, one at a time, so that no single stall is long.
_PREPARE_PLOTS_MS = (400, 600)
# In pixels, chosen by eye: room for the title bar and borders, and the size on a large screen.
_WINDOW_FRAME = QSize(16, 48)
_LARGEST_FIRST_SIZE = QSize(1600, 940)
_HOW_TO_ADD_A_MASTER = (
    "If so, choose Campaign > New campaign from this study, then Back to the guide, and add the master in "
    "its second step. Or switch the loop from cascade to automatic, and press Resume."
)


class Window(QMainWindow):
    def __init__(self, preferences: Preferences, draft: Draft) -> None:
        super().__init__()
        self._apply_theme(preferences.appearance)
        self.session = session = Session(preferences, draft, self)
        self._export_progress, self.log_location = Label(), ElidedLabel(tone="muted", middle=True)
        self.commands = commands = Commands(self, session, self.show_page, self._export_progress.setText)
        self._predictions = PredictionClient(session)
        self._question: Dialog | None = None
        self._bug_alarms: dict[str, LogEvent] = {}
        self._closing_after_job = self._may_close = self._closed = self._review_was_waiting = False

        self.home, self.setup = HomePage(session, commands), SetupPage(session, commands)
        self.run, self.model = (
            RunPage(session, commands, self._predictions),
            ModelPage(session, commands, self._predictions),
        )
        self.result, self.events = ResultPage(session, commands), EventsPage(session)
        self.lab, self._step_shown = LabPage(session, commands), session.step
        self._pages = {
            "Home": self.home,
            "Set up": self.setup,
            "Run": self.run,
            "Model": self.model,
            "Result": self.result,
            "Events": self.events,
            "Lab": self.lab,
        }
        self.tabs = QTabWidget()
        for name, page in self._pages.items():
            self.tabs.addTab(page, name)
        self.controls, self.banner, self.status = Controls(commands), Banner(session), StatusStrip(session)
        self.alarms, self.recovery = AlarmBar(session), RecoveryBar(session, commands)
        self.restoring, self.caution = RestoringBar(session, commands), CautionBar(session)
        self.waiting = WaitingBar(session, self._show_what_waits)
        self.tabs.setCornerWidget(self.waiting)
        notices = column(self.restoring, self.alarms, self.recovery, self.caution, spacing=4)
        notices.setContentsMargins(8, 3, 8, 0)
        session.opened.connect(self._opened)  # First, so that a guide is hidden before it is discarded.
        self.guides = GuideArea(session, commands)
        self.guides.left.connect(self.show_page)
        centre, footer, body = QWidget(), QStatusBar(), column(self.tabs, self.guides, spacing=0)
        centre.setLayout(column(self.banner, self.status, notices, body, spacing=0, grow=body))
        footer.setContentsMargins(8, 0, 0, 0)
        footer.addPermanentWidget(self.log_location, 1)
        footer.addPermanentWidget(self._export_progress)
        self.setCentralWidget(centre)
        self.setStatusBar(footer)
        self.addToolBar(self.controls)
        self.setMenuBar(
            menu_bar(self, session, commands, list(self._pages), self.show_page, self.set_appearance)
        )
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.PreventContextMenu)
        self.setWindowIcon(icon("labtuner", "#1565c0"))

        session.changed.connect(self._refresh)
        session.asked.connect(self._ask)
        session.ended.connect(self._ended)
        session.failed.connect(self._show_failure)
        session.entries.refused.connect(self._show_form)
        commands.form_wanted.connect(self._show_form)
        self._restore_layout()
        self.show_page("Run")
        session.changed.emit()
        for delay_ms, traces in zip(
            _PREPARE_PLOTS_MS, (self.result.search.traces, self.model.twin), strict=True
        ):
            one_shot_timer(self, partial(lambda each: each.prepare(session.study), traces)).start(delay_ms)

    def show_page(self, name: str) -> None:
        """Show a page, or one of `GuideArea.NAMES`. A guide has its own Start, and ends when a job runs."""
        guided = name in GuideArea.NAMES
        self.guides.hide()
        if guided:
            self.guides.show_guide(name)
        else:
            self.tabs.setCurrentIndex(self.tabs.indexOf(self._pages[name]))
        for part in (self.controls, self.status, self.tabs):
            part.setHidden(guided)
        for part in (self.banner, self.log_location):
            part.setHidden(name == "Recording")
        self.guides.setVisible(guided)

    def set_appearance(self, name: str) -> None:
        self.session.preferences.appearance = name
        self._apply_theme(name)
        self.controls.draw_icons()
        self.session.changed.emit()

    def leave(self) -> None:
        """Stop, restore the plant and close, without a question. This is what Ctrl-C does.

        The window stays open for as long as restoring is being tried, however often this is called. If that
        fails it stays open too, until the next call.
        """
        if self.session.job is not None:
            self._closing_after_job = True
            self.session.stop(update_recommendation=False)
        else:
            self._close_now()

    def report_bug(self, summary: str, details: str) -> None:
        """Show an unexpected exception, stop the campaign and restore the plant. The window stays open."""
        working = self.session.job is not None
        text = f"Something unexpected went wrong in the window: {summary}"
        if working:
            text += "\nThe campaign is being stopped and the plant restored. Finished trials are in the log."
        try:
            if self.session.end_request != "stop":
                self.session.stop(update_recommendation=False)
        finally:
            if self._bug_alarms.get(summary) not in self.alarms.alarms:
                event = self._bug_alarms[summary] = LogEvent("alarm", "bug", text, time=now())
                self.session.log.write(lambda log: log.add_event(event), quietly=True)
                self.alarms.add(event)
                tell(self, "Something unexpected went wrong", f"{text}\n\n{details}")

    def closeEvent(self, event: QCloseEvent | None) -> None:
        assert event is not None
        session = self.session
        if self._may_close:
            self._save_layout()
            self.shut_down()
            return
        event.ignore()
        if session.restoring is not None or session.log_wait:
            self.commands.offer_to_give_up()
        elif unsaved := session.entries.unsaved:
            self.commands.files.after_offer_to_save_entries(
                lambda: QTimer.singleShot(0, without_arguments(self.close)), unsaved
            )
        elif self._stopping_costs_an_experiment:
            text = "The experiment is ended and the plant restored. The campaign can be resumed from its log."
            if session.job == "operate":
                text = "The controller stops running, and the plant's inputs go to their safe values."
            ask(self, "Stop and close?", text, {"Stop, restore and close": self.leave})
        elif session.job is not None:
            self.leave()
        elif session.unrestored:
            values = session.snapshot.safe_settings if session.snapshot else ""
            text = (
                f"It may still hold an experiment's values. Enter these by hand, or press Restore:\n{values}"
            )
            ask(self, "The plant is not restored", text, {"Close anyway": self._close_now}, "Stay")
        else:
            self.commands.files.after_offer_to_save(self._close_now)

    @property
    def _stopping_costs_an_experiment(self) -> bool:
        session = self.session
        only_waits = session.step is not None or session.draft.is_manual
        return session.job is not None and not (
            session.simulated or only_waits or session.end_request == "stop"
        )

    def shut_down(self) -> None:
        """Ends every thread and process, in order."""
        if self._closed:
            return
        self._closed = True
        close_dialogs(self)
        self.guides.shut_down()
        self.home.shut_down()
        self.session.close()
        self._predictions.close()
        self.commands.files.close()
        self.session.preferences.close()

    def _close_now(self) -> None:
        """Close from the event loop, because Qt ignores a close that is asked for inside a close event."""

        def close() -> None:
            self._may_close = self.session.job is None
            self.close()

        QTimer.singleShot(0, close)

    def _refresh(self) -> None:
        session = self.session
        path, study = session.log.path, session.study
        edited = "*" if session.draft.modified and path is None else ""
        self.setWindowTitle(f"{study.name if study else session.draft.source}{edited} – labtuner")
        planned = f"The log will be {session.new_log}" if session.new_log else ""
        self.log_location.setText(
            f"Log: {path}" if path else planned or f"The log will go to {session.preferences.log_folder}"
        )
        if self._question is not None and (session.job is None or session.end_request == "stop"):
            self._question.close()
        if session.job is not None and not self.guides.isHidden():
            self.show_page("Run")
        # A loop's model is part of its result.
        if study and study.tunes_loop:
            self.tabs.removeTab(self.tabs.indexOf(self.model))
        elif self.tabs.indexOf(self.model) < 0:
            self.tabs.insertTab(self.tabs.indexOf(self.result), self.model, "Model")
        self._draw_lab_tab()
        if session.step is not None and session.step is not self._step_shown:
            self.show_page("Lab")
            QApplication.alert(self)
        self._step_shown = session.step
        if session.review is not None and not self._review_was_waiting:
            self.show_page("Run")
            QApplication.alert(self)
        self._review_was_waiting = session.review is not None

    def _draw_lab_tab(self) -> None:
        study = self.session.study
        if study is None or not involves_the_lab(study):
            self.tabs.removeTab(self.tabs.indexOf(self.lab))
            return
        place = self.tabs.indexOf(self.run) + 1
        if self.tabs.indexOf(self.lab) != place:
            self.tabs.removeTab(self.tabs.indexOf(self.lab))
            self.tabs.insertTab(place, self.lab, "Lab")

    def _show_form(self, trial: int) -> None:
        self.show_page("Lab")
        self.lab.choose(trial)

    def _show_what_waits(self) -> None:
        snapshot = self.session.snapshot
        awaiting = snapshot.summary.awaiting if snapshot and self.session.step is None else []
        self._show_form(awaiting[0] if awaiting else AT_HAND)

    @property
    def _waits_for_the_lab(self) -> bool:
        snapshot = self.session.snapshot
        return snapshot is not None and (snapshot.summary.state == State.WAITING or bool(snapshot.awaited))

    def _opened(self) -> None:
        close_dialogs(self)
        if not self.guides.isHidden():
            self.show_page("Set up")
        self.setup.show_form("Rig")
        self.setup.go_to_mistake()
        self._draw_lab_tab()
        if self.session.snapshot is not None:
            self.show_page("Lab" if self._waits_for_the_lab else "Run")

    def _show_failure(self, text: str) -> None:
        tell(self, "That did not work", text)

    def _ask(self, question: str) -> None:
        def answered(result: int) -> None:
            self._question = None
            self.session.answer(result == Dialog.DialogCode.Accepted)

        self._question = ask(self, "Write to the rig?", question, {"Yes, write": lambda: None}, "No")
        self._question.finished.connect(answered)

    def _ended(self, job: str) -> None:
        session, closing, self._closing_after_job = self.session, self._closing_after_job, False
        if closing and not session.unrestored:
            self._close_now()
        elif self.commands.guide.isEnabled() and "Guide" in self.guides.guides:
            self.show_page("Guide")
        elif session.draft.error is not None and session.log.path is None:
            self.show_page("Set up")
            self.setup.go_to_mistake()
        elif not session.exit_status and self._waits_for_the_lab and job in ("run", "run_tuning", "validate"):
            self.show_page("Lab")
        elif not session.exit_status and (
            job == "validate" or self._has_loop_result(job) or self._lab_is_done(job)
        ):
            self.show_page("Result")
        if caution := self._left_to_do(job):
            session.cautioned.emit(LogEvent("warning", job, caution, time=now()))
        QApplication.alert(self)

    def _left_to_do(self, job: str) -> str:
        """What a job that did not fail leaves to the operator. The status line is too short for it."""
        session, snapshot = self.session, self.session.snapshot
        if snapshot is None:
            return ""
        if job == "apply" and not session.exit_status and snapshot.study.rig.driver != "sim":
            return session.outcome
        if ASK_FOR_MASTER in session.outcome:
            return _HOW_TO_ADD_A_MASTER
        return snapshot.summary.fault if job == "run" else ""

    def _lab_is_done(self, job: str) -> bool:
        snapshot = self.session.snapshot
        return bool(
            job == "run" and snapshot and snapshot.summary.state == State.FINISHED and snapshot.study.results
        )

    def _has_loop_result(self, job: str) -> bool:
        snapshot = self.session.snapshot
        return bool(
            snapshot and snapshot.why_finished and snapshot.study.tunes_loop and job in ("run", "run_tuning")
        )

    def _apply_theme(self, appearance: str) -> None:
        application = QApplication.instance()
        assert isinstance(application, QApplication)
        apply_theme(application, appearance)

    def _restore_layout(self) -> None:
        preferences = self.session.preferences
        if not self.restoreGeometry(preferences.layout("window")) and (screen := self.screen()):
            available = screen.availableGeometry()
            self.resize((available.size() - _WINDOW_FRAME).boundedTo(_LARGEST_FIRST_SIZE))
        for splitter in self.findChildren(QSplitter):
            if splitter.objectName():
                splitter.restoreState(preferences.layout(splitter.objectName()))

    def _save_layout(self) -> None:
        splitters = [each for each in self.findChildren(QSplitter) if each.objectName()]
        states = {each.objectName(): each.saveState().data() for each in splitters}
        self.session.preferences.set_layouts({"window": self.saveGeometry().data(), **states})
