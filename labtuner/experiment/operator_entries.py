"""Tells a set-point that an operator has entered from one that we or the PLC put there.

It is shown every read and write of the device, so it also notices an entry that was made while no experiment
was watching: during an outage, a slow write, or a restore that is being refused.
"""

import math
from collections.abc import Iterable, Mapping

from labtuner.errors import VoidError
from labtuner.rig import Settings
from labtuner.scoring.setpoint_monitor import setpoint_tolerances
from labtuner.study import Study
from labtuner.system.clock import now_s

# A reading older than this is taken again before a set-point is written. A judgement: a little less than
# an operator needs to react to what the plant does.
_FRESH_S = 0.2
# As a share of its value: how far a PLC may round a parameter.
_PARAMETER_ROUNDING = 0.05


class _Setting:
    """What one setting may read without anyone else having touched it."""

    def __init__(self, rounding: float | None = None, least_move: float = 0.0) -> None:
        """Without a `rounding` it is a parameter, for which that is a share of the value."""
        self._rounding, self._least_move = rounding, least_move
        self._shown: list[float] = []
        self._written: list[float] = []
        """The values that were sent since the PLC last showed the latest of them."""
        self._held: set[float] = set()
        """The values that the PLC is known to allow."""
        self._ramps_or_limits = False
        self.foreign: float | None = None
        """The latest reading, if neither we nor the PLC explain it."""

    def note_write(self, value: float) -> None:
        self._written.append(value)
        self.foreign = None

    def note_read(self, reading: float) -> None:
        self.foreign = None
        if self._written and self._is_rounded(reading, self._written[-1]) and self._is_news(reading):
            self._held.add(aim := self._written[-1])
            self.settle(reading)
            # A ramp may still have the last bit to go.
            self._shown += [aim] * self._ramps_or_limits
        elif not self._shown:
            self._shown = [reading]
            self._held.add(reading)
        elif not self._has_shown(reading):
            if any(self._is_rounded(reading, each) for each in self._written):
                self._shown.append(reading)
            elif self._is_on_the_way(reading):
                self._shown.append(reading)
                self._ramps_or_limits = True
            else:
                self.foreign = reading

    def settle(self, reading: float) -> None:
        self._shown, self._written, self.foreign = [reading], [], None

    def _has_shown(self, reading: float) -> bool:
        if self._ramps_or_limits and not self._written and min(self._shown) <= reading <= max(self._shown):
            return True
        return any(abs(reading - each) <= self._least_move for each in self._shown)

    def _is_news(self, reading: float) -> bool:
        """A step that is smaller than the rounding has not been taken while the old value still shows."""
        return reading not in self._shown or abs(reading - self._written[-1]) <= self._least_move

    def _is_rounded(self, reading: float, written: float) -> bool:
        rounding = _PARAMETER_ROUNDING * abs(written) if self._rounding is None else self._rounding
        return abs(reading - written) <= rounding

    def _is_on_the_way(self, reading: float) -> bool:
        """A PLC may limit or ramp a value, unless it has held that value before and has never done either."""
        if not self._written or (self._held.issuperset(self._written) and not self._ramps_or_limits):
            return False
        return min(self._shown + self._written) <= reading <= max(self._shown + self._written)


def is_none_of_ours(study: Study, name: str, reading: float, original: float) -> bool:
    """Whether a set-point reads a value in its range that neither an experiment nor a restore writes."""
    rounding, least_move = setpoint_tolerances(study, name)
    low, high = study.signals[name].range
    ours = [value for _, value in study.experiment.setpoints.get(name, [])]
    ours += [value for each, value in study.experiment.reset_values.items() if each == name]
    is_other = abs(reading - original) > least_move and all(abs(reading - each) > rounding for each in ours)
    return is_other and low <= reading <= high and not study.is_switch(name)


def moved_by_operator(entries: Settings) -> VoidError:
    """The error that ends the experiment in hand, and has the campaign keep these set-points and pause."""
    moves = " and ".join(f"{name} to {value:.6g}" for name, value in entries.items())
    return VoidError(f"someone else moved {moves}", entries)


class OperatorEntries:
    """`names` are the settings that the device holds. Use it under the device's lock."""

    def __init__(self, study: Study, names: Iterable[str]) -> None:
        self._study = study
        self.names = [name for name in names if name not in study.inputs and not study.is_switch(name)]
        self.baseline: Settings = {}
        """The plant's own settings, to which its watchdog may go back."""
        self.forget()

    def forget(self) -> None:
        """Take whatever is read next as it is."""
        self._setpoints = {
            name: _Setting(*setpoint_tolerances(self._study, name))
            for name in self.names
            if name in self._study.setpoints
        }
        self._tuning = {name: _Setting() for name in self.names if name not in self._setpoints}
        self._read_at_s = -math.inf

    def note_write(self, values: Mapping[str, float]) -> None:
        """Call this before the write, since one that fails may still have arrived."""
        for name, setting in (self._setpoints | self._tuning).items():
            if name in values:
                setting.note_write(values[name])

    def note_read(self, values: Mapping[str, float]) -> None:
        for name, setting in (self._setpoints | self._tuning).items():
            if math.isfinite(values.get(name, math.nan)):
                setting.note_read(values[name])
        if values.keys() >= self._setpoints.keys():
            self._read_at_s = now_s()

    def put_down_to_the_plc(self, name: str, reading: float) -> None:
        """Take this reading of a set-point for the PLC's own doing, if it would else count as an entry."""
        if name in self._setpoints and self._setpoints[name].foreign is not None:
            self._setpoints[name].settle(reading)

    @property
    def need_reading(self) -> bool:
        """Whether `names` should be read before `take`: for a fresh look, or to confirm an entry."""
        return bool(self._setpoints) and (now_s() - self._read_at_s > _FRESH_S or bool(self._entries()))

    def take(self) -> Settings:
        """The set-points that an operator has entered. Each entry is returned once."""
        entries = self._entries()
        for name, value in entries.items():
            self._setpoints[name].settle(value)
        return {} if self._restarted() else entries

    def _entries(self) -> Settings:
        """A value outside the signal's range is more likely what a restart has left."""
        entries = {}
        for name, setting in self._setpoints.items():
            value, (low, high) = setting.foreign, self._study.signals[name].range
            if value is not None and value != self.baseline.get(name) and low <= value <= high:
                entries[name] = value
        return entries

    def _restarted(self) -> bool:
        """A restart replaces the tuning too. So does a watchdog, but with the plant's own."""
        watchdog = self._study.rig.heartbeat is not None
        return any(
            setting.foreign is not None and not (watchdog and setting.foreign == self.baseline.get(name))
            for name, setting in self._tuning.items()
        )
