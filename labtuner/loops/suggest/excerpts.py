"""Cuts a long recording down to the stretches around its largest moves.

The twin averages a recording into a fixed number of points, which would blur a quick loop in a day of data.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from labtuner.records import Array, Trace
from labtuner.study.loop_defaults import DISTURBANCE
from labtuner.twin.linear.disturbance import moves

# The numbers below are judgements.
# So many moves are taken from a recording, each with this share of its excerpt before it.
_MOVES = 3
_BEFORE = 0.1
# Each try is this many times shorter than the last, down to so many samples, which the twin takes whole.
_SHORTER = 4
_FEWEST_SAMPLES = 800


def ever_closer(traces: Sequence[Trace]) -> Iterator[list[Trace]]:
    """The whole recordings, and then ever shorter excerpts of those that are long."""
    yield list(traces)
    samples = max(map(len, traces)) // _MOVES
    while samples > _FEWEST_SAMPLES:
        samples = max(samples // _SHORTER, _FEWEST_SAMPLES)
        yield [excerpt for trace in traces for excerpt in _around_moves(trace, samples)]


def dv_moves(trace: Trace) -> bool:
    return moves([trace.columns.get(DISTURBANCE)])


def _around_moves(trace: Trace, samples: int) -> list[Trace]:
    if len(trace) <= _MOVES * samples:
        return [trace]
    changes = {name: np.nan_to_num(np.abs(np.diff(each))) for name, each in trace.columns.items()}
    free = np.ones(len(trace) - 1)
    # A step of SP is surely a test, where OP also moves for other reasons.
    tested = [changes[name] for name in ("SP", "OP") if name in changes and changes[name].any()]
    moved = [*tested[:1], *([changes[DISTURBANCE]] if dv_moves(trace) else [])]
    return [excerpt for sizes in moved for excerpt in _around_largest(trace, sizes, free, samples)]


def _around_largest(trace: Trace, sizes: Array, free: Array, samples: int) -> list[Trace]:
    """`free` is 1 where an excerpt may have its move, and is cleared round each that is taken."""
    excerpts: list[Trace] = []
    while len(excerpts) < _MOVES and (sizes := sizes * free).any():
        start = max(int(sizes.argmax()) - int(_BEFORE * samples), 0)
        part = slice(start, start + samples)
        excerpts.append(Trace(trace.time_s[part], {name: each[part] for name, each in trace.columns.items()}))
        # No later excerpt may overlap this one.
        free[max(start - int((1 - _BEFORE) * samples), 0) : start + int((1 + _BEFORE) * samples)] = 0
    return excerpts
