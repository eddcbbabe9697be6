"""An experiment that labtuner has designed for a PID loop, whose steps and sample times vary."""

import math
from collections.abc import Callable

from labtuner.errors import VoidError
from labtuner.experiment.experiment import Experiment, Move, Next
from labtuner.experiment.sampler import Sampler
from labtuner.loops.experiments.output_leaps import LeapWatch, WriteWatch
from labtuner.loops.experiments.plc_pid import PlcPid
from labtuner.loops.experiments.step_test import StepTest
from labtuner.loops.records import Plan
from labtuner.records import Sample
from labtuner.rig import Settings, Wait
from labtuner.scoring.experiment_monitor import ExperimentMonitor
from labtuner.scoring.reasons import AT_A_STEP, LEAPT


class _Steps(Experiment):
    """Follows a `StepTest` round the value that the set-point had, or OP in a bump test."""

    on_grid = False

    def __init__(self, sampler: Sampler, plan: Plan, found: Settings, watch: WriteWatch | None) -> None:
        self._sampler, self._study, self._plan = sampler, sampler.study, plan
        self._found, self._centre = found[plan.moves], self._study.centre_of_band(found)
        self.test, self._offset = StepTest(self._study, plan), 0.0
        self.period_s, self._write_watch = self.test.sample_time_s, watch
        pid, self._leaps = PlcPid.of(self._study), None
        if pid and pid.op and self._study.loop and pid.describes(sampler.tuning) and not sampler.simulated:
            self._leaps = LeapWatch(pid, sampler.tuning, self._study.loop.dead_band)

    def move(self) -> Move | None:
        if self.test.offset == self._offset:
            return None
        self._offset, moves = self.test.offset, self._plan.moves
        return Move({moves: self._level()}, "set-point" if moves == "SP" else "bump")

    def next(self, sample: Sample) -> Next:
        test = self.test
        self.trip = self._write_watch.check(sample.values, sample.time_s) if self._write_watch else ""
        self.trip = self.trip or (self._leaps.check(sample) if self._leaps else "")
        test.take(sample.time_s, sample.values["PV"] - self._centre, sample.values.get("OP", math.nan))
        self.due_s, self.period_s = test.due_s, test.sample_time_s
        return Next.END if test.over else Next.WATCH

    def _level(self) -> float:
        """The tag's rounding may not take the value further from the one found than the study allows."""
        study, plan, found, offset = self._study, self._plan, self._found, self._offset
        assert study.loop is not None
        reach = study.loop.bump or study.step_and_band[0]
        low, high = study.signals[plan.moves].range
        low, high = max(low, found - reach), min(high, found + reach)
        if not low <= found <= high:
            raise VoidError(f"{plan.moves} stands at {found:g}, outside the range that the study gives it")
        # At the end of its range, the set-point steps the other way.
        wanted = found + offset if low <= found + offset <= high or len(plan.offsets) > 3 else found - offset
        with self._sampler.device() as tags:
            return tags.device.nearest(plan.moves, min(max(wanted, low), high), low, high)


def run_plan(
    sampler: Sampler,
    plan: Plan,
    found: Settings,
    watch: WriteWatch | None,
    emit: Callable[[Sample, Wait], None],
) -> str:
    """Returns the reason for a trip, or nothing. `found` has the signals and settings before the experiment.

    The sampler's study is already centred on the band: see `Study.around_readings`.
    """
    steps = _Steps(sampler, plan, found, watch)
    monitor = ExperimentMonitor(sampler.study, sampler.simulated)
    monitor.expect({plan.moves: found[plan.moves]})
    speed = sampler.study.rig.speed_factor
    trip = sampler.run(steps, monitor, lambda sample: emit(sample, steps.test.wait(speed)))
    # With no OP to show a leap, there is only PV's running the wrong way.
    is_blind = "OP" not in sampler.study.signals and not sampler.simulated
    if trip and is_blind and not monitor.jumped and steps.test.runs_the_wrong_way:
        return (
            f"{trip.reason}, on the wrong side, as if the output {LEAPT} {AT_A_STEP}. This block may reset "
            "its integral on a new set-point; a tag for OP would show that"
        )
    return trip.reason if trip else ""
