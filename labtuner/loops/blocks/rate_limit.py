"""The signs that OP is at a limit on its rate of change, from OP alone."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from labtuner.records import Array

# A PLC works in single precision, so two equal moves may differ by a few of its roundings.
_ROUNDING = 4 * float(np.finfo(np.float32).eps)
# Judgements: OP may be at a rate limit where it keeps this share of its top speed over so many changes.
_TOP_SPEED, _STEADY_CHANGES = 0.7, 4


def largest_move(output: Array) -> float:
    """OP's largest change between two samples, if it made exactly that both up and down; else infinity.

    Without a limit, noise would have made the two differ. An OP that is rounded to steps tells nothing.
    """
    moves = np.diff(output[np.isfinite(output)])
    if not moves.any():
        return math.inf
    rounding, sizes = _ROUNDING * np.nanmax(np.abs(output)), np.abs(moves[moves != 0])
    on_steps = np.abs(sizes / sizes.min() - np.round(sizes / sizes.min())).max() < 0.1
    return float(moves.max()) if abs(moves.max() + moves.min()) < rounding and not on_steps else math.inf


def highest_rate(time_s: Array, output: Array) -> float:
    """In OP's unit a second, where `largest_move` shows a limit; else infinity."""
    if math.isinf(move := largest_move(output)) or not np.isfinite(output).all():
        return math.inf
    return move / float(np.median(np.diff(time_s)[at_largest_move(output)[1:]]))


def at_largest_move(output: Array) -> NDArray[np.bool_]:
    """Which samples [samples] OP reached by that move."""
    least = largest_move(output) - 2 * _ROUNDING * np.abs(output).max()
    return np.asarray(np.abs(np.diff(output, prepend=output[0])) > least)


def at_top_speed(time_s: Array, output: Array) -> NDArray[np.intp]:
    """The samples at which OP moved steadily, and about as fast as it ever did. Each has a new value.

    This finds a limit that the samples are too slow or uneven to show exactly, but a set-point's ramp too.
    """
    moves, spacing_s = (sliding_window_view(np.diff(each), _STEADY_CHANGES) for each in (output, time_s))
    speed = moves.sum(axis=1) / spacing_s.sum(axis=1)
    # One change may be half as fast, since a sample may span two scans and the next only one.
    steady = (moves / spacing_s * speed[:, None] > speed[:, None] ** 2 / 2).all(axis=1)
    firsts = np.flatnonzero(steady & (np.abs(speed) > _TOP_SPEED * np.abs(speed).max()))
    return np.unique(firsts[:, None] + np.arange(_STEADY_CHANGES + 1))
