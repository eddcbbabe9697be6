"""All that the window shows of a log, read in one go in the background. Traces are read on demand."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path

from labtuner.campaign import questions
from labtuner.lab.entries import awaited
from labtuner.log import Log
from labtuner.records import LearntModel, LogEvent, State, Trace, Trial, Tuning
from labtuner.rig import RigInfo
from labtuner.study import Study
from labtuner.summary import Summary, summarise

# A judgement: a loop's whole campaign, and few enough of a long one for its log to open at once.
_TRIALS_IN_A_TREND = 15


@dataclass(frozen=True)
class Snapshot:
    study: Study
    summary: Summary
    trials: dict[int, Trial]
    events: list[LogEvent]
    rig: RigInfo | None
    present: Tuning | None
    """The tuning that the rig had before the campaign."""
    unrestored: bool
    safe_settings: str
    """What to enter by hand if the plant cannot be restored."""
    recommendation_is_current: bool
    """Whether the model has seen the trials as they now stand."""
    why_finished: str
    """Why the search has ended the campaign with budget left, or nothing."""
    applied: int | None
    """The trial whose tuning was last left in the rig."""
    tuning_applied: bool
    """Whether the rig holds an applied tuning in place of the one that it had."""
    running_trial: tuple[int, Trace] | None
    """The number and samples so far of the trial that another program is running."""
    running_model: LearntModel | None
    """What `learnt_mpc` runs on in the trial that is under way."""
    awaited: dict[int, list[str]]
    """By waiting trial, other than excluded ones: the names of what it lacks."""
    samples: dict[int, dict[str, dict[float, float]]]
    """Those that were told: by trial, signal and time in seconds."""

    @cached_property
    def have_run(self) -> list[Trial]:
        return [trial for trial in self.trials.values() if trial.has_run]

    @property
    def must_wait(self) -> bool:
        """Whether Resume could do nothing until more results are in."""
        allowed = self.study.search.pending if self.trials_left else 1
        return len(self.awaited) >= allowed

    @property
    def waiting_text(self) -> str:
        """A sentence on the trials that wait, or nothing."""
        if len(self.awaited) > 1:
            return f"{len(self.awaited)} trials wait for results."
        return "".join(f"Trial {n} waits for {', '.join(names)}." for n, names in self.awaited.items())

    @cached_property
    def finished(self) -> list[Trial]:
        return [trial for trial in self.trials.values() if trial.finished]

    @cached_property
    def best_so_far(self) -> list[tuple[int, float]]:
        """The number and measured objective of each feasible trial here that beat all before it."""
        sign, best = self.study.objective.sign, list[tuple[int, float]]()
        for trial in self.finished:
            score = trial.score
            if trial.excluded or score is None or not score.feasible or score.objective is None:
                continue
            if trial.origin == "imported":
                continue
            if not best or sign * score.objective < sign * best[-1][1]:
                best.append((trial.number, score.objective))
        return best

    @cached_property
    def voids(self) -> list[LogEvent]:
        """One event, with the reason, for each experiment that did not count."""
        return [event for event in self.events if event.kind == "void"]

    @property
    def trials_left(self) -> int:
        """The most trials that Resume would run."""
        return 0 if self.why_finished else max(self.summary.budget - self.summary.budget_used, 0)

    @property
    def restorable(self) -> bool:
        """Whether the rig may hold something other than its original settings."""
        crashed = self.summary.state == State.CRASHED
        return self.summary.original is not None and (self.unrestored or crashed or self.tuning_applied)

    @property
    def recommended(self) -> int | None:
        """The number of the recommended trial."""
        return self.summary.recommended.trial if self.summary.recommended else None

    @property
    def best(self) -> int | None:
        """The number of the recommended trial or, until there is one, of the best as measured.

        A loop's experiments differ, so what they measure does not rank its trials.
        """
        ranked = self.best_so_far and not self.study.tunes_loop
        return self.recommended or (self.best_so_far[-1][0] if ranked else None)


def read_snapshot(path: Path, watching: bool) -> Snapshot:
    """With `watching`, it includes the samples so far of a trial that another program is running."""
    with Log.open(path) as log:
        # The trials are read after the summary, so that they include every one that it names.
        summary = summarise(log)
        trials = {trial.number: trial for trial in log.trials()}
        pending = next((trial.number for trial in trials.values() if trial.status == "pending"), None)
        traces = log.traces(pending) if pending and watching and summary.state.active else []
        advice = log.advice()
        current = advice if log.advice_is_current() else None
        return Snapshot(
            study=log.study,
            summary=summary,
            trials=trials,
            events=log.events(),
            rig=log.rig,
            present=log.present,
            unrestored=log.unrestored,
            safe_settings=questions.to_enter_by_hand(log),
            recommendation_is_current=current is not None and current.assessed,
            why_finished=current.finished if current else "",
            applied=log.applied if log.plant == "applied" else None,
            tuning_applied=log.plant == "applied" or log.own_settings != log.original,
            running_trial=(pending, traces[-1]) if pending and traces else None,
            running_model=log.model(pending) if pending else None,
            awaited={number: awaited(log, number) for number in summary.awaiting},
            samples={number: log.told(number).samples for number in trials} if log.study.sampled else {},
        )


def involves_the_lab(study: Study) -> bool:
    """Whether a person has anything to enter, or a step to take."""
    return bool(study.results or study.context or study.sampled or study.experiment.prompt)


@dataclass(frozen=True)
class LoggedExperiment:
    trial: int
    replicate: int
    trace: Trace
    ended: float
    """As `time.time` gives it. For an experiment that is under way, that is now."""
    remark: str
    """Either "tripped", "ended early" or nothing."""


def latest_experiments(log: Log, numbers: Sequence[int]) -> list[LoggedExperiment]:
    """Of the last of these trials, the oldest first."""
    found: list[LoggedExperiment] = []
    for number in reversed(numbers[-_TRIALS_IN_A_TREND:]):
        trial = log.trial(number)
        if not trial.has_run and not log.state.active:
            continue
        ended = datetime.fromisoformat(trial.finished_at).timestamp() if trial.finished_at else time.time()
        remark = "ended early" if trial.ended_early else "tripped"
        for replicate, trace in reversed(list(enumerate(trial.traces, 1))):
            tripped = trial.status == "tripped" and replicate == len(trial.traces)
            found.insert(0, LoggedExperiment(number, replicate, trace, ended, remark * tripped))
            ended -= float(trace.time_s[-1]) / log.study.rig.speed_factor if len(trace) else 0.0
    return found
