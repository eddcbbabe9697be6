"""One trial's tuning, and the form for what the lab has found of it."""

from PyQt5.QtWidgets import QFrame

from labtuner.records import Trial

from ...backend.session import Session
from ...backend.snapshot import Snapshot
from ...commands.actions import Commands
from ...forms.entries import EntryFields
from ...widgets import formatting
from ...widgets.basic import ElidedLabel, Label, button, column, row, scrolling, set_tone
from .tuning import TuningText


class TrialCard(QFrame):
    def __init__(self, session: Session, commands: Commands) -> None:
        super().__init__()
        self._entries, self._commands = session.entries, commands
        self._trial: Trial | None = None
        self.heading, self.state = Label(emphasis="heading"), ElidedLabel()
        self.instruction = Label(wrap=True)
        self.to_run, self.was_run = TuningText(large=True), TuningText()
        self.fields, self.message = EntryFields(session.entries), Label(wrap=True)
        self.fields.entered.connect(self._save)
        self.exclude = button(
            "", self._exclude, "Hide a spoilt trial from the search, or bring it back", "small"
        )
        self.save = button("Save", self._save, "Put these values in the log (Enter)", "go")
        self.discard = button("Undo edits", self._discard, "Go back to what the log holds")
        body = scrolling(column(self.instruction, self.to_run, self.fields, self.was_run, None, spacing=10))
        footer = row(self.save, self.discard, self.message, grow=self.message)
        self.setProperty("tone", "card")
        self.setLayout(
            column(row(self.heading, self.state, self.exclude), body, footer, margin=10, grow=body)
        )

    def draw(self, snapshot: Snapshot, trial: Trial) -> None:
        study, typed, self._trial = snapshot.study, self._entries.forms[trial.number], trial
        self.heading.setText(f"Trial {trial.number}{' (imported)' * (trial.origin == 'imported')}")
        state, tone = formatting.result(trial)
        if awaited := snapshot.awaited.get(trial.number):
            state += f" for {', '.join(awaited)}"
        elif trial.score and trial.score.objective is not None:
            state += f". The objective is {formatting.number(trial.score.objective, study.objective.unit)}"
        self.state.setText(state)
        set_tone(self.state, "muted" if trial.excluded else tone)
        self.exclude.setText("Include" if trial.excluded else "Exclude…")
        by_hand = study.rig.is_manual and trial.number in snapshot.awaited and trial.origin != "imported"
        self.instruction.show_text((study.experiment.prompt or "") if by_hand else "")
        self.to_run.setVisible(by_hand)
        self.was_run.setHidden(by_hand)
        self.to_run.draw("The tuning" if trial.results else "Run this tuning", study, trial.tuning)
        self.was_run.draw("The tuning that was run", study, trial.tuning)
        self.fields.draw(study, trial.number)
        for each in (self.save, self.discard):
            if each.hasFocus() and not typed.unsaved:
                each.clearFocus()
            each.setEnabled(typed.unsaved)
        text, tone = typed.message
        self.message.setText(text)
        set_tone(self.message, tone)

    def _save(self) -> None:
        if self._trial and (typed := self._entries.forms[self._trial.number]).unsaved and not typed.saving:
            self._entries.save([self._trial.number])

    def _discard(self) -> None:
        if self._trial:
            self._entries.discard([self._trial.number])

    def _exclude(self) -> None:
        if self._trial and self._trial.excluded:
            self._commands.set_excluded([self._trial], False)
        elif self._trial:
            self._commands.ask_why_excluded([self._trial])
