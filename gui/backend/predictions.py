"""Questions to the model, through a search process of the window's own, so that the campaign never waits."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from PyQt5.QtCore import QObject

from labtuner.campaign.search_process import SearchProcess, Waiting
from labtuner.errors import LabtunerError
from labtuner.records import Explanation, Prediction, Tuning

from ..widgets.basic import one_shot_timer
from .background import BackgroundThread
from .session import Session

_Answer = TypeVar("_Answer")

# A compromise: the process holds about 700 MB, but takes about 10 s to start again.
_IDLE_LIFETIME_MS = 120_000


class PredictionClient(QObject):
    """Each question returns at once. `then(answer)` or `failed(reason)` follows in the window's thread."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._session, self._background = session, BackgroundThread()
        self._search: tuple[Path, SearchProcess] | None = None
        self._generation = 0
        self._idle_timer = one_shot_timer(self, self._end_process)
        session.opened.connect(self.forget)

    def explain(
        self, around: Tuning, then: Callable[[Explanation], None], failed: Callable[[str], None]
    ) -> None:
        """Ask which parameters matter, and for the model's slice along each through the tuning `around`."""
        self._ask(lambda search, waiting: search.explain(around, waiting), then, failed)

    def predict(
        self, tuning: Tuning, then: Callable[[Prediction], None], failed: Callable[[str], None]
    ) -> None:
        self._ask(lambda search, waiting: search.predict([tuning], waiting)[0], then, failed)

    def forget(self) -> None:
        """Drop the questions that are still unanswered, and end the search process."""
        self._generation += 1
        self._end_process()

    def close(self) -> None:
        self.forget()
        self._background.close()

    def _ask(
        self,
        question: Callable[[SearchProcess, Waiting], _Answer],
        then: Callable[[_Answer], None],
        failed: Callable[[str], None],
    ) -> None:
        path, generation = self._session.log.path, self._generation
        if path is None:
            failed("there is no model yet; it needs at least one completed trial")
            return

        def waiting() -> None:
            if generation != self._generation:
                raise LabtunerError("the answer is no longer wanted")

        def job() -> _Answer:
            waiting()
            if self._search is None or self._search[0] != path:
                self._close_search()
                self._search = (path, SearchProcess(path))
            return question(self._search[1], waiting)

        def answered(deliver: Callable[[], None]) -> None:
            if generation == self._generation:
                self._idle_timer.start(_IDLE_LIFETIME_MS)
                deliver()

        self._idle_timer.stop()
        self._background.submit(
            job, lambda answer: answered(lambda: then(answer)), lambda e: answered(lambda: failed(str(e)))
        )

    def _end_process(self) -> None:
        self._background.submit(self._close_search)

    def _close_search(self) -> None:
        if self._search is not None:
            self._search[1].close()
            self._search = None
