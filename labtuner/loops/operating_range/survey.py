"""What a campaign has learnt of each operating point so far, and which of them it has yet to go to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from labtuner.loops.blocks.study_block import block_of, has_unknown_derivative
from labtuner.loops.experiments.journey_trace import at_the_point, turned_back
from labtuner.loops.operating_range.itinerary import Itinerary, rounded
from labtuner.loops.operating_range.kept_fits import KeptFits
from labtuner.loops.operating_range.points import Point, Points
from labtuner.loops.search.analysis import Analysis
from labtuner.loops.search.planning import in_manual
from labtuner.records import Trace, Trial, Tuning
from labtuner.scoring.reasons import is_turned_back
from labtuner.strategy import Evidence
from labtuner.study import Study
from labtuner.twin.linear.twin import NoResponse

# To one point, while they give no model.
MOST_JOURNEYS = 3
# Set-points within this share of a step are one point: the steps round the one cover the other.
SAME_POINT = 0.25
# Once so many stops have been added to the study's points, a hump gets no test of its own.
_MOST_STOPS = 3
# The last steps of a way that was given up hold the stair that set the loop swinging.
_LAST_STEPS = 1.5


@dataclass(frozen=True)
class Survey:
    study: Study
    home: float
    """The set-point that the latest trial found."""
    trials: dict[float, list[Trial]]
    """By the set-point that they were to test, for every point."""
    points: Points
    automatic: list[tuple[Tuning, Trace]]
    """The tests in automatic at all the points, without the journeys."""
    memo: dict[str, Any]

    @property
    def analysis(self) -> Analysis:
        """Of all the points that have a model. While home's is in doubt, that one."""
        at_home = self.point(self.home)
        assert at_home.analysis is not None
        return at_home.analysis if at_home.problem else self.points.together

    @cached_property
    def itinerary(self) -> Itinerary:
        analyses = self.points.analyses
        known = {at: each.design.process for at, each in analyses.items()}
        design = analyses[self.home].design
        return Itinerary(
            self.home,
            self.study.step_and_band[0],
            known,
            design.direction,
            float(np.ptp(design.block.op_range)),
        )

    def point(self, setpoint: float) -> Point:
        return next(each for each in self.points.points if each.setpoint == setpoint)

    @property
    def wanted(self) -> list[float]:
        """The set-points that have no model, and may still get one."""
        step, section = self.study.step_and_band[0], self.study.loop_sections[""]
        listed = {self.home, *section.operating_points}
        # An earlier home may lie beyond the points that the study allows a journey to.
        missing = [
            at for at in self.trials if min(listed) <= at <= max(listed) and at not in self.points.analyses
        ]
        missing = [at for at in missing if _obstacle(self, at) is None]
        humps = [each.setpoint for each in self.points.humps if min(listed) < each.setpoint < max(listed)]
        untested = [hump for hump in humps if min(abs(at - hump) for at in self.trials) > step]
        return missing + untested[: max(_MOST_STOPS + len(listed) - len(self.trials), 0)]

    def causes(self, setpoint: float) -> list[str]:
        """For each trial at this set-point: its `TurnedBack.cause`, "trip", or "" if it ran to its end."""
        return [_cause(self.study, trial) for trial in self.trials.get(setpoint, [])]


def tests_a_range(study: Study) -> bool:
    return bool(
        study.loop and study.loop.operating_points and study.designs_experiments and not study.loop.bump
    )


def destination(trial: Trial) -> float | None:
    return trial.plan.operating_points.get("") if trial.plan else None


