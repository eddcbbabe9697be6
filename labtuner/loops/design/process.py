"""The linear process that a PID's margins are worked out on: up to three poles, a zero and dead time."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import core_schema

from labtuner.records import Array

Complex = NDArray[np.complex128]


@dataclass(frozen=True)
class Process:
    """PV / OP = gain (1 + lead_s s) exp(-dead_time_s s) / ((s + pole) (1 + lag_s s (1 + second_lag_s s))).

    Each field is [models], so that one record holds a whole ensemble.
    """

    gain: Array
    """In PV a second, for each unit of OP."""
    pole: Array
    """In 1/s: 0 for an integrator, and negative for a process that runs away."""
    lag_s: Array
    second_lag_s: Array
    """The process rings if this is more than a quarter of `lag_s`."""
    lead_s: Array
    """Negative for an inverse response."""
    dead_time_s: Array

    @classmethod
    def of(
        cls,
        gain: float,
        pole: float,
        dead_time_s: float,
        lag_s: float = 0.0,
        second_lag_s: float = 0.0,
        lead_s: float = 0.0,
    ) -> "Process":
        """One model."""
        return cls(*np.array([[gain], [pole], [lag_s], [second_lag_s], [lead_s], [dead_time_s]], float))

    @classmethod
    def joined(cls, parts: Sequence["Process"]) -> "Process":
        return cls(*np.concatenate([astuple(part) for part in parts], axis=1))

    @classmethod
    def from_plain(cls, plain: Mapping[str, Sequence[float]]) -> "Process":
        return cls(**{name: np.array(values, float) for name, values in plain.items()})

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> core_schema.CoreSchema:
        """Lets a record that holds an ensemble be read back from JSON."""
        return core_schema.no_info_plain_validator_function(cls.from_plain)

    @property
    def plain(self) -> dict[str, list[float]]:
        """The fields, as JSON can hold them."""
        return {name: values.tolist() for name, values in vars(self).items()}

    def __len__(self) -> int:
        return len(self.gain)

    def __getitem__(self, models: Any) -> "Process":
        return Process(*(np.atleast_1d(each[models]) for each in vars(self).values()))

    def delayed(self, seconds: float) -> "Process":
        """With more dead time, or for negative `seconds` with less, down to none."""
        return replace(self, dead_time_s=np.maximum(self.dead_time_s + seconds, 0.0))

    def amplified(self, factor: float) -> "Process":
        return replace(self, gain=self.gain * factor)

    def without_direction(self) -> "Process":
        """As a controller with the right action sees it: the first model's gain is made positive."""
        return replace(self, gain=self.gain * np.sign(self.gain[0]))

    def at(self, s: Complex) -> Complex:
        """The transfer function [models, points] at the complex frequencies `s` [points], in rad/s."""
        gain, pole, lag, second_lag, lead, dead_time = (each[:, None] for each in vars(self).values())
        poles = (s + pole) * (1 + lag * s * (1 + second_lag * s))
        return np.asarray(gain * (1 + lead * s) * np.exp(-dead_time * s) / poles)

    def likeliest_at(self, s: Complex) -> Complex:
        """As `at`, for the first model: [points]."""
        return np.asarray(self[0].at(s)[0])

    def phase_lag(self, omega: Array) -> Array:
        """[models, frequencies] in radians, unwrapped, and leaving out the sign of the gain."""
        _, pole, lag, second_lag, lead, dead_time = (each[:, None] for each in vars(self).values())
        poles = np.arctan2(omega, pole) + np.arctan2(lag * omega, 1 - lag * second_lag * omega**2)
        return np.asarray(poles + dead_time * omega - np.arctan(lead * omega))

    def frequency_of_lag(self, degrees: float) -> float:
        """The highest frequency in rad/s at which the first model lags by no more than this.

        A model that never lags so little gives the frequency of its least lag.
        """
        omega = np.geomspace(1e-7, 1e4, 441)
        lag = self[0].phase_lag(omega)[0]
        within = np.flatnonzero(lag <= np.radians(degrees))
        return float(omega[within[-1] if len(within) else np.argmin(lag)])
