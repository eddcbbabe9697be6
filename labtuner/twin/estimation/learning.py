"""Keeps a fit up to date: tests it on each new run before learning from that, and rolls back a bad refit."""

import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol

import numpy as np
from numpy.linalg import LinAlgError

from labtuner.records import Array
from labtuner.twin.conditions import AGE
from labtuner.twin.estimation.ensemble import Ensemble
from labtuner.twin.estimation.estimate import Logged
from labtuner.twin.estimation.filtering import MOST_GROWTH
from labtuner.twin.estimation.fitting import Fit, Kind
from labtuner.twin.runs import Run

LATEST = 3
"""A twin is judged on so many of the latest runs: the fewest whose median ignores one odd run."""
CLEARLY_BETTER = 0.7
"""A model that is less sure to hold far from the data needs this share of its rival's error to win."""

# Errors are a surprise if they are this many times those expected, or those of the last twin. The posterior
# is widened by at most this factor, and by its square root before any run has been tested.
_SURPRISE = 3.0
_MEMBERS = 8
_ROLLED_BACK = (
    "The twin keeps its earlier model: refitted to the newest trace, it predicted the latest traces "
    "clearly worse. It is refitted again after the next trial."
)


class Learner(Protocol[Kind]):
    """How a kind of model searches among its shapes. Each method may raise LinAlgError."""

    def first(self, runs: Sequence[Run]) -> Fit[Kind]: ...

    def refit(self, earlier: Fit[Kind], runs: Sequence[Run], surprised: bool) -> Fit[Kind]:
        """If the last run `surprised` the earlier fit, that may lie in the wrong valley."""

    def recalled(self, memo: Any) -> Kind:
        """From `Estimate.to_json`. Raises KeyError, TypeError or ValueError for anything else."""


@dataclass(frozen=True)
class Learnt(Generic[Kind]):
    ensemble: Ensemble[Kind]
    unseen_errors: Array
    """[tests, outputs]: root mean square errors on the latest runs, from before they were learnt.

    NaN where a run had no value of an output.
    """
    notes: list[str] = field(default_factory=list)
    memo: dict[str, Any] = field(default_factory=dict)


def learn(learner: Learner[Kind], runs: Sequence[Run], memo: Any = None) -> Learnt[Kind]:
    """`runs` are oldest first. Raises LinAlgError if no model can be fitted.

    The `memo` of an earlier twin of the same model saves most of the work. A damaged one is ignored.
    """
    marks, versions = map(list, zip(*map(_marks, runs), strict=True))
    outputs = runs[0].outputs.shape[1]
    try:
        learnt = 1 + max(index for index, mark in enumerate(marks) if mark in memo["seen"])
        tests = list(np.array(memo["tests"], float).reshape(-1, 2, outputs))
        changed, rolled_back = {*memo["versions"]} != {*versions}, bool(memo.get("rolled back"))
        # The fit may have bent itself round a value that has since been corrected.
        revised = any(
            m in memo["seen"] and v not in memo["versions"] for m, v in zip(marks, versions, strict=True)
        )
        fit = Fit(learner.recalled(memo), Logged.of(runs[:learnt]))
    except (KeyError, TypeError, ValueError, AttributeError):
        learnt, tests, changed, revised, rolled_back = max(len(runs) - 1, 1), [], True, False, False
        fit = learner.first(runs[:learnt])
    tests = (tests + [_test(Ensemble(fit), run) for run in runs[learnt:][-2:]])[-LATEST:]
    if changed:
        surprised = revised or (learnt < len(runs) and _overconfidence(tests[-1:]) >= _SURPRISE)
        fit, rolled_back = _refitted(learner, fit, runs, surprised)
    noted = np.where(np.isnan(tests), None, np.array(tests, object)).tolist()  # type: ignore[call-overload]
    return Learnt(
        Ensemble(fit, float(np.clip(_overconfidence(tests), 1.0, _SURPRISE))),
        np.array([test[0] for test in tests]).reshape(-1, outputs),
        [_ROLLED_BACK] * rolled_back,
        fit.estimate.to_json()
        | {"seen": marks, "versions": versions, "tests": noted, "rolled back": rolled_back},
    )


def mean_of_known(values: Array) -> Array:
    """Over the first axis, without NaN. It is NaN where there is nothing else."""
    counts = np.sum(~np.isnan(values), axis=0)
    return np.asarray(np.nansum(values, axis=0) / np.where(counts, counts, np.nan))


def foresees_better(errors: Array, others: Array, share: float = 1.0) -> bool:
    """Whether unseen `errors` are under this share of the `others`, in the latest tests that both have."""
    count = min(len(errors), len(others))
    return bool(count) and _times_larger(errors[-count:], others[-count:]) < share


