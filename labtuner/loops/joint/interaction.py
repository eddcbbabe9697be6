"""How several loops act on each other: their relative gains, their pairing, and the speeds in a cascade."""

from itertools import permutations

import numpy as np

from labtuner.loops.design.joint_limits import Gains
from labtuner.loops.design.robust import CONFIDENCE
from labtuner.loops.joint.analysis import JointAnalysis
from labtuner.loops.records import Interaction, LoopFinding
from labtuner.records import Array

PAIRING = "pairing"
"""The kind of the finding."""

# Textbooks ask for a slave that is at least this many times as fast as its master.
_FAST_ENOUGH = 3.0
# Within this of 1, a relative gain changes a loop's gain by less than the twin's usual uncertainty.
_HARDLY = 0.1


def interaction_of(analysis: JointAnalysis, gains: Gains, is_recommended: bool) -> Interaction:
    """Without the tunings' figures. `gains` are a tuning that has run, under which the slaves are closed."""
    paired = analysis.tops
    names = [analysis.loops[at].name for at in paired]
    steady = _steady_relative_gains(analysis, gains, paired)
    sentences = [_strength(names, steady[0])] if len(paired) > 1 else []
    ratios = {}
    crossovers = analysis.joint.crossovers(gains)
    for master, slave in enumerate(analysis.joint.plant.slaves):
        if slave is not None and is_recommended:
            inner, outer = analysis.loops[slave].name, analysis.loops[master].name
            ratios[inner] = ratio = float(crossovers[slave] / crossovers[master])
            sentences.append(f"The slave {inner} is {ratio:.1f} times as fast as its master {outer}.")
            if ratio < _FAST_ENOUGH:
                sentences.append(
                    f"That is under the usual {_FAST_ENOUGH:g}, so the master's tuning depends on the "
                    "slave's: never change one without the other."
                )
    quick = _relative_gains(_between(analysis, gains, paired, 1j * crossovers[paired].min()))[0]
    findings = _wrong_pairing(names, steady, quick)
    return Interaction(None, steady[0].tolist(), names, ratios, findings, " ".join(sentences))


def _between(analysis: JointAnalysis, gains: Gains, paired: list[int], s: complex) -> Array:
    """[models, PVs, OPs] of the loops that have no master, in manual. Their slaves are closed."""
    plant, sensitivity = analysis.joint.plant.closed(gains, np.array([s], complex), paired)[:2]
    return np.asarray((plant @ sensitivity)[:, 0][:, paired][:, :, paired])


def _steady_relative_gains(analysis: JointAnalysis, gains: Gains, paired: list[int]) -> Array:
    """[models, PVs, OPs]. A PV that does not settle within an experiment is taken over that time."""
    length_s = max(float(np.ptp(trace.time_s)) for _, trace in analysis.runs)
    settled, over_length = (_between(analysis, gains, paired, share / length_s) for share in (1e-6, 1.0))
    settles = np.array([analysis.analyses[at].twin.models.pole[0] * length_s > 1 for at in paired])
    return _relative_gains(np.where(settles[:, None], settled, over_length))


def _relative_gains(matrices: Array) -> Array:
    """Bristol's array: each gain with the other loops in manual, over that with them in automatic."""
    scaled = matrices / np.abs(matrices).max(axis=-1, keepdims=True).clip(1e-300)
    scaled /= np.abs(scaled).max(axis=-2, keepdims=True).clip(1e-300)
    return np.asarray((scaled * np.linalg.pinv(scaled).swapaxes(-1, -2)).real + 0.0)


def _strength(names: list[str], relative: Array) -> str:
    own = np.diag(relative)
    if np.abs(own - 1).max() < _HARDLY:
        return "In the steady state the loops hardly change each other's gain: each relative gain is near 1."
    at = int(np.argmax(np.abs(np.log(np.abs(own) + 1e-9)) + 1e3 * (own < 0)))
    others = "the other loop" if len(names) == 2 else "the other loops"
    effect = (
        "reverses its gain" if own[at] < 0 else f"makes its gain {1 / own[at]:.2g} times what it is alone"
    )
    return f"The loop {names[at]} has a relative gain of {own[at]:.3g}: closing {others} {effect}."


def _wrong_pairing(names: list[str], steady: Array, quick: Array) -> list[LoopFinding]:
    """Another pairing is better if its relative gains are positive and nearer to 1, on nine in ten models."""
    rows = np.arange(len(names))

    def distance(relative: Array, order: tuple[int, ...]) -> Array:
        chosen = relative[..., rows, order]
        return np.asarray(
            np.abs(relative - np.eye(len(rows))[list(order)]).sum(axis=(-2, -1))
            + 1e3 * (chosen <= 0).sum(axis=-1)
        )

    present, *others = permutations(range(len(names)))
    best = min(others, key=lambda order: float(distance(steady[0], order)), default=present)
    if np.mean(distance(steady, best) < distance(steady, present)) < CONFIDENCE:
        return []
    reversed_ = [name for name, own in zip(names, np.diag(steady[0]), strict=True) if own < 0]
    swaps = " and ".join(f"{names[pv]}_PV with {names[op]}_OP" for pv, op in enumerate(best) if pv != op)
    values = " and ".join(f"{steady[0, pv, op]:.2g}" for pv, op in enumerate(best) if pv != op)
    remedy = f"Control {swaps}, whose relative gains are {values}."
    if reversed_:
        why = (
            f"The pairing is wrong: {reversed_[0]} has a negative relative gain, so no tuning with an "
            "integral is stable both with the other loops in automatic and with them in manual."
        )
    elif distance(quick, best) < distance(quick, present):
        why = "The pairing is wrong: these loops act more through each other than by their own outputs."
    else:
        why = (
            "The pairing may be wrong: in the steady state these loops act more through each other than by "
            "their own outputs, though at their own speed they do not."
        )
    return [LoopFinding(PAIRING, f"{why} {remedy}")]
