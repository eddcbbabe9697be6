"""Finds candidate tunings by constrained Bayesian optimisation on the corrected twin, where runs are dear.

One Gaussian process learns the twin's cost, and one the least margin to a limit. They also learn from the
runs of earlier proposals. Those were made on an earlier twin, so their age is one more input of the kernel.

The optimisation seeks the best tuning that is likely to keep the limits. That may be too far from all that
was measured for the twin to vouch for it, so a secant finds how far towards it the next trial may go.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from labtuner.controllers.isolated.pool import OutOfTime
from labtuner.records import Array
from labtuner.search import cube
from labtuner.search.guided.acquisition import Candidates, ConstrainedImprovement
from labtuner.search.guided.backoff_steps import backoff_steps
from labtuner.search.guided.corrected_twin import CorrectedTwin
from labtuner.search.guided.correction import Estimate
from labtuner.search.guided.forecast import DIVERGED
from labtuner.search.guided.slow_twin import PAIR, SlowTwin
from labtuner.search.repeatability import COST
from labtuner.search.surrogate.gaussian_process import (
    GaussianProcess,
    IndependentMarginals,
    Priors,
    Replication,
)
from labtuner.search.surrogate.quiet_tensorflow import tf, trieste

# All numbers here are judgements.
# A proposal ends before its time is up once it has run this many tunings for each parameter, up to the most.
_TUNINGS_FOR_EACH_PARAMETER, _MOST_TUNINGS = 16, 120
# So many tunings are remembered from earlier proposals: the latest.
_REMEMBERED = 60
# Quick runs are made several at a time, so that they take at least about as long as fitting the models.
_LEAST_BATCH_S, _LARGEST_BATCH = 0.3, 8
# Each new tuning is the best of so many samples around the best known.
_SAMPLES = 512
# New tunings take these pairs in turn: the samples' standard deviation as a share of the box, and the weight
# of the models' uncertainty. The first is greedy, so that even the shortest search has a sound candidate.
_TURNS = ((0.2, 0.2), (0.3, 1.0), (0.07, 1.0), (0.15, 0.2), (0.6, 1.0), (0.03, 1.0))
# A sample moves each parameter with this probability. Moving all at once leads mostly to the box's corners.
_SHARE_MOVED = 0.6
# Where the twin has fitted some parameters, they are held in all but one of so many new tunings.
_FREES_CONSTANTS = 3
# A twin that has learnt from e times as many trials is as far away as this share of a parameter's range.
_AGEING = 0.4
# A likely cost or margin is this many standard deviations worse than expected: met four times in five.
_LIKELY_SDS = 0.8
# A secant goes this share of the way to the limit, so that it mostly ends on the safe side.
_SHORT_OF_THE_LIMIT = 0.9
# Places on the front of cost against margin, from the cheapest tuning that keeps the limits to safer ones.
_FINALISTS = (0, 1, 3)
_PRIORS = Priors(length=0.3, roughness=0.05, noise=0.0)


class SlowSearch:
    """A row of `_known` is a point [free], the number of its proposal, and outcomes: see `_split`."""

    def __init__(self, model: CorrectedTwin, twin: SlowTwin) -> None:
        self._model, self._twin, self._space = model, twin, model.study.space
        self._free, self._number = len(self._space.free), model.evidence.number
        self._low, self._high = model.bounds
        self._fitted = np.array([each.name in model.chosen.fitted_parameters for each in self._space.free])
        self._known = np.zeros((0, 0))
        self._optimism: dict[str, float] = {}
        """By limit: how much more margin a pair of runs shows than the runs of a finalist do."""
        self._drawn, self._interpolated = 0, True

    def candidates(self) -> Candidates:
        """There are none if the twin could run no new tuning to its end."""
        model, twin = self._model, self._twin
        trials = model.seen.starting_points[model.rows]
        steps = backoff_steps(model, lambda: twin.clock.left_s > model.effort.final_runs * twin.run_s)
        starts = np.vstack([trials, steps])
        if not len(starts):
            starts = (self._low + self._high)[None] / 2
        self._calibrate(cube.snap(self._space, np.vstack([steps, model.starts, starts])[:1]))
        limits = self._run(np.unique(cube.snap(self._space, starts), axis=0))
        outline = [[each.name, each.low, each.high, each.log] for each in self._space.free] + [limits]
        self._recall(outline)
        if twin.is_first and twin.clock.pool:
            # The runs so far had to compile the twin, which must not leave the search without time.
            twin.clock.begin_runs()
        most = len(self._fresh) + min(_TUNINGS_FOR_EACH_PARAMETER * self._free, _MOST_TUNINGS)
        with suppress(OutOfTime):
            while len(self._fresh) < most and len(points := self._next_points()):
                # There must be one new tuning to propose, however late it is.
                twin.clock.limit_runs(needed=not len(self._finalists()))
                self._run(points)
        twin.clock.limit_runs(needed=True)
        return Candidates(
            self._finalists(), {"outline": outline, "known": self._known[:_REMEMBERED].tolist()}
        )

    @property
    def _fresh(self) -> Array:
        """The rows that were run on today's twin."""
        return np.asarray(self._known[self._known[:, self._free] == self._number])

    def _estimate(self, points: Array, runs: int) -> dict[str, Estimate]:
        return self._model.estimate([*map(self._model.tuning_at, points)], runs, self._model.seed)

    def _calibrate(self, point: Array) -> None:
        """All tunings meet the same pair of members, so its luck is much the same for all."""
        rough, final = (self._estimate(point, runs) for runs in (PAIR, self._model.effort.final_runs))
        differences = {name: float(rough[name].mean[0] - final[name].mean[0]) for name in rough}
        self._optimism = {name: each if _is_sound(each) else 0.0 for name, each in differences.items()}

    def _run(self, points: Array) -> list[str]:
        """Runs the points [points, free] on the twin, and returns the names of the limits."""
        estimates = self._estimate(points, PAIR)
        safe = self._model.safe_margins(estimates)
        likely = {name: estimates[name].mean - _LIKELY_SDS * estimates[name].sd for name in safe}
        margins = [likely[name] - self._optimism[name] for name in safe]
        margins += [np.minimum(likely[name], safe[name]) - self._optimism[name] for name in safe]
        # Where a young twin's members disagree, one of them often promises far more than the plant can give.
        cost = estimates[COST].mean + _LIKELY_SDS * estimates[COST].sd
        rows = np.column_stack([points, np.full(len(points), self._number), cost, *margins])
        self._known = np.vstack([rows, self._known]) if len(self._known) else rows
        return list(safe)

    def _recall(self, outline: list[Any]) -> None:
        with suppress(KeyError, TypeError, ValueError, IndexError):
            saved = self._model.memo["candidates"]
            if saved["outline"] == outline:
                earlier = np.array(saved["known"], float)
                self._known = np.vstack([self._known, earlier[earlier[:, self._free] < self._number]])

    def _split(self, rows: Array) -> tuple[Array, Array, Array, Array]:
        """Points [rows, free], likely costs [rows], and the likely and the safe margins [rows, limits]."""
        likely, safe = np.hsplit(rows[:, self._free + 2 :], 2)
        return rows[:, : self._free], rows[:, self._free + 1], likely, safe

    def _batch_size(self) -> int:
        """How many tunings to run next: none if only the time for the finalists is left."""
        twin, effort = self._twin, self._model.effort
        left = twin.clock.left_s / twin.run_s - len(_FINALISTS) * (effort.final_runs - PAIR)
        quick = min(_LEAST_BATCH_S / twin.run_s / PAIR, _LARGEST_BATCH)
        wanted = math.ceil(max(quick, len(twin.clock.pool or ()) / PAIR))
        nothing_new = not (self._model.history(self._fresh[:, : self._free]) == cube.NEW).any()
        return max(min(wanted, int(left / PAIR)), int(nothing_new))

    def _next_points(self) -> Array:
        """[points, free]: each has the highest constrained expected improvement among its own samples.

        Every second batch begins with a point at the limit instead, if one promises a gain.
        """
        count, self._interpolated = self._batch_size(), not self._interpolated
        points = self._at_the_limit()[: count * self._interpolated]
        if len(points) == count:
            return points
        known, cost, likely, _ = self._split(self._known)
        cost, margin = _scaled(cost, likely)
        cost = (cost - cost.mean()) / (cost.std() or 1.0)
        ages = _AGEING * np.log(self._number / self._known[:, self._free])
        models = {COST: _Process(self._model, known, ages, cost)}
        if margin.min() < margin.max() or margin[0] < 0:
            models["margin"] = _Process(self._model, known, ages, margin / np.sqrt(np.mean(margin**2)))
        # Earlier runs are ranked by what today's twin is expected to say of them.
        expected = {name: np.asarray(each.predict(known)[0])[:, 0] for name, each in models.items()}
        shortfall = np.maximum(-expected.get("margin", margin), 0)
        best = np.lexsort([expected[COST], shortfall])[0]
        rule = trieste.acquisition.rule.EfficientGlobalOptimization(
            ConstrainedImprovement(None if shortfall[best] else float(expected[COST][best])),
            trieste.acquisition.optimizer.optimize_discrete,
        )
        for _ in range(count - len(points)):
            step, models[COST].boldness = _TURNS[self._drawn % len(_TURNS)]
            self._drawn += 1
            samples = self._samples(known[best], step, np.vstack([self._fresh[:, : self._free], points]))
            if len(samples):
                space = trieste.space.DiscreteSearchSpace(tf.constant(samples))
                points = np.vstack([points, rule.acquire(space, models)])
        return points

    def _at_the_limit(self) -> Array:
        """At most one point [1, free], between a safe tuning and a cheaper one that is not safe.

        The best tuning usually lies on a limit. A secant finds that more exactly than a model of few runs.
        """
        points, cost, _, slack = self._split(self._fresh[_is_sound(self._fresh).all(axis=1)])
        keeps = (slack >= 0).all(axis=1)
        inside, beyond = np.nonzero(keeps[:, None] & ~keeps)
        if not len(inside):
            return points[:0]
        drops = np.maximum(slack[inside] - slack[beyond], 1e-300)
        shares = _SHORT_OF_THE_LIMIT * np.where(slack[beyond] < 0, slack[inside] / drops, 1.0).min(axis=1)
        gains = cost[keeps].min() - cost[inside] - shares * (cost[beyond] - cost[inside])
        between = points[inside] + shares[:, None] * (points[beyond] - points[inside])
        hopeful = np.argsort(-gains)[: np.sum(gains > 0)]
        return self._new(between[hopeful], self._fresh[:, : self._free])[:1]

    def _samples(self, centre: Array, step: float, run: Array) -> Array:
        """New points around `centre`, of which none is among those `run` on today's twin."""
        model, shape = self._model, (_SAMPLES, self._free)
        sds = np.maximum(step * (self._high - self._low), cube.level_widths(self._space) / 2)
        samples = centre + sds * model.random.standard_normal(shape) * (
            model.random.random(shape) < _SHARE_MOVED
        )
        if self._fitted.any() and not self._fitted.all() and self._drawn % _FREES_CONSTANTS:
            samples = np.where(self._fitted, model.starts[0], samples)
        return self._new(samples, run)

    def _new(self, points: Array, run: Array) -> Array:
        """The nearest allowed points, less those that were run on the plant or are among `run`."""
        points = cube.snap(self._space, np.clip(points, self._low, self._high))
        again = cube.matches(self._space, points, [*map(self._space.from_unit, run)])
        return np.asarray(points[~again & (self._model.history(points) == cube.NEW)])

    def _finalists(self) -> Array:
        """[points, free], from the front. Where they need no more runs than they have had, all of it."""
        points, cost, _, safe = self._split(self._fresh)
        rows = np.flatnonzero(_is_sound(cost) & (self._model.history(points) == cube.NEW))
        cost, margin = _scaled(cost, safe)
        if not len(rows):
            return np.asarray(points[rows])
        rows = rows[np.lexsort([-margin[rows], cost[rows]])]
        front = rows[margin[rows] > np.r_[-np.inf, np.maximum.accumulate(margin[rows])[:-1]]]
        if self._model.effort.final_runs == PAIR:
            return np.asarray(points[front])
        places = np.searchsorted(margin[front], 0) + np.array(_FINALISTS)
        return np.asarray(points[front[np.unique(np.minimum(places, len(front) - 1))]])


