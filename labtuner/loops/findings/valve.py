"""Finds a valve that sticks."""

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
# A gain that differs above and below the operating point can pass for stiction, so these ratios compete too.
_RATIOS = np.geomspace(1 / 4, 4, 17)
# A sticking valve must raise the log-likelihood by this much, and by more the wider its band: a valve that
# stuck for much of OP's range would leave no doubt.
_EVIDENCE_FOR_STICTION, _EVIDENCE_FOR_WHOLE_RANGE = 7.0, 50.0
# It needs this much more for each prediction, since the predictor's small flaws add up.
_EVIDENCE_EACH = 0.015


def valve_fault(
    outputs: Sequence[Array], predictors: Sequence[Predictor]
) -> tuple[float, LoopFinding | None]:
    """The strongest evidence for any valve, as a gain in log-likelihood, and the finding if it sticks.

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
    gains = np.max(
        [each.gains_from_valves(flows) - _EVIDENCE_EACH * len(each) for each in predictors], axis=0
    )
    best = int(gains.argmax())
    evidence = float(gains[best])
    if best >= len(bands) or bands[best] == bands.min():
        return evidence, None
    needed = _EVIDENCE_FOR_STICTION + _EVIDENCE_FOR_WHOLE_RANGE * bands[best] / covered
    return evidence, _stiction(bands[best]) if evidence >= needed else None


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
