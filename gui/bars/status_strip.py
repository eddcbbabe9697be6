"""What is happening, in plain words; how far the campaign has come; the time left; the health of the link."""

import time

from PyQt5.QtCore import QTimer
from PyQt5.QtWidgets import QProgressBar, QWidget

from labtuner.records import State
from labtuner.summary import applied_sentence
from labtuner.system.durations import in_words
from labtuner.system.plurals import counted

from ..backend.session import Session
from ..backend.snapshot import Snapshot
from ..widgets.basic import ElidedLabel, Label, row, set_tone, tooltip

_PROGRESS_STEPS = 1000
# The time left is shown to the second at best.
_REFRESH_MS = 1000
# The link is shown as silent after this time plus this many sample times. A judgement, which changes only the
# display: the campaign has its own checks.
_SILENCE_S, _SILENCE_SAMPLES = 2.0, 2

_IDLE_TEXTS = {
    State.READY: "Ready. Press Start.",
    State.PAUSED: "Paused after {progress}.",
    State.STOPPED: "Stopped after {progress}.",
    State.FINISHED: "Finished: {progress}. See the result.",
    State.FAILED: "Failed after {progress}. The Events page says why.",
    State.CRASHED: "Cut short after {progress}: the program that ran it was lost.",
}
_PLANT_TEXTS = {
    "restored": "The plant is restored.",
    "applied": "{applied}",
}


