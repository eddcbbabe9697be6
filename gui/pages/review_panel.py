"""The proposal that waits for the operator to approve, edit or reject it."""

from PyQt5.QtCore import pyqtSignal
from PyQt5.QtWidgets import QFrame, QGridLayout

from labtuner.campaign.operator import Review
from labtuner.records import Prediction
from labtuner.system.percentages import chance_in_words

from ..backend.predictions import PredictionClient
from ..backend.session import Session
from ..forms.tuning_editor import TuningEditor
from ..widgets import formatting
from ..widgets.basic import Label, button, column, one_shot_timer, row

# The model is asked about edited values once typing has paused this long. A judgement.
_TYPING_PAUSE_MS = 500
# A tuning that is more likely to pass a limit than to keep it has its chance shown in red.
_LIKELY = 0.5


class ReviewPanel(QFrame):
    predicted = pyqtSignal()

    def __init__(self, session: Session, predictions: PredictionClient) -> None:
        super().__init__()
        self._session, self._predictions = session, predictions
        self._review: Review | None = None
        self.prediction: Prediction | None = None
        self._asking = False
        self._heading, self._remark = Label(emphasis="heading"), Label(tone="muted", wrap=True)
        self.objective, self.chance = Label(emphasis="strong", wrap=True), Label(emphasis="strong", wrap=True)
        self.editor = TuningEditor()
        self.editor.edited.connect(self._edited)
        self.approve = button("Approve", self._approve, "Run this tuning", "go")
        self.reject = button("Reject", lambda: session.decide(False), "Have the search propose another")
        self._reset = button("Undo edits", self._show_proposal, "Go back to the proposal")
        self._typing_timer = one_shot_timer(self, self._predict)
        figures = QGridLayout()
        self._names = Label(tone="muted"), Label(tone="muted")
        for at, (name, figure) in enumerate(zip(self._names, (self.objective, self.chance), strict=True)):
            figures.addWidget(name, at, 0)
            figures.addWidget(figure, at, 1)
        figures.setColumnStretch(1, 1)
        buttons = row(self.approve, self.reject, None, self._reset)
        self.setProperty("tone", "asking")
        self.setLayout(
            column(
                self._heading,
                Label("The model expects", "muted"),
                figures,
                self._remark,
                self.editor,
                buttons,
                margin=10,
                grow=self.editor,
            )
        )
        self.setFixedWidth(max(290, 40 * self.fontMetrics().averageCharWidth()))
        self.hide()

    def refresh(self) -> None:
        session, review = self._session, self._session.review
        # It stays in place between proposals, so that the plots beside it do not jump.
        self.setVisible(review is not None or (session.reviewing and session.job == "run"))
        self.setEnabled(review is not None)
        if review is None:
            self._heading.setText("No proposal is waiting")
            self._remark.show_text("The next one will be shown here.")
        if review is not self._review:
            self._review = review
            if review is not None:
                self._heading.setText(f"Proposal for trial {review.trial}")
                self._show_proposal()

    def _show_proposal(self) -> None:
        if self._review is not None and (study := self._session.study) is not None:
            self.editor.fill(study, self._review.proposal.tuning, accept_unedited=True)
            self._edited()

    def _edited(self) -> None:
        if self._review is None:
            return
        proposal, tuning = self._review.proposal, self.editor.tuning
        self.approve.setEnabled(tuning is not None)
        self._reset.setEnabled(tuning != proposal.tuning)
        if tuning == proposal.tuning:
            unknown = "This tuning was not chosen by a model, so nothing is predicted."
            self._show(
                proposal.prediction,
                "Edit any value, or take it as it is." if proposal.prediction else unknown,
            )
        else:
            self._show(None, "" if tuning is None else "Asking the model about your values…")
            self._typing_timer.start(_TYPING_PAUSE_MS)

    def _predict(self) -> None:
        review, tuning = self._review, self.editor.tuning
        if self._asking or review is None or tuning is None or tuning == review.proposal.tuning:
            return

        def answered(prediction: Prediction | None, remark: str) -> None:
            self._asking = False
            if review is self._review and tuning == self.editor.tuning:
                self._show(prediction, remark)
            else:
                self._predict()

        self._asking = True
        self._predictions.predict(
            tuning,
            lambda prediction: answered(prediction, "Predicted for your values."),
            lambda problem: answered(None, f"No prediction: {problem}."),
        )

    def forget(self) -> None:
        """Stop waiting for a prediction, which will not come once another log is open."""
        self._asking = False

    def _show(self, prediction: Prediction | None, remark: str) -> None:
        study, self.prediction = self._session.study, prediction
        self.objective.setText(formatting.expected(study, prediction) if study and prediction else "–")
        is_loop = study is not None and study.tunes_loop
        if is_loop and prediction:
            self.objective.setText(formatting.number(prediction.objective, digits=3))
        error = "Mean load error" if study and study.loops else "Load error"
        names = (error, "Chance to be robust") if is_loop else ("Objective", "Chance to keep limits")
        for label, name in zip(self._names, names, strict=True):
            label.setText(name)
        chance = prediction.feasible_probability if prediction else None
        unlikely = chance is not None and chance < _LIKELY
        self.chance.show_text(chance_in_words(chance) if prediction else "–", "bad" if unlikely else "")
        self._remark.show_text(remark)
        self.predicted.emit()

    def _approve(self) -> None:
        if self._review is not None and (tuning := self.editor.tuning) is not None:
            self._session.decide(True, None if tuning == self._review.proposal.tuning else tuning)
