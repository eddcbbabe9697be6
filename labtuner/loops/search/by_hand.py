"""The linear twin for a hand-written PID study: its peaks, and any limit that it states on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from labtuner.controllers.pid import Pid
from labtuner.loops.blocks.blocks import Block, PidGains
from labtuner.loops.records import Holds, LoopReport, Performance
from labtuner.loops.result.holds import holds_of
from labtuner.loops.search.analysis import Analysis, analyse_gains
from labtuner.loops.search.assessed import TOLERANCE
from labtuner.records import Advice, Array, Proposal, Trace, Tuning
from labtuner.strategy import Evidence
from labtuner.study.loop_section import LoopSection
from labtuner.twin.black_box.controller_output import rebuild
from labtuner.twin.linear.simulation import LinearSimulation, NamedPlant
from labtuner.twin.linear.twin import NoResponse
from labtuner.twin.runs import SignalLayout

# The numbers below are judgements.
# The first two traces and the latest are fitted, up to this many, which bounds the time.
_MOST_TRACES = 8
# The plant's rest before an experiment is put in front of each trace, as this share of its samples.
_REST_SHARE = 0.04
# A proposal that is too fragile is replaced by the nearest robust one among this many drawn around it.
_NEIGHBOURS = 600


@dataclass(frozen=True)
class HandWrittenLoop:
    evidence: Evidence
    pid: Pid
    analysis: Analysis
    start: tuple[float, float]
    """PV and OP at rest, where an experiment begins."""
    traces: Sequence[Trace]
    """Those that were fitted, with the signals named SP, PV and OP."""

    @classmethod
    def of(cls, evidence: Evidence) -> "HandWrittenLoop | None":
        """For a study whose controller is a pid. None while its traces cannot tell a model."""
        study, pid = evidence.study, Pid(evidence.study)
        traces = [
            (trial.tuning, trace) for trial in evidence.trials for trace in trial.traces if len(trace) > 2
        ]
        traces = traces[:2] + traces[2:][2 - _MOST_TRACES :]
        rebuilt, resting = rebuild(SignalLayout(study, pid.input_ranges), pid, traces)
        ours = study.controller is not None and study.controller.runs_in == "labtuner"
        at_rest = ours or study.experiment.reset is not None
        resting_op = resting.get(pid.output, pid.safe)
        runs = [
            (
                _one(pid.gains([tuning])),
                _as_loop(pid, trace, more[pid.output], resting_op if at_rest else None),
            )
            for (tuning, trace), more in zip(traces, rebuilt, strict=True)
            if pid.output in more
        ]
        section = LoopSection(
            robustness=study.loop.robustness if study.loop else LoopSection().robustness,
            period_s=pid.sample_time_s if ours else 0.0,
            op_range=pid.input_ranges[pid.output],
        )
        try:
            analysis = analyse_gains(section, Block(section), runs, study.search.seed)
        except NoResponse:
            return None
        if analysis.twin.doubt:
            return None
        first_pv = float(np.median([trace.columns["PV"][0] for _, trace in runs]))
        return cls(evidence, pid, analysis, (first_pv, resting_op), [trace for _, trace in runs])

    def simulation(self) -> LinearSimulation:
        """Every experiment starts at rest, and meets a load that wanders."""
        twin, pid, study = self.analysis.twin, self.pid, self.evidence.study
        # The simulated controller adds its own hold, which the fitted dead time includes.
        # It has no filter, so the block's counts as dead time.
        models = twin.models.delayed(twin.block_filter_s - study.experiment.sample_time_s / 2)
        start, noise = dict(zip((pid.measurement, pid.output), self.start, strict=True)), twin.sensor.noise
        paths = models[:, None, None]
        plant = NamedPlant([pid.measurement], [pid.output], paths, models[0], np.array([noise]), start)
        return LinearSimulation(study, pid, replace(plant, wander=twin.wander))

    def likely_peaks(self, tunings: Sequence[Tuning]) -> Array:
        """[tunings]: the peak that nine in ten models stay under; infinite if the loop is unstable."""
        design = self.analysis.design
        # In parts, since each tuning takes an array over all models and frequencies.
        parts = [tunings[at : at + 100] for at in range(0, len(tunings), 100)]
        return np.concatenate([design.likely_peak(design.scanned(self.pid.gains(part))) for part in parts])

    def amended(self, advice: Advice) -> Advice:
        """With the report on the loop, and its proposal held to the study's `robustness` if it states one."""
        evidence, limit = self.evidence, self.evidence.study.loop and self.evidence.study.loop.robustness
        if limit and advice.proposal and advice.proposal.tuning != evidence.present:
            advice = replace(advice, proposal=self._robust_proposal(advice.proposal, limit))
        best = next(
            (t for t in evidence.trials if advice.recommendation and t.number == advice.recommendation.trial),
            None,
        )
        before = next((trial.number for trial in evidence.trials if trial.tuning == evidence.present), None)
        report = LoopReport(
            self.analysis.model,
            present=self._performance(evidence.present, before) if evidence.present else None,
            recommended=self._performance(best.tuning, best.number) if best else None,
            robustness=limit or None,
            units={each.name: each.unit for each in evidence.study.space.dimensions},
            fit=self.analysis.fit,
        )
        return replace(advice, loop=replace(report, holds=self._holds(report)))

    def _holds(self, report: LoopReport) -> Holds | None:
        study, tags = self.evidence.study, {"SP": self.pid.setpoint, "OP": self.pid.output}
        # An output that was only worked out cannot be read from the plant.
        known = {"PV", *(role for role, tag in tags.items() if tag in study.signals)}
        tests = []
        for trace in self.traces:
            columns, setpoint = {role: trace.columns[role] for role in known}, trace.columns["SP"]
            # At rest PV stands in for SP, and it is only near the reset's own value.
            resting = study.experiment.reset_values.get(self.pid.setpoint, setpoint[0])
            tests.append(
                Trace(trace.time_s, columns | {"SP": np.where(setpoint == setpoint[0], resting, setpoint)})
            )
        return holds_of(tests, report, tags)

    def _performance(self, tuning: Tuning, trial: int | None) -> Performance:
        gains = self.analysis.design.scanned(_one(self.pid.gains([tuning])))
        return self.analysis.evaluation.performance(gains, tuning, trial)

    def is_robust(self, tuning: Tuning, limit: float) -> bool:
        """Whether its peak is within the limit, and hardly beyond it on nine in ten models."""
        gains = self.analysis.design.scanned(_one(self.pid.gains([tuning])))
        return self.analysis.peak(gains) <= limit and self.likely_peaks([tuning])[0] <= TOLERANCE * limit

    def _robust_proposal(self, proposal: Proposal, limit: float) -> Proposal:
        if self.likely_peaks([proposal.tuning])[0] <= TOLERANCE * limit:
            return proposal
        space, random = (
            self.evidence.study.space,
            np.random.default_rng(
                [self.evidence.study.search.seed, self.evidence.number, len(self.evidence.rejected)]
            ),
        )
        centre = space.to_unit([proposal.tuning])[0]
        steps = (
            random.standard_normal((_NEIGHBOURS, len(centre))) * np.geomspace(0.01, 1, _NEIGHBOURS)[:, None]
        )
        points = np.clip(centre + steps, 0, 1)
        tunings = [space.from_unit(point) for point in points]
        excess = np.maximum(self.likely_peaks(tunings) - limit, 0)
        return Proposal(tunings[np.lexsort([np.linalg.norm(points - centre, axis=1), excess])[0]])


def _one(gains: PidGains) -> PidGains:
    """The first tuning's gains, as plain numbers."""
    return PidGains(*(float(np.ravel(each)[0]) for each in vars(gains).values()))


def _as_loop(pid: Pid, trace: Trace, op: Array, resting_op: float | None) -> Trace:
    """With the signals named SP, PV and OP.

    With `resting_op`, the rest before the first step is put in front.
    """
    pv = trace.columns[pid.measurement]
    columns = {"SP": trace.columns[pid.setpoint], "PV": pv, "OP": op}
    if resting_op is None:
        return Trace(trace.time_s, columns)
    count = int(_REST_SHARE * len(trace)) + 4
    before_s = trace.time_s[0] - pid.sample_time_s * np.arange(count, 0, -1)
    rest = {"SP": pv[0], "PV": pv[0], "OP": resting_op}
    return Trace(
        np.r_[before_s, trace.time_s], {n: np.r_[np.full(count, rest[n]), v] for n, v in columns.items()}
    )
