"""A twin under a controller whose runs are dear: no run is made twice, and the time for them is kept."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from labtuner.controller import make_controller
from labtuner.controllers.batch import BatchController, is_costly, is_slow
from labtuner.controllers.isolated.pool import ControllerPool, pool_for
from labtuner.records import Array, Trace, Tuning
from labtuner.search.guided.effort import Effort
from labtuner.search.guided.scope import can_be_batched
from labtuner.study import Study
from labtuner.twin.protocol import SimulatedRuns, Twin

PAIR = 2
"""The fewest runs of a tuning: two members that err in opposite ways."""

# All numbers here are judgements.
# The default time for a proposal. A user's controller gets more, as nothing is known of its speed.
_BUILT_IN_S, _OWN_S = 9.0, 30.0
# Loading and fitting count for at most this share of it, so that a slow start still leaves some runs.
_MOST_FOR_FITTING = 0.5
# The few runs that any proposal needs may overrun a stated time by as much again, or by this if it is more.
_LEAST_OVERRUN_S = 20.0
# A margin's spread is known to about a fifth from so many runs. From a pair, a good trial is often passed
# over and a risky one trusted. So each trial that is tested at the end gets them, as far as this time allows.
_FOR_A_RISK, _TO_RECOMMEND_S = 16, 20.0
# Until a run has been timed, a proposal is planned for this many.
_RUNS_AT_FIRST = 24


def twin_controller(study: Study) -> BatchController:
    """The study's controller as a twin runs it: in this process if it can be batched, else in a pool."""
    if not can_be_batched(study):
        return pool_for(study)
    controller = cast(BatchController, make_controller(study))
    in_parallel = study.search.scheduler or (study.search.workers or 1) > 1
    return pool_for(study) if in_parallel and is_slow(controller) else controller


def needs_time_limit(controller: BatchController) -> bool:
    """Whether the thousand runs of an ordinary proposal would take too long."""
    return is_costly(controller)


class ProposalTime:
    """The time that is left for one proposal, from when this is made."""

    def __init__(self, study: Study, controller: BatchController) -> None:
        self.pool = controller if isinstance(controller, ControllerPool) else None
        self.is_stated = study.search.proposal_s is not None
        self.total_s = study.search.proposal_s or (_OWN_S if self.pool else _BUILT_IN_S)
        # Where nobody has asked for a time on the clock, other work on the computer should not cost runs.
        self.now_s = time.monotonic if self.pool or self.is_stated else time.process_time
        self._end_s = self.now_s() + self.total_s
        if self.pool:
            self.pool.faults.clear()
            self.pool.deadline_s = math.inf

    @property
    def left_s(self) -> float:
        return self._end_s - self.now_s()

    def begin_runs(self) -> None:
        self._end_s = max(self._end_s, self.now_s() + (1 - _MOST_FOR_FITTING) * self.total_s)
        self.limit_runs(needed=True)

    def limit_runs(self, needed: bool) -> None:
        """Sets when a pool's runs raise OutOfTime: on time, unless the proposal cannot do without them."""
        overrun_s = max(self.total_s, _LEAST_OVERRUN_S) if self.is_stated else math.inf
        if self.pool:
            self.pool.deadline_s = self._end_s + (overrun_s if needed else 0.0)


