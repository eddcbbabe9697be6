"""Which values a client may ask a server to leave in the rig: those in bounds, and those the plant had."""

import math
from contextlib import suppress
from pathlib import Path
from threading import Thread

from pydantic import TypeAdapter

from labtuner.experiment.identity import cache_file
from labtuner.rig import Settings
from labtuner.study import Study

from .codec import Codec

SAME_VALUE = 1e-6
"""The relative difference within which two values count as one. A float32 holds about seven digits."""
# Both are judgements: far more values than a plant has in years, and far longer than a sound disk takes.
_VALUES_REMEMBERED = 1_000
_SAVE_WAIT_S = 2.0
_FILE_FORMAT = TypeAdapter(list[tuple[str, float]])
_FLOAT32 = Codec("float32")


class RestorableValues:
    """The plant's own values may lie outside the study's bounds, and are then kept on disk as well.

    A server that restarts during a trial finds the trial's values in the rig. Without the file it could not
    tell the campaign's request for the original values from a mistake.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self._plant_values: list[tuple[str, float]] = []
        self._file: Path | None = None
        self._saving: Thread | None = None
        if (study.rig.url or study.rig.is_file) and study.rig.driver != "sim":
            self._file = cache_file(study, "served")
            with suppress(OSError, ValueError):
                self._plant_values = _FILE_FORMAT.validate_json(self._file.read_bytes())

    def remember(self, settings: Settings) -> None:
        """Allow values that the plant itself held, also as they come back over Modbus, in a float32.

        A thread writes the file, so that a slow disk cannot delay a restore.
        """
        new = {
            (name, form)
            for name, value in settings.items()
            if math.isfinite(value)
            for form in (value, _FLOAT32.nearest(value))
            if self.problem(name, form)
        }
        self._plant_values = [*self._plant_values, *sorted(new)][-_VALUES_REMEMBERED:]
        if new and self._file is not None:
            self._saving = Thread(target=self._save, args=(self._file, self._saving), daemon=True)
            self._saving.start()

    def problem(self, name: str, value: float) -> str:
        """Why the value may not be restored, or "" if it may."""
        if (name, value) in self._plant_values:
            return ""
        if name in self._study.space.names:
            present = self._study.space[name].present
            is_present = present is not None and math.isclose(value, present, rel_tol=SAME_VALUE)
            return "" if is_present else self._study.space[name].problem(value)
        if name not in self._study.setpoints:
            return "is neither a parameter nor a set-point"
        low, high = self._study.signals[name].range
        return "" if low <= value <= high else f"{value:g} is outside its range, {low:g} to {high:g}"

    def close(self) -> None:
        """Wait a short while for the file to be written."""
        if self._saving is not None:
            self._saving.join(_SAVE_WAIT_S)

    def _save(self, file: Path, earlier_save: Thread | None) -> None:
        if earlier_save is not None:
            earlier_save.join()
        # Without the file, such a restore is refused after a restart, and the operator is told.
        with suppress(OSError):
            file.parent.mkdir(parents=True, exist_ok=True)
            draft = file.with_suffix(".new")
            draft.write_bytes(_FILE_FORMAT.dump_json(self._plant_values))
            draft.replace(file)
