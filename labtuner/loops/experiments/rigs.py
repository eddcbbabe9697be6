"""Rigs made of tags whose controller is a PID in the PLC. They also run the experiments in this folder."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from labtuner.errors import LinkError, RigError
from labtuner.experiment.guarded_tags import differences
from labtuner.experiment.sampler import Sampler
from labtuner.experiment.tags_rig import TagsRig
from labtuner.loops.experiments.loop_tags import LoopTags
from labtuner.loops.experiments.planned_experiment import PlannedExperiment
from labtuner.loops.experiments.plc_pid import plc_pids
from labtuner.loops.experiments.retune_test import run_retune_test
from labtuner.loops.records import Route
from labtuner.records import Sample
from labtuner.rig import Run, Settings, SteppedTags, Tags, Wait
from labtuner.scoring.wandering import wandering
from labtuner.study import Study
from labtuner.study.each_loop import loops_of

# A simulated plant recovers from a trip for at most so many of the longest experiments, with so many looks in
# each. It must stay calm for one.
_RECOVERY_EXPERIMENTS, _LOOKS = 10, 20


class PidRig(TagsRig):
    """Can test whether the block's output leaps at a new tuning."""

    def _sample(self, run: Run, sampler: Sampler, emit: Callable[[Sample], None]) -> str:
        plan = run.plan
        pid = plan and plan.moves == "tuning" and plc_pids(self._study).get(next(iter(plan.write_order), ""))
        if not plan or not pid:
            return super()._sample(run, sampler, emit)
        found = self._centre_band(sampler)
        self._require_ready()
        return run_retune_test(sampler, pid, plan, found, partial(self._emit_with_wait, emit))

    def _emit_with_wait(self, emit: Callable[[Sample], None], sample: Sample, wait: Wait) -> None:
        self._wait = wait
        emit(sample)


class LoopRig(PidRig):
    """For a study with [loop], whose experiments follow a plan unless the study states one."""

    follows_plans = True
    _planned: PlannedExperiment | None = None
    _has_tripped, _longest_s = False, 0.0

    def __init__(self, study: Study, tags: Tags) -> None:
        self._loop_tags = LoopTags(study, tags)
        super().__init__(study, tags, self._loop_tags)

    def set_route(self, route: Route | None) -> None:
        self._loop_tags.route = route

    def restore(self, settings: Settings) -> Settings:
        """A set-point that a master keeps moving cannot be put back, and is left to that master."""
        try:
            taken = super().restore(settings)
        except LinkError:
            raise
        except RigError as error:
            tags, names = self._tags, [name for name in self._study.setpoints if name in settings]
            with suppress(RigError):
                lost = [name for name in names if differences({name: settings[name]}, tags.read([name]))]
                self._operator_values |= (driven := wandering(partial(tags.read, lost), lost))
                if driven:
                    return super().restore(settings)
            raise error
        self._let_a_simulation_recover()
        return taken

    def _let_a_simulation_recover(self) -> None:
        """A real plant comes back from a trip while the campaign waits, and a simulated one stands still.

        So it runs on under its own settings until each PV has stayed near its set-point for a while.
        """
        has_tripped, self._has_tripped = self._has_tripped, False
        if not has_tripped or not isinstance(device := self._tags.device, SteppedTags):
            return
        loops, calm = loops_of(self._study).values(), 0
        for _ in range(_LOOKS * _RECOVERY_EXPERIMENTS):
            signals = self._tags.read_signals()
            readings = [(each.own(signals), each.study.step_and_band[0]) for each in loops]
            is_near = all(abs(own["PV"] - own.get("SP", own["PV"])) < step / 2 for own, step in readings)
            if (calm := (calm + 1) * is_near) > _LOOKS:
                return
            with self._tags.lock:
                device.advance(self._longest_s / _LOOKS)

    def _settings_to_put_back(self) -> Settings:
        """In their order, since a device's own process writes them as they come if labtuner dies."""
        return self._loop_tags.in_order(super()._settings_to_put_back())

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
        self._planned = PlannedExperiment(study, sampler, plan, found, watch)

        def emitted(sample: Sample, wait: Wait) -> None:
            self._longest_s = max(self._longest_s, sample.time_s)
            self._emit_with_wait(emit, sample, wait)

        try:
            trip = self._planned.run(emitted)
        finally:
            self._planned = None
        self._has_tripped = bool(trip)
        return trip

    def turn_back(self) -> bool:
        """Have a journey to an operating point go home gently. Returns whether that is over a step away."""
        return (planned := self._planned) is not None and planned.turn_back()
