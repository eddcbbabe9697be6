"""The Lab page: the trials that have run, the form of the chosen one, and what comes before the next."""

from labtuner.records import Trial

from ...backend.session import Session
from ...backend.snapshot import Snapshot
from ...backend.typed_entries import AT_HAND
from ...commands.actions import Commands
from ...widgets import formatting
from ...widgets.basic import Label, card, row
from ...widgets.tables import Cell, Column, Table
from ..base import Page
from .next_card import NextCard
from .trial_card import TrialCard


class LabPage(Page):
    def __init__(self, session: Session, commands: Commands) -> None:
        super().__init__(session)
        self.chosen: int | None = None
        self._awaiting: list[int] = []
        self._listed: object = None
        self.trials = Table("Trials that have run")
        self.trials.setSelectionMode(Table.SelectionMode.SingleSelection)
        if selection := self.trials.selectionModel():
            selection.currentRowChanged.connect(lambda index, _: self._row_chosen(index.row()))
        self.trial, self.next = TrialCard(session, commands), NextCard(session, commands)
        self._no_trial = card(Label("Once a trial has run, its form is here.", "muted", wrap=True), None)
        self._list = card(self.trials, margin=4)
        self._list.setFixedWidth(28 * self.fontMetrics().horizontalAdvance("0"))
        layout = row(self._list, self.trial, self._no_trial, self.next, margin=8)
        for part, share in ((self.trial, 5), (self._no_trial, 5), (self.next, 4)):
            layout.setStretchFactor(part, share)
        self.setLayout(layout)
        self.trial.hide()
        self._list.hide()
        session.entries.changed.connect(self.refresh)
        session.opened.connect(self._forget)

    def choose(self, number: int) -> None:
        """Show this trial's form, or the context at hand, with the cursor where something is missing."""
        self.refresh()  # So that new trials have been followed, and cannot undo the choice.
        if number != AT_HAND:
            self.chosen = number
        self.refresh()
        (self.next if number == AT_HAND else self.trial).fields.focus_first_to_fill()

    def draw(self) -> None:
        study, snapshot = self.session.study, self.session.snapshot
        if study is None:
            return
        self.next.draw(study)
        trials = snapshot.have_run if snapshot else []
        self.trial.setVisible(bool(trials))
        self._list.setVisible(bool(trials))
        self._no_trial.setHidden(bool(trials))
        if snapshot is None or not trials:
            return
        unsaved = self.session.entries.unsaved
        self._follow_new_trials(snapshot, unsaved)
        assert self.chosen is not None
        self._draw_list(trials, unsaved)
        self.trial.draw(snapshot, snapshot.trials[self.chosen])

    def _follow_new_trials(self, snapshot: Snapshot, unsaved: list[int]) -> None:
        awaiting, is_manual = snapshot.summary.awaiting, snapshot.study.rig.is_manual
        focused = [each for each in self.trial.fields.lines.values() if each.hasFocus()]
        if self.chosen not in [trial.number for trial in snapshot.have_run]:
            self.chosen = awaiting[0] if awaiting else snapshot.have_run[-1].number
        if is_manual and self.session.job is not None:
            # The user has asked for the next tunings, and is to see the first of them.
            for line in focused if self.chosen not in unsaved else ():
                line.clearFocus()
            return
        new, self._awaiting = [each for each in awaiting if each not in self._awaiting], awaiting
        # A form that changed under the user's hands would take one trial's result for another's.
        in_use = focused or self.chosen in unsaved
        if new and not in_use and (is_manual or self.chosen not in awaiting):
            self.chosen = new[0]

    def _draw_list(self, trials: list[Trial], unsaved: list[int]) -> None:
        def state(trial: Trial) -> Cell:
            if trial.number in unsaved:
                return Cell("Not saved", "warn", bold=True)
            if trial.origin == "imported" and not trial.excluded:
                return Cell("Imported")
            return Cell(*formatting.result(trial), bold=trial.outcome == "waiting")

        listed = [(trial.number, state(trial)) for trial in trials]
        if listed != self._listed:
            self._listed = listed
            self.trials.fill(
                [Column("Trial", lambda t: Cell(str(t.number)), True), Column("", state)], trials
            )
        at = [trial.number for trial in trials].index(self.chosen or 0)
        if self.trials.currentIndex().row() != at:
            self.trials.selectRow(at)

    def _row_chosen(self, at: int) -> None:
        if at >= 0 and self.trials.rows[at].number != self.chosen:
            self.chosen = self.trials.rows[at].number
            self.refresh()

    def _forget(self) -> None:
        self.chosen, self._awaiting, self._listed = None, [], None
