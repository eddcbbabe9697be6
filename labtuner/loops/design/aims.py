"""What each `aim` of [loop] makes small, and the limit that it keeps, from a loop's step responses."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from labtuner.loops.design.margins import StepResponses
from labtuner.records import Array
from labtuner.study.loop_section import LoopSection

FOR_LOADS = 0.01
"""A step of the set-point may need no integral. With this weight on the load error's logarithm in the cost, a
tuning keeps one, and gives up about that share of its aim for it."""

# The inverse transform is exact to about this share of a step, so a limit of 0 stands for that much.
_EXACT = 0.001
# A margin is a share of its limit with this share of the step added, or that of a tight limit would be steep.
_LEAST_SCALE = 0.01
# The transform rounds off whatever is as quick as its points: a peak, or a slow loop's first moves. So the
# beginning of a response is also worked out this many times as closely, which leaves 1/16 and 1/256 of that.
_CLOSER = (4, 16)
# A process that settles by itself may keep `swing` under any tuning, however slow. Beyond this many of its
# own time constants, a slower return to the set-point counts as worse. It is ten times the gentlest usual
# choice of lambda tuning, so `swing` decides wherever it asks anything of the loop.
_SLOWEST_RETURN = 30.0


class Judged(NamedTuple):
    """Each is [*tunings], and is continuous in the gains."""

    cost: Array
    """The logarithm of what the aim makes small."""
    margin: Array
    """At least 0 where the aim's limit is kept, as about a share of that limit. 1 where there is none."""


class StatedAim(Protocol):
    """A study's own objective and constraints."""

    def __call__(self, steps: StepResponses) -> Judged:
        """In place of `judge_aim`."""

    def figures(self, steps: StepResponses) -> dict[str, Any]:
        """Of one tuning on one model, as fields of its `Performance`."""


@np.errstate(all="ignore")
def judge_aim(section: LoopSection, steps: StepResponses) -> Judged:
    """For stable loops, whose responses last several cycles at the crossover frequency."""
    if section.aim == "setpoint":
        assert section.overshoot is not None
        margin = margin_to(section.overshoot - overshoot_percent(steps), section.overshoot, 100)
        return Judged(np.log(steps.setpoint_error()) + FOR_LOADS * np.log(steps.load_error()), margin)
    if section.aim == "smooth":
        assert section.load is not None and section.swing is not None
        cost = np.log(output_rate(steps)) + cost_of_a_slow_return(steps)
        return Judged(cost, np.log(section.swing / (section.load * swing(steps))))
    cost = np.log(steps.load_error())
    return Judged(cost, np.ones_like(cost))


def margin_to(distance: Array, room: float, span: float) -> Array:
    """A distance to a limit as a margin. `room` is that of a loop at rest, and `span` the size of a step."""
    return np.asarray(np.arcsinh((distance + max(_EXACT * span - room, 0)) / (room + _LEAST_SCALE * span)))


def overshoot_percent(steps: StepResponses) -> Array:
    """[*tunings], after a set-point step. Negative while PV stays short of the set-point."""
    return np.asarray(
        100 * (np.max([each.setpoint().max(axis=-1) for each in ever_closer(steps)], axis=0) - 1)
    )


def swing(steps: StepResponses) -> Array:
    """[*tunings]: the furthest that PV goes from SP after a load step of 1."""
    return np.asarray(np.max([np.abs(each.load()).max(axis=-1) for each in ever_closer(steps)], axis=0))


def output_rate(steps: StepResponses) -> Array:
    """[*tunings]: OP's highest rate of change, in 1/s, after a load step of 1.

    Averaging level control knows it as the maximum rate of change of outflow, MRCO.
    """
    rates = [
        np.abs(np.diff(each.load_output())).max(axis=-1) * each.points / each.duration_s
        for each in ever_closer(steps)
    ]
    return np.asarray(np.max(rates, axis=0))


def ever_closer(steps: StepResponses) -> list[StepResponses]:
    """The responses, and closer looks at their beginning."""
    return [steps, *(replace(steps, duration_s=steps.duration_s / each) for each in _CLOSER)]


def cost_of_a_slow_return(steps: StepResponses) -> Array:
    """Next to nothing, until the integral's time constant, 1 / (ki gain), nears the slowest return."""
    omega = np.geomspace(1e-4, 1e3, 15) / steps.duration_s
    response = steps.process.likeliest_at(1j * omega)
    # For a lag this slope is its gain times its time constant. An integrator's is all but infinite.
    slope = (np.abs(response - response[..., :1]) / omega).max(axis=-1)
    slowness = 1 / (_SLOWEST_RETURN * slope * steps.gains.ki)
    # OP's rate falls as 1 / slowness, so with this added the sum is least at a slowness of 1.
    return np.asarray(np.log1p(slowness**4) / 2)
