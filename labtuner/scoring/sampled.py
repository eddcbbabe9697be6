"""How a formula reads a signal that has a value only now and then."""

import numpy as np

from labtuner.records import Array, Trace


def without_gaps(time_s: Array, values: Array) -> Array:
    """Straight lines join the samples of values [..., samples], and the first and last hold to the ends."""

    def joined(row: Array) -> Array:
        known = np.isfinite(row)
        return np.interp(time_s, time_s[known], row[known]) if known.any() else row

    return values if np.isfinite(values).all() else np.apply_along_axis(joined, -1, values)


def is_covered(trace: Trace, name: str) -> bool:
    """Whether no further sample was due: the last is at the end, or nearer to it than their usual gap."""
    steps = np.flatnonzero(np.isfinite(trace.columns.get(name, np.full(len(trace), np.nan))))
    return bool(
        len(steps) and len(trace) - 1 - steps[-1] < (np.median(np.diff(steps)) if len(steps) > 1 else 1)
    )
