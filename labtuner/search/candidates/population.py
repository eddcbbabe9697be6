"""An elitist evolution in the unit cube that ranks by distance from the front of cost against margin.

Near an active limit, cost and margin rise together, and far more steeply than good tunings differ from poor
ones. Ranking by feasibility or by a penalty then rewards lying on the limit and nothing else. Measured from
the front of the best trades found, a tuning is rewarded for being better than others with the same margin.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labtuner.records import Array

_STEPS = (0.002, 0.25)
_JUMP_CHANCE = 0.15


@dataclass
class Population:
    """`points` are [members, parameters], best first. Each member has its own size of step."""

    points: Array
    steps: Array
    births: int = 0
    first_step: float = 0.1
    _judged: list[Array] = field(default_factory=list)
    """Since the last `forget`: blocks [points, 2 + parameters] of cost, margin and point."""
    _scores: Array = field(default_factory=lambda: np.zeros((0, 2)))

    @classmethod
    def of(cls, points: Array, first_step: float = 0.1) -> "Population":
        return cls(points, np.full(len(points), first_step), first_step=first_step)

    def add(self, points: Array) -> None:
        """Take in tunings [points, parameters] from elsewhere, to be judged with the next children."""
        self.points = np.vstack([self.points, points])
        self.steps = np.r_[self.steps, np.full(len(points), self.first_step)]

    def forget(self) -> None:
        """The model has changed, so that the members must be judged anew, together with their children."""
        self._judged, self._scores = [], np.zeros((0, 2))

    @property
    def unjudged(self) -> Array:
        return self.points[len(self._scores) :]

    def breed(self, count: int, cells: Array, random: np.random.Generator) -> None:
        """Add children. `cells` [parameters] is the width of a level, or 0 for a real parameter."""
        size, shape = len(self.points), (count, self.points.shape[1])
        parents = (size * random.random(count) ** 2).astype(int)
        steps = np.clip(self.steps[parents] * random.lognormal(0, 0.7, count), *_STEPS)
        first, second = self.points[random.integers(size, size=(2, count))]
        drift = (first - second) * random.uniform(0.1, 0.8, (count, 1)) * (random.random((count, 1)) < 0.5)
        moves = (
            steps[:, None] * random.standard_normal(shape) * (random.random(shape) < max(0.4, 2 / shape[1]))
        )
        jumps = cells * np.round(1.5 * random.standard_normal(shape)) * (random.random(shape) < _JUMP_CHANCE)
        self.points = np.vstack([self.points, self.points[parents] + drift + moves + jumps])
        self.steps, self.births = np.r_[self.steps, steps], self.births + count

    def select(self, points: Array, cost: Array, margin: Array, survivors: int) -> None:
        """Take the judgement of `unjudged`, as rounded to `points`. The margin is negative beyond a limit."""
        self.points = np.vstack([self.points[: len(self._scores)], points])
        self._scores = np.vstack([self._scores, np.column_stack([cost, margin])])
        self._judged.append(np.column_stack([cost, margin, points]))
        cost, margin = self._scores.T
        front = self.front()
        if front[-1, 1] < 0:
            order = np.lexsort([cost, -margin])
        else:
            best, at_limit = (np.interp(each, front[:, 1], front[:, 0]) for each in (margin, 0))
            beyond = spread(cost) * np.maximum(-margin, 0) / spread(margin)
            order = np.argsort(cost - best + np.maximum(np.abs(best - at_limit), beyond), kind="stable")
        kept = order[np.sort(np.unique(self.points[order], axis=0, return_index=True)[1])][:survivors]
        self.points, self.steps, self._scores = self.points[kept], self.steps[kept], self._scores[kept]

    def judged(self) -> Array:
        """[points, 2 + parameters]: cost, margin and point."""
        return np.vstack(self._judged)

    def front(self, among: NDArray[np.bool_] | None = None) -> Array:
        """The rows of `judged` that no other beats in both cost and margin, with the least margin first."""
        rows = self.judged() if among is None else self.judged()[among]
        rows = rows[np.lexsort([rows[:, 0], -rows[:, 1]])]
        return np.asarray(rows[rows[:, 0] < np.r_[np.inf, np.minimum.accumulate(rows[:, 0])[:-1]]][::-1])

    def secant(self) -> Array:
        """The point [0 or 1, parameters] just inside the limit, between its two neighbours on the front."""
        front = self.front()
        inside = int(np.searchsorted(front[:, 1], 0))
        if not 0 < inside < len(front):
            return front[:0, 2:]
        kept, beyond = front[inside], front[inside - 1]
        return np.asarray(kept + 0.9 * kept[1] / (kept[1] - beyond[1]) * (beyond - kept))[None, 2:]

    def cost_at_limit(self) -> tuple[float, float]:
        """How far the front falls short of keeping the limits, and its cost where it does."""
        costs, margins = self.front()[:, :2].T
        return max(-margins[-1], 0.0), float(np.interp(0, margins, costs))

    def to_json(self) -> dict[str, Any]:
        points, steps = self.points.round(5).tolist(), self.steps.round(4).tolist()
        return {"points": points, "steps": steps, "births": self.births}

    @classmethod
    def from_json(cls, saved: dict[str, Any], parameters: int) -> "Population":
        points, steps = np.array(saved["points"], float), np.array(saved["steps"], float)
        if points.shape != (len(steps), parameters) or not np.isfinite(points + steps[:, None]).all():
            raise ValueError("the population does not fit the parameters")
        return cls(points, steps, int(saved["births"]))


def spread(values: Array) -> float:
    """The width of the middle 60%, and never 0."""
    low, high = np.quantile(values, [0.2, 0.8])
    return float(high - low) or float(np.abs(values - low).max()) or 1.0
