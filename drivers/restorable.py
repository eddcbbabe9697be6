"""What a client may ask the server to leave in the rig: values in bounds, and those that the plant had."""

import hashlib
import math
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path
from pydantic import TypeAdapter

from labtuner.rig import Settings
from labtuner.study import Study

_REMEMBERED = 1_000
_FOUND = TypeAdapter(list[tuple[str, float]])


class Restorable:
    """The plant's own values outside the bounds are kept on disk as well.

    A server that restarts in mid-trial finds a trial's values in the rig, and could not otherwise tell the
    campaign's request for the original ones from a mistake.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self._found: list[tuple[str, float]] = []
        self._file: Path | None = None
        if study.rig.url and study.rig.driver != "sim":
            identity = repr((study.rig.url, study.rig.unit_id, sorted(study.rig.tags.items())))
            name = f"{hashlib.sha256(identity.encode()).hexdigest()[:24]}.json"
            self._file = user_cache_path("labtuner", appauthor=False) / "served" / name
            with suppress(OSError, ValueError):
                self._found = _FOUND.validate_json(self._file.read_bytes())

    def note(self, settings: Settings) -> None:
        """Take down what the rig holds of its own."""
        new = [(name, v) for name, v in settings.items() if math.isfinite(v) and self.problem(name, v)]
        self._found = [*self._found, *new][-_REMEMBERED:]
        if new and self._file is not None:
            # Without the file, such a restore is refused after a restart, and the operator is told.
            with suppress(OSError):
                self._file.parent.mkdir(parents=True, exist_ok=True)
                self._file.write_bytes(_FOUND.dump_json(self._found))

    def problem(self, name: str, value: float) -> str:
        """Why the value may not be restored, or nothing."""
        if (name, value) in self._found:
            return ""
        if name in self._study.space.names:
            present = self._study.space[name].present
            is_present = present is not None and math.isclose(value, present, rel_tol=1e-6)
            return "" if is_present else self._study.space[name].problem(value)
        if name not in self._study.setpoints:
            return "is neither a parameter nor a set-point"
        low, high = self._study.signals[name].range
        return "" if low <= value <= high else f"{value:g} is outside its range, {low:g} to {high:g}"
