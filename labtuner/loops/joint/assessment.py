"""A campaign's trials on the twin of several loops: which keep the limits, and what could be better."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from labtuner.loops.blocks.blocks import PidGains
from labtuner.loops.blocks.study_block import has_unknown_derivative
from labtuner.loops.design.joint_design import JointDesign
from labtuner.loops.design.joint_limits import Gains
from labtuner.loops.joint.analysis import JointAnalysis, analyse_loops
from labtuner.loops.joint.places import Place, places_of
from labtuner.loops.joint.write_order import safest_order
from labtuner.loops.search.aim_report import why_aim_is_missed
from labtuner.loops.search.analysis import NOISE_MARGIN, PEAK_MARGIN, ROUGH, calls_for_more_data
from labtuner.loops.search.assessed import (
    GAIN_REACH,
    INTEGRAL_REACH,
    ONE_LOOK,
    OUT_OF_REACH,
    SURE,
    TOLERANCE,
    Assessed,
    robustness_for,
)
from labtuner.loops.search.writable import Writable
from labtuner.records import Array, Prediction, Trace, Trial, Tuning
from labtuner.strategy import Evidence
from labtuner.study.each_loop import StudyLoop, loops_of
from labtuner.twin.linear.twin import NoResponse

NO_STABLE_TUNING = (
    "no tuning is stable on all the models that fit the traces, with any of the loops in manual"
)

# The key under which the memo holds what each fit starts from.
_PLACES = "places"
# Where no order of writing is safe, the new tuning goes only these shares of the way from the present one.
_SHARES_OF_THE_WAY = (1.0, 0.75, 0.5, 0.25, 0.1)


@dataclass(frozen=True)
class JointAssessment(Assessed):
    places: Sequence[Place]
    """The first is where the plant was found. It has an analysis."""
    writables: Sequence[Writable]

    @property
    def home(self) -> JointAnalysis:
        assert self.places[0].analysis is not None
        return self.places[0].analysis

    @property
    def loops(self) -> Sequence[StudyLoop]:
        return self.home.loops

    @property
    def known_places(self) -> list[Place]:
        return [each for each in self.places if not each.problem]

    @property
    def memo(self) -> dict[str, Any]:
        return {_PLACES: {each.key: each.analysis.memo for each in self.places if each.analysis}}

    @property
    def uncertainty(self) -> float:
        return max(each.analysis.uncertainty for each in self.known_places if each.analysis)

    def gains(self, tuning: Tuning) -> Gains:
        return self.home.gains(tuning)

    @cached_property
    def limits(self) -> JointDesign:
        """Judges a tuning by the study's own limits."""
        return JointDesign(
            [side for each in self.known_places if each.analysis for side in each.analysis.sides]
        )

    @cached_property
    def design(self) -> JointDesign:
        """Aims a little inside those. A rough twin is not believed far beyond the gains that it has seen."""
        run = [[(own.kp, own.ki) for own in self.gains(each.tuning)] for each in self.evidence.trials]
        reach = np.array([GAIN_REACH, INTEGRAL_REACH]) * np.max(run, axis=0)
        reach[[each.twin.uncertainty <= ROUGH for each in self.home.analyses]] = 0
        return replace(
            self.limits,
            peak_margin=PEAK_MARGIN,
            noise_margin=NOISE_MARGIN,
            strictness=self.strictness,
            reach=np.where(reach > 0, reach, np.inf),
        )

    @cached_property
    def known_trials(self) -> list[Trial]:
        return [trial for trial in self.evidence.trials if self.is_known(trial.tuning)]

    def is_known(self, tuning: Tuning) -> bool:
        """Whether the study describes every term that is on."""
        pairs = zip(self.loops, self.limits.designs, strict=True)
        return not any(has_unknown_derivative(design.block, loop.own(tuning)) for loop, design in pairs)

    def cost(self, tuning: Tuning) -> float:
        return self.limits.cost(self.gains(tuning))

    def keeps_limits(self, tuning: Tuning) -> bool:
        gains = self.gains(tuning)
        likeliest, likely = self.limits.excess(gains)
        return bool(likeliest[0] <= 1 and likely[0] <= TOLERANCE) and all(
            (each.output_noise(gains) <= each.most_noise).all() and (each.likely_margins(gains) >= 0).all()
            for each in self.limits.points
        )

    @cached_property
    def next_tuning(self) -> Tuning | None:
        return self.tuning_by(self.design)

    def tuning_by(self, design: JointDesign) -> Tuning | None:
        """Its best that can be reached safely from the present tuning. None if none is stable."""
        if design.best is None:
            return None
        best, present = design.gains(design.best), self.gains(self.evidence.present or {})
        for share in _SHARES_OF_THE_WAY:
            tuning = self._tuning([_between(*pair, share) for pair in zip(present, best, strict=True)])
            if safest_order(self.home.sides, present, self.gains(tuning))[1]:
                return tuning
        return None

    def _tuning(self, gains: Gains) -> Tuning:
        """In the blocks' own units, and rounded to what a person would type."""
        tuning: Tuning = {}
        for loop, design, writable, own in zip(
            self.loops, self.limits.designs, self.writables, gains, strict=True
        ):
            tuning |= loop.tagged(writable.nearest(design.block.rounded_tuning(own, writable.present)))
        return tuning

    def write_order(self, tuning: Tuning) -> list[str]:
        order = safest_order(self.home.sides, self.gains(self.evidence.present or tuning), self.gains(tuning))
        present, loops = self.evidence.present or {}, [self.loops[at] for at in order[0]]
        return [each.name for each in loops if each.own(tuning) != each.own(present)]

    @property
    def doubt(self) -> str:
        """Why the traces cannot yet tell a tuning, as a clause, or nothing."""
        if self.next_tuning is None:
            return NO_STABLE_TUNING if self.uncertainty > SURE else ""
        excess = float(self.limits.excess(self.gains(self.next_tuning))[1][0])
        if calls_for_more_data(excess, self.uncertainty):
            return "no tuning is robust on all the models that fit them"
        return ONE_LOOK if self.needs_a_second_look else ""

    @property
    def given_away(self) -> float:
        """What the design gives away to the twin's uncertainty, in the logarithm of its cost."""
        if self.design.best is None or self.design.if_certain is None:
            return 0.0
        certain, best = (
            self.design.cost(self.design.gains(each)) for each in (self.design.if_certain, self.design.best)
        )
        return best - certain

    @property
    def out_of_reach(self) -> str:
        if self.uncertainty > SURE or self.design.if_certain is None:
            return ""
        gains = self.design.gains(self.design.if_certain)
        if self.limits.excess(gains)[0][0] > OUT_OF_REACH:
            peak = self.peaks(gains)[:, 0].max()
            return (
                f"No tuning within the study's limits keeps the joint peak; the nearest has {peak:.2f}. To "
                f"try that one, resume with each loop's robustness set to {robustness_for(peak):g}."
            )
        for point in self.limits.points:
            noisy = point.output_noise(gains)[0] > OUT_OF_REACH * point.most_noise
            for at, loop in enumerate(self.loops):
                if noisy[at]:
                    return f"No robust tuning keeps loops.{loop.name}.output_noise; raise it, or filter PV."
                if why := why_aim_is_missed(point.among_the_others(at, gains), gains[at]):
                    return why.replace("--set loop.", f"--set loops.{loop.name}.")
        return ""

    def peaks(self, gains: Gains) -> Array:
        """[points, models]: the joint peak of one tuning."""
        return np.array([each.peaks(gains)[0].max(axis=-1) for each in self.limits.points])

    def load_error(self, gains: Gains) -> float:
        """The geometric mean over the loops and the operating points, for a stable tuning."""
        return float(np.exp(np.mean([np.log(each.load_errors(gains)) for each in self.limits.points])))

    def prediction(self, tuning: Tuning) -> Prediction:
        gains = self.gains(tuning)
        shares = np.max(
            [(each.peaks(gains)[0] / each.limits).max(axis=-1) for each in self.limits.points], axis=0
        )
        error = min(
            self.load_error(gains) if np.isfinite(shares[0]) else math.inf, float(np.finfo(np.float32).max)
        )
        return Prediction(error, error * self.uncertainty, float(np.mean(shares <= 1)))


