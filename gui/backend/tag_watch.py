"""The live values of a device's tags while its study is being written. Nothing is written to the device."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from PyQt5.QtCore import QObject, pyqtSignal

from labtuner.errors import StudyError
from labtuner.log.json_records import from_plain
from labtuner.rig import Reading, TagEntry

from ..widgets.basic import one_shot_timer
from .setup_client import Failed, SetupClient

# All are judgements. The pause between readings lets values look live without loading a serial line, and is
# also how long typing must rest before a tag is read.
_PAUSE_MS = 400
_PAUSE_AFTER_FAILURE_MS = 2000
# A noisy value in the wrong byte order looks plausible now and then, so a diagnosis is kept for a while.
_DIAGNOSIS_KEPT_S = 4.0


@dataclass(frozen=True)
class Subject:
    """What is watched."""

    rig: dict[str, Any]
    """The study's [rig], with the tags that it has so far."""
    folder: str
    study: dict[str, Any] | None = None
    """The study's tables, once it has every tag that it needs. The tags are then checked against it."""
    complete: bool = False
    """Whether nothing in `study` stands in for what has yet to be entered."""

    def place_of(self, name: str) -> tuple[object, object]:
        """All that decides what a tag reads."""
        return self.rig.get("tags", {}).get(name), self.rig | {"tags": None}


class TagWatch(QObject):
    changed = pyqtSignal()
    sampled = pyqtSignal(dict)
    """The values of one reading that look right, by name."""
    moved = pyqtSignal(list)
    """These names have been given other tags, so their earlier values are those of something else."""

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.subject: Subject | None = None
        self.description = ""
        """What the device is. Empty unless it has answered the last request."""
        self.readings: dict[str, Reading] = {}
        self.error: StudyError | None = None
        """Why the device cannot be read, or why its tags do not suit the study."""
        self.browsable = self.has_pids = False
        self._has_answered = self._has_given_up = False
        self._diagnosed_at: dict[str, float] = {}
        self._client = SetupClient()
        self._timer = one_shot_timer(self, self._read)

    def get_ready(self) -> None:
        self._client.start()

    def watch(self, subject: Subject) -> None:
        before, self.subject = self.subject, subject
        if before == subject or self._has_given_up:
            return
        moved = [name for name in self.readings if before and before.place_of(name) != subject.place_of(name)]
        self.readings = {name: each for name, each in self.readings.items() if name not in moved}
        self.error = None
        self.moved.emit(moved)
        if before is None or before.rig != subject.rig:
            self._timer.start(_PAUSE_MS if before else 0)

    def stop(self) -> None:
        """Close the link, since many devices serve only one."""
        self._timer.stop()
        self._client.close()
        self.subject, self.description, self.readings, self.error = None, "", {}, None
        self.browsable = self.has_pids = self._has_answered = self._has_given_up = False

    def browse(self, node: str, then: Callable[[list[TagEntry]], object], failed: Failed) -> None:
        """Ask for the device's entries below `node`, or at the top for ""."""

        def answered(plain: Any) -> None:
            then([from_plain(TagEntry, each) for each in plain])

        self._client.ask("browse", answered, failed, subject=self.subject, node=node)

    def pid_keys(self, node: str, then: Callable[[dict[str, Any]], object], failed: Failed) -> None:
        """Ask for the study's keys that describe the PID block of this name."""
        self._client.ask("pid_keys", then, failed, subject=self.subject, node=node)

    def _read(self) -> None:
        if self._client.busy:
            self._timer.start(_PAUSE_MS)
        elif subject := self.subject:
            self._client.ask(
                "read", partial(self._take, subject), partial(self._fail, subject), subject=subject
            )

    def _take(self, subject: Subject, answer: dict[str, Any]) -> None:
        if not self._is_present(subject):
            return
        self._has_answered = True
        mistake = answer["mistake"] if subject == self.subject else None
        self.description, self.browsable = answer["description"], answer["browsable"]
        self.has_pids, self.error = answer["has_pids"], mistake and StudyError(*mistake)
        readings = [self._with_recent_diagnosis(from_plain(Reading, each)) for each in answer["readings"]]
        self.readings = {each.name: each for each in readings}
        self._timer.start(_PAUSE_MS)
        self.sampled.emit({r.name: r.value for r in readings if r.value is not None and not r.problem})
        self.changed.emit()

    def _fail(self, subject: Subject, error: StudyError) -> None:
        if self._is_present(subject):
            self.description, self.readings, self.error = "", {}, error
            # A first try is not repeated, since a server may lock an account after a few wrong passwords.
            self._has_given_up = not self._has_answered and not error.key
            if self._has_answered:
                self._timer.start(_PAUSE_AFTER_FAILURE_MS)
            self.changed.emit()

    def _is_present(self, subject: Subject) -> bool:
        return self.subject is not None and subject.rig == self.subject.rig

    def _with_recent_diagnosis(self, reading: Reading) -> Reading:
        earlier, now = self.readings.get(reading.name), time.monotonic()
        if reading.remedies:
            self._diagnosed_at[reading.name] = now
        elif earlier and earlier.remedies and now - self._diagnosed_at[reading.name] < _DIAGNOSIS_KEPT_S:
            return replace(reading, problem=earlier.problem, remedies=earlier.remedies)
        return reading
