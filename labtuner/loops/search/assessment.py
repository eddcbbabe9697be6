"""A campaign's trials on its twin: which keep the limits, which is best, and what could be better."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from labtuner.loops.blocks.block_check import check_block
from labtuner.loops.blocks.blocks import Block
from labtuner.loops.blocks.study_block import block_of, has_unknown_derivative
from labtuner.loops.design.process import Process
from labtuner.loops.findings.diagnosis import find
from labtuner.loops.operating_range.survey import Survey, survey, tests_a_range
from labtuner.loops.records import LoopFinding, LoopReport, Performance
from labtuner.loops.search import unknown_derivative
from labtuner.loops.search.aim_report import aim_of, scores_on_the_model, why_aim_is_missed
from labtuner.loops.search.analysis import ROUGH, Analysis, analyse
from labtuner.loops.search.assessed import (
    GAIN_REACH,
    INTEGRAL_REACH,
    OUT_OF_REACH,
    SURE,
    TOLERANCE,
    Assessed,
    robustness_for,
)
from labtuner.loops.search.description import why_no_model
from labtuner.loops.search.planning import in_manual
from labtuner.loops.search.stated import resting, with_what_the_study_states
from labtuner.loops.search.tuning_range import basis_of
from labtuner.loops.search.writable import Writable, limit_findings
from labtuner.records import Prediction, Score, Trace, Trial, Tuning
from labtuner.strategy import Evidence
from labtuner.study.loop_section import LoopSection

MODEL = "linear_model"
"""The key under which the memo holds the likeliest model."""


@dataclass(frozen=True)
class Assessment(Assessed):
    section: LoopSection
    analysis: Analysis
    findings: list[LoopFinding]
    block_problem: str
    """Why the PLC's block is not the one that the study declares, as a sentence, or nothing."""
    writable: Writable
    survey: Survey | None = None
    """For a study with operating points. `analysis` then holds at all those that have a model."""

    @property
    def doubt(self) -> str:
        """Why the data from the set-point that was found cannot tell a tuning, as a clause, or nothing."""
        return self.survey.point(self.survey.home).problem if self.survey else self.analysis.doubt

    @property
    def memo(self) -> dict[str, Any]:
        if self.survey:
            return self.survey.memo
        return {MODEL: {name: float(values[0]) for name, values in vars(self.analysis.twin.models).items()}}

    def cost(self, tuning: Tuning) -> float:
        return float(self.analysis.design.cost(self.analysis.gains(tuning)))

    def keeps_limits(self, tuning: Tuning) -> bool:
        design, gains = self.analysis.design, self.analysis.gains(tuning)
        return bool(
            self.analysis.peak(gains) <= self.section.robustness
            and design.likely_peak(gains) <= TOLERANCE * self.section.robustness
            and design.noise_gain(gains) <= design.limits.noise_gain
            and design.likely_margin(gains) >= 0
        )

    @cached_property
    def scores(self) -> dict[int, Score]:
        return scores_on_the_model(self.evidence.study, self.analysis.evaluation, self.known_trials)

    @cached_property
    def next_tuning(self) -> Tuning | None:
        analysis, limits = self.analysis, self.analysis.design.limits
        if (share := self.strictness) < 1:
            stricter = replace(
                limits,
                peak=1 + (limits.peak - 1) * share,
                noise_gain=limits.noise_gain * share,
                spare=limits.spare + 1 - share,
            )
            analysis = replace(analysis, design=replace(analysis.design, limits=stricter))
        tuning = analysis.best_tuning(self.evidence.present)
        return tuning and self._within_reach(self.writable.nearest(tuning))

    def _within_reach(self, tuning: Tuning) -> Tuning:
        """A rough twin is not believed far beyond the gains that its data came from."""
        analysis, design = self.analysis, self.analysis.design
        run = [analysis.gains(trial.tuning) for trial in self.evidence.trials if not in_manual(trial)]
        if analysis.twin.uncertainty <= ROUGH or not run:
            return tuning
        gains = analysis.gains(tuning)
        share = min(GAIN_REACH * max(each.kp for each in run) / gains.kp, 1.0) or 1.0
        ki = min(share**2 * gains.ki, INTEGRAL_REACH * max(each.ki for each in run) or math.inf)
        nearer = replace(gains, kp=share * gains.kp, ki=ki, kd=share * gains.kd)
        if nearer == gains:
            return tuning
        gentler = self.writable.nearest(design.block.rounded_tuning(nearer, tuning))
        allowed = max(float(design.likely_peak(gains)), design.limits.peak)
        return gentler if design.likely_peak(analysis.gains(gentler)) <= allowed else tuning

    @property
    def out_of_reach(self) -> str:
        design, limit = self.analysis.design, self.section.robustness
        assert self.analysis.settings_if_certain is not None
        gains = design.gains(self.analysis.settings_if_certain)
        if self.analysis.twin.uncertainty > SURE:
            return ""
        if (peak := self.analysis.peak(gains)) > OUT_OF_REACH * limit:
            enough = robustness_for(peak)
            whose = "the study's and the PLC's" if self.writable.limits else "the study's"
            return (
                f"No tuning within {whose} limits keeps a peak of {limit:g} on this process; the "
                f"nearest has {peak:.2f}. To try that one, resume with --set loop.robustness={enough:g}."
            )
        if design.noise_gain(gains) > OUT_OF_REACH * design.limits.noise_gain:
            return "No robust tuning keeps the noise in OP within loop.output_noise; raise it, or filter PV."
        return why_aim_is_missed(design, gains)

    def prediction(self, tuning: Tuning) -> Prediction:
        design, gains = self.analysis.design, self.analysis.gains(tuning)
        error = float(design.load_error(gains)) if np.isfinite(design.likeliest_peak(gains)) else math.inf
        error = min(error, float(np.finfo(np.float32).max))
        robust = min(np.mean(each.response.peaks(gains) <= self.section.robustness) for each in design.places)
        return Prediction(error, error * self.analysis.twin.uncertainty, float(robust))

    def report(self, tunings: bool = True, untried: bool = False) -> LoopReport:
        """With `tunings` false nothing is said of how any tuning does."""
        analysis, present, best = self.analysis, self.evidence.present, self.best_trial if tunings else None
        report = LoopReport(
            analysis.model,
            self.findings,
            robustness=self.section.robustness,
            output_noise=self.section.output_noise,
            units=analysis.design.block.units,
            fit=analysis.fit,
            setting_limits={name: each.held for name, each in self.writable.limits.items()},
        )
        if analysis.doubt:
            return replace(report, model=None, fit=None, doubt=why_no_model(analysis.doubt))
        if not tunings:
            return report
        trials = [analysis.performance(trial.tuning, trial.number) for trial in self.known_trials]
        before = next((each for each in trials if each.tuning == present), None)
        if present and has_unknown_derivative(block := analysis.design.block, present):
            report = replace(report, findings=[*report.findings, unknown_derivative.finding(block, present)])
            present = None
        report = replace(
            report,
            present=before or (analysis.performance(present) if present else None),
            recommended=next((each for each in trials if best and each.trial == best.number), None),
            untried=analysis.performance(self.next_tuning) if untried and self.next_tuning else None,
            trials=[without_responses(each) for each in trials],
            basis=basis_of(analysis.design),
        )
        if self.survey:
            shown = report.recommended.tuning if report.recommended else None
            report = replace(report, operating_points=self.survey.points.under(shown))
        if chosen := report.recommended or report.untried:
            report = replace(report, feed_forward=analysis.feed_forward(chosen.tuning))
        rest = resting(next(trace for trial in self.evidence.trials for trace in trial.traces))
        return replace(
            report, aim=aim_of(analysis.design, report.recommended or report.untried, rest.get("OP"))
        )

    @property
    def known_trials(self) -> list[Trial]:
        block = self.analysis.design.block
        automatic = [trial for trial in self.evidence.trials if not in_manual(trial)]
        return [trial for trial in automatic if not has_unknown_derivative(block, trial.tuning)]


