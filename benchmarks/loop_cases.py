"""The test batch of 133 processes, the troubles of the field, and a simulated PLC to run them on.

The batch is after Åström and Hägglund, Journal of Process Control 14, 2004. Nothing here comes from labtuner.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import linalg, signal

SETPOINT, RESTING_OP, STEP, BAND = 50.0, 50.0, 5.0, 12.0
TROUBLES = ("clean", "noise", "drift", "load steps", "stiction", "coarse and slow", "filtered noise")


def _lags(*times):
    return reduce(np.convolve, ([time, 1.0] for time in times if time), [1.0])


def batch():
    """(name, numerator, denominator, dead time) of each process, in the paper's order."""
    times = [0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.3, 1.5, 2, 4, 6, 8, 10, 20, 50, 100, 200, 500]
    delays = [0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1]
    tenths = [n / 10 for n in range(1, 12)]
    return [
        *((f"P1 T={t}", [1], _lags(t), 1) for t in [*times, 1000]),
        *((f"P2 T={t}", [1], _lags(t, t), 1) for t in [0.01, *times]),
        *((f"P3 T={t}", [1], _lags(1, t, t), 0) for t in (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 2, 5, 10)),
        *((f"P4 n={n}", [1], _lags(*[1] * n), 0) for n in range(3, 9)),
        *((f"P5 a={a}", [1], _lags(1, a, a**2, a**3), 0) for a in tenths[:9]),
        *((f"P6 L={d}", [1], np.convolve([1, 0], _lags(1 - d)), d) for d in delays),
        *((f"P7 T={t} L={d}", [t], _lags(t, 1 - d), d) for t in (1, 2, 5, 10) for d in delays),
        *((f"P8 a={a}", [-a, 1], _lags(1, 1, 1), 0) for a in tenths),
        *((f"P9 T={t}", [1], np.convolve([1, 1], [t * t, 1.4 * t, 1]), 0) for t in tenths[:10]),
    ]


def beyond_the_batch():
    """What the batch lacks: runaways, ringing, a lead, and a level with an inverse response."""
    return [
        ("runaway T=5", [1], [5, -1], 0.5),
        ("runaway T=10", [1], np.convolve([10, -1], [0.5, 1]), 0.5),
        ("ringing 0.2", [1], [1, 0.4, 1], 0.2),
        ("ringing 0.3", [1], np.convolve([2, 1], [1, 0.6, 1]), 0.3),
        ("lead", [3, 1], _lags(8, 1), 0.7),
        ("drum level", [-0.3, 0.2], [1, 1, 0], 0.2),
    ]


