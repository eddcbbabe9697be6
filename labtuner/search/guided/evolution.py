"""Finds candidate tunings by evolution on the corrected twin.

Two populations evolve side by side and are kept from one proposal to the next. The leader refines the best
that is known. The challenger starts afresh, takes the lead if it does better, and is replaced when it is old.
"""

from contextlib import suppress

import numpy as np

from labtuner.records import Array
from labtuner.search import cube
from labtuner.search.guided.acquisition import Candidates
from labtuner.search.guided.corrected_twin import CorrectedTwin
from labtuner.search.guided.correction import Estimate
from labtuner.search.guided.effort import YOUNG
from labtuner.search.guided.forecast import DIVERGED
from labtuner.search.guided.population import Population, spread
from labtuner.search.repeatability import COST

# All numbers here are judgements.
# A population is old once it has had this many children for each parameter.
_BIRTHS_FOR_EACH_PARAMETER = 90
# Which tunings of the leader and of the challenger become candidates. Places are counted along the front,
# from the cheapest that keeps the limits towards the safest.
_PLACES = ((0, 3, 1, 7, -1), (0, 3))
# In choosing the leader, a candidate may be this far beyond a limit, in spreads of the margin. It is then
# charged this multiple of what that saves.
_NEAR_MISS, _NEAR_MISS_CHARGE = 0.5, 1.5
# Shares of a step that is too far, which are offered in its place.
_SHARES = (0.6, 0.3)


