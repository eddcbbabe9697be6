"""The structured singular value, for a complex change in each loop."""

import numba
import numpy as np


def structured_value(matrices, floor=0.0):
    """[count], from [count, loops, loops]. To save time, a value below `floor` may be given as `floor`."""
    if matrices.shape[-1] == 1:
        return np.abs(matrices[:, 0, 0])
    if matrices.shape[-1] > 2:
        values, matters = np.full(len(matrices), floor), _from_above(np.abs(matrices)) > floor
        values[matters] = _by_power_iteration(np.ascontiguousarray(matrices[matters], dtype=complex))
        return values
    # The best scaling makes the two entries off the diagonal equal in size, and leaves the determinant.
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    half = (np.abs(a) ** 2 + np.abs(d) ** 2) / 2 + np.abs(b * c)
    return np.sqrt(half + np.sqrt(np.maximum(half**2 - np.abs(a * d - b * c) ** 2, 0)))


def _from_above(sizes):
    """No turn of the phases gives a larger spectral radius than that of the entries' sizes."""
    vector = np.ones(sizes.shape[:2])
    for _ in range(8):
        before, vector = vector, np.einsum("fij,fj->fi", sizes, vector) + 1e-12 * vector
    return (vector / before).max(axis=1)


@numba.njit(cache=True)
def _by_power_iteration(matrices):
    """The largest spectral radius of the matrix with its rows turned in phase, which is the value itself.

    The iteration finds a local maximum, so it is started from each column in turn.
    """
    count, size, _ = matrices.shape
    values = np.zeros(count)
    right, left, image = (
        np.empty(size, np.complex128),
        np.empty(size, np.complex128),
        np.empty(size, np.complex128),
    )
    for place in range(count):
        for start in range(size):
            right[:], left[:], value = 0.1, 0.1, 0.0
            right[start] = left[start] = 1.0
            for _ in range(200):
                _unit_product(matrices[place], right, image, False)
                for row in range(size):
                    right[row] = image[row] * (_size(left[row]) / _size(image[row]))
                before, value = value, _unit_product(matrices[place], right, left, True)
                for row in range(size):
                    right[row] = left[row] * (_size(image[row]) / _size(left[row]))
                if abs(value - before) < 1e-8 * value:
                    break
            values[place] = max(values[place], value)
    return values


@numba.njit(cache=True, inline="always")
def _size(number):
    return np.sqrt(number.real**2 + number.imag**2) + 1e-100


@numba.njit(cache=True)
def _unit_product(matrix, vector, result, adjoint):
    """Puts the product into `result` at unit length, and returns the length that it had."""
    squares = 1e-200
    for row in range(len(vector)):
        total = 0j
        for column in range(len(vector)):
            total += (matrix[column, row].conjugate() if adjoint else matrix[row, column]) * vector[column]
        result[row], squares = total, squares + total.real**2 + total.imag**2
    length = np.sqrt(squares)
    for row in range(len(vector)):
        result[row] *= 1 / length
    return length
