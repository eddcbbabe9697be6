"""The page on which a study is made: a form for each part of it, and its TOML for those who prefer that."""

from typing import Any

from PyQt5.QtCore import QSignalBlocker, QSize
from PyQt5.QtGui import QFontDatabase
from PyQt5.QtWidgets import QFrame, QListWidget, QPlainTextEdit

from ..backend.draft import Draft
from ..backend.draft_loops import DraftLoop, loops_in
from ..backend.session import Session
from ..commands.actions import Commands
from ..forms.study import forms
from ..forms.view import FormView, nearest_key
from ..widgets.basic import ElidedLabel, Label, action_button, button, card, column, row, set_tone
from .base import Page

_TOML_TITLE = "Study file"
_TOML_INTRODUCTION = (
    "The same study as TOML, as it is saved and as labtuner run reads it. Rare keys are set here."
)


class SetupPage(Page):
    def __init__(self, session: Session, commands: Commands) -> None:
        super().__init__(session)
        self._loops = [DraftLoop()]
        self._forms = forms(self._loops)
        self._commands = commands
        self._built: tuple[Draft, str] | None = None
        self.sections = QListWidget()
        self.sections.setAccessibleName("Parts of the study")
        self.sections.addItems(self._titles)
        self.sections.setCurrentRow(0)
        self.sections.currentRowChanged.connect(self.refresh)
        self._title, self._introduction = Label(emphasis="heading"), Label(tone="muted", wrap=True)
        self.form, self.text = FormView(), QPlainTextEdit()
        self.form.edited.connect(session.changed)
        self.form.file_wanted.connect(commands.files.choose_code)
        self.text.setFont(QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont))
        self.text.hide()
        self.text.setAccessibleName(_TOML_TITLE)
        self.text.textChanged.connect(self._text_edited)
        self.verdict = ElidedLabel()
        self.show_mistake = button("Show", self.go_to_mistake, "Go to the mistake", "small")
        self._next = button("Next", self._go_on)
        self._guide = action_button(commands.guide)

        self._locked_notice = QFrame()
        self._locked_notice.setProperty("tone", "caution")
        reason = Label("This campaign has begun, and its trials must stay comparable.", wrap=True)
        buttons = map(action_button, (commands.revise, commands.new_campaign))
        self._locked_notice.setLayout(row(reason, *buttons, margin=6, grow=reason))
        left = card(self.sections, margin=4)
        left.setFixedWidth(24 * self.fontMetrics().horizontalAdvance("0"))
        body = column(self.form, self.text)
        right = card(row(self._title, None, self._next), self._introduction, body, grow=body, margin=14)
        panes = row(left, right)
        actions = map(action_button, (commands.test_connection, commands.save, commands.save_as))
        footer = row(self.show_mistake, self.verdict, self._guide, *actions)
        self.setLayout(column(self._locked_notice, panes, footer, margin=8, grow=panes))

    def showEvent(self, event: Any) -> None:
        self._built = None  # A guide may have changed the study.
        super().showEvent(event)

    def show_form(self, title: str) -> None:
        self._list_forms()
        self.sections.setCurrentRow(self._titles.index(title))

    def go_to_mistake(self) -> None:
        if (at := self._section_at_fault()) is not None:
            self.sections.setCurrentRow(at)

    def draw(self) -> None:
        session = self.session
        if session.snapshot and session.snapshot.study.text != session.draft.text:
            session.draft = Draft.of(session.snapshot.study)
        self._list_forms()
        at = self.sections.currentRow()
        draft, locked = session.draft, session.job is not None or session.log.path is not None
        # Forms cannot be filled from a text that is not TOML.
        as_text = at == len(self._forms) or (draft.table is None and self._built != (draft, self._titles[at]))
        if self._built != (draft, self._titles[at]):
            self._built = (draft, self._titles[at])
            self._title.setText(_TOML_TITLE if as_text else self._forms[at].title)
            self._introduction.setText(_TOML_INTRODUCTION if as_text else self._forms[at].introduction)
            self.form.setVisible(not as_text)
            self.text.setVisible(as_text)
            if as_text:
                self.text.blockSignals(True)
                self.text.setPlainText(draft.text)
                self.text.blockSignals(False)
            else:
                self.form.build(self._forms[at], draft)
        elif self.form.isVisible() and self.needs_redraw("problem", draft.error, draft.text):
            self.form.show_values()
            self.form.show_problem()
        self.form.set_locked(locked)
        self.text.setReadOnly(locked)
        self._locked_notice.setVisible(session.snapshot is not None)
        self._next.setVisible(at < len(self._forms) - 1)
        self._guide.setVisible(self._commands.guide.isEnabled())

        at_fault = self._section_at_fault()
        for place, title in enumerate(self._titles):
            if item := self.sections.item(place):
                item.setText(f"{title}  ⚠" if place == at_fault else title)
                applies = place == len(self._forms) or self._forms[place].visible_if(draft)
                item.setHidden(not applies and place not in (at, at_fault))
                item.setSizeHint(QSize(0, 2 * self.fontMetrics().height()))
        self.show_mistake.setVisible(at_fault not in (None, at))
        set_tone(self.verdict, "bad" if draft.error else "muted")
        if draft.error:
            self.verdict.setText(f"{draft.error.key}: {draft.error.problem}".removeprefix(": "))
        else:
            saved = f"Saved as {draft.path}" if draft.saved else ""
            self.verdict.setText(
                "" if locked else f"No mistakes found. {'Not saved yet.' if draft.modified else saved}"
            )

    @property
    def _titles(self) -> list[str]:
        return [*(form.title for form in self._forms), _TOML_TITLE]

    def _list_forms(self) -> None:
        """Each loop has a form. The one that is shown stays, unless it is gone."""
        if (loops := loops_in(self.session.draft)) != self._loops:
            at = self.sections.currentRow()
            shown, self._loops, self._forms = self._titles[at], loops, forms(loops)
            with QSignalBlocker(self.sections):
                self.sections.clear()
                self.sections.addItems(self._titles)
                self.sections.setCurrentRow(self._titles.index(shown) if shown in self._titles else 1)

    def _go_on(self) -> None:
        later = range(self.sections.currentRow() + 1, self.sections.count())
        self.sections.setCurrentRow(next(at for at in later if not self.sections.isRowHidden(at)))

    def _section_at_fault(self) -> int | None:
        if (error := self.session.draft.error) is None:
            return None
        places = {key: at for at, form in enumerate(self._forms) for key in form.keys}
        return places.get(nearest_key(error.key, places) or "", len(self._forms))

    def _text_edited(self) -> None:
        self.session.draft.set_text(self.text.toPlainText())
        self.session.changed.emit()
