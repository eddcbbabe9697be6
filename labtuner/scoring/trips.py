"""The test that every sample must pass: finite, fresh and within its trip limits."""

import math
from collections.abc import Mapping

from labtuner.study import Study


def beyond_trip_limits(study: Study, values: Mapping[str, float]) -> str:
    """Which finite value lies outside its signal's trip limits, as a clause, or nothing."""
    for name, value in values.items():
        if (limits := study.signals[name].trip) and (why := outside_limits(study, name, value, limits)):
            return why
    return ""


def outside_limits(study: Study, name: str, value: float, limits: tuple[float, float]) -> str:
    low, high = limits
    if not math.isfinite(value) or low <= value <= high:
        return ""
    reading = f"{value:.6g} {study.signals[name].unit}".strip()
    return f"{name} reached {reading}, outside its trip limits {low:g} to {high:g}"


class TripMonitor:
    """Watches one run of samples."""

    def __init__(self, study: Study) -> None:
        self._study = study
        # A measured disturbance only helps the model, unless it has trip limits.
        disturbances = {*study.logged_signals} - {*study.internal_signals}
        self._may_fail = {name for name in disturbances if not study.signals[name].trip}
        self._last_change: dict[str, tuple[float, float]] = {}
        """By signal: its latest value, and the time since which it has had it."""

    def check(self, time_s: float, values: Mapping[str, float]) -> str:
        """Why these values must end the experiment, or nothing."""
        return self.unusable(time_s, values) or beyond_trip_limits(self._study, values)

    def unusable(self, time_s: float, values: Mapping[str, float]) -> str:
        """Which value is not finite or is stale, as a clause, or nothing. A sampled signal may have gaps."""
        for name, value in values.items():
            signal = self._study.signals[name]
            last, since_s = self._last_change.setdefault(name, (math.nan, time_s))
            if not signal.sampled and not math.isfinite(value) and name not in self._may_fail:
                return f"{name} read {value}, which is no valid value"
            if math.isfinite(value) if signal.sampled else value != last:
                self._last_change[name] = (value, time_s)
            elif signal.stale_s is not None and time_s - since_s >= signal.stale_s:
                how = "had no new sample" if signal.sampled else f"stayed at {value:.6g}"
                return f"{name} is stale: it has {how} for {time_s - since_s:g} s"
        return ""
