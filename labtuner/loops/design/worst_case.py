"""One tuning's figures on several processes, as one set: the worst of each, and the mean of the errors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from statistics import fmean, geometric_mean
from typing import Any

from labtuner.loops.design.robust import Elsewhere
from labtuner.loops.records import Performance

_Combinations = dict[str, Callable[[list[Any]], Any]]
_OF_THE_LIMITS: _Combinations = {
    "peak": max,
    "peak_at_most": max,
    "gain_margin": min,
    "phase_margin_deg": min,
}
_OF_THE_AIM: _Combinations = {
    **dict.fromkeys(("load_error", "setpoint_error", "output_rate"), geometric_mean),
    **dict.fromkeys(("overshoot_percent", "overshoot_at_most", "swing", "swing_at_most"), max),
    "objective": fmean,
    "margins": lambda places: {
        name: min(at.get(name, each) for at in places) for name, each in places[0].items()
    },
    "keeps_aim": all,
}


def worst_of(places: Sequence[Performance], elsewhere: Sequence[Elsewhere]) -> Performance:
    """`places` has the design's own process first. Its responses and settling time are kept."""
    if unstable := [each for each in places if not each.stable]:
        return unstable[0]
    in_aim = list(compress(places, [True, *(each.in_aim for each in elsewhere)]))
    ratios = zip([1.0, *(each.noise_ratio for each in elsewhere)], places, strict=True)
    figures: dict[str, Any] = {"output_noise": max(ratio * (at.output_noise or 0.0) for ratio, at in ratios)}
    for combinations, among in ((_OF_THE_LIMITS, places), (_OF_THE_AIM, in_aim)):
        for name, combined in combinations.items():
            values = [value for each in among if (value := getattr(each, name)) is not None]
            # A margin is missing where it is endless, and any other figure where it cannot be bounded.
            figures[name] = (
                combined(values) if values and (combined is min or len(values) == len(among)) else None
            )
    return replace(places[0], **figures)