def assess(evidence: Evidence) -> Assessment:
    """Raises NoResponse if the traces hold nothing to fit."""
    study, section = evidence.study, evidence.study.loop
    assert section is not None
    block, writable = block_of(study), Writable.of(evidence)
    rest = resting(next(trace for trial in evidence.trials for trace in trial.traces))

    def prepared(analysis: Analysis) -> Analysis:
        return replace(
            analysis, design=with_what_the_study_states(study, writable.confining(analysis.design), rest)
        )

    found = survey(evidence, prepared) if tests_a_range(study) else None
    if found:
        analysis, findings, automatic = found.analysis, found.points.findings, found.automatic
    else:
        automatic = [(t.tuning, trace) for t in evidence.trials if not in_manual(t) for trace in t.traces]
        others = [
            *(trace for t in evidence.trials if in_manual(t) for trace in t.traces),
            *evidence.recordings,
        ]
        runs = [(None if has_unknown_derivative(block, each) else each, trace) for each, trace in automatic]
        runs += [(None, trace) for trace in others]
        earlier = Process.of(**evidence.memo[MODEL]) if MODEL in evidence.memo else None
        analysis = prepared(analyse(section, block, runs, study.search.seed, earlier))
        shown = () if analysis.twin.doubt else (analysis.model.dead_time_s, analysis.twin.two_gains)
        findings = find([trace for _, trace in runs], block.op_range, *shown)
    findings = findings + limit_findings(writable.limits)
    return Assessment(
        evidence, section, analysis, findings, why_block_differs(block, automatic), writable, found
    )


def why_block_differs(block: Block, runs: list[tuple[Tuning, Trace]]) -> str:
    known = [run for run in runs if not has_unknown_derivative(block, run[0])]
    if runs and not known:
        return check_block(unknown_derivative.completed_from_output(block, *runs[-1]), runs[-1:]).problem
    return check_block(block, known).problem


def without_responses(performance: Performance) -> Performance:
    return replace(performance, time_s=[], setpoint_response=[], load_response=[], stable_region=None)
