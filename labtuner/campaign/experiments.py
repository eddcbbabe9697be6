"""One trial on the rig: write the tuning, run each replicate into the log, restore the plant, score it."""

import time
from dataclasses import replace

from labtuner.campaign.altered_tunings import AlteredTunings
from labtuner.campaign.operator import Readings, Samples
from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.status import Status
from labtuner.campaign.waits import ExperimentWaits
from labtuner.errors import RigError
from labtuner.experiment.guarded_tags import differences
from labtuner.experiment.trial_runner import TrialRunner
from labtuner.log import LogWriter
from labtuner.loops.blocks.study_block import obstacles
from labtuner.records import Sample, State, Trial, Tuning
from labtuner.rig import Progress, Write
from labtuner.scoring.early_end import EarlyEnd
from labtuner.scoring.scores import trial_result

# Samples that come faster than this are gathered, since each commit waits for the disk.
_SHORTEST_POLL_S = 0.05
# These rigs can start an experiment on the tuning that they hold. A plug-in is promised a write first.
_RUN_WITHOUT_A_WRITE = ("sim", "tags", "zmq", "handshake")
# So many of a resumed campaign's trials are read, to learn how far the PLC's output can go.
_TRIALS_REMEMBERED = 20


class Experiments:
    def __init__(self, log: LogWriter, original: OriginalSettings, status: Status) -> None:
        self._log, self._original, self._status = log, original, status
        self._study = log.study
        self.runs_without_a_write = self._study.rig.driver in _RUN_WITHOUT_A_WRITE
        simulated = bool(original.info and original.info.simulated)
        self._altered = AlteredTunings(log, status)
        self._waits = ExperimentWaits(self._study)
        self._runner = TrialRunner(self._study, original.rig, simulated)
        if not simulated and not self._study.hosted:
            earlier = [trial for trial in log.trials() if trial.finished and trial.origin != "imported"]
            for trial in earlier[-_TRIALS_REMEMBERED:]:
                for trace in log.traces(trial.number):
                    self._runner.remember(trace)
                status.keep_rig_alive()

    def why_not_runnable(self, tuning: Tuning) -> str:
        """Nothing for a tuning that may be run as it stands, without asking the search again."""
        for name, problem in ({} if self._study.tunes_loop else obstacles(self._study, tuning)).items():
            return f"{name} {problem}"
        held_back = self._altered.was_held_back(tuning) and not self._holds(tuning)
        return "it was written and put back before" if held_back else self._why_not_allowed(tuning)

    def _why_not_allowed(self, tuning: Tuning) -> str:
        """Nothing for a tuning within the bounds, or for the one that the rig holds and so needs no write."""
        return "" if self._holds(tuning) else self._study.space.problem(tuning)

    def _holds(self, tuning: Tuning) -> bool:
        held = {name: self._original.values.get(name) for name in self._study.space.names}
        return tuning == held and self.runs_without_a_write

    def run(self, number: int, title: str) -> Trial:
        """Run a logged trial, less any replicates that it completed before an interruption.

        Returns the finished trial, with the plant restored. After an error the caller restores it.
        A proposal that the PLC has changed comes back unfinished, and the search must be asked again.
        """
        status = self._status
        status.trial = number
        status.heed_stop()
        status.enter(State.RUNNING, f"{title}: writing the tuning")
        trial = self._log.trial(number)
        replicates = range(len(trial.traces) + 1, self._study.experiment.replicates + 1)
        trip = trial.trip
        if replicates and not trip:
            if problem := self._why_not_allowed(trial.tuning):
                raise RigError(f"refused to write the tuning of trial {number}: {problem}")
            self._original.require_untouched()
            early_end = self._early_end(trial)
            record = _RunRecord(self._log, status, number, list(self._study.signals))
            record.begin(replicates[0])
            if (refused := self._write(trial)) is not None:
                self._original.restore()
                status.store(self._log.mark_interrupted)
                self._altered.after_holding_back(trial, refused)
                return self._log.trial(number, traces=False)
            trip = self._follow(trial, replicates, early_end, record, title)
        status.queue.add(lambda: self._score(number, trip))
        status.done += 1
        self._original.restore()
        status.flush()
        trial = self._log.trial(number, traces=False)
        status.notify(trial)
        self._altered.after_running(trial)
        if trial.ended_early:
            status.event("warning", "ended_early", f"Trial {number} {trial.trip}.", number)
        elif trial.trip:
            status.event("alarm", "trip", f"Trial {number} tripped: {trial.trip}.", number)
        return trial

    def _early_end(self, trial: Trial) -> EarlyEnd | None:
        """Only the search's own trials are given up. The others were asked for whole."""
        advice = self._log.advice()
        if trial.origin != "search" or advice is None:
            return None
        earlier = self._log.trials()
        if whole := [each for each in earlier if each.status == "completed" and not each.excluded]:
            earlier = [self._log.trial(t.number) if t is whole[-1] else t for t in earlier]
        return EarlyEnd.of(self._study, advice.strategy, earlier)

    def _write(self, trial: Trial) -> Tuning | None:
        """Returns what the PLC made of the tuning if that is not to be run, and else None."""
        self._original.begin_change()
        self._status.heed_stop()
        # A loop's first experiment begins by watching, with nothing written.
        watches = self._study.tunes_loop and self._holds(trial.tuning)
        written = not self._study.space.problem(trial.tuning) and not watches
        taken = self._original.rig.write(trial.tuning) if written else trial.tuning
        if written and not self._altered.may_run(trial, taken):
            return taken
        # `apply` will write what was read back, and a PLC that truncates may change that once more.
        is_rounded = written and self._study.tunes_loop and differences(trial.tuning, taken)
        if is_rounded and differences(taken, self._original.rig.write(taken)):
            return taken
        self._status.store(lambda: self._log.set_taken(trial.number, taken, written))
        self._status.notify(replace(trial, tuning=taken, status="pending", traces=()))
        return None

    def _follow(
        self, trial: Trial, replicates: range, early_end: EarlyEnd | None, record: "_RunRecord", title: str
    ) -> str:
        """Log and show the samples as they come. Returns the reason for a trip, or nothing."""
        status, total, trip = self._status, self._study.experiment.replicates, ""
        number = trial.number
        polled_at = time.monotonic()
        self._waits.begin()
        try:
            for replicate, progress in self._runner.run(
                number, replicates, trial.plan, trial.model, early_end
            ):
                record.add(replicate, progress)
                trip = progress.trip
                if progress.samples:
                    status.notify(Samples(number, replicate, progress.samples))
                elif progress.readings and status.wants_readings:
                    status.notify(Readings(progress.readings))
                wait = self._waits.after(progress)
                if trip or (progress.phase == "completed" and replicate == total):
                    break
                status.heed_stop()
                which = f", run {replicate} of {total}" if total > 1 else ""
                if progress.phase == "completed":
                    self._waits.begin()
                else:
                    status.enter(State.RUNNING, f"{title}{which}: {wait.text}", wait.seconds, wait.at_most)
                    time.sleep(max(0.0, polled_at + _SHORTEST_POLL_S - time.monotonic()))
                polled_at = time.monotonic()
        finally:
            record.store()
        return trip

    def _score(self, number: int, trip: str) -> None:
        self._log.finish_trial(number, *trial_result(self._study, self._log.traces(number), trip))


