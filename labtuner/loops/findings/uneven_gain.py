"""Says that the twin has found two gains, which the tunings then allow for."""

from labtuner.loops.records import LoopFinding
from labtuner.twin.linear.gain_shapes import Curve, Knee, UpAndDown
from labtuner.twin.linear.two_gains import NOTABLE, TwoGains

UNEVEN_GAIN = "uneven_gain"
"""The kind of the finding."""


def uneven_gain(two_gains: TwoGains | None) -> LoopFinding | None:
    if two_gains is None or not two_gains.is_notable:
        return None
    times = f"about {two_gains.ratio:.2g} times"
    design = "The model is that of the higher gain, and the tunings are designed for both."
    match two_gains.shape:
        case Knee(at, (below, above)):
            stronger, weaker = ("below", "above") if below > above else ("above", "below")
            text = (
                f"The process has two gains: with OP {stronger} {at:.3g} it is {times} what it is {weaker}."
            )
            text += " Its lags or dead time differ between the two." * two_gains.own_dynamics
            if two_gains.ratio < NOTABLE:
                text = f"The process has other lags or another dead time with OP above {at:.3g} than below."
            remedy = "A tuning for each side would do better."
        case Curve(ends=(most, least)):
            text = f"The gain changes with OP: at {most:.3g} it is {times} what it is at {least:.3g}."
            design = (
                "The model is that of the middle, and the tunings also keep their peak at the higher gain."
            )
            remedy = "A linearised valve would allow a faster tuning."
        case UpAndDown(falling_s, rising_s):
            quicker, slower = ("rises", "falls") if rising_s < falling_s else ("falls", "rises")
            text = f"The process answers {times} as fast when OP {quicker} as when it {slower}."
            remedy = "A tuning for each way would do better."
    return LoopFinding(UNEVEN_GAIN, f"{text} {design} {remedy}")
