"""PID blocks with what vendors put round the law, on a plant with two lags and dead time.

Nothing here comes from labtuner's own blocks or simulator, so that it can judge them.
"""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np
from plain_tags import PlainTags


@dataclass
class FieldLoop(PlainTags):
    """`SteppedTags`. The block is of the ideal form. The PV tag follows the sensor at each tick."""

    held: dict = field(default_factory=lambda: {"Kp": 0.5, "Ti": 120.0, "Td": 0.0})
    gain: float = 2.0
    lags_s: tuple = (40.0, 6.0)
    dead_time_s: float = 5.0
    noise: float = 0.03
    tick_s: float = 0.2
    ticks_in_scan: int = 1
    seed: int = 0

    # What one unit of each setting is, in OP for each unit of PV and in seconds.
    kp_unit: float = 1.0
    ti_unit_s: float = 1.0
    sp_limits: tuple = (-math.inf, math.inf)
    sp_rate: float = math.inf
    sp_filters_s: tuple = ()
    pv_filter_s: float = 0.0
    op_filter_s: float = 0.0
    op_rate: float = math.inf
    op_resolution: float = 0.0
    velocity: bool = False
    # Rockwell's holds OP from a zero crossing until the error leaves it. CONT_C's is taken off the error.
    holding_band: float = 0.0
    subtracted_band: float = 0.0
    # CONT_C with D_SEL on: D acts on the error through TM_LAG, and TD is at least the cycle.
    tm_lag_s: float = 0.0
    # From when to when the block is in manual, and how far OP is moved by hand.
    manual: tuple = (0.0, 0.0, 0.0)
    # What something else adds to OP, by time and SP.
    added: object = None

    description = "a vendor's block"
    simulated = True

    def __post_init__(self):
        self.scan_s = self.tick_s * self.ticks_in_scan
        self.values = {"SP": 50.0, "SP_working": 50.0, "PV": 50.0, "OP": 40.0, **self.held}
        self._random = np.random.default_rng(self.seed)
        self._pipe = deque([0.0] * round(self.dead_time_s / self.tick_s))
        self._states = [0.0] * len(self.lags_s)
        self._stages = [50.0] * (1 + len(self.sp_filters_s))
        self._pv = self._behind = 50.0
        self._limited = self._filtered = self._integral = 40.0
        self._error = self._p = self._d = self._error_behind = 0.0
        self._holding, self._settings = bool(self.holding_band), None
        self._ticks, self._now_s = 0, 0.0

    def advance(self, seconds):
        self._now_s += seconds
        while (self._ticks + 1) * self.tick_s <= self._now_s + 1e-9:
            self._ticks += 1
            self._pipe.append(self.values["OP"] - 40)
            flow = self.gain * self._pipe.popleft()
            for at, lag_s in enumerate(self.lags_s):
                before = self._states[at]
                self._states[at] += (flow - before) * -math.expm1(-self.tick_s / lag_s)
                flow = (before + self._states[at]) / 2
            self.values["PV"] = 50 + self._states[-1] + self.noise * self._random.standard_normal()
            if self._ticks % self.ticks_in_scan == 0:
                self._scan()

    def true_peak(self, tuning):
        """The larger of Ms and Mt for small signals, or infinity if the loop is unstable."""
        s = 1j * np.geomspace(1e-5, np.pi / self.scan_s, 20_000)
        back = np.exp(-s * self.scan_s)
        kp, ti_s, td_s = self._times(tuning)
        filter_s = self.tm_lag_s - self.scan_s / 2 if self.tm_lag_s else td_s / 10
        rate = (1 - back) / self.scan_s
        loop = kp * (1 + 1 / (ti_s * rate) + td_s * rate / (1 + filter_s * rate))
        loop *= self.gain * np.exp(-s * self.dead_time_s) * rate / s
        loop /= (1 + self.pv_filter_s * rate) * (1 + self.op_filter_s * rate)
        loop /= np.prod([1 + lag_s * s for lag_s in self.lags_s], axis=0)
        stable = abs(np.unwrap(np.angle(1 + loop))[-1]) < np.pi
        return np.max(np.maximum(1, np.abs(loop)) / np.abs(1 + loop)) if stable else math.inf

    def _times(self, tuning):
        td_s = max(tuning.get("Td", 0.0), self.scan_s if self.tm_lag_s else 0.0)
        return tuning["Kp"] * self.kp_unit, tuning["Ti"] * self.ti_unit_s, td_s

    def _smoothed(self, old, new, filter_s):
        return old + (new - old) * self.scan_s / (self.scan_s + filter_s)

    def _working_setpoint(self):
        stages, reach = self._stages, self.sp_rate * self.scan_s
        target = min(max(self.values["SP"], self.sp_limits[0]), self.sp_limits[1])
        stages[0] += min(max(target - stages[0], -reach), reach)
        for at, filter_s in enumerate(self.sp_filters_s, 1):
            stages[at] = self._smoothed(stages[at], stages[at - 1], filter_s)
        return stages[-1]

    def _scan(self):
        values, time_s = self.values, self._ticks * self.tick_s
        kp, ti_s, td_s = settings = self._times(values)
        values["SP_working"] = self._working_setpoint()
        self._pv = self._smoothed(self._pv, values["PV"], self.pv_filter_s)
        error = values["SP_working"] - self._pv
        error -= min(max(error, -self.subtracted_band), self.subtracted_band)
        crossed = error * self._error < 0
        self._holding = abs(error) < self.holding_band and (self._holding or crossed)
        if self.tm_lag_s:
            d = kp * td_s * (error - self._error_behind) / (self.scan_s / 2 + self.tm_lag_s)
            self._error_behind += d * self.scan_s / (kp * td_s)
        else:
            d = kp * td_s * (self._behind - self._pv) / (self.scan_s + td_s / 10)
            self._behind = self._smoothed(self._behind, self._pv, td_s / 10)

        in_manual = self.manual[0] <= time_s < self.manual[1]
        if in_manual:
            self._limited += self.manual[2] * self.scan_s / (self.manual[1] - self.manual[0])
        if in_manual or self._holding:
            self._integral = self._limited - kp * error - d
        else:
            if self.velocity or settings != self._settings:
                self._integral = self._limited - kp * self._error - (self._d if self.velocity else d)
            integral = self._integral + kp * self.scan_s / ti_s * error
            wanted, reach = kp * error + integral + d, self.op_rate * self.scan_s
            self._integral = integral if 0 < wanted < 100 else self._integral
            self._limited += min(max(min(max(wanted, 0), 100) - self._limited, -reach), reach)
        self._error, self._d, self._settings = error, d, settings
        self._filtered = self._smoothed(self._filtered, self._limited, self.op_filter_s)
        output = self._filtered + (self.added(time_s, values["SP"]) if self.added else 0.0)
        values["OP"] = (
            round(output / self.op_resolution) * self.op_resolution if self.op_resolution else output
        )
