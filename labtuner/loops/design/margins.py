"""How far a PID loop is from instability, and how it answers a step, from its frequency response.

Processes here have a positive gain, as a controller with the right action sees them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, cast

import numpy as np

from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.design.noise import noise_gain
from labtuner.loops.design.process import Complex, Process
from labtuner.loops.records import NoiseColour
from labtuner.records import Array

# With this many points to a decade, the peak of a loop that is robust is missed by less than 1%.
_POINTS_PER_DECADE = 45
# Where dead time turns the phase by more than this between two points, in radians, the worst phase is taken.
_WIDEST_TURN = 0.6
# The inverse Laplace transform damps the response by e to this power over its period, which hides the
# wrap-around, and keeps the first half, where undoing the damping does not magnify its errors.
_DAMPING = 6.0
# A set-point's error counts for this many times as long as the step took. A tail that lasts longer is about
# 2% of the step or less, and its area rests on a pole that is too slow for the experiments to show.
_LONGEST_TAIL = 50.0
SLOWEST = 1e-3
"""How much further down in frequency a design looks for a slow tuning: from a second's lag to many hours."""
SETTLED_WITHIN = 0.05
"""A step response has settled once it stays within this share of the step."""


class FrequencyResponse:
    """An ensemble's response on a grid that is wide enough for any sensible tuning."""

    def __init__(self, process: Process, period_s: float = 0.0, density: int = 1, slow: bool = False) -> None:
        """With `slow` it is as exact for a tuning that is far slower than the process would allow."""
        self.process = process
        centre = process.frequency_of_lag(170)
        highest = np.pi / period_s if period_s else 300 * centre
        centre = min(centre, highest / 3)
        lowest = min(centre, process.frequency_of_lag(120)) / (30 / SLOWEST if slow else 30)
        self.lowest = lowest
        """Below this frequency, the grid serves only to count the turns of the phase."""
        count = int(density * _POINTS_PER_DECADE * np.log10(highest / lowest))
        parts = [
            lowest * np.geomspace(1e-6, 1, 24 * density, endpoint=False),
            np.geomspace(lowest, highest, count),
        ]
        if process.second_lag_s[0] > 2 * process.lag_s[0] > 0:
            resonance = 1 / np.sqrt(process.lag_s[0] * process.second_lag_s[0])
            parts.append(resonance * np.linspace(0.85, 1.15, 31))
        self.omega: Array = np.unique(np.concatenate(parts).clip(max=highest))
        self._response = process.at(1j * self.omega)
        self._blurred = process.dead_time_s[:, None] * np.gradient(self.omega) > _WIDEST_TURN

    def loop(self, gains: PidGains, models: slice = slice(None)) -> Complex:
        """The loop's transfer function, [*tunings, models, frequencies]."""
        return np.asarray(gains.response(self.omega)[..., None, :] * self._response[models])

    @np.errstate(all="ignore")
    def peaks(self, gains: PidGains, models: slice = slice(None)) -> Array:
        """The larger of Ms and Mt, [*tunings, models]. It is infinite for a loop that is unstable."""
        loop = gains.response(self.omega).astype(np.complex64)[..., None, :] * self._response[models].astype(
            np.complex64
        )
        real, imaginary = loop.real + 1, loop.imag
        size = np.abs(loop)
        distance = np.where(self._blurred[models], np.maximum(1 - size, 0) ** 2, real**2 + imaginary**2)
        peaks = np.sqrt((np.maximum(size, 1) ** 2 / distance).max(axis=-1)).astype(float)

        # Nyquist's criterion, since an unstable loop can have a low peak. The phase of 1 + L is followed down
        # from the highest frequency. With the phases of the integral and the first pole, it must end at 0.
        below = imaginary < 0
        crossing = (below[..., 1:] != below[..., :-1]) & (real[..., 1:] + real[..., :-1] < 0)
        turns = 2 * (crossing & below[..., 1:]).sum(axis=-1) - crossing.sum(axis=-1)
        phase = np.arctan2(imaginary[..., 0], real[..., 0]) - 2 * np.pi * turns
        phase += np.arctan2(self.omega[0], self.process.pole[models])
        phase += np.pi / 2 * (np.asarray(gains.ki) > 0)[..., None]
        return np.where((np.abs(phase) < 0.75 * np.pi) & (size[..., -1] < 1), peaks, np.inf)

    @np.errstate(all="ignore")
    def noise_gain(self, gains: PidGains, held_s: float, colour: NoiseColour) -> Array:
        """OP's standard deviation over the sensor's [*tunings], for readings that each last `held_s`."""
        to_op = gains.response(self.omega) / (1 + self.loop(gains, slice(1))[..., 0, :])
        return noise_gain(self.omega, to_op, gains.period_s, held_s, colour)


def gain_and_phase_margins(response: FrequencyResponse, gains: PidGains) -> tuple[float | None, float | None]:
    """The gain margin as a factor and the phase margin in degrees, of a stable loop on the first model.

    Each is None if the loop has no such crossing.
    """
    loop = response.loop(gains, slice(1))[0]
    size, phase = np.log(np.abs(loop) + 1e-300), np.unwrap(np.angle(loop))
    sizes = np.exp(_where_zero(np.sin(phase), size, np.cos(phase) < 0))
    lags = _where_zero(size, phase, np.ones(len(loop), bool))
    below_one = sizes[sizes < 1]
    gain_margin = float(1 / below_one.max()) if len(below_one) else None
    phase_margin = float(np.degrees(np.abs(lags % (2 * np.pi) - np.pi).min())) if len(lags) else None
    return gain_margin, phase_margin


