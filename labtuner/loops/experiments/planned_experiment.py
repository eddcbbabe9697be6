"""An experiment that labtuner has designed for PID loops, whose steps and sample times vary."""

from collections.abc import Callable, Mapping

from labtuner.errors import VoidError
from labtuner.experiment.experiment import Experiment, Move, Next
from labtuner.experiment.sampler import Sampler
from labtuner.loops.experiments.joint_steps import step_together
from labtuner.loops.experiments.output_leaps import LeapWatch, WriteWatch
from labtuner.loops.experiments.plc_pid import plc_pids
from labtuner.loops.experiments.stepping import NextSample, Procedure, TestedLoop, tested_loops
from labtuner.loops.experiments.turns import Turns
from labtuner.loops.records import Plan
from labtuner.records import Sample
from labtuner.rig import Settings, Wait
from labtuner.scoring.bands import Bands
from labtuner.scoring.experiment_monitor import ExperimentMonitor
from labtuner.scoring.reasons import AT_A_STEP, LEAPT
from labtuner.study import Study
from labtuner.study.loop_defaults import FASTEST_SAMPLE_S, MOST_SAMPLES


class _Planned(Experiment):
    """Carries out a plan's procedure, and watches the blocks for leaps meanwhile."""

    on_grid = False

    def __init__(
        self, study: Study, sampler: Sampler, plan: Plan, found: Settings, watch: WriteWatch | None
    ) -> None:
        self._sampler, self._plan, self._write_watch = sampler, plan, watch
        self._speed, self._loops = study.rig.speed_factor, tested_loops(study, sampler.tuning, found)
        self._written = {each.moved: each for each in self._loops.values() if not each.loop.section.master}
        self._levels = {name: each.origin for name, each in self._written.items()}
        self._procedure: Procedure | None = None
        self.period_s = FASTEST_SAMPLE_S
        self.wanted = NextSample(0.0, self.period_s, Wait("watching the loop before the first step"))
        self._leaps = [
            LeapWatch(pid, sampler.tuning, study.loop_sections[name].dead_band)
            for name, pid in plc_pids(study).items()
            if pid.op and pid.describes(sampler.tuning) and not sampler.simulated
        ]
        for name, each in self._written.items():
            if not each.reach[0] <= each.origin <= each.reach[1]:
                raise VoidError(
                    f"{name} stands at {each.origin:g}, outside the range that the study gives it"
                )

    def move(self) -> Move | None:
        if not (new := {name: v for name, v in self.wanted.levels.items() if v != self._levels[name]}):
            return None
        self._levels |= new
        with self._sampler.device() as tags:
            # The tag's rounding may not take the value further from the one found than the study allows.
            values = {
                name: tags.device.nearest(name, v, *self._written[name].reach) for name, v in new.items()
            }
        return Move(values, "set-point" if self._plan.moves == "SP" else "bump")

    def next(self, sample: Sample) -> Next:
        self.trip = self._write_watch.check(sample.values, sample.time_s) if self._write_watch else ""
        self.trip = self.trip or next(filter(None, (each.check(sample) for each in self._leaps)), "")
        try:
            if self._procedure is None:
                self._procedure = self._steps(self._loops, sample)
                self.wanted = next(self._procedure)
            else:
                self.wanted = self._procedure.send(sample)
        except StopIteration:
            return Next.END
        self.due_s, self.period_s = self.wanted.due_s, self.wanted.period_s
        return Next.WATCH if sample.step + 1 < MOST_SAMPLES else Next.END

    def _steps(self, loops: Mapping[str, TestedLoop], sample: Sample) -> Procedure:
        if self._plan.holds_s and "" not in loops:
            return step_together(loops, self._plan, sample, self._speed)
        return Turns(loops, self._plan, self._speed).run(sample)


def run_plan(
    study: Study,
    sampler: Sampler,
    plan: Plan,
    found: Settings,
    watch: WriteWatch | None,
    emit: Callable[[Sample, Wait], None],
) -> str:
    """Returns the reason for a trip, or nothing. `found` has the signals and settings beforehand."""
    bands = Bands(study, plan, found)
    sampler.study = bands.study
    planned = _Planned(study, sampler, plan, found, watch)
    monitor = ExperimentMonitor(bands.study, sampler.simulated, bands=bands)
    monitor.expect({name: found[name] for name in study.setpoints})
    trip = sampler.run(planned, monitor, lambda sample: emit(sample, planned.wanted.wait))
    # With no OP to show a leap, there is only PV's running the wrong way.
    is_blind = not study.inputs and not sampler.simulated
    if trip and is_blind and not monitor.jumped and planned.wanted.runs_the_wrong_way:
        return (
            f"{trip.reason}, on the wrong side, as if the output {LEAPT} {AT_A_STEP}. This block may reset "
            "its integral on a new set-point; a tag for OP would show that"
        )
    return trip.reason if trip else ""
