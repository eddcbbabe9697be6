"""Whether an experiment gives the same answer twice, and how far sensor noise alone moves its score.

Scores alone cannot tell noise from an objective that is rough in the parameters, but traces can. Taking a
noisy plant for noise-free is the worse mistake, because a lucky trial is then believed.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from labtuner.records import Trace, Trial
from labtuner.scoring.scores import blank_trace, objective_values, step_margins
from labtuner.scoring.sensor_noise import noise_sd
from labtuner.search.trace_noise import resolution, visible_noise
from labtuner.study import Study

COST = "cost"
"""The name of the outcome that is the objective, signed so that less is better."""

FEEDBACK_FACTOR = 1.5
"""Runs differ by more than `sensor_scatter`, as the loop feeds noise back into the plant. A judgement."""

# These bound the work in a long campaign: the latest traces compared, and those that get simulated noise.
_MOST_TRACES = 40
_PERTURBED_TRACES = 5
# Draws of noise for each trace. They give its standard deviation to about a fifth, which is enough here.
_DRAWS = 16
# Where a result states no noise: the relative standard deviation that is commonly asked of an HPLC assay.
_ANALYSIS = 0.01
# Real noise shows in nearly every trace, and a chattering controller in some. A judgement between the two.
_SHARE_SHOWING_NOISE = 0.7
# Outputs that differ by less than this share of their range are equal but for double-precision rounding.
_ROUNDING = 1e-9


def traces_repeat(study: Study, traces: Sequence[Trace]) -> bool:
    """Whether the traces show a plant without noise. Too little evidence counts as noise."""
    # Traces say nothing of the lab's analyses, which have noise unless the study says otherwise.
    if any(each.noise != 0 for name, each in study.results.items() if name in study.scored_names):
        return False
    traces = _complete(study, traces)[-_MOST_TRACES:]
    if not traces or study.sampled or any(study.signals[name].noise for name in study.outputs):
        return False
    # A sensor that reads in steps adds noise of its own, and lets different values agree by chance.
    if _in_most([any(resolution(each.columns[name]) for name in study.outputs) for each in traces]):
        return False
    if len(traces) == 1:
        trace = traces[0]
        return all(
            visible_noise(study, trace, name) == 0 and not noise_sd(study, trace, name)
            for name in study.outputs
        )
    # Sorted by their inputs, the traces that share the longest beginning are neighbours.
    traces.sort(key=lambda trace: np.transpose([trace.columns[name] for name in study.inputs]).tolist())
    compared = [_compare(study, first, second) for first, second in pairwise(traces)]
    if not all(alike for alike, _ in compared):
        return False
    # An equal start proves little, and that is all there is to compare where the inputs differ at once or
    # are not logged. Unless some traces also moved alike, a disturbance may still show as roughness.
    return any(moved for _, moved in compared) or not any(
        _in_most([bool(visible_noise(study, each, name)) for each in traces]) for name in study.outputs
    )


def sensor_scatter(study: Study, trials: Sequence[Trial]) -> dict[str, float]:
    """For `COST` and each limit's margin: the standard deviation from the noise of sensors and analyses."""
    random = np.random.default_rng(0)
    found: dict[str, list[float]] = {}
    runs = [
        (trial, trace)
        for trial in trials
        for trace in (
            _complete(study, trial.traces) if trial.traces else [blank_trace(study)] * bool(trial.results)
        )
    ]
    for trial, trace in runs[-_PERTURBED_TRACES:]:
        noise = _sensor_noise(study, trace)
        columns = {
            name: values + noise[name] * random.standard_normal((_DRAWS, len(trace)))
            for name, values in trace.columns.items()
            if name in study.signals
        }
        columns |= {name: np.full((_DRAWS, 1), value) for name, value in trial.context.items()}
        for name, value in sorted(trial.results.items()):
            sd = study.results[name].noise
            columns[name] = random.normal(value, _ANALYSIS * abs(value) if sd is None else sd, (_DRAWS, 1))
        outcomes = {
            name: each.min(axis=-1) for name, each in step_margins(study, trace.time_s, columns).items()
        }
        outcomes[COST] = objective_values(study, trace.time_s, columns)
        for name, values in outcomes.items():
            if np.isfinite(values).all():
                found.setdefault(name, []).append(float(np.std(values - np.ravel(values)[0])))
    return {name: float(np.median(scatters)) for name, scatters in found.items()}


def _sensor_noise(study: Study, trace: Trace) -> dict[str, float]:
    """By signal. Noise too small for scoring to notice is looked for only where there is no larger."""
    noise = {name: noise_sd(study, trace, name) for name in study.signals}
    if any(noise.values()):
        return noise
    whole = [name for name in study.outputs if np.isfinite(trace.columns[name]).all()]
    return noise | {name: visible_noise(study, trace, name) or 0.0 for name in whole}


def _in_most(flags: Sequence[bool]) -> bool:
    return sum(flags) >= _SHARE_SHOWING_NOISE * len(flags)


def _complete(study: Study, traces: Sequence[Trace]) -> list[Trace]:
    """The traces that hold a finite value of every signal at every sample, sampled signals aside."""
    unbroken = study.signals.keys() - {*study.sampled}
    return [
        trace
        for trace in traces
        if len(trace) > 1
        and trace.columns.keys() >= study.signals.keys()
        and all(np.isfinite(trace.columns[name]).all() for name in unbroken)
    ]


def _compare(study: Study, first: Trace, second: Trace) -> tuple[bool, bool]:
    """Whether the outputs are equal for as long as the inputs were, and whether they moved in that time."""
    count = min(len(first), len(second))

    def samples_alike(name: str, share: float) -> int:
        low, high = study.signals[name].range
        apart = np.abs(first.columns[name][:count] - second.columns[name][:count]) > share * (high - low)
        return int(np.argmax(apart)) if apart.any() else count

    # Inputs that first differ at step k act after the outputs of step k are measured.
    shared = min(min((samples_alike(name, 0.0) for name in study.inputs), default=0) + 1, count)
    return (
        all(samples_alike(name, _ROUNDING) >= shared for name in study.outputs),
        any(np.ptp(first.columns[name][:shared]) > 0 for name in study.outputs),
    )
