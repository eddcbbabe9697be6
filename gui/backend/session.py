"""The job that the window is running on the open study: its commands, and its news."""

import time
from pathlib import Path
from typing import Any, Literal

from PyQt5.QtCore import QObject, QTimer, pyqtSignal

from labtuner.campaign.operator import Activity, OperatorStep, Review
from labtuner.errors import StudyError
from labtuner.log.json_records import from_plain
from labtuner.log.naming import fresh_log_path
from labtuner.log.reader import now
from labtuner.records import LogEvent, Sample, State, Trace, Tuning
from labtuner.rig import RigInfo

from ..widgets.formatting import local_time
from .draft import Draft
from .live_trace import LiveTrace
from .open_study import OpenStudy
from .preferences import Preferences
from .snapshot import Snapshot, involves_the_lab
from .trend import OPERATING
from .typed_entries import AT_HAND, TypedEntries
from .worker_process import WorkerProcess, study_as_json

# How often a log that another program may be writing is read again. A judgement.
_WATCH_PERIOD_MS = 1000

# What the trend says of an experiment, by the kind of the event that ends it.
_REMARKS = {"void": "void", "trip": "tripped", "ended_early": "ended early", "turned_back": "turned back"}
# The kinds of warning that call for a decision of the operator's.
_CAUTIONS = ("code_changed", "retune", "untested", "oscillation", "drifting", "turned_back")

Job = Literal["run", "run_tuning", "validate", "apply", "operate", "restore", "assess", "revise", "import"]


