"""Keeps the samples of an operation in the campaign's log, as recordings of which the oldest are dropped."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from labtuner.log import Log, LogWriter
from labtuner.log.naming import fresh_log_path
from labtuner.log.reader import OPERATED, now
from labtuner.records import Sample, Trace, Trial
from labtuner.rig import Write

SAMPLES_KEPT = 200_000
"""Over two days at a sample a second, and little enough for an export or a search to read whole."""
RECORDING_SAMPLES = 2_000
"""Samples are dropped a recording at a time."""
# So many of the events, and of the set-points that were written, are kept.
_NOTES_KEPT = 1_000
# The next campaign starts from at most so many recordings, which is more than its twin would use.
_RECORDINGS_PASSED_ON = 10


class Recording:
    """Only the log's thread may use it."""

    def __init__(self, log: LogWriter, trial: Trial) -> None:
        self._log, self._trial, self._signals = log, trial, list(log.study.signals)
        self._run: int | None = None
        self._count = 0

    def add(self, samples: Sequence[Sample], writes: Sequence[Write]) -> None:
        """One transaction. If it fails, the next samples begin a new recording."""
        run, self._run = self._run, None
        with self._log.transaction():
            self._log.add_writes(None, writes)
            while samples:
                if run is None:
                    source = f"operation with trial {self._trial.number}, from {now()}"
                    run, self._count = self._log.begin_run(None, OPERATED, self._signals, source), 0
                    # A recording is whole at any moment, however the operation ends.
                    self._log.end_run(run)
                room = RECORDING_SAMPLES - self._count
                part = [replace(each, step=self._count + at) for at, each in enumerate(samples[:room])]
                self._log.add_samples(run, self._signals, part)
                samples, self._count = samples[room:], self._count + len(part)
                run = run if self._count < RECORDING_SAMPLES else None
            self._log.trim_operation(SAMPLES_KEPT, _NOTES_KEPT)
        self._run = run


def start_next_campaign(log: Log, trial: Trial, samples: int) -> Path:
    """Makes a log beside this one, with the operated tuning as the present one and the latest samples.

    The old trials stay behind, since they describe a plant that has changed.
    """
    path, latest = fresh_log_path(log.path.parent, log.study), []
    for source, trace in reversed(log.recordings()[-_RECORDINGS_PASSED_ON:]):
        if samples > 0:
            columns = {name: values[-samples:] for name, values in trace.columns.items()}
            latest.append((source, Trace(trace.time_s[-samples:], columns)))
        samples -= len(trace)
    with LogWriter.create(path, log.study) as new, new.transaction():
        new.set_present(trial.tuning)
        for source, trace in reversed(latest):
            new.import_recording(trace, source)
    return path