class _Process(IndependentMarginals):
    """A Gaussian process of one outcome on the twin. A query is a point in the unit cube, on today's twin."""

    def __init__(self, model: CorrectedTwin, points: Array, ages: Array, values: Array) -> None:
        self._space = model.study.space
        self.boldness = 1.0
        """A factor on the standard deviation that `predict` gives."""
        self._process = GaussianProcess(_PRIORS, Replication(np.ones(len(points))))
        self._process.optimize(
            trieste.data.Dataset(self._queries(points, ages), tf.constant(values[:, None]))
        )

    def predict(self, query_points: Any) -> tuple[Any, Any]:
        """The mean and variance [points, 1]."""
        queries = self._queries(np.asarray(query_points), np.zeros(len(query_points)))
        mean, variance = self._process.predict(queries)
        return mean, self.boldness**2 * variance

    def _queries(self, points: Array, ages: Array) -> Any:
        no_prior_mean = np.zeros((len(points), 2))
        return tf.constant(np.column_stack([cube.features(self._space, points), ages, no_prior_mean]))


def _is_sound(values: Any) -> Any:
    """Whether an estimate is of runs that neither diverged nor failed."""
    return np.abs(values) < DIVERGED / 1e10


def _scaled(cost: Array, margins: Array) -> tuple[Array, Array]:
    """The cost and the least margin [rows], on scales that a few wild or failed runs do not swamp."""
    sound = _is_sound(cost)
    margin = np.min([np.where(sound, np.inf, -np.inf), *map(_compressed, margins.T)], axis=0)
    cost = _compressed(np.where(sound, cost - cost[sound].min(initial=DIVERGED), DIVERGED))
    worst, widest = cost[sound].max(initial=0.0), np.abs(margin[np.isfinite(margin)]).max(initial=1.0)
    return np.minimum(cost, worst + 1), np.clip(margin, -widest, widest)


def _compressed(values: Array) -> Array:
    """Linear up to the median size and logarithmic beyond, with 0 kept. What is not sound is infinite."""
    sound = _is_sound(values)
    scale = np.median(np.abs(values[sound])) if sound.any() else 0.0
    return np.where(sound, np.arcsinh(values / (scale or 1.0)), np.copysign(np.inf, values))
