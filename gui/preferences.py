"""What the window remembers between runs: layout, appearance, recent files, and where logs go."""

from pathlib import Path

from platformdirs import user_config_path, user_documents_path
from PyQt5.QtCore import QByteArray, QSettings

_MOST_RECENT = 12


class Preferences:
    def __init__(self, folder: Path | None = None) -> None:
        """With a `folder`, both the settings and new logs go there."""
        settings = (folder or user_config_path("labtuner", appauthor=False)) / "window.ini"
        self._settings = QSettings(str(settings), QSettings.Format.IniFormat)
        self._default_log_folder = (folder or user_documents_path()) / "labtuner"

    @property
    def log_folder(self) -> Path:
        return Path(self._text("log_folder") or self._default_log_folder)

    @log_folder.setter
    def log_folder(self, folder: Path) -> None:
        self._settings.setValue("log_folder", str(folder))

    @property
    def appearance(self) -> str:
        return self._text("appearance") or "system"

    @appearance.setter
    def appearance(self, name: str) -> None:
        self._settings.setValue("appearance", name)

    @property
    def recent(self) -> list[Path]:
        return [Path(line) for line in self._text("recent").splitlines()]

    def add_recent(self, path: Path) -> None:
        paths = dict.fromkeys([path.absolute(), *self.recent])
        self._settings.setValue("recent", "\n".join(map(str, list(paths)[:_MOST_RECENT])))

    def layout(self, name: str) -> QByteArray:
        stored = self._settings.value(f"layout/{name}")
        return stored if isinstance(stored, QByteArray) else QByteArray()

    def set_layout(self, name: str, state: QByteArray) -> None:
        self._settings.setValue(f"layout/{name}", state)
        self._settings.sync()

    def _text(self, key: str) -> str:
        stored = self._settings.value(key)
        return stored if isinstance(stored, str) else ""
