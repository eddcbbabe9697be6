"""Proves that a PLC watches the heartbeat: change values a little, fall silent, see them come back."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from labtuner.errors import RigError
from labtuner.experiment.guarded_tags import GuardedTags, differences
from labtuner.experiment.heartbeat import PERIOD_S, Heartbeat
from labtuner.experiment.identity import cache_file
from labtuner.rig import Settings
from labtuner.study import Study
from labtuner.study.each_loop import loops_of

NUDGE = 0.01
"""How far a value is moved, as a share of its range or bounds: enough to read back, too little to matter.

A loop's bounds and ranges may stand for "any value", so there it is a share of the value, or of the band.
"""

VALID_DAYS = 30
"""A PLC's program may be changed at any time, so a pass is trusted for a while only."""

# The PLC must see this many beats before the change, and keep the change through as many after it.
_BEATS = 5
# For the PLC's scan and the link, on top of the study's watchdog time.
_GRACE_S = 2.0


@dataclass(frozen=True)
class Outcome:
    passed: bool
    text: str


def passed_lately(study: Study) -> bool:
    """Whether this rig has passed the test on this computer within `VALID_DAYS`."""
    try:
        return time.time() - cache_file(study, "watchdog").stat().st_mtime < VALID_DAYS * 24 * 3600
    except OSError:
        return False


def run(study: Study, tags: GuardedTags, heartbeat: Heartbeat, stop_wanted: Callable[[], bool]) -> Outcome:
    """Leaves the heartbeat silent, and the values changed if the PLC did not put them back."""
    with suppress(OSError):
        cache_file(study, "watchdog").unlink()
    before = tags.read(tags.setting_names) | tags.safe_inputs()
    _beat_a_while(heartbeat)
    changed = _nudge(study, tags, before)
    if not changed:
        raise RigError(
            "no value can be changed a little within the study's bounds, so there is nothing to test"
        )
    _beat_a_while(heartbeat)
    if lost := differences(changed, tags.read(list(changed))):
        return Outcome(False, f"The PLC did not keep the test's values while the heartbeat went on: {lost}.")

    heartbeat.fall_silent()
    began, expected = time.monotonic(), {name: before[name] for name in changed}
    while left := differences(expected, tags.read(list(changed))):
        if stop_wanted() or time.monotonic() - began > study.safety.watchdog_s + _GRACE_S:
            waited = f"{time.monotonic() - began:.1f} s after the heartbeat stopped"
            return Outcome(False, f"THE WATCHDOG DID NOT RESTORE THE PLANT: {waited}, {left}.")
        time.sleep(PERIOD_S / 2)
    took_s = time.monotonic() - began
    text = f"The watchdog put back {', '.join(changed)} {took_s:.1f} s after the heartbeat stopped."
    with suppress(OSError):
        (proof := cache_file(study, "watchdog")).parent.mkdir(parents=True, exist_ok=True)
        proof.write_text(text, encoding="utf-8")
    return Outcome(True, text)


def _beat_a_while(heartbeat: Heartbeat) -> None:
    for _ in range(_BEATS):
        heartbeat.send()
        time.sleep(PERIOD_S)


def _nudge(study: Study, tags: GuardedTags, before: Settings) -> Settings:
    """Move each value that lies within its bounds towards their middle. Returns those that then differ."""
    wanted, bands = {}, {loop.tag("SP"): loop.section.band for loop in loops_of(study).values()}
    for name, value in before.items():
        if name in study.space.names:
            each = study.space[name]
            if each.fixed is not None or each.levels or each.problem(value):
                continue
            at = each.to_unit(value)
            low, high, moved = each.low, each.high, each.from_unit(at + (NUDGE if at < 0.5 else -NUDGE))
            if study.tunes_loop:
                moved = value + math.copysign(NUDGE * value, moved - value)
        else:
            low, high = study.signals[name].range
            if study.is_switch(name) or not low <= value <= high:
                continue
            span = bands.get(name) or (abs(value) if study.is_unbounded(name) else high - low)
            moved = value + (NUDGE if value < (low + high) / 2 else -NUDGE) * span
        moved = tags.device.nearest(name, moved, low, high)
        if differences({name: value}, {name: moved}):
            wanted[name] = moved
    tags.write_checked(wanted, "watchdog test")
    return wanted
