"""A trial's experiments on any rig, from start to end. A campaign and `labtuner repeat` both use this."""

import math
from collections.abc import Iterator
from dataclasses import replace
from uuid import uuid4

from labtuner.errors import RigError, VoidError
from labtuner.experiment.seeds import run_seed
from labtuner.experiment.tags_rig import TagsRig
from labtuner.loops.records import Plan
from labtuner.records import LearntModel, Sample, Trace
from labtuner.rig import Progress, Rig, Run
from labtuner.scoring.bands import Bands
from labtuner.scoring.early_end import EarlyEnd
from labtuner.scoring.experiment_monitor import ExperimentMonitor
from labtuner.scoring.move_check import MoveCheck
from labtuner.scoring.reasons import DOUBTFUL_IN_RESET, is_late_reset, is_leap
from labtuner.scoring.starting_point import StartingPoint
from labtuner.study import Study

POLL_S = 0.1
"""The longest that one poll waits. A poll is the heartbeat, and the moment at which a stop is noticed."""

# Two leaps are the same one if they come within this share of the experiment of each other.
_SAME_MOMENT = 0.1
# In samples: how far a PLC's own clock may be from the study's schedule.
_SCHEDULE_SLACK = 2
# The step that stands for the reset.
_IN_RESET = -1
_LIKE_A_SPIKE = "in one leap that looks like a spike; check the sensor and its wiring"


