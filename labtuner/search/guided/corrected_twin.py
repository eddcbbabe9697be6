"""All that `guided` believes of any tuning: the twin's forecast, corrected by the trials, with its doubt."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from labtuner.loops.search.by_hand import HandWrittenLoop
from labtuner.records import Array, Prediction, Proposal, Tuning
from labtuner.scoring.scores import slight_excess
from labtuner.search import cube, placement
from labtuner.search.first_trials import generator, starting_tuning
from labtuner.search.guided.correction import Correction, Estimate, log_feasible
from labtuner.search.guided.effort import effort_for
from labtuner.search.guided.forecast import SAFE_SDS, TRIP, Forecast, Forecaster
from labtuner.search.guided.novelty import KnownGround
from labtuner.search.guided.slow_twin import ProposalTime, SlowTwin, needs_time_limit, twin_controller
from labtuner.search.guided.track_record import TrackRecord
from labtuner.search.observations import NO_TRIP, observe
from labtuner.search.repeatability import COST
from labtuner.strategy import Evidence
from labtuner.twin.choice import choose_twin
from labtuner.twin.protocol import Twin

# The numbers here are judgements.
# Without noise a trial settles whether a tuning keeps the limits, so it need only be likely to.
_LIKELY_SDS = 0.8
# Under noise a candidate should still pass the recommendation's test once it has been run.
_SPARE_SDS = 0.5
# The furthest step from the tunings that have run well, as a share of each parameter's range.
_REACH = 0.3
_BEST_STARTS = 3
# The limit on the peak is kept on its inverse, which stays finite. The ensemble has allowed for its
# uncertainty already, so this deviation only gives the search a slope to follow.
_PEAK, _PEAK_SD = "peak", 0.002


class CorrectedTwin:
    """`thorough` weighs more trials, as befits the end of a campaign. Points are [points, free parameters].

    Raises NothingToLearnFrom if there can be no twin yet.
    """

    def __init__(self, evidence: Evidence, thorough: bool = False) -> None:
        self.evidence, self.study, self.seen = evidence, evidence.study, observe(evidence)
        self.thorough = thorough
        self.random = generator(evidence, stream=2)
        self.seed = int(self.random.integers(2**62))
        memo = evidence.memo.get("guided")
        self.memo: dict[str, Any] = memo if isinstance(memo, dict) else {}
        self.controller = twin_controller(self.study)
        clock = ProposalTime(self.study, self.controller) if needs_time_limit(self.controller) else None
        self.chosen = choose_twin(
            evidence, self.controller, self.random, self.memo.get("twins"), self._linear
        )
        self.twin = self.chosen.twin
        self.effort = effort_for(self.study, self.seen.exact, thorough, len(self.seen.trials))
        if clock is not None:
            self.twin = slow = SlowTwin(self.twin, clock, self.seed, self.memo.get("run_s"))
            self.effort = slow.effort(self.effort, thorough, bool(self.seen.trials))
        self.track_record = TrackRecord(self.seen, self.chosen.report.kind, self.memo.get("track record"))
        rates = self.track_record.doubt_rates()
        self._forecaster = Forecaster(self.twin, self.seen.exact, KnownGround(evidence), rates)
        self._weighed: dict[bytes, dict[str, Array]] = {}

    def tuning_at(self, point: Array) -> Tuning:
        """The tuning that a candidate's point [free] stands for."""
        return self.study.space.from_unit(point)

    def history(self, points: Array) -> NDArray[np.int64]:
        """For each of the points, whether it has been run: see `cube.history`."""
        return cube.history(self.evidence, points)

    def estimate(self, tunings: list[Tuning], runs: int, seed: int) -> dict[str, Estimate]:
        """By outcome. The same `runs` and `seed` give the same members and noise."""
        return self._corrected(tunings, self._forecaster.forecast(tunings, runs, seed))

    def at(self, points: Array) -> dict[str, Estimate]:
        """The estimates on which a proposal is decided. A point is run on the twin only the first time."""
        if new := [point for point in points if point.tobytes() not in self._weighed]:
            found = self.estimate([*map(self.tuning_at, new)], self.effort.final_runs, self.seed + 2)
            tables = {name: np.array([*vars(each).values()]) for name, each in found.items()}
            for column, point in enumerate(new):
                self._weighed[point.tobytes()] = {name: table[:, column] for name, table in tables.items()}
        rows = [self._weighed[point.tobytes()] for point in points]
        return {name: Estimate(*np.transpose([row[name] for row in rows])) for name in rows[0]}

    def slack(self, estimates: dict[str, Estimate]) -> dict[str, Array]:
        """By limit: the margin that is left for a candidate, once uncertainty has been allowed for."""
        limits = {name: each for name, each in estimates.items() if name != COST}
        if self.seen.exact:
            safe = self.safe_margins(estimates)
            return {n: np.minimum(each.mean - _LIKELY_SDS * each.sd, safe[n]) for n, each in limits.items()}
        sds = _SPARE_SDS - ndtri(self.study.search.beta)
        return {name: each.mean - sds * each.learnt_sd for name, each in limits.items()}

    def safe_margins(self, estimates: dict[str, Estimate]) -> dict[str, Array]:
        """By limit: at least 0 where the twin vouches that it is kept, or passed only slightly."""
        return {
            name: each.mean
            - SAFE_SDS * each.sd
            + (0.0 if name in (TRIP, _PEAK) else slight_excess(self.study, name))
            for name, each in estimates.items()
            if name != COST
        }

    def vouches_for(self, points: Array) -> NDArray[np.bool_]:
        """[points]: whether each is expected to keep every limit, and is safe if it does not."""
        estimates, vouched = self.at(points), np.ones(len(points), bool)
        for name, margins in self.safe_margins(estimates).items():
            vouched &= (margins >= 0) & (estimates[name].mean >= 0)
        return vouched

    def predictions(self, estimates: dict[str, Estimate]) -> list[Prediction]:
        """For each tuning. The objective is as a trial would score it, through the sensors' noise."""
        cost, chances = estimates[COST], np.exp(log_feasible(estimates))
        # The twin and its correction learn from the same noisy runs, and so share the luck of their mean.
        luck = (
            0.0 if self.seen.exact else cost.scatter / np.sqrt(max(self.seen.outcomes[COST].count.sum(), 1))
        )
        objectives = self.study.objective.sign * cost.scored
        rows = np.column_stack([objectives, np.hypot(cost.sd, luck), chances]).tolist()
        return [Prediction(objective, sd, chance) for objective, sd, chance in rows]

    def proposal(self, point: Array) -> Proposal:
        """The tuning at a point [free], with what is expected of it."""
        tuning, expected = self.tuning_at(point), self.predictions(self.at(point[None]))[0]
        return Proposal(tuning, replace(expected, trace=self.trace(tuning)))

    def trace(self, tuning: Tuning) -> dict[str, list[float]]:
        """The likeliest experiment, without sensor noise."""
        columns = self.twin.likeliest(tuning)
        return {name: columns[name].tolist() for name in self.study.signals if name in columns}

    @cached_property
    def starts(self) -> Array:
        """Points to search from: the best trials, after the first of them with the twin's own constants."""
        seen, space, fitted = self.seen, self.study.space, self.chosen.fitted_parameters
        best = seen.starting_points[self._best_first[:_BEST_STARTS]]
        if not fitted:
            return np.asarray(best)
        base = space.from_unit(best[0] if len(best) else np.full(len(space.free), 0.5))
        return np.vstack([space.to_unit([base | fitted]), best])

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The corners [free] of the box that is searched.

        From a present tuning it reaches only so far beyond what has run well, since traces show little of
        how near a loop is to instability. Equations do show that.
        """
        free = self.study.space.free
        points = np.clip(self.seen.starting_points[self.seen.outcomes[NO_TRIP].mean == 1], 0, 1)
        if not starting_tuning(self.evidence) or not len(points) or self.chosen.report.kind == "equations":
            return np.zeros(len(free)), np.ones(len(free))
        steps = [1 / (each.high - each.low + 1) if each.integer else 0.0 for each in free]
        reach = np.where([bool(each.levels) for each in free], 1.0, np.maximum(steps, _REACH))
        return np.maximum(points.min(axis=0) - reach, 0), np.minimum(points.max(axis=0) + reach, 1)

    @cached_property
    def rows(self) -> NDArray[np.intp]:
        """The observations that correct the twin: the latest, the best, and the one last recommended."""
        newest = np.argsort([-trials[-1].number for trials in self.seen.trials], kind="stable")
        chosen = {*newest[: self.effort.latest_trials], *self._best_first[: self.effort.best_trials]}
        return np.array(sorted(chosen | {*self.recommended_rows}), np.intp)

    @cached_property
    def recommended_rows(self) -> list[int]:
        """The row of the tuning that was recommended last, if it is known."""
        number = self.memo.get("recommended")
        return [row for row, trials in enumerate(self.seen.trials) if number in [t.number for t in trials]]

    @cached_property
    def at_rows(self) -> dict[str, Estimate]:
        """Rough estimates for `rows`, from the runs that the correction was learnt from."""
        return self._corrected([self.seen.tunings[row] for row in self.rows], self._forecast_at_rows)

    @cached_property
    def correction(self) -> Correction:
        return Correction(self.seen, self.rows, self._forecast_at_rows, self.twin)

    @cached_property
    def _forecast_at_rows(self) -> Forecast:
        tunings = [self.seen.tunings[row] for row in self.rows]
        if not tunings:
            return {}
        # Luck that all the trials' forecasts shared would be learnt as an error of the twin.
        return self._forecaster.forecast(tunings, self.effort.trial_runs, self.seed + 1, not self.seen.exact)

    @cached_property
    def _best_first(self) -> NDArray[np.intp]:
        return np.asarray(np.lexsort([self.seen.outcomes[COST].mean, ~self.seen.eligible]))

    def _corrected(self, tunings: list[Tuning], expected: Forecast) -> dict[str, Estimate]:
        estimates = self.correction.apply(placement.positions(self.study, tunings), expected)
        if self.study.loop is None or self._loop is None:
            return estimates
        margins = 1 / self._loop.likely_peaks(tunings) - 1 / self.study.loop.robustness
        sd, nothing = np.full(len(tunings), _PEAK_SD), np.zeros(len(tunings))
        return estimates | {_PEAK: Estimate(margins, sd, nothing, margins, sd, nothing)}

    @cached_property
    def _loop(self) -> HandWrittenLoop | None:
        return HandWrittenLoop.of(self.evidence) if self.study.states_pid and self.seen.trials else None

    def _linear(self) -> Twin | None:
        return self._loop.simulation() if len(self.study.outputs) == 1 and self._loop else None
