"""Changes to the log, made in order by another thread, so that the disk never delays a restore."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress

from labtuner.errors import LabtunerError
from labtuner.system.clock import TURN_S

Change = Callable[[], object]


class LogQueue:
    """One thread adds changes. Once one has failed, the later ones that build on it are dropped."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "log")
        self._last: Future[None] | None = None
        self._failure: BaseException | None = None

    @property
    def idle(self) -> bool:
        """Whether every change is done."""
        return self._last is None or self._last.done()

    def add(self, change: Change) -> None:
        """Returns at once. Raises the error of an earlier change that failed."""
        self.raise_failure()
        self._last = self._thread.submit(self._make, change)

    def add_if_possible(self, change: Change) -> None:
        """For a change whose failure must not end the work in hand. Returns at once, and never raises."""
        self._last = self._thread.submit(self._try, change)

    def wait(self, meanwhile: Callable[[], object]) -> None:
        """Until every change is done, also those that `meanwhile` adds."""
        while self._last is not None and not wait([self._last], TURN_S).done:
            meanwhile()

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def forget_failure(self) -> None:
        """For new work, once the queue is idle."""
        self._failure = None

    def close(self) -> None:
        self._thread.shutdown()

    def _make(self, change: Change) -> None:
        try:
            if self._failure is None:
                change()
        except BaseException as error:
            self._failure = error

    def _try(self, change: Change) -> None:
        with suppress(LabtunerError):
            change()
