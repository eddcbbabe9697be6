"""One description of any PID, and the conversion between it and the numbers that a vendor's block holds."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labtuner.records import Array, Tuning
from labtuner.study.loop_section import FILTER, LoopSection

Numbers = Any
"""A float, or an array of floats with one for each tuning."""

_SECONDS = {"s": 1.0, "min": 60.0, "ms": 0.001, "1/s": 1.0, "1/min": 60.0}


@dataclass(frozen=True)
class PidGains:
    """OP = kp (b SP - PV) + ki ∫ (SP - PV) dt + kd s / (1 + filter_s s) (c SP - PV), for positive action.

    Gains are in OP for each unit of PV, and times in seconds. They carry no direction: for a plant whose PV
    falls when OP rises, the block's output has the opposite sign. Fields may be arrays of one shape.
    """

    kp: Numbers
    ki: Numbers = 0.0
    kd: Numbers = 0.0
    filter_s: Numbers = 0.0
    setpoint_weight: Numbers = 1.0
    """b"""
    derivative_weight: Numbers = 0.0
    """c"""
    period_s: float = 0.0
    """How often the block runs; 0 for a continuous one."""
    pv_filter_s: Numbers = 0.0
    op_filter_s: float = 0.0
    """First-order filters before and after the law."""
    least_td_periods: float = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the tunings; () for one."""
        return np.broadcast_shapes(*map(np.shape, vars(self).values()))

    def taken(self, index: Any) -> "PidGains":
        """Some of the tunings, by an index into the flattened list of them."""
        shape = self.shape
        shared = ("period_s", "op_filter_s", "least_td_periods")
        own = {name: each for name, each in vars(self).items() if name not in shared}
        return replace(
            self, **{name: np.broadcast_to(each, shape).ravel()[index] for name, each in own.items()}
        )

    @property
    def acting_kd(self) -> Numbers:
        """`kd`, or more in a block that raises a short derivative time."""
        least = self.kp * self.least_td_periods * self.period_s
        return np.maximum(self.kd, least) if self.least_td_periods else self.kd

    @property
    def ti_s(self) -> Numbers:
        """The ideal form's integral time, or 0 with no integral."""
        return ratio(self.kp, self.ki)

    @property
    def td_s(self) -> Numbers:
        """The ideal form's derivative time."""
        return ratio(self.kd, self.kp)

    def response(self, omega: Array) -> NDArray[np.complex128]:
        """From -PV to OP at `omega` [frequencies] in rad/s, above 0. Returns [*tunings, frequencies].

        With a period, the integral and the derivative are backward differences, and holding the output
        between scans adds half a period of dead time. It is then valid up to π / period_s.
        """
        return self._response(omega, 1.0, 1.0, self.pv_filter_s)

    def setpoint_response(self, omega: Array) -> NDArray[np.complex128]:
        """As `response`, from SP to OP."""
        return self._response(omega, self.setpoint_weight, self.derivative_weight, 0.0)

    def _response(
        self, omega: Array, b: Numbers, c: Numbers, input_filter_s: Numbers
    ) -> NDArray[np.complex128]:
        s = 1j * np.asarray(omega)
        hold = np.exp(-s * self.period_s / 2)
        if self.period_s:
            s = -np.expm1(-s * self.period_s) / self.period_s
        kp, ki, kd, filter_s = (
            np.asarray(each)[..., None] for each in (self.kp * b, self.ki, self.acting_kd * c, self.filter_s)
        )
        filters = (1 + np.asarray(input_filter_s)[..., None] * s) * (1 + self.op_filter_s * s)
        return np.asarray((kp + ki / s + kd * s / (1 + filter_s * s)) * (hold / filters))