def with_whole_traces(evidence: Evidence) -> Evidence:
    """Without the traces that lack a loop's signal, as an imported one may, or that ended at once."""
    study = evidence.study
    needed = {each.tag(role) for each in loops_of(study).values() for role in ("PV", "SP", "OP")}

    def whole(traces: Sequence[Trace]) -> list[Trace]:
        return [each for each in traces if each.columns.keys() >= needed and len(each) > 1]

    trials = [replace(each, traces=whole(each.traces)) for each in evidence.trials]
    return replace(evidence, trials=trials, recordings=whole(evidence.recordings))


def assess_loops(evidence: Evidence) -> JointAssessment:
    """Raises NoResponse if the traces from where the plant was found hold nothing to fit."""
    evidence = with_whole_traces(evidence)
    if not any(trial.traces for trial in evidence.trials):
        raise NoResponse("no experiment has been made")
    loops, whole = list(loops_of(evidence.study).values()), Writable.of(evidence)
    writables = [
        Writable(each.study, each.own(whole.present or {}), each.own(whole.limits)) for each in loops
    ]
    places = places_of(evidence)
    for at, place in enumerate(places):
        try:
            memo = evidence.memo.get(_PLACES, {}).get(place.key, {})
            analysis = analyse_loops(loops, writables, place.runs, memo)
            places[at] = replace(place, analysis=analysis, problem="")
        except NoResponse as reason:
            if at == 0:
                raise
            if place.trials:
                last = place.trials[-1]
                places[at] = replace(place, problem=f"in trial {last.number}, {last.trip or reason}")
    return JointAssessment(evidence, places, writables)


def _between(present: PidGains, best: PidGains, share: float) -> PidGains:
    if share == 1:
        return best
    terms = ("kp", "ki", "kd", "filter_s", "pv_filter_s")
    return replace(best, **{n: (1 - share) * getattr(present, n) + share * getattr(best, n) for n in terms})
