"""Breeds candidate tunings on the corrected twin.

Two strains evolve side by side and are kept from one proposal to the next. The leader refines the best that
is known. The challenger looks elsewhere, takes the lead if it does better, and is replaced when it is old.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from labtuner.records import Array
from labtuner.strategies import cube
from labtuner.strategies.guided_correction import Estimate
from labtuner.strategies.guided_evolution import Strain
from labtuner.strategies.guided_model import GuidedModel
from labtuner.strategies.repeatability import COST

_FIRST_SD = 0.13
_LEAST_SD = 0.002
# Without noise a trial settles whether a tuning keeps the limits, so it need only be likely to.
_SDS_TO_SPARE = 0.8
# The twin changes most, and a good tuning is worth most, in the first proposals: they get two rounds.
_EAGER_PROPOSALS = 5


@dataclass(frozen=True)
class Effort:
    """The work of one round. It is counted, not timed, so that a seed gives the same trials anywhere."""

    screened: int
    population: int
    generations: int
    runs: int
    finalists: int
    final_runs: int

    @classmethod
    def of(cls, model: GuidedModel) -> "Effort":
        free = len(model.study.space.free)
        if model.seen.exact:
            return cls(min(32 * free, 320), min(16 + 4 * free, 64), min(4 + free, 14), 2, 8, 12)
        return cls(min(24 * free, 160), min(16 + 4 * free, 48), min(4 + free, 10), 4, 5, 48)


@dataclass(frozen=True)
class Finalists:
    points: Array
    estimates: dict[str, Estimate]
    memo: dict[str, Any]


class Breeder:
    def __init__(self, model: GuidedModel) -> None:
        self._model, self._space, self._effort = model, model.study.space, Effort.of(model)
        self._low, self._high = model.bounds
        self._outline = [[each.name, each.low, each.high, each.log] for each in self._space.free]
        self._strains: list[Strain] = []
        self._proposals = 0
        self._optimism: dict[str, float] = {}
        """By limit: how much a few runs have overrated the margins of the tunings that they picked."""
        with suppress(KeyError, TypeError, ValueError, AttributeError):
            saved = model.memo["breeder"]
            if saved["outline"] == self._outline:
                self._proposals, self._optimism, self._strains = (
                    int(saved["proposals"]),
                    {name: float(value) for name, value in saved["optimism"].items()},
                    [Strain.from_json(each, len(self._outline)) for each in saved["strains"]][:2],
                )

    def finalists(self) -> Finalists:
        for _ in range(2 if self._proposals < _EAGER_PROPOSALS else 1):
            points, estimates = self._round()
        memo = {
            "outline": self._outline,
            "proposals": self._proposals + 1,
            "optimism": self._optimism,
            "strains": [strain.to_json() for strain in self._strains],
        }
        return Finalists(points, estimates, memo)

    def _round(self) -> tuple[Array, dict[str, Estimate]]:
        effort, random, free = self._effort, self._model.random, self._space.free
        self._found_strains()
        # A whole-numbered parameter must still reach its neighbours now and then.
        levels = [len(cube.discrete_values(each)) if cube.is_discrete(each) else np.inf for each in free]
        least_sd = np.maximum(0.3 / np.array(levels), _LEAST_SD)
        leading = effort.population // (2 if self._strains[0].age < self._lifetime else 3)
        parts = [slice(0, leading), slice(leading, effort.population)]
        bred: list[list[tuple[Array, dict[str, float]]]] = [[], []]
        for _ in range(effort.generations):
            for strain in self._strains:
                strain.widen(least_sd)
            asked = np.vstack(
                [s.ask(p.stop - p.start, random) for s, p in zip(self._strains, parts, strict=True)]
            )
            points, estimates = self._tried(asked, effort.runs)
            slack = self._slack(estimates)
            ranks = self._ranks(points, estimates, self._optimism)
            for strain, part, kept in zip(self._strains, parts, bred, strict=True):
                order = np.argsort(ranks[part])
                strain.tell(order, self._low, self._high)
                kept += [
                    (points[part][at], {n: v[part][at] for n, v in slack.items()}) for at in order[1::-1]
                ]

        # Each strain sends its mean and the winners of its last generations.
        winners = [kept[-effort.finalists + 1 :] for kept in bred]
        entered = [
            [s.mean, *(point for point, _ in each)] for s, each in zip(self._strains, winners, strict=True)
        ]
        points, estimates = self._tried(np.vstack(entered), effort.final_runs)
        lead = int(np.argmin(self._ranks(points, estimates, {})) >= len(entered[0]))
        for name, values in self._slack(estimates).items():
            overrated = [slack[name] for _, slack in winners[lead]] - values.reshape(2, -1)[lead, 1:]
            self._optimism[name] = (self._optimism.get(name, 0.0) + max(float(np.median(overrated)), 0.0)) / 2
        if lead:
            self._strains.reverse()
        return points, estimates

    @property
    def _lifetime(self) -> int:
        return 10 + 5 * len(self._space.free)

    def _found_strains(self) -> None:
        """Start the strains that are missing from the best of many tunings."""
        if len(self._strains) == 2 and self._strains[1].age < self._lifetime:
            return
        del self._strains[1:]
        model, count = self._model, len(self._low)
        drawn = model.random.uniform(self._low, self._high, (self._effort.screened, count))
        if not self._strains:
            best = np.lexsort([model.seen.outcomes[COST].mean, ~model.seen.eligible])[:8]
            drawn = np.vstack([drawn, model.seen.points[best]])
        elif model.random.random() < 0.5:
            drawn = self._strains[0].mean + 0.4 * (drawn - (self._low + self._high) / 2)
        points, estimates = self._tried(drawn, self._effort.runs)
        for row in np.argsort(self._ranks(points, estimates, {}))[: 2 - len(self._strains)]:
            self._strains.append(Strain(points[row], _FIRST_SD**2 * np.eye(count)))

    def _tried(self, asked: Array, runs: int) -> tuple[Array, dict[str, Estimate]]:
        points = cube.snap(self._space, np.clip(asked, self._low, self._high))
        return points, self._model.estimate([self._space.from_unit(point) for point in points], runs)

    def _slack(self, estimates: dict[str, Estimate]) -> dict[str, Array]:
        """By limit: the margin that is left once doubt has been allowed for."""
        limits = {name: each for name, each in estimates.items() if name != COST}
        if self._model.seen.exact:
            return {name: each.mean - _SDS_TO_SPARE * each.sd for name, each in limits.items()}
        sds = 0.5 - ndtri(self._model.study.search.beta)
        return {name: each.mean - sds * each.learnt_sd for name, each in limits.items()}

    def _ranks(
        self, points: Array, estimates: dict[str, Estimate], optimism: dict[str, float]
    ) -> NDArray[np.intp]:
        """Feasibility comes first, since the gain from passing a limit outgrows any fixed penalty."""
        shortfall = np.zeros(len(points))
        for name, slack in self._slack(estimates).items():
            lacking = np.maximum(optimism.get(name, 0.0) - slack, 0)
            shortfall += lacking / (np.median(np.abs(slack)) + 1e-12)
        # A tuning that was run may well lead a strain, but not one that tripped or was turned down.
        barred = cube.staleness(self._model.evidence, points) > 1
        return np.argsort(np.lexsort([estimates[COST].mean, shortfall, barred]))
