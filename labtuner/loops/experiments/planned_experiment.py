"""An experiment that labtuner has designed for PID loops, whose steps and sample times vary."""

from collections.abc import Callable, Mapping

from labtuner.errors import VoidError
from labtuner.experiment.experiment import Experiment, Move, Next
from labtuner.experiment.sampler import Sampler
from labtuner.loops.experiments.joint_steps import step_together
from labtuner.loops.experiments.journey import Journey
from labtuner.loops.experiments.open_cascade import CascadeWatch
from labtuner.loops.experiments.output_leaps import LeapWatch, WriteWatch
from labtuner.loops.experiments.plc_pid import plc_pids
from labtuner.loops.experiments.stepping import NextSample, Procedure, TestedLoop, tested_loops
from labtuner.loops.experiments.turns import Turns
from labtuner.loops.experiments.way import Way
from labtuner.loops.records import Plan
from labtuner.records import Sample
from labtuner.rig import Settings, Wait
from labtuner.scoring.bands import Bands, destinations
from labtuner.scoring.experiment_monitor import ExperimentMonitor
from labtuner.scoring.reasons import AT_A_STEP, LEAPT
from labtuner.study import Study
from labtuner.study.loop_defaults import FASTEST_SAMPLE_S, MOST_SAMPLES


class PlannedExperiment(Experiment):
    """Carries out a plan's procedure, and watches the blocks for leaps meanwhile."""

    on_grid = False

    def __init__(
        self, study: Study, sampler: Sampler, plan: Plan, found: Settings, watch: WriteWatch | None
    ) -> None:
        """`found` has the signals and settings before the experiment."""
        self._sampler, self._plan, self._write_watch = sampler, plan, watch
        self._speed, self._loops = study.rig.speed_factor, tested_loops(study, sampler.tuning, found)
        bands, points = Bands(study, plan, found), destinations(study, plan)
        sampler.study = bands.study
        self._monitor = ExperimentMonitor(bands.study, sampler.simulated, bands=bands)
        self._journey = Journey(Way(self._loops, points), plan, self._steps, self._speed) if points else None
        self._procedure: Procedure | None = None
        self._levels: dict[str, float] = {}
        """By tag: what the procedure last asked for."""
        self._reaches: dict[str, tuple[float, float]] = {}
        for name, each in self._loops.items():
            if each.loop.section.master:
                continue
            if not each.reach[0] <= each.origin <= each.reach[1]:
                raise VoidError(
                    f"{each.moved} stands at {each.origin:g}, outside the range that the study gives it"
                )
            ends = (*each.reach, *(each.at(points[name]).reach if name in points else ()))
            self._levels[each.moved], self._reaches[each.moved] = each.origin, (min(ends), max(ends))
        self._written = dict(self._levels)
        self._monitor.expect(self._written)
        self.period_s = FASTEST_SAMPLE_S
        self._wanted = NextSample(0.0, self.period_s, Wait("watching the loop before the first step"))
        self._leaps = [
            LeapWatch(pid, sampler.tuning, study.loop_sections[name].dead_band)
            for name, pid in plc_pids(study).items()
            if pid.op and pid.describes(sampler.tuning) and not sampler.simulated
        ]
        self._cascades = [
            CascadeWatch(self._loops[master], each)
            for each in self._loops.values()
            if (master := each.loop.section.master)
        ]

    def run(self, emit: Callable[[Sample, Wait], None]) -> str:
        """Returns the reason for a trip, or nothing."""
        sampler = self._sampler
        trip = sampler.run(self, self._monitor, lambda sample: emit(sample, self._wanted.wait))
        if self._journey and self._journey.reason and trip:
            return f"{trip.reason}, after it had {self._journey.reason}"
        if self._journey and not trip:
            return self._journey.reason
        # With no OP to show a leap, there is only PV's running the wrong way.
        is_blind = not sampler.study.inputs and not sampler.simulated
        if trip and is_blind and not self._monitor.jumped and self._wanted.runs_the_wrong_way:
            return (
                f"{trip.reason}, on the wrong side, as if the output {LEAPT} {AT_A_STEP}. This block may "
                "reset its integral on a new set-point; a tag for OP would show that"
            )
        return trip.reason if trip else ""

    def turn_back(self) -> bool:
        """See `LoopRig.turn_back`."""
        return self._journey is not None and self._journey.call_off()

    def move(self) -> Move | None:
        for name, each in self._monitor.setpoints.items():
            each.slack = self._wanted.slack.get(name)
        if not (new := {name: v for name, v in self._wanted.levels.items() if v != self._levels[name]}):
            return None
        self._levels |= new
        with self._sampler.device() as tags:
            # The tag's rounding may not take the value further from the one found than the study allows.
            rounded = {name: tags.device.nearest(name, v, *self._reaches[name]) for name, v in new.items()}
        values = {name: value for name, value in rounded.items() if value != self._written[name]}
        self._written |= values
        return Move(values, "set-point" if self._plan.moves == "SP" else "bump") if values else None

    def next(self, sample: Sample) -> Next:
        self.trip = self._write_watch.check(sample.values, sample.time_s) if self._write_watch else ""
        self.trip = self.trip or next(filter(None, (each.check(sample) for each in self._leaps)), "")
        for cascade in self._cascades:
            cascade.check(sample)
        for name, each in self._monitor.setpoints.items():
            if each.has_stayed(sample.values[name]):
                with self._sampler.device() as tags:
                    tags.entries.put_down_to_the_plc(name, sample.values[name])
        try:
            if self._procedure is None:
                self._procedure = (
                    self._journey.run(sample) if self._journey else self._steps(self._loops, sample)
                )
                self._wanted = next(self._procedure)
            else:
                self._wanted = self._procedure.send(sample)
        except StopIteration:
            return Next.END
        self.due_s, self.period_s = self._wanted.due_s, self._wanted.period_s
        if sample.step + 1 < MOST_SAMPLES:
            return Next.WATCH
        if self._journey:
            self.trip = self.trip or f"the journey had not ended after {MOST_SAMPLES} samples"
        return Next.END

    def _steps(self, loops: Mapping[str, TestedLoop], sample: Sample) -> Procedure:
        if self._plan.holds_s and "" not in loops:
            return step_together(loops, self._plan, sample, self._speed)
        return Turns(loops, self._plan, self._speed).run(sample)
