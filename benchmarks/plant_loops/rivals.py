"""Textbook rules on the true model, each as tight as the peak and the noise limit allow."""

import numpy as np
from scipy import optimize

from .builders import CASCADE, NONLINEAR
from .description import Pid
from .judge import OUTPUT_NOISE, ROBUSTNESS, TURNS


def rival(judge, derivative=True):
    """The rule's name and its tuning. SIMC gives a PID to a loop that may have one, if `derivative`."""
    case = judge.case
    if case.family not in (CASCADE, NONLINEAR):
        return "BLT", _tightest(judge, lambda factor: blt(judge, factor), judge.sets)
    tuning = tuple(Pid(1.0, 1.0) for _ in case.loops)
    for index in reversed(judge.everything):
        loop, inside = case.loops[index], judge.everything[index + 1 :]
        responses = (judge.responses(tuning, point, inside)[0][:, index, index] for point in case.points)
        rules = [
            _simc(loop.direction * each, case.scan_s, derivative and loop.derivative) for each in responses
        ]
        worst = min(rules, key=lambda rule: rule(1.0).gain)
        tuning = _tightest(judge, _with_one_changed(tuning, index, worst), [(index, *inside)])
    return "SIMC", tuning


def _with_one_changed(tuning, index, rule):
    return lambda knob: (*tuning[:index], rule(knob), *tuning[index + 1 :])


def _phase(response):
    """Unwrapped, from no more lag than an integrator's."""
    return np.unwrap(np.angle(response))


def blt(judge, factor):
    """Luyben's biggest log modulus tuning: each own path's Ziegler-Nichols PI, detuned by one factor."""
    case, tuning = judge.case, []
    for index, loop in enumerate(case.loops):
        own = loop.direction * judge.process(case.points[0])[0][:, index, index]
        reach = np.argmax(_phase(own) < -np.pi) + 1
        turn = np.interp(np.pi, -_phase(own)[reach - 2 : reach], TURNS[reach - 2 : reach])
        ultimate, period_s = 1 / np.interp(turn, TURNS, np.abs(own)), 2 * np.pi * case.scan_s / turn
        tuning.append(Pid(ultimate / 2.2 / factor, period_s / 1.2 * factor))
    return tuple(tuning)


def _simc(response, scan_s, derivative):
    """Skogestad's rule as a function of its knob, (closed-loop time + dead time) / (2 dead times).

    Its model, of one lag or for a PID of two, is fitted to the response up to a phase lag of 180°.
    """
    reach = np.argmax(_phase(response) < -np.pi)
    near = slice(np.searchsorted(TURNS, TURNS[reach] / 30), reach)
    s, wanted = 1j * TURNS[near] / scan_s, (np.log(np.abs(response)) + 1j * _phase(response))[near]

    def misfit(point):
        slope, dead_s, lag_s, *second = np.exp(point)
        error = np.log(slope / (s + 1 / lag_s)) - dead_s * s - np.log(1 + sum(second) * s) - wanted
        return np.r_[error.real, error.imag]

    time_s = 1 / abs(s[-1])
    start = np.log([np.abs(response[reach]) / time_s, time_s, 5 * time_s, time_s / 2][: 3 + derivative])
    slope, dead_s, *lags_s = np.exp(optimize.least_squares(misfit, start, bounds=(start - 15, start + 15)).x)
    gain, (lag_s, second_s) = slope * lags_s[0], [*sorted(lags_s, reverse=True), 0.0][:2]

    def rule(knob):
        ti_s = min(lag_s, 8 * knob * dead_s)
        series_to_ideal = 1 + second_s / ti_s
        return Pid(
            lag_s / (gain * 2 * knob * dead_s) * series_to_ideal, ti_s + second_s, second_s / series_to_ideal
        )

    return rule


def _tightest(judge, rule, sets):
    """The rule at the least knob that keeps the limits with these sets of loops in automatic."""
    points = judge.case.whole_range

    def keeps(knob):
        sizes, noises = judge.sizes_and_noises(tuning := rule(knob), points, sets, ROBUSTNESS)
        within = sizes.max() <= ROBUSTNESS and noises.max() <= OUTPUT_NOISE
        return within and all(judge.is_stable(tuning, judge.case.points, automatic) for automatic in sets)

    high = next(knob for knob in np.geomspace(0.3, 300, 40) if keeps(knob))
    low = high / 1.2
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (low, middle) if keeps(middle) else (middle, high)
    return rule(high)
