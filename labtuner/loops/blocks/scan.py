"""A declared PID block, run scan by scan as a PLC runs it, with its limits, its filters and its dead band."""

import math
from collections.abc import Mapping
from dataclasses import replace

from labtuner.loops.blocks.blocks import Block
from labtuner.records import Tuning


class RunningBlock:
    """A `Controller` on the signals SP, PV and OP. The integral and the derivative are backward differences.

    `action` is the block's direction switch: 1 if a positive gain raises OP when PV is below SP, else -1.
    """

    def __init__(self, block: Block, scan_s: float, action: float = 1.0) -> None:
        self._block, self._scan_s, self._action = block, scan_s, action

    def begin(self, tuning: Tuning) -> None:
        """Forget the past. The next step carries on from the OP that it is given."""
        self._output = self._derivative_input = math.nan
        self._integral = self._derivative = 0.0
        self.retune(tuning)

    def retune(self, tuning: Tuning) -> None:
        """Take new settings while running. The integral absorbs the jump that they would cause."""
        gains = replace(self._block.gains(tuning), period_s=self._scan_s)
        if not self._block.has_derivative:
            gains = replace(gains, least_td_periods=0.0)
        sign = self._action * (-1.0 if any(tuning[name] < 0 for name in self._block.names) else 1.0)
        smoothing_s = float(gains.filter_s) + self._scan_s
        self._kp = sign * float(gains.kp)
        self._integral_step = sign * float(gains.ki) * self._scan_s
        self._derivative_step = sign * float(gains.acting_kd) / smoothing_s
        self._derivative_memory = float(gains.filter_s) / smoothing_s
        # The share of its last value that each filter keeps.
        self._pv_memory, self._op_memory = (
            float(each / (each + self._scan_s)) for each in (gains.pv_filter_s, gains.op_filter_s)
        )
        self._weights = float(gains.setpoint_weight), float(gains.derivative_weight)
        if not math.isnan(self._derivative_input):
            self._derivative = 0.0
            self._integral = self._output - self._proportional(*self._last)

    def step(self, measured: Mapping[str, float]) -> dict[str, float] | None:
        """One scan. Returns the new OP, or None if SP or PV is not a number."""
        setpoint, actual = measured["SP"], measured["PV"]
        if not math.isfinite(setpoint - actual):
            return None
        low, high = self._block.op_range
        if math.isnan(self._derivative_input):
            self._filtered_pv, self._filtered_op = actual, measured.get("OP", low)
        actual = self._filtered_pv = actual + self._pv_memory * (self._filtered_pv - actual)
        # The dead band is taken off the error, so that leaving it causes no jump.
        band = self._block.dead_band
        actual += min(max(setpoint - actual, -band), band)
        proportional, derivative_input = (
            self._proportional(setpoint, actual),
            self._weights[1] * setpoint - actual,
        )
        if math.isnan(self._derivative_input):
            self._integral, self._derivative_input = self._filtered_op - proportional, derivative_input
        self._derivative *= self._derivative_memory
        self._derivative += self._derivative_step * (derivative_input - self._derivative_input)
        p_and_d = proportional + self._derivative
        # The integral grows until the output reaches its limit, and no further.
        unclamped = self._integral + self._integral_step * (setpoint - actual)
        self._integral = min(
            max(unclamped, min(self._integral, low - p_and_d)), max(self._integral, high - p_and_d)
        )
        self._output = min(max(p_and_d + self._integral, low), high)
        self._derivative_input, self._last = derivative_input, (setpoint, actual)
        self._filtered_op = self._output + self._op_memory * (self._filtered_op - self._output)
        return {"OP": self._filtered_op}

    def _proportional(self, setpoint: float, actual: float) -> float:
        return self._kp * (self._weights[0] * setpoint - actual)