class Evolution:
    def __init__(self, model: CorrectedTwin) -> None:
        self._model, self._space, self._effort = model, model.study.space, model.effort
        self._low, self._high = model.bounds
        self._outline = [[each.name, each.low, each.high, each.log] for each in self._space.free]
        self._lifetime = _BIRTHS_FOR_EACH_PARAMETER * len(self._outline)
        self._populations: list[Population] = []
        self._optimism: dict[str, float] = {}
        """By limit: how much a few runs have overrated the margins of the tunings that they picked."""
        self._scales: dict[str, float] = {}
        """By limit: the spread of its slack in the first generation."""
        with suppress(KeyError, TypeError, ValueError, AttributeError):
            saved = model.memo["candidates"]
            if saved["outline"] == self._outline:
                self._optimism, self._populations = (
                    {name: float(value) for name, value in saved["optimism"].items()},
                    [Population.from_json(each, len(self._outline)) for each in saved["populations"]][:2],
                )
        self._seed = 0
        """Within a round, every tuning meets the same members of the ensemble and the same noise."""

    def candidates(self) -> Candidates:
        """There are none if every tuning that was bred has been run or turned down."""
        points = np.zeros((0, len(self._low)))
        for _ in range(self._effort.rounds):
            self._start_round()
            self._evolve()
            entered = [self._entrants(*each) for each in zip(self._populations, _PLACES, strict=True)]
            if len(new := np.vstack(entered)):
                self._review(new, len(entered[0]))
            points = np.vstack([points, new])
        points = np.vstack([points, self._shorter_steps(points)])
        populations = [population.to_json() for population in self._populations]
        # The next twin will be far surer than a young one, and must not be held back by its errors.
        optimism = self._optimism if len(self._model.seen.trials) >= YOUNG else {}
        return Candidates(
            points, {"outline": self._outline, "optimism": optimism, "populations": populations}
        )

    def _shorter_steps(self, points: Array) -> Array:
        """Part of the way from the best trial to each candidate that a young twin cannot vouch for.

        The few runs by which it was bred say little of so unsure a twin. Equations are surer from the start.
        """
        model = self._model
        young = 0 < len(model.seen.trials) < YOUNG and model.chosen.report.kind != "equations"
        if not young or not len(points):
            return points[:0]
        best, too_far = np.clip(model.starts[0], self._low, self._high), points[~model.vouches_for(points)]
        steps = cube.snap(self._space, np.vstack([best + share * (too_far - best) for share in _SHARES]))
        return np.asarray(steps[model.history(steps) == cube.NEW])

    def _start_round(self) -> None:
        self._seed, self._scales = int(self._model.random.integers(2**63)), {}
        if len(self._populations) == 2 and self._populations[1].births >= self._lifetime:
            del self._populations[1]
        while len(self._populations) < 2:
            self._populations.append(Population.of(self._drawn(self._effort.founders)))
        for population in self._populations:
            population.forget()
        leader, starts = self._populations[0], self._model.starts
        leader.add(starts)
        fitted = [each.name in self._model.chosen.fitted_parameters for each in self._space.free]
        if any(fitted):
            # The twin's own constants, with whatever suits them best in the other parameters.
            leader.add(np.where(fitted, starts[0], self._drawn(self._effort.survivors)))

    def _drawn(self, count: int) -> Array:
        return self._model.random.uniform(self._low, self._high, (count, len(self._low)))

    def _evolve(self) -> None:
        effort, model, populations = self._effort, self._model, self._populations
        # An old leader has little left to gain, and under noise it gains more slowly.
        quarters = 3 if populations[0].births < self._lifetime else 1 if model.seen.exact else 2
        leading = effort.children * quarters // 4
        for generation in range(effort.generations):
            for population, count in zip(populations, (leading, effort.children - leading), strict=True):
                # Founders are drawn at random, and have to be judged before they are worth breeding from.
                if generation or population.births:
                    population.breed(count, cube.level_widths(self._space), model.random)
            waiting = [population.unjudged for population in populations]
            points = cube.snap(self._space, np.clip(np.vstack(waiting), self._low, self._high))
            estimates = self._roughly(points)
            margin = self._least_margin(estimates, self._optimism)
            # A tuning that was run may well lead a population, but not one that tripped or was turned down.
            margin[model.history(points) > cube.RUN] = -DIVERGED
            parts = np.split(np.arange(len(points)), [len(waiting[0])])
            for population, rows in zip(populations, parts, strict=True):
                population.select(points[rows], estimates[COST].mean[rows], margin[rows], effort.survivors)

    def _entrants(self, population: Population, places: tuple[int, ...]) -> Array:
        """New points from the front: the cheapest that keeps the limits, then ever safer ones."""
        judged = population.judged()[:, 2:]
        new = self._model.history(judged) == cube.NEW
        if not new.any():
            return judged[:0]
        front = population.front(new)
        first, last = int(np.searchsorted(front[:, 1], 0)), len(front) - 1
        return np.asarray(front[np.unique(np.clip(first + np.array(places), 0, last)), 2:])

    def _review(self, points: Array, leaders: int) -> None:
        """Learn from many fresh runs how far the few were too hopeful, and which population leads."""
        estimates, hoped = self._model.at(points), self._model.slack(self._roughly(points))
        for name, slack in self._model.slack(estimates).items():
            overrated = max(float(np.median(hoped[name] - slack)), 0.0)
            smoothed = (self._optimism.get(name, overrated) + overrated) / 2
            # What a poor early twin got wrong must not hold back a good one.
            self._optimism[name] = min(smoothed, overrated + float(np.median(estimates[name].sd)))
        cost, margin = estimates[COST].mean, self._least_margin(estimates, {})
        front_costs, front_margins = self._populations[0].front()[:, :2].T
        at_limit = np.interp(0, front_margins, front_costs)
        saved = at_limit - np.interp(np.minimum(margin, 0), front_margins, front_costs)
        if np.lexsort([cost + _NEAR_MISS_CHARGE * saved, np.maximum(-margin - _NEAR_MISS, 0)])[0] >= leaders:
            self._populations.reverse()

    def _roughly(self, points: Array) -> dict[str, Estimate]:
        return self._model.estimate([*map(self._model.tuning_at, points)], self._effort.runs, self._seed)

    def _least_margin(self, estimates: dict[str, Estimate], optimism: dict[str, float]) -> Array:
        """[points]: the least slack, each limit's over its scale."""
        margins = [np.full(len(estimates[COST].mean), 1e6)]
        for name, slack in self._model.slack(estimates).items():
            margins.append((slack - optimism.get(name, 0.0)) / self._scales.setdefault(name, spread(slack)))
        return np.asarray(np.min(margins, axis=0))
