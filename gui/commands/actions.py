"""What the operator can ask for, as actions that menus and buttons share, and when each is enabled."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from PyQt5.QtCore import QObject, Qt, pyqtSignal
from PyQt5.QtWidgets import QLineEdit, QUndoCommand, QUndoStack, QWidget

from labtuner.campaign.operate.request import why_not_operable
from labtuner.log import Log
from labtuner.records import State, Trial, Tuning
from labtuner.search.verdict.assurance import ValidationPlan, plan_validation

from ..backend.session import Job, Session
from ..backend.snapshot import involves_the_lab
from ..backend.typed_entries import AT_HAND
from ..dialogs.base import Dialog, ask
from ..dialogs.connection import ConnectionDialog
from ..dialogs.export import ExportDialog
from ..dialogs.import_files import ImportDialog
from ..dialogs.operate import OperateDialog
from ..dialogs.revision import RevisionDialog
from ..dialogs.validation import ValidationDialog
from ..forms.tuning_editor import TuningEditor
from ..widgets.basic import Label, new_action, without_arguments
from .files import FileCommands


class _UndoableLogEdit(QUndoCommand):
    """A note or an exclusion. Undoing it is logged as a further change, so the record is never rewritten."""

    def __init__(
        self, text: str, session: Session, do: Callable[[Log], object], undo: Callable[[Log], object]
    ):
        super().__init__(text)
        self._do, self._undo = partial(session.log.write, do), partial(session.log.write, undo)

    def redo(self) -> None:
        self._do()

    def undo(self) -> None:
        self._undo()


class Commands(QObject):
    form_wanted = pyqtSignal(int)
    """The Lab page is to show this trial."""

    def __init__(
        self,
        window: QWidget,
        session: Session,
        show_page: Callable[[str], None],
        show_progress: Callable[[str], None],
    ) -> None:
        super().__init__(window)
        self._window, self._session, self._show_page, self._show_progress = (
            window,
            session,
            show_page,
            show_progress,
        )
        self.files = files = FileCommands(window, session, show_page)
        self.selected: Sequence[int] = ()
        self.undo_stack = QUndoStack(self)
        make = partial(new_action, self)

        self.tune_loop = make("Tune a loo&p", partial(files.begin_guide, "loop"), "Ctrl+N")
        self.tune_recording = make("Tune from a recor&ding", partial(show_page, "Recording"))
        self.tune_controller = make(
            "Tune an &MPC or my own controller", partial(files.begin_guide, "controller")
        )
        self.guide = make("Back to the &guide", partial(show_page, "Guide"), "", "Go on where you left it")
        self.new = make("&New study", files.new, "", "Write a whole study in the forms, from a template")
        self.open_study = make("&Open a study…", files.choose_study, "Ctrl+O", "Open a study file")
        self.open_log = make(
            "Open a &log…", files.choose_log, "Ctrl+L", "Look at a campaign, or go on with it"
        )
        self.save = make("&Save", files.save, "Ctrl+S", "Save the study, as labtuner run reads it")
        self.save_as = make("Save &as…", files.save_as, "Ctrl+Shift+S", "Save the study under another name")
        self.log_folder = make("&Folder for new logs…", files.choose_log_folder, "", "Choose where logs go")
        self.import_data = make(
            "&Import trials or traces…", self._import, "Ctrl+I", "Add earlier data to the log"
        )
        self.export = make("&Export…", self._export, "Ctrl+E", "Write a report, or the data as tables")

        self.start = make("&Start", lambda: self.begin("run"), "F5", "Run trials until the budget is spent")
        self.pause = make(
            "&Pause after this trial", session.pause, "F6", "Finish this trial, restore, and wait"
        )
        self.stop = make(
            "S&top and restore", session.stop, "F8", "End the experiment now and restore the plant"
        )
        self.stop.setShortcutContext(Qt.ShortcutContext.ApplicationShortcut)
        self.proceed = make(
            "&Done: run the trial", self._proceed, "Ctrl+G", "Say that you have done what the study asks for"
        )
        self.proceed.setAutoRepeat(False)
        self.give_up = make(
            "&Give up…", self.offer_to_give_up, "", "Stop waiting for the rig or for a locked log"
        )
        hint = "Show each tuning before it is run, to approve, edit or reject"
        self.review = make("&Approve each proposal", lambda: None, "", hint)
        self.review.toggled.connect(session.set_reviewing)
        self.review.setCheckable(True)
        self.own_tuning = make("Run my &own tuning…", self._own_tuning, "Ctrl+R", "Try values of your choice")
        self.revise = make(
            "&Budget and bounds…", self._revise, "Ctrl+B", "Add trials or change bounds, and go on"
        )
        self.new_campaign = make(
            "&New campaign from this study", files.new_campaign, "", "Edit the study and begin a new log"
        )
        self.test_connection = make(
            "Test &connection…", self._test_connection, "Ctrl+T", "Read the rig's values; write none"
        )
        self.assess = make(
            "&Update the recommendation", lambda: self.begin("assess"), "", "Have the model weigh the trials"
        )
        self.validate = make(
            "&Validate…", self._validate, "", "Run the recommended tuning again, and bound its risk"
        )
        self.apply = make("App&ly…", self.apply_trial, "", "Leave the recommended tuning in the rig")
        self.operate = make(
            "&Operate…", self._operate, "", "Run the controller on the plant, with the recommended tuning"
        )
        self.restore = make(
            "&Restore", lambda: self.begin("restore"), "", "Put the original settings back in the rig"
        )

        self.exclude = make(
            "&Exclude", self._exclude, "Ctrl+D", "Hide spoilt trials from the search, or bring them back"
        )
        self.exclude_with_reason = make(
            "Exclude &with a reason…",
            lambda: self.ask_why_excluded(self._selected_trials()),
            "Ctrl+Shift+D",
            "Hide spoilt trials from the search, and log why",
        )
        self.enter_results = make(
            "Results and &context…",
            lambda: self.form_wanted.emit(self._selected_trials()[0].number),
            "",
            "Enter or correct what the lab has found of the selected trial",
        )
        self.note = make("&Note…", self._note, "F2", "Write a note on the selected trial")
        self.apply_selected = make(
            "Appl&y this trial…",
            lambda: self.apply_trial(self._selected_trials()[0].number),
            "",
            "Leave its tuning in the rig",
        )
        session.changed.connect(self.refresh)
        session.opened.connect(self.undo_stack.clear)

    def select(self, numbers: Sequence[int]) -> None:
        """Set the trials that Exclude, Note and Apply this trial act on."""
        self.selected = numbers
        self.refresh()

    def refresh(self) -> None:
        """Enable the actions that make sense in the session's present state."""
        session = self._session
        snapshot, job, chosen = session.snapshot, session.job, self._selected_trials()
        # A mistake that a plug-in found may lie in a file beside the study, so trying again is allowed.
        ready = session.idle and session.study is not None
        has_log = ready and snapshot is not None
        recommended = has_log and snapshot is not None and snapshot.recommended is not None
        has_link = not (session.study and session.study.rig.is_manual)
        has_lab = session.study is not None and involves_the_lab(session.study)
        # The last results come after the budget is spent, and only then can the campaign finish.
        to_finish = (
            snapshot is not None and snapshot.summary.state == State.WAITING and not snapshot.trials_left
        )
        can_go_on = snapshot is None or (
            (snapshot.trials_left > 0 or to_finish) and (not snapshot.must_wait or session.unrestored)
        )
        self.enter_results.setVisible(has_lab)
        self.proceed.setVisible(bool(session.study and session.study.experiment.prompt) and has_link)
        for action, enabled in {
            self.start: ready and can_go_on,
            self.proceed: session.step is not None and not session.end_request,
            self.pause: job in ("run", "validate") and not session.end_request,
            self.stop: job not in (None, "revise", "import")
            and (session.end_request != "stop" or session.updating_after_stop or session.going_back),
            self.give_up: session.restoring is not None
            or bool(session.log_wait)
            or (session.end_request == "stop" and not session.updating_after_stop),
            self.own_tuning: ready or (job == "run" and not session.end_request),
            self.revise: has_log,
            self.new_campaign: job is None and snapshot is not None,
            self.test_connection: ready and has_link,
            self.import_data: ready,
            self.assess: has_log
            and snapshot is not None
            and bool(snapshot.finished)
            and not snapshot.recommendation_is_current,
            self.validate: recommended,
            self.apply: recommended and has_link,
            self.operate: recommended and snapshot is not None and not why_not_operable(snapshot.study),
            self.restore: has_log and snapshot is not None and (session.unrestored or snapshot.restorable),
            self.export: snapshot is not None,
            self.exclude: any(trial.has_run for trial in chosen),
            self.exclude_with_reason: any(trial.has_run and not trial.excluded for trial in chosen),
            self.enter_results: len(chosen) == 1 and chosen[0].has_run,
            self.note: len(chosen) == 1 and chosen[0].has_run,
            self.apply_selected: has_log
            and has_link
            and len(chosen) == 1
            and chosen[0].status == "completed",
            self.guide: session.idle and session.log.path is None and bool(session.draft.guide),
            **dict.fromkeys((self.tune_loop, self.tune_recording, self.tune_controller), job is None),
            **dict.fromkeys((self.new, self.open_study, self.open_log), job is None),
        }.items():
            action.setEnabled(enabled)
        begun = snapshot is not None and snapshot.summary.state != "ready"
        resumes = begun and (
            self.start.isEnabled() or session.unrestored or bool(snapshot and snapshot.awaited)
        )
        self.start.setText("Fini&sh" if to_finish else "Re&sume" if resumes else "&Start")
        stop = "Restore a&t once" if session.going_back else "S&top and restore"
        self.stop.setText("Skip &the update" if session.updating_after_stop else stop)
        self.exclude.setText("&Include" if chosen and all(trial.excluded for trial in chosen) else "&Exclude")

    def after_code_approval(self, then: Callable[[], object]) -> None:
        """Call `then`, but if the study names Python files, only once the operator has agreed to run them."""
        if not (notice := self._session.unapproved_code_notice):
            then()
            return

        def agreed() -> None:
            self._session.approve_code(notice)
            self.after_code_approval(then)

        text = f"{notice}\n\nSuch code can do all that you can. Run it only if you trust its source."
        ask(self._window, "Run this study's code?", text, {"Run the code": agreed})

    def begin(self, job: Job, **details: Any) -> None:
        if job in ("run", "validate"):
            self._before_trials(lambda context: self._session.begin(job, context=context, **details))
            return
        self.after_code_approval(lambda: self._session.begin(job, **details))
        if job == "operate":
            self._show_page("Run")

    def run_own(self, tuning: Tuning) -> None:
        self._before_trials(lambda context: self._session.run_own(tuning, context))

    def _before_trials(self, then: Callable[[dict[str, float]], object]) -> None:
        """No trial is to be chosen without what has been typed. `then` gets the changes to the context."""
        session = self._session

        def go_on() -> None:
            if session.study and (context := session.entries.hand_over_context()) is not None:
                self.after_code_approval(lambda: then(context))
                # A manual rig has nothing to watch, and its next tuning comes on the Lab page.
                self._show_page("Lab" if session.study.rig.is_manual else "Run")

        self.files.after_offer_to_save_entries(go_on, [n for n in session.entries.unsaved if n != AT_HAND])

    def _proceed(self) -> None:
        if (context := self._session.entries.hand_over_context()) is not None:
            self._session.proceed(context)
            self._show_page("Run")

    def offer_to_give_up(self) -> None:
        """Ask whether to stop waiting for the rig or the log. The question goes once it no longer applies."""
        session = self._session
        if session.log_wait and session.restoring is None:
            title, cancel = "Give up waiting for the log?", "Keep waiting"
            text = "The campaign then stops, and what it has not been able to write to the log is lost."
        else:
            title, cancel = "Give up restoring?", "Keep trying"
            text = "The plant may still hold an experiment's values, and labtuner is trying to put the "
            text += "original ones back. If you give up, nothing will do that for you."
            if session.snapshot and session.snapshot.safe_settings:
                text += f"\n\nYou must then enter these by hand:\n{session.snapshot.safe_settings}"
        question = ask(self._window, title, text, {"Give up": session.give_up}, cancel)

        def close_if_over() -> None:
            if not self.give_up.isEnabled():
                question.close()

        self.give_up.changed.connect(close_if_over)
        question.finished.connect(without_arguments(lambda: self.give_up.changed.disconnect(close_if_over)))

    def _selected_trials(self) -> list[Trial]:
        trials = self._session.snapshot.trials if self._session.snapshot else {}
        return [trials[number] for number in self.selected if number in trials]

    def _test_connection(self) -> None:
        def test() -> None:
            if self._session.study is not None and self._session.idle:
                self._session.read_plant(False)  # Many devices serve only one link.
                ConnectionDialog(self._window, self._session, self._session.study).show()

        self.after_code_approval(test)

    def _export(self) -> None:
        if self._session.log.path is not None:
            ExportDialog(self._window, self._session.log.path, self._show_progress).show()

    def _import(self) -> None:
        def ended(job: str) -> None:
            if job == "import" and self._session.exit_status:
                dialog.problem.show_text(self._session.outcome)
            elif job == "import":
                dialog.accept()

        dialog = ImportDialog(
            self._window, lambda path, options: self.begin("import", path=path, options=options)
        )
        self._session.ended.connect(ended)
        dialog.finished.connect(without_arguments(lambda: self._session.ended.disconnect(ended)))
        dialog.show()

    def _revise(self) -> None:
        def then(overrides: dict[str, Any], run: bool) -> None:
            self.begin("run" if run else "revise", overrides=overrides)

        if self._session.snapshot is not None:
            RevisionDialog(self._window, self._session.snapshot, then).show()

    def _own_tuning(self) -> None:
        session, editor = self._session, TuningEditor()
        if (study := session.study) is None:
            return
        snapshot, space = session.snapshot, study.space
        trial = next(
            iter(self._selected_trials()), snapshot.trials.get(snapshot.best or 0) if snapshot else None
        )
        present = snapshot.present if snapshot else space.present
        middle = {
            each.name: each.from_unit(0.5) if each.fixed is None else each.fixed for each in space.dimensions
        }
        editor.fill(study, trial.tuning if trial else present or middle)
        source = f"those of trial {trial.number}" if trial else "the present ones" if present else "mid-range"
        when = "It runs after the present trial" if session.job else "It runs now"

        def run() -> None:
            if (tuning := editor.tuning) is not None:
                self.run_own(tuning)

        text = Label(
            f"The values shown are {source}. {when}, counts towards the budget, and teaches the search.",
            "muted",
            wrap=True,
        )
        dialog = Dialog(self._window, "Run my own tuning", text, editor, choices={"Run": run}, grow=editor)
        editor.edited.connect(lambda: dialog.buttons["Run"].setEnabled(editor.tuning is not None))
        dialog.buttons["Run"].setEnabled(editor.tuning is not None)
        dialog.resize(440, min(170 + 30 * len(space.dimensions), 620))
        dialog.show()

    def _validate(self) -> None:
        snapshot = self._session.snapshot
        if snapshot is None or (number := snapshot.recommended) is None:
            return

        def ask_for_runs(plan: ValidationPlan) -> None:
            ValidationDialog(
                self._window, number, plan, lambda runs: self.begin("validate", runs=runs, trial=number)
            ).show()

        self._session.log.read(lambda log: plan_validation(log, number), ask_for_runs)

    def _operate(self) -> None:
        snapshot = self._session.snapshot
        if snapshot is not None and (number := snapshot.recommended) is not None:
            OperateDialog(
                self._window,
                snapshot.study,
                number,
                snapshot.summary.proof,
                lambda given: self.begin("operate", trial=number, setpoints=given),
            ).show()

    def apply_trial(self, number: int | None = None) -> None:
        snapshot = self._session.snapshot
        if snapshot is None or (number := number or snapshot.recommended) is None:
            return
        apply = partial(self.begin, "apply", trial=number)
        if snapshot.study.rig.driver == "sim":
            text = f"On a real rig the tuning of trial {number} would stay. "
            if snapshot.study.hosted:
                text = "This controller runs inside labtuner, so no rig can hold its tuning: use Operate. "
            text += "The built-in simulator keeps nothing, so it is only logged."
            ask(self._window, "Apply the tuning?", text, {"Apply": apply})
        else:
            apply()  # The campaign reads the rig, and asks with the old and the new values.

    def _exclude(self) -> None:
        chosen = [trial for trial in self._selected_trials() if trial.has_run]
        self.set_excluded(chosen, not all(trial.excluded for trial in chosen))

    def ask_why_excluded(self, trials: Sequence[Trial]) -> None:
        trials, line = [trial for trial in trials if trial.has_run and not trial.excluded], QLineEdit()
        line.setAccessibleName("Reason")
        line.setPlaceholderText("Why? This may be left empty")
        Dialog(
            self._window,
            f"Exclude {_named([trial.number for trial in trials])}",
            Label("The search neither learns from it nor waits for it. Its data stay.", "muted", wrap=True),
            line,
            choices={"Exclude": lambda: self.set_excluded(trials, True, line.text().strip())},
        ).show()

    def set_excluded(self, trials: Sequence[Trial], excluded: bool, why: str = "") -> None:
        numbers = [trial.number for trial in trials if trial.excluded != excluded]

        def setting(value: bool) -> Callable[[Log], None]:
            def write(log: Log) -> None:
                for number in numbers:
                    log.exclude(number, value, why if value else "")

            return write

        text = f"{'excluding' if excluded else 'including'} {_named(numbers)}"
        self.undo_stack.push(_UndoableLogEdit(text, self._session, setting(excluded), setting(not excluded)))

    def _note(self) -> None:
        trial = self._selected_trials()[0]
        line = QLineEdit(trial.note)
        line.setAccessibleName("Note")

        def save() -> None:
            if (note := line.text().strip()) != trial.note:
                do, undo = (
                    partial(Log.set_note, number=trial.number, note=text) for text in (note, trial.note)
                )
                self.undo_stack.push(
                    _UndoableLogEdit(f"the note on trial {trial.number}", self._session, do, undo)
                )

        Dialog(self._window, f"Note on trial {trial.number}", line, choices={"Save": save}).show()


def _named(numbers: Sequence[int]) -> str:
    return f"trial {numbers[0]}" if len(numbers) == 1 else f"{len(numbers)} trials"