def _where_zero(crossing: Array, values: Array, allowed: np.ndarray[tuple[int], np.dtype[np.bool_]]) -> Array:
    """`values`, interpolated to where `crossing` changes sign."""
    index = np.flatnonzero((crossing[:-1] * crossing[1:] < 0) & allowed[:-1])
    share = crossing[index] / (crossing[index] - crossing[index + 1])
    return np.asarray(values[index] + share * (values[index + 1] - values[index]))


class Linear(Protocol):
    """A `Process`, or what a loop sees of a plant whose other loops are closed."""

    def likeliest_at(self, s: Complex) -> Complex:
        """The transfer function [..., points] of the likeliest model."""


@dataclass(frozen=True)
class EachModel:
    """A `Linear` for a whole ensemble. With gains [tunings, 1], responses are [tunings, models, points]."""

    process: Process

    def likeliest_at(self, s: Complex) -> Complex:
        return self.process.at(s)


@dataclass(frozen=True)
class StepResponses:
    """Of stable loops on one model, to steps of 1 at time 0. They come from the inverse Laplace transform."""

    process: Linear
    gains: PidGains
    duration_s: float
    points: int = 256

    @property
    def time_s(self) -> Array:
        return self.duration_s * np.arange(self.points) / self.points

    def load(self) -> Array:
        """PV [*tunings, points] after a step that adds to OP."""
        process, feedback, _ = self._parts
        return self._invert(process / (1 + process * feedback))

    def load_output(self) -> Array:
        """The block's OP [*tunings, points] after that step."""
        process, feedback, _ = self._parts
        return self._invert(-process * feedback / (1 + process * feedback))

    def setpoint(self) -> Array:
        """PV [*tunings, points] after a set-point step."""
        process, feedback, forward = self._parts
        return self._invert(process * forward / (1 + process * feedback))

    def setpoint_output(self) -> Array:
        """OP [*tunings, points] after a set-point step."""
        process, feedback, forward = self._parts
        return self._invert(forward / (1 + process * feedback))

    def load_error(self) -> Array:
        """The integral of |PV| [*tunings] after a load step. A slow tail beyond the duration is included."""
        step_s, pv = self.duration_s / self.points, self.load()
        # The integral of PV itself over all time is known: it is 1 / ki.
        with np.errstate(divide="ignore"):
            tail = 1 / np.asarray(self.gains.ki, float) - step_s * pv.sum(axis=-1)
        return np.asarray(step_s * np.abs(pv).sum(axis=-1) + np.abs(tail))

    def setpoint_error(self) -> Array:
        """The integral of |SP - PV| [*tunings] after a set-point step, in seconds, with a slow tail."""
        step_s, error = self.duration_s / self.points, 1 - self.setpoint()
        # The integral of the error itself over all time is its transform near s = 0.
        s = np.array([1e-7 / self.duration_s + 0j])
        process, feedback, forward = self._at(s)
        whole = ((1 + process * (feedback - forward)) / (1 + process * feedback) / s).real[..., 0]
        error[..., 0] /= 2  # The trapezoid rule.
        seen, tail = step_s * np.abs(error).sum(axis=-1), np.abs(whole - step_s * error.sum(axis=-1))
        left_s = np.maximum(_LONGEST_TAIL * seen - self.duration_s, 0)
        return np.asarray(seen + np.minimum(tail, np.abs(error[..., -1]) * left_s))

    @property
    def _s(self) -> Complex:
        return laplace_points(self.duration_s, self.points)

    @cached_property
    def _parts(self) -> tuple[Complex, Complex, Complex]:
        return self._at(self._s)

    def _at(self, s: Complex) -> tuple[Complex, Complex, Complex]:
        omega, gains = cast(Array, s / 1j), self.gains
        return self.process.likeliest_at(s), gains.response(omega), gains.setpoint_response(omega)

    def _invert(self, transfer: Complex) -> Array:
        return step_response(transfer, self.duration_s)


def laplace_points(duration_s: float, points: int) -> Complex:
    """The complex frequencies [points + 1] at which `step_response` needs a transfer function."""
    return np.asarray((_DAMPING + 2j * np.pi * np.arange(points + 1)) / (2 * duration_s))


def step_response(transfer: Complex, duration_s: float) -> Array:
    """[..., points] at even times from 0, for a stable `transfer` [..., points + 1] at `laplace_points`."""
    points = transfer.shape[-1] - 1
    # The window takes away the ripples that cutting off the spectrum would leave beside a jump.
    window = np.sinc(np.arange(points + 1) / points) / laplace_points(duration_s, points)
    damped = np.fft.irfft(transfer * window)[..., :points] * points / duration_s
    response = damped * np.exp(_DAMPING * np.arange(points) / (2 * points))
    # What the damping leaves of the wrap-around would pass for an overshoot of a quarter of a percent.
    return np.asarray(response - np.exp(-_DAMPING) * response[..., -1:])


def settling_time_s(process: Process, gains: PidGains) -> float | None:
    """After a set-point step, for one stable tuning. None if PV does not come to the set-point."""
    duration_s = 30 / process.frequency_of_lag(150)
    for _ in range(7):
        steps = StepResponses(process, gains, duration_s, 1024)
        outside = np.flatnonzero(np.abs(steps.setpoint() - 1) > SETTLED_WITHIN)
        last = outside[-1] + 1 if len(outside) else 1
        if last < steps.points / 2:
            return float(steps.time_s[last])
        duration_s *= 4
    return None
