"""Runs candidates on a twin, and says how many runs a proposal can afford.

Runs are counted where they are cheap, so that a seed gives the same trials. Only costly ones are timed.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import cast

import numpy as np

from labtuner.controller import ModelController, make_controller
from labtuner.controllers.batch import BatchController, is_costly, is_slow
from labtuner.controllers.isolated.pool import ControllerPool, pool_for
from labtuner.records import Array
from labtuner.search.forecast import Candidate
from labtuner.search.observations import Observations
from labtuner.search.scope import can_be_batched
from labtuner.strategy import Evidence
from labtuner.study import Study
from labtuner.twin.protocol import SimulatedRuns, Twin
from labtuner.twin.results.columns import LabColumns

# The default time for a proposal. A user's controller gets more, as nothing is known of its speed.
_BUILT_IN_S, _OWN_S = 4.0, 30.0
# The few runs that any proposal needs may overrun a stated time by as much again, or by this if it is more.
_LEAST_OVERRUN_S = 20.0


@dataclass(frozen=True)
class Effort:
    """Runs come in mirrored pairs, so their numbers are even."""

    trials: int
    """So many of the latest trials, and half as many of the best, are run again on the twin."""
    rough_runs: int
    """Of each of those, and of each tuning while candidates are sought."""
    final_runs: int
    """Of each candidate that the acquisition weighs."""
    hopefuls: int
    risk_runs: int
    """So many trials that might be recommended get so many runs."""


def twin_controller(study: Study) -> BatchController:
    """The study's controller as a twin runs it: in this process if it can be batched, else in a pool."""
    if not can_be_batched(study):
        return pool_for(study)
    controller = cast(BatchController, make_controller(study))
    in_parallel = study.search.scheduler or (study.search.workers or 1) > 1
    return pool_for(study) if in_parallel and is_slow(controller) else controller


class ProposalTime:
    """The time that is left for one proposal, from when this is made."""

    def __init__(self, study: Study, controller: BatchController) -> None:
        self.pool = controller if isinstance(controller, ControllerPool) else None
        self._is_stated = study.search.proposal_s is not None
        self.total_s = study.search.proposal_s or (_OWN_S if self.pool else _BUILT_IN_S)
        # Where nobody has asked for a time on the clock, other work on the computer should not cost runs.
        self.now_s = time.monotonic if self.pool or self._is_stated else time.process_time
        self._end_s = self.now_s() + self.total_s
        if self.pool:
            self.pool.faults.clear()
            self.pool.deadline_s = math.inf

    @property
    def left_s(self) -> float:
        return self._end_s - self.now_s()

    def begin_runs(self) -> None:
        """Loading and fitting count for at most half of the time, so that a slow start leaves some runs."""
        self._end_s = max(self._end_s, self.now_s() + self.total_s / 2)
        if self.pool and self._is_stated:
            self.pool.deadline_s = self._end_s + max(self.total_s, _LEAST_OVERRUN_S)


class TwinRuns:
    """For one proposal. Make it before the twin is fitted, since that takes some of the time."""

    def __init__(self, evidence: Evidence, run_s: object) -> None:
        """`run_s` is that of the last proposal, if it is known."""
        study = evidence.study
        self._study, self.controller = study, twin_controller(study)
        self.clock = ProposalTime(study, self.controller) if is_costly(self.controller) else None
        self._earlier_run_s = run_s if isinstance(run_s, float) and run_s > 0 else math.inf
        self._timed: list[tuple[int, float]] = []
        self.lab = LabColumns(evidence)

    @property
    def run_s(self) -> float:
        """The time for one costly run. The first batch may have had to compile, so later ones count."""
        runs, seconds = np.sum(self._timed[1:] or self._timed or [(1, self._earlier_run_s)], axis=0)
        return max(float(seconds / runs), 1e-6)

    @property
    def affordable(self) -> float:
        """How many more runs there is time for."""
        return self.clock.left_s / self.run_s if self.clock else math.inf

    @property
    def notes(self) -> list[str]:
        """Sentences for the operator."""
        if not self.clock or not (pool := self.clock.pool):
            return []
        failed = [f"On the twin, the controller fails with some tunings: {e}." for e in pool.faults.values()]
        return [*filter(None, [pool.note]), *failed[:1]]

    def effort(self, seen: Observations, thorough: bool) -> Effort:
        """`thorough` is the end of a campaign, when nothing is searched."""
        # A risk is judged from enough runs for about six to be expected beyond the limit.
        risk = min((each.risk for each in self._study.constraints.values()), default=1.0)
        risk_runs = _even(6.4 / risk, 32, 512)
        if self.clock:
            # About a quarter of the runs go to the trials, a quarter to finalists, and the rest search.
            self.clock.begin_runs()
            if not seen.trials or (seen.imported.all() and not thorough):
                # Only the twin's doubt keeps the first trial safe, and a pair of runs says little of that.
                return Effort(0, 8, 8, 0, 0)
            runs = self.affordable * (5 if thorough else 1)
            trials = int(np.clip(runs // 24, 1, 16))
            rough, final = _even(runs / 100, 2, 8), _even(runs / 12, 4, 32)
            return Effort(trials, rough, final, 3 * thorough, _even(runs / 4, 8, risk_runs))
        if self._study.learns_model:
            # Each trial has a model of its own, so its runs cannot share a batch with another's.
            return Effort(10, 8, 16, 4, risk_runs // 2) if thorough else Effort(2, 8, 16, 1, risk_runs // 4)
        if seen.exact:
            return Effort(8, 1, 10, 0, 0)
        return Effort(32, 4, 32, 6, risk_runs) if thorough else Effort(16, 4, 32, 2, risk_runs)

    def run(
        self,
        twin: Twin,
        candidates: Sequence[Candidate],
        runs: int,
        seed: int,
        again: bool = False,
        conditions: Array | None = None,
    ) -> SimulatedRuns:
        """All meet the same members and noise. A tuning with which the controller fails gives NaN.

        Trials that are run `again` meet the best model, and each its own noise: luck that they all shared
        would be learnt as an error of the twin. `conditions` has a row for each candidate.
        """
        parts, began_s = [], self.clock.now_s() if self.clock else 0.0
        for number, (_, group) in enumerate(
            groupby(enumerate(candidates), key=lambda each: id(each[1].model))
        ):
            rows, same = zip(*group, strict=True)
            if isinstance(self.controller, ModelController):
                self.controller.take_model(same[0].model)
            random = np.random.default_rng([seed, number * again])
            theirs = None if conditions is None else conditions[list(rows)]
            parts.append(twin.run([each.tuning for each in same], runs, random, again, again, theirs))
        faults = self.clock.pool.faults if self.clock and self.clock.pool else {}
        spoilt = np.array([np.nan if tuple(e.tuning.values()) in faults else 0.0 for e in candidates])
        if self.clock:
            self._timed.append((runs * len(candidates), self.clock.now_s() - began_s))
        true, measured = (
            {n: np.concatenate([part[n] for part in each]) + spoilt[:, None, None] for n in each[0]}
            for each in ([part.true for part in parts], [part.measured for part in parts])
        )
        random = np.random.default_rng([seed, 0, 1])
        # Where the signals depend on the conditions, a trial's trace is not what its plan would give today.
        plans = [] if twin.conditions_followed else [(each.tuning, each.model) for each in candidates]
        return self.lab.added_to(SimulatedRuns(true, measured), twin.time_s, random, again, conditions, plans)


def _even(runs: float, least: int, most: int) -> int:
    return int(np.clip(runs, least, most)) // 2 * 2
