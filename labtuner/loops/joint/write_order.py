"""The order in which several loops can change from one tuning to another, should the change stop half-way."""

from collections.abc import Sequence
from itertools import permutations, product

import numpy as np

from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.design.joint_limits import Gains, JointLoops


def safest_order(points: Sequence[JointLoops], before: Gains, after: Gains) -> tuple[list[int], bool]:
    """The order whose mixtures have the least peak with all loops in automatic, on the likeliest model.

    It comes with whether all those mixtures are stable, or else `before` is not stable either.
    """
    loops = range(len(before))
    peaks = {}
    for changed in product((False, True), repeat=len(before)):
        mixture: list[PidGains] = [(after if changed[at] else before)[at] for at in loops]
        peaks[changed] = max(float(each.peaks(mixture, slice(1))[0, 0, -1]) for each in points)

    def on_the_way(order: tuple[int, ...]) -> list[float]:
        return sorted((peaks[tuple(at in order[:done] for at in loops)] for done in loops[1:]), reverse=True)

    order = min(permutations(loops), key=on_the_way)
    return list(order), bool(np.isfinite(on_the_way(order)).all() or np.isinf(peaks[(False,) * len(before)]))
