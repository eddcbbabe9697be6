"""Opening and saving studies and logs, without losing edits or forgetting a plant that is not restored."""

from collections.abc import Callable
from pathlib import Path

from PyQt5.QtCore import QIODevice, QObject, QSaveFile
from PyQt5.QtWidgets import QWidget

from labtuner.errors import InputError, LabtunerError
from labtuner.log.naming import stem_from_name
from labtuner.study import example_names

from ..backend.background import BackgroundThread
from ..backend.draft import Draft
from ..backend.session import Session
from ..dialogs.base import ask, choose_file, tell

_STUDIES = "Studies (*.toml);;All files (*)"
_RECORDINGS = "Tables (*.csv *.txt *.tsv *.dat *.lvm *.log *.xlsx);;All files (*)"
_LOGS = "Logs (*.sqlite *.db);;All files (*)"


class FileCommands(QObject):
    def __init__(self, window: QWidget, session: Session, show_page: Callable[[str], None]) -> None:
        super().__init__(window)
        self._window, self._session, self._show_page = window, session, show_page
        self.background = BackgroundThread()

    def new(self) -> None:
        self._after_leaving_study(
            lambda: self._set_up(Draft.new(self._session.preferences.log_folder), "Set up")
        )

    def begin_guide(self, name: str) -> None:
        """Begin a new study in the guide of this name: "loop" or "controller"."""
        folder = self._session.preferences.log_folder
        self._after_leaving_study(lambda: self._set_up(Draft.new(folder, name), "Guide"))

    def choose_code(self, then: Callable[[Path], object]) -> None:
        choose_file(self._window, "Choose a Python file", self._folder(), "Python files (*.py)", then)

    def choose_recording(self, then: Callable[[Path], object]) -> None:
        choose_file(self._window, "Choose a recording", self._folder(), _RECORDINGS, then)

    def new_campaign(self) -> None:
        """Copy the open log's study into the forms, to be edited and run with a new log."""
        if snapshot := self._session.snapshot:
            self._after_leaving_study(lambda: self._set_up(Draft.of(snapshot.study), "Set up"))

    def choose_study(self) -> None:
        choose_file(self._window, "Open a study", self._folder(), _STUDIES, self._open_study)

    def choose_log(self) -> None:
        choose_file(self._window, "Open a log", self._folder(), _LOGS, self.open)

    def choose_log_folder(self) -> None:
        def chosen(folder: Path) -> None:
            self._session.preferences.log_folder, self._session.new_log = folder, None
            self._session.changed.emit()

        choose_file(self._window, "Folder for new logs", self._session.preferences.log_folder, "", chosen)

    def open(self, path: Path) -> None:
        """Open a study, a log, or an example by its name."""
        if path.suffix.lower() == ".toml" or str(path) in example_names():
            self._open_study(path)
        else:
            self._after_leaving_study(lambda: self._session.open_log(path.absolute()))

    def save(self, then: Callable[[], object] = lambda: None) -> None:
        """Save the study, asking for a name if it has no file yet. `then` is called only on success."""
        if self._session.draft.saved:
            self._write(self._session.draft.path, then)
        else:
            self.save_as(then)

    def save_as(self, then: Callable[[], object] = lambda: None) -> None:
        draft = self._session.draft
        named = stem_from_name(str(draft.get("name") or "")) if draft.source in ("", "study.toml") else ""
        start = draft.path if draft.saved else self._folder() / f"{named or draft.path.stem or 'study'}.toml"
        choose_file(self._window, "Save the study", start, _STUDIES, lambda to: self._write(to, then), "toml")

    def after_offer_to_save_entries(self, then: Callable[[], object], trials: list[int]) -> None:
        """Call `then` once what is typed in these forms of the Lab page has been saved or discarded."""
        entries = self._session.entries

        def discard() -> None:
            entries.discard(trials)
            then()

        if not trials:
            then()
        elif self._session.snapshot is None:
            text = f"{entries.in_words(trials)}\n\nThere is no log to keep it in until the campaign starts."
            ask(self._window, "Discard what you have typed?", text, {"Discard": discard})
        else:
            choices = {"Save": lambda: entries.save(trials, then), "Discard": discard}
            ask(self._window, "Save what you have typed?", entries.in_words(trials), choices, cautious=False)

    def after_offer_to_save(self, then: Callable[[], object]) -> None:
        """Call `then`, after offering to save any edits. A study that has been run is kept in its log."""
        if unsaved := self._session.entries.unsaved:
            self.after_offer_to_save_entries(lambda: self.after_offer_to_save(then), unsaved)
        elif self._session.draft.modified and self._session.log.path is None:
            choices = {"Save": lambda: self.save(then), "Discard": then}
            ask(
                self._window, "Save the study?", "It has changes that are not saved.", choices, cautious=False
            )
        else:
            then()

    def close(self) -> None:
        self.background.close()

    def _after_leaving_study(self, then: Callable[[], object]) -> None:
        """Call `then` unless a job is running, after asking about unsaved edits or an unrestored plant."""

        def unless_busy() -> None:
            if self._session.job is None:
                then()
            else:
                self._session.failed.emit("The campaign is at work. Pause or stop it first.")

        if self._session.unrestored:
            text = (
                "The plant may still hold an experiment's values. To restore it later, open this log again."
            )
            ask(self._window, "Leave the plant unrestored?", text, {"Leave it": unless_busy})
        else:
            self.after_offer_to_save(unless_busy)

    def _open_study(self, path: Path) -> None:
        def loaded(draft: Draft) -> None:
            if draft.saved:
                self._session.preferences.add_recent(draft.path)
            ready = draft.study is not None and draft.study.rig.driver == "sim"
            page = "Run" if ready else "Guide" if draft.opens_in_its_guide else "Set up"
            self._after_leaving_study(lambda: self._set_up(draft, page))

        self.background.submit(lambda: Draft.load(path), loaded, self._show_failure)

    def _set_up(self, draft: Draft, page: str) -> None:
        self._session.set_up(draft)
        self._show_page(page)

    def _folder(self) -> Path:
        preferences = self._session.preferences
        return next((path.parent for path in preferences.recent), Path.home())

    def _write(self, path: Path, then: Callable[[], object]) -> None:
        session, draft = self._session, self._session.draft
        before, text = draft.text, draft.text_for(path.parent)

        def written(_: None) -> None:
            draft.folder, draft.source, draft.saved, draft.saved_text = path.parent, path.name, True, text
            draft.set_text(text if draft.text == before else draft.text)
            if text != before and session.draft is draft:
                session.draft = Draft(draft.text, draft.folder, draft.source)
                session.draft.begun_in, session.draft.aside = draft.begun_in, draft.aside
            session.preferences.add_recent(path)
            session.changed.emit()
            then()

        self.background.submit(lambda: _replace(path, text), written, self._show_failure)

    def _show_failure(self, error: LabtunerError) -> None:
        tell(self._window, "That did not work", str(error))


def _replace(path: Path, text: str) -> None:
    """Write the file so that the old one stays until the new one is complete."""
    file = QSaveFile(str(path))
    if not (file.open(QIODevice.OpenModeFlag.WriteOnly) and file.write(text.encode()) >= 0 and file.commit()):
        raise InputError(f"{path}: cannot be written: {file.errorString()}; save it somewhere else")
