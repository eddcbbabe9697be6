"""The tuning with the least load error that keeps the peak and the noise limit, on the true model."""

import numpy as np
from scipy import optimize

from .description import Pid
from .judge import OUTPUT_NOISE, ROBUSTNESS

# The largest size in each band of this many frequencies is one constraint.
_BAND = 30
# A size below this is too far from the limit to steer the search.
_FLOOR = 1.3


def optimum(judge, starts, derivatives):
    """The best that is reached from any of these tunings. `derivatives` says which loops may have one."""
    reached = [_descend(judge, start, derivatives) for start in starts]
    for _, tuning in sorted(reached, key=lambda each: each[0]):
        found = judge.verdict(tuning)
        if found.peak < 1.001 * ROBUSTNESS and found.output_noise < 1.001 * OUTPUT_NOISE:
            return tuning
    raise ArithmeticError(f"no start led to a tuning of {judge.case.name} that keeps the limits")


def scattered(judge, tuning, count, seed=0):
    """The tuning, and stable ones that favour one loop or another: the peak can be shared many ways."""
    random, starts = np.random.default_rng(seed), [tuning]
    while len(starts) < count:
        factors = np.exp(random.normal([-0.3, -0.2, 0], 0.7, (len(tuning), 3)))
        other = tuple(Pid(*each) for each in (np.array(tuning) * factors).tolist())
        if all(judge.is_stable(other, judge.case.points, automatic) for automatic in judge.sets):
            starts.append(other)
    return starts


def _descend(judge, start, derivatives):
    """The logarithm of the load error, and the tuning, at which sequential quadratic programming ends."""
    free, points = np.array([[True, True, each] for each in derivatives]), judge.case.whole_range

    def tuning(point):
        settings = np.zeros(free.shape)
        settings[free] = np.exp(point)
        return tuple(Pid(*each) for each in settings.tolist())

    def cost(point):
        return min(np.log(judge.load_error(tuning(point))), 50.0)

    def room(point):
        sizes, noises = judge.sizes_and_noises(tuning(point), points, judge.sets, _FLOOR)
        peaks = sizes.reshape(-1, _BAND).max(axis=1)
        return np.r_[ROBUSTNESS / np.maximum(peaks, _FLOOR) - 1, np.log(OUTPUT_NOISE / noises)]

    first = np.log(np.array(start)[free])
    found = optimize.minimize(
        cost,
        first,
        method="SLSQP",
        bounds=[(each - 6, each + 6) for each in first],
        constraints={"type": "ineq", "fun": room},
        options={"eps": 1e-4, "ftol": 1e-4, "maxiter": 60},
    )
    return found.fun, tuning(found.x)
