"""The open log: its latest snapshot, traces on demand, and the operator's notes and exclusions."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from PyQt5.QtCore import QObject, pyqtSignal

from labtuner.errors import LabtunerError
from labtuner.log import Log
from labtuner.records import Trial

from ..widgets.basic import one_shot_timer
from .background import BackgroundThread
from .snapshot import Snapshot, read_snapshot

_Result = TypeVar("_Result")

# A judgement: more trials with their traces than all the plots together can show at once.
_TRIALS_KEPT = 48
# After each read the thread pauses for a multiple of the time it took, within these limits, so that fast
# trials and a long log cannot keep the window busy. A judgement: the table lags by two seconds at most.
_PAUSE_FACTOR = 3
_SHORTEST_PAUSE_S, _LONGEST_PAUSE_S = 0.2, 2.0


class LogView(QObject):
    """The file is open only for the instant of a read, so it can be moved or removed at any other time."""

    changed = pyqtSignal()
    traces_loaded = pyqtSignal()
    samples_told = pyqtSignal(int)
    """This trial has other samples than before."""
    failed = pyqtSignal(str)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.path: Path | None = None
        self.snapshot: Snapshot | None = None
        self.watching = True
        """False while the window's own campaign writes the log, and sends its samples directly."""
        self._background = BackgroundThread()
        self._trials: dict[int, Trial | None] = {}
        self._reading = self._stale = self._looking = False
        self._stamp: tuple[int, int] | None = None
        self._last_error = ""
        self._pause = one_shot_timer(self, self._read_if_stale)

    def show(self, path: Path | None, snapshot: Snapshot | None = None) -> None:
        """Make this the open log, or with None have no log open."""
        self.path, self.snapshot, self._trials, self._last_error = path, snapshot, {}, ""
        if snapshot is None:
            self.refresh()

    def load(self, path: Path, then: Callable[[Snapshot], None], failed: Callable[[str], None]) -> None:
        """Read a snapshot of any log in the background, without making it the open one."""
        self._background.submit(lambda: read_snapshot(path, True), then, lambda error: failed(str(error)))

    def refresh(self) -> None:
        """Ask for a new snapshot; `changed` follows. Requests that come close together share one read."""
        self._stale = True
        if not self._pause.isActive():
            self._read_if_stale()

    def refresh_if_written(self) -> None:
        """For what other programs put in the log. It costs next to nothing while they do not."""
        if (path := self.path) is None or self._looking:
            return

        def compare(stamp: tuple[int, int] | None) -> None:
            self._looking = False
            if stamp is not None and stamp != self._stamp:
                self._stamp = stamp
                self.refresh()

        self._looking = True
        self._background.submit(lambda: _stamp_of(path), compare)

    def refresh_then(self, callback: Callable[[], None]) -> None:
        """Calls back when the snapshot is no older than this call, or has failed."""
        self._read(callback)

    def trial(self, number: int | None) -> Trial | None:
        """A trial that has run, with its traces, or None. If they must be read, `traces_loaded` follows."""
        path, known = self.path, self.snapshot.trials.get(number or 0) if self.snapshot else None
        if path is None or known is None or not known.has_run:
            return None
        trials = self._trials
        if known.number not in trials:

            def keep(trial: Trial) -> None:
                trials[trial.number] = trial
                self.traces_loaded.emit()

            self.read(lambda log: log.trial(known.number), keep)
        trials[known.number] = trials.pop(known.number, None)
        if len(trials) > _TRIALS_KEPT:
            del trials[next(iter(trials))]
        return trials[known.number]

    def read(self, question: Callable[[Log], _Result], then: Callable[[_Result], object]) -> None:
        """Call `question` on the open log in the background, and `then` with its answer if still open."""
        if (path := self.path) is None:
            return

        def job() -> _Result:
            with Log.open(path) as log:
                return question(log)

        self._background.submit(job, lambda answer: path == self.path and then(answer), self._report)

    def write(self, change: Callable[[Log], object], quietly: bool = False) -> None:
        """Call `change` on the open log in the background. `quietly` leaves a failure unreported."""
        self._write(change, self.refresh, lambda problem: None if quietly else self.failed.emit(problem))

    def write_then(
        self, change: Callable[[Log], object], then: Callable[[], None], failed: Callable[[str], None]
    ) -> None:
        """As `write`. `then` is called once the snapshot shows the change."""
        self._write(change, lambda: self.refresh_then(then), failed)

    def close(self) -> None:
        self._pause.stop()
        self._background.close()

    def _write(
        self, change: Callable[[Log], object], then: Callable[[], None], failed: Callable[[str], None]
    ) -> None:
        if (path := self.path) is None:
            return

        def job() -> None:
            with Log.open(path) as log:
                change(log)

        self._background.submit(job, lambda _: then(), lambda error: failed(str(error)))

    def _take(self, snapshot: Snapshot) -> None:
        before = self.snapshot.samples if self.snapshot else {}
        self.snapshot, self._last_error = snapshot, ""
        for number, samples in snapshot.samples.items():
            if samples != before.get(number, {}):
                self._trials.pop(number, None)
                self.samples_told.emit(number)
        self.changed.emit()

    def _read_if_stale(self) -> None:
        if self._stale and not self._reading:
            self._stale = False
            self._read(lambda: None)

    def _read(self, callback: Callable[[], None]) -> None:
        path, watching, began = self.path, self.watching, time.monotonic()
        if path is None:
            callback()
            return

        def end(outcome: Snapshot | LabtunerError) -> None:
            self._reading = False
            pause_s = max(_SHORTEST_PAUSE_S, _PAUSE_FACTOR * (time.monotonic() - began))
            self._pause.start(int(1000 * min(pause_s, _LONGEST_PAUSE_S)))
            if path == self.path and isinstance(outcome, Snapshot):
                self._take(outcome)
            elif path == self.path and isinstance(outcome, LabtunerError) and watching:
                self._report(outcome)
            callback()

        self._reading = True
        self._background.submit(lambda: read_snapshot(path, watching), end, end)

    def _report(self, error: LabtunerError) -> None:
        if str(error) != self._last_error:
            self._last_error = str(error)
            self.failed.emit(self._last_error)


def _stamp_of(path: Path) -> tuple[int, int] | None:
    """It changes with each write. None if the file has been moved away."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size
