"""Why a PLC's block may get no new tuning while it runs, and what the user can do instead."""

from collections.abc import Collection

from labtuner.log import Log
from labtuner.scoring.reasons import AT_A_STEP, in_the_loop
from labtuner.study import Study
from labtuner.study.each_loop import loops_of

LEAP = "leap"
"""The kind of the event that says that the block made its output leap."""

_INSTEAD = (
    "Enter a new tuning by hand while the loop is in manual, and check the output before it goes back to "
    "automatic. Or have the PLC's program keep the output where it is"
)


def latest_leap(log: Log) -> str:
    return next((event.text for event in reversed(log.events()) if event.kind == LEAP), "")


def why_no_new_tuning(log: Log, changing: Collection[str] | None = None) -> str:
    """Sentences with the reason and the remedies, or nothing.

    `changing` names those of [loops] that are to get a new tuning; by default all that are not fixed.
    """
    study = log.study
    if study.hosted:
        return ""
    if changing is None:
        changing = [name for name, loop in loops_of(study).items() if loop.study.space.free]
    leaps = [event.text for event in reversed(log.events()) if event.kind == LEAP]
    for name in study.loops or [""]:
        own = (each for each in leaps if f"{each[0].lower()}{each[1:]}".startswith(in_the_loop(name)))
        if why := _why_not(study, name, next(own, ""), not name or name in changing):
            return why
    return ""


def _why_not(study: Study, name: str, leap: str, is_changing: bool) -> str:
    section, key = study.loop_sections.get(name), f"loops.{name}" if name else "loop"
    if section and (section.bumpless or section.bump):
        return ""
    after = f"and resume with --set {key}.bumpless=true" if study.tunes_loop else "and start a new campaign"
    if AT_A_STEP in leap:
        return (
            f"{leap} So labtuner steps it no more. For a block that switches on/off, start a new campaign "
            f"with a smaller {key}.step. Else test the loop{' alone' * bool(name)} in manual with loop.bump, "
            "or use labtuner suggest on a recording."
        )
    others = " To tune only the other loops, fix its settings in [parameters] of a new campaign." * bool(name)
    if leap:
        return f"{leap} So labtuner writes it no further tuning. {_INSTEAD}, {after}.{others}"
    if section and section.bumpless is False and is_changing:
        return (
            f"The block '{section.block}' makes its output leap when it gets a new tuning in automatic "
            f"({key}.bumpless is false), so labtuner writes it none. {_INSTEAD}, {after}.{others}"
        )
    return ""
