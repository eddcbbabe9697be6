"""What comes before the next trial: the context at hand, the operator's step, and going on."""

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QFrame

from labtuner.study import Study

from ...backend.session import Session
from ...backend.typed_entries import AT_HAND
from ...commands.actions import Commands
from ...forms.entries import EntryFields
from ...widgets.basic import Label, action_button, button, column, row, scrolling, set_tone
from .tuning import TuningText


class NextCard(QFrame):
    def __init__(self, session: Session, commands: Commands) -> None:
        super().__init__()
        self._session, self._commands = session, commands
        self.heading, self.advice = Label(emphasis="heading"), Label(tone="muted", wrap=True)
        self.prompt, self.tuning = Label(emphasis="heading", wrap=True), TuningText()
        self._context_title = Label("The context at hand", emphasis="strong")
        self.fields, self.message = EntryFields(session.entries), Label(wrap=True)
        self.fields.entered.connect(self._save)
        self.save = button("Save the context", self._save, "The trials to come get it (Enter)")
        self.go_on, self.proceed = action_button(commands.start, "go"), action_button(commands.proceed, "go")
        for each in (self.go_on, self.proceed):
            # They start an experiment, so no key that was meant for a field may press them.
            each.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        parts = self.prompt, self.advice, self._context_title, self.fields, self.tuning
        body = scrolling(column(*parts, None))
        buttons = row(self.go_on, self.proceed, self.save, None)
        self.setLayout(column(self.heading, body, self.message, buttons, margin=10, grow=body))

    def draw(self, study: Study) -> None:
        step, typed = self._session.step, self._session.entries.forms[AT_HAND]
        set_tone(self, "asking" if step else "card")
        self.heading.setText(f"Your step before trial {step.trial}" if step else "The next trial")
        self.prompt.show_text(step.text if step else "")
        self.advice.show_text("" if step else self._advice(study))
        self.tuning.setVisible(step is not None)
        if step is not None:
            title = "The tuning so far" if typed.unsaved else "The tuning"
            self.tuning.draw(title, study, step.tuning)
        self._context_title.setVisible(bool(study.context))
        self.fields.draw(study, AT_HAND)
        self.go_on.setVisible(step is None)
        self.proceed.setVisible(step is not None)
        self.save.setVisible(bool(study.context) and self._can_save)
        self.save.setEnabled(typed.unsaved)
        text, tone = typed.message
        self.message.show_text(text if self._can_save or typed.problem else "", tone)

    @property
    def _can_save(self) -> bool:
        """Before there is a log, and at the operator's step, the context is saved by going on."""
        return self._session.snapshot is not None and self._session.step is None

    def _advice(self, study: Study) -> str:
        session, snapshot = self._session, self._session.snapshot
        if not session.idle:
            return "The campaign is at work. Results can be entered meanwhile."
        if snapshot is not None and snapshot.must_wait:
            return f"{snapshot.waiting_text} Enter what is missing, or exclude a trial that is spoilt."
        if not self._commands.start.isEnabled():
            return "No trial is left to run. Budget and bounds adds more."
        press = f"ress {self.go_on.text()}"
        if snapshot is not None and not snapshot.trials_left:
            return f"All results are in. P{press} for the recommendation."
        press += " for the next tuning." if study.rig.is_manual else " to run it."
        return f"Check the context, and p{press}" if study.context else f"P{press}"

    def _save(self) -> None:
        typed = self._session.entries.forms[AT_HAND]
        if self._can_save and typed.unsaved and not typed.saving:
            self._session.entries.save([AT_HAND])
