"""The guide to a tuning from a recording: the file, the block, and the suggestion. It needs no plant."""

import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from PyQt5.QtWidgets import QApplication, QProgressBar, QStackedWidget

from labtuner.errors import StudyError
from labtuner.log.json_records import from_plain
from labtuner.loops.records import LoopReport
from labtuner.study import Study, parse_study
from labtuner.study.loading import with_overrides

from ...backend.draft import Draft
from ...backend.draft_loops import DraftLoop
from ...backend.setup_client import SetupClient
from ...commands.files import FileCommands
from ...forms.loop import SETTING_NAMES, derivative_choice, role_names
from ...forms.loop_aims import aim_fields, kind_field
from ...forms.parts import Field, Group
from ...forms.view import FormView
from ...loop.result import LoopResult
from ...widgets.basic import Label, card, set_tone
from .frame import GuideFrame
from .loop import block_step, exchange_answers_with_block
from .recording_file import RecordingFile
from .steps import Table

_STUDY = "format = 1\n\n[loop]\nderivative = true\n"
_LOOP = DraftLoop()
_STEPS = ("Recording", "Block", "Tuning")
_FILE, _BLOCK, _TUNING = range(3)


class RecordingPage(GuideFrame):
    def __init__(self, files: FileCommands) -> None:
        super().__init__()
        self._client, self._draft = SetupClient(), Draft(_STUDY, Path(), "", saved=False)
        self._draft.begun_in = "recording"
        self._before: Table = copy.deepcopy(self._draft.table or {})
        self._asked: object = None
        self._report: LoopReport | None = None
        self._step = step = block_step(
            _LOOP, kind_field(_LOOP), *aim_fields(_LOOP), derivative_choice(_LOOP, {"true": "PID"})
        )
        present = Group(
            "The present tuning, if you want it beside the new one", _present_fields(), _has_block
        )
        self.file, self.form = RecordingFile(files, self._client), FormView()
        self.note, self.waiting, self._progress = Label(wrap=True), Label(wrap=True), QProgressBar()
        self._progress.setRange(0, 0)
        self.form.error_of = lambda draft: None if step.missing(draft) else draft.error
        self.form.build(replace(step.form, parts=[*step.form.parts, present]), self._draft, below=[self.note])
        self._block = card(
            Label("Which PID is to run the tuning, and what it is for."), self.form, grow=self.form, margin=12
        )
        self._wait = card(self.waiting, self._progress, None, margin=16)
        self._body = QStackedWidget()
        for each in (self.file, self._block, self._wait):
            self._body.addWidget(each)
        self.title.setText("Tune from a recording")
        self.lay_out(self._body)
        self.file.changed.connect(self._draw)
        self.form.edited.connect(self._edited)
        self._client.start()
        self._draw()

    @cached_property
    def result(self) -> LoopResult:
        """Its plots are slow to make, so that is left until they are needed."""
        result = LoopResult()
        self._body.addWidget(result)
        return result

    def go_to(self, at: int) -> None:
        self.at = min([at, *(place for place, obstacle in enumerate(self._obstacles()) if obstacle)])
        if self.at == _TUNING:
            self._suggest()
        self._draw()

    def go_on(self) -> None:
        if self.at < _TUNING:
            self.go_to(self.at + 1)
        elif self._report and (board := QApplication.clipboard()):
            chosen = self.result.selected or self._report.untried
            assert chosen is not None
            board.setText(", ".join(f"{name} = {value:g}" for name, value in chosen.tuning.items()))
            self.message.setText(f"Copied: {board.text()}")

    def shut_down(self) -> None:
        self._client.close(abandon=True)

    def _obstacles(self) -> list[str]:
        """Why each of the steps before the last is not done, or nothing."""
        missing = ", ".join(self._step.missing(self._draft))
        mistake = "There is a mistake to correct" if self._draft.error else ""
        return [self.file.obstacle, f"Still needed: {missing}" if missing else mistake]

    def _edited(self) -> None:
        draft = self._draft
        exchange_answers_with_block(draft, _LOOP, self._before)
        for name in SETTING_NAMES:
            if name in _settings(draft):
                draft.bring_back("setting", f"parameters.{name}")
            else:
                draft.set_aside("setting", [f"parameters.{name}"])
        self._before = copy.deepcopy(draft.table or {})
        self.form.show_values()
        self.form.show_problem()
        self._draw()

    def _study(self) -> Study:
        """A present tuning that is given without its derivative has none."""
        gain, _, *derivative = (f"parameters.{name}.present" for name in _settings(self._draft))
        off = {key: 0 for key in derivative if self._draft.has(gain) and not self._draft.has(key)}
        return parse_study(with_overrides(self._draft.text, off), Path())

    def _suggest(self) -> None:
        study, source = self._study(), self.file.source
        request = (study.text, source)
        if request == self._asked:
            return

        def answered(found: dict[str, Any]) -> None:
            if self._asked is request:
                report = self._report = from_plain(LoopReport, found["report"])
                headline = "The suggested tuning" if report.untried else "This recording gives no tuning"
                self.result.show_report(
                    study, report, headline, "\n\n".join([found["verdict"], *found["notes"]])
                )
                self._draw()

        def failed(error: StudyError) -> None:
            if self._asked is request:
                self._asked = None
                self.waiting.show_text(error.problem, "bad")
                self._progress.hide()

        self._asked, self._report = request, None
        self.waiting.show_text("Fitting a model to the recording, and finding the tuning…", "")
        self._progress.show()
        self._client.ask("suggest", answered, failed, study=study.text, **source)

    def _draw(self) -> None:
        obstacles = [*self._obstacles(), ""]
        self.show_steps(_STEPS, [not obstacles[_FILE], not obstacles[_BLOCK], False], self.at)
        last = self.at == _TUNING
        outcome = self.result if last and self._report else self._wait
        self._body.setCurrentWidget((self.file, self._block, outcome)[self.at])
        self.note.show_text(self._step.note(self._draft, {}))
        self.next.setText("Copy the tuning" if last else "Next")
        self.next.setEnabled(bool(self._report and self._report.untried) if last else not obstacles[self.at])
        self.message.setText(obstacles[self.at])
        set_tone(self.message, "muted")


def _has_block(draft: Draft) -> bool:
    return draft.has("loop.block")


def _settings(draft: Draft) -> list[str]:
    return role_names(draft, _LOOP)[3 : 6 if draft.get("loop.derivative") else 5]


def _present_fields() -> list[Field]:
    def field(name: str) -> Field:
        hint = "As the block shows it."
        return Field(f"parameters.{name}.present", name, hint, visible_if=lambda d: name in _settings(d))

    return [field(name) for name in SETTING_NAMES]
