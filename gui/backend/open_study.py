"""The study or log that is open in the window, and what is known of its rig."""

from pathlib import Path

from PyQt5.QtCore import QObject, pyqtSignal

from labtuner.campaign.preflight import code_notice
from labtuner.rig import RigInfo
from labtuner.study import Study

from .draft import Draft
from .log_view import LogView
from .preferences import Preferences
from .snapshot import LoggedExperiment, Snapshot, latest_experiments
from .trend import TrendData


class OpenStudy(QObject):
    """The part of the `Session` that holds whether or not a job is running."""

    changed = pyqtSignal()
    opened = pyqtSignal()
    """Another study or log has been opened."""
    failed = pyqtSignal(str)
    """Something that was asked for could not be done; the plant is not concerned."""

    def __init__(self, preferences: Preferences, draft: Draft, parent: QObject) -> None:
        super().__init__(parent)
        self.preferences, self.draft = preferences, draft
        self.log, self.trend = LogView(self), TrendData()
        self.new_log: Path | None = None
        """Where the next new log goes, if the user has said."""
        self._approved_code: set[str] = set()
        self._rig_report: tuple[object, RigInfo] | None = None
        self._last_connection: tuple[object, str] | None = None
        self._opening: Path | None = None
        self.log.failed.connect(self.failed)
        self.log.samples_told.connect(self._put_samples_in_trend)

    @property
    def snapshot(self) -> Snapshot | None:
        return self.log.snapshot

    @property
    def study(self) -> Study | None:
        """None while the study that is being set up has a mistake."""
        return self.snapshot.study if self.snapshot else self.draft.study

    @property
    def simulated(self) -> bool | None:
        """Whether the rig is a simulation. None until a rig other than the built-in simulator has said."""
        if self.snapshot is None and self.draft.get("rig.driver") in (None, "sim"):
            return True
        if (study := self.study) is None:
            return None
        if study.rig.driver == "sim":
            return True
        return self.rig_info.simulated if self.rig_info else None

    @property
    def rig_info(self) -> RigInfo | None:
        """What the study's rig said of itself when it was last connected to."""
        if self._rig_report is None:
            return self.snapshot.rig if self.snapshot else None
        section, info = self._rig_report
        return info if self.study and self.study.rig == section else None

    @property
    def connection_problem(self) -> str:
        """Why the last connection test of the study's rig failed. Empty if it passed or there was none."""
        section, problem = self._last_connection or (None, "")
        return problem if self.study and self.study.rig == section else ""

    def record_connection(self, study: Study, info: RigInfo | None, problem: str = "") -> None:
        """Remember how connecting to the study's rig went. It holds until the study's [rig] is changed."""
        if info is not None:
            self._rig_report = (study.rig, info)
        self._last_connection = (study.rig, problem)
        self.changed.emit()

    @property
    def unapproved_code_notice(self) -> str:
        """The notice that names the study's Python files. Empty if there are none or they are approved."""
        notice = code_notice(self.study) if self.study else ""
        return "" if notice in self._approved_code else notice

    def approve_code(self, notice: str) -> None:
        self._approved_code.add(notice)

    def set_up(self, draft: Draft, new_log: Path | None = None) -> None:
        """Close the open log, and show a study that has not been run."""
        self._switch_to(draft, None, None)
        self.new_log = new_log
        self._emit_opened()

    def open_log(self, path: Path) -> None:
        """Read the log in the background. `opened` or `failed` follows."""

        def end(snapshot: Snapshot | None, problem: str = "") -> None:
            if self._opening != path:
                return
            self._opening = None
            if snapshot is None:
                self.changed.emit()
                self.failed.emit(problem)
                return
            self._switch_to(Draft.of(snapshot.study), path, snapshot)
            self.preferences.add_recent(path)
            self._emit_opened()

        self._opening = path
        self.changed.emit()
        self.log.load(path, end, lambda problem: end(None, problem))

    def _switch_to(self, draft: Draft, path: Path | None, snapshot: Snapshot | None) -> None:
        self.draft, self.new_log, self._opening = draft, None, None
        self._rig_report = self._last_connection = None
        self.trend.clear()
        self.log.show(path, snapshot)
        self._fill_trend_from_log()

    def _emit_opened(self) -> None:
        self.opened.emit()
        self.changed.emit()

    def _pace_trend(self, study: Study) -> None:
        self.trend.set_pace(study.rig.speed_factor, stands_still=study.rig.driver == "sim")

    def _put_samples_in_trend(self, number: int) -> None:
        self.log.read(
            lambda log: (log.traces(number)[0], list(log.told(number).samples)),
            lambda read: self.trend.replace_samples(number, *read),
        )

    def _fill_trend_from_log(self) -> None:
        """With the experiments that the window has not seen: earlier ones, and another program's."""
        if (snapshot := self.snapshot) is None:
            return
        last, _ = self.trend.latest
        ran = [trial.number for trial in snapshot.trials.values() if trial.origin != "imported"]
        if not ran or (ran[-1] <= last and not snapshot.summary.state.active):
            return
        self._pace_trend(snapshot.study)
        version = self.trend.version

        def add(experiments: list[LoggedExperiment]) -> None:
            for each in experiments if version == self.trend.version else ():
                self.trend.add_logged(each.trial, each.replicate, each.trace, each.ended)
                self.trend.remark(each.trial, each.remark)

        self.log.read(lambda log: latest_experiments(log, [n for n in ran if n >= last]), add)
