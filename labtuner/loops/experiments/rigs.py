"""Rigs made of tags whose controller is a PID in the PLC. They also run the experiments in this folder."""

from collections.abc import Callable
from functools import partial

from labtuner.experiment.sampler import Sampler
from labtuner.experiment.tags_rig import TagsRig
from labtuner.loops.experiments.loop_tags import LoopTags
from labtuner.loops.experiments.output_leaps import WriteWatch
from labtuner.loops.experiments.planned_experiment import run_plan
from labtuner.loops.experiments.plc_pid import PlcPid
from labtuner.loops.experiments.retune_test import run_retune_test
from labtuner.records import Sample, Tuning
from labtuner.rig import Run, Tags, Wait
from labtuner.study import Study


class PidRig(TagsRig):
    """Can test whether the block's output leaps at a new tuning."""

    def _sample(self, run: Run, sampler: Sampler, emit: Callable[[Sample], None]) -> str:
        if run.plan is None or run.plan.moves != "tuning" or (pid := PlcPid.of(self._study)) is None:
            return super()._sample(run, sampler, emit)
        found = self._centre_band(sampler)
        self._require_ready()
        return run_retune_test(sampler, pid, run.plan, found, partial(self._emit_with_wait, emit))

    def _emit_with_wait(self, emit: Callable[[Sample], None], sample: Sample, wait: Wait) -> None:
        self._wait = wait
        emit(sample)


class LoopRig(PidRig):
    """For a study with [loop], whose experiments follow a plan unless the study states one."""

    follows_plans = True

    def __init__(self, study: Study, tags: Tags) -> None:
        self._loop_tags = LoopTags(study, tags)
        super().__init__(study, tags, self._loop_tags)

    def _write_to_plc(self, tuning: Tuning) -> Tuning:
        """The signals have just been read, to see that the plant is ready."""
        study, tags, tunings = self._study, self._loop_tags, (self._plc_tuning, tuning)
        pid = PlcPid.of(study) if study.designs_experiments and not tags.device.simulated else None
        tags.write_watch = None
        if pid and pid.op and all(map(pid.describes, tunings)):
            tags.write_watch = WriteWatch(study, pid, tunings, tags.latest)
        return super()._write_to_plc(tuning)

    def _sample(self, run: Run, sampler: Sampler, emit: Callable[[Sample], None]) -> str:
        study, plan = self._study, run.plan
        if not study.designs_experiments or (plan and plan.moves == "tuning"):
            return super()._sample(run, sampler, emit)
        found = self._centre_band(sampler)
        self._require_ready()
        with sampler.device():
            watch, self._loop_tags.write_watch = self._loop_tags.write_watch, None
        first = study.first_plan()
        plan = plan if plan and plan.moves == first.moves else first
        return run_plan(study, sampler, plan, found, watch, partial(self._emit_with_wait, emit))
