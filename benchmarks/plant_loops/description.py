"""How a case is written down: its process, and the loops that the PLC runs on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

RESTING_OP = 50.0
FILTER_RATIO = 10.0
"""Of the `isa` block, which every loop runs. Its P acts on the error, and its D on PV."""


class Pid(NamedTuple):
    """A tuning is a tuple of these, one for each loop."""

    gain: float
    ti_s: float
    td_s: float = 0.0


@dataclass(frozen=True)
class Path:
    """Adds gain e^(-dead_time_s s) / ((1 + lag s)...) of its source to its target, over s if it `integrates`.

    The source is a loop's index, for that loop's valve, or the name of a variable. A loop's PV is the
    variable that has the loop's name.
    """

    source: int | str
    target: str
    gain: float
    lags_s: tuple[float, ...]
    dead_time_s: float = 0.0
    integrates: bool = False

    def delay_in_scans(self, scan_s):
        """A variable is held for a scan as a valve is, and the half scan that this adds is taken off."""
        return max(self.dead_time_s / scan_s - 0.5 * isinstance(self.source, str), 0.0)


@dataclass(frozen=True)
class Network:
    """A linear process, in deviations from rest."""

    paths: tuple[Path, ...]

    def paths_at(self, setpoint):
        return self.paths


@dataclass(frozen=True)
class Curved:
    """A valve's curve, a dead time and two lags in the flow, and a curve from the flow to PV."""

    valve: Callable[[float], float]
    """From OP in percent to a rising share of the full flow."""
    sensor: Callable[[float], float]
    lag_s: Callable[[float], float]
    dead_time_s: Callable[[float], float]
    """These three are functions of the lagged flow."""
    valve_lag_s: float

    def resting_op(self, setpoint):
        return optimize.brentq(lambda op: self.sensor(self.valve(op)) - setpoint, 0, 100)

    def paths_at(self, setpoint):
        op = self.resting_op(setpoint)
        flow, gain = self.valve(op), self.sensor(self.valve(op + 5e-4)) - self.sensor(self.valve(op - 5e-4))
        return (Path(0, "", gain / 1e-3, (self.valve_lag_s, self.lag_s(flow)), self.dead_time_s(flow)),)


@dataclass(frozen=True)
class Loop:
    name: str
    """Empty for the loop of [loop]."""
    setpoint: float
    step: float
    """A slave's is used only when the loops are tuned one by one."""
    band: float
    noise: float
    direction: float
    """1 if the block raises OP to raise PV, and otherwise -1."""
    derivative: bool
    present: str | Pid
    """The present tuning, or its fault: "sluggish", "slack" or "oscillating"."""
    master: int | None = None
    """Masters come before their slaves."""
    op_range: tuple[float, float] = (0.0, 100.0)
    sp_per_op: float = 1.0
    """For a slave: how far its set-point moves for each unit of its master's OP."""
    operating_points: tuple[float, ...] = ()


@dataclass(frozen=True)
class Case:
    name: str
    family: str
    process: Network | Curved
    loops: tuple[Loop, ...]
    scan_s: float

    @property
    def points(self):
        """The first loop's set-points at which the load errors count."""
        return self.loops[0].operating_points or (self.loops[0].setpoint,)

    @property
    def whole_range(self):
        """The set-points at which the peak counts."""
        return self.between(min(self.points), max(self.points))

    def between(self, low, high):
        """Set-points of the first loop, at most a 24th of the range apart. Any points are among them."""
        if isinstance(self.process, Network):
            return self.points
        count = int(np.ceil(24 * (high - low) / np.ptp(self.points))) + 1
        inside = (point for point in self.points if low <= point <= high)
        return tuple(sorted({*np.linspace(low, high, count).tolist(), *inside}))

    def slave_of(self, index):
        return next((place for place, loop in enumerate(self.loops) if loop.master == index), None)

    def upset_of(self, index):
        """The source to which a loop's drift is added: its valve, or what its slave's PV passes on."""
        slave = self.slave_of(index)
        return index if slave is None else self.loops[slave].name