class _RunRecord:
    """Takes a trial's samples and writes to the log. While the log is behind, they are gathered in memory."""

    def __init__(self, log: LogWriter, status: Status, number: int, signals: list[str]) -> None:
        self._log, self._status, self._number, self._signals = log, status, number, signals
        self._replicate = 0
        self._samples: list[Sample] = []
        self._writes: list[Write] = []
        self._run_ids: dict[int, int] = {}
        """By replicate. Only the log's thread uses it."""

    def begin(self, replicate: int) -> None:
        """Before the plant is changed, so that the log shows the run even if we are killed at its start."""
        self._status.store(lambda: self._run_id(replicate))

    def add(self, replicate: int, progress: Progress) -> None:
        self._replicate = replicate
        self._samples += progress.samples
        self._writes += progress.writes
        if progress.phase in ("completed", "tripped"):
            self.store(end=progress)
        elif self._status.queue.idle:
            self.store()

    def store(self, end: Progress | None = None) -> None:
        self._status.queue.raise_failure()
        replicate, samples, writes = self._replicate, self._samples, self._writes
        self._samples, self._writes = [], []

        def change() -> None:
            with self._log.transaction():
                run = self._run_id(replicate)
                self._log.add_samples(run, self._signals, samples)
                self._log.add_writes(self._number, writes)
                if end is not None:
                    self._log.end_run(run, end.trip)

        if samples or writes or end:
            self._status.queue.add(change)

    def _run_id(self, replicate: int) -> int:
        if replicate not in self._run_ids:
            self._run_ids[replicate] = self._log.begin_run(self._number, replicate, self._signals)
        return self._run_ids[replicate]
