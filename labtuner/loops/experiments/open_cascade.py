"""Whether a slave's set-point follows its master's OP. If not, the master winds up while it is stepped."""

from labtuner.errors import VoidError
from labtuner.loops.experiments.stepping import TestedLoop
from labtuner.records import Sample
from labtuner.scoring.reasons import ASK_FOR_CASCADE
from labtuner.scoring.wandering import MASTERS_SCAN_S

# A move of this share of its range is two counts even of a set-point that is held in whole percent.
_CLEAR_MOVE = 0.02
# The slave is given so many of the slowest scans that are allowed for.
_SCANS = 2


class CascadeWatch:
    """For one experiment. It sees nothing where one tag is both the master's OP and the slave's SP."""

    def __init__(self, master: TestedLoop, slave: TestedLoop) -> None:
        self._master, self._slave = master, slave
        low, high = master.loop.section.op_range
        self._clear = _CLEAR_MOVE * (high - low)
        self._last_followed: Sample | None = None
        self._left_s: float | None = None

    def check(self, sample: Sample) -> None:
        """Raises VoidError once the master's OP has long been away from where the slave's SP last moved."""
        op, setpoint, before = self._master.loop.tag("OP"), self._slave.moved, self._last_followed
        if before is None or sample.values[setpoint] != before.values[setpoint]:
            self._last_followed, self._left_s = sample, None
            return
        moved = abs(sample.values[op] - before.values[op])
        if not moved > self._clear:
            self._left_s = None
        elif self._left_s is None:
            self._left_s = sample.time_s
        elif sample.time_s - self._left_s > _SCANS * MASTERS_SCAN_S:
            slave, master = self._slave.loop.name, self._master.loop.name
            raise VoidError(
                f"{setpoint} stayed at {sample.values[setpoint]:.4g} while {op} moved by {moved:.3g}, so "
                f"{slave} is on a local set-point or at a limit of it, or loops.{slave}.master is not "
                f"{master}; {ASK_FOR_CASCADE}"
            )
