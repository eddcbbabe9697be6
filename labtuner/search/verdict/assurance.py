"""How sure a result is: what the model believes, kept apart from what runs can prove and what that takes."""

import math
import statistics
from dataclasses import dataclass
from datetime import datetime

from labtuner.log import Log
from labtuner.records import Prediction, Trial
from labtuner.system.durations import in_words
from labtuner.system.percentages import chance_in_words
from labtuner.system.plurals import counted
from labtuner.validation import CONFIDENCE, runs_of, upper_bound, validate, validation_of

NOT_VALIDATED = "Nothing is proved yet: the tuning has not been validated."
_ON_THE_MODEL = (
    "This loop's limits are judged on its model, so more runs make that surer but prove no risk. To have "
    "them judged on measured traces, state an [experiment]."
)

# A run's length is the median of this many of the latest trials. A judgement.
_TIMED_TRIALS = 9


def belief(prediction: Prediction) -> str:
    """Sentences on the limits, for a study that has some."""
    if prediction.feasible_probability is None:
        return "It has not been run here, so there is no telling whether it keeps the limits on this plant."
    chance = chance_in_words(prediction.feasible_probability)
    chance = f"The model puts the chance that one more run keeps the limits at {chance}"
    if prediction.confidence is not None:
        chance += f", and is {chance_in_words(prediction.confidence)} sure that the risk is as allowed"
    return f"{chance}. That is its belief, and only as good as the model."


@dataclass(frozen=True)
class ValidationPlan:
    """What it takes to prove that a trial's tuning keeps the limits. A run has every replicate."""

    runs: int
    """The further runs that would do so if all kept the limits. 0 if none are needed or would help."""
    run_s: float
    """How long one takes. 0 on a manual rig, where labtuner cannot know."""
    text: str
    replicates: int
    so_far: tuple[int, int]
    """The experiments so far: how many broke a limit, and how many there were."""

    def outlook(self, runs: int) -> str:
        """In sentences: how long so many runs take and, if they are too few, what they can show."""
        time = f"{counted(runs, 'run')} will take about {in_words(runs * self.run_s)}." * bool(self.run_s)
        if runs >= self.runs:
            return time
        best = upper_bound(self.so_far[0], self.so_far[1] + runs * self.replicates)
        return f"{time} That is too few: at best it rules out a risk above {best:.0%}.".strip()


def plan_validation(log: Log, number: int) -> ValidationPlan:
    """For the tuning of this trial, with the validation runs that it has had."""
    study, trial = log.study, log.trial(number, traces=False)
    number, replicates = trial.repeats or number, study.experiment.replicates
    done = validation_of(log, number) or validate(study, number, [], [], earlier=runs_of(log, number))
    open_bounds = [bound for bound in done.constraints if bound.verdict != "shown"]
    run_s, runs, violations = _run_s(log, number), 0, 0
    if not done.constraints:
        text = "The study states no limit with a risk to prove, so more runs only show how repeatable it is."
    elif study.is_scored_on_its_model:
        text = _ON_THE_MODEL
    elif not open_bounds:
        text = "Every limit's risk has been shown, so no more runs are needed."
    elif hopeless := [bound for bound in open_bounds if bound.more_runs is None]:
        text = f"More runs will not prove the limits. {hopeless[0].constraint}: {hopeless[0].text}."
    else:
        hardest = max(open_bounds, key=lambda bound: bound.more_runs or 0)
        runs, violations = math.ceil((hardest.more_runs or 0) / replicates), hardest.violations
        each = f" of {replicates} replicates" if replicates > 1 else ""
        text = (
            f"To prove a risk of at most {100 * hardest.allowed_risk:g}% with {CONFIDENCE:.0%} confidence "
            f"takes {counted(runs, 'more run' if done.runs else 'run')}{each}, if all keep the limits"
        )
        text += f": about {in_words(runs * run_s)}." if run_s else "."
    return ValidationPlan(runs, run_s, text, replicates, (violations, done.runs))


def _run_s(log: Log, number: int) -> float:
    """As the log has timed it, with resetting and restoring. Else the experiment's own length."""
    study = log.study
    if study.rig.is_manual:
        return 0.0
    timed = [t for t in log.trials() if t.status == "completed" and t.origin != "imported" and t.started_at]
    if study.designs_experiments:
        timed = [trial for trial in timed if number in (trial.number, trial.repeats)]
    planned_s = study.experiment.replicates * study.experiment.duration_s / study.rig.speed_factor
    return statistics.median([_length_s(trial) for trial in timed[-_TIMED_TRIALS:]] or [planned_s])


def _length_s(trial: Trial) -> float:
    return (
        datetime.fromisoformat(trial.finished_at) - datetime.fromisoformat(trial.started_at)
    ).total_seconds()
