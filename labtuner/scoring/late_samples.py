"""Whether samples that came late have changed an experiment's result.

In a long experiment a short delay changes nothing. In a fast loop it can hide the response, or stretch the
experiment beyond its end.
"""

import numpy as np

from labtuner.records import Array, Trace
from labtuner.study import Study
from labtuner.study.expression import TIME

# All three are judgements. A trace is looked at if a sample is late by two sample times and by more than an
# ordinary computer's jitter. Its result may then differ by this share from that of punctual samples.
_LATE_SAMPLES = 2
_JITTER_S = 0.15
_MOST_CHANGE = 0.03


def why_too_late(study: Study, trace: Trace) -> str:
    """For a whole trace of a plant in real time: what its late samples have changed, or nothing."""
    sample_time_s = study.experiment.sample_time_s
    due_s = sample_time_s * np.arange(len(trace))
    late_s = float(np.max(trace.time_s - due_s))
    if study.rig.speed_factor != 1 or late_s <= max(_LATE_SAMPLES * sample_time_s, _JITTER_S):
        return ""
    punctual = {name: np.interp(due_s, trace.time_s, column) for name, column in trace.columns.items()}
    formulae = {"the objective": study.objective.formula}
    formulae |= {f"constraint {name}": each.formula for name, each in study.constraints.items()}
    for what, formula in formulae.items():
        if not formula.names.isdisjoint([*study.results, *study.context, *study.sampled]):
            continue  # Its value may not be known yet.
        taken = np.atleast_1d(formula.evaluate({TIME: trace.time_s, **trace.columns}))
        if _differs(taken, np.atleast_1d(formula.evaluate({TIME: due_s, **punctual}))):
            return (
                f"samples came up to {late_s:.3g} s late, which changes {what} by over {_MOST_CHANGE:.0%}; "
                "the computer was overloaded, or the link stalled"
            )
    return ""


def _differs(taken: Array, punctual: Array) -> bool:
    """Of a series only the extremes count, against its swing. One number is compared with its own size."""
    size = np.ptp(punctual) if len(punctual) > 1 else abs(punctual[0])
    change = max(abs(taken.max() - punctual.max()), abs(taken.min() - punctual.min()))
    return bool(change > _MOST_CHANGE * size)
