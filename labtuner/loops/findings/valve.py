"""Finds a valve that sticks, and a process whose gain differs above and below its operating point."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from labtuner.loops.findings.predictor import Predictor
from labtuner.loops.records import LoopFinding
from labtuner.records import Array

# The numbers below are judgements, checked by benchmarks/loop_diagnosis.py.
# The dead bands that are tried, as shares of the range that OP covered, and the slips as shares of those.
_BANDS = np.geomspace(0.015, 1.0, 20)
_SLIPS = (0.0, 0.5, 1.0)
# The gains below the operating point that are tried, relative to the gain above it.
_RATIOS = np.geomspace(1 / 4, 4, 17)
# A robust tuning absorbs a smaller difference of gain than this.
_NOTABLE_RATIO = 1.45
# An uneven gain must raise the log-likelihood by this much. A sticking valve must raise it by this much, and
# by more the wider its band: a valve that stuck for much of OP's range would leave no doubt.
_EVIDENCE_FOR_GAIN = 16.0
_EVIDENCE_FOR_STICTION, _EVIDENCE_FOR_WHOLE_RANGE = 7.0, 50.0
# Either needs this much more for each prediction, since the predictor's small flaws add up.
_EVIDENCE_EACH = 0.015


def valve_fault(
    outputs: Sequence[Array], predictors: Sequence[Predictor]
) -> tuple[float, LoopFinding | None]:
    """The strongest evidence for either fault, as a gain in log-likelihood, and the finding if it suffices.

    `outputs` is the OP [samples] of each recording that the predictors were built from.
    """
    together = np.concatenate(outputs)
    covered = float(np.ptp(np.quantile(together, [0.01, 0.99])))
    if not covered:
        return 0.0, None
    bands, slips = np.array([*product(covered * _BANDS, _SLIPS)]).T
    centres, ratios = np.array([*product({float(np.median(together)), float(outputs[0][0])}, _RATIOS)]).T
    flows = [
        np.c_[
            _sticking(op, bands, bands * slips),
            op[:, None] + (ratios - 1) * np.minimum(op[:, None] - centres, 0),
        ]
        for op in outputs
    ]
    for_stiction = _EVIDENCE_FOR_STICTION + _EVIDENCE_FOR_WHOLE_RANGE * bands / covered
    needed = np.r_[for_stiction, np.full(len(ratios), _EVIDENCE_FOR_GAIN)]
    gains = np.max(
        [each.gains_from_valves(flows) - _EVIDENCE_EACH * len(each) for each in predictors], axis=0
    )
    best = int(gains.argmax())
    evidence = float(gains[best])
    if evidence < needed[best]:
        return evidence, None
    if best < len(bands):
        return evidence, _stiction(bands[best]) if bands[best] > bands.min() else None
    return evidence, _uneven_gain(centres[best - len(bands)], ratios[best - len(bands)])


def _sticking(op: Array, bands: Array, slips: Array) -> Array:
    """The positions [samples, candidates] of valves that stick for a band of OP, and then jump by a slip."""
    breakaway, sliding = (bands + slips) / 2, (bands - slips) / 2
    positions, position = np.empty((len(op), len(bands))), np.full(len(bands), op[0])
    for index, output in enumerate(op):
        force = output - position
        positions[index] = position = np.where(
            np.abs(force) > breakaway, output - np.copysign(sliding, force), position
        )
    return positions


def _stiction(band: float) -> LoopFinding:
    return LoopFinding(
        "stiction",
        f"The valve seems to stick: OP has to move by about {band:.2g} before the process responds. With "
        "integral action that makes the loop cycle, whatever the tuning. Have the valve and its positioner "
        "checked.",
    )


def _uneven_gain(centre: float, ratio: float) -> LoopFinding | None:
    if 1 / _NOTABLE_RATIO < ratio < _NOTABLE_RATIO:
        return None
    stronger, weaker = ("below", "above") if ratio > 1 else ("above", "below")
    return LoopFinding(
        "uneven_gain",
        f"The gain differs up and down: with OP {stronger} {centre:.3g} it is about "
        f"{max(ratio, 1 / ratio):.2g} times what it is {weaker}. A tuning for the average gain is less "
        f"robust {stronger} that value. Allow for it with a lower limit on the peak, or linearise the valve.",
    )
