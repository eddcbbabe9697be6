"""A rig made of tags: either the PLC's own loop, or a controller of ours hosted on the PLC's signals.

The experiment runs in a thread of its own, so that neither the log nor a link can delay a sample or a trip.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from threading import Condition, Event, Thread

from labtuner import plugins
from labtuner.errors import ControllerFault, LabtunerError, LinkError, RigError, StudyError, VoidError
from labtuner.experiment import watchdog_proof
from labtuner.experiment.device_file.tags import DeviceTags
from labtuner.experiment.exclusion import Exclusion
from labtuner.experiment.guarded_tags import GuardedTags
from labtuner.experiment.heartbeat import PERIOD_S, Heartbeat, MissedHeartbeatError
from labtuner.experiment.hosted_controller import HostedController
from labtuner.experiment.input_moves import InputMoves
from labtuner.experiment.operating_loop import Setpoints, operate
from labtuner.experiment.operator_entries import moved_by_operator
from labtuner.experiment.sampler import Cancelled, Sampler
from labtuner.experiment.stated_experiment import run_stated
from labtuner.records import Sample, Tuning
from labtuner.rig import (
    Phase,
    Progress,
    Reading,
    RigInfo,
    Run,
    Settings,
    SteppedTags,
    Tags,
    TagsWithResults,
    Wait,
)
from labtuner.scoring.experiment_monitor import why_not_ready
from labtuner.scoring.fresh_samples import is_gap
from labtuner.scoring.reasons import UNTESTED
from labtuner.study import Study
from labtuner.system.clock import now_s

_UNDER_WAY = ("resetting", "running")
_ENDED = ("completed", "tripped")

# During an experiment the heartbeat also stops if nobody has polled for this long.
_UNATTENDED_S = 2 * PERIOD_S

_Work = Callable[[Sampler, Callable[[Sample], None]], str]
"""Given a sampler and where to send its samples, it returns the reason for a trip, or nothing."""


def device_of(study: Study) -> Tags:
    """The tags of the user's file, or of the device at `rig.url`. They are not yet open."""
    if study.rig.is_file:
        return DeviceTags(study)
    if not study.rig.url or "://" not in study.rig.url:
        raise StudyError("rig.url", "give the device's address, such as modbus://127.0.0.1:5020")
    device: Tags = plugins.load("tags", study.rig.scheme, "rig.url")(study)
    return device