class TrialRunner:
    """Checks every sample itself. Our own rigs have done so too, but a PLC's program or a plug-in may not."""

    def __init__(self, study: Study, rig: Rig, simulated: bool) -> None:
        self._study, self._rig, self._simulated = study, rig, simulated
        self._doubted_leap: tuple[int, int] | None = None
        """The trial and the step of the last leap that was taken for a sensor's spike."""
        self._outputs_seen: dict[str, tuple[float, float]] = {}

    def remember(self, trace: Trace) -> None:
        """Take note of how far the controller's outputs went in an experiment that counted."""
        for name in self._study.inputs:
            if values := [*trace.columns.get(name, ()), *self._outputs_seen.get(name, ())]:
                self._outputs_seen[name] = min(values), max(values)

    def run(
        self,
        number: int,
        replicates: range,
        plan: Plan | None = None,
        model: LearntModel | None = None,
        early_end: EarlyEnd | None = None,
        start: StartingPoint | None = None,
    ) -> Iterator[tuple[int, Progress]]:
        """Run these replicates of a trial whose tuning the rig holds, up to the first that trips.

        Yields the replicate and its news at every poll; its last has the phase "completed" or "tripped".
        A trial that `early_end` gives up ends like one that trips.
        Raises VoidError for an experiment that does not count. After a trip or an error the caller restores.
        """
        for replicate in replicates:
            if start:
                self._check_before_starting(start)
            self._rig.start(Run(uuid4().hex, run_seed(self._study, number, replicate), plan, model))
            for progress in self._follow(number, plan, early_end, start):
                yield replicate, progress
                if progress.phase == "tripped":
                    return

    def _check_before_starting(self, start: StartingPoint) -> None:
        """Where nothing will move the plant before the first sample, not one input need be written."""
        study = self._study
        stays = study.experiment.reset is None and not any(map(study.is_switch, study.setpoints))
        if stays and isinstance(self._rig, TagsRig):
            start.check(self._rig.read_signals())

    def _follow(
        self, number: int, plan: Plan | None, early_end: EarlyEnd | None, start: StartingPoint | None
    ) -> Iterator[Progress]:
        monitor, count = ExperimentMonitor(self._study, self._simulated, self._outputs_seen), 0
        expected = self._study.experiment.steps + 1
        samples: list[Sample] = []
        # Not every rig tells where its inputs were before the experiment.
        untold = dict.fromkeys(self._study.logged_starts.values(), math.nan)
        moves = MoveCheck(self._study)
        while True:
            progress = self._rig.poll(POLL_S)
            _require_consecutive(progress.samples, count)
            if untold:
                filled = [replace(each, values=untold | each.values) for each in progress.samples]
                progress = replace(progress, samples=filled)
            if self._study.designs_experiments:
                if progress.samples and not count:
                    bands = Bands(self._study, plan, progress.samples[0].values)
                    monitor = ExperimentMonitor(bands.study, self._simulated, self._outputs_seen, bands)
                # A plan takes as many samples as the loop's response needs.
                expected = max(count + len(progress.samples), 1)
            lost = ""
            if early_end and progress.samples:
                samples += progress.samples
                progress, lost = self._if_lost(progress, early_end.lost_at(Trace.of(samples)))
            count += len(progress.samples)
            try:
                if start and progress.samples and progress.samples[0].step == 0:
                    start.check(progress.samples[0].values)
                if self._study.experiment.prompt and not self._simulated and is_late_reset(progress.trip):
                    raise VoidError(f"{progress.trip}; was the plant prepared?")
                trip = self._first_trip(number, monitor, progress.samples)
                if progress.phase == "tripped":
                    trip = progress.trip or trip or "the rig tripped"
                elif not trip and progress.phase == "completed" and count == expected:
                    monitor.finish_experiment()
                elif not trip and lost:
                    # A frozen sensor or a loop in manual must not pass for a poor tuning.
                    monitor.finish()
                    trip = lost
                if trip and not is_leap(trip):
                    monitor.finish_at_trip()
                if trip.endswith(DOUBTFUL_IN_RESET):
                    self._doubt(
                        number, _IN_RESET, f"{trip}; it counts as a trip if this tuning does it again"
                    )
            except VoidError:
                yield replace(progress, phase="running", trip="")
                raise
            if not self._simulated and (trip or progress.phase == "completed"):
                self.remember(monitor.trace)
            if trip:
                yield replace(progress, phase="tripped", trip=trip)
                return
            if progress.phase == "idle" or (progress.phase == "completed" and count != expected):
                raise RigError(f"the rig ended the experiment after {count} of {expected} samples")
            if problem := moves.problem(progress.samples):
                yield replace(progress, phase="running")
                raise RigError(problem)
            yield progress
            if progress.phase == "completed":
                return

    def _if_lost(self, progress: Progress, lost: tuple[int, str] | None) -> tuple[Progress, str]:
        """The news to go by, and the reason to end the trial now, if there is one.

        A simulator is taken back to that step, so that its trials do not depend on how far it has run ahead.
        What a real plant has done stands.
        """
        if lost is None:
            return progress, ""
        step, reason = lost
        if self._simulated and (progress.phase != "tripped" or progress.samples[-1].step > step):
            samples = [sample for sample in progress.samples if sample.step <= step]
            progress = replace(progress, phase="running", samples=samples, trip="")
        return progress, reason if progress.phase == "running" else ""

    def _first_trip(self, number: int, monitor: ExperimentMonitor, samples: list[Sample]) -> str:
        experiment = self._study.experiment
        for sample in samples:
            monitor.check_timing(sample.step, sample.time_s)
            monitor.expect(self._setpoints_due(sample))
            signals = {name: v for name, v in sample.values.items() if name in self._study.signals}
            trip = monitor.check(sample.time_s, signals)
            is_last = sample.step == experiment.steps
            # No sample follows a trip or the end, to show whether a leap was a spike.
            if (trip or is_last) and (monitor.jumped or (trip and sample.step == 0 and not self._simulated)):
                what = trip or "a signal changed at the last sample"
                self._doubt(number, sample.step, f"{what}, {_LIKE_A_SPIKE}")
            if trip:
                return trip
        return ""

    def _setpoints_due(self, sample: Sample) -> dict[str, float]:
        """A PLC that runs the schedule itself may step a little before or after the study's time."""
        if self._study.designs_experiments:
            return {name: sample.values[name] for name in self._study.setpoints}  # The rig has watched them.
        experiment = self._study.experiment
        steps = (sample.step, max(sample.step - _SCHEDULE_SLACK, 0), sample.step + _SCHEDULE_SLACK)
        nearby = [experiment.setpoints_at(step * experiment.sample_time_s) for step in steps]
        return {
            name: min(
                (each[name] for each in nearby if name in each), key=lambda v: abs(v - sample.values[name])
            )
            for name in nearby[-1]
            if name in nearby[0] or sample.values[name] == nearby[-1][name]
        }

    def _doubt(self, number: int, step: int, reason: str) -> None:
        """Raises VoidError, unless this trial has done the same before, at about the same step."""
        earlier, self._doubted_leap = self._doubted_leap, (number, step)
        near = _SAME_MOMENT * self._study.experiment.steps
        if earlier is None or earlier[0] != number or abs(earlier[1] - step) > near:
            raise VoidError(reason)


def _require_consecutive(samples: list[Sample], first: int) -> None:
    if [sample.step for sample in samples] != list(range(first, first + len(samples))):
        raise RigError(f"the rig sent samples out of order: step {samples[0].step} where {first} was due")