class Block:
    """The PID block that [loop] declares.

    Its settings are named after `known`, the study's tags or parameters, unless `names` gives them outright.
    """

    def __init__(
        self, section: LoopSection, known: Collection[str] = (), names: tuple[str, ...] = ()
    ) -> None:
        self.section = section
        self.names = names or section.tuning_names(known)
        """Of the gain, the integral setting, a PID's derivative setting, and last any filter on PV."""
        self.law_names = tuple(name for name in self.names if name != FILTER)
        self.has_derivative, self.has_filter = len(self.law_names) == 3, FILTER in self.names
        self.op_range, self.dead_band, self.period_s = section.op_range, section.dead_band, section.period_s
        keys = {"period_s", "pv_filter_s", "op_filter_s", "least_td_periods"}
        self._surroundings = section.model_dump(include=keys)
        self._is_band = section.gain_unit.startswith("band")
        self._is_rate = section.integral_unit.startswith("1/")
        self._integral_s = _SECONDS[section.integral_unit]
        self._derivative_s = _SECONDS[section.derivative_unit or "s"]

        op_span = section.op_range[1] - section.op_range[0]
        pv_span = section.pv_range[1] - section.pv_range[0] if section.pv_range else math.nan
        # OP for each unit of PV, when the block's gain or proportional band is 1.
        self._scale = {
            "op_per_pv": 1.0,
            "percent_per_pv": op_span / 100,
            "percent_per_percent": op_span / pv_span,
            "band": op_span,
            "band_percent": 100 * op_span / pv_span,
        }[section.gain_unit]

    def changed(self, keys: Mapping[str, Any]) -> "Block":
        """The block with other values for these keys of [loop], and the same names."""
        return Block(self.section.model_copy(update=keys), names=self.names)

    @property
    def units(self) -> dict[str, str]:
        """The unit of each of `names`, to show beside its value."""
        section = self.section
        gain = {
            "op_per_pv": "OP/PV",
            "percent_per_pv": "%/PV",
            "percent_per_percent": "%/%",
            "band": "PV units",
            "band_percent": "% of span",
        }[section.gain_unit]
        repeats = self._is_rate and section.form != "parallel"
        integral = section.integral_unit.replace("1/", "repeats/") if repeats else section.integral_unit
        units = dict(zip(self.law_names, (gain, integral, section.derivative_unit or ""), strict=False))
        return units | ({FILTER: "s"} if self.has_filter else {})

    def gains(self, tuning: Mapping[str, Numbers]) -> PidGains:
        """What the block does with these numbers, whatever their sign. A setting of 0 turns its term off."""
        gain, integral, derivative = (*(np.abs(tuning[name]) for name in self.law_names), 0.0)[:3]
        tf_s = np.abs(tuning[FILTER]) if self.has_filter else 0.0
        gain = ratio(self._scale, gain) if self._is_band else self._scale * gain
        rate = integral / self._integral_s if self._is_rate else ratio(1 / self._integral_s, integral)
        derivative_s = derivative * self._derivative_s
        if self.section.form == "parallel":
            return self._parallel(gain, self._term_scale * rate, self._term_scale * derivative_s, tf_s)
        return self.from_times(gain, ratio(1.0, rate), derivative_s, tf_s)

    def from_times(self, gain: Numbers, ti_s: Numbers, td_s: Numbers = 0.0, tf_s: Numbers = 0.0) -> PidGains:
        """The gains for a gain in OP for each unit of PV and two times, with this block's filter and weights.

        The three are those of the series form for a series block, and of the ideal form for any other. So
        the block can hold every result, and a design can search over them. `ti_s` = 0 means no integral.
        `tf_s` counts only in a block that has that setting.
        """
        td_s = td_s * self.has_derivative
        ki = ratio(gain, ti_s)
        if self.section.form != "series":
            return self._parallel(gain, ki, gain * td_s, tf_s)
        # K (1 + 1 / Ti s) (1 + Td s) / (1 + Tf s), in partial fractions.
        filter_s = self._filter_s(td_s)
        kp = gain + ki * (td_s - filter_s)
        kd = gain * td_s - kp * filter_s
        # The set-point passes through the lead (1 + Td s) / (1 + Tf s) only as far as D acts on the error.
        b, c = self.section.proportional_on, self.section.derivative_on or 0.0
        weight = ratio(b * gain + c * (kp - gain), kp)
        return PidGains(kp, ki, kd, filter_s, weight, c, **self._around(tf_s))

    def tuning(self, gains: PidGains, like: Mapping[str, float] | None = None) -> Tuning:
        """The block's own numbers for one set of gains: the inverse of `gains`.

        The gain takes its sign from `negative_gain`, or else from `like`, the tuning that the PLC holds. A
        series block cannot have complex zeros, and gets the nearest real pair for them.
        """
        gain, ti_s, td_s = float(gains.kp), float(gains.ti_s), float(gains.td_s)
        if self.section.form == "series":
            gain, ti_s, td_s = self._series_times(gains)
        rate = float(ratio(1.0, ti_s))
        negative = self.section.negative_gain
        if negative is None:
            negative = like is not None and any(like.get(name, 0.0) < 0 for name in self.names)
        sign = -1.0 if negative else 1.0
        if self.section.form == "parallel":
            rate, td_s = (sign * float(each) / self._term_scale for each in (gains.ki, gains.kd))
        values = (
            sign * (ratio(self._scale, gain) if self._is_band else gain / self._scale),
            rate * self._integral_s if self._is_rate else ratio(1 / self._integral_s, rate),
            td_s / self._derivative_s,
        )
        tuning = {name: float(value) + 0.0 for name, value in zip(self.law_names, values, strict=False)}
        if self.has_filter:
            tuning[FILTER] = max(float(gains.pv_filter_s) - self.section.pv_filter_s, 0.0)
        return tuning

    def rounded_tuning(self, gains: PidGains, like: Mapping[str, float] | None = None) -> Tuning:
        """As `tuning`, rounded to what a person would type."""
        return {name: float(f"{value:.4g}") for name, value in self.tuning(gains, like).items()}

    @property
    def _term_scale(self) -> float:
        """As `_scale`, for a parallel block's other two terms. Beside a band they are on percent."""
        return self._scale / 100 if self._is_band else self._scale

    def _parallel(self, kp: Numbers, ki: Numbers, kd: Numbers, tf_s: Numbers) -> PidGains:
        b, c = self.section.proportional_on, self.section.derivative_on or 0.0
        filter_s = self._filter_s(ratio(kd, kp) if self.section.filter_ratio else kd)
        return PidGains(kp, ki, kd, filter_s, b, c, **self._around(tf_s))

    def _around(self, tf_s: Numbers) -> dict[str, Numbers]:
        """Tf adds to any filter on PV that the block has besides."""
        if not self.has_filter:
            return self._surroundings
        return self._surroundings | {"pv_filter_s": self.section.pv_filter_s + tf_s}

    def _filter_s(self, td_s: Numbers) -> Numbers:
        if self.section.filter_ratio:
            return td_s / self.section.filter_ratio
        return (self.section.filter_s or 0.0) * ((td_s > 0) | bool(self.section.least_td_periods))

    def _series_times(self, gains: PidGains) -> tuple[float, float, float]:
        """K, Ti and Td of the series form. The two times are those of the controller's zeros."""
        kp, ki, kd, filter_s = (float(each) for each in (gains.kp, gains.ki, gains.kd, gains.filter_s))
        if ki == 0:
            return kp, 0.0, float(ratio(kd, kp)) + filter_s
        total_s, product = kp / ki + filter_s, (kd + kp * filter_s) / ki
        longer_s = total_s / 2 + math.sqrt(max(total_s**2 / 4 - product, 0.0))
        shorter_s = min(product / longer_s, longer_s) if longer_s else 0.0
        # Td is the shorter one, unless the filter shows that it is the longer.
        mismatch = [abs(self._filter_s(td_s) - filter_s) for td_s in (shorter_s, longer_s)]
        if filter_s and math.isclose(self._filter_s(longer_s), filter_s) and mismatch[1] < mismatch[0]:
            longer_s, shorter_s = shorter_s, longer_s
        return ki * longer_s, longer_s, shorter_s


def ratio(above: Numbers, below: Numbers) -> Numbers:
    """`above` over `below`, and 0 where `below` is 0."""
    above, below = np.broadcast_arrays(np.asarray(above, float), np.asarray(below, float))
    return np.divide(above, below, out=np.zeros(above.shape), where=below != 0)[()]
