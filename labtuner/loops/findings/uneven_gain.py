"""Says that the twin has found two gains, which the tunings then allow for."""

from labtuner.loops.records import LoopFinding
from labtuner.twin.linear.two_gains import NOTABLE, TwoGains

UNEVEN_GAIN = "uneven_gain"
"""The kind of the finding."""


def uneven_gain(two_gains: TwoGains | None) -> LoopFinding | None:
    if two_gains is None or not two_gains.is_notable:
        return None
    stronger, weaker = (f"at {each:.3g}" for each in two_gains.outputs)
    design = "The model is that of the middle, and the tunings also keep their peak at the higher gain."
    if two_gains.bend.is_knee:
        design = "The model is that of the higher gain, and the tunings are designed for both."
        sides = ("below", "above") if two_gains.shares[0] > two_gains.shares[1] else ("above", "below")
        stronger, weaker = f"{sides[0]} {two_gains.bend.low:.3g}", sides[1]
    ratio = f"about {two_gains.ratio:.2g} times"
    text = f"The process has two gains: with OP {stronger} it is {ratio} what it is {weaker}."
    if two_gains.ratio < NOTABLE:
        text = f"The process has about the same gain with OP {stronger} and {weaker}."
    if two_gains.own_dynamics:
        text += " Its lags or dead time differ between the two."
    return LoopFinding(UNEVEN_GAIN, f"{text} {design} A linearised valve would allow a faster tuning.")
