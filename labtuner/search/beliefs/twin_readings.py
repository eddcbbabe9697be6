"""What the trials measured, read through the sensors' noise with a twin's help."""

import numpy as np

from labtuner.records import Trace
from labtuner.scoring.scores import SLIGHT
from labtuner.search.beliefs.twin_errors import Measured
from labtuner.search.observations import COST, Observations, Outcome
from labtuner.search.risk import TRIP, margins_of
from labtuner.twin.protocol import Twin


def read_trials(seen: Observations, twin: Twin) -> dict[str, Measured]:
    """For the cost, each limit that is modelled, and `TRIP` if a measured signal has trip limits."""
    study, cost = seen.study, seen.outcomes[COST]
    found = {COST: Measured(cost.mean, cost.count, np.zeros(len(seen.trials)), cost.variance)}
    traces = [
        [trace for trial in trials for trace in trial.traces if len(trace) > 1] for trials in seen.trials
    ]
    names = sorted(
        {name for constraint in study.constraints.values() for name in constraint.formula.names}
        & {*study.signals}
    )
    denoised = [
        [(trace, versions) for trace in each if (versions := twin.denoised(trace, names))] for each in traces
    ]
    for limit in seen.limits:
        outcome, sensor = seen.outcomes[limit], seen.sensor_scatter.get(limit, 0.0)
        mean, blur = outcome.mean.copy(), np.full(len(traces), sensor)
        read = study.constraints[limit.rpartition(".")[0]].formula.names
        for row in np.flatnonzero(outcome.count) if read.isdisjoint([*study.results, *study.context]) else ():
            least = [
                [margins_of(study, trace.time_s, columns, {})[limit].min() for columns in versions]
                for trace, versions in denoised[row]
            ]
            if least:
                mean[row], blur[row] = np.mean(least, axis=0)[0], np.mean(np.abs(np.diff(least)))
        found[limit] = Measured(mean, outcome.count, blur, outcome.variance, sensor)
    if any(study.signals[name].trip for name in study.outputs):
        outcome = Outcome.of([[_to_trip(seen, trace) for trace in each] for each in traces])
        tripped = [any(t.status == "tripped" and not t.ended_early for t in trials) for trials in seen.trials]
        # A run that was ended early might have gone on to trip, and a controller that fails trips anywhere.
        mean = np.where(
            tripped, np.fmin(outcome.mean, -SLIGHT), np.where(seen.completed, outcome.mean, np.nan)
        )
        found[TRIP] = Measured(mean, outcome.count, np.zeros(len(mean)), outcome.variance)
    return found


def _to_trip(seen: Observations, trace: Trace) -> float:
    if not trace.columns.keys() >= seen.study.signals.keys():
        return np.nan
    return max(float(margins_of(seen.study, trace.time_s, trace.columns, trace.columns)[TRIP].min()), -1.0)
