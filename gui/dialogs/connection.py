"""Test connection: the rig's values, decoded and read again every second. Nothing is written."""

from typing import Any

from PyQt5.QtWidgets import QWidget

from labtuner.campaign.commissioning import CheckResult
from labtuner.errors import StudyError
from labtuner.log.json_records import from_plain
from labtuner.rig import Reading
from labtuner.study import Study

from ..backend.session import Session
from ..backend.worker_process import WorkerProcess, study_as_json
from ..forms.diagnosis import Diagnosis
from ..widgets import formatting
from ..widgets.basic import Label, one_shot_timer
from ..widgets.tables import Cell, Column, Table
from .base import Dialog

# A judgement: the values look live without loading the device.
_PERIOD_MS = 1000
_UNVERIFIED_WATCHDOG = (
    "labtuner sends a heartbeat, but nothing has shown that the PLC acts when it stops. "
    "To prove it, save the study and run: labtuner check STUDY --test-watchdog"
)


class ConnectionDialog(Dialog):
    """Tests the study as it was when the dialog opened.

    It does not follow edits, because an address that is half typed may be that of another device.
    """

    def __init__(self, parent: QWidget, session: Session, study: Study) -> None:
        verdict, detail, table = Label("Connecting…", emphasis="heading"), Label(wrap=True), Table("Readings")
        advice = Label(
            "Nothing is written. After a change to the study, press Test connection again.", "muted"
        )
        diagnosis = Diagnosis()
        parts = (verdict, detail, diagnosis, table, advice)
        super().__init__(parent, "Test connection", *parts, cancel="Close", grow=table)
        self.diagnosis = diagnosis
        diagnosis.accepted.connect(self._accept)
        self.verdict, self.detail, self.table = verdict, detail, table
        self._session, self._study, self._draft_text = session, study, session.draft.text
        self._worker = WorkerProcess(self._receive)
        self._repeat_timer = one_shot_timer(self, self._check)
        self.finished.connect(self._end)
        session.changed.connect(self._close_if_campaign_runs)
        self.resize(780, 430)
        self._check()

    def _check(self) -> None:
        self._tested = self._study
        self._worker.send(job="check", study=study_as_json(self._study))

    def _accept(self, changes: dict[str, Any]) -> None:
        draft = self._session.draft
        if self._can_change():
            draft.change(changes)
            self._study, self._draft_text = draft.study or self._study, draft.text
            self.diagnosis.hide()
            self._session.changed.emit()

    def _can_change(self) -> bool:
        """Whether a diagnosis is about the study as it now is, and no campaign has locked that."""
        return self._session.log.path is None and self._session.draft.text == self._draft_text

    def _close_if_campaign_runs(self) -> None:
        """Many devices serve one connection only."""
        if self._session.job is not None:
            self.close()

    def _end(self) -> None:
        self._repeat_timer.stop()
        self._worker.close(abandon=True)

    def _receive(self, kind: str, done: Any) -> None:
        if kind != "gone" and self._tested is not self._study:
            self._check()
            return
        if kind == "gone" or "error" in done:
            self.verdict.show_text("The rig could not be tested", "bad")
            problem = f"The test's process was lost: {done}." if kind == "gone" else done["error"]
            self.detail.show_text(problem)
            # A mistake in the study is shown beside its field instead, and goes when that is mended.
            if kind == "gone" or "key" not in done:
                self._session.record_connection(self._study, None, problem)
            elif self._session.draft.text == self._draft_text:
                self._session.draft.report_error(StudyError(done["key"], done["problem"]))
                self._session.changed.emit()
            return
        result = from_plain(CheckResult, done["result"])
        rig = ""
        if result.info:
            rig = f"{result.info.description} ({'SIMULATED' if result.info.simulated else 'REAL PLANT'})"
            if not result.info.simulated:
                rig += f". {formatting.watchdog(result.info)}"
            if result.info.watchdog_unverified:
                rig += f"\n{_UNVERIFIED_WATCHDOG}"
        if not result.reached:
            self.verdict.show_text("× No answer from the rig", "bad")
        elif result.faulty:
            self.verdict.show_text("△ Something looks wrong", "warn")
        else:
            self.verdict.show_text("● Connected", "good")
        problems = (f"{each.name}: {each.problem}" for each in result.readings if each.problem)
        self.detail.show_text("\n".join(filter(None, [rig, result.problem])))
        self.diagnosis.show_readings(result.readings, self._can_change())
        self._session.record_connection(self._study, result.info, result.problem or next(problems, ""))
        self.table.fill(self._columns(), result.readings)
        self._repeat_timer.start(_PERIOD_MS)

    def _columns(self) -> list[Column[Reading]]:
        units = {each.name: each.unit for each in self._study.space.dimensions}
        units |= {name: signal.unit for name, signal in self._study.signals.items()}
        return [
            Column("Name", lambda each: Cell(each.name)),
            Column("Value", lambda each: Cell(formatting.number(each.value, digits=6), bold=True), True),
            Column("Unit", lambda each: Cell(units.get(each.name, ""))),
            Column("Raw", lambda each: Cell(each.raw, "muted", each.raw)),
            Column("Round trip", lambda each: Cell(f"{1000 * each.round_trip_s:.1f} ms", "muted"), True),
            Column("Problem", lambda each: Cell(each.problem, "bad", each.problem)),
        ]
