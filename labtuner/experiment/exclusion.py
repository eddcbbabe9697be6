"""Keeps two campaigns off the same tags, which have no owner of their own."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from filelock import FileLock, Timeout

from labtuner.errors import RigError
from labtuner.experiment import notices
from labtuner.experiment.identity import Location, cache_file, locations
from labtuner.study import Study


@dataclass(frozen=True)
class _Claim:
    study_name: str
    tags: dict[str, Location]


_CLAIMS = notices.Board("claims", _Claim)


class Exclusion:
    """A claim on any of our written tags shows a rival on this computer, and a moving heartbeat any other."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._held: ExitStack | None = None

    def acquire(self, another_is_beating: Callable[[], bool]) -> None:
        """Raises RigError if there is a rival. Does nothing if we have the tags already."""
        if self._held is not None:
            return
        with ExitStack() as held:
            self._claim_tags(held)
            self._lock_as_spelt(held)
            if another_is_beating():
                raise self._refusal()
            self._held = held.pop_all()

    def release(self) -> None:
        if self._held is not None:
            self._held.close()
            self._held = None

    def _claim_tags(self, held: ExitStack) -> None:
        """Each posts its claim before it looks, so of two that start together, both cannot miss the other."""
        ours, notice = locations(self._study), notices.Notice(_CLAIMS)
        held.callback(notice.withdraw)
        notice.post(_Claim(self._study.name, ours))
        for file, claim in _CLAIMS.read().items():
            shared = [name for name, each in ours.items() if any(map(each.overlaps, claim.tags.values()))]
            if shared and file != notice.file:
                if notices.author_is_alive(file):
                    raise self._refusal(f": '{claim.study_name}' also writes to {', '.join(shared)}")
                notices.remove(file)

    def _lock_as_spelt(self, held: ExitStack) -> None:
        """This lock is all that an earlier release looks at, or takes."""
        try:
            held.enter_context(FileLock(cache_file(self._study, "lock"), timeout=0, thread_local=False))
        except Timeout:
            raise self._refusal() from None
        except (OSError, RuntimeError):
            pass  # A home folder that is read-only, or missing, must not keep anyone from restoring a plant.

    def _refusal(self, detail: str = "") -> RigError:
        rig = self._study.rig
        return RigError(
            f"another campaign is driving {rig.driver if rig.is_file else rig.url}{detail}; stop it first"
        )
