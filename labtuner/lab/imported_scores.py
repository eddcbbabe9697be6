"""The score of an imported trial, which may lack its trace or a result, and state a score instead."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from labtuner.records import Score, Trace
from labtuner.scoring.scores import lacking, score
from labtuner.study import Study

_Part = TypeVar("_Part")


def unknown_names(study: Study, traces: Sequence[Trace], values: Mapping[str, float]) -> list[str]:
    """What the objective and the constraints read, and neither the traces nor the told values give."""
    unrecorded = [
        name
        for name in study.signals
        if not (traces and all(np.isfinite(each.columns.get(name, math.nan)).any() for each in traces))
    ]
    return sorted({*unrecorded, *lacking(study, traces, values)} & study.scored_names)


def worked_out(
    study: Study, stated: Score, traces: Sequence[Trace], values: Mapping[str, float], tripped: bool = False
) -> Score:
    """The stated score, with each part replaced that follows from the traces, results and context.

    Nobody here is analysing such a trial, so it does not wait for a result that nothing scores.
    """
    if not traces and not values:
        return stated
    unknown = unknown_names(study, traces, values)
    found = score(study, traces, tripped, dict.fromkeys(study.results, math.nan) | dict(values))
    if not unknown:
        return found
    known = {name for name, each in study.constraints.items() if each.formula.names.isdisjoint(unknown)}

    def joined(old: Mapping[str, _Part], new: Mapping[str, _Part]) -> dict[str, _Part]:
        kept = {key: part for key, part in old.items() if key.partition(".")[0] not in known}
        return kept | {key: part for key, part in new.items() if key.partition(".")[0] in known}

    aim = found if study.objective.formula.names.isdisjoint(unknown) else stated
    chances = joined(stated.chances, found.chances)
    within = all(chances.get(name, -1) >= 0 for name in study.constraints) if known else stated.feasible
    return Score(
        aim.objective,
        within and aim.objective is not None,
        joined(stated.margins, found.margins),
        chances,
        aim.objectives,
        joined(stated.side_margins, found.side_margins),
    )
