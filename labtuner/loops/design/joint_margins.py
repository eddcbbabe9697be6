"""The joint peak of several PID loops, and their stability, for every set of them that may be in automatic.

It is compiled, since a design asks for it on thousands of tunings and models.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numba
import numpy as np
from numpy.typing import NDArray

from labtuner.loops.design.process import Complex
from labtuner.records import Array

MANUAL, INNER, OUTER = 0, 1, 2
"""A loop's part in one set: in manual, a slave under a master in automatic, or any other in automatic."""

# A grid that lets the phase turn further than this between two points cannot count its turns, in radians.
_WIDEST_TURN = 2.2
# Rounds of Osborne's balancing, of the descent that follows it, and of the power method in each. On random
# matrices of 3 and 4 rows, they come within 1% of the least.
_BALANCING, _DESCENT, _POWER = 4, 5, 6

_compiled = numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract", "arcp", "nsz"})


def sets_in_automatic(slaves: Sequence[int | None]) -> NDArray[np.int64]:
    """[sets, loops]: each loop's part, from each one's slave. A master in automatic needs its slave."""
    loops, sets = range(len(slaves)), []
    for closed in (each for size in loops for each in combinations(loops, size + 1)):
        inner = {slaves[loop] for loop in closed} - {None}
        if inner <= {*closed}:
            sets.append([INNER if loop in inner else OUTER if loop in closed else MANUAL for loop in loops])
    return np.array(sets)


def compile_margins() -> None:
    """Compile `peaks_by_band`, or load it from the cache, now and not during the first design."""
    one, none = np.ones((1, 1, 1, 1), complex), np.zeros((1, 1), np.int64)
    peaks_by_band(one, none, one[0], one, sets_in_automatic([None]), none[0], 1.0)


@_compiled  # type: ignore[untyped-decorator, unused-ignore]
def peaks_by_band(
    plant: Complex,
    runaways: NDArray[np.int64],
    feedback: Complex,
    links: Complex,
    sets: NDArray[np.int64],
    bands: NDArray[np.int64],
    negligible: float,
) -> Array:
    """[tunings, models, sets, 2 × bands]: the most of S and of T in each band; infinite if unstable.

    The loop at the OPs is `feedback` [tunings, points, loops] times `plant` [models, points, loops, loops],
    plus `links` [tunings, points, loops, loops] from the masters to their slaves. The points run up from the
    real axis, just right of the imaginary one, so that integrators count as stable. `runaways` [models,
    loops] are the poles to the right of them. `bands` [points] rises from 0. A peak below `negligible` is
    only a bound from above.
    """
    (models, points, loops), tunings = plant.shape[:3], len(feedback)
    peaks = np.zeros((tunings, models, len(sets), 2 * (bands[-1] + 1)))
    matrix, work = np.zeros((loops, loops), np.complex128), np.zeros((loops + 2, loops), np.complex128)
    for chosen in range(len(sets)):
        closed = np.argsort(-sets[chosen])[: np.sum(sets[chosen] != MANUAL)]
        outer = np.sum(sets[chosen] == OUTER)
        for tuning in range(tunings):
            for model in range(models):
                found, before, half_turns, counted = peaks[tuning, model, chosen], 0j, 0, True
                for point in range(points):
                    for row, i in enumerate(closed):
                        for column, j in enumerate(closed):
                            loop = feedback[tuning, point, i] * plant[model, point, i, j]
                            matrix[row, column] = (i == j) + loop + links[tuning, point, i, j]
                    determinant = _invert(matrix, len(closed))
                    if point:
                        turn = determinant * before.conjugate()
                        counted &= turn.real > 0 or abs(math.atan2(turn.imag, turn.real)) < _WIDEST_TURN
                        half_turns += _crossing(before, determinant, point == 1)
                    before = determinant
                    for part in range(2 * bands[point], 2 * bands[point] + 2):
                        enough = max(found[part], negligible)
                        found[part] = max(found[part], _structured_size(matrix, outer, enough, work))
                        for row in range(outer):
                            matrix[row, row] -= 1
                # Nyquist's criterion: det(I + L) makes half a turn for each pole that runs away.
                if not (counted and before.real > 0 and half_turns == np.sum(runaways[model][closed])):
                    found[:] = np.inf
    return peaks


