"""How a trial's circumstances differ from those of the next one: its context, its time, and its plant.

Every model takes these as inputs. They are all 0 for the next trial, so a model at 0 is one of this plant,
today, in the context at hand.
"""

import numpy as np

from labtuner.records import Array, Trial
from labtuner.strategy import Evidence

CONTEXT, AGE, ELSEWHERE = slice(-2), -2, -1
"""The columns: each context in the study's order, then the time, then 1 for an imported trial."""

TRIALS_PER_AGE = 10
"""Time is counted in this plant's trials, since it is batches that wear a catalyst or foul a jacket."""


def conditions_of(evidence: Evidence, trials: list[Trial]) -> Array:
    """[trials, context + 2]. A context is a share of its range, and one that is not known is mid-range."""
    stated, now = evidence.study.context, context_at_hand(evidence)
    imported = np.array([each.number for each in evidence.all_run if each.origin == "imported"])
    table = np.zeros((len(trials), len(stated) + 2))
    for row, trial in zip(table, trials, strict=True):
        row[CONTEXT] = [
            (trial.context.get(name, np.mean(each.range)) - now[name]) / np.ptp(each.range)
            for name, each in stated.items()
        ]
        if trial.origin == "imported":
            row[ELSEWHERE] = 1
        else:
            since = max(evidence.number - trial.number, 0) - np.sum(imported > trial.number)
            row[AGE] = -since / TRIALS_PER_AGE
    return table


def context_at_hand(evidence: Evidence) -> dict[str, float]:
    """Before one has been given, the middle of each range."""
    stated = evidence.study.context
    return {name: evidence.context.get(name, float(np.mean(each.range))) for name, each in stated.items()}
