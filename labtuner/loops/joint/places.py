"""The operating points of several loops: what was tested at each, and how cautiously to go to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from labtuner.loops.design.joint_limits import Gains, JointLoops
from labtuner.loops.experiments.journey_trace import at_the_point, turned_back
from labtuner.loops.joint.analysis import JointAnalysis, Run
from labtuner.loops.operating_range.itinerary import RANGEABILITY, SURPRISE
from labtuner.loops.operating_range.journeys import AFTER_AN_OSCILLATION
from labtuner.loops.operating_range.survey import MOST_JOURNEYS, SAME_POINT
from labtuner.records import Trial
from labtuner.strategy import Evidence
from labtuner.study import Study


@dataclass(frozen=True)
class Place:
    setpoints: dict[str, float]
    """Of the loops that have `operating_points`."""
    trials: list[Trial] = field(default_factory=list)
    runs: list[Run] = field(default_factory=list)
    """The tests there, without the journeys."""
    analysis: JointAnalysis | None = None
    problem: str = "it has not been tested"
    """Why nothing can be claimed here, as a clause, or nothing."""

    @property
    def key(self) -> str:
        return repr(list(self.setpoints.values()))

    def distance(self, study: Study, setpoints: Mapping[str, float]) -> float:
        """In steps, for the loop that has the furthest to go."""
        steps = (
            abs(at - setpoints[name]) / (study.loops[name].step or 1.0) for name, at in self.setpoints.items()
        )
        return max(steps, default=0.0)

    def causes(self, study: Study) -> list[str]:
        """Of each journey that did not end well. A trip calls for as much care as an oscillation."""
        backs = [
            turned_back(study, each.plan, each.traces[-1], each.trip) for each in self.trials if each.trip
        ]
        return [each.cause if each else "oscillation" for each in backs]

    def is_wanted(self, study: Study) -> bool:
        """More caution gives OP no more room, and makes PV no quicker."""
        hopeless = len(self.trials) >= MOST_JOURNEYS or {"limit", "lag"} & {*self.causes(study)}
        return bool(self.problem) and not hopeless


def places_of(evidence: Evidence) -> list[Place]:
    """With their trials and tests. The first is where the latest trial found the plant."""
    study, traced = evidence.study, [trial for trial in evidence.trials if trial.traces]
    listed = {name: each.operating_points for name, each in study.loops.items() if each.operating_points}
    places: list[Place] = []

    def near(setpoints: dict[str, float]) -> Place:
        if all(each.distance(study, setpoints) > SAME_POINT for each in places):
            places.append(Place(setpoints))
        return min(places, key=lambda each: each.distance(study, setpoints))

    def found(trial: Trial) -> dict[str, float]:
        return {name: float(trial.traces[0].columns[study.tag_of(name, "SP")][0]) for name in listed}

    home = near(found(traced[-1]))
    for setpoints in zip(*listed.values(), strict=True):
        near(dict(zip(listed, setpoints, strict=True)))
    for trial in traced:
        went_to = trial.plan.operating_points if trial.plan else {}
        place = near({name: went_to.get(name, at) for name, at in found(trial).items()})
        place.trials.append(trial)
        tests = (at_the_point(study, trial.plan, each) for each in trial.traces)
        place.runs.extend((trial.tuning, each) for each in tests if each is not None)
    home.runs.extend((None, each) for each in evidence.recordings if not listed)
    return places


def feared(study: Study, start: Place, goal: Place, gains: Gains, refused: int) -> list[JointLoops]:
    """The plant at `start`, with the gains that it may turn out to have at `goal`. `gains` are stable there.

    Each valve may be an equal-percentage one that opens as far as the twin says it must move, and each
    master's own process may hold a surprise too.
    """
    assert start.analysis is not None
    joint, names = start.analysis.joint, list(study.loops)
    length_s = max(float(np.ptp(trace.time_s)) for _, trace in start.runs)
    _, sensitivity, _, forward = joint.plant.likeliest.closed(gains, np.array([1e-3 / length_s + 0j]))
    way = [goal.setpoints.get(name, 0.0) - start.setpoints.get(name, 0.0) for name in names]
    travel = np.abs(sensitivity[0, 0] @ (forward[0, 0] * way)) / [
        np.ptp(each.block.op_range) for each in joint.designs
    ]
    caution = AFTER_AN_OSCILLATION ** (goal.causes(study).count("oscillation") + refused)
    valves = caution * np.maximum(1 + np.log(RANGEABILITY) * travel, SURPRISE)
    is_master = np.array([each is not None for each in joint.plant.slaves])
    factors = [np.where(is_master, 1.0, valves)]
    if is_master.any():
        factors.append(np.where(is_master, caution * SURPRISE, 1.0))
    return [replace(joint.amplified(each), in_aim=False) for each in factors]