def survey(evidence: Evidence, prepared: Callable[[Analysis], Analysis]) -> Survey:
    """`prepared` gives an analysis the study's bounds and aim. Raises NoResponse if home has no model."""
    study, block = evidence.study, block_of(evidence.study)
    step, traced = study.step_and_band[0], [trial for trial in evidence.trials if trial.traces]
    home = _found(traced[-1])
    trials: dict[float, list[Trial]] = {}

    def point_near(setpoint: float) -> float:
        at = next((at for at in trials if abs(at - setpoint) <= SAME_POINT * step), setpoint)
        trials.setdefault(at, [])
        return at

    for setpoint in block.section.operating_points:
        point_near(setpoint)
    home = point_near(home)
    low, high = min(trials), max(trials)
    runs: dict[float, list[tuple[Tuning | None, Trace]]] = {}
    automatic = []
    for trial in traced:
        there = destination(trial)
        # A point that has been taken out of the study is not designed for, and not gone to again.
        if there is not None and not low <= there <= high:
            continue
        at = point_near(_found(trial) if there is None else there)
        trials[at].append(trial)
        is_known = not in_manual(trial) and not has_unknown_derivative(block, trial.tuning)
        tests = [test for each in trial.traces if (test := at_the_point(study, trial.plan, each)) is not None]
        runs.setdefault(at, []).extend((trial.tuning if is_known else None, each) for each in tests)
        automatic += [(trial.tuning, each) for each in tests if not in_manual(trial)]
    for recording in evidence.recordings:
        for at in trials:
            if np.nanmax(np.abs(recording.columns.get("PV", np.inf) - at)) <= study.step_and_band[1]:
                runs.setdefault(at, []).append((None, recording))
                break

    fits = KeptFits(evidence.memo, block, study.search.seed)
    points = {at: fits.point(at, runs[at]) if runs.get(at) else Point(at) for at in trials}
    if (at_home := points[home].analysis) is None:
        raise NoResponse(points[home].problem or f"no test has been made at the present set-point, {home:g}")
    for trial in [each for tried in trials.values() for each in tried]:
        for at, swings in _where_it_swung(study, trial):
            if all(
                abs(at - each.setpoint) > step or not each.analysis or each.problem
                for each in points.values()
            ):
                at = next((each for each in points if abs(at - each) <= SAME_POINT * step), at)
                if not (point := fits.point(at, [(trial.tuning, swings)]).beside(at_home)).problem:
                    points[point_near(at)] = point
    for at, point in points.items():
        if point.analysis:
            points[at] = replace(point, analysis=prepared(point.analysis)).beside(at_home)
    found = Survey(study, home, trials, Points(list(points.values())), automatic, fits.memo)
    explained = [each if each.setpoint == home else _explained(found, each) for each in points.values()]
    journeys = [trace for trial in traced if destination(trial) is not None for trace in trial.traces]
    return replace(found, points=Points(explained).with_humps(journeys, step))


def _found(trial: Trial) -> float:
    return float(trial.traces[0].columns["PV" if in_manual(trial) else "SP"][0])


def _where_it_swung(study: Study, trial: Trial) -> list[tuple[float, Trace]]:
    """If the trial turned back for that: the set-point, and the trace from just before it and back."""
    trace, step = trial.traces[-1], study.step_and_band[0]
    if not (back := turned_back(study, trial.plan, trace, trial.trip)) or back.cause != "oscillation":
        return []
    near = np.flatnonzero(np.abs(trace.columns["SP"] - back.reached[""]) <= _LAST_STEPS * step)
    part = slice(near[0], near[-1] + 1)
    columns = {name: each[part] for name, each in trace.columns.items()}
    return [(rounded(back.reached[""], step), Trace(trace.time_s[part] - trace.time_s[near[0]], columns))]


def _cause(study: Study, trial: Trial) -> str:
    back = turned_back(study, trial.plan, trial.traces[-1], trial.trip)
    return back.cause if back else "trip" * bool(trial.trip)


def _obstacle(found: Survey, setpoint: float) -> float | None:
    """The set-point on the way to this one, or this one, that is not tried again. None if there is none."""
    low, high = sorted((found.home, setpoint))
    for at in sorted((at for at in found.trials if low <= at <= high), key=lambda at: abs(at - found.home)):
        causes = found.causes(at)
        # More caution gives OP no more room, and makes PV no quicker.
        is_given_up = len(causes) >= MOST_JOURNEYS or "limit" in causes or "lag" in causes
        if at not in found.points.analyses and is_given_up and (at == setpoint or causes[-1]):
            return at
    return None


def _explained(found: Survey, point: Point) -> Point:
    """With the whole reason why it has no model."""
    at, trials = point.setpoint, found.trials[point.setpoint]
    if at in found.points.analyses:
        return point
    if trials and trials[-1].trip:
        last = trials[-1]
        problem = f"trial {last.number} {'' if is_turned_back(last.trip) else 'tripped: '}{last.trip}"
    elif trials:
        problem = f"the tests there give no model to rely on, as {point.problem or 'no step was made'}"
    elif (obstacle := _obstacle(found, at)) is not None:
        problem = f"it lies beyond {obstacle:g}, which could not be reached"
    else:
        problem = "it has not been tested"
    return replace(point, problem=problem)