@_compiled  # type: ignore[untyped-decorator, unused-ignore]
def _crossing(before: complex, after: complex, from_the_axis: bool) -> int:
    """The half turns, anticlockwise, that a passage of the negative real axis stands for."""
    if from_the_axis:
        return (1 if after.imag < 0 else -1) if before.real < 0 else 0
    if (before.imag < 0) == (after.imag < 0):
        return 0
    passes_left = (before.real * after.imag - after.real * before.imag) * (after.imag - before.imag) < 0
    return (2 if after.imag < 0 else -2) if passes_left else 0


@_compiled  # type: ignore[untyped-decorator, unused-ignore]
def _invert(matrix: Complex, size: int) -> complex:
    """In place, by Gauss and Jordan; returns the determinant.

    The pivots are the return differences as the loops close one by one, so a robust tuning has no small one.
    """
    determinant = 1 + 0j
    for k in range(size):
        determinant *= matrix[k, k]
        inverse = matrix[k, k].conjugate() * (1 / _square(matrix[k, k]))
        matrix[k, k] = 1
        for j in range(size):
            matrix[k, j] *= inverse
        for i in range(size):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
    return determinant


@_compiled  # type: ignore[untyped-decorator, unused-ignore]
def _structured_size(matrix: Complex, size: int, enough: float, work: Complex) -> float:
    """The least largest singular value of D M / D over diagonal D, or any bound that is under `enough`."""
    if size == 1:
        return math.sqrt(_square(matrix[0, 0]))
    if size == 2:
        crossed = matrix[0, 1] * matrix[1, 0]
        half = (_square(matrix[0, 0]) + _square(matrix[1, 1])) / 2 + math.sqrt(_square(crossed))
        return math.sqrt(half + math.sqrt(max(half**2 - _square(matrix[0, 0] * matrix[1, 1] - crossed), 0.0)))
    left, right = work[-1], work[-2]
    for i in range(size):
        right[i] = 1 + 0.3j * i
        for j in range(size):
            work[i, j] = matrix[i, j]
    for _ in range(_BALANCING):
        for i in range(size):
            column = row = 1e-12
            for j in range(size):
                column, row = column + _square(work[j, i]) * (i != j), row + _square(work[i, j]) * (i != j)
            _rescale(work, size, i, math.sqrt(math.sqrt(column / row)))
        diagonal = others = 0.0
        for i in range(size):
            diagonal = max(diagonal, _square(work[i, i]))
            for j in range(size):
                others += _square(work[i, j]) * (i != j)
        least = math.sqrt(diagonal) + math.sqrt(others)
        if least < enough:
            return least
    for step in range(_DESCENT):
        for _ in range(_POWER * (3 if step == 0 else 1)):
            _times(work, size, right, left, False)
            largest = _times(work, size, left, right, True)
        least = min(least, largest)
        if least < enough:
            break
        # At the least, the first singular vectors have entries of equal size.
        for i in range(size):
            ratio = (math.sqrt(_square(right[i])) + 0.05) / (math.sqrt(_square(left[i])) + 0.05)
            _rescale(work, size, i, ratio ** (1 / (2 + step)))
    return least


@_compiled  # type: ignore[untyped-decorator, unused-ignore]
def _times(matrix: Complex, size: int, vector: Complex, result: Complex, transposed: bool) -> float:
    """Fills `result` with the product's direction, and returns its length."""
    total = 1e-300
    for i in range(size):
        entry = 0j
        for j in range(size):
            entry += (matrix[j, i].conjugate() if transposed else matrix[i, j]) * vector[j]
        result[i], total = entry, total + _square(entry)
    length = math.sqrt(total)
    for i in range(size):
        result[i] *= 1 / length
    return length


@_compiled  # type: ignore[untyped-decorator, unused-ignore]
def _rescale(matrix: Complex, size: int, i: int, factor: float) -> None:
    for j in range(size):
        matrix[i, j] *= factor
        matrix[j, i] *= 1 / factor


@_compiled  # type: ignore[untyped-decorator, unused-ignore]
def _square(value: complex) -> float:
    return value.real**2 + value.imag**2