class Session(OpenStudy):
    """The state that all pages share. They redraw from it whenever `changed` is emitted."""

    sampled = pyqtSignal()
    plant_read = pyqtSignal()
    """`plant_now` has changed."""
    asked = pyqtSignal(str)
    """The campaign waits for `answer` to this question."""
    alarmed = pyqtSignal(LogEvent)
    cautioned = pyqtSignal(LogEvent)
    """A warning that should not wait until someone looks at the events."""
    ended = pyqtSignal(str)
    """This job has ended, and the snapshot shows what it did."""

    def __init__(self, preferences: Preferences, draft: Draft, parent: QObject) -> None:
        super().__init__(preferences, draft, parent)
        self.job: Job | None = None
        self.last_job: Job | None = None
        self.activity: Activity | None = None
        self.time_left_at = 0.0
        self.activity_at = 0.0
        """When the campaign last estimated the time left, and when it last spoke, on the monotonic clock."""
        self.review: Review | None = None
        self.step: OperatorStep | None = None
        """What the campaign waits for the operator to do."""
        self.entries = TypedEntries(self)
        self.live: LiveTrace | None = None
        self.end_request: Literal["", "pause", "stop"] = ""
        self.going_back = False
        """Whether a stop is walking a set-point home from an operating point, which a second cuts short."""
        self._own_trials_expected = 0
        self.outcome = ""
        self.exit_status = 0
        self.restore_failed = False
        self.restoring: LogEvent | None = None
        """The latest alarm of a campaign that has failed to restore the plant and is still trying."""
        self.log_wait = ""
        """What the campaign says while it waits for a log that another program has locked."""
        self.reviewing = False
        """Whether each proposal is to wait for the operator's approval."""
        self.reading = False
        """Whether the plant is being read for the trend, with no job running."""
        self._last_reading: dict[str, float] = {}
        self.worker: WorkerProcess | None = None
        self._closed_workers: list[WorkerProcess] = []
        self._failure_alarmed = False
        self._events_seen, self._finishing, self._restoring_since = 0, False, ""
        self.log.changed.connect(self._log_changed)
        self._watch_timer = QTimer(self)
        self._watch_timer.timeout.connect(self._watch_log)
        self._watch_timer.start(_WATCH_PERIOD_MS)

    @property
    def running_elsewhere(self) -> bool:
        """Whether another program is running the open log's campaign."""
        return self.job is None and self.snapshot is not None and self.snapshot.summary.state.active

    @property
    def idle(self) -> bool:
        """Whether a job can begin now."""
        return self.job is None and not self.running_elsewhere and self._opening is None

    @property
    def plant_now(self) -> dict[str, float]:
        """Its signals and a loop's settings, while it is being read at rest. Otherwise empty."""
        return self._last_reading if self.reading else {}

    @property
    def queued(self) -> bool:
        """Whether a tuning of the operator's own waits for its turn."""
        return self._own_trials_expected > self._own_trials_logged()

    @property
    def unrestored(self) -> bool:
        """Whether the plant may hold an experiment's values, with no campaign at work to restore it."""
        left_changed = self.restore_failed or (self.snapshot is not None and self.snapshot.unrestored)
        return left_changed and self.job is None and not self.running_elsewhere

    @property
    def updating_after_stop(self) -> bool:
        """Whether a stopped campaign has restored the plant, and has only its recommendation to update."""
        return (
            self.end_request == "stop"
            and self.activity is not None
            and self.activity.state == State.PROPOSING
        )

    def begin(self, job: Job, **details: object) -> None:
        """Hand a job to the campaign, which is made first if there is no log yet."""
        study = self.study
        if not self.idle or study is None:
            self.failed.emit("That cannot be done now: the campaign is busy, or the study has a mistake.")
            return
        if self.log.path is None:
            path = self.new_log or fresh_log_path(self.preferences.log_folder, study, by_name=True)
            details.update(log=str(path.absolute()), study=study_as_json(study))
        else:
            details.update(log=str(self.log.path))
        if self.worker is None:
            self.worker = WorkerProcess(self._receive)
        if "overrides" in details and self.rig_info is not None:
            # The address may change, and what the log says of the old rig does not hold for another.
            self._rig_report = (study.rig, self.rig_info)
        self.job, self.end_request, self.outcome, self._own_trials_expected = job, "", "", 0
        self.activity, self.live, self._failure_alarmed, self.log.watching = None, None, False, False
        self.reading = False
        self._pace_trend(study)
        self.trend.interrupt()
        self.worker.send(command="review", value=self.reviewing)
        self.worker.send(job=job, **details)
        self.changed.emit()

    def read_plant(self, wanted: bool) -> None:
        """Begin or end reading the plant at rest. Any job ends that too."""
        if wanted != self.reading and self.job is None and (study := self.study) is not None:
            self.reading, self.worker = wanted, self.worker or WorkerProcess(self._receive)
            self._last_reading = {}
            self.worker.send(job="read", study=study_as_json(study) if wanted else None)
            self._pace_trend(study)
            self.trend.interrupt()
        self.changed.emit()

    def set_setpoints(self, values: dict[str, float]) -> None:
        """For the controller that is operating."""
        self._send_command("setpoints", values)

    def stop(self, update_recommendation: bool = True) -> None:
        """End the job and restore the plant. A second stop skips any walk home, and the last update."""
        if self.job is not None:
            command = (
                "stop" if update_recommendation and self.end_request != "stop" else "stop_without_update"
            )
            self.end_request, self.going_back = "stop", False
            self._send_command(command)

    def stop_from_any_thread(self) -> None:
        """Have the campaign stop and restore the plant.

        It needs no event loop, and suits a signal handler.
        """
        if (worker := self.worker) is not None:
            worker.send(command="stop_without_update")

    def give_up(self) -> None:
        """Stop, and end any wait for the rig or the log. The plant may be left with a trial's values."""
        if self.job is not None:
            self.end_request = "stop"
            self._send_command("give_up")

    def pause(self) -> None:
        self.end_request = self.end_request or "pause"
        self._send_command("pause")

    def answer(self, agreed: bool) -> None:
        if self.job is not None:
            self.activity = Activity(State.CONNECTING, "Connecting to the rig")
        self._send_command("answer", agreed)

    def set_reviewing(self, wanted: bool) -> None:
        self.reviewing = wanted
        self._send_command("review", wanted)

    def decide(self, approved: bool, edited: Tuning | None = None) -> None:
        """Approve the proposal under review, perhaps with edited values, or reject it."""
        self.review = None
        if edited is not None:
            self._expect_own_trial()
        self._send_command("approve" if approved else "reject", edited)

    def proceed(self, context: dict[str, float]) -> None:
        """Say that the operator's step is done, and give any changes to the context."""
        self.step = None
        self._send_command("proceed", context)

    def run_own(self, tuning: Tuning, context: dict[str, float] | None = None) -> None:
        """Run the operator's own tuning: after the present trial if a campaign is running, else now."""
        if self.job == "run" and not self.end_request:
            self._expect_own_trial()
            if context:
                self.entries.save([AT_HAND])
            self._send_command("queue", tuning)
        else:
            self.begin("run_tuning", tuning=tuning, context=context)

    def close(self) -> None:
        """Waits until the worker has restored the plant and closed the log."""
        self._watch_timer.stop()
        self.entries.close()
        self._close_worker()
        for worker in self._closed_workers:
            worker.wait()
        self.log.close()

    def _expect_own_trial(self) -> None:
        """For each tuning that will be logged as the operator's, whether it is queued or an edited proposal.

        The snapshot lags behind the log, so it cannot tell how many of them came before.
        """
        self._own_trials_expected = max(self._own_trials_expected, self._own_trials_logged()) + 1

    def _own_trials_logged(self) -> int:
        return (
            sum(trial.origin == "operator" for trial in self.snapshot.trials.values()) if self.snapshot else 0
        )

    def _send_command(self, command: str, value: object = None) -> None:
        if self.worker is not None:
            self.worker.send(command=command, value=value)
        self.changed.emit()

    def _switch_to(self, draft: Draft, path: Path | None, snapshot: Snapshot | None) -> None:
        self._close_worker()
        self.entries.close()
        self.live, self.activity, self.outcome, self.restore_failed = None, None, "", False
        self.exit_status, self._events_seen = 0, len(snapshot.events) if snapshot else 0
        super()._switch_to(draft, path, snapshot)

    def _close_worker(self) -> None:
        if self.worker is not None:
            self.worker.close()
            self._closed_workers.append(self.worker)
            self.worker, self.reading = None, False

    def _watch_log(self) -> None:
        """Another program may be running this campaign, restore its plant, or tell it results."""
        if self.running_elsewhere or self.unrestored:
            self.log.refresh()
        elif self.job is None or (self.study is not None and involves_the_lab(self.study)):
            self.log.refresh_if_written()

    def _log_changed(self) -> None:
        """The alarms of a campaign that another program runs come through its log."""
        events = self.snapshot.events if self.snapshot else []
        for event in events[self._events_seen :]:
            if self.job is None and event.level == "alarm" and event.kind != "bug":
                self.alarmed.emit(event)
        if (
            self.job is None
            and not self.exit_status
            and any(e.kind == "told" for e in events[self._events_seen :])
        ):
            self.outcome = ""  # It may say that this result is awaited.
        self._events_seen = len(events)
        if self.job is None:
            self._fill_trend_from_log()
        self.changed.emit()

    def _receive(self, kind: str, value: Any) -> None:
        if kind == "readings":
            self.trend.add(value["time"], value["values"], self.study.sampled if self.study else ())
            self._last_reading = value["values"]
            self.plant_read.emit()
            return
        self.log_wait = ""  # Any news but that of the wait itself shows that the campaign has gone on.
        match kind:
            case "samples":
                self._add_samples(value["trial"], value["replicate"], value["rows"], value["time"])
                return
            case "Activity":
                self._take_activity(from_plain(Activity, value))
            case "Review":
                self.review = from_plain(Review, value)
            case "OperatorStep":
                self.step = from_plain(OperatorStep, value)
            case "LogEvent":
                self._take_event(from_plain(LogEvent, value))
            case "RigInfo":
                if self.study is not None:
                    self.record_connection(self.study, from_plain(RigInfo, value))
            case "logged":
                self.log.refresh()
                return
            case "unreadable" if self.reading:
                self.reading = False
                self.trend.interrupt()
                self.failed.emit(f"The plant cannot be read: {value}")
            case "created":
                self.log.show(Path(value))
                self.preferences.add_recent(Path(value))
            case "question":
                if self.end_request != "stop":
                    self.activity = Activity(State.REVIEWING, "Waiting for your answer")
                    self.asked.emit(value)
            case "done":
                self._finish_job(value)
            case "gone":
                self._close_worker()
                if self.job is not None and not self._finishing:
                    self._finish_job({"error": f"The campaign's process was lost: {value}.", "status": 1})
        self.changed.emit()

    def _add_samples(self, trial: int, replicate: int, rows: list[list[Any]], time_s: float) -> None:
        samples = Trace.of([Sample(step, at_s, values) for step, at_s, _, values in rows])
        self.trend.add_samples(trial, replicate, rows[0][0], samples, time_s)
        if self.job == "operate":
            self.trend.remark(trial, OPERATING)
        elif rows[0][0] == 0 and self.study is not None:
            self.live = LiveTrace(self.study, trial, replicate)
        if self.live is not None:
            self.live.add(rows)
            self.sampled.emit()

    def _take_activity(self, activity: Activity) -> None:
        if self.activity is None or activity.seconds_left != self.activity.seconds_left:
            self.time_left_at = time.monotonic()
        if activity.state != State.REVIEWING:
            self.review = self.step = None
        self.going_back &= activity.state == State.RUNNING
        if activity.state != State.RECONNECTING:
            self._end_restoring()
        if activity.state == State.RECONNECTING:
            self.trend.interrupt()
        self.activity, self.activity_at = activity, time.monotonic()

    def _take_event(self, event: LogEvent) -> None:
        self.log.refresh()
        self.trend.remark(event.trial, _REMARKS.get(event.kind, ""))
        if event.kind == "void":
            self.live = None
            self.sampled.emit()
        elif event.kind == "restoring" and event.level == "alarm":
            if self.restoring is None:
                self._restoring_since = event.time
            self.restoring = event
        elif event.kind == "restore":
            self._end_restoring()
        elif event.kind == "going_back":
            self.going_back = True
        elif event.kind == "log_locked":
            self.log_wait = event.text
        elif event.level == "warning" and event.kind in _CAUTIONS:
            self.cautioned.emit(event)
        elif event.level == "alarm":
            self._failure_alarmed |= event.kind in ("failure", "restore_failed")
            self.restore_failed |= event.kind == "restore_failed"
            self.alarmed.emit(event)

    def _end_restoring(self) -> None:
        """Leave an alarm behind, so that an operator who was away learns that it happened."""
        if self.restoring is not None:
            self.restoring = None
            text = f"Restoring the plant was held up, from {local_time(self._restoring_since)} until now."
            self.alarmed.emit(LogEvent("alarm", "restoring", f"{text} The Events page says why.", time=now()))

    def _finish_job(self, done: dict[str, Any]) -> None:
        job, error = self.job, done.get("error", "")
        self.trend.interrupt()
        self._end_restoring()
        if self.log.path is not None and not self.log.path.exists() and not self.restore_failed:
            # The campaign removes a new log when it never reached the rig.
            self.preferences.remove_recent(self.log.path)
            self.log.show(None)

        def end() -> None:
            self.job, self.activity, self.review, self.end_request = None, None, None, ""
            self.step, self.going_back = None, False
            self.last_job, self.log.watching, self.exit_status = job, True, done.get("status", 0)
            self.outcome = error or done.get("result") or ""
            if job != "assess" and not error and self.snapshot and not self.snapshot.unrestored:
                self.restore_failed = False
            if "key" in done and self.log.path is None:
                self.draft.report_error(StudyError(done["key"], done["problem"]))
            elif error and job != "import" and not self._failure_alarmed:
                self.alarmed.emit(LogEvent("alarm", "failure", error))
            for trial in self.snapshot.trials.values() if self.snapshot else ():
                self.trend.remark(trial.number, "" if trial.has_run else "interrupted")
            if self.queued:
                self.failed.emit("Your own tuning was not run, since the campaign ended before its turn.")
            self._own_trials_expected, self._finishing = 0, False
            self.changed.emit()
            self.ended.emit(job)

        self._finishing = True
        self.log.refresh_then(end)
