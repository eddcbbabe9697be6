"""How many runs on the twin a proposal may take. Counted, not timed, so that a seed gives the same trials."""

from dataclasses import dataclass

import numpy as np

from labtuner.study import Study

# All figures here are judgements, which keep a proposal for a compiled controller near a thousand runs.
# A risk is estimated from enough runs for this many to be expected beyond the limit, within these bounds.
_RUNS_BEYOND_LIMIT = 6.4
_RUNS_TO_RECOMMEND = (32, 512)
# A twin of fewer tunings than the first is too unsure for a fine search. From there to the second, most of
# the gain is to be had, and a proposal gets extra rounds.
YOUNG, _SETTLED = 5, 10


@dataclass(frozen=True)
class Effort:
    latest_trials: int
    best_trials: int
    """So many of the latest and of the best trials are run again on the twin, to learn its errors."""
    trial_runs: int
    """Runs of each of those."""
    founders: int
    """Random tunings with which a population begins."""
    survivors: int
    children: int
    generations: int
    runs: int
    """Runs of each child."""
    final_runs: int
    """Runs of each candidate that the acquisition weighs."""
    runs_to_recommend: int
    tested_together: int
    """Trials that get `runs_to_recommend` at a time."""
    rounds: int = 1
    """Of `generations` each. A round meets other members of the ensemble than the one before."""


def effort_for(study: Study, exact: bool, thorough: bool, tunings: int) -> Effort:
    """For a twin of so many `tunings`. `exact` is a plant without noise, `thorough` the end of a campaign."""
    free, young = len(study.space.free), tunings < YOUNG
    extra_rounds = YOUNG <= tunings < _SETTLED
    if exact:
        children = min(20 + 4 * free, 80)
        # Once the twin's members agree, its runs are better spent on more tunings.
        runs = 4 if young else 1
        founders, children = min(24 * free, 256) // runs, max(children // runs, 24)
        return Effort(8, 4, 4, founders, min(5 + free, 20), children, 7, runs, 10, 0, 0, 1 + 2 * extra_rounds)
    risk = min((each.risk for each in study.constraints.values()), default=1.0)
    to_recommend = int(np.clip(_RUNS_BEYOND_LIMIT / risk, *_RUNS_TO_RECOMMEND)) // 2 * 2
    latest, best, runs, together = (36, 12, 32, 6) if thorough else (16, 6, 12, 2)
    founders = min(32 * free, 160)
    return Effort(latest, best, runs, founders, 10, 32, 5, 4, 32, to_recommend, together, 1 + extra_rounds)