@dataclass(frozen=True, eq=False)
class Case:
    """One process under one trouble.

    Its place in the batch sets its time scale, action, block and first tuning.
    """

    index: int
    name: str
    numerator: list
    denominator: list
    dead_time: float
    trouble: str = "clean"

    @cached_property
    def response_time(self):
        """In the batch's own time: the inverse of the highest frequency at which the process lags by 150°."""
        omega = np.geomspace(1e-4, 1e3, 3000)
        ratio = np.polyval(self.numerator, 1j * omega) / np.polyval(self.denominator, 1j * omega)
        phase = np.unwrap(np.angle(ratio)) - omega * self.dead_time
        phase -= 2 * np.pi * (phase[0] > 1)
        return 1 / omega[phase > -np.radians(150)][-1]

    @property
    def scan_s(self):
        """The process is stretched in time so that its response time is eight scans."""
        return (0.015, 0.1, 2.0)[self.index // 2 % 3]

    @property
    def direction(self):
        return -1.0 if self.index // 2 % 2 else 1.0

    @property
    def has_derivative(self):
        return self.index // 2 % 4 != 3

    @property
    def present(self):
        return ("sluggish", "oscillating", "slack", "sluggish", "oscillating")[self.index // 2 % 5]

    @property
    def noise(self):
        return STEP / {"noise": 25, "filtered noise": 15}.get(self.trouble, 200)

    @property
    def noise_memory(self):
        """The correlation of the noise in two scans in a row. Its damping is up to four response times."""
        damping_scans = (0.7, 2, 4, 8, 12, 20, 32)[self.index // 2 % 7]
        return np.exp(-1 / damping_scans) if self.trouble == "filtered noise" else 0.0

    @property
    def resolution(self):
        return STEP / 12 if self.trouble == "coarse and slow" else 0.0

    @property
    def scans_per_reading(self):
        return 6 if self.trouble == "coarse and slow" else 1

    @cached_property
    def sampled(self):
        """A, B for the newer input, B for the older, C, and the whole scans of dead time."""
        scan = self.response_time / 8
        a, b, c, _ = signal.tf2ss(self.numerator, self.denominator)
        whole, part = divmod(self.dead_time / scan, 1)

        def held_for(time):
            both = linalg.expm(np.block([[a, b], [np.zeros((1, len(a) + 1))]]) * time)
            return both[:-1, :-1], both[:-1, -1]

        (late_a, late_b), (early_a, early_b) = held_for((1 - part) * scan), held_for(part * scan)
        return late_a @ early_a, late_b, late_a @ early_b, c[0], int(whole)


class Plant:
    """The process under the `isa` block, with backward differences. Its registers change once in each scan.

    `load_size` is in OP's unit, and sets the size of the drift, the load steps and the valve's stiction.
    """

    def __init__(self, case, tuning, load_size, seed):
        self.case, self.tuning, self.setpoint = case, tuning, SETPOINT
        self.manual_op = None
        self.time_s, self.pv, self.op = 0.0, SETPOINT, RESTING_OP
        self._random, self._load_size = np.random.default_rng(seed), load_size
        self._state = np.zeros(len(case.sampled[0]))
        self._inputs = [0.0] * (case.sampled[4] + 2)
        self._scans, self._load, self._valve, self._noise = 0, 0.0, RESTING_OP, 0.0
        self._integral, self._derivative, self._before = RESTING_OP, 0.0, SETPOINT
        self._gain = tuning["Kp"]

    def advance_to(self, time_s):
        self.time_s = time_s
        while self._scans * self.case.scan_s <= time_s:
            self._scan()

    def _scan(self):
        case, (a, new, old, c, _) = self.case, self.case.sampled
        if self._scans % case.scans_per_reading == 0:
            memory = case.noise_memory**case.scans_per_reading
            self._noise = memory * self._noise + np.sqrt(1 - memory**2) * case.noise * self._random.normal()
            pv = SETPOINT + case.direction * float(c @ self._state) + self._noise
            self.pv = round(pv / case.resolution) * case.resolution if case.resolution else pv
        self.op = self._control() if self.manual_op is None else self.manual_op
        self._disturb()
        self._inputs = [*self._inputs[1:], self._valve - RESTING_OP + self._load]
        self._state = a @ self._state + new * self._inputs[1] + old * self._inputs[0]
        self._scans += 1

    def _control(self):
        gain, ti_s, td_s = self.tuning["Kp"], self.tuning["Ti"], self.tuning.get("Td", 0.0)
        scan_s, error = self.case.scan_s, self.case.direction * (self.setpoint - self.pv)
        rise, self._before = self.case.direction * (self.pv - self._before), self.pv
        self._derivative = (td_s / 10 * self._derivative - gain * td_s * rise) / (td_s / 10 + scan_s)
        self._integral += (self._gain - gain) * error
        self._gain, others = gain, gain * error + self._derivative
        grown = self._integral + gain * scan_s / ti_s * error
        self._integral = min(max(grown, min(self._integral, -others)), max(self._integral, 100 - others))
        return min(max(others + self._integral, 0.0), 100.0)

    def _disturb(self):
        trouble, size = self.case.trouble, self._load_size
        if trouble == "drift":
            # It wanders by `size` in 25 response times, and is drawn back slowly, so that OP stays in range.
            self._load += size * (self._random.normal() / np.sqrt(200) + 1 / 1000) - self._load / 3000
        elif trouble == "load steps" and self._random.random() < 1 / 250:
            self._load = self._random.choice([-size, size]) if self._load == 0 else 0.0
        # A sticking valve waits until OP is a band away, and then slips by half of that band.
        band, away = (size / 2 if trouble == "stiction" else 0.0), self.op - self._valve
        if abs(away) > band:
            self._valve = self.op - np.sign(away) * band / 2