class StatusStrip(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.doing, self.time_left, self.link = ElidedLabel(emphasis="heading"), Label(tone="muted"), Label()
        self._progress = QProgressBar()
        self._progress.setTextVisible(False)
        self._progress.setRange(0, _PROGRESS_STEPS)
        self._progress.setFixedWidth(100)
        self._progress.setAccessibleName("Progress")
        layout = row(self.doing, self.time_left, self._progress, self.link, spacing=14, grow=self.doing)
        layout.setContentsMargins(12, 7, 12, 3)
        self.setLayout(layout)
        session.changed.connect(self.refresh)
        self._timer = QTimer(self)
        self._timer.timeout.connect(self.refresh)
        self._timer.start(_REFRESH_MS)

    def refresh(self) -> None:
        text, tone = self._activity_text()
        self.doing.setText(text)
        set_tone(self.doing, tone)
        self.time_left.setText(self._time_left())
        self._progress.setVisible(self._session.job != "operate")
        self._progress.setValue(round(_PROGRESS_STEPS * min(self._share_done(), 1)))
        text, tone = self._link_text()
        self.link.show_text(text, tone)
        self.link.setToolTip(tooltip("labtuner is connected to the rig only while it works on it."))

    def _activity_text(self) -> tuple[str, str]:
        """What is happening or has happened, and the tone to show it in."""
        session = self._session
        activity, snapshot = session.activity, session.snapshot
        if session.restoring is not None:
            return "The plant is not restored yet. Still trying…", "bad"
        if session.log_wait:
            return session.log_wait, "warn"
        if session.updating_after_stop:
            return "Stopped, and the plant is restored. Updating the recommendation…", ""
        if session.going_back:
            return "Stopping: the set-point is being taken back gently…", "warn"
        if session.end_request == "stop":
            return (
                "Stopping" if session.job == "assess" else "Stopping and restoring the plant"
            ) + "…", "warn"
        if session.job is not None:
            waiting = {"assess": "The model is weighing the trials…", "import": "Importing…"}
            text = activity.text if activity else waiting.get(session.job, "Getting ready…")
            if session.end_request == "pause" and (activity is None or activity.state.active):
                text += " (a pause follows)"
            return text + (" (your tuning is next)" if session.queued else ""), ""
        if session.unrestored:
            return "The plant may still hold an experiment's values.", "bad"
        if session.draft.error and snapshot is None:
            return "The study has a mistake. The Set up page shows it.", "bad"
        if session.connection_problem:
            return f"The connection test failed: {session.connection_problem}", "bad"
        if session.outcome and (session.exit_status or snapshot is None):
            return session.outcome.partition("\n")[0], "bad" if session.exit_status else ""
        if snapshot is None and session.simulated is None and not session.draft.is_manual:
            return "Check the study on the Set up page, test the connection, then press Start.", ""
        if snapshot is None:
            return _IDLE_TEXTS[State.READY], ""
        summary = snapshot.summary
        progress = f"{summary.budget_used} of {counted(summary.budget, 'trial')}"
        if session.running_elsewhere:
            return f"Another program is running this campaign: {progress} done.", ""
        # What the job said of its wait goes out of date with each result.
        has_waited = summary.state == State.WAITING and session.last_job in ("run_tuning", "validate")
        if session.outcome and session.last_job != "run" and not has_waited:
            return session.outcome, ""
        if summary.fault:
            return f"Stopped without a new tuning. {summary.fault}", "warn"
        text = _IDLE_TEXTS.get(summary.state, "{progress}.")
        if summary.state in (State.READY, State.FINISHED) and summary.budget_used and snapshot.trials_left:
            text = "{progress} done. Press Resume to go on."
        if summary.state == State.WAITING:
            text = _what_is_awaited(snapshot) + " {progress} so far."
        if summary.state == State.FINISHED and snapshot.why_finished:
            progress = counted(summary.budget_used, "trial")
        text += " " + _PLANT_TEXTS.get(summary.plant, "")
        tone = "bad" if summary.state in (State.FAILED, State.CRASHED) else ""
        return text.format(
            progress=progress, applied=applied_sentence(snapshot.study, snapshot.applied)
        ), tone

    def _time_left(self) -> str:
        session = self._session
        activity, study = session.activity, session.study
        if session.restoring is not None or session.end_request == "stop":
            return ""
        to_go = activity.time_to_go(time.monotonic() - session.activity_at) if activity else ""
        if activity and activity.seconds_left and activity.state != State.RESTORING:
            waited_s = 0 if activity.state == State.REVIEWING else time.monotonic() - session.time_left_at
            # A trial that overruns cannot use up the time of those that follow it.
            one_trial_s = activity.seconds_left / max(activity.total - activity.done, 1)
            in_all = in_words(activity.seconds_left - min(waited_s, one_trial_s))
            return f"{to_go}; {in_all} left in all" if to_go else f"about {in_all} left in all"
        if study is None or session.job is not None:
            return to_go
        trials = session.snapshot.trials_left if session.snapshot else study.search.budget
        if study.designs_experiments:
            return f"up to {counted(trials, 'trial')} to run" if trials else ""
        experiment = study.experiment
        each_s = experiment.replicates * experiment.steps * experiment.sample_time_s / study.rig.speed_factor
        length = f", at least {in_words(trials * each_s)}" if each_s and not study.rig.is_manual else ""
        return f"{counted(trials, 'trial')} to run{length}" if trials > 0 else ""

    def _share_done(self) -> float:
        """How much of the job or of the budget is done, from 0 to 1."""
        session = self._session
        activity, live, study = session.activity, session.live, session.study
        if activity and activity.total and study:
            share, samples = 0.0, study.experiment.steps + 1
            if live and activity.state == State.RUNNING and live.count < samples:
                share = (live.replicate - 1 + live.count / samples) / study.experiment.replicates
            return (activity.done + share) / activity.total
        summary = session.snapshot.summary if session.snapshot else None
        if session.snapshot and session.snapshot.why_finished:
            return 1
        return summary.budget_used / summary.budget if summary else 0

    def _link_text(self) -> tuple[str, str]:
        """The health of the link to the rig, and the tone to show it in."""
        session = self._session
        activity, live, study = session.activity, session.live, session.study
        if study is not None and study.rig.is_manual:
            return "", ""
        if session.reading:
            return "● Reading only", "good"
        if activity is None or study is None or not activity.state.active or session.updating_after_stop:
            return "○ Not connected", "muted"
        if activity.state == State.CONNECTING:
            return "○ Connecting", "warn"
        if activity.state == State.RECONNECTING:
            return "× Retrying", "bad"
        # A loop's experiment chooses its own sample times, and late ones do it no harm.
        paced = activity.state == State.RUNNING and not study.designs_experiments
        if live and paced and live.count <= study.experiment.steps:
            silent_s = time.monotonic() - live.last_sample_at
            if (
                silent_s
                > _SILENCE_S + _SILENCE_SAMPLES * study.experiment.sample_time_s / study.rig.speed_factor
            ):
                return f"△ No sample for {in_words(silent_s)}", "warn"
        if live and live.late and not study.designs_experiments:
            return f"△ Connected, {counted(live.late, 'late sample')}", "warn"
        return "● Connected", "good"


def _what_is_awaited(snapshot: Snapshot) -> str:
    if snapshot.must_wait:
        return "Waiting for results."
    if not snapshot.trials_left:
        return "All results are in: press Finish."
    if snapshot.study.context.keys() - snapshot.summary.context.keys():
        return "Waiting for the context."
    return "Ready to go on: press Resume."
