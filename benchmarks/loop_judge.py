"""What a tuning truly does on a case's process, and the best that any tuning could do.

It shares no code with labtuner: it works in discrete time, with the closed loop's poles and by simulation.
Run it to compare it with values that are known by calculation.
"""

from dataclasses import dataclass

import numpy as np
from loop_cases import Case
from scipy import optimize, signal

ROBUSTNESS, OUTPUT_NOISE = 1.6, 2.0


@dataclass(frozen=True)
class Verdict:
    peak: float = np.inf
    load_error: float = np.inf
    output_noise: float = np.inf
    largest_load_deviation: float = np.inf
    settling_s: float = np.inf


class Judge:
    """Polynomials are in powers of 1/z.

    A slow transmitter's hold counts as a moving average over its period.
    """

    def __init__(self, case):
        self.case = case
        a, new, old, c, whole = case.sampled
        (for_new,), self._poles = signal.ss2tf(a, new[:, None], c[None], [[0]])
        (for_old,), _ = signal.ss2tf(a, old[:, None], c[None], [[0]])
        self._zeros = np.r_[np.zeros(whole), np.r_[for_new, 0] + np.r_[0, for_old]]
        self._hold = np.ones(case.scans_per_reading) / case.scans_per_reading
        self._back = np.exp(-1j * np.r_[np.geomspace(1e-5, 0.05, 250), np.linspace(0.052, np.pi, 700)])
        self._process = self._at(np.convolve(self._zeros, self._hold)) / self._at(self._poles)

    def _at(self, polynomial):
        return np.polyval(polynomial[::-1], self._back)

    def verdict(self, tuning):
        gain, ti_s, td_s, scan_s = tuning["Kp"], tuning["Ti"], tuning.get("Td", 0.0), self.case.scan_s
        smoothing = np.array([1, -td_s / (td_s + 10 * scan_s)])
        on_error = gain * np.convolve([1 + scan_s / ti_s, -1], smoothing)
        above = on_error + gain * td_s / (td_s / 10 + scan_s) * np.array([1, -2, 1])
        below = np.convolve([1, -1], smoothing)
        closed = np.convolve(np.convolve(self._zeros, self._hold), above)
        closed[: len(self._poles) + 2] += np.convolve(self._poles, below)
        slowest = np.abs(np.roots(closed)).max()
        if not slowest < 1:
            return Verdict()
        loop = self._process * self._at(above) / self._at(below)
        peak = np.max(np.maximum(1, np.abs(loop)) / np.abs(1 + loop))

        step = np.ones(int(np.clip(-8 / np.log(slowest), 200, 100_000)))
        load = signal.lfilter(np.convolve(self._zeros, below), closed, step)
        setpoint = signal.lfilter(np.convolve(self._zeros, on_error), closed, step)
        # What one random draw adds to the readings, each held until the next. Rounding has no memory.
        readings, to_op = np.arange(len(step)) // len(self._hold), np.convolve(self._poles, above)
        memory = self.case.noise_memory ** len(self._hold)
        draws = [
            self.case.noise * np.sqrt(1 - memory**2) * memory**readings,
            self.case.resolution / np.sqrt(12) * (readings == 0),
        ]
        noise = signal.lfilter(to_op, closed, draws)
        return Verdict(
            float(peak),
            float(scan_s * np.abs(load).sum()),
            float(np.sqrt(np.sum(noise**2) / len(self._hold))),
            float(np.abs(load).max()),
            float(scan_s * (1 + np.flatnonzero(np.abs(setpoint - 1) > 0.05)[-1])),
        )

    def optimum(self, derivative):
        """The tuning with the least load error that keeps both limits."""

        def tuning(point):
            return dict(zip(("Kp", "Ti", "Td"), map(float, np.exp(point)), strict=False))

        def cost(point):
            found = self.verdict(tuning(point))
            excess = max(found.peak / ROBUSTNESS, 1) * max(found.output_noise / OUTPUT_NOISE, 1)
            return min(np.log(found.load_error) + 30 * np.log(excess), 1e3)

        turns = -np.angle(self._back)
        starts = []
        for turn in np.geomspace(0.002, 0.3, 12):
            size, time_s = np.interp(turn, turns, np.abs(self._process)), self.case.scan_s / turn
            for ti, td in ((0.4, 0.2), (1.5, 0.3), (1.5, 1.0), (4, 0.05), (4, 0.6), (10, 0.3)):
                gain = 1 / (size * abs(1 - 1j / ti + 1j * td * derivative))
                starts.append(np.log([gain, ti * time_s, td * time_s])[: 2 + derivative])
        starts.sort(key=cost)
        if derivative:
            # Noise may leave no room for a derivative, and the best PI is then the place to start.
            plain = self.optimum(False)
            starts.insert(0, np.log([plain["Kp"], plain["Ti"], plain["Ti"] / 50]))
        found = []
        for point in starts[:3]:
            for size in (0.4, 0.1):
                simplex = np.vstack([point, point + size * np.eye(len(point))])
                options = {"initial_simplex": simplex, "xatol": 3e-3, "fatol": 1e-3, "maxfev": 250}
                point = optimize.minimize(cost, point, method="Nelder-Mead", options=options).x
            found.append(point)
        return tuning(min(found, key=cost))


class _Continuous(Case):
    """In the batch's own time, and scanned so fast that it is nearly continuous."""

    scan_s, noise = 0.005, 0.0
    response_time = 8 * scan_s


if __name__ == "__main__":
    for name, poles, tuning, known in (
        ("e^-s / (s + 1)", [1, 1], {"Kp": 0.5, "Ti": 1}, 1.590),
        ("e^-s / s", [1, 0], {"Kp": 0.5, "Ti": 8}, 1.704),
    ):
        peak = Judge(_Continuous(0, name, [1], poles, 1 - 0.0025)).verdict(tuning).peak
        print(f"SIMC PI on {name}: peak {peak:.3f}, known {known}")
    judge = Judge(_Continuous(0, "", [2], [4, 1], 0.205 - 0.0025))
    print("Best PI for 2 e^-0.205s / (1 + 4s):", judge.optimum(False), "known 4.00, 0.955")
    print("Best PID:", judge.optimum(True), "known 5.92, 0.546, 0.082")
