"""A counter that we write for as long as we are alive, for a PLC whose program goes safe when it stops."""

import time

from labtuner.errors import LinkError
from labtuner.experiment.guarded_tags import GuardedTags
from labtuner.system.clock import now_s

PERIOD_S = 0.2
"""Two beats and more fit into the shortest watchdog that a study may state."""

# The largest number that an int16 holds. The count goes on at 1, since 0 means that we have signed off.
_HIGHEST_COUNT = 32767


class MissedHeartbeatError(LinkError):
    """We were silent for longer than the watchdog allows, as when the computer sleeps."""


class Heartbeat:
    """Does nothing where `tag` is None. Any thread may use it."""

    def __init__(self, tags: GuardedTags, tag: str | None, watchdog_s: float) -> None:
        self.tag = tag
        self._tags, self._watchdog_s = tags, watchdog_s
        self._count = 0
        self._beating = False
        self._sent_at_s: float | None = None

    def another_is_beating(self) -> bool:
        """Watches the counter for a few periods. Ours will go on from where it stands."""
        if self.tag is None:
            return False
        before = self._tags.read([self.tag])[self.tag]
        time.sleep(3 * PERIOD_S)
        after = self._tags.read([self.tag])[self.tag]
        self._count = int(after) if after > 0 else 0
        return after > 0 and after != before

    def resume(self) -> None:
        """Have `send` beat from now on, if it does not already."""
        if not self._beating:
            self._beating, self._sent_at_s = self.tag is not None, None

    def send(self) -> None:
        """Write the next count if it is due."""
        if self.tag is None or not self._beating or self._silent_s() < PERIOD_S:
            return
        with self._tags.lock:
            self.require_timely()
            self._count, self._sent_at_s = self._count % _HIGHEST_COUNT + 1, now_s()
            self._tags.device.write({self.tag: float(self._count)})

    def require_timely(self) -> None:
        """Raises MissedHeartbeatError, once, if the last beat is older than the watchdog allows."""
        if self._beating and (silent_s := self._silent_s()) > self._watchdog_s:
            self._sent_at_s = None
            raise MissedHeartbeatError(
                f"no heartbeat was sent for {silent_s:.1f} s, so the PLC's watchdog may have acted; "
                "the computer slept or was overloaded, or the link stalled"
            )

    def fall_silent(self) -> None:
        """Stop without signing off, so that the PLC's watchdog acts."""
        self._beating = False

    def sign_off(self) -> None:
        """Stop, and tell the PLC that all is well."""
        beating, self._beating = self._beating, False
        if beating and self.tag is not None:
            with self._tags.lock:
                self._tags.device.write({self.tag: 0.0})

    def _silent_s(self) -> float:
        return PERIOD_S if self._sent_at_s is None else now_s() - self._sent_at_s
