"""One trial on the rig: write the tuning, run each replicate into the log, restore the plant, score it."""

import time
from dataclasses import replace

from labtuner.campaign.decisions import early_end_of
from labtuner.campaign.operator import Readings, Samples
from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.status import Status
from labtuner.campaign.tuning_writer import TuningWriter
from labtuner.campaign.waits import ExperimentWaits
from labtuner.errors import RigError
from labtuner.experiment.operating_loop import runs_one_batch
from labtuner.experiment.trial_runner import TrialRunner
from labtuner.lab import entries
from labtuner.log import LogWriter
from labtuner.records import Sample, State, Trial
from labtuner.rig import Progress, RigWithJourneys, Write
from labtuner.scoring.early_end import EarlyEnd
from labtuner.scoring.reasons import is_turned_back
from labtuner.scoring.starting_point import StartingPoint, has_starting_point

# Samples that come faster than this are gathered, since each commit waits for the disk.
_SHORTEST_POLL_S = 0.05
# So many trials are read, to learn how far the PLC's output can go, and where a batch starts.
_TRIALS_REMEMBERED = 20

_GOING_BACK = (
    "The set-point is far from where it was found, so it is taken back gently before the campaign stops. "
    "Stop again to put everything back at once."
)


class Experiments:
    def __init__(
        self, log: LogWriter, original: OriginalSettings, status: Status, writer: TuningWriter
    ) -> None:
        self._log, self._original, self._status = log, original, status
        self._study, self._writer = log.study, writer
        simulated = bool(original.info and original.info.simulated)
        self._waits = ExperimentWaits(self._study)
        self._runner = TrialRunner(self._study, original.rig, simulated)
        plans_for_the_end = runs_one_batch(getattr(original.rig, "controller", None))
        self._checks_start = not simulated and has_starting_point(self._study, plans_for_the_end)
        if not simulated and not self._study.hosted:
            earlier = [trial for trial in log.trials() if trial.has_run and trial.origin != "imported"]
            for trial in earlier[-_TRIALS_REMEMBERED:]:
                for trace in log.traces(trial.number):
                    self._runner.remember(trace)
                status.keep_rig_alive()

    def run(self, number: int, title: str) -> Trial:
        """Run a logged trial, less any replicates that it completed before an interruption.

        Returns the finished trial, with the plant restored. After an error the caller restores it.
        A proposal that the PLC has changed comes back unfinished, and the search must be asked again.
        Where the plant has to be prepared for each replicate, it runs one, and the trial stays "pending".
        """
        status = self._status
        status.trial = number
        status.heed_stop()
        status.enter(State.RUNNING, f"{title}: writing the tuning")
        trial = self._log.trial(number)
        replicates = range(len(trial.traces) + 1, self._study.experiment.replicates + 1)
        trip, results = trial.trip, dict[str, float]()
        if replicates and not trip:
            if problem := self._writer.why_not_allowed(trial.tuning):
                raise RigError(f"refused to write the tuning of trial {number}: {problem}")
            self._original.require_untouched()
            early_end, start = self._early_end(trial), self._starting_point(trial)
            now = replicates[:1] if self._study.experiment.prompt or self._checks_start else replicates
            logged = [*self._study.signals, *self._study.logged_starts.values()]
            record = _RunRecord(self._log, status, number, logged)
            record.begin(replicates[0])
            if not self._writer.write(trial):
                return self._log.trial(number, traces=False)
            trip, results = self._follow(trial, now, early_end, start, record, title)
            if not trip and now != replicates:
                self._original.restore()
                status.flush()
                return self._log.trial(number, traces=False)
        status.queue.add(lambda: self._score(number, trip, results))
        status.done += 1
        self._original.restore()
        status.flush()
        trial = self._log.trial(number, traces=False)
        status.notify(trial)
        self._writer.after_running(trial)
        if is_turned_back(trial.trip):
            status.event("warning", "turned_back", f"Trial {number} {trial.trip}.", number)
        elif trial.ended_early:
            status.event("warning", "ended_early", f"Trial {number} {trial.trip}.", number)
        elif trial.trip:
            status.event("alarm", "trip", f"Trial {number} tripped: {trial.trip}.", number)
        if doubt := entries.outside_their_ranges(self._study, results):
            status.event("warning", "result", f"Trial {number}: the rig reported {doubt}.", number)
        return trial

    def _starting_point(self, trial: Trial) -> StartingPoint | None:
        if not self._checks_start:
            return None
        own = [t for t in self._log.trials() if t.has_run and not t.excluded and t.origin != "imported"]
        earlier = []
        for each in own[-_TRIALS_REMEMBERED:]:
            earlier.append(replace(each, traces=self._log.traces(each.number)))
            self._status.keep_rig_alive()
        return StartingPoint(self._study, [*earlier, trial], trial.context)

    def _early_end(self, trial: Trial) -> EarlyEnd | None:
        earlier = self._log.trials()
        if whole := [each for each in earlier if each.status == "completed" and not each.excluded]:
            earlier = [self._log.trial(t.number) if t is whole[-1] else t for t in earlier]
        return early_end_of(self._study, trial.origin, self._log.advice(), earlier)

    def _follow(
        self,
        trial: Trial,
        replicates: range,
        early_end: EarlyEnd | None,
        start: StartingPoint | None,
        record: "_RunRecord",
        title: str,
    ) -> tuple[str, dict[str, float]]:
        """Log and show the samples as they come. Returns any reason for a trip, and the rig's results."""
        status, total, trip = self._status, self._study.experiment.replicates, ""
        number, results, goes_home = trial.number, {}, False
        polled_at = time.monotonic()
        self._waits.begin()
        try:
            for replicate, progress in self._runner.run(
                number, replicates, trial.plan, trial.model, early_end, start
            ):
                record.add(replicate, progress)
                trip, results = progress.trip, progress.results
                if progress.samples:
                    status.notify(Samples(number, replicate, progress.samples))
                elif progress.readings and status.wants_readings:
                    status.notify(Readings(progress.readings))
                wait = self._waits.after(progress)
                if goes_home and is_turned_back(trip):
                    status.heed_stop()
                if trip or (progress.phase == "completed" and replicate == replicates[-1]):
                    break
                goes_home = self._stop_gently(goes_home)
                which = f", run {replicate} of {total}" if total > 1 else ""
                if progress.phase == "completed":
                    self._waits.begin()
                else:
                    status.enter(State.RUNNING, f"{title}{which}: {wait.text}", wait.seconds, wait.at_most)
                    time.sleep(max(0.0, polled_at + _SHORTEST_POLL_S - time.monotonic()))
                polled_at = time.monotonic()
        finally:
            record.store()
        return trip, results

    def _stop_gently(self, was_told: bool) -> bool:
        """Heeds a stop, unless that would make a set-point leap home. Returns whether it is walked there."""
        status, rig, info = self._status, self._original.rig, self._original.info
        is_asked = status.stops == 1 and not status.in_a_hurry and not (info and info.simulated)
        if not (is_asked and isinstance(rig, RigWithJourneys) and rig.turn_back()):
            status.heed_stop()
            return False
        if not was_told:
            status.event("warning", "going_back", _GOING_BACK)
        return True

    def _score(self, number: int, trip: str, results: dict[str, float]) -> None:
        with self._log.transaction():
            entries.take_from_rig(self._log, number, results)
            self._log.finish_trial(number, *entries.scored(self._log, number, trip))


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
