"""Why a PLC's block may get no new tuning while it runs, and what the user can do instead."""

from labtuner.log import Log
from labtuner.scoring.reasons import AT_A_STEP

LEAP = "leap"
"""The kind of the event that says that the block made its output leap."""

_INSTEAD = (
    "Enter a new tuning by hand while the loop is in manual, and check the output before it goes back to "
    "automatic. Or have the PLC's program keep the output where it is"
)


def latest_leap(log: Log) -> str:
    return next((event.text for event in reversed(log.events()) if event.kind == LEAP), "")


def why_no_new_tuning(log: Log) -> str:
    """Sentences with the reason and the remedies, or nothing."""
    study = log.study
    if study.hosted or (study.loop and (study.loop.bumpless or study.loop.bump)):
        return ""
    after = "and resume with --set loop.bumpless=true" if study.tunes_loop else "and start a new campaign"
    leap = latest_leap(log)
    if AT_A_STEP in leap:
        return (
            f"{leap} So labtuner steps it no more. For a block that switches on/off, start a new campaign "
            "with a smaller loop.step. Else test the loop in manual with loop.bump, or use labtuner suggest "
            "on a recording."
        )
    if leap:
        return f"{leap} So labtuner writes it no further tuning. {_INSTEAD}, {after}."
    if study.loop and study.loop.bumpless is False:
        return (
            f"The block '{study.loop.block}' makes its output leap when it gets a new tuning in automatic "
            f"(loop.bumpless is false), so labtuner writes it none. {_INSTEAD}, {after}."
        )
    return ""
