"""A thread that does jobs one after another, and hands each result to the window's thread."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from PyQt5.QtCore import QObject, pyqtSignal

from labtuner.errors import LabtunerError

_Result = TypeVar("_Result")


class Lane(QObject):
    _finished = pyqtSignal(object)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._thread = ThreadPoolExecutor(1)
        self._closed = False
        self._finished.connect(self._deliver)

    def submit(
        self,
        job: Callable[[], _Result],
        then: Callable[[_Result], object],
        failed: Callable[[LabtunerError], object],
    ) -> None:
        """Any other exception is raised again in the window's thread, where it counts as unexpected."""

        def work() -> None:
            try:
                self._finished.emit(partial(then, job()))
            except LabtunerError as error:
                self._finished.emit(partial(failed, error))
            except Exception as error:
                self._finished.emit(partial(failed, LabtunerError(repr(error))))
                self._finished.emit(partial(_raise, error))

        if not self._closed:
            self._thread.submit(work)

    def close(self) -> None:
        """Waits for the jobs that were asked for, since some of them write."""
        self._closed = True
        self._thread.shutdown()

    def _deliver(self, callback: Callable[[], object]) -> None:
        if not self._closed:
            callback()


def _raise(error: Exception) -> None:
    raise error
