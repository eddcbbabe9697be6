"""The words by which a campaign tells one kind of fault from another.

A reason reaches it as text: from a server, which may be of another release, or from its log. So these must
never change.
"""

ASK_FOR_AUTOMATIC = "is the loop in automatic?"
"""How the reason for a void experiment ends if the loop seems to be in manual."""
ASK_FOR_MASTER = "is this loop the slave of a cascade?"
"""How it ends if the loop seems to be the slave of a cascade. It then begins with the set-point's tag."""
ASK_FOR_CASCADE = "is the cascade closed?"
"""How it ends if a slave's set-point does not follow its master."""
IS_IGNORED = "is ignored"
"""How a set-point's `Reading.problem` begins while the block follows another."""

EARLY_IN_RESET = "in the first samples of the reset"
LEAP_IN_RESET = "in one leap during the reset, which may be a spike of the sensor"
DOUBTFUL_IN_RESET = (EARLY_IN_RESET, LEAP_IN_RESET)
"""How a trip's reason ends if the tuning may not be to blame."""

LEAPT = "leapt"
"""In the reason for ending an experiment because the PLC's block made its output leap."""
AT_A_STEP = "at a set-point step"
"""In such a reason, if the tuning had no part in the leap."""
UNTESTED = "not tested: "
"""How the reason begins for a test of the block that could not be made."""

TURNED_BACK = "turned back"
"""How the reason begins for a journey to an operating point that was given up, and came home gently."""
OSCILLATES, NEARS_A_LIMIT, CANNOT_FOLLOW = "began to oscillate", "neared its limit", "could not follow"
"""In such a reason."""


def is_turned_back(reason: str) -> bool:
    return reason.startswith(TURNED_BACK)


def is_late_reset(reason: str) -> bool:
    return reason.startswith("the reset condition (")


def in_the_loop(name: str) -> str:
    """How the reason for a leap begins, for one of [loops]."""
    return f"in the loop {name}, " if name else ""


def is_leap(reason: str) -> bool:
    return f" {LEAPT} " in reason


def suggests_manual(reason: object) -> bool:
    return str(reason).endswith(ASK_FOR_AUTOMATIC)


def suggests_master(reason: object) -> bool:
    return str(reason).endswith(ASK_FOR_MASTER)
