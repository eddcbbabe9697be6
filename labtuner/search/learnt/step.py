"""How far the next trial may go from the best one: as far as the twin can vouch for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from labtuner.records import Array

# All numbers here are judgements.
VOUCHED = 0.15
"""The twin vouches for a plan whose `Outlook.danger` is at most this."""
HARMFUL = 0.5
"""Above this danger, it expects a plan to do harm."""
# Limited feedback may move an input by the first share of its range, or the second times as far as before.
_LEAST_AUTHORITY, _SPARE_AUTHORITY = 0.1, 1.5


class Step(NamedTuple):
    """The arguments of `Planner.reference`."""

    reach: float
    excitation: Array
    authority: float
    backoffs: Array | None


class TriedStep(NamedTuple):
    """What a step's plan did on the twin, and the back-offs that it would have needed."""

    danger: float
    step: Step
    backoffs: Array

    def drawn_in(self) -> Step:
        """Half as far, which also needs only half of the further back-off."""
        reach, excitation, authority, had = self.step
        backoffs = self.backoffs if had is None else (self.backoffs + had) / 2
        return Step(reach / 2, excitation / np.sqrt(2), authority, backoffs)


def limited_authority(used: float) -> float:
    """For a model so poor that strong feedback on it is itself a danger.

    The best trial may owe its safety to feedback, as on an unstable plant, so what it `used` is kept.
    """
    return float(np.clip(_SPARE_AUTHORITY * used, _LEAST_AUTHORITY, 1.0))


def vouched_step(
    tried: Callable[[Step], TriedStep], reach: float, excitation: Array, authorities: tuple[float, float]
) -> tuple[Step, float]:
    """The step to take, and the danger of the last one that was `tried` on the way to it.

    If the twin cannot vouch for the first of the `authorities`, the safer of the two is taken. Only then is
    the plan drawn in, at most twice: a trial that hardly moves teaches little.
    """
    step = Step(reach, excitation, authorities[0], None)
    # The first round only finds the back-offs.
    found = tried(step._replace(backoffs=tried(step).backoffs))
    if found.danger > VOUCHED and authorities[1] != authorities[0]:
        found = min(found, tried(found.step._replace(authority=authorities[1])), key=lambda each: each.danger)
    if found.danger > VOUCHED:
        found = tried(found.drawn_in())
    step = found.drawn_in() if found.danger > VOUCHED else found.step._replace(backoffs=found.backoffs)
    return step, found.danger
