"""The order in which the loops, and the settings of each, go from one tuning to another.

The plant runs on every mixture on the way, and stays on one if the link fails. Each rule here gives the same
path in both directions, so the way back passes through nothing new.
"""

import math
from collections.abc import Mapping

from labtuner.controllers.setting_limits import altered
from labtuner.loops.blocks.study_block import block_of
from labtuner.loops.records import Route
from labtuner.records import ReadBack, Tuning
from labtuner.study import Study
from labtuner.study.each_loop import StudyLoop, loops_of
from labtuner.study.loop_section import FILTER


def in_safe_order(
    study: Study, old: Mapping[str, float], new: Mapping[str, float], route: Route | None
) -> dict[str, Tuning]:
    """By loop, the settings among `new`. Both come in the order in which to write them.

    Without a `route` the loops go by `order_without_a_model`. A setting that `old` lacks counts as unchanged.
    """
    loops, old = loops_of(study), {**new, **old}
    if route is None or sorted(route.order) != sorted(loops):
        order = order_without_a_model(study, old, new)
    else:
        order = route.order if leads_to(route, new) else route.order[::-1]
    return {name: part for name in order if (part := _settings_in_order(loops[name], old, new))}


def all_in_order(
    study: Study, old: Mapping[str, float], new: Mapping[str, float], route: Route | None
) -> dict[str, float]:
    """All of `new`: any set-points, and then the tuning as `in_safe_order` has it."""
    tuning = {n: v for part in in_safe_order(study, old, new, route).values() for n, v in part.items()}
    return {name: value for name, value in new.items() if name not in tuning} | tuning


def way_back(study: Study, settings: Mapping[str, float], route: Route | None) -> dict[str, float]:
    """The settings in the order in which to enter them by hand, once the loops have taken this route."""
    return all_in_order(study, route.tuning, settings, route) if route else dict(settings)


def leads_to(route: Route | None, settings: Mapping[str, float]) -> bool:
    return route is not None and is_same_tuning(route.tuning, settings)


def is_same_tuning(tuning: Tuning, settings: Mapping[str, float]) -> bool:
    return tuning.keys() <= settings.keys() and not altered(ReadBack(tuning, dict(settings)))


def order_without_a_model(study: Study, old: Mapping[str, float], new: Mapping[str, float]) -> list[str]:
    """First the loops that become gentler, masters before their slaves; then the others, slaves first.

    So a master is never tighter, for the slave that it has, than at one of the two ends.
    """
    loops = loops_of(study)

    def depth(name: str) -> int:
        master = loops[name].section.master
        return 1 + depth(master) if master else 0

    outermost_first = sorted(loops, key=depth)
    gentler = [
        name for name in outermost_first if _tightness(loops[name], new) < _tightness(loops[name], old)
    ]
    return gentler + [name for name in reversed(outermost_first) if name not in gentler]


def _tightness(loop: StudyLoop, tuning: Mapping[str, float]) -> tuple[float, ...]:
    """The three gains. The integral's comes first, since a load's error is its inverse."""
    block, own = block_of(loop.study), loop.own(tuning)
    if not own.keys() >= set(block.names):
        return (math.nan,) * 3
    gains = block.gains(own)
    return float(gains.ki), float(gains.kp), float(gains.kd)


def _settings_in_order(loop: StudyLoop, old: Mapping[str, float], new: Mapping[str, float]) -> Tuning:
    """The settings that lower their term go first, so that no gain exceeds both its old and its new value.

    Terms with more lag are lowered earlier and raised later: the filter, integral, gain and derivative.
    """
    names = [loop.tag(name) for name in block_of(loop.study).names]
    gain, integral, *others = names
    derivatives = [name for name in others if name != loop.tag(FILTER)]
    before = _tightness(loop, old)
    falls = {name: new.get(name, math.inf) < old.get(name, 0.0) for name in others if name not in derivatives}
    for term, name in enumerate([integral, gain, *derivatives]):
        falls[name] = name in new and _tightness(loop, {**old, name: new[name]})[term] < before[term]
    order = [name for name in falls if falls[name]] + [name for name in reversed(falls) if not falls[name]]
    return {name: new[name] for name in order if name in new}