class SlowTwin:
    """A `labtuner.twin.protocol.Twin`, for one proposal.

    Every tuning meets the same members and noise, whatever is asked for. So the runs that correct the twin
    also test the incumbent and start the search, and more runs of a tuning only add to those that it has.
    """

    def __init__(self, twin: Twin, clock: ProposalTime, seed: int, memo: Any) -> None:
        """`memo` is the `run_s` of the last proposal."""
        self.study, self.time_s, self.clock = twin.study, twin.time_s, clock
        self._twin, self._seed = twin, seed
        self._runs: dict[str, list[SimulatedRuns]] = {}
        """By tuning: blocks of 2, 2, 4, 8... runs, each with columns [runs, samples]."""
        self._timed: list[tuple[int, float]] = []
        clock.begin_runs()
        self.is_first = not (isinstance(memo, float) and memo > 0)
        """Whether no earlier proposal has timed a run."""
        self._earlier_run_s: float = clock.left_s / _RUNS_AT_FIRST if self.is_first else memo
        self.affordable = int(clock.left_s / self._earlier_run_s)
        """How many runs the proposal is planned for."""

    @property
    def run_s(self) -> float:
        """The time for one run. The first batch may have had to compile the twin, so later ones count."""
        runs, seconds = np.sum(self._timed[1:] or self._timed or [(1, self._earlier_run_s)], axis=0)
        return max(float(seconds / runs), 1e-6)

    @property
    def unseen_errors(self) -> dict[str, float]:
        return self._twin.unseen_errors

    @property
    def notes(self) -> list[str]:
        """Sentences for the operator."""
        if (pool := self.clock.pool) is None:
            return []
        failed = [
            f"On the twin, the controller fails with some tunings: {each}." for each in pool.faults.values()
        ]
        return [*filter(None, [pool.note]), *failed[:1]]

    def effort(self, usual: Effort, thorough: bool, has_trials: bool) -> Effort:
        """About a quarter of the runs correct the twin, a quarter test finalists, and the rest search.

        At the end of a campaign nothing is searched, and all runs go to the recommendation.
        """
        runs = self.affordable * (3 if thorough else 1)
        to_recommend = _whole_blocks(runs / 24, usual.runs_to_recommend)
        if not self.clock.is_stated:
            to_recommend = max(
                to_recommend, _whole_blocks(_TO_RECOMMEND_S / self._earlier_run_s, _FOR_A_RISK)
            )
        # The first trial has only the ensemble's spread to keep it safe, which one pair says little of.
        final = _whole_blocks(runs / 24, usual.final_runs, least=PAIR if has_trials else 2 * PAIR)
        return replace(
            usual,
            latest_trials=int(np.clip(runs // 12, 1, usual.latest_trials)),
            best_trials=int(np.clip(runs // 24, 1, usual.best_trials)),
            trial_runs=_whole_blocks(runs / 100, usual.trial_runs),
            runs=PAIR,
            final_runs=final,
            runs_to_recommend=to_recommend if thorough else final,
            tested_together=min(usual.tested_together, 1 + runs // 50),
        )

    def runs_for_each(self, tunings: int) -> int:
        """How many runs each of so many tunings can have in the time of a proposal. It may be 0."""
        return _whole_blocks(self.affordable / tunings, self.affordable) * (self.affordable >= PAIR * tunings)

    def run(
        self,
        tunings: Sequence[Tuning],
        runs: int,
        random: np.random.Generator,
        apart: bool = False,
        certain: bool = False,
    ) -> SimulatedRuns:
        """A tuning with which the controller fails gives NaN, as one does with which the plant diverges."""
        wanted = {self._key(tuning): tuning for tuning in tunings}
        blocks = max(math.ceil(math.log2(runs)), 1)
        for block in range(blocks):
            if missing := {
                key: each for key, each in wanted.items() if len(self._runs.get(key, ())) == block
            }:
                self._add_block(missing, block)
        kept = [self._runs[self._key(tuning)][:blocks] for tuning in tunings]

        def joined(part: str) -> dict[str, Array]:
            return {
                name: np.array([np.vstack([getattr(b, part)[name] for b in each])[:runs] for each in kept])
                for name in kept[0][0].true
            }

        return SimulatedRuns(joined("true"), joined("measured"))

    def likeliest(self, tuning: Tuning) -> dict[str, Array]:
        """The mean of the runs that the tuning has, which saves one."""
        runs = 2 ** max(len(self._runs.get(self._key(tuning), ())), 1)
        true = self.run([tuning], runs, np.random.default_rng(self._seed)).true
        return {name: values[0].mean(axis=0) for name, values in true.items()}

    def denoised(
        self, trace: Trace, names: Sequence[str]
    ) -> tuple[dict[str, Array], dict[str, Array]] | None:
        return self._twin.denoised(trace, names)

    def _key(self, tuning: Tuning) -> str:
        """A trial's tuning keeps its key through the rounding of a trip to the unit cube and back."""
        return " ".join(f"{tuning[name]:.9g}" for name in self.study.space.names)

    def _add_block(self, tunings: dict[str, Tuning], block: int) -> None:
        runs, began_s = max(2**block, PAIR), self.clock.now_s()
        found = self._twin.run([*tunings.values()], runs, np.random.default_rng([self._seed, block]))
        self._timed.append((runs * len(tunings), self.clock.now_s() - began_s))
        for row, (key, tuning) in enumerate(tunings.items()):
            spoilt = np.nan if self.clock.pool and tuple(tuning.values()) in self.clock.pool.faults else 0.0
            parts = ({n: v[row] + spoilt for n, v in each.items()} for each in (found.true, found.measured))
            self._runs.setdefault(key, []).append(SimulatedRuns(*parts))


def _whole_blocks(runs: float, most: int, least: int = PAIR) -> int:
    """The largest power of two within `runs` and `most`, but no less than `least`."""
    return int(2 ** math.floor(math.log2(max(min(runs, most), least))))
