"""Which plots a trend has: a column of them for each loop, or one column for any other study."""

from dataclasses import dataclass, replace

from labtuner.study import Study
from labtuner.study.each_loop import loops_of
from labtuner.study.plotted_signals import PLOTS_AT_FIRST, limits_of, signal_groups


@dataclass(frozen=True)
class Panel:
    name: str
    unit: str = ""
    setpoints: tuple[str, ...] = ()
    is_input: bool = False
    trip: tuple[float, float] | None = None
    limits: tuple[float, ...] = ()
    sampled: bool = False


Columns = dict[str, list[Panel]]
"""By the loop's name, which is empty where there is only one column."""


def columns_of(study: Study) -> Columns:
    if not study.loops:
        return {"": _panels(study)}
    return {
        name: [
            replace(each, name=loop.tag(each.name), setpoints=tuple(map(loop.tag, each.setpoints)))
            for each in _panels(loop.study)
        ]
        for name, loop in loops_of(study).items()
    }


def _panels(study: Study) -> list[Panel]:
    panels = [
        Panel(
            name,
            study.signals[name].unit,
            tuple(setpoints),
            name in study.inputs,
            study.signals[name].trip,
            tuple(limits_of(study, name)),
            study.signals[name].sampled,
        )
        for name, setpoints in signal_groups(study).items()
    ]
    # Where there are many signals, an input keeps a place.
    first_input = [panel for panel in panels[PLOTS_AT_FIRST:] if panel.is_input][:1]
    return panels[: PLOTS_AT_FIRST - len(first_input)] + first_input