def _times_larger(errors: Array, others: Array) -> float:
    """The geometric mean of their ratios, as far as both are known; 1 if none is."""
    ratios = np.log((errors + 1e-300) / (others + 1e-300)).ravel()
    return float(np.exp(np.nan_to_num(mean_of_known(ratios))))


def _marks(run: Run) -> tuple[int, int]:
    """One for what the rig recorded, and one that also changes with whatever may be told later."""
    unbroken = run.outputs[:, np.isfinite(run.outputs).all(axis=0)]
    mark = zlib.crc32(run.inputs.tobytes() + unbroken.tobytes())
    return mark, zlib.crc32(run.outputs.tobytes() + np.delete(run.conditions, AGE).tobytes(), mark)


def _refitted(
    learner: Learner[Kind], last: Fit[Kind], runs: Sequence[Run], surprised: bool
) -> tuple[Fit[Kind], bool]:
    """The fit to all the runs, and whether it was rolled back to the `last` estimate."""
    try:
        refit = learner.refit(last, runs, surprised)
    except LinAlgError:
        return Fit(last.estimate, Logged.of(runs)), True
    if len(last.runs.firsts) < len(runs) and _worsening(last, refit, runs) > _SURPRISE:
        with suppress(LinAlgError):
            return Fit(last.estimate, refit.runs), True
    return refit, False


def _test(ensemble: Ensemble[Kind], run: Run) -> Array:
    """[2, outputs]: a new run's error after its first sample, and that beyond noise over that expected."""
    (expected, sd), sensor = ensemble.replay(run), ensemble.sensor_noise
    missing, scale = np.isnan(run.outputs), ensemble.estimate.assumed.scale
    squares = np.where(np.isfinite(expected) | missing, run.outputs - expected, scale) ** 2
    # The mean square of so many samples of pure noise is off by about this much.
    chance = np.sqrt(2 / np.sum(~missing, axis=0).clip(1)) * ensemble.estimate.noise.sensor * scale**2
    beyond = np.maximum(mean_of_known(squares) - sensor**2 - chance, 0)
    allowed = mean_of_known(np.where(missing, np.nan, np.nan_to_num(sd) ** 2)) + chance
    return np.sqrt([mean_of_known(squares[1:]), beyond / allowed])


def _overconfidence(tests: Sequence[Array]) -> float:
    return float(np.median([np.nan_to_num(test[1]).max() for test in tests]) if tests else np.sqrt(_SURPRISE))


def _worsening(last: Fit[Kind], refit: Fit[Kind], runs: Sequence[Run]) -> float:
    """How many times further the refit's members are from the latest experiments than the last twin's.

    A fit is made on errors one step ahead, but a search simulates whole runs, and so does this: under the
    logged inputs, for as long as both hold the plant to be predictable without feedback. A refit may be the
    first to know that it is unstable.
    """
    latest = [run for run in runs if not run.recorded][-LATEST:]
    if not latest:
        return 1.0
    growths = [each for fit in (last, refit) for each in fit.filtered.growths()[-len(latest) :]]
    unstable = [int(np.argmax(beyond)) for each in growths if (beyond := each > np.log(MOST_GROWTH)).any()]
    end = min(unstable, default=None)
    cut = [run.until(end) for run in latest]
    before, after = (mean_of_known(_misses(Ensemble(fit), cut)) for fit in (last, refit))
    return _times_larger(after, before)


def _misses(ensemble: Ensemble[Kind], runs: Sequence[Run]) -> Array:
    """[runs, outputs]: the mean distance of the median member from the measurements, in plant units."""
    steps = max(len(run.inputs) for run in runs)
    members = ensemble.draw(_MEMBERS, steps, 1, np.random.default_rng(0))
    conditions = np.repeat([run.conditions for run in runs], _MEMBERS, axis=0)
    plants, simulated = ensemble.plants(members, np.tile(np.arange(_MEMBERS), len(runs)), conditions), []
    for at in range(steps):
        simulated.append(plants.outputs().reshape(len(runs), _MEMBERS, -1))
        plants.advance(
            np.repeat([run.inputs[min(at, len(run.inputs) - 1)] for run in runs], _MEMBERS, axis=0)
        )
    courses = zip(runs, np.nan_to_num(simulated, nan=1e100).swapaxes(0, 1), strict=True)
    apart = [np.abs(each[: len(run.outputs)] - run.outputs[:, None]) for run, each in courses]
    return np.array([np.median(mean_of_known(each), axis=0) for each in apart])
