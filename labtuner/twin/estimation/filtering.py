"""A model's Kalman filter over runs: its errors, the smoothed states, and the noise that those suggest.

Each variance is a level times the assumed one, under a log-logistic prior about 1. Its tails are heavy, so a
noise that is there is found whatever its size, and one that is not settles at what the runs cannot exclude.
"""

from functools import cached_property

import numpy as np

from labtuner.records import Array
from labtuner.twin.estimation import kalman
from labtuner.twin.estimation.estimate import LEAST_ERROR, Estimate, Logged

MOST_GROWTH = 5.0
"""A model predicts from the inputs alone only until an error would have grown this many times."""
LOOSE, FIRM = 0.3, 30.0
"""How firmly an assumed variance is held, as a number of samples: labtuner's guess, and the user's word."""

# One step changes a variance by at most this factor.
_LARGEST_FACTOR = 5.0


class Filtered:
    """`start_doubt` [states] is added to the variances of the starts. All is NaN if the filter diverges."""

    def __init__(self, estimate: Estimate, runs: Logged, start_doubt: Array | float = 0.0) -> None:
        self.estimate, self.runs, assumed = estimate, runs, estimate.assumed
        starts = np.tile(estimate.noise.start, (len(runs.firsts), 1))
        # A recording may begin anywhere in the scaled states' swing.
        starts[:, : assumed.states] += start_doubt + 1.0 * ~runs.experiments[:, None]
        with np.errstate(all="ignore"):
            self.path = path = estimate.filter(runs, starts[..., None] * np.eye(starts.shape[1]))
            # A run that fits worse than the others counts for less: its noise is taken to be larger.
            seen, squares = path.precisions != 0, path.errors**2 * path.precisions
            misfit = np.add.reduceat(squares.sum(axis=1), runs.firsts) / np.add.reduceat(
                seen.sum(axis=1), runs.firsts
            )
            larger = np.maximum((1 + misfit / max(np.median(misfit[runs.typical]), 1)) / 2, 1)
            precisions = path.precisions / np.repeat(larger, np.diff(runs.edges))[:, None]
            self.factors = np.sqrt(precisions * runs.trust)
            """[samples, outputs]: what gives each error a variance of one."""
            self.errors = path.errors * self.factors
            in_plant_units = np.where(seen, precisions / assumed.scale**2, 1)
            self.misfit = float(np.sum(self.errors**2) - np.sum(runs.trust * np.log(in_plant_units)))
            """Minus twice the log-likelihood, but for a constant."""
        self._firmness = np.full(len(assumed.variances), LOOSE)
        self._firmness[np.flatnonzero(np.isfinite(assumed.stated_noise))] = FIRM
        self.misfit += cost_of_levels(estimate.variances / assumed.variances, self._firmness)

    @cached_property
    def smoothed(self) -> tuple[Array, Array]:
        """The scaled states [samples, states] and the true outputs in plant units, given all samples."""
        path, assumed = self.path, self.estimate.assumed
        scores = kalman.scores(path, self.runs.edges, (path.errors * np.sqrt(path.precisions))[..., None])[0]
        change = path.covariances @ scores[:, len(assumed.scale) :, None]
        outputs = path.outputs + (path.sensing @ change)[..., 0]
        return (path.states + change[..., 0])[:, : assumed.states], outputs * assumed.scale + assumed.centre

    def growths(self, first_state: int = 0) -> list[Array]:
        """For each run, [samples]: the logarithm of how far an error has grown since it was last smallest.

        Only the states from `first_state` on count, as if the others were known.
        """
        among = slice(first_state, self.estimate.assumed.states)
        sizes = np.abs(np.linalg.eigvals(np.nan_to_num(self.path.transitions[:, among, among])))
        rates = np.log(sizes.max(axis=1, initial=1e-9))
        sums = [np.r_[0, np.cumsum(each[:-1])] for each in np.split(rates, self.runs.firsts[1:])]
        return [each - np.minimum.accumulate(each) for each in sums]

    def better_variances(self, errors: Array) -> Array:
        """Each variance, times how much more of it the runs show than the model expects (Fellner and Schall).

        `errors` [samples, outputs, columns] are whitened: first those that are left, then their responses to
        the doubt in the coefficients. A fit takes part of each disturbance for the plant's own response, and
        by these, that part is given back, as in restricted maximum likelihood.
        """
        runs, now, assumed = self.runs, self.estimate.variances, self.estimate.assumed
        outputs = len(assumed.scale)
        scores, taken = kalman.scores(self.path, runs.edges, errors)
        sums = []
        for each in (scores**2, runs.trust * kalman.score_variances(self.path, runs.edges) - taken):
            steps = np.delete(each, runs.firsts, axis=0)[:, outputs:].sum(axis=0)
            starts = each[runs.firsts[runs.experiments], outputs:].sum(axis=0)
            sums.append(now * (np.r_[each[:, :outputs].sum(axis=0), steps, starts] @ assumed.shares))
        variances = assumed.variances * better_levels(
            now / assumed.variances, sums[0], sums[1], self._firmness
        )
        variances[:outputs] = np.maximum(
            variances[:outputs], np.fmax(assumed.stated_noise / assumed.scale, LEAST_ERROR) ** 2
        )
        return np.asarray(variances)


def better_levels(levels: Array, found: Array, expected: Array, firmness: Array) -> Array:
    """MacKay's update, from the sums of squares that were `found` and those `expected` at these levels."""
    factor = (found + firmness) / (np.maximum(expected, 0) + firmness * 2 * levels / (1 + levels) + 1e-300)
    return np.asarray(levels * factor.clip(1 / _LARGEST_FACTOR, _LARGEST_FACTOR))


def cost_of_levels(levels: Array, firmness: Array) -> float:
    """Minus twice the log of their prior, less its value at 1. A level of 0 is left out."""
    used = levels > 0
    return float(firmness[used] @ np.log((1 + levels[used]) ** 2 / (4 * levels[used])))
