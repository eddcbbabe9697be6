"""A server's part in keeping leftovers from being taken for the plant's own: its client may be far away."""

from concurrent.futures import ThreadPoolExecutor

from labtuner.experiment.leftovers import OthersLeftovers, OwnLeftovers
from labtuner.records import Tuning
from labtuner.rig import Settings, Write
from labtuner.study import Study


class ServedLeftovers:
    """A thread of its own keeps the note, so that a slow disk cannot delay a restore."""

    def __init__(self, study: Study) -> None:
        self._study, self._own = study, OwnLeftovers(study)
        self._others: OthersLeftovers | None = None
        self._thread = ThreadPoolExecutor(1, "leftovers")

    def expect_new_owner(self) -> None:
        """A claim is not refused for leftovers, since the owner may have come to restore them."""
        self._others = None

    def begin(self, present: Settings, tuning: Tuning) -> None:
        """While the plant still has its own settings. Raises RigError if they are another's leftovers."""
        if self._others is None:
            others = OthersLeftovers(self._study)
            others.refuse(present)
            others.forget_outlived(present)
            self._others = others
        self._thread.submit(self._own.begin, self._others.tags, present, tuning, True).result()

    def add(self, writes: list[Write]) -> None:
        if writes:
            self._thread.submit(self._own.add, writes)

    def end(self) -> None:
        self._thread.submit(self._own.end)

    def restored_by_owner(self, held: Settings) -> None:
        """An owner that has changed nothing restores what an earlier server left."""
        if self._others is None and self._study.rig.driver != "sim":
            self._thread.submit(lambda: OthersLeftovers(self._study).forget_outlived(held))

    def close(self) -> None:
        self._thread.submit(self._own.abandon)
        self._thread.shutdown()