class TagsRig:
    """A `labtuner.rig.Rig`, whose docstrings say what each method does. `campaign/kind.py` builds it."""

    takes_models = tests_retuning = True

    def __init__(self, study: Study, tags: Tags, guarded: GuardedTags | None = None) -> None:
        self._stepped = isinstance(tags, SteppedTags)
        if math.isinf(study.rig.speed_factor) and not self._stepped:
            raise StudyError(
                "rig.speed", '"max" suits only a simulation in this process; a real plant needs 1'
            )
        self._study = study
        self._tags = guarded or GuardedTags(study, tags)
        self._hosted = HostedController(study, self._stepped) if study.hosted else None
        self.controller = self._hosted.controller if self._hosted else None
        beat_tag = None if self._stepped else study.rig.heartbeat
        self._heartbeat = Heartbeat(self._tags, beat_tag, study.safety.watchdog_s)
        # Looked up once, since `connect` comes before a restore and must not wait for the disk.
        self._watchdog_unverified = beat_tag is not None and not watchdog_proof.passed_lately(study)
        self._tags.while_waiting = self._heartbeat.send
        self._hosted_tuning = study.space.present if study.hosted else None
        self._plc_tuning: Tuning = {}
        """What the PLC's own loop was last read to hold, and must hold through an experiment."""
        self._baseline: Settings = {}
        """What to go back to after a trip or an error."""
        self._at_baseline = True
        self._operator_values: Settings = {}
        """Set-points that an operator has just moved. They are not written: the operator may not be done."""
        self._exclusion = Exclusion(study)
        if isinstance(tags, DeviceTags):
            tags.own_settings = self._settings_to_put_back

        self._thread: Thread | None = None
        self._cancel = Event()
        self._run_id: str | None = None
        self._attended_until_s = -math.inf
        self._news = Condition()
        self._phase: Phase = "idle"
        self._samples: list[Sample] = []
        self._trip = ""
        self._wait: Wait | None = None
        self._error: LabtunerError | None = None

    def allow_for_float32(self) -> None:
        """For a server that sends samples as float32: keep `max_rate` in those too."""
        self._tags.reported_as_float32 = True

    def connect(self) -> RigInfo:
        self._end_run()
        self._heartbeat.fall_silent()
        with self._tags.lock:
            self._tags.device.open()
        device, beats = self._tags.device, self._heartbeat.tag is not None
        info = RigInfo(device.description, device.simulated, beats, self._watchdog_unverified)
        if isinstance(device, DeviceTags):
            self._tags.keep_here(device.not_in_device)
            return replace(info, ends_safely=True, write_only=tuple(device.write_only))
        return info

    def inspect(self) -> list[Reading]:
        names = [*self._study.signals, *self._tags.setting_names]
        names += filter(None, [self._heartbeat.tag, *self._tags.modes])
        with self._tags.lock:
            readings = self._tags.device.inspect(self._tags.tagged(list(dict.fromkeys(names))))
        untagged = [Reading(name, None, "to be told") for name in self._tags.told_only]
        return [*map(self._allowing_gaps, readings), *untagged]

    def _allowing_gaps(self, reading: Reading) -> Reading:
        name, value = reading.name, reading.value
        if name in self._study.sampled and value is not None and is_gap(self._study, name, value):
            return Reading(name, None, reading.raw, reading.round_trip_s)
        return reading

    def read_signals(self) -> dict[str, float]:
        """The measured signals, between experiments. Raises VoidError if the loop is in the wrong mode."""
        return self._tags.read_signals()

    def read_while_idle(self) -> dict[str, float]:
        """The signals, for a trend. Nothing while the plant is changed, or a simulation stands still."""
        if self._stepped or self._phase != "idle" or not self._at_baseline:
            return {}
        # Straight from the device, so that it does not count as a look for an operator's entry.
        with self._tags.lock:
            return self._tags.device.read(self._tags.tagged(list(self._study.signals)))

    def claim(self) -> None:
        if not self._stepped:
            self._exclusion.acquire(self._heartbeat.another_is_beating)
        if self._at_baseline:
            self._tags.entries.forget()
        self._take_as_baseline(self.read())
        # While we cannot restore the plant, a heartbeat would keep the PLC's watchdog from doing so.
        if self._at_baseline:
            self._tags.entries.baseline = self._baseline
            self._heartbeat.resume()
            self._heartbeat.send()

    def read(self) -> Settings:
        return {**(self._hosted_tuning or {}), **self._tags.read_settings()}

    def write(self, tuning: Tuning) -> Tuning:
        if problem := self._study.space.problem(tuning):
            raise RigError(f"refused to write the tuning: {problem}")
        if self._phase in _UNDER_WAY:
            raise RigError("refused to change the tuning during an experiment")
        self._beat()
        self._require_ready()
        with self._tags.lock:
            InputMoves(self._study, self._tags).require_fine_tags()
        self._at_baseline = False
        if self.controller is None:
            self._plc_tuning = self._tags.write_tuning(tuning)
            return dict(self._plc_tuning)
        self._hosted_tuning = dict(tuning)
        return dict(tuning)

    def start(self, run: Run) -> None:
        self._start(run, partial(self._sample, run))

    def operate(self, run: Run, setpoints: Setpoints, one_batch: bool = False) -> None:
        """As `start`, but the hosted controller takes the plant as it is, and goes on until it is stopped.

        For `one_batch` it begins with the study's reset instead, and ends when an experiment would.
        """

        def work(sampler: Sampler, emit: Callable[[Sample], None]) -> str:
            return operate(sampler, run.seed, setpoints, one_batch, self._baseline.update, emit)

        self._start(run, work)

    def _start(self, run: Run, work: _Work) -> None:
        if run.id == self._run_id:
            return
        if self._phase in _UNDER_WAY:
            raise RigError("an experiment is already running")
        if self.controller is not None and self._hosted_tuning is None:
            raise RigError("the controller has no tuning yet")
        self._end_run()
        self._at_baseline, self._operator_values = False, {}
        self._wait, self._tags.latest = None, {}
        self._run_id, self._cancel, self._phase = run.id, Event(), "resetting"
        arguments = (run, work, self._hosted_tuning or {}, self._cancel, self._thread)
        self._attended_until_s = now_s() + _UNATTENDED_S
        self._thread = Thread(target=self._experiment, args=arguments, name="experiment", daemon=True)
        self._thread.start()

    def poll(self, timeout_s: float) -> Progress:
        if self._phase not in _UNDER_WAY:
            self._beat()
        with self._news:
            if not self._samples and not self._error and self._phase not in _ENDED:
                self._attended_until_s = math.inf
                self._news.wait(timeout_s)
            self._attended_until_s = now_s() + _UNATTENDED_S
            if self._error and not self._samples:
                error, self._error, self._phase = self._error, None, "idle"
                raise error
            samples, self._samples = self._samples, []
            latest = self._tags.latest if self._phase == "resetting" else {}
            readings = {name: latest[name] for name in self._study.signals if name in latest}
            writes = self._tags.take_writes()
            results = self._results() if self._phase == "completed" else {}
            progress = Progress(self._phase, samples, writes, self._trip, readings, self._wait, results)
            if self._phase in _ENDED:
                self._phase, self._trip = "idle", ""
            return progress

    def _results(self) -> dict[str, float]:
        reported = self._tags.device.results() if isinstance(self._tags.device, TagsWithResults) else {}
        return {
            name: at for name, at in reported.items() if name in self._study.results and math.isfinite(at)
        }

    def stop(self) -> None:
        self._end_run()
        self._tags.make_inputs_safe()

    def restore(self, settings: Settings) -> Settings:
        self._end_run()
        with self._tags.lock:
            self._take_as_baseline(settings)
            self._tags.entries.baseline, self._at_baseline = self._baseline, False
            try:
                taken = self._return_to_baseline("")
            except RigError:
                self._heartbeat.fall_silent()
                raise
            self._at_baseline = True
            self._heartbeat.resume()
        return taken

    def close(self) -> None:
        self._end_run()
        with self._tags.lock:
            if self._at_baseline:
                with suppress(LabtunerError):
                    self._heartbeat.sign_off()
            self._heartbeat.fall_silent()
            self._at_baseline, self._operator_values = True, {}
            self._tags.device.close()
        self._exclusion.release()
        if self._hosted is not None:
            self._hosted.close()

    def test_watchdog(self, stop_wanted: Callable[[], bool]) -> watchdog_proof.Outcome:
        """See `watchdog_proof.run`. The rig must be claimed, and the caller restores it."""
        self._at_baseline = False
        return watchdog_proof.run(self._study, self._tags, self._heartbeat, stop_wanted)

    def _require_ready(self) -> None:
        if not self._tags.device.simulated:
            values = self._tags.read_signals()
            if why := why_not_ready(self._study.around_readings(values), values):
                raise VoidError(why)

    def _take_as_baseline(self, settings: Settings) -> None:
        self._baseline = dict(settings)
        if self.controller is None:
            self._plc_tuning = self._study.space.tuning_in(settings)

    def _return_to_baseline(self, reason: str) -> Settings:
        if self.controller is not None:
            tuning = self._study.space.tuning_in(self._baseline)
            self._hosted_tuning = tuning if len(tuning) == len(self._study.space.names) else None
        if reason != "trip":
            self._look_for_operator(reason)
        return {**(self._hosted_tuning or {}), **self._tags.put_back(self._settings_to_put_back(), reason)}

    def _settings_to_put_back(self) -> Settings:
        return {name: v for name, v in self._baseline.items() if name not in self._operator_values}

    def _look_for_operator(self, reason: str) -> None:
        """If the link fails here, the set-points wait until they can be read. All else is still tried."""
        try:
            self._operator_values = self._operator_values | self._tags.entered_by_operator()
        except LinkError:
            with suppress(RigError):
                self._tags.put_back(
                    {name: v for name, v in self._baseline.items() if name not in self._study.setpoints},
                    reason,
                )
            raise
        except RigError:
            return  # A refused read must not keep the plant from being restored.

    def _beat(self) -> None:
        try:
            self._heartbeat.send()
        except MissedHeartbeatError as error:
            under_way = self._phase != "idle"
            self._end_run()
            if under_way:
                raise VoidError(str(error)) from None
            raise

    def _beat_for_sampler(self) -> None:
        """During an experiment only the sampler beats, so the heartbeat stops when its checks do."""
        try:
            if now_s() < self._attended_until_s:
                self._heartbeat.send()
            else:
                self._heartbeat.require_timely()
        except MissedHeartbeatError as error:
            raise VoidError(str(error)) from None

    def _end_run(self) -> None:
        """Does not wait for the thread, which may be waiting for the device; it can write no more."""
        with self._news:
            self._cancel.set()
            self._phase, self._samples, self._trip, self._error = "idle", [], "", None

    def _experiment(
        self, run: Run, work: _Work, tuning: Tuning, cancel: Event, previous: Thread | None
    ) -> None:
        def tell(
            phase: Phase, sample: Sample | None = None, trip: str = "", error: LabtunerError | None = None
        ) -> None:
            with self._news:
                if not cancel.is_set():
                    self._phase, self._trip, self._error = phase, trip, error
                    self._samples += [sample] if sample else []
                    self._news.notify_all()

        sampler = Sampler(
            self._study, self._tags, self._hosted, self._plc_tuning, self._beat_for_sampler, cancel
        )
        trip = ""
        try:
            if previous is not None:
                previous.join()
            sampler.begin_controller(tuning, run.model)
            trip = work(sampler, lambda sample: tell("running", sample))
            if not trip:
                with sampler.device() as tags:
                    tags.require_unchanged(self._plc_tuning)
        except Cancelled:
            return
        except ControllerFault as fault:
            trip = f"{fault}, before the experiment began"
        except Exception as error:
            with suppress(Exception), sampler.device():
                if isinstance(error, VoidError):
                    self._operator_values = error.operator_values
                self._return_to_baseline("void" if isinstance(error, VoidError) else "error")
            tell("running", error=self._as_reported(error))
            return
        # The trace is whole whatever happens now, and the `restore` that follows reports a failure here.
        with suppress(Exception), sampler.device() as tags:
            if trip:
                self._return_to_baseline("trip")
            else:
                tags.make_inputs_safe()
        tell("tripped" if trip else "completed", trip=trip)

    def _as_reported(self, error: Exception) -> LabtunerError:
        """A set-point that the operator has moved matters more than what else made an experiment void."""
        if isinstance(error, VoidError) and self._operator_values != error.operator_values:
            return moved_by_operator(self._operator_values) if self._operator_values else error
        return error if isinstance(error, LabtunerError) else RigError(f"the control loop failed: {error!r}")

    def _sample(self, run: Run, sampler: Sampler, emit: Callable[[Sample], None]) -> str:
        """Run the study's experiment. Returns the reason for a trip, or nothing."""
        study = self._study
        if run.plan is not None and run.plan.moves == "tuning":
            return f"{UNTESTED}the rig's own study has no PID in automatic"
        if study.loop and study.loop.band:
            self._centre_band(sampler)
        original = study.space.tuning_in(self._baseline)
        return run_stated(sampler, run.seed, self._hosted_tuning or self._plc_tuning, original, emit)

    def _centre_band(self, sampler: Sampler) -> Settings:
        """Sets the sampler's trips round where the plant stands. Returns its signals and settings."""
        found = self._tags.read_signals() | self._baseline
        sampler.study = self._study.around_readings(found)
        return found
