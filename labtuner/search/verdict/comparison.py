"""Whether the recommended tuning beats the plant's present tuning by more than the noise."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from labtuner.log import Log
from labtuner.records import Comparison, Trace, Trial, Verdict
from labtuner.search.repeatability import COST, FEEDBACK_FACTOR, sensor_scatter, traces_repeat
from labtuner.search.verdict.reason import broken_limits
from labtuner.study import Study
from labtuner.validation import CONFIDENCE

# Judgements. A summary is made often, so only this many of the latest trials have their traces read.
_TRIALS_READ = 10
# An estimate from sensor noise is rough, and is trusted like one from five repeated runs.
_SENSOR_DEGREES_OF_FREEDOM = 4


@dataclass(frozen=True)
class _Noise:
    """The standard deviation of one run's objective, and what that estimate rests on."""

    sd: float
    degrees_of_freedom: int
    from_repeats: bool


def present_trial(log: Log, trials: Sequence[Trial]) -> Trial | None:
    """The first of these trials in which the campaign ran the plant's present tuning."""
    present = log.present
    own = [trial for trial in trials if trial.origin != "imported"]
    return next((t for t in own if t.origin == "present" or t.tuning == present), None)


def compare_with_present(log: Log, trials: Sequence[Trial], best: Trial) -> Comparison:
    """`trials` are the finished ones that are not excluded. `best` is among them, and has an objective."""
    study, before = log.study, present_trial(log, trials)
    if before is None or _held_elsewhere(log, before):
        text = f"Whether it beats the present tuning is not known: {_why_not_run(log, before)}."
        return Comparison("unknown", None, None, text)
    if best.tuning == before.tuning:
        return Comparison("same", 0.0, None, "It is the present tuning, so there is nothing to change.")
    runs = _objectives_by_tuning(trials)
    new, old = runs[_key(best)], runs.get(_key(before))
    if not old:
        text = f"It beats the present tuning, which tripped in trial {before.number}."
        return Comparison("better", None, None, text)

    gain = study.objective.sign * float(np.mean(old) - np.mean(new))
    amount = f"{_amount(study, abs(gain))} {'better' if gain >= 0 else 'worse'} than the present tuning"
    remark = _remark_on_present(study, before, gain)
    noise = _noise(log, trials, [best, before], list(runs.values()))
    if noise is None:
        text = (
            f"As measured it is {amount}. Whether that is more than the noise is not known, since no tuning "
            "has been run twice and the traces do not show the noise; validation runs would tell."
        )
        return Comparison("unknown", gain, None, text + remark)
    bound = _gain_by_chance(noise, len(new), len(old), rivals=len(runs) - 1)
    verdict: Verdict = "within_noise" if abs(gain) <= bound else "better" if gain > 0 else "worse"
    return Comparison(verdict, gain, bound, _against_noise(study, amount, verdict, bound, noise) + remark)


def _against_noise(study: Study, amount: str, verdict: str, bound: float, noise: _Noise) -> str:
    if bound == 0:
        return f"It is {amount}, and the experiments show no noise."
    if verdict == "within_noise":
        return (
            f"As measured it is {amount}, but that is within the noise ({_amount(study, bound)}), so it is "
            "not shown to be better."
        )
    if noise.from_repeats:
        return f"It is {amount}, which is more than the noise ({_amount(study, bound)})."
    return (
        f"It is {amount}, which is more than sensor noise explains ({_amount(study, bound)}); validation "
        "runs would show any other variation."
    )


def _remark_on_present(study: Study, before: Trial, gain: float) -> str:
    if limits := broken_limits(before):
        return f" The present tuning broke {limits}."
    if gain < 0 and study.space.problem(before.tuning):
        return " Consider keeping the present tuning, which lies outside the study's bounds."
    return " Consider keeping the present tuning." if gain < 0 else ""


def _why_not_run(log: Log, before: Trial | None) -> str:
    if before is not None:
        return f"the study holds {_held_elsewhere(log, before)} at another value than the plant has"
    if log.present is None:
        return "the study does not give one"
    if any(trial.origin == "present" and trial.excluded for trial in log.trials()):
        return "its trial was excluded"
    if any(trial.origin == "present" and trial.status == "waiting" for trial in log.trials()):
        return "its trial lacks a result"
    if problem := log.study.space.problem(log.present):
        return f"it has not been run ({problem})"
    return "it has not been run"


def _held_elsewhere(log: Log, before: Trial) -> str:
    """The fixed parameters that differed from the plant's own values, beyond a float32's rounding."""
    present = log.present or {}
    return ", ".join(
        each.name
        for each in log.study.space.dimensions
        if each.fixed is not None
        and each.name in present
        and not math.isclose(before.tuning.get(each.name, math.nan), present[each.name], rel_tol=1e-6)
    )


def _key(trial: Trial) -> tuple[object, ...]:
    """Equal for runs of one tuning. An import was measured on another day, so it stands apart."""
    return (trial.origin == "imported", *sorted(trial.tuning.items()))


def _objectives_by_tuning(trials: Sequence[Trial]) -> dict[tuple[object, ...], list[float]]:
    runs: dict[tuple[object, ...], list[float]] = defaultdict(list)
    for trial in trials:
        if trial.score and trial.score.objective is not None:
            runs[_key(trial)] += trial.score.objectives or [trial.score.objective]
    return dict(runs)


def _noise(
    log: Log, trials: Sequence[Trial], compared: Sequence[Trial], runs: Sequence[Sequence[float]]
) -> _Noise | None:
    """From repeated runs of any tuning, but no less than the sensor's noise gives. None with neither."""
    degrees = sum(len(each) - 1 for each in runs)
    variance = sum(float(np.var(each)) * len(each) for each in runs) / max(degrees, 1)
    # Equal numbers can have a variance, from rounding their mean.
    repeated_sd = math.sqrt(variance) if any(np.ptp(each) for each in runs) else 0.0
    own = [trial for trial in trials if trial.origin != "imported"]
    numbers = {trial.number for trial in [*own[-_TRIALS_READ:], *compared] if trial.origin != "imported"}
    traces: dict[int, list[Trace]] = {number: log.traces(number) for number in sorted(numbers)}
    if not repeated_sd and traces_repeat(log.study, [each for some in traces.values() for each in some]):
        return _Noise(0.0, degrees, from_repeats=False)
    sensor_sd = FEEDBACK_FACTOR * max(
        sensor_scatter(log.study, [replace(trial, traces=traces.get(trial.number, []))]).get(COST, 0.0)
        for trial in compared
    )
    if not degrees and not sensor_sd:
        return None
    extra = _SENSOR_DEGREES_OF_FREEDOM if sensor_sd else 0
    return _Noise(max(repeated_sd, sensor_sd), degrees + extra, from_repeats=degrees > 0)


def _gain_by_chance(noise: _Noise, runs: int, other_runs: int, rivals: int) -> float:
    """Student's t bound on a difference of means, widened because the winner is the best of many rivals."""
    if not noise.sd:
        return 0.0
    from scipy.special import stdtrit

    quantile = stdtrit(noise.degrees_of_freedom, 1 - (1 - CONFIDENCE) / rivals)
    return float(quantile * noise.sd * math.sqrt(1 / runs + 1 / other_runs))


def _amount(study: Study, value: float) -> str:
    return f"{float(f'{value:.3g}'):g} {study.objective.unit}".strip()
