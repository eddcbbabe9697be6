"""Whether a batch starts where the others did. One that does not was charged wrongly, or not at all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from labtuner.errors import VoidError
from labtuner.records import Trace, Trial
from labtuner.scoring.sensor_noise import noise_sd
from labtuner.study import Study
from labtuner.study.expression import parse

# Normal scatter passes this many standard deviations once in 16,000 starts.
_DEVIATIONS = 4.0
# A reactor that was not charged is off by a whole batch's move, and one that was half emptied by half of it.
_SHARE_OF_MOVE = 0.25
# Industrial sensors are accurate to 1% of their range or better, so two days' readings may differ by this.
_SHARE_OF_RANGE = 0.02


class OddStartError(VoidError):
    """The plant was not where its batches start."""


def has_starting_point(study: Study, plans_for_the_end: bool) -> bool:
    """Whether a person, and not labtuner's reset, has to bring the plant back before each experiment.

    A continuous loop may start wherever the last experiment left it. A batch is known by its aim, which is
    judged at the end and follows no set-point. `plans_for_the_end` says the same of the controller.
    """
    if study.designs_experiments:
        return False
    if study.experiment.prompt or study.experiment.reset:
        return bool(study.experiment.prompt)
    aim = study.in_model_terms(study.objective.formula)
    setpoints = {name for name in study.setpoints if not study.is_switch(name)}
    at_the_end = plans_for_the_end or "final" in aim.measures or (bool(study.results) and not setpoints)
    return at_the_end and aim.names.isdisjoint(setpoints)


@dataclass(frozen=True)
class _Usual:
    """One signal in the earlier batches."""

    start: float
    tolerance: float
    last_end: float

    def is_far(self, value: float) -> bool:
        return abs(value - self.start) > self.tolerance


class StartingPoint:
    def __init__(self, study: Study, earlier: Sequence[Trial], context: Mapping[str, float]) -> None:
        """`earlier` are this plant's trials that count, in order, with traces. `context` is the batch's."""
        earlier = [trial for trial in earlier if any(map(len, trial.traces))]
        alike = [trial for trial in earlier if trial.context == context]
        self._study, self._context_is_new, self._trials = study, not alike, alike or earlier
        reset = study.experiment.reset
        stated = parse(reset.until).names if reset and reset.until else frozenset()
        traces = [trace for trial in self._trials for trace in trial.traces if len(trace)]
        self._usual = {
            name: _usual(study, name, traces, earlier[-1].traces[-1])
            for name in study.outputs
            if traces and name not in stated and name not in study.sampled
        }

    def check(self, values: Mapping[str, float]) -> None:
        """Raises OddStartError for the measured signals at the start of a batch, if they are far off."""
        far = [name for name, usual in self._usual.items() if usual.is_far(values[name])]
        if self._context_is_new:
            far = self._left_by_last_batch(far, values)
        if far:
            raise OddStartError(self._reason(far, values))

    def _left_by_last_batch(self, far: list[str], values: Mapping[str, float]) -> list[str]:
        """A new context may explain any start, except that most signals are where the last batch ended."""
        moved = {name: usual for name, usual in self._usual.items() if usual.is_far(usual.last_end)}
        left = [n for n in far if n in moved and abs(values[n] - moved[n].last_end) <= moved[n].tolerance]
        return left if 2 * len(left) >= len(moved) else []

    def _reason(self, far: list[str], values: Mapping[str, float]) -> str:
        def amount(name: str, value: float) -> str:
            return f"{value:.4g} {self._study.signals[name].unit}".strip()

        only = self._trials[0].number if len(self._trials) == 1 else None
        others = f"trial {only}" if only else "the earlier trials"
        found = "; ".join(
            f"{n} is {amount(n, values[n])}, and {others} began at {amount(n, self._usual[n].start)}"
            for n in far
        )
        remedy = (
            f"Prepare the plant as before. If it was {others} that began wrongly, exclude "
            f"{'it' if only else 'them'}. To allow such a start, state experiment.reset.until"
        )
        return f"it starts far from where the others did: {found}. {remedy}"


def _usual(study: Study, name: str, traces: Sequence[Trace], last: Trace) -> _Usual:
    starts = np.array([trace.columns[name][0] for trace in traces])
    moves = [np.abs(trace.columns[name] - trace.columns[name][0]).max() for trace in traces]
    noise = float(np.median([noise_sd(study, trace, name) for trace in traces]))
    # The usual start is as uncertain as the mean of the starts.
    spread = max(noise, starts.std(ddof=1) if len(starts) > 1 else 0.0) * np.sqrt(1 + 1 / len(starts))
    tolerance = max(
        _DEVIATIONS * spread,
        _SHARE_OF_MOVE * np.median(moves),
        _SHARE_OF_RANGE * np.ptp(study.signals[name].range),
    )
    last_end = last.columns[name][-1] if len(last) else np.nan
    return _Usual(float(np.median(starts)), float(tolerance), float(last_end))
