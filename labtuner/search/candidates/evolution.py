"""Candidates for any controller on a twin, found by evolution. Points are [points, free parameters].

Where runs are cheap, two populations evolve side by side and are kept from one proposal to the next. The
leader refines the best that is known. The challenger starts afresh, takes the lead if it does better, and is
replaced when it is old. Where runs are costly there is only a small leader, bred for as long as time allows.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from labtuner.records import Array
from labtuner.scoring.scores import limit_size
from labtuner.search import cube
from labtuner.search.beliefs.twin import TwinBelief, TwinForecast
from labtuner.search.candidates.population import Population, spread
from labtuner.search.first_trials import starting_tuning
from labtuner.search.forecast import Candidate
from labtuner.search.risk import DIVERGED
from labtuner.search.robustness import PeakLimit
from labtuner.search.step_limit import box, slack, trust_radius
from labtuner.study import Study

# A population is old once it has had this many children for each parameter.
_LIFETIME = 90
# Runs on the twin for one round of a proposal, in so many generations.
_RUNS, _GENERATIONS = 640, 6
# A twin of fewer tunings than the first is too unsure for a fine search. From there to the second, most of
# the gain is to be had, and a proposal gets extra rounds.
_YOUNG, _SETTLED = 5, 10
# Which tunings of a population become candidates. Places are counted along the front, from the cheapest that
# keeps the limits towards the safest.
_PLACES = (0, 3, 1, -1)


def backoffs_of(study: Study) -> dict[str, str]:
    """By constraint: the parameter that is its back-off, where one is searched."""
    own = {*study.space.names, *(study.controller.options if study.controller else ())}
    names = {each: f"backoff_{each}" if f"backoff_{each}" in own else "backoff" for each in study.constraints}
    return {each: name for each, name in names.items() if name in [free.name for free in study.space.free]}


class Evolution:
    def __init__(self, belief: TwinBelief, peak: PeakLimit) -> None:
        self._belief, self._peak, self._space = belief, peak, belief.study.space
        seen, free = belief.seen, belief.study.space.free
        self._backoffs = backoffs_of(belief.study)
        self._costly = belief.runs.clock is not None
        self._low, self._high = np.zeros(len(free)), np.ones(len(free))
        by_equations = belief.chosen.report.kind == "equations"
        if starting_tuning(seen.evidence) and seen.completed.any() and not by_equations:
            # Traces show little of how near a loop is to instability. Equations do show that.
            radius = trust_radius(seen.evidence)
            self._low, self._high = box(self._space, seen.starting_points[seen.completed], radius)
        # Until an exact plant's twin has seen a few trials, its members disagree too much for one run to do.
        self._runs = max(belief.effort.rough_runs, 4 * (len(seen.trials) < _YOUNG and not self._costly))
        self._children = 2 if self._costly else min(_RUNS // _GENERATIONS // self._runs, 20 + 4 * len(free))
        self._survivors = 3 if self._costly else min(5 + len(free), 20 if seen.exact else 10)
        self._outline = [[each.name, each.low, each.high, each.log] for each in free]
        self._populations: list[Population] = []
        with suppress(KeyError, TypeError, ValueError):
            if (saved := seen.evidence.memo["candidates"])["outline"] == self._outline and not self._costly:
                self._populations = [Population.from_json(each, len(free)) for each in saved["populations"]]
        self._slack: dict[bytes, dict[str, float]] = {}
        self._scales: dict[str, float] = {}
        """By limit: the spread of its slack in the first generation."""

    @property
    def memo(self) -> dict[str, Any]:
        return {"outline": self._outline, "populations": [each.to_json() for each in self._populations]}

    def forecast(self, points: Array, runs: int = 0, seed: int = 0) -> tuple[list[Candidate], TwinForecast]:
        candidates = [Candidate(self._space.from_unit(point)) for point in points]
        forecast = self._belief.forecast(candidates, runs, seed)
        room = forecast.room | self._peak.room([each.tuning for each in candidates])
        return candidates, replace(forecast, room=room)

    def finalists(self) -> Array:
        """There are none if every tuning that was bred has been run or turned down."""
        found = []
        extra = _YOUNG <= len(self._belief.seen.trials) < _SETTLED and not self._costly
        for number in range(1 + 2 * extra):
            self._start_round()
            # Within a round, every tuning meets the same members of the ensemble and the same noise.
            self._evolve(seed=0 if self._costly else number + 1)
            found += [self._entrants(population) for population in self._populations]
            self._populations.sort(key=Population.cost_at_limit)
        return np.unique(np.vstack(found), axis=0)

    def _start_round(self) -> None:
        belief, size = self._belief, len(self._low)
        if self._costly:
            self._populations = [Population.of(np.zeros((0, size)), first_step=0.2)]
        elif len(self._populations) == 2 and self._populations[1].births >= _LIFETIME * size:
            del self._populations[1]
        while len(self._populations) < 2 - self._costly:
            founders = min(24 * size, 3 * self._children)
            self._populations.append(
                Population.of(belief.random.uniform(self._low, self._high, (founders, size)))
            )
        for population in self._populations:
            population.forget()
        starts = belief.seen.starting_points[belief.best_first()[: 1 if self._costly else 3]]
        if not len(starts):
            starts = np.full((1, size), 0.5)
        if belief.seen.imported.all():
            # The first trial has only the twin's doubt to keep it safe, so it begins with the most back-off.
            starts = np.where(
                [each.name in self._backoffs.values() for each in self._space.free], 1.0, starts
            )
        self._populations[0].add(np.where(np.isnan(self._fitted), starts, self._fitted))
        self._scales = {}

    def _evolve(self, seed: int) -> None:
        belief, populations = self._belief, self._populations
        for generation in count():
            waiting = [population.unjudged for population in populations]
            points = cube.snap(self._space, np.clip(np.vstack(waiting), self._low, self._high))
            if self._costly:
                # With so few runs, none is spent on constants that the traces have already told.
                points = np.where(np.isnan(self._fitted), points, self._fitted)
            cost, margin = self._judged(points, seed)
            for population, rows in zip(
                populations, np.split(np.arange(len(points)), [len(waiting[0])]), strict=False
            ):
                population.select(points[rows], cost[rows], margin[rows], self._survivors)
            reserve = 2 * belief.effort.final_runs + self._children * self._runs
            # However costly its runs, a proposal tries one generation of other tunings.
            if generation >= (10 * _GENERATIONS if self._costly else _GENERATIONS) or (
                generation and belief.runs.affordable < reserve
            ):
                return
            # An old leader has little left to gain.
            leading = 3 if populations[0].births < _LIFETIME * len(self._low) else 2
            shares = (4,) if self._costly else (leading, 4 - leading)
            for population, quarters in zip(populations, shares, strict=True):
                # Every other step starts from the latest child, whose gain shows only at the limit.
                start = points[0] if self._costly and generation % 2 else population.points[0]
                steps = self._to_the_limit(population, start)
                children = max(self._children * quarters // 4 - len(steps), 1)
                population.breed(children, cube.level_widths(self._space), belief.random)
                population.add(steps)

    def _judged(self, points: Array, seed: int) -> tuple[Array, Array]:
        """The cost and the least slack [points], each limit's over its scale."""
        forecast = self.forecast(points, self._runs, seed)[1]
        left, margin = slack(forecast, self._belief.study.search.beta), np.full(len(points), 1e6)
        for name, values in left.items():
            size = limit_size(self._belief.study, name) if "." in name else 1.0
            scale = size if self._costly else self._scales.setdefault(name, spread(values))
            margin = np.minimum(margin, values / (scale or 1.0))
        self._slack |= {
            p.tobytes(): {name: each[at] for name, each in left.items()} for at, p in enumerate(points)
        }
        # A tuning that was run may well lead a population, but not one that tripped or was turned down.
        margin[cube.history(self._belief.seen.evidence, points) > cube.RUN] = -DIVERGED
        return forecast.cost, margin

    def _to_the_limit(self, population: Population, start: Array) -> Array:
        """At most one point that should lie just inside the limits, as the best tuning usually does.

        With the right constants, a margin grows by as much as its back-off does. Without a back-off, it is
        found by a secant between a tuning that keeps the limits and a cheaper one that does not.
        """
        if not self._backoffs or np.isnan(self._fitted).all():
            return population.secant()
        left, tuning, study = self._slack[start.tobytes()], self._space.from_unit(start), self._belief.study
        for parameter in sorted({*self._backoffs.values()}):
            limits = [name for name in left if self._backoffs.get(name.partition(".")[0]) == parameter]
            spare = min((left[name] / (limit_size(study, name) or np.inf) for name in limits), default=0.0)
            tuning[parameter] -= spare * (0.9 if spare > 0 else 1.2)
        return np.clip(self._space.to_unit([tuning]), 0, 1)

    @property
    def _fitted(self) -> Array:
        """[free]: where the twin puts each parameter that is a constant of the equations; else NaN."""
        fitted = self._belief.chosen.fitted_parameters
        return np.array([e.to_unit(fitted[e.name]) if e.name in fitted else np.nan for e in self._space.free])

    def _entrants(self, population: Population) -> Array:
        """New points from the front: the cheapest that keeps the limits, then ever safer ones."""
        judged = population.judged()[:, 2:]
        new = cube.history(self._belief.seen.evidence, judged) == cube.NEW
        if not new.any():
            return judged[:0]
        front = population.front(new)
        first, last = int(np.searchsorted(front[:, 1], 0)), len(front) - 1
        places = _PLACES[: int(np.clip(self._belief.runs.affordable / self._belief.effort.final_runs, 2, 4))]
        return np.asarray(front[np.unique(np.clip(first + np.array(places), 0, last)), 2:])
